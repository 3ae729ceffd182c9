//! How a label and its payload lie in an Ethernet frame. Nothing else knows those offsets: the
//! XDP programs' `framing.h` uses constants that the build generates from this module.
//!
//! ```text
//! 88b5   | 88B5 | label | RFC 1954's short header | data |
//! ipv4   | 0800 | an IPv4 header with the label in its source address | data |
//! ```
//!
//! A frame's *body* is what follows its EtherType.

pub mod in_ipv4;

use core::{fmt, str::FromStr};

use crate::encapsulation::{self, DEFAULT_PREFIX, Error, LLC_SNAP};
use crate::ipv4::{self, HEADER_LEN, Header};
use crate::{FlowId, FlowType, Label, ethernet};

/// The way that a link carries labels. A port sends one framing, and accepts both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Framing {
    /// EtherType `88B5`, the label, and RFC 1954's encapsulation. A NIC finds no addresses in such
    /// a frame, and so puts all of them in one receive queue.
    #[default]
    EtherType,
    /// A valid IPv4 packet whose addresses hold the label, so that a NIC spreads the flows over
    /// its queues. See [`in_ipv4`].
    Ipv4,
}

/// An outgoing label, prepared for its flow so that either framing only has to copy it.
///
/// It is the two addresses of the IPv4 framing, of which the first holds the label.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutLabel(pub [u8; 8]);

/// The room that [`Framing::push`] and [`Framing::pop`] need before a datagram: Type 0's label.
pub const LEAD: usize = Label::LEN;
/// The longest result of [`Framing::default_channel_len`].
pub const MAX_DEFAULT_PREFIX: usize = Framing::Ipv4.default_channel_len();

impl OutLabel {
    /// The flow's TTL plays no part, so it may be given as it is on either link.
    pub fn new(label: Label, flow: &FlowId) -> Self {
        Self(in_ipv4::addresses(label, flow))
    }

    #[inline(always)]
    pub fn label(self) -> Label {
        let [a, b, c, d, ..] = self.0;
        Label::from_bytes([a, b, c, d])
    }
}

impl Framing {
    pub const ALL: [Self; 2] = [Self::EtherType, Self::Ipv4];

    /// The framing of a frame with this EtherType and body; `None` if it has no label.
    #[inline(always)]
    pub fn of(ether_type: u16, body: &[u8]) -> Option<Self> {
        match ether_type {
            ethernet::LABELLED => Some(Self::EtherType),
            ethernet::IPV4 if Header::new(body).is_some_and(in_ipv4::is_labelled) => {
                Some(Self::Ipv4)
            }
            _ => None,
        }
    }

    /// As [`Self::of`], with the label.
    #[inline(always)]
    pub fn read(ether_type: u16, body: &[u8]) -> Option<(Self, Label)> {
        let framing = Self::of(ether_type, body)?;
        Some((framing, framing.label(body)?))
    }

    #[inline(always)]
    pub const fn ether_type(self) -> u16 {
        match self {
            Self::EtherType => ethernet::LABELLED,
            Self::Ipv4 => ethernet::IPV4,
        }
    }

    /// Where the label is in a body.
    #[inline(always)]
    pub const fn label_offset(self) -> usize {
        match self {
            Self::EtherType => 0,
            Self::Ipv4 => ipv4::field::SOURCE.start,
        }
    }

    /// The label of a body in this framing; `None` if the body is too short.
    #[inline(always)]
    pub fn label(self, body: &[u8]) -> Option<Label> {
        body.get(self.label_offset()..)?.first_chunk().copied().map(Label::from_bytes)
    }

    /// Type 0 stands for no addresses, so the IPv4 framing has nowhere to put its label. Such
    /// datagrams go plain there, which costs the next node no more: it routes Type 0 anyway.
    #[inline(always)]
    pub const fn carries(self, kind: FlowType) -> bool {
        !matches!((self, kind), (Self::Ipv4, FlowType::Type0))
    }

