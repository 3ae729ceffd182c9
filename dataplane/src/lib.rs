//! The forwarding engine, and its AF_XDP and XDP back end.

#[cfg(feature = "af-xdp")]
pub mod sys;
