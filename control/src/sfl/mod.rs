//! Synonymous Flow Label control, and loss measurement with those labels.
//!
//! A querier borrows two labels from its neighbour, marks traffic with one while the other rests,
//! and compares the two ends' counts of the resting one. [`Link`] does all of it for one port.

pub mod ach;
mod counter;
mod event;
pub mod fec;
mod link;
pub mod loss;
mod loss_responder;
mod measurement;
pub mod message;
mod output;
mod pool;
mod querier;
mod responder;
pub mod tlv;
mod wire;

use std::time::Duration;

pub use counter::Counter;
pub use event::{Action, Event, Failure, Interval, Outcome, Problem, Refusal, StartError};
pub use link::{Link, Neighbour};
pub use wire::ParseError;

/// What an SFL may be: MPLS reserves the labels below these.
const LABELS: std::ops::Range<u32> = 16..1 << 20;

/// How long before expiry a querier stops using a label, and how long after it a responder still
/// accepts it. Section 3.2.4 recommends minutes, which a short lifetime cannot spare.
fn margin(lifetime: Duration) -> Duration {
    (lifetime / 4).min(Duration::from_secs(120))
}