    /// Where the body starts in a buffer that has its datagram at [`LEAD`]. Both end at the same
    /// byte, because the data never moves.
    #[inline(always)]
    pub const fn body_start(self, kind: FlowType) -> usize {
        match self {
            Self::EtherType => LEAD + encapsulation::bytes_saved(kind) - Label::LEN,
            Self::Ipv4 => LEAD,
        }
    }

    /// The length of the body that stands for a datagram of at least the type's least length.
    #[inline(always)]
    pub const fn body_len(self, kind: FlowType, total_len: usize) -> usize {
        (LEAD + total_len).saturating_sub(self.body_start(kind))
    }

    /// The Total Length of the datagram that a body stands for.
    #[inline(always)]
    pub fn total_len(self, kind: FlowType, body: &[u8; 8]) -> usize {
        let [a, b, c, d, e, f, g, h] = *body;
        match self {
            Self::EtherType => encapsulation::total_len(kind, &[e, f, g, h]),
            Self::Ipv4 => encapsulation::total_len(FlowType::Type0, &[a, b, c, d]),
        }
    }

    /// The protocol of the datagram that a Type 2 body stands for.
    #[inline(always)]
    pub const fn type2_protocol_offset(self) -> usize {
        match self {
            Self::EtherType => Label::LEN + ipv4::field::PROTOCOL,
            Self::Ipv4 => in_ipv4::PROTOCOL_OFFSET,
        }
    }

    /// Where a body has its datagram's Flags and Fragment Offset.
    #[inline(always)]
    pub const fn fragmentation_offset(self, kind: FlowType) -> usize {
        let in_datagram = ipv4::field::FLAGS_OFFSET.start;
        match (self, kind) {
            // Type 1's header starts at Total Length.
            (Self::EtherType, FlowType::Type1) => {
                Label::LEN + in_datagram - ipv4::field::TOTAL_LEN.start
            }
            (Self::EtherType, _) => Label::LEN + in_datagram,
            (Self::Ipv4, _) => in_datagram,
        }
    }

    /// Turns the datagram at [`LEAD`] into a body at [`Self::body_start`]. The framing must
    /// [carry](Self::carries) the type. Only Type 0 sends the TTL, which it leaves as it is.
    #[inline(always)]
    pub fn push(self, kind: FlowType, out: OutLabel, buffer: &mut [u8]) -> Result<(), Error> {
        let datagram = buffer.get_mut(LEAD..).ok_or(Error::Truncated)?;
        match self {
            Self::EtherType => {
                encapsulation::compress(kind, datagram)?;
                self.swap(kind, out, &mut buffer[self.body_start(kind)..]);
            }
            Self::Ipv4 => {
                in_ipv4::push(kind, out, datagram.first_chunk_mut().ok_or(Error::Truncated)?);
            }
        }
        Ok(())
    }

    /// Replaces a body's label, and nothing else. A body that is too short stays as it is.
    #[inline(always)]
    pub fn swap(self, kind: FlowType, out: OutLabel, body: &mut [u8]) {
        match self {
            Self::EtherType => {
                if let Some(label) = body.first_chunk_mut() {
                    *label = out.label().to_bytes();
                }
            }
            Self::Ipv4 => {
                if let Some(header) = body.first_chunk_mut() {
                    in_ipv4::swap(kind, out, header);
                }
            }
        }
    }

    /// Turns the body at [`Self::body_start`] into a datagram of `flow` at [`LEAD`].
    #[inline(always)]
    pub fn pop(self, flow: &FlowId, buffer: &mut [u8]) -> Result<(), Error> {
        let datagram = buffer.get_mut(LEAD..).ok_or(Error::Truncated)?;
        match self {
            Self::EtherType => encapsulation::expand(flow, datagram),
            Self::Ipv4 => in_ipv4::pop(flow, datagram),
        }
    }

