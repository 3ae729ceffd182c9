//! More flows than a node may label, the memory of flows that have gone, and a node on a host.

use std::time::Duration;

use super::{SteadyFlow, times_logged};
use crate::overload::inspect::resident_kib;
use crate::overload::load::{Sink, Source};
use crate::support::*;

with_and_without_offload!(
    at_max_flows_a_busy_flow_takes_an_idle_ones_place,
    without_a_free_label_a_busy_flow_takes_an_idle_ones,
    memory_is_given_back_after_a_peak,
);

const IDLE_FLOWS: u32 = 20;

fn at_max_flows_a_busy_flow_takes_an_idle_ones_place(base: &str) -> Result<()> {
    crowd_out(&format!("{base}max-flows = {IDLE_FLOWS}"), "`max-flows` (20) is reached")
}

fn without_a_free_label_a_busy_flow_takes_an_idle_ones(base: &str) -> Result<()> {
    let port = "[[port]]\nname = 'eth1'\nlabels = ['0/33', '0/52']";
    crowd_out(&format!("{base}{port}"), "the labels have run out")
}

/// No label expires during the test, so the busy flow can only get one that was taken back.
fn crowd_out(config: &str, warning: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(2), &format!("policy.lifetime = 600\n{config}"))?;
    let (near, far, host) = (&lab["edge1"], &lab["edge2"], &lab["host2"]);
    let (sink, source) = (Sink::open(&lab, host)?, Source::new(&lab, "host1", "edge1")?);
    let frames: Vec<_> =
        (0..15 * IDLE_FLOWS).map(|n| source.udp(host.address(), n % IDLE_FLOWS, 64, 46)).collect();
    wait_until("the labels to be taken", || {
        source.deliver(&frames, &sink)?;
        Ok(near.counter("labels_out")? == u64::from(IDLE_FLOWS))
    })?;

    let (popped, start) = (far.counter("popped")?, std::time::Instant::now());
    let mut busy = SteadyFlow::open(&lab)?;
    let lost = busy.until("the busy flow's label", || Ok(far.counter("popped")? > popped))?;
    eprintln!("the busy flow had a label after {:?}", start.elapsed());
    assert_eq!((lost, times_logged(far, warning)), (Duration::ZERO, 1));
    assert_eq!(far.counter("reclaims_sent")?, 1);
    Ok(())
}

fn memory_is_given_back_after_a_peak(base: &str) -> Result<()> {
    const FLOWS: u32 = 40_000;
    let config = format!("{base}max-flows = {FLOWS}\npolicy = {{ packets = 1, lifetime = 600 }}");
    let lab = TestLab::running(Topology::chain(2), &config)?;
    let (far, host) = (&lab["edge2"], &lab["host2"]);
    let (sink, source) = (Sink::open(&lab, host)?, Source::new(&lab, "host1", "edge1")?);
    let empty = resident_kib(far)?;
    for first in (0..FLOWS).step_by(500) {
        let frame = |flow| source.udp(host.address(), flow, 64, 46);
        source.deliver(&(first..first + 500).map(frame).collect::<Vec<_>>(), &sink)?;
    }
    wait_until("the labels", || Ok(far.counter("labels_in")? > u64::from(FLOWS / 2)))?;
    let full = resident_kib(far)?;

    Outcome::of(far.cutthru().arg("reclaim"))?.success();
    // The rest is in queues and tables of a fixed size, which the peak has touched.
    let limit = full - (full - empty) / 3;
    wait_until("a third of the memory to return", || Ok(resident_kib(far)? < limit))?;
    eprintln!("resident: {empty} KiB, then {full}, then {}", resident_kib(far)?);
    Ok(())
}

#[test]
fn a_node_on_a_host_pops_labels_and_accepts_none_for_its_own_traffic() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (router, host) = (&lab["core"], &lab["host2"]);
    router.start("")?;
    host.start("")?;
    let mut out = UdpStream::open(host, &lab["host1"])?;
    let mut back = UdpStream::open(&lab["host1"], host)?;
    wait_until("the router's Redirect", || {
        assert!(out.send(20)?.is_perfect() && back.send(20)?.is_perfect());
        Ok(host.counter("redirects_unusable")? > 0)
    })?;
    assert_eq!(host.counter("labels_out")?, 0);
    let ports = Outcome::of(host.cutthru().args(["show", "ports"]))?.success();
    assert!(!(host.log() + &ports).contains("ip_forward=1"), "{}{ports}", host.log());
    Ok(())
}
