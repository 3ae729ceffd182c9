//! The classic BPF filters that pick the protocols' messages out of all that reaches Linux.
//!
//! A filter is written as a list of patterns, and [`assemble`] works out the jumps.

use control::ifmp::message::{AdjacencyOp, VERSION};
use dataplane::sys::Instruction;
use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use shim_atm::framing::in_ipv4;
use shim_atm::{Framing, ethernet, ipv4};

/// Where Peer Instance is in an adjacency message (RFC 1953, section 3.1).
const PEER_INSTANCE: usize = 8;
const VLAN_TAG_PRESENT: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT).cast_unsigned();

/// A frame matches a pattern if all these fields have their values.
type Pattern = Vec<Field>;

#[derive(Clone, Copy)]
struct Field {
    /// `BPF_B`, `BPF_H` or `BPF_W`.
    size: u32,
    offset: u32,
    value: u32,
}

/// Accepts IFMP and FANP on every default channel, and MPLS.
pub(crate) fn messages() -> Vec<Instruction> {
    let datagrams = default_channels().flat_map(|(channel, start)| {
        [ipv4::IFMP, ipv4::FANP].map(|id| [channel.as_slice(), &[protocol(start, id)]].concat())
    });
    assemble([vec![ether_type(ethernet::MPLS)]].into_iter().chain(datagrams))
}

/// Accepts the IFMP ACKs that name this instance of ours.
pub(crate) fn acks_for(instance: u32) -> Vec<Instruction> {
    assemble(default_channels().map(|(channel, start)| {
        let message = start + ipv4::HEADER_LEN;
        let version_and_op = u16::from_be_bytes([VERSION, AdjacencyOp::Ack as u8]);
        let ack = [
            protocol(start, ipv4::IFMP),
            field(BPF_H, message, version_and_op),
            field(BPF_W, message + PEER_INSTANCE, instance),
        ];
        [channel.as_slice(), &ack].concat()
    }))
}

/// Each way to carry a whole datagram, with the offset at which the datagram starts. A load beyond
/// a frame's end rejects the frame, so the shortest headers come first.
fn default_channels() -> impl Iterator<Item = (Pattern, usize)> {
    let labelled = Framing::ALL.map(|framing| {
        let mut pattern = vec![ether_type(framing.ether_type())];
        if framing == Framing::Ipv4 {
            pattern.push(protocol(ethernet::HEADER_LEN, in_ipv4::PROTOCOL));
        }
        (pattern, ethernet::HEADER_LEN + framing.default_channel_len())
    });
    [(vec![ether_type(ethernet::IPV4)], ethernet::HEADER_LEN)].into_iter().chain(labelled)
}

fn ether_type(value: u16) -> Field {
    field(BPF_H, ethernet::field::ETHER_TYPE.start, value)
}

fn protocol(datagram: usize, value: u8) -> Field {
    field(BPF_B, datagram + ipv4::field::PROTOCOL, value)
}

fn field(size: u32, offset: usize, value: impl Into<u32>) -> Field {
    Field { size, offset: offset as u32, value: value.into() }
}

/// A filter that accepts the frames that have no VLAN tag and match one of the patterns.
fn assemble(patterns: impl Iterator<Item = Pattern>) -> Vec<Instruction> {
    let instruction = |code: u32, k| Instruction { code: code as u16, jt: 0, jf: 0, k };
    let mut filter = Vec::new();
    for mut pattern in patterns {
        pattern.push(Field { size: BPF_W, offset: VLAN_TAG_PRESENT, value: 0 });
        // Built from its end, so that a mismatch jumps over all that is there so far.
        let mut reversed = vec![instruction(BPF_RET, u32::MAX)];
        for Field { size, offset, value } in pattern.into_iter().rev() {
            let jf = reversed.len() as u8;
            reversed.push(Instruction { jf, ..instruction(BPF_JMP | BPF_JEQ, value) });
            reversed.push(instruction(BPF_LD | BPF_ABS | size, offset));
        }
        filter.extend(reversed.into_iter().rev());
    }
    filter.push(instruction(BPF_RET, 0));
    filter
}
