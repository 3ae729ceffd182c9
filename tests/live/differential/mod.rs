//! Hosts receive the same datagrams and ICMP errors with cutthru as without it.
//!
//! Every case goes through one network three times: routed by Linux, routed by cutthru, and with
//! its flow labelled. What the hosts receive is compared byte for byte.
//!
//! ```text
//!                    erin   dave (not on a port)
//!                       \   /
//! alice ── edge1 ────── core ───┬─── edge2 ── bob
//!                             carol
//! ```

mod cases;
pub(crate) mod probe;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use anyhow::Context;
use api::RouteRow;
use lab::Member;
use shim_atm::{ethernet, ipv4};

use self::cases::{BOB, CORE_ROUTES, Case, beyond};
use self::probe::Probe;
use crate::support::*;

const HOSTS: [(&str, &str); 5] =
    [("alice", "edge1"), ("bob", "edge2"), ("carol", "core"), ("dave", "core"), ("erin", "core")];

/// A host, and a frame that it received.
type Arrival = (&'static str, Vec<u8>);

with_and_without_offload!(hosts_receive_what_linux_would_deliver);

fn hosts_receive_what_linux_would_deliver(base: &str) -> Result<()> {
    let network = compare(base)?;
    assert_eq!(network.lab["core"].counter("offloaded")? > 0, base.contains("true"));
    each_flow_keeps_to_one_of_several_paths(&network)
}

#[test]
fn wide_labels_and_the_atm_channel_change_nothing_either() -> Result<()> {
    compare("offload = true\n[policy]\nflow-type = 2\n").map(drop)
}

#[test]
fn with_forwarding_off_nothing_is_forwarded_and_the_log_says_why() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (host1, core, host2) = (&lab["host1"], &lab["core"], &lab["host2"]);
    core.namespace().run(&format!("ping -c 1 -W 30 {}", host2.address()))?;
    core.namespace().sysctl("ipv4/ip_forward", "0")?;
    core.start("")?;
    assert!(core.log().contains("sysctl net.ipv4.ip_forward=1"));

    let (near, far) = (lab.wire("host1", "core")?, lab.wire("host2", "core")?);
    let probe = Probe::udp(host1.address(), host2.address());
    let frame = frames::between(host1.port_to("core"), core.port_to("host1"), &[&probe.bytes()]);
    near.send(&frame)?;
    wait_until("the refusal to be counted", || Ok(core.counter("to_kernel_not_forwarding")? == 1))?;
    assert!(!far.drain()?.iter().any(|frame| is_traffic(frame)));

    core.namespace().sysctl("ipv4/ip_forward", "1")?;
    wait_until("the workers to route", || {
        near.send(&frame)?;
        Ok(core.counter("routed")? > 0)
    })
}

fn compare(config: &str) -> Result<Network> {
    let (network, cases) = (Network::new()?, cases::all());
    network.set_hazards("add")?;
    let linux = network.run(&cases).context("under Linux")?;
    let assert_same = |round: &str| {
        let arrivals = network.run(&cases).context(round.to_owned())?;
        for ((case, ours), linux) in cases.iter().zip(&arrivals).zip(&linux) {
            assert_eq!(ours, linux, "{}, {round}", case.name);
        }
        anyhow::Ok(())
    };

    network.start(config)?;
    assert_same("before the flows are labelled")?;
    let core = &network.lab["core"];
    assert!(core.flows()?.iter().all(|flow| flow.kind == 0), "a flow was labelled too soon");

    // A flow that meets a hazard earns no label, so it earns one first.
    network.set_hazards("delete")?;
    network.label(&cases)?;
    network.set_hazards("add")?;
    network.wait_for_route(CORE_ROUTES[CORE_ROUTES.len() - 1])?;
    let swapped = core.counter("swapped")?;
    assert_same("with the flows labelled")?;
    assert!(core.counter("swapped")? >= swapped + 20, "the cases were not cut through");
    Ok(network)
}

/// `routers::multipath` checks that the path is the one that Linux takes.
fn each_flow_keeps_to_one_of_several_paths(network: &Network) -> Result<()> {
    let (core, route) = (&network.lab["core"], "198.19.20.0/24");
    core.namespace()
        .ip(&format!("route add {route} nexthop via 198.18.3.2 nexthop via 198.18.5.2"))?;
    network.wait_for_route(route)?;
    let sources = (1..=32).map(|host| Ipv4Addr::new(198, 19, 130, host));
    let mut paths: BTreeMap<Ipv4Addr, BTreeSet<&str>> = BTreeMap::new();
    let mut send_round = || {
        for source in sources.clone() {
            network.send(["alice", "edge1"], &Probe::udp(source, beyond(20)), |_| {})?;
        }
        for (host, frame) in network.receive(sources.len())? {
            let source = frames::ip_header(&frame).context("a host got a label")?.source();
            paths.entry(source).or_default().insert(host);
        }
        anyhow::Ok(())
    };
    wait_until("one path's flows to be swapped, and the other's popped", || {
        (0..4).try_for_each(|_| send_round())?;
        let mut flows = core.flows()?;
        flows.retain(|flow| flow.dst == Some(beyond(20)) && flow.packets > 4);
        Ok(flows.len() == sources.len() && flows.iter().any(|flow| flow.action == Action::Swap))
    })?;
    assert!(paths.values().all(|hosts| hosts.len() == 1), "{paths:?}");
    assert_eq!(paths.into_values().flatten().collect::<BTreeSet<_>>(), ["bob", "erin"].into());
    Ok(())
}

