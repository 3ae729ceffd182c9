//! A window on the capture's bytes, decompressed if need be.

mod lz4;
mod source;

use std::io::{self, ErrorKind, Read};

use source::Source;

/// Small enough to stay in the cache. The window grows only for a record that is longer.
const WINDOW_LEN: usize = 128 << 10;

pub(crate) struct Input<R> {
    source: Source<R>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The compressed stream ended before its trailer.
    unfinished: bool,
}

impl<R: Read> Input<R> {
    pub(crate) fn new(reader: R) -> io::Result<Self> {
        let source = Source::new(reader)?;
        Ok(Self { source, buffer: vec![0; WINDOW_LEN], start: 0, end: 0, unfinished: false })
    }

    /// The next `len` bytes, which stay unread; `None` if the input ends first.
    #[inline]
    pub(crate) fn peek(&mut self, len: usize) -> io::Result<Option<&[u8]>> {
        if self.end - self.start < len {
            self.fill(len)?;
        }
        Ok(self.buffer[self.start..self.end].get(..len))
    }

    /// The next `len` bytes, or as many as can be read.
    pub(crate) fn sample(&mut self, len: usize) -> &[u8] {
        self.peek(len).ok();
        &self.buffer[self.start..self.end.min(self.start + len)]
    }

    /// Moves past `len` bytes that [`Self::peek`] has shown.
    #[inline]
    pub(crate) fn advance(&mut self, len: usize) {
        self.start += len;
    }

    /// The `len` bytes that were last moved past.
    #[inline]
    pub(crate) fn behind(&self, len: usize) -> &[u8] {
        &self.buffer[self.start - len..self.start]
    }

    /// Whether a compressed stream ended before its trailer.
    pub(crate) fn is_unfinished(&self) -> bool {
        self.unfinished
    }

    /// Once `peek` has failed: whether the input stopped in the middle of something.
    pub(crate) fn has_remainder(&self) -> bool {
        self.start < self.end || self.unfinished
    }

    pub(crate) fn bytes_consumed(&self) -> u64 {
        self.source.bytes_consumed()
    }

    #[cold]
    fn fill(&mut self, len: usize) -> io::Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        self.buffer.resize(len.max(self.buffer.len()), 0);
        while self.end < len && !self.unfinished {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.unfinished = true,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
