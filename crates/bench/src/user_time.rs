//! The time that a forwarder's thread spends in user space for each packet.
//!
//! On veth nearly all of an AF_XDP worker's time is the kernel's, which hides the worker's own. So
//! a timer samples that one thread while the loop turns. The method needs nothing of the program,
//! and is the same for cutthru and its peers.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab::wait_until;
use perf_event::data::Record;
use perf_event::events::Software;
use perf_event::{Builder, Counter, SampleFlag, Sampler};
use rustix::process::Pid;

use crate::Forwarder;
use crate::rig::{Frames, Rig};
use crate::traffic::Workload;

/// In a virtual machine a sample can cost 20 µs and leave the caches cold, so a shorter period
/// would change what it measures.
const PERIOD: Duration = Duration::from_micros(200);
/// About one sample in fifty is in user space, so a measurement goes on until it has this many.
const FEWEST_SAMPLES: usize = 2000;
/// The thread that first uses this much CPU time while the loop turns is the one that forwards.
const BUSY: Duration = Duration::from_millis(50);
/// For how long the thread's whole time for each packet is measured.
const UNSAMPLED: Duration = Duration::from_millis(150);
/// The samples are collected this often, long before they fill their buffer.
const STEP: Duration = Duration::from_millis(50);
/// For how much longer than planned a measurement may wait for its samples.
const PATIENCE: Duration = Duration::from_secs(60);
const BUFFER_BYTES: usize = 128 << 10;
/// A peer's batch takes less than one period, and ends in a system call. So a peer that is found in
/// user space this many times in a row is polling empty rings.
const IDLE_RUN: usize = 3;
const SYSTEM_CALL: &[u8] =
    if cfg!(target_arch = "aarch64") { &[1, 0, 0, 0xD4] } else { &[0x0F, 5] };
const NEEDS_PERF_EVENTS: &str =
    "cannot sample the forwarder; that needs root, and a kernel with CONFIG_PERF_EVENTS";

/// Where a sample found the thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    User,
    Kernel,
}

/// In nanoseconds. The busiest thread of `processes` is the one that forwards.
///
/// cutthru's worker sleeps when its rings are empty, so all its samples count. Taking its long
/// stays in user space for idle polling would make a slower worker look faster.
pub(crate) fn measure(
    forwarder: Forwarder,
    rig: &Rig,
    frames: &Frames,
    workload: Workload,
    processes: &[Pid],
    time: Duration,
) -> Result<f64> {
    let running = rig.start(frames, workload)?;
    let thread = busiest_thread(processes)?;
    // The samples give only a share. The whole time is taken first, free of their cost.
    let mut clock = open_clock(thread).context(NEEDS_PERF_EVENTS)?;
    clock.enable()?;
    let arrived = rig.arrived();
    running.measure(UNSAMPLED)?;
    let (packets, used) = (rig.arrived() - arrived, clock.read()?);
    drop(clock);

    let code = File::open(format!("/proc/{thread}/mem"))?;
    let mut sampler = open_sampler(thread).context(NEEDS_PERF_EVENTS)?;
    let (mut addresses, start) = (Vec::new(), Instant::now());
    sampler.enable()?;
    while start.elapsed() < time || addresses.len() < FEWEST_SAMPLES {
        ensure!(start.elapsed() < time + PATIENCE, "its thread hardly runs; use a quieter machine");
        running.measure(STEP)?;
        collect(&mut sampler, &mut addresses)?;
    }
    sampler.disable()?;
    running.finish();
    ensure!(packets > 0, "it forwarded nothing");

    let places: Vec<_> = addresses.into_iter().map(|address| place_of(address, &code)).collect();
    let idle_run = if forwarder.is_cutthru() { usize::MAX } else { IDLE_RUN };
    let share = working_in_user_space(&places, idle_run) as f64 / places.len() as f64;
    Ok(share * used as f64 / packets as f64)
}

fn busiest_thread(processes: &[Pid]) -> Result<i32> {
    let mut threads = Vec::new();
    for process in processes {
        for task in fs::read_dir(format!("/proc/{process}/task"))? {
            let thread = task?.file_name().to_string_lossy().parse()?;
            threads.push((thread, time_on_cpu(thread)));
        }
    }
    let used = |&(thread, before): &(i32, u64)| time_on_cpu(thread).saturating_sub(before);
    wait_until("a thread to forward", || {
        Ok(threads.iter().any(|thread| Duration::from_nanos(used(thread)) >= BUSY))
    })?;
    Ok(threads.into_iter().max_by_key(used).context("it has no thread")?.0)
}

/// In nanoseconds; zero for a thread that has ended.
fn time_on_cpu(thread: i32) -> u64 {
    let text = fs::read_to_string(format!("/proc/{thread}/schedstat")).unwrap_or_default();
    text.split(' ').next().and_then(|time| time.parse().ok()).unwrap_or(0)
}

/// Counts the nanoseconds for which the thread is on its CPU. Like the samples, that includes the
/// softirq work done meanwhile, which some kernels leave out of `schedstat`.
fn open_clock(thread: i32) -> std::io::Result<Counter> {
    Builder::new(Software::TASK_CLOCK).observe_pid(thread).exclude_kernel(false).build()
}

fn open_sampler(thread: i32) -> std::io::Result<Sampler> {
    Builder::new(Software::CPU_CLOCK)
        .observe_pid(thread)
        .exclude_kernel(false)
        .sample(SampleFlag::IP)
        .sample_period(PERIOD.as_nanos() as u64)
        .build()?
        .sampled(BUFFER_BYTES)
}

/// Adds the address of the instruction that each new sample interrupted.
fn collect(sampler: &mut Sampler, addresses: &mut Vec<u64>) -> Result<()> {
    while let Some(record) = sampler.next_record() {
        if let Record::Sample(sample) = record.parse_record()? {
            addresses.extend(sample.ip());
        }
    }
    Ok(())
}

/// The kernel has the upper half of the addresses. It also leaves a system call with interrupts
/// off, so a timer that expires then seems to hit the next instruction in user space. That is the
/// kernel's time, and counting it would weigh on a program that makes more calls.
fn place_of(address: u64, code: &File) -> Place {
    let follows_system_call = || {
        let mut previous = [0; SYSTEM_CALL.len()];
        let start = address.saturating_sub(previous.len() as u64);
        code.read_exact_at(&mut previous, start).is_ok() && previous == SYSTEM_CALL
    };
    if address >> 63 == 1 || follows_system_call() { Place::Kernel } else { Place::User }
}

/// The number of samples in user space, less those in runs of `idle_run` or more.
fn working_in_user_space(places: &[Place], idle_run: usize) -> usize {
    let runs = places.split(|&place| place == Place::Kernel).map(<[_]>::len);
    runs.filter(|&len| len < idle_run).sum()
}

#[cfg(test)]
mod tests {
    use super::Place::{Kernel, User};
    use super::*;

    #[test]
    fn a_long_stay_in_user_space_is_idle_polling() {
        let places = [User, Kernel, Kernel, User, User, User, User, Kernel, User, User];
        assert_eq!(working_in_user_space(&places, IDLE_RUN), 3);
        assert_eq!(working_in_user_space(&places, usize::MAX), 7);
    }
}
