//! Each flow type and each pairing of them, the policy's port lists, and the `atm` channel.

use anyhow::Context;
use lab::Member;
use shim_atm::{ethernet, ipv4};

use super::{acquainted, running_with, wait_for_count};
use crate::support::*;

with_and_without_offload!(icmp_and_fragments_are_cut_through_as_type_2);

fn icmp_and_fragments_are_cut_through_as_type_2(base: &str) -> Result<()> {
    let lab = running_with(Topology::chain(3), base, "")?;
    let (host1, core, host2) = (&lab["host1"], &lab["core"], &lab["host2"]);
    wait_until("pings to be cut through both ways", || {
        ping(host1, host2, 56)?;
        let flows = core.flows()?;
        Ok(flows.iter().filter(|flow| (flow.kind, flow.action) == (2, Action::Swap)).count() == 2)
    })?;
    let swapped = core.counter("swapped")?;
    ping(host1, host2, 4000)?;
    assert_eq!(core.counter("swapped")? - swapped, 2 * 3, "three fragments each way");

    let bind =
        |host: &Member| host.namespace().enter(|| std::net::UdpSocket::bind((host.address(), 0)));
    let (sender, receiver) = (bind(host1)?, bind(host2)?);
    receiver.set_read_timeout(Some(std::time::Duration::from_secs(30)))?;
    let (datagram, mut buffer) = ([0xC3; 4000], [0; 4001]);
    for _ in 0..20 {
        sender.send_to(&datagram, receiver.local_addr()?)?;
        let len = receiver.recv(&mut buffer)?;
        assert_eq!(buffer[..len], datagram);
    }
    assert_eq!(core.counter("swapped")? - swapped, 2 * 3 + 3 * 20);
    assert!(core.flows()?.iter().all(|flow| flow.kind == 2), "a fragment made a Type 1 flow");
    Ok(())
}

#[test]
fn the_host_pair_policy_gives_all_connections_one_label() -> Result<()> {
    let lab = running_with(Topology::chain(3), "[policy]\nflow-type = 2", "")?;
    let open = || UdpStream::open(&lab["host1"], &lab["host2"]);
    let (mut first, mut second) = (open()?, open()?);
    let before = cut_through(&mut first, &lab["core"])?;
    assert!(second.send(100)?.is_perfect(), "{:?}", second.tally());

    let [after] = &lab["core"].flows()?[..] else { panic!("not one flow") };
    assert_eq!((after.kind, after.packets), (2, before.packets + 100));
    Ok(())
}

#[test]
fn a_node_between_type_1_and_type_2_encapsulates_anew() -> Result<()> {
    let lab = acquainted(Topology::chain(3))?;
    let core = &lab["core"];
    // Each link has the type that its downstream end asks for.
    core.start("[policy]\nflow-type = 1")?;
    for edge in ["edge1", "edge2"] {
        lab[edge].start("[policy]\nflow-type = 2")?;
    }
    let assert_encapsulated_anew = |incoming, outgoing| {
        let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
        wait_until("a label of each type", || {
            stream.send(20)?;
            let flows = core.flows()?;
            let has = |kind, action| flows.iter().any(|f| (f.kind, f.action) == (kind, action));
            Ok(has(incoming, Action::Pop) && has(outgoing, Action::Push))
        })?;
        let before = core.counters()?;
        assert!(stream.send(300)?.is_perfect(), "{:?}", stream.tally());
        let after = core.counters()?;
        let moved = ["popped", "pushed", "swapped"].map(|name| after[name] - before[name]);
        assert_eq!(moved, [300, 300, 0]);
        anyhow::Ok(())
    };
    assert_encapsulated_anew(1, 2)?;

    for (node, flow_type) in [(core, 2), (&lab["edge2"], 1)] {
        node.stop()?;
        node.start(&format!("[policy]\nflow-type = {flow_type}"))?;
    }
    assert_encapsulated_anew(2, 1)
}

#[test]
fn type_0_carries_the_rest_and_hides_no_flow() -> Result<()> {
    let lab = running_with(Topology::chain(3), "[policy]\nnever-ports = [5000]", "type0 = true")?;
    let core = &lab["core"];
    let type0_packets = || {
        let flows = core.flows()?;
        let from_edge1 = flows.iter().find(|f| f.kind == 0 && f.in_port.as_deref() == Some("eth1"));
        Ok::<_, anyhow::Error>(from_edge1.map(|flow| flow.packets))
    };
    let mut rest = UdpStream::between_ports(&lab["host1"], 0, &lab["host2"], 5000)?;
    wait_until("Type 0 to carry traffic", || {
        rest.send(1)?;
        Ok(type0_packets()? > Some(0))
    })?;
    // Among these are datagrams that leave no room for a label.
    assert!(rest.send(1500)?.is_perfect(), "{:?}", rest.tally());
    assert!(type0_packets()? > Some(1400));

    let mut narrow = UdpStream::open(&lab["host1"], &lab["host2"])?;
    assert_eq!(cut_through(&mut narrow, core)?.kind, 1);
    assert!(narrow.tally().is_perfect(), "{:?}", narrow.tally());
    Ok(())
}

#[test]
fn listed_ports_are_labelled_never_or_at_once() -> Result<()> {
    let policy = "[policy]\npackets = 50\nnever-ports = [5000]\nalways-ports = [5001]";
    let lab = running_with(Topology::chain(2), policy, "")?;
    let open = |port| UdpStream::between_ports(&lab["host1"], 0, &lab["host2"], port);
    open(5000)?.send(200)?;
    open(5002)?.send(10)?;
    open(5001)?.send(1)?;

    let flow = wait_for("a label", || Ok(lab["edge1"].flows()?.pop()))?;
    assert_eq!((flow.dst_port, lab["edge2"].counter("flows_set_up")?), (Some(5001), 1));
    Ok(())
}

#[test]
fn the_atm_channel_carries_ifmp_and_fanp() -> Result<()> {
    let lab = acquainted(tapped(Topology::chain(2)))?;
    let (edge1, edge2) = (&lab["edge1"], &lab["edge2"]);
    let tap = lab.wiretap("edge1", "edge2")?;
    // Either default channel is accepted, so the two ends need not agree.
    super::start_with(&lab, edge1, "", "default-channel = 'atm'\nfanp = 'point-to-point'")?;
    super::start_with(&lab, edge2, "", "fanp = 'point-to-point'")?;
    let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
    wait_until("labels both ways", || {
        transfer.send(1000)?;
        Ok(edge1.flows()?.len() == 2)
    })?;
    wait_for_count(edge2, "redirects_received", 1)?;

    let prefix = frames::hex("88b5 0000000f aaaa03 000000 0800");
    let mut protocols = Vec::new();
    for frame in tap.drain()? {
        if frame[12..].starts_with(&prefix) {
            protocols.push(frame[35]);
        } else if frames::ether_type(&frame) == ethernet::IPV4 {
            let protocol = frames::ip_header(&frame).context("a short frame")?.protocol();
            assert!(![ipv4::IFMP, ipv4::FANP].contains(&protocol), "{frame:02x?}");
        }
    }
    assert!(protocols.contains(&ipv4::IFMP) && protocols.contains(&ipv4::FANP));
    Ok(())
}

/// One at a time: once it has had an answer, `ping` waits only two round trips for its last.
fn ping(from: &Member, to: &Member, size: usize) -> Result<()> {
    from.namespace().run(&format!("ping -c 1 -W 30 -s {size} {}", to.address())).map(drop)
}
