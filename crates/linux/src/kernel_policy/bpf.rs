//! BPF programs that tcx or a netfilter link has attached. Neither `tc` nor `nft` lists them as rules.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dataplane::sys::{NetfilterLink, Tcx};
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::{Finding, PortInterface};
use crate::netlink::{Bytes, Request, none_if};

const TRANSIT_HOOKS: [(i32, &str); 3] = [
    (libc::NF_INET_PRE_ROUTING, "prerouting"),
    (libc::NF_INET_FORWARD, "forward"),
    (libc::NF_INET_POST_ROUTING, "postrouting"),
];

// Of `linux/netfilter/nfnetlink_hook.h`.
const NFNL_MSG_HOOK_GET: u16 = 12 << 8;
const NFNLA_HOOK_HOOKNUM: u16 = 1;
const NFNLA_HOOK_CHAIN_INFO: u16 = 6;
const NFNLA_HOOK_INFO_TYPE: u16 = 2;
const NFNL_HOOK_TYPE_BPF: u32 = 2;

pub(super) fn find(ports: &[PortInterface]) -> io::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for PortInterface { index, name } in ports {
        for (place, word) in [(Tcx::Ingress, "ingress"), (Tcx::Egress, "egress")] {
            let absent = [libc::EINVAL, libc::ENOENT, libc::ENODEV, libc::ENOSYS];
            if none_if(&absent, place.count(*index))? > 0 {
                findings.push(Finding(format!("BPF program at tcx/{word} dev {name}")));
            }
        }
    }
    for (hook, name) in TRANSIT_HOOKS {
        if has_netfilter_link(hook as u32)? {
            findings.push(Finding(format!("BPF program at netfilter hook {name}")));
        }
    }
    Ok(findings)
}

fn has_netfilter_link(hook: u32) -> io::Result<bool> {
    /// Each question to a kernel without `nfnetlink_hook` would have it look for the module.
    static LISTS_HOOKS: AtomicBool = AtomicBool::new(true);
    if LISTS_HOOKS.load(Relaxed) {
        match is_listed(hook) {
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EPROTONOSUPPORT)) =>
            {
                LISTS_HOOKS.store(false, Relaxed);
            }
            result => return result,
        }
    }
    // A node has the right to this only while it starts, and only as plain root.
    for link in none_if(&[libc::EPERM, libc::ENOSYS], NetfilterLink::all())? {
        if (link.family, link.hook) == (libc::NFPROTO_IPV4 as u32, hook)
            && link.is_in_this_namespace()?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// As `nft list hooks` asks.
fn is_listed(hook: u32) -> io::Result<bool> {
    let header = [libc::NFPROTO_IPV4 as u8, 0, 0, 0];
    let kind = |entry: Bytes| {
        let owner = entry.after(header.len()).attribute(NFNLA_HOOK_CHAIN_INFO)?;
        owner.u32_attribute(NFNLA_HOOK_INFO_TYPE).map(u32::from_be)
    };
    Request::new(NETLINK_NETFILTER, NFNL_MSG_HOOK_GET, &header)
        .with_value(NFNLA_HOOK_HOOKNUM, &hook.to_be_bytes())
        .any(|entry| kind(entry) == Some(NFNL_HOOK_TYPE_BPF))
}
