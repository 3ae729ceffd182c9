//! One node's control plane: every port's protocols, and what joins them.

mod deadline;
mod destinations;
mod eviction;
mod follow;
mod join;
mod measure;
mod port;
mod status;

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use ahash::RandomState;
use dataplane::{Command, PortId, PortSet, Reading, Report, RoutingChange, UsageKey};
use shim_atm::Label;

pub use port::{MeasureError, PortSettings};
pub use status::{Count, FlowCursor, FlowEntry, IfmpStatus, LabelTimes};

use self::eviction::Search;
use self::join::Joiner;
use self::port::{PortProtocols, Shared};
use crate::config::{Config, Multicast};
use crate::counter::Counter;
use crate::ifmp::LinkFraming;
use crate::outbox::{Outbox, Reader};
use crate::routing::Routing;
use crate::{Event, LABEL_REST, Time};

/// What differs between starts of a node with the same configuration.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Chooses instance numbers and hash keys. It must differ from one start to the next.
    pub seed: u64,
    /// An earlier process's labels may still be in use: it was killed, or it stopped less than
    /// `label_rest` ago and a late frame may be on the link.
    pub after_crash: bool,
    pub label_rest: Duration,
}

impl Options {
    pub fn seeded(seed: u64) -> Self {
        Self { seed, after_crash: false, label_rest: LABEL_REST }
    }
}

/// The control plane of one node: every port's protocols, its routes and its cut-throughs.
///
/// Describe the ports with [`Node::set_port`] and the routes through [`Node::routing_mut`]. Then,
/// after any input, drain the `poll_*` methods: commands go to every engine, and the engines'
/// answers come back through `handle_reading`, `handle_drained` and `handle_report`.
pub struct Node {
    ports: Vec<PortProtocols>,
    routing: Routing,
    joiner: Joiner,
    out: Outbox,
    events: VecDeque<Event>,
    /// The time of day at [`Time::ZERO`].
    epoch: Duration,
    options: Options,
    rng: fastrand::Rng,
    hasher: RandomState,
    max_flows: usize,
    lifetime: u16,
    multicast: Vec<Multicast>,
    /// The multicast routes that the engines have.
    groups: Vec<(PortId, Ipv4Addr, PortSet)>,
    /// By side: the searches for idle bindings.
    searches: [Search; 2],
    proves_links: bool,
    stopping: bool,
}

impl Node {
    pub fn new(config: &Config, options: Options) -> Self {
        let mut rng = fastrand::Rng::with_seed(options.seed);
        let hasher = RandomState::with_seeds(rng.u64(..), rng.u64(..), rng.u64(..), rng.u64(..));
        let mut node = Self {
            ports: Vec::new(),
            routing: Routing::new(hasher.clone()),
            joiner: Joiner::new(hasher.clone()),
            out: Outbox::default(),
            events: VecDeque::new(),
            epoch: Duration::ZERO,
            options,
            rng,
            hasher,
            max_flows: config.max_flows,
            lifetime: config.policy.lifetime,
            multicast: Vec::new(),
            groups: Vec::new(),
            searches: Default::default(),
            proves_links: false,
            stopping: false,
        };
        node.configure(config);
        node
    }

    /// From now on, each new adjacency's link is probed before labels are used on it, and for as
    /// long as they are. Without this call a node trusts its links, and only answers probes.
    #[doc(hidden)]
    pub fn prove_links(&mut self) {
        self.proves_links = true;
    }

    /// How labels cross the port's link; `None` unless its adjacency is established.
    #[doc(hidden)]
    pub fn link_framing(&self, port: PortId) -> Option<LinkFraming> {
        self.ports.get(port.index())?.link_framing()
    }

    /// The frame that would tell the port's peer that this node is gone.
    #[doc(hidden)]
    pub fn farewell(&self, port: PortId) -> Option<Vec<u8>> {
        self.ports.get(port.index())?.link.as_ref()?.farewell()
    }

    /// The labels handed out and accepted, on all ports.
    #[doc(hidden)]
    pub fn bindings(&self) -> usize {
        self.ports.iter().map(|port| port.downstream.len() + port.upstream.len()).sum()
    }

    /// Frees the room that tables and queues have kept from a peak. It takes time in proportion to
    /// the bindings that are left.
    #[doc(hidden)]
    pub fn shrink(&mut self, now: Time) {
        for port in &mut self.ports {
            port.downstream.shrink(now);
            port.upstream.shrink();
            port.link.iter_mut().for_each(crate::ifmp::Link::shrink);
        }
        self.joiner.shrink();
        self.out.shrink();
        self.events.shrink_to_fit();
    }

