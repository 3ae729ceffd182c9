//! FANP's Neighbor Discovery messages (section 3), as values.

use std::fmt;

use shim_atm::{Label, LabelRange, checksum};

pub const VERSION: u8 = 2;
/// Explicit ATM Label: the VCID is a VPI/VCI (draft-nagami-csr-fanpv2-dcmode-00, 4.3.2.1).
const VCID_TYPE_ATM_LABEL: u8 = 2;
/// The VCID type that release 0.1 sends and reads for the same layout.
pub const VCID_TYPE_LABEL: u8 = 0xFF;

/// The common header (3.1) and its objects.
///
/// ```text
/// | Version 8 | I 1 | Op Code 7 | Checksum 16 | Sender ID | Receiver ID | Objects ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub op: Op,
    pub sender_id: u32,
    pub receiver_id: u32,
    pub objects: Vec<Object>,
}

/// The Op Code of a Neighbor Discovery message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Hello = 1,
    Init = 2,
    Recognize = 3,
    KeepAlive = 4,
}

/// One object of a message (3.2).
///
/// ```text
/// | Object Type 8 | Object Flags 8 | Object Length 16 | Body ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    Capability(Capabilities),
    /// On the wire it is two objects, one of each VCID type, so that any neighbour can read it.
    /// A parsed message has one at most, and type 2 takes precedence.
    VcidRange(LabelRange),
    /// Includes a VCID Range whose VCIDs are not labels.
    Unknown {
        object_type: u8,
        flags: u8,
        body: Vec<u8>,
    },
}

/// The Capability object's flags: `| Reserved 5 | B | I | D |`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities {
    pub dc_mode: bool,
    pub ic_mode: bool,
    pub bidirectional: bool,
}

/// Why a message was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("the message is cut short")]
    Truncated,
    #[error("version {0} is not supported")]
    Version(u8),
    #[error("the checksum is wrong")]
    Checksum,
    /// Holds the I flag too, which no Neighbor Discovery message sets.
    #[error("op code {0} is unknown")]
    OpCode(u8),
    #[error("an object's length does not fit the message")]
    ObjectLength,
    #[error("the Capability object is missing")]
    NoCapability,
    #[error("the Sender ID is zero")]
    ZeroSenderId,
}

const CHECKSUM_FIELD: std::ops::Range<usize> = 2..4;
const CAPABILITY: u8 = 2;
const VCID_RANGE: u8 = 3;
const OBJECT_HEADER_LEN: usize = 4;

impl Message {
    /// `bytes` is the whole IP payload: a message has no length of its own.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut rest = bytes;
        let [version, op_code, _, _] = take(&mut rest)?;
        // Version 1 gives the same op codes other meanings.
        if version != VERSION {
            return Err(ParseError::Version(version));
        }
        let sender_id = u32::from_be_bytes(take(&mut rest)?);
        let receiver_id = u32::from_be_bytes(take(&mut rest)?);
        if checksum::sum(bytes) != 0xFFFF {
            return Err(ParseError::Checksum);
        }
        let op = match op_code {
            1 => Op::Hello,
            2 => Op::Init,
            3 => Op::Recognize,
            4 => Op::KeepAlive,
            _ => return Err(ParseError::OpCode(op_code)),
        };
        let mut message = Self { op, sender_id, receiver_id, objects: Vec::new() };
        let mut has_atm_range = false;
        while !rest.is_empty() {
            let (object, flags) = Object::parse(&mut rest).ok_or(ParseError::ObjectLength)?;
            let is_range = |object: &Object| matches!(object, Object::VcidRange(_));
            let is_atm_range = is_range(&object) && flags == VCID_TYPE_ATM_LABEL;
            match message.objects.iter_mut().find(|earlier| is_range(earlier) && is_range(&object))
            {
                Some(earlier) if is_atm_range && !has_atm_range => *earlier = object,
                Some(_) => {}
                None => message.objects.push(object),
            }
            has_atm_range |= is_atm_range;
        }
        if sender_id == 0 && op != Op::Hello {
            return Err(ParseError::ZeroSenderId);
        }
        if op.carries_objects() && message.capabilities().is_none() {
            return Err(ParseError::NoCapability);
        }
        Ok(message)
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = vec![VERSION, self.op as u8, 0, 0];
        out.extend(self.sender_id.to_be_bytes());
        out.extend(self.receiver_id.to_be_bytes());
        self.objects.iter().for_each(|object| object.emit(&mut out));
        // Unlike IFMP's, this checksum has no pseudo-header.
        let checksum = !checksum::sum(&out);
        out[CHECKSUM_FIELD].copy_from_slice(&checksum.to_be_bytes());
        out
    }

    pub fn capabilities(&self) -> Option<Capabilities> {
        self.objects.iter().find_map(|object| match object {
            Object::Capability(capabilities) => Some(*capabilities),
            _ => None,
        })
    }

    pub fn range(&self) -> Option<LabelRange> {
        self.objects.iter().find_map(|object| match object {
            Object::VcidRange(range) => Some(*range),
            _ => None,
        })
    }
}

