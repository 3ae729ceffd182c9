//! The four encapsulations of RFC 1954: what follows the label.
//!
//! ```text
//! Default   | AA AA 03 00 00 00 08 00 | datagram
//! Type 0    | datagram
//! Type 1    | Total Length | Identification | Flags, Offset | Checksum | data after the ports
//! Type 2    | 0 | TOS | Total Length | Identification | Flags, Offset | 0 | Protocol | Checksum | data
//! ```
//!
//! The data never moves. [`compress`] writes the short header over the end of the long one, so
//! the payload starts [`bytes_saved`] later than the datagram did; [`expand`] does the reverse.

use crate::checksum;
use crate::flow::{self, FlowId, FlowType};
use crate::ipv4::{self, HEADER_LEN, Header, PORTS_LEN};
use crate::wire::{Field, read};

/// Where Type 1's header lies, counted from the start of the datagram that it replaces.
mod type1 {
    use super::Field;

    pub(super) const HEADER: Field = 16..24;
    /// Total Length and Identification.
    pub(super) const LENGTH_WORD: Field = 16..20;
    /// Flags, Fragment Offset and Checksum.
    pub(super) const CHECKSUM_WORD: Field = 20..24;
    pub(super) const TOTAL_LEN: Field = 16..18;
}

/// Where Type 2's header lies, counted in the same way. It is IPv4's first three words.
mod type2 {
    use super::Field;

    pub(super) const HEADER: Field = 8..20;
    pub(super) const LENGTH_WORD: Field = 8..12;
    pub(super) const FRAGMENT_WORD: Field = 12..16;
    pub(super) const CHECKSUM_WORD: Field = 16..20;
}

/// Clears Version and IHL in IPv4's length word, and TTL in its checksum word.
const WITHOUT_FIRST_BYTE: u32 = 0x00FF_FFFF;
/// Protocol, within IPv4's checksum word.
const PROTOCOL_BITS: u32 = 0x00FF_0000;

/// The LLC/SNAP prefix of the default encapsulation.
pub const LLC_SNAP: [u8; 8] = [0xAA, 0xAA, 0x03, 0x00, 0x00, 0x00, 0x08, 0x00];

/// All that stands between the EtherType and a datagram on the default channel: 0/15, LLC/SNAP.
pub const DEFAULT_PREFIX: [u8; 12] = [0, 0, 0, 15, 0xAA, 0xAA, 0x03, 0x00, 0x00, 0x00, 0x08, 0x00];

/// Why a header could not be compressed or expanded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The buffer ends inside the headers, or IHL is below 5.
    Truncated,
    /// The rebuilt header fails its checksum: damage, or another flow's label.
    Checksum,
}

/// How much shorter than the datagram its payload is.
#[inline]
pub const fn bytes_saved(kind: FlowType) -> usize {
    match kind {
        FlowType::Type0 => 0,
        FlowType::Type1 => type1::HEADER.start,
        FlowType::Type2 => type2::HEADER.start,
    }
}

/// The Total Length of the datagram that `payload` stands for.
#[inline]
pub fn total_len(kind: FlowType, payload: &[u8; 4]) -> usize {
    let saved = bytes_saved(kind);
    usize::from(u16::from_be_bytes(match kind {
        FlowType::Type1 => {
            read(payload, type1::TOTAL_LEN.start - saved..type1::TOTAL_LEN.end - saved)
        }
        FlowType::Type0 | FlowType::Type2 => read(payload, ipv4::field::TOTAL_LEN),
    }))
}

/// The least Total Length that a datagram of this type can have.
#[inline]
pub const fn min_total_len(kind: FlowType) -> usize {
    match kind {
        FlowType::Type1 => HEADER_LEN + PORTS_LEN,
        FlowType::Type0 | FlowType::Type2 => HEADER_LEN,
    }
}

