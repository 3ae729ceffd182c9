//! IFMP's messages (RFC 1953, sections 3.1 and 4), as values.

use std::net::Ipv4Addr;

use shim_atm::{FlowId, FlowType, Label, LabelRange, checksum, ipv4};

pub const VERSION: u8 = 1;

/// Any IFMP message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Adjacency(Adjacency),
    Redirection(Redirection),
}

/// A message of the Adjacency Protocol (section 3.1).
///
/// ```text
/// | Version 8 | Op Code 8 | Checksum 16 |
/// | Sender Instance | Peer Instance | Peer Identity | Peer Next Sequence Number |
/// | Reserved 24 | Max Ack Intvl 8 | Address List ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Adjacency {
    pub op: AdjacencyOp,
    pub sender_instance: u32,
    pub peer_instance: u32,
    pub peer_identity: Ipv4Addr,
    pub peer_next_sequence: u32,
    /// In seconds.
    pub max_ack_interval: u8,
    pub addresses: Vec<Ipv4Addr>,
}

/// The Op Code of an adjacency message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdjacencyOp {
    Syn = 0,
    SynAck = 1,
    RstAck = 2,
    Ack = 3,
}

/// A message of the Redirection Protocol (section 4).
///
/// ```text
/// | Version 8 | Op Code 8 | Checksum 16 |
/// | Sender Instance | Peer Instance | Sequence Number | Message Body ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redirection {
    pub sender_instance: u32,
    pub peer_instance: u32,
    pub sequence: u32,
    pub body: Body,
}

/// The Op Code and the body of a redirection message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Redirect(Elements),
    Reclaim(Elements),
    ReclaimAck(Elements),
    LabelRange(LabelRange),
    Error(ErrorElement),
    /// A version that we cannot read beyond the common header.
    LaterVersion {
        version: u8,
        op_code: u8,
    },
}

/// The elements of one message. A bad one is set aside without affecting the others.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Elements {
    pub valid: Vec<Element>,
    /// Each flow type that was not understood, once.
    pub unknown_flow_types: Vec<u8>,
    pub discarded: usize,
}

/// One flow and its label, in a Redirect, a Reclaim or a Reclaim Ack.
///
/// ```text
/// | Flow Type 8 | Flow ID Length 8 | Lifetime or Reserved 16 | Label | Flow Identifier ...
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element {
    pub flow: FlowId,
    pub label: Label,
    /// In seconds; zero outside a Redirect.
    pub lifetime: u16,
}

/// The body of an Error message (section 4.5).
///
/// ```text
/// | Error Code 8 | Parameter 24 |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorElement {
    /// Holds the latest version that the sender can process.
    BadVersion(u32),
    BadFlowType(u32),
    Unknown {
        code: u8,
        parameter: u32,
    },
}

/// Why a whole message was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("the message is cut short")]
    Truncated,
    #[error("the checksum is wrong")]
    Checksum,
    #[error("version {0} is not supported")]
    Version(u8),
    #[error("op code {0} is unknown")]
    OpCode(u8),
    #[error("the Address List lacks the source address")]
    AddressList,
}

/// Room for a full message, so that emitting one allocates once.
const USUAL_MTU: usize = 1500;
const CHECKSUM_FIELD: std::ops::Range<usize> = 2..4;
/// An element up to its Flow Identifier.
const ELEMENT_HEADER_LEN: usize = 8;

const REDIRECT: u8 = 4;
const RECLAIM: u8 = 5;
const RECLAIM_ACK: u8 = 6;
const LABEL_RANGE: u8 = 7;
pub(super) const ERROR: u8 = 8;

impl Message {
    /// The addresses are the IP header's, which the checksum covers.
    pub fn parse(
        source: Ipv4Addr,
        destination: Ipv4Addr,
        bytes: &[u8],
    ) -> Result<Self, ParseError> {
        let mut rest = bytes;
        let [version, op_code, _, _] = word(&mut rest)?.to_be_bytes();
        if sum(source, destination, bytes) != 0xFFFF {
            return Err(ParseError::Checksum);
        }
        let op = match (version, op_code) {
            (VERSION, 0) => AdjacencyOp::Syn,
            (VERSION, 1) => AdjacencyOp::SynAck,
            (VERSION, 2) => AdjacencyOp::RstAck,
            (VERSION, 3) => AdjacencyOp::Ack,
            (VERSION.., REDIRECT..) => {
                return Redirection::parse(version, op_code, rest).map(Self::Redirection);
            }
            _ => return Err(ParseError::Version(version)),
        };
        let message = Adjacency::parse(op, rest)?;
        if !message.addresses.contains(&source) {
            return Err(ParseError::AddressList);
        }
        Ok(Self::Adjacency(message))
    }

    pub fn emit(&self, source: Ipv4Addr, destination: Ipv4Addr) -> Vec<u8> {
        let mut out = Vec::with_capacity(USUAL_MTU);
        match self {
            Self::Adjacency(message) => message.emit(&mut out),
            Self::Redirection(message) => message.emit(&mut out),
        }
        let checksum = !sum(source, destination, &out);
        out[CHECKSUM_FIELD].copy_from_slice(&checksum.to_be_bytes());
        out
    }
}

impl Adjacency {
    pub const HEADER_LEN: usize = 24;

