//! A frame, and the memory and ports that the engine sees it through.

use crate::command::Report;
use crate::counter::Counter;
use crate::engine::router::PortId;

/// Where the frame starts in its [`Window`].
pub const HEADROOM: usize = 32;
/// What a frame may have beyond its MTU: the Ethernet header, and room for one tag.
#[cfg(feature = "af-xdp")]
pub(crate) const FRAME_OVERHEAD: usize = shim_atm::ethernet::HEADER_LEN + 4;

/// The bytes around the start of a frame: all that the engine ever touches.
///
/// Its size is fixed, so reading a header needs no bounds check. Whatever lies beyond the frame's
/// end is stale, and a back end keeps twice [`HEADROOM`] free before each frame that arrives.
pub type Window = [u8; HEADROOM + 64];

/// A frame in a back end's memory. It is not `Copy`: each frame has exactly one owner.
#[derive(Debug, PartialEq, Eq)]
#[must_use]
pub struct Frame {
    pub(crate) start: u32,
    pub(crate) len: u32,
}

impl Frame {
    /// The offset of the first byte in the back end's memory.
    #[inline]
    pub fn start(&self) -> usize {
        self.start as usize
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.len as usize
    }

    /// For the engine, which reads a batch several times before it forgets the originals.
    #[inline]
    pub(crate) fn take_over(&self) -> Self {
        Self { start: self.start, len: self.len }
    }

    /// Gives up bytes at the front; the caller has checked that they are there.
    #[inline]
    pub(crate) fn advance(&mut self, bytes: usize) {
        self.start += bytes as u32;
        self.len -= bytes as u32;
    }

    /// Takes bytes from the headroom.
    #[inline]
    pub(crate) fn retreat(&mut self, bytes: usize) {
        self.start -= bytes as u32;
        self.len += bytes as u32;
    }

    #[inline]
    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = len as u32;
    }
}

/// The memory that holds frames, and the ways out of the engine.
///
/// A method that takes a frame keeps it, even when it fails with the reason for the drop.
pub trait Backend {
    fn window(&mut self, frame: &Frame) -> &mut Window;
    fn duplicate(&mut self, frame: &Frame) -> Option<Frame>;
    fn transmit(&mut self, port: PortId, frame: Frame) -> Result<(), Counter>;
    /// Makes the frame arrive on `port` as far as Linux can tell.
    fn hand_to_kernel(&mut self, port: PortId, frame: Frame) -> Result<(), Counter>;
    fn discard(&mut self, frame: Frame);
    /// False if there was no room for it.
    fn report(&mut self, report: Report) -> bool;
}
