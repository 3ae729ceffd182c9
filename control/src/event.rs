use std::net::Ipv4Addr;

use dataplane::{PortId, Reading};
use shim_atm::LabelRange;

use crate::ifmp::ResetCause;
use crate::ifmp::message::ErrorElement;
use crate::{fanp, sfl};

/// What a [`Node`](crate::Node) tells its owner.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    AdjacencyUp {
        port: PortId,
        peer: Ipv4Addr,
    },
    AdjacencyDown {
        port: PortId,
        cause: ResetCause,
    },
    PeerError {
        port: PortId,
        error: ErrorElement,
    },
    PeerLabelRange {
        port: PortId,
        range: LabelRange,
    },
    Fanp {
        port: PortId,
        event: fanp::Event,
    },
    SflProblem {
        port: PortId,
        problem: sfl::Problem,
    },
    Measurement {
        id: u64,
        outcome: sfl::Outcome,
    },
    /// Linux should resolve this neighbour, or confirm it.
    Solicit {
        port: PortId,
        address: Ipv4Addr,
    },
    /// The answer to [`Node::read`](crate::Node::read). Answers come in order.
    Reading(Reading),
}
