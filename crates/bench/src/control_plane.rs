//! What flows cost: their coming and going, their set-up, and their absence.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use dataplane::sys::PacketSocket;
use lab::{Lab, Member, Topology};
use serde::Serialize;

use crate::Cores;
use crate::audit::Counters;
use crate::cores::pin;
use crate::forwarder::Job;
use crate::node::{LONG_LIFETIME, Node, announce, in_windows};
use crate::rig::{Loop, Rig, ifindex};
use crate::statistics::median;
use crate::traffic::{Size, Stream, Workload};

const CHURN_PER_SECOND: usize = 10_000;
/// In seconds.
const SHORT_LIFETIME: u16 = 2;
/// For the first flows to have expired, rested and gone; and then for the last.
const SETTLE: Duration = Duration::from_millis(4200);
const SETUP_FLOWS: usize = 300_000;
const IDLE_TIME: Duration = Duration::from_secs(3);

#[derive(Debug, Serialize)]
pub(crate) struct Churn {
    pub(crate) flows_per_second: f64,
    pub(crate) quiet_pps: f64,
    pub(crate) churning_pps: f64,
    pub(crate) lost: u64,
    /// Frames that left without their label. A node routes all flows while its control thread is
    /// late in ending any one binding, and that is a result here, not an error.
    pub(crate) routed: u64,
}

#[derive(Debug, Serialize)]
pub(crate) struct Setup {
    pub(crate) flows: usize,
    pub(crate) flows_per_second: f64,
}

#[derive(Debug, Serialize)]
pub(crate) struct Idle {
    pub(crate) percent_of_a_core: f64,
}

/// Swaps 1,000 flows before, while and after others are bound on both links, joined and expired.
pub(crate) fn churn(cores: Cores) -> Result<Churn> {
    let workload = Workload::new(Size::Small, 1000);
    let rig = Rig::new(cores, 1, workload.flows)?;
    let node = Node::start(&rig, "", SHORT_LIFETIME)?;
    let running = rig.start(&node.prepare(&rig, Job::Swap, workload.flows)?, workload)?;
    node.set_peer_lifetime(SHORT_LIFETIME);
    let sample = |running: &Loop<'_>, count| {
        let swapped = |_| Ok(running.count(Duration::from_millis(200))?.0);
        (0..count).map(swapped).collect::<Result<Vec<_>>>()
    };

    running.measure(Duration::from_millis(200))?;
    let mut quiet = sample(&running, 5)?;
    let (injector, stream, enough) = (&rig.injector, rig.stream(100, true), AtomicBool::new(false));
    let (mut churning, flows_per_second) = thread::scope(|scope| {
        let maker = scope.spawn(|| make_flows(injector, &node, &stream, &enough));
        let measured = (|| {
            running.count(SETTLE)?;
            let (before, start) = (node.counters.get("flows_set_up")?, Instant::now());
            let rates = sample(&running, 10)?;
            anyhow::Ok((
                rates,
                (node.counters.get("flows_set_up")? - before) as f64
                    / start.elapsed().as_secs_f64(),
            ))
        })();
        enough.store(true, Ordering::Relaxed);
        maker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(measured)
    })?;
    running.count(SETTLE)?;
    quiet.extend(sample(&running, 5)?);
    Ok(Churn {
        flows_per_second,
        quiet_pps: median(&mut quiet),
        churning_pps: median(&mut churning),
        lost: running.finish(),
        routed: rig.arrivals().plain,
    })
}

/// From the first packet of each flow at one node until the node before it holds the label. The
/// sender and both nodes share the two cores.
pub(crate) fn setup(cores: Cores) -> Result<Setup> {
    pin(&[cores.other, cores.forwarding])?;
    let lab = Lab::build(Topology::chain(2), &std::env::current_exe()?)?;
    lab.start("[policy]\npackets = 1")?;
    lab.wait_for_adjacencies()?;
    let (host, first, last, far) = (&lab["host1"], &lab["edge1"], &lab["edge2"], &lab["host2"]);
    for (from, to) in [(first, last), (last, far)] {
        let (own, next) = (from.port_to(to.name()), to.port_to(from.name()));
        from.namespace().ip(&format!(
            "neighbour replace {} lladdr {} dev {}",
            next.address, next.mac, own.name
        ))?;
    }
    let (near_port, far_port) = (ifindex(host, "eth1")?, ifindex(far, "eth1")?);
    let socket = host.namespace().enter(|| PacketSocket::open(near_port, &[]))?;
    let _sink = far.namespace().enter(|| dataplane::rig::Sink::attach(far_port))?;
    let (source_mac, destination_mac) = (host.ports()[0].mac, first.ports()[0].mac);
    let stream =
        Stream { source_mac, destination_mac, source: host.address(), destination: far.address() };

    let (counters, start) = (Counters::of(first)?, Instant::now());
    in_windows(
        SETUP_FLOWS,
        |flows| announce(&socket, &stream, flows),
        || counters.get("labels_out"),
    )?;
    let flows_per_second = SETUP_FLOWS as f64 / start.elapsed().as_secs_f64();
    pin(&[cores.other])?;
    Ok(Setup { flows: SETUP_FLOWS, flows_per_second })
}

/// A node with two adjacencies and no traffic.
pub(crate) fn idle(cores: Cores) -> Result<Idle> {
    let rig = Rig::new(cores, 1, 1)?;
    let _node = Node::start(&rig, "", LONG_LIFETIME)?;
    let (before, start) = (cpu_time(rig.dut())?, Instant::now());
    thread::sleep(IDLE_TIME);
    Ok(Idle {
        percent_of_a_core: 100.0
            * (cpu_time(rig.dut())? - before).div_duration_f64(start.elapsed()),
    })
}

fn make_flows(
    injector: &PacketSocket,
    node: &Node,
    stream: &Stream,
    enough: &AtomicBool,
) -> Result<()> {
    let (start, mut made) = (Instant::now(), 0);
    while !enough.load(Ordering::Relaxed) {
        let due = (start.elapsed().as_secs_f64() * CHURN_PER_SECOND as f64) as usize;
        node.ask_for_labels(stream, made..due);
        announce(injector, stream, made..due)?;
        made = due;
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

fn cpu_time(node: &Member) -> Result<Duration> {
    let threads = fs::read_dir(format!("/proc/{}/task", node.pid()?))?;
    let on_cpu = |thread: std::io::Result<fs::DirEntry>| {
        let text = fs::read_to_string(thread?.path().join("schedstat"))?;
        Ok(Duration::from_nanos(text.split(' ').next().unwrap_or_default().parse()?))
    };
    threads.map(on_cpu).sum()
}