    /// The bytes between the EtherType and a datagram on the default channel, 0/15.
    pub const fn default_channel_len(self) -> usize {
        match self {
            Self::EtherType => DEFAULT_PREFIX.len(),
            Self::Ipv4 => HEADER_LEN + LLC_SNAP.len(),
        }
    }

    /// Writes those bytes for a datagram of this length, and returns them.
    pub fn default_channel(self, total_len: u16, into: &mut [u8; MAX_DEFAULT_PREFIX]) -> &[u8] {
        let prefix = &mut into[..self.default_channel_len()];
        match self {
            Self::EtherType => prefix.copy_from_slice(&DEFAULT_PREFIX),
            Self::Ipv4 => {
                let outer_len = total_len.saturating_add(prefix.len() as u16);
                prefix[..HEADER_LEN].copy_from_slice(&in_ipv4::default_channel(outer_len));
                prefix[HEADER_LEN..].copy_from_slice(&LLC_SNAP);
            }
        }
        prefix
    }

    /// The datagram in a body on the default channel, with any padding still behind it.
    pub fn default_datagram(self, body: &[u8]) -> Option<&[u8]> {
        let (prefix, datagram) = body.split_at_checked(self.default_channel_len())?;
        (self.label(body)? == Label::DEFAULT_CHANNEL && prefix.ends_with(&LLC_SNAP))
            .then_some(datagram)
    }

    /// As configuration files and flags spell it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::EtherType => "88b5",
            Self::Ipv4 => "ipv4",
        }
    }
}

impl fmt::Display for Framing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Framing {
    type Err = ParseFramingError;

    fn from_str(text: &str) -> Result<Self, ParseFramingError> {
        let is_named = |framing: &Self| framing.name().eq_ignore_ascii_case(text);
        Self::ALL.into_iter().find(is_named).ok_or(ParseFramingError)
    }
}

/// The text names no framing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseFramingError;

impl fmt::Display for ParseFramingError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the framing is \"88b5\" or \"ipv4\"")
    }
}

impl core::error::Error for ParseFramingError {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checksum;

    /// UDP from 192.168.0.1:1000 to 192.168.0.199:2000, as far as its length field.
    const DATAGRAM: [u8; 26] = [
        0x45, 0x00, 0x00, 0x73, 0x00, 0x00, 0x40, 0x00, 0x40, 0x11, 0xB8, 0x61, 0xC0, 0xA8, 0x00,
        0x01, 0xC0, 0xA8, 0x00, 0xC7, 0x03, 0xE8, 0x07, 0xD0, 0x00, 0x5F,
    ];
    const LABEL: Label = Label::FIRST_DYNAMIC;

    fn flow(kind: FlowType) -> FlowId {
        FlowId::from_fields(kind, FlowId::narrowest(&DATAGRAM).unwrap().fields())
    }

    fn pushed(framing: Framing, kind: FlowType, label: Label) -> [u8; LEAD + 26] {
        let mut buffer = [0xEE; LEAD + 26];
        buffer[LEAD..].copy_from_slice(&DATAGRAM);
        framing.push(kind, OutLabel::new(label, &flow(kind)), &mut buffer).unwrap();
        buffer[..framing.body_start(kind)].fill(0xEE);
        buffer
    }

