//! The events that a node reports to the program that runs it.

use std::net::Ipv4Addr;

use dataplane::{PortId, Reading};
use shim_atm::LabelRange;

use crate::ifmp::ResetCause;
use crate::ifmp::message::ErrorElement;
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
}
