//! One worker's sockets, as the engine's back end.
//!
//! All sockets take their chunks from one pool. None holds more than its quota for receiving or
//! for sending, so a blocked port cannot starve the others.

use std::io::IoSlice;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;

use super::partial_checksum;
use super::pool::{MAX_PIECES, Piece, Pool};
use super::queue::Queue;
use super::ring::Descriptor;
use crate::port::health::Stall;
use crate::prefetch::prefetch;
use crate::{Backend, Counter, Counters, Frame, HEADROOM, MAX_PORTS, PortId, Report, Window};

/// The most descriptors that are taken from a socket at a time.
/// Each batch ends in one system call for each port.
pub(crate) const RX_BATCH: u32 = 256;
/// Handing a frame to Linux costs a system call. While the worker is falling behind on a queue,
/// it hands over only this many frames of each batch, and drops the other exceptions.
const OVERLOAD_EXCEPTIONS: u32 = 4;

/// All the queues that one worker serves, and the pool that they share.
#[derive(Debug)]
pub(crate) struct Queues {
    pub(crate) pool: Pool,
    pub(crate) all: Vec<Queue>,
    /// Counts the drops and stalls that the engine does not see.
    pub(crate) counters: Counters,
    /// For each port, the index in `all` of the queue that sends, or `usize::MAX` if it has none.
    senders: [usize; MAX_PORTS],
    /// How many more frames of the present batch may be handed to Linux.
    exception_budget: u32,
    reports: Arc<ArrayQueue<Report>>,
    /// Whether a report or reply has been queued since the control thread was last woken.
    pub(crate) reported: bool,
}

impl Queues {
    pub(crate) fn new(pool: Pool, reports: Arc<ArrayQueue<Report>>) -> Self {
        Self {
            pool,
            all: Vec::new(),
            counters: Counters::default(),
            senders: [usize::MAX; MAX_PORTS],
            exception_budget: 0,
            reports,
            reported: false,
        }
    }

    /// Adds or removes queues, and then chooses each port's sender again.
    pub(crate) fn edit<T>(&mut self, edit: impl FnOnce(&mut Vec<Queue>) -> T) -> T {
        let result = edit(&mut self.all);
        self.senders = std::array::from_fn(|port| {
            self.all.iter().position(|queue| queue.port.index() == port).unwrap_or(usize::MAX)
        });
        result
    }

    pub(crate) fn sender(&self, port: PortId) -> Option<&Queue> {
        self.all.get(self.senders[port.index()])
    }

    /// Fills `batch` from one queue. Returns the number of checksums that had to be completed.
    #[inline]
    pub(crate) fn receive(&mut self, index: usize, batch: &mut Vec<Frame>) -> u64 {
        let queue = &mut self.all[index];
        let mut available = queue.socket.rx().available();
        if available == 0 {
            return 0;
        }
        let behind = available > queue.max_backlog();
        self.exception_budget = if behind { OVERLOAD_EXCEPTIONS } else { u32::MAX };
        if behind && queue.shared.zero_copy {
            self.counters[Counter::DropOverload] += queue.shed(&mut self.pool, &mut available);
        }
        let rest = available.saturating_sub(RX_BATCH);
        if !queue.take_short_frames(available - rest, batch) {
            while available > rest {
                batch.push(queue.take_frame(&mut self.pool, &mut available));
            }
        }
        batch.iter().for_each(|frame| prefetch(&self.pool.area.bytes(frame.start(), 1)[0]));
        queue.socket.rx().release();
        let partial = |frame: &&Frame| partial_checksum::complete(&mut self.pool, frame);
        if queue.shared.partial_checksums { batch.iter().filter(partial).count() as u64 } else { 0 }
    }

