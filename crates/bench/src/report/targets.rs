//! What `offload` is meant to reach, as ratios within one run.

use serde::Serialize;

use super::Report;
use crate::forwarder::Case;
use crate::forwarder::Forwarder::{self, BareXdp, CutthruOffload, Linux, LinuxNoTso, XdpRouter};
use crate::traffic::{Size, Workload};

const TARGETS: [(Measure, usize, Forwarder, Bound); 7] = [
    (Measure::Packets { flows: 1000 }, 3, Linux, Bound::AtLeast(4.5)),
    (Measure::Packets { flows: 1000 }, 3, XdpRouter, Bound::AtLeast(1.3)),
    (Measure::Packets { flows: 1000 }, 3, BareXdp, Bound::AtLeast(0.7)),
    (Measure::Packets { flows: 100_000 }, 3, XdpRouter, Bound::AtLeast(1.0)),
    (Measure::Packets { flows: 1000 }, 1, Linux, Bound::AtLeast(3.0)),
    (Measure::Tcp, 3, LinuxNoTso, Bound::AtLeast(1.0)),
    (Measure::RoundTrip, 3, Linux, Bound::AtMost(1.2)),
];

/// A target, and the ratio that was measured.
#[derive(Debug, Serialize)]
pub(super) struct Target {
    measure: String,
    nodes: usize,
    to: Forwarder,
    ratio: f64,
    #[serde(flatten)]
    bound: Bound,
    met: bool,
}

#[derive(Clone, Copy)]
enum Measure {
    /// Of 64 bytes.
    Packets {
        flows: usize,
    },
    Tcp,
    RoundTrip,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Target {
    pub(super) const HEADINGS: [&str; 5] = ["Offload", "Over", "Ratio", "Target", "Met"];

    /// Those of which the report has both sides.
    pub(super) fn all_in(report: &Report) -> Vec<Self> {
        let judge = |(measure, nodes, to, bound)| {
            let case = Case::path(CutthruOffload, nodes);
            let (measure, ratios) = match measure {
                Measure::Packets { flows } => {
                    let workload = Workload { size: Size::Small, flows };
                    let mut rates = report.path.iter();
                    let rate = rates.find(|rate| (rate.case, rate.workload) == (case, workload))?;
                    (workload.to_string(), &rate.ratios)
                }
                Measure::Tcp => {
                    ("TCP".to_owned(), &report.tcp.iter().find(|row| row.case == case)?.ratios)
                }
                Measure::RoundTrip => {
                    let row = report.round_trip.iter().find(|row| row.case == case)?;
                    ("Round trip".to_owned(), &row.ratios)
                }
            };
            let ratio = ratios.iter().find(|ratio| ratio.to == to)?.ratio;
            let met = match bound {
                Bound::AtLeast(least) => ratio >= least,
                Bound::AtMost(most) => ratio <= most,
            };
            Some(Self { measure, nodes, to, ratio, bound, met })
        };
        TARGETS.into_iter().filter_map(judge).collect()
    }

    pub(super) fn row(&self) -> Vec<String> {
        let Self { measure, nodes, to, ratio, bound, met } = self;
        vec![
            format!("{measure}, {nodes} node{}", if *nodes == 1 { "" } else { "s" }),
            to.to_string(),
            format!("{ratio:.2}"),
            match bound {
                Bound::AtLeast(least) => format!("at least {least:.1}"),
                Bound::AtMost(most) => format!("at most {most:.1}"),
            },
            if *met { "yes" } else { "no" }.to_owned(),
        ]
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::report::{Figure, Machine};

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
                "TCP, 3 nodes|Linux TSO off|3.00|at least 1.0|yes",
                "Round trip, 3 nodes|Linux|1.50|at most 1.2|no"
            ]
        );
    }
}
