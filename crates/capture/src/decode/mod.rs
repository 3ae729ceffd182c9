//! Describes captured frames in words, with the flow behind each label.

mod bindings;
mod frame;
mod messages;

pub use frame::Decoder;
