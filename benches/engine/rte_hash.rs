//! Builds `rte_hash.c` against the installed DPDK, and starts it.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::helper::Helper;

const DPDK_OPTIONS: &str = "--no-huge -m 64 --no-pci --no-shconf --no-telemetry --log-level error";

pub(crate) fn start(cpu: usize) -> Result<Helper> {
    let flags = Command::new("pkg-config").args(["--cflags", "--libs", "libdpdk"]).output()?;
    ensure!(flags.status.success(), "install libdpdk-dev");
    let directory = tempfile::tempdir()?;
    let (source, program) = (directory.path().join("main.c"), directory.path().join("rte_hash"));
    fs::write(&source, include_str!("rte_hash.c"))?;
    let built = Command::new("cc")
        .arg(source)
        .args(String::from_utf8(flags.stdout)?.split_whitespace())
        .args(["-O3", "-march=native", "-Wall", "-o"])
        .arg(&program)
        .status()?;
    ensure!(built.success(), "it does not compile");
    let mut helper = Helper::start(
        Command::new(program)
            .args(DPDK_OPTIONS.split(' '))
            .arg(format!("--lcores=0@{cpu}"))
            .env("RUNTIME_DIRECTORY", directory.path()),
    )?;
    helper.directory = Some(directory);
    Ok(helper)
}
