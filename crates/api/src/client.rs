//! The client's end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::marker::PhantomData;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use diagnostics::UsageError;
use serde::de::DeserializeOwned;

use crate::{Line, Request};

const DIRECTORY: &str = "/run/cutthru";
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

/// Where a node listens.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Socket {
    /// The node's control socket [default: this network namespace's, under /run/cutthru]
    #[arg(long = "socket", id = "socket", global = true, value_name = "PATH", display_order = 900)]
    pub given: Option<PathBuf>,
}

/// The rows that a node sends, as they come.
pub struct Answer<T> {
    reader: Option<BufReader<UnixStream>>,
    line: String,
    rows: PhantomData<T>,
}

/// Lets another thread end an [`Answer`] that would otherwise go on.
pub struct Finisher(Option<UnixStream>);

impl Finisher {
    /// Asks the node to finish its answer. Rows that are on their way still arrive.
    pub fn finish(&self) {
        if let Some(stream) = &self.0 {
            // This fails only if the answer is over already.
            let _ = stream.shutdown(std::net::Shutdown::Write);
        }
    }
}

impl Socket {
    /// By default, that of the calling thread's network namespace.
    pub fn path(&self) -> anyhow::Result<PathBuf> {
        if let Some(path) = &self.given {
            return Ok(path.clone());
        }
        let namespace = std::fs::metadata("/proc/thread-self/ns/net")
            .context("cannot tell which network namespace this is; mount /proc")?;
        Ok(PathBuf::from(format!("{DIRECTORY}/net-{}.sock", namespace.ino())))
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> anyhow::Result<Answer<T>> {
        let path = self.path()?;
        let mut stream = UnixStream::connect(&path).map_err(|error| match (error.kind(), &self.given) {
            (ErrorKind::NotFound | ErrorKind::ConnectionRefused, None) => anyhow!(
                "no node is running in this network namespace; start one with `cutthru run`, or use `ip netns exec`"
            ),
            (ErrorKind::PermissionDenied, _) => {
                anyhow!("not permitted to open {}; use sudo, or the node's own user", path.display())
            }
            _ => anyhow!("no node answers on {} ({error}); check --socket", path.display()),
        })?;
        // These answer only as traffic comes.
        let waits = matches!(
            request,
            Request::Measure { .. }
                | Request::MeasureDelay { .. }
                | Request::Trace { .. }
                | Request::Monitor
        );
        stream.set_read_timeout((!waits).then_some(ANSWER_TIMEOUT))?;
        let line = serde_json::to_string(request)? + "\n";
        stream.write_all(line.as_bytes()).map_err(lost)?;
        let reader = Some(BufReader::with_capacity(64 << 10, stream));
        Ok(Answer { reader, line: String::new(), rows: PhantomData })
    }

    /// For a request that has exactly one row.
    pub fn ask_one<T: DeserializeOwned>(&self, request: &Request) -> anyhow::Result<T> {
        let mut rows: Vec<T> = self.ask(request)?.collect::<anyhow::Result<_>>()?;
        rows.pop().context("the node's answer is empty; is it of another version?")
    }
}

impl<T: DeserializeOwned> Answer<T> {
    /// At the first SIGINT or SIGTERM, asks the node to finish its answer. A second one kills.
    pub fn finish_on_interrupt(&self) -> anyhow::Result<()> {
        use signal_hook::consts::{SIGINT, SIGTERM};
        if self.reader.is_none() {
            return Ok(());
        }
        let finisher = self.finisher()?;
        let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM])?;
        std::thread::spawn(move || {
            let mut signals = signals.forever();
            signals.next();
            finisher.finish();
            signals.next().map(signal_hook::low_level::emulate_default_handler);
        });
        Ok(())
    }

    pub fn finisher(&self) -> anyhow::Result<Finisher> {
        let stream = self.reader.as_ref().map(|reader| reader.get_ref().try_clone());
        Ok(Finisher(stream.transpose()?))
    }

    fn read(&mut self, reader: &mut impl BufRead) -> anyhow::Result<Option<T>> {
        self.line.clear();
        reader.read_line(&mut self.line).map_err(lost)?;
        if !self.line.ends_with('\n') {
            bail!(
                "the node closed the connection; it has stopped or died, or has too many clients"
            );
        }
        match serde_json::from_str(&self.line)
            .context("cannot read the node's answer; is it of another version?")?
        {
            Line::Row(row) => Ok(Some(row)),
            Line::Done => Ok(None),
            Line::Failed { message, usage: true } => Err(UsageError(message).into()),
            Line::Failed { message, .. } => Err(anyhow!(message)),
        }
    }
}

impl<T: DeserializeOwned> Iterator for Answer<T> {
    type Item = anyhow::Result<T>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut reader = self.reader.take()?;
        let row = self.read(&mut reader).transpose()?;
        self.reader = row.is_ok().then_some(reader);
        Some(row)
    }
}

/// Not an `io::Error`, lest it pass for a closed standard output.
fn lost(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::WouldBlock => {
            anyhow!("the node does not answer; see whether its process is stopped")
        }
        _ => anyhow!("lost the connection to the node ({error}); see its log"),
    }
}
