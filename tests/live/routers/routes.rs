//! Kinds of route that routing daemons and operators make.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use anyhow::{Context, ensure};
use api::RouteRow;

use super::{as_linux_does, wait_for_fast_path};
use crate::support::*;

with_and_without_offload!(
    the_local_table_wins_over_a_longer_prefix_once_a_rule_has_been_added,
    ipv6_gateways_and_nexthop_objects_take_the_fast_path,
    multipath_follows_the_hash_policy,
    a_route_that_is_replaced_by_a_dead_one_is_gone,
);

fn the_local_table_wins_over_a_longer_prefix_once_a_rule_has_been_added(base: &str) -> Result<()> {
    const RULE: &str = "rule add pref 9 from 203.0.113.1 lookup main\nrule delete pref 9";
    for rule_comes_first in [true, false] {
        let lab = TestLab::new(Topology::chain(1))?;
        let (host1, core, host2) = (&lab["host1"], &lab["core"], &lab["host2"]);
        core.namespace().run("ping -c 1 198.18.2.2")?;
        core.namespace().ip("route add local 198.18.2.0/23 dev lo")?;
        let socket = core.namespace().enter(|| UdpSocket::bind("0.0.0.0:5000"))?;
        let sender = host1.namespace().enter(|| UdpSocket::bind("0.0.0.0:0"))?;
        socket.set_nonblocking(true)?;
        let is_delivered_to_the_router = || {
            lab.catch_up()?;
            sender.send_to(b"for whom?", (host2.address(), 5000))?;
            wait_until("the router to receive it", || Ok(socket.recv(&mut [0; 16]).is_ok()))
        };
        if rule_comes_first {
            core.namespace().ip(RULE)?;
            as_linux_does(&lab, base, is_delivered_to_the_router)?;
        } else {
            lab.start(base)?;
            wait_for_fast_path(&mut UdpStream::open(host1, host2)?, core)?;
            core.namespace().ip(RULE)?;
            is_delivered_to_the_router()?;
        }
        core.namespace().ip("route delete local 198.18.2.0/23 dev lo")?;
        wait_for_fast_path(&mut UdpStream::open(host1, host2)?, core)?;
    }
    Ok(())
}

fn ipv6_gateways_and_nexthop_objects_take_the_fast_path(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::chain(2))?;
    let edge = &lab["edge1"];
    lab["edge2"].namespace().ip("address add fe80::2/64 dev eth1 nodad")?;
    edge.namespace().ip("address add fe80::1/64 dev eth2 nodad")?;
    edge.namespace().sysctl("ipv4/nexthop_compat_mode", "0")?;
    lab.start(base)?;
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    for change in [
        "route replace 198.18.3.0/24 via inet6 fe80::2 dev eth2",
        "nexthop add id 1 via 198.18.2.2 dev eth2\nroute replace 198.18.3.0/24 nhid 1",
        "nexthop add id 2 via fe80::2 dev eth2\nroute replace 198.18.3.0/24 nhid 2",
        "nexthop add id 3 group 1/2\nroute replace 198.18.3.0/24 nhid 3",
        "nexthop replace id 3 group 2",
        "nexthop add id 4 group 1/2 type resilient buckets 8\nroute replace 198.18.3.0/24 nhid 4",
    ] {
        edge.namespace().ip(change)?;
        lab.catch_up()?;
        wait_for_fast_path(&mut stream, edge).context(change)?;
    }
    edge.namespace()
        .ip("route replace 198.18.3.0/24 nhid 1\nnexthop replace id 1 via 198.18.1.1 dev eth1")?;
    wait_until("the route to follow its object", || {
        let mut rows = edge.show::<Vec<RouteRow>>("routes")?.into_iter();
        let row = rows.find(|row| row.prefix.to_string() == "198.18.3.0/24");
        Ok(row.is_some_and(|row| row.port.as_deref() == Some("eth1")))
    })?;
    assert_eq!((stream.tally().lost, edge.counter("to_kernel_other_route")?), (0, 0));
    Ok(())
}

fn multipath_follows_the_hash_policy(base: &str) -> Result<()> {
    let links: [&[&str]; 6] = [
        &["alice", "west"],
        &["west", "upper"],
        &["west", "lower"],
        &["upper", "east"],
        &["lower", "east"],
        &["east", "bob"],
    ];
    let nodes = ["west", "upper", "lower", "east"];
    let lab = TestLab::running(Topology::new(&["alice", "bob"], &nodes, &links), base)?;
    let west = lab["west"].namespace();
    west.ip("route replace 198.18.6.0/24 nexthop via 198.18.2.2 nexthop via 198.18.3.2")?;
    for (next, behind) in [("198.18.2.2", "upper"), ("198.18.3.2", "lower")] {
        west.run(&format!("ping -c 1 {next}"))?;
        lab[behind].namespace().run("ping -c 1 198.18.6.2")?;
    }
    // Each connection gets labels, which must keep to its path.
    let paths_in_use = || {
        let mut paths = BTreeSet::new();
        for _ in 0..16 {
            let mut stream = UdpStream::open(&lab["alice"], &lab["bob"])?;
            paths.insert(wait_for("a label", || {
                ensure!(stream.send(12)?.lost == 0);
                Ok(stream.flow_at(&lab["west"])?.and_then(|flow| flow.out_port))
            })?);
        }
        anyhow::Ok(paths.len())
    };
    assert_eq!(paths_in_use()?, 1);
    let is_warned = || lab["west"].log().contains("another path than in Linux");
    assert!(!is_warned());
    // Linux sends no message about this, so the node finds it within a second.
    west.sysctl("ipv4/fib_multipath_hash_policy", "1")?;
    wait_until("both paths to be used", || Ok(paths_in_use()? == 2 && is_warned()))
}

fn a_route_that_is_replaced_by_a_dead_one_is_gone(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    core.namespace().ip("link add side up type veth peer name far
         address add 198.18.9.1/24 dev side
         route add 198.19.0.0/24 via 198.18.2.2")?;
    core.namespace().sysctl("ipv4/conf/side/ignore_routes_with_linkdown", "1")?;
    lab.start(base)?;
    let is_listed = || {
        let rows: Vec<RouteRow> = core.show("routes")?;
        anyhow::Ok(rows.iter().any(|row| row.prefix.to_string() == "198.19.0.0/24"))
    };
    assert!(is_listed()?);
    core.namespace().ip("route replace 198.19.0.0/24 via 198.18.9.2")?;
    wait_until("the old route to go", || Ok(!is_listed()?))
}
