//! Routes, neighbours, addresses and links change under running nodes.

use std::collections::BTreeSet;
use std::fs;
use std::net::UdpSocket;
use std::process::{Child, Stdio};

use anyhow::{Context, ensure};
use api::RouteRow;
use lab::Member;
use rustix::process::Signal;
use shim_atm::ipv4;

use crate::differential::probe::Probe;
use crate::support::*;

with_and_without_offload!(
    a_cut_through_follows_each_change_and_others_are_untouched,
    ospf_moves_a_flow_round_a_cut_link,
);

/// Commands for the core: each first one sends bob's traffic by `lower`, and each second one back.
/// Linux reports none of the routes that go with a nexthop, an address or a link.
const DETOURS: [[&str; 2]; 7] = [
    ["route add 198.18.5.2/32 via 198.18.4.2", "route delete 198.18.5.2/32"],
    ["route replace 198.18.5.0/24 via 198.18.4.2", "route replace 198.18.5.0/24 via 198.18.3.2"],
    ["route prepend 198.18.5.0/24 via 198.18.4.2", "route delete 198.18.5.0/24 via 198.18.4.2"],
    [
        "nexthop add id 1 via 198.18.4.2 dev eth3\nroute replace 198.18.5.0/24 nhid 1",
        "nexthop replace id 1 via 198.18.3.2 dev eth2",
    ],
    ["nexthop delete id 1", "route add 198.18.5.0/24 via 198.18.3.2"],
    [
        "address delete 198.18.3.1/24 dev eth2",
        "address add 198.18.3.9/24 dev eth2\nroute add 198.18.5.0/24 via 198.18.3.2",
    ],
    ["link set eth2 down", "link set eth2 up\nroute add 198.18.5.0/24 via 198.18.3.2"],
];

/// ```text
///                      ┌── upper ── bob
/// alice ── west ── core┤          /
///                      └── lower ── carol
/// ```
fn a_cut_through_follows_each_change_and_others_are_untouched(base: &str) -> Result<()> {
    let links: [&[&str]; 7] = [
        &["alice", "west"],
        &["west", "core"],
        &["core", "upper"],
        &["core", "lower"],
        &["upper", "bob"],
        &["lower", "bob"],
        &["lower", "carol"],
    ];
    let nodes = ["west", "core", "upper", "lower"];
    let lab = TestLab::running(Topology::new(&["alice", "bob", "carol"], &nodes, &links), base)?;
    let core = &lab["core"];
    core.namespace().ip("route add 198.18.5.0/24 via 198.18.4.2 metric 100")?;
    lab["lower"].namespace().ip("route replace 198.18.5.0/24 via 198.18.6.2")?;
    let (stream, wire) = (UdpStream::open(&lab["alice"], &lab["bob"])?, lab.wire("alice", "west")?);
    let mut moved = Moved { lab: &lab, stream, wire };
    let mut steady = UdpStream::open(&lab["alice"], &lab["carol"])?;
    moved.stream.send(1)?;
    moved.is_switched_to("upper")?;
    steady.send(1)?;
    let before = cut_through(&mut steady, core)?;
    let earlier = steady.tally();

    steady.during(|| {
        moved.neighbours_stay_fresh().context("stale neighbours")?;
        moved.follows_mac_addresses().context("new MAC addresses")?;
        moved.follows_the_mtu().context("a smaller MTU")?;
        moved.ends_at_a_new_local_address().context("a local address")?;
        for [away, back] in DETOURS {
            core.namespace().ip(away)?;
            moved.is_switched_to("lower").context(away)?;
            core.namespace().ip(back)?;
            moved.is_switched_to("upper").context(back)?;
        }
        moved.follows_the_carrier().context("a lost carrier")?;
        moved.returns_to_a_recreated_link().context("a recreated link")
    })?;

    let tally = steady.tally();
    assert_eq!((tally.lost, tally.damaged, tally.duplicated), (0, 0, 0));
    assert_eq!(tally.reordered, earlier.reordered);
    let after = steady.flow_at(core)?.context("the steady flow has lost its label")?;
    assert_eq!((after.in_label, after.out_label), (before.in_label, before.out_label));
    assert_eq!(after.packets - before.packets, tally.sent - earlier.sent);
    Ok(())
}