    /// Applies the policy and the multicast routes. Flows that have a label keep it.
    pub fn configure(&mut self, config: &Config) {
        let policy = &config.policy;
        let host_pairs = policy.flow_type == 2;
        self.out.commands.push_back(Command::SetPolicy(Box::new(dataplane::Policy {
            host_pairs,
            packets: policy.packets,
            window: policy.window,
            never_ports: policy.never_ports.clone(),
            always_ports: policy.always_ports.clone(),
        })));
        self.lifetime = policy.lifetime;
        self.ports.iter_mut().for_each(|port| port.downstream.set_lifetime(policy.lifetime));
        self.joiner.set_host_pairs(host_pairs, &self.ports);
        self.multicast.clone_from(&config.multicast);
        self.update_groups();
    }

    /// Adds, changes or, with `None`, removes a port.
    pub fn set_port(&mut self, id: PortId, settings: Option<PortSettings>, now: Time) {
        while self.ports.len() <= id.index() {
            let mut port =
                PortProtocols::new(PortId(self.ports.len() as u8), &self.hasher, &self.options);
            port.downstream.set_lifetime(self.lifetime);
            self.ports.push(port);
        }
        self.on_port(id, now, |port, shared| port.set_settings(settings, shared));
        self.update_groups();
    }

    pub fn routing(&self) -> &Routing {
        &self.routing
    }

    pub fn routing_mut(&mut self) -> &mut Routing {
        &mut self.routing
    }

    /// Takes a whole Ethernet frame with an IFMP, FANP or associated-channel message.
    pub fn handle_frame(&mut self, port: PortId, frame: &[u8], now: Time) {
        self.handle_frame_at(port, frame, now, now);
    }

    /// As [`Self::handle_frame`], for a frame that has waited to be read since `arrived`.
    #[doc(hidden)]
    pub fn handle_frame_at(&mut self, port: PortId, frame: &[u8], arrived: Time, now: Time) {
        self.on_port(port, now, |port, shared| {
            shared.arrived = arrived.min(now);
            port.handle_frame(frame, shared);
        });
    }

    pub fn handle_report(&mut self, report: Report, now: Time) {
        match report {
            Report::Flow { port, flow } => {
                self.note_request(port, flow, now);
                self.on_port(port, now, |port, shared| port.request(flow, shared));
            }
            Report::FirstUse { port, label } => self.note_first_use(port, label, now),
            Report::PathWanted { port, source, destination } => {
                self.routing.want_path(port, source, destination);
            }
            Report::UnusableLabel { port, sender, label } => {
                self.on_port(port, now, |port, shared| port.handle_stray(sender, label, shared));
            }
            Report::NeighbourUsed(id) => {
                let neighbour = self.routing.router().neighbour(id);
                self.events
                    .extend(neighbour.map(|n| Event::Solicit { port: n.port, address: n.address }));
            }
        }
    }

    /// Takes the answer to the oldest `Read`, summed over the engines.
    pub fn handle_reading(&mut self, reading: Reading, now: Time) {
        match self.out.readers.pop_front() {
            Some(Reader::Ifmp(port, query)) => {
                self.on_port(port, now, |port, shared| port.handle_reading(query, reading, shared));
            }
            Some(Reader::Installed(mut count)) => {
                while let Some(&(id, ..)) = self.out.installing.front().filter(|_| count > 0) {
                    let taken =
                        self.on_port(id, now, |port, shared| port.handle_installed(count, shared));
                    count -= taken.unwrap_or(count);
                }
            }
            Some(Reader::Sfl(port, token)) => {
                self.on_port(port, now, |port, shared| port.handle_count(token, reading, shared));
            }
            Some(Reader::Eviction(side, sample)) => {
                self.handle_eviction_reading(side, sample, reading, now);
            }
            Some(Reader::Owner) => self.events.push_back(Event::Reading(reading)),
            Some(Reader::Journal) => self.out.journal.handle_final_count(reading.usage),
            None => {}
        }
    }

    /// Every engine has answered this `Drain`, and so all earlier ones for the port.
    pub fn handle_drained(&mut self, port: PortId, ticket: u64, now: Time) {
        self.on_port(port, now, |port, shared| port.handle_drained(ticket, shared));
    }

    pub fn handle_timeout(&mut self, now: Time) {
        for id in (0..self.ports.len() as u8).map(PortId) {
            if self.ports[id.index()].poll_timeout().is_some_and(|deadline| deadline <= now) {
                self.on_port(id, now, PortProtocols::handle_timeout);
            }
        }
        self.routing.rerouted.drain(..).for_each(|prefix| self.joiner.note_change(prefix));
        self.joiner.rejoin(&mut self.ports, self.routing.router(), &mut self.out);
        self.handle_eviction_timeout(now);
        self.renew_label_deadline();
    }

    /// When to call `handle_timeout`; a time in the past means that there is work in hand.
    pub fn poll_timeout(&self) -> Option<Time> {
        let is_behind = self.joiner.is_behind() || !self.routing.rerouted.is_empty();
        self.ports
            .iter()
            .filter_map(PortProtocols::poll_timeout)
            .chain(is_behind.then_some(Time::ZERO))
            .chain(self.poll_eviction_timeout())
            .chain(self.poll_label_deadline())
            .min()
    }

