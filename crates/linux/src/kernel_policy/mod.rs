//! Finds the kernel policy that forwarded traffic would bypass.
//!
//! A datagram that we forward meets no netfilter hook, IPsec policy, routing rule, tc program
//! or queueing discipline. Each submodule reads one kind of policy from the kernel, and leaves out
//! only what cannot apply to transit IPv4. Whatever is in doubt is reported.

mod bpf;
mod changes;
mod ip_rules;
mod ipsec;
mod iptables;
mod ipvs;
mod modules;
mod nftables;
mod ruleset;
mod tc;

use std::{fmt, io};

use anyhow::anyhow;
use diagnostics::printable;
use netlink_sys::protocols::NETLINK_ROUTE;

#[doc(hidden)]
pub use self::{
    changes::{ChangeMonitor, Changes},
    ruleset::RulesetTraits,
};
use crate::netlink::{self, Request};

/// One piece of policy, named as its own tool lists it. It holds no counter or handle, so two
/// searches give equal findings as long as the policy is there.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Finding(String);

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.0))
    }
}

/// What traffic between `ports` would bypass in the calling thread's network namespace, sorted.
/// Needs `CAP_NET_ADMIN`. A port that does not exist is passed over.
pub fn find(ports: &[String]) -> anyhow::Result<Vec<Finding>> {
    Ok(survey(ports, 0)?.findings)
}

/// The part of [`find`] that is in nftables and iptables. Unlike [`find`], it never waits for the
/// RTNL lock, so it does not check whether the ports exist or have other names.
#[doc(hidden)]
pub fn find_firewall(ports: &[String]) -> anyhow::Result<Vec<Finding>> {
    let ports: Vec<_> =
        ports.iter().map(|name| PortInterface { index: 0, name: name.clone() }).collect();
    let mut findings = named("nftables", nftables::find(&ports))?;
    findings.extend(named("iptables-legacy", iptables::find())?.findings);
    findings.sort();
    Ok(findings)
}

/// The kernel's policy, with what a node must know in order to follow it.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Survey {
    /// Sorted.
    pub findings: Vec<Finding>,
    /// The interfaces of the ports that exist.
    pub ifindexes: Vec<u32>,
    /// The findings that may shape or drop a packet before the node's ingress program sees it, or
    /// after its egress program has.
    pub on_ports: Vec<PortFinding>,
    /// Some of the policy can change without a notification that [`ChangeMonitor`] would get.
    pub changes_silently: bool,
    /// An iptables-legacy rule may put a connection in a conntrack zone, or give it timeouts of its own.
    pub customises_conntrack: bool,
    /// An iptables-legacy rule reads or changes conntrack entries, as NAT does.
    pub uses_conntrack: bool,
}

/// Policy that applies to all that arrives on a port, or to all that leaves by it.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortFinding {
    pub ifindex: u32,
    pub side: Side,
    pub finding: Finding,
}

#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Ingress,
    Egress,
}

/// Like [`find`], for a node that has `own_programs` tcx programs on each side of each port.
#[doc(hidden)]
pub fn survey(ports: &[String], own_programs: u32) -> anyhow::Result<Survey> {
    let ports = named("the ports", look_up(ports))?;
    let ifindexes: Vec<_> = ports.iter().map(|port| port.index).collect();
    let mut findings = named("nftables", nftables::find(&ports))?;
    let legacy = named("iptables-legacy", iptables::find())?;
    let iptables::Legacy { customises_conntrack, uses_conntrack, .. } = legacy;
    let ipsec = named("IPsec policies", ipsec::find())?;
    findings.extend(named("routing rules", ip_rules::find())?);

    let mut on_ports = named("traffic control", tc::find(&ports))?;
    on_ports.extend(named("BPF programs", bpf::find_on_ports(&ports, own_programs))?);
    if let Some(finding) = &ipsec.in_hardware {
        let on_port =
            |&ifindex| PortFinding { ifindex, side: Side::Egress, finding: finding.clone() };
        on_ports.extend(ifindexes.iter().map(on_port));
    }
    findings.extend(on_ports.iter().map(|on_port| on_port.finding.clone()));

    let mut silent = ipsec.findings;
    silent.extend(legacy.findings);
    silent.extend(named("IPVS", ipvs::find())?);
    silent.extend(named("BPF programs", bpf::find_on_hooks())?);
    let changes_silently = !silent.is_empty();
    findings.extend(silent);

    findings.sort();
    findings.dedup();
    Ok(Survey {
        findings,
        ifindexes,
        on_ports,
        changes_silently,
        customises_conntrack,
        uses_conntrack,
    })
}

struct PortInterface {
    index: u32,
    /// The interface's main name, even if the user gave an alternative one.
    name: String,
}

fn look_up(names: &[String]) -> io::Result<Vec<PortInterface>> {
    const IFINFOMSG_LEN: usize = 16;
    let mut ports = Vec::new();
    for name in names {
        let request = Request::new(NETLINK_ROUTE, libc::RTM_GETLINK, &[0; IFINFOMSG_LEN]);
        let port = request.with_text(libc::IFLA_IFNAME, name).get(|link| {
            let name = link.after(IFINFOMSG_LEN).attribute(libc::IFLA_IFNAME)?.text();
            Some(PortInterface { index: link.u32_at(4)?, name })
        });
        ports.extend(netlink::none_if(&[libc::ENODEV], port)?);
    }
    Ok(ports)
}

/// Turns the error of a failed search into a message that says what could not be read.
fn named<T>(subject: &str, result: io::Result<T>) -> anyhow::Result<T> {
    result.map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            anyhow!("not permitted to read {subject}; run as root, or with CAP_NET_ADMIN")
        }
        _ => anyhow!("cannot read {subject}: {error}"),
    })
}

/// Says how a netfilter chain affects transit traffic; `None` for an empty chain that accepts all.
fn chain_effect(drops: bool, has_rules: bool) -> Option<&'static str> {
    match (drops, has_rules) {
        (true, _) => Some("drops by default"),
        (false, true) => Some("has rules"),
        (false, false) => None,
    }
}
