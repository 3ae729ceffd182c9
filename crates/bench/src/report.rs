//! The results, as JSON and as tables that are also Markdown.

use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::control_plane::{Churn, Idle, Memory, Setup};
use crate::forwarder::{Case, Forwarder};
use crate::rig::Run;
use crate::statistics::median;
use crate::traffic::Workload;

/// The results. They print as tables, and serialise as the JSON document.
#[derive(Debug, Serialize)]
pub struct Report {
    pub(crate) machine: Machine,
    rounds: u32,
    seconds: f64,
    /// Forwarders that are not installed.
    pub(crate) skipped: Vec<String>,
    pub(crate) rates: Vec<Rate>,
    pub(crate) latency: Vec<Latency>,
    pub(crate) churn: Option<Churn>,
    pub(crate) setup: Option<Setup>,
    pub(crate) idle: Option<Idle>,
    pub(crate) memory: Option<Memory>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Machine {
    cpu: String,
    core: usize,
    kernel: String,
    link: &'static str,
    optimised: bool,
}

#[derive(Debug, Serialize)]
pub(crate) struct Rate {
    #[serde(flatten)]
    pub(crate) case: Case,
    #[serde(skip)]
    pub(crate) workload: Workload,
    size: String,
    flows: usize,
    pub(crate) median_pps: f64,
    pub(crate) min_pps: f64,
    pub(crate) max_pps: f64,
    /// Frames that fell out of the loop, over all rounds.
    lost: u64,
    /// To other forwarders under the same workload: the median of each round's ratio.
    ratios: Vec<Ratio>,
    #[serde(rename = "rounds_pps")]
    rounds: Vec<f64>,
}

#[derive(Debug, Serialize)]
struct Ratio {
    to: Forwarder,
    ratio: f64,
}

#[derive(Debug, Serialize)]
pub(crate) struct Latency {
    #[serde(flatten)]
    case: Case,
    packets: u64,
    median_us: f64,
    p99_us: f64,
    p999_us: f64,
}

impl Report {
    pub(crate) fn new(machine: Machine, rounds: u32, seconds: Duration) -> Self {
        let (skipped, rates, latency, churn, setup, idle, memory) = Default::default();
        Self {
            machine,
            rounds,
            seconds: seconds.as_secs_f64(),
            skipped,
            rates,
            latency,
            churn,
            setup,
            idle,
            memory,
        }
    }

    pub(crate) fn workloads(&self) -> impl Iterator<Item = &[Rate]> {
        self.rates.chunk_by(|a, b| a.workload == b.workload)
    }

    /// Small packets show a forwarder's own cost, and a single flow flatters its lookup.
    pub(crate) fn headline(&self) -> Option<&[Rate]> {
        let first_size = self.workloads().filter(|rates| rates[0].size == self.rates[0].size);
        first_size.min_by_key(|rates| rates[0].flows.abs_diff(super::TYPICAL_FLOWS))
    }

    fn write_rates(&self, f: &mut fmt::Formatter<'_>, headline: &[Rate]) -> fmt::Result {
        let (rounds, seconds) = (self.rounds, self.seconds);
        writeln!(
            f,
            "\nMillion packets a second: the median of {rounds} round(s) of {seconds} s, and half their range.\n"
        )?;
        let columns =
            self.workloads().map(|rates| format!("{} x {}", rates[0].size, rates[0].flows));
        let rows = headline.iter().enumerate().map(|(row, rate)| {
            let cells = self.workloads().map(|rates| rates[row].cell());
            [rate.case.to_string()].into_iter().chain(cells).collect()
        });
        table(f, ["Size x flows".to_owned()].into_iter().chain(columns).collect(), rows)?;
        if self.rates.iter().any(|rate| rate.lost > 0) {
            writeln!(f, "\nA * marks a loop that lost frames.")?;
        }

        let ours: Vec<_> =
            headline.iter().filter(|rate| rate.case.forwarder.is_cutthru()).collect();
        let Some(first) = ours.first().filter(|first| !first.ratios.is_empty()) else {
            return Ok(());
        };
        writeln!(f, "\nRatios at {}: the median of each round's.\n", first.workload)?;
        let columns = first.ratios.iter().map(|ratio| ratio.to.to_string());
        let rows = ours.iter().map(|rate| {
            [rate.case.to_string()]
                .into_iter()
                .chain(rate.ratios.iter().map(|to| format!("{:.2}", to.ratio)))
                .collect()
        });
        table(f, ["Over".to_owned()].into_iter().chain(columns).collect(), rows)
    }

