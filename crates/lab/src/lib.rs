//! Networks of namespaces on one machine, for `cutthru lab`, the demo, the tests and benchmarks.
//!
//! A [`Topology`] is a plan. [`Lab::build`] makes it real, with Linux routing; [`Lab::start`] puts
//! cutthru on its nodes; dropping the lab removes it. Another process reaches it as a
//! [`StandingLab`], to break its links, tap them, or see all its flows. A `Blueprint` builds
//! all that a lab file describes, and `experiment` runs that file's traffic and events in it.
//!
//! ```
//! let topology = lab::Topology::chain(3);
//! assert_eq!(topology.ports("core")[0].peers, ["edge1"]);
//! ```
//!
//! Building it needs root, and the program:
//!
//! ```no_run
//! use lab::{Lab, TcpTransfer, Topology};
//!
//! let lab = Lab::build(Topology::chain(3), "/usr/bin/cutthru".as_ref())?;
//! lab.start("[policy]\npackets = 5")?;
//! TcpTransfer::open(&lab["host1"], &lab["host2"])?.send(1_000_000)?;
//! println!("{} swapped", lab["core"].counter("swapped")?);
//! # anyhow::Ok(())
//! ```

#![forbid(unsafe_code)]

mod blueprint;
mod bridge;
mod compat;
#[doc(hidden)]
pub mod experiment;
mod faults;
mod file;
mod inventory;
mod member;
mod memory;
mod namespace;
mod network;
mod ospf;
mod overview;
mod paths;
mod plan;
mod show;
mod splice;
mod standing;
mod tap;
mod tool;
mod topology;
mod traffic;
mod wait;

pub use blueprint::Blueprint;
pub use compat::*;
pub use config::{Routing, check_name};
pub use faults::Faults;
pub use file::{read_config, read_lab};
pub use inventory::{DEFAULT_NAME, lab_command};
pub use member::Member;
pub use namespace::Namespace;
pub use network::Lab;
pub use overview::{Adjacency, LinkEnd, LinkView, MemberView, Overview};
pub use paths::{FlowPath, Hop};
pub use show::Counters;
pub use standing::{Listed, StandingLab, exec, list, take_down};
pub use tap::{Binding, Tap, TappedFrame};
pub use topology::{Link, MemberPort, Role, Route, Topology};
pub use traffic::{Tally, TcpTransfer, UdpStream};
pub use wait::{check_interrupt, wait_for, wait_until, wait_within};
