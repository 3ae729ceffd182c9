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
use lab::{Lab, Member, Topology, check_interrupt};
use linux::interface::Interface;
use rustix::time::{ClockId, clock_gettime};
use shim_atm::{Label, Mac};

use crate::Cores;
use crate::traffic::{Size, Stream, Workload};

/// Frames in the loop: enough to fill batches, and fewer than the 256 that a veth can queue.
const IN_FLIGHT: usize = 192;
const WARM_UP: Duration = Duration::from_millis(40);
/// A frame that has not come by then is lost.
const FRAME_TIMEOUT: Duration = Duration::from_millis(500);
/// Between two frames of the latency test.
const LIGHT_LOAD: Duration = Duration::from_micros(200);
/// A host behind the tester. It is no IFMP peer, so its flows are never labelled on the way in.
const HOST_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
/// Where every stream goes.
pub(crate) const DESTINATIONS: &str = "198.19.128.0/24";

pub(crate) struct Rig {
    pub(crate) cores: Cores,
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
    ended_before: u64,
}

impl Rig {
    pub(crate) fn new(cores: Cores, nodes: usize, flows: usize) -> Result<Self> {
        // Both ends are in one namespace, since XDP cannot redirect out of its own.
        let names: Vec<_> = (1..=nodes).map(|number| format!("node{number}")).collect();
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let ring = [&["tester"], &names[..], &["tester"]].concat();
        let topology = Topology::new(&["tester"], &names, &ring.windows(2).collect::<Vec<_>>());
        let lab = Lab::build(topology, &std::env::current_exe()?)?;
        for member in lab.members() {
            // A router solicitation sent from another core would take part of the loop there.
            // A kernel without IPv6 has no such setting, and sends none.
            let _ = member.namespace().sysctl("ipv6/conf/all/disable_ipv6", "1");
        }
        for (node, next) in lab.nodes().zip(&ring[2..]) {
            let next_hop = &lab[next].ports()[usize::from(*next == "tester")];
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
        Ok(Self { cores, injector, reflector, offer_to, lab })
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
        Frames { stream: self.stream(0, false), labels: Vec::new(), leave_labelled: false }
    }

    pub(crate) fn rate(&self, frames: &Frames, workload: Workload, time: Duration) -> Result<Run> {
        let running = self.start(frames, workload)?;
        let packets_per_second = running.measure(time)?;
        Ok(Run { packets_per_second, lost: running.finish() })
    }

    pub(crate) fn start(&self, frames: &Frames, workload: Workload) -> Result<Loop<'_>> {
        self.load(frames, workload);
        let ended_before = self.reflector.arrivals().ended;
        let running = Loop { rig: self, leave_labelled: frames.leave_labelled, ended_before };
        self.reflector.offer_to(Some(self.offer_to));
        // Softirq work stays on the core that causes it, so the loop starts where it is to run.
        let frame = |number| frames.frame(number % workload.flows, workload.size.length(number));
        self.cores.on_forwarding(|| {
            (0..IN_FLIGHT)
                .try_for_each(|number| send(&self.injector, &frame(number)))
                .context("cannot send a frame")
        })?;
        thread::sleep(WARM_UP);
        Ok(running)
    }

    /// One frame at a time, in nanoseconds from the tester's `send` to its XDP program.
    pub(crate) fn latency(&self, frames: &Frames, time: Duration) -> Result<Histogram<u64>> {
        self.load(frames, Workload { size: Size::Small, flows: 1 });
        let frame = frames.frame(0, Size::Small.length(0));
        let (mut delays, start) = (Histogram::new(3)?, Instant::now());
        let now = || Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        while start.elapsed() < WARM_UP + time || delays.is_empty() {
            check_interrupt()?;
            let (before, sent_at) = (self.reflector.arrivals().ended, now());
            self.injector.send(&frame)?;
            while self.reflector.arrivals().ended == before {
                ensure!(now() < sent_at + 10 * FRAME_TIMEOUT, "a frame did not arrive");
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

    fn load(&self, frames: &Frames, Workload { size, flows }: Workload) {
        let mut order: Vec<usize> = (0..flows).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        let lengths: Vec<_> =
            size.lengths().iter().map(|&len| frames.frame(0, len).len()).collect();
        let headers = size.lengths().iter().flat_map(|&len| {
            order.iter().map(move |&flow| {
                *frames.frame(flow, len).first_chunk().expect("no frame is shorter")
            })
        });
        self.reflector.load(&lengths, flows, headers);
    }
}

impl Frames {
    fn frame(&self, flow: usize, datagram_len: usize) -> Vec<u8> {
        self.stream.frame(flow, datagram_len, self.labels.get(flow).copied())
    }
}

impl Loop<'_> {
    /// Packets a second, counted where they arrive. Fails unless they arrive as they should.
    pub(crate) fn measure(&self, time: Duration) -> Result<f64> {
        let (before, start) = (self.rig.reflector.arrivals(), Instant::now());
        while let Some(left) = time.checked_sub(start.elapsed()) {
            check_interrupt()?;
            thread::sleep(left.min(Duration::from_millis(250)));
        }
        let (after, elapsed) = (self.rig.reflector.arrivals(), start.elapsed());
        let (plain, labelled) = (after.plain - before.plain, after.labelled - before.labelled);
        let (right, wrong) =
            if self.leave_labelled { (labelled, plain) } else { (plain, labelled) };
        ensure!(
            wrong == 0,
            "{wrong} frames arrived in the wrong encapsulation, and {right} in the right one"
        );
        Ok(right as f64 / elapsed.as_secs_f64())
    }

    /// Returns how many of the frames never came back.
    pub(crate) fn finish(self) -> u64 {
        self.rig.reflector.offer_to(None);
        let missing = || {
            (IN_FLIGHT as u64)
                .saturating_sub(self.rig.reflector.arrivals().ended - self.ended_before)
        };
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

/// Waits for room: the socket and the veth hold only so much that the forwarder has not taken.
pub(crate) fn send(socket: &PacketSocket, frame: &[u8]) -> std::io::Result<()> {
    let start = Instant::now();
    loop {
        match socket.send(frame) {
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS))
                    && start.elapsed() < 10 * FRAME_TIMEOUT =>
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
