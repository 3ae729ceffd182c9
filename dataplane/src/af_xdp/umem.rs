//! The memory that all of a worker's ports share, and the AF_XDP sockets bound to it.
//!
//! Nothing here knows who has a chunk, so only this crate may make a [`Umem`]. Its users borrow a
//! chunk's bytes only between taking it from a ring and putting it in one. Other crates use
//! [`super::direct`].

#![allow(unsafe_code)]

use std::error::Error;
use std::fs::File;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, PoisonError};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, RxQueue, TxQueue};

use super::ring::{Consumer, Descriptor, Producer, Rings};
use crate::sys::{get_option, set_option};

/// What the kernel leaves free at the start of each chunk.
pub const KERNEL_HEADROOM: usize = 256;
/// `XDP_MAX_TX_SKB_BUDGET`: how many frames copy mode sends in one call, 32 unless raised.
const MAX_TX_BUDGET: i32 = 9;
/// `XDP_USE_SG`.
const MULTI_BUFFER: u16 = 1 << 4;

/// The shape of a UMEM, and the mode of every socket on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// 2048 or 4096.
    pub chunk_size: u32,
    pub chunks: u32,
    /// The most frames that wait in one ring.
    pub ring_size: u32,
    pub zero_copy: bool,
    pub multi_buffer: bool,
}

impl Layout {
    /// In zero-copy the fill and RX rings must also have room for all that the NIC's ring holds.
    pub(crate) fn ring_entries(&self) -> u32 {
        if self.zero_copy { 4 * self.ring_size } else { self.ring_size }
    }
}

/// Packet buffers that are registered with the kernel.
#[derive(Debug)]
pub struct Umem {
    inner: xsk_rs::Umem,
    layout: Layout,
    sharers: Arc<Mutex<Sharers>>,
}

/// libxdp gives the first socket the UMEM's own descriptor, never closes it, and names it to bind
/// each later socket. That would keep the first port's queue bound to our memory for ever. Any
/// bound socket serves as well, so the descriptor is made to follow the oldest that is left.
#[derive(Debug, Default)]
struct Sharers {
    umem: Option<RawFd>,
    /// A duplicate of each socket's descriptor.
    sockets: Vec<OwnedFd>,
}

/// A socket's place among the [`Sharers`].
#[derive(Debug)]
struct Share {
    sharers: Arc<Mutex<Sharers>>,
    duplicate: RawFd,
    _umem: xsk_rs::Umem,
}

/// The bytes of a UMEM. Each has one, and its user must touch only chunks that the kernel does
/// not hold.
#[derive(Debug)]
pub struct Area {
    bytes: NonNull<[u8]>,
    _mapping: xsk_rs::Umem,
}

// SAFETY: the mapping belongs to no thread, and an `Area` is its only view.
unsafe impl Send for Area {}

/// One queue of one interface.
#[derive(Debug)]
pub struct Socket {
    rings: Rings,
    handles: Handles,
    zero_copy: bool,
    busy_poll: bool,
    // Dropped last, when libxdp is done with the socket's descriptor.
    _share: Share,
}

/// Held so that the rings stay mapped, and never used.
type Handles = (TxQueue, RxQueue, Option<(FillQueue, CompQueue)>);

