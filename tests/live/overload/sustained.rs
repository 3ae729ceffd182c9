//! A flood that lasts, at nodes whose control threads and workers all share one core.

use std::thread;
use std::time::Instant;

use anyhow::{Context, ensure};
use dataplane::xdp::direct::Sender;
use lab::{Member, check_interrupt};
use rustix::thread::{CpuSet, sched_setaffinity};

use super::inspect::{assert_buffers_return, resident_kib};
use super::load::Source;
use super::{SLACK_KIB, outlast_the_dead_time, switched_stream};
use crate::real_ports::two_cpus;
use crate::support::*;

/// The counters may also hold some pings, ICMP errors and protocol messages.
const OTHER_LOSSES: u64 = 1000;

with_and_without_offload!(a_flood_costs_no_adjacency_or_memory_and_each_loss_is_counted);

fn a_flood_costs_no_adjacency_or_memory_and_each_loss_is_counted(base: &str) -> Result<()> {
    let [senders_cpu, nodes_cpu] = two_cpus()?;
    let lab = TestLab::running(Topology::chain(3), &format!("{base}cpus = [{nodes_cpu}]"))?;
    let (host, edge, offload) = (&lab["host1"], &lab["edge1"], base.contains("offload = true"));
    for node in lab.nodes() {
        sched_setaffinity(Some(node.pid()?), &only(nodes_cpu))?;
    }
    if offload {
        // Or XDP would run inside the sender's system call, and could never fall behind it.
        let name = edge.namespace().name();
        let mut enable = std::process::Command::new("ip");
        enable.args(["netns", "exec", name, "sh", "-c", "echo 1 >/sys/class/net/eth1/threaded"]);
        Outcome::of(&mut enable)?.success();
    }
    switched_stream(&lab)?;
    let (at_rest, memory) = (edge.counter("buffers_in_rings")?, resident_kib(edge)?);
    let frame = Source::new(&lab, "host1", "edge1")?.small(&lab["host2"]);
    let sender = host.namespace().enter(|| Sender::open("eth1"))?;

    let start = Instant::now();
    let sent = flood(sender, &frame, senders_cpu, || {
        outlast_the_dead_time()?;
        wait_until("a loss", || Ok(counted_losses(&lab, offload)? > OTHER_LOSSES))?;
        // Any one request may find the flooded link full.
        host.namespace().run(&format!("ping -c 3 -i 0.01 -w 30 {}", edge.address())).map(drop)
    })?;
    let seconds = start.elapsed().as_secs_f64();

    lab.nodes().try_for_each(|node| assert_buffers_return(node, at_rest))?;
    let (lost, counted) = wait_for("each lost frame to be in a counter", || {
        let (lost, counted) = (sent - delivered(&lab["host2"])?, counted_losses(&lab, offload)?);
        Ok((lost <= counted).then_some((lost, counted)))
    })?;
    let end = resident_kib(edge)?;
    eprintln!(
        "{sent} sent in {seconds:.1} s, {lost} lost, {counted} counted; {memory} KiB, then {end}"
    );
    assert!(counted <= lost + OTHER_LOSSES, "some losses are counted twice");
    assert!(end <= memory + SLACK_KIB, "memory grew");
    assert!(lab["core"].counter("swapped")? > (sent - lost) / 2);
    for node in lab.nodes() {
        assert_eq!(node.counter("ifmp_resets")?, 0, "at {}", node.name());
    }
    Ok(())
}

/// Sends `frame` from `cpu` as fast as AF_XDP can, while `action` runs. Returns how many left.
fn flood(
    mut sender: Sender,
    frame: &[u8],
    cpu: usize,
    action: impl FnOnce() -> Result<()> + Send,
) -> Result<u64> {
    thread::scope(|scope| {
        let action = scope.spawn(action);
        let (own_cpus, mut sent) = (rustix::thread::sched_getaffinity(None)?, 0);
        sched_setaffinity(None, &only(cpu))?;
        while !(action.is_finished() && sender.is_idle()) {
            while !action.is_finished() && sender.push(frame, frame.len()) {}
            sent += u64::from(sender.flush());
            ensure!(sent < 1 << 32, "the flood ran out");
            check_interrupt()?;
        }
        sched_setaffinity(None, &own_cpus)?;
        action.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause)).map(|()| sent)
    })
}

/// The nodes' drops, and those of links that were full. A worker counts the latter itself, but XDP
/// does not learn of them.
fn counted_losses(lab: &TestLab, offload: bool) -> Result<u64> {
    let mut sum = refused_by_links(&lab["host1"])?;
    for node in lab.nodes() {
        let mut counters = node.counters()?;
        counters.retain(|name, _| {
            name.starts_with("drop_") || name == "xsk_rx_dropped" || name == "xsk_rx_ring_full"
        });
        sum += counters.values().sum::<u64>();
        sum += if offload { refused_by_links(node)? } else { 0 };
    }
    Ok(sum)
}

fn refused_by_links(member: &Member) -> Result<u64> {
    let links = member.namespace().run("ip -stats -json link show type veth")?;
    let links: Vec<serde_json::Value> = serde_json::from_str(&links)?;
    Ok(links.iter().filter_map(|link| link["stats64"]["tx"]["dropped"].as_u64()).sum())
}

/// Nothing listens to the flood, so Linux counts it as `NoPorts`.
fn delivered(host: &Member) -> Result<u64> {
    let snmp = host.namespace().run("cat /proc/net/snmp")?;
    let values = snmp.lines().rfind(|line| line.starts_with("Udp:")).context("no UDP counters")?;
    Ok(values.split(' ').nth(2).context("no NoPorts")?.parse()?)
}

fn only(cpu: usize) -> CpuSet {
    let mut set = CpuSet::new();
    set.set(cpu);
    set
}
