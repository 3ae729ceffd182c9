//! A safe interface to libbpf: one program with its maps, and its link to an interface.

#![allow(unsafe_code)]

use std::ffi::CStr;
use std::io;
use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

use libbpf_sys as libbpf;

use super::map::{Map, Shared};
use crate::sys::{check_libbpf as check, link_info};

/// The size of the buffer for the verifier's log. It is large because, before Linux 6.4, a log that
/// does not fit loses its end. Pages that the log does not reach take no memory.
const LOG_BYTES: usize = 16 << 20;
/// How many of the last lines of the verifier's log an error message quotes.
const LOG_LINES: usize = 6;

/// Where in the kernel an XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In the driver, before the kernel has built a socket buffer.
    Native,
    /// After the kernel has built a socket buffer: works everywhere, slowly.
    Generic,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Native { "native" } else { "generic" })
    }
}

/// An XDP program and its maps.
#[derive(Debug)]
pub struct Object(NonNull<libbpf::bpf_object>);

// SAFETY: libbpf ties an object to no thread.
unsafe impl Send for Object {}

/// An array map, shared with the program through memory.
#[derive(Debug)]
pub struct SharedWords(Shared<AtomicU64>);

/// What is settled between opening an object and loading it.
#[derive(Default)]
pub(crate) struct Setup<'a> {
    /// Overrides the number of entries of some maps.
    pub(crate) sizes: &'a [(&'a CStr, u32)],
    /// Reuse the maps of another object, except for the named ones, which are created anew.
    pub(crate) maps_of: Option<(&'a Object, &'a [&'a CStr])>,
    /// The program's constants, in the order of their declaration.
    pub(crate) constants: &'a [u32],
    /// Create the maps, and leave the program out.
    pub(crate) maps_only: bool,
    /// Bind the program to the interface with this index, so that it can ask the driver about frames.
    pub(crate) device: Option<u32>,
}

impl Object {
    /// `sizes` overrides the number of entries of some maps. If the kernel refuses the program, the
    /// error ends with the last lines of the verifier's log.
    pub fn load(elf: &[u8], sizes: &[(&CStr, u32)]) -> io::Result<Self> {
        Self::load_with(elf, &Setup { sizes, ..Setup::default() })
    }

    pub(crate) fn load_with(elf: &[u8], setup: &Setup<'_>) -> io::Result<Self> {
        // libelf wants the image aligned, and libbpf reads it until the object is loaded.
        let mut image = vec![0u64; elf.len().div_ceil(8)];
        // SAFETY: `image` has room for `elf`, and a null printer only turns messages off.
        let opened = unsafe {
            libbpf::libbpf_set_print(None);
            libxdp_sys::libxdp_set_print(None);
            ptr::copy_nonoverlapping(elf.as_ptr(), image.as_mut_ptr().cast(), elf.len());
            libbpf::bpf_object__open_mem(image.as_ptr().cast(), elf.len() as _, ptr::null())
        };
        let object = Self(NonNull::new(opened).ok_or_else(io::Error::last_os_error)?);
        if object.program().is_null() {
            return Err(io::ErrorKind::InvalidData.into());
        }
        object.set_up_maps(setup)?;
        let mut log = vec![0u8; LOG_BYTES];
        // SAFETY: the object is live, and so are its image and the log, which only loading uses.
        let loaded = unsafe {
            check(libbpf::bpf_program__set_autoload(object.program(), !setup.maps_only))?;
            if let Some(ifindex) = setup.device {
                libbpf::bpf_program__set_ifindex(object.program(), ifindex);
                check(libbpf::bpf_program__set_flags(
                    object.program(),
                    libbpf::BPF_F_XDP_DEV_BOUND_ONLY,
                ))?;
            }
            check(libbpf::bpf_program__set_log_buf(
                object.program(),
                log.as_mut_ptr().cast(),
                LOG_BYTES as _,
            ))?;
            check(libbpf::bpf_object__load(object.0.as_ptr()))
        };
        loaded.map_err(|cause| with_end_of_log(cause, &log))?;
        if setup.device.is_some() && object.has_grown()? {
            return Err(io::Error::other("the program needs more room in `leave_room_to_grow`"));
        }
        Ok(object)
    }

    /// Whether the verifier has left the program longer than it was. For a program that is bound to
    /// a device, that can crash the kernel later; `bpf/common/vlan.h` says how.
    fn has_grown(&self) -> io::Result<bool> {
        let mut info = libbpf::bpf_prog_info::default();
        let mut len = size_of_val(&info) as u32;
        // SAFETY: the object is live, the kernel writes at most `len` bytes, and the pointers
        // within `info` are null.
        let instructions = unsafe {
            let program = libbpf::bpf_program__fd(self.program());
            check(libbpf::bpf_prog_get_info_by_fd(program, &mut info, &mut len))?;
            libbpf::bpf_program__insn_cnt(self.program()) as usize
        };
        Ok(info.xlated_prog_len as usize > instructions * size_of::<libbpf::bpf_insn>())
    }

    /// The program stays attached while the returned link is open, and no longer. Attaching fails
    /// if the interface has a program already.
    pub fn attach(&self, ifindex: u32, mode: Mode) -> io::Result<OwnedFd> {
        let options = libbpf::bpf_link_create_opts {
            sz: size_of::<libbpf::bpf_link_create_opts>() as _,
            flags: match mode {
                Mode::Native => libbpf::XDP_FLAGS_DRV_MODE,
                Mode::Generic => libbpf::XDP_FLAGS_SKB_MODE,
            },
            ..Default::default()
        };
        // SAFETY: the options hold no pointer, the object is live, and the new descriptor is ours.
        unsafe {
            let program = libbpf::bpf_program__fd(self.program());
            let link = libbpf::bpf_link_create(program, ifindex as i32, libbpf::BPF_XDP, &options);
            Ok(OwnedFd::from_raw_fd(check(link)?))
        }
    }

    /// Runs the program after any others at that place, for as long as the returned link is open.
    pub(crate) fn attach_tcx(&self, ifindex: u32, place: crate::sys::Tcx) -> io::Result<OwnedFd> {
        // SAFETY: the object is live, the options may be null, and a new descriptor is ours alone.
        unsafe {
            let program = libbpf::bpf_program__fd(self.program());
            let link = libbpf::bpf_link_create(program, ifindex as i32, place as u32, ptr::null());
            Ok(OwnedFd::from_raw_fd(check(link)?))
        }
    }

    /// Sets or, with `None`, deletes an entry of a map whose keys and values have four bytes.
    pub fn set(&self, map: &CStr, key: u32, value: Option<u32>) -> io::Result<()> {
        let map = self.map(map)?;
        value.map_or_else(|| map.remove(&key), |value| map.insert(&key, &value))
    }

    /// Maps an array into the process.
    pub fn share(&self, map: &CStr) -> io::Result<SharedWords> {
        self.map(map)?.share().map(SharedWords)
    }

    /// The result has a descriptor of its own, so the map stays alive after the object is dropped.
    pub(crate) fn map(&self, name: &CStr) -> io::Result<Map> {
        // SAFETY: the map belongs to a live object, which keeps its descriptor open.
        let fd = unsafe { BorrowedFd::borrow_raw(check(libbpf::bpf_map__fd(self.find(name)?))?) };
        Map::from_fd(fd.try_clone_to_owned()?)
    }

    fn set_up_maps(&self, setup: &Setup<'_>) -> io::Result<()> {
        for &(name, entries) in setup.sizes {
            // SAFETY: the map belongs to a live object.
            check(unsafe { libbpf::bpf_map__set_max_entries(self.find(name)?, entries) })?;
        }
        if let constants @ [_, ..] = setup.constants {
            let (map, value) = (self.find(c".rodata")?, constants.as_ptr().cast());
            // SAFETY: libbpf checks the size against the section's, and copies the value.
            check(unsafe {
                libbpf::bpf_map__set_initial_value(map, value, size_of_val(constants) as _)
            })?;
        }
        let Some((other, own)) = setup.maps_of else { return Ok(()) };
        // SAFETY: both objects are live, and a map's name is a C string that lasts as long.
        unsafe {
            let next = |map| NonNull::new(libbpf::bpf_object__next_map(self.0.as_ptr(), map));
            for map in std::iter::successors(next(ptr::null()), |map| next(map.as_ptr())) {
                let (map, name) =
                    (map.as_ptr(), CStr::from_ptr(libbpf::bpf_map__name(map.as_ptr())));
                if !own.contains(&name) && !libbpf::bpf_map__is_internal(map) {
                    check(libbpf::bpf_map__reuse_fd(map, libbpf::bpf_map__fd(other.find(name)?)))?;
                }
            }
        }
        Ok(())
    }

    fn program(&self) -> *mut libbpf::bpf_program {
        // SAFETY: the object is live.
        unsafe { libbpf::bpf_object__next_program(self.0.as_ptr(), ptr::null_mut()) }
    }

    fn find(&self, name: &CStr) -> io::Result<*mut libbpf::bpf_map> {
        // SAFETY: the object is live, and `name` is a C string.
        let map = unsafe { libbpf::bpf_object__find_map_by_name(self.0.as_ptr(), name.as_ptr()) };
        if map.is_null() { Err(io::ErrorKind::NotFound.into()) } else { Ok(map) }
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        // SAFETY: nothing that points into the object outlives a method call.
        unsafe { libbpf::bpf_object__close(self.0.as_ptr()) }
    }
}

impl std::ops::Deref for SharedWords {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        &self.0
    }
}

