//! The real daemon on the rig, with the tester as its IFMP peer on both sides.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use control::config::{self, Config};
use control::{Options, PortSettings};
use dataplane::memory::Exit;
use dataplane::sys::{PacketSocket, claim_ip_protocol};
use dataplane::{PortId, Report, RpFilter};
use ipnet::Ipv4Net;
use lab::{Member, check_interrupt, wait_until};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use shim_atm::ipv4;
use sim::Switch;

use crate::audit::Counters;
use crate::forwarder::Job;
use crate::rig::{Frames, Rig, ifindex, send};
use crate::traffic::Stream;

const UPSTREAM: PortId = PortId(0);
const DOWNSTREAM: PortId = PortId(1);
/// New flows that may be on their way at a time: fewer than a receive ring holds.
const WINDOW: usize = 1536;
/// In seconds: longer than any benchmark.
pub(crate) const LONG_LIFETIME: u16 = u16::MAX;
/// Of the frame that makes a flow known. The loop's frames have other sizes, so it stays out.
const ANNOUNCEMENT_LEN: usize = 200;

/// A running node, and the protocol code that talks to it from the tester's side.
pub(crate) struct Node {
    pub(crate) counters: Counters,
    peer: Arc<Peer>,
    thread: Option<JoinHandle<()>>,
}

struct Peer {
    switch: Mutex<Switch>,
    sockets: Vec<PacketSocket>,
    origin: Instant,
    done: AtomicBool,
    _claim: std::os::fd::OwnedFd,
}

impl Node {
    pub(crate) fn start(rig: &Rig, settings: &str, lifetime: u16) -> Result<Self> {
        rig.dut().start(&configuration(&rig.cpus, settings, lifetime))?;
        let peer = Arc::new(Peer::new(&rig.lab["tester"])?);
        let thread = thread::spawn({
            let peer = peer.clone();
            move || peer.serve()
        });
        let node = Self { counters: Counters::of(rig.dut())?, peer, thread: Some(thread) };
        node.set_peer_lifetime(LONG_LIFETIME);
        wait_until("IFMP to come up on the rig", || {
            Ok(rig
                .dut()
                .neighbours()?
                .iter()
                .filter(|neighbour| neighbour.state == "ESTAB")
                .count()
                == 2)
        })?;
        Ok(node)
    }

    /// Has IFMP make the bindings that `job` needs.
    pub(crate) fn prepare(&self, rig: &Rig, job: Job, flows: usize) -> Result<Frames> {
        let (arrive_labelled, leave_labelled) =
            (matches!(job, Job::Swap | Job::Pop), matches!(job, Job::Swap | Job::Push));
        let stream = rig.stream(job as u8, arrive_labelled);
        if leave_labelled {
            let before = self.counters.get("labels_out")?;
            let ask = |flows| {
                self.ask_for_labels(&stream, flows);
                Ok(())
            };
            in_windows(flows, ask, || Ok(self.counters.get("labels_out")? - before))?;
        }
        let mut labels = Vec::new();
        if arrive_labelled {
            let held =
                || self.peer.switch().node.ifmp_status(UPSTREAM).map_or(0, |link| link.labels_out);
            let before = held();
            in_windows(
                flows,
                |flows| announce(&rig.injector, &stream, flows),
                || Ok(held() - before),
            )?;
            let switch = self.peer.switch();
            let label = |flow| switch.node.outgoing_label(UPSTREAM, &stream.flow_id(flow));
            labels = (0..flows).map(label).collect::<Option<_>>().context("a flow has no label")?;
        }
        Ok(Frames { stream, labels, leave_labelled, destinations: Vec::new() })
    }

    /// Redirects these flows on the link that they leave the node by.
    pub(crate) fn ask_for_labels(&self, stream: &Stream, flows: Range<usize>) {
        self.peer.act(|switch, now| {
            for flow in flows.filter_map(|flow| stream.flow_id(flow).downstream()) {
                switch.node.handle_report(Report::Flow { port: DOWNSTREAM, flow }, now);
            }
        });
    }