    pub fn poll_command(&mut self) -> Option<Command> {
        // Routing goes first: a lost peer is forgotten at once, ahead of its million bindings.
        self.routing.commands.pop_front().or_else(|| self.out.poll_command())
    }

    /// The next whole Ethernet frame to send.
    pub fn poll_transmit(&mut self) -> Option<(PortId, Vec<u8>)> {
        let ifmp = |port: &mut PortProtocols| Some((port.id, port.link.as_mut()?.poll_transmit()?));
        self.out.frames.pop_front().or_else(|| self.ports.iter_mut().find_map(ifmp))
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        // A swap never looks at the neighbour, so a peer counts as always in use.
        while let Some(stale) = self.routing.stale.pop() {
            if stale.mac == self.routing.router().port(stale.port).peer {
                return Some(Event::Solicit { port: stale.port, address: stale.address });
            }
        }
        self.events.pop_front()
    }

    /// The answer comes as [`Event::Reading`].
    pub fn read(&mut self, key: UsageKey) {
        self.out.read(key, Reader::Owner);
    }

    /// Takes back labels that this node handed out, and returns how many.
    pub fn reclaim(&mut self, only_port: Option<PortId>, label: Option<Label>, now: Time) -> usize {
        let ports = (0..self.ports.len() as u8).map(PortId);
        let chosen = ports.filter(|&id| only_port.is_none_or(|only| only == id));
        chosen
            .filter_map(|id| self.on_port(id, now, |port, shared| port.reclaim(label, shared)))
            .sum()
    }

    /// Whether a Reclaim is still unanswered, and has tries left.
    pub fn is_reclaiming(&self) -> bool {
        self.ports.iter().any(|port| port.downstream.awaits_acks())
    }

    /// Gives up a port's labels in both directions, so that removing it later loses no frame.
    pub fn withdraw_port(&mut self, id: PortId, now: Time) {
        self.on_port(id, now, PortProtocols::withdraw);
    }

    /// Reclaims every label, stops using the peers' and ends every measurement.
    pub fn begin_stop(&mut self, now: Time) {
        self.stopping = true;
        for id in (0..self.ports.len() as u8).map(PortId) {
            self.on_port(id, now, PortProtocols::withdraw);
            self.on_port(id, now, PortProtocols::stop_sfl);
        }
    }

    /// The last step of a stop: tells each peer that the adjacency is over.
    pub fn finish_stop(&mut self, now: Time) {
        for id in (0..self.ports.len() as u8).map(PortId) {
            self.on_port(id, now, PortProtocols::stop_ifmp);
        }
    }

    /// Lets a port act, and then makes and breaks the cut-throughs that follow from it.
    fn on_port<T>(
        &mut self,
        id: PortId,
        now: Time,
        act: impl FnOnce(&mut PortProtocols, &mut Shared<'_>) -> T,
    ) -> Option<T> {
        let room = |held: usize| self.max_flows.saturating_sub(held);
        let was_over_limit = self.out.counters[Counter::FlowsOverLimit] > 0;
        let mut shared = Shared {
            room_in: room(self.ports.iter().map(|port| port.downstream.len()).sum()),
            room_out: room(self.ports.iter().map(|port| port.upstream.len()).sum()),
            stopping: self.stopping,
            routing: &mut self.routing,
            out: &mut self.out,
            events: &mut self.events,
            epoch: self.epoch,
            rng: &mut self.rng,
            proves_links: self.proves_links,
            now,
            arrived: now,
        };
        let result = act(self.ports.get_mut(id.index())?, &mut shared);
        if !was_over_limit && self.out.counters[Counter::FlowsOverLimit] > 0 {
            self.events.push_back(Event::MaxFlowsReached);
        }
        self.joiner.follow_changes(&mut self.ports, self.routing.router(), &mut self.out);
        let drains = self.out.drains.drain(..);
        self.out.commands.extend(drains.map(|(port, ticket)| Command::Drain { port, ticket }));
        Some(result)
    }

    fn update_groups(&mut self) {
        let id = |name: &String| self.ports.iter().find(|p| p.name() == Some(name)).map(|p| p.id);
        let route = |route: &Multicast| {
            Some((id(&route.from)?, route.group, route.to.iter().filter_map(id).collect()))
        };
        let groups: Vec<_> = self.multicast.iter().filter_map(route).collect();
        if groups != self.groups {
            let kept = |from, group| groups.iter().any(|new| (new.0, new.1) == (from, group));
            let gone = self.groups.iter().filter(|&&(from, group, _)| !kept(from, group));
            let gone = gone.map(|&(from, group, _)| (from, group, PortSet::default()));
            for (from, group, to) in gone.chain(groups.iter().copied()) {
                self.routing.change(RoutingChange::Group { from, group, to });
            }
            self.groups = groups;
        }
    }
}
