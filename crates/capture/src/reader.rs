//! The reader, and what its two file formats have in common.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use super::input::Input;
use super::pcap::Pcap;
use super::pcapng::{self, Pcapng};
use super::{Error, MAX_PACKET_LEN, Packet};

/// Streams a capture. Its memory depends on the longest record, not on the length of the file.
pub struct Reader<R> {
    input: Input<R>,
    format: Format,
    file_len: Option<u64>,
    packets: u64,
    cut_short: bool,
}

enum Format {
    Pcap(Pcap),
    Pcapng(Pcapng),
}

/// Why a format has no packet to give.
pub(super) enum Stop {
    End,
    Damaged(String),
    LinkType(u16),
    Io(io::Error),
}

#[derive(Clone, Copy, Default)]
pub(super) enum ByteOrder {
    #[default]
    Little,
    Big,
}

/// Opens a file, or standard input for `-`. Errors do not name the path; the caller adds it.
pub fn open(path: &Path) -> Result<Reader<Box<dyn Read + Send>>, Error> {
    if path == Path::new("-") {
        return match io::stdin().is_terminal() {
            true => Err(Error::Terminal),
            false => Reader::new(Box::new(io::stdin())),
        };
    }
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    if metadata.is_dir() {
        return Err(Error::Directory);
    }
    let reader = Reader::new(Box::new(file) as Box<dyn Read + Send>)?;
    Ok(Reader { file_len: metadata.is_file().then_some(metadata.len()), ..reader })
}

impl<R: Read> Reader<R> {
    /// Reads the file's header. `reader` needs no buffer of its own.
    pub fn new(reader: R) -> Result<Self, Error> {
        let mut input = Input::new(reader)?;
        let format = match input.peek(4)?.and_then(<[u8]>::first_chunk).copied() {
            Some(pcapng::MAGIC) => Format::Pcapng(Pcapng::new(&mut input)?),
            Some(magic) => Format::Pcap(Pcap::new(magic, &mut input)?),
            None if input.has_remainder() => return Err(Error::NotCapture),
            None => return Err(Error::Empty),
        };
        Ok(Self { input, format, file_len: None, packets: 0, cut_short: false })
    }

    /// `None` at the end, after which [`Self::warning`] may have something to say.
    #[inline]
    pub fn next_packet(&mut self) -> Result<Option<Packet<'_>>, Error> {
        let found = match &mut self.format {
            Format::Pcap(pcap) => pcap.advance(&mut self.input),
            Format::Pcapng(pcapng) => pcapng.advance(&mut self.input),
        };
        match found {
            Ok(len) => {
                self.packets += 1;
                let record = self.input.behind(len);
                Ok(Some(match &self.format {
                    Format::Pcap(pcap) => pcap.packet(record),
                    Format::Pcapng(pcapng) => pcapng.packet(record),
                }))
            }
            Err(Stop::End) => {
                self.cut_short = self.input.has_remainder();
                Ok(None)
            }
            Err(Stop::Damaged(cause)) => Err(Error::Damaged { packets: self.packets, cause }),
            Err(Stop::LinkType(code)) => Err(Error::LinkType(code)),
            Err(Stop::Io(error)) => Err(error.into()),
        }
    }

    /// A line for the user, if the capture stopped in the middle of a record.
    pub fn warning(&self) -> Option<String> {
        self.cut_short.then(|| format!("the capture is cut short after packet {}", self.packets))
    }

    /// How much of the source has been read, before any gunzipping: at the end, all of it.
    pub fn bytes_consumed(&self) -> u64 {
        self.input.bytes_consumed()
    }

    /// The length of the file, if [`open`] found a regular one.
    pub fn file_len(&self) -> Option<u64> {
        self.file_len
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Refuses a length that only damage can explain, before anything waits for that many bytes.
#[inline]
pub(super) fn checked_packet_len(len: u32) -> Result<usize, Stop> {
    match len as usize {
        len @ ..=MAX_PACKET_LEN => Ok(len),
        _ => Err(Stop::Damaged(format!("a packet claims to have {len} bytes"))),
    }
}

/// Callers check first that `bytes` is long enough.
impl ByteOrder {
    #[inline]
    pub(super) fn u16(self, bytes: &[u8], at: usize) -> u16 {
        u16::from_le_bytes(self.little_endian(bytes, at))
    }

    #[inline]
    pub(super) fn u32(self, bytes: &[u8], at: usize) -> u32 {
        u32::from_le_bytes(self.little_endian(bytes, at))
    }

    pub(super) fn i64(self, bytes: &[u8], at: usize) -> i64 {
        i64::from_le_bytes(self.little_endian(bytes, at))
    }

    #[inline]
    fn little_endian<const N: usize>(self, bytes: &[u8], at: usize) -> [u8; N] {
        let mut field = [0; N];
        field.copy_from_slice(&bytes[at..at + N]);
        if let Self::Big = self {
            field.reverse();
        }
        field
    }
}
