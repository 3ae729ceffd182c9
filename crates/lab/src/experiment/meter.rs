//! The clock of one run, and the counts that its threads keep for each interval.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;

use crate::check_interrupt;

/// The seconds that one row of the timeline covers.
pub(super) const INTERVAL: f64 = 0.5;
/// The longest that a thread goes without looking whether the run is over.
pub(super) const PATIENCE: Duration = Duration::from_millis(50);

/// The work of one thread, with its sockets open. It may end with a warning.
pub(super) type Task<'a> = Box<dyn FnOnce() -> Result<Option<String>> + Send + 'a>;

#[derive(Clone, Copy)]
pub(super) enum Count {
    DatagramsSent,
    /// Counted in the interval in which they were sent, so that a slow link loses none.
    DatagramsArrived,
    /// Of whole datagrams, and of TCP's data.
    BytesArrived,
    ConnectionsOpened,
    ConnectionsCompleted,
}

pub(super) struct Meter {
    start: OnceLock<(Instant, SystemTime)>,
    over: AtomicBool,
    counts: Vec<[AtomicU64; Count::ConnectionsCompleted as usize + 1]>,
}

impl Meter {
    pub(super) fn new(seconds: f64) -> Self {
        let counts =
            (0..(seconds / INTERVAL).ceil() as usize).map(|_| Default::default()).collect();
        Self { start: OnceLock::new(), over: AtomicBool::new(false), counts }
    }

    pub(super) fn start(&self) {
        self.start.get_or_init(|| (Instant::now(), SystemTime::now()));
    }

    pub(super) fn started(&self) -> SystemTime {
        self.start.wait().1
    }

    /// The seconds since the start.
    pub(super) fn now(&self) -> f64 {
        self.start.wait().0.elapsed().as_secs_f64()
    }

    pub(super) fn intervals(&self) -> usize {
        self.counts.len()
    }

    pub(super) fn interval(&self) -> usize {
        (self.now() / INTERVAL) as usize
    }

    /// What happens after the last interval is not counted.
    pub(super) fn add(&self, interval: usize, count: Count, amount: usize) {
        if let Some(counts) = self.counts.get(interval) {
            counts[count as usize].fetch_add(amount as u64, Relaxed);
        }
    }

    pub(super) fn get(&self, interval: usize, count: Count) -> u64 {
        self.counts[interval][count as usize].load(Relaxed)
    }

    /// Returns false, and early, if the run ends or is interrupted first.
    pub(super) fn sleep_until(&self, time: f64) -> bool {
        while !self.is_over() && check_interrupt().is_ok() {
            match time - self.now() {
                ..=0.0 => return true,
                left => thread::sleep(Duration::from_secs_f64(left.min(PATIENCE.as_secs_f64()))),
            }
        }
        false
    }

    pub(super) fn end(&self) {
        self.over.store(true, Relaxed);
    }

    pub(super) fn is_over(&self) -> bool {
        self.over.load(Relaxed)
    }

    /// Runs a task. Its failure ends the run for all.
    pub(super) fn guard(&self, task: Task<'_>) -> Result<Option<String>> {
        task().inspect_err(|_| self.end())
    }

    /// So that the other threads end, however the one that holds the result leaves.
    pub(super) fn end_on_drop(&self) -> impl Drop {
        struct End<'a>(&'a Meter);
        impl Drop for End<'_> {
            fn drop(&mut self) {
                self.0.end();
            }
        }
        End(self)
    }
}
