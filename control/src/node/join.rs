//! Joins an incoming label to an outgoing one, whichever came first: the cut-through.
//!
//! The incoming flow with TTL t joins the outgoing flow of the same type with TTL t-1, on the port
//! that it is routed to, provided that the next hop is that port's peer.

use ahash::RandomState;
use dataplane::{CutThrough, PortId, Router};
use hashbrown::HashMap;
use shim_atm::{FlowId, FlowType};

use super::port::PortProtocols;
use crate::WORK_LIMIT;
use crate::ifmp::Index;
use crate::outbox::{Change, Outbox};

#[derive(Debug)]
pub(super) struct Joiner {
    /// Under the host-pair policy, the outgoing Type 1 bindings within each outgoing Type 2 flow.
    narrow: Option<HashMap<FlowId, u32, RandomState>>,
    hasher: RandomState,
    /// The router's generation when the last sweep began.
    swept: u32,
    /// The next binding of the sweep in progress.
    cursor: Option<(usize, Index)>,
}

impl Joiner {
    pub(super) fn new(hasher: RandomState) -> Self {
        Self { narrow: None, hasher, swept: 0, cursor: None }
    }

    pub(super) fn set_host_pairs(&mut self, host_pairs: bool, ports: &[PortProtocols]) {
        self.narrow = host_pairs.then(|| HashMap::with_hasher(self.hasher.clone()));
        self.swept = 0;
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
                    self.join(port.index(), index, ports, router, out);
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

    pub(super) fn is_behind(&self, router: &Router) -> bool {
        self.cursor.is_some() || self.swept != router.generation()
    }

    /// After routing has changed, looks at every join again, a few thousand at a time. The engines
    /// do not wait for this: they route a flow whose join no longer leads the right way.
    pub(super) fn sweep(&mut self, ports: &mut [PortProtocols], router: &Router, out: &mut Outbox) {
        if self.cursor.is_none() && self.swept != router.generation() {
            (self.swept, self.cursor) = (router.generation(), Some((0, 0)));
        }
        for _ in 0..WORK_LIMIT {
            self.cursor = match self.cursor {
                None => return,
                Some((port, _)) if port >= ports.len() => None,
                Some((port, index)) if index >= ports[port].downstream.end() => Some((port + 1, 0)),
                Some((port, index)) => {
                    self.join(port, index, ports, router, out);
                    Some((port, index + 1))
                }
            };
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
            let cut = self.cut(id, &flow, ports, router).unwrap_or_default();
            ports[port].downstream.set_cut(index, cut, id, out);
        }
    }

    fn cut(
        &self,
        from: PortId,
        flow: &FlowId,
        ports: &[PortProtocols],
        router: &Router,
    ) -> Option<CutThrough> {
        let onward = flow.downstream()?;
        let whole_pair = flow.kind() == FlowType::Type2
            && self.narrow.as_ref().is_some_and(|narrow| !narrow.contains_key(&onward));
        if flow.destination().is_multicast() {
            return Some(CutThrough { whole_pair, ..CutThrough::default() });
        }
        let hop = router.resolve(from, flow.source(), flow.destination(), drop).ok()?;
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
