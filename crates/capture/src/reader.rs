//! Opens a capture in either format, and streams its packets.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use crate::input::Input;
use crate::pcap::Pcap;
use crate::pcapng::{self, Pcapng};
use crate::record::Stop;
use crate::{Error, Opaque, Packet};

/// Streams a capture. Its memory depends on the longest record, not on the length of the file.
pub struct Reader<R> {
    input: Input<R>,
    format: Format,
    file_len: Option<u64>,
    packets: u64,
    cut_short: bool,
}

/// All that a capture says of one packet.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub packet: Packet<'a>,
    /// Why it has no EtherType.
    pub opaque: Option<Opaque>,
    /// Empty, unless the file is pcapng and has one.
    pub comment: &'a [u8],
}

enum Format {
    Pcap(Pcap),
    Pcapng(Pcapng),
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
            None if input.is_unfinished() => return Err(Error::HeaderCutShort),
            None if input.has_remainder() => return Err(Error::NotCapture),
            None => return Err(Error::Empty),
        };
        Ok(Self { input, format, file_len: None, packets: 0, cut_short: false })
    }

    /// `None` at the end, after which [`Self::warning`] may have something to say.
    #[inline]
    pub fn next_packet(&mut self) -> Result<Option<Packet<'_>>, Error> {
        Ok(self.next_frame()?.map(|(packet, _)| packet))
    }

    /// As [`Self::next_packet`], and with the reason if the packet has no EtherType.
    #[inline]
    pub fn next_frame(&mut self) -> Result<Option<(Packet<'_>, Option<Opaque>)>, Error> {
        Ok(self.next_record()?.map(|record| (record.packet, record.opaque)))
    }

    /// As [`Self::next_frame`], and with the packet's comment.
    #[doc(hidden)]
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, Error> {
        let found = match &mut self.format {
            Format::Pcap(pcap) => pcap.advance(&mut self.input),
            Format::Pcapng(pcapng) => pcapng.advance(&mut self.input),
        };
        match found {
            Ok(len) => {
                self.packets += 1;
                let record = self.input.behind(len);
                let ((mut packet, link), comment) = match &self.format {
                    Format::Pcap(pcap) => (pcap.packet(record), &[][..]),
                    Format::Pcapng(pcapng) => (pcapng.packet(record), pcapng.comment(record)),
                };
                let opaque = link.strip(&mut packet).err();
                Ok(Some(Record { packet, opaque, comment }))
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

    /// How much of the source has been read, before any decompression: at the end, all of it.
    pub fn bytes_consumed(&self) -> u64 {
        self.input.bytes_consumed()
    }

    /// The length of the file, if [`open`] found a regular one.
    pub fn file_len(&self) -> Option<u64> {
        self.file_len
    }
}
