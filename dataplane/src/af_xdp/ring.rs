//! The four rings that an AF_XDP socket shares with the kernel.
//!
//! xsk-rs makes and maps them, but hides a descriptor's address, so it cannot shift a frame's
//! start, and it calls into C for each one. So we map them a second time, and use them directly.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::BorrowedFd;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::sys::get_option;

// The file offsets that select a ring to map.
const RX_RING: u64 = 0;
const TX_RING: u64 = 0x8000_0000;
const FILL_RING: u64 = 0x1_0000_0000;
const COMPLETION_RING: u64 = 0x1_8000_0000;

/// An entry of the RX or TX ring.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub options: u32,
}

impl Descriptor {
    /// The frame goes on in the next descriptor.
    pub const CONTINUED: u32 = 1;
}

/// Valid while the socket's mappings last.
#[derive(Debug)]
pub(crate) struct Rings {
    pub(crate) rx: Consumer<Descriptor>,
    pub(crate) tx: Producer<Descriptor>,
    pub(crate) fill: Producer<u64>,
    pub(crate) completion: Consumer<u64>,
}

/// Our side of a ring that we write.
#[derive(Debug)]
pub struct Producer<T>(Ring<T>);

/// Our side of a ring that we read.
#[derive(Debug)]
pub struct Consumer<T>(Ring<T>);

#[derive(Debug)]
struct Ring<T> {
    producer: NonNull<AtomicU32>,
    consumer: NonNull<AtomicU32>,
    flags: NonNull<AtomicU32>,
    entries: NonNull<T>,
    mask: u32,
    /// Our own index, ahead of what the kernel has been told.
    cursor: u32,
    _mapping: Mapping,
}

#[derive(Debug)]
struct Mapping {
    start: NonNull<u8>,
    /// `None` if the mapping is xsk-rs's.
    own_len: Option<usize>,
}

// SAFETY: a ring has one user on our side, whichever thread that is.
unsafe impl<T> Send for Ring<T> {}

impl Rings {
    /// # Safety
    ///
    /// The socket must be new, with four mapped rings of `size` entries. They must stay mapped for
    /// as long as the result lives, and nothing else may use them.
    pub(crate) unsafe fn map(socket: BorrowedFd<'_>, size: u32) -> io::Result<Self> {
        let offsets: [u64; 16] = get_option(socket, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let (offsets, _) = offsets.as_chunks();
        // SAFETY: as the caller promises. The kernel lists the rings in this order.
        unsafe {
            Ok(Self {
                rx: Consumer(Ring::map(socket, RX_RING, offsets[0], size)?),
                tx: Producer(Ring::map(socket, TX_RING, offsets[1], size)?),
                fill: Producer(Ring::map(socket, FILL_RING, offsets[2], size)?),
                completion: Consumer(Ring::map(socket, COMPLETION_RING, offsets[3], size)?),
            })
        }
    }
}

impl Mapping {
    fn new(socket: BorrowedFd<'_>, ring: u64, len: usize) -> io::Result<Self> {
        let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED);
        // SAFETY: the kernel chooses the address, so no other mapping is replaced.
        let (start, own_len) = match unsafe { mmap(null_mut(), len, access, flags, socket, ring) } {
            Ok(start) => (start.cast(), Some(len)),
            Err(Errno::BUSY) => (existing_mapping(socket, ring)?, None),
            Err(error) => return Err(error.into()),
        };
        Ok(Self { start: NonNull::new(start).ok_or(io::ErrorKind::InvalidData)?, own_len })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if let Some(len) = self.own_len {
            // SAFETY: we made this mapping, and the ring that points into it goes with it.
            let _ = unsafe { munmap(self.start.as_ptr().cast(), len) };
        }
    }
}

/// Where xsk-rs has mapped a ring. Before Linux 6.4 a bound socket cannot be mapped again.
fn existing_mapping(socket: BorrowedFd<'_>, ring: u64) -> io::Result<*mut u8> {
    let name = format!("socket:[{}]", rustix::fs::fstat(socket)?.st_ino);
    let maps = std::fs::read("/proc/self/maps")?;
    let maps = String::from_utf8_lossy(&maps);
    let start = maps.lines().filter(|line| line.ends_with(&name)).find_map(|line| {
        let mut fields = line.split_whitespace();
        let (start, _) = fields.next()?.split_once('-')?;
        let matches = u64::from_str_radix(fields.nth(1)?, 16) == Ok(ring);
        usize::from_str_radix(start, 16).ok().filter(|_| matches)
    });
    let start = start.ok_or_else(|| io::Error::other("a ring is missing from /proc/self/maps"))?;
    Ok(std::ptr::with_exposed_provenance_mut(start))
}

impl<T> Ring<T> {
    /// # Safety
    ///
    /// As for [`Rings::map`]. `offsets` must be the kernel's for this ring, and `T` its entry.
    unsafe fn map(
        socket: BorrowedFd<'_>,
        ring: u64,
        offsets: [u64; 4],
        size: u32,
    ) -> io::Result<Self> {
        let [producer, consumer, entries, flags] = offsets.map(|offset| offset as usize);
        let mapping = Mapping::new(socket, ring, entries + size as usize * size_of::<T>())?;
        // SAFETY: the three words come before the entries, and the mapping ends after those.
        let at = |offset| unsafe { mapping.start.add(offset) };
        Ok(Self {
            producer: at(producer).cast(),
            consumer: at(consumer).cast(),
            flags: at(flags).cast(),
            entries: at(entries).cast(),
            mask: size - 1,
            cursor: 0,
            _mapping: mapping,
        })
    }

    #[inline]
    fn word(&self, which: NonNull<AtomicU32>) -> &AtomicU32 {
        // SAFETY: it is one of this ring's three words, and the ring is mapped.
        unsafe { which.as_ref() }
    }

    #[inline]
    fn step(&mut self) -> NonNull<T> {
        let index = self.cursor & self.mask;
        self.cursor = self.cursor.wrapping_add(1);
        // SAFETY: the mask keeps the index within the ring.
        unsafe { self.entries.add(index as usize) }
    }
}

impl<T> Producer<T> {
    /// The caller keeps count, and never has more entries out than the ring holds.
    #[inline]
    pub fn push(&mut self, entry: T) {
        // SAFETY: the slot is mapped, and the kernel does not read it before `submit`.
        unsafe { self.0.step().write(entry) }
    }

    #[inline]
    pub fn submit(&mut self) {
        self.0.word(self.0.producer).store(self.0.cursor, Release);
    }

    /// Entries that the kernel has not taken yet.
    #[inline]
    pub fn pending(&self) -> u32 {
        self.0.cursor.wrapping_sub(self.0.word(self.0.consumer).load(Acquire))
    }

    /// The kernel will not look at the ring again without a system call.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.0.word(self.0.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}

impl<T: Copy> Consumer<T> {
    #[inline]
    pub fn available(&self) -> u32 {
        self.0.word(self.0.producer).load(Acquire).wrapping_sub(self.0.cursor)
    }

    /// To be called no more often than `available` allows.
    #[inline]
    pub fn pop(&mut self) -> T {
        // SAFETY: the slot is mapped and holds integers, and the kernel is done with it.
        unsafe { self.0.step().read() }
    }

    #[inline]
    pub fn release(&mut self) {
        self.0.word(self.0.consumer).store(self.0.cursor, Release);
    }
}
