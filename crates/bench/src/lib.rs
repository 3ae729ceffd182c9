//! Benchmarks from host to host and of one node, beside the peers that are installed.
//!
//! A generator on veth is no faster than what it tests, so the loop is closed: an XDP program turns
//! each frame that arrives into the next one offered. All of it, softirq included, is on one core.
//! `rig` is that loop, `testbed` puts forwarders in it, and `runner` has them take turns. `hosts`
//! has TCP and ping instead.
//!
//! ```
//! use bench::traffic::Size;
//!
//! let bytes: usize = (0..12).map(|number| Size::Imix.length(number)).sum();
//! assert_eq!(bytes, 7 * 46 + 4 * 576 + 1500);
//! ```

#![forbid(unsafe_code)]

mod audit;
mod bare;
mod chain;
mod control_plane;
mod cores;
mod firewall;
mod forwarder;
mod full_table;
pub mod generate;
mod hosts;
mod node;
mod peers;
mod plan;
mod report;
mod rig;
mod routes;
mod runner;
pub mod sink;
mod statistics;
mod testbed;
pub mod traffic;
mod user_time;

pub use cores::Cores;
pub use forwarder::Forwarder;
pub use plan::{Part, Plan};
pub use report::Report;
pub use report::chart::draw;
pub use runner::{Progress, run};
