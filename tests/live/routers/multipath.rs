//! Linux's own choices: the path of a multipath route, and a path MTU that it has learnt.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::{Context, ensure};
use api::FlowRow;
use rustix::net::{AddressFamily, SocketType, bind, connect, socket};

use super::wait_for_fast_path;
use crate::support::*;

with_and_without_offload!(
    connections_to_an_anycast_address_survive_a_start_a_flush_and_a_stop,
    the_paths_follow_whatever_changes_linuxs_choice,
    a_learnt_path_mtu_is_applied_if_linux_applies_it,
);

const ANYCAST: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
const SERVERS: [&str; 2] = ["server1", "server2"];
const CLIENTS: u8 = 40;
const PATIENCE: Duration = Duration::from_secs(10);

fn connections_to_an_anycast_address_survive_a_start_a_flush_and_a_stop(base: &str) -> Result<()> {
    let lab = anycast_lab()?;
    let router = &lab["router"];
    let listen = |name: &str| lab[name].namespace().enter(|| TcpListener::bind((ANYCAST, 80)));
    let listeners = [listen(SERVERS[0])?, listen(SERVERS[1])?];
    let mut connections = Vec::new();
    for client in clients() {
        let near = lab["client"].namespace().enter(|| {
            let stream = socket(AddressFamily::INET, SocketType::STREAM, None)?;
            bind(&stream, &SocketAddr::from((client, 0)))?;
            connect(&stream, &SocketAddr::from((ANYCAST, 80))).map(|()| TcpStream::from(stream))
        })?;
        let (far, _) = listeners[linuxs_choice(&lab, client)?].accept()?;
        [&near, &far].iter().try_for_each(|end| end.set_read_timeout(Some(PATIENCE)))?;
        connections.push((near, far));
    }
    let mut exchange = |rounds: usize, reply_len: usize| {
        let mut buffer = vec![0; reply_len];
        for (near, far) in &mut connections {
            for _ in 0..rounds {
                near.write_all(b"?")?;
                far.read_exact(&mut [0])?;
                far.write_all(&buffer)?;
                near.read_exact(&mut buffer)?;
            }
        }
        anyhow::Ok(())
    };
    exchange(1, 1).context("with Linux alone")?;
    ["edge", "leaf", "router"].iter().try_for_each(|&node| lab[node].start(base))?;
    wait_until("flows to be swapped toward one server, and popped toward the other", || {
        exchange(5, 1).context("after the start")?;
        let flows: Vec<FlowRow> = router.show("flows")?;
        let is_done = |action| {
            let mut inward = flows.iter().filter(|flow| flow.dst == Some(ANYCAST));
            inward.any(|flow| flow.action == action && flow.packets > 0)
        };
        Ok(is_done(Action::Swap) && is_done(Action::Pop))
    })?;
    assert_eq!(router.counter("multipath_pairs")?, u64::from(CLIENTS));
    router.namespace().run("ip neigh flush all")?;
    exchange(2, 1).context("after the flush")?;

    // `access` tells each server of the small MTU, and the router must pass that to the right one.
    // These ICMP errors all have the same two addresses, so one Type 2 label can carry them all.
    let access = lab["access"].namespace();
    access.ip("link set eth1 mtu 1300")?;
    exchange(1, 4000).context("with a small MTU toward the clients")?;
    let labelled_icmp = || {
        let flows: Vec<FlowRow> = router.show("flows")?;
        let pair = flows.iter().find(|flow| flow.kind == 2 && flow.dst == Some(ANYCAST));
        anyhow::Ok(pair.map_or(0, |flow| flow.packets))
    };
    let pings = wait_for("pings from `access` to earn a label", || {
        access.run(&format!("ping -qc 12 -i 0.002 -I 198.18.2.1 {ANYCAST}"))?;
        Ok(Some(labelled_icmp()?).filter(|&packets| packets > 0))
    })?;
    access.ip("link set eth1 mtu 1200")?;
    exchange(1, 4000).context("with ICMP errors under a label")?;
    assert!(labelled_icmp()? >= pings + u64::from(CLIENTS));
    router.stop()?;
    exchange(1, 1).context("after the stop")
}

