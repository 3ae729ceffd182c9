//! Takes the link layers off a captured frame.
//!
//! Each function here removes one header from the front of a packet's payload, and returns the
//! EtherType of what follows. No length in a frame is trusted, and nothing recurses.

mod access;
mod mpls;
mod wifi;

use std::fmt;

use shim_atm::{Mac, ethernet};

use crate::record::ByteOrder;
use crate::{Direction, Packet, unsupported};

pub(crate) use mpls::{MPLS_TYPES, under_mpls};
pub use wifi::subframes;

pub(crate) const ARP: u16 = 0x0806;
pub(crate) const IPV6: u16 = 0x86DD;
/// Up to here, the field is an 802.3 length, and an LLC header follows.
pub(crate) const MAX_LENGTH: u16 = 1500;
const VLAN: u16 = 0x8100;
const SERVICE_VLAN: u16 = 0x88A8;
/// The outer tags of switches from before 802.1ad.
const OLD_SERVICE_VLANS: [u16; 3] = [0x9100, 0x9200, 0x9300];
/// Tags that say nothing of the datagram, each with its bytes before the next EtherType.
const TAGS: [(u16, usize); 6] = [
    (0x22E9, 2), // 802.1Qau's congestion notification tag
    (0x8909, 6), // Cisco's MetaData, with a security group
    (0x8926, 4), // VN-Tag
    (0x892F, 4), // HSR
    (0x893F, 6), // 802.1BR's E-tag
    (0xF1C1, 4), // 802.1CB's redundancy tag
];
const TRILL: u16 = 0x22F3;
const BACKBONE_SERVICE: u16 = 0x88E7;
const BRIDGED_ETHERNET: u16 = 0x6558;
const PPPOE_SESSION: u16 = 0x8864;
const JUMBO_LLC: u16 = 0x8870;

/// Linux's `PACKET_BROADCAST` and `PACKET_OUTGOING`.
const BROADCAST: u8 = 1;
const OUTGOING: u8 = 4;
/// The attribute of an NFLOG message that holds the packet.
const NFULA_PAYLOAD: u16 = 9;

/// Why a frame has no EtherType.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Opaque {
    /// The frame or its captured part ends within a link header.
    CutShort,
    /// Its link type, given by number, is not supported.
    LinkType(u16),
    /// It is a protected 802.11 frame.
    Encrypted,
    /// It is an 802.11 A-MSDU, whose packets [`subframes`] gives.
    Aggregate,
    /// It holds something that has no EtherType, which is named.
    Other(&'static str),
}

/// The EtherType that follows a header.
type Next = Result<u16, Opaque>;

#[derive(Clone, Copy)]
pub(crate) enum LinkType {
    Ethernet,
    Cooked,
    Cooked2,
    RawIp,
    Loopback,
    Nflog(ByteOrder),
    Ppi,
    Mpls,
    /// PPP or Cisco HDLC: each is found under the other's number.
    Serial,
    SerialWithDirection,
    Pppoe,
    Rfc1483,
    SunAtm,
    Wifi,
    Radiotap,
    /// 802.11 under a Prism or an AVS header.
    Prism,
    Unsupported(u16),
}

impl LinkType {
    /// `order` is the file's.
    pub(crate) fn from_code(code: u16, order: ByteOrder) -> Self {
        match code {
            1 => Self::Ethernet,
            113 => Self::Cooked,
            276 => Self::Cooked2,
            12 | 14 | 101 | 228 | 229 => Self::RawIp,
            0 | 108 => Self::Loopback,
            239 => Self::Nflog(order),
            192 => Self::Ppi,
            219 => Self::Mpls,
            9 | 50 | 104 | 112 => Self::Serial,
            204 | 205 => Self::SerialWithDirection,
            51 => Self::Pppoe,
            11 | 16 | 19 | 100 | 106 => Self::Rfc1483,
            123 => Self::SunAtm,
            105 => Self::Wifi,
            127 => Self::Radiotap,
            119 | 163 => Self::Prism,
            _ => Self::Unsupported(code),
        }
    }

    /// Takes a packet whose payload is the whole frame, and moves the headers into its fields.
    #[inline]
    pub(crate) fn strip(self, packet: &mut Packet<'_>) -> Result<(), Opaque> {
        let outermost = match self {
            Self::Ethernet => take_ethernet(packet)?,
            _ => self.take_header(packet)?,
        };
        packet.ether_type = Some(match outermost {
            ethernet::IPV4 => outermost,
            _ => take_encapsulations(outermost, packet)?,
        });
        Ok(())
    }

