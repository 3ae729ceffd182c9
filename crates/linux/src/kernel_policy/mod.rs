//! Finds the kernel policy that forwarded traffic would bypass.
//!
//! A datagram that we forward meets no netfilter hook, IPsec policy, routing rule, tc program
//! or queueing discipline. Each submodule reads one kind of policy from the kernel, and leaves out
//! only what cannot apply to transit IPv4. Whatever is in doubt is reported.

mod bpf;
mod ip_rules;
mod ipsec;
mod iptables;
mod ipvs;
mod modules;
mod nftables;
mod tc;

use std::{fmt, io};

use anyhow::anyhow;
use diagnostics::printable;
use netlink_sys::protocols::NETLINK_ROUTE;

use crate::netlink::{self, Request};

/// One piece of policy, named as its own tool lists it. It holds no counter or handle, so it stays
/// equal from one look to the next.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Finding(String);

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.0))
    }
}

/// What traffic between `ports` would bypass in the calling thread's network namespace, in order.
/// Needs `CAP_NET_ADMIN`. A port that does not exist is passed over.
pub fn find(ports: &[String]) -> anyhow::Result<Vec<Finding>> {
    let ports = named("the ports", look_up(ports))?;
    let mut findings = named("nftables", nftables::find(&ports))?;
    findings.extend(named("iptables-legacy", iptables::find())?);
    findings.extend(named("IPsec policies", ipsec::find())?);
    findings.extend(named("routing rules", ip_rules::find())?);
    findings.extend(named("traffic control", tc::find(&ports))?);
    findings.extend(named("IPVS", ipvs::find())?);
    findings.extend(named("BPF programs", bpf::find(&ports))?);
    findings.sort();
    findings.dedup();
    Ok(findings)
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

fn named<T>(subject: &str, result: io::Result<T>) -> anyhow::Result<T> {
    result.map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            anyhow!("not permitted to read {subject}; run as root, or with CAP_NET_ADMIN")
        }
        _ => anyhow!("cannot read {subject}: {error}"),
    })
}

/// Why a netfilter chain matters, if it does.
fn chain_effect(drops: bool, has_rules: bool) -> Option<&'static str> {
    match (drops, has_rules) {
        (true, _) => Some("drops by default"),
        (false, true) => Some("has rules"),
        (false, false) => None,
    }
}
