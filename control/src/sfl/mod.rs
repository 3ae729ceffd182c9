//! Synonymous Flow Label control, and loss measurement with those labels.

pub mod ach;
pub mod fec;
pub mod loss;
pub mod message;
pub mod tlv;
mod wire;

pub use wire::ParseError;
