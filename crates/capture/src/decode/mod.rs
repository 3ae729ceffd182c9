//! Describes captured frames in words, with the flow behind each label.

pub(crate) mod bindings;
pub(crate) mod comment;
mod description;
mod frame;
pub(crate) mod labelled;
mod messages;

#[doc(hidden)]
pub use description::Description;
pub use frame::Decoder;
