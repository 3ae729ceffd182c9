//! A view of the fixed part of an IPv4 header.

use core::net::Ipv4Addr;

use crate::checksum;
use crate::wire::read;

/// Where each field lies in the header (RFC 791, section 3.1).
pub mod field {
    use crate::wire::Field;

    pub const VERSION_IHL: usize = 0;
    pub(crate) const TOS: usize = 1;
    pub const TOTAL_LEN: Field = 2..4;
    pub const IDENTIFICATION: Field = 4..6;
    pub const FLAGS_OFFSET: Field = 6..8;
    pub const TTL: usize = 8;
    pub const PROTOCOL: usize = 9;
    pub const CHECKSUM: Field = 10..12;
    pub const SOURCE: Field = 12..16;
    pub const DESTINATION: Field = 16..20;

    // The fast path moves the fields before the addresses as whole words.
    /// Version, IHL, TOS and Total Length.
    pub(crate) const LENGTH_WORD: Field = 0..4;
    /// TTL, Protocol and Header Checksum.
    pub(crate) const CHECKSUM_WORD: Field = 8..12;
}

/// More Fragments and Fragment Offset, within [`field::FLAGS_OFFSET`].
#[doc(hidden)]
pub const FRAGMENT_BITS: u16 = 0x3FFF;
/// The two ports that open a TCP or UDP header.
pub(crate) const PORTS_LEN: usize = 4;

/// The length of a header without options.
pub const HEADER_LEN: usize = 20;
/// The first byte of a header without options: Version 4, IHL 5.
pub const NO_OPTIONS: u8 = 0x45;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IFMP: u8 = 101;
pub const FANP: u8 = 110;

/// The first 20 bytes of a datagram, read in place.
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
        self.0[field::VERSION_IHL] >> 4
    }

    /// In bytes, options included.
    #[inline]
    pub fn header_len(self) -> usize {
        usize::from(self.0[field::VERSION_IHL] & 0x0F) * 4
    }

    #[inline]
    pub fn total_len(self) -> usize {
        usize::from(u16::from_be_bytes(read(self.0, field::TOTAL_LEN)))
    }

    /// More Fragments is set, or the offset is not zero.
    #[inline]
    pub fn is_fragment(self) -> bool {
        u16::from_be_bytes(read(self.0, field::FLAGS_OFFSET)) & FRAGMENT_BITS != 0
    }

    #[inline]
    pub fn ttl(self) -> u8 {
        self.0[field::TTL]
    }

    #[inline]
    pub fn protocol(self) -> u8 {
        self.0[field::PROTOCOL]
    }

    #[inline]
    pub fn source(self) -> Ipv4Addr {
        Ipv4Addr::from_octets(read(self.0, field::SOURCE))
    }

    #[inline]
    pub fn destination(self) -> Ipv4Addr {
        Ipv4Addr::from_octets(read(self.0, field::DESTINATION))
    }

    /// Whether this is unfragmented TCP or UDP with both ports: what Flow Type 1 can name.
    #[inline]
    pub fn has_ports(self) -> bool {
        matches!(self.protocol(), TCP | UDP)
            && !self.is_fragment()
            && self.total_len() >= self.header_len() + PORTS_LEN
    }

    /// For a header without options, whose first byte is not zero.
    #[inline(always)]
    pub fn is_checksum_right(self) -> bool {
        // One's complement addition is addition modulo 0xFFFF, which a compiler tests in one step.
        let words = self.0.as_chunks().0.iter().map(|&word| u64::from(u32::from_ne_bytes(word)));
        words.sum::<u64>() % 0xFFFF == 0
    }
}

/// Changes the TTL and adjusts the checksum, so that a wrong checksum stays wrong.
#[inline]
pub fn set_ttl(header: &mut [u8; HEADER_LEN], ttl: u8) {
    let old = u16::from_be_bytes(read(header, field::CHECKSUM));
    let new = checksum::update(old, u16::from(header[field::TTL]) << 8, u16::from(ttl) << 8);
    header[field::TTL] = ttl;
    header[field::CHECKSUM].copy_from_slice(&new.to_be_bytes());
}

/// Computes the checksum afresh, for a header without options.
#[inline]
pub fn fill_checksum(header: &mut [u8; HEADER_LEN]) {
    header[field::CHECKSUM].fill(0);
    let sum = !checksum::sum(header);
    header[field::CHECKSUM].copy_from_slice(&sum.to_be_bytes());
}

/// A header without options, for a datagram that this node originates.
pub fn header(
    source: Ipv4Addr,
    destination: Ipv4Addr,
    protocol: u8,
    ttl: u8,
    total_len: u16,
) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    header[field::VERSION_IHL] = NO_OPTIONS;
    header[field::TOTAL_LEN].copy_from_slice(&total_len.to_be_bytes());
    header[field::TTL] = ttl;
    header[field::PROTOCOL] = protocol;
    header[field::SOURCE].copy_from_slice(&source.octets());
    header[field::DESTINATION].copy_from_slice(&destination.octets());
    fill_checksum(&mut header);
    header
}
