//! A worker thread: receive, process, transmit, serve the control thread, and sleep when idle.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::backend::{Queues, RX_BATCH};
use super::channel::{Channel, Reply, Request, WorkerSnapshot};
use super::drains::Drains;
use super::queue::Queue;
use super::relay::relay;
use super::tracer::Tracer;
use crate::port::traffic::PortTraffic;
use crate::sys::PollSet;
use crate::{Command, Counter, Engine, Frame, UsageKey};

/// The most requests that are applied between two batches of frames.
const REQUEST_BATCH: usize = 256;
/// How many idle rounds come before sleeping. They take a few microseconds, which bridges the
/// gaps within a burst.
const SPINS: u32 = 64;
/// The kernel does not wake a worker when a frame completes. So while frames wait to leave, the
/// worker sleeps for this long, and doubles the time in each idle round up to [`MAX_SLEEP`].
const MIN_SLEEP: Duration = Duration::from_micros(50);
const MAX_SLEEP: Duration = Duration::from_millis(50);
/// How long a stopping worker goes on while frames still come, or wait to leave.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(200);

/// One forwarding thread, with an engine and a UMEM of its own.
pub(crate) struct Worker {
    engine: Engine,
    queues: Queues,
    channel: Arc<Channel>,
    origin: Instant,
    /// Whether to poll without ever sleeping.
    spin: bool,
    /// Whether offload is on, so that some frames arrive finished; see [`super::relay`].
    relays: bool,
    batch: Vec<Frame>,
    poll_set: PollSet,
    drains: Drains,
    /// How many of the next requests were already waiting at the last [`Self::catch_up`], and so
    /// need no catching up of their own.
    caught_up: usize,
    tracer: Option<Box<Tracer>>,
    stop_by: Option<Duration>,
    busy: Duration,
    batches: u64,
}

impl Worker {
    pub(crate) fn new(
        engine: Engine,
        queues: Queues,
        channel: Arc<Channel>,
        origin: Instant,
        spin: bool,
        relays: bool,
    ) -> Self {
        Self {
            engine,
            queues,
            poll_set: PollSet::new([channel.worker_bell.as_fd()]),
            channel,
            origin,
            spin,
            relays,
            batch: Vec::with_capacity(RX_BATCH as usize),
            drains: Drains::default(),
            caught_up: 0,
            tracer: None,
            stop_by: None,
            busy: Duration::ZERO,
            batches: 0,
        }
    }

    /// Returns the worker itself, so that the control thread decides when its sockets close.
    pub(crate) fn run(mut self) -> Self {
        let (mut idle_rounds, mut now) = (0u32, self.origin.elapsed());
        loop {
            let worked = self.serve_requests(now)
                | self.forward()
                | self.queues.exchange()
                | self.answer_drains();
            if std::mem::take(&mut self.queues.reported) {
                self.channel.control_bell.ring();
            }
            let before = std::mem::replace(&mut now, self.origin.elapsed());
            if self
                .stop_by
                .is_some_and(|deadline| now >= deadline || !(worked || self.is_sending()))
            {
                return self;
            }
            if worked {
                self.busy += now - before;
                idle_rounds = 0;
            } else if !self.spin {
                idle_rounds = idle_rounds.saturating_add(1);
                if idle_rounds > SPINS || self.is_sending() {
                    self.sleep(idle_rounds);
                    now = self.origin.elapsed();
                }
            }
        }
    }

    #[inline]
    fn forward(&mut self) -> bool {
        let before = self.batches;
        for index in 0..self.queues.all.len() {
            let completed = self.queues.receive(index, &mut self.batch);
            if self.batch.is_empty() {
                continue;
            }
            // The clock is read after the frames, so that a pause cannot hide a label's deadline.
            let now = self.origin.elapsed();
            self.batches += 1;
            self.engine.count(Counter::ChecksumsCompleted, completed);
            if self.relays {
                relay(&mut self.batch, &mut self.engine, &mut self.queues, now);
            }
            let port = self.queues.all[index].port;
            match &mut self.tracer {
                None => self.engine.process(port, &mut self.batch, &mut self.queues, now),
                Some(tracer) => {
                    tracer.process(&mut self.engine, port, &mut self.batch, &mut self.queues, now)
                }
            }
        }
        self.batches != before
    }

    /// Takes a request only while the reply queue has room, so that no reply is ever lost.
    fn serve_requests(&mut self, now: Duration) -> bool {
        let mut served = 0;
        while served < REQUEST_BATCH
            && !self.channel.replies.is_full()
            && let Some(request) = self.channel.requests.pop()
        {
            served += 1;
            match (&request, self.caught_up) {
                (Request::Engine(Command::Read(UsageKey::SflReceived(..))), 0) => self.catch_up(),
                (Request::Engine(Command::Drain { .. }), 0) if self.relays => self.catch_up(),
                _ => self.caught_up = self.caught_up.saturating_sub(1),
            }
            if let Some(reply) = self.handle_request(request, now) {
                self.reply(reply);
            }
        }
        served > 0
    }

