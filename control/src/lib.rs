//! The control plane: protocols, flow policy and label allocation, with no socket and no clock.
//!
//! Every machine here takes input and the current [`Time`] through `handle_*` methods, and gives
//! back messages, events and its next deadline through `poll_*` methods. [`Node`] holds them all.

#![forbid(unsafe_code)]

mod compat;
pub mod config;
mod counter;
mod event;
pub mod fanp;
pub mod framing;
pub mod ifmp;
mod labels;
mod node;
mod outbox;
mod rate_limit;
pub mod routing;
pub mod sfl;

pub use event::Event;
pub use labels::LABEL_REST;
pub use node::{
    Count, FlowCursor, FlowEntry, IfmpStatus, MeasureError, Node, Options, PortSettings,
};

/// Time since an arbitrary start, real or simulated.
pub type Time = std::time::Duration;

/// The most bindings handled in one step, so that a million of them cannot hold up an ACK.
const WORK_LIMIT: usize = 4096;
