//! What a node does about a firewall or other kernel policy: the `kernel-policy` key.
//!
//! A thread (`watcher`) searches for policy several times a second. With `refuse`, the dataplane's
//! gate is shut while there is any. With `bypass`, the log says what is bypassed. With `follow`, the
//! gate lets through the flows that Linux has forwarded: `follower` gathers Linux's verdicts,
//! `admissions` decides on them, and `lease` says for how long they hold.

mod admissions;
mod follower;
mod lease;
mod reason;
mod watcher;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use control::config::{Config, KernelPolicy};
use dataplane::{Command, Gate, PortId};
use diagnostics::printable;
use linux::kernel_policy::{self, Finding};
use tracing::{info, warn};

use self::follower::Follower;
use self::watcher::{News, Search, Watcher, WatcherHandle};
use crate::Daemon;

const MAX_NAMED: usize = 6;
/// With `refuse`, this many failed searches in a row count as policy.
const MAX_FAILURES: u32 = 2;
/// With `refuse`, policy counts as gone once it has not been seen for this long. A script that reloads
/// a firewall leaves it empty for a moment, and the node must not take over then.
const HOLD_DOWN: Duration = Duration::from_millis(400);
const SHUT: Gate = Gate { generation: 0, until: Duration::ZERO };

pub(crate) struct PolicyMonitor {
    /// Until its thread starts.
    watcher: Option<Watcher>,
    handle: WatcherHandle,
    follower: Option<Follower>,
    findings: Vec<Finding>,
    /// Searches in a row that have failed.
    failures: u32,
    /// With `refuse`, why Linux forwards everything for now.
    handed_back: Option<String>,
    policy_seen_at: Option<Instant>,
    /// With `bypass` and offload, whether what leaves by each port last went through Linux.
    meets_policy: BTreeMap<PortId, bool>,
}

impl PolicyMonitor {
    /// Refuses to start beside policy, or prepares to follow it, or notes what will be bypassed.
    pub(crate) fn check(config: &Config) -> Result<Self> {
        let ports: Vec<_> = config.ports.iter().map(|port| port.name.clone()).collect();
        let survey = kernel_policy::survey(&ports, 0)?;
        let (mut watcher, handle) = Watcher::new(config.kernel_policy, ports);
        let follower = match config.kernel_policy {
            KernelPolicy::Refuse if !survey.findings.is_empty() => return refuse(&survey.findings),
            KernelPolicy::Refuse | KernelPolicy::Bypass => None,
            KernelPolicy::Follow => {
                if !config.multicast.is_empty() {
                    warn!(
                        "[[multicast]] has no effect while the node follows kernel policy, since Linux gets all multicast"
                    );
                }
                let (follower, programs) = Follower::open(config)?;
                watcher.follow(programs, &survey.ifindexes)?;
                Some(follower)
            }
        };
        Ok(Self {
            watcher: Some(watcher),
            handle,
            follower,
            findings: survey.findings,
            failures: 0,
            handed_back: None,
            policy_seen_at: None,
            meets_policy: BTreeMap::new(),
        })
    }

    /// Refuses new ports that have policy of their own. It waits for the RTNL lock.
    pub(crate) fn check_ports(old: &[String], added: &[String]) -> Result<()> {
        let before: BTreeSet<_> = kernel_policy::find(old)?.into_iter().collect();
        let mut found = kernel_policy::find(&[old, added].concat())?;
        found.retain(|finding| !before.contains(finding));
        if found.is_empty() { Ok(()) } else { refuse(&found) }
    }

    /// Starts the watcher's thread, which calls `wake` when it has news.
    pub(crate) fn watch(
        &mut self,
        registry: &mio::Registry,
        wake: impl Fn() + Clone + Send + 'static,
    ) -> Result<()> {
        match (&self.follower, self.findings.as_slice()) {
            (Some(_), []) => info!("following kernel policy, of which there is none so far"),
            (Some(_), findings) => info!("following kernel policy: {}", list(findings)),
            (None, []) => {}
            (None, findings) => warn!("forwarded traffic bypasses {}", list(findings)),
        }
        self.follower.iter().try_for_each(|follower| follower.wake_on(registry))?;
        let started = self.watcher.take().map_or(Ok(()), |watcher| watcher.start(wake));
        started.context("cannot start a thread")
    }

    pub(crate) fn set_ports(&self, names: Vec<String>) {
        self.handle.set_ports(names);
    }

    /// Why Linux forwards everything for now, if it does.
    pub(crate) fn handed_back(&self) -> Option<&str> {
        self.handed_back.as_deref()
    }

    /// The name, description and value of each gauge.
    pub(crate) fn gauges(&self) -> [(&'static str, &'static str, usize); 3] {
        [
            (
                "kernel_policies",
                "firewall chains and other kernel policy that concern transit traffic",
                self.findings.len(),
            ),
            (
                "handed_back",
                "1 while Linux forwards everything, because kernel policy has appeared",
                self.handed_back.is_some().into(),
            ),
            (
                "admitted_flows",
                "flows that Linux has let through, and that the node now forwards",
                self.follower.as_ref().map_or(0, Follower::admitted_flows),
            ),
        ]
    }
}