    /// Forwards the frames that are already in the RX rings, before a request that they must precede.
    ///
    /// An SFL loss query reaches the control thread by a packet socket, so it can overtake frames
    /// in the RX rings that its answer must count. A drain request can likewise overtake frames
    /// that wait to be relayed, and those already carry their labels. One pass serves all the
    /// requests that are waiting now, so that a flood of queries cannot hold up the other requests.
    #[cold]
    fn catch_up(&mut self) {
        self.caught_up = self.channel.requests.len();
        let longest_ring = self.queues.all.iter().map(|queue| queue.quota.rx).max().unwrap_or(0);
        for _ in 0..longest_ring.div_ceil(RX_BATCH) {
            if !self.forward() {
                break;
            }
            self.queues.exchange();
        }
    }

    fn handle_request(&mut self, request: Request, now: Duration) -> Option<Reply> {
        match request {
            Request::Engine(Command::Drain { port, ticket }) => self.drains.request(port, ticket),
            Request::Engine(command) => return self.engine.apply(command).map(Reply::Reading),
            Request::Attach(queue) => self.edit_queues(|all| all.push(*queue)),
            Request::Detach(port) => {
                let gone: Vec<_> =
                    self.edit_queues(|all| all.extract_if(.., |q| q.port == port).collect());
                let unsent = gone.iter().map(|queue| u64::from(queue.sending())).sum();
                self.engine.count(Counter::DropTxAbandoned, unsent);
                self.drains.abandon(port);
                return Some(Reply::Detached(gone));
            }
            Request::Recover(holder) => self.queues.pool.recover(holder),
            Request::ReplacePool(mut pool) => {
                std::mem::swap(&mut self.queues.pool, &mut pool);
                return Some(Reply::Replaced(pool));
            }
            Request::Snapshot(mut snapshot) => {
                self.queues.check_for_stalls(now);
                self.fill_in(&mut snapshot);
                return Some(Reply::Snapshot(snapshot));
            }
            Request::Trace(tracer) => self.tracer = tracer,
            Request::Stop => self.stop_by = Some(now + DRAIN_TIMEOUT),
        }
        None
    }

    #[inline]
    fn answer_drains(&mut self) -> bool {
        let progress = |port| self.queues.sender(port).map(Queue::tx_progress).unwrap_or_default();
        let answer =
            |port, ticket| self.channel.replies.push(Reply::Drained { port, ticket }).is_ok();
        let has_answered = self.drains.is_pending() && self.drains.poll(progress, answer);
        self.queues.reported |= has_answered;
        has_answered
    }

    /// The caller has checked that there is room, and only this thread adds replies.
    fn reply(&mut self, reply: Reply) {
        assert!(self.channel.replies.push(reply).is_ok());
        self.queues.reported = true;
    }

    fn edit_queues<T>(&mut self, edit: impl FnOnce(&mut Vec<Queue>) -> T) -> T {
        let result = self.queues.edit(edit);
        let sockets = self.queues.all.iter().map(|queue| queue.socket.as_fd());
        self.poll_set = PollSet::new([self.channel.worker_bell.as_fd()].into_iter().chain(sockets));
        result
    }

    fn fill_in(&self, snapshot: &mut WorkerSnapshot) {
        snapshot.counters.clone_from(self.engine.counters());
        snapshot.counters += &self.queues.counters;
        (snapshot.busy, snapshot.batches) = (self.busy, self.batches);
        (snapshot.frames_total, snapshot.frames_free) =
            (self.queues.pool.total(), self.queues.pool.free());
        for queue in &self.queues.all {
            snapshot.frames_in_rings += (queue.posted + queue.sending()) as usize;
            let socket = queue.socket.statistics().unwrap_or_default();
            snapshot.ports[queue.port.index()] +=
                PortTraffic { received: queue.received, sent: queue.sent, socket };
        }
    }

    fn is_sending(&self) -> bool {
        self.queues.all.iter().any(|queue| queue.sending() > 0)
    }

    /// Waits for a frame or a request. If the worker is waiting for something that wakes nobody,
    /// such as a completion or room for a reply, the wait has a time-out.
    fn sleep(&mut self, idle_rounds: u32) {
        let bell = &self.channel.worker_bell;
        bell.arm();
        let blocked = self.channel.replies.is_full();
        if blocked || self.channel.requests.is_empty() {
            let timeout = MAX_SLEEP.min(MIN_SLEEP * (1 << idle_rounds.min(16)));
            self.poll_set.wait(
                (blocked || self.drains.is_pending() || self.is_sending()).then_some(timeout),
            );
            if self.poll_set.is_ready(0) {
                bell.clear();
            }
        }
        bell.disarm();
    }
}
