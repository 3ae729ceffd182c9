//! The files that a replay writes. None of them may be one that it reads.

use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use diagnostics::UsageError;
use shim_atm::{checksum, ethernet};

use super::Options;
use super::chain::Delivery;
use crate::PcapWriter;

const BUFFER_LEN: usize = 256 << 10;

pub(super) struct Files {
    pub(super) output: Option<Output>,
    pub(super) plot: Option<Destination>,
}

/// A file that is open for writing, and still has its old contents.
pub(super) struct Destination {
    file: File,
    path: PathBuf,
}

/// The capture of what leaves the last node.
pub(super) struct Output {
    writer: PcapWriter<BufWriter<File>>,
    path: PathBuf,
}

/// Files that are in use, each with what it is.
struct FilesInUse(Vec<(Metadata, &'static str)>);

impl Files {
    pub(super) fn open(options: &Options) -> anyhow::Result<Self> {
        let input = match options.file.to_str() {
            Some("-") => metadata_of(io::stdin().as_fd()),
            _ => fs::metadata(&options.file).ok(),
        };
        let in_use = [
            (input, "the capture that is being read"),
            (options.config.as_ref().and_then(|path| fs::metadata(path).ok()), "the configuration"),
            (metadata_of(io::stdout().as_fd()), "where the report goes"),
        ];
        let in_use = in_use.into_iter().filter_map(|(file, role)| Some((file?, role)));
        let mut taken = FilesInUse(in_use.collect());
        let mut claim = |path: &Option<PathBuf>, flag| {
            path.as_ref().map(|path| taken.claim(path, flag)).transpose()
        };
        let (output, plot) = (claim(&options.output, "--output")?, claim(&options.plot, "--plot")?);
        Ok(Self { output: output.map(Output::new).transpose()?, plot })
    }
}

impl FilesInUse {
    /// Compares inodes, so that no link or other spelling of a path gets past it.
    fn claim(&mut self, path: &Path, flag: &str) -> anyhow::Result<Destination> {
        let role = match fs::metadata(path) {
            _ if path == Path::new("-") => Some("where the report goes"),
            Ok(new) if !new.file_type().is_char_device() => {
                let same = |old: &Metadata| (old.dev(), old.ino()) == (new.dev(), new.ino());
                self.0.iter().find(|(old, _)| same(old)).map(|&(_, role)| role)
            }
            _ => None,
        };
        if let Some(role) = role {
            let problem = format!("{flag} {} is {role}; name another file", path.display());
            return Err(UsageError(problem).into());
        }
        let file = File::options().write(true).create(true).truncate(false).open(path);
        let file = file.map_err(cannot_write(path))?;
        self.0.push((file.metadata().map_err(cannot_write(path))?, "already being written"));
        Ok(Destination { file, path: path.to_owned() })
    }
}

impl Destination {
    pub(super) fn replace_with(mut self, text: &str) -> anyhow::Result<()> {
        let written = self.empty().and_then(|()| self.file.write_all(text.as_bytes()));
        written.map_err(cannot_write(&self.path))
    }

    fn empty(&self) -> io::Result<()> {
        if self.file.metadata()?.is_file() { self.file.set_len(0) } else { Ok(()) }
    }
}

impl Output {
    fn new(destination: Destination) -> anyhow::Result<Self> {
        destination.empty().map_err(cannot_write(&destination.path))?;
        let Destination { file, path } = destination;
        let writer = PcapWriter::new(BufWriter::with_capacity(BUFFER_LEN, file));
        Ok(Self { writer: writer.map_err(cannot_write(&path))?, path })
    }

    pub(super) fn write(&mut self, delivery: &Delivery<'_>) -> anyhow::Result<()> {
        let (time, len) = (delivery.summary.timestamp, ethernet::HEADER_LEN + delivery.summary.len);
        let written = match delivery.summary.unsized_by_offload {
            true => self.writer.write(time, &as_offloaded(delivery), len),
            false => self.writer.write(time, delivery.frame, len),
        };
        written.map_err(cannot_write(&self.path))
    }

    pub(super) fn finish(mut self) -> anyhow::Result<()> {
        self.writer.flush().map_err(cannot_write(&self.path))
    }
}

/// The frame with the Total Length of zero that it was captured with, and all of its data.
fn as_offloaded(delivery: &Delivery<'_>) -> Vec<u8> {
    let mut frame = [delivery.frame, delivery.excess].concat();
    frame.resize(ethernet::HEADER_LEN + delivery.summary.len, 0);
    let header = &mut frame[ethernet::HEADER_LEN..];
    let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
    let sum = checksum::update(word(10), word(2), 0);
    header[2..4].fill(0);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
    frame
}

fn metadata_of(descriptor: BorrowedFd<'_>) -> Option<Metadata> {
    File::from(descriptor.try_clone_to_owned().ok()?).metadata().ok()
}

/// Keeps only the error's text: unlike on standard output, a closed pipe here is a failure.
fn cannot_write(path: &Path) -> impl FnOnce(io::Error) -> anyhow::Error {
    move |error| anyhow!("cannot write {}: {error}", path.display())
}
