//! The Ethernet framing that stands in for AAL5.

use core::fmt;

/// Where each field lies in the header.
pub mod field {
    use crate::wire::Field;

    pub const DESTINATION: Field = 0..6;
    pub const SOURCE: Field = 6..12;
    pub const ETHER_TYPE: Field = 12..14;
}

pub const HEADER_LEN: usize = field::ETHER_TYPE.end;

pub const IPV4: u16 = 0x0800;
/// IEEE 802's first local experimental EtherType: a label follows.
pub const LABELLED: u16 = 0x88B5;
/// Carries synonymous flow labels and the associated channel.
pub const MPLS: u16 = 0x8847;

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xFF; 6]);

    /// The address that frames for an IPv4 group are sent to (RFC 1112, 6.4).
    pub const fn of_group(group: core::net::Ipv4Addr) -> Self {
        let [_, b, c, d] = group.octets();
        Self([0x01, 0x00, 0x5E, b & 0x7F, c, d])
    }

    /// True for broadcast too.
    #[inline]
    pub const fn is_multicast(self) -> bool {
        self.0[0] & 1 == 1
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// An Ethernet header with these fields.
#[inline]
pub fn header(destination: Mac, source: Mac, ether_type: u16) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    header[field::DESTINATION].copy_from_slice(&destination.0);
    header[field::SOURCE].copy_from_slice(&source.0);
    header[field::ETHER_TYPE].copy_from_slice(&ether_type.to_be_bytes());
    header
}
