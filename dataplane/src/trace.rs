//! Which packets a trace follows, and what it records of them. Both forwarding paths use these.

use std::time::Duration;

use ipnet::Ipv4Net;
use shim_atm::{FlowId, FlowType, Label};

use crate::memory::Exit;
use crate::{Counter, Engine, PortId, Window};

/// The bytes of a frame that a record keeps.
pub(crate) const SNAP_LEN: usize = crate::ebpf::layout::SNAP_LENGTH as usize;
/// How many records of one worker, or of XDP, can wait for the control thread.
pub(crate) const CAPACITY: usize = 4096;

/// Which packets to follow. A condition that is `None` always holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TraceFilter {
    pub port: Option<PortId>,
    /// Source or destination.
    pub address: Option<Ipv4Net>,
    pub protocol: Option<u8>,
    /// Source or destination port of TCP or UDP.
    pub service: Option<u16>,
    pub label: Option<Label>,
}

/// A packet is `Arrived`, then `Left` for each copy that went anywhere, then `Done`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Arrived {
        port: PortId,
        flow: Option<FlowId>,
    },
    Left(Exit),
    /// Bit `n` is set if `Counter::ALL[n]` moved.
    Done(u64),
}

/// One stage of a traced packet, with the start of the frame.
#[derive(Debug)]
pub struct TraceRecord {
    pub stage: Stage,
    pub time: Duration,
    /// The length of the whole frame.
    pub len: usize,
    bytes: [u8; SNAP_LEN],
}

impl TraceRecord {
    /// `len` is the length of the whole frame, of which `start` may be only the beginning.
    pub(crate) fn new(stage: Stage, time: Duration, len: usize, start: &[u8]) -> Self {
        let (mut bytes, kept) = ([0; SNAP_LEN], len.min(SNAP_LEN).min(start.len()));
        bytes[..kept].copy_from_slice(&start[..kept]);
        Self { stage, time, len, bytes }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len.min(SNAP_LEN)]
    }
}

// `Stage::Done` has one bit for each counter.
const _: () = assert!(Counter::ALL.len() <= 64);

impl TraceFilter {
    pub(crate) fn matches(&self, port: PortId, window: &Window, flow: Option<FlowId>) -> bool {
        self.port.is_none_or(|only| only == port)
            && self.label.is_none_or(|only| Engine::label_of(window) == Some(only))
            && self.matches_flow(flow)
    }

    /// Checks only the conditions on addresses, protocol and service.
    pub fn matches_flow(&self, flow: Option<FlowId>) -> bool {
        let narrow = flow.filter(|flow| flow.kind() == FlowType::Type1);
        self.address.is_none_or(|net| {
            flow.is_some_and(|flow| {
                net.contains(&flow.source()) || net.contains(&flow.destination())
            })
        }) && self.protocol.is_none_or(|only| narrow.is_some_and(|flow| flow.protocol() == only))
            && self.service.is_none_or(|only| {
                narrow.is_some_and(|flow| {
                    flow.source_port() == only || flow.destination_port() == only
                })
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::HEADROOM;

    #[test]
    fn a_label_matches_with_or_without_an_sfl_on_top() {
        let filter = TraceFilter { label: Some(Label::from_bits(33)), ..TraceFilter::default() };
        let matches = |from_ether_type: &[u8]| {
            let mut window = [0; size_of::<Window>()];
            window[HEADROOM + 12..][..from_ether_type.len()].copy_from_slice(from_ether_type);
            filter.matches(PortId(0), &window, None)
        };
        assert!(matches(&[0x88, 0xB5, 0, 0, 0, 33]));
        assert!(matches(&[0x88, 0x47, 0x12, 0x34, 0x51, 0xFF, 0, 0, 0, 33]));
        assert!(!matches(&[0x88, 0x47, 0x12, 0x34, 0x51, 0xFF, 0, 0, 0, 34]));
        // A datagram whose first word, but for the version, reads as the label.
        assert!(!matches(&[0x88, 0x47, 0x12, 0x34, 0x51, 0xFF, 0x40, 0, 0, 33]));
        assert!(!matches(&[0x08, 0x00, 0, 0, 0, 33]));
    }
}
