//! The flows with the most bytes, found in bounded memory.
//!
//! When the table is full, the smaller half is forgotten. A flow that comes later may be one of
//! those, so it is credited with the most that any of them had: a large flow cannot stay out.

use std::cmp::Reverse;

use hashbrown::HashTable;
use shim_atm::FlowId;

use super::datagram::Summary;

/// Seven eighths of 16,384 buckets, less a little: the table stays near one megabyte.
const CAPACITY: usize = 14_000;
const SHOWN: usize = 10;

#[derive(Default)]
pub(super) struct Largest {
    flows: HashTable<Flow>,
    /// No forgotten flow had more bytes.
    forgotten: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Flow {
    pub(super) id: FlowId,
    hash: u64,
    pub(super) packets: u64,
    pub(super) bytes: u64,
    pub(super) switched_packets: u64,
    /// The most bytes that it can have had before it was counted.
    pub(super) uncounted: u64,
}

impl Largest {
    #[inline]
    pub(super) fn count(&mut self, datagram: &Summary, switched: bool) {
        if self.flows.len() == CAPACITY {
            self.forget_smaller_half();
        }
        let (id, hash, uncounted) = (datagram.flow, datagram.flow_hash, self.forgotten);
        let new = || Flow { id, hash, packets: 0, bytes: 0, switched_packets: 0, uncounted };
        let entry = self.flows.entry(hash, |flow| flow.id == id, |flow| flow.hash);
        let flow = entry.or_insert_with(new).into_mut();
        flow.packets += 1;
        flow.bytes += datagram.len as u64;
        flow.switched_packets += u64::from(switched);
    }

    pub(super) fn into_top(self) -> Vec<Flow> {
        let mut flows: Vec<_> = self.flows.into_iter().collect();
        flows.sort_unstable_by_key(|flow| (Reverse(flow.bytes), flow.id));
        flows.truncate(SHOWN);
        flows
    }

    #[cold]
    fn forget_smaller_half(&mut self) {
        let most_bytes = |flow: &Flow| flow.bytes + flow.uncounted;
        let mut flows: Vec<_> = self.flows.drain().collect();
        let (_, median, larger) = flows.select_nth_unstable_by_key(CAPACITY / 2, most_bytes);
        self.forgotten = most_bytes(median);
        for flow in larger {
            self.flows.insert_unique(flow.hash, *flow, |flow| flow.hash);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use shim_atm::FlowType;

    use super::*;

    fn datagram(number: u64, len: usize) -> Summary {
        Summary {
            flow: FlowId::from_fields(FlowType::Type1, u128::from(number).to_le_bytes()),
            flow_hash: fastrand::Rng::with_seed(number).u64(..),
            len,
            unsized_by_offload: false,
            timestamp: Duration::ZERO,
        }
    }

    #[test]
    fn a_flood_of_small_flows_hides_neither_an_early_large_flow_nor_a_late_slow_one() {
        let mut largest = Largest::default();
        largest.count(&datagram(0, 60_000), false);
        for number in 2..200_000 {
            largest.count(&datagram(number, 1000), false);
            if number > 100_000 && number % 500 == 0 {
                largest.count(&datagram(1, 100), false);
            }
            assert!(largest.flows.len() <= CAPACITY);
        }
        let top = largest.into_top();
        assert_eq!((top[0].id, top[0].bytes, top[0].uncounted), (datagram(0, 0).flow, 60_000, 0));
        assert_eq!(top[1].id, datagram(1, 0).flow);
        assert!((top[1].bytes..=top[1].bytes + top[1].uncounted).contains(&19_900));
    }
}
