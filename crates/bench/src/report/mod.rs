//! The results, which serialise as the JSON document. `text` prints them, and `chart` draws them.

pub(crate) mod chart;
mod figures;
mod targets;
mod text;

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use self::targets::Target;
use crate::control_plane::{Churn, Idle, Setup};
use crate::forwarder::Forwarder;
use crate::full_table::Memory;
use crate::plan::TYPICAL_FLOWS;

pub(crate) use figures::{Comparison, Figure, Latency, Rate};

/// The results. They print as tables, and serialise as the JSON document.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    machine: Machine,
    rounds: u32,
    seconds: f64,
    /// Forwarders that are not installed.
    pub(crate) skipped: Vec<String>,
    /// From host to host.
    pub(crate) path: Vec<Rate>,
    /// From host to host, with a route for each flow.
    pub(crate) routes: Vec<Rate>,
    /// Random payloads beside zeros.
    pub(crate) payloads: Vec<Comparison>,
    /// Two cores beside one.
    pub(crate) two_cores: Vec<Comparison>,
    /// The IPv4 framing beside `88b5`.
    pub(crate) framing: Vec<Comparison>,
    pub(crate) firewall: Vec<Rate>,
    pub(crate) tcp: Vec<Figure>,
    pub(crate) round_trip: Vec<Figure>,
    targets: Vec<Target>,
    /// Of one node.
    pub(crate) rates: Vec<Rate>,
    pub(crate) user_time: Vec<Figure>,
    pub(crate) latency: Vec<Latency>,
    pub(crate) churn: Option<Churn>,
    pub(crate) setup: Option<Setup>,
    pub(crate) idle: Option<Idle>,
    pub(crate) memory: Option<Memory>,
    pub(crate) memory_offload: Option<Memory>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Machine {
    cpu: String,
    core: usize,
    kernel: String,
    link: &'static str,
    optimised: bool,
}

impl Report {
    pub(crate) fn new(machine: Machine, rounds: u32, seconds: Duration) -> Self {
        Self { machine, rounds, seconds: seconds.as_secs_f64(), ..Self::default() }
    }

    /// The median packets a second of each row of [`Part::Path`](crate::Part::Path).
    pub fn path_rates(&self) -> impl Iterator<Item = (Forwarder, f64)> {
        self.path.iter().map(|rate| (rate.case.forwarder, rate.median_pps))
    }

    /// Holds what has been measured against the targets.
    pub(crate) fn judge(&mut self) {
        self.targets = Target::all_in(self);
    }
}

impl Machine {
    pub(crate) fn describe(core: usize) -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let cpus = read("/proc/cpuinfo");
        let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        Self {
            cpu: model.map_or("unknown CPU", |(_, name)| name).to_owned(),
            core,
            kernel: read("/proc/sys/kernel/osrelease")
                .split(['-', '\n'])
                .next()
                .unwrap_or_default()
                .to_owned(),
            link: "veth, where AF_XDP copies every frame",
            optimised: !cfg!(debug_assertions),
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, Linux {}, on {}.", self.cpu, self.kernel, self.link)?;
        if self.optimised { Ok(()) } else { f.write_str(" This is a debug build.") }
    }
}

fn by_workload(rates: &[Rate]) -> impl Iterator<Item = &[Rate]> {
    rates.chunk_by(|a, b| a.workload == b.workload)
}

/// Small packets show a forwarder's own cost, and a single flow flatters its lookup.
fn headline(rates: &[Rate]) -> Option<&[Rate]> {
    by_workload(rates)
        .filter(|rows| rows[0].workload.size == rates[0].workload.size)
        .min_by_key(|rows| rows[0].workload.flows.abs_diff(TYPICAL_FLOWS))
}
