//! Linux as the router of record: what we read from it, and the little that we ask of it.

pub(crate) mod exceptions;
pub(crate) mod interface;
pub(crate) mod mirror;
pub(crate) mod netlink;
pub(crate) mod privileges;
mod route;
