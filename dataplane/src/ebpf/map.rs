//! Safe access to BPF maps: by system call, through shared memory, and as a ring buffer.

#![allow(unsafe_code)]

use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use libbpf_sys as libbpf;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::sys::check_libbpf as check;

/// A key, value or record that is copied to or from the kernel.
///
/// # Safety
///
/// Any bytes must be a valid value, and it must have no padding.
pub(crate) unsafe trait Plain: Copy {
    fn zeroed() -> Self {
        // SAFETY: any bytes are valid.
        unsafe { std::mem::zeroed() }
    }
}

/// An element of an array that a program reads and writes at the same time as we do.
///
/// # Safety
///
/// It must consist of atomic integers alone.
pub(crate) unsafe trait Atomic {}

// SAFETY: it is an integer.
unsafe impl Plain for u32 {}
// SAFETY: it is an atomic integer.
unsafe impl Atomic for AtomicU64 {}

/// A BPF map. Each call checks the sizes of its key and value types against the map's own.
#[derive(Debug)]
pub(crate) struct Map {
    fd: OwnedFd,
    info: libbpf::bpf_map_info,
}

/// A map's memory, mapped into this process.
pub(crate) struct Shared<T>(NonNull<[T]>);

// SAFETY: the mapping is reached only as atomics.
unsafe impl<T: Atomic> Send for Shared<T> {}

/// The reading end of a BPF ring buffer.
#[derive(Debug)]
pub(crate) struct RecordRing {
    map: Map,
    /// The page with our own position.
    consumer: Shared<AtomicU64>,
    /// A read-only mapping of the page with the producer's position, followed by the data. The
    /// kernel maps the data twice in a row, so a record that wraps around can be read in one piece.
    producer: Shared<AtomicU64>,
}

impl Map {
    pub(crate) fn from_fd(fd: OwnedFd) -> io::Result<Self> {
        let mut info = libbpf::bpf_map_info::default();
        let mut len = size_of_val(&info) as u32;
        // SAFETY: the kernel writes at most `len` bytes, and any bytes are valid integers.
        check(unsafe { libbpf::bpf_map_get_info_by_fd(fd.as_raw_fd(), &mut info, &mut len) })?;
        Ok(Self { fd, info })
    }

    pub(crate) fn into_fd(self) -> OwnedFd {
        self.fd
    }

    /// Creates a zeroed array of `len` elements, which can be [shared](Self::share).
    pub(crate) fn new_array<T: Atomic>(len: u32) -> io::Result<Self> {
        let options = libbpf::bpf_map_create_opts {
            sz: size_of::<libbpf::bpf_map_create_opts>() as _,
            map_flags: libbpf::BPF_F_MMAPABLE,
            ..Default::default()
        };
        let (kind, key_size, value_size) = (libbpf::BPF_MAP_TYPE_ARRAY, 4, size_of::<T>() as u32);
        // SAFETY: the options are valid during the call, and the new descriptor is ours alone.
        let fd = unsafe {
            let fd = libbpf::bpf_map_create(kind, ptr::null(), key_size, value_size, len, &options);
            OwnedFd::from_raw_fd(check(fd)?)
        };
        Self::from_fd(fd)
    }

    /// Stores a map in this array of maps. The kernel waits for an RCU grace period whenever a map
    /// of maps is updated, so this is slow, and so is [`Self::remove`].
    pub(crate) fn insert_map(&self, index: u32, inner: &Self) -> io::Result<()> {
        self.insert(&index, &(inner.fd.as_raw_fd() as u32))
    }

    /// Creates an array of `len` elements, and stores it at `index` in this array of maps.
    pub(crate) fn add_segment<T: Atomic>(&self, index: u32, len: u32) -> io::Result<Shared<T>> {
        let segment = Self::new_array::<T>(len)?;
        let shared = segment.share()?;
        self.insert_map(index, &segment).map(|()| shared)
    }

    /// Each CPU's value, from a per-CPU array.
    pub(crate) fn get_each<V: Plain>(&self, key: u32) -> io::Result<Vec<V>> {
        let mut values = vec![V::zeroed(); self.copies()?];
        self.read(&key, &mut values).map(|()| values)
    }

    pub(crate) fn insert<K: Plain, V: Plain>(&self, key: &K, value: &V) -> io::Result<()> {
        self.check_sizes(key, size_of::<V>())?;
        let (key, value) = (ptr::from_ref(key).cast(), ptr::from_ref(value).cast());
        // SAFETY: the kernel reads as many bytes as were checked.
        check(unsafe { libbpf::bpf_map_update_elem(self.fd.as_raw_fd(), key, value, 0) }).map(drop)
    }

    pub(crate) fn remove<K: Plain>(&self, key: &K) -> io::Result<()> {
        self.check_sizes(key, self.info.value_size as usize)?;
        // SAFETY: the kernel reads as many bytes as were checked.
        check(unsafe {
            libbpf::bpf_map_delete_elem(self.fd.as_raw_fd(), ptr::from_ref(key).cast())
        })
        .map(drop)
    }

