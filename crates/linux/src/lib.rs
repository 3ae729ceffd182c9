//! Linux as the router of record: what we read from it, and the little that we ask of it.
//!
//! ```
//! let loopback = linux::interface::Interface::named("lo")?;
//! assert!(loopback.is_some_and(|interface| interface.mac.is_none()));
//! # std::io::Result::Ok(())
//! ```

#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod conntrack;
pub mod exceptions;
pub mod interface;
pub mod kernel_policy;
pub mod mirror;
mod netlink;
pub mod privileges;
pub mod xdp_features;
