//! The link-layer headers that ordinary captures have.

use shim_atm::{Mac, ethernet};

use crate::{Direction, Packet};

const IPV6: u16 = 0x86DD;
/// 802.1Q, 802.1ad, and the tag that stacked VLANs had before 802.1ad.
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88A8, 0x9100];
/// Linux's `PACKET_BROADCAST` and `PACKET_OUTGOING`.
const BROADCAST: u8 = 1;
const OUTGOING: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkType {
    Ethernet,
    Cooked,
    Cooked2,
    RawIp,
    Loopback,
    Unsupported(u16),
}

impl LinkType {
    pub(crate) fn from_code(code: u16) -> Self {
        match code {
            1 => Self::Ethernet,
            113 => Self::Cooked,
            276 => Self::Cooked2,
            12 | 14 | 101 | 228 | 229 => Self::RawIp,
            0 | 108 => Self::Loopback,
            _ => Self::Unsupported(code),
        }
    }

    /// Takes a packet whose payload is the whole frame, and moves the header into its fields.
    #[inline]
    pub(crate) fn strip(self, packet: &mut Packet<'_>) {
        packet.ether_type = self.take_header(packet);
        while packet.ether_type.is_some_and(|ether_type| VLAN_TAGS.contains(&ether_type)) {
            packet.ether_type = take::<4>(packet).map(|tag| {
                packet.vlan.get_or_insert(u16_at(tag, 0) & 0x0FFF);
                u16_at(tag, 2)
            });
        }
    }

    #[inline]
    fn take_header(self, packet: &mut Packet<'_>) -> Option<u16> {
        match self {
            Self::Ethernet => {
                let header = take::<{ ethernet::HEADER_LEN }>(packet)?;
                packet.destination = header.first_chunk().copied().map(Mac);
                packet.source = header[6..].first_chunk().copied().map(Mac);
                Some(u16_at(header, 12))
            }
            Self::Cooked => {
                let header = take::<16>(packet)?;
                set_sender(packet, header[1], header[5], &header[6..]);
                Some(u16_at(header, 14))
            }
            Self::Cooked2 => {
                let header = take::<20>(packet)?;
                set_sender(packet, header[10], header[11], &header[12..]);
                Some(u16_at(header, 0))
            }
            Self::RawIp => match packet.payload.first()? >> 4 {
                4 => Some(ethernet::IPV4),
                6 => Some(IPV6),
                _ => None,
            },
            // An address family in either byte order. Each system has its own number for IPv6.
            Self::Loopback => match take::<4>(packet)? {
                [2, 0, 0, 0] | [0, 0, 0, 2] => Some(ethernet::IPV4),
                [10 | 23 | 24 | 28 | 30, 0, 0, 0] | [0, 0, 0, 10 | 23 | 24 | 28 | 30] => Some(IPV6),
                _ => None,
            },
            Self::Unsupported(_) => None,
        }
    }
}

impl<'a> Packet<'a> {
    /// An Ethernet frame that comes from no file, perhaps only the start of `original_len` bytes.
    pub fn ethernet(frame: &'a [u8], original_len: usize) -> Self {
        let original_len = original_len.max(frame.len());
        let mut packet = Self { payload: frame, original_len, ..Self::default() };
        LinkType::Ethernet.strip(&mut packet);
        packet
    }
}

fn set_sender(packet: &mut Packet<'_>, packet_type: u8, address_len: u8, address: &[u8]) {
    packet.direction = Some(if packet_type == OUTGOING { Direction::Out } else { Direction::In });
    packet.destination = (packet_type == BROADCAST).then_some(Mac::BROADCAST);
    packet.source = address.first_chunk().filter(|_| address_len == 6).copied().map(Mac);
}

#[inline]
fn take<'a, const N: usize>(packet: &mut Packet<'a>) -> Option<&'a [u8; N]> {
    let (header, rest) = packet.payload.split_first_chunk()?;
    packet.payload = rest;
    packet.original_len -= N;
    Some(header)
}

#[inline]
fn u16_at(header: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([header[at], header[at + 1]])
}
