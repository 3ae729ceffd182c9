//! A safe face on libbpf: one program with its maps, and its link to an interface.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_void};
use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

use libxdp_sys as sys;

const ATTACH_XDP: u32 = 37;
const GENERIC_MODE: u32 = 1 << 1;
const NATIVE_MODE: u32 = 1 << 2;

unsafe extern "C" {
    fn libbpf_set_print(printer: *const c_void) -> *const c_void;
    fn libxdp_set_print(printer: *const c_void) -> *const c_void;
}

/// Where in the kernel an XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native,
    /// After the kernel has built a socket buffer: works everywhere, slowly.
    Generic,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Native { "native" } else { "generic" })
    }
}

#[derive(Debug)]
pub struct Object(NonNull<sys::bpf_object>);

// SAFETY: libbpf ties an object to no thread.
unsafe impl Send for Object {}

/// An array map, shared with the program through memory.
#[derive(Debug)]
pub struct SharedWords(NonNull<[AtomicU64]>);

// SAFETY: the mapping is reached only as atomics.
unsafe impl Send for SharedWords {}

impl Object {
    /// `sizes` overrides the number of entries of some maps.
    pub fn load(elf: &[u8], sizes: &[(&CStr, u32)]) -> io::Result<Self> {
        // libelf wants the image aligned, and libbpf reads it until the object is loaded.
        let mut image = vec![0u64; elf.len().div_ceil(8)];
        // SAFETY: `image` has room for `elf`, and a null printer only turns messages off.
        let opened = unsafe {
            libbpf_set_print(ptr::null());
            libxdp_set_print(ptr::null());
            ptr::copy_nonoverlapping(elf.as_ptr(), image.as_mut_ptr().cast(), elf.len());
            sys::bpf_object__open_mem(image.as_ptr().cast(), elf.len(), ptr::null())
        };
        let object = Self(NonNull::new(opened).ok_or_else(io::Error::last_os_error)?);
        for &(name, entries) in sizes {
            let map = object.map(name)?;
            // SAFETY: the map belongs to a live object.
            check(unsafe { sys::bpf_map__set_max_entries(map, entries) })?;
        }
        // SAFETY: the object is live, and so is its image.
        check(unsafe { sys::bpf_object__load(object.0.as_ptr()) })?;
        Ok(object)
    }

    /// The program stays attached while the returned link is open, and no longer. Attaching fails
    /// if the interface has a program already.
    pub fn attach(&self, ifindex: u32, mode: Mode) -> io::Result<OwnedFd> {
        // SAFETY: zeroes are valid options, the object is live, and a new descriptor is ours alone.
        unsafe {
            let mut options: sys::bpf_link_create_opts = std::mem::zeroed();
            options.sz = size_of_val(&options);
            options.flags = if mode == Mode::Native { NATIVE_MODE } else { GENERIC_MODE };
            let program = sys::bpf_object__next_program(self.0.as_ptr(), ptr::null_mut());
            let program = sys::bpf_program__fd(program);
            let link = check(sys::bpf_link_create(program, ifindex as i32, ATTACH_XDP, &options))?;
            Ok(OwnedFd::from_raw_fd(link))
        }
    }

    /// Sets or, with `None`, deletes an entry of a map whose keys and values have four bytes.
    pub fn set(&self, map: &CStr, key: u32, value: Option<u32>) -> io::Result<()> {
        let (map, key) = (self.map(map)?, ptr::from_ref(&key).cast());
        // SAFETY: the map is live, and libbpf checks the sizes given against its own.
        check(unsafe {
            match &value {
                Some(value) => {
                    sys::bpf_map__update_elem(map, key, 4, ptr::from_ref(value).cast(), 4, 0)
                }
                None => sys::bpf_map__delete_elem(map, key, 4, 0),
            }
        })
        .map(drop)
    }

    pub fn share(&self, map: &CStr) -> io::Result<SharedWords> {
        use rustix::mm::{MapFlags, ProtFlags, mmap};
        let map = self.map(map)?;
        // SAFETY: the map is live, and a fresh mapping of it overlaps nothing.
        unsafe {
            let len =
                sys::bpf_map__value_size(map) as usize * sys::bpf_map__max_entries(map) as usize;
            let fd = BorrowedFd::borrow_raw(check(sys::bpf_map__fd(map))?);
            let access = ProtFlags::READ | ProtFlags::WRITE;
            let start = mmap(ptr::null_mut(), len, access, MapFlags::SHARED, fd, 0)?;
            let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
            Ok(SharedWords(NonNull::slice_from_raw_parts(start, len / 8)))
        }
    }

    fn map(&self, name: &CStr) -> io::Result<*mut sys::bpf_map> {
        // SAFETY: the object is live, and `name` is a C string.
        let map = unsafe { sys::bpf_object__find_map_by_name(self.0.as_ptr(), name.as_ptr()) };
        if map.is_null() { Err(io::ErrorKind::NotFound.into()) } else { Ok(map) }
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        // SAFETY: nothing that points into the object outlives a method call.
        unsafe { sys::bpf_object__close(self.0.as_ptr()) }
    }
}

impl Deref for SharedWords {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping lasts until `drop`, and any bits are a valid atomic.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for SharedWords {
    fn drop(&mut self) {
        // SAFETY: `share` made this mapping, and no borrow of it is left.
        let _ = unsafe { rustix::mm::munmap(self.0.as_ptr().cast(), self.0.len() * 8) };
    }
}

/// False once the link's interface is gone, even if another has taken its name and index.
pub(super) fn is_attached(link: BorrowedFd<'_>) -> bool {
    // `struct bpf_link_info`, as far as its XDP member's ifindex.
    let (mut info, mut len) = ([0u32; 6], 24);
    // SAFETY: the kernel writes at most `len` bytes.
    let result = unsafe {
        sys::bpf_obj_get_info_by_fd(link.as_raw_fd(), info.as_mut_ptr().cast(), &mut len)
    };
    result != 0 || info[4] != 0
}

fn check(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(result) }
}