struct Network {
    wires: BTreeMap<&'static str, Wire>,
    lab: TestLab,
}

impl Network {
    fn new() -> Result<Self> {
        let links: [&[&str]; 6] = [
            &["alice", "edge1"],
            &["edge1", "core"],
            &["core", "edge2", "carol"],
            &["edge2", "bob"],
            &["core", "erin"],
            &["core", "dave"],
        ];
        let mut topology =
            Topology::new(&HOSTS.map(|(host, _)| host), &["edge1", "core", "edge2"], &links);
        (topology.links[2].mtu, topology.links[3].mtu) = (1400, 1300);
        let lab = TestLab::new(topology)?;

        // The lower half of 198.19/16 lies behind bob, and most of the rest behind alice.
        for (node, back, on) in
            [("edge1", "1.1", "2.2"), ("core", "2.1", "3.2"), ("edge2", "3.1", "4.2")]
        {
            lab[node].namespace().ip(&format!(
                "route add 198.19.128.0/18 via 198.18.{back}
                 route add 198.19.0.0/17 via 198.18.{on}"
            ))?;
        }
        for (node, next) in [("edge1", "core"), ("core", "erin")] {
            let (port, mac) = (&lab[node].port_to(next).name, lab[next].port_to(node).mac);
            lab[node].namespace().sysctl("ipv6/conf/all/forwarding", "1")?;
            lab[node].namespace().ip(&format!(
                "neighbour add fe80::9 lladdr {mac} dev {port}
                 route add 2001:db8:1::/48 via fe80::9 dev {port}"
            ))?;
        }
        lab["edge1"].namespace().ip("route add default via 198.18.2.2")?;
        lab["core"].namespace().ip("nexthop add id 1 via 198.18.5.2 dev eth3
            nexthop add id 2 group 1
            nexthop add id 3 blackhole")?;
        lab["core"].namespace().sysctl("ipv4/neigh/eth3/retrans_time_ms", "100")?;
        for interface in ["all", "eth1"] {
            lab["edge2"]
                .namespace()
                .sysctl(&format!("ipv4/conf/{interface}/send_redirects"), "0")?;
        }
        // Otherwise the bridge hands over a VLAN tag beside its frame, where XDP does not see it.
        lab.bridge(2).context("the LAN has no bridge")?.run("ethtool -K port2 txvlan off")?;
        let open = |&(host, router)| Ok((host, lab.wire(host, router)?));
        Ok(Self { wires: HOSTS.iter().map(open).collect::<Result<_>>()?, lab })
    }

    /// Under the host-pair policy, links between nodes also get Type 0 and the ATM default channel.
    fn start(&self, config: &str) -> Result<()> {
        for node in self.lab.nodes() {
            let mut config = config.to_owned();
            let is_wide = config.contains("flow-type = 2");
            for port in node.ports().iter().filter(|port| port.peers != ["dave"]) {
                config += &format!("[[port]]\nname = '{}'\ntype0 = {is_wide}\n", port.name);
                if is_wide && (port.peers == ["core"] || port.peers == ["edge1"]) {
                    config += "default-channel = 'atm'\n";
                }
            }
            std::fs::write(node.config_path(), config)?;
            node.spawn_command(node.cutthru().args(["run", "-c"]).arg(node.config_path()))?;
        }
        self.lab.nodes().try_for_each(Member::wait_until_forwarding)?;
        self.lab.wait_for_adjacencies()
    }

    /// `verb` is "add" or "delete".
    fn set_hazards(&self, verb: &str) -> Result<()> {
        let (core, edge2) = (self.lab["core"].namespace(), self.lab["edge2"].namespace());
        edge2.ip(&format!("route {verb} 198.19.14.0/24 via 198.18.3.3"))?;
        core.sysctl("ipv4/conf/eth1/rp_filter", if verb == "add" { "1" } else { "0" })?;
        core.ip(&CORE_ROUTES.map(|route| format!("route {verb} {route}")).join("\n")).map(drop)
    }

    /// Until the core has the prefix that `route` starts with, and every worker has caught up.
    fn wait_for_route(&self, route: &str) -> Result<()> {
        wait_until(route, || {
            let rows: Vec<RouteRow> = self.lab["core"].show("routes")?;
            Ok(rows.iter().any(|row| route.starts_with(&row.prefix.to_string())))
        })?;
        self.lab.nodes().try_for_each(|node| node.counters().map(drop))
    }

    /// Sends sound datagrams of each case's flow, until the core has all the labels that it can.
    fn label(&self, cases: &[Case]) -> Result<()> {
        let mut waiting: Vec<_> = cases.iter().filter(|case| case.is_labelled).collect();
        let labelled = wait_until("every flow to be labelled", || {
            for case in waiting.iter().cycle().take(waiting.len() * 4) {
                let sound = Probe { options: &[], len: case.probe.len.min(100), ..case.probe };
                self.send(case.link, &sound, |_| {})?;
            }
            let flows = self.lab["core"].flows()?;
            waiting.retain(|Case { probe, .. }| {
                let to_bob = probe.destination == BOB || probe.destination.octets()[1] == 19;
                let action = if to_bob && probe.ttl > 3 { Action::Swap } else { Action::Pop };
                let mut own = flows.iter().filter(|flow| flow.src == Some(probe.source));
                !own.any(|flow| flow.action == action && flow.packets > 0)
            });
            Ok(waiting.is_empty())
        });
        labelled.with_context(|| format!("{:?}", Vec::from_iter(waiting.iter().map(|c| c.name))))
    }

    /// What each case brings the hosts.
    fn run(&self, cases: &[Case]) -> Result<Vec<Vec<Arrival>>> {
        // These follow whatever is still under way, and fill the ARP caches.
        for (host, _) in &HOSTS[1..] {
            let ping = format!("ping -c 1 -W 30 {}", self.lab[host].address());
            self.lab["alice"].namespace().run(&ping)?;
        }
        self.receive(0)?;
        let run = |case: &Case| {
            self.send(case.link, &case.probe, case.edit)?;
            let arrivals = self.receive(case.outcome.split_whitespace().count());
            let arrivals = arrivals.context(case.name)?;
            let outcome = Vec::from_iter(arrivals.iter().map(describe)).join(" ");
            anyhow::ensure!(outcome == case.outcome, "{}: {outcome}: {arrivals:02x?}", case.name);
            Ok(arrivals)
        };
        cases.iter().map(run).collect()
    }

    fn send(&self, [host, router]: [&str; 2], probe: &Probe, edit: fn(&mut Vec<u8>)) -> Result<()> {
        let (from, to) = (self.lab[host].port_to(router), self.lab[router].port_to(host));
        let mut frame = frames::between(from, to, &[&probe.bytes()]);
        edit(&mut frame);
        self.wires[host].send(&frame)
    }

    /// Waits for at least `count` frames. They are sorted, since Linux promises no order either.
    fn receive(&self, count: usize) -> Result<Vec<Arrival>> {
        let mut arrivals = Vec::new();
        let waited = wait_until(&format!("{count} frames"), || {
            for (&host, wire) in &self.wires {
                let traffic = wire.drain()?.into_iter().filter(|frame| is_traffic(frame));
                arrivals.extend(traffic.map(|frame| (host, without_chance(frame))));
            }
            Ok(arrivals.len() >= count)
        });
        waited.with_context(|| format!("only {arrivals:02x?}"))?;
        arrivals.sort();
        Ok(arrivals)
    }
}

/// Everything but the ways in which neighbours find each other.
fn is_traffic(frame: &[u8]) -> bool {
    const ARP: u16 = 0x0806;
    const IPV6: u16 = 0x86DD;
    match frames::ether_type(frame) {
        ARP => false,
        IPV6 => frame[ethernet::HEADER_LEN + 6] == ipv4::UDP,
        _ => frames::ip_header(frame).is_none_or(|ip| ip.protocol() != ipv4::IFMP),
    }
}

/// Linux picks an ICMP message's Identification at random, so take it out of the header and its sum.
fn without_chance(mut frame: Vec<u8>) -> Vec<u8> {
    if let Some(ip) = frames::ip_header(&frame).filter(|ip| ip.protocol() == ipv4::ICMP) {
        let header = ethernet::HEADER_LEN..ethernet::HEADER_LEN + ip.header_len();
        let header = &mut frame[header];
        assert_eq!(shim_atm::checksum::sum(header), 0xFFFF);
        header[4..6].fill(0);
        probe::seal(header);
    }
    frame
}

fn describe((host, frame): &Arrival) -> String {
    match frames::ip_header(frame).filter(|ip| ip.protocol() == ipv4::ICMP) {
        Some(ip) => {
            let icmp = &frame[ethernet::HEADER_LEN + ip.header_len()..];
            format!("{host}:{}/{}", icmp[0], icmp[1])
        }
        None => (*host).to_owned(),
    }
}
