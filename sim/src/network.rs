//! Switches, the frames in flight between them, and the clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ahash::RandomState;
use control::config::Config;
use control::routing::{KernelRoute, NextHop, Placement, Reachability, Target};
use control::sfl::Outcome;
use control::{Event, Node, Options, PortSettings, Time};
use dataplane::memory::Exit;
use dataplane::{Counter, RpFilter};
use fastrand::Rng;
use shim_atm::ethernet::field::ETHER_TYPE;
use shim_atm::{Framing, Mac, ethernet};

use crate::sfl_counts::SflCounts;
use crate::switch::is_for_control;
use crate::{Attachment, Faults, Flow, Property, Switch, Topology, Violation, traffic};

/// Switches joined by faulty links, on one virtual clock.
pub struct Network {
    pub topology: Topology,
    /// Each node's configuration, with its ports in the topology's order.
    pub configs: Vec<Config>,
    /// Each segment's cost, for [`Network::reroute`].
    pub costs: Vec<u32>,
    /// The faults of each sending port. A port that is not listed has none.
    pub faults: BTreeMap<Attachment, Faults>,
    /// The framings that the link drops, by sending port.
    #[doc(hidden)]
    pub dropped_framings: BTreeSet<(Attachment, Framing)>,
    /// The flows that [`Network::send`] can send.
    pub flows: Vec<Flow>,
    /// The running measurements by their id, each with its port.
    pub measurements: BTreeMap<u64, Attachment>,
    /// None for a node that is not running.
    switches: Vec<Option<Box<Switch>>>,
    deadlines: Vec<Option<Time>>,
    /// By time of arrival, then in the order sent.
    in_flight: BTreeMap<(Time, u64), Transit>,
    sfl_counts: SflCounts,
    totals: Totals,
    rng: Rng,
    now: Time,
}

/// What has happened so far.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// A digest of every frame, with its time and port.
    pub trace: u64,
    pub frames: u64,
    /// Datagrams that reached a host.
    pub delivered: u64,
    /// Intervals of loss measurements, and the packets that they found lost.
    pub intervals: u64,
    pub measured_loss: u64,
    /// The nodes' and engines' counters, added as each node ends.
    pub counters: BTreeMap<&'static str, u64>,
}

/// A frame on its way across a segment.
struct Transit {
    from: Attachment,
    to: Attachment,
    frame: Vec<u8>,
    /// The nodes that a datagram has passed; none for a control message.
    hops: Option<u8>,
}

