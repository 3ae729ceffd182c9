//! The figures of one run, for each interval and for the whole.

use super::meter::{Count, Meter};
use super::nodes::{Sample, SetUps};
use super::tcp::SegmentCounts;

/// What was measured in one variant.
#[derive(Debug)]
pub struct Outcome {
    pub name: String,
    /// What makes its figures doubtful.
    pub warnings: Vec<String>,
    pub(super) intervals: Vec<Figures>,
    pub(super) whole: Figures,
}

/// What happened from `begin` to `end`, in seconds.
#[derive(Debug, Default)]
pub(super) struct Figures {
    pub(super) begin: f64,
    pub(super) end: f64,
    pub(super) bytes: u64,
    /// Datagrams and TCP segments. A segment that is sent again stands for one that was lost.
    pub(super) sent: u64,
    pub(super) lost: u64,
    pub(super) resent: u64,
    /// By the inner nodes.
    pub(super) forwarded: u64,
    pub(super) switched: u64,
    /// On the link that has most.
    pub(super) labels: usize,
    pub(super) set_ups: usize,
    /// Of all links, in milliseconds and ascending.
    pub(super) set_up_times: Vec<f64>,
    pub(super) opened: u64,
    pub(super) completed: u64,
}

impl Outcome {
    /// `samples` has the end of each interval, and what was read then.
    pub(super) fn new(
        name: &str,
        samples: &[(f64, Sample, SegmentCounts)],
        meter: &Meter,
        set_ups: &SetUps,
        warnings: Vec<String>,
    ) -> Self {
        let figures = |intervals: std::ops::Range<usize>| {
            let begin = intervals.start.checked_sub(1).map_or(0.0, |before| samples[before].0);
            let mut figures = Figures { begin, end: begin, ..Figures::default() };
            for interval in intervals {
                let (end, Sample { forwarded, labels }, segments) = samples[interval];
                let count = |count| meter.get(interval, count);
                let sent = count(Count::DatagramsSent);
                figures.end = end;
                figures.bytes += count(Count::BytesArrived);
                figures.sent += sent + segments.sent;
                figures.lost +=
                    sent.saturating_sub(count(Count::DatagramsArrived)) + segments.resent;
                figures.resent += segments.resent;
                figures.forwarded += forwarded.all;
                figures.switched += forwarded.switched;
                figures.labels = figures.labels.max(labels);
                figures.opened += count(Count::ConnectionsOpened);
                figures.completed += count(Count::ConnectionsCompleted);
            }
            let on_link = |times: &Vec<f64>| {
                let before = |limit: f64| times.partition_point(|&time| time < limit);
                before(figures.end) - before(figures.begin)
            };
            figures.set_ups = set_ups.by_link.values().map(on_link).max().unwrap_or(0);
            let before = |limit: f64| set_ups.waits.partition_point(|&(time, _)| time < limit);
            let waits = &set_ups.waits[before(figures.begin)..before(figures.end)];
            figures.set_up_times = waits.iter().map(|(_, wait)| wait * 1e3).collect();
            figures.set_up_times.sort_by(f64::total_cmp);
            figures
        };
        Self {
            name: name.to_owned(),
            warnings,
            intervals: (0..samples.len()).map(|interval| figures(interval..interval + 1)).collect(),
            whole: figures(0..samples.len()),
        }
    }

    /// It was interrupted before its first interval was over.
    pub fn is_empty(&self) -> bool {
        self.intervals.is_empty()
    }
}

impl Figures {
    pub(super) fn holds(&self, time: f64) -> bool {
        (self.begin..self.end).contains(&time)
    }

    /// In Mbit/s.
    pub(super) fn throughput(&self) -> f64 {
        self.bytes as f64 * 8.0 / 1e6 / (self.end - self.begin)
    }

    pub(super) fn loss(&self) -> Option<f64> {
        percent(self.lost, self.sent)
    }

    pub(super) fn switched_share(&self) -> Option<f64> {
        percent(self.switched, self.forwarded)
    }

    pub(super) fn set_up_rate(&self) -> f64 {
        self.set_ups as f64 / (self.end - self.begin)
    }

    /// The time within which this fraction of the set-ups were done.
    pub(super) fn set_up_time(&self, fraction: f64) -> Option<f64> {
        let rank = (fraction * self.set_up_times.len() as f64).ceil() as usize;
        self.set_up_times.get(rank.saturating_sub(1)).copied()
    }
}

fn percent(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| 100.0 * part as f64 / whole as f64)
}
