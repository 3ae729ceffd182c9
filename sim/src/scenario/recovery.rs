//! The second phase: with no more faults, adjacencies must come up and flows be cut through.

use std::time::Duration;

use control::config::Fanp;
use control::{LABEL_REST, fanp, ifmp};
use dataplane::Counter;
use shim_atm::{FlowId, FlowType};

use super::RECOVERY_TIME;
use super::setup::{self, STEADY_FLOWS};
use crate::{Attachment, Flow, Network, Property, Switch, Violation};

/// The flows take turns, so that what the counters show belongs to one datagram.
const FLOW_SPACING: Duration = Duration::from_millis(150);
/// How long every check must pass: longer than a late frame or a dead peer takes to show.
const STABLE_TIME: Duration = LABEL_REST.saturating_mul(2);

type Path = Vec<(Attachment, Attachment)>;

/// Returns the time until the last check that failed.
pub(super) fn run(network: &mut Network) -> Result<Duration, Violation> {
    let flows = network.flows[..STEADY_FLOWS].to_vec();
    let paths: Vec<_> = flows.iter().map(|flow| setup::paths(network, flow)).collect();
    let (start, mut last_failure) = (network.now(), network.now());
    while network.now() < last_failure + STABLE_TIME {
        let mut health = Ok(());
        for (index, (flow, paths)) in flows.iter().zip(&paths).enumerate() {
            let (delivered, swaps_before) = (network.totals().delivered, swaps(network));
            network.send(index, 0);
            network.run_for(FLOW_SPACING)?;
            let swapped: Vec<_> =
                swaps(network).iter().zip(swaps_before).map(|(now, then)| *now > then).collect();
            let arrived = network.totals().delivered - delivered == paths.len() as u64;
            health = health
                .and_then(|()| {
                    paths.iter().try_for_each(|path| check_path(network, flow, path, &swapped))
                })
                .and_then(|()| ensure(arrived, || format!("{} is not delivered", flow.id(0))));
        }
        if let Err(detail) = check_adjacencies(network).and(health) {
            last_failure = network.now();
            if last_failure > start + RECOVERY_TIME {
                return Err(network.violation(Property::Recovery, detail));
            }
        }
    }
    Ok(last_failure - start)
}

/// On every segment two nodes are each other's IFMP peer, and FANP knows all neighbours.
fn check_adjacencies(network: &Network) -> Result<(), String> {
    network.topology.trunks().try_for_each(|port| {
        let ports = &network.topology.segments()[port.segment];
        let paired = ports
            .iter()
            .any(|&far| are_peers(network, ports[0], far) || are_peers(network, ports[1], far));
        ensure(paired, || format!("segment {} has no IFMP adjacency", port.segment))?;

        let config = &network.configs[port.node].ports[port.port.index()];
        let admits = |near: Attachment, far: Attachment| {
            let peer = network.configs[near.node].ports[near.port.index()].peer;
            peer.is_none_or(|peer| peer == far.address())
        };
        let expected =
            network.topology.neighbours(port).filter(|&far| admits(port, far) && admits(far, port));
        let known = switch(network, port.node).node.fanp_neighbors(port.port);
        let operational = known.filter(|neighbour| neighbour.state == fanp::State::Operational);
        let complete = config.fanp == Fanp::Off || operational.count() == expected.count();
        ensure(complete, || format!("{} lacks a FANP neighbour", port.address()))
    })
}

/// Between peers the flow has the label that the policy asks for, and a node with labels of one
/// type on both sides has swapped the last datagram.
fn check_path(network: &Network, flow: &Flow, path: &Path, swapped: &[bool]) -> Result<(), String> {
    let mut arrives_as = None;
    for (hops, &(near, far)) in (1..).zip(path) {
        let id = are_peers(network, near, far).then(|| wanted(network, far.node, flow.id(hops)));
        if let Some(id) = id {
            let sent = switch(network, near.node).node.outgoing_label(near.port, &id);
            let asked = switch(network, far.node).node.incoming_label(far.port, &id);
            let agreed = sent.is_some() && sent == asked;
            ensure(agreed, || {
                format!(
                    "{id} has label {sent:?} at {}, {asked:?} at {}",
                    near.address(),
                    far.address()
                )
            })?;
        }
        let leaves_as = id.map(|id| id.kind());
        // Another branch of the tree may want this group's host pair taken apart.
        let may_pop = flow.to.is_multicast()
            && leaves_as == Some(FlowType::Type2)
            && branches(network, near.node);
        let must_swap = leaves_as.is_some() && leaves_as == arrives_as && !may_pop;
        ensure(!must_swap || swapped[near.node], || {
            format!("node {} does not swap {}", near.node, flow.id(hops - 1))
        })?;
        arrives_as = leaves_as;
    }
    Ok(())
}

fn wanted(network: &Network, node: usize, narrowest: FlowId) -> FlowId {
    match network.configs[node].policy.flow_type {
        2 => narrowest.host_pair(),
        _ => narrowest,
    }
}

fn branches(network: &Network, node: usize) -> bool {
    network.configs[node].multicast.iter().any(|route| route.to.len() > 1)
}

fn are_peers(network: &Network, a: Attachment, b: Attachment) -> bool {
    [(a, b), (b, a)].into_iter().all(|(near, far)| {
        let status = |port: Attachment| switch(network, port.node).node.ifmp_status(port.port);
        status(near).zip(status(far)).is_some_and(|(ours, theirs)| {
            let peer = ours.peer.map(|peer| (peer.address, peer.instance));
            ours.state == ifmp::State::Estab && peer == Some((far.address(), theirs.instance))
        })
    })
}

fn swaps(network: &Network) -> Vec<u64> {
    let nodes = 0..network.topology.nodes();
    nodes.map(|node| switch(network, node).engine.counters()[Counter::Swapped]).collect()
}

pub(super) fn switch(network: &Network, node: usize) -> &Switch {
    network.switch(node).expect("after the faults, every node runs")
}

pub(super) fn ensure(holds: bool, detail: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(detail()) }
}
