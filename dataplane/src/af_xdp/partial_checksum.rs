//! Completes the checksums that a sender on this machine has left for its device to finish.
//!
//! Such a checksum is *partial*: its field holds only the sum of the pseudo-header, or zero for
//! GRE, which has none. The kernel's flag for this is hidden from XDP, so we go by that value. If a
//! complete checksum has the same value by chance, completing it again changes nothing.
//!
//! In a tunnel only the innermost checksum is partial. Linux has computed the outer ones as if that
//! one were complete. `partial_checksum.h` and `complete_checksum.h` are the same in C.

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
const GRE_HAS_CHECKSUM: u8 = 0x80;
const GRE_CHECKSUM: usize = 4;
/// What GRE or Geneve may carry: Ethernet, IPv4 or IPv6.
const TUNNELLED: [u16; 3] = [0x6558, 0x0800, 0x86DD];

/// A TCP, UDP or GRE packet whose checksum is partial, as offsets in the frame.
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
    let own = || partial_at(headers, ethernet::HEADER_LEN..end);
    let inner = || may_be_tunnel(headers, outer).then(|| find_inner(pool, frame, outer, end))?;
    match outer.protocol() {
        // GRE's own checksum is complete, even if it is zero, while an inner one is partial.
        GRE => inner().or_else(own),
        _ => own().or_else(inner),
    }
}

/// Tunnels nest, and their headers have many lengths, so this parses none of them. It looks for an
/// IP header whose length reaches the frame's `end`, and whose checksum is partial.
#[cold]
fn find_inner(pool: &Pool, frame: &Frame, outer: Header<'_>, end: usize) -> Option<Partial> {
    let headers = pool.area.bytes(frame.start(), HEADERS);
    let mut starts = (TRANSPORT..=LAST_INNER.min(end)).step_by(2);
    let inner = starts.find_map(|start| partial_at(headers, start..end))?;
    // If the outer UDP checksum is right as it is, the sender meant every byte that it covers.
    let len = (end - TRANSPORT) as u16;
    let pseudo = checksum::pseudo_header(outer.source(), outer.destination(), ipv4::UDP, len);
    let is_covered = outer.protocol() == ipv4::UDP
        && headers[TRANSPORT + UDP_CHECKSUM..][..2] != [0, 0]
        && checksum::add(pseudo, sum(pool, frame, TRANSPORT..end)) == 0xFFFF;
    (!is_covered).then_some(inner)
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
    let lengths = checksum::add(protocol.into(), segment.len() as u16);
    let pseudo = checksum::add(checksum::sum(addresses), lengths);
    let (field, partial) = match protocol {
        ipv4::TCP => (segment.start + TCP_CHECKSUM, pseudo),
        ipv4::UDP => (segment.start + UDP_CHECKSUM, pseudo),
        GRE if headers[segment.start] & GRE_HAS_CHECKSUM != 0 => (segment.start + GRE_CHECKSUM, 0),
        _ => return None,
    };
    let is_whole = len == datagram.len() && field + 2 <= segment.end;
    (is_whole && headers[field..][..2] == partial.to_be_bytes())
        .then_some(Partial { segment, field })
}

/// Tunnels may use any UDP port, so this goes by what follows the UDP header. Each test fixes at
/// least 16 bits, so that encrypted traffic is hardly ever searched for an inner datagram.
#[inline]
fn may_be_tunnel(headers: &[u8], outer: Header<'_>) -> bool {
    let is_ip_tunnel = |protocol| matches!(protocol, IP_IN_IP | IPV6_IN_IP | GRE);
    if outer.protocol() != ipv4::UDP {
        return is_ip_tunnel(outer.protocol());
    }
    let bytes: [u8; 8] = std::array::from_fn(|at| headers[TRANSPORT + UDP_HEADER_LEN + at]);
    let word = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    let (bits, len) = (u64::from_be_bytes(bytes), outer.total_len());
    let len = len.wrapping_sub(HEADER_LEN + UDP_HEADER_LEN);
    // The masks have the bits that are the same in every header that Linux sends, with any of its
    // extensions. `&` and `|` do not branch, which random payloads would make the CPU mispredict.
    let is_vxlan = bits & 0x78B7_0000_0000_00FF == 0x0800_0000_0000_0000;
    let is_gue = (bits & 0xE000_FFFE_0000_0000 == 0) & is_ip_tunnel(bytes[1]);
    let is_geneve_or_gre = TUNNELLED.contains(&word(2));
    let is_ipv4 = (bytes[0] == ipv4::NO_OPTIONS) & (usize::from(word(2)) == len);
    let is_ipv6 = (bytes[0] >> 4 == 6) & (usize::from(word(4)) + IPV6_HEADER_LEN == len);
    is_vxlan | is_gue | is_geneve_or_gre | is_ipv4 | is_ipv6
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
