//! The back end for live traffic: an XDP program on each port, and workers on AF_XDP sockets.
//!
//! [`Dataplane`] is the control thread's handle on all of it.

mod redirects;
mod snapshot;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use ahash::RandomState;
use rustix::event::epoll;

pub use crate::af_xdp::buffers::RING_SIZE;
pub use crate::af_xdp::channel::WorkerSnapshot;
pub use crate::ebpf::object::Mode;
pub use crate::error::Error;
pub use crate::port::health::Stall;
#[doc(hidden)]
pub use crate::port::native::{LinkFacts, NativeObstacle};
#[doc(hidden)]
pub use crate::port::off_switch::OffSwitch;
pub use crate::port::program::Destination;
pub use crate::port::traffic::{PortTraffic, SOCKET_COUNTERS};
pub use crate::port::{Attachment, PortSpec};
pub use crate::trace::{Stage, TraceFilter, TraceRecord};
pub use snapshot::Snapshot;

pub use crate::af_xdp::{ring, umem};
pub use crate::bench::direct;
pub use crate::ebpf::object;

use crate::af_xdp::backend::Queues;
use crate::af_xdp::buffers::{self, Buffers};
use crate::af_xdp::channel::Request;
use crate::af_xdp::pool::Pool;
use crate::af_xdp::queue::Queue;
use crate::af_xdp::supervisor::{Merged, Workers};
use crate::af_xdp::umem::Layout;
use crate::af_xdp::worker::Worker;
use crate::in_driver::{InDriver, Steering};
use crate::offload::Offload;
use crate::{Command, Counters, Engine, PortId, Reading, Report, RoutingChange};

/// How long a stop waits for the frames that the XDP programs are handling to reach the workers.
const IN_XDP: Duration = Duration::from_millis(10);

/// What is chosen once, when the dataplane opens.
#[derive(Clone, Debug)]
pub struct Settings {
    /// One pinned worker for each; if empty, one worker that is not pinned.
    pub cpus: Vec<usize>,
    pub spin: bool,
    pub busy_poll: bool,
    /// Forward in XDP. It means copy mode, and has no effect where zero-copy is required.
    pub offload: bool,
    pub max_flows: usize,
    pub try_zero_copy: bool,
    /// A port that insists on zero-copy.
    pub zero_copy_required_by: Option<String>,
    /// The zero of the times that the engines report.
    pub origin: Instant,
}

/// What the dataplane tells the control thread.
#[derive(Debug)]
pub enum Answer {
    Reading(Reading),
    Drained { port: PortId, ticket: u64 },
    Report(Report),
    Snapshot(Box<Snapshot>),
}

/// The XDP programs and the workers of one node.
pub struct Dataplane {
    // Declared, and so dropped, first: the programs must stop feeding sockets before those close.
    ports: Vec<Attachment>,
    workers: Workers,
    buffers: Buffers,
    /// Each worker's memory, until it starts.
    pools: Vec<Pool>,
    settings: Settings,
    in_driver: Box<dyn InDriver>,
    /// Whether the programs leave every unlabelled datagram to Linux. See [`crate::Gate`].
    is_gate_shut: bool,
    /// What the programs have left to Linux at first sight.
    passed: Counters,
    /// Watches everything that can wake the control thread.
    epoll: OwnedFd,
}

impl Dataplane {
    /// Attaches to the ports, and leaves their traffic with Linux. A failure leaves nothing behind.
    pub fn open(settings: Settings, ports: Vec<PortSpec>) -> Result<Self, Error> {
        Self::open_links(settings, ports.into_iter().map(|spec| (spec, <_>::default())).collect())
    }

    /// As [`Self::open`], for a caller that has asked netlink about the ports' links.
    #[doc(hidden)]
    pub fn open_links(
        settings: Settings,
        ports: Vec<(PortSpec, LinkFacts)>,
    ) -> Result<Self, Error> {
        let workers = settings.cpus.len().max(1);
        let required = settings.zero_copy_required_by.as_deref();
        // To redirect a frame out of a UMEM, Linux copies it to a new page with no headroom. That
        // costs more than a worker does, and virtio-net drops such frames.
        let in_driver: Box<dyn InDriver> = match settings.offload && required.is_none() {
            true => {
                Box::new(Offload::new(settings.max_flows, settings.origin).map_err(Error::Load)?)
            }
            false => Box::new(Steering),
        };
        let attach = |(spec, link)| Attachment::new(spec, &link, in_driver.maps(), workers);
        let ports: Vec<_> = ports.into_iter().map(attach).collect::<Result<_, _>>()?;
        let obstacle = ports.iter().find_map(|port| Some((port, port.zero_copy_obstacle()?)));
        if let (Some((port, reason)), Some(_)) = (obstacle, required) {
            return Err(Error::NoZeroCopy { port: port.name.clone(), reason: reason.to_owned() });
        }
        let try_zero_copy = settings.try_zero_copy && !in_driver.forwards() && obstacle.is_none();
        let (buffers, pools, queues) =
            Buffers::open(&ports, workers, settings.max_flows, try_zero_copy, required)?;
        let no_descriptor = || Error::system("create a descriptor", "raise `ulimit -n`");
        let workers = Workers::new(workers, settings.max_flows).map_err(no_descriptor())?;
        let wakers = in_driver.wakers().into_iter().chain([workers.bell.as_fd()]);
        let mut dataplane = Self {
            epoll: watch(wakers).map_err(no_descriptor())?,
            ports: Vec::new(),
            workers,
            buffers,
            pools,
            settings,
            in_driver,
            is_gate_shut: false,
            passed: Counters::default(),
        };
        for (port, queues) in ports.into_iter().zip(queues) {
            let Self { workers, settings, .. } = &mut dataplane;
            (0..).zip(queues).try_for_each(|(number, queue)| {
                hand_over(workers, settings, &port, number, queue)
            })?;
            dataplane.adopt(port)?;
        }
        Ok(dataplane)
    }

