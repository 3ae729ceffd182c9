//! A fixed set of descriptors that a worker sleeps on.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

/// Descriptors to wait for, listed once. Unlike epoll, it costs the kernel's receive path nothing
/// while nobody waits.
#[derive(Debug)]
pub struct PollSet(Vec<libc::pollfd>);

impl PollSet {
    pub fn new<'a>(descriptors: impl IntoIterator<Item = BorrowedFd<'a>>) -> Self {
        let entry = |fd: BorrowedFd<'_>| libc::pollfd {
            fd: fd.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        Self(descriptors.into_iter().map(entry).collect())
    }

    /// Returns when a descriptor is readable, when the time is up, or at a signal.
    pub fn wait(&mut self, timeout: Option<Duration>) {
        let timeout = timeout.map(|timeout| libc::timespec {
            tv_sec: timeout.as_secs() as _,
            tv_nsec: timeout.subsec_nanos().into(),
        });
        let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
        // SAFETY: the list is valid for its length, and the time-out is null or valid.
        unsafe { libc::ppoll(self.0.as_mut_ptr(), self.0.len() as _, timeout, std::ptr::null()) };
    }

    pub fn is_ready(&self, index: usize) -> bool {
        self.0[index].revents != 0
    }
}
