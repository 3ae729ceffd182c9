//! When a frame reached a socket, by the timestamp that the kernel gave it.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant, SystemTime};

use super::{PacketSocket, check, set_option};

/// Room for one control message with a timestamp, aligned as the kernel writes it.
#[repr(C)]
struct Stamp {
    header: libc::cmsghdr,
    time: libc::timespec,
}

impl PacketSocket {
    /// Makes the kernel note when each frame arrives.
    #[doc(hidden)]
    pub fn stamp_arrivals(&self) -> io::Result<()> {
        set_option(self, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, &1)
    }

    /// As [`Self::try_receive`], with the time at which the frame arrived. That is the present
    /// without [`Self::stamp_arrivals`], and if the time of day has just been set back.
    #[doc(hidden)]
    pub fn try_receive_stamped(&self, buffer: &mut [u8]) -> io::Result<(usize, Instant)> {
        // SAFETY: both are plain data, for which all zeroes is a valid value.
        let (mut message, mut stamp): (libc::msghdr, Stamp) = unsafe { std::mem::zeroed() };
        let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
        (message.msg_control, message.msg_controllen) =
            ((&raw mut stamp).cast(), size_of::<Stamp>() as _);
        // SAFETY: `message` points to `buffer` and `stamp` with their sizes, and any bytes that the
        // kernel writes there are valid.
        let len =
            unsafe { libc::recvmsg(self.as_fd().as_raw_fd(), &mut message, libc::MSG_DONTWAIT) };
        let len = check(len as libc::c_int)? as usize;
        // The stamp is a time of day, so both clocks are read. In this order, a pause between the
        // two makes a frame seem older than it is, and never younger.
        let now = Instant::now();
        let age = || {
            let Stamp { header, time } = stamp;
            let time = Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?);
            let is_stamped = header.cmsg_type == libc::SCM_TIMESTAMPNS;
            SystemTime::UNIX_EPOCH.checked_add(time).filter(|_| is_stamped)?.elapsed().ok()
        };
        Ok((len, age().and_then(|age| now.checked_sub(age)).unwrap_or(now)))
    }
}
