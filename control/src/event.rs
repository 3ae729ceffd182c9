//! The events that a node reports to the program that runs it.

use std::net::Ipv4Addr;

use dataplane::{PortId, Reading};
use shim_atm::{Framing, LabelRange};

use crate::ifmp::message::ErrorElement;
use crate::ifmp::{Crossing, ResetCause};
use crate::{fanp, sfl};

/// Something that a [`Node`](crate::Node) reports, or asks its caller to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The port's IFMP adjacency reached ESTAB.
    AdjacencyUp { port: PortId, peer: Ipv4Addr },
    /// An established adjacency was reset, and its bindings are gone.
    AdjacencyDown { port: PortId, cause: ResetCause },
    /// The peer sent an IFMP Error message.
    PeerError { port: PortId, error: ErrorElement },
    /// The peer limited the labels that this node may hand out.
    PeerLabelRange { port: PortId, range: LabelRange },
    /// A FANP neighbour, or the port's share of the labels, changed.
    Fanp { port: PortId, event: fanp::Event },
    /// An SFL failure, for the log.
    SflProblem { port: PortId, problem: sfl::Problem },
    /// A result of the measurement that was started with this `id`.
    Measurement { id: u64, outcome: sfl::Outcome },
    /// Linux should resolve this neighbour, or confirm it.
    Solicit { port: PortId, address: Ipv4Addr },
    /// The answer to [`Node::read`](crate::Node::read). Answers come in order.
    Reading(Reading),
    /// The port has fallen back from its configured framing, or further, or has returned to it.
    #[doc(hidden)]
    Framing { port: PortId, configured: Framing, outgoing: Crossing },
    /// Two stations on the link speak IFMP from this address, which may be the port's own.
    #[doc(hidden)]
    DuplicateAddress { port: PortId, address: Ipv4Addr },
    /// A flow found no free label on the port, for the first time.
    #[doc(hidden)]
    LabelsExhausted { port: PortId },
    /// A flow was refused because of `max-flows`, for the first time.
    #[doc(hidden)]
    MaxFlowsReached,
}
