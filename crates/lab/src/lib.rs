//! Networks of namespaces on one machine, for `cutthru lab`, the demo, the tests and benchmarks.
//!
//! A [`Topology`] is a plan. [`Lab::build`] makes it real, with Linux routing; [`Lab::start`] puts
//! cutthru on its nodes; dropping the lab removes it.
//!
//! ```no_run
//! use cutthru::lab::{Lab, TcpTransfer, Topology};
//!
//! let lab = Lab::build(Topology::chain(3), "/usr/bin/cutthru".as_ref())?;
//! lab.start("[policy]\npackets = 5")?;
//! TcpTransfer::open(&lab["host1"], &lab["host2"])?.send(1_000_000)?;
//! println!("{} swapped", lab["core"].counter("swapped")?);
//! # anyhow::Ok(())
//! ```

mod command;
mod file;
mod member;
mod namespace;
mod network;
mod record;
mod show;
mod topology;
mod traffic;
mod wait;

pub use command::{Args, run};
pub use file::read_config;
pub use member::Member;
pub use namespace::Namespace;
pub use network::Lab;
pub use show::{Action, Counters, Flow, Neighbor, PortStatus};
pub use topology::{Link, Port, Role, Route, Topology};
pub use traffic::{Tally, TcpTransfer, UdpStream};
pub use wait::{check_interrupt, wait_for, wait_until, wait_within};
