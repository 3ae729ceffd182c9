//! A router's own addresses and names: getting them, and changing them under labelled flows.

use std::net::Ipv4Addr;

use anyhow::{Context, ensure};

use super::as_linux_does;
use crate::differential::probe::Probe;
use crate::overload::{outlast_the_dead_time, switched_stream};
use crate::support::*;

with_and_without_offload!(
    a_dhcp_offer_for_an_address_that_is_not_yet_ours_reaches_the_client,
    changes_to_a_ports_addresses_and_name_cost_a_labelled_flow_nothing,
    a_peer_hears_at_once_that_a_node_has_forgotten_its_labels,
    a_lifetime_of_one_second_keeps_a_busy_flow_switched,
);

fn a_dhcp_offer_for_an_address_that_is_not_yet_ours_reaches_the_client(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (server, core) = (&lab["host1"], &lab["core"]);
    core.namespace().ip("address flush dev eth1\nroute add default via 198.18.2.2")?;
    core.namespace().run("ping -c 1 198.18.2.2")?;
    let offered = Ipv4Addr::new(198, 18, 1, 77);
    let offer = Probe { ports: [67, 68], len: 328, ..Probe::udp(server.address(), offered) };
    let frame = frames::between(server.port_to("core"), core.port_to("host1"), &[&offer.bytes()]);
    // A DHCP client listens on a packet socket, as this does.
    let (wire, client) = (lab.wire("host1", "core")?, lab.wire("core", "host1")?);
    as_linux_does(&lab, base, || {
        wire.send(&frame)?;
        client.expect("the offer", |received| received == frame).map(drop)
    })
}

fn changes_to_a_ports_addresses_and_name_cost_a_labelled_flow_nothing(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let (edge, core) = (&lab["edge1"], &lab["core"]);
    let (mut stream, before) = switched_stream(&lab)?;
    core.namespace().sysctl("ipv4/conf/eth1/promote_secondaries", "1")?;
    let first = core.port_to("edge1");
    edge.namespace()
        .ip(&format!("neighbour replace {} lladdr {} dev eth2", first.address, first.mac))?;
    stream.during(|| {
        for change in [
            "address add 198.18.80.1/24 scope link dev eth1",
            "address add 198.18.2.9/24 dev eth1",
            "link set eth1 name wan0",
            "address delete 198.18.2.2/24 dev wan0",
        ] {
            core.namespace().ip(change)?;
            lab.catch_up().context(change)?;
        }
        outlast_the_dead_time()
    })?;
    assert_eq!(stream.tally().lost, 0);
    let after = stream.flow_at(core)?.context("the flow has lost its label")?;
    assert_eq!((after.in_label, after.out_label), (before.in_label, before.out_label));
    assert_eq!((edge.counter("ifmp_resets")?, core.counter("ifmp_resets")?), (0, 0));
    let known_as = edge.neighbours()?.into_iter().find_map(|peer| peer.address);
    assert_eq!(known_as, Some(Ipv4Addr::new(198, 18, 2, 9)));
    Ok(())
}

fn a_peer_hears_at_once_that_a_node_has_forgotten_its_labels(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let (edge, core) = (&lab["edge1"], &lab["core"]);
    switched_stream(&lab)?;
    core.namespace().ip("address flush dev eth1")?;
    let line = wait_for("the peer to end the adjacency", || {
        Ok(edge.log().lines().find(|line| line.contains("is down")).map(str::to_owned))
    })?;
    ensure!(line.contains("RSTACK"), "it had to find out by itself: {line}");
    Ok(())
}

fn a_lifetime_of_one_second_keeps_a_busy_flow_switched(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), &format!("{base}[policy]\nlifetime = 1"))?;
    let (mut stream, before) = switched_stream(&lab)?;
    let sent = stream.tally().sent;
    stream.during(outlast_the_dead_time)?;
    let after = stream.flow_at(&lab["core"])?.context("the flow has lost its label")?;
    assert_eq!((after.action, after.in_label), (Action::Swap, before.in_label));
    assert_eq!(after.packets - before.packets, stream.tally().sent - sent);
    Ok(())
}
