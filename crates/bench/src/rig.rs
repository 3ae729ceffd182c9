//! The closed loop that every forwarder is measured in.
//!
//! ```text
//! tester eth1 ──► node1 ──► ... ──► eth2 tester
//!         ▲                           │ XDP: count, rewrite
//!         └───────────────────────────┘
//! ```

use std::net::Ipv4Addr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dataplane::rig::{Arrivals, Reflector};
use dataplane::sys::PacketSocket;
use hdrhistogram::Histogram;
use lab::{Lab, Member, MemberPort, Topology, check_interrupt, wait_until};
use linux::interface::Interface;
use rustix::time::{ClockId, clock_gettime};
use shim_atm::{Label, Mac};

use crate::Cores;
use crate::cores::urgently;
use crate::traffic::{Payload, Size, Stream, Workload};

/// Frames in the loop of one core: enough to fill batches, and fewer than the 256 that a veth can queue.
const IN_FLIGHT: usize = 192;
const WARM_UP: Duration = Duration::from_millis(40);
/// A frame that has not come by then is lost.
const FRAME_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a forwarder may wait for its core.
const LONGEST_STALL: Duration = Duration::from_secs(5);
/// Between two frames of the latency test.
const LIGHT_LOAD: Duration = Duration::from_micros(200);
/// A host behind the tester. It is no IFMP peer, so its flows are never labelled on the way in.
const HOST_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
/// Where every stream goes. The tester owns these addresses.
pub(crate) const DESTINATIONS: &str = "198.19.128.0/24";

pub(crate) struct Rig {
    pub(crate) cores: Cores,
    /// The CPU that serves each of a link's queues.
    pub(crate) cpus: Vec<usize>,
    pub(crate) injector: PacketSocket,
    reflector: Reflector,
    offer_to: u32,
    pub(crate) lab: Lab,
}

/// What to offer a forwarder, and what it must make of it.
#[derive(Clone, Debug)]
pub(crate) struct Frames {
    pub(crate) stream: Stream,
    /// By flow; empty if the frames are plain.
    pub(crate) labels: Vec<Label>,
    pub(crate) leave_labelled: bool,
    /// By flow; empty if all go to the stream's destination.
    pub(crate) destinations: Vec<Ipv4Addr>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) packets_per_second: f64,
    /// Of the frames in the loop.
    pub(crate) lost: u64,
}

/// The loop while it turns. Dropping it ends the frames.
pub(crate) struct Loop<'a> {
    rig: &'a Rig,
    leave_labelled: bool,
    /// Each queue that has frames, and how many had ended there before.
    ended_before: Vec<(usize, u64)>,
}

impl Rig {
    pub(crate) fn new(cores: Cores, nodes: usize, flows: usize) -> Result<Self> {
        Self::with_queues(cores, vec![cores.forwarding], nodes, flows)
    }

    /// Every link has a queue for each of `cpus`.
    pub(crate) fn with_queues(
        cores: Cores,
        cpus: Vec<usize>,
        nodes: usize,
        flows: usize,
    ) -> Result<Self> {
        // Both ends are in one namespace, since XDP cannot redirect out of its own.
        let names: Vec<_> = (1..=nodes).map(|number| format!("node{number}")).collect();
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let ring = [&["tester"], &names[..], &["tester"]].concat();
        let mut topology = Topology::new(&["tester"], &names, &ring.windows(2).collect::<Vec<_>>());
        topology.links.iter_mut().for_each(|link| link.queues = cpus.len() as u16);
        let lab = Lab::build(topology, &std::env::current_exe()?)?;
        for member in lab.members() {
            // A router solicitation sent from another core would take part of the loop there.
            // A kernel without IPv6 has no such setting, and sends none.
            let _ = member.namespace().sysctl("ipv6/conf/all/disable_ipv6", "1");
            if cpus.len() > 1 {
                send_on_own_queue(member, &cpus)?;
            }
        }
        lab["tester"].namespace().ip(&format!("route add local {DESTINATIONS} dev lo"))?;
        for node in lab.nodes() {
            let next_hop = next_hop(&lab, node);
            node.namespace().ip(&format!(
                "neighbour replace {0} lladdr {1} dev eth2\nroute add {DESTINATIONS} via {0}",
                next_hop.address, next_hop.mac
            ))?;
        }
        let (offer_to, arrive_on) =
            (ifindex(&lab["tester"], "eth1")?, ifindex(&lab["tester"], "eth2")?);
        let (injector, reflector) = lab["tester"].namespace().enter(|| {
            let reflector = Reflector::attach(arrive_on, Reflector::MAX_SIZES * flows)?;
            std::io::Result::Ok((PacketSocket::open(offer_to, &[])?, reflector))
        })?;
        Ok(Self { cores, cpus, injector, reflector, offer_to, lab })
    }

    /// The device under test: the first node.
    pub(crate) fn dut(&self) -> &Member {
        &self.lab["node1"]
    }

