//! One queue of one port: its socket, and the count of the chunks that the kernel holds for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::pool::{Holder, Piece, Pool};
use super::quota::Quota;
use super::ring::Descriptor;
use super::stall::{Sample, Watchdog};
use super::umem::Socket;
use crate::port::health::{Health, Stall};
use crate::sys::Tap;
use crate::{Frame, PortId, Usage};

/// A driver may keep this many chunks beside those in its ring.
const DRIVER_CACHE: u32 = 128;

/// What all queues of a port have in common.
#[derive(Clone, Debug)]
pub(crate) struct Shared {
    pub(crate) tap: Arc<Tap>,
    pub(crate) health: Arc<Health>,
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
    /// Chunks in the fill ring, the driver or the RX ring.
    pub(crate) posted: u32,
    /// Descriptors ever put in the TX ring, and ever completed.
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

    #[inline]
    pub(crate) fn sending(&self) -> u32 {
        (self.queued - self.completed) as u32
    }

    /// With more than this in the RX ring, the worker is falling behind.
    #[inline]
    pub(crate) fn max_backlog(&self) -> u32 {
        self.quota.rx / 2
    }

    /// Posts fresh chunks, and wakes a driver that is waiting for them.
    #[inline]
    pub(crate) fn refill(&mut self, pool: &mut Pool) {
        if self.posted < self.quota.rx {
            while self.posted < self.quota.rx
                && let Some(address) = pool.take()
            {
                pool.lend(address, self.holder);
                self.socket.fill().push(address.into());
                self.posted += 1;
            }
            self.socket.fill().submit();
        }
        self.socket.kick_rx();
    }

    /// Takes the next frame from the RX ring, which holds `available` descriptors.
    #[inline(always)]
    pub(crate) fn take_frame(&mut self, pool: &mut Pool, available: &mut u32) -> Frame {
        let (rx, before) = (self.socket.rx(), *available);
        let mut part = rx.pop();
        let mut frame = Frame { start: part.address as u32, len: part.len };
        *available -= 1;
        // The kernel publishes a frame's descriptors together.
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

    /// Drops the oldest frames beyond the backlog, and returns how many.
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

    /// Gives a stall only once for each port.
    pub(crate) fn check_for_stall(&mut self, now: Duration) -> Option<Stall> {
        let Shared { health, zero_copy, nic_ring, .. } = &self.shared;
        let has_plenty = *zero_copy && self.posted > nic_ring + DRIVER_CACHE;
        let statistics = has_plenty.then(|| self.socket.statistics().ok()).flatten();
        let stall = self.watchdog.check(Sample {
            at: now,
            link_up: health.link_up.load(Relaxed),
            queued: self.queued,
            completed: self.completed,
            received: self.received.packets,
            fill_ring_empty: statistics.map(|[.., fill_ring_empty, _]| fill_ring_empty),
        })?;
        health.stall.set(stall).ok().map(|()| stall)
    }
}
