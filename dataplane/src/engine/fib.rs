//! Routing as the packet path uses it: shared adjacencies, and decisions that bindings can keep.
//!
//! A bound flow is routed once. Its binding keeps the [`Decision`]: an adjacency and an MTU. What
//! changes about a neighbour is one write to its adjacency, and no flow notices. A change of route
//! advances the epoch of the adjacencies that bound flows within the prefix were using, so that
//! only flows through those are routed again, each by its own next packet.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::Ipv4Addr;

use ahash::RandomState;
use ipnet::Ipv4Net;
use shim_atm::{FlowId, FlowType, Framing, Mac, ethernet};

use crate::engine::router::{
    MAX_PORTS, Neighbour, NeighbourId, PortId, PortState, Route, Router, RoutingChange, RpFilter,
    slot,
};

/// How to reach one neighbour. All flows through it share this.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(32))]
pub(crate) struct Adjacency {
    /// The neighbour's MAC address, and the port's.
    pub(crate) macs: [u8; 12],
    /// A decision that leads here is valid only while it has this epoch.
    pub(crate) epoch: u32,
    pub(crate) link_mtu: u16,
    pub(crate) port: PortId,
    /// The neighbour's MAC address is known.
    pub(crate) is_resolved: bool,
    /// It is the port's IFMP peer, and so takes labels.
    pub(crate) is_peer: bool,
    /// Unlabelled datagrams leave on 0/15.
    pub(crate) atm: bool,
    /// How labels leave by its port.
    pub(crate) framing: Framing,
    /// See [`Neighbour::watched`].
    pub(crate) watched: bool,
}

/// Where routing sent a flow. The default has no MTU, so no datagram can follow it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Decision {
    pub(crate) adjacency: NeighbourId,
    epoch: u32,
    pub(crate) mtu: u16,
}

/// The forwarding information base.
#[derive(Debug)]
pub(crate) struct Fib {
    pub(crate) router: Router,
    /// By [`NeighbourId`].
    adjacencies: Vec<Adjacency>,
    /// Where bound flows have their addresses. A route that changes elsewhere ends no decision.
    sources: Blocks,
    destinations: Blocks,
    /// The adjacencies that have changed. With offload, the control thread copies them to a map.
    pub(crate) journal: Option<Vec<NeighbourId>>,
}

/// How many bound flows have an address in each /24.
#[derive(Debug, Default)]
struct Blocks(BTreeMap<u32, u32>);

impl Adjacency {
    pub(crate) fn new(router: &Router, id: PortId, mac: Option<Mac>) -> Self {
        let (port, mut macs) = (router.port(id), [0; 12]);
        macs[..6].copy_from_slice(&mac.unwrap_or_default().0);
        macs[6..].copy_from_slice(&port.mac.0);
        Self {
            macs,
            link_mtu: port.mtu,
            port: id,
            is_resolved: mac.is_some(),
            is_peer: mac.is_some() && mac == port.peer,
            atm: port.atm,
            framing: router.framing(id),
            ..Self::default()
        }
    }

    /// The neighbour's MAC address.
    pub(crate) fn mac(&self) -> Mac {
        Mac(std::array::from_fn(|at| self.macs[at]))
    }

    /// Whether a popped datagram can be sent to it as it is, with no further look at its flow.
    #[inline(always)]
    pub(crate) fn takes_plain(&self) -> bool {
        self.is_resolved && !(self.is_peer || self.watched)
    }

    #[inline(always)]
    pub(crate) fn header(&self, ether_type: u16) -> [u8; ethernet::HEADER_LEN] {
        let mut header = [0; ethernet::HEADER_LEN];
        header[..12].copy_from_slice(&self.macs);
        header[12..].copy_from_slice(&ether_type.to_be_bytes());
        header
    }
}

impl Fib {
    pub(crate) fn new(hasher: RandomState) -> Self {
        let (adjacencies, sources, destinations, journal) = Default::default();
        Self { router: Router::new(hasher), adjacencies, sources, destinations, journal }
    }

    #[inline(always)]
    pub(crate) fn adjacency(&self, id: NeighbourId) -> Option<&Adjacency> {
        self.adjacencies.get(id as usize)
    }

    /// A decision for what [`Router::next_hop`] has just returned.
    #[inline(always)]
    pub(crate) fn decision(&self, (adjacency, mtu): (NeighbourId, u16)) -> Decision {
        Decision { adjacency, mtu, epoch: self.adjacency(adjacency).map_or(0, |to| to.epoch) }
    }

    /// The decision's adjacency, if it still holds and takes a datagram of this length.
    #[inline(always)]
    pub(crate) fn follow(&self, decision: &Decision, total_len: usize) -> Option<&Adjacency> {
        let adjacency = self.adjacency(decision.adjacency)?;
        (adjacency.epoch == decision.epoch && total_len <= decision.mtu.into()).then_some(adjacency)
    }

