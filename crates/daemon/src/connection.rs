//! A stream that never makes the control thread wait.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::Instant;

use mio::Interest;

use crate::wake_on;

const MAX_REQUEST: usize = 8 << 10;

pub(crate) struct Connection<S> {
    stream: S,
    /// No more than one byte beyond the limit is kept.
    pub(crate) input: Vec<u8>,
    pub(crate) output: VecDeque<u8>,
    /// The other end will send no more.
    pub(crate) ended: bool,
    pub(crate) broken: bool,
    /// Since when output has waited, and the other end has taken none of it.
    pub(crate) stalled_since: Option<Instant>,
}

impl<S: Read + Write + AsFd> Connection<S> {
    /// The stream must not block.
    pub(crate) fn new(stream: S, registry: &mio::Registry) -> io::Result<Self> {
        wake_on(registry, &stream, Interest::READABLE | Interest::WRITABLE)?;
        Ok(Self {
            stream,
            input: Vec::new(),
            output: VecDeque::new(),
            ended: false,
            broken: false,
            stalled_since: None,
        })
    }

    pub(crate) fn is_oversized(&self) -> bool {
        self.input.len() > MAX_REQUEST
    }

    pub(crate) fn receive(&mut self) {
        if self.ended || self.is_oversized() {
            return;
        }
        let room = MAX_REQUEST + 1 - self.input.len();
        match Read::by_ref(&mut self.stream).take(room as u64).read_to_end(&mut self.input) {
            Ok(_) => self.ended = !self.is_oversized(),
            Err(error) => self.broken |= error.kind() != ErrorKind::WouldBlock,
        }
    }

    pub(crate) fn send(&mut self) {
        while !self.output.is_empty() && !self.broken {
            match self.stream.write(self.output.as_slices().0) {
                Ok(len) => {
                    self.output.drain(..len);
                    self.stalled_since = None;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.stalled_since.get_or_insert_with(Instant::now);
                    return;
                }
                Err(error) => self.broken = error.kind() != ErrorKind::Interrupted,
            }
        }
    }
}
