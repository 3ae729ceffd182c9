//! The four rings that an AF_XDP socket shares with the kernel.
//!
//! Each ring has one producer and one consumer, who publish their indexes in the shared memory.
//! The indexes count up and wrap at 2^32; an entry's slot is its index modulo the ring's size.
//!
//! | Ring | Producer | Entries |
//! |---|---|---|
//! | Fill | We | Empty chunks for the kernel to receive into |
//! | RX | The kernel | Frames that have arrived |
//! | TX | We | Frames to send |
//! | Completion | The kernel | The chunks of frames that have been sent |

#![allow(unsafe_code)]

use std::io;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use libc::{xdp_mmap_offsets, xdp_ring_offset};

use super::xsk::{RingMapping, XskSocket};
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
    /// In `options`: the frame continues in the next descriptor (`XDP_PKT_CONTD`).
    pub const CONTINUED: u32 = 1;
}

/// A socket's rings, which are valid while the socket is open.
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
    /// Our own index. It runs ahead of the shared one until `submit` or `release`.
    cursor: u32,
    _mapping: RingMapping,
}

// SAFETY: a ring has one user on our side, whichever thread that is.
unsafe impl<T> Send for Ring<T> {}

impl Rings {
    /// # Safety
    ///
    /// Nothing else may use the socket's rings, and the result must be dropped before the socket.
    pub(super) unsafe fn map(socket: &XskSocket) -> io::Result<Self> {
        let xdp_mmap_offsets { rx, tx, fr, cr } =
            get_option(socket, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        // SAFETY: each ring gets its own offsets and type of entry. The caller promises the rest.
        unsafe {
            Ok(Self {
                rx: Consumer(Ring::map(socket, libc::XDP_PGOFF_RX_RING as u64, rx)?),
                tx: Producer(Ring::map(socket, libc::XDP_PGOFF_TX_RING as u64, tx)?),
                fill: Producer(Ring::map(socket, libc::XDP_UMEM_PGOFF_FILL_RING, fr)?),
                completion: Consumer(Ring::map(socket, libc::XDP_UMEM_PGOFF_COMPLETION_RING, cr)?),
            })
        }
    }
}

impl<T> Ring<T> {
    /// # Safety
    ///
    /// As for [`Rings::map`]. `offsets` must be the kernel's for this ring, and `T` its entry.
    unsafe fn map(socket: &XskSocket, ring: u64, offsets: xdp_ring_offset) -> io::Result<Self> {
        let size = socket.options.ring_entries;
        let len = offsets.desc as usize + size as usize * size_of::<T>();
        // SAFETY: the kernel puts the indexes and the flags before the entries.
        Ok(unsafe { Self::new(socket.map_ring(ring, len)?, offsets, size) })
    }

    /// # Safety
    ///
    /// `mapping` must hold three words and `size` entries at `offsets`. `size` is a power of two.
    unsafe fn new(mapping: RingMapping, offsets: xdp_ring_offset, size: u32) -> Self {
        // SAFETY: the caller promises that each offset lies within the mapping.
        let at = |offset: u64| unsafe { mapping.start.add(offset as usize) };
        Self {
            producer: at(offsets.producer).cast(),
            consumer: at(offsets.consumer).cast(),
            flags: at(offsets.flags).cast(),
            entries: at(offsets.desc).cast(),
            mask: size - 1,
            cursor: 0,
            _mapping: mapping,
        }
    }

    #[inline]
    fn word(&self, which: NonNull<AtomicU32>) -> &AtomicU32 {
        // SAFETY: it is one of this ring's three words, and the ring is mapped.
        unsafe { which.as_ref() }
    }

    /// The slots from our index on. The iterator holds copies of the ring's fields, so that a loop
    /// over it keeps them in registers.
    #[inline]
    fn slots(&self, count: u32) -> impl Iterator<Item = NonNull<T>> + use<T> {
        let Self { entries, mask, cursor, .. } = *self;
        // SAFETY: the mask keeps each index within the ring.
        (0..count).map(move |n| unsafe { entries.add((cursor.wrapping_add(n) & mask) as usize) })
    }

    /// The slot at our index, which then moves on by one.
    #[inline]
    fn step(&mut self) -> NonNull<T> {
        let index = self.cursor & self.mask;
        self.cursor = self.cursor.wrapping_add(1);
        // SAFETY: the mask keeps the index within the ring.
        unsafe { self.entries.add(index as usize) }
    }
}

impl<T> Producer<T> {
    /// Does not check for room. The caller must never have more entries outstanding than the ring
    /// holds, or it overwrites one that the kernel has not read.
    #[inline]
    pub fn push(&mut self, entry: T) {
        // SAFETY: the slot is mapped, and the kernel does not read it before `submit`.
        unsafe { self.0.step().write(entry) }
    }

