//! AF_XDP without an engine, for the traffic generator and the benchmark's baseline.
//!
//! Each type owns its UMEM and its rings, so no caller can touch a chunk that the kernel holds.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use crate::af_xdp::buffers::RING_SIZE;
use crate::af_xdp::ring::Descriptor;
use crate::af_xdp::umem::{Area, Layout, Socket, Umem};

const CHUNK_SIZE: u32 = 2048;

/// Sends frames on an interface's first queue.
#[derive(Debug)]
pub struct Sender {
    socket: Socket,
    area: Area,
    free: Vec<u64>,
}

/// Sends what arrives on one interface's first queue out of another's, unread and in copy mode.
///
/// An XDP program must redirect the frames to this value's descriptor.
#[derive(Debug)]
pub struct Repeater {
    from: Socket,
    to: Socket,
}

impl Sender {
    /// Uses zero-copy if the driver has it.
    pub fn open(interface: &str) -> io::Result<Self> {
        let open = |zero_copy| {
            let (umem, area) = Umem::register(layout(zero_copy))?;
            Ok(Self { socket: umem.bind(interface, 0)?, area, free: chunks().collect() })
        };
        open(true).or_else(|_: io::Error| open(false))
    }

    /// Has `fill` write each buffer that is not in use.
    #[doc(hidden)]
    pub fn fill_buffers(&mut self, mut fill: impl FnMut(&mut [u8])) {
        for &address in &self.free {
            fill(self.area.bytes_mut(address as usize, CHUNK_SIZE as usize));
        }
    }

    /// Queues a frame of `len` bytes that starts with `headers`; the rest is left from earlier
    /// frames. Returns false if every buffer is in use. Panics if either is longer than 2,048.
    #[inline]
    pub fn push(&mut self, headers: &[u8], len: usize) -> bool {
        assert!(headers.len().max(len) <= CHUNK_SIZE as usize);
        let Some(address) = self.free.pop() else { return false };
        self.area.bytes_mut(address as usize, headers.len()).copy_from_slice(headers);
        self.socket.tx().push(Descriptor { address, len: len as u32, options: 0 });
        true
    }

    /// Sends what is queued. Returns how many frames have left since the last call.
    #[inline]
    pub fn flush(&mut self) -> u32 {
        self.socket.tx().submit();
        self.socket.kick_tx();
        let completion = self.socket.completion();
        let done = completion.available();
        self.free.extend((0..done).map(|_| completion.pop()));
        completion.release();
        done
    }

    /// Whether every frame has left.
    pub fn is_idle(&self) -> bool {
        self.free.len() == RING_SIZE as usize
    }

    /// The mode that the kernel granted.
    pub fn is_zero_copy(&self) -> io::Result<bool> {
        self.socket.is_zero_copy()
    }
}

impl Repeater {
    pub fn open(from: &str, to: &str) -> io::Result<Self> {
        let (umem, _) = Umem::register(layout(false))?;
        let (mut from, to) = (umem.bind(from, 0)?, umem.bind(to, 0)?);
        chunks().for_each(|address| from.fill().push(address));
        from.fill().submit();
        Ok(Self { from, to })
    }

    /// Forwards the frames that have arrived, and does not wait for more.
    #[inline]
    pub fn repeat(&mut self) {
        let Self { from, to } = self;
        (0..from.rx().available()).for_each(|_| to.tx().push(from.rx().pop()));
        from.rx().release();
        to.tx().submit();
        to.kick_tx();
        (0..to.completion().available()).for_each(|_| from.fill().push(to.completion().pop()));
        to.completion().release();
        from.fill().submit();
    }
}

impl AsFd for Repeater {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.from.as_fd()
    }
}

/// The UMEM has only as many chunks as a ring has entries, so that no ring can overflow.
fn layout(zero_copy: bool) -> Layout {
    let (chunk_size, chunks, ring_size) = (CHUNK_SIZE, RING_SIZE, RING_SIZE);
    Layout { chunk_size, chunks, ring_size, zero_copy, multi_buffer: false }
}

fn chunks() -> impl Iterator<Item = u64> {
    (0..RING_SIZE).map(|chunk| (chunk * CHUNK_SIZE).into())
}
