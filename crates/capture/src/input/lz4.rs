//! A file of LZ4 frames.
//!
//! `lz4_flex` decodes one frame, and takes a file that is cut short between two blocks for a
//! complete one. So it is handed a block at a time, and this module follows where frames end.
//!
//! ```text
//! Frame       | Magic | Flags 8 | Block Size 8 | optional fields | Check 8 | blocks | 0 | checksum
//! Block       | Stored 1, Length 31 | data | checksum
//! Legacy      | Magic | blocks
//! Skippable   | Magic | Length | data
//! ```

use std::collections::VecDeque;
use std::io::{self, BufRead, ErrorKind, Read};

use lz4_flex::frame::FrameDecoder;

const MAGIC: u32 = 0x184D_2204;
const LEGACY_MAGIC: u32 = 0x184C_2102;
const FIRST_SKIPPABLE_MAGIC: u32 = 0x184D_2A50;
const LAST_SKIPPABLE_MAGIC: u32 = 0x184D_2A5F;
const END_MARK: u32 = 0;
const STORED: u32 = 1 << 31;
/// A legacy block holds 8 MiB, and may have grown a little.
const MAX_BLOCK_LEN: u32 = 9 << 20;

/// A flag, and the length of the field that it announces.
type OptionalField = (u8, u32);
const DICTIONARY_ID: OptionalField = (0x01, 4);
const CONTENT_CHECKSUM: OptionalField = (0x04, 4);
const CONTENT_SIZE: OptionalField = (0x08, 8);
const BLOCK_CHECKSUM: OptionalField = (0x10, 4);

pub(super) struct Lz4Decoder<R> {
    source: R,
    decoder: FrameDecoder<VecDeque<u8>>,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    BetweenFrames,
    Frame { flags: u8 },
    LegacyFrame,
}

impl<R: BufRead> Lz4Decoder<R> {
    pub(super) fn new(source: R) -> Self {
        Self { source, decoder: FrameDecoder::new(VecDeque::new()), state: State::BetweenFrames }
    }

    pub(super) fn get_ref(&self) -> &R {
        &self.source
    }

    /// Hands the decoder the next header, block or end mark.
    fn feed(&mut self) -> io::Result<()> {
        let field_len = |flags: u8, (flag, len): OptionalField| len * u32::from(flags & flag != 0);
        let word = self.read_word()?;
        let len = match (self.state, word) {
            (State::Frame { flags }, END_MARK) => {
                self.state = State::BetweenFrames;
                field_len(flags, CONTENT_CHECKSUM)
            }
            (State::Frame { flags }, len) => (len & !STORED) + field_len(flags, BLOCK_CHECKSUM),
            (_, MAGIC) => {
                let flags = *self.source.fill_buf()?.first().ok_or(ErrorKind::UnexpectedEof)?;
                self.start(State::Frame { flags });
                3 + field_len(flags, CONTENT_SIZE) + field_len(flags, DICTIONARY_ID)
            }
            (_, LEGACY_MAGIC) => {
                self.start(State::LegacyFrame);
                0
            }
            (_, FIRST_SKIPPABLE_MAGIC..=LAST_SKIPPABLE_MAGIC) => {
                let len = self.read_word()?;
                return copy_exactly(&mut self.source, len, &mut io::sink());
            }
            (State::LegacyFrame, len) => len,
            (State::BetweenFrames, _) => return Err(io::Error::other("no frame follows the last")),
        };
        if len > MAX_BLOCK_LEN {
            return Err(io::Error::other(format!("a block claims to have {len} bytes")));
        }
        self.decoder.get_mut().extend(word.to_le_bytes());
        copy_exactly(&mut self.source, len, self.decoder.get_mut())
    }

    fn start(&mut self, state: State) {
        (self.decoder, self.state) = (FrameDecoder::new(VecDeque::new()), state);
    }

    fn read_word(&mut self) -> io::Result<u32> {
        let mut word = [0; 4];
        self.source.read_exact(&mut word)?;
        Ok(u32::from_le_bytes(word))
    }
}

impl<R: BufRead> Read for Lz4Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.decoder.read(buffer)?;
            let may_end = !matches!(self.state, State::Frame { .. });
            if count > 0 || buffer.is_empty() || may_end && self.source.fill_buf()?.is_empty() {
                return Ok(count);
            }
            self.feed()?;
        }
    }
}

fn copy_exactly(from: impl Read, len: u32, to: &mut impl io::Write) -> io::Result<()> {
    match io::copy(&mut from.take(len.into()), to)? == u64::from(len) {
        true => Ok(()),
        false => Err(ErrorKind::UnexpectedEof.into()),
    }
}
