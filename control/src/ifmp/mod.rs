//! The Ipsilon Flow Management Protocol, RFC 1953.
//!
//! Each port has one `Link`, which keeps the adjacency and carries the messages. On it the node
//! plays two roles at once: `Downstream` hands out labels for flows that arrive, and `Upstream`
//! accepts labels for flows that leave.

mod adjacency;
mod bindings;
mod downstream;
mod link;
pub mod message;
mod upstream;
mod waitlist;

pub use adjacency::{ResetCause, State};
pub(crate) use bindings::Index;
pub(crate) use downstream::{Downstream, ReadReason};
pub use link::Peer;
pub(crate) use link::{Interface, Link, LinkEvent};
pub(crate) use upstream::Upstream;

use dataplane::PortId;

use crate::Time;
use crate::outbox::Outbox;

/// What a role needs in order to act.
pub(crate) struct Context<'a> {
    pub(crate) port: PortId,
    pub(crate) link: &'a mut Link,
    pub(crate) out: &'a mut Outbox,
    pub(crate) now: Time,
}
