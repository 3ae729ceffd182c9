//! The nodes of a chain, their links, and the IFMP that they speak among themselves.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::ensure;
use control::config::{Config, Multicast, PortConfig};
use control::routing::{KernelRoute, NextHop, Placement, Reachability, Target};
use control::{Options, PortSettings, Time, ifmp};
use dataplane::memory::Exit;
use dataplane::{Counter, PortId, Report, RpFilter};
use ipnet::Ipv4Net;
use shim_atm::{FlowType, Mac};
use sim::Switch;

/// Traffic arrives on this port of every node, and leaves on the other.
pub(super) const IN: PortId = PortId(0);
pub(super) const OUT: PortId = PortId(1);

/// Long enough for adjacencies to come up.
const WARM_UP: Duration = Duration::from_secs(5);

/// A sending host is station 0, the nodes follow, and the last station is a receiving host.
pub(super) struct Network {
    pub(super) switches: Vec<Switch>,
    now: Time,
    next_timer: Time,
    pub(super) labels: LabelUse,
}

/// On the first link between nodes. The others carry the same flows.
#[derive(Default)]
pub(super) struct LabelUse {
    pub(super) set_ups: u64,
    pub(super) peak_set_ups_per_second: u64,
    pub(super) peak: usize,
    held: usize,
    /// The second that is being counted, and the set-ups before it.
    second: (u64, u64),
}

impl Network {
    /// The adjacencies are up when it returns.
    pub(super) fn new(config: &Config, hops: u8) -> anyhow::Result<Self> {
        let switches = (1..=hops).map(|station| build_node(config, station, hops)).collect();
        let (now, labels) = (Time::ZERO, LabelUse::default());
        let mut network = Self { switches, now, next_timer: now, labels };
        network.advance(Time::ZERO);
        let is_up = |switch: &Switch| {
            switch.node.ifmp_status(IN).is_some_and(|link| link.state == ifmp::State::Estab)
        };
        ensure!(network.switches[1..].iter().all(is_up), "the nodes formed no adjacency");
        Ok(network)
    }

    /// The nodes' own time, which began before the capture's.
    pub(super) fn now(&self) -> Time {
        self.now
    }

    /// Runs every timer up to this time of the capture.
    pub(super) fn advance(&mut self, capture_time: Time) {
        let end = capture_time + WARM_UP;
        while self.next_timer <= end {
            // With no label to keep, a pause is passed over: adjacencies lapse, and form again.
            let idle_until = if self.labels.held == 0 { capture_time } else { Time::ZERO };
            let lapses = idle_until > self.now + WARM_UP;
            self.now = if lapses { idle_until } else { self.now.max(self.next_timer) };
            self.settle();
        }
        self.now = end;
    }

    pub(super) fn handle_report(&mut self, index: usize, report: Report) {
        self.switches[index].node.handle_report(report, self.now);
    }

    /// Carries control messages, without delay, until no node has more to say.
    pub(super) fn settle(&mut self) {
        self.switches.iter_mut().for_each(|switch| switch.settle(self.now));
        while let Some(index) = self.switches.iter().position(|switch| !switch.output.is_empty()) {
            while let Some((exit, frame)) = self.switches[index].output.pop_front() {
                let (neighbour, port) = match exit {
                    Exit::Port(IN) => (index - 1, OUT),
                    _ => (index + 1, IN),
                };
                self.switches[neighbour].receive(port, &frame, self.now);
            }
        }
        for switch in &mut self.switches {
            while switch.node.poll_event().is_some() {}
        }
        let timers = self.switches.iter().filter_map(|switch| switch.node.poll_timeout());
        self.next_timer = timers.min().unwrap_or(Time::MAX);
        self.note_label_use();
    }

    /// How often a flow earned a label and found none, or found `max-flows` reached.
    pub(super) fn label_shortages(&self) -> u64 {
        self.counter("labels_exhausted") + self.counter("flows_over_limit")
    }

