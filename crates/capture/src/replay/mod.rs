//! `cutthru replay`: a capture goes through a chain of simulated nodes, in the capture's time.
//!
//! ```text
//! capture ── datagram ── clock ─┬─ chain ──────────────────── report, output
//!                               └─ a chain for each threshold ── plot
//! ```

mod bursts;
mod chain;
mod clock;
mod datagram;
mod files;
mod largest;
mod network;
mod plot;
mod report;
mod sweep;

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use control::config::Config;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::capture::{self, Packet, Reader};
use crate::cli::UsageError;
use crate::config;
use chain::{Chain, Delivery};
use clock::Clock;
use datagram::{Admission, Skip};
use files::{Files, Output};
use largest::Largest;
use report::Report;
use sweep::Sweep;

const PACKETS_PER_PROGRESS_STEP: u64 = 4096;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A pcap or pcapng capture, plain or gzipped; - for standard input
    file: PathBuf,
    /// The number of nodes in the chain
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64))]
    hops: u8,
    /// A node's configuration file, for its policy, limits and multicast groups
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write what leaves the last node, as an Ethernet pcap
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Draw the switched share against the labels needed, for a range of thresholds
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.plot.is_some() && args.hops == 1 {
        let problem = "a single node has no labels to plot; give --hops 2 or more";
        return Err(UsageError(problem.to_owned()).into());
    }
    let config = config::load(args.config.as_deref(), &[])?;
    let mut reader = capture::open(&args.file).with_context(|| cannot_read(&args.file))?;
    let Files { output, plot } = Files::open(&args)?;
    let mut replay = Replay::new(&config, args.hops, output, plot.is_some())?;
    let damage = replay.read(&mut reader)?;
    let report = replay.finish()?;
    if let Some(warning) = reader.warning() {
        eprintln!("cutthru: warning: {warning}");
    }
    if let Some(file) = plot {
        file.replace_with(&plot::draw(&report)?)?;
    }
    let text = match args.json {
        true => serde_json::to_string_pretty(&report)? + "\n",
        false => report.to_string(),
    };
    io::stdout().write_all(text.as_bytes())?;
    damage.map_or(Ok(()), Err).with_context(|| cannot_read(&args.file))
}

struct Replay {
    admission: Admission,
    clock: Clock,
    chain: Chain<Results>,
    sweep: Option<Sweep>,
    packets: u64,
    skipped: [u64; Skip::ALL.len()],
    config: Config,
    hops: u8,
}

/// What becomes of the datagrams that leave the chain.
struct Results {
    largest: Largest,
    output: Option<Output>,
}

impl Replay {
    fn new(config: &Config, hops: u8, output: Option<Output>, sweep: bool) -> anyhow::Result<Self> {
        Ok(Self {
            admission: Admission::new(config, hops),
            clock: Clock::new(&config.policy),
            chain: Chain::new(config, hops, Results { largest: Largest::default(), output })?,
            sweep: sweep.then(|| Sweep::new(config)).transpose()?,
            packets: 0,
            skipped: [0; _],
            config: config.clone(),
            hops,
        })
    }

    /// Returns what kept it from reading to the end: the part before is still worth a report.
    fn read(&mut self, reader: &mut Reader<impl Read>) -> anyhow::Result<Option<capture::Error>> {
        let progress = progress_bar(reader.file_len())?;
        loop {
            match reader.next_packet() {
                Ok(Some(packet)) => self.handle_packet(&packet)?,
                end => return Ok(end.err()),
            }
            if self.packets.is_multiple_of(PACKETS_PER_PROGRESS_STEP) {
                progress.set_position(reader.bytes_consumed());
            }
        }
    }

    fn handle_packet(&mut self, packet: &Packet<'_>) -> anyhow::Result<()> {
        self.packets += 1;
        let now = self.clock.advance(packet.time);
        match self.admission.admit(packet) {
            Ok(datagram) => {
                self.chain.send(&datagram, now)?;
                if let Some(sweep) = &mut self.sweep {
                    sweep.send(&datagram, now)?;
                }
            }
            Err(reason) => self.skipped[reason as usize] += 1,
        }
        Ok(())
    }

    fn finish(self) -> anyhow::Result<Report> {
        let (totals, results) = self.chain.finish()?;
        results.output.map(Output::finish).transpose()?;
        let seconds = self.clock.elapsed().as_secs_f64();
        let skipped = Skip::ALL.iter().copied().zip(self.skipped);
        Ok(Report {
            packets: self.packets,
            skipped: skipped.filter(|&(_, count)| count > 0).collect(),
            set_ups_per_second: totals.flows_set_up as f64 / seconds.max(1.0),
            seconds,
            hops: self.hops,
            largest_flows: results.largest.into_top(),
            sweep: self.sweep.map(|sweep| sweep.finish(totals)).transpose()?.unwrap_or_default(),
            totals,
            policy: self.config.policy,
        })
    }
}

impl chain::Receiver for Results {
    fn needs_payloads(&self) -> bool {
        self.output.is_some()
    }

    fn receive(&mut self, delivery: Delivery<'_>) -> anyhow::Result<()> {
        self.largest.count(delivery.summary, delivery.switched);
        self.output.as_mut().map_or(Ok(()), |output| output.write(&delivery))
    }
}

/// On standard error, and only if that is a terminal.
fn progress_bar(file_len: Option<u64>) -> anyhow::Result<ProgressBar> {
    let (bar, template) = match file_len {
        Some(len) => (ProgressBar::new(len), "{wide_bar} {bytes} of {total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "{bytes} read in {elapsed}"),
    };
    let style = ProgressStyle::with_template(template)?;
    Ok(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

fn cannot_read(path: &Path) -> String {
    match path.to_str() {
        Some("-") => "cannot read standard input".to_owned(),
        _ => format!("cannot read {}", path.display()),
    }
}