    pub(crate) fn arrivals(&self) -> Arrivals {
        self.reflector.arrivals()
    }

    /// The frames that have reached the tester so far.
    pub(crate) fn arrived(&self) -> u64 {
        let arrivals = self.reflector.arrivals();
        arrivals.plain + arrivals.labelled
    }

    /// What the kernel's documentation asks for, for busy polling to take effect.
    pub(crate) fn defer_interrupts(&self) -> Result<()> {
        let namespace = self.dut().namespace();
        namespace.run("ethtool -K eth1 gro on")?;
        let tune = "cd /sys/class/net/eth1 && echo 2 > napi_defer_hard_irqs && echo 200000 > gro_flush_timeout";
        ensure!(
            namespace.command("sh").args(["-c", tune]).status()?.success(),
            "cannot defer interrupts"
        );
        Ok(())
    }

    /// Streams with different numbers have no flow in common.
    pub(crate) fn stream(&self, number: u8, from_peer: bool) -> Stream {
        Stream {
            source_mac: if from_peer { self.lab["tester"].ports()[0].mac } else { HOST_MAC },
            destination_mac: self.dut().ports()[0].mac,
            source: Ipv4Addr::new(198, 19, 0, 1),
            destination: Ipv4Addr::new(198, 19, 128, 1 + number),
        }
    }

    pub(crate) fn plain_frames(&self) -> Frames {
        let (stream, labels, destinations) = (self.stream(0, false), Vec::new(), Vec::new());
        Frames { stream, labels, leave_labelled: false, destinations }
    }

    pub(crate) fn rate(&self, frames: &Frames, workload: Workload, time: Duration) -> Result<Run> {
        let running = self.start(frames, workload)?;
        let packets_per_second = running.measure(time)?;
        Ok(Run { packets_per_second, lost: running.finish() })
    }

    pub(crate) fn start(&self, frames: &Frames, workload: Workload) -> Result<Loop<'_>> {
        self.load(frames, workload);
        let is_used =
            |&queue: &usize| workload.on_both_cores || self.cpus[queue] == self.cores.forwarding;
        let queues = (0..self.cpus.len()).filter(is_used);
        let ended_before = queues.map(|queue| (queue, self.reflector.ended_on(queue))).collect();
        let running = Loop { rig: self, leave_labelled: frames.leave_labelled, ended_before };
        self.reflector.offer_to(Some(self.offer_to));
        let frame = |number| {
            let len = workload.size.length(number);
            let payload = workload.payload.bytes(number, Stream::payload_len(len));
            frames.frame(number % workload.flows, len, &payload)
        };
        for &(queue, _) in &running.ended_before {
            // Softirq work stays on the core that causes it, so a loop starts where it is to run.
            let fill =
                || (0..IN_FLIGHT).try_for_each(|number| send(&self.injector, &frame(number)));
            self.cores.on(self.cpus[queue], || urgently(fill).context("cannot send a frame"))?;
        }
        thread::sleep(WARM_UP);
        Ok(running)
    }

    /// One frame at a time, in nanoseconds from the tester's `send` to its XDP program.
    pub(crate) fn latency(&self, frames: &Frames, time: Duration) -> Result<Histogram<u64>> {
        self.load(frames, Workload::new(Size::Small, 1));
        let frame = frames.first_frame(Size::Small.length(0));
        let (mut delays, start) = (Histogram::new(3)?, Instant::now());
        let now = || Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        while start.elapsed() < WARM_UP + time || delays.is_empty() {
            check_interrupt()?;
            let (before, sent_at) = (self.reflector.arrivals().ended, now());
            self.injector.send(&frame)?;
            while self.reflector.arrivals().ended == before {
                ensure!(now() < sent_at + LONGEST_STALL, "a frame did not arrive");
            }
            if start.elapsed() > WARM_UP {
                delays.record(
                    self.reflector.arrivals().ended_at.saturating_sub(sent_at).as_nanos() as u64,
                )?;
            }
            while now() < sent_at + LIGHT_LOAD {}
        }
        Ok(delays)
    }

    fn load(&self, frames: &Frames, workload: Workload) {
        let Workload { size, flows, payload, on_both_cores } = workload;
        let mut order: Vec<usize> = (0..flows).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        let lengths: Vec<_> =
            size.lengths().iter().map(|&len| frames.first_frame(len).len()).collect();
        // The reflector's template reaches into the payload, so each flow's starts differently.
        let template = |flow, len| {
            let start = frames.frame(flow, len, &payload.bytes(flow, Reflector::HEADERS));
            *start.first_chunk().expect("the payload alone is as long")
        };
        let of_each_flow = |&len| order.iter().map(move |&flow| template(flow, len));
        self.reflector.load(&lengths, flows, size.lengths().iter().flat_map(of_each_flow));
        if on_both_cores {
            self.reflector.divide_flows();
        }
    }
}

