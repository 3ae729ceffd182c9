//! RCU grace periods: how the control thread learns that no packet still uses what it has removed.
//!
//! An XDP program runs, and its redirects are sent, within an RCU read-side critical section. So
//! once a whole grace period has passed since a write, every packet has seen that write or has left.
//! A grace period takes some tens of milliseconds, so a helper thread does the waiting. Only
//! adding or freeing a segment of a table still blocks the control thread for one.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};

use crate::ebpf::map::Map;
use crate::ebpf::object::Object;

/// The number of a grace period. Period zero has always passed.
pub(super) type Period = u64;

/// How soon a failed wait is tried again. It can fail only for want of kernel memory.
const RETRY: Duration = Duration::from_millis(10);

pub(super) struct Grace {
    shared: Arc<Shared>,
    /// Started when it is first needed, so that it inherits no capability that the node gives up.
    helper: Option<JoinHandle<()>>,
}

struct Shared {
    /// A map of maps, and a map to store in it.
    maps: [Map; 2],
    wanted: AtomicU64,
    begun: AtomicU64,
    passed: AtomicU64,
    is_stopping: AtomicBool,
    /// Written each time that a period has passed.
    bell: OwnedFd,
}

impl Grace {
    pub(super) fn new(maps: &Object) -> io::Result<Self> {
        let (wanted, begun, passed, is_stopping) = Default::default();
        let maps = [maps.map(c"grace")?, Map::new_array::<AtomicU64>(1)?];
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let shared = Arc::new(Shared { maps, wanted, begun, passed, is_stopping, bell });
        Ok(Self { shared, helper: None })
    }

    /// Asks for a period that begins after all of the caller's writes so far.
    pub(super) fn request(&mut self) -> Period {
        fence(SeqCst);
        let period = self.shared.begun.load(SeqCst) + 1;
        if self.shared.wanted.swap(period, SeqCst) == period {
            return period;
        }
        if self.helper.is_none() {
            let (shared, builder) = (self.shared.clone(), thread::Builder::new());
            self.helper = builder.name("grace".into()).spawn(move || shared.serve()).ok();
        }
        match &self.helper {
            Some(helper) => helper.thread().unpark(),
            None => self.shared.wait_for_one(),
        }
        period
    }

    pub(super) fn has_passed(&self, period: Period) -> bool {
        period <= self.shared.passed.load(Acquire)
    }

    /// Blocks until a requested period has passed. It is for rare cases alone.
    pub(super) fn wait(&self, period: Period) {
        while !self.has_passed(period) {
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Makes the descriptor unreadable until another period has passed.
    pub(super) fn clear_bell(&self) {
        let _ = rustix::io::read(&self.shared.bell, &mut [0; 8]);
    }
}

impl Shared {
    fn serve(&self) {
        while !self.is_stopping.load(Relaxed) {
            match self.wanted.load(SeqCst) > self.passed.load(Relaxed) {
                true => self.wait_for_one(),
                false => thread::park(),
            }
        }
    }

    fn wait_for_one(&self) {
        let period = self.begun.fetch_add(1, SeqCst) + 1;
        // The kernel calls `synchronize_rcu` before it returns from this update.
        while self.maps[0].insert_map(0, &self.maps[1]).is_err() {
            thread::sleep(RETRY);
        }
        self.passed.store(period, Release);
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }
}

impl AsFd for Grace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.bell.as_fd()
    }
}

impl Drop for Grace {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
        self.helper.iter().for_each(|helper| helper.thread().unpark());
    }
}