    /// Starts the workers. They inherit the calling thread's capabilities.
    pub fn start(&mut self) -> Result<(), Error> {
        let Settings { max_flows, origin, spin, .. } = self.settings;
        for (index, pool) in self.pools.drain(..).enumerate() {
            let channel = self.workers.channel(index);
            let queues = Queues::new(pool, channel.reports.clone());
            let worker = Worker::new(
                Engine::new(max_flows, RandomState::new()),
                queues,
                channel,
                origin,
                spin,
                self.in_driver.forwards(),
            );
            let started = self.workers.start(index, worker, self.settings.cpus.get(index).copied());
            started.map_err(Error::system("start a worker thread", "raise `ulimit -u`"))?;
        }
        Ok(())
    }

    /// Hands the traffic back to Linux, once the workers have forwarded what they hold.
    pub fn stop(mut self) {
        self.ports.iter().for_each(|port| port.set_active(false));
        std::thread::sleep(IN_XDP);
        self.workers.stop();
    }

    /// Attaches to a further port. A failure leaves nothing behind.
    pub fn attach(&mut self, spec: PortSpec) -> Result<(), Error> {
        self.attach_link(spec, &LinkFacts::default())
    }

    /// As [`Self::attach`], for a caller that has asked netlink about the port's link.
    #[doc(hidden)]
    pub fn attach_link(&mut self, spec: PortSpec, link: &LinkFacts) -> Result<(), Error> {
        let port = Attachment::new(spec, link, self.in_driver.maps(), self.workers.len())?;
        if let Some(reason) = port.zero_copy_obstacle().filter(|_| self.buffers.layout.zero_copy) {
            let (cause, remedy) = (std::io::Error::other(reason), buffers::CHOOSE_AGAIN);
            return Err(Error::Bind { port: port.name, queue: 0, cause, remedy });
        }
        if self.buffers.layout.zero_copy && self.ports.is_empty() {
            for (index, pool) in self.buffers.renew()?.into_iter().enumerate() {
                match self.pools.get_mut(index) {
                    Some(unused) => *unused = pool,
                    None => self.workers.send(index, Request::ReplacePool(Box::new(pool))),
                }
            }
        }
        let (id, Self { buffers, workers, settings, .. }) = (port.id, &mut *self);
        let bound = buffers.bind(&port, |number, queue| {
            hand_over(workers, settings, &port, number, queue).map(|()| workers.flush())
        });
        bound.and_then(|()| self.adopt(port)).inspect_err(|_| self.detach(id))
    }

    /// The port's sockets begin to close once the workers have answered a later request.
    pub fn detach(&mut self, id: PortId) {
        self.ports.retain(|port| port.id != id);
        self.in_driver.detach(id);
        self.buffers.release(id);
        self.workers.send_all(|| Request::Detach(id));
    }

    pub fn port(&self, id: PortId) -> Option<&Attachment> {
        self.ports.iter().find(|port| port.id == id)
    }

    pub fn port_mut(&mut self, id: PortId) -> Option<&mut Attachment> {
        self.ports.iter_mut().find(|port| port.id == id)
    }

    pub fn layout(&self) -> Layout {
        self.buffers.layout
    }

    /// Whether the rings are smaller than they should be, for want of locked memory.
    #[doc(hidden)]
    pub fn is_short_of_locked_memory(&self) -> bool {
        self.buffers.is_short_of_locked_memory
    }

    pub fn check_mtu(&self, port: &str, mtu: u32) -> Result<(), Error> {
        self.buffers.check_mtu(port, mtu)
    }

