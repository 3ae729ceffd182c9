//! A window on the capture's bytes, gunzipped if need be.

use std::io::{self, Chain, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

const GZIP_MAGIC: [u8; 2] = [0x1F, 0x8B];
/// Small enough to stay in the cache. The window grows only for a record that is longer.
const WINDOW_LEN: usize = 128 << 10;

pub(crate) struct Input<R> {
    source: Source<R>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The gzip stream ended before its trailer.
    unfinished: bool,
}

enum Source<R> {
    Plain(Counted<R>),
    Gzip(Box<MultiGzDecoder<Counted<R>>>),
}

/// The bytes that were read to recognise gzip, and then the rest.
struct Counted<R> {
    bytes: Chain<Cursor<Vec<u8>>, R>,
    count: u64,
}

impl<R: Read> Input<R> {
    pub(crate) fn new(mut reader: R) -> io::Result<Self> {
        let mut magic = Vec::new();
        reader.by_ref().take(GZIP_MAGIC.len() as u64).read_to_end(&mut magic)?;
        let is_gzip = magic == GZIP_MAGIC;
        let counted = Counted { bytes: Cursor::new(magic).chain(reader), count: 0 };
        let source = match is_gzip {
            true => Source::Gzip(Box::new(MultiGzDecoder::new(counted))),
            false => Source::Plain(counted),
        };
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

    /// Once `peek` has failed: whether the input stopped in the middle of something.
    pub(crate) fn has_remainder(&self) -> bool {
        self.start < self.end || self.unfinished
    }

    pub(crate) fn bytes_consumed(&self) -> u64 {
        match &self.source {
            Source::Plain(counted) => counted.count,
            Source::Gzip(decoder) => decoder.get_ref().count,
        }
    }

    #[cold]
    fn fill(&mut self, len: usize) -> io::Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        self.buffer.resize(len.max(self.buffer.len()), 0);
        while self.end < len && !self.unfinished {
            let room = &mut self.buffer[self.end..];
            let result = match &mut self.source {
                Source::Plain(counted) => counted.read(room),
                Source::Gzip(decoder) => decoder.read(room),
            };
            match result {
                Ok(0) => break,
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.unfinished = true,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.bytes.read(buffer).inspect(|&count| self.count += count as u64)
    }
}