    /// How often a full detector forgot a flow that it was counting, at the node where most did.
    pub(super) fn candidates_evicted(&self) -> u64 {
        let evicted = |switch: &Switch| switch.engine.counters()[Counter::CandidatesEvicted];
        self.switches.iter().map(evicted).max().unwrap_or(0)
    }

    fn note_label_use(&mut self) {
        let link = self.switches.get(1).and_then(|switch| switch.node.ifmp_status(IN));
        let (set_ups, labels) = (self.counter("flows_set_up"), &mut self.labels);
        labels.held = link.map_or(0, |link| link.labels_in);
        labels.peak = labels.peak.max(labels.held);
        if labels.second.0 != self.now.as_secs() {
            labels.second = (self.now.as_secs(), labels.set_ups);
        }
        labels.set_ups = set_ups;
        labels.peak_set_ups_per_second =
            labels.peak_set_ups_per_second.max(set_ups - labels.second.1);
    }

    /// One of the second node's, which hands out the first link's labels.
    fn counter(&self, name: &str) -> u64 {
        let find = |switch: &Switch| switch.node.counters().find(|count| count.name == name);
        self.switches.get(1).and_then(find).map_or(0, |count| count.value)
    }
}

pub(super) fn mac(station: u8, port: PortId) -> Mac {
    Mac([2, 0, 0, 0, station, port.0])
}

/// No route leads to these addresses, so a capture is free to use them too.
fn address(station: u8, port: PortId) -> Ipv4Addr {
    Ipv4Addr::new(198, 18, station + port.0, 2 - port.0)
}

fn port_name(port: PortId) -> String {
    format!("eth{}", port.0)
}

fn build_node(config: &Config, station: u8, hops: u8) -> Switch {
    let along_chain = |route: &Multicast| Multicast {
        group: route.group,
        from: port_name(IN),
        to: vec![port_name(OUT)],
    };
    let multicast = config.multicast.iter().map(along_chain).collect();
    let config = Config { multicast, ..config.clone() };
    let mut switch = Switch::new(&config, Options::seeded(station.into()));

    for (port, faces_host) in [(IN, station == 1), (OUT, station == hops)] {
        let settings = PortSettings {
            config: port_config(&config, port, faces_host),
            up: true,
            mac: mac(station, port),
            // Offload leaves datagrams of any size in a capture.
            mtu: u16::MAX,
            addresses: vec![Ipv4Net::new_assert(address(station, port), 24)],
            forwarding: true,
            rp_filter: RpFilter::Off,
            send_redirects: false,
        };
        switch.node.set_port(port, Some(settings), Time::ZERO);
    }

    let (routing, gateway) = (switch.node.routing_mut(), address(station + 1, IN));
    routing.set_neighbour(OUT, gateway, Reachability::Confirmed(mac(station + 1, IN)));
    let next_hops = vec![NextHop { port: OUT, gateway: Some(gateway), weight: 1 }];
    let target = Target::Forward { next_hops, mtu: None };
    let default = KernelRoute { prefix: Ipv4Net::default(), rank: 0, identity: 0, target };
    routing.add_route(&default, Placement::First);
    switch
}

/// Links between nodes take after the first configured port that speaks IFMP.
pub(super) fn model_port(config: &Config) -> Option<&PortConfig> {
    config.ports.iter().find(|port| port.speaks_ifmp())
}

/// The links always use `88B5`, because a frame's length then tells the type of its label. The
/// framings differ in no other figure than the bytes that they save.
fn port_config(config: &Config, port: PortId, faces_host: bool) -> PortConfig {
    let plain = PortConfig { ifmp: Some(!faces_host), ..PortConfig::named(&port_name(port)) };
    match model_port(config) {
        Some(&PortConfig { default_channel, labels, type0, framing, .. }) if !faces_host => {
            let type0 = type0 && framing.carries(FlowType::Type0);
            PortConfig { default_channel, labels, type0, ..plain }
        }
        _ => plain,
    }
}
