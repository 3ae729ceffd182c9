//! The adapter to xsk-rs, which creates UMEMs and sockets through libxdp. No other file names that
//! crate, and the workarounds that it needs are all here:
//!
//! - It gives no pointer to a UMEM's memory, so [`XskUmem::new`] derives one from the first frame.
//! - Its ring types hide a descriptor's address, which push and pop must move, and call into C for
//!   each descriptor. So [`XskSocket::map_ring`] gives access to the rings' memory itself.
//! - libxdp never closes a UMEM's first socket; see [`UmemDescriptor`].
//! - libxdp opens sockets without close-on-exec, so [`XskUmem::bind`] sets that.
//! - Its errors wrap the `errno`, which [`os_error`] digs out.
//!
//! One limit has no workaround. It maps a UMEM as shared memory, fills it and has the kernel pin it
//! in one call, so `madvise` would come too late. Only `shmem_enabled` gives a UMEM huge pages.

#![allow(unsafe_code)]

use std::error::Error;
use std::fs::File;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr::{NonNull, null_mut, with_exposed_provenance_mut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::io::{FdFlags, fcntl_setfd};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, RxQueue, TxQueue};

/// A registered UMEM. Its memory stays mapped until the last clone and the last socket are dropped.
#[derive(Clone, Debug)]
pub(super) struct XskUmem {
    inner: xsk_rs::Umem,
    descriptor: Arc<Mutex<UmemDescriptor>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct BindOptions {
    pub(super) ring_entries: u32,
    pub(super) zero_copy: bool,
    pub(super) multi_buffer: bool,
}

/// A bound socket, whose four rings stay mapped until it is dropped.
#[derive(Debug)]
pub(super) struct XskSocket {
    pub(super) options: BindOptions,
    /// xsk-rs's handles on the rings own the socket. Nothing is sent or received through them.
    tx: TxQueue,
    _other_rings: (RxQueue, FillQueue, CompQueue),
    /// Declared last, so that it is dropped after libxdp has finished with the socket.
    _registration: Registration,
}

/// The memory of one ring.
#[derive(Debug)]
pub(super) struct RingMapping {
    pub(super) start: NonNull<u8>,
    /// How much to unmap when this is dropped. `None` if the mapping belongs to xsk-rs.
    own_len: Option<usize>,
}

/// The file descriptor by which libxdp refers to a UMEM.
///
/// libxdp uses that descriptor as the UMEM's first socket, and passes it to the kernel when it
/// binds each later socket. It does not close the descriptor along with the first socket, so the
/// first port's queue would stay bound to our memory after that port was detached. The kernel
/// accepts any bound socket of the UMEM in its place. So whenever a socket closes, the descriptor
/// is redirected with `dup3` to the oldest socket that is still open.
#[derive(Debug, Default)]
struct UmemDescriptor {
    number: Option<RawFd>,
    /// A duplicate of each open socket's descriptor, oldest first.
    sockets: Vec<OwnedFd>,
}

/// Keeps one socket listed in its [`UmemDescriptor`].
#[derive(Debug)]
struct Registration {
    umem: XskUmem,
    duplicate: RawFd,
}

impl XskUmem {
    /// Also returns the UMEM's memory.
    pub(super) fn new(
        chunk_size: u32,
        chunks: u32,
        ring_entries: u32,
    ) -> io::Result<(Self, NonNull<[u8]>)> {
        let ring = QueueSize::new(ring_entries).map_err(io::Error::other)?;
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(chunk_size).map_err(io::Error::other)?)
            .fill_queue_size(ring)
            .comp_queue_size(ring)
            .build()
            .map_err(io::Error::other)?;
        let count = NonZeroU32::new(chunks).ok_or(io::ErrorKind::InvalidInput)?;
        let (inner, mut frames) = xsk_rs::Umem::new(config, count, false).map_err(os_error)?;
        let offset = frames[0].addr();
        // SAFETY: no socket exists yet, so the kernel is not using the frame.
        let data = unsafe { NonNull::from(inner.data_mut(&mut frames[0]).contents_mut()) };
        let start = NonNull::new(with_exposed_provenance_mut(data.addr().get() - offset))
            .ok_or(io::ErrorKind::InvalidData)?;
        let bytes = NonNull::slice_from_raw_parts(start, chunks as usize * chunk_size as usize);
        Ok((Self { inner, descriptor: Arc::default() }, bytes))
    }

