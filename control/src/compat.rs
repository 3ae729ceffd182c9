//! Names from release 0.1 that have since changed.

#[deprecated(note = "renamed to `PortConfig`")]
/// See [`crate::config::PortConfig`].
pub type Port = crate::config::PortConfig;
