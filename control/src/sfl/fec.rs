//! The Forwarding Equivalence Class (RFC 5036, 3.4.1).

use std::fmt;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::wire::ParseError;

/// The traffic that a batch of labels is for.
///
/// ```text
/// | 00 | Type 0x0100 14 | Length 16 | Prefix (2) 8 | Address Family 16 | PreLen 8 | Prefix ...
/// ```
/// The draft could mean the whole TLV or the element alone. We send the TLV and read both. The
/// bytes are kept, because a response must return them unchanged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fec(Vec<u8>);

const PREFIX: u8 = 2;

impl Fec {
    pub fn wildcard() -> Self {
        Self(vec![1, 0, 0, 1, 1])
    }

    /// Takes a FEC from the front of `bytes`.
    pub fn parse(bytes: &mut &[u8]) -> Result<Self, ParseError> {
        let len = match **bytes {
            [1, 0, high, low, ..] => 4 + usize::from(u16::from_be_bytes([high, low])),
            [PREFIX, _, _, bits, ..] => 4 + usize::from(bits.div_ceil(8)),
            _ => return Err(ParseError::Fec),
        };
        bytes.split_off(..len).map(|fec| Self(fec.to_vec())).ok_or(ParseError::Fec)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// `None` unless the FEC is exactly one IPv4 prefix.
    pub fn prefix(&self) -> Option<Ipv4Net> {
        let ([1, 0, _, _, PREFIX, 0, 1, bits, prefix @ ..] | [PREFIX, 0, 1, bits, prefix @ ..]) =
            self.as_bytes()
        else {
            return None;
        };
        if prefix.len() != usize::from(bits.div_ceil(8)) {
            return None;
        }
        let mut octets = [0; 4];
        octets.get_mut(..prefix.len())?.copy_from_slice(prefix);
        Ipv4Net::new(Ipv4Addr::from(octets), *bits).ok().map(|net| net.trunc())
    }
}

impl From<Ipv4Net> for Fec {
    fn from(prefix: Ipv4Net) -> Self {
        let bits = prefix.prefix_len();
        let len = bits.div_ceil(8);
        let mut bytes = vec![1, 0, 0, 4 + len, PREFIX, 0, 1, bits];
        bytes.extend(&prefix.network().octets()[..len.into()]);
        Self(bytes)
    }
}

impl fmt::Display for Fec {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.prefix() {
            Some(prefix) => prefix.fmt(out),
            None => write!(out, "a FEC of {} bytes that is no IPv4 prefix", self.0.len()),
        }
    }
}
