//! The control plane: protocols, flow policy and label allocation, with no socket and no clock.
//!
//! Every machine here takes input and the current [`Time`] through `handle_*` methods, and gives
//! back messages, events and its next deadline through `poll_*` methods.

#![forbid(unsafe_code)]

pub mod config;
pub mod fanp;
pub mod framing;
pub mod ifmp;
pub mod sfl;

/// Time since an arbitrary start, real or simulated.
pub type Time = std::time::Duration;
