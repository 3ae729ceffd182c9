//! Builds `rte_hash.c` against the installed DPDK, and has it time lookups on request.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub(crate) struct RteHash {
    process: Child,
    answers: BufReader<ChildStdout>,
    _directory: tempfile::TempDir,
}

impl RteHash {
    pub(crate) fn start() -> Result<Self> {
        let flags = Command::new("pkg-config").args(["--cflags", "--libs", "libdpdk"]).output()?;
        ensure!(flags.status.success(), "install libdpdk-dev");
        let directory = tempfile::tempdir()?;
        let program = directory.path().join("rte_hash");
        let built = Command::new("cc")
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/engine/rte_hash.c"))
            .args(String::from_utf8(flags.stdout)?.split_whitespace())
            .args(["-O3", "-march=native", "-Wall", "-Werror", "-o"])
            .arg(&program)
            .status()?;
        ensure!(built.success(), "it does not compile");
        // Ordinary pages, as the engine has; and the core that this process is on.
        let mut process = Command::new(program)
            .args([
                "--no-huge",
                "-m",
                "512",
                "--no-pci",
                "--no-shconf",
                "--no-telemetry",
                "--log-level",
                "error",
            ])
            .arg(format!("--lcores=0@{}", rustix::thread::sched_getcpu()))
            .env("RUNTIME_DIRECTORY", directory.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let answers = BufReader::new(process.stdout.take().context("no pipe")?);
        Ok(Self { process, answers, _directory: directory })
    }

    pub(crate) fn time(&mut self, flows: usize, lookups: u64) -> Result<Duration> {
        writeln!(self.process.stdin.as_mut().context("no pipe")?, "{flows} {lookups}")?;
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        Ok(Duration::from_nanos(line.trim().parse()?))
    }
}

impl Drop for RteHash {
    fn drop(&mut self) {
        // It ends when its input does.
        let _ = self.process.wait();
    }
}
