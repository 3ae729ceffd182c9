//! Checks by the nodes' counters that a measurement measured what its row says.
//!
//! A node that lacks a label routes, and one that cannot redirect leaves the packet to Linux. The
//! packets arrive all the same, so only the counters can tell.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, ensure};
use api::{CounterRow, Request, Socket};
use lab::{Lab, Member};

use crate::forwarder::{Case, Forwarder, Job};

/// Linux's own count of the datagrams that it forwarded, from `/proc/net/snmp`.
const BY_LINUX: &str = "ForwDatagrams";
const UNJUDGED: &str = "to_kernel_unjudged";

type Counts = BTreeMap<String, u64>;

/// Reads a node's counters, faster than a `show` command could.
pub(crate) struct Counters(Socket);

/// The counters of a lab's nodes, as they were before a measurement.
pub(crate) struct Audit<'a> {
    lab: &'a Lab,
    case: Case,
    before: Vec<Counts>,
    excuses_unjudged: bool,
}

/// What is at the end of the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Receiver {
    Reflector,
    /// Its veth takes no frames from XDP.
    UntouchedHost,
}

impl Counters {
    pub(crate) fn of(node: &Member) -> Result<Self> {
        Ok(Self(Socket { given: Some(node.namespace().enter(|| Socket::default().path())?) }))
    }

    pub(crate) fn get(&self, name: &str) -> Result<usize> {
        Ok(self.all()?.remove(name).with_context(|| format!("no counter {name}"))? as usize)
    }

    fn all(&self) -> Result<Counts> {
        let rows = self.0.ask::<CounterRow>(&Request::Counters)?;
        rows.map(|row| row.map(|row| (row.name, row.value))).collect()
    }
}

impl<'a> Audit<'a> {
    pub(crate) fn begin(lab: &'a Lab, case: Case) -> Result<Self> {
        let before = lab.nodes().map(|node| read(node, case.forwarder)).collect::<Result<_>>()?;
        Ok(Self { lab, case, before, excuses_unjudged: false })
    }

    /// Beside a firewall, a node may at any time have Linux judge a flow anew. That is part of its
    /// job and of its rate, so this lets those packets pass the audit.
    pub(crate) fn excuse_unjudged(self) -> Self {
        Self { excuses_unjudged: true, ..self }
    }

    /// Fails unless every node did its job for the `packets` that have arrived since `begin`.
    pub(crate) fn finish(self, packets: u64, receiver: Receiver) -> Result<()> {
        for (position, (node, before)) in self.lab.nodes().zip(&self.before).enumerate() {
            let mut counted = read(node, self.case.forwarder)?;
            for (name, count) in &mut counted {
                *count = count.saturating_sub(before.get(name).copied().unwrap_or(0));
            }
            let excused = counted.get(UNJUDGED).filter(|_| self.excuses_unjudged);
            let packets = packets.saturating_sub(excused.copied().unwrap_or(0));
            check(&evidence(self.case, position, receiver), &counted, packets)
                .with_context(|| format!("{} did not do its job", node.name()))?;
        }
        Ok(())
    }
}

/// The counters that each packet must advance at one node. Other programs have none.
fn evidence(case: Case, position: usize, receiver: Receiver) -> Vec<&'static str> {
    let action = match case.job_at(position) {
        Job::Push => "pushed",
        Job::Swap => "swapped",
        Job::Pop => "popped",
        Job::Route | Job::Forward | Job::Path => "routed",
    };
    let faces_host = receiver == Receiver::UntouchedHost && position + 1 == case.nodes;
    match case.forwarder {
        Forwarder::CutthruOffload if faces_host => vec!["to_kernel_no_redirect", BY_LINUX],
        Forwarder::CutthruOffload => vec![action, "offloaded"],
        Forwarder::Linux | Forwarder::LinuxNoTso => vec![BY_LINUX],
        forwarder if forwarder.is_cutthru() => vec![action],
        _ => Vec::new(),
    }
}

fn check(evidence: &[&str], counted: &Counts, packets: u64) -> Result<()> {
    // A frame that was given up for lost may still arrive during the next measurement.
    let slack = packets / 100;
    let count = |name: &str| counted.get(name).copied().unwrap_or(0);
    for &name in evidence {
        let count = count(name);
        ensure!(count + slack >= packets, "{packets} packets arrived, but {name} rose by {count}");
    }
    let by_linux = count(BY_LINUX);
    ensure!(
        !evidence.is_empty() || by_linux <= slack,
        "Linux forwarded {by_linux} of {packets} packets"
    );
    Ok(())
}

fn read(node: &Member, forwarder: Forwarder) -> Result<Counts> {
    let mut counts =
        if forwarder.is_cutthru() { Counters::of(node)?.all()? } else { Counts::new() };
    let snmp = node.namespace().enter(|| fs::read_to_string("/proc/thread-self/net/snmp"))?;
    // The first line names IP's counters, and the second has their values.
    let mut lines = snmp.lines().map(str::split_whitespace);
    let mut columns = lines.next().into_iter().flatten().zip(lines.next().into_iter().flatten());
    let (_, value) =
        columns.find(|&(name, _)| name == BY_LINUX).context("cannot read /proc/net/snmp")?;
    counts.insert(BY_LINUX.to_owned(), value.parse()?);
    Ok(counts)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the middle one of three nodes passes, after 1,000 packets.
    fn core_passes(forwarder: Forwarder, counted: &[(&str, u64)]) -> bool {
        let counted = counted.iter().map(|&(name, count)| (name.to_owned(), count)).collect();
        check(&evidence(Case::path(forwarder, 3), 1, Receiver::Reflector), &counted, 1000).is_ok()
    }

    #[test]
    fn a_core_that_routes_some_flows_is_refused() {
        assert!(core_passes(Forwarder::Cutthru, &[("swapped", 1000)]));
        assert!(!core_passes(Forwarder::Cutthru, &[("swapped", 900), ("routed", 100)]));
    }

    #[test]
    fn offload_that_leaves_the_work_to_a_worker_is_refused() {
        assert!(core_passes(Forwarder::CutthruOffload, &[("swapped", 1000), ("offloaded", 1000)]));
        assert!(!core_passes(Forwarder::CutthruOffload, &[("swapped", 1000)]));
    }

    #[test]
    fn an_xdp_router_that_leaves_the_work_to_linux_is_refused() {
        assert!(core_passes(Forwarder::XdpRouter, &[(BY_LINUX, 0)]));
        assert!(!core_passes(Forwarder::XdpRouter, &[(BY_LINUX, 1000)]));
    }
}
