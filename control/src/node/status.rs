//! A node's flows, neighbours and counters, for `cutthru show`.

use dataplane::{PortId, Tick, UsageKey};
use shim_atm::{FlowId, Label, LabelRange};

use super::Node;
use crate::counter::Counter;
use crate::outbox::Index;
use crate::{Time, fanp, ifmp, sfl};

/// A flow with a label on one side (push or pop) or on both (swap).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowEntry {
    /// As it arrives, or, if it has no incoming label, as it leaves.
    pub flow: FlowId,
    pub incoming: Option<(PortId, Label)>,
    pub outgoing: Option<(PortId, Label)>,
    /// Where its packets are counted.
    pub meter: UsageKey,
}

/// When a label was bound, and how long it will last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LabelTimes {
    pub bound_at: Time,
    /// The end of the last Redirect's lifetime.
    pub expires: Time,
    /// When an incoming flow was last reported to arrive without this label; zero if never.
    pub unlabelled_at: Tick,
}

/// A place in the list of flows, which stays valid while flows come and go.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowCursor {
    /// Each port has two tables: incoming, then outgoing.
    table: usize,
    index: Index,
}

/// The state of one port's IFMP adjacency.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IfmpStatus {
    pub state: ifmp::State,
    pub instance: u32,
    pub peer: Option<ifmp::Peer>,
    /// What this node may hand out.
    pub range: Option<LabelRange>,
    /// Labels handed out, including those that are on their way back.
    pub labels_in: usize,
    pub labels_out: usize,
}

/// One counter and its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count {
    pub name: &'static str,
    pub description: &'static str,
    pub value: u64,
}

impl Node {
    /// None if IFMP is not running on the port.
    pub fn ifmp_status(&self, port: PortId) -> Option<IfmpStatus> {
        let port = self.ports.get(port.index())?;
        let link = port.link.as_ref()?;
        Some(IfmpStatus {
            state: link.state(),
            instance: link.instance(),
            peer: link.peer(),
            range: port.downstream.range().filter(|_| port.peer().is_some()),
            labels_in: port.downstream.len(),
            labels_out: port.upstream.len(),
        })
    }

    /// On all ports, including those that are on their way back.
    pub fn labels_handed_out(&self) -> usize {
        self.ports.iter().map(|port| port.downstream.len()).sum()
    }

    pub fn fanp_neighbors(&self, port: PortId) -> impl Iterator<Item = fanp::NeighborInfo> {
        let link = self.ports.get(port.index()).and_then(|port| port.fanp.as_ref());
        link.into_iter().flat_map(fanp::Link::neighbors)
    }

    pub fn counters(&self) -> impl Iterator<Item = Count> {
        let counters = &self.out.counters;
        let count = |name, description, value| Count { name, description, value };
        let ifmp = Counter::ALL.iter().map(move |&c| count(c.name(), c.description(), counters[c]));
        let fanp = fanp::DropReason::ALL.into_iter();
        let fanp = fanp.map(move |c| count(c.name(), c.description(), counters.fanp[c as usize]));
        let sfl = sfl::Counter::ALL.iter();
        let sfl = sfl.map(move |&c| count(c.name(), c.description(), counters.sfl[c as usize]));
        ifmp.chain(fanp).chain(sfl)
    }

    /// Appends the flows in the next `steps` places. False once the list is at its end.
    pub fn list_flows(
        &self,
        cursor: &mut FlowCursor,
        steps: usize,
        list: &mut Vec<FlowEntry>,
    ) -> bool {
        for _ in 0..steps {
            let Some(port) = self.ports.get(cursor.table / 2) else { return false };
            let (incoming, index) = (cursor.table.is_multiple_of(2), cursor.index);
            cursor.index += 1;
            if index >= if incoming { port.downstream.end() } else { port.upstream.end() } {
                *cursor = FlowCursor { table: cursor.table + 1, index: 0 };
            } else if incoming {
                list.extend(self.incoming_entries(port.id, index));
            } else if let Some((flow, label)) = port.upstream.get(index)
                && !self.is_joined(&flow, (port.id, label))
            {
                let (outgoing, meter) = (Some((port.id, label)), UsageKey::Out(port.id, flow));
                list.push(FlowEntry { flow, incoming: None, outgoing, meter });
            }
        }
        true
    }

    /// All flows at once, for small tables.
    pub fn flows(&self) -> Vec<FlowEntry> {
        let mut list = Vec::new();
        self.list_flows(&mut FlowCursor::default(), usize::MAX, &mut list);
        list
    }

    /// The label that the peer on `port` has been asked to put on `flow`.
    pub fn incoming_label(&self, port: PortId, flow: &FlowId) -> Option<Label> {
        let downstream = &self.ports.get(port.index())?.downstream;
        Some(downstream.in_force(downstream.find(flow)?)?.1)
    }

    /// The label that the peer on `port` has asked for.
    pub fn outgoing_label(&self, port: PortId, flow: &FlowId) -> Option<Label> {
        self.ports.get(port.index())?.upstream.label(flow)
    }

    /// The times of the entry's incoming and outgoing labels, for those that are still bound.
    #[doc(hidden)]
    pub fn label_times(&self, entry: &FlowEntry) -> [Option<LabelTimes>; 2] {
        let port = |id: PortId| self.ports.get(id.index());
        [
            entry.incoming.and_then(|(id, label)| Some(port(id)?.downstream.times(label)?.1)),
            entry.outgoing.and_then(|(id, label)| port(id)?.upstream.times(label)),
        ]
    }

    /// One entry, except that a multicast flow has one for each port where it is swapped.
    fn incoming_entries(&self, port: PortId, index: Index) -> Vec<FlowEntry> {
        let Some((flow, label, cut)) = self.ports[port.index()].downstream.in_force(index) else {
            return Vec::new();
        };
        let (incoming, meter) = (Some((port, label)), UsageKey::In(port, label));
        let entry = |outgoing| FlowEntry { flow, incoming, outgoing, meter };
        let group = self.routing.router().resolve_group(port, flow.source(), flow.destination());
        let copies = group.unwrap_or_default().iter().filter_map(|to| {
            Some(entry(Some((to, self.outgoing_label(to, &flow.downstream()?)?))))
        });
        let copies: Vec<_> = copies.collect();
        // A join stands while rp_filter or the like sends the flow to Linux.
        let swapped = cut.to.filter(|_| self.routing.router().forwards(port, &flow));
        if copies.is_empty() { vec![entry(swapped)] } else { copies }
    }

    fn is_joined(&self, flow: &FlowId, outgoing: (PortId, Label)) -> bool {
        let Some(incoming) = flow.upstream() else { return false };
        self.ports.iter().any(|port| {
            let entries =
                port.downstream.find(&incoming).map(|i| self.incoming_entries(port.id, i));
            entries.into_iter().flatten().any(|entry| entry.outgoing == Some(outgoing))
        })
    }
}
