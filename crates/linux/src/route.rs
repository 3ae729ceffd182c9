//! Reads a route message.

use std::net::Ipv4Addr;

use ahash::RandomState;
use control::routing::{KernelRoute, NextHop, Target};
use dataplane::PortId;
use ipnet::Ipv4Net;

use crate::netlink::Bytes;

pub(crate) const RTMSG_LEN: usize = 12;
const RTNEXTHOP_LEN: usize = 8;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u8 = 1;

#[derive(Clone, Copy, Debug)]
struct Hop {
    ifindex: u32,
    gateway: Option<Ipv4Addr>,
    weight: u16,
    dead: bool,
    /// It has a tunnel's encapsulation, or an IPv6 gateway.
    exotic: bool,
}

/// The route, and whether Linux would use it. `None` if it is not of the main or local IPv4 table.
pub(crate) fn parse(
    message: Bytes,
    port_of: impl Fn(u32) -> Option<PortId>,
) -> Option<(KernelRoute, bool)> {
    let [family, prefix_len, _, tos, table, protocol, scope, kind] = message.array_at(0)?;
    let (flags, attributes) = (message.u32_at(8)?, message.after(RTMSG_LEN));
    if i32::from(family) != libc::AF_INET
        || flags & libc::RTM_F_CLONED != 0
        || !matches!(table, libc::RT_TABLE_MAIN | libc::RT_TABLE_LOCAL)
    {
        return None;
    }
    let destination = address(attributes, libc::RTA_DST).unwrap_or(Ipv4Addr::UNSPECIFIED);
    let hops = match attributes.attribute(libc::RTA_MULTIPATH) {
        Some(list) => multipath(list),
        None => vec![hop(
            attributes.u32_attribute(libc::RTA_OIF).unwrap_or(0),
            flags as u8,
            1,
            attributes,
        )],
    };
    let alive = || hops.iter().filter(|hop| !hop.dead);
    let next_hop = |hop: &Hop| {
        let port = port_of(hop.ifindex).filter(|_| !hop.exotic)?;
        Some(NextHop { port, gateway: hop.gateway, weight: hop.weight })
    };
    let mtu = attributes.attribute(libc::RTA_METRICS).and_then(|all| all.u32_attribute(RTAX_MTU));
    let target = match (kind, alive().map(next_hop).collect()) {
        // One route for some TOS values leaves the whole prefix to Linux.
        _ if tos != 0 => Target::Other,
        (libc::RTN_UNICAST, Some(next_hops)) => {
            Target::Forward { next_hops, mtu: mtu.and_then(|mtu| mtu.try_into().ok()) }
        }
        (libc::RTN_LOCAL | libc::RTN_BROADCAST, _) => Target::Local,
        (libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT, _) => Target::Reject,
        _ => Target::Other,
    };

    let metric = attributes.u32_attribute(libc::RTA_PRIORITY).unwrap_or(0);
    let rank =
        u64::from(table == libc::RT_TABLE_MAIN) << 40 | u64::from(!tos) << 32 | u64::from(metric);
    // A nexthop object can change under a route that stays the same.
    let way = attributes.u32_attribute(RTA_NH_ID).ok_or_else(|| {
        hops.iter().map(|hop| (hop.ifindex, hop.gateway, hop.weight)).collect::<Vec<_>>()
    });
    let (kind, source) = (way.is_err().then_some(kind), address(attributes, libc::RTA_PREFSRC));
    let identity = RandomState::with_seeds(1, 2, 3, 4)
        .hash_one((kind, protocol, scope, source, mtu, way)) as u32;
    let prefix = Ipv4Net::new(destination, prefix_len).ok()?;
    Some((KernelRoute { prefix, rank, identity, target }, alive().next().is_some()))
}

fn multipath(mut list: Bytes) -> Vec<Hop> {
    let next = || {
        let ([_, _, flags, weight], ifindex) = (list.array_at(0)?, list.u32_at(4)?);
        let attributes = list.take(RTNEXTHOP_LEN, list.u16_at(0)?.into())?;
        Some(hop(ifindex, flags, u16::from(weight) + 1, attributes))
    };
    std::iter::from_fn(next).collect()
}

fn hop(ifindex: u32, flags: u8, weight: u16, attributes: Bytes) -> Hop {
    let exotic = attributes.attributes().any(|(kind, _)| matches!(kind, RTA_VIA | RTA_ENCAP));
    let gateway = address(attributes, libc::RTA_GATEWAY);
    Hop { ifindex, gateway, weight, dead: flags & RTNH_F_DEAD != 0, exotic }
}

fn address(attributes: Bytes, kind: u16) -> Option<Ipv4Addr> {
    attributes.attribute(kind)?.array_at::<4>(0).map(Ipv4Addr::from)
}
