//! Counts the generator's packets where they arrive.

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use dataplane::rig::Sink;
use linux::interface::Interface;
use linux::privileges;
use signal_hook::consts::{SIGINT, SIGTERM};

/// Counts until the time is over, or SIGINT or SIGTERM comes. `started` is told the XDP mode once
/// counting has begun.
pub fn run(
    port: &str,
    seconds: Duration,
    started: impl FnOnce(&dyn Display) -> io::Result<()>,
) -> Result<dataplane::Usage> {
    let (_, sink) = attach(port)?;
    let interrupted = catch_interrupts()?;
    started(&sink.mode)?;
    let start = Instant::now();
    while start.elapsed() < seconds && !interrupted.load(Ordering::Relaxed) {
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(sink.received())
}

pub(crate) fn attach(port: &str) -> Result<(Interface, Sink)> {
    let interface = Interface::named(port)?.filter(|interface| interface.mac.is_some());
    let interface = interface
        .with_context(|| format!("there is no Ethernet interface {port}; see `ip link`"))?;
    privileges::require()?;
    let sink = Sink::attach(interface.index).map_err(|error| {
        anyhow!("cannot attach an XDP program to {port} ({error}); stop whatever has one there")
    })?;
    Ok((interface, sink))
}

pub(crate) fn catch_interrupts() -> io::Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    [SIGINT, SIGTERM].into_iter().try_for_each(|signal| {
        signal_hook::flag::register(signal, interrupted.clone()).map(drop)
    })?;
    Ok(interrupted)
}