    /// Maps the array into this process. It must have been declared with `BPF_F_MMAPABLE`.
    pub(crate) fn share<T: Atomic>(&self) -> io::Result<Shared<T>> {
        let bytes = self.info.value_size as usize * self.info.max_entries as usize;
        Shared::new(self, 0, bytes, ProtFlags::READ | ProtFlags::WRITE)
    }

    fn read<K: Plain, V: Plain>(&self, key: &K, values: &mut [V]) -> io::Result<()> {
        self.check_sizes(key, size_of_val(values))?;
        let (key, values) = (ptr::from_ref(key).cast(), values.as_mut_ptr().cast());
        // SAFETY: the kernel reads and writes as many bytes as were checked, and any are valid.
        check(unsafe { libbpf::bpf_map_lookup_elem(self.fd.as_raw_fd(), key, values) }).map(drop)
    }

    fn is_per_cpu(&self) -> bool {
        self.info.type_ == libbpf::BPF_MAP_TYPE_PERCPU_ARRAY
    }

    /// How many values each key has: one for each possible CPU in a per-CPU map, and otherwise one.
    fn copies(&self) -> io::Result<usize> {
        // SAFETY: it only reads a file.
        let cpus =
            || check(unsafe { libbpf::libbpf_num_possible_cpus() }).map(|cpus| cpus as usize);
        if self.is_per_cpu() { cpus() } else { Ok(1) }
    }

    fn check_sizes<K>(&self, key: &K, values: usize) -> io::Result<()> {
        let (libbpf::bpf_map_info { key_size, value_size, .. }, copies) =
            (self.info, self.copies()?);
        let value_size =
            if self.is_per_cpu() { value_size.next_multiple_of(8) } else { value_size };
        match (size_of_val(key), values) == (key_size as usize, value_size as usize * copies) {
            true => Ok(()),
            false => Err(io::ErrorKind::InvalidInput.into()),
        }
    }
}

impl<T: Atomic> Shared<T> {
    fn new(map: &Map, offset: usize, bytes: usize, access: ProtFlags) -> io::Result<Self> {
        // SAFETY: a fresh mapping overlaps nothing.
        let start = unsafe {
            mmap(ptr::null_mut(), bytes, access, MapFlags::SHARED, &map.fd, offset as u64)
        }?;
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self(NonNull::slice_from_raw_parts(start, bytes / size_of::<T>())))
    }
}

impl<T: Atomic> Deref for Shared<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping lasts until `drop`, and any bits are valid atomics.
        unsafe { self.0.as_ref() }
    }
}

impl<T> std::fmt::Debug for Shared<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        // SAFETY: `new` made this mapping, and no borrow of it is left.
        let _ = unsafe { munmap(self.0.as_ptr().cast(), self.0.len() * size_of::<T>()) };
    }
}

impl RecordRing {
    pub(crate) fn new(map: Map) -> io::Result<Self> {
        let (page, bytes) = (rustix::param::page_size(), map.info.max_entries as usize);
        let consumer = Shared::new(&map, 0, page, ProtFlags::READ | ProtFlags::WRITE)?;
        let producer = Shared::new(&map, page, page + 2 * bytes, ProtFlags::READ)?;
        Ok(Self { map, consumer, producer })
    }

    /// The kernel signals the descriptor only for a record that finds the ring empty. So a reader
    /// may sleep only after this has returned true.
    pub(crate) fn is_empty(&self) -> bool {
        self.consumer[0].load(SeqCst) == self.producer[0].load(SeqCst)
    }

    /// Takes the oldest record. One that was discarded, or is not the size of `T`, reads as zeroes.
    pub(crate) fn pop<T: Plain>(&mut self) -> Option<T> {
        const BUSY: u32 = libbpf::BPF_RINGBUF_BUSY_BIT;
        const DISCARDED: u32 = libbpf::BPF_RINGBUF_DISCARD_BIT;
        let position = Some(self.consumer[0].load(Relaxed)).filter(|_| !self.is_empty())?;
        let offset =
            rustix::param::page_size() + position as usize % self.map.info.max_entries as usize;
        let words = &self.producer[offset / 8..];
        let header = Some(words[0].load(Acquire) as u32).filter(|header| header & BUSY == 0)?;
        let record = &words[1..][..(header & !DISCARDED).div_ceil(8) as usize];
        let value = match header as usize == size_of::<T>() {
            // SAFETY: the record has this size, and the kernel leaves it alone until we move on.
            true => unsafe { record.as_ptr().cast::<T>().read_unaligned() },
            false => T::zeroed(),
        };
        self.consumer[0].store(position + 8 + size_of_val(record) as u64, SeqCst);
        Some(value)
    }
}

impl AsFd for RecordRing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.fd.as_fd()
    }
}
