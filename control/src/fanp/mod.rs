//! FANPv2 Neighbor Discovery (draft-nagami-csr-fanpv2-nd-00).
//!
//! [`message`] is the wire format, `neighbor` holds the state tables, and a [`Link`] runs them for
//! one port. Section numbers are the draft's.

mod drop_reason;
mod event;
mod link;
pub mod message;
mod neighbor;

pub use drop_reason::DropReason;
pub use event::{Event, Share};
pub use link::{Link, MAX_NEIGHBORS, NeighborInfo};
pub use neighbor::{MAX_REPLIES_PER_SECOND, State};
