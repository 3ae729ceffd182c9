//! Benchmarks: packets per second on one core, beside the peers that are installed.
//!
//! A generator on veth is no faster than what it tests, so the loop is closed: an XDP program turns
//! each frame that arrives into the next one offered. All of it, softirq included, is on one core.
//!
//! ```
//! use bench::traffic::Size;
//!
//! let bytes: usize = (0..12).map(|number| Size::Imix.length(number)).sum();
//! assert_eq!(bytes, 7 * 46 + 4 * 576 + 1500);
//! ```

#![forbid(unsafe_code)]

mod bare;
mod chart;
mod control_plane;
mod forwarder;
pub mod generate;
mod job;
mod node;
mod peers;
mod report;
mod rig;
pub mod sink;
mod statistics;
pub mod traffic;

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use diagnostics::UsageError;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use self::forwarder::{Case, Testbed};
use self::report::{Latency, Machine, Rate};
use self::traffic::{Size, Workload};

pub use chart::draw;
pub use forwarder::Forwarder;
pub use report::Report;

/// Hears what the benchmark is about to do.
pub type Progress = fn(std::fmt::Arguments<'_>);

/// The other sizes are measured with the flow count that is nearest to this.
const TYPICAL_FLOWS: usize = 1000;

/// What to measure.
#[derive(Debug)]
pub struct Plan {
    /// How often each rate is measured.
    pub rounds: u32,
    /// The length of one measurement.
    pub seconds: Duration,
    /// The packet sizes.
    pub sizes: Vec<Size>,
    /// The numbers of flows, for the first size.
    pub flows: Vec<u32>,
    /// Only these forwarders; if empty, all that are installed.
    pub only: Vec<Forwarder>,
    /// The parts to run.
    pub parts: Vec<Part>,
}

/// A group of measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    Rates,
    Latency,
    Churn,
    Setup,
    Idle,
    Memory,
}

/// The forwarder has one core to itself; the benchmark and the forwarders' housekeeping, another.
#[derive(Clone, Copy, Debug)]
pub struct Cores {
    forwarding: usize,
    other: usize,
}

/// Runs the plan, and tells `progress` of each step. The calling thread stays pinned afterwards.
pub fn run(plan: &Plan, cores: Cores, progress: Progress) -> Result<Report> {
    let mut report = Report::new(Machine::describe(cores.forwarding), plan.rounds, plan.seconds);
    pin(&[cores.other])?;
    let wants = |part| plan.parts.contains(&part);
    if wants(Part::Rates) || wants(Part::Latency) {
        let workloads = if wants(Part::Rates) { workloads(plan) } else { Vec::new() };
        let most_flows = workloads.iter().map(|workload| workload.flows).max().unwrap_or(1);
        let mut testbed = Testbed::new(cores);
        for forwarder in forwarder::chosen(&plan.only, &mut report.skipped)? {
            progress(format_args!("starting {forwarder}"));
            testbed
                .add(forwarder, most_flows)
                .with_context(|| format!("cannot start {forwarder}"))?;
        }
        report.rates = measure_rates(&testbed, &workloads, plan, progress)?;
        if wants(Part::Latency) {
            progress(format_args!("measuring latency"));
            report.latency = measure_latency(testbed, plan.seconds)?;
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
    Ok(report)
}

fn workloads(plan: &Plan) -> Vec<Workload> {
    let flows = || plan.flows.iter().map(|&flows| flows as usize);
    let typical = flows().min_by_key(|flows| flows.abs_diff(TYPICAL_FLOWS));
    let first = plan
        .sizes
        .first()
        .into_iter()
        .flat_map(|&size| flows().map(move |flows| Workload { size, flows }));
    let others =
        plan.sizes.iter().skip(1).filter_map(|&size| Some(Workload { size, flows: typical? }));
    first.chain(others).collect()
}

/// Rounds are interleaved, so that whatever else the machine does falls on all alike.
fn measure_rates(
    testbed: &Testbed,
    workloads: &[Workload],
    plan: &Plan,
    progress: Progress,
) -> Result<Vec<Rate>> {
    let cells: Vec<(Workload, Case)> = workloads
        .iter()
        .flat_map(|&workload| testbed.cases().map(move |case| (workload, case)))
        .collect();
    let mut runs = vec![Vec::new(); cells.len()];
    for round in 1..=plan.rounds {
        for (index, &(workload, case)) in cells.iter().enumerate() {
            if index == 0 || cells[index - 1].0 != workload {
                progress(format_args!("round {round} of {}: {workload}", plan.rounds));
            }
            let run = testbed.with(case, |rig, frames| rig.rate(frames, workload, plan.seconds));
            runs[index].push(run.with_context(|| format!("{case}, {workload}"))?);
        }
    }
    Ok(Rate::summarise(cells.into_iter().zip(runs)))
}

fn measure_latency(mut testbed: Testbed, seconds: Duration) -> Result<Vec<Latency>> {
    let time = |testbed: &Testbed, case: Case| {
        let delays = testbed.with(case, |rig, frames| {
            rig.latency(frames, Duration::from_millis(600).max(3 * seconds))
        });
        Ok(Latency::of(case, &delays.with_context(|| format!("{case}, latency"))?))
    };
    let mut latencies: Vec<_> =
        testbed.cases().map(|case| time(&testbed, case)).collect::<Result<_>>()?;
    // A spinning node cannot be paused without losing its adjacencies, so it runs alone.
    if testbed.cases().any(|case| case.forwarder == Forwarder::Cutthru) {
        testbed = Testbed::new(testbed.cores);
        testbed.add(Forwarder::CutthruSpinning, 1)?;
        latencies
            .extend(testbed.cases().map(|case| time(&testbed, case)).collect::<Result<Vec<_>>>()?);
    }
    Ok(latencies)
}

impl Cores {
    /// Forwards on `wanted`, or else on the last CPU that this process may use.
    pub fn choose(wanted: Option<usize>) -> Result<Self> {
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
