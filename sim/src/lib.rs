//! Nodes and links in virtual time, on the real engine and the real protocol code.
//!
//! A [`Switch`] is one node. A [`Network`] joins any number of them as a [`Topology`] says, and
//! checks every datagram that it delivers. [`scenario`] generates a network and its faults from a
//! seed, and runs it:
//!
//! ```
//! let run = sim::scenario::run(1, control::LABEL_REST)?;
//! assert!(run.totals.delivered > 0);
//! assert!(run.recovered_in <= sim::scenario::RECOVERY_TIME);
//! # Ok::<(), sim::Violation>(())
//! ```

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
