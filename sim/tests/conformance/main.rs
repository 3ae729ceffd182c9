//! One test for each rule of RFC 1953 and RFC 1954, listed in `docs/conformance.md`.
//!
//! A real node and engine face scripted peers, which share no code with them.

mod adjacency;
mod downstream;
mod encapsulation;
mod fanp;
mod messages;
mod multicast;
mod pauses;
mod rig;
mod strays;
mod switching;
mod upstream;
mod wire;
