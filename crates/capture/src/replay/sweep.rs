//! The same traffic under other thresholds, side by side, so that the capture is read only once.

use control::Time;
use control::config::Config;
use serde::Serialize;

use super::chain::{Chain, Delivery, Receiver, Totals};
use super::datagram::Datagram;

pub(super) const THRESHOLDS: [u16; 9] = [1, 2, 5, 10, 20, 50, 100, 200, 1000];
/// Every link of a chain labels the same packets, so one link gives the answer.
const HOPS: u8 = 2;

pub(super) struct Sweep {
    configured: u16,
    others: Vec<(u16, Chain<Discard>)>,
}

#[derive(Debug, Serialize)]
pub(super) struct Point {
    /// The policy's `packets`.
    pub(super) threshold: u16,
    #[serde(flatten)]
    pub(super) totals: Totals,
}

pub(super) struct Discard;

impl Sweep {
    pub(super) fn new(config: &Config) -> anyhow::Result<Self> {
        let configured = config.policy.packets;
        let mut config = config.clone();
        let mut others = Vec::new();
        for threshold in THRESHOLDS.into_iter().filter(|&threshold| threshold != configured) {
            config.policy.packets = threshold;
            others.push((threshold, Chain::new(&config, HOPS, Discard)?));
        }
        Ok(Self { configured, others })
    }

    pub(super) fn send(&mut self, datagram: &Datagram<'_>, now: Time) -> anyhow::Result<()> {
        self.others.iter_mut().try_for_each(|(_, chain)| chain.send(datagram, now))
    }

    /// `totals` are those under the configured threshold.
    pub(super) fn finish(self, totals: Totals) -> anyhow::Result<Vec<Point>> {
        let mut points = vec![Point { threshold: self.configured, totals }];
        for (threshold, chain) in self.others {
            points.push(Point { threshold, totals: chain.finish()?.0 });
        }
        points.sort_by_key(|point| point.threshold);
        Ok(points)
    }
}

impl Receiver for Discard {
    fn needs_payloads(&self) -> bool {
        false
    }

    fn receive(&mut self, _: Delivery<'_>) -> anyhow::Result<()> {
        Ok(())
    }
}
