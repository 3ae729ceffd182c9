//! The Ipsilon Flow Management Protocol, RFC 1953.

pub mod message;
