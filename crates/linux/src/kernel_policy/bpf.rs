//! BPF programs that tcx or a netfilter link has attached. Neither `tc` nor `nft` lists them as rules.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dataplane::sys::{NetfilterLink, Tcx};
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::{Finding, PortFinding, PortInterface, Side};
use crate::netlink::{Bytes, Request, none_if};

const TRANSIT_HOOKS: [(i32, &str); 3] = [
    (libc::NF_INET_PRE_ROUTING, "prerouting"),
    (libc::NF_INET_FORWARD, "forward"),
    (libc::NF_INET_POST_ROUTING, "postrouting"),
];

// These constants are from `linux/netfilter/nfnetlink_hook.h`.
const NFNL_MSG_HOOK_GET: u16 = 12 << 8;
const NFNLA_HOOK_HOOKNUM: u16 = 1;
const NFNLA_HOOK_CHAIN_INFO: u16 = 6;
const NFNLA_HOOK_INFO_TYPE: u16 = 2;
const NFNL_HOOK_TYPE_BPF: u32 = 2;

/// `own` is the number of programs on each side of a port that are the node's, and so no policy.
pub(super) fn find_on_ports(ports: &[PortInterface], own: u32) -> io::Result<Vec<PortFinding>> {
    let mut findings = Vec::new();
    for PortInterface { index, name } in ports {
        for (place, side, word) in
            [(Tcx::Ingress, Side::Ingress, "ingress"), (Tcx::Egress, Side::Egress, "egress")]
        {
            let absent = [libc::EINVAL, libc::ENOENT, libc::ENODEV, libc::ENOSYS];
            if none_if(&absent, place.count(*index))? > own {
                let finding = Finding(format!("BPF program at tcx/{word} dev {name}"));
                findings.push(PortFinding { ifindex: *index, side, finding });
            }
        }
    }
    Ok(findings)
}

pub(super) fn find_on_hooks() -> io::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for (hook, name) in TRANSIT_HOOKS {
        if has_netfilter_link(hook as u32)? {
            findings.push(Finding(format!("BPF program at netfilter hook {name}")));
        }
    }
    Ok(findings)
}

fn has_netfilter_link(hook: u32) -> io::Result<bool> {
    /// Cleared once the kernel turns out to lack `nfnetlink_hook`, since each further request would
    /// make it run `modprobe` again.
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
    // Listing all links takes CAP_SYS_ADMIN, which a node has only as root and only while it starts.
    for link in none_if(&[libc::EPERM, libc::ENOSYS], NetfilterLink::all())? {
        if (link.family, link.hook) == (libc::NFPROTO_IPV4 as u32, hook)
            && link.is_in_this_namespace()?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether the kernel lists a BPF program on the hook. `nft list hooks` makes the same request.
fn is_listed(hook: u32) -> io::Result<bool> {
    let header = [libc::NFPROTO_IPV4 as u8, 0, 0, 0];
    let kind = |entry: Bytes| {
        let owner = entry.after(header.len()).attribute(NFNLA_HOOK_CHAIN_INFO)?;
        owner.big_endian_attribute(NFNLA_HOOK_INFO_TYPE)
    };
    Request::new(NETLINK_NETFILTER, NFNL_MSG_HOOK_GET, &header)
        .with_value(NFNLA_HOOK_HOOKNUM, &hook.to_be_bytes())
        .any(|entry| kind(entry) == Some(NFNL_HOOK_TYPE_BPF))
}
