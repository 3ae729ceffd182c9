//! The direct loss measurement message (RFC 6374, 3.1), as a value.

use std::fmt;

use super::tlv::{SflTlv, Tlv};
use super::wire::{FirstWord, ParseError, RESPONSE, TRAFFIC_CLASS, take, word};

pub const CHANNEL_TYPE: u16 = 0x000A;
/// The timestamp format of a sequence number (section 3.4).
pub const SEQUENCE_NUMBER: u8 = 1;

/// A loss query or response.
///
/// ```text
/// | Version 4 | Flags 4 | Control Code 8 | Message Length 16 |
/// | DFlags 4 | OTF 4 | Reserved 24 |
/// | Session Identifier 26 | DS 6 |
/// | Origin Timestamp 64 | Counter 1 64 | Counter 2 64 | Counter 3 64 | Counter 4 64 | TLVs ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub code: Code,
    /// The T flag: only packets of the class in `ds` are measured.
    pub traffic_class: bool,
    /// The X flag: the counters have 64 bits, not 32.
    pub extended: bool,
    /// The B flag: the counters are of bytes, not packets.
    pub octets: bool,
    pub timestamp_format: u8,
    pub session: u32,
    pub ds: u8,
    pub timestamp: u64,
    /// Counters 1 to 4.
    pub counters: [u64; 4],
    pub tlvs: Vec<Tlv>,
}

/// The R flag and the Control Code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Query(u8),
    Response(u8),
}

const X: u8 = 0x80;
const B: u8 = 0x40;
const FIXED_LEN: usize = 52;

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let (first, body) = FirstWord::parse(bytes)?;
        Self::parse_body(&first, body)
    }

    /// The fixed part of a message whose version, length or TLVs are at fault.
    pub fn salvage(bytes: &[u8]) -> Option<Self> {
        let (first, body) = FirstWord::unchecked(bytes.get(..FIXED_LEN)?)?;
        Self::parse_body(&first, body).ok()
    }

    fn parse_body(first: &FirstWord, mut rest: &[u8]) -> Result<Self, ParseError> {
        let [format, ..] = take::<4>(&mut rest)?;
        let handle = word(&mut rest)?;
        let mut long = || take(&mut rest).map(u64::from_be_bytes);
        Ok(Self {
            code: Code::parse(first),
            traffic_class: first.flags & TRAFFIC_CLASS != 0,
            extended: format & X != 0,
            octets: format & B != 0,
            timestamp_format: format & 0xF,
            session: handle >> 6,
            ds: handle as u8 & 0x3F,
            timestamp: long()?,
            counters: [long()?, long()?, long()?, long()?],
            tlvs: Tlv::parse_all(rest)?,
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        let format = flag(self.extended, X) | flag(self.octets, B) | self.timestamp_format;
        let mut body = vec![format, 0, 0, 0];
        body.extend((self.session << 6 | u32::from(self.ds)).to_be_bytes());
        body.extend(self.timestamp.to_be_bytes());
        body.extend(self.counters.iter().flat_map(|counter| counter.to_be_bytes()));
        self.tlvs.iter().for_each(|tlv| tlv.emit(&mut body));
        self.code.first_word(flag(self.traffic_class, TRAFFIC_CLASS)).emit(&body)
    }

    /// The bits of each counter that are in use (section 4.2.6).
    pub fn counter_mask(&self) -> u64 {
        if self.extended { u64::MAX } else { u32::MAX.into() }
    }

    pub fn sfl_tlv(&self) -> Option<&SflTlv> {
        self.tlvs.iter().find_map(|tlv| match tlv {
            Tlv::Sfl(tlv) => Some(tlv),
            _ => None,
        })
    }
}

impl Code {
    pub const IN_BAND: Self = Self::Query(0x0);
    pub const OUT_OF_BAND: Self = Self::Query(0x1);
    pub const NO_RESPONSE: Self = Self::Query(0x2);
    pub const SUCCESS: Self = Self::Response(0x1);
    pub const DATA_RESET: Self = Self::Response(0x4);
    pub const UNSUPPORTED_VERSION: Self = Self::Response(0x11);
    pub const UNSUPPORTED_CODE: Self = Self::Response(0x12);
    pub const UNSUPPORTED_FORMAT: Self = Self::Response(0x13);
    pub const INVALID_DESTINATION: Self = Self::Response(0x15);
    pub const CONNECTION_MISMATCH: Self = Self::Response(0x16);
    pub const UNSUPPORTED_TLV: Self = Self::Response(0x17);
    pub const RESOURCE_UNAVAILABLE: Self = Self::Response(0x1A);
    pub const INVALID_MESSAGE: Self = Self::Response(0x1C);

    pub fn is_response(self) -> bool {
        matches!(self, Self::Response(_))
    }

    /// An error ends the session; a notification does not (section 4.1).
    pub fn is_error(self) -> bool {
        matches!(self, Self::Response(0x10..))
    }

    pub(super) fn parse(first: &FirstWord) -> Self {
        if first.flags & RESPONSE == 0 {
            Self::Query(first.code)
        } else {
            Self::Response(first.code)
        }
    }

    /// `flags` are those besides R.
    pub(super) fn first_word(self, flags: u8) -> FirstWord {
        match self {
            Self::Query(code) => FirstWord { flags, code },
            Self::Response(code) => FirstWord { flags: flags | RESPONSE, code },
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match *self {
            Self::IN_BAND => "in-band response requested",
            Self::OUT_OF_BAND => "out-of-band response requested",
            Self::NO_RESPONSE => "no response requested",
            Self::SUCCESS => "success",
            Self::Response(0x2) => "data format invalid",
            Self::Response(0x3) => "initialization in progress",
            Self::DATA_RESET => "data reset occurred",
            Self::Response(0x5) => "resource temporarily unavailable",
            Self::Response(0x10) => "unspecified error",
            Self::UNSUPPORTED_VERSION => "unsupported version",
            Self::UNSUPPORTED_CODE => "unsupported control code",
            Self::UNSUPPORTED_FORMAT => "unsupported data format",
            Self::Response(0x14) => "authentication failure",
            Self::INVALID_DESTINATION => "invalid destination node identifier",
            Self::CONNECTION_MISMATCH => "connection mismatch",
            Self::UNSUPPORTED_TLV => "unsupported mandatory TLV object",
            Self::Response(0x18) => "unsupported query interval",
            Self::Response(0x19) => "administrative block",
            Self::RESOURCE_UNAVAILABLE => "resource unavailable",
            Self::Response(0x1B) => "resource released",
            Self::INVALID_MESSAGE => "invalid message",
            Self::Response(0x1D) => "protocol error",
            Self::Query(code) | Self::Response(code) => return write!(out, "code {code:#04x}"),
        })
    }
}