    fn parse(op: AdjacencyOp, mut rest: &[u8]) -> Result<Self, ParseError> {
        Ok(Self {
            op,
            sender_instance: word(&mut rest)?,
            peer_instance: word(&mut rest)?,
            peer_identity: word(&mut rest)?.into(),
            peer_next_sequence: word(&mut rest)?,
            max_ack_interval: word(&mut rest)? as u8,
            addresses: rest.as_chunks::<4>().0.iter().map(|&octets| octets.into()).collect(),
        })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        out.extend([VERSION, self.op as u8, 0, 0]);
        put(out, &[self.sender_instance, self.peer_instance, self.peer_identity.into()]);
        put(out, &[self.peer_next_sequence, self.max_ack_interval.into()]);
        out.extend(self.addresses.iter().flat_map(Ipv4Addr::octets));
    }
}

impl Redirection {
    pub const HEADER_LEN: usize = 16;

    fn parse(version: u8, op_code: u8, mut rest: &[u8]) -> Result<Self, ParseError> {
        Ok(Self {
            sender_instance: word(&mut rest)?,
            peer_instance: word(&mut rest)?,
            sequence: word(&mut rest)?,
            body: match op_code {
                _ if version > VERSION => Body::LaterVersion { version, op_code },
                REDIRECT => Body::Redirect(Elements::parse(rest, true)),
                RECLAIM => Body::Reclaim(Elements::parse(rest, false)),
                RECLAIM_ACK => Body::ReclaimAck(Elements::parse(rest, false)),
                LABEL_RANGE => Body::LabelRange(LabelRange {
                    min: Label::from_bits(word(&mut rest)?),
                    max: Label::from_bits(word(&mut rest)?),
                }),
                ERROR => Body::Error(ErrorElement::from_bits(word(&mut rest)?)),
                _ => return Err(ParseError::OpCode(op_code)),
            },
        })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        let (version, op_code) = match self.body {
            Body::Redirect(_) => (VERSION, REDIRECT),
            Body::Reclaim(_) => (VERSION, RECLAIM),
            Body::ReclaimAck(_) => (VERSION, RECLAIM_ACK),
            Body::LabelRange(_) => (VERSION, LABEL_RANGE),
            Body::Error(_) => (VERSION, ERROR),
            Body::LaterVersion { version, op_code } => (version, op_code),
        };
        out.extend([version, op_code, 0, 0]);
        put(out, &[self.sender_instance, self.peer_instance, self.sequence]);
        match &self.body {
            Body::Redirect(elements) | Body::Reclaim(elements) | Body::ReclaimAck(elements) => {
                elements.valid.iter().for_each(|element| element.emit(out));
            }
            Body::LabelRange(range) => put(out, &[range.min.bits(), range.max.bits()]),
            Body::Error(error) => put(out, &[error.bits()]),
            Body::LaterVersion { .. } => {}
        }
    }
}

impl Elements {
    fn parse(mut rest: &[u8], has_lifetime: bool) -> Self {
        let mut elements = Self::default();
        elements.valid.reserve(rest.len() / (ELEMENT_HEADER_LEN + FlowType::Type1.id_len()));
        while let Some((&[code, words, high, low, label @ ..], tail)) =
            rest.split_first_chunk::<ELEMENT_HEADER_LEN>()
            && let Some((identifier, tail)) = tail.split_at_checked(usize::from(words) * 4)
        {
            rest = tail;
            let kind = FlowType::from_code(code);
            if kind.is_none() && !elements.unknown_flow_types.contains(&code) {
                elements.unknown_flow_types.push(code);
            }
            let label = Label::from_bytes(label);
            let lifetime = if has_lifetime { u16::from_be_bytes([high, low]) } else { 0 };
            match kind.and_then(|kind| FlowId::parse(kind, identifier)) {
                Some(flow) if !label.is_reserved() && (lifetime > 0 || !has_lifetime) => {
                    elements.valid.push(Element { flow, label, lifetime });
                }
                _ => elements.discarded += 1,
            }
        }
        // What is left is an element that overruns the message.
        elements.discarded += usize::from(!rest.is_empty());
        elements
    }
}

impl From<Vec<Element>> for Elements {
    fn from(valid: Vec<Element>) -> Self {
        Self { valid, ..Self::default() }
    }
}

impl Element {
    pub fn buffer_len(&self) -> usize {
        ELEMENT_HEADER_LEN + self.flow.kind().id_len()
    }

    fn emit(&self, out: &mut Vec<u8>) {
        let kind = self.flow.kind();
        out.extend([kind as u8, (kind.id_len() / 4) as u8]);
        out.extend(self.lifetime.to_be_bytes());
        out.extend(self.label.to_bytes());
        out.extend_from_slice(self.flow.as_bytes());
    }
}

impl ErrorElement {
    fn from_bits(bits: u32) -> Self {
        match ((bits >> 24) as u8, bits & 0x00FF_FFFF) {
            (1, version) => Self::BadVersion(version),
            (2, flow_type) => Self::BadFlowType(flow_type),
            (code, parameter) => Self::Unknown { code, parameter },
        }
    }

    fn bits(self) -> u32 {
        let (code, parameter) = match self {
            Self::BadVersion(version) => (1, version),
            Self::BadFlowType(flow_type) => (2, flow_type),
            Self::Unknown { code, parameter } => (code, parameter),
        };
        u32::from(code) << 24 | parameter & 0x00FF_FFFF
    }
}

fn sum(source: Ipv4Addr, destination: Ipv4Addr, message: &[u8]) -> u16 {
    let pseudo = checksum::pseudo_header(source, destination, ipv4::IFMP, message.len() as u16);
    checksum::add(pseudo, checksum::sum(message))
}

fn word(rest: &mut &[u8]) -> Result<u32, ParseError> {
    let (bytes, tail) = rest.split_first_chunk().ok_or(ParseError::Truncated)?;
    *rest = tail;
    Ok(u32::from_be_bytes(*bytes))
}

fn put(out: &mut Vec<u8>, words: &[u32]) {
    out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}
