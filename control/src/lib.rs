//! The control plane: protocols, flow policy and label allocation, with no socket and no clock.
//!
//! Each state machine takes input and the current [`Time`] through `handle_*` methods, and gives
//! back messages, events and its next deadline through `poll_*` methods. [`Node`] holds them all.
//!
//! Two nodes form an IFMP adjacency when each is given the frames that the other sends:
//!
//! ```
//! use control::config::{Config, PortConfig};
//! use control::{Node, Options, PortSettings, Time, ifmp};
//! use dataplane::{PortId, RpFilter};
//! use shim_atm::Mac;
//!
//! let (port, now) = (PortId(0), Time::ZERO);
//! let mut nodes = [1, 2].map(|host: u8| {
//!     let mut node = Node::new(&Config::default(), Options::seeded(host.into()));
//!     let settings = PortSettings {
//!         config: PortConfig::named("eth0"),
//!         up: true,
//!         mac: Mac([2, 0, 0, 0, 0, host]),
//!         mtu: 1500,
//!         addresses: vec![format!("10.0.0.{host}/24").parse().unwrap()],
//!         forwarding: true,
//!         rp_filter: RpFilter::Off,
//!         send_redirects: true,
//!     };
//!     node.set_port(port, Some(settings), now);
//!     node
//! });
//! for (from, to) in [(0, 1), (1, 0), (0, 1)] {
//!     while let Some((_, frame)) = nodes[from].poll_transmit() {
//!         nodes[to].handle_frame(port, &frame, now);
//!     }
//! }
//! assert_eq!(nodes[1].ifmp_status(port).unwrap().state, ifmp::State::Estab);
//! ```

#![forbid(unsafe_code)]

mod compat;
pub mod config;
mod counter;
mod event;
pub mod fanp;
pub mod framing;
pub mod ifmp;
#[doc(hidden)]
pub mod journal;
mod labels;
mod node;
mod outbox;
mod rate_limit;
pub mod routing;
pub mod sfl;

pub use event::Event;
pub use labels::LABEL_REST;
#[doc(hidden)]
pub use node::LabelTimes;
pub use node::{
    Count, FlowCursor, FlowEntry, IfmpStatus, MeasureError, Node, Options, PortSettings,
};

/// Time since an arbitrary start, real or simulated.
pub type Time = std::time::Duration;

/// The most bindings handled in one step, so that a million of them cannot hold up an ACK.
const WORK_LIMIT: usize = 4096;
