//! The Internet checksum (RFC 1071) and its incremental update (RFC 1624).

use core::net::Ipv4Addr;

/// The one's complement sum of `bytes` as big-endian words, not inverted.
#[inline(always)]
pub fn sum(bytes: &[u8]) -> u16 {
    // The sum is the same in either byte order, so add native words and swap once.
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let widen = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    u16::from_be(fold(words.iter().map(widen).sum::<u64>() + widen(&last)))
}

/// Turns a plain sum of words into their one's complement sum.
#[inline]
pub fn fold(total: u64) -> u16 {
    let (low, carry) = (total as u32).overflowing_add((total >> 32) as u32);
    let total = low + u32::from(carry);
    add(total as u16, (total >> 16) as u16)
}

/// One's complement addition.
#[inline]
pub fn add(a: u16, b: u16) -> u16 {
    let (sum, carry) = a.overflowing_add(b);
    sum + u16::from(carry)
}

/// The checksum after one covered word changed from `old` to `new`.
#[inline]
pub fn update(checksum: u16, old: u16, new: u16) -> u16 {
    !add(add(!checksum, !old), new)
}

/// The sum of the pseudo-header that TCP, UDP and IFMP put before their messages.
#[inline]
pub fn pseudo_header(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, len: u16) -> u16 {
    let addresses = add(sum(&source.octets()), sum(&destination.octets()));
    add(addresses, add(u16::from(protocol), len))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_the_example_of_rfc_1071() {
        assert_eq!(sum(&[0x00, 0x01, 0xF2, 0x03, 0xF4, 0xF5, 0xF6, 0xF7]), 0xDDF2);
    }

    #[test]
    fn an_odd_byte_is_the_high_half_of_a_word() {
        assert_eq!(sum(&[0x00, 0x01, 0x02]), 0x0201);
    }

    #[test]
    fn an_update_yields_zero_where_recomputing_would() {
        assert_eq!(update(0xDD2F, 0x5555, 0x3285), 0x0000);
    }
}
