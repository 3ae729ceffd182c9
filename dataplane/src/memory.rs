//! A back end without I/O: frames go in as bytes and come out in a list.

use crate::{Backend, Counter, Frame, HEADROOM, PortId, Report, Window};

/// Where the engine sent a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Port(PortId),
    /// To Linux, as having arrived on this port.
    Kernel(PortId),
}

/// Holds frames from [`Memory::load`] until [`Memory::clear`].
#[derive(Debug, Default)]
pub struct Memory {
    bytes: Vec<u8>,
    used: usize,
    held: usize,
    pub sent: Vec<(Exit, Frame)>,
    pub reports: Vec<Report>,
}

impl Memory {
    pub fn load(&mut self, bytes: &[u8]) -> Frame {
        let frame = self.allocate(bytes.len());
        self.bytes_mut(&frame).copy_from_slice(bytes);
        frame
    }

    /// A frame with stale contents, for the caller to fill.
    pub fn allocate(&mut self, len: usize) -> Frame {
        let start = self.used + 2 * HEADROOM;
        self.used = (start + len + size_of::<Window>()).next_multiple_of(64);
        if self.used > self.bytes.len() {
            // Not zero, so that a field which the engine forgets to write shows.
            self.bytes.resize(self.used, 0xEE);
        }
        self.held += 1;
        Frame { start: start as u32, len: len as u32 }
    }

    #[inline]
    pub fn bytes(&self, frame: &Frame) -> &[u8] {
        &self.bytes[frame.start()..][..frame.size()]
    }

    #[inline]
    pub fn bytes_mut(&mut self, frame: &Frame) -> &mut [u8] {
        &mut self.bytes[frame.start()..][..frame.size()]
    }

    /// Frames that were neither discarded nor are in `sent`: zero, once a batch is through.
    pub fn unaccounted(&self) -> usize {
        self.held - self.sent.len()
    }

    /// Forgets every frame, and keeps the reports.
    pub fn clear(&mut self) {
        self.sent.clear();
        (self.used, self.held) = (0, 0);
    }
}

impl Backend for Memory {
    #[inline]
    fn window(&mut self, frame: &Frame) -> &mut Window {
        let around = &mut self.bytes[frame.start() - HEADROOM..];
        around.first_chunk_mut().expect("every frame is allocated with room for its window")
    }

    fn duplicate(&mut self, frame: &Frame) -> Option<Frame> {
        let copy = self.allocate(frame.size());
        self.bytes.copy_within(frame.start()..frame.start() + frame.size(), copy.start());
        Some(copy)
    }

    #[inline(always)]
    fn transmit(&mut self, port: PortId, frame: Frame) -> Result<(), Counter> {
        self.sent.push((Exit::Port(port), frame));
        Ok(())
    }

    fn hand_to_kernel(&mut self, port: PortId, frame: Frame) -> Result<(), Counter> {
        self.sent.push((Exit::Kernel(port), frame));
        Ok(())
    }

    fn discard(&mut self, _: Frame) {
        self.held -= 1;
    }

    fn report(&mut self, report: Report) -> bool {
        self.reports.push(report);
        true
    }
}