/// The stream from alice to bob, which each change affects.
struct Moved<'a> {
    lab: &'a TestLab,
    stream: UdpStream,
    /// Alice's interface.
    wire: Wire,
}

impl Moved<'_> {
    /// Waits until the core swaps it toward `next`, and checks that it really goes there, whole.
    fn is_switched_to(&mut self, next: &str) -> Result<()> {
        let (core, next) = (&self.lab["core"], &self.lab[next]);
        let port = &core.port_to(next.name()).name;
        wait_until(&format!("a swap toward {}", next.name()), || {
            // Not the stream's own datagrams, since it would wait for those that are lost.
            (0..5).try_for_each(|_| self.inject(100))?;
            let flow = self.stream.flow_at(core)?.filter(|flow| flow.action == Action::Swap);
            Ok(flow.is_some_and(|flow| flow.out_port.as_ref() == Some(port))
                && self.stream.flow_at(next)?.is_some_and(|flow| flow.packets > 0))
        })?;
        let popped =
            |stream: &UdpStream| anyhow::Ok(stream.flow_at(next)?.map_or(0, |f| f.packets));
        let (before, lost) = (popped(&self.stream)?, self.stream.tally().lost);
        ensure!(self.stream.send(100)?.lost == lost, "{:?}", self.stream.tally());
        ensure!(popped(&self.stream)? >= before + 100, "it did not go by {}", next.name());
        Ok(())
    }

    /// Sends a datagram of the same flow, without DF. Its UDP length is such that no socket takes it.
    fn inject(&self, len: u16) -> Result<()> {
        self.inject_edited(len, |udp| udp[4] = 0xFF)
    }

    fn inject_edited(&self, len: u16, edit_udp: fn(&mut [u8])) -> Result<()> {
        let (alice, west) = (&self.lab["alice"], &self.lab["west"]);
        let ports = [self.stream.ends().0.port(), self.stream.ends().1.port()];
        let mut bytes =
            Probe { ports, len, ..Probe::udp(alice.address(), self.lab["bob"].address()) }.bytes();
        edit_udp(&mut bytes[2 + ipv4::HEADER_LEN..]);
        let frame = frames::between(alice.port_to("west"), west.port_to("alice"), &[&bytes]);
        self.wire.send(&frame)
    }

    /// Linux confirms only the neighbours that it sends to, and it sends none of this traffic.
    fn neighbours_stay_fresh(&mut self) -> Result<()> {
        for (node, next) in [("core", "upper"), ("upper", "bob")] {
            let (port, next) = (&self.lab[node].port_to(next).name, self.lab[next].port_to(node));
            let (node, entry) =
                (self.lab[node].namespace(), format!("{} dev {port}", next.address));
            node.sysctl(&format!("ipv4/neigh/{port}/delay_first_probe_time"), "0")?;
            for _ in 0..2 {
                node.ip(&format!("neighbour change {entry} lladdr {} nud stale", next.mac))?;
                wait_until(&format!("{entry} to be confirmed"), || {
                    self.stream.send(1)?;
                    Ok(node.ip(&format!("neighbour show {entry}"))?.contains("REACHABLE"))
                })?;
            }
        }
        ensure!(self.stream.tally().lost == 0, "{:?}", self.stream.tally());
        Ok(())
    }

    /// Of a host, of the core's IFMP peer, and of the core's own port.
    fn follows_mac_addresses(&mut self) -> Result<()> {
        for (member, port, mac) in [
            ("bob", "eth1", "02:00:00:00:00:01"),
            ("upper", "eth1", "02:00:00:00:00:02"),
            ("core", "eth2", "02:00:00:00:00:03"),
        ] {
            let member = self.lab[member].namespace();
            member.sysctl(&format!("ipv4/conf/{port}/arp_notify"), "1")?;
            member.ip(&format!("link set {port} address {mac}"))?;
            self.catch_up()?;
            self.is_switched_to("upper").context(mac)?;
        }
        Ok(())
    }

    fn follows_the_mtu(&mut self) -> Result<()> {
        let wire = self.lab.wire("bob", "upper")?;
        for (mtu, first_len) in [(1400, 1396), (1500, 1410)] {
            self.lab["core"].namespace().ip(&format!("link set eth2 mtu {mtu}"))?;
            wait_until(&format!("{first_len} bytes to arrive"), || {
                self.inject(1410)?;
                let fits = |f: &Vec<u8>| {
                    frames::ip_header(f).is_some_and(|ip| ip.total_len() == first_len)
                };
                Ok(wire.drain()?.iter().any(fits))
            })?;
        }
        self.is_switched_to("upper")
    }

    fn ends_at_a_new_local_address(&mut self) -> Result<()> {
        let (core, to) = (self.lab["core"].namespace(), self.stream.ends().1);
        core.ip(&format!("address add {}/32 dev lo", to.ip()))?;
        let socket = core.enter(|| UdpSocket::bind(to))?;
        socket.set_nonblocking(true)?;
        self.catch_up()?;
        self.inject_edited(100, |_| {})?;
        wait_until("the core to receive it", || Ok(socket.recv(&mut [0; 100]).is_ok()))?;
        core.ip(&format!("address delete {}/32 dev lo", to.ip()))?;
        self.is_switched_to("upper")
    }

    /// Linux keeps to a route without a carrier, unless a sysctl says otherwise.
    fn follows_the_carrier(&mut self) -> Result<()> {
        let (core, upper) = (self.lab["core"].namespace(), self.lab["upper"].namespace());
        upper.ip("link set eth1 down")?;
        wait_until("the cut-through to end", || {
            Ok(self
                .stream
                .flow_at(&self.lab["core"])?
                .is_some_and(|flow| flow.action == Action::Pop))
        })?;
        core.sysctl("ipv4/conf/eth2/ignore_routes_with_linkdown", "1")?;
        self.is_switched_to("lower")?;
        for (state, next) in [("up", "upper"), ("down", "lower"), ("up", "upper")] {
            upper.ip(&format!("link set eth1 {state}"))?;
            self.is_switched_to(next)?;
        }
        Ok(())
    }

    fn returns_to_a_recreated_link(&mut self) -> Result<()> {
        let (core, upper) = (self.lab["core"].namespace(), self.lab["upper"].namespace());
        core.ip("link delete eth2")?;
        self.is_switched_to("lower")?;
        let queue = "numrxqueues 1 numtxqueues 1";
        core.ip(&format!(
            "link add eth2 up {queue} type veth peer eth1 netns {} {queue}
             address add 198.18.3.1/24 dev eth2
             route add 198.18.5.0/24 via 198.18.3.2",
            upper.name()
        ))?;
        upper.ip("address add 198.18.3.2/24 dev eth1\nlink set eth1 up")?;
        self.is_switched_to("upper")
    }

    /// A node reads netlink before it serves a client, and asks its workers for their counters.
    fn catch_up(&self) -> Result<()> {
        self.lab.nodes().try_for_each(|node| node.counters().map(drop))
    }
}