impl Frames {
    pub(crate) fn stream_of(&self, flow: usize) -> Stream {
        let destination = self.destinations.get(flow).copied().unwrap_or(self.stream.destination);
        Stream { destination, ..self.stream }
    }

    fn frame(&self, flow: usize, datagram_len: usize, payload: &[u8]) -> Vec<u8> {
        self.stream_of(flow).frame_with(flow, datagram_len, self.labels.get(flow).copied(), payload)
    }

    fn first_frame(&self, datagram_len: usize) -> Vec<u8> {
        self.frame(0, datagram_len, &Payload::Random.bytes(0, Stream::payload_len(datagram_len)))
    }
}

impl Loop<'_> {
    /// Packets a second, counted where they arrive. Fails unless they arrive as they should.
    pub(crate) fn measure(&self, time: Duration) -> Result<f64> {
        let (rate, wrong) = self.count(time)?;
        ensure!(
            wrong == 0,
            "{wrong} frames arrived in the wrong encapsulation, beside {rate:.0} a second in the right one"
        );
        Ok(rate)
    }

    /// The packets a second that arrive as they should, and the number that arrive otherwise.
    pub(crate) fn count(&self, time: Duration) -> Result<(f64, u64)> {
        let (before, start) = (self.rig.reflector.arrivals(), Instant::now());
        while let Some(left) = time.checked_sub(start.elapsed()) {
            check_interrupt()?;
            thread::sleep(left.min(Duration::from_millis(250)));
        }
        // On a busy machine, a forwarder may get no turn in a short time. That is no rate of zero.
        let has_stalled = || self.rig.arrived() == before.plain + before.labelled;
        while has_stalled() && start.elapsed() < time + LONGEST_STALL {
            check_interrupt()?;
            thread::sleep(Duration::from_millis(1));
        }
        let (after, elapsed) = (self.rig.reflector.arrivals(), start.elapsed());
        let (plain, labelled) = (after.plain - before.plain, after.labelled - before.labelled);
        let (right, wrong) =
            if self.leave_labelled { (labelled, plain) } else { (plain, labelled) };
        Ok((right as f64 / elapsed.as_secs_f64(), wrong))
    }

    /// Waits until the loop has been through this many flows.
    pub(crate) fn wait_for_flows(&self, flows: usize) -> Result<()> {
        let enough = self.rig.arrived() + flows as u64;
        wait_until("a frame of each flow", || Ok(self.rig.arrived() >= enough))
    }

    /// Returns how many of the frames never came back, or came back on another queue.
    pub(crate) fn finish(self) -> u64 {
        self.rig.reflector.offer_to(None);
        let missing_on = |&(queue, before): &(usize, u64)| {
            (IN_FLIGHT as u64).saturating_sub(self.rig.reflector.ended_on(queue) - before)
        };
        let missing = || self.ended_before.iter().map(missing_on).sum::<u64>();
        let start = Instant::now();
        while missing() > 0 && start.elapsed() < FRAME_TIMEOUT {
            thread::sleep(Duration::from_millis(1));
        }
        missing()
    }
}

impl Drop for Loop<'_> {
    fn drop(&mut self) {
        self.rig.reflector.offer_to(None);
    }
}

/// The port to which a node sends the loop's frames.
pub(crate) fn next_hop<'a>(lab: &'a Lab, node: &Member) -> &'a MemberPort {
    let own = &node.ports()[1];
    let mut theirs = lab[&own.peers[0]].ports().iter();
    theirs.find(|port| port.link == own.link).expect("a link has two ends")
}

/// Has Linux send on the queue of the CPU that it runs on (XPS), as XDP and the workers do. It
/// would otherwise choose by a hash, and so move a flow to another core at each link.
fn send_on_own_queue(member: &Member, cpus: &[usize]) -> Result<()> {
    let mut script = String::from("set -e\n");
    for port in member.ports() {
        for (queue, cpu) in cpus.iter().enumerate() {
            let mask = format!("{:x}{}", 1u32 << (cpu % 32), ",00000000".repeat(cpu / 32));
            script +=
                &format!("echo {mask} >/sys/class/net/{}/queues/tx-{queue}/xps_cpus\n", port.name);
        }
    }
    ensure!(
        member.namespace().command("sh").args(["-c", &script]).output()?.status.success(),
        "cannot give each CPU a queue; --cores 2 needs a kernel with CONFIG_XPS"
    );
    Ok(())
}

/// Waits for room: the socket and the veth hold only so much that the forwarder has not taken.
pub(crate) fn send(socket: &PacketSocket, frame: &[u8]) -> std::io::Result<()> {
    let start = Instant::now();
    loop {
        match socket.send(frame) {
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS))
                    && start.elapsed() < LONGEST_STALL =>
            {
                thread::sleep(Duration::from_micros(100));
            }
            result => return result,
        }
    }
}

pub(crate) fn ifindex(member: &Member, port: &str) -> Result<u32> {
    Ok(member
        .namespace()
        .enter(|| Interface::named(port))?
        .context("the rig has lost a port")?
        .index)
}
