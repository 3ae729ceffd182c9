//! The SFL Control message (draft-bryant-mpls-sfl-control-00, 3.1), as a value.
//!
//! The numbers of the control codes come from version 09 of the draft, since 00 has none.

use super::fec::Fec;
use super::tlv::Tlv;
use super::wire::{FirstWord, ParseError, RESPONSE, word};

/// An SFL control query or response.
///
/// ```text
/// | Version 4 | Flags 4 | Control Code 8 | Message Length 16 |
/// | Session Identifier 26 | SFL Batch 6 |
/// | Lifetime 24 | Num SFL 8 |
/// | SFL 20 | LFlags 12 | ...
/// | FEC ... | TLVs ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub code: Code,
    pub session: u32,
    pub batch: u8,
    /// In seconds.
    pub lifetime: u32,
    pub entries: Vec<Entry>,
    pub fec: Fec,
    /// Section 4 asks for an Address TLV without giving it a place. We put it last.
    pub tlvs: Vec<Tlv>,
}

/// The R flag and the Control Code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Request,
    Refresh,
    Withdraw,
    UnknownQuery(u8),
    Grant,
    RefreshAck,
    WithdrawAck,
    UnspecifiedError,
    Unable,
    UnknownResponse(u8),
}

/// One SFL and its LFlags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub sfl: u32,
    pub valid: bool,
    pub request: bool,
    pub allocated: bool,
    pub withdraw: bool,
}

const V: u32 = 0x800;
const R: u32 = 0x400;
const A: u32 = 0x200;
const W: u32 = 0x100;

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let (first, mut rest) = FirstWord::parse(bytes)?;
        let handle = word(&mut rest)?;
        let size = word(&mut rest)?;
        let entries = (0..size & 0xFF).map(|_| word(&mut rest).map(Entry::parse));
        Ok(Self {
            code: Code::parse(&first),
            session: handle >> 6,
            batch: handle as u8 & 0x3F,
            lifetime: size >> 8,
            entries: entries.collect::<Result<_, _>>()?,
            fec: Fec::parse(&mut rest)?,
            tlvs: Tlv::parse_all(rest)?,
        })
    }

    /// What the first two words say, for a message that does not parse. The rest is left empty.
    pub fn salvage(mut bytes: &[u8]) -> Option<Self> {
        let [flags, code, ..] = word(&mut bytes).ok()?.to_be_bytes();
        let handle = word(&mut bytes).ok()?;
        Some(Self {
            code: Code::parse(&FirstWord { flags, code }),
            session: handle >> 6,
            batch: handle as u8 & 0x3F,
            lifetime: 0,
            entries: Vec::new(),
            fec: Fec::wildcard(),
            tlvs: Vec::new(),
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.extend((self.session << 6 | u32::from(self.batch)).to_be_bytes());
        body.extend((self.lifetime << 8 | self.entries.len() as u32).to_be_bytes());
        body.extend(self.entries.iter().flat_map(|entry| entry.emit().to_be_bytes()));
        body.extend(self.fec.as_bytes());
        self.tlvs.iter().for_each(|tlv| tlv.emit(&mut body));
        self.code.emit().emit(&body)
    }
}

impl Code {
    pub fn is_response(self) -> bool {
        self.emit().flags == RESPONSE
    }

    fn parse(first: &FirstWord) -> Self {
        match (first.flags & RESPONSE != 0, first.code) {
            (false, 0x0) => Self::Request,
            (false, 0x1) => Self::Refresh,
            (false, 0x2) => Self::Withdraw,
            (false, code) => Self::UnknownQuery(code),
            (true, 0x1) => Self::Grant,
            (true, 0x2) => Self::RefreshAck,
            (true, 0x3) => Self::WithdrawAck,
            (true, 0x10) => Self::UnspecifiedError,
            (true, 0x11) => Self::Unable,
            (true, code) => Self::UnknownResponse(code),
        }
    }

    fn emit(self) -> FirstWord {
        let (flags, code) = match self {
            Self::Request => (0, 0x0),
            Self::Refresh => (0, 0x1),
            Self::Withdraw => (0, 0x2),
            Self::UnknownQuery(code) => (0, code),
            Self::Grant => (RESPONSE, 0x1),
            Self::RefreshAck => (RESPONSE, 0x2),
            Self::WithdrawAck => (RESPONSE, 0x3),
            Self::UnspecifiedError => (RESPONSE, 0x10),
            Self::Unable => (RESPONSE, 0x11),
            Self::UnknownResponse(code) => (RESPONSE, code),
        };
        FirstWord { flags, code }
    }
}

impl Entry {
    fn parse(word: u32) -> Self {
        Self {
            sfl: word >> 12,
            valid: word & V != 0,
            request: word & R != 0,
            allocated: word & A != 0,
            withdraw: word & W != 0,
        }
    }

    fn emit(self) -> u32 {
        [(self.valid, V), (self.request, R), (self.allocated, A), (self.withdraw, W)]
            .into_iter()
            .filter(|&(set, _)| set)
            .fold(self.sfl << 12, |word, (_, flag)| word | flag)
    }
}