impl Network {
    /// No node runs until it is started.
    pub fn new(topology: Topology, configs: Vec<Config>, seed: u64) -> Self {
        Self {
            costs: vec![1; topology.segments().len()],
            switches: configs.iter().map(|_| None).collect(),
            deadlines: vec![None; configs.len()],
            topology,
            configs,
            faults: BTreeMap::new(),
            dropped_framings: BTreeSet::new(),
            flows: Vec::new(),
            measurements: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            sfl_counts: SflCounts::default(),
            totals: Totals::default(),
            rng: Rng::with_seed(seed),
            now: Time::ZERO,
        }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    pub fn switch(&self, node: usize) -> Option<&Switch> {
        self.switches[node].as_deref()
    }

    pub fn datagrams_in_flight(&self) -> usize {
        self.in_flight.values().filter(|transit| transit.hops.is_some()).count()
    }

    /// `lag` is the time that the node's commands take to reach its engine.
    pub fn start(&mut self, node: usize, options: Options, lag: Duration) {
        let mut switch = Box::new(Switch::new(&self.configs[node], options));
        switch.lag = lag;
        switch.node.prove_links();
        self.connect(node, switch);
    }

    /// Starts a node that answers probes and sends none, as those of release 0.1 do.
    #[doc(hidden)]
    pub fn start_trusting(&mut self, node: usize, options: Options) {
        self.connect(node, Box::new(Switch::new(&self.configs[node], options)));
    }

    fn connect(&mut self, node: usize, mut switch: Box<Switch>) {
        for &near in self.topology.ports(node) {
            let others = self.topology.neighbours(near).map(|far| (far.address(), far.mac()));
            for (address, mac) in others.chain([near.host()]) {
                let routing = switch.node.routing_mut();
                routing.set_neighbour(near.port, address, Reachability::Confirmed(mac));
            }
        }
        self.switches[node] = Some(switch);
        for port in self.topology.ports(node).to_vec() {
            self.set_carrier(port, true);
        }
        self.reroute(node);
    }

    /// Ends a node at once. Frames that it has sent are still delivered.
    pub fn kill(&mut self, node: usize) {
        let Some(switch) = self.switches[node].take() else { return };
        self.deadlines[node] = None;
        self.measurements.retain(|_, port| port.node != node);
        let engine = switch.engine.counters().iter().map(|(c, value)| (Counter::name(c), value));
        let counts = engine.chain(switch.node.counters().map(|count| (count.name, count.value)));
        for (name, value) in counts.filter(|&(_, value)| value > 0) {
            *self.totals.counters.entry(name).or_default() += value;
        }
    }

    /// Calls `act` on a node, if it is running.
    pub fn operate<T>(&mut self, node: usize, act: impl FnOnce(&mut Node, Time) -> T) -> Option<T> {
        let result = act(&mut self.switches[node].as_mut()?.node, self.now);
        self.deadlines[node] = Some(self.now);
        Some(result)
    }

    pub fn set_carrier(&mut self, port: Attachment, up: bool) {
        let settings = PortSettings {
            config: self.configs[port.node].ports[port.port.index()].clone(),
            up,
            mac: port.mac(),
            mtu: 1500,
            addresses: vec![port.network()],
            forwarding: true,
            rp_filter: RpFilter::Off,
            send_redirects: true,
        };
        self.operate(port.node, |node, now| node.set_port(port.port, Some(settings), now));
    }

    /// Gives one node the cheapest routes to the hosts. Until the others follow, there may be loops.
    pub fn reroute(&mut self, node: usize) {
        for edge in self.topology.edges().collect::<Vec<_>>() {
            let (port, gateway) = match self.topology.path(node, edge.node, &self.costs).first() {
                Some((near, far)) => (near.port, Some(far.address())),
                None => (edge.port, None),
            };
            let next_hops = vec![NextHop { port, gateway, weight: 1 }];
            let target = Target::Forward { next_hops, mtu: None };
            let route = KernelRoute { prefix: edge.network(), rank: 0, identity: 0, target };
            self.operate(node, |node, _| node.routing_mut().add_route(&route, Placement::First));
        }
    }

    /// A host sends datagram `number` of a flow.
    pub fn send(&mut self, flow: usize, number: u16) {
        let (to, frame) = (self.flows[flow].from, self.flows[flow].frame(flow as u16, number));
        self.launch(Duration::ZERO, Transit { from: to, to, frame, hops: Some(0) });
    }

    /// Stops at the first datagram or loss count that is wrong.
    pub fn run_for(&mut self, duration: Duration) -> Result<(), Violation> {
        let end = self.now + duration;
        loop {
            let timers = self.deadlines.iter().enumerate();
            let timer = timers.filter_map(|(node, due)| Some(((*due)?, Some(node)))).min();
            let arrival = self.in_flight.first_key_value().map(|(&(due, _), _)| (due, None));
            let next = [timer, arrival].into_iter().flatten().min_by_key(|&(due, _)| due);
            let Some((due, timer)) = next.filter(|&(due, _)| due <= end) else { break };
            self.now = due;
            if let Some(node) = timer {
                self.switches[node].iter_mut().for_each(|switch| switch.settle(due));
                self.collect(node, 0)?;
            } else if let Some((_, transit)) = self.in_flight.pop_first() {
                self.arrive(&transit)?;
            }
        }
        self.now = end;
        Ok(())
    }

    pub(crate) fn violation(&self, property: Property, detail: String) -> Violation {
        Violation { property, at: self.now, detail }
    }

    fn arrive(&mut self, transit: &Transit) -> Result<(), Violation> {
        let Some(switch) = &mut self.switches[transit.to.node] else { return Ok(()) };
        if transit.hops.is_some() {
            self.sfl_counts.note_received(transit.from, &transit.frame);
        }
        switch.receive(transit.to.port, &transit.frame, self.now);
        self.collect(transit.to.node, transit.hops.unwrap_or(0))
    }

    /// Takes a node's output. Any datagram in it had passed `hops` nodes before this one.
    fn collect(&mut self, node: usize, hops: u8) -> Result<(), Violation> {
        while let Some(switch) = &mut self.switches[node] {
            if let Some((exit, frame)) = switch.output.pop_front() {
                match exit {
                    Exit::Port(id) => {
                        self.transmit(self.topology.ports(node)[id.index()], frame, hops + 1)
                    }
                    // Linux has no route for an SFL that has expired, and drops the frame.
                    Exit::Kernel(_) if frame[ETHER_TYPE] == ethernet::MPLS.to_be_bytes() => Ok(()),
                    Exit::Kernel(_) => traffic::verify(&self.flows, &frame, hops).map(drop),
                }
                .map_err(|detail| self.violation(Property::Integrity, detail))?;
            } else if let Some(event) = switch.node.poll_event() {
                self.note(event).map_err(|detail| self.violation(Property::LossCount, detail))?;
            } else {
                self.deadlines[node] = switch.poll_timeout();
                break;
            }
        }
        Ok(())
    }

    fn transmit(&mut self, from: Attachment, frame: Vec<u8>, hops: u8) -> Result<(), String> {
        let hasher = RandomState::with_seeds(1, 2, 3, 4);
        self.totals.trace = hasher.hash_one((self.totals.trace, self.now, from, &frame));
        let hops = (!is_for_control(&frame)).then_some(hops);
        let ports = self.topology.segments()[from.segment].len();
        if let Some(hops) = hops {
            if ports == 1 {
                return self.deliver(from, &frame, hops);
            }
            self.sfl_counts.note_sent(from, &frame, self.now);
        }
        let destination = Mac(*frame.first_chunk().ok_or("a frame without a header")?);
        if framing_of(&frame).is_some_and(|it| self.dropped_framings.contains(&(from, it))) {
            return Ok(());
        }
        let faults = self.faults.get(&from).copied().unwrap_or_default();
        for station in 0..ports {
            let to = self.topology.segments()[from.segment][station];
            if to != from && (destination == to.mac() || destination.is_multicast()) {
                for delay in faults.delays(&mut self.rng) {
                    self.launch(delay, Transit { from, to, frame: frame.clone(), hops });
                }
            }
        }
        Ok(())
    }

    fn deliver(&mut self, edge: Attachment, frame: &[u8], hops: u8) -> Result<(), String> {
        let flow = traffic::verify(&self.flows, frame, hops)?;
        let (address, mac) =
            if flow.to.is_multicast() { (flow.to, Mac::of_group(flow.to)) } else { edge.host() };
        if flow.to != address || !frame.starts_with(&mac.0) {
            return Err(format!("{} arrived at {address}", flow.id(hops)));
        }
        self.totals.delivered += 1;
        Ok(())
    }

    fn launch(&mut self, delay: Duration, transit: Transit) {
        self.totals.frames += 1;
        self.in_flight.insert((self.now + delay, self.totals.frames), transit);
    }

    fn note(&mut self, event: Event) -> Result<(), String> {
        let Event::Measurement { id, outcome } = event else { return Ok(()) };
        let &port = self.measurements.get(&id).ok_or("a result of a measurement that is over")?;
        match outcome {
            Outcome::Interval(interval) => {
                self.totals.intervals += 1;
                self.totals.measured_loss += interval.lost;
                self.sfl_counts.account(port, interval)?;
            }
            Outcome::Unread => {}
            Outcome::Ended | Outcome::Failed(_) => drop(self.measurements.remove(&id)),
        }
        Ok(())
    }
}

fn framing_of(frame: &[u8]) -> Option<Framing> {
    let (ether_type, body) = frame.get(ETHER_TYPE.start..)?.split_first_chunk()?;
    Framing::of(u16::from_be_bytes(*ether_type), body)
}
