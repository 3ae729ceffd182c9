//! A safe face on BPF maps: by system call, through shared memory, and as a ring of records.

#![allow(unsafe_code)]

use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use libxdp_sys as sys;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

const ARRAY: u32 = 2;
const PER_CPU_ARRAY: u32 = 6;
const MMAPABLE: u32 = 1 << 10;

unsafe extern "C" {
    fn libbpf_num_possible_cpus() -> i32;
}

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

/// Every use checks the sizes of its types against the map's.
#[derive(Debug)]
pub(crate) struct Map {
    fd: OwnedFd,
    info: Info,
}

/// The start of `struct bpf_map_info`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(8))]
struct Info {
    kind: u32,
    _id: u32,
    key_size: u32,
    value_size: u32,
    entries: u32,
    _flags: u32,
}

/// Memory of a map, in this process.
pub(crate) struct Shared<T>(NonNull<[T]>);

// SAFETY: the mapping is reached only as atomics.
unsafe impl<T: Atomic> Send for Shared<T> {}

/// The reading end of a BPF ring buffer.
#[derive(Debug)]
pub(crate) struct RecordRing {
    map: Map,
    consumer: Shared<AtomicU64>,
    /// Read-only: the producer's page, and then the data twice over, so that no record wraps.
    producer: Shared<AtomicU64>,
}

impl Map {
    pub(crate) fn from_fd(fd: OwnedFd) -> io::Result<Self> {
        let (mut info, mut len) = (Info::default(), size_of::<Info>() as u32);
        // SAFETY: the kernel writes at most `len` bytes, and any bytes are valid integers.
        check(unsafe {
            sys::bpf_obj_get_info_by_fd(fd.as_raw_fd(), (&raw mut info).cast(), &mut len)
        })?;
        Ok(Self { fd, info })
    }

    /// Makes a zeroed array, and puts it in this array of maps. That waits for an RCU grace period.
    pub(crate) fn add_segment<T: Atomic>(&self, index: u32, len: u32) -> io::Result<Shared<T>> {
        // SAFETY: zeroes are valid options, and a new descriptor is ours alone.
        let fd = unsafe {
            let mut options: sys::bpf_map_create_opts = std::mem::zeroed();
            (options.sz, options.map_flags) = (size_of_val(&options), MMAPABLE);
            let size = size_of::<T>() as u32;
            OwnedFd::from_raw_fd(check(sys::bpf_map_create(
                ARRAY,
                ptr::null(),
                4,
                size,
                len,
                &options,
            ))?)
        };
        let segment = Self::from_fd(fd)?;
        let shared = segment.share()?;
        self.insert(&index, &(segment.fd.as_raw_fd() as u32)).map(|()| shared)
    }

    pub(crate) fn get<K: Plain, V: Plain>(&self, key: &K) -> Option<V> {
        let mut value = [V::zeroed()];
        self.read(key, &mut value).ok().map(|()| value[0])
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
        check(unsafe { sys::bpf_map_update_elem(self.fd.as_raw_fd(), key, value, 0) }).map(drop)
    }

    pub(crate) fn remove<K: Plain>(&self, key: &K) -> io::Result<()> {
        self.check_sizes(key, self.info.value_size as usize)?;
        // SAFETY: the kernel reads as many bytes as were checked.
        check(unsafe { sys::bpf_map_delete_elem(self.fd.as_raw_fd(), ptr::from_ref(key).cast()) })
            .map(drop)
    }

    /// For an array that was declared mappable.
    pub(crate) fn share<T: Atomic>(&self) -> io::Result<Shared<T>> {
        let bytes = self.info.value_size as usize * self.info.entries as usize;
        Shared::new(self, 0, bytes, ProtFlags::READ | ProtFlags::WRITE)
    }

    fn read<K: Plain, V: Plain>(&self, key: &K, values: &mut [V]) -> io::Result<()> {
        self.check_sizes(key, size_of_val(values))?;
        let (key, values) = (ptr::from_ref(key).cast(), values.as_mut_ptr().cast());
        // SAFETY: the kernel reads and writes as many bytes as were checked, and any are valid.
        check(unsafe { sys::bpf_map_lookup_elem(self.fd.as_raw_fd(), key, values) }).map(drop)
    }

    /// How many values a key has.
    fn copies(&self) -> io::Result<usize> {
        // SAFETY: it only reads a file.
        let cpus = || check(unsafe { libbpf_num_possible_cpus() }).map(|cpus| cpus as usize);
        if self.info.kind == PER_CPU_ARRAY { cpus() } else { Ok(1) }
    }

    fn check_sizes<K>(&self, key: &K, values: usize) -> io::Result<()> {
        let (Info { key_size, value_size, .. }, copies) = (self.info, self.copies()?);
        let value_size = if self.info.kind == PER_CPU_ARRAY {
            value_size.next_multiple_of(8)
        } else {
            value_size
        };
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
        let (page, bytes) = (rustix::param::page_size(), map.info.entries as usize);
        let consumer = Shared::new(&map, 0, page, ProtFlags::READ | ProtFlags::WRITE)?;
        let producer = Shared::new(&map, page, page + 2 * bytes, ProtFlags::READ)?;
        Ok(Self { map, consumer, producer })
    }

    /// Once this is true, the next record makes the descriptor readable.
    pub(crate) fn is_empty(&self) -> bool {
        self.consumer[0].load(SeqCst) == self.producer[0].load(SeqCst)
    }

    /// A record of another size than `T` reads as zeroes.
    pub(crate) fn pop<T: Plain>(&mut self) -> Option<T> {
        const BUSY: u32 = 1 << 31;
        const DISCARDED: u32 = 1 << 30;
        let position = Some(self.consumer[0].load(Relaxed)).filter(|_| !self.is_empty())?;
        let offset =
            rustix::param::page_size() + position as usize % self.map.info.entries as usize;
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

/// libbpf returns an error's number negated.
pub(crate) fn check(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(result) }
}
