//! Routes from OSPF: BIRD on each node, with timers short enough to watch.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::fmt::Write;
use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, Result};

use crate::topology::subnet;
use crate::{Lab, Member, Topology, namespace, wait_until};

/// More than the indexes of a path's links can add up to, so that fewer hops always win.
const HOP_COST: usize = Topology::MAX_MEMBERS * Topology::MAX_LINKS;

/// Starts BIRD on every node, and waits until each routes by a shortest path to every link.
pub(crate) fn start(bird: &Path, lab: &Lab, topology: &Topology) -> Result<()> {
    for node in lab.nodes() {
        let file = |extension| lab.directory().join(format!("{}.bird.{extension}", node.name()));
        fs::write(file("conf"), configuration(node, topology, &file("log"))?)?;
        // It goes to the background by itself, and ends with all else in the namespace.
        let mut command = node.namespace().command(bird);
        command.arg("-c").arg(file("conf")).arg("-s").arg(file("ctl"));
        namespace::output(&mut command, "")
            .with_context(|| format!("BIRD 2 or later did not start on {}", node.name()))?;
    }
    let distances: Vec<_> =
        (0..topology.links.len()).map(|link| distances(topology, link)).collect();
    let owners: BTreeMap<Ipv4Addr, (&str, usize)> = lab
        .nodes()
        .flat_map(|node| node.ports().iter().map(|port| (port.address, (node.name(), port.link))))
        .collect();
    for node in lab.nodes() {
        wait_until(&format!("OSPF to give {} its routes", node.name()), || {
            let gateways = gateways(node)?;
            Ok(distances.iter().enumerate().all(|(link, distances)| {
                let Some(own @ 1..) = distances.get(node.name()) else { return true };
                let gateway = gateways.get(&subnet(link).to_string());
                let next = gateway.and_then(|gateway| owners.get(gateway));
                next.is_some_and(|&(next, by)| {
                    distances.get(next) == own.checked_sub(cost(by)).as_ref()
                })
            }))
        })?;
    }
    Ok(())
}

fn configuration(node: &Member, topology: &Topology, log: &Path) -> Result<String> {
    let mut interfaces = String::new();
    for port in node.ports() {
        let kind = match port.peers.iter().filter(|peer| topology.is_node(peer)).count() {
            0 => "stub",
            1 => "type ptp",
            _ => "type broadcast; wait 2",
        };
        let settings = format!("cost {}; hello 1; dead 4; retransmit 2", cost(port.link));
        writeln!(interfaces, "        interface \"{}\" {{ {kind}; {settings}; }};", port.name)?;
    }
    Ok(format!(
        "log {log:?} all;\n\
         router id {};\n\
         protocol device {{ }}\n\
         protocol kernel {{ ipv4 {{ export where dest = RTD_UNICAST && defined(gw); }}; }}\n\
         protocol ospf v2 {{\n    ecmp no;\n    area 0 {{\n{interfaces}    }};\n}}\n",
        node.address()
    ))
}

/// Of equally long paths, the one on earlier links wins, so that a lab routes alike each time.
fn cost(link: usize) -> usize {
    HOP_COST + link
}

/// What it costs each node to reach a node that is on `link`.
fn distances(topology: &Topology, link: usize) -> BTreeMap<&str, usize> {
    let mut distances = BTreeMap::new();
    let mut frontier = BinaryHeap::from([Reverse((0, link))]);
    while let Some(Reverse((distance, link))) = frontier.pop() {
        for member in &topology.links[link].members {
            if !distances.contains_key(member.as_str()) && topology.is_node(member) {
                distances.insert(member.as_str(), distance);
                let onward = |next| Reverse((distance + cost(next), next));
                frontier.extend(topology.links_of(member).map(onward));
            }
        }
    }
    distances
}

/// The gateway of each prefix that has one.
fn gateways(node: &Member) -> Result<BTreeMap<String, Ipv4Addr>> {
    let gateway = |line: &str| {
        let (prefix, rest) = line.split_once(" via ")?;
        Some((prefix.to_owned(), rest.split(' ').next()?.parse().ok()?))
    };
    Ok(node.namespace().ip("route show")?.lines().filter_map(gateway).collect())
}
