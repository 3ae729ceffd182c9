//! What only the benchmarks and the traffic generator use. None of it runs in a node.

pub mod direct;
mod layout;
pub mod rig;
