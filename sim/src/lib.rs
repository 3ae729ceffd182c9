//! Nodes and links in virtual time, on the real engine and the real protocol code.

#![forbid(unsafe_code)]

mod switch;

pub use switch::Switch;
