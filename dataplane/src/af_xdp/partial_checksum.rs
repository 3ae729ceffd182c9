//! Completes the TCP and UDP checksums that a sender on this machine leaves to its "hardware".
//!
//! Such a packet holds only the pseudo-header's sum, and the flag that says so is hidden from XDP.
//! The value itself is the sign. Where a complete checksum has that value by chance, completing it
//! changes nothing. In a tunnel it is the inner checksum that is partial, and Linux has computed
//! the outer one as if the inner were complete. `bpf/partial_checksum.h` is the same in C.

use std::ops::Range;

use shim_atm::ipv4::{self, HEADER_LEN, Header};
use shim_atm::{checksum, ethernet};

use super::pool::Pool;
use crate::Frame;

const TRANSPORT: usize = ethernet::HEADER_LEN + HEADER_LEN;
/// The last offset at which an inner datagram is looked for: behind the longest Geneve header.
const LAST_INNER: usize = 320;
/// Enough for that datagram's checksum.
const HEADERS: usize = LAST_INNER + 64;
const IPV6_HEADER_LEN: usize = 40;
const UDP_HEADER_LEN: usize = 8;
const UDP_CHECKSUM: usize = 6;
const TCP_CHECKSUM: usize = 16;

const IP_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;
/// What GRE or Geneve may carry: Ethernet, IPv4 or IPv6.
const TUNNELLED: [u16; 3] = [0x6558, 0x0800, 0x86DD];
const VXLAN_VALID: u8 = 0x08;
/// GUE's first byte is below this.
const GUE_FIRST_BYTES: u8 = 0x20;

/// A TCP or UDP segment whose checksum is partial, as offsets in the frame.
struct Partial {
    segment: Range<usize>,
    field: usize,
}

/// Returns whether a checksum was partial.
#[inline]
pub(crate) fn complete(pool: &mut Pool, frame: &Frame) -> bool {
    let Some(Partial { segment, field }) = find(pool, frame) else { return false };
    let is_udp = field == segment.start + UDP_CHECKSUM;
    let complete = match !sum(pool, frame, segment) {
        // To UDP, zero means that there is no checksum.
        0 if is_udp => 0xFFFF,
        complete => complete,
    };
    pool.area.bytes_mut(frame.start() + field, 2).copy_from_slice(&complete.to_be_bytes());
    true
}

#[inline]
fn find(pool: &Pool, frame: &Frame) -> Option<Partial> {
    let headers = pool.area.bytes(frame.start(), HEADERS);
    let outer = Header::new(&headers[ethernet::HEADER_LEN..])?;
    let end = ethernet::HEADER_LEN + outer.total_len();
    if headers[12..15] != [0x08, 0x00, ipv4::NO_OPTIONS]
        || outer.is_fragment()
        || end > frame.size()
    {
        return None;
    }
    partial_at(headers, ethernet::HEADER_LEN..end).or_else(|| {
        // Tunnels nest, and their headers have many lengths. But an inner datagram gives itself away
        // by a length that fits, and by the partial sum.
        let last = may_be_tunnel(headers, outer.protocol()).then_some(LAST_INNER.min(end))?;
        let mut starts = (TRANSPORT..=last).step_by(2);
        let inner = starts.find_map(|start| partial_at(headers, start..end))?;
        // Whatever a right checksum covers is as its sender meant it.
        let len = (end - TRANSPORT) as u16;
        let pseudo = checksum::pseudo_header(outer.source(), outer.destination(), ipv4::UDP, len);
        let is_covered = outer.protocol() == ipv4::UDP
            && headers[TRANSPORT + UDP_CHECKSUM..][..2] != [0, 0]
            && checksum::add(pseudo, sum(pool, frame, TRANSPORT..end)) == 0xFFFF;
        (!is_covered).then_some(inner)
    })
}

/// For an IPv4 or IPv6 datagram that fills this range of the frame.
#[inline]
fn partial_at(headers: &[u8], datagram: Range<usize>) -> Option<Partial> {
    let bytes = &headers[datagram.start..];
    let v4 = Header::new(bytes)?;
    let (header_len, len, protocol, addresses) = match v4.version() {
        4 if bytes[0] == ipv4::NO_OPTIONS && !v4.is_fragment() => {
            (HEADER_LEN, v4.total_len(), v4.protocol(), &bytes[12..HEADER_LEN])
        }
        6 => {
            let len = IPV6_HEADER_LEN + usize::from(u16::from_be_bytes([bytes[4], bytes[5]]));
            (IPV6_HEADER_LEN, len, bytes[6], &bytes[8..IPV6_HEADER_LEN])
        }
        _ => return None,
    };
    let segment = datagram.start + header_len..datagram.end;
    let field = match protocol {
        ipv4::TCP => segment.start + TCP_CHECKSUM,
        ipv4::UDP => segment.start + UDP_CHECKSUM,
        _ => return None,
    };
    let lengths = checksum::add(protocol.into(), segment.len() as u16);
    let pseudo = checksum::add(checksum::sum(addresses), lengths);
    let is_whole = len == datagram.len() && field + 2 <= segment.end;
    (is_whole && headers[field..][..2] == pseudo.to_be_bytes())
        .then_some(Partial { segment, field })
}

/// Tunnels may use any UDP port, so this goes by what follows the UDP header.
#[inline]
fn may_be_tunnel(headers: &[u8], protocol: u8) -> bool {
    let is_ip_tunnel = |protocol| matches!(protocol, IP_IN_IP | IPV6_IN_IP | GRE);
    let [flags, more_flags, high, low] =
        std::array::from_fn(|at| headers[TRANSPORT + UDP_HEADER_LEN + at]);
    let is_vxlan = flags & VXLAN_VALID != 0;
    let is_geneve_or_gre = TUNNELLED.contains(&u16::from_be_bytes([high, low]));
    let is_ip = flags == ipv4::NO_OPTIONS || flags >> 4 == 6;
    let is_gue = flags < GUE_FIRST_BYTES && is_ip_tunnel(more_flags);
    is_ip_tunnel(protocol)
        || protocol == ipv4::UDP && (is_vxlan || is_geneve_or_gre || is_ip || is_gue)
}

/// The one's complement sum of a range of the frame, which may span several chunks.
fn sum(pool: &Pool, frame: &Frame, range: Range<usize>) -> u16 {
    let (mut sum, mut odd) = (0, false);
    let part = Frame { start: frame.start + range.start as u32, len: range.len() as u32 };
    for piece in pool.pieces(&part) {
        let part = checksum::sum(pool.area.bytes(piece.start as usize, piece.len as usize));
        sum = checksum::add(sum, if odd { part.swap_bytes() } else { part });
        odd ^= piece.len % 2 == 1;
    }
    sum
}