    pub(crate) fn set_peer_lifetime(&self, lifetime: u16) {
        let policy = config::Policy { lifetime, ..config::Policy::default() };
        self.peer.act(|switch, _| switch.node.configure(&Config { policy, ..Config::default() }));
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.peer.done.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Peer {
    fn new(tester: &Member) -> Result<Self> {
        let mut switch = Switch::new(&Config::default(), Options::seeded(fastrand::u64(..)));
        let mut sockets = Vec::new();
        for (id, port) in [UPSTREAM, DOWNSTREAM].into_iter().zip(tester.ports()) {
            let settings = PortSettings {
                config: config::PortConfig::named(&port.name),
                up: true,
                mac: port.mac,
                mtu: 1500,
                addresses: vec![Ipv4Net::new(port.address, port.subnet.prefix_len())?],
                forwarding: false,
                rp_filter: RpFilter::Off,
                send_redirects: false,
            };
            switch.node.set_port(id, Some(settings), Duration::ZERO);
            let index = ifindex(tester, &port.name)?;
            sockets.push(tester.namespace().enter(|| PacketSocket::open(index, &[]))?);
        }
        let _claim = tester.namespace().enter(|| claim_ip_protocol(ipv4::IFMP))?;
        Ok(Self {
            switch: Mutex::new(switch),
            sockets,
            origin: Instant::now(),
            done: AtomicBool::new(false),
            _claim,
        })
    }

    fn serve(&self) {
        let mut buffer = [0; 2048];
        while !self.done.load(Ordering::Relaxed) {
            let mut waits: Vec<_> =
                self.sockets.iter().map(|socket| PollFd::new(socket, PollFlags::IN)).collect();
            let _ = poll(&mut waits, Some(&Timespec { tv_sec: 0, tv_nsec: 100_000_000 }));
            self.act(|switch, now| {
                for (port, socket) in [UPSTREAM, DOWNSTREAM].into_iter().zip(&self.sockets) {
                    while let Ok(len) = socket.try_receive(&mut buffer) {
                        switch.node.handle_frame(port, &buffer[..len], now);
                    }
                }
            });
        }
    }

    fn act(&self, action: impl FnOnce(&mut Switch, Duration)) {
        let mut switch = self.switch();
        let now = self.origin.elapsed();
        action(&mut switch, now);
        switch.settle(now);
        while switch.node.poll_event().is_some() {}
        for (exit, frame) in switch.output.drain(..) {
            if let Exit::Port(port) = exit {
                // What is lost here shows as flows that never get their labels.
                let _ = self.sockets[port.index()].send(&frame);
            }
        }
    }

    fn switch(&self) -> MutexGuard<'_, Switch> {
        self.switch.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A worker runs on each of `cpus`, and a flow earns its label with its first packet. `settings`
/// are further top-level lines, which sections may follow.
pub(crate) fn configuration(cpus: &[usize], settings: &str, lifetime: u16) -> String {
    format!("cpus = {cpus:?}\n{settings}\n[policy]\npackets = 1\nlifetime = {lifetime}\n")
}

/// Sends one plain frame of each flow.
pub(crate) fn announce(
    socket: &PacketSocket,
    stream: &Stream,
    mut flows: Range<usize>,
) -> Result<()> {
    Ok(flows.try_for_each(|flow| send(socket, &stream.frame(flow, ANNOUNCEMENT_LEN, None)))?)
}

/// Starts `total` things, never more than a window ahead of those that are done.
pub(crate) fn in_windows(
    total: usize,
    mut start: impl FnMut(Range<usize>) -> Result<()>,
    mut count_done: impl FnMut() -> Result<usize>,
) -> Result<()> {
    let (mut started, mut done, mut progressed) = (0, 0, Instant::now());
    while done < total {
        check_interrupt()?;
        let limit = total.min(done + WINDOW);
        match started < limit {
            true => start(std::mem::replace(&mut started, limit)..limit)?,
            false => thread::sleep(Duration::from_micros(200)),
        }
        if std::mem::replace(&mut done, count_done()?) != done {
            progressed = Instant::now();
        }
        ensure!(
            progressed.elapsed() < Duration::from_secs(20),
            "only {done} of {total} flows got a label"
        );
    }
    Ok(())
}
