//! Traffic control on the ports: XDP comes before ingress filters, and AF_XDP sends past the
//! queueing disciplines. The constants are those of `linux/pkt_sched.h`.

use std::io;

use netlink_sys::protocols::NETLINK_ROUTE;

use super::{Finding, PortInterface};
use crate::netlink::{Request, none_if};

// In `struct tcmsg`.
const INDEX: usize = 4;
const HANDLE: usize = 8;
const PARENT: usize = 12;
const INFO: usize = 16;
const HEADER_LEN: usize = 20;

const INGRESS: u32 = 0xFFFF_FFF2;
const EGRESS: u32 = 0xFFFF_FFF3;
/// Disciplines that people choose to queue packets, not to limit or rank them.
const PLAIN_QUEUES: [&str; 7] = ["noqueue", "mq", "pfifo_fast", "pfifo", "bfifo", "fq", "fq_codel"];

pub(super) fn find(ports: &[PortInterface]) -> io::Result<Vec<Finding>> {
    let qdiscs = Request::new(NETLINK_ROUTE, libc::RTM_GETQDISC, &[0; HEADER_LEN]).dump(|qdisc| {
        let port = ports.iter().find(|port| qdisc.u32_at(INDEX) == Some(port.index))?;
        // What the kernel attached by itself has no handle.
        let handle = qdisc.u32_at(HANDLE).filter(|&handle| handle != 0)?;
        Some((port, handle, qdisc.after(HEADER_LEN).attribute(libc::TCA_KIND)?.text()))
    });

    let mut findings = Vec::new();
    for (port, handle, kind) in none_if(&[libc::EOPNOTSUPP], qdiscs)? {
        let major = format!("{:x}:", handle >> 16);
        let parents = match kind.as_str() {
            "ingress" => vec![(INGRESS, "ingress".to_owned())],
            "clsact" => vec![(INGRESS, "ingress".to_owned()), (EGRESS, "egress".to_owned())],
            kind if PLAIN_QUEUES.contains(&kind) => vec![(handle, format!("parent {major}"))],
            kind => {
                findings.push(Finding(format!("tc qdisc {kind} {major} dev {}", port.name)));
                continue;
            }
        };
        for (parent, place) in parents {
            if filters_ipv4(port, parent)? {
                findings.push(Finding(format!("tc filter dev {} {place}", port.name)));
            }
        }
    }
    Ok(findings)
}

fn filters_ipv4(port: &PortInterface, parent: u32) -> io::Result<bool> {
    let mut header = [0; HEADER_LEN];
    header[INDEX..][..4].copy_from_slice(&port.index.to_ne_bytes());
    header[PARENT..][..4].copy_from_slice(&parent.to_ne_bytes());
    let found = Request::new(NETLINK_ROUTE, libc::RTM_GETTFILTER, &header).any(|filter| {
        // The priority is in the upper half, and the EtherType in the lower.
        let protocol = filter.u32_at(INFO).map(|info| i32::from(u16::from_be(info as u16)));
        matches!(protocol, Some(libc::ETH_P_ALL | libc::ETH_P_IP))
    });
    none_if(&[libc::EOPNOTSUPP], found)
}
