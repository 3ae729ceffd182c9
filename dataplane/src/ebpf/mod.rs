//! Loads BPF programs, and gives access to their maps.
//!
//! `object` wraps libbpf's loader, and `map` its maps. `layout` holds the types of the maps' keys
//! and values, which the build generates from the C.

pub(crate) mod layout;
pub(crate) mod map;
pub mod object;
