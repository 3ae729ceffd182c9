//! Parses RTM_NEWROUTE and RTM_DELROUTE messages.

use std::net::{IpAddr, Ipv4Addr};

use ahash::RandomState;
use control::routing::{KernelRoute, Target};
use ipnet::Ipv4Net;

use crate::netlink::Bytes;

pub(super) const RTMSG_LEN: usize = 12;
const RTNEXTHOP_LEN: usize = 8;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u8 = 1;
/// The bit that is set in the rank of each route of the main table.
const MAIN_TABLE: u64 = 1 << 40;

/// A route of the main or the local IPv4 table.
pub(super) struct Route {
    pub(super) prefix: Ipv4Net,
    /// One of `RTN_*`.
    pub(super) kind: u8,
    pub(super) tos: u8,
    pub(super) mtu: Option<u16>,
    pub(super) way: Way,
    table: u8,
    metric: u32,
    /// A hash of what tells this route from others with the same prefix and metric.
    identity: u32,
}

/// How a route names its next hops.
pub(super) enum Way {
    Hops(Vec<Hop>),
    /// The id of a nexthop object.
    Object(u32),
}

/// A next hop, as Linux describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hop {
    pub(super) ifindex: u32,
    pub(super) gateway: Option<IpAddr>,
    pub(super) weight: u16,
    pub(super) dead: bool,
    pub(super) encapsulates: bool,
}

impl Route {
    pub(super) fn parse(message: Bytes) -> Option<Self> {
        let [family, prefix_len, _, tos, table, protocol, scope, kind] = message.array_at(0)?;
        let (flags, attributes) = (message.u32_at(8)?, message.after(RTMSG_LEN));
        if i32::from(family) != libc::AF_INET
            || is_cloned(message)
            || !matches!(table, libc::RT_TABLE_MAIN | libc::RT_TABLE_LOCAL)
        {
            return None;
        }
        let way = match (
            attributes.u32_attribute(RTA_NH_ID),
            attributes.attribute(libc::RTA_MULTIPATH),
        ) {
            (Some(id), _) => Way::Object(id),
            (None, Some(list)) => Way::Hops(multipath(list)),
            (None, None) => {
                let ifindex = attributes.u32_attribute(libc::RTA_OIF).unwrap_or(0);
                Way::Hops(vec![hop(ifindex, flags as u8, 1, attributes)])
            }
        };
        let metrics = attributes.attribute(libc::RTA_METRICS);
        let mtu = metrics.and_then(|all| all.u32_attribute(RTAX_MTU));

        let hasher = RandomState::with_seeds(1, 2, 3, 4);
        // A route through a nexthop object is identified by the object's id alone. Its next hops and
        // even its type change with the object, while it stays the same route.
        let next = match &way {
            Way::Object(id) => u64::from(*id),
            Way::Hops(hops) => hops.iter().fold(kind.into(), |hash, hop| {
                hasher.hash_one((hash, hop.ifindex, hop.gateway, hop.weight))
            }),
        };
        let source = address(attributes, libc::RTA_PREFSRC);
        let destination = address(attributes, libc::RTA_DST).unwrap_or(Ipv4Addr::UNSPECIFIED);
        Some(Self {
            prefix: Ipv4Net::new(destination, prefix_len).ok()?,
            kind,
            tos,
            mtu: mtu.and_then(|mtu| mtu.try_into().ok()),
            way,
            table,
            metric: attributes.u32_attribute(libc::RTA_PRIORITY).unwrap_or(0),
            identity: hasher.hash_one((protocol, scope, source, mtu, next)) as u32,
        })
    }

    /// The route as a node's tables identify it, with a placeholder for its target. The lowest rank
    /// wins: the local table first, then routes for a particular TOS, then the lowest metric.
    pub(super) fn key(&self) -> KernelRoute {
        let rank = if self.is_in_local_table() { 0 } else { MAIN_TABLE }
            | u64::from(!self.tos) << 32
            | u64::from(self.metric);
        KernelRoute { prefix: self.prefix, rank, identity: self.identity, target: Target::Other }
    }

    /// The id of the route's nexthop object, if that object alone decides where its packets go.
    pub(super) fn object(&self) -> Option<u32> {
        match (&self.way, self.kind, self.tos) {
            (Way::Object(id), libc::RTN_UNICAST, 0) => Some(*id),
            _ => None,
        }
    }

    pub(super) fn is_in_local_table(&self) -> bool {
        self.table == libc::RT_TABLE_LOCAL
    }

    /// Whether Linux would use the route. It skips one whose next hops are all dead.
    pub(super) fn is_alive(&self) -> bool {
        match &self.way {
            Way::Hops(hops) => hops.iter().any(|hop| !hop.dead),
            Way::Object(_) => true,
        }
    }
}

/// The next hop in Linux's answer to a route lookup, if it would forward the datagram.
pub(super) fn chosen_hop(answer: Bytes) -> Option<Hop> {
    let ([.., kind], attributes) = (answer.array_at::<8>(0)?, answer.after(RTMSG_LEN));
    let ifindex = attributes.u32_attribute(libc::RTA_OIF)?;
    (kind == libc::RTN_UNICAST).then(|| hop(ifindex, 0, 1, attributes))
}

/// If the message is about a path MTU that Linux has learnt, the destination that it is for. Linux
/// lists each such exception to a route as a "cloned" route.
pub(super) fn path_mtu_destination(message: Bytes) -> Option<Ipv4Addr> {
    let attributes = message.after(RTMSG_LEN);
    attributes.attribute(libc::RTA_METRICS)?.attribute(RTAX_MTU)?;
    address(attributes, libc::RTA_DST).filter(|_| is_cloned(message))
}

/// The route by which the node's tables leave a destination with a learnt path MTU to Linux. It
/// ranks below the local table, and above any route of the main table.
pub(super) fn for_path_mtu(destination: Ipv4Addr) -> KernelRoute {
    KernelRoute { prefix: destination.into(), rank: MAIN_TABLE, identity: 0, target: Target::Other }
}

fn is_cloned(message: Bytes) -> bool {
    message.u32_at(8).is_some_and(|flags| flags & libc::RTM_F_CLONED != 0)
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
    // `struct rtvia` starts with the address family.
    let via = || Some(attributes.attribute(RTA_VIA)?.after(size_of::<u16>()));
    let gateway = attributes.attribute(libc::RTA_GATEWAY).or_else(via).and_then(Bytes::ip_address);
    let encapsulates = attributes.attribute(RTA_ENCAP).is_some();
    Hop { ifindex, gateway, weight, dead: flags & RTNH_F_DEAD != 0, encapsulates }
}

fn address(attributes: Bytes, kind: u16) -> Option<Ipv4Addr> {
    attributes.attribute(kind)?.array_at::<4>(0).map(Ipv4Addr::from)
}
