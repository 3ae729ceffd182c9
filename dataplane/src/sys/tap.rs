//! A TAP interface: a frame that is written to it arrives in Linux.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use super::{check, interface_request};

/// A TAP device that exists for as long as this value does.
#[derive(Debug)]
pub struct Tap {
    file: File,
    name: String,
}

impl Tap {
    /// The kernel replaces `%d` in `pattern` with the first free number.
    pub fn create(pattern: &str) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        let mut request = interface_request(pattern)?;
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`.
        check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
        let name = request.ifr_name.iter().take_while(|&&c| c != 0).map(|&c| c as u8 as char);
        Ok(Self { file, name: name.collect() })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Makes one frame, given in pieces, arrive on the device.
    pub fn inject(&self, frame: &[IoSlice<'_>]) -> io::Result<()> {
        (&self.file).write_vectored(frame).map(drop)
    }
}