    fn control_plane_rows(&self) -> Vec<Vec<String>> {
        let mut rows = Vec::new();
        let mut row = |what: String, figure: String| rows.push(vec![what, figure]);
        if let Some(Churn { flows_per_second, quiet_pps, churning_pps, lost }) = self.churn {
            let what = format!("Swap while {flows_per_second:.0} flows a second come and go");
            row(what, format!("{:.2} of the quiet rate, {lost} lost", churning_pps / quiet_pps));
        }
        if let Some(Setup { flows, flows_per_second }) = self.setup {
            row(
                format!("Set-up of {flows} flows between two nodes"),
                format!("{flows_per_second:.0} a second"),
            );
        }
        if let Some(Memory {
            flows,
            bytes_per_flow,
            empty_node_bytes,
            listing_seconds,
            lost_while_listing,
        }) = self.memory
        {
            row(
                "Memory of an empty node".to_owned(),
                format!("{} MB", empty_node_bytes / 1_000_000),
            );
            row(
                format!("Further memory for {flows} cut-through flows"),
                format!("{bytes_per_flow} bytes each"),
            );
            row(
                "Listing them, under full load".to_owned(),
                format!("{listing_seconds:.1} s, {lost_while_listing} lost"),
            );
        }
        if let Some(Idle { percent_of_a_core }) = self.idle {
            row(
                "Idle, with two adjacencies".to_owned(),
                format!("{percent_of_a_core:.2}% of a core"),
            );
        }
        rows
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.machine)?;
        self.skipped.iter().try_for_each(|skipped| writeln!(f, "Not measured: {skipped}."))?;
        self.headline().map(|headline| self.write_rates(f, headline)).transpose()?;
        if !self.latency.is_empty() {
            writeln!(f, "\nLatency in microseconds, one 64-byte frame at a time.\n")?;
            let rows = self.latency.iter().map(|row| {
                let figures = [row.median_us, row.p99_us, row.p999_us].map(|us| format!("{us:.1}"));
                [row.case.to_string()].into_iter().chain(figures).collect()
            });
            table(f, ["Forwarder", "Median", "99th", "99.9th"].map(String::from).into(), rows)?;
        }
        let rows = self.control_plane_rows();
        if !rows.is_empty() {
            writeln!(f)?;
            table(f, ["cutthru", "Result"].map(String::from).into(), rows.into_iter())?;
        }
        Ok(())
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
        write!(f, "One core of {}, Linux {}, on {}.", self.cpu, self.kernel, self.link)?;
        if self.optimised { Ok(()) } else { f.write_str(" This is a debug build.") }
    }
}

impl Rate {
    pub(crate) fn summarise(
        cells: impl Iterator<Item = ((Workload, Case), Vec<Run>)>,
    ) -> Vec<Self> {
        let mut rates: Vec<_> =
            cells.map(|((workload, case), runs)| Self::of(workload, case, &runs)).collect();
        for index in 0..rates.len() {
            let own = &rates[index];
            let others = rates.iter().filter(|other| {
                other.workload == own.workload && !other.case.forwarder.is_cutthru()
            });
            let ratio = |other: &Self| {
                let mut each: Vec<_> =
                    own.rounds.iter().zip(&other.rounds).map(|(own, other)| own / other).collect();
                Ratio { to: other.case.forwarder, ratio: median(&mut each) }
            };
            rates[index].ratios = others.map(ratio).collect();
        }
        rates
    }

    fn of(workload: Workload, case: Case, runs: &[Run]) -> Self {
        let rounds: Vec<_> = runs.iter().map(|run| run.packets_per_second.round()).collect();
        let mut sorted = rounds.clone();
        let median_pps = median(&mut sorted);
        Self {
            case,
            workload,
            size: workload.size.to_string(),
            flows: workload.flows,
            median_pps,
            min_pps: sorted[0],
            max_pps: sorted[sorted.len() - 1],
            lost: runs.iter().map(|run| run.lost).sum(),
            ratios: Vec::new(),
            rounds,
        }
    }

    fn cell(&self) -> String {
        let spread = 50.0 * (self.max_pps - self.min_pps) / self.median_pps.max(1.0);
        format!(
            "{}{:.2} ±{spread:2.0}%",
            if self.lost > 0 { "*" } else { "" },
            self.median_pps / 1e6
        )
    }
}

impl Latency {
    pub(crate) fn of(case: Case, nanoseconds: &Histogram<u64>) -> Self {
        let [median_us, p99_us, p999_us] =
            [0.5, 0.99, 0.999].map(|at| nanoseconds.value_at_quantile(at) as f64 / 1e3);
        Self { case, packets: nanoseconds.len(), median_us, p99_us, p999_us }
    }
}

/// The first column is text, and the others are figures.
fn table(
    f: &mut fmt::Formatter<'_>,
    headings: Vec<String>,
    rows: impl Iterator<Item = Vec<String>>,
) -> fmt::Result {
    let mut rows: Vec<_> = [headings].into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).max(3)
    };
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    let rule = |(column, &width): (usize, &usize)| {
        "-".repeat(width - 1) + if column == 0 { "-" } else { ":" }
    };
    rows.insert(1, widths.iter().enumerate().map(rule).collect());
    for row in rows {
        for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
            if column == 0 {
                write!(f, "| {cell:width$} ")?
            } else {
                write!(f, "| {cell:>width$} ")?
            }
        }
        writeln!(f, "|")?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::job::Job;
    use super::super::traffic::Size;
    use super::*;

    #[test]
    fn a_ratio_compares_within_each_round() {
        let cell = |forwarder, rates: [f64; 3]| {
            let runs = rates.map(|packets_per_second| Run { packets_per_second, lost: 0 });
            (
                (Workload { size: Size::Small, flows: 1 }, Case { forwarder, job: Job::Route }),
                runs.to_vec(),
            )
        };
        let cells = [
            cell(Forwarder::Cutthru, [20.0, 90.0, 40.0]),
            cell(Forwarder::Linux, [10.0, 30.0, 40.0]),
        ];
        let rates = Rate::summarise(cells.into_iter());
        assert_eq!((rates[0].min_pps, rates[0].median_pps, rates[0].max_pps), (20.0, 40.0, 90.0));
        assert_eq!((rates[0].ratios[0].to, rates[0].ratios[0].ratio), (Forwarder::Linux, 2.0));
    }
}
