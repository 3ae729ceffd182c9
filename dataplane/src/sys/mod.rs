//! Safe wrappers for the system calls that no crate covers.

#![allow(unsafe_code)]

mod arrival;
mod bpf;
mod ethtool;
mod heap;
mod iptables;
mod lifeline;
mod packet;
mod poll;
mod tap;

use std::io;
use std::os::fd::{AsFd, AsRawFd};

pub(crate) use bpf::link_info;
pub use bpf::{NetfilterLink, Tcx};
pub use ethtool::{DriverSettings, Ethtool};
#[doc(hidden)]
pub use heap::{map_large_allocations, trim_heap};
pub use iptables::LegacyTable;
#[doc(hidden)]
pub use lifeline::Lifeline;
pub use packet::{Instruction, PacketSocket, claim_ip_protocol};
pub use poll::PollSet;
pub use tap::Tap;

/// Converts the result of a system call, which is negative if `errno` holds an error.
fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Converts the result of a libbpf function, which returns an error's number negated.
pub(crate) fn check_libbpf(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(result) }
}

pub(crate) fn set_option<T>(fd: impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (fd, len) = (fd.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads, and `value` is valid for `len` bytes.
    check(unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), len) })
        .map(drop)
}

/// A structure that `getsockopt` fills in.
///
/// # Safety
///
/// It must consist of integers alone, so that any bytes are a valid value.
pub(crate) unsafe trait OptionValue {}

// SAFETY: all its fields are integers.
unsafe impl OptionValue for libc::xdp_mmap_offsets {}
// SAFETY: all its fields are integers.
unsafe impl OptionValue for libc::xdp_options {}
// SAFETY: all its fields are integers.
unsafe impl OptionValue for libc::xdp_statistics {}

/// Fields that an older kernel does not know are zero.
pub(crate) fn get_option<T: OptionValue>(fd: impl AsFd, level: i32, name: i32) -> io::Result<T> {
    // SAFETY: any bytes are a valid `T`.
    let mut value: T = unsafe { std::mem::zeroed() };
    let (fd, mut len) = (fd.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are a valid `T`.
    check(unsafe { libc::getsockopt(fd, level, name, (&raw mut value).cast(), &mut len) })?;
    Ok(value)
}

/// An `ioctl` request that names an interface, and is otherwise zero.
fn interface_request(name: &str) -> io::Result<libc::ifreq> {
    // SAFETY: `ifreq` is plain data, for which all zeroes is a valid value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    if name.len() >= request.ifr_name.len() {
        return Err(io::Error::from_raw_os_error(libc::ENODEV));
    }
    for (to, from) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    Ok(request)
}
