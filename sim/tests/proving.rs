//! Links that drop a framing, from the start or later, and in one direction or both.

use std::time::Duration;

use control::config::{Config, PortConfig};
use control::ifmp::Crossing::{self, Assumed, Blocked, Proven};
use control::{Node, Options};
use dataplane::Counter;
use shim_atm::Framing::{self, EtherType, Ipv4};
use shim_atm::ipv4;
use sim::{Attachment, Faults, Flow, Network, Switch, Topology};

const SPACING: Duration = Duration::from_millis(10);

/// A chain with one flow along it. Node n sends in `framings[n]`.
fn chain(framings: &[Framing]) -> Network {
    let topology = Topology::chain(framings.len());
    let config = |&framing: &Framing| {
        let ports = ["a", "b"].map(|name| PortConfig { framing, ..PortConfig::named(name) });
        Config { ports: ports.into(), max_flows: 16, ..Config::default() }
    };
    let edges: Vec<_> = topology.edges().collect();
    let mut network = Network::new(topology, framings.iter().map(config).collect(), 1);
    network.flows =
        vec![Flow { from: edges[0], to: edges[1].host().0, protocol: ipv4::UDP, port: 5000 }];
    network
}

/// The upstream and the downstream end of the first link.
fn ends(network: &Network) -> [Attachment; 2] {
    network.topology.segments()[2][..].try_into().unwrap()
}

/// Starts any node that is not running, and sends for this long. Returns how long nothing arrived.
fn send_for(network: &mut Network, seconds: u16) -> Duration {
    for node in 0..network.topology.nodes() {
        if network.switch(node).is_none() {
            network.start(node, Options::seeded(node as u64), Duration::ZERO);
        }
    }
    let (count, before) = (seconds * 100, network.totals().delivered);
    for number in 0..count {
        network.send(0, number);
        network.run_for(SPACING).unwrap();
    }
    SPACING * u32::from(count - (network.totals().delivered - before) as u16)
}

fn switch(network: &Network, node: usize) -> &Switch {
    network.switch(node).unwrap()
}

/// Asserts that both ends agree on the first link's forward direction, and that the flow obeys.
#[track_caller]
fn assert_settled(network: &mut Network, expected: Crossing) {
    let [near, far] = ends(network).map(|at| switch(network, at.node).node.link_framing(at.port));
    assert_eq!((near.unwrap().outgoing, far.unwrap().incoming), (expected, expected));
    let pushed = |network: &Network| switch(network, 0).engine.counters()[Counter::Pushed];
    let before = pushed(network);
    assert_eq!(send_for(network, 1), Duration::ZERO);
    assert_eq!(pushed(network) - before, if expected == Blocked { 0 } else { 100 });
    assert_eq!(switch(network, 1).node.flows().is_empty(), expected == Blocked);
}

const CASES: [(Framing, &[Framing], Crossing); 5] = [
    (EtherType, &[EtherType], Blocked),
    (EtherType, &[Ipv4], Proven(EtherType)),
    (Ipv4, &[EtherType], Proven(Ipv4)),
    (Ipv4, &[Ipv4], Proven(EtherType)),
    (Ipv4, &[Ipv4, EtherType], Blocked),
];

#[test]
fn nothing_is_lost_on_a_link_that_drops_a_framing_from_the_start() {
    for (configured, dropped, expected) in CASES {
        for directions in [1, 2] {
            let mut network = chain(&[configured; 2]);
            for &from in &ends(&network)[..directions] {
                network.dropped_framings.extend(dropped.iter().map(|&framing| (from, framing)));
            }
            assert_eq!(send_for(&mut network, 4), Duration::ZERO, "{configured} {dropped:?}");
            assert_settled(&mut network, expected);
        }
    }
}

#[test]
fn a_link_that_changes_costs_under_three_seconds_and_its_repair_nothing() {
    for (configured, dropped, expected) in CASES {
        let mut network = chain(&[configured; 2]);
        send_for(&mut network, 2);
        // Just after a probe, which is the worst moment.
        network.run_for(5 * SPACING).unwrap();
        assert_settled(&mut network, Proven(configured));
        let [from, _] = ends(&network);
        network.dropped_framings.extend(dropped.iter().map(|&framing| (from, framing)));
        let lost = send_for(&mut network, 5);
        assert!(lost <= Duration::from_millis(2200), "{configured} {dropped:?}: {lost:?}");
        assert_settled(&mut network, expected);
        network.dropped_framings.clear();
        assert_eq!(send_for(&mut network, 6), Duration::ZERO);
        assert_settled(&mut network, Proven(configured));
    }
}

#[test]
fn a_link_that_drops_labels_one_way_carries_them_the_other() {
    let mut network = chain(&[EtherType; 2]);
    let [_, far] = ends(&network);
    network.dropped_framings.insert((far, EtherType));
    assert_eq!(send_for(&mut network, 3), Duration::ZERO);
    assert_settled(&mut network, Proven(EtherType));
}

#[test]
fn a_node_whose_links_differ_swaps_from_one_framing_to_the_other() {
    for framings in [[Ipv4, EtherType, Ipv4], [EtherType, Ipv4, EtherType]] {
        let mut network = chain(&framings);
        assert_eq!(send_for(&mut network, 2), Duration::ZERO);
        assert_settled(&mut network, Proven(framings[0]));
        assert!(switch(&network, 1).engine.counters()[Counter::Swapped] >= 100);
    }
}

#[test]
fn random_loss_is_not_taken_for_a_dropped_framing() {
    let mut network = chain(&[Ipv4; 2]);
    send_for(&mut network, 1);
    let [near, far] = ends(&network);
    network.faults = [near, far].map(|at| (at, Faults { loss: 0.05, ..Faults::default() })).into();
    for _ in 0..3000 {
        network.run_for(10 * SPACING).unwrap();
        let state = switch(&network, 0).node.link_framing(near.port);
        assert_eq!(state.unwrap().outgoing, Proven(Ipv4));
    }
}

#[test]
fn a_peer_that_sends_no_probes_gets_labels_only_while_ours_reach_it() {
    let mut network = chain(&[EtherType; 2]);
    let [near, far] = ends(&network);
    network.dropped_framings.extend([(near, EtherType), (far, EtherType)]);
    network.start_trusting(0, Options::seeded(7));
    for expected in [Blocked, Assumed] {
        assert_eq!(send_for(&mut network, 6), Duration::ZERO);
        let node: &Node = &switch(&network, 1).node;
        assert_eq!(node.link_framing(far.port).unwrap().incoming, expected);
        assert_eq!(switch(&network, 0).node.flows().is_empty(), expected == Blocked);
        network.dropped_framings.clear();
    }
}
