//! Labels and ranges of labels (RFC 1954, section 1).

use core::{fmt, str::FromStr};

/// An RFC 1954 label, written `VPI/VCI`.
///
/// ```text
/// | Reserved 4 |    VPI 12    |      VCI 16      |
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(u32);

impl Label {
    /// Bytes on the wire.
    pub const LEN: usize = 4;
    /// 0/0, ATM's unassigned cell.
    pub const UNASSIGNED: Self = Self(0);
    /// 0/15, which carries the default encapsulation.
    pub const DEFAULT_CHANNEL: Self = Self(15);
    /// 0/33: ATM signalling and FANP claim the channels below it.
    pub const FIRST_DYNAMIC: Self = Self(33);
    pub const MAX: Self = Self(0x0FFF_FFFF);

    /// Ignores the reserved bits, as a receiver must.
    #[inline]
    pub const fn from_bits(bits: u32) -> Self {
        Self(bits & Self::MAX.0)
    }

    #[inline]
    pub const fn bits(self) -> u32 {
        self.0
    }

    #[inline]
    pub const fn from_bytes(bytes: [u8; 4]) -> Self {
        Self::from_bits(u32::from_be_bytes(bytes))
    }

    #[inline]
    pub const fn to_bytes(self) -> [u8; 4] {
        self.0.to_be_bytes()
    }

    pub const fn vpi(self) -> u16 {
        (self.0 >> 16) as u16
    }

    pub const fn vci(self) -> u16 {
        self.0 as u16
    }

    /// Whether RFC 1954 keeps this label from ever being bound to a flow.
    pub fn is_reserved(self) -> bool {
        self == Self::UNASSIGNED || self == Self::DEFAULT_CHANNEL
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.vpi(), self.vci())
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Label {
    type Err = ParseLabelError;

    fn from_str(text: &str) -> Result<Self, ParseLabelError> {
        let (vpi, vci) = text.split_once('/').ok_or(ParseLabelError)?;
        match (vpi.parse::<u16>(), vci.parse::<u16>()) {
            (Ok(vpi @ 0..4096), Ok(vci)) => Ok(Self(u32::from(vpi) << 16 | u32::from(vci))),
            _ => Err(ParseLabelError),
        }
    }
}

/// The text is not `VPI/VCI`, or one of the numbers is too large.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseLabelError;

impl fmt::Display for ParseLabelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("write a label as VPI/VCI, from 0/0 to 4095/65535")
    }
}

impl core::error::Error for ParseLabelError {}

/// The labels from `min` to `max` inclusive, taken as integers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LabelRange {
    pub min: Label,
    pub max: Label,
}

impl LabelRange {
    pub const ALL: Self = Self { min: Label(1), max: Label::MAX };

    pub fn contains(self, label: Label) -> bool {
        self.min <= label && label <= self.max
    }

    /// The labels in both ranges, if there are any.
    pub fn intersection(self, other: Self) -> Option<Self> {
        let (min, max) = (self.min.max(other.min), self.max.min(other.max));
        (min <= max).then_some(Self { min, max })
    }
}

impl fmt::Display for LabelRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.min, self.max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reserved_bits_are_ignored_and_sent_as_zero() {
        let label = Label::from_bytes([0xF1, 0x23, 0x45, 0x67]);
        assert_eq!((label.vpi(), label.vci()), (0x123, 0x4567));
        assert_eq!(label.to_bytes(), [0x01, 0x23, 0x45, 0x67]);
    }

    #[test]
    fn only_0_0_and_0_15_are_reserved() {
        assert!((0..70_000).filter(|&bits| Label(bits).is_reserved()).eq([0, 15]));
    }

    #[test]
    fn text_must_fit_both_fields() {
        assert_eq!("4095/65535".parse(), Ok(Label::MAX));
        for text in ["4096/0", "0/65536", "33", "0/", "a/b", "0/1/2"] {
            assert_eq!(text.parse::<Label>(), Err(ParseLabelError), "{text}");
        }
    }
}
