//! Ports with many queues, with unequal numbers of them, and with one that stops sending.

use lab::Member;

use super::{assert_refused, two_cpus};
use crate::support::*;

#[test]
fn more_workers_than_queues_are_refused_with_the_remedy() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let config = format!("cpus = {:?}", two_cpus()?);
    assert_refused(&lab["core"], &config, &["1 queue(s) for 2 workers", "ethtool -L"])
}

#[test]
fn a_port_with_fewer_tx_than_rx_queues_serves_as_many_workers_as_can_send() -> Result<()> {
    let lab = TestLab::new(with_queues(2))?;
    let core = &lab["core"];
    core.namespace().run("ethtool -L eth2 tx 1")?;
    let config = format!("cpus = {:?}", two_cpus()?);
    assert_refused(core, &config, &["eth2 has 1 queue(s) for 2 workers", "RX and TX"])?;
    core.start("")?;
    assert_every_flow_is_routed(&lab)
}

#[test]
fn a_port_that_loses_a_workers_tx_queue_is_left_to_linux() -> Result<()> {
    let lab = TestLab::running(with_queues(3), &format!("cpus = {:?}", two_cpus()?))?;
    let core = &lab["core"];
    // Linux refuses this while sockets are bound, if it knows of them for that direction.
    if core.namespace().run("ethtool -L eth2 tx 1").is_ok() {
        wait_for_problem(core, "1 queue(s) for 2 workers")?;
    }
    send_many_flows(&lab)
}

#[test]
fn queues_that_are_added_later_are_bound_too() -> Result<()> {
    let lab = TestLab::new(with_queues(8))?;
    let (host, core) = (&lab["host1"], &lab["core"]);
    for (member, port) in [(host, "eth1"), (&lab["host2"], "eth1"), (core, "eth1"), (core, "eth2")]
    {
        member.namespace().run(&format!("ethtool -L {port} rx 1 tx 1"))?;
    }
    core.start("")?;
    core.namespace().run("ethtool -L eth1 rx 8")?;
    host.namespace().run("ethtool -L eth1 rx 8 tx 8")?;
    wait_until("eight queues", || Ok(core.port_statuses()?[0].queues == 8))?;
    assert_every_flow_is_routed(&lab)
}

#[test]
fn a_port_that_stops_sending_is_counted_and_bound_anew() -> Result<()> {
    let mut topology = Topology::chain(1);
    topology.links[1].bridged = true;
    let lab = TestLab::running(topology, "")?;
    let (core, bridge) = (&lab["core"], lab.bridge(1).expect("the link is bridged"));
    assert_every_flow_is_routed(&lab)?;
    // A frame is complete only when the bridge lets go of it.
    bridge.run("ethtool -K port1 gro off")?;
    bridge.run("tc qdisc add dev port2 root tbf rate 8bit burst 1600 limit 10m")?;
    let sender = lab["host1"].namespace().enter(|| std::net::UdpSocket::bind("0.0.0.0:0"))?;
    wait_until("the stall to be noticed", || {
        sender.send_to(&[0; 1000], (lab["host2"].address(), 9))?;
        Ok(core.log().contains("eth2: left to Linux for now: its driver has stopped sending"))
    })?;
    assert_eq!(core.counter("tx_stalls")?, 1);
    bridge.run("tc qdisc delete dev port2 root")?;
    assert_every_flow_is_routed(&lab)?;
    let counters = core.counters()?;
    assert_eq!(counters["buffers_free"] + counters["buffers_in_rings"], counters["buffers"]);
    Ok(())
}

/// Each socket costs the kernel a record of every buffer, so their number must not grow as well.
#[test]
fn thirty_two_queues_share_as_many_buffers_as_eight() -> Result<()> {
    let buffers = |queues| {
        let lab = TestLab::running(with_queues(queues), "")?;
        assert_every_flow_is_routed(&lab)?;
        lab["core"].counter("buffers")
    };
    assert_eq!(buffers(32)?, buffers(8)?);
    Ok(())
}

/// `host1 - core - host2`.
fn with_queues(queues: u16) -> Topology {
    let mut topology = Topology::chain(1);
    topology.links.iter_mut().for_each(|link| link.queues = queues);
    topology
}

/// The sender spreads flows over its queues by hash.
const FLOWS: u64 = 100;

fn send_many_flows(lab: &TestLab) -> Result<()> {
    (0..FLOWS).try_for_each(|_| {
        let tally = UdpStream::open(&lab["host1"], &lab["host2"])?.send(1)?;
        assert!(tally.is_perfect(), "{tally:?}");
        Ok(())
    })
}

fn assert_every_flow_is_routed(lab: &TestLab) -> Result<()> {
    wait_until("the workers to route every flow", || {
        let before = lab["core"].counter("routed")?;
        send_many_flows(lab)?;
        Ok(lab["core"].counter("routed")? >= before + FLOWS)
    })
}

fn wait_for_problem(node: &Member, words: &str) -> Result<()> {
    wait_until(&format!("a port to report {words:?}"), || {
        let mut problems = node.port_statuses()?.into_iter().filter_map(|port| port.problem);
        Ok(problems.any(|problem| problem.contains(words)))
    })
}
