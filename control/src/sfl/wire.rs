//! The first word and the parse errors, which all messages of the associated channel share.

/// Why a message did not parse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("the message is cut short")]
    Truncated,
    #[error("version {0} is not supported")]
    Version(u8),
    #[error("the FEC is malformed")]
    Fec,
    #[error("the TLV of type {0} is malformed")]
    Tlv(u8),
}

/// ```text
/// | Version 4 | Flags 4 | Control Code 8 | Message Length 16 |
/// ```
pub(super) struct FirstWord {
    pub(super) flags: u8,
    pub(super) code: u8,
}

/// The R flag.
pub(super) const RESPONSE: u8 = 0x8;
/// The T flag of loss and delay messages.
pub(super) const TRAFFIC_CLASS: u8 = 0x4;

impl FirstWord {
    /// Also gives the rest of the message, without the padding that may follow it.
    pub(super) fn parse(mut bytes: &[u8]) -> Result<(Self, &[u8]), ParseError> {
        let [first, code, length @ ..] = take::<4>(&mut bytes)?;
        if first >> 4 != 0 {
            return Err(ParseError::Version(first >> 4));
        }
        let body_len = usize::from(u16::from_be_bytes(length)).checked_sub(4);
        let body = body_len.and_then(|len| bytes.get(..len)).ok_or(ParseError::Truncated)?;
        Ok((Self { flags: first, code }, body))
    }

    /// Like `parse`, but ignores the version and the length.
    pub(super) fn unchecked(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (&[flags, code, _, _], body) = bytes.split_first_chunk()?;
        Some((Self { flags, code }, body))
    }

    pub(super) fn emit(&self, body: &[u8]) -> Vec<u8> {
        let length = (4 + body.len()) as u16;
        [&[self.flags, self.code], &length.to_be_bytes(), body].concat()
    }
}

/// The Session Identifier of a loss or delay response, however malformed the rest of it is.
pub(super) fn session_of_response(bytes: &[u8]) -> Option<u32> {
    let (first, mut rest) = FirstWord::unchecked(bytes)?;
    let (_formats, handle) = (word(&mut rest).ok()?, word(&mut rest).ok()?);
    (first.flags & RESPONSE != 0).then_some(handle >> 6)
}

pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], ParseError> {
    let (taken, rest) = bytes.split_first_chunk().ok_or(ParseError::Truncated)?;
    *bytes = rest;
    Ok(*taken)
}

pub(super) fn word(bytes: &mut &[u8]) -> Result<u32, ParseError> {
    take(bytes).map(u32::from_be_bytes)
}
