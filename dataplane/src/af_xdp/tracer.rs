//! Follows single packets through the engine.
//!
//! The engine knows nothing of this. While a trace runs, frames go through one at a time, behind a
//! back end that records what leaves; the counters that moved say what happened, and why.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;

use super::backend::Queues;
use crate::memory::Exit;
use crate::trace::{CAPACITY, SNAP_LEN, Stage, TraceFilter, TraceRecord};
use crate::{Backend, Counter, Engine, Frame, MAX_PORTS, PortId, Report, Window};

/// One worker's part in a trace.
#[derive(Debug)]
pub(crate) struct Tracer {
    filter: TraceFilter,
    /// How many more packets to follow.
    remaining: u64,
    records: Arc<ArrayQueue<TraceRecord>>,
    /// A batch of one frame, kept to avoid allocating.
    one: Vec<Frame>,
}

/// A back end that records each frame that leaves, and passes it on to the real one.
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
            // A packet makes one record as it arrives, one for each copy, and one at the end.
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

impl Recorder<'_> {
    fn record(&self, stage: Stage, frame: Option<&Frame>) {
        let len = frame.map_or(0, Frame::size);
        // A frame's first chunk is always longer than `SNAP_LEN`.
        let start =
            frame.map(|frame| self.queues.pool.area.bytes(frame.start(), len.min(SNAP_LEN)));
        let record = TraceRecord::new(stage, self.time, len, start.unwrap_or_default());
        // `Tracer::process` has checked that the queue has room for all records of this packet.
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
