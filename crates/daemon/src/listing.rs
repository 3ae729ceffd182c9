//! Streams the two tables that can have a million rows.

use std::time::Duration;

use api::{Action, FlowRow, ListedFlow, RouteRow};
use control::routing::{Routing, STAND_INS};
use control::{FlowCursor, FlowEntry};
use dataplane::xdp::TraceFilter;
use dataplane::{Path, Reading, Route, Tick, Usage, UsageKey};
use ipnet::Ipv4Net;
use shim_atm::FlowType;

use crate::clients::{Client, ClientId};
use crate::job::{FlowListing, Job, RouteListing};
use crate::monitor::seconds;
use crate::{Daemon, PendingRead};

/// Rows in one turn. The workers read that many flows' counts between batches of packets.
const STEP: usize = 512;
/// By this time after a Redirect, the peer should be using its label.
const REDIRECT_TRANSIT: Duration = Duration::from_millis(500);

impl FlowListing {
    pub(crate) fn new(filter: TraceFilter) -> Self {
        Self { filter, cursor: Some(FlowCursor::default()), unread: 0, pushed: None }
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.unread == 0
    }

    fn wants(&self, entry: &FlowEntry) -> bool {
        let sides = || entry.incoming.iter().chain(&entry.outgoing);
        self.filter.port.is_none_or(|only| sides().any(|&(port, _)| port == only))
            && self.filter.label.is_none_or(|only| sides().any(|&(_, label)| label == only))
            && self
                .filter
                .matches_flow(Some(entry.flow).filter(|flow| flow.kind() != FlowType::Type0))
    }
}

impl RouteListing {
    pub(crate) fn new(routing: &Routing) -> Self {
        let mut prefixes: Vec<_> = routing.prefixes().collect();
        prefixes.sort_unstable_by_key(|prefix| (prefix.addr().to_bits(), prefix.prefix_len()));
        Self(prefixes.into_iter())
    }
}

impl Daemon {
    /// Returns whether the last row is out.
    pub(crate) fn list_flows(&mut self, client: ClientId, listing: &mut FlowListing) -> bool {
        if let (0, Some(mut cursor)) = (listing.unread, listing.cursor) {
            let mut entries = Vec::new();
            listing.cursor =
                self.node.list_flows(&mut cursor, STEP, &mut entries).then_some(cursor);
            entries.retain(|entry| listing.wants(entry));
            listing.unread = entries.len();
            for entry in entries {
                for meter in pushed_meter(&entry).into_iter().chain([entry.meter]) {
                    self.read(meter, PendingRead::Flow(client, entry));
                }
            }
        }
        listing.unread == 0 && listing.cursor.is_none()
    }

    pub(crate) fn send_flow(&mut self, client: ClientId, entry: &FlowEntry, reading: Reading) {
        let job = self.clients.all.get_mut(&client).map(|client| &mut client.job);
        let Some(Job::Flows(listing)) = job else { return };
        let pushed = listing.pushed.take();
        if pushed.is_none() && pushed_meter(entry).is_some() {
            return listing.pushed = Some(reading.usage);
        }
        listing.unread -= 1;
        let row = self.listed_flow(entry, reading, pushed);
        if let Some(client) = self.clients.all.get_mut(&client) {
            client.row(row);
        }
    }

    /// Returns whether the last row is out.
    pub(crate) fn list_routes(&self, listing: &mut RouteListing, client: &mut Client) -> bool {
        for prefix in listing.0.by_ref().take(STEP) {
            let Some(route) = self.node.routing().route(prefix) else { continue };
            match route.paths() {
                [] => client.row(self.route_row(prefix, route, None)),
                paths => paths
                    .iter()
                    .for_each(|path| client.row(self.route_row(prefix, route, Some(path)))),
            }
        }
        listing.0.len() == 0
    }