    pub(super) fn bind(
        &self,
        interface: &str,
        queue: u32,
        options: BindOptions,
    ) -> io::Result<XskSocket> {
        let ring = QueueSize::new(options.ring_entries).map_err(io::Error::other)?;
        let mut flags = BindFlags::XDP_USE_NEED_WAKEUP;
        flags |= if options.zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        if options.multi_buffer {
            flags |= BindFlags::from_bits_retain(libc::XDP_USE_SG);
        }
        let config = SocketConfig::builder()
            .rx_queue_size(ring)
            .tx_queue_size(ring)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(flags)
            .build();
        let interface = interface.parse().map_err(io::Error::other)?;
        // SAFETY: libxdp is told to load no XDP program, so no socket can free another's.
        let (tx, rx, umem_rings) =
            unsafe { xsk_rs::Socket::new(config, &self.inner, &interface, queue) }
                .map_err(os_error)?;
        // The fill and completion rings are missing if this UMEM is still bound to the queue.
        let (fill, completion) = umem_rings.ok_or(io::Error::from_raw_os_error(libc::EBUSY))?;
        let _registration = self.register(descriptor_of(&tx))?;
        // A child process that inherited the socket would keep the queue bound after we close it.
        fcntl_setfd(descriptor_of(&tx), FdFlags::CLOEXEC)?;
        Ok(XskSocket { options, tx, _other_rings: (rx, fill, completion), _registration })
    }

    fn register(&self, socket: BorrowedFd<'_>) -> io::Result<Registration> {
        let mut descriptor = self.descriptor();
        descriptor.number.get_or_insert(socket.as_raw_fd());
        let duplicate = descriptor.sockets.push_mut(socket.try_clone_to_owned()?).as_raw_fd();
        Ok(Registration { umem: self.clone(), duplicate })
    }

    fn descriptor(&self) -> MutexGuard<'_, UmemDescriptor> {
        self.descriptor.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut descriptor = self.umem.descriptor();
        descriptor.sockets.retain(|socket| socket.as_raw_fd() != self.duplicate);
        // With no socket left, the descriptor must still be something that libxdp can close.
        let placeholder = File::open("/dev/null").ok().map(OwnedFd::from);
        let replacement = descriptor.sockets.first().or(placeholder.as_ref());
        if let (Some(replacement), Some(number)) = (replacement, descriptor.number) {
            // SAFETY: `self.umem` keeps the descriptor open. The first socket uses the same
            // number, but as long as that socket is open it is also the oldest, so this call
            // replaces the descriptor with a duplicate of itself.
            unsafe { libc::dup3(replacement.as_raw_fd(), number, libc::O_CLOEXEC) };
        }
    }
}

impl XskSocket {
    /// Maps `len` bytes of the ring that the file offset `ring` selects. The result is valid only
    /// while the socket is open.
    pub(super) fn map_ring(&self, ring: u64, len: usize) -> io::Result<RingMapping> {
        match RingMapping::new(self.as_fd(), ring, len) {
            // Before Linux 6.4, the rings of a bound socket cannot be mapped again.
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => self.find_mapping(ring),
            result => result,
        }
    }

    /// Looks up where xsk-rs has mapped a ring.
    fn find_mapping(&self, ring: u64) -> io::Result<RingMapping> {
        let name = format!("socket:[{}]", rustix::fs::fstat(self)?.st_ino);
        let maps = std::fs::read("/proc/self/maps")?;
        let maps = String::from_utf8_lossy(&maps);
        let start = maps.lines().filter(|line| line.ends_with(&name)).find_map(|line| {
            let mut fields = line.split_whitespace();
            let (start, _) = fields.next()?.split_once('-')?;
            let matches = u64::from_str_radix(fields.nth(1)?, 16) == Ok(ring);
            usize::from_str_radix(start, 16).ok().filter(|_| matches)
        });
        let start = start.and_then(|start| NonNull::new(with_exposed_provenance_mut(start)));
        let missing = || io::Error::other("a ring is missing from /proc/self/maps");
        Ok(RingMapping { start: start.ok_or_else(missing)?, own_len: None })
    }
}

impl AsFd for XskSocket {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        descriptor_of(&self.tx)
    }
}

impl RingMapping {
    pub(super) fn new(file: BorrowedFd<'_>, offset: u64, len: usize) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so no other mapping is replaced.
        let start = unsafe { mmap(null_mut(), len, access, MapFlags::SHARED, file, offset) }?;
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { start, own_len: Some(len) })
    }
}

impl Drop for RingMapping {
    fn drop(&mut self) {
        if let Some(len) = self.own_len {
            // SAFETY: `new` made this mapping, and the ring that points into it is dropped with it.
            let _ = unsafe { munmap(self.start.as_ptr().cast(), len) };
        }
    }
}

#[inline]
fn descriptor_of(tx: &TxQueue) -> BorrowedFd<'_> {
    // SAFETY: the queue keeps its socket's descriptor open.
    unsafe { BorrowedFd::borrow_raw(tx.fd().as_raw_fd()) }
}

fn os_error(error: impl Error) -> io::Error {
    let code = error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}
