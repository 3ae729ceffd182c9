//! Counts the packets of flows that have no label yet. `bpf/offload/detector.h` is the same in C.

use ahash::RandomState;
use shim_atm::{FlowId, FlowType};

use crate::command::{Policy, Tick};
use crate::counter::{Counter, Counters};
use crate::engine::router::PortId;

/// The table is set-associative: a flow's hash names a set, and it may use any of this many ways.
pub(crate) const WAYS: usize = 8;
const TICK_MASK: u32 = (1 << 24) - 1;
/// Stands in for the count of a flow that has just been reported.
const REPORTED: u16 = u16::MAX;
// A flow takes the way of its set that is worth least. These are the three lowest worths. A way
// that counts another flow is worth more, the more packets it has counted.
const OWN_WAY: u32 = 0;
const FREE_WAY: u32 = 1;
const REPORTED_WAY: u32 = 2;

/// Finds the flows that deserve a label: X packets in Y seconds.
///
/// Its size is fixed, and a full set gives up its least promising flow, so a flood of short flows
/// costs no memory and displaces no long one. Flows are told apart by 24 bits of their hash; a
/// collision only labels a flow early.
#[derive(Debug)]
pub(crate) struct Detector {
    candidates: Vec<u64>,
    hasher: RandomState,
    policy: Option<Box<Policy>>,
}

#[derive(Clone, Copy)]
struct Candidate {
    fingerprint: u32,
    since: u32,
    packets: u16,
}

impl Detector {
    pub(crate) fn new(max_flows: usize, hasher: RandomState) -> Self {
        Self { candidates: vec![0; Self::sets(max_flows) * WAYS], hasher, policy: None }
    }

    /// The size of the table, a power of two.
    pub(crate) fn sets(max_flows: usize) -> usize {
        (2 * max_flows).max(1024).next_power_of_two() / WAYS
    }

    pub(crate) fn set_policy(&mut self, policy: Box<Policy>) {
        self.policy = Some(policy);
    }

    /// Counts a packet of `narrowest` that came under a label of type `under`, if any. Returns the
    /// flow to report, at most once a second.
    pub(crate) fn observe(
        &mut self,
        port: PortId,
        narrowest: FlowId,
        under: Option<FlowType>,
        now: Tick,
        counters: &mut Counters,
    ) -> Option<FlowId> {
        let policy = self.policy.as_ref()?;
        let listed = |ports: &[u16]| {
            narrowest.kind() == FlowType::Type1
                && (ports.contains(&narrowest.source_port())
                    || ports.contains(&narrowest.destination_port()))
        };
        let flow = if policy.host_pairs { narrowest.host_pair() } else { narrowest };
        if under == Some(flow.kind()) || listed(&policy.never_ports) {
            return None;
        }
        let needed = if listed(&policy.always_ports) { 1 } else { policy.packets };
        let window = u32::from(policy.window) * Tick::PER_SECOND;
        let hash = self.hasher.hash_one((port, flow.words()));
        self.count(hash, needed, window, now.0 & TICK_MASK, counters).then_some(flow)
    }

    /// Whether to report that a host pair lacks a choice of path: true at most once a second.
    pub(crate) fn wants_path(&mut self, flow: &FlowId, now: Tick, counters: &mut Counters) -> bool {
        let hash = self.hasher.hash_one((flow.source(), flow.destination()));
        let window = self.policy.as_ref().map_or(0, |policy| policy.window);
        self.count(hash, 1, u32::from(window) * Tick::PER_SECOND, now.0 & TICK_MASK, counters)
    }

    /// Counts a packet of the flow with this hash. True when the flow has `needed` of them.
    fn count(
        &mut self,
        hash: u64,
        needed: u16,
        window: u32,
        now: u32,
        counters: &mut Counters,
    ) -> bool {
        let first = (hash as usize & (self.candidates.len() - 1)) / WAYS * WAYS;
        let set = &mut self.candidates[first..first + WAYS];
        let fingerprint = (hash >> 40) as u32;
        let live = |bits: u64| Some(Candidate::unpack(bits)).filter(|c| c.is_live(window, now));
        // The flow's own way if it has one; otherwise the one with least to lose.
        let worth = |bits: &&mut u64| match live(**bits) {
            Some(candidate) if candidate.fingerprint == fingerprint => OWN_WAY,
            None => FREE_WAY,
            Some(Candidate { packets: REPORTED, .. }) => REPORTED_WAY,
            Some(candidate) => REPORTED_WAY + u32::from(candidate.packets),
        };
        let Some(way) = set.iter_mut().min_by_key(worth) else { return false };
        counters[Counter::CandidatesEvicted] += u64::from(worth(&way) > REPORTED_WAY);
        let mut candidate = live(*way)
            .filter(|candidate| candidate.fingerprint == fingerprint)
            .unwrap_or(Candidate { fingerprint, since: now, packets: 0 });
        if candidate.packets == REPORTED {
            return false;
        }
        candidate.packets += 1;
        let earned = candidate.packets >= needed;
        if earned {
            (candidate.packets, candidate.since) = (REPORTED, now);
        }
        *way = candidate.pack();
        earned
    }
}

impl Candidate {
    fn is_live(&self, window: u32, now: u32) -> bool {
        let age = now.wrapping_sub(self.since) & TICK_MASK;
        self.packets > 0 && age <= if self.packets == REPORTED { Tick::PER_SECOND } else { window }
    }

    fn unpack(bits: u64) -> Self {
        let (fingerprint, since) = ((bits >> 40) as u32, (bits >> 16) as u32 & TICK_MASK);
        Self { fingerprint, since, packets: bits as u16 }
    }

    fn pack(self) -> u64 {
        u64::from(self.fingerprint) << 40 | u64::from(self.since) << 16 | u64::from(self.packets)
    }
}