impl Daemon {
    /// To be called in every turn. Returns whether work is left over.
    pub(crate) fn follow_kernel_policy(&mut self) -> bool {
        while let Some(news) = self.policy_monitor.handle.poll() {
            match news {
                News::Search(search) => self.handle_search(search),
                News::Failure(error) => {
                    self.handle_failed_search(&printable(&format!("{error:#}")))
                }
                News::Firewall(findings) if self.policy_monitor.handed_back.is_none() => {
                    self.hand_back(&would_bypass(&findings));
                }
                News::Firewall(_) => self.policy_monitor.policy_seen_at = Some(Instant::now()),
            }
        }
        if self.config.kernel_policy == KernelPolicy::Bypass && self.config.offload {
            self.log_ports_that_change_sides();
        }
        self.follow_verdicts()
    }

    fn handle_search(&mut self, search: Search) {
        let monitor = &mut self.policy_monitor;
        monitor.failures = 0;
        let findings = &search.survey.findings;
        let known = std::mem::replace(&mut monitor.findings, findings.clone());
        let mut new = findings.clone();
        new.retain(|finding| known.binary_search(finding).is_err());
        match self.config.kernel_policy {
            KernelPolicy::Refuse if !findings.is_empty() => self.hand_back(&would_bypass(findings)),
            KernelPolicy::Refuse => {
                if monitor.policy_seen_at.take_if(|at| *at + HOLD_DOWN < search.began).is_some() {
                    monitor.handed_back = None;
                    self.dataplane.send(Command::Gate(None));
                    info!("the kernel policy is gone, so the node forwards again");
                }
            }
            KernelPolicy::Bypass if new.is_empty() => {}
            KernelPolicy::Bypass => warn!(
                "forwarded traffic bypasses new kernel policy: {}; run with --follow-kernel-policy to have it applied",
                list(&new)
            ),
            KernelPolicy::Follow => {
                if !new.is_empty() {
                    info!("following new kernel policy: {}", list(&new));
                }
                let searched_at = search.began.saturating_duration_since(self.origin);
                if let Some(follower) = &mut monitor.follower {
                    follower.handle_search(search, searched_at, self.origin.elapsed());
                }
            }
        }
    }

    fn handle_failed_search(&mut self, error: &str) {
        let monitor = &mut self.policy_monitor;
        monitor.failures = monitor.failures.saturating_add(1);
        match (self.config.kernel_policy, monitor.failures) {
            (KernelPolicy::Refuse, MAX_FAILURES..) => self.hand_back(error),
            // Without searches, the lease of the admissions runs out by itself.
            (KernelPolicy::Follow, 1) => warn!("Linux forwards everything for now: {error}"),
            (KernelPolicy::Bypass, 1) => warn!("new kernel policy may go unnoticed: {error}"),
            _ => {}
        }
    }

    /// Shuts the gate. The adjacencies stay up, and frames that still arrive with a label are popped
    /// and given to Linux, so nothing is lost.
    fn hand_back(&mut self, cause: &str) {
        let status = format!("Linux forwards everything for now: {cause}");
        self.policy_monitor.policy_seen_at = Some(Instant::now());
        let before = self.policy_monitor.handed_back.replace(status.clone());
        if before.as_ref() != Some(&status) {
            warn!("{status}");
        }
        if before.is_none() {
            self.dataplane.send(Command::Gate(Some(SHUT)));
            self.node.reclaim(None, None, self.now());
        }
    }

    /// XDP hands Linux the frames for a port that cannot send them, and there they meet the policy
    /// that all others bypass. On veth, that depends on a setting of the other end.
    fn log_ports_that_change_sides(&mut self) {
        let PolicyMonitor { findings, meets_policy, .. } = &mut self.policy_monitor;
        if findings.is_empty() || self.phase != crate::Phase::Forwarding {
            return;
        }
        for port in
            self.ports.all.iter().filter(|port| port.settings.as_ref().is_some_and(|s| s.up))
        {
            let meets = !self.dataplane.offloads_to(port.id);
            let name = || printable(&port.config.name);
            match (meets_policy.insert(port.id, meets).unwrap_or(false), meets) {
                (false, true) => warn!(
                    "{}: what leaves here now meets the kernel policy, since the port cannot send frames from XDP",
                    name()
                ),
                (true, false) => warn!(
                    "{}: what leaves here now bypasses the kernel policy, since the port can send frames from XDP",
                    name()
                ),
                _ => {}
            }
        }
    }
}

fn would_bypass(findings: &[Finding]) -> String {
    let remedy = "remove that, or run with --follow-kernel-policy";
    format!("the node would bypass {}; {remedy}", list(findings))
}

fn refuse<T>(findings: &[Finding]) -> Result<T> {
    bail!(
        "forwarded traffic would bypass {}; run with --follow-kernel-policy to have it applied, or with --bypass-kernel-policy",
        list(findings)
    )
}

fn list(findings: &[Finding]) -> String {
    let mut names: Vec<_> =
        findings.iter().take(MAX_NAMED).map(|finding| format!("[{finding}]")).collect();
    names.extend(
        (findings.len() > MAX_NAMED).then(|| format!("and {} more", findings.len() - MAX_NAMED)),
    );
    names.join(", ")
}
