//! One queue of one port: its socket, and the count of the chunks that the kernel holds for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::drains::TxProgress;
use super::pool::{Holder, Piece, Pool};
use super::quota::Quota;
use super::ring::Descriptor;
use super::stall::{Sample, Watchdog};
use super::umem::Socket;
use crate::port::health::{Health, Stall};
use crate::sys::Tap;
use crate::{Frame, PortId, Usage};

/// A driver may cache this many chunks, in addition to those in the NIC's RX ring.
const DRIVER_CACHE: u32 = 128;

/// What all queues of a port have in common.
#[derive(Clone, Debug)]
pub(crate) struct Shared {
    /// The way by which a frame is given back to Linux.
    pub(crate) tap: Arc<Tap>,
    pub(crate) health: Arc<Health>,
    /// Whether frames may arrive with a checksum that the sender left for a device to complete.
    pub(crate) partial_checksums: bool,
    pub(crate) zero_copy: bool,
    /// The chunks in the NIC's own ring. Zero in copy mode.
    pub(crate) nic_ring: u32,
}

#[derive(Debug)]
pub(crate) struct Queue {
    pub(crate) port: PortId,
    pub(crate) socket: Socket,
    pub(crate) holder: Holder,
    pub(crate) quota: Quota,
    pub(crate) shared: Shared,
    /// The number of chunks that are in the fill ring, the driver or the RX ring.
    pub(crate) posted: u32,
    /// How many descriptors have ever been put in the TX ring, and how many have completed.
    pub(crate) queued: u64,
    pub(crate) completed: u64,
    pub(crate) received: Usage,
    pub(crate) sent: Usage,
    watchdog: Watchdog,
}

impl Queue {
    pub(crate) fn new(
        port: PortId,
        socket: Socket,
        holder: Holder,
        quota: Quota,
        shared: Shared,
    ) -> Self {
        Self {
            port,
            socket,
            holder,
            quota,
            shared,
            posted: 0,
            queued: 0,
            completed: 0,
            received: Usage::default(),
            sent: Usage::default(),
            watchdog: Watchdog::default(),
        }
    }

    pub(super) fn tx_progress(&self) -> TxProgress {
        TxProgress { queued: self.queued, completed: self.completed }
    }

    /// The number of descriptors that have been queued for sending, and have not completed.
    #[inline]
    pub(crate) fn sending(&self) -> u32 {
        (self.queued - self.completed) as u32
    }

    /// With more descriptors than this in the RX ring, the worker is falling behind.
    #[inline]
    pub(crate) fn max_backlog(&self) -> u32 {
        self.quota.rx / 2
    }

    /// Tops up the fill ring from the pool, and wakes a driver that is waiting for chunks.
    #[inline]
    pub(crate) fn refill(&mut self, pool: &mut Pool) {
        if self.posted < self.quota.rx {
            let chunks = pool.lend_free(self.quota.rx - self.posted, self.holder);
            self.posted += chunks.len() as u32;
            self.socket.fill().push_all(chunks.map(u64::from));
            self.socket.fill().submit();
        }
        self.socket.kick_rx();
    }

    /// Moves the next `count` descriptors from the RX ring to `batch` as a frame each, and returns
    /// true. If any frame among them spans several chunks, it leaves them all for
    /// [`Self::take_frame`].
    #[inline]
    pub(crate) fn take_short_frames(&mut self, count: u32, batch: &mut Vec<Frame>) -> bool {
        let (rx, before) = (self.socket.rx(), batch.len());
        let (mut bytes, mut options) = (0, 0);
        batch.extend(rx.peek(count).map(|descriptor| {
            bytes += u64::from(descriptor.len);
            options |= descriptor.options;
            Frame { start: descriptor.address as u32, len: descriptor.len }
        }));
        if options & Descriptor::CONTINUED != 0 {
            batch.truncate(before);
            return false;
        }
        rx.skip(count);
        self.posted -= count;
        self.received += Usage { packets: count.into(), bytes };
        true
    }

    /// Takes the next frame from the RX ring, which holds `available` descriptors.
    #[inline(always)]
    pub(crate) fn take_frame(&mut self, pool: &mut Pool, available: &mut u32) -> Frame {
        let (rx, before) = (self.socket.rx(), *available);
        let mut part = rx.pop();
        let mut frame = Frame { start: part.address as u32, len: part.len };
        *available -= 1;
        // The kernel publishes all of a frame's descriptors at once, so the rest is in the ring.
        while part.options & Descriptor::CONTINUED != 0 && *available > 0 {
            let previous = Piece { start: part.address as u32, len: part.len };
            part = rx.pop();
            pool.link(previous, part.address as u32);
            frame.len += part.len;
            *available -= 1;
        }
        self.posted -= before - *available;
        self.received.count(frame.size());
        frame
    }

    /// Drops the oldest frames until the RX ring is within [`Self::max_backlog`]. Returns how many.
    ///
    /// In zero-copy IFMP and the host's own traffic also arrive in our chunks. If all of those
    /// waited in the RX ring, the NIC would drop that traffic along with the flood. A shorter RX
    /// ring would not help: Intel's drivers stop receiving when they find it full.
    #[cold]
    pub(crate) fn shed(&mut self, pool: &mut Pool, available: &mut u32) -> u64 {
        let mut frames = 0;
        while *available > self.max_backlog() {
            let frame = self.take_frame(pool, available);
            pool.discard(frame);
            frames += 1;
        }
        self.socket.rx().release();
        self.refill(pool);
        frames
    }

    /// Returns a stall only if it is the first on any of the port's queues, so that it counts once.
    pub(crate) fn check_for_stall(&mut self, now: Duration) -> Option<Stall> {
        let Shared { health, zero_copy, nic_ring, .. } = &self.shared;
        let has_plenty = *zero_copy && self.posted > nic_ring + DRIVER_CACHE;
        let statistics = has_plenty.then(|| self.socket.named_statistics().ok()).flatten();
        let stall = self.watchdog.check(Sample {
            at: now,
            link_up: health.link_up.load(Relaxed),
            queued: self.queued,
            completed: self.completed,
            received: self.received.packets,
            fill_ring_empty: statistics.map(|counts| counts.rx_fill_ring_empty_descs),
        })?;
        health.stall.set(stall).ok().map(|()| stall)
    }
}
