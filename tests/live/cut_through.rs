//! Traffic through `host1 - edge1 - core - edge2 - host2`, routed at first and then switched.

use api::FlowRow;
use lab::{Member, MemberPort, Tally};
use shim_atm::ipv4;

use crate::support::*;

with_and_without_offload!(
    tcp_arrives_intact_and_is_swapped_at_the_core,
    udp_is_undisturbed_by_cut_through_and_refresh,
    udp_arrives_as_linux_would_have_delivered_it,
    an_idle_flows_labels_expire_and_are_used_again,
    traceroute_sees_every_hop_of_a_switched_path,
);

fn tcp_arrives_intact_and_is_swapped_at_the_core(base: &str) -> Result<()> {
    const LEN: u64 = 100_000_000;
    let lab = TestLab::running(Topology::chain(3), base)?;
    let core = &lab["core"];
    let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
    wait_until("data and acknowledgements to be cut through", || {
        transfer.send(20_000)?;
        Ok(core.flows()?.iter().filter(|flow| flow.action == Action::Swap).count() == 2)
    })?;

    // The kernel's count of what reaches the core is a witness that does not depend on ours.
    let (swapped, arrived) = (core.counter("swapped")?, frames_received(core)?);
    transfer.send(LEN)?;
    let arrived = frames_received(core)? - arrived;
    assert!(arrived >= LEN / 1500, "only {arrived} frames crossed the core");
    wait_until(&format!("99% of {arrived} frames to be counted as swapped"), || {
        Ok((core.counter("swapped")? - swapped) * 100 >= arrived * 99)
    })?;
    let offloaded = core.counter("offloaded")?;
    if base.contains("offload = true") {
        assert!(offloaded * 100 >= arrived * 99, "XDP swapped {offloaded} of {arrived}");
    } else {
        assert_eq!(offloaded, 0);
    }
    Ok(())
}

fn udp_is_undisturbed_by_cut_through_and_refresh(base: &str) -> Result<()> {
    let config = format!("{base}[policy]\npackets = 200\nlifetime = 4");
    let lab = TestLab::running(Topology::chain(3), &config)?;
    let core = &lab["core"];
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    // Until ARP is answered it is Linux that forwards, and its queue may be overtaken.
    stream.send(1)?;
    let first = stream.during(|| swap_at(core))?;
    let redirects = core.counter("redirects_sent")?;
    // A refresh comes after a third of the lifetime, so four outlast the first redirect.
    stream.during(|| {
        wait_until("four refreshes", || Ok(core.counter("redirects_sent")? >= redirects + 4))
    })?;

    let tally = stream.tally();
    assert_eq!(tally, Tally { sent: tally.sent, ..Tally::default() });
    let last = swap_at(core)?;
    assert_eq!((last.in_label, last.out_label), (first.in_label, first.out_label));
    assert!(last.packets > first.packets);
    assert!(core.counter("routed")? >= 100, "the stream was not routed at first");
    Ok(())
}

fn udp_arrives_as_linux_would_have_delivered_it(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let open = || UdpStream::between_ports(&lab["host1"], 4000, &lab["host2"], 5000);
    // Until ARP is answered it is Linux that forwards, and that leaves the checksum partial.
    UdpStream::open(&lab["host1"], &lab["host2"])?.send(1)?;
    lab.catch_up()?;
    let wire = lab.wire("host2", "edge2")?;
    let mut stream = open()?;
    stream.send(1)?;
    cut_through(&mut stream, &lab["core"])?;
    let mut switched = udp_frames(&wire)?;
    // Enough for every length of datagram.
    let sent = stream.send(1500)?.sent;
    switched.extend(udp_frames(&wire)?);
    drop(stream);

    lab.nodes().try_for_each(Member::stop)?;
    lab["host1"].namespace().run("ethtool -K eth1 tx off")?;
    let mut stream = open()?;
    let mut routed = Vec::new();
    while stream.tally().sent < sent {
        stream.send(1)?;
        routed.extend(udp_frames(&wire)?);
    }

    assert_eq!((switched.len() as u64, routed.len() as u64), (sent, sent));
    for (number, (switched, routed)) in switched.iter().zip(&routed).enumerate() {
        assert_eq!(switched, routed, "datagram {number}");
    }
    Ok(())
}

fn an_idle_flows_labels_expire_and_are_used_again(base: &str) -> Result<()> {
    let one_label = |port| format!("[[port]]\nname = '{port}'\nlabels = ['0/33', '0/33']\n");
    let config =
        format!("{base}[policy]\nlifetime = 2\n{}{}", one_label("eth1"), one_label("eth2"));
    let lab = TestLab::running(Topology::chain(3), &config)?;
    let open = |port| UdpStream::between_ports(&lab["host1"], port, &lab["host2"], port);
    let (mut first, mut second) = (open(5001)?, open(5002)?);
    first.send(1)?;
    let old = cut_through(&mut first, &lab["core"])?;
    for node in lab.nodes() {
        wait_until("the idle flow to expire", || Ok(node.flows()?.is_empty()))?;
    }
    let new = cut_through(&mut second, &lab["core"])?;

    assert_eq!((new.in_label, new.out_label), (old.in_label, old.out_label));
    assert!(first.send(100)?.is_perfect(), "{:?}", first.tally());
    assert!(second.send(100)?.is_perfect(), "{:?}", second.tally());
    Ok(())
}

