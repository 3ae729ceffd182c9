//! A process that times one job on request. It reads lines of `JOB FLOWS BURSTS`, answers each with
//! the nanoseconds that the bursts took, and ends when its input does.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

pub(crate) struct Helper {
    process: Child,
    answers: BufReader<ChildStdout>,
    /// Files that the process needs for as long as it runs.
    pub(crate) directory: Option<TempDir>,
}

impl Helper {
    pub(crate) fn start(command: &mut Command) -> Result<Self> {
        let process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process =
            process.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let answers = BufReader::new(process.stdout.take().context("no pipe")?);
        Ok(Self { process, answers, directory: None })
    }

    pub(crate) fn time(&mut self, job: &str, flows: usize, bursts: u64) -> Result<Duration> {
        writeln!(self.process.stdin.as_mut().context("no pipe")?, "{job} {flows} {bursts}")?;
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        let nanoseconds = line.trim().parse().with_context(|| format!("{job} got no answer"))?;
        Ok(Duration::from_nanos(nanoseconds))
    }

    /// How much of its memory is in transparent huge pages. Asking for them does not assure them.
    pub(crate) fn huge_megabytes(&self) -> u64 {
        let path = format!("/proc/{}/smaps_rollup", self.process.id());
        let text = fs::read_to_string(path).unwrap_or_default();
        let field = text.lines().find_map(|line| line.strip_prefix("AnonHugePages:"));
        let kibibytes = field.and_then(|field| field.trim_end_matches("kB").trim().parse().ok());
        kibibytes.unwrap_or(0u64) * 1024 / 1_000_000
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.process.wait();
    }
}
