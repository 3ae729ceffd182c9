//! `cutthru bench`: packets per second on one core, beside the peers that are installed.
//!
//! A generator on veth is no faster than what it tests, so the loop is closed: an XDP program turns
//! each frame that arrives into the next one offered. All of it, softirq included, is on one core.

mod bare;
mod chart;
mod contender;
mod control_plane;
pub mod generate;
mod node;
mod peers;
mod report;
mod rig;
pub mod sink;
pub mod traffic;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use self::contender::{Contender, Entry, Field};
use self::report::{Latency, Machine, Rate, Report};
use self::traffic::{Size, Workload};
use crate::cli::UsageError;

/// The other sizes are measured with the flow count that is nearest to this.
const TYPICAL_FLOWS: usize = 1000;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How often each figure is measured; the report gives the median
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of one measurement
    #[arg(long, value_name = "SECONDS", default_value = "0.12", value_parser = parse_seconds)]
    seconds: Duration,
    /// Packet sizes
    #[arg(long, value_delimiter = ',', default_value = "64,imix,1500")]
    sizes: Vec<Size>,
    /// Numbers of flows, for the first size
    #[arg(long, value_delimiter = ',', default_value = "1,1000,100000", value_parser = clap::value_parser!(u32).range(1..=250_000))]
    flows: Vec<u32>,
    /// Only these forwarders [default: all that are installed]
    #[arg(long, value_delimiter = ',')]
    only: Vec<Contender>,
    /// The parts to run; `memory` sets up a million flows
    #[arg(long, value_delimiter = ',', default_value = "rates,latency,churn,setup,idle")]
    parts: Vec<Part>,
    /// The core that forwards [default: the last]
    #[arg(long)]
    cpu: Option<usize>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    /// Also save the JSON document
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Draw the rates as an SVG chart
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    Rates,
    Latency,
    Churn,
    Setup,
    Idle,
    Memory,
}

/// The forwarder has one core to itself; the benchmark and the forwarders' housekeeping, another.
#[derive(Clone, Copy, Debug)]
struct Cores {
    forwarding: usize,
    other: usize,
}

pub fn run(args: Args) -> Result<()> {
    let cores = Cores::choose(args.cpu)?;
    // Found out now, and not after two minutes.
    for path in [&args.output, &args.plot].into_iter().flatten() {
        let probe = std::fs::File::options().create(true).append(true).open(path);
        probe.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let mut report = Report::new(Machine::describe(cores.forwarding), args.rounds, args.seconds);
    pin(&[cores.other])?;
    let wants = |part| args.parts.contains(&part);
    if wants(Part::Rates) || wants(Part::Latency) {
        let workloads = if wants(Part::Rates) { workloads(&args) } else { Vec::new() };
        let most_flows = workloads.iter().map(|workload| workload.flows).max().unwrap_or(1);
        let mut field = Field::new(cores);
        for contender in contender::chosen(&args.only, &mut report.skipped)? {
            progress(format_args!("starting {contender}"));
            field
                .enter(contender, most_flows)
                .with_context(|| format!("cannot start {contender}"))?;
        }
        report.rates = race(&field, &workloads, &args)?;
        if wants(Part::Latency) {
            report.latency = time_single_packets(field, args.seconds)?;
        }
    }
    let part = |part, name: &str| wants(part).then(|| progress(format_args!("measuring {name}")));
    report.churn = part(Part::Churn, "churn").map(|()| control_plane::churn(cores)).transpose()?;
    report.setup =
        part(Part::Setup, "flow set-up").map(|()| control_plane::setup(cores)).transpose()?;
    report.idle =
        part(Part::Idle, "an idle node").map(|()| control_plane::idle(cores)).transpose()?;
    report.memory =
        part(Part::Memory, "a million flows").map(|()| control_plane::memory(cores)).transpose()?;

    let json = serde_json::to_string_pretty(&report)? + "\n";
    args.output.map(|path| std::fs::write(path, &json)).transpose()?;
    if let Some(path) = args.plot {
        std::fs::write(path, chart::draw(&report)?)?;
    }
    Ok(write!(io::stdout(), "{}", if args.json { json } else { report.to_string() })?)
}

fn workloads(args: &Args) -> Vec<Workload> {
    let flows = || args.flows.iter().map(|&flows| flows as usize);
    let typical = flows().min_by_key(|flows| flows.abs_diff(TYPICAL_FLOWS));
    let first = args
        .sizes
        .first()
        .into_iter()
        .flat_map(|&size| flows().map(move |flows| Workload { size, flows }));
    let others =
        args.sizes.iter().skip(1).filter_map(|&size| Some(Workload { size, flows: typical? }));
    first.chain(others).collect()
}

/// Rounds are interleaved, so that whatever else the machine does falls on all alike.
fn race(field: &Field, workloads: &[Workload], args: &Args) -> Result<Vec<Rate>> {
    let cells: Vec<(Workload, Entry)> = workloads
        .iter()
        .flat_map(|&workload| field.entries().map(move |entry| (workload, entry)))
        .collect();
    let mut runs = vec![Vec::new(); cells.len()];
    for round in 1..=args.rounds {
        for (index, &(workload, entry)) in cells.iter().enumerate() {
            if index == 0 || cells[index - 1].0 != workload {
                progress(format_args!("round {round} of {}: {workload}", args.rounds));
            }
            let run = field.with(entry, |rig, frames| rig.rate(frames, workload, args.seconds));
            runs[index].push(run.with_context(|| format!("{entry}, {workload}"))?);
        }
    }
    Ok(Rate::summarise(cells.into_iter().zip(runs)))
}

fn time_single_packets(mut field: Field, seconds: Duration) -> Result<Vec<Latency>> {
    progress(format_args!("measuring latency"));
    let time = |field: &Field, entry: Entry| {
        let delays = field.with(entry, |rig, frames| {
            rig.latency(frames, Duration::from_millis(600).max(3 * seconds))
        });
        Ok(Latency::of(entry, &delays.with_context(|| format!("{entry}, latency"))?))
    };
    let mut latencies: Vec<_> =
        field.entries().map(|entry| time(&field, entry)).collect::<Result<_>>()?;
    // A spinning node cannot be paused without losing its adjacencies, so it runs alone.
    if field.entries().any(|entry| entry.contender == Contender::Cutthru) {
        field = Field::new(field.cores);
        field.enter(Contender::CutthruSpinning, 1)?;
        latencies
            .extend(field.entries().map(|entry| time(&field, entry)).collect::<Result<Vec<_>>>()?);
    }
    Ok(latencies)
}

impl Cores {
    fn choose(wanted: Option<usize>) -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let all: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        let Some(forwarding) = wanted.or(all.last().copied()).filter(|cpu| all.contains(cpu))
        else {
            bail!(UsageError(format!("that CPU is not available; give --cpu one of {all:?}")));
        };
        let other = all.into_iter().find(|&cpu| cpu != forwarding);
        Ok(Self {
            forwarding,
            other: other.context("the benchmark needs two CPUs; allow it a second")?,
        })
    }
}

/// Threads and processes that the calling thread starts inherit this.
fn pin(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    Ok(sched_setaffinity(None, &set)?)
}

fn progress(what: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stderr(), "{what}");
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number of seconds from 0.01 to 3600")
}
