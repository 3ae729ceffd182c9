//! Loads BPF programs, and reaches their maps.

pub(crate) mod layout;
pub(crate) mod map;
pub mod object;
