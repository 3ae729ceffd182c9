//! Turns a node's counts into rates.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use api::Status;

/// More than a screen has columns for.
const HISTORY: usize = 1000;
/// The counters of forwarded packets. Only those that are swapped count as switched.
pub(super) const ACTIONS: [&str; 4] = ["swapped", "pushed", "popped", "routed"];

pub(super) struct Rates {
    pub(super) now: Status,
    before: Status,
    /// The switched share of each interval in percent, the latest first; none if it had no traffic.
    pub(super) shares: VecDeque<Option<u64>>,
}

impl Rates {
    pub(super) fn new(first: Status) -> Self {
        Self { before: first.clone(), now: first, shares: VecDeque::new() }
    }

    pub(super) fn update(&mut self, status: Status) -> Result<()> {
        ensure!(status.uptime >= self.now.uptime, "the node has restarted; run top again");
        self.before = std::mem::replace(&mut self.now, status);
        let switched = self.counter("swapped");
        let all: f64 = ACTIONS.map(|name| self.counter(name)).iter().sum();
        self.shares.push_front((all > 0.0).then(|| (100.0 * switched / all).round() as u64));
        self.shares.truncate(HISTORY);
        Ok(())
    }

    pub(super) fn counter(&self, name: &str) -> f64 {
        self.of(|status| Some(status.counter(name)? as f64))
    }

    /// How fast `count` grew, by the node's own clock. Zero for what is new, or has started again.
    pub(super) fn of(&self, count: impl Fn(&Status) -> Option<f64>) -> f64 {
        let seconds = self.now.uptime - self.before.uptime;
        match (count(&self.before), count(&self.now)) {
            (Some(before), Some(now)) if now > before && seconds > 0.0 => (now - before) / seconds,
            _ => 0.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use api::CounterRow;

    fn status(uptime: f64, others: u64, swapped: u64) -> Status {
        let row = |(name, value): (&str, u64)| CounterRow {
            name: name.to_owned(),
            description: String::new(),
            value,
            gauge: false,
        };
        let counters =
            [("routed", others / 2), ("pushed", others / 2), ("swapped", swapped)].map(row).into();
        Status { uptime, counters, ports: vec![], neighbors: vec![], workers: vec![] }
    }

    #[test]
    fn the_share_is_that_of_each_interval_and_silence_has_none() -> Result<()> {
        let mut rates = Rates::new(status(10.0, 5000, 0));
        rates.update(status(12.0, 5100, 300))?;
        assert_eq!(rates.counter("swapped"), 150.0);
        rates.update(status(13.0, 5100, 300))?;
        assert_eq!(rates.shares, [None, Some(75)]);
        assert!(rates.update(status(0.5, 0, 0)).is_err());
        Ok(())
    }
}
