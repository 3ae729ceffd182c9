//! A random network: its shape, each node's configuration, and the flows that its hosts may send.

use std::net::Ipv4Addr;

use control::config::{Config, DefaultChannel, Fanp, Multicast, Policy, PortConfig};
use fastrand::Rng;
use shim_atm::{Framing, Label, LabelRange, ipv4};

use crate::{Attachment, Flow, Network, Topology};

/// The flows of the recovery phase. Every link has a label for each, one for Type 0, and one to
/// spare: a flow that waits for a label can keep its host pair's label busy.
pub(super) const STEADY_FLOWS: usize = 3;
const FLOWS: u16 = 16;
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);

pub(super) fn network(rng: &mut Rng) -> Network {
    let topology = match rng.u8(..4) {
        0 => Topology::diamond(),
        1 => Topology::shared_lan(),
        _ => Topology::chain(rng.usize(2..=5)),
    };
    let mut configs: Vec<_> =
        (0..topology.nodes()).map(|node| config(&topology, node, rng)).collect();
    let sfl = rng.u8(..4) == 0;
    for ports in topology.segments().iter().filter(|ports| ports.len() > 1) {
        for (at, port) in ports.iter().zip(trunk(ports, rng)) {
            configs[at.node].ports[at.port.index()] = PortConfig { name: name(*at), sfl, ..port };
        }
    }
    // On a LAN, a labelled copy would reach only the peer.
    let multicast = topology.segments().iter().all(|ports| ports.len() <= 2) && rng.u8(..3) == 0;
    let mut network = Network::new(topology, configs, rng.u64(..));
    let edges: Vec<_> = network.topology.edges().collect();
    // Some links never carry the IPv4 framing in one direction, so that their ports fall back.
    let trunks = network.topology.trunks().filter(|_| rng.u8(..6) == 0);
    network.dropped_framings = trunks.map(|port| (port, Framing::Ipv4)).collect();
    if multicast {
        add_group(&mut network, &edges);
    }
    // Most flows differ only in a port, which no checksum would notice under the wrong label.
    let flow = |index| {
        let (from, to) = match rng.u8(..8) {
            0 => (edges[1], edges[0].host().0),
            1 => (edges[0], edges[edges.len() - 1].host().0),
            2 | 3 if multicast => (edges[0], GROUP),
            _ => (edges[0], edges[1].host().0),
        };
        let protocol = if rng.u8(..8) == 0 { ipv4::ICMP } else { ipv4::UDP };
        Flow { from, to, protocol, port: 5000 + index }
    };
    network.flows = (0..FLOWS).map(flow).collect();
    network
}

/// The links by which a flow reaches each of its receivers. A group's do not follow route changes.
pub(super) fn paths(network: &Network, flow: &Flow) -> Vec<Vec<(Attachment, Attachment)>> {
    let fixed = vec![1; network.costs.len()];
    let costs = if flow.to == GROUP { &fixed } else { &network.costs };
    let receives =
        |edge: &Attachment| [GROUP, edge.host().0].contains(&flow.to) && *edge != flow.from;
    let receivers = network.topology.edges().filter(receives);
    receivers.map(|edge| network.topology.path(flow.from.node, edge.node, costs)).collect()
}

fn config(topology: &Topology, node: usize, rng: &mut Rng) -> Config {
    let policy = Policy {
        flow_type: if rng.u8(..5) == 0 { 2 } else { 1 },
        packets: rng.u16(1..=3),
        lifetime: rng.u16(2..=5),
        ..Policy::default()
    };
    let edge = |&port| PortConfig { name: name(port), ifmp: Some(false), ..PortConfig::default() };
    let ports = topology.ports(node).iter().map(edge).collect();
    Config { max_flows: 256, policy, ports, ..Config::default() }
}

/// Settings for the ports of one segment.
fn trunk(ports: &[Attachment], rng: &mut Rng) -> Vec<PortConfig> {
    let fanp = match ports.len() {
        _ if rng.u8(..4) > 0 => Fanp::Off,
        2 => Fanp::PointToPoint,
        _ => Fanp::MultiAccess,
    };
    // Unless the first two are told of each other, any two on a LAN may pair up.
    let (scarce, paired) = (rng.u8(..3) > 0, rng.bool());
    let shares = if fanp == Fanp::PointToPoint { 2 } else { 1 };
    let port = |station: usize| {
        let count = shares * (STEADY_FLOWS as u32 + rng.u32(2..=3));
        let min = Label::FIRST_DYNAMIC;
        let few = LabelRange { min, max: Label::from_bits(min.bits() + count - 1) };
        PortConfig {
            default_channel: [DefaultChannel::Ethernet, DefaultChannel::Atm][rng.usize(..2)],
            framing: Framing::ALL[rng.usize(..2)],
            labels: if scarce && rng.u8(..4) > 0 { few } else { LabelRange::ALL },
            ifmp: Some(true),
            type0: rng.u8(..4) == 0,
            fanp,
            fanp_resend: 1,
            peer: (paired && station < 2).then(|| ports[1 - station].address()),
            ..PortConfig::default()
        }
    };
    (0..ports.len()).map(port).collect()
}

/// A tree from the first host to all the others.
fn add_group(network: &mut Network, edges: &[Attachment]) {
    for &receiver in &edges[1..] {
        let path = network.topology.path(edges[0].node, receiver.node, &network.costs);
        let inputs = [edges[0]].into_iter().chain(path.iter().map(|&(_, far)| far));
        for (from, to) in inputs.zip(path.iter().map(|&(near, _)| near).chain([receiver])) {
            let routes = &mut network.configs[from.node].multicast;
            if routes.is_empty() {
                routes.push(Multicast { group: GROUP, from: name(from), to: Vec::new() });
            }
            if !routes[0].to.contains(&name(to)) {
                routes[0].to.push(name(to));
            }
        }
    }
}

fn name(port: Attachment) -> String {
    format!("eth{}", port.port.0)
}
