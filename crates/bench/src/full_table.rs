//! A node that swaps a million flows: its memory, listing them, and changing their route.

use std::collections::BTreeMap;
use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab::{Member, check_interrupt};
use serde::Serialize;

use crate::Cores;
use crate::forwarder::{Forwarder, Job};
use crate::node::{LONG_LIFETIME, Node};
use crate::rig::{DESTINATIONS, Rig};
use crate::traffic::{Size, Workload};

const MILLION: usize = 1_000_000;
const BPF_F_MMAPABLE: u64 = 1 << 10;
const ROUTE_CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Serialize)]
pub(crate) struct Memory {
    pub(crate) flows: usize,
    pub(crate) bytes_per_flow: u64,
    pub(crate) empty_node_bytes: u64,
    /// For `show flows --json`, while the loop runs.
    pub(crate) listing_seconds: f64,
    pub(crate) lost_while_listing: u64,
    /// From starting `ip route replace` until the last frame has come by the old route.
    pub(crate) route_change_ms: f64,
}

/// `forwarder` is one of cutthru's two paths.
pub(crate) fn measure(cores: Cores, forwarder: Forwarder) -> Result<Memory> {
    let workload = Workload::new(Size::Small, MILLION);
    let rig = Rig::new(cores, 1, MILLION)?;
    let node = Node::start(&rig, forwarder.settings().unwrap_or_default(), LONG_LIFETIME)?;
    let empty_node_bytes = bytes_in_use(rig.dut())?;
    let frames = node.prepare(&rig, Job::Swap, MILLION)?;
    let bytes_per_flow = (bytes_in_use(rig.dut())? - empty_node_bytes) / MILLION as u64;

    let running = rig.start(&frames, workload)?;
    // A flow is listed as a swap only once a frame has used its incoming label.
    running.wait_for_flows(MILLION)?;
    let start = Instant::now();
    let listing = rig.dut().cutthru().args(["show", "flows", "--json"]).output()?;
    let (listing_seconds, lost_while_listing) = (start.elapsed().as_secs_f64(), running.finish());
    let swaps = String::from_utf8_lossy(&listing.stdout).matches("\"swap\"").count();
    ensure!(swaps == MILLION, "only {swaps} of {MILLION} flows are cut through");

    let _running = rig.start(&frames, workload)?;
    Ok(Memory {
        flows: MILLION,
        bytes_per_flow,
        empty_node_bytes,
        listing_seconds,
        lost_while_listing,
        route_change_ms: change_route(&rig)?.as_secs_f64() * 1e3,
    })
}

/// Moves every flow to a gateway that takes no labels, and waits until each has come by it.
fn change_route(rig: &Rig) -> Result<Duration> {
    let gateway = rig.dut().ports()[1].subnet.hosts().last().context("the link has no room")?;
    let namespace = rig.dut().namespace();
    namespace.ip(&format!("neighbour add {gateway} lladdr 02:00:00:00:00:02 dev eth2"))?;
    let start = Instant::now();
    namespace.ip(&format!("route replace {DESTINATIONS} via {gateway}"))?;
    let (mut last_labelled, mut took) = (rig.arrivals(), start.elapsed());
    loop {
        thread::sleep(Duration::from_micros(200));
        let arrivals = rig.arrivals();
        if arrivals.labelled != last_labelled.labelled {
            (last_labelled, took) = (arrivals, start.elapsed());
        } else if arrivals.plain - last_labelled.plain > MILLION as u64 {
            return Ok(took);
        }
        check_interrupt()?;
        ensure!(start.elapsed() < ROUTE_CHANGE_TIMEOUT, "the flows did not take the new route");
    }
}

/// The process's resident memory, and what the kernel holds for its BPF maps.
fn bytes_in_use(node: &Member) -> Result<u64> {
    let text = fs::read_to_string(format!("/proc/{}/statm", node.pid()?))?;
    let pages: u64 = text.split(' ').nth(1).context("statm is cut short")?.parse()?;
    let mut maps = BTreeMap::new();
    for descriptor in fs::read_dir(format!("/proc/{}/fdinfo", node.pid()?))? {
        let text = fs::read_to_string(descriptor?.path()).unwrap_or_default();
        let field = |name, radix| {
            let value = text.lines().find_map(|line| line.strip_prefix(name))?;
            u64::from_str_radix(value.trim().trim_start_matches("0x"), radix).ok()
        };
        // A map that the process has mapped is resident memory already.
        if field("map_flags:", 16).is_some_and(|flags| flags & BPF_F_MMAPABLE == 0) {
            maps.insert(field("map_id:", 10), field("memlock:", 10).unwrap_or_default());
        }
    }
    Ok(pages * rustix::param::page_size() as u64 + maps.values().sum::<u64>())
}
