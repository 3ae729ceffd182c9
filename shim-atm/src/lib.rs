//! Labels, flow identifiers and the RFC 1954 encapsulations, carried over Ethernet.
//!
//! Everything works in place on the caller's bytes, and no input can cause a panic.

#![no_std]
#![forbid(unsafe_code)]

pub mod checksum;
pub mod encapsulation;
pub mod ethernet;
mod flow;
pub mod ipv4;
mod label;

pub use ethernet::Mac;
pub use flow::{FlowId, FlowType};
pub use label::{Label, LabelRange, ParseLabelError};
