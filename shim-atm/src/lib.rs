//! Labels, flow identifiers and the RFC 1954 encapsulations, carried over Ethernet.
//!
//! Everything works in place on the caller's bytes, and no input can cause a panic.
//!
//! The first node of a path leaves out the header fields that a label stands for, and the last
//! node restores them from the flow's identifier:
//!
//! ```
//! use shim_atm::{FlowId, FlowType, encapsulation, ipv4};
//!
//! let (source, destination) = ([10, 0, 0, 1].into(), [10, 0, 1, 1].into());
//! let header = ipv4::header(source, destination, ipv4::UDP, 64, 28);
//! let datagram = [&header[..], &[0x13, 0x88, 0, 9, 0, 8, 0, 0]].concat();
//! let flow = FlowId::narrowest(&datagram).unwrap();
//! assert_eq!(flow.to_string(), "udp 10.0.0.1:5000 > 10.0.1.1:9 ttl 64");
//!
//! let mut buffer = datagram.clone();
//! encapsulation::compress(FlowType::Type1, &mut buffer).unwrap();
//! // These bytes are not sent.
//! buffer[..encapsulation::bytes_saved(FlowType::Type1)].fill(0);
//!
//! encapsulation::expand(&flow, &mut buffer).unwrap();
//! assert_eq!(buffer, datagram);
//! ```

#![no_std]
#![forbid(unsafe_code)]

pub mod checksum;
pub mod encapsulation;
pub mod ethernet;
mod flow;
#[doc(hidden)]
pub mod framing;
pub mod ipv4;
mod label;
mod wire;

pub use ethernet::Mac;
pub use flow::{FlowId, FlowType};
#[doc(hidden)]
pub use framing::{Framing, OutLabel};
pub use label::{Label, LabelRange, ParseLabelError};
