//! `cutthru sink`: counts the generator's packets where they arrive.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use dataplane::rig::Sink;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::linux::interface::Interface;
use crate::linux::privileges;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The interface to count on
    port: String,
    /// How long to count, unless Ctrl-C comes first
    #[arg(long, default_value = "10", value_parser = super::parse_seconds)]
    seconds: Duration,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub fn run(Args { port, seconds, json }: Args) -> Result<()> {
    let (_, sink) = attach(&port)?;
    let interrupted = catch_interrupts()?;
    writeln!(io::stderr(), "counting, in {} XDP", sink.mode)?;
    let start = Instant::now();
    while start.elapsed() < seconds && !interrupted.load(Ordering::Relaxed) {
        std::thread::sleep(Duration::from_millis(10));
    }
    let dataplane::Usage { packets, bytes } = sink.received();
    Ok(match json {
        true => {
            writeln!(io::stdout(), "{}", serde_json::json!({ "packets": packets, "bytes": bytes }))
        }
        false => writeln!(io::stdout(), "received {packets} packets, {bytes} bytes"),
    }?)
}

pub(super) fn attach(port: &str) -> Result<(Interface, Sink)> {
    let interface = Interface::named(port)?.filter(|interface| interface.mac.is_some());
    let interface = interface
        .with_context(|| format!("there is no Ethernet interface {port}; see `ip link`"))?;
    privileges::require()?;
    let sink = Sink::attach(interface.index).map_err(|error| {
        anyhow!("cannot attach an XDP program to {port} ({error}); stop whatever has one there")
    })?;
    Ok((interface, sink))
}

pub(super) fn catch_interrupts() -> io::Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    [SIGINT, SIGTERM].into_iter().try_for_each(|signal| {
        signal_hook::flag::register(signal, interrupted.clone()).map(drop)
    })?;
    Ok(interrupted)
}