    /// Passes a command to the XDP programs and the workers, as far as it concerns them.
    pub fn send(&mut self, command: Command) {
        if let Command::Routing(RoutingChange::Port(id, state)) = &command {
            self.follow_peer(*id, state.peer.is_some());
            self.port(*id).iter().for_each(|port| port.set_state(state));
        }
        if let Command::Gate(gate) = &command {
            self.is_gate_shut = gate.is_some_and(|gate| gate.until.is_zero());
            self.ports.iter().for_each(|port| port.set_gate_shut(self.is_gate_shut));
        }
        if self.in_driver.apply(&command) {
            self.workers.send_all(|| Request::Engine(command.clone()));
        }
    }

    /// Commands are piling up; hold back what can wait.
    pub fn is_backed_up(&self) -> bool {
        self.workers.is_backed_up()
    }

    /// Answered with [`Answer::Snapshot`], which also shows that every worker is alive.
    pub fn request_snapshot(&mut self) {
        self.workers.send_all(|| Request::Snapshot(Box::default()));
    }

    /// Each worker, and XDP, follows up to `count` packets; `None` ends the trace.
    pub fn trace(&mut self, request: Option<(TraceFilter, u64)>) {
        self.in_driver.trace(request);
        self.workers.trace(request);
    }

    pub fn workers(&self) -> usize {
        self.workers.len()
    }

    /// A packet's records come together. Those from XDP come with the first worker's.
    pub fn next_record(&self, worker: usize) -> Option<TraceRecord> {
        let from_worker = || self.workers.next_record(worker);
        if worker == 0 { self.in_driver.next_record_or(&from_worker) } else { from_worker() }
    }

    /// Wakes the workers that have requests. Returns the longest that the caller may now sleep, if
    /// it also wakes when this value's descriptor is readable.
    pub fn before_sleep(&mut self) -> Option<Duration> {
        while let Some(command) = self.in_driver.next_command() {
            self.workers.send_all(|| Request::Engine(command.clone()));
        }
        self.workers.flush();
        self.workers.bell.arm();
        let now = Instant::now();
        let due = self.end_hold_downs(now).map(|at| at.saturating_duration_since(now));
        let retry = self.workers.is_backed_up().then_some(Duration::from_millis(1));
        let has_pending = self.workers.has_pending() || self.in_driver.has_pending();
        [has_pending.then_some(Duration::ZERO), retry, due].into_iter().flatten().min()
    }

    /// Collects up to `limit` replies and as many reports from each worker, for [`Self::poll`].
    pub fn after_sleep(&mut self, limit: usize) {
        self.workers.bell.disarm();
        self.workers.collect(limit);
        self.in_driver.collect(limit);
    }

    /// The next of what [`Self::after_sleep`] has collected.
    pub fn poll(&mut self) -> Option<Answer> {
        let Some(merged) = self.workers.next_merged() else {
            return self.in_driver.next_report().map(Answer::Report);
        };
        Some(match merged {
            Merged::Report(report) => Answer::Report(report),
            Merged::Snapshots(workers) => Answer::Snapshot(Box::new(self.sum(workers))),
            Merged::Reading(mut reading) => {
                reading += self.in_driver.next_reading();
                Answer::Reading(reading)
            }
            Merged::Drained { port, ticket } => Answer::Drained { port, ticket },
        })
    }

    fn adopt(&mut self, mut port: Attachment) -> Result<(), Error> {
        port.zero_copy = self.buffers.layout.zero_copy;
        port.set_gate_shut(self.is_gate_shut);
        let attached = self.in_driver.attach(port.id, port.ifindex, &port.program);
        attached.map_err(|cause| Error::Attach { port: port.name.clone(), cause })?;
        self.ports.push(port);
        Ok(())
    }
}

/// Points the port's program at a queue's socket, and gives the queue to its worker.
fn hand_over(
    workers: &mut Workers,
    settings: &Settings,
    port: &Attachment,
    number: u32,
    mut queue: Queue,
) -> Result<(), Error> {
    let added = port.program.add_socket(number, queue.socket.as_fd());
    added.map_err(Error::system("register an AF_XDP socket", "it needs CAP_BPF"))?;
    if settings.busy_poll {
        let remedy = "set `busy-poll = false`";
        queue.socket.prefer_busy_poll().map_err(Error::system("turn on busy polling", remedy))?;
    }
    workers.send(number as usize % workers.len(), Request::Attach(Box::new(queue)));
    Ok(())
}

/// Becomes readable, edge-triggered, when there is something for a sleeping control thread.
impl AsFd for Dataplane {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

/// One descriptor that passes on the wake-ups of several.
fn watch<'a>(wakers: impl Iterator<Item = BorrowedFd<'a>>) -> std::io::Result<OwnedFd> {
    let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    for waker in wakers {
        epoll::add(&epoll, waker, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
    }
    Ok(epoll)
}

/// A caller may do the slow steps, such as attaching, on another thread.
const _: fn(Dataplane) -> Box<dyn Send> = |dataplane| Box::new(dataplane);
