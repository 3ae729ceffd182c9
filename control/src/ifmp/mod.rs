//! The Ipsilon Flow Management Protocol, RFC 1953.
//!
//! Each port has one `Link`, which keeps the adjacency and carries the messages. On it the node
//! plays two roles at once: `Downstream` hands out labels for flows that arrive, and `Upstream`
//! accepts labels for flows that leave.

mod adjacency;
mod bindings;
mod context;
mod downstream;
mod link;
pub mod message;
#[doc(hidden)]
pub mod probe;
mod slots;
mod stray;
mod twins;
mod upstream;
mod waitlist;

pub use adjacency::{ResetCause, State};
pub(crate) use context::Context;
pub(crate) use downstream::Downstream;
pub use link::Peer;
pub(crate) use link::{Interface, Link, LinkEvent};
#[doc(hidden)]
pub use probe::{Crossing, LinkFraming};
pub(crate) use stray::Strays;
pub(crate) use upstream::{EARLY_EXPIRY, Upstream};

pub(crate) use crate::outbox::Index;