/// Turns the datagram at the start of `buffer` into a payload at `bytes_saved(kind)`.
#[inline(always)]
pub fn compress(kind: FlowType, buffer: &mut [u8]) -> Result<(), Error> {
    let header = Header::new(buffer).ok_or(Error::Truncated)?;
    let header_len = checked_header_len(kind, header.0[ipv4::field::VERSION_IHL], buffer)?;
    // A checksum is the same in either byte order, and little-endian words need no swapping.
    let first_eight = u64::from_le_bytes(read(header.0, 0..ipv4::field::TTL));
    let checksum = u16::from_le_bytes(read(header.0, ipv4::field::CHECKSUM));
    // The checksum that the header would have with a TTL of 0.
    let (checksum, protocol) =
        (checksum::update(checksum, header.ttl().into(), 0), header.protocol());
    match kind {
        FlowType::Type0 => {}
        FlowType::Type1 => {
            if header_len > HEADER_LEN {
                // Options are kept, and move up into the place of the ports.
                buffer.copy_within(HEADER_LEN..header_len, type1::HEADER.end);
            }
            let short = first_eight >> 16 | u64::from(checksum) << 48;
            buffer[type1::HEADER].copy_from_slice(&short.to_le_bytes());
        }
        FlowType::Type2 => {
            let last_four = u32::from(protocol) << 8 | u32::from(checksum) << 16;
            let (front, back) = buffer[type2::HEADER].split_at_mut(size_of_val(&first_eight));
            front.copy_from_slice(&(first_eight & !0xFF).to_le_bytes());
            back.copy_from_slice(&last_four.to_le_bytes());
        }
    }
    Ok(())
}

/// Turns the payload at `bytes_saved(flow.kind())` into a datagram at the start of `buffer`.
#[inline(always)]
pub fn expand(flow: &FlowId, buffer: &mut [u8]) -> Result<(), Error> {
    if flow.kind() == FlowType::Type0 {
        return Ok(());
    }
    let header_len = checked_header_len(flow.kind(), flow.version_ihl(), buffer)?;
    let word = |field| u32::from_be_bytes(read(buffer, field));
    let (length_word, fragment_word, checksum_word) = if flow.kind() == FlowType::Type1 {
        let (front, back) = (word(type1::LENGTH_WORD), word(type1::CHECKSUM_WORD));
        if header_len > HEADER_LEN {
            buffer.copy_within(type1::HEADER.end..header_len + PORTS_LEN, HEADER_LEN);
        }
        buffer[header_len..header_len + PORTS_LEN]
            .copy_from_slice(&flow.fields()[flow::field::PORTS]);
        let (tos, protocol) = (u32::from(flow.tos()), u32::from(flow.protocol()));
        (tos << 16 | front >> 16, front << 16 | back >> 16, protocol << 16 | back & 0xFFFF)
    } else {
        (
            word(type2::LENGTH_WORD) & WITHOUT_FIRST_BYTE,
            word(type2::FRAGMENT_WORD),
            word(type2::CHECKSUM_WORD) & WITHOUT_FIRST_BYTE,
        )
    };
    let checksum = checksum::update(checksum_word as u16, 0, u16::from(flow.ttl()) << 8);
    let header = [
        u32::from(flow.version_ihl()) << 24 | length_word,
        fragment_word,
        u32::from(flow.ttl()) << 24 | checksum_word & PROTOCOL_BITS | u32::from(checksum),
        flow.source().to_bits(),
        flow.destination().to_bits(),
    ];
    put_words(buffer, header);

    // The checksum is verified, not recomputed, so a header rebuilt from the wrong flow fails it.
    let mut sum = checksum::fold(header.map(u64::from).iter().sum());
    if header_len > HEADER_LEN {
        sum = checksum::add(sum, checksum::sum(&buffer[HEADER_LEN..header_len]));
    }
    if sum == 0xFFFF { Ok(()) } else { Err(Error::Checksum) }
}

/// Cuts Ethernet's padding off a datagram; `None` if it is shorter than its Total Length.
pub fn trim(datagram: &[u8]) -> Option<&[u8]> {
    datagram.get(..Header::new(datagram)?.total_len())
}

#[inline]
fn put_words<const N: usize>(buffer: &mut [u8], words: [u32; N]) {
    buffer
        .as_chunks_mut()
        .0
        .iter_mut()
        .zip(words)
        .for_each(|(bytes, word)| *bytes = word.to_be_bytes());
}