/// False once the link's interface is gone, even if another has taken its name and index.
pub(crate) fn is_attached(link: BorrowedFd<'_>) -> bool {
    // SAFETY: every member of the union consists of integers.
    link_info(link).map_or(true, |info| unsafe { info.__bindgen_anon_1.xdp.ifindex } != 0)
}

fn with_end_of_log(cause: io::Error, log: &[u8]) -> io::Error {
    let log = CStr::from_bytes_until_nul(log).unwrap_or_default().to_string_lossy();
    let lines: Vec<_> = log.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    match lines[lines.len().saturating_sub(LOG_LINES)..].join(" | ") {
        end if end.is_empty() => cause,
        end => io::Error::new(cause.kind(), format!("{cause}; the verifier's log ends: {end}")),
    }
}

/// A loaded program that tests can run from several threads.
#[cfg(test)]
pub(crate) struct Runner(OwnedFd);

#[cfg(test)]
impl Object {
    pub(crate) fn runner(&self) -> io::Result<Runner> {
        // SAFETY: the object is live, and keeps its program's descriptor open.
        let fd = unsafe { BorrowedFd::borrow_raw(check(libbpf::bpf_program__fd(self.program()))?) };
        fd.try_clone_to_owned().map(Runner)
    }
}

#[cfg(test)]
impl Runner {
    /// Runs the program on a frame, and returns its verdict and the frame. Nothing is sent.
    pub(crate) fn test_run(&self, frame: &[u8]) -> io::Result<(u32, Vec<u8>)> {
        use std::os::fd::AsRawFd;

        let mut after = vec![0; frame.len() + 64];
        let mut options = libbpf::bpf_test_run_opts {
            sz: size_of::<libbpf::bpf_test_run_opts>() as _,
            data_in: frame.as_ptr().cast(),
            data_size_in: frame.len() as u32,
            data_out: after.as_mut_ptr().cast(),
            data_size_out: after.len() as u32,
            ..Default::default()
        };
        // SAFETY: both buffers have the sizes that the options give, and outlive the call.
        check(unsafe { libbpf::bpf_prog_test_run_opts(self.0.as_raw_fd(), &mut options) })?;
        after.truncate(options.data_size_out as usize);
        Ok((options.retval, after))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_program_is_explained_by_the_end_of_the_verifiers_log() {
        let mut elf = crate::port::program::STEER.to_vec();
        let call_frame_length = [0x85, 0, 0, 0, 188, 0, 0, 0];
        let at = elf.windows(8).position(|bytes| bytes == call_frame_length).unwrap();
        elf[at + 4..at + 6].copy_from_slice(&9999u16.to_le_bytes());
        let error = Object::load(&elf, &[]).unwrap_err().to_string();
        assert!(error.contains("invalid func unknown#9999"), "this test needs root: {error}");
    }
}