fn ospf_moves_a_flow_round_a_cut_link(base: &str) -> Result<()> {
    let links: [&[&str]; 6] = [
        &["alice", "west"],
        &["west", "upper"],
        &["upper", "east"],
        &["west", "lower"],
        &["lower", "east"],
        &["east", "bob"],
    ];
    let lab = TestLab::new(Topology::new(
        &["alice", "bob"],
        &["west", "upper", "lower", "east"],
        &links,
    ))?;
    let _birds = lab.nodes().map(Bird::start).collect::<Result<Vec<_>>>()?;
    lab.start(base)?;
    let (upper, lower) = (&lab["upper"], &lab["lower"]);
    for (node, via) in [("west", "198.18.2.2"), ("upper", "198.18.3.2"), ("lower", "198.18.5.2")] {
        wait_until(&format!("OSPF to converge at {node}"), || {
            Ok(lab[node].namespace().ip("route show 198.18.6.0/24")?.contains(via))
        })?;
    }
    let mut stream = UdpStream::open(&lab["alice"], &lab["bob"])?;
    stream.send(1)?;
    cut_through(&mut stream, upper)?;

    stream.during(|| {
        upper.namespace().ip("link set eth2 down")?;
        wait_until("the other path to swap", || Ok(lower.counter("swapped")? > 0))
    })?;
    let (lost, swapped) = (stream.tally().lost, lower.counter("swapped")?);
    let tally = stream.send(500)?;
    assert_eq!((tally.lost, tally.damaged, tally.duplicated), (lost, 0, 0));
    assert!(lower.counter("swapped")? >= swapped + 500);
    Ok(())
}