    /// As [`Self::push`], for many entries.
    #[inline]
    pub(crate) fn push_all(&mut self, entries: impl ExactSizeIterator<Item = T>) {
        let count = entries.len() as u32;
        for (slot, entry) in self.0.slots(count).zip(entries) {
            // SAFETY: the slot is mapped, and the kernel does not read it before `submit`.
            unsafe { slot.write(entry) }
        }
        self.0.cursor = self.0.cursor.wrapping_add(count);
    }

    /// Makes the entries that have been pushed visible to the kernel.
    #[inline]
    pub fn submit(&mut self) {
        self.0.word(self.0.producer).store(self.0.cursor, Release);
    }

    /// The number of entries that the kernel has not taken yet.
    #[inline]
    pub fn pending(&self) -> u32 {
        self.0.cursor.wrapping_sub(self.0.word(self.0.consumer).load(Acquire))
    }

    /// Whether the kernel will not look at the ring again without a system call.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.0.word(self.0.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}

impl<T: Copy> Consumer<T> {
    /// The number of entries that can be popped.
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

    /// Reads the next `count` entries and leaves them in the ring. That many must be available.
    #[inline]
    pub(crate) fn peek(&self, count: u32) -> impl Iterator<Item = T> {
        // SAFETY: the slots are mapped and hold integers, and the kernel is done with them.
        self.0.slots(count).map(|slot| unsafe { slot.read() })
    }

    /// Pops `count` entries without reading them.
    #[inline]
    pub(crate) fn skip(&mut self, count: u32) {
        self.0.cursor = self.0.cursor.wrapping_add(count);
    }

    /// Lets the kernel reuse the slots of the entries that have been popped.
    #[inline]
    pub fn release(&mut self) {
        self.0.word(self.0.consumer).store(self.0.cursor, Release);
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use rustix::fs::{MemfdFlags, ftruncate, memfd_create};

    use super::*;

    const SIZE: u32 = 8;

    /// Both ends of one ring, whose indexes start at `first`.
    fn ring(first: u32) -> (Producer<u64>, Consumer<u64>) {
        let offsets = xdp_ring_offset { producer: 0, consumer: 64, flags: 128, desc: 192 };
        let memory = memfd_create("ring", MemfdFlags::CLOEXEC).unwrap();
        ftruncate(&memory, 4096).unwrap();
        let end = || {
            let mapping = RingMapping::new(memory.as_fd(), 0, 4096).unwrap();
            // SAFETY: the words and the entries all fit the mapping.
            Ring { cursor: first, ..unsafe { Ring::new(mapping, offsets, SIZE) } }
        };
        let (mut producer, mut consumer) = (Producer(end()), Consumer(end()));
        producer.submit();
        consumer.release();
        (producer, consumer)
    }

    #[test]
    fn the_other_end_sees_nothing_until_submit_or_release() {
        let (mut producer, mut consumer) = ring(0);
        producer.push(7);
        assert_eq!((producer.pending(), consumer.available()), (1, 0));
        producer.submit();
        assert_eq!(consumer.available(), 1);
        assert_eq!(consumer.pop(), 7);
        assert_eq!((producer.pending(), consumer.available()), (1, 0));
        consumer.release();
        assert_eq!(producer.pending(), 0);
    }

    #[test]
    fn entries_keep_their_order_past_the_end_of_the_ring_and_of_the_index() {
        let (mut producer, mut consumer) = ring(u32::MAX - 10);
        let mut next = 0;
        for count in [3, SIZE, 5, 1, 7, SIZE] {
            let entries = next..next + u64::from(count);
            next = entries.end;
            entries.clone().for_each(|entry| producer.push(entry));
            producer.submit();
            assert_eq!((producer.pending(), consumer.available()), (count, count));
            assert!((0..count).map(|_| consumer.pop()).eq(entries));
            consumer.release();
        }
    }

    #[test]
    fn a_batch_wraps_as_single_entries_do() {
        let (mut producer, mut consumer) = ring(u32::MAX - 2);
        producer.push_all([1, 2, 3, 4, 5].into_iter());
        producer.push(6);
        producer.submit();
        assert!(consumer.peek(consumer.available()).eq(1..=6));
        consumer.skip(4);
        assert_eq!((consumer.available(), consumer.pop()), (2, 5));
    }

    #[test]
    fn the_kernel_can_ask_for_a_wakeup() {
        let (producer, Consumer(kernel)) = ring(0);
        assert!(!producer.needs_wakeup());
        kernel.word(kernel.flags).store(libc::XDP_RING_NEED_WAKEUP, Relaxed);
        assert!(producer.needs_wakeup());
    }
}
