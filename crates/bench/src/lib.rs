//! Benchmarks on one core, from host to host and of one node, beside the peers that are installed.
//!
//! A generator on veth is no faster than what it tests, so the loop is closed: an XDP program turns
//! each frame that arrives into the next one offered. All of it, softirq included, is on one core.
//! `rig` is that loop, `testbed` puts forwarders in it, and `hosts` has TCP and ping instead.
//!
//! ```
//! use bench::traffic::Size;
//!
//! let bytes: usize = (0..12).map(|number| Size::Imix.length(number)).sum();
//! assert_eq!(bytes, 7 * 46 + 4 * 576 + 1500);
//! ```

#![forbid(unsafe_code)]

mod audit;
mod bare;
mod chain;
mod control_plane;
mod forwarder;
mod full_table;
pub mod generate;
mod hosts;
mod node;
mod peers;
mod report;
mod rig;
pub mod sink;
mod statistics;
mod testbed;
pub mod traffic;

use std::fmt::Display;
use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use diagnostics::UsageError;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use self::forwarder::Case;
use self::hosts::Hosts;
use self::report::{Figure, Latency, Machine, Rate};
use self::testbed::Testbed;
use self::traffic::{Size, Workload};

pub use forwarder::Forwarder;
pub use report::Report;
pub use report::chart::draw;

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
    /// The numbers of nodes between the hosts.
    pub nodes: Vec<u8>,
    /// Only these forwarders; if empty, all that are installed.
    pub only: Vec<Forwarder>,
    /// The parts to run.
    pub parts: Vec<Part>,
}

/// A group of measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    /// Packets a second from host to host
    Path,
    /// One connection between untouched hosts
    Tcp,
    /// Ping between untouched hosts
    RoundTrip,
    /// Packets a second of one node, for each of its jobs
    Rates,
    /// The delay of one node
    Latency,
    /// Swapping while other flows come and go
    Churn,
    /// New flows a second
    Setup,
    /// The CPU time of a node without traffic
    Idle,
    /// A million flows: their memory, their listing, and a change of their route
    Memory,
}

/// The forwarder has one core to itself; the benchmark and the forwarders' housekeeping, another.
#[derive(Clone, Copy, Debug)]
pub struct Cores {
    forwarding: usize,
    other: usize,
}

/// One run of a plan.
struct Runner<'a> {
    plan: &'a Plan,
    cores: Cores,
    forwarders: Vec<Forwarder>,
    progress: Progress,
}

