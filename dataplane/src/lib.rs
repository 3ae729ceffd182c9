//! The forwarding engine, and its AF_XDP and XDP back end.
//!
//! The [`Engine`] knows no socket. It takes batches of frames and hands each one to a [`Backend`]:
//! `xdp` for live traffic, [`memory`] for the simulator, `replay` and the benchmarks. Its tables
//! change only by [`Command`].

mod command;
mod compat;
mod counter;
mod engine;
mod frame;
pub mod memory;
mod prefetch;
#[cfg(feature = "af-xdp")]
pub mod rig;
mod router;
#[cfg(feature = "af-xdp")]
pub mod sys;
mod table;
#[cfg(feature = "af-xdp")]
pub mod xdp;

pub use command::{Command, CutThrough, Policy, Reading, Report, Tick, Usage, UsageKey};
pub use compat::*;
pub use counter::{Counter, Counters};
pub use engine::{BATCH, Engine};
pub use frame::{Backend, Frame, HEADROOM, Window};
pub use router::{
    Hop, MAX_PORTS, Neighbour, NeighbourId, Path, PortId, PortSet, PortState, Route, RouteId,
    Router, RoutingChange, RpFilter,
};
pub use table::PrefixTable;
