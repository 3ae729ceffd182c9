//! The headers of access and backbone links: PPP, PPPoE, Cisco HDLC, LLC and ATM.

use shim_atm::ethernet;

use super::mpls::MULTICAST_MPLS;
use super::{IPV6, Next, Opaque, ip_version, skip, take, take_bridged, take_u16};
use crate::{Direction, Packet};

const HDLC_UNICAST: u8 = 0x0F;
const HDLC_BROADCAST: u8 = 0x8F;
/// The address and control fields of PPP in HDLC-like framing, which may be left out.
const PPP_FRAMING: [u8; 2] = [0xFF, 0x03];

const PPP_IPV4: u16 = 0x0021;
const PPP_BRIDGED: u16 = 0x0031;
const PPP_MULTILINK: u16 = 0x003D;
const PPP_IPV6: u16 = 0x0057;
const PPP_MPLS: u16 = 0x0281;
const PPP_MULTICAST_MPLS: u16 = 0x0283;
const PPP_FIRST_CONTROL_PROTOCOL: u16 = 0x8000;
/// The flags of a multilink fragment that is both the first and the last.
const WHOLE_PACKET: u8 = 0xC0;

pub(super) const SNAP: [u8; 3] = [0xAA, 0xAA, 0x03];
const IP_SAP: [u8; 3] = [0x06, 0x06, 0x03];
const ISO_SAP: [u8; 3] = [0xFE, 0xFE, 0x03];
const NLPID_IPV4: u8 = 0xCC;
const NLPID_PPP: u8 = 0xCF;

const SUN_ATM_SENT: u8 = 0x80;
const SUN_ATM_LANE: u8 = 1;
const LANE_CONTROL: [u8; 2] = [0xFF, 0x00];

/// PPP, or Cisco HDLC: `| Address 8 | Control 8 | EtherType 16 |`.
pub(super) fn take_serial(packet: &mut Packet<'_>) -> Next {
    match packet.payload.first() {
        Some(&(HDLC_UNICAST | HDLC_BROADCAST)) => skip(packet, 2).and_then(|()| take_u16(packet)),
        _ => take_ppp(packet),
    }
}

/// `| Version 4, Type 4 | Code 8 | Session 16 | Length 16 |`, and then PPP.
pub(super) fn take_pppoe(packet: &mut Packet<'_>) -> Next {
    match take::<6>(packet)? {
        [_, 0, ..] => take_ppp(packet),
        _ => Err(Opaque::Other("PPPoE discovery")),
    }
}

fn take_ppp(packet: &mut Packet<'_>) -> Next {
    loop {
        if packet.payload.starts_with(&PPP_FRAMING) {
            skip(packet, PPP_FRAMING.len())?;
        }
        // Only a protocol's last byte is odd, so a first byte of zero may be left out.
        let protocol = match packet.payload.first() {
            Some(byte) if byte % 2 == 1 => take::<1>(packet)?[0].into(),
            _ => take_u16(packet)?,
        };
        return match protocol {
            PPP_IPV4 => Ok(ethernet::IPV4),
            PPP_IPV6 => Ok(IPV6),
            PPP_MPLS => Ok(ethernet::MPLS),
            PPP_MULTICAST_MPLS => Ok(MULTICAST_MPLS),
            PPP_BRIDGED => take_bridged(packet, 2),
            PPP_MULTILINK if take::<4>(packet)?[0] & WHOLE_PACKET == WHOLE_PACKET => continue,
            PPP_MULTILINK => Err(Opaque::Other("PPP multilink fragment")),
            PPP_FIRST_CONTROL_PROTOCOL.. => Err(Opaque::Other("PPP control")),
            _ => Err(Opaque::Other("PPP, compressed or not IP")),
        };
    }
}

/// `| DSAP 8 | SSAP 8 | Control 8 |`, and for SNAP `| OUI 24 | Protocol 16 |`.
pub(super) fn take_llc(packet: &mut Packet<'_>) -> Next {
    let other = Err(Opaque::Other("LLC"));
    match *take::<3>(packet)? {
        SNAP => match (take::<3>(packet)?, take_u16(packet)?) {
            // RFC 1042 and 802.1H.
            ([0, 0, 0 | 0xF8], ether_type) => Ok(ether_type),
            // RFC 1483's bridged Ethernet, with and without its checksum, after padding.
            ([0, 0x80, 0xC2], 1 | 7) => take_bridged(packet, 2),
            _ => other,
        },
        IP_SAP => Ok(ethernet::IPV4),
        ISO_SAP => match take::<1>(packet)? {
            [NLPID_IPV4] => Ok(ethernet::IPV4),
            [NLPID_PPP] => take_ppp(packet),
            _ => other,
        },
        _ => other,
    }
}

/// RFC 1483. A circuit that carries one protocol has no LLC header, so the first bytes must tell.
pub(super) fn take_aal5(packet: &mut Packet<'_>) -> Next {
    match packet.payload {
        [0x45..=0x4F | 0x60..=0x6F, ..] => ip_version(packet),
        [0, 0, ..] => take_bridged(packet, 2),
        [0, 0x21, ..] | [0xFF, 0x03, ..] => take_ppp(packet),
        _ => take_llc(packet),
    }
}

/// `| Sent 1, Reserved 3, Traffic Type 4 | VPI 8 | VCI 16 |`
pub(super) fn take_sun_atm(packet: &mut Packet<'_>) -> Next {
    let &[flags, vpi, high, low] = take(packet)?;
    packet.direction = Some(if flags & SUN_ATM_SENT == 0 { Direction::In } else { Direction::Out });
    match (flags & 0x0F, vpi, u16::from_be_bytes([high, low])) {
        (SUN_ATM_LANE, ..) if packet.payload.starts_with(&LANE_CONTROL) => {
            Err(Opaque::Other("LAN emulation control"))
        }
        (SUN_ATM_LANE, ..) => take_bridged(packet, 2),
        (0, 0, 5 | 16) | (3.., ..) => Err(Opaque::Other("ATM signalling")),
        _ => take_aal5(packet),
    }
}
