//! Follows single packets through the engine.
//!
//! The engine knows nothing of this. While a trace runs, frames go through one at a time, behind a
//! back end that records what leaves; the counters that moved say what happened, and why.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use ipnet::Ipv4Net;
use shim_atm::{FlowId, FlowType, Label};

use super::backend::Queues;
use crate::memory::Exit;
use crate::{Backend, Counter, Engine, Frame, MAX_PORTS, PortId, Report, Window};

/// The bytes of a frame that a record keeps.
const SNAP_LEN: usize = crate::ebpf::layout::SNAP_LENGTH as usize;
/// Records that can wait for the control thread, for each worker.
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
    /// Of the whole frame.
    pub len: usize,
    bytes: [u8; SNAP_LEN],
}

impl TraceRecord {
    /// `start` is as much of a frame of `len` bytes as there is.
    pub(crate) fn new(stage: Stage, time: Duration, len: usize, start: &[u8]) -> Self {
        let (mut bytes, kept) = ([0; SNAP_LEN], len.min(SNAP_LEN).min(start.len()));
        bytes[..kept].copy_from_slice(&start[..kept]);
        Self { stage, time, len, bytes }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len.min(SNAP_LEN)]
    }
}

#[derive(Debug)]
pub(crate) struct Tracer {
    filter: TraceFilter,
    remaining: u64,
    records: Arc<ArrayQueue<TraceRecord>>,
    one: Vec<Frame>,
}

struct Recorder<'a> {
    queues: &'a mut Queues,
    records: &'a ArrayQueue<TraceRecord>,
    time: Duration,
}

impl Tracer {
    pub(crate) fn new(
        filter: TraceFilter,
        count: u64,
        records: Arc<ArrayQueue<TraceRecord>>,
    ) -> Self {
        Self { filter, remaining: count, records, one: Vec::with_capacity(1) }
    }

    #[cold]
    pub(crate) fn process(
        &mut self,
        engine: &mut Engine,
        port: PortId,
        batch: &mut Vec<Frame>,
        queues: &mut Queues,
        now: Duration,
    ) {
        for frame in batch.drain(..) {
            let window = *queues.window(&frame);
            let flow = engine.identify(port, &window);
            let has_room = self.records.len() + MAX_PORTS + 2 <= CAPACITY;
            if self.remaining == 0 || !has_room || !self.filter.matches(port, &window, flow) {
                self.one.push(frame);
                engine.process(port, &mut self.one, queues, now);
                continue;
            }
            self.remaining -= 1;
            let mut recorder = Recorder { queues, records: &self.records, time: now };
            recorder.record(Stage::Arrived { port, flow }, Some(&frame));
            let before = engine.counters().clone();
            self.one.push(frame);
            engine.process(port, &mut self.one, &mut recorder, now);
            let moved =
                engine.counters().iter().filter(|&(counter, count)| count != before[counter]);
            recorder.record(Stage::Done(moved.map(|(counter, _)| 1 << counter as u64).sum()), None);
            queues.reported = true;
        }
    }
}

const _: () = assert!(Counter::ALL.len() <= 64);

impl TraceFilter {
    pub(crate) fn matches(&self, port: PortId, window: &Window, flow: Option<FlowId>) -> bool {
        self.port.is_none_or(|only| only == port)
            && self.label.is_none_or(|only| Engine::label_of(window) == Some(only))
            && self.matches_flow(flow)
    }

    /// The conditions on addresses, protocol and service alone.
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

impl Recorder<'_> {
    fn record(&self, stage: Stage, frame: Option<&Frame>) {
        let len = frame.map_or(0, Frame::size);
        // The first chunk always holds this much.
        let start =
            frame.map(|frame| self.queues.pool.area.bytes(frame.start(), len.min(SNAP_LEN)));
        let record = TraceRecord::new(stage, self.time, len, start.unwrap_or_default());
        // `process` made sure of the room.
        let _ = self.records.push(record);
    }
}

impl Backend for Recorder<'_> {
    fn window(&mut self, frame: &Frame) -> &mut Window {
        self.queues.window(frame)
    }

    fn duplicate(&mut self, frame: &Frame) -> Option<Frame> {
        self.queues.duplicate(frame)
    }

    fn transmit(&mut self, port: PortId, frame: Frame) -> Result<(), Counter> {
        self.record(Stage::Left(Exit::Port(port)), Some(&frame));
        self.queues.transmit(port, frame)
    }

    fn hand_to_kernel(&mut self, port: PortId, frame: Frame) -> Result<(), Counter> {
        self.record(Stage::Left(Exit::Kernel(port)), Some(&frame));
        self.queues.hand_to_kernel(port, frame)
    }

    fn discard(&mut self, frame: Frame) {
        self.queues.discard(frame);
    }

    fn report(&mut self, report: Report) -> bool {
        self.queues.report(report)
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