#[inline]
fn checked_header_len(kind: FlowType, version_ihl: u8, buffer: &[u8]) -> Result<usize, Error> {
    let header_len = usize::from(version_ihl & 0x0F) * 4;
    let ports = min_total_len(kind) - HEADER_LEN;
    if header_len >= HEADER_LEN && buffer.len() >= header_len + ports {
        Ok(header_len)
    } else {
        Err(Error::Truncated)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Label;

    const DATAGRAM: [u8; 26] = [
        0x45, 0x00, 0x00, 0x73, 0x00, 0x00, 0x40, 0x00, 0x40, 0x11, 0xB8, 0x61, 0xC0, 0xA8, 0x00,
        0x01, 0xC0, 0xA8, 0x00, 0xC7, 0x00, 0x35, 0xE9, 0x7C, 0xDA, 0x7A,
    ];
    const TYPE1: [u8; 10] = [0x00, 0x73, 0x00, 0x00, 0x40, 0x00, 0xF8, 0x61, 0xDA, 0x7A];
    const TYPE2: [u8; 18] = [
        0x00, 0x00, 0x00, 0x73, 0x00, 0x00, 0x40, 0x00, 0x00, 0x11, 0xF8, 0x61, 0x00, 0x35, 0xE9,
        0x7C, 0xDA, 0x7A,
    ];

    fn flow() -> FlowId {
        FlowId::narrowest(&DATAGRAM).unwrap()
    }

    fn expanded(flow: FlowId, payload: &[u8]) -> Result<[u8; 26], Error> {
        let mut dirty = [0xEE; 26];
        dirty[bytes_saved(flow.kind())..].copy_from_slice(payload);
        expand(&flow, &mut dirty).map(|()| dirty)
    }

    fn check_both_ways(flow: FlowId, payload: &[u8]) {
        let mut buffer = DATAGRAM;
        compress(flow.kind(), &mut buffer).unwrap();
        assert_eq!(&buffer[bytes_saved(flow.kind())..], payload);
        assert_eq!(total_len(flow.kind(), payload.first_chunk().unwrap()), 0x73);
        assert_eq!(expanded(flow, payload), Ok(DATAGRAM));
    }

    #[test]
    fn default_encapsulation_is_llc_snap_on_0_15() {
        assert_eq!(DEFAULT_PREFIX[..4], Label::DEFAULT_CHANNEL.to_bytes());
        assert_eq!(DEFAULT_PREFIX[4..], LLC_SNAP);
    }

    #[test]
    fn type_0_is_the_bare_datagram() {
        check_both_ways(FlowId::TYPE0, &DATAGRAM);
    }

    #[test]
    fn type_1_leaves_out_the_identifier_and_ports() {
        check_both_ways(flow(), &TYPE1);
    }

    #[test]
    fn type_2_leaves_out_addresses_and_ttl() {
        check_both_ways(flow().host_pair(), &TYPE2);
    }

    #[test]
    fn type_2_ignores_its_reserved_fields() {
        let mut payload = TYPE2;
        (payload[0], payload[8]) = (0xAB, 0xCD);
        assert_eq!(expanded(flow().host_pair(), &payload), Ok(DATAGRAM));
    }

    #[test]
    fn a_later_link_restores_its_own_ttl() {
        let rebuilt = expanded(flow().downstream().unwrap(), &TYPE1).unwrap();
        assert_eq!(rebuilt[8..12], [0x3F, 0x11, 0xB9, 0x61]);
    }

    #[test]
    fn another_flows_identifier_fails_the_checksum() {
        let mut fields = flow().fields();
        fields[11] ^= 1;
        let other = FlowId::from_fields(FlowType::Type1, fields);
        assert_eq!(expanded(other, &TYPE1), Err(Error::Checksum));
    }

    #[test]
    fn options_open_the_data_and_ports_are_cut_from_behind_them() {
        let mut datagram = [0; 30];
        datagram[..20].copy_from_slice(&DATAGRAM[..20]);
        datagram[20..24].copy_from_slice(&[0x94, 0x04, 0x00, 0x00]);
        datagram[24..].copy_from_slice(&DATAGRAM[20..]);
        datagram[0] = 0x46;
        datagram[10..12].copy_from_slice(&[0x23, 0x5D]);
        let mut buffer = datagram;
        compress(FlowType::Type1, &mut buffer).unwrap();
        assert_eq!(buffer[22..], [0x63, 0x5D, 0x94, 0x04, 0x00, 0x00, 0xDA, 0x7A]);
        buffer[..16].fill(0xEE);
        expand(&FlowId::narrowest(&datagram).unwrap(), &mut buffer).unwrap();
        assert_eq!(buffer, datagram);
    }

    #[test]
    fn short_buffers_are_refused() {
        for len in 0..24 {
            let mut buffer = DATAGRAM;
            assert_eq!(compress(FlowType::Type1, &mut buffer[..len]), Err(Error::Truncated));
            assert_eq!(expand(&flow(), &mut buffer[..len]), Err(Error::Truncated));
        }
    }
}
