//! Looks at a node from outside.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::Context;
use lab::Member;

use crate::support::*;

/// strace, delaying some system calls of one thread until it is dropped.
pub(crate) struct SyscallDelay(Child);

impl SyscallDelay {
    pub(crate) fn apply(thread: &Path, calls: &str, delay: &str) -> Result<Self> {
        let mut strace = Command::new("strace");
        let inject = format!("inject={calls}:delay_enter={delay}");
        strace.args(["-e", &inject, "-p", &field(thread, "Pid")?]).stderr(Stdio::null());
        let delay = Self(strace.spawn().context("cannot run strace")?);
        wait_until("strace to attach", || Ok(field(thread, "TracerPid")? != "0"))?;
        Ok(delay)
    }
}

impl Drop for SyscallDelay {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Every buffer is in a pool or lent to the kernel, and the kernel has no more than `at_rest`.
pub(crate) fn assert_buffers_return(node: &Member, at_rest: u64) -> Result<()> {
    wait_until(&format!("{}'s rings to hold {at_rest} buffers again", node.name()), || {
        let counters = node.counters()?;
        let (free, lent) = (counters["buffers_free"], counters["buffers_in_rings"]);
        assert_eq!(free + lent, counters["buffers"], "{} has lost buffers", node.name());
        Ok(lent == at_rest)
    })
}

/// The directories under `/proc` of the node's threads whose names start so.
pub(crate) fn threads(node: &Member, name: &str) -> Result<Vec<PathBuf>> {
    let all =
        fs::read_dir(format!("/proc/{}/task", node.pid()?))?.flatten().map(|task| task.path());
    let named = |task: &PathBuf| field(task, "Name").is_ok_and(|found| found.starts_with(name));
    Ok(all.filter(named).collect())
}

/// A line of a process's or a thread's `status`.
pub(crate) fn field(task: impl Into<PathBuf>, name: &str) -> Result<String> {
    let status = fs::read_to_string(task.into().join("status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Ok(value.with_context(|| format!("no {name} in the status"))?.trim().to_owned())
}

pub(crate) fn resident_kib(node: &Member) -> Result<u64> {
    let resident = field(format!("/proc/{}", node.pid()?), "RssAnon")?;
    Ok(resident.trim_end_matches(" kB").parse()?)
}

/// The interfaces, with what a node might leave on them.
pub(crate) fn interfaces(node: &Member) -> Result<String> {
    let links = node.namespace().run("ip -details -json link show")?;
    let links: Vec<serde_json::Value> = serde_json::from_str(&links)?;
    let keys = ["ifname", "mtu", "xdp", "promiscuity", "allmulti"];
    let links = links.iter().map(|link| keys.map(|key| link[key].to_string()).join(" ") + "\n");
    Ok(links.collect::<String>() + &node.namespace().run("tc qdisc show")?)
}

pub(crate) fn wait_for_count(node: &Member, counter: &str, least: u64) -> Result<()> {
    let what = format!("{counter} to reach {least} at {}", node.name());
    wait_until(&what, || Ok(node.counter(counter)? >= least))
}