impl Op {
    /// Whether this message describes its sender (3.2.2, 3.2.3).
    pub fn carries_objects(self) -> bool {
        matches!(self, Self::Init | Self::Recognize)
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hello => "HELLO",
            Self::Init => "INIT",
            Self::Recognize => "RECOGNIZE",
            Self::KeepAlive => "KEEP_ALIVE",
        })
    }
}

impl Object {
    /// Also returns the Object Flags.
    fn parse(rest: &mut &[u8]) -> Option<(Self, u8)> {
        let [object_type, flags, length @ ..] = take(rest).ok()?;
        let body_len = usize::from(u16::from_be_bytes(length)).checked_sub(OBJECT_HEADER_LEN)?;
        let body = rest.split_off(..body_len)?;
        let object = match (object_type, flags, body.as_chunks()) {
            (CAPABILITY, ..) => Self::Capability(Capabilities::from_flags(flags)),
            (VCID_RANGE, VCID_TYPE_ATM_LABEL | VCID_TYPE_LABEL, (&[min, max], [])) => {
                Self::VcidRange(LabelRange {
                    min: Label::from_bytes(min),
                    max: Label::from_bytes(max),
                })
            }
            _ => Self::Unknown { object_type, flags, body: body.to_vec() },
        };
        Some((object, flags))
    }

    fn emit(&self, out: &mut Vec<u8>) {
        let mut put = |object_type: u8, flags: u8, body: &[u8]| {
            out.extend([object_type, flags]);
            out.extend(((OBJECT_HEADER_LEN + body.len()) as u16).to_be_bytes());
            out.extend(body);
        };
        match self {
            Self::Capability(capabilities) => put(CAPABILITY, capabilities.flags(), &[]),
            Self::VcidRange(LabelRange { min, max }) => {
                let body = [min.to_bytes(), max.to_bytes()];
                put(VCID_RANGE, VCID_TYPE_ATM_LABEL, body.as_flattened());
                put(VCID_RANGE, VCID_TYPE_LABEL, body.as_flattened());
            }
            Self::Unknown { object_type, flags, body } => put(*object_type, *flags, body),
        }
    }
}

impl Capabilities {
    fn from_flags(flags: u8) -> Self {
        Self { dc_mode: flags & 1 != 0, ic_mode: flags & 2 != 0, bidirectional: flags & 4 != 0 }
    }

    fn flags(self) -> u8 {
        u8::from(self.dc_mode) | u8::from(self.ic_mode) << 1 | u8::from(self.bidirectional) << 2
    }
}

impl fmt::Display for Capabilities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all =
            [(self.dc_mode, "DC"), (self.ic_mode, "IC"), (self.bidirectional, "bidirectional")];
        let names: Vec<_> = all.iter().filter_map(|&(set, name)| set.then_some(name)).collect();
        if names.is_empty() { f.pad("none") } else { f.pad(&names.join(",")) }
    }
}

