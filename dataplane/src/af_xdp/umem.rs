//! The UMEM: the packet buffers that all of a worker's ports share with the kernel.
//!
//! A UMEM is divided into equal chunks, each of which belongs either to the kernel or to us.
//! Nothing in this file tracks which, so a user of [`Area`] must borrow a chunk's bytes only
//! between taking the chunk from a ring and putting it in one. The workers' `Pool` and the types
//! in [`crate::xdp::direct`] keep that rule. Another crate can make a [`Umem`] only with the
//! deprecated `Umem::new`, and must then keep the rule itself.

#![allow(unsafe_code)]

use std::io;
use std::ptr::NonNull;

pub use super::socket::Socket;
use super::xsk::{BindOptions, XskUmem};

/// The bytes that the kernel leaves free at the start of each chunk (`XDP_PACKET_HEADROOM`).
/// It does so in copy mode too, however little headroom the driver's own buffers have.
pub const KERNEL_HEADROOM: usize = 256;

/// The shape of a UMEM, and the mode of every socket on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// 2048 or 4096.
    pub chunk_size: u32,
    pub chunks: u32,
    /// The most frames that wait in one ring.
    pub ring_size: u32,
    pub zero_copy: bool,
    /// Whether a frame may span several chunks (`XDP_USE_SG`, since Linux 6.6).
    pub multi_buffer: bool,
}

/// Packet buffers that are registered with the kernel.
#[derive(Debug)]
pub struct Umem {
    inner: XskUmem,
    layout: Layout,
}

/// The bytes of a UMEM. Each UMEM has exactly one `Area`, whose user must not touch the chunks
/// that the kernel holds.
#[derive(Debug)]
pub struct Area {
    bytes: NonNull<[u8]>,
    /// Keeps `bytes` mapped.
    _umem: XskUmem,
}

// SAFETY: the mapping belongs to no thread, and an `Area` is its only view.
unsafe impl Send for Area {}

impl Layout {
    /// The number of entries in each of a socket's rings. In zero-copy, the fill and RX rings also
    /// need room for all the chunks that the NIC's own ring holds.
    pub(crate) fn ring_entries(&self) -> u32 {
        if self.zero_copy { 4 * self.ring_size } else { self.ring_size }
    }
}

impl Umem {
    /// Allocates the chunks and registers them with the kernel, which pins them in memory.
    pub(crate) fn register(layout: Layout) -> io::Result<(Self, Area)> {
        let (inner, bytes) = XskUmem::new(layout.chunk_size, layout.chunks, layout.ring_entries())?;
        let area = Area { bytes, _umem: inner.clone() };
        Ok((Self { inner, layout }, area))
    }

    /// Binds a socket to one queue of an interface. The first socket of a UMEM sets the mode for
    /// all of them. A later socket can be bound only while an earlier one is still open.
    pub fn bind(&self, interface: &str, queue: u32) -> io::Result<Socket> {
        let Layout { zero_copy, multi_buffer, .. } = self.layout;
        let ring_entries = self.layout.ring_entries();
        let options = BindOptions { ring_entries, zero_copy, multi_buffer };
        Socket::new(self.inner.bind(interface, queue, options)?)
    }
}

impl Area {
    /// Panics if the range is not within the UMEM.
    #[inline]
    pub fn bytes(&self, start: usize, len: usize) -> &[u8] {
        // SAFETY: the range is mapped, and `&self` rules out a mutable borrow.
        unsafe { self.range(start, len).as_ref() }
    }

    #[inline]
    pub fn bytes_mut(&mut self, start: usize, len: usize) -> &mut [u8] {
        // SAFETY: the range is mapped, and `&mut self` rules out any other borrow.
        unsafe { self.range(start, len).as_mut() }
    }

    pub fn copy(&mut self, from: usize, to: usize, len: usize) {
        // SAFETY: both ranges are mapped, and `&mut self` rules out any borrow.
        unsafe { self.range(from, len).cast::<u8>().copy_to(self.range(to, len).cast(), len) }
    }

    #[inline]
    fn range(&self, start: usize, len: usize) -> NonNull<[u8]> {
        assert!(start.checked_add(len).is_some_and(|end| end <= self.bytes.len()));
        // SAFETY: checked just above.
        NonNull::slice_from_raw_parts(unsafe { self.bytes.cast().add(start) }, len)
    }
}
