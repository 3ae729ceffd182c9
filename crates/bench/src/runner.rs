//! Runs a plan: starts each part's forwarders, and has them take turns.
//!
//! Rounds are interleaved, so that whatever else the machine does falls on all alike.

use std::fmt::Display;
use std::time::Duration;

use anyhow::{Context, Result};
use shim_atm::Framing;

use crate::cores::pin;
use crate::forwarder::{self, Case, Job};
use crate::hosts::Hosts;
use crate::plan::distinct;
use crate::report::{Comparison, Figure, Latency, Machine, Rate};
use crate::rig::Run;
use crate::testbed::{Network, Testbed};
use crate::traffic::{Payload, Size, Workload};
use crate::{Cores, Forwarder, Part, Plan, Report, control_plane, full_table, user_time};

/// Hears what the benchmark is about to do.
pub type Progress = fn(std::fmt::Arguments<'_>);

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
    runner.measure_paths(&mut report)?;
    runner.measure_hosts(&mut report)?;
    runner.measure_one_node(&mut report)?;
    runner.measure_flows(&mut report)?;
    report.judge();
    Ok(report)
}

impl Runner<'_> {
    /// A part that the plan does not name starts no forwarder, and so gives no rows.
    fn measure_paths(&self, report: &mut Report) -> Result<()> {
        let (typical, most_flows) = (self.plan.typical_workload(), self.plan.most_flows());
        let start = |part, network| self.start_paths(part, network, typical.flows);

        report.path = self.rates(
            &self.start_paths(Part::Path, Network::OneRoute, most_flows)?,
            &self.plan.workloads(),
        )?;
        report.routes = self.rates(
            &self.start_paths(Part::Routes, Network::RouteForEachFlow, most_flows)?,
            &[Workload { flows: most_flows, ..typical }],
        )?;
        report.payloads = {
            let testbed = start(Part::Payloads, Network::OneRoute)?;
            let random = Workload { size: Size::Medium, ..typical };
            let zeros = Workload { payload: Payload::Zeros, ..random };
            self.compare("payloads", [(&testbed, zeros), (&testbed, random)])?
        };
        report.two_cores = {
            let testbed = start(Part::TwoCores, Network::TwoQueues)?;
            let on_both = Workload { on_both_cores: true, ..typical };
            self.compare("two cores", [(&testbed, typical), (&testbed, on_both)])?
        };
        report.framing = {
            let ether_type = start(Part::Framing, Network::Framing(Framing::EtherType))?;
            let ipv4 = start(Part::Framing, Network::Framing(Framing::Ipv4))?;
            self.compare("framings", [(&ether_type, typical), (&ipv4, typical)])?
        };
        report.firewall = self.rates(&start(Part::Firewall, Network::Firewall)?, &[typical])?;
        Ok(())
    }

    fn measure_hosts(&self, report: &mut Report) -> Result<()> {
        let cases = self.paths(&[Part::Tcp, Part::RoundTrip]).into_iter();
        let start = |case| self.start(case, || Hosts::start(self.cores, case));
        let mut hosts: Vec<_> = cases.map(start).collect::<Result<_>>()?;
        let mut measure = |part, name, unit, measure: fn(&mut Hosts, Duration) -> Result<f64>| {
            let cases = self.paths(&[part]);
            let rows = self.take_turns(name, &cases, |case| {
                let hosts = hosts.iter_mut().find(|hosts| hosts.case == case);
                measure(hosts.context("not started")?, self.plan.seconds)
            })?;
            anyhow::Ok(Figure::summarise(unit, &rows))
        };
        report.tcp = measure(Part::Tcp, "TCP", "Gb/s", Hosts::tcp_rate)?;
        report.round_trip = measure(Part::RoundTrip, "ping", "us", Hosts::round_trip)?;
        Ok(())
    }

    fn measure_one_node(&self, report: &mut Report) -> Result<()> {
        let typical = self.plan.typical_workload();
        let flows = match (self.wants(Part::Rates), self.wants(Part::UserTime)) {
            (true, _) => self.plan.most_flows(),
            (false, true) => typical.flows,
            (false, false) => 1,
        };
        let mut testbed = Testbed::new(self.cores);
        for forwarder in self.forwarders_in(&[Part::Rates, Part::Latency, Part::UserTime]) {
            self.start(forwarder, || testbed.add_node(forwarder, flows))?;
        }
        if self.wants(Part::Rates) {
            report.rates = self.rates(&testbed, &self.plan.workloads())?;
        }
        if self.wants(Part::UserTime) {
            report.user_time = self.user_time(&testbed, typical)?;
        }
        if self.wants(Part::Latency) {
            (self.progress)(format_args!("measuring latency"));
            report.latency = measure_latency(testbed, self.plan.seconds)?;
        }
        Ok(())
    }

    fn measure_flows(&self, report: &mut Report) -> Result<()> {
        let begin = |part, name: &str| {
            self.wants(part).then(|| (self.progress)(format_args!("measuring {name}")))
        };
        let cores = self.cores;
        report.churn =
            begin(Part::Churn, "churn").map(|()| control_plane::churn(cores)).transpose()?;
        report.setup =
            begin(Part::Setup, "flow set-up").map(|()| control_plane::setup(cores)).transpose()?;
        report.idle =
            begin(Part::Idle, "an idle node").map(|()| control_plane::idle(cores)).transpose()?;
        let full_table = |forwarder, name| {
            begin(Part::Memory, name).map(|()| full_table::measure(cores, forwarder)).transpose()
        };
        report.memory = full_table(Forwarder::Cutthru, "a million flows")?;
        report.memory_offload =
            full_table(Forwarder::CutthruOffload, "a million flows with offload")?;
        Ok(())
    }

    fn rates(&self, testbed: &Testbed, workloads: &[Workload]) -> Result<Vec<Rate>> {
        let no_runs = || Vec::from_iter(testbed.cases().map(|case| (case, Vec::new())));
        let mut results: Vec<_> = workloads.iter().map(|&workload| (workload, no_runs())).collect();
        results.retain(|(_, rows)| !rows.is_empty());
        for round in 1..=self.plan.rounds {
            for (workload, rows) in &mut results {
                self.take_turn(round, *workload, rows, |case| self.rate(testbed, case, *workload))?;
            }
        }
        Ok(results.iter().flat_map(|(workload, rows)| Rate::summarise(*workload, rows)).collect())
    }

    /// Measures each forwarder in two ways, one straight after the other. The baseline is first.
    fn compare(&self, name: &str, sides: [(&Testbed, Workload); 2]) -> Result<Vec<Comparison>> {
        let [(before, baseline), (after, changed)] = sides;
        let both =
            |case| Ok([self.rate(before, case, baseline)?, self.rate(after, case, changed)?]);
        let rows = self.take_turns(name, &Vec::from_iter(before.cases()), both)?;
        Ok(Comparison::summarise([baseline, changed], &rows))
    }

    fn user_time(&self, testbed: &Testbed, workload: Workload) -> Result<Vec<Figure>> {
        let is_measured = |case: &Case| {
            // Routing is measured only for the peer that can do nothing else.
            let is_slow_path = case.forwarder.is_cutthru() && case.job == Job::Route;
            case.forwarder.is_in(Part::UserTime) && !is_slow_path
        };
        let cases: Vec<_> = testbed.cases().filter(is_measured).collect();
        let rows = self.take_turns("time in user space", &cases, |case| {
            let processes = testbed.processes(case)?;
            testbed.with(case, |rig, frames| {
                let time = self.plan.seconds;
                user_time::measure(case.forwarder, rig, frames, workload, &processes, time)
            })
        })?;
        Ok(Figure::summarise("ns", &rows))
    }

    fn rate(&self, testbed: &Testbed, case: Case, workload: Workload) -> Result<Run> {
        testbed.with(case, |rig, frames| rig.rate(frames, workload, self.plan.seconds))
    }

    /// Measures every case once in each round. Returns each case with the results of its rounds.
    fn take_turns<T>(
        &self,
        name: impl Display,
        cases: &[Case],
        mut measure: impl FnMut(Case) -> Result<T>,
    ) -> Result<Vec<(Case, Vec<T>)>> {
        let mut rows: Vec<_> = cases.iter().map(|&case| (case, Vec::new())).collect();
        for round in (1..=self.plan.rounds).filter(|_| !cases.is_empty()) {
            self.take_turn(round, &name, &mut rows, &mut measure)?;
        }
        Ok(rows)
    }

    /// Adds one result to each row.
    fn take_turn<T>(
        &self,
        round: u32,
        name: impl Display,
        rows: &mut [(Case, Vec<T>)],
        mut measure: impl FnMut(Case) -> Result<T>,
    ) -> Result<()> {
        (self.progress)(format_args!("round {round} of {}: {name}", self.plan.rounds));
        for (case, results) in rows {
            results.push(measure(*case).with_context(|| format!("{case}, {name}"))?);
        }
        Ok(())
    }

    fn start_paths(&self, part: Part, network: Network, flows: usize) -> Result<Testbed> {
        let mut testbed = Testbed::new(self.cores);
        for case in self.paths(&[part]) {
            self.start(case, || testbed.add_path(case, network, flows))?;
        }
        Ok(testbed)
    }

    fn start<T>(&self, what: impl Display, start: impl FnOnce() -> Result<T>) -> Result<T> {
        (self.progress)(format_args!("starting {what}"));
        start().with_context(|| format!("cannot start {what}"))
    }

    /// The paths that the plan measures in any of these parts.
    fn paths(&self, parts: &[Part]) -> Vec<Case> {
        let mut lengths: Vec<usize> = distinct(&self.plan.nodes).map(usize::from).collect();
        match parts {
            [Part::Firewall] => lengths = vec![1],
            // A lone node sends no labels, and so has no framing.
            [Part::Framing] => lengths.retain(|&nodes| nodes > 1),
            _ => {}
        }
        let of_length = |nodes| self.forwarders_in(parts).map(move |each| Case::path(each, nodes));
        lengths.into_iter().flat_map(of_length).collect()
    }

    /// The forwarders that the plan measures in any of these parts.
    fn forwarders_in(&self, parts: &[Part]) -> impl Iterator<Item = Forwarder> {
        let is_measured =
            |each: &Forwarder| parts.iter().any(|&part| self.wants(part) && each.is_in(part));
        self.forwarders.iter().copied().filter(is_measured)
    }

    fn wants(&self, part: Part) -> bool {
        self.plan.parts.contains(&part)
    }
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