fn take(rest: &mut &[u8]) -> Result<[u8; 4], ParseError> {
    let (bytes, tail) = rest.split_first_chunk().ok_or(ParseError::Truncated)?;
    *rest = tail;
    Ok(*bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sender ID 1, Receiver ID 0 and a correct checksum.
    fn parse_with(op_code: u8, objects: &[u8]) -> Result<Message, ParseError> {
        let mut bytes = [&[2, op_code, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0], objects].concat();
        let checksum = !checksum::sum(&bytes);
        bytes[2..4].copy_from_slice(&checksum.to_be_bytes());
        Message::parse(&bytes)
    }

    #[test]
    fn each_message_matches_its_bytes() {
        let message =
            |op, sender_id, receiver_id, objects| Message { op, sender_id, receiver_id, objects };
        let none = Object::Capability(Capabilities::default());
        let dc = Object::Capability(Capabilities { dc_mode: true, ..Capabilities::default() });
        let range = LabelRange { min: Label::from_bits(33), max: Label::from_bits(0x1_03FF) };
        let cases: [(_, &[u8]); 4] = [
            (message(Op::Hello, 0, 0, vec![]), b"\x02\x01\xFD\xFE\0\0\0\0\0\0\0\0"),
            (
                message(Op::Init, 0x0102_0304, 0, vec![none, Object::VcidRange(range)]),
                b"\x02\x02\xE8\x98\x01\x02\x03\x04\0\0\0\0\
                  \x02\x00\x00\x04\x03\x02\x00\x0C\x00\x00\x00\x21\x00\x01\x03\xFF\
                  \x03\xFF\x00\x0C\x00\x00\x00\x21\x00\x01\x03\xFF",
            ),
            (
                message(Op::Recognize, 5, 6, vec![dc]),
                b"\x02\x03\xFB\xEC\0\0\0\x05\0\0\0\x06\x02\x01\x00\x04",
            ),
            (message(Op::KeepAlive, 6, 5, vec![]), b"\x02\x04\xFD\xF0\0\0\0\x06\0\0\0\x05"),
        ];
        for (message, bytes) in cases {
            assert_eq!(message.emit(), bytes);
            assert_eq!(Message::parse(bytes), Ok(message));
        }
    }

    #[test]
    fn capability_flags_are_read_and_reserved_bits_ignored() {
        for (flags, text) in [(0xF8, "none"), (1, "DC"), (2, "IC"), (0xFD, "DC,bidirectional")] {
            let capabilities = parse_with(2, &[2, flags, 0, 4]).unwrap().capabilities().unwrap();
            assert_eq!(
                (capabilities.to_string().as_str(), capabilities.flags()),
                (text, flags & 7)
            );
        }
    }

    #[test]
    fn a_range_is_read_in_either_vcid_type_and_type_2_takes_precedence() {
        let range = |vcid_type, max| [3, vcid_type, 0, 12, 0xF0, 0, 0, 40, 0, 0, 0, max];
        for ranges in [
            &[range(2, 50)][..],
            &[range(0xFF, 50)],
            &[range(2, 50), range(0xFF, 60)],
            &[range(0xFF, 60), range(2, 50), range(2, 70)],
        ] {
            let message = parse_with(2, &[&[2, 0, 0, 4], ranges.as_flattened()].concat()).unwrap();
            let expected = LabelRange { min: Label::from_bits(40), max: Label::from_bits(50) };
            assert_eq!(message.objects[1..], [Object::VcidRange(expected)]);
        }
    }

    #[test]
    fn unknown_objects_and_vcid_types_are_skipped() {
        let objects =
            b"\x09\0\0\x05\xAA\x03\x01\0\x0C\0\0\0\x01\0\0\0\x09\x03\xFF\0\x08\0\x01\0\x09\
                        \x02\0\0\x04";
        let message = parse_with(2, objects).unwrap();
        assert_eq!(
            (message.capabilities(), message.range()),
            (Some(Capabilities::default()), None)
        );
        assert!(message.emit().ends_with(objects));
    }

    #[test]
    fn malformed_messages_are_refused() {
        let cases: [(&[u8], _); 4] = [
            (b"\x02\x01\xFD\xFE\0\0\0\0\0\0\0", ParseError::Truncated),
            (b"\x01\x01\0\0", ParseError::Version(1)),
            (b"\x02\x01\xFD\xFF\0\0\0\0\0\0\0\0", ParseError::Checksum),
            (b"\x02\x04\xFD\xFB\0\0\0\0\0\0\0\0", ParseError::ZeroSenderId),
        ];
        for (bytes, error) in cases {
            assert_eq!(Message::parse(bytes), Err(error));
        }
        for op_code in [0, 5, 0x84] {
            assert_eq!(parse_with(op_code, &[]), Err(ParseError::OpCode(op_code)));
        }
        for op_code in [2, 3] {
            assert_eq!(parse_with(op_code, &[]), Err(ParseError::NoCapability));
        }
        for objects in [&[2, 0, 0][..], &[2, 0, 0, 0], &[2, 0, 0, 3], &[2, 0, 0, 5]] {
            assert_eq!(parse_with(2, objects), Err(ParseError::ObjectLength));
        }
    }
}
