//! The state of a client's request, kept from one turn of the loop to the next.

use api::Request;
use control::{FlowCursor, Time};
use dataplane::xdp::{TraceFilter, TraceRecord};
use dataplane::{PortId, Usage};
use ipnet::Ipv4Net;

/// What a client is waiting for.
pub(crate) enum Job {
    /// It has yet to say.
    Request,
    /// The workers' counts, as of the snapshot with this number.
    Snapshot(u64, Request),
    Flows(FlowListing),
    Routes(RouteListing),
    /// The peers' Reclaim Acks.
    Reclaim,
    /// Ports to come and go.
    Reload,
    Measure {
        port: PortId,
        stopping: bool,
    },
    Trace(Trace),
    /// The events from this position in the monitors' queue.
    Monitor {
        position: u64,
    },
    Finished,
}

/// How far a listing of flows has come.
pub(crate) struct FlowListing {
    pub(crate) filter: TraceFilter,
    /// None at the end of the table.
    pub(crate) cursor: Option<FlowCursor>,
    /// Rows that wait for the workers' counts.
    pub(crate) unread: usize,
    /// The count of a joined flow's outgoing label, which is read just before its incoming one.
    pub(crate) pushed: Option<Usage>,
}

/// The prefixes that have yet to be listed.
pub(crate) struct RouteListing(pub(crate) std::vec::IntoIter<Ipv4Net>);

/// A trace in progress.
pub(crate) struct Trace {
    /// The wall clock at the node's time zero. It is read once, so that times never step back.
    pub(crate) epoch: Time,
    /// The snapshot that will show that every worker is watching.
    pub(crate) starting: Option<u64>,
    pub(crate) remaining: u64,
    /// The client's backlog held records up.
    pub(crate) has_more: bool,
    /// For each worker, the records of a packet that is not done yet.
    pub(crate) partial: Vec<Vec<TraceRecord>>,
}
