//! Recognises a compressed file by its first bytes, and decompresses it as it is read.

use std::io::{self, BufReader, Chain, Cursor, ErrorKind, Read};

use bzip2::bufread::MultiBzDecoder;
use flate2::bufread::MultiGzDecoder;
use liblzma::bufread::XzDecoder;
use liblzma::stream::{self, Stream};

use super::lz4::Lz4Decoder;

const MAGIC_LEN: u64 = 4;
const BUFFER_LEN: usize = 32 << 10;
/// A zstd or xz file says how large a window it needs. 128 MiB is enough for every preset of
/// both. The other formats cannot ask for as much.
const MAX_WINDOW_LOG: u32 = 27;
/// What an xz decoder needs beside its window.
const XZ_OVERHEAD: u64 = 1 << 20;

/// The bytes of a capture.
pub(super) enum Source<R> {
    Plain(Counted<R>),
    Gzip(Box<MultiGzDecoder<Buffered<R>>>),
    Zstd(zstd::Decoder<'static, Buffered<R>>),
    Xz(Box<XzDecoder<Buffered<R>>>),
    Bzip2(MultiBzDecoder<Buffered<R>>),
    Lz4(Box<Lz4Decoder<Buffered<R>>>),
}

type Buffered<R> = BufReader<Counted<R>>;

/// The file itself: the bytes that were read to recognise it, and then the rest.
pub(super) struct Counted<R> {
    bytes: Chain<Cursor<Vec<u8>>, R>,
    count: u64,
    /// The last read failed, so the error is not the decompressor's.
    failed: bool,
}

impl<R: Read> Source<R> {
    pub(super) fn new(mut reader: R) -> io::Result<Self> {
        let mut magic = Vec::new();
        reader.by_ref().take(MAGIC_LEN).read_to_end(&mut magic)?;
        let bytes = Cursor::new(magic.clone()).chain(reader);
        let file = Counted { bytes, count: 0, failed: false };
        let buffered = |file| BufReader::with_capacity(BUFFER_LEN, file);
        Ok(match magic[..] {
            [0x1F, 0x8B, ..] => Self::Gzip(Box::new(MultiGzDecoder::new(buffered(file)))),
            // `pzstd` starts with a skippable frame.
            [0x28, 0xB5, 0x2F, 0xFD] | [0x50..=0x5F, 0x2A, 0x4D, 0x18] => {
                let mut decoder = zstd::Decoder::with_buffer(buffered(file))?;
                decoder.window_log_max(MAX_WINDOW_LOG)?;
                Self::Zstd(decoder)
            }
            [0xFD, b'7', b'z', b'X'] => {
                let limit = (1 << MAX_WINDOW_LOG) + XZ_OVERHEAD;
                let stream = Stream::new_stream_decoder(limit, stream::CONCATENATED)?;
                Self::Xz(Box::new(XzDecoder::new_stream(buffered(file), stream)))
            }
            [b'B', b'Z', b'h', b'1'..=b'9'] => Self::Bzip2(MultiBzDecoder::new(buffered(file))),
            [0x04, 0x22, 0x4D, 0x18] | [0x02, 0x21, 0x4C, 0x18] => {
                Self::Lz4(Box::new(Lz4Decoder::new(buffered(file))))
            }
            _ => Self::Plain(file),
        })
    }

    pub(super) fn bytes_consumed(&self) -> u64 {
        self.file().count
    }

    fn file(&self) -> &Counted<R> {
        match self {
            Self::Plain(file) => file,
            Self::Gzip(decoder) => decoder.get_ref().get_ref(),
            Self::Zstd(decoder) => decoder.get_ref().get_ref(),
            Self::Xz(decoder) => decoder.get_ref().get_ref(),
            Self::Bzip2(decoder) => decoder.get_ref().get_ref(),
            Self::Lz4(decoder) => decoder.get_ref().get_ref(),
        }
    }
}

impl<R: Read> Read for Source<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (name, result) = match self {
            Self::Plain(file) => return file.read(buffer),
            Self::Gzip(decoder) => ("gzip", decoder.read(buffer)),
            Self::Zstd(decoder) => ("zstd", decoder.read(buffer)),
            Self::Xz(decoder) => ("xz", decoder.read(buffer)),
            Self::Bzip2(decoder) => ("bzip2", decoder.read(buffer)),
            Self::Lz4(decoder) => ("lz4", decoder.read(buffer)),
        };
        result.map_err(|error| match self.file().failed {
            false if error.kind() != ErrorKind::UnexpectedEof => explain(name, &error),
            _ => error,
        })
    }
}

/// Puts a decompressor's error in words, with the remedy.
fn explain(name: &str, error: &io::Error) -> io::Error {
    // The `zstd` crate gives only the text of an error.
    let cause = error.to_string();
    if !cause.contains("memory") {
        let problem = format!("its {name} data is damaged ({cause}); copy or download it again");
        return io::Error::new(ErrorKind::InvalidData, problem);
    }
    let (limit, option) =
        (1 << (MAX_WINDOW_LOG - 20), if name == "zstd" { " --long=31" } else { "" });
    let problem = format!(
        "its {name} window is over the limit of {limit} MiB; \
         decompress it with `{name} -dc{option} FILE`, which can be piped in"
    );
    io::Error::new(ErrorKind::OutOfMemory, problem)
}

impl<R: Read> Read for Counted<R> {
    /// Never reports an interruption, after which a decompressor might not find its place again.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.bytes.read(buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => {
                    self.failed = result.is_err();
                    return result.inspect(|&count| self.count += count as u64);
                }
            }
        }
    }
}
