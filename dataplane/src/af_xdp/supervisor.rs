//! The control thread's end of every worker's queues. It makes several engines look like one.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::queue::ArrayQueue;
use rustix::thread::{CpuSet, sched_setaffinity};

use super::channel::{Channel, Doorbell, Reply, Request, WorkerSnapshot};
use super::pool::Holder;
use super::queue::Queue;
use super::tracer::Tracer;
use super::worker::Worker;
use crate::trace::{self, TraceFilter, TraceRecord};
use crate::{MAX_PORTS, PortId, Reading, Report};

/// How long a stop waits for a worker, which may have stalled.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the chunks of a closed zero-copy socket rest before they are reused. The kernel takes
/// them from the driver some time after the close, and does not say when. Until then the NIC may
/// write to them.
const UNBIND_TIME: Duration = Duration::from_secs(2);

/// A report from one worker, or the replies of all workers to one request, merged into one.
#[derive(Debug)]
pub(crate) enum Merged {
    Reading(Reading),
    Drained { port: PortId, ticket: u64 },
    Snapshots(Vec<WorkerSnapshot>),
    Report(Report),
}

pub(crate) struct Workers {
    handles: Vec<WorkerHandle>,
    pub(crate) bell: Arc<Doorbell>,
    /// For each port, the latest drain ticket that every worker has answered.
    drained: [u64; MAX_PORTS],
    merged: VecDeque<Merged>,
    closing: Vec<Closing>,
}

/// Sockets whose chunks their worker has yet to take back.
struct Closing {
    worker: usize,
    holders: Vec<Holder>,
    /// When the chunks may be reused. It is set once the sockets are closed.
    safe_at: Arc<OnceLock<Instant>>,
}

struct WorkerHandle {
    channel: Arc<Channel>,
    /// Requests that found the queue full. None is ever dropped.
    backlog: VecDeque<Request>,
    /// This worker's replies that wait for the other workers' replies to the same request.
    readings: VecDeque<Reading>,
    snapshots: VecDeque<WorkerSnapshot>,
    drained: [u64; MAX_PORTS],
    records: Option<Arc<ArrayQueue<TraceRecord>>>,
    /// The thread is never joined. Its result, the `Worker`, then lives as long as this handle, and
    /// so the sockets stay open until the XDP programs that feed them have been detached.
    thread: Option<JoinHandle<Worker>>,
}

