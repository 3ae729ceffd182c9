//! One worker's sockets, as the engine's back end.
//!
//! A chunk goes round: pool, fill ring, RX ring, engine, TX ring, completion ring, pool. A socket
//! never holds more than a ring's worth each way, so a blocked port cannot starve the others.

use std::io::IoSlice;
use std::sync::Arc;

use crossbeam::queue::ArrayQueue;

use super::partial_checksum;
use super::pool::{Holder, MAX_PIECES, Piece, Pool};
use super::ring::Descriptor;
use super::umem::Socket;
use crate::prefetch::prefetch;
use crate::sys::Tap;
use crate::{Backend, Counter, Frame, HEADROOM, MAX_PORTS, PortId, Report, Usage, Window};

/// Descriptors taken from a socket at a time. Each batch ends in one system call for each port.
pub(super) const RX_BATCH: u32 = 256;
/// A frame for Linux costs a system call. A port that is falling behind gets this many a batch.
const OVERLOAD_EXCEPTIONS: u32 = 4;

/// One queue of one port.
#[derive(Debug)]
pub(super) struct Queue {
    pub(super) port: PortId,
    pub(super) socket: Socket,
    pub(super) holder: Holder,
    tap: Arc<Tap>,
    partial_checksums: bool,
    /// Chunks in the fill ring, the driver or the RX ring.
    pub(super) posted: u32,
    /// Descriptors ever put in the TX ring, and ever completed.
    pub(super) queued: u64,
    pub(super) completed: u64,
    pub(super) received: Usage,
    pub(super) sent: Usage,
}

impl Queue {
    pub(super) fn new(
        port: PortId,
        socket: Socket,
        holder: Holder,
        tap: Arc<Tap>,
        partial_checksums: bool,
    ) -> Self {
        let (received, sent) = Default::default();
        Self {
            port,
            socket,
            holder,
            tap,
            partial_checksums,
            posted: 0,
            queued: 0,
            completed: 0,
            received,
            sent,
        }
    }

    #[inline]
    pub(super) fn sending(&self) -> u32 {
        (self.queued - self.completed) as u32
    }
}

#[derive(Debug)]
pub(super) struct Queues {
    pub(super) pool: Pool,
    pub(super) all: Vec<Queue>,
    /// Which of `all` each port sends on.
    senders: [usize; MAX_PORTS],
    ring_size: u32,
    exception_budget: u32,
    reports: Arc<ArrayQueue<Report>>,
    /// Something has been reported since this was last cleared.
    pub(super) reported: bool,
}

impl Queues {
    pub(super) fn new(pool: Pool, ring_size: u32, reports: Arc<ArrayQueue<Report>>) -> Self {
        let senders = [usize::MAX; MAX_PORTS];
        Self {
            pool,
            all: Vec::new(),
            senders,
            ring_size,
            exception_budget: 0,
            reports,
            reported: false,
        }
    }

    pub(super) fn edit<T>(&mut self, edit: impl FnOnce(&mut Vec<Queue>) -> T) -> T {
        let result = edit(&mut self.all);
        self.senders = std::array::from_fn(|port| {
            self.all.iter().position(|queue| queue.port.index() == port).unwrap_or(usize::MAX)
        });
        result
    }

    pub(super) fn sender(&self, port: PortId) -> Option<&Queue> {
        self.all.get(self.senders[port.index()])
    }

    /// Fills `batch` from one queue. Returns the number of checksums that had to be completed.
    #[inline]
    pub(super) fn receive(&mut self, index: usize, batch: &mut Vec<Frame>) -> u64 {
        let queue = &mut self.all[index];
        let rx = queue.socket.rx();
        let available = rx.available();
        if available == 0 {
            return 0;
        }
        let behind = available > self.ring_size / 2;
        self.exception_budget = if behind { OVERLOAD_EXCEPTIONS } else { u32::MAX };
        let mut taken = 0;
        while taken < available.min(RX_BATCH) {
            let mut part = rx.pop();
            let mut frame = Frame { start: part.address as u32, len: part.len };
            taken += 1;
            // The kernel publishes a frame's descriptors together.
            while part.options & Descriptor::CONTINUED != 0 && taken < available {
                let previous = Piece { start: part.address as u32, len: part.len };
                part = rx.pop();
                self.pool.link(previous, part.address as u32);
                frame.len += part.len;
                taken += 1;
            }
            prefetch(&self.pool.area.bytes(frame.start(), 1)[0]);
            queue.received.count(frame.size());
            batch.push(frame);
        }
        rx.release();
        queue.posted -= taken;
        let partial = |frame: &&Frame| partial_checksum::complete(&mut self.pool, frame);
        if queue.partial_checksums { batch.iter().filter(partial).count() as u64 } else { 0 }
    }

    /// Sends what the engine has queued, takes back what has been sent, and posts fresh chunks.
    /// Returns whether any frame has finished leaving.
    #[inline]
    pub(super) fn exchange(&mut self) -> bool {
        let mut progress = false;
        for queue in &mut self.all {
            if queue.posted < self.ring_size {
                while queue.posted < self.ring_size
                    && let Some(address) = self.pool.take()
                {
                    self.pool.lend(address, queue.holder);
                    queue.socket.fill().push(address.into());
                    queue.posted += 1;
                }
                queue.socket.fill().submit();
            }
            queue.socket.kick_rx();
        }
        for queue in self.all.iter_mut().filter(|queue| queue.sending() > 0) {
            queue.socket.tx().submit();
            queue.socket.kick_tx();
            let completion = queue.socket.completion();
            let done = completion.available();
            (0..done).for_each(|_| self.pool.give_back(completion.pop() as u32));
            completion.release();
            queue.completed += u64::from(done);
            progress |= done > 0;
        }
        progress
    }

    #[cold]
    fn transmit_pieces(&mut self, port: PortId, frame: Frame) -> Result<(), Counter> {
        let needed = self.pool.pieces(&frame).count() as u32;
        let queue = self.all.get_mut(self.senders[port.index()]);
        let Some(queue) = queue.filter(|queue| queue.sending() + needed <= self.ring_size) else {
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
            Some(queue) if queue.sending() < self.ring_size && !self.pool.has_chains() => {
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
            && self.sender(port).is_some_and(|queue| queue.tap.inject(&slices).is_ok());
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