    fn take_header(self, packet: &mut Packet<'_>) -> Next {
        match self {
            Self::Ethernet => take_ethernet(packet),
            Self::Cooked => {
                let header = take::<16>(packet)?;
                set_sender(packet, header[1], header[5], &header[6..]);
                Ok(u16_at(header, 14))
            }
            Self::Cooked2 => {
                let header = take::<20>(packet)?;
                set_sender(packet, header[10], header[11], &header[12..]);
                Ok(u16_at(header, 0))
            }
            Self::RawIp => ip_version(packet),
            // An address family in either byte order. Each system has its own number for IPv6.
            Self::Loopback => match take::<4>(packet)? {
                [2, 0, 0, 0] | [0, 0, 0, 2] => Ok(ethernet::IPV4),
                [10 | 23 | 24 | 28 | 30, 0, 0, 0] | [0, 0, 0, 10 | 23 | 24 | 28 | 30] => Ok(IPV6),
                _ => Err(Opaque::Other("not IP")),
            },
            Self::Nflog(order) => take_nflog(packet, order),
            Self::Ppi => take_ppi(packet)?.take_header(packet),
            Self::Mpls => Ok(ethernet::MPLS),
            Self::Serial => access::take_serial(packet),
            Self::SerialWithDirection => {
                let is_sent = take::<1>(packet)? != &[0];
                packet.direction = Some(if is_sent { Direction::Out } else { Direction::In });
                access::take_serial(packet)
            }
            Self::Pppoe => access::take_pppoe(packet),
            Self::Rfc1483 => access::take_aal5(packet),
            Self::SunAtm => access::take_sun_atm(packet),
            Self::Wifi => wifi::take_header(packet),
            Self::Radiotap => wifi::take_radiotap(packet),
            Self::Prism => wifi::take_prism(packet),
            Self::Unsupported(code) => Err(Opaque::LinkType(code)),
        }
    }
}

impl<'a> Packet<'a> {
    /// An Ethernet frame that comes from no file, perhaps only the start of `original_len` bytes.
    pub fn ethernet(frame: &'a [u8], original_len: usize) -> Self {
        let original_len = original_len.max(frame.len());
        let mut packet = Self { payload: frame, original_len, ..Self::default() };
        // A frame that is cut short is left without an EtherType.
        LinkType::Ethernet.strip(&mut packet).ok();
        packet
    }
}

impl fmt::Display for Opaque {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::CutShort => out.write_str("unreadable link header"),
            Self::LinkType(code) => out.write_str(&unsupported::link_type(code)),
            Self::Encrypted => out.write_str("encrypted 802.11"),
            Self::Aggregate => out.write_str("802.11 A-MSDU"),
            Self::Other(name) => out.write_str(name),
        }
    }
}

/// Takes off tags and encapsulations in any order. MPLS stays: it may be a synonymous flow label.
fn take_encapsulations(mut ether_type: u16, packet: &mut Packet<'_>) -> Next {
    loop {
        if let Some(&(_, len)) = TAGS.iter().find(|(tag, _)| *tag == ether_type) {
            skip(packet, len)?;
            ether_type = take_u16(packet)?;
            continue;
        }
        let take_next = match ether_type {
            VLAN | SERVICE_VLAN => take_vlan,
            _ if OLD_SERVICE_VLANS.contains(&ether_type) => take_vlan,
            TRILL => take_trill,
            PPPOE_SESSION => access::take_pppoe,
            ..=MAX_LENGTH | JUMBO_LLC => access::take_llc,
            BRIDGED_ETHERNET => take_ethernet,
            BACKBONE_SERVICE => |packet: &mut Packet<'_>| take_bridged(packet, 4),
            _ => return Ok(ether_type),
        };
        let mut inner = *packet;
        match take_next(&mut inner) {
            Ok(next) => (*packet, ether_type) = (inner, next),
            // Such as spanning tree or LCP. The last EtherType still says something of them.
            Err(Opaque::Other(_)) => return Ok(ether_type),
            Err(opaque) => return Err(opaque),
        }
    }
}

#[inline]
fn take_ethernet(packet: &mut Packet<'_>) -> Next {
    use ethernet::field::{DESTINATION, ETHER_TYPE, SOURCE};
    let header = take::<{ ethernet::HEADER_LEN }>(packet)?;
    packet.destination = mac_at(header, DESTINATION.start);
    packet.source = mac_at(header, SOURCE.start);
    Ok(u16_at(header, ETHER_TYPE.start))
}

