//! Why some routes are left to Linux, for the log.

use std::collections::VecDeque;

use control::routing::Target;
use ipnet::Ipv4Net;

/// A host of containers has thousands of interfaces, and the log needs only the first few.
const MAX_INTERFACES: usize = 16;

/// A route that only Linux can follow. It is the first that was seen with its reason.
#[derive(Clone, Copy, Debug)]
pub struct SlowRoute {
    /// `None` if the cause is a change to a nexthop object, which may affect many routes.
    pub prefix: Option<Ipv4Net>,
    pub reason: SlowReason,
}

/// Why only Linux can follow a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlowReason {
    /// A next hop is on the interface with this index, which is not a port.
    Interface(u32),
    /// A next hop has a lightweight tunnel, such as MPLS or BPF.
    Encapsulation,
    /// A gateway has a loopback address.
    Gateway,
    /// The route is for some TOS values only.
    Tos,
    /// Its type is `throw`, `multicast` or another that is seldom used.
    Type,
    /// Linux has learnt a path MTU for this destination, and `ip_forward_use_pmtu` is on.
    #[doc(hidden)]
    PathMtu,
}

#[derive(Default)]
pub(super) struct SlowRoutes {
    known: Vec<SlowReason>,
    new: VecDeque<SlowRoute>,
}

impl SlowRoutes {
    /// Queues the route for the log if its reason is new. Returns the target that leaves it to Linux.
    pub(super) fn note(&mut self, prefix: Option<Ipv4Net>, reason: SlowReason) -> Target {
        let has_room =
            self.known.len() < MAX_INTERFACES || !matches!(reason, SlowReason::Interface(_));
        if has_room && !self.known.contains(&reason) {
            self.known.push(reason);
            self.new.push_back(SlowRoute { prefix, reason });
        }
        Target::Other
    }

    pub(super) fn poll(&mut self) -> Option<SlowRoute> {
        self.new.pop_front()
    }
}
