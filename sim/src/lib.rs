//! Nodes and links in virtual time, on the real engine and the real protocol code.
//!
//! A [`Switch`] is one node. A [`Network`] joins any number of them as a [`Topology`] says, and
//! checks every datagram that it delivers. [`scenario`] makes up a network and its faults from a seed.

#![forbid(unsafe_code)]

mod link;
mod network;
pub mod scenario;
mod sfl_counts;
mod switch;
mod topology;
mod traffic;
mod violation;

pub use link::Faults;
pub use network::{Network, Totals};
pub use switch::Switch;
pub use topology::{Attachment, Topology};
pub use traffic::Flow;
pub use violation::{Property, Violation};