/// BIRD 2, with OSPF in place of a node's static routes. Paths through `lower` cost more.
struct Bird(Child);

impl Bird {
    fn start(node: &Member) -> Result<Self> {
        node.namespace().ip("route flush proto boot")?;
        let (id, cost) = (node.address(), if node.name() == "lower" { 50 } else { 10 });
        let config = format!(
            "router id {id};
             protocol device {{ }}
             protocol kernel {{ ipv4 {{ export all; }}; }}
             protocol ospf {{ area 0 {{
                 interface \"eth*\" {{ type ptp; cost {cost}; hello 1; retransmit 2; dead 20; }};
             }}; }}"
        );
        let path = |extension| node.config_path().with_extension(extension);
        fs::write(path("bird"), config)?;
        node.namespace().run("bird --version").context("this test needs bird2")?;
        let mut bird = node.namespace().command("bird");
        bird.args(["-f", "-c"]).arg(path("bird")).arg("-s").arg(path("ctl"));
        Ok(Self(bird.stdin(Stdio::null()).spawn()?))
    }
}

impl Drop for Bird {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_path_of_a_multipath_route_goes_and_returns_with_its_address() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let core = &lab["core"];
    for (change, paths) in [
        ("route add 198.19.0.0/24 nexthop via 198.18.1.1 nexthop via 198.18.2.2", 2),
        ("address delete 198.18.2.1/24 dev eth2", 1),
        ("address add 198.18.2.1/24 dev eth2", 2),
    ] {
        core.namespace().ip(change)?;
        wait_until(&format!("{paths} paths after `{change}`"), || {
            let rows: Vec<RouteRow> = core.show("routes")?;
            Ok(rows.iter().filter(|row| row.prefix.to_string() == "198.19.0.0/24").count() == paths)
        })?;
    }
    Ok(())
}

#[test]
fn a_large_table_is_mirrored_after_a_netlink_overrun_and_after_a_restart() -> Result<()> {
    // About twice what the node's netlink socket holds.
    const ROUTES: u32 = 40_000;
    let lab = TestLab::running(Topology::chain(1), "")?;
    let (host1, core, host2) = (&lab["host1"], &lab["core"], &lab["host2"]);
    let prefix = |number: u32| format!("198.19.{}.{}/32", number >> 8, number & 0xFF);
    let add = |number| format!("route add {} dev eth2\n", prefix(number));
    core.namespace().ip(&add(0))?;

    // The node hears that a blackhole has come, but not that it has gone, nor the first route.
    core.signal(Signal::STOP)?;
    core.namespace().ip(&format!(
        "route add blackhole 198.18.2.2/32\n{}route delete 198.18.2.2/32\nroute delete {}",
        (1..=ROUTES).map(add).collect::<String>(),
        prefix(0)
    ))?;
    core.signal(Signal::CONT)?;

    let expected: BTreeSet<_> = (1..=ROUTES).map(prefix).collect();
    let is_mirrored = || {
        let mut rows: Vec<RouteRow> = core.show("routes")?;
        rows.retain(|row| row.prefix.prefix_len() == 32 && row.action != "local");
        Ok(rows.iter().map(|row| row.prefix.to_string()).collect::<BTreeSet<_>>() == expected)
    };
    wait_until("the table to be read again", is_mirrored)?;
    assert!(core.counter("netlink_overruns")? > 0);
    let mut stream = UdpStream::open(host1, host2)?;
    stream.send(1)?;
    lab.catch_up()?;
    assert!(stream.send(100)?.lost == 0);
    assert!(core.counter("routed")? > 0);

    core.stop()?;
    core.start("")?;
    assert!(is_mirrored()?, "it forwards with part of the table");
    Ok(())
}
