//! A view of the fixed part of an IPv4 header.

use core::net::Ipv4Addr;

use crate::checksum;

pub const HEADER_LEN: usize = 20;
/// The first byte of a header without options: Version 4, IHL 5.
pub const NO_OPTIONS: u8 = 0x45;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IFMP: u8 = 101;
pub const FANP: u8 = 110;

#[derive(Clone, Copy, Debug)]
pub struct Header<'a>(pub &'a [u8; HEADER_LEN]);

impl<'a> Header<'a> {
    /// Checks only that the fixed part is there.
    #[inline]
    pub fn new(datagram: &'a [u8]) -> Option<Self> {
        datagram.first_chunk().map(Self)
    }

    #[inline]
    pub fn version(self) -> u8 {
        self.0[0] >> 4
    }

    /// In bytes, options included.
    #[inline]
    pub fn header_len(self) -> usize {
        usize::from(self.0[0] & 0x0F) * 4
    }

    #[inline]
    pub fn total_len(self) -> usize {
        usize::from(u16::from_be_bytes([self.0[2], self.0[3]]))
    }

    /// More Fragments is set, or the offset is not zero.
    #[inline]
    pub fn is_fragment(self) -> bool {
        u16::from_be_bytes(self.0.as_chunks().0[3]) & 0x3FFF != 0
    }

    #[inline]
    pub fn ttl(self) -> u8 {
        self.0[8]
    }

    #[inline]
    pub fn protocol(self) -> u8 {
        self.0[9]
    }

    #[inline]
    pub fn source(self) -> Ipv4Addr {
        Ipv4Addr::new(self.0[12], self.0[13], self.0[14], self.0[15])
    }

    #[inline]
    pub fn destination(self) -> Ipv4Addr {
        Ipv4Addr::new(self.0[16], self.0[17], self.0[18], self.0[19])
    }

    /// Whether this is unfragmented TCP or UDP with both ports: what Flow Type 1 can name.
    #[inline]
    pub fn has_ports(self) -> bool {
        matches!(self.protocol(), TCP | UDP)
            && !self.is_fragment()
            && self.total_len() >= self.header_len() + 4
    }
}

/// Changes the TTL and adjusts the checksum, so that a wrong checksum stays wrong.
#[inline]
pub fn set_ttl(header: &mut [u8; HEADER_LEN], ttl: u8) {
    let old = u16::from_be_bytes([header[10], header[11]]);
    let new = checksum::update(old, u16::from(header[8]) << 8, u16::from(ttl) << 8);
    header[8] = ttl;
    header[10..12].copy_from_slice(&new.to_be_bytes());
}

/// Computes the checksum afresh, for a header without options.
#[inline]
pub fn fill_checksum(header: &mut [u8; HEADER_LEN]) {
    header[10..12].fill(0);
    let sum = !checksum::sum(header);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
}

/// A header without options, for a datagram that starts here.
pub fn header(
    source: Ipv4Addr,
    destination: Ipv4Addr,
    protocol: u8,
    ttl: u8,
    total_len: u16,
) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    header[0] = NO_OPTIONS;
    header[2..4].copy_from_slice(&total_len.to_be_bytes());
    header[8] = ttl;
    header[9] = protocol;
    header[12..16].copy_from_slice(&source.octets());
    header[16..].copy_from_slice(&destination.octets());
    fill_checksum(&mut header);
    header
}
