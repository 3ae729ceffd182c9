//! Whole Ethernet frames, in and out of one interface.

use std::io::ErrorKind;
use std::os::unix::net::UnixDatagram;

use anyhow::Result;
use dataplane::sys::PacketSocket;
use lab::{Namespace, wait_for};
use rustix::net::netdevice::name_to_index;

/// Keeps the frames that arrive from the moment it is opened, up to some megabytes.
pub(crate) struct Wire(PacketSocket);

impl Wire {
    pub(crate) fn open(namespace: &Namespace, interface: &str) -> Result<Self> {
        namespace.enter(|| {
            let any_socket = UnixDatagram::unbound()?;
            PacketSocket::open(name_to_index(any_socket, interface)?, &[]).map(Self)
        })
    }

    /// Waits while the link is full.
    pub(crate) fn send(&self, frame: &[u8]) -> Result<()> {
        wait_for("room on the link", || match self.offer(frame) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::EAGAIN)) => {
                Ok(None)
            }
            result => Ok(Some(result?)),
        })
    }

    pub(crate) fn offer(&self, frame: &[u8]) -> std::io::Result<()> {
        self.0.send(frame)
    }

    /// Waits for a frame that is `wanted`, and discards those before it.
    pub(crate) fn expect(&self, what: &str, wanted: impl Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        wait_for(what, || {
            while let Some(frame) = self.receive()? {
                if wanted(&frame) {
                    return Ok(Some(frame));
                }
            }
            Ok(None)
        })
    }

    /// The frames that have arrived and not been read yet.
    pub(crate) fn drain(&self) -> Result<Vec<Vec<u8>>> {
        std::iter::from_fn(|| self.receive().transpose()).collect()
    }

    fn receive(&self) -> Result<Option<Vec<u8>>> {
        let mut buffer = [0; 1 << 14];
        match self.0.try_receive(&mut buffer) {
            Ok(len) => Ok(Some(buffer[..len].to_vec())),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}
