//! Completes the TCP and UDP checksums that a veth sender leaves to its "hardware".
//!
//! Such a packet holds only the pseudo-header's sum, and the flag that says so does not survive
//! AF_XDP. The value itself is the sign. Where a complete checksum has that value by chance,
//! completing it changes nothing.

use shim_atm::ipv4::{self, HEADER_LEN, Header};
use shim_atm::{checksum, ethernet};

use super::pool::Pool;
use crate::Frame;

const TRANSPORT: usize = ethernet::HEADER_LEN + HEADER_LEN;
/// Up to and including TCP's checksum.
const HEADERS: usize = TRANSPORT + 18;

/// Returns whether the checksum was partial.
#[inline]
pub(super) fn complete(pool: &mut Pool, frame: &Frame) -> bool {
    let headers = pool.area.bytes(frame.start(), HEADERS);
    let Some((field, end)) = find_partial(headers).filter(|&(_, end)| end <= frame.size()) else {
        return false;
    };
    let (mut sum, mut odd) = (0, false);
    let segment = Frame { start: frame.start + TRANSPORT as u32, len: (end - TRANSPORT) as u32 };
    for piece in pool.pieces(&segment) {
        let part = checksum::sum(pool.area.bytes(piece.start as usize, piece.len as usize));
        sum = checksum::add(sum, if odd { part.swap_bytes() } else { part });
        odd ^= piece.len % 2 == 1;
    }
    // To UDP, zero means that there is no checksum.
    let complete = if sum == 0xFFFF && field == TRANSPORT + 6 { 0xFFFF } else { !sum };
    pool.area.bytes_mut(frame.start() + field, 2).copy_from_slice(&complete.to_be_bytes());
    true
}

/// Where in the frame a partial checksum is, and where its segment ends.
#[inline]
fn find_partial(headers: &[u8]) -> Option<(usize, usize)> {
    let header = Header::new(&headers[ethernet::HEADER_LEN..])?;
    if headers[12..15] != [0x08, 0x00, ipv4::NO_OPTIONS] || header.is_fragment() {
        return None;
    }
    let field = match header.protocol() {
        ipv4::TCP => TRANSPORT + 16,
        ipv4::UDP => TRANSPORT + 6,
        _ => return None,
    };
    let end = Some(ethernet::HEADER_LEN + header.total_len()).filter(|&end| end >= field + 2)?;
    let len = (end - TRANSPORT) as u16;
    let pseudo =
        checksum::pseudo_header(header.source(), header.destination(), header.protocol(), len);
    (headers[field..field + 2] == pseudo.to_be_bytes()).then_some((field, end))
}