    pub(crate) fn stop_watching(&mut self, id: NeighbourId) {
        slot(&mut self.adjacencies, id).watched = false;
    }

    /// Notes a binding that may keep a decision for this flow.
    pub(crate) fn hold(&mut self, flow: &FlowId) {
        if flow.kind() != FlowType::Type0 {
            self.sources.add(flow.source());
            self.destinations.add(flow.destination());
        }
    }

    /// The inverse of [`Self::hold`].
    pub(crate) fn release(&mut self, flow: &FlowId) {
        if flow.kind() != FlowType::Type0 {
            self.sources.remove(flow.source());
            self.destinations.remove(flow.destination());
        }
    }

    pub(crate) fn apply(&mut self, change: RoutingChange) {
        match change {
            RoutingChange::Port(id, new) => {
                let old = *self.router.port(id);
                self.router.apply(change);
                self.follow_port(id, &old, &new);
            }
            RoutingChange::Neighbour(id, new) => {
                let identity = |neighbour: &Neighbour| (neighbour.port, neighbour.address);
                let old = self.router.neighbour(id).map(identity);
                self.router.apply(change);
                self.rebuild(id, new.is_some_and(|new| new.watched));
                if old != new.as_ref().map(identity) {
                    self.expire(id);
                }
            }
            RoutingChange::Route(id, ref new) => {
                let (old, new) = (self.router.route_by_id(id).clone(), new.clone());
                self.router.apply(change);
                self.follow_route(Ipv4Net::default(), &old, &new);
            }
            RoutingChange::Insert { prefix, route }
            | RoutingChange::Remove { prefix, cover: Some((_, route)) } => {
                self.follow_prefix(change, prefix, route);
            }
            RoutingChange::Remove { prefix, cover: None } => self.follow_prefix(change, prefix, 0),
            RoutingChange::Group { .. } => self.router.apply(change),
            RoutingChange::MultipathHash(_) => {
                self.router.apply(change);
                self.expire_where(|_| true);
            }
            RoutingChange::Framing(id, _) => {
                self.router.apply(change);
                self.rebuild_on(id);
            }
            RoutingChange::PathChoice { source, destination, path } => {
                let old =
                    self.router.path_choice(source, destination).filter(|&old| Some(old) != path);
                self.router.apply(change);
                let on_link = |port| self.router.neighbour_id(port, destination);
                if let Some(id) = old.and_then(|(port, gateway)| gateway.or_else(|| on_link(port)))
                {
                    self.expire(id);
                }
            }
        }
    }

    fn rebuild_on(&mut self, port: PortId) {
        for neighbour in self.neighbours(|neighbour| neighbour.port == port) {
            self.rebuild(neighbour, self.adjacencies[neighbour as usize].watched);
        }
    }

    fn follow_port(&mut self, id: PortId, old: &PortState, new: &PortState) {
        self.rebuild_on(id);
        // These settings decide what may arrive on the port, and that may leave by any adjacency.
        let admits = |port: &PortState| (port.forwarding, port.rp_filter, port.send_redirects);
        if old.forwarding && admits(old) != admits(new) {
            self.expire_where(|_| true);
        } else if (old.up, old.mtu) != (new.up, new.mtu) {
            self.expire_where(|neighbour| neighbour.port == id);
        }
    }

    fn follow_prefix(&mut self, change: RoutingChange, prefix: Ipv4Net, new: u32) {
        if let Some(old) = self.router.replace(change) {
            let [old, new] = [old, new].map(|id| self.router.route_by_id(id).clone());
            self.follow_route(prefix, &old, &new);
        }
    }

    /// Ends the decisions that may be wrong now that addresses within `prefix` have a new route.
    fn follow_route(&mut self, prefix: Ipv4Net, old: &Route, new: &Route) {
        if old == new {
            return;
        }
        if self.sources.overlap(prefix) && self.may_reject_sources(old, new) {
            self.expire_where(|_| true);
        } else if self.destinations.overlap(prefix) {
            for path in old.paths() {
                match path.gateway {
                    Some(gateway) => self.expire(gateway),
                    None => self.expire_where(|neighbour| {
                        neighbour.port == path.port && prefix.contains(&neighbour.address)
                    }),
                }
            }
        }
    }

    /// Whether a source that passed with the `old` route back to it may fail with the `new` one.
    fn may_reject_sources(&self, old: &Route, new: &Route) -> bool {
        let filters = |id| self.router.port(PortId(id)).rp_filter != RpFilter::Off;
        let loses_a_port = old.ports().0 & !new.ports().0 != 0;
        *new == Route::Local || loses_a_port && (0..MAX_PORTS as u8).any(filters)
    }

    fn rebuild(&mut self, id: NeighbourId, watched: bool) {
        let neighbour = self.router.neighbour(id);
        let new = neighbour.map(|to| Adjacency::new(&self.router, to.port, to.mac));
        let adjacency = self.edit(id);
        *adjacency = Adjacency { epoch: adjacency.epoch, watched, ..new.unwrap_or_default() };
    }

