//! The TLVs of RFC 6374 (section 3.5) and the SFL TLV (RFC 9571, 9.1).

use std::net::Ipv4Addr;

use super::fec::Fec;
use super::wire::{ParseError, take, word};

/// One object of a message's TLV block.
///
/// ```text
/// | Type 8 | Length 8 | Value ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tlv {
    /// The kind that a response copies.
    Padding(Vec<u8>),
    ReturnAddress(Ipv4Addr),
    /// In milliseconds.
    QueryInterval(u32),
    Sfl(SflTlv),
    DestinationAddress(Ipv4Addr),
    SourceAddress(Ipv4Addr),
    /// Also an address of another family.
    Unknown {
        kind: u8,
        value: Vec<u8>,
    },
}

/// Names the label that a loss query is about.
///
/// ```text
/// | MBZ 2 | SFL Batch 6 | SFL Index 8 | SFL 20 | Reserved 12 | FEC ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SflTlv {
    pub batch: u8,
    pub index: u8,
    pub sfl: u32,
    pub fec: Fec,
}

const PADDING: u8 = 0;
const RETURN_ADDRESS: u8 = 1;
const QUERY_INTERVAL: u8 = 2;
const SFL: u8 = 4;
const FIRST_OPTIONAL: u8 = 128;
const DESTINATION_ADDRESS: u8 = 129;
const SOURCE_ADDRESS: u8 = 130;
const IPV4_FAMILY: [u8; 2] = [0, 1];
/// What we tell a querier that asks how often it may query (RFC 6374, 3.5.4).
const MIN_QUERY_INTERVAL_MS: u32 = 10;

impl Tlv {
    /// Reads TLVs up to the end of `bytes`.
    pub fn parse_all(mut bytes: &[u8]) -> Result<Vec<Self>, ParseError> {
        let mut tlvs = Vec::new();
        while !bytes.is_empty() {
            let [kind, length] = take(&mut bytes)?;
            let value = bytes.split_off(..usize::from(length));
            tlvs.push(value.and_then(|v| Self::parse(kind, v)).ok_or(ParseError::Tlv(kind))?);
        }
        Ok(tlvs)
    }

    fn parse(kind: u8, mut value: &[u8]) -> Option<Self> {
        let address = value
            .strip_prefix(&IPV4_FAMILY)
            .map(|octets| <[u8; 4]>::try_from(octets).ok().map(Ipv4Addr::from));
        Some(match (kind, address) {
            (PADDING, _) => Self::Padding(value.to_vec()),
            (RETURN_ADDRESS, Some(address)) => Self::ReturnAddress(address?),
            (DESTINATION_ADDRESS, Some(address)) => Self::DestinationAddress(address?),
            (SOURCE_ADDRESS, Some(address)) => Self::SourceAddress(address?),
            (QUERY_INTERVAL, _) => Self::QueryInterval(u32::from_be_bytes(value.try_into().ok()?)),
            (SFL, _) => {
                let [batch, index] = take(&mut value).ok()?;
                let sfl = word(&mut value).ok()? >> 12;
                let fec = Fec::parse(&mut value).ok()?;
                Self::Sfl(SflTlv { batch: batch & 0x3F, index, sfl, fec })
            }
            _ => Self::Unknown { kind, value: value.to_vec() },
        })
    }

    pub fn emit(&self, out: &mut Vec<u8>) {
        let address = |address: &Ipv4Addr| [&IPV4_FAMILY[..], &address.octets()].concat();
        let (kind, value) = match self {
            Self::Padding(value) => (PADDING, value.clone()),
            Self::ReturnAddress(value) => (RETURN_ADDRESS, address(value)),
            Self::QueryInterval(value) => (QUERY_INTERVAL, value.to_be_bytes().to_vec()),
            Self::Sfl(SflTlv { batch, index, sfl, fec }) => {
                (SFL, [&[*batch, *index][..], &(sfl << 12).to_be_bytes(), fec.as_bytes()].concat())
            }
            Self::DestinationAddress(value) => (DESTINATION_ADDRESS, address(value)),
            Self::SourceAddress(value) => (SOURCE_ADDRESS, address(value)),
            Self::Unknown { kind, value } => (*kind, value.clone()),
        };
        out.extend([kind, value.len() as u8]);
        out.extend(value);
    }

    /// True if the message must be refused because we do not implement this TLV.
    pub fn is_unsupported_mandatory(&self) -> bool {
        matches!(self, Self::Unknown { kind, .. } if *kind < FIRST_OPTIONAL && *kind != RETURN_ADDRESS)
    }

    /// True if a response repeats this TLV. Addresses describe the query alone (RFC 6374, 3.5.2).
    pub(super) fn is_copied(&self) -> bool {
        matches!(self, Self::Padding(_) | Self::Sfl(_))
    }

    /// True if this TLV says that the message is not for `address`.
    pub(super) fn excludes(&self, address: Ipv4Addr) -> bool {
        matches!(self, Self::DestinationAddress(destination) if *destination != address)
    }
}

/// The TLVs of the response to a loss or delay query that had these.
pub(super) fn for_response(query: Vec<Tlv>) -> Vec<Tlv> {
    let answer = |tlv| match tlv {
        Tlv::QueryInterval(ms) if ms < MIN_QUERY_INTERVAL_MS => {
            Some(Tlv::QueryInterval(MIN_QUERY_INTERVAL_MS))
        }
        tlv => Some(tlv).filter(Tlv::is_copied),
    };
    query.into_iter().filter_map(answer).collect()
}
