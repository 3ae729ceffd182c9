//! The lock-free queues between the control thread and one worker.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, fence};
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use rustix::event::{EventfdFlags, eventfd};

use super::pool::{Holder, Pool};
use super::queue::Queue;
use super::tracer::Tracer;
use crate::port::traffic::PortTraffic;
use crate::{Command, Counters, MAX_PORTS, PortId, Reading, Report};

/// The bounds on the length of each queue. Between them, it has one entry for every four flows.
const MIN_CAPACITY: usize = 1024;
const MAX_CAPACITY: usize = 16 * 1024;

/// What the control thread asks of a worker. The worker handles requests in order.
#[derive(Debug)]
pub(crate) enum Request {
    Engine(Command),
    Attach(Box<Queue>),
    /// The worker replies with the port's queues. Closing a socket is too slow for a worker.
    Detach(PortId),
    /// Put the chunks that a closed socket held back in the pool.
    Recover(Holder),
    /// Only for a worker without queues. It replies with its old pool, which is slow to free.
    ReplacePool(Box<Pool>),
    /// The worker fills in the snapshot and replies with it, and so does not have to allocate.
    Snapshot(Box<WorkerSnapshot>),
    /// Start a trace or, with `None`, end it.
    Trace(Option<Box<Tracer>>),
    /// Forward what is still in the rings, and end.
    Stop,
}

#[derive(Debug)]
pub(crate) enum Reply {
    Reading(Reading),
    Drained { port: PortId, ticket: u64 },
    Detached(Vec<Queue>),
    Replaced(Box<Pool>),
    Snapshot(Box<WorkerSnapshot>),
}

/// One worker's counts at one moment.
#[derive(Clone, Debug, Default)]
pub struct WorkerSnapshot {
    pub counters: Counters,
    pub ports: [PortTraffic; MAX_PORTS],
    /// Time spent on frames and commands, as opposed to waiting for them.
    pub busy: Duration,
    pub batches: u64,
    /// The UMEM's chunks: all of them, those in the pool, and those that the kernel holds.
    pub frames_total: usize,
    pub frames_free: usize,
    pub frames_in_rings: usize,
}

#[derive(Debug)]
pub(crate) struct Channel {
    pub(crate) requests: ArrayQueue<Request>,
    pub(crate) replies: ArrayQueue<Reply>,
    pub(crate) reports: Arc<ArrayQueue<Report>>,
    pub(crate) worker_bell: Doorbell,
    pub(crate) control_bell: Arc<Doorbell>,
}

impl Channel {
    pub(crate) fn new(control_bell: Arc<Doorbell>, max_flows: usize) -> io::Result<Self> {
        let capacity = (max_flows / 4).clamp(MIN_CAPACITY, MAX_CAPACITY);
        Ok(Self {
            requests: ArrayQueue::new(capacity),
            replies: ArrayQueue::new(capacity),
            reports: Arc::new(ArrayQueue::new(capacity)),
            worker_bell: Doorbell::new()?,
            control_bell,
        })
    }
}

/// Wakes a thread that sleeps in `poll`, and costs no system call if it is awake.
#[derive(Debug)]
pub(crate) struct Doorbell {
    fd: OwnedFd,
    armed: AtomicBool,
}

impl Doorbell {
    pub(crate) fn new() -> io::Result<Self> {
        let fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { fd, armed: AtomicBool::new(false) })
    }

    /// Announces that the caller is about to sleep. It must then check its queues once more,
    /// because whatever was queued before this call has not rung the bell.
    pub(crate) fn arm(&self) {
        self.armed.store(true, SeqCst);
        fence(SeqCst);
    }

    pub(crate) fn disarm(&self) {
        self.armed.store(false, SeqCst);
    }

    /// Resets the eventfd, after `poll` has found it readable.
    pub(crate) fn clear(&self) {
        let _ = rustix::io::read(&self.fd, &mut [0; 8]);
    }

    /// Wakes the other thread, if it has armed the bell.
    pub(crate) fn ring(&self) {
        fence(SeqCst);
        if self.armed.load(SeqCst) && self.armed.swap(false, SeqCst) {
            let _ = rustix::io::write(&self.fd, &1u64.to_ne_bytes());
        }
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
