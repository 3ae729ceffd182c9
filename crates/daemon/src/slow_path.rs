//! Traffic that goes through Linux: says once in the log why, if the reason is a lasting one.

use dataplane::{Counter, Counters};
use diagnostics::printable;
use linux::interface;
use linux::mirror::{SlowReason, SlowRoute};
use tracing::info;

use crate::Daemon;

/// A reason lasts if it sends this many packets to Linux between two heartbeats,
const MANY_PACKETS: u64 = 20;
/// or some in each of this many.
const MANY_HEARTBEATS: u8 = 3;

/// Each counter that can stand for such a reason, with the reason and any remedy.
const REASONS: [(Counter, &str); 15] = [
    (
        Counter::ToKernelOtherRoute,
        "its route is one that only Linux can follow; see `cutthru show routes`",
    ),
    (Counter::ToKernelNoRoute, "the main table has no route for it, or one that rejects it"),
    (Counter::ToKernelNoNeighbour, "its next hop does not answer ARP or neighbour discovery"),
    (Counter::ToKernelTooBig, "it is larger than the next link's MTU"),
    (Counter::ToKernelOptions, "it has IP options"),
    (Counter::ToKernelProtocol, "it is for a DHCP client, which may be on this host"),
    (Counter::ToKernelSctp, "it is SCTP on a virtual link, where its CRC may be unfinished"),
    (
        Counter::ToKernelSegments,
        "it reaches a port in generic mode as frames of many segments; turn off TSO at its sender, or GRO beneath the port",
    ),
    (Counter::ToKernelMartian, "it has an address that is not normally forwarded"),
    (
        Counter::ToKernelReversePath,
        "rp_filter is on, and the route back to its source is not by the port",
    ),
    (
        Counter::ToKernelSamePort,
        "it leaves by the port that it came from; if hosts need no ICMP redirects, turn off send_redirects for the port and for `all`",
    ),
    (
        Counter::ToKernelMultipath,
        "it has a multipath route, and is an ICMP error or of a host pair whose path is not known yet",
    ),
    (
        Counter::ToKernelPartial,
        "it reaches a port in generic mode with its checksum unfinished; turn off checksum offload at its sender",
    ),
    (Counter::ToKernelMpls, "it has an MPLS label that this node did not grant"),
    (
        Counter::ToKernelNoRedirect,
        "its outgoing port cannot send frames from XDP; on veth, run `ethtool -K PEER gro on`",
    ),
];

#[derive(Default)]
pub(crate) struct SlowPaths([History; REASONS.len()]);

#[derive(Clone, Copy, Default)]
struct History {
    count: u64,
    /// Heartbeats in a row in which the count rose.
    rises: u8,
    is_logged: bool,
}

impl SlowPaths {
    /// To be called at each heartbeat.
    pub(crate) fn log_traffic(&mut self, counters: &Counters) {
        for (history, (counter, reason)) in self.0.iter_mut().zip(REASONS) {
            let packets = counters[counter].saturating_sub(history.count);
            history.count = counters[counter];
            history.rises = if packets > 0 { history.rises.saturating_add(1) } else { 0 };
            // A burst to a neighbour that is just being resolved says nothing, nor does one whose
            // path is just being asked for.
            let is_passing =
                matches!(counter, Counter::ToKernelNoNeighbour | Counter::ToKernelMultipath);
            let is_burst = packets >= MANY_PACKETS && !is_passing;
            if !history.is_logged && (is_burst || history.rises >= MANY_HEARTBEATS) {
                history.is_logged = true;
                info!(
                    "some traffic goes the slow way, through Linux ({}): {reason}",
                    counter.name()
                );
            }
        }
    }

    /// A line about a route has given a better reason than the counter's.
    fn note_slow_route(&mut self) {
        let mut all = self.0.iter_mut().zip(REASONS);
        let found = all.find(|(_, (counter, _))| *counter == Counter::ToKernelOtherRoute);
        found.into_iter().for_each(|(history, _)| history.is_logged = true);
    }
}

impl Daemon {
    pub(crate) fn log_slow_routes(&mut self) {
        while let Some(SlowRoute { prefix, reason }) = self.mirror.poll_slow_route() {
            let reason = match reason {
                SlowReason::Interface(index) => {
                    // A port that is left to Linux has had its own line.
                    let name = interface::name_of(index);
                    let Some(name) = name.filter(|name| self.ports.named(name).is_err()) else {
                        continue;
                    };
                    format!("a next hop is on {}, which is not a port", printable(&name))
                }
                SlowReason::Encapsulation => "a next hop has an encapsulation".to_owned(),
                SlowReason::Gateway => "a gateway has a loopback address".to_owned(),
                SlowReason::Tos => "it depends on the TOS".to_owned(),
                SlowReason::Type => "it is of a type that only Linux knows".to_owned(),
                SlowReason::PathMtu => {
                    "Linux has learnt a path MTU for it, and ip_forward_use_pmtu is on".to_owned()
                }
            };
            let route =
                prefix.map_or("a route".to_owned(), |prefix| format!("the route to {prefix}"));
            info!("{route}, and any like it, goes the slow way, through Linux: {reason}");
            self.slow_paths.note_slow_route();
        }
    }
}
