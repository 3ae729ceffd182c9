//! The IPv4 framing: the datagram keeps its length, and five fields of its header are replaced.
//!
//! ```text
//! | 45 | TOS | Total Length | Identification | Flags, Offset |    as in the datagram
//! | TTL 1 | Protocol 253 | Checksum, as if the TTL were 0 |
//! | F | Label 28 |                                                the source, in 240.0.0.0/4
//! | 225 | Spare 8 | Adjustment 16 |                               the destination
//! ```
//!
//! The checksum is the one that RFC 1954 sends, which is the same on every link. The adjustment is
//! chosen for each flow and label so that this checksum is also right for the new header, as in
//! NPTv6 (RFC 6296). So a swap rewrites the addresses alone.
//!
//! The destination is in a reserved block of multicast addresses. Linux drops a datagram for a
//! group that it has not joined, and never answers one with an ICMP error.

use super::OutLabel;
use crate::encapsulation::Error;
use crate::ipv4::{self, HEADER_LEN, Header, NO_OPTIONS, PORTS_LEN, field};
use crate::wire::{Field, read};
use crate::{FlowId, FlowType, Label, checksum, flow};

pub const TTL: u8 = 1;
/// One of RFC 3692's two numbers for experiments.
pub const PROTOCOL: u8 = 253;
/// The bits that are set in the source's first byte, where a label has its reserved bits.
pub const SOURCE_PREFIX: u8 = 0xF0;
/// The destination's first byte.
pub const DESTINATION_PREFIX: u8 = 225;
/// The spare byte, in which Type 2 sends the datagram's protocol.
pub const PROTOCOL_OFFSET: usize = field::DESTINATION.start + 1;

const ADDRESSES: Field = field::SOURCE.start..field::DESTINATION.end;

/// Whether a header is this framing's, and not a datagram's.
#[inline(always)]
pub(super) fn is_labelled(header: Header<'_>) -> bool {
    read(header.0, field::TTL..field::PROTOCOL + 1) == [TTL, PROTOCOL]
        && header.0[field::VERSION_IHL] == NO_OPTIONS
        && header.0[field::SOURCE.start] >= SOURCE_PREFIX
        && header.0[field::DESTINATION.start] == DESTINATION_PREFIX
}

/// The source and destination for a flow under a label. Type 2's spare byte is left zero.
pub(super) fn addresses(label: Label, flow: &FlowId) -> [u8; 8] {
    let [a, b, c, d] = label.to_bytes();
    // Between the flows of two hosts, the adjustment falls as the label rises, and a NIC's hash is
    // linear enough for the two to cancel. A hash of the label in the spare byte prevents that.
    let spare = match flow.kind() {
        FlowType::Type1 => (label.bits().wrapping_mul(0x9E37_79B1) >> 24) as u8,
        FlowType::Type0 | FlowType::Type2 => 0,
    };
    let mut addresses = [a | SOURCE_PREFIX, b, c, d, DESTINATION_PREFIX, spare, 0, 0];
    // Type 2's protocol is in neither sum. It only moves, to a byte of the same weight.
    let replaced = checksum::pseudo_header(flow.source(), flow.destination(), flow.protocol(), 0);
    let written = checksum::add(checksum::sum(&addresses), u16::from_be_bytes([TTL, PROTOCOL]));
    addresses[6..].copy_from_slice(&checksum::add(replaced, !written).to_be_bytes());
    addresses
}

/// The outer header on 0/15, before LLC/SNAP and a whole datagram.
pub(super) fn default_channel(total_len: u16) -> [u8; HEADER_LEN] {
    let [_, b, c, d] = Label::DEFAULT_CHANNEL.to_bytes();
    let (source, destination) = ([SOURCE_PREFIX, b, c, d], [DESTINATION_PREFIX, 0, 0, 0]);
    ipv4::header(source.into(), destination.into(), PROTOCOL, TTL, total_len)
}

#[inline(always)]
pub(super) fn push(kind: FlowType, out: OutLabel, header: &mut [u8; HEADER_LEN]) {
    let protocol = header[field::PROTOCOL];
    ipv4::set_ttl(header, 0);
    (header[field::TTL], header[field::PROTOCOL]) = (TTL, PROTOCOL);
    header[PROTOCOL_OFFSET] = protocol;
    swap(kind, out, header);
}

#[inline(always)]
pub(super) fn swap(kind: FlowType, out: OutLabel, header: &mut [u8; HEADER_LEN]) {
    let protocol = header[PROTOCOL_OFFSET];
    header[ADDRESSES].copy_from_slice(&out.0);
    if kind == FlowType::Type2 {
        header[PROTOCOL_OFFSET] = protocol;
    }
}

#[inline(always)]
pub(super) fn pop(flow: &FlowId, datagram: &mut [u8]) -> Result<(), Error> {
    let (header, data) = datagram.split_first_chunk_mut::<HEADER_LEN>().ok_or(Error::Truncated)?;
    let fields = flow.fields();
    let protocol = if flow.kind() == FlowType::Type1 {
        // The ports are sent as they are, so they can expose a binding that the checksum cannot.
        let ports = data.first_chunk::<PORTS_LEN>().ok_or(Error::Truncated)?;
        if *ports != fields[flow::field::PORTS] || header[field::TOS] != flow.tos() {
            return Err(Error::Checksum);
        }
        flow.protocol()
    } else {
        header[PROTOCOL_OFFSET]
    };
    let sent = u16::from_be_bytes(read(header, field::CHECKSUM));
    let [high, low] = checksum::update(sent, 0, u16::from(flow.ttl()) << 8).to_be_bytes();
    header[field::CHECKSUM_WORD].copy_from_slice(&[flow.ttl(), protocol, high, low]);
    header[field::SOURCE].copy_from_slice(&fields[flow::field::SOURCE]);
    header[field::DESTINATION].copy_from_slice(&fields[flow::field::DESTINATION]);
    match flow.version_ihl() == NO_OPTIONS && Header(header).is_checksum_right() {
        true => Ok(()),
        false => Err(Error::Checksum),
    }
}