    #[test]
    fn each_framing_has_these_bytes_and_gives_the_datagram_back() {
        use FlowType::*;
        let type1: &[u8] = &[0, 0, 0, 33, 0, 0x73, 0, 0, 0x40, 0, 0xF8, 0x61, 0, 0x5F];
        let type2: &[u8] = &[0, 0, 0, 33, 0, 0, 0, 0x73, 0, 0, 0x40, 0, 0, 0x11, 0xF8, 0x61, 3];
        let in_ipv4 = |[spare, high, low]: [u8; 3]| {
            [
                0x45, 0, 0, 0x73, 0, 0, 0x40, 0, 1, 253, 0xF8, 0x61, 240, 0, 0, 33, 225, spare,
                high, low, 3, 0xE8, 7, 0xD0,
            ]
        };
        for (framing, kind, start) in [
            (Framing::EtherType, Type0, &[0, 0, 0, 33, 0x45, 0][..]),
            (Framing::EtherType, Type1, type1),
            (Framing::EtherType, Type2, type2),
            (Framing::Ipv4, Type1, &in_ipv4([0x65, 0xAE, 0xA5])),
            (Framing::Ipv4, Type2, &in_ipv4([0x11, 0xAE, 0xF9])),
        ] {
            let mut buffer = pushed(framing, kind, LABEL);
            let body = &buffer[framing.body_start(kind)..];
            assert_eq!(&body[..start.len()], start, "{framing} {kind:?}");
            assert_eq!(Framing::read(framing.ether_type(), body), Some((framing, LABEL)));
            assert_eq!(framing.total_len(kind, body.first_chunk().unwrap()), 0x73);
            assert_eq!(framing.body_len(kind, DATAGRAM.len()), body.len());
            assert_eq!(body[framing.fragmentation_offset(kind)], 0x40);
            assert!(kind != Type2 || body[framing.type2_protocol_offset()] == ipv4::UDP);
            framing.pop(&flow(kind), &mut buffer).unwrap();
            assert_eq!(buffer[LEAD..], DATAGRAM);
        }
    }

    #[test]
    fn a_swap_equals_a_push_and_leaves_a_valid_ipv4_header() {
        for bits in (0..Label::MAX.bits()).step_by(9973) {
            for kind in [FlowType::Type1, FlowType::Type2] {
                let (label, mut buffer) =
                    (Label::from_bits(bits), pushed(Framing::Ipv4, kind, LABEL));
                Framing::Ipv4.swap(kind, OutLabel::new(label, &flow(kind)), &mut buffer[LEAD..]);
                assert_eq!(buffer, pushed(Framing::Ipv4, kind, label));
                assert_eq!(checksum::sum(&buffer[LEAD..][..HEADER_LEN]), 0xFFFF, "{label}");
            }
        }
    }

    #[test]
    fn a_wrong_binding_is_caught_in_the_ipv4_framing_even_by_a_port() {
        for at in [1, 3, 7, 11, 13, 15] {
            let mut fields = flow(FlowType::Type1).fields();
            fields[at] ^= 1;
            let other = FlowId::from_fields(FlowType::Type1, fields);
            let mut buffer = pushed(Framing::Ipv4, FlowType::Type1, LABEL);
            assert_eq!(Framing::Ipv4.pop(&other, &mut buffer), Err(Error::Checksum), "{at}");
        }
    }

    #[test]
    fn the_default_channel_is_read_back_and_a_plain_datagram_has_no_framing() {
        for framing in Framing::ALL {
            let mut body = [0xEE; MAX_DEFAULT_PREFIX + 26];
            let len = framing.default_channel(26, body.first_chunk_mut().unwrap()).len();
            body[len..][..26].copy_from_slice(&DATAGRAM);
            let body = &body[..len + 26];
            let read = Framing::read(framing.ether_type(), body);
            assert_eq!(read, Some((framing, Label::DEFAULT_CHANNEL)));
            assert_eq!(framing.default_datagram(body), Some(&DATAGRAM[..]));
            assert_eq!(framing.name().parse(), Ok(framing));
        }
        assert_eq!(Framing::of(ethernet::IPV4, &DATAGRAM), None);
    }

    #[test]
    fn short_buffers_are_refused() {
        for (framing, len) in Framing::ALL.into_iter().flat_map(|f| (0..24).map(move |n| (f, n))) {
            let (flow, buffer) = (flow(FlowType::Type1), &mut [0x45; 24][..len]);
            assert_eq!(framing.push(flow.kind(), <_>::default(), buffer), Err(Error::Truncated));
            assert_eq!(framing.pop(&flow, buffer), Err(Error::Truncated));
        }
    }
}
