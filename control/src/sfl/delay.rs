//! The delay measurement message (RFC 6374, 3.2), as a value.

use super::loss::Code;
use super::tlv::Tlv;
use super::wire::{FirstWord, ParseError, TRAFFIC_CLASS, take, word};

pub const CHANNEL_TYPE: u16 = 0x000C;

/// A delay query or response. Its T flag is always set, and its codes are those of a loss message.
///
/// ```text
/// | Version 4 | Flags 4 | Control Code 8 | Message Length 16 |
/// | QTF 4 | RTF 4 | RPTF 4 | Reserved 20 |
/// | Session Identifier 26 | DS 6 |
/// | Timestamp 1 64 | Timestamp 2 64 | Timestamp 3 64 | Timestamp 4 64 | TLVs ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub code: Code,
    /// QTF: the format of the timestamps that the querier writes.
    pub querier_format: u8,
    /// RTF: the format of those that the responder writes. Zero in a query.
    pub responder_format: u8,
    /// RPTF: the format that the responder prefers. Zero in a query.
    pub preferred_format: u8,
    pub session: u32,
    pub ds: u8,
    /// A query has the time that it was sent, and three zeros. A response has the time that it was
    /// sent, zero, and the times that the query was sent and received.
    pub timestamps: [u64; 4],
    pub tlvs: Vec<Tlv>,
}

const FIXED_LEN: usize = 44;

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let (first, body) = FirstWord::parse(bytes)?;
        Self::parse_body(&first, body)
    }

    /// The fixed part of a message whose version, length or TLVs are at fault.
    pub(super) fn salvage(bytes: &[u8]) -> Option<Self> {
        let (first, body) = FirstWord::unchecked(bytes.get(..FIXED_LEN)?)?;
        Self::parse_body(&first, body).ok()
    }

    fn parse_body(first: &FirstWord, mut rest: &[u8]) -> Result<Self, ParseError> {
        let [formats, preferred, ..] = take::<4>(&mut rest)?;
        let handle = word(&mut rest)?;
        let mut timestamp = || take(&mut rest).map(u64::from_be_bytes);
        Ok(Self {
            code: Code::parse(first),
            querier_format: formats >> 4,
            responder_format: formats & 0xF,
            preferred_format: preferred >> 4,
            session: handle >> 6,
            ds: handle as u8 & 0x3F,
            timestamps: [timestamp()?, timestamp()?, timestamp()?, timestamp()?],
            tlvs: Tlv::parse_all(rest)?,
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let formats = self.querier_format << 4 | self.responder_format;
        let mut body = vec![formats, self.preferred_format << 4, 0, 0];
        body.extend((self.session << 6 | u32::from(self.ds)).to_be_bytes());
        body.extend(self.timestamps.iter().flat_map(|timestamp| timestamp.to_be_bytes()));
        self.tlvs.iter().for_each(|tlv| tlv.emit(&mut body));
        self.code.first_word(TRAFFIC_CLASS).emit(&body)
    }
}