fn the_paths_follow_whatever_changes_linuxs_choice(base: &str) -> Result<()> {
    let lab = anycast_lab()?;
    let router = lab["router"].namespace();
    let bind = |name: &str, address| {
        let socket = lab[name].namespace().enter(|| UdpSocket::bind((address, 9)))?;
        socket.set_nonblocking(true)?;
        anyhow::Ok(socket)
    };
    let servers = [bind(SERVERS[0], ANYCAST)?, bind(SERVERS[1], ANYCAST)?];
    let senders: Vec<_> = clients().map(|client| bind("client", client)).collect::<Result<_>>()?;
    lab["router"].start(base)?;
    // Waits until each datagram goes where Linux would send it, and none through Linux.
    let agreement = || {
        let choices: Vec<_> =
            clients().map(|client| linuxs_choice(&lab, client)).collect::<Result<_>>()?;
        wait_until("the node to take Linux's paths", || {
            let before = lab["router"].counter("to_kernel_multipath")?;
            senders.iter().try_for_each(|sender| sender.send_to(&[], (ANYCAST, 9)).map(drop))?;
            lab.catch_up()?;
            let mut arrivals = BTreeSet::new();
            for (index, server) in servers.iter().enumerate() {
                while let Ok((_, from)) = server.recv_from(&mut []) {
                    arrivals.insert((from.ip(), index));
                }
            }
            let expected = clients().map(Into::into).zip(choices.iter().copied()).collect();
            Ok(arrivals == expected && lab["router"].counter("to_kernel_multipath")? == before)
        })?;
        anyhow::Ok(choices)
    };
    let mut choices = agreement()?;
    let mut expect_new_paths = |change: &str| {
        let new = agreement().context(change.to_owned())?;
        ensure!(std::mem::replace(&mut choices, new) != choices, "{change} changed no path");
        anyhow::Ok(())
    };
    router.sysctl("ipv4/fib_multipath_hash_seed", "4711")?;
    expect_new_paths("a new seed")?;
    router.ip("route replace 198.19.0.1 nexthop via 198.18.5.2 nexthop via 198.18.4.2")?;
    expect_new_paths("another order of the next hops")?;
    router.ip("nexthop add id 1 via 198.18.4.2 dev eth2
         nexthop add id 2 via 198.18.5.2 dev eth3
         nexthop add id 3 group 1/2
         route replace 198.19.0.1 nhid 3")?;
    expect_new_paths("a nexthop group")?;
    router.ip("nexthop replace id 3 group 2/1")?;
    expect_new_paths("a change to the group")?;
    router.ip("route replace 198.19.0.1 nexthop via 198.18.4.2 nexthop via 198.18.5.2")?;
    expect_new_paths("the first route")?;
    router.sysctl("ipv4/fib_multipath_use_neigh", "1")?;
    lab["server2"].namespace().sysctl("ipv4/conf/eth1/arp_ignore", "8")?;
    router.ip("neigh replace 198.18.5.2 dev eth3 nud failed")?;
    expect_new_paths("a failed gateway")
}

fn a_learnt_path_mtu_is_applied_if_linux_applies_it(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::chain(2))?;
    let (host1, host2, router) = (&lab["host1"], &lab["host2"], &lab["edge1"]);
    let (near, far) = (host2.address(), Ipv4Addr::new(198, 18, 3, 77));
    host2.namespace().ip(&format!("address add {far}/24 dev eth1"))?;
    lab["edge2"].namespace().ip("link set eth2 mtu 1300")?;
    router.namespace().sysctl("ipv4/ip_forward_use_pmtu", "1")?;
    let large_ping = |from: &str, to: Ipv4Addr| {
        lab[from].namespace().run("ip route flush cache")?;
        let mut ping = lab[from].namespace().command("ping");
        anyhow::Ok(
            Outcome::of(ping.args(["-nc1", "-W5", "-Mdo", "-s1400", &to.to_string()]))?.stdout,
        )
    };
    let is_refused_by_the_router = |to: Ipv4Addr| {
        let answer = large_ping("host1", to)?;
        ensure!(answer.contains("mtu = 1300"), "{answer}");
        Ok(answer.contains("From 198.18.1.2 "))
    };
    assert!(!is_refused_by_the_router(far)?);
    large_ping("edge1", far)?;
    assert!(is_refused_by_the_router(far)?, "with Linux alone");

    lab.start(base)?;
    assert!(is_refused_by_the_router(far)?, "with a path MTU from before the start");
    let mut stream = UdpStream::open(host1, host2)?;
    stream.send(1)?;
    assert!(!is_refused_by_the_router(near)?);
    large_ping("edge1", near)?;
    wait_until("the new path MTU to be applied", || is_refused_by_the_router(near))?;
    assert!(router.counter("to_kernel_other_route")? > 0 && router.log().contains("path MTU"));

    router.namespace().sysctl("ipv4/ip_forward_use_pmtu", "0")?;
    wait_until("the path MTU to be ignored", || Ok(!is_refused_by_the_router(near)?))?;
    lab["edge2"].namespace().ip("link set eth2 mtu 1500")?;
    host1.namespace().ip("route flush cache")?;
    lab.catch_up()?;
    wait_for_fast_path(&mut stream, router)
}

/// Two servers own the same address. `router` has a path to each, and `access` stays plain Linux.
///
/// ```text
/// client - access - edge - router - leaf - server1
///                                 \ server2
/// ```
fn anycast_lab() -> Result<TestLab> {
    let links: [&[&str]; 6] = [
        &["client", "access"],
        &["access", "edge"],
        &["edge", "router"],
        &["router", "leaf"],
        &["router", "server2"],
        &["leaf", "server1"],
    ];
    let (hosts, nodes) = (["client", "server1", "server2"], ["access", "edge", "router", "leaf"]);
    let lab = TestLab::new(Topology::new(&hosts, &nodes, &links))?;
    let addresses: String =
        clients().map(|own| format!("address add {own}/24 dev eth1\n")).collect();
    lab["client"].namespace().ip(&addresses)?;
    for (node, next) in [("access", "198.18.2.2"), ("edge", "198.18.3.2"), ("leaf", "198.18.6.2")] {
        lab[node].namespace().ip(&format!("route add 198.19.0.1 via {next}"))?;
    }
    let route = "route add 198.19.0.1 nexthop via 198.18.4.2 nexthop via 198.18.5.2";
    lab["router"].namespace().ip(route)?;
    for server in SERVERS {
        lab[server].namespace().ip("address add 198.19.0.1/32 dev lo")?;
    }
    Ok(lab)
}

fn clients() -> impl Iterator<Item = Ipv4Addr> {
    (100..100 + CLIENTS).map(|host| Ipv4Addr::new(198, 18, 1, host))
}

/// The index of the server that Linux sends this client to.
fn linuxs_choice(lab: &TestLab, client: Ipv4Addr) -> Result<usize> {
    let question = format!("route get {ANYCAST} from {client} iif eth1");
    Ok(lab["router"].namespace().ip(&question)?.contains("dev eth3").into())
}
