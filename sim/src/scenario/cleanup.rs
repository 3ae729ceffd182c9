//! The last phase: once traffic has stopped, no label, binding or frame may remain.

use control::{IfmpStatus, Node};
use dataplane::Report;

use super::CLEANUP_TIME;
use super::recovery::{ensure, switch};
use crate::{Attachment, Flow, Network, Property, Violation};

/// A range up to this size is handed out whole, to show that no label has leaked.
const SMALL_RANGE: u32 = 16;

pub(super) fn run(network: &mut Network) -> Result<(), Violation> {
    network.run_for(CLEANUP_TIME)?;
    check(network).map_err(|detail| network.violation(Property::Cleanup, detail))
}

fn check(network: &mut Network) -> Result<(), String> {
    ensure(network.datagrams_in_flight() == 0, || "a datagram is still in flight".into())?;
    ensure(network.measurements.is_empty(), || "a measurement is still running".into())?;
    (0..network.topology.nodes()).try_for_each(|node| check_bindings(network, node))?;
    let trunks: Vec<_> = network.topology.trunks().collect();
    trunks.into_iter().try_for_each(|port| check_supply(network, port))
}

/// Only Type 0 labels remain, since they follow the configuration and not the traffic.
fn check_bindings(network: &Network, node: usize) -> Result<(), String> {
    let asks =
        |port: Attachment| usize::from(network.configs[port.node].ports[port.port.index()].type0);
    let mut total = 0;
    for &port in network.topology.ports(node) {
        let Some(status) = status(network, port) else { continue };
        let address = status.peer.filter(|_| status.range.is_some()).map(|peer| peer.address);
        let peer = network.topology.neighbours(port).find(|far| Some(far.address()) == address);
        let expected = peer.map_or((0, 0), |peer| (asks(port), asks(peer)));
        let held = (status.labels_in, status.labels_out);
        ensure(held == expected, || {
            format!("{} has {held:?} labels in and out, not {expected:?}", port.address())
        })?;
        total += held.0 + held.1;
    }
    let bindings = switch(network, node).engine.bindings();
    ensure(bindings == total, || {
        format!("node {node}'s engine has {bindings} bindings, not {total}")
    })
}

fn check_supply(network: &mut Network, port: Attachment) -> Result<(), String> {
    let range = status(network, port).and_then(|status| status.range);
    let size = range.map(|range| range.max.bits() - range.min.bits() + 1);
    let Some(size) = size.filter(|&size| size <= SMALL_RANGE) else { return Ok(()) };
    let template = network.flows[0];
    network.operate(port.node, |node: &mut Node, now| {
        for number in 0..size as u16 {
            let flow = Flow { protocol: shim_atm::ipv4::TCP, port: number, ..template }.id(0);
            node.handle_report(Report::Flow { port: port.port, flow }, now);
        }
    });
    let held = status(network, port).map_or(0, |status| status.labels_in);
    ensure(held == size as usize, || {
        format!("{} can hand out {held} of its {size} labels", port.address())
    })
}

fn status(network: &Network, port: Attachment) -> Option<IfmpStatus> {
    switch(network, port.node).node.ifmp_status(port.port)
}