/// Runs the plan, and tells `progress` of each step. The calling thread stays pinned afterwards.
pub fn run(plan: &Plan, cores: Cores, progress: Progress) -> Result<Report> {
    let mut report = Report::new(Machine::describe(cores.forwarding), plan.rounds, plan.seconds);
    pin(&[cores.other])?;
    let forwarders = forwarder::chosen(plan, &mut report.skipped)?;
    let runner = Runner { plan, cores, forwarders, progress };
    let wants = |part| plan.parts.contains(&part);
    if wants(Part::Path) {
        report.path = runner.rates(&runner.start_paths()?)?;
    }
    let mut hosts = runner.start_hosts()?;
    report.tcp = runner.between_hosts(&mut hosts, Part::Tcp, "Gb/s", Hosts::tcp_rate)?;
    report.round_trip =
        runner.between_hosts(&mut hosts, Part::RoundTrip, "us", Hosts::round_trip)?;
    drop(hosts);
    report.judge();

    if wants(Part::Rates) || wants(Part::Latency) {
        let testbed = runner.start_nodes()?;
        if wants(Part::Rates) {
            report.rates = runner.rates(&testbed)?;
        }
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
    let full_table = |forwarder, name| {
        part(Part::Memory, name).map(|()| full_table::measure(cores, forwarder)).transpose()
    };
    report.memory = full_table(Forwarder::Cutthru, "a million flows")?;
    report.memory_offload = full_table(Forwarder::CutthruOffload, "a million flows with offload")?;
    Ok(report)
}

impl Plan {
    /// Each number of flows for the first size, and then the other sizes.
    fn workloads(&self) -> Vec<Workload> {
        let flows = || distinct(&self.flows).map(|flows| flows as usize);
        let typical = flows().min_by_key(|flows| flows.abs_diff(TYPICAL_FLOWS));
        let mut sizes = distinct(&self.sizes);
        let first = sizes
            .next()
            .into_iter()
            .flat_map(|size| flows().map(move |flows| Workload { size, flows }));
        first.chain(sizes.filter_map(|size| Some(Workload { size, flows: typical? }))).collect()
    }

    fn most_flows(&self) -> usize {
        self.flows.iter().max().map_or(1, |&flows| flows as usize)
    }
}

impl Runner<'_> {
    fn start_paths(&self) -> Result<Testbed> {
        let mut testbed = Testbed::new(self.cores);
        for case in self.paths(&[Part::Path]) {
            self.start(case, || testbed.add_path(case, self.plan.most_flows()))?;
        }
        Ok(testbed)
    }

    fn start_hosts(&self) -> Result<Vec<Hosts>> {
        let cases = self.paths(&[Part::Tcp, Part::RoundTrip]);
        cases.map(|case| self.start(case, || Hosts::start(self.cores, case))).collect()
    }

    fn start_nodes(&self) -> Result<Testbed> {
        let flows = if self.plan.parts.contains(&Part::Rates) { self.plan.most_flows() } else { 1 };
        let mut testbed = Testbed::new(self.cores);
        for &forwarder in self.forwarders.iter().filter(|each| each.is_in(Part::Rates)) {
            self.start(forwarder, || testbed.add_node(forwarder, flows))?;
        }
        Ok(testbed)
    }

    fn start<T>(&self, what: impl Display, start: impl FnOnce() -> Result<T>) -> Result<T> {
        (self.progress)(format_args!("starting {what}"));
        start().with_context(|| format!("cannot start {what}"))
    }

    /// The paths that the plan measures in any of these parts.
    fn paths(&self, parts: &[Part]) -> impl Iterator<Item = Case> {
        distinct(&self.plan.nodes)
            .flat_map(|nodes| {
                self.forwarders.iter().map(move |&each| Case::path(each, nodes.into()))
            })
            .filter(|case| parts.iter().any(|&part| self.measures(*case, part)))
    }

    fn measures(&self, case: Case, part: Part) -> bool {
        self.plan.parts.contains(&part) && case.forwarder.is_in(part)
    }

    /// Rounds are interleaved, so that whatever else the machine does falls on all alike.
    fn rates(&self, testbed: &Testbed) -> Result<Vec<Rate>> {
        let Plan { rounds, seconds, .. } = *self.plan;
        let no_runs = || testbed.cases().map(|case| (case, Vec::new())).collect::<Vec<_>>();
        let mut results: Vec<_> =
            self.plan.workloads().into_iter().map(|workload| (workload, no_runs())).collect();
        results.retain(|(_, rows)| !rows.is_empty());
        for round in 1..=rounds {
            for (workload, rows) in &mut results {
                (self.progress)(format_args!("round {round} of {rounds}: {workload}"));
                for (case, runs) in rows {
                    let run =
                        testbed.with(*case, |rig, frames| rig.rate(frames, *workload, seconds));
                    runs.push(run.with_context(|| format!("{case}, {workload}"))?);
                }
            }
        }
        Ok(results.iter().flat_map(|(workload, rows)| Rate::summarise(*workload, rows)).collect())
    }

    fn between_hosts(
        &self,
        hosts: &mut [Hosts],
        part: Part,
        unit: &'static str,
        measure: fn(&mut Hosts, Duration) -> Result<f64>,
    ) -> Result<Vec<Figure>> {
        let Plan { rounds, seconds, .. } = *self.plan;
        let name = if part == Part::Tcp { "TCP" } else { "ping" };
        let mut hosts: Vec<_> =
            hosts.iter_mut().filter(|hosts| self.measures(hosts.case, part)).collect();
        if hosts.is_empty() {
            return Ok(Vec::new());
        }
        let mut rows: Vec<_> = hosts.iter().map(|hosts| (hosts.case, Vec::new())).collect();
        for round in 1..=rounds {
            (self.progress)(format_args!("round {round} of {rounds}: {name}"));
            for (hosts, (case, figures)) in hosts.iter_mut().zip(&mut rows) {
                figures.push(measure(hosts, seconds).with_context(|| format!("{case}, {name}"))?);
            }
        }
        Ok(Figure::summarise(unit, &rows))
    }
}

/// In the order given, without repeats.
fn distinct<T: Copy + PartialEq>(values: &[T]) -> impl Iterator<Item = T> {
    let is_new = |&(index, value): &(usize, &T)| !values[..index].contains(value);
    values.iter().enumerate().filter(is_new).map(|(_, &value)| value)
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
        testbed.add_node(Forwarder::CutthruSpinning, 1)?;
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

    /// Runs `work` on the forwarding core, where the threads and processes that it starts stay.
    ///
    /// Softirq work stays on the core that causes it. A frame sent from another core, even a
    /// node's IFMP message, would take the loop there for a while.
    fn on_forwarding<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        pin(&[self.forwarding])?;
        let result = work();
        pin(&[self.other])?;
        result
    }
}

/// Threads and processes that the calling thread starts inherit this.
fn pin(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    Ok(sched_setaffinity(None, &set)?)
}
