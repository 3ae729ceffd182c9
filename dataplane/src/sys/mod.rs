//! Safe wrappers for the system calls that no crate covers.

#![allow(unsafe_code)]

mod bpf;
mod ethtool;
mod iptables;
mod packet;
mod poll;
mod tap;

use std::io;
use std::os::fd::{AsFd, AsRawFd};

pub use bpf::{NetfilterLink, Tcx};
pub use ethtool::{DriverSettings, Ethtool};
pub use iptables::LegacyTable;
pub use packet::{Instruction, PacketSocket, claim_ip_protocol};
pub use poll::PollSet;
pub use tap::Tap;

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub(crate) fn set_option<T>(fd: impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (fd, len) = (fd.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads, and `value` is valid for `len` bytes.
    check(unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), len) })
        .map(drop)
}

pub(crate) fn get_option<const N: usize>(
    fd: impl AsFd,
    level: i32,
    name: i32,
) -> io::Result<[u64; N]> {
    let mut value = [0; N];
    let (fd, mut len) = (fd.as_fd().as_raw_fd(), size_of_val(&value) as libc::socklen_t);
    // SAFETY: the kernel writes at most `len` bytes, and any bytes make valid integers.
    check(unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &mut len) })?;
    Ok(value)
}

/// An empty request about one interface.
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