impl Workers {
    pub(crate) fn new(workers: usize, max_flows: usize) -> io::Result<Self> {
        let bell = Arc::new(Doorbell::new()?);
        let handle = |_| {
            Ok(WorkerHandle {
                channel: Arc::new(Channel::new(bell.clone(), max_flows)?),
                backlog: VecDeque::new(),
                readings: VecDeque::new(),
                snapshots: VecDeque::new(),
                drained: [0; MAX_PORTS],
                records: None,
                thread: None,
            })
        };
        let handles = (0..workers).map(handle).collect::<io::Result<_>>()?;
        Ok(Self {
            handles,
            bell,
            drained: [0; MAX_PORTS],
            merged: VecDeque::new(),
            closing: Vec::new(),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.handles.len()
    }

    pub(crate) fn channel(&self, index: usize) -> Arc<Channel> {
        self.handles[index].channel.clone()
    }

    /// The caller has checked that the process may use `cpu`.
    pub(crate) fn start(
        &mut self,
        index: usize,
        worker: Worker,
        cpu: Option<usize>,
    ) -> io::Result<()> {
        let thread = thread::Builder::new().name(format!("worker {index}")).spawn(move || {
            if let Some(cpu) = cpu {
                let mut only = CpuSet::new();
                only.set(cpu);
                sched_setaffinity(None, &only).expect("the CPU is one that the process may use");
            }
            worker.run()
        })?;
        self.handles[index].thread = Some(thread);
        Ok(())
    }

    pub(crate) fn send(&mut self, index: usize, request: Request) {
        let WorkerHandle { channel, backlog, .. } = &mut self.handles[index];
        let refused =
            if backlog.is_empty() { channel.requests.push(request).err() } else { Some(request) };
        backlog.extend(refused);
    }

    pub(crate) fn send_all(&mut self, mut request: impl FnMut() -> Request) {
        (0..self.len()).for_each(|index| self.send(index, request()));
    }

    pub(crate) fn is_backed_up(&self) -> bool {
        self.handles.iter().any(|handle| !handle.backlog.is_empty())
    }

    /// Retries the requests that found a queue full, and wakes the workers that have any.
    pub(crate) fn flush(&mut self) {
        let is_safe =
            |closing: &mut Closing| closing.safe_at.get().is_some_and(|at| *at <= Instant::now());
        for Closing { worker, holders, .. } in
            self.closing.extract_if(.., is_safe).collect::<Vec<_>>()
        {
            holders.into_iter().for_each(|holder| self.send(worker, Request::Recover(holder)));
        }
        for WorkerHandle { channel, backlog, .. } in &mut self.handles {
            while !channel.requests.is_full()
                && let Some(request) = backlog.pop_front()
            {
                assert!(channel.requests.push(request).is_ok(), "only this thread adds requests");
            }
            if !channel.requests.is_empty() {
                channel.worker_bell.ring();
            }
        }
    }

    /// Whether anything waits to be collected.
    pub(crate) fn has_pending(&self) -> bool {
        self.handles.iter().any(|WorkerHandle { channel, .. }| {
            !channel.replies.is_empty() || !channel.reports.is_empty()
        })
    }

    /// Takes up to `limit` replies and as many reports from each worker.
    pub(crate) fn collect(&mut self, limit: usize) {
        for index in 0..self.len() {
            let channel = self.channel(index);
            std::iter::from_fn(|| channel.replies.pop())
                .take(limit)
                .for_each(|reply| self.merge(index, reply));
            self.merged.extend(
                std::iter::from_fn(|| channel.reports.pop()).take(limit).map(Merged::Report),
            );
        }
    }

    pub(crate) fn next_merged(&mut self) -> Option<Merged> {
        self.merged.pop_front()
    }

    /// Each worker follows up to `count` packets; `None` ends the trace.
    pub(crate) fn trace(&mut self, request: Option<(TraceFilter, u64)>) {
        for index in 0..self.len() {
            let records = request.map(|_| Arc::new(ArrayQueue::new(trace::CAPACITY)));
            let tracer = request.zip(records.clone());
            let tracer = tracer
                .map(|((filter, count), records)| Box::new(Tracer::new(filter, count, records)));
            self.handles[index].records = records;
            self.send(index, Request::Trace(tracer));
        }
    }

    pub(crate) fn next_record(&self, index: usize) -> Option<TraceRecord> {
        self.handles.get(index)?.records.as_ref()?.pop()
    }

    /// Waits until the workers have forwarded what is in their rings.
    pub(crate) fn stop(&mut self) {
        self.send_all(|| Request::Stop);
        let runs = |handle: &WorkerHandle| handle.thread.as_ref().is_some_and(|t| !t.is_finished());
        let deadline = Instant::now() + STOP_TIMEOUT;
        while self.handles.iter().any(runs) && Instant::now() < deadline {
            self.flush();
            self.collect(usize::MAX);
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn merge(&mut self, index: usize, reply: Reply) {
        let handles = &mut self.handles;
        match reply {
            Reply::Reading(reading) => {
                handles[index].readings.push_back(reading);
                if handles.iter().all(|handle| !handle.readings.is_empty()) {
                    let mut sum = Reading::default();
                    handles
                        .iter_mut()
                        .filter_map(|handle| handle.readings.pop_front())
                        .for_each(|part| sum += part);
                    self.merged.push_back(Merged::Reading(sum));
                }
            }
            Reply::Snapshot(snapshot) => {
                handles[index].snapshots.push_back(*snapshot);
                if handles.iter().all(|handle| !handle.snapshots.is_empty()) {
                    let parts =
                        handles.iter_mut().filter_map(|handle| handle.snapshots.pop_front());
                    self.merged.push_back(Merged::Snapshots(parts.collect()));
                }
            }
            Reply::Drained { port, ticket } => {
                handles[index].drained[port.index()] = ticket;
                let ticket = handles
                    .iter()
                    .map(|handle| handle.drained[port.index()])
                    .min()
                    .unwrap_or(ticket);
                if std::mem::replace(&mut self.drained[port.index()], ticket) != ticket {
                    self.merged.push_back(Merged::Drained { port, ticket });
                }
            }
            Reply::Detached(queues) => self.close(index, queues),
            Reply::Replaced(pool) => drop(pool),
        }
    }

    /// Each socket takes an RCU grace period to close, and a port may have many. So a new thread
    /// closes them. If no thread can be started, dropping its closure closes them here.
    fn close(&mut self, worker: usize, queues: Vec<Queue>) {
        let Some(first) = queues.first() else { return };
        let delay = if first.shared.zero_copy { UNBIND_TIME } else { Duration::ZERO };
        let holders = queues.iter().map(|queue| queue.holder).collect();
        let (bell, safe_at) = (self.bell.clone(), Arc::new(OnceLock::new()));
        let result = safe_at.clone();
        let closer = thread::Builder::new().name("close sockets".into()).spawn(move || {
            drop(queues);
            let _ = result.set(Instant::now() + delay);
            bell.ring();
        });
        if closer.is_err() {
            let _ = safe_at.set(Instant::now() + delay);
        }
        self.closing.push(Closing { worker, holders, safe_at });
    }
}
