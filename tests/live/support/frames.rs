//! Builds frames, and looks into them.

use lab::MemberPort;
use shim_atm::{ethernet, ipv4};

/// Bytes from hexadecimal digits; spaces are ignored.
pub(crate) fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).expect("pairs of hex digits");
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// A frame from one port to another. `parts` follow the MAC addresses, the EtherType first.
pub(crate) fn between(from: &MemberPort, to: &MemberPort, parts: &[&[u8]]) -> Vec<u8> {
    [&to.mac.0[..], &from.mac.0, &parts.concat()].concat()
}

pub(crate) fn ether_type(frame: &[u8]) -> u16 {
    u16::from_be_bytes([frame[12], frame[13]])
}

/// The header of a plain IPv4 frame.
pub(crate) fn ip_header(frame: &[u8]) -> Option<ipv4::Header<'_>> {
    ipv4::Header::new(&frame[ethernet::HEADER_LEN..])
        .filter(|_| ether_type(frame) == ethernet::IPV4)
}
