//! Traffic control on the ports: XDP comes before ingress filters, and AF_XDP sends past the
//! queueing disciplines. The constants are those of `linux/pkt_sched.h`.

use std::io;

use netlink_sys::protocols::NETLINK_ROUTE;

use super::{Finding, PortFinding, PortInterface, Side};
use crate::netlink::{Request, none_if};

// Offsets in `struct tcmsg`.
const INDEX: usize = 4;
const HANDLE: usize = 8;
const PARENT: usize = 12;
const INFO: usize = 16;
const HEADER_LEN: usize = 20;

const INGRESS: u32 = 0xFFFF_FFF2;
const EGRESS: u32 = 0xFFFF_FFF3;
const TCA_FQ_FLOW_MAX_RATE: u16 = 7;
/// These disciplines only queue packets. By default they limit no rate.
const PLAIN_QUEUES: [&str; 7] = ["noqueue", "mq", "pfifo_fast", "pfifo", "bfifo", "fq", "fq_codel"];

pub(super) fn find(ports: &[PortInterface]) -> io::Result<Vec<PortFinding>> {
    let qdiscs = Request::new(NETLINK_ROUTE, libc::RTM_GETQDISC, &[0; HEADER_LEN]).dump(|qdisc| {
        let port = ports.iter().find(|port| qdisc.u32_at(INDEX) == Some(port.index))?;
        let kind = qdisc.after(HEADER_LEN).attribute(libc::TCA_KIND)?.text();
        let options = qdisc.after(HEADER_LEN).attribute(libc::TCA_OPTIONS).unwrap_or_default();
        let limits_flows = kind == "fq"
            && options.u32_attribute(TCA_FQ_FLOW_MAX_RATE).is_some_and(|rate| rate != u32::MAX);
        // A default discipline, which the kernel attached by itself, has the handle 0.
        let handle = qdisc.u32_at(HANDLE).filter(|&handle| handle != 0 || limits_flows)?;
        Some((port, handle, if limits_flows { "fq maxrate".to_owned() } else { kind }))
    });

    let mut findings = Vec::new();
    for (port, handle, kind) in none_if(&[libc::EOPNOTSUPP], qdiscs)? {
        let found = |side, text| PortFinding { ifindex: port.index, side, finding: Finding(text) };
        let major = format!("{:x}:", handle >> 16);
        let parents = match kind.as_str() {
            "ingress" => vec![(INGRESS, "ingress".to_owned())],
            "clsact" => vec![(INGRESS, "ingress".to_owned()), (EGRESS, "egress".to_owned())],
            kind if PLAIN_QUEUES.contains(&kind) => vec![(handle, format!("parent {major}"))],
            kind => {
                findings.push(found(
                    Side::Egress,
                    format!("tc qdisc {kind} {major} dev {}", port.name),
                ));
                continue;
            }
        };
        for (parent, place) in parents {
            if filters_ipv4(port, parent)? {
                let side = if parent == INGRESS { Side::Ingress } else { Side::Egress };
                findings.push(found(side, format!("tc filter dev {} {place}", port.name)));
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
