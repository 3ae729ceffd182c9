//! An AF_XDP socket: its rings, and the system calls that make the kernel look at them.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};

use super::ring::{Consumer, Descriptor, Producer, Rings};
use super::xsk::{BindOptions, XskSocket};
use crate::sys::{get_option, set_option};

/// The socket option for how many frames copy mode sends in one system call. The default is 32.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;

/// An AF_XDP socket that is bound to one queue of one interface.
#[derive(Debug)]
pub struct Socket {
    /// Declared before `inner`, whose mappings the rings may point into.
    rings: Rings,
    inner: XskSocket,
    zero_copy: bool,
    busy_poll: bool,
}

impl Socket {
    pub(super) fn new(inner: XskSocket) -> io::Result<Self> {
        let BindOptions { ring_entries, zero_copy, .. } = inner.options;
        // SAFETY: this value takes over the socket, so it alone uses the rings, and drops them first.
        let rings = unsafe { Rings::map(&inner) }?;
        // Older kernels lack the option, and then need more system calls to send a batch.
        let _ = set_option(&inner, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &ring_entries);
        Ok(Self { rings, inner, zero_copy, busy_poll: false })
    }

    #[inline]
    pub fn rx(&mut self) -> &mut Consumer<Descriptor> {
        &mut self.rings.rx
    }

    #[inline]
    pub fn tx(&mut self) -> &mut Producer<Descriptor> {
        &mut self.rings.tx
    }

    #[inline]
    pub fn fill(&mut self) -> &mut Producer<u64> {
        &mut self.rings.fill
    }

    #[inline]
    pub fn completion(&mut self) -> &mut Consumer<u64> {
        &mut self.rings.completion
    }

    /// Has the kernel send what is in the TX ring. What it cannot take now stays there.
    #[inline]
    pub fn kick_tx(&mut self) {
        self.send();
    }

    /// As [`Self::kick_tx`]. Returns how many frames the driver took and dropped.
    #[inline]
    pub(crate) fn send(&mut self) -> u64 {
        let (mut pending, mut dropped) = (self.rings.tx.pending(), 0);
        if self.zero_copy {
            if pending > 0 && self.rings.tx.needs_wakeup() {
                self.wake_driver();
            }
            return 0;
        }
        // In copy mode only a system call sends, and each call may stop short of the whole ring.
        while pending > 0 && self.rings.tx.needs_wakeup() {
            let result = rustix::net::send(self.as_fd(), &[], SendFlags::DONTWAIT);
            dropped += u64::from(result == Err(Errno::BUSY));
            if std::mem::replace(&mut pending, self.rings.tx.pending()) == pending {
                break;
            }
        }
        dropped
    }

    #[inline]
    fn wake_driver(&mut self) {
        let pending = self.rings.tx.pending();
        let _ = rustix::net::send(self.as_fd(), &[], SendFlags::DONTWAIT);
        // With busy polling, `send` only runs the NAPI instance of the receive queue. virtio-net
        // and igb may transmit from a different NAPI instance, and it takes `poll` to wake that.
        if self.busy_poll && self.rings.tx.pending() == pending {
            let _ = poll(&mut [PollFd::new(self, PollFlags::OUT)], Some(&Timespec::default()));
        }
    }

    /// Lets [`Self::kick_rx`] run the driver's receive code, in batches and on this core. It takes
    /// effect where the interface defers its interrupts.
    pub fn prefer_busy_poll(&mut self) -> io::Result<()> {
        const MICROSECONDS: i32 = 20;
        const BUDGET: i32 = 256;
        set_option(&*self, libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, &1)?;
        set_option(&*self, libc::SOL_SOCKET, libc::SO_BUSY_POLL, &MICROSECONDS)?;
        set_option(&*self, libc::SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, &BUDGET)?;
        self.busy_poll = true;
        Ok(())
    }

    /// Wakes a driver that has run out of buffers. With busy polling, runs its receive code.
    #[inline]
    pub fn kick_rx(&mut self) {
        if self.rings.fill.needs_wakeup() || self.busy_poll && self.rings.rx.available() == 0 {
            let _ = rustix::net::recv(self.as_fd(), &mut [0u8; 0], RecvFlags::DONTWAIT);
        }
    }

    /// Whether the kernel has granted zero-copy.
    pub fn is_zero_copy(&self) -> io::Result<bool> {
        let options: libc::xdp_options = get_option(self, libc::SOL_XDP, libc::XDP_OPTIONS)?;
        Ok(options.flags & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }

    /// The kernel's counters, in the order of [`crate::xdp::SOCKET_COUNTERS`].
    pub fn statistics(&self) -> io::Result<[u64; 6]> {
        let counts = self.named_statistics()?;
        Ok([
            counts.rx_dropped,
            counts.rx_invalid_descs,
            counts.tx_invalid_descs,
            counts.rx_ring_full,
            counts.rx_fill_ring_empty_descs,
            counts.tx_ring_empty_descs,
        ])
    }

    pub(crate) fn named_statistics(&self) -> io::Result<libc::xdp_statistics> {
        get_option(self, libc::SOL_XDP, libc::XDP_STATISTICS)
    }
}

impl AsFd for Socket {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}
