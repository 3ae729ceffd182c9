//! The forwarding engine, and its AF_XDP and XDP back end.
//!
//! The [`Engine`] knows no socket. It takes batches of frames and hands each one to a [`Backend`]:
//! `xdp` for live traffic, [`memory`] for the simulator, `replay` and the benchmarks. Its tables
//! change only by [`Command`].
//!
//! ```
//! use std::time::Duration;
//!
//! use dataplane::memory::{Exit, Memory};
//! use dataplane::{Command, Counter, Engine, PortId, PortState, RoutingChange};
//! use shim_atm::{Mac, ethernet, ipv4};
//!
//! let (port, mac) = (PortId(0), Mac([2, 0, 0, 0, 0, 1]));
//! let mut engine = Engine::new(1024, ahash::RandomState::new());
//! let state = PortState { up: true, mac, mtu: 1500, forwarding: true, ..PortState::default() };
//! engine.apply(Command::Routing(RoutingChange::Port(port, state)));
//!
//! let link = ethernet::header(mac, Mac([2, 0, 0, 0, 0, 2]), ethernet::IPV4);
//! let datagram = ipv4::header([192, 0, 2, 1].into(), [192, 0, 2, 9].into(), ipv4::ICMP, 64, 20);
//! let mut memory = Memory::default();
//! let mut batch = vec![memory.load(&[&link[..], &datagram].concat())];
//! engine.process(port, &mut batch, &mut memory, Duration::ZERO);
//!
//! // There is no route, so Linux gets the datagram, and sends the ICMP error.
//! assert_eq!(memory.sent[0].0, Exit::Kernel(port));
//! assert_eq!(engine.counters()[Counter::ToKernelNoRoute], 1);
//! ```

#[cfg(feature = "af-xdp")]
mod af_xdp;
#[cfg(feature = "af-xdp")]
mod bench;
mod command;
mod compat;
#[cfg(all(test, feature = "af-xdp"))]
mod compilers;
mod counter;
#[cfg(feature = "af-xdp")]
mod ebpf;
mod engine;
#[cfg(feature = "af-xdp")]
mod error;
mod frame;
#[cfg(feature = "af-xdp")]
mod in_driver;
pub mod memory;
#[cfg(feature = "af-xdp")]
mod offload;
#[cfg(feature = "af-xdp")]
mod port;
mod prefetch;
#[cfg(feature = "af-xdp")]
pub mod sys;
#[cfg(feature = "af-xdp")]
mod trace;
#[cfg(feature = "af-xdp")]
#[doc(hidden)]
pub mod verdict;
#[cfg(feature = "af-xdp")]
pub mod xdp;

#[cfg(feature = "af-xdp")]
pub use bench::rig;
#[doc(hidden)]
pub use command::{Admission, Gate};
pub use command::{Command, CutThrough, Policy, Reading, Report, Tick, Usage, UsageKey};
pub use compat::*;
pub use counter::{Counter, Counters};
pub use engine::prefixes::{PrefixTable, RouteId};
pub use engine::router::{
    Hop, MAX_PORTS, MultipathHash, Neighbour, NeighbourId, Path, PortId, PortSet, PortState, Route,
    Router, RoutingChange, RpFilter,
};
pub use engine::{BATCH, Engine};
pub use frame::{Backend, Frame, HEADROOM, Window};