    /// Ends the decisions that lead to this adjacency.
    fn expire(&mut self, id: NeighbourId) {
        let adjacency = self.edit(id);
        adjacency.epoch = adjacency.epoch.wrapping_add(1);
    }

    fn expire_where(&mut self, chosen: impl Fn(&Neighbour) -> bool) {
        self.neighbours(chosen).into_iter().for_each(|id| self.expire(id));
    }

    fn neighbours(&self, chosen: impl Fn(&Neighbour) -> bool) -> Vec<NeighbourId> {
        let all = 0..self.adjacencies.len() as NeighbourId;
        all.filter(|&id| self.router.neighbour(id).is_some_and(&chosen)).collect()
    }

    fn edit(&mut self, id: NeighbourId) -> &mut Adjacency {
        self.journal.iter_mut().for_each(|journal| journal.push(id));
        slot(&mut self.adjacencies, id)
    }
}

impl Blocks {
    fn add(&mut self, address: Ipv4Addr) {
        *self.0.entry(block(address)).or_default() += 1;
    }

    fn remove(&mut self, address: Ipv4Addr) {
        if let Entry::Occupied(mut flows) = self.0.entry(block(address)) {
            *flows.get_mut() -= 1;
            if *flows.get() == 0 {
                flows.remove();
            }
        }
    }

    fn overlap(&self, prefix: Ipv4Net) -> bool {
        self.0.range(block(prefix.network())..=block(prefix.broadcast())).next().is_some()
    }
}

fn block(address: Ipv4Addr) -> u32 {
    address.to_bits() >> 8
}

#[cfg(test)]
mod tests {
    use shim_atm::ipv4;

    use super::*;
    use crate::Path;

    /// Two flows from 10.0.0.1, to 10.n.0.1 through neighbour n; and their decisions.
    fn two_flows() -> (Fib, [Decision; 2]) {
        let mut fib = Fib::new(RandomState::new());
        let port = PortState { up: true, mtu: 1500, forwarding: true, ..PortState::default() };
        fib.apply(RoutingChange::Port(PortId(0), port));
        let decisions = [1, 2].map(|n| {
            let path = Path { port: PortId(0), gateway: Some(n.into()), mtu: 1500, weight: 1 };
            fib.apply(neighbour(n, Some(n)));
            fib.apply(RoutingChange::Route(n.into(), Route::Path(path)));
            fib.apply(insert(&format!("10.{n}.0.0/16"), n.into()));
            let header = ipv4::header([10, 0, 0, 1].into(), [10, n, 0, 1].into(), 1, 64, 20);
            let flow = FlowId::narrowest(&header).unwrap();
            fib.hold(&flow);
            fib.decision(fib.router.next_hop(PortId(0), &flow).unwrap())
        });
        (fib, decisions)
    }

    fn neighbour(n: u8, mac: Option<u8>) -> RoutingChange {
        let (address, mac) = ([192, 0, 2, n].into(), mac.map(|byte| Mac([byte; 6])));
        let neighbour = Neighbour { port: PortId(0), address, mac, watched: false };
        RoutingChange::Neighbour(n.into(), Some(neighbour))
    }

    fn insert(prefix: &str, route: u32) -> RoutingChange {
        RoutingChange::Insert { prefix: prefix.parse().unwrap(), route }
    }

    #[test]
    fn a_change_ends_only_the_decisions_that_it_concerns() {
        let removal = RoutingChange::Remove { prefix: "10.2.0.0/16".parse().unwrap(), cover: None };
        for (change, held) in [
            (neighbour(1, Some(9)), [true, true]),
            (neighbour(1, None), [true, true]),
            (neighbour(3, Some(3)), [true, true]),
            (RoutingChange::Neighbour(1, None), [false, true]),
            (RoutingChange::Port(PortId(5), PortState { up: true, ..<_>::default() }), [true; 2]),
            (insert("10.1.1.0/24", 2), [true, true]),
            (insert("10.0.0.0/8", 2), [true, true]),
            (insert("0.0.0.0/0", 1), [true, true]),
            (insert("10.1.0.0/24", 1), [true, true]),
            (insert("10.1.0.0/24", 2), [false, true]),
            (removal, [true, false]),
        ] {
            let (mut fib, decisions) = two_flows();
            fib.apply(change.clone());
            assert_eq!(decisions.map(|d| fib.follow(&d, 20).is_some()), held, "{change:?}");
        }
    }

    #[test]
    fn a_new_mac_address_reaches_a_decision_that_was_made_before() {
        let (mut fib, [decision, _]) = two_flows();
        fib.apply(neighbour(1, Some(9)));
        assert_eq!(fib.follow(&decision, 20).unwrap().macs[..6], [9; 6]);
    }
}
