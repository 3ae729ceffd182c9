//! Joins an incoming label to an outgoing one, whichever came first: the cut-through.
//!
//! The incoming flow with TTL t joins the outgoing flow of the same type with TTL t-1, on the port
//! that it is routed to, provided that the next hop is that port's peer.

use std::collections::BTreeSet;

use ahash::RandomState;
use dataplane::{CutThrough, MultipathHash, Router};
use hashbrown::HashMap;
use ipnet::Ipv4Net;
use shim_atm::{FlowId, FlowType};

use super::destinations::{Destinations, Range};
use super::port::PortProtocols;
use crate::WORK_LIMIT;
use crate::ifmp::Index;
use crate::outbox::{Change, Outbox};

/// With more prefixes than this to look at, it is as quick to look at every binding.
const MAX_PENDING: usize = 1 << 16;

#[derive(Debug)]
pub(super) struct Joiner {
    /// Under the host-pair policy, the outgoing Type 1 bindings within each outgoing Type 2 flow.
    narrow: Option<HashMap<FlowId, u32, RandomState>>,
    hasher: RandomState,
    destinations: Destinations,
    /// Prefixes whose route has changed, and whose bindings have yet to be joined again.
    pending: BTreeSet<Ipv4Net>,
    /// What is left of the prefix in hand.
    current: Option<Range>,
}

impl Joiner {
    pub(super) fn new(hasher: RandomState) -> Self {
        let (narrow, destinations, pending, current) = Default::default();
        Self { narrow, hasher, destinations, pending, current }
    }

    pub(super) fn set_host_pairs(&mut self, host_pairs: bool, ports: &[PortProtocols]) {
        self.narrow = host_pairs.then(|| HashMap::with_hasher(self.hasher.clone()));
        self.note_change(Ipv4Net::default());
        for upstream in ports.iter().map(|port| &port.upstream).filter(|_| host_pairs) {
            for (flow, _) in (0..upstream.end()).filter_map(|index| upstream.get(index)) {
                self.count_narrow(&flow, 1);
            }
        }
    }

    pub(super) fn follow_changes(
        &mut self,
        ports: &mut [PortProtocols],
        router: &Router,
        out: &mut Outbox,
    ) {
        let mut changes = std::mem::take(&mut out.changes);
        for change in changes.drain(..) {
            let (outgoing, step) = match change {
                Change::Labelled(port, index) => {
                    if let Some(flow) = ports[port.index()].downstream.joinable(index) {
                        self.destinations.insert(port, index, flow.destination());
                    }
                    self.join(port.index(), index, ports, router, out);
                    continue;
                }
                Change::Unlabelled(port, index, destination) => {
                    self.destinations.remove(port, index, destination);
                    continue;
                }
                Change::Bound(flow) => (flow, 1),
                Change::Unbound(flow) => (flow, -1),
            };
            let pair = self.count_narrow(&outgoing, step);
            for incoming in [outgoing].iter().chain(&pair).filter_map(FlowId::upstream) {
                for port in 0..ports.len() {
                    if let Some(index) = ports[port].downstream.find(&incoming) {
                        self.join(port, index, ports, router, out);
                    }
                }
            }
        }
        out.changes = changes;
    }

    /// The route to some of these addresses has changed.
    pub(super) fn note_change(&mut self, prefix: Ipv4Net) {
        if self.destinations.next(&mut Range::of(prefix)).is_some() {
            self.pending.insert(prefix);
        }
        if self.pending.len() > MAX_PENDING {
            self.pending = BTreeSet::from([Ipv4Net::default()]);
        }
    }

    pub(super) fn shrink(&mut self) {
        self.narrow.iter_mut().for_each(|narrow| narrow.shrink_to(2 * narrow.len()));
    }

    pub(super) fn is_behind(&self) -> bool {
        self.current.is_some() || !self.pending.is_empty()
    }

    /// Joins again the flows whose route has changed, a few thousand at a time. The dataplane does
    /// not wait for this: it pops and routes a flow whose join no longer leads the right way.
    pub(super) fn rejoin(
        &mut self,
        ports: &mut [PortProtocols],
        router: &Router,
        out: &mut Outbox,
    ) {
        for _ in 0..WORK_LIMIT {
            match self.current.as_mut().and_then(|range| self.destinations.next(range)) {
                Some((port, index)) => self.join(port.index(), index, ports, router, out),
                None => self.current = self.pending.pop_first().map(Range::of),
            }
            if self.current.is_none() {
                return;
            }
        }
    }

    fn join(
        &self,
        port: usize,
        index: Index,
        ports: &mut [PortProtocols],
        router: &Router,
        out: &mut Outbox,
    ) {
        let id = ports[port].id;
        if let Some(flow) = ports[port].downstream.joinable(index) {
            let cut = self.cut(&flow, ports, router).unwrap_or_default();
            ports[port].downstream.set_cut(index, cut, id, out);
        }
    }

    fn cut(&self, flow: &FlowId, ports: &[PortProtocols], router: &Router) -> Option<CutThrough> {
        let onward = flow.downstream()?;
        let splits_pair = router.multipath_hash() == MultipathHash::Ports
            && router.route(flow.destination()).paths().len() > 1;
        let whole_pair = flow.kind() == FlowType::Type2
            && !splits_pair
            && self.narrow.as_ref().is_some_and(|narrow| !narrow.contains_key(&onward));
        if flow.destination().is_multicast() {
            return Some(CutThrough { whole_pair, ..CutThrough::default() });
        }
        let hop = router.hop(flow)?;
        let label = ports.get(hop.port.index()).filter(|_| hop.to_peer)?.upstream.label(&onward)?;
        Some(CutThrough { to: Some((hop.port, label)), mtu: hop.mtu, whole_pair })
    }

    /// Returns the host pair, if it has gained its first Type 1 binding or lost its last.
    fn count_narrow(&mut self, flow: &FlowId, step: i32) -> Option<FlowId> {
        let narrow = self.narrow.as_mut().filter(|_| flow.kind() == FlowType::Type1)?;
        let pair = flow.host_pair();
        let before = narrow.get(&pair).copied().unwrap_or(0);
        let after = before.saturating_add_signed(step);
        match after {
            0 => narrow.remove(&pair),
            _ => narrow.insert(pair, after),
        };
        (before == 0 || after == 0).then_some(pair)
    }
}