fn traceroute_sees_every_hop_of_a_switched_path(base: &str) -> Result<()> {
    let config = format!("{base}[policy]\nflow-type = 2\npackets = 1");
    let lab = TestLab::running(Topology::chain(3), &config)?;
    let expected = ["198.18.1.2", "198.18.2.2", "198.18.3.2", "198.18.4.2"];
    // Each TTL is a flow of its own, so later rounds find the probes labelled.
    wait_until("the core to swap a probe", || {
        assert_eq!(traceroute(&lab["host1"], &lab["host2"])?, expected);
        Ok(lab["core"].counter("swapped")? > 0)
    })?;
    assert_eq!(traceroute(&lab["host1"], &lab["host2"])?, expected);
    Ok(())
}

#[test]
fn ping_traceroute_and_tcp_work_through_and_to_a_node_from_empty_arp_caches() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (host1, core, host2) = (&lab["host1"], &lab["core"], &lab["host2"]);
    core.spawn_command(core.cutthru().args(["run", "eth1", "eth2"]))?;
    core.wait_until_forwarding()?;
    let forget_neighbours = || {
        let flush = |member: &Member| member.namespace().ip("neigh flush all").map(drop);
        lab.members().iter().try_for_each(flush)
    };
    for (to, hops) in [(host2, &["198.18.1.2", "198.18.2.2"][..]), (core, &["198.18.1.2"])] {
        forget_neighbours()?;
        host1.namespace().run(&format!("ping -c 1 -W 30 {}", to.address()))?;
        forget_neighbours()?;
        assert_eq!(traceroute(host1, to)?, hops);
        forget_neighbours()?;
        TcpTransfer::open(host1, to)?.send(2_000_000)?;
        forget_neighbours()?;
        TcpTransfer::open(to, host1)?.send(2_000_000)?;
    }
    assert_eq!(core.counter("to_kernel_local")?, 0, "the node's own traffic went by a worker");
    wait_until("the workers to count what they routed", || Ok(core.counter("routed")? > 0))
}

#[test]
fn a_missing_interface_gets_one_line_and_leaves_the_others_alone() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let before = interfaces(&lab["core"])?;
    let outcome = Outcome::of(lab["core"].cutthru().args(["run", "eth1", "eth9"]))?;
    outcome.assert_refusal(1, &["eth9", "ip link"]);
    assert_eq!(interfaces(&lab["core"])?, before);
    Ok(())
}

#[test]
fn missing_privilege_gets_one_line_and_changes_nothing() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let before = interfaces(&lab["core"])?;
    let mut setpriv = lab["core"].namespace().command("setpriv");
    let outcome = Outcome::of(without_privilege(&mut setpriv).args(["run", "eth1", "eth2"]))?;
    outcome.assert_refusal(1, &["sudo"]);
    assert_eq!(interfaces(&lab["core"])?, before);
    Ok(())
}

fn swap_at(node: &Member) -> Result<FlowRow> {
    wait_for("a cut-through", || Ok(node.flows()?.into_iter().find(|f| f.action == Action::Swap)))
}

fn udp_frames(wire: &Wire) -> Result<Vec<Vec<u8>>> {
    let mut frames = wire.drain()?;
    frames.retain(|frame| frames::ip_header(frame).is_some_and(|ip| ip.protocol() == ipv4::UDP));
    Ok(frames)
}

/// The address that answered at each hop.
fn traceroute(from: &Member, to: &Member) -> Result<Vec<String>> {
    let output =
        from.namespace().run(&format!("traceroute -n -q 1 -N 1 -m 8 -w 10 {}", to.address()))?;
    let address = |line: &str| line.split_whitespace().nth(1).map(str::to_owned);
    Ok(output.lines().skip(1).filter_map(address).collect())
}

fn frames_received(node: &Member) -> Result<u64> {
    let count = |port: &MemberPort| {
        let path = format!("/sys/class/net/{}/statistics/rx_packets", port.name);
        anyhow::Ok(node.namespace().run(&format!("cat {path}"))?.trim().parse::<u64>()?)
    };
    node.ports().iter().map(count).sum()
}

/// The interfaces, with their XDP programs and queueing disciplines.
fn interfaces(node: &Member) -> Result<String> {
    Ok(node.namespace().ip("link show")? + &node.namespace().run("tc qdisc show")?)
}
