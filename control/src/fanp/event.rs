//! The events of a FANP link.

use std::fmt;
use std::net::Ipv4Addr;

use shim_atm::LabelRange;

use super::{DropReason, State};

/// What a [`Link`](super::Link) reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    StateChanged {
        address: Ipv4Addr,
        from: State,
        to: State,
    },
    /// Section 2.4: remove every binding with this neighbour.
    ResetPeer {
        address: Ipv4Addr,
    },
    /// The labels that this node may hand out have changed. Point-to-point ports only.
    Labels(Share),
    Dropped(DropReason),
}

/// This node's part of the range agreed on a point-to-point link (3.2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    /// The neighbour is not Operational, or the port is multi-access.
    NoAgreement,
    Half(LabelRange),
    /// The neighbour is Operational, but the two ranges have too little in common to divide.
    NothingLeft,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::StateChanged { address, from, to } => {
                write!(f, "FANP neighbour {address}: {from} -> {to}")
            }
            Self::ResetPeer { address } => write!(f, "FANP neighbour {address}: reset"),
            Self::Labels(Share::NoAgreement) => f.write_str("FANP label agreement ended"),
            Self::Labels(Share::Half(range)) => write!(f, "FANP gives this node labels {range}"),
            Self::Labels(Share::NothingLeft) => f.write_str(
                "FANP leaves this node no labels: make `labels` overlap at both ends, above 0/32",
            ),
            Self::Dropped(reason) => write!(f, "FANP message dropped: {}", reason.description()),
        }
    }
}
