//! Two nodes with one address and one MAC address, one after the other and then both at once.

use std::time::{Duration, Instant};

use anyhow::Context;
use lab::MemberPort;
use shim_atm::ipv4::IFMP;

use super::{SteadyFlow, times_logged};
use crate::support::*;

with_and_without_offload!(a_link_that_moves_to_a_twin_recovers_at_once_and_two_twins_are_named);

fn a_link_that_moves_to_a_twin_recovers_at_once_and_two_twins_are_named(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::new(
        &["host1", "host2"],
        &["near", "far", "twin"],
        &[&["host1", "near"], &["near", "far", "twin"], &["far", "twin", "host2"]],
    ))?;
    let (near, far, twin) = (&lab["near"], &lab["far"], &lab["twin"]);
    let bridge = lab.bridge(1).context("no bridge")?;
    let MemberPort { address, mac, .. } = far.port_to("near");
    bridge.ip("link set port3 nomaster")?;
    twin.namespace().ip(&format!(
        "address flush dev eth1\nlink set eth1 address {mac}\naddress add {address}/24 dev eth1"
    ))?;
    lab.start(base)?;
    let mut flow = SteadyFlow::open(&lab)?;
    flow.until("a label", || Ok(far.counter("popped")? > 0))?;

    // The carrier stays up. Connecting first means that the move itself loses nothing.
    let moved = "link set port3 master lan\nlink set port2 nomaster";
    let (tap, mut took) = (lab.wiretap("twin", "near")?, Duration::ZERO);
    let lost = flow.loss_during(|| {
        // Just after the twin's SYN, its timer would leave the flow dead for longest.
        tap.expect("a SYN", |frame| {
            frames::ip_header(frame).is_some_and(|ip| ip.protocol() == IFMP)
        })?;
        let start = Instant::now();
        bridge.ip(moved)?;
        took = start.elapsed();
        wait_until("the twin to pop", || Ok(twin.counter("popped")? > 0))
    })?;
    eprintln!("the move cost {lost:?}");
    // On a very busy machine the move can last until the next SYN.
    assert!(twin.counter("strays_answered")? > 0 || took > Duration::from_millis(500));
    assert!(lost < Duration::from_millis(700) + took, "{lost:?}");
    assert_eq!(times_logged(near, "two stations"), 0);

    bridge.ip("link set port2 master lan")?;
    let warning = format!("two stations on the link speak IFMP from the same address, {address}");
    wait_until("the warning", || Ok(lab.nodes().all(|node| times_logged(node, &warning) == 1)))
}