/// An Ethernet header after `prefix_len` bytes that say nothing of it.
fn take_bridged(packet: &mut Packet<'_>, prefix_len: usize) -> Next {
    skip(packet, prefix_len)?;
    take_ethernet(packet)
}

/// ```text
/// | Version 2 | Reserved 2 | M 1 | Options 5, in words | Hops 6 | Egress 16 | Ingress 16 | options
/// ```
fn take_trill(packet: &mut Packet<'_>) -> Next {
    let words = u16_at(take::<6>(packet)?, 0) >> 6 & 0x1F;
    take_bridged(packet, 4 * usize::from(words))
}

fn take_vlan(packet: &mut Packet<'_>) -> Next {
    let control = take_u16(packet)?;
    packet.vlan.get_or_insert(control & 0x0FFF);
    take_u16(packet)
}

/// Returns the link type of the frame inside.
///
/// ```text
/// | Version 8 | Flags 8 | Length 16 | Link Type 32 | fields      (little-endian)
/// ```
fn take_ppi(packet: &mut Packet<'_>) -> Result<LinkType, Opaque> {
    let (header, order) = (take::<8>(packet)?, ByteOrder::Little);
    let (len, code) = (usize::from(order.u16(header, 2)), order.u16(header, 4));
    skip(packet, len.checked_sub(header.len()).ok_or(Opaque::CutShort)?)?;
    match LinkType::from_code(code, order) {
        LinkType::Ppi => Err(Opaque::LinkType(code)),
        inner => Ok(inner),
    }
}

/// ```text
/// Message     | Family 8 | Version 8 | Group 16 | attributes
/// Attribute   | Length 16 | Type 16 | value, padded to 32 bits   (in the file's byte order)
/// ```
fn take_nflog(packet: &mut Packet<'_>, order: ByteOrder) -> Next {
    take::<4>(packet)?;
    while packet.original_len > 0 {
        let header = take::<4>(packet)?;
        let len = usize::from(order.u16(header, 0)).checked_sub(header.len());
        let len = len.ok_or(Opaque::CutShort)?;
        if order.u16(header, 2) != NFULA_PAYLOAD {
            skip(packet, len.next_multiple_of(4))?;
            continue;
        }
        packet.payload = &packet.payload[..len.min(packet.payload.len())];
        let ether_type = ip_version(packet)?;
        // `--nflog-size` cuts a datagram short, and only its own header says so.
        let header = shim_atm::ipv4::Header::new(packet.payload);
        let header = header.filter(|_| ether_type == ethernet::IPV4);
        packet.original_len = header.map_or(len, |header| header.total_len().max(len));
        return Ok(ether_type);
    }
    Err(Opaque::Other("NFLOG without a packet"))
}

/// For links that say nothing of what they carry.
fn ip_version(packet: &Packet<'_>) -> Next {
    match packet.payload.first().ok_or(Opaque::CutShort)? >> 4 {
        4 => Ok(ethernet::IPV4),
        6 => Ok(IPV6),
        _ => Err(Opaque::Other("not IP")),
    }
}

fn set_sender(packet: &mut Packet<'_>, packet_type: u8, address_len: u8, address: &[u8]) {
    packet.direction = Some(if packet_type == OUTGOING { Direction::Out } else { Direction::In });
    packet.destination = (packet_type == BROADCAST).then_some(Mac::BROADCAST);
    packet.source = mac_at(address, 0).filter(|_| address_len == 6);
}

#[inline]
fn take<'a, const N: usize>(packet: &mut Packet<'a>) -> Result<&'a [u8; N], Opaque> {
    let (header, rest) = packet.payload.split_first_chunk().ok_or(Opaque::CutShort)?;
    packet.payload = rest;
    packet.original_len -= N;
    Ok(header)
}

fn take_u16(packet: &mut Packet<'_>) -> Result<u16, Opaque> {
    take(packet).map(|bytes| u16::from_be_bytes(*bytes))
}

fn skip(packet: &mut Packet<'_>, len: usize) -> Result<(), Opaque> {
    packet.payload = packet.payload.get(len..).ok_or(Opaque::CutShort)?;
    packet.original_len -= len;
    Ok(())
}

#[inline]
fn mac_at(header: &[u8], at: usize) -> Option<Mac> {
    header.get(at..)?.first_chunk().copied().map(Mac)
}

#[inline]
fn u16_at(header: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([header[at], header[at + 1]])
}
