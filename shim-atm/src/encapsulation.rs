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
use crate::flow::{FlowId, FlowType};
use crate::ipv4::{self, HEADER_LEN, Header};

/// The LLC/SNAP prefix of the default encapsulation.
pub const LLC_SNAP: [u8; 8] = [0xAA, 0xAA, 0x03, 0x00, 0x00, 0x00, 0x08, 0x00];

/// All that stands between the EtherType and a datagram on the default channel: 0/15, LLC/SNAP.
pub const DEFAULT_PREFIX: [u8; 12] = [0, 0, 0, 15, 0xAA, 0xAA, 0x03, 0x00, 0x00, 0x00, 0x08, 0x00];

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
        FlowType::Type1 => 16,
        FlowType::Type2 => 8,
    }
}

/// The Total Length of the datagram that `payload` stands for.
#[inline]
pub fn total_len(kind: FlowType, payload: &[u8; 4]) -> usize {
    usize::from(match kind {
        FlowType::Type1 => u16::from_be_bytes([payload[0], payload[1]]),
        FlowType::Type0 | FlowType::Type2 => u16::from_be_bytes([payload[2], payload[3]]),
    })
}

/// The least Total Length that a datagram of this type can have.
#[inline]
pub const fn min_total_len(kind: FlowType) -> usize {
    match kind {
        FlowType::Type1 => HEADER_LEN + 4,
        FlowType::Type0 | FlowType::Type2 => HEADER_LEN,
    }
}

/// Turns the datagram at the start of `buffer` into a payload at `bytes_saved(kind)`.
#[inline]
pub fn compress(kind: FlowType, buffer: &mut [u8]) -> Result<(), Error> {
    let mut header: [u8; HEADER_LEN] = *buffer.first_chunk().ok_or(Error::Truncated)?;
    let header_len = checked_header_len(kind, header[0], buffer)?;
    ipv4::set_ttl(&mut header, 0);
    match kind {
        FlowType::Type0 => {}
        FlowType::Type1 => {
            if header_len > HEADER_LEN {
                // Options stay, and close the gap that the ports leave.
                buffer.copy_within(HEADER_LEN..header_len, HEADER_LEN + 4);
            }
            buffer[16..22].copy_from_slice(&header[2..8]);
            buffer[22..24].copy_from_slice(&header[10..12]);
        }
        FlowType::Type2 => {
            header[0] = 0;
            buffer[8..20].copy_from_slice(&header[..12]);
        }
    }
    Ok(())
}

/// Turns the payload at `bytes_saved(flow.kind())` into a datagram at the start of `buffer`.
#[inline]
pub fn expand(flow: &FlowId, buffer: &mut [u8]) -> Result<(), Error> {
    if flow.kind() == FlowType::Type0 {
        return Ok(());
    }
    let header_len = checked_header_len(flow.kind(), flow.version_ihl(), buffer)?;
    let fields = flow.fields();
    let mut header = [0; HEADER_LEN];
    if flow.kind() == FlowType::Type1 {
        header[1] = flow.tos();
        header[2..8].copy_from_slice(&buffer[16..22]);
        header[9] = flow.protocol();
        header[10..12].copy_from_slice(&buffer[22..24]);
        if header_len > HEADER_LEN {
            buffer.copy_within(HEADER_LEN + 4..header_len + 4, HEADER_LEN);
        }
        buffer[header_len..header_len + 4].copy_from_slice(&fields[12..]);
    } else {
        header[..12].copy_from_slice(&buffer[8..20]);
        header[8] = 0;
    }
    header[0] = flow.version_ihl();
    header[12..].copy_from_slice(&fields[4..12]);
    ipv4::set_ttl(&mut header, flow.ttl());
    buffer[..HEADER_LEN].copy_from_slice(&header);

    // Adjusted and then verified, never recomputed: this is what exposes a wrong binding.
    let options = &buffer[HEADER_LEN..header_len];
    let sum = match options {
        [] => checksum::sum(&header),
        _ => checksum::add(checksum::sum(&header), checksum::sum(options)),
    };
    if sum == 0xFFFF { Ok(()) } else { Err(Error::Checksum) }
}

/// Cuts Ethernet's padding off a datagram; `None` if it is shorter than its Total Length.
pub fn trim(datagram: &[u8]) -> Option<&[u8]> {
    datagram.get(..Header::new(datagram)?.total_len())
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
