//! The datagrams that a replay would forward, for a caller that sends them through real nodes.

use std::io::Read;
use std::time::Duration;

use control::config::Config;

use super::clock::Clock;
use super::datagram::Admission;
use super::labels::Labels;
use crate::{Error, Reader};

/// Streams a capture's datagrams as a replay takes them, with wrong header checksums corrected.
#[doc(hidden)]
pub struct Datagrams<R> {
    reader: Reader<R>,
    labels: Labels,
    admission: Admission,
    clock: Clock,
}

impl<R: Read> Datagrams<R> {
    /// Leaves out those whose TTL would run out within `hops` routers.
    pub fn new(reader: Reader<R>, hops: u8) -> Self {
        let config = Config::default();
        let (admission, clock) = (Admission::new(&config, hops, true), Clock::new(&config.policy));
        Self { reader, labels: Labels::default(), admission, clock }
    }

    /// Fills `buffer` with the next datagram, and returns its time from the capture's start. Zeros
    /// stand for what was not captured.
    pub fn read(&mut self, buffer: &mut Vec<u8>) -> Result<Option<Duration>, Error> {
        while let Some(frame) = self.reader.next_record()? {
            self.clock.advance(frame.packet.time);
            let packet = self.labels.remove(&frame.packet, frame.comment);
            if let Some(Ok(datagram)) = packet.map(|packet| self.admission.admit(&packet)) {
                buffer.resize(datagram.summary.total_len(), 0);
                datagram.copy_to(buffer);
                return Ok(Some(self.clock.elapsed()));
            }
        }
        Ok(None)
    }
}