    /// Sends what the engine has queued, takes back the chunks of frames that have left, and tops
    /// up the fill rings.
    /// Returns whether any frame has finished leaving.
    #[inline]
    pub(crate) fn exchange(&mut self) -> bool {
        let mut progress = false;
        self.all.iter_mut().for_each(|queue| queue.refill(&mut self.pool));
        for queue in self.all.iter_mut().filter(|queue| queue.sending() > 0) {
            queue.socket.tx().submit();
            self.counters[Counter::DropTxRefused] += queue.socket.send();
            let completion = queue.socket.completion();
            let done = completion.available();
            self.pool.give_back_all(completion.peek(done).map(|address| address as u32));
            completion.skip(done);
            completion.release();
            queue.completed += u64::from(done);
            progress |= done > 0;
        }
        progress
    }

    /// Counts the ports that have newly stalled, and marks them for the control thread.
    pub(crate) fn check_for_stalls(&mut self, now: Duration) {
        for stall in self.all.iter_mut().filter_map(|queue| queue.check_for_stall(now)) {
            let counter = if stall == Stall::Tx { Counter::TxStalls } else { Counter::RxStalls };
            self.counters[counter] += 1;
        }
    }

    /// The slow way to transmit, for frames that may span several chunks and for a full TX ring.
    #[cold]
    fn transmit_pieces(&mut self, port: PortId, frame: Frame) -> Result<(), Counter> {
        let needed = self.pool.pieces(&frame).count() as u32;
        let queue = self.all.get_mut(self.senders[port.index()]);
        let Some(queue) = queue.filter(|queue| queue.sending() + needed <= queue.quota.tx) else {
            self.pool.discard(frame);
            return Err(Counter::DropTxFull);
        };
        queue.sent.count(frame.size());
        self.pool.take_apart(frame, |pool, Piece { start, len }, more| {
            if len == 0 {
                return pool.give_back(start);
            }
            let options = if more { Descriptor::CONTINUED } else { 0 };
            pool.lend(start, queue.holder);
            queue.socket.tx().push(Descriptor { address: start.into(), len, options });
            queue.queued += 1;
        });
        Ok(())
    }
}

impl Backend for Queues {
    #[inline(always)]
    fn window(&mut self, frame: &Frame) -> &mut Window {
        let bytes = self.pool.area.bytes_mut(frame.start() - HEADROOM, size_of::<Window>());
        bytes.first_chunk_mut().expect("the slice has the window's size")
    }

    fn duplicate(&mut self, frame: &Frame) -> Option<Frame> {
        self.pool.duplicate(frame)
    }

    #[inline(always)]
    fn transmit(&mut self, port: PortId, frame: Frame) -> Result<(), Counter> {
        match self.all.get_mut(self.senders[port.index()]) {
            Some(queue) if queue.sending() < queue.quota.tx && !self.pool.has_chains() => {
                self.pool.lend(frame.start, queue.holder);
                let (address, len) = (frame.start.into(), frame.len);
                queue.socket.tx().push(Descriptor { address, len, options: 0 });
                queue.queued += 1;
                queue.sent.count(frame.size());
                Ok(())
            }
            _ => self.transmit_pieces(port, frame),
        }
    }

    fn hand_to_kernel(&mut self, port: PortId, frame: Frame) -> Result<(), Counter> {
        let mut slices = [IoSlice::new(&[]); MAX_PIECES];
        for (slice, piece) in slices.iter_mut().zip(self.pool.pieces(&frame)) {
            *slice = IoSlice::new(self.pool.area.bytes(piece.start as usize, piece.len as usize));
        }
        let sent = self.exception_budget > 0
            && self.sender(port).is_some_and(|queue| queue.shared.tap.inject(&slices).is_ok());
        self.exception_budget = self.exception_budget.saturating_sub(1);
        self.pool.discard(frame);
        if sent { Ok(()) } else { Err(Counter::DropKernelBusy) }
    }

    fn discard(&mut self, frame: Frame) {
        self.pool.discard(frame);
    }

    fn report(&mut self, report: Report) -> bool {
        self.reported = true;
        self.reports.push(report).is_ok()
    }
}
