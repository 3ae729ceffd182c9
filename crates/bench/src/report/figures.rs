//! The rows of the results: what the rounds of one measurement come to.

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::forwarder::{Case, Forwarder};
use crate::rig::Run;
use crate::statistics::{range, ratio};
use crate::traffic::Workload;

/// Packets a second on the closed loop.
#[derive(Debug, Serialize)]
pub(crate) struct Rate {
    #[serde(flatten)]
    pub(super) case: Case,
    #[serde(skip)]
    pub(super) workload: Workload,
    size: String,
    flows: usize,
    pub(super) median_pps: f64,
    pub(super) min_pps: f64,
    pub(super) max_pps: f64,
    /// Frames that fell out of the loop, over all rounds.
    pub(super) lost: u64,
    pub(super) ratios: Vec<Ratio>,
    #[serde(rename = "rounds_pps")]
    rounds: Vec<f64>,
}

/// A rate beside the same forwarder's in a simpler setting.
#[derive(Debug, Serialize)]
pub(crate) struct Comparison {
    #[serde(flatten)]
    pub(super) rate: Rate,
    pub(super) baseline: Rate,
    /// The median of each round's ratio.
    pub(super) over_baseline: f64,
}

/// Any other result that has rounds: TCP's rate, the round trip, or the time in user space.
#[derive(Debug, Serialize)]
pub(crate) struct Figure {
    #[serde(flatten)]
    pub(super) case: Case,
    unit: &'static str,
    median: f64,
    min: f64,
    max: f64,
    pub(super) ratios: Vec<Ratio>,
    rounds: Vec<f64>,
}

/// To a forwarder other than cutthru, with the same workload and number of nodes.
#[derive(Debug, Serialize)]
pub(super) struct Ratio {
    pub(super) to: Forwarder,
    pub(super) ratio: f64,
}

/// The delays of single frames through one node.
#[derive(Debug, Serialize)]
pub(crate) struct Latency {
    #[serde(flatten)]
    pub(super) case: Case,
    packets: u64,
    pub(super) median_us: f64,
    pub(super) p99_us: f64,
    pub(super) p999_us: f64,
}

impl Rate {
    /// The rows of one workload.
    pub(crate) fn summarise(workload: Workload, runs: &[(Case, Vec<Run>)]) -> Vec<Self> {
        let rates = |runs: &[Run]| runs.iter().map(|run| run.packets_per_second.round()).collect();
        let all: Vec<(Case, Vec<f64>)> =
            runs.iter().map(|(case, runs)| (*case, rates(runs))).collect();
        let row = |(case, runs): &(Case, Vec<Run>)| {
            let rounds: Vec<f64> = rates(runs);
            let [min_pps, median_pps, max_pps] = range(&rounds);
            Self {
                case: *case,
                workload,
                size: workload.size.to_string(),
                flows: workload.flows,
                median_pps,
                min_pps,
                max_pps,
                lost: runs.iter().map(|run| run.lost).sum(),
                ratios: ratios(*case, &rounds, &all),
                rounds,
            }
        };
        runs.iter().map(row).collect()
    }

    /// In millions.
    pub(super) fn cell(&self) -> String {
        let mark = if self.lost > 0 { "*" } else { "" };
        let millions = [self.min_pps, self.median_pps, self.max_pps].map(|pps| pps / 1e6);
        format!("{mark}{}", with_spread(millions, 2))
    }
}

impl Comparison {
    /// In the workloads and in each round, the baseline is first.
    pub(crate) fn summarise(workloads: [Workload; 2], runs: &[(Case, Vec<[Run; 2]>)]) -> Vec<Self> {
        let [baselines, rates] = [0, 1].map(|side| {
            let one_side = |(case, rounds): &(Case, Vec<[Run; 2]>)| {
                (*case, rounds.iter().map(|round| round[side]).collect())
            };
            Rate::summarise(workloads[side], &runs.iter().map(one_side).collect::<Vec<_>>())
        });
        let row = |(rate, baseline): (Rate, Rate)| {
            let over_baseline = ratio(&rate.rounds, &baseline.rounds);
            Self { rate, baseline, over_baseline }
        };
        rates.into_iter().zip(baselines).map(row).collect()
    }
}

impl Figure {
    pub(crate) fn summarise(unit: &'static str, all: &[(Case, Vec<f64>)]) -> Vec<Self> {
        let row = |(case, rounds): &(Case, Vec<f64>)| {
            let ([min, median, max], ratios) = (range(rounds), ratios(*case, rounds, all));
            Self { case: *case, unit, median, min, max, ratios, rounds: rounds.clone() }
        };
        all.iter().map(row).collect()
    }

    pub(super) fn cell(&self, decimals: usize) -> String {
        with_spread([self.min, self.median, self.max], decimals)
    }
}

impl Latency {
    pub(crate) fn of(case: Case, nanoseconds: &Histogram<u64>) -> Self {
        let [median_us, p99_us, p999_us] =
            [0.5, 0.99, 0.999].map(|at| nanoseconds.value_at_quantile(at) as f64 / 1e3);
        Self { case, packets: nanoseconds.len(), median_us, p99_us, p999_us }
    }
}

fn ratios(case: Case, rounds: &[f64], all: &[(Case, Vec<f64>)]) -> Vec<Ratio> {
    all.iter()
        .filter(|(other, _)| other.nodes == case.nodes && !other.forwarder.is_cutthru())
        .map(|(other, theirs)| Ratio { to: other.forwarder, ratio: ratio(rounds, theirs) })
        .collect()
}

/// The median, and half the range as a share of it.
fn with_spread([min, median, max]: [f64; 3], decimals: usize) -> String {
    let spread = if median > 0.0 { 50.0 * (max - min) / median } else { 0.0 };
    format!("{median:.decimals$} ±{spread:2.0}%")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::traffic::Size;

    #[test]
    fn a_ratio_compares_within_each_round_and_between_paths_of_one_length() {
        let row = |forwarder, nodes, rates: [f64; 3]| {
            let runs = rates.map(|packets_per_second| Run { packets_per_second, lost: 0 });
            (Case::path(forwarder, nodes), runs.to_vec())
        };
        let runs = [
            row(Forwarder::Cutthru, 3, [20.0, 90.0, 40.0]),
            row(Forwarder::Linux, 1, [99.0, 99.0, 99.0]),
            row(Forwarder::Linux, 3, [10.0, 30.0, 40.0]),
        ];
        let own = &Rate::summarise(Workload::new(Size::Small, 1), &runs)[0];
        assert_eq!((own.min_pps, own.median_pps, own.max_pps), (20.0, 40.0, 90.0));
        let ratios: Vec<_> = own.ratios.iter().map(|ratio| (ratio.to, ratio.ratio)).collect();
        assert_eq!(ratios, [(Forwarder::Linux, 2.0)]);
    }
}
