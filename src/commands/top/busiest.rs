//! Ranks flows by what they carried between two listings.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Instant;

use ahash::RandomState;
use anyhow::Result;
use api::{Action, FlowRow};

/// More than a screen has lines for.
const KEPT: usize = 200;

/// Remembers two counts for each flow, and whole rows only for the busiest.
#[derive(Default)]
pub(super) struct FlowRanker {
    hasher: RandomState,
    /// The action, packets and bytes, by a hash of the flow and its labels.
    counts: HashMap<u64, (Action, u64, u64), RandomState>,
    taken: Option<Instant>,
}

pub(super) struct Ranking {
    pub(super) busiest: Vec<RankedFlow>,
    pub(super) total: usize,
    pub(super) taken: Instant,
    /// Since the listing before. The first has none, and ranks flows by all that they have carried.
    pub(super) seconds: Option<f64>,
}

pub(super) struct RankedFlow {
    pub(super) flow: FlowRow,
    pub(super) packets: u64,
    pub(super) bytes: u64,
}

impl FlowRanker {
    pub(super) fn rank(
        &mut self,
        flows: impl Iterator<Item = Result<FlowRow>>,
        now: Instant,
    ) -> Result<Ranking> {
        let trim = |busiest: &mut Vec<RankedFlow>| {
            busiest.sort_by_key(|busy| Reverse((busy.bytes, busy.flow.bytes)));
            busiest.truncate(KEPT);
        };
        let before = std::mem::take(&mut self.counts);
        let mut busiest = Vec::new();
        for flow in flows {
            let flow = flow?;
            let key = self.hasher.hash_one((
                (flow.src, flow.dst, flow.src_port, flow.dst_port),
                (&flow.in_port, &flow.in_label, &flow.out_port, &flow.out_label),
            ));
            self.counts.insert(key, (flow.action, flow.packets, flow.bytes));
            let (packets, bytes) = match before.get(&key) {
                // Pushes and swaps are counted apart, so the earlier counts cannot be compared.
                Some(&(action, ..)) if action != flow.action => (flow.packets, flow.bytes),
                Some(&(_, packets, bytes)) if packets <= flow.packets => (packets, bytes),
                // A count that fell belongs to a new binding with the same labels.
                _ => (0, 0),
            };
            let (packets, bytes) = (flow.packets - packets, flow.bytes.saturating_sub(bytes));
            busiest.push(RankedFlow { flow, packets, bytes });
            if busiest.len() == 2 * KEPT {
                trim(&mut busiest);
            }
        }
        trim(&mut busiest);
        let seconds = self.taken.replace(now).map(|then| (now - then).as_secs_f64());
        Ok(Ranking { busiest, total: self.counts.len(), taken: now, seconds })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn flow(port: u16, packets: u64) -> Result<FlowRow> {
        Ok(serde_json::from_value(serde_json::json!({
            "type": 1, "src_port": port, "action": "swap", "offloaded": false,
            "packets": packets, "bytes": 100 * packets,
        }))?)
    }

    #[test]
    fn the_busiest_flow_is_the_one_that_carried_most_since_the_last_listing() -> Result<()> {
        let (mut ranker, start) = (FlowRanker::default(), Instant::now());
        let first = ranker.rank((0..1000).map(|port| flow(port, port.into())), start)?;
        assert_eq!((first.busiest[0].flow.src_port, first.seconds), (Some(999), None));

        let later = (0..1000).map(|port| match port {
            7 => flow(port, 7 + 50),
            500 => flow(port, 3),
            _ => flow(port, port.into()),
        });
        let second = ranker.rank(later, start + Duration::from_secs(2))?;
        let top = second.busiest.iter().map(|busy| (busy.flow.src_port, busy.packets)).take(3);
        assert_eq!(top.collect::<Vec<_>>(), [(Some(7), 50), (Some(500), 3), (Some(999), 0)]);
        assert_eq!((second.total, second.busiest.len(), second.seconds), (1000, KEPT, Some(2.0)));
        Ok(())
    }
}
