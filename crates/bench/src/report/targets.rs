//! What cutthru is meant to reach, as ratios within one run.

use serde::Serialize;

use self::Bound::{AtLeast, AtMost};
use super::figures::Ratio;
use super::{Comparison, Figure, Rate, Report};
use crate::forwarder::Forwarder::{
    self, BareXdp, Cutthru, CutthruOffload, Linux, LinuxNoTso, Testpmd, XdpRouter,
};
use crate::forwarder::{Case, Job};
use crate::traffic::{Size, Workload};

/// For offload at 64 bytes from host to host: the flows, the nodes, and the peer to compare with.
const PATH_TARGETS: [(usize, usize, Forwarder, f64); 5] = [
    (1000, 3, Linux, 5.0),
    (1000, 3, XdpRouter, 1.3),
    (1000, 3, BareXdp, 0.7),
    (100_000, 3, XdpRouter, 1.0),
    (1000, 1, Linux, 3.0),
];

/// A target, and the ratio that was measured.
#[derive(Debug, Serialize)]
pub(super) struct Target {
    measure: String,
    #[serde(flatten)]
    case: Case,
    to: Reference,
    ratio: f64,
    #[serde(flatten)]
    bound: Bound,
    met: bool,
}

/// What a figure is divided by.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(untagged)]
enum Reference {
    Peer(Forwarder),
    /// The same forwarder, in the setting of this name.
    Baseline(&'static str),
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Target {
    pub(super) const HEADINGS: [&str; 6] =
        ["Forwarder", "Measure", "Over", "Ratio", "Target", "Met"];

    /// Those of which the report has both sides.
    pub(super) fn all_in(report: &Report) -> Vec<Self> {
        let offload = |nodes| Case::path(CutthruOffload, nodes);
        let of_path = |(flows, nodes, peer, least)| {
            let wanted = (offload(nodes), Workload::new(Size::Small, flows));
            let rate = report.path.iter().find(|rate| (rate.case, rate.workload) == wanted)?;
            Self::over_peer(
                &rate.workload.to_string(),
                rate.case,
                &rate.ratios,
                peer,
                AtLeast(least),
            )
        };
        let of_rate = |measure, rates: &[Rate], case, peer, bound| {
            let rate = rates.iter().find(|rate| rate.case == case)?;
            Self::over_peer(
                &format!("{measure}, {}", rate.workload),
                case,
                &rate.ratios,
                peer,
                bound,
            )
        };
        let of_figure = |measure, rows: &[Figure], case, peer, bound| {
            let row = rows.iter().find(|row| row.case == case)?;
            Self::over_peer(measure, case, &row.ratios, peer, bound)
        };
        let of_user_time = |job| {
            let case = Case { forwarder: Cutthru, job, nodes: 1 };
            of_figure("Time in user space", &report.user_time, case, Testpmd, AtMost(1.0))
        };
        let others = [
            of_rate("A route for each flow", &report.routes, offload(3), XdpRouter, AtLeast(2.5)),
            of_rate("A firewall", &report.firewall, offload(1), Linux, AtLeast(3.0)),
            of_figure("TCP", &report.tcp, offload(3), LinuxNoTso, AtLeast(1.0)),
            of_figure("Round trip", &report.round_trip, offload(3), Linux, AtMost(1.2)),
        ];
        (PATH_TARGETS.map(of_path).into_iter())
            .chain(others)
            .chain([Job::Push, Job::Swap, Job::Pop].map(of_user_time))
            .flatten()
            .chain(Self::over_baseline("Random payloads", &report.payloads, "zeros", 0.95))
            .chain(Self::over_baseline("Two cores", &report.two_cores, "one core", 1.8))
            .chain(Self::over_baseline("The ipv4 framing", &report.framing, "88b5", 0.95))
            .collect()
    }

    pub(super) fn row(&self) -> Vec<String> {
        let Self { measure, case, to, ratio, bound, met } = self;
        vec![
            case.to_string(),
            measure.clone(),
            match to {
                Reference::Peer(peer) => peer.to_string(),
                Reference::Baseline(name) => (*name).to_owned(),
            },
            format!("{ratio:.2}"),
            match bound {
                AtLeast(least) => format!("at least {least:.2}"),
                AtMost(most) => format!("at most {most:.2}"),
            },
            if *met { "yes" } else { "no" }.to_owned(),
        ]
    }

    fn over_peer(
        measure: &str,
        case: Case,
        ratios: &[Ratio],
        peer: Forwarder,
        bound: Bound,
    ) -> Option<Self> {
        let ratio = ratios.iter().find(|ratio| ratio.to == peer)?.ratio;
        Some(Self::new(measure, case, Reference::Peer(peer), ratio, bound))
    }

    /// One for each of cutthru's rows.
    fn over_baseline(
        measure: &str,
        rows: &[Comparison],
        baseline: &'static str,
        least: f64,
    ) -> impl Iterator<Item = Self> {
        let to = Reference::Baseline(baseline);
        let ours = rows.iter().filter(|row| row.rate.case.forwarder.is_cutthru());
        ours.map(move |row| {
            Self::new(measure, row.rate.case, to, row.over_baseline, AtLeast(least))
        })
    }

    fn new(measure: &str, case: Case, to: Reference, ratio: f64, bound: Bound) -> Self {
        let met = match bound {
            AtLeast(least) => ratio >= least,
            AtMost(most) => ratio <= most,
        };
        Self { measure: measure.to_owned(), case, to, ratio, bound, met }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::report::Machine;

    #[test]
    fn more_tcp_meets_its_target_and_a_longer_round_trip_misses_it() {
        let rows = [(CutthruOffload, 3.0), (Linux, 2.0), (LinuxNoTso, 1.0)]
            .map(|(forwarder, figure)| (Case::path(forwarder, 3), vec![figure]));
        let mut report = Report::new(Machine::describe(0), 1, Duration::ZERO);
        report.tcp = Figure::summarise("Gb/s", &rows);
        report.round_trip = Figure::summarise("us", &rows);
        let rows: Vec<_> = Target::all_in(&report).iter().map(|row| row.row().join("|")).collect();
        assert_eq!(
            rows,
            [
                "cutthru offload, 3 nodes|TCP|Linux TSO off|3.00|at least 1.00|yes",
                "cutthru offload, 3 nodes|Round trip|Linux|1.50|at most 1.20|no"
            ]
        );
    }
}