impl Umem {
    pub(crate) fn register(layout: Layout) -> io::Result<(Self, Area)> {
        let ring = QueueSize::new(layout.ring_entries()).map_err(io::Error::other)?;
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(layout.chunk_size).map_err(io::Error::other)?)
            .fill_queue_size(ring)
            .comp_queue_size(ring)
            .build()
            .map_err(io::Error::other)?;
        let chunks = NonZeroU32::new(layout.chunks).ok_or(io::ErrorKind::InvalidInput)?;
        let (inner, mut frames) = xsk_rs::Umem::new(config, chunks, false).map_err(os_error)?;
        let offset = frames[0].addr();
        // SAFETY: no socket exists yet, and a frame's data lies `offset` bytes into the mapping.
        let start = unsafe {
            NonNull::from(inner.data_mut(&mut frames[0]).contents_mut()).cast::<u8>().addr().get()
                - offset
        };
        let start = NonNull::new(std::ptr::with_exposed_provenance_mut(start))
            .ok_or(io::ErrorKind::InvalidData)?;
        let len = layout.chunks as usize * layout.chunk_size as usize;
        let area =
            Area { bytes: NonNull::slice_from_raw_parts(start, len), _mapping: inner.clone() };
        Ok((Self { inner, layout, sharers: Arc::default() }, area))
    }

    /// The first socket sets the mode, and later ones can be bound only while another one lasts.
    pub fn bind(&self, interface: &str, queue: u32) -> io::Result<Socket> {
        let Layout { zero_copy, multi_buffer, .. } = self.layout;
        let ring_size = self.layout.ring_entries();
        let ring = QueueSize::new(ring_size).map_err(io::Error::other)?;
        let mut flags = BindFlags::XDP_USE_NEED_WAKEUP;
        flags |= if zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        flags |= BindFlags::from_bits_retain(if multi_buffer { MULTI_BUFFER } else { 0 });
        let config = SocketConfig::builder()
            .rx_queue_size(ring)
            .tx_queue_size(ring)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(flags)
            .build();
        let interface = interface.parse().map_err(io::Error::other)?;
        // SAFETY: libxdp loads no program, so sockets cannot free one another's.
        let handles = unsafe { xsk_rs::Socket::new(config, &self.inner, &interface, queue) }
            .map_err(os_error)?;
        if handles.2.is_none() {
            return Err(io::Error::from_raw_os_error(libc::EBUSY));
        }
        // SAFETY: the socket is new, its rings have this size, and `Socket` keeps the handles unused.
        let rings = unsafe { Rings::map(descriptor(&handles), ring_size) }?;
        // Older kernels lack the option, and take more calls.
        let _ = set_option(descriptor(&handles), libc::SOL_XDP, MAX_TX_BUDGET, &ring_size);
        let _share = self.share(descriptor(&handles))?;
        Ok(Socket { rings, handles, zero_copy, busy_poll: false, _share })
    }

    fn share(&self, socket: BorrowedFd<'_>) -> io::Result<Share> {
        let mut sharers = self.sharers.lock().unwrap_or_else(PoisonError::into_inner);
        sharers.umem.get_or_insert(socket.as_raw_fd());
        let owned = socket.try_clone_to_owned()?;
        let duplicate = owned.as_raw_fd();
        sharers.sockets.push(owned);
        Ok(Share { sharers: self.sharers.clone(), duplicate, _umem: self.inner.clone() })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut sharers = self.sharers.lock().unwrap_or_else(PoisonError::into_inner);
        sharers.sockets.retain(|socket| socket.as_raw_fd() != self.duplicate);
        let nothing = File::open("/dev/null").ok().map(OwnedFd::from);
        if let (Some(heir), Some(umem)) =
            (sharers.sockets.first().or(nothing.as_ref()), sharers.umem)
        {
            // SAFETY: `_umem` keeps its descriptor open. While the socket that uses it lives, that
            // socket is the heir, and nothing changes.
            unsafe { libc::dup3(heir.as_raw_fd(), umem, libc::O_CLOEXEC) };
        }
    }
}

impl Area {
    /// Panics if the range is not within the UMEM.
    #[inline]
    pub fn bytes(&self, start: usize, len: usize) -> &[u8] {
        // SAFETY: the range is mapped, and `&self` rules out a mutable borrow.
        unsafe { self.range(start, len).as_ref() }
    }

    #[inline]
    pub fn bytes_mut(&mut self, start: usize, len: usize) -> &mut [u8] {
        // SAFETY: the range is mapped, and `&mut self` rules out any other borrow.
        unsafe { self.range(start, len).as_mut() }
    }

    pub fn copy(&mut self, from: usize, to: usize, len: usize) {
        // SAFETY: both ranges are mapped, and `&mut self` rules out any borrow.
        unsafe { self.range(from, len).cast::<u8>().copy_to(self.range(to, len).cast(), len) }
    }

    #[inline]
    fn range(&self, start: usize, len: usize) -> NonNull<[u8]> {
        assert!(start.checked_add(len).is_some_and(|end| end <= self.bytes.len()));
        // SAFETY: checked just above.
        NonNull::slice_from_raw_parts(unsafe { self.bytes.cast().add(start) }, len)
    }
}

impl Socket {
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
        // In copy mode only a system call sends, and each may stop short of the whole ring.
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
        // With busy polling that runs the receive queue's NAPI and wakes nothing. virtio-net and
        // igb may send from another, which `poll` does wake.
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

    /// Wakes a driver that ran out of buffers, or polls it.
    #[inline]
    pub fn kick_rx(&mut self) {
        if self.rings.fill.needs_wakeup() || self.busy_poll && self.rings.rx.available() == 0 {
            let _ = rustix::net::recv(self.as_fd(), &mut [0u8; 0], RecvFlags::DONTWAIT);
        }
    }

    /// The mode that the kernel granted.
    pub fn is_zero_copy(&self) -> io::Result<bool> {
        let [options] = get_option(self, libc::SOL_XDP, libc::XDP_OPTIONS)?;
        Ok(options & u64::from(libc::XDP_OPTIONS_ZEROCOPY) != 0)
    }

    /// In the order of [`super::SOCKET_COUNTERS`].
    pub fn statistics(&self) -> io::Result<[u64; 6]> {
        get_option(self, libc::SOL_XDP, libc::XDP_STATISTICS)
    }
}

impl AsFd for Socket {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        descriptor(&self.handles)
    }
}

#[inline]
fn descriptor(handles: &Handles) -> BorrowedFd<'_> {
    // SAFETY: the handles keep the descriptor open.
    unsafe { BorrowedFd::borrow_raw(handles.0.fd().as_raw_fd()) }
}

fn os_error(error: impl Error) -> io::Error {
    let code = error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}
