//! Which CPU does what.

use std::io;

use anyhow::{Context, Result, bail, ensure};
use diagnostics::UsageError;
use rustix::process::{getpriority_process, setpriority_process};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The forwarder has one core to itself; the benchmark and the forwarders' housekeeping, another.
#[derive(Clone, Copy, Debug)]
pub struct Cores {
    pub(crate) forwarding: usize,
    pub(crate) other: usize,
}

impl Cores {
    /// Forwards on `wanted`, or else on the last CPU that this process may use.
    pub fn choose(wanted: Option<usize>) -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let all: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        let Some(forwarding) = wanted.or(all.last().copied()).filter(|cpu| all.contains(cpu))
        else {
            bail!(UsageError(format!("that CPU is not available; give --cpu one of {all:?}")));
        };
        // `by_queue` needs an even CPU and an odd one.
        let others = all.into_iter().filter(|&cpu| cpu != forwarding);
        let other = others.min_by_key(|cpu| cpu % 2 == forwarding % 2);
        Ok(Self {
            forwarding,
            other: other.context("the benchmark needs two CPUs; allow it a second")?,
        })
    }

    /// The CPU of each queue of a veth that has two. A veth puts a frame that XDP redirects to it
    /// in the queue whose number is the CPU's, modulo the number of queues.
    pub(crate) fn by_queue(self) -> Result<[usize; 2]> {
        let mut cpus = [self.forwarding, self.other];
        cpus.sort_by_key(|cpu| cpu % 2);
        ensure!(
            cpus[0] % 2 != cpus[1] % 2,
            UsageError("--cores 2 needs an even CPU and an odd one; allow it both".into())
        );
        Ok(cpus)
    }

    pub(crate) fn on_forwarding<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.on(self.forwarding, work)
    }

    /// Runs `work` on that CPU, where the threads and processes that it starts stay.
    ///
    /// Softirq work stays on the core that causes it. A frame sent from another core, even a
    /// node's IFMP message, would take the loop there for a while.
    pub(crate) fn on<T>(self, cpu: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
        pin(&[cpu])?;
        let result = work();
        pin(&[self.other])?;
        result
    }
}

/// Runs `work` at the highest priority that the calling thread may have. A loop turns from its first
/// frame on, and would otherwise take the core from the thread that sends the rest.
pub(crate) fn urgently<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    const HIGHEST: i32 = -20;
    let usual = getpriority_process(None)?;
    // Without the right to raise it, the work only takes longer.
    let _ = setpriority_process(None, HIGHEST);
    let result = work();
    setpriority_process(None, usual)?;
    result
}

/// Threads and processes that the calling thread starts inherit this.
pub(crate) fn pin(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    Ok(sched_setaffinity(None, &set)?)
}