    /// A flow with two labels is only swapped if the peer uses the incoming one. While Redirects are
    /// lost it does not, and this node pushes each packet.
    fn listed_flow(
        &self,
        entry: &FlowEntry,
        reading: Reading,
        pushed: Option<Usage>,
    ) -> ListedFlow {
        let (now, times) = (self.now(), self.node.label_times(entry));
        // A report that follows the binding closely is of a packet that was sent before the Redirect.
        let is_reported = times[0].is_some_and(|times| {
            let settled = Tick::at(times.bound_at + REDIRECT_TRANSIT);
            times.unlabelled_at > reading.used_at.max(settled)
        });
        let is_only_pushed = reading.usage.packets == 0 && pushed.is_some_and(|p| p.packets > 0);
        let in_label_unused = is_reported || is_only_pushed;
        let mut row = ListedFlow::from(match pushed.filter(|_| in_label_unused) {
            Some(pushed) => FlowRow {
                action: Action::Push,
                offloaded: self.is_offloaded(&FlowEntry { incoming: None, ..*entry }),
                ..self.flow_row(entry, pushed)
            },
            None => self.flow_row(entry, reading.usage),
        });
        let times = || times.iter().flatten();
        row.age = times().map(|times| now.saturating_sub(times.bound_at)).max().map(seconds);
        row.expires = times().map(|times| times.expires.saturating_sub(now)).min().map(seconds);
        row.in_label_unused = in_label_unused;
        row
    }

    fn flow_row(&self, entry: &FlowEntry, usage: Usage) -> FlowRow {
        let &FlowEntry { flow, incoming, outgoing, .. } = entry;
        let (hosts, narrow) = (flow.kind() != FlowType::Type0, flow.kind() == FlowType::Type1);
        FlowRow {
            kind: flow.kind() as u8,
            src: hosts.then(|| flow.source()),
            dst: hosts.then(|| flow.destination()),
            protocol: narrow.then(|| flow.protocol()),
            src_port: narrow.then(|| flow.source_port()),
            dst_port: narrow.then(|| flow.destination_port()),
            tos: narrow.then(|| flow.tos()),
            ttl: hosts.then(|| flow.ttl()),
            action: match (incoming, outgoing) {
                (Some(_), Some(_)) => Action::Swap,
                (Some(_), None) => Action::Pop,
                (None, _) => Action::Push,
            },
            in_port: incoming.map(|(port, _)| self.ports.name(port).to_owned()),
            in_label: incoming.map(|(_, label)| label.to_string()),
            out_port: outgoing.map(|(port, _)| self.ports.name(port).to_owned()),
            out_label: outgoing.map(|(_, label)| label.to_string()),
            offloaded: self.is_offloaded(entry),
            packets: usage.packets,
            bytes: usage.bytes,
        }
    }

    /// Whether XDP itself sends the flow's frames.
    fn is_offloaded(&self, &FlowEntry { flow, incoming, outgoing, .. }: &FlowEntry) -> bool {
        let (dataplane, router) = (&self.dataplane, self.node.routing().router());
        match (incoming, outgoing) {
            _ if flow.destination().is_multicast() => false,
            (Some((from, label)), Some((to, _))) => dataplane.is_offloaded(from, label, to),
            (None, Some((to, _))) => dataplane.offloads_to(to),
            // What a Type 0 label carries may leave by any port.
            (_, None) if flow.kind() == FlowType::Type0 => {
                self.ports.all.iter().any(|port| dataplane.offloads_to(port.id))
            }
            (_, None) => {
                incoming.is_some_and(|(from, _)| router.forwards(from, &flow))
                    && router.hop(&flow).is_some_and(|hop| dataplane.offloads_to(hop.port))
            }
        }
    }

    fn route_row(&self, prefix: Ipv4Net, route: &Route, path: Option<&Path>) -> RouteRow {
        let gateway = path.and_then(|path| self.node.routing().router().neighbour(path.gateway?));
        let action = match route {
            Route::Path(_) | Route::Multipath(_) => "forward",
            Route::Local => "local",
            Route::Reject => "reject",
            Route::Other => "kernel",
        };
        RouteRow {
            prefix,
            action: action.to_owned(),
            port: path.map(|path| self.ports.name(path.port).to_owned()),
            gateway: gateway.map(|gateway| gateway.address).filter(|own| !STAND_INS.contains(own)),
            gateway_mac: gateway.and_then(|gateway| gateway.mac).map(|mac| mac.to_string()),
            mtu: path.map(|path| path.mtu).filter(|&mtu| mtu != u16::MAX),
            weight: path.map(|path| path.weight).filter(|_| route.paths().len() > 1),
        }
    }
}

/// For a flow with two labels, what counts the packets that arrive without the first one.
fn pushed_meter(entry: &FlowEntry) -> Option<UsageKey> {
    let (_, (port, _)) = entry.incoming.zip(entry.outgoing)?;
    Some(UsageKey::Out(port, entry.flow.downstream()?))
}
