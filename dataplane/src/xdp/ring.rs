//! The four rings that an AF_XDP socket shares with the kernel.
//!
//! xsk-rs makes and maps them, but hides a descriptor's address, so it cannot shift a frame's
//! start, and it calls into C for each one. So we find its mappings and use them directly. Mapping
//! them a second time would be neater, but older kernels refuse that once the socket is bound.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sys::get_option;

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
pub(super) struct Rings {
    pub(super) rx: Consumer<Descriptor>,
    pub(super) tx: Producer<Descriptor>,
    pub(super) fill: Producer<u64>,
    pub(super) completion: Consumer<u64>,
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
}

// SAFETY: a ring has one user on our side, whichever thread that is.
unsafe impl<T> Send for Ring<T> {}

impl Rings {
    /// # Safety
    ///
    /// The socket must be new, with four mapped rings of `size` entries. They must stay mapped for
    /// as long as the result lives, and nothing else may use them.
    pub(super) unsafe fn find(socket: BorrowedFd<'_>, size: u32) -> io::Result<Self> {
        let offsets: [u64; 16] = get_option(socket, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let name = format!("socket:[{}]", rustix::fs::fstat(socket)?.st_ino);
        let maps = std::fs::read("/proc/self/maps")?;
        let maps = String::from_utf8_lossy(&maps);
        let base = |file_offset: u64| {
            let found = maps.lines().filter(|line| line.ends_with(&name)).find_map(|line| {
                let mut fields = line.split_whitespace();
                let (start, _) = fields.next()?.split_once('-')?;
                let matches = u64::from_str_radix(fields.nth(1)?, 16) == Ok(file_offset);
                let start = usize::from_str_radix(start, 16).ok().filter(|_| matches)?;
                NonNull::new(std::ptr::with_exposed_provenance_mut::<u8>(start))
            });
            found.ok_or_else(|| io::Error::other("a ring is missing from /proc/self/maps"))
        };
        let (offsets, _) = offsets.as_chunks();
        // SAFETY: each base is the start of that ring's mapping, and the offsets are the kernel's.
        unsafe {
            Ok(Self {
                rx: Consumer(Ring::new(base(0)?, offsets[0], size)),
                tx: Producer(Ring::new(base(0x8000_0000)?, offsets[1], size)),
                fill: Producer(Ring::new(base(0x1_0000_0000)?, offsets[2], size)),
                completion: Consumer(Ring::new(base(0x1_8000_0000)?, offsets[3], size)),
            })
        }
    }
}

impl<T> Ring<T> {
    /// # Safety
    ///
    /// The offsets must lie within the mapping at `base`.
    unsafe fn new(base: NonNull<u8>, offsets: [u64; 4], size: u32) -> Self {
        // SAFETY: as the caller promises.
        let [producer, consumer, entries, flags] =
            offsets.map(|at| unsafe { base.add(at as usize) });
        Self {
            producer: producer.cast(),
            consumer: consumer.cast(),
            flags: flags.cast(),
            entries: entries.cast(),
            mask: size - 1,
            cursor: 0,
        }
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
