//! What the fuzz targets share: checksum repair, without which few inputs get past a parser's
//! first lines, and the round trip that every message must survive.

use std::fmt::Debug;
use std::net::Ipv4Addr;

use shim_atm::{checksum, ipv4};

pub fn repair_ifmp(message: &mut [u8], source: Ipv4Addr, destination: Ipv4Addr) {
    repair(message, checksum::pseudo_header(source, destination, ipv4::IFMP, message.len() as u16));
}

pub fn repair_fanp(message: &mut [u8]) {
    repair(message, 0);
}

/// Whatever parses can be sent on, and then means the same.
pub fn round_trip<M: Debug + PartialEq, E: Debug>(
    bytes: &[u8],
    parse: impl Fn(&[u8]) -> Result<M, E>,
    emit: impl Fn(&M) -> Vec<u8>,
) {
    if let Ok(message) = parse(bytes) {
        assert_eq!(parse(&emit(&message)).expect("what we emit parses"), message);
    }
}

/// Both protocols keep their checksum in bytes 2 and 3.
fn repair(message: &mut [u8], pseudo_header: u16) {
    if message.len() >= 4 {
        message[2..4].fill(0);
        let sum = !checksum::add(pseudo_header, checksum::sum(message));
        message[2..4].copy_from_slice(&sum.to_be_bytes());
    }
}
