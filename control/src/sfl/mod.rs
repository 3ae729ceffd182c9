//! Synonymous Flow Label control, loss measurement with those labels, and delay measurement.
//!
//! A querier borrows two labels from its neighbour, marks traffic with one while the other rests,
//! and compares the two ends' counts of the resting one. [`Link`] does all of it for one port.

pub mod ach;
mod counter;
pub mod delay;
mod delay_querier;
mod delay_responder;
mod event;
pub mod fec;
mod lease;
mod link;
pub mod loss;
mod loss_responder;
mod measurement;
pub mod message;
mod output;
mod pool;
mod querier;
mod responder;
pub mod timestamp;
pub mod tlv;
mod wire;

pub use counter::Counter;
pub use event::{Action, Event, Failure, Interval, Outcome, Problem, Refusal, StartError};
pub use link::{Link, Neighbour};
pub use wire::ParseError;
