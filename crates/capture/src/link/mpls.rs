//! Finds what an MPLS label stack carries. Only its two ends know, so it is told by its looks.
//!
//! ```text
//! Entry   | Label 20 | Traffic Class 3 | Bottom 1 | TTL 8 |
//! ```

use shim_atm::{ethernet, ipv4};

use super::{ARP, IPV6, Next, Opaque, ip_version, take, take_bridged, take_encapsulations};
use crate::Packet;

pub(super) const MULTICAST_MPLS: u16 = 0x8848;
pub(crate) const MPLS_TYPES: [u16; 2] = [ethernet::MPLS, MULTICAST_MPLS];
const CONTROL_WORD_LEN: usize = 4;

/// The packet under the labels, and under any Ethernet pseudowires, which may hold labels again.
pub(crate) fn under_mpls<'a>(packet: &Packet<'a>) -> Result<Packet<'a>, Opaque> {
    let mut packet =
        Packet { original_len: packet.original_len.max(packet.payload.len()), ..*packet };
    while packet.ether_type.is_some_and(|ether_type| MPLS_TYPES.contains(&ether_type)) {
        while take::<4>(&mut packet)?[2] & 1 == 0 {}
        packet.ether_type = Some(take_payload_header(&mut packet)?);
    }
    Ok(packet)
}

/// A MAC address can start with 4 or 6 as an IP header does, so the first digit is not enough.
fn take_payload_header(packet: &mut Packet<'_>) -> Next {
    if looks_like_ipv4(packet) {
        return Ok(ethernet::IPV4);
    }
    let may_have_control_word = packet.payload.first().is_some_and(|byte| byte >> 4 == 0);
    let prefixes = may_have_control_word.then_some(CONTROL_WORD_LEN).into_iter().chain([0]);
    for prefix_len in prefixes {
        let mut inner = *packet;
        let next = take_bridged(&mut inner, prefix_len);
        match next.and_then(|ether_type| take_encapsulations(ether_type, &mut inner)) {
            Ok(next @ (ethernet::IPV4 | IPV6)) if ip_version(&inner) != Ok(next) => {}
            Ok(next @ (ethernet::IPV4 | IPV6 | ARP | ethernet::MPLS | MULTICAST_MPLS)) => {
                *packet = inner;
                return Ok(next);
            }
            _ => {}
        }
    }
    ip_version(packet)
}

fn looks_like_ipv4(packet: &Packet<'_>) -> bool {
    ipv4::Header::new(packet.payload).is_some_and(|header| {
        // What follows a datagram is at most Ethernet's padding and checksum.
        let padding = packet.original_len.checked_sub(header.total_len());
        header.version() == 4
            && (ipv4::HEADER_LEN..=header.total_len()).contains(&header.header_len())
            && padding.is_some_and(|padding| padding < 64)
    })
}
