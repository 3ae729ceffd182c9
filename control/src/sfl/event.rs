//! What a [`Link`](super::Link) tells its caller.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use shim_atm::Mac;

use super::{Counter, ParseError, loss};

/// A command for the dataplane. Actions must take effect in the order given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Mark what goes to `neighbour` for `prefix`, in place of that prefix's previous mark.
    Mark { prefix: Ipv4Net, neighbour: Mac, sfl: u32 },
    /// Stop marking for `prefix`.
    Unmark { prefix: Ipv4Net },
    /// Discard the count of what was sent with this label since its first `Mark`.
    ForgetSent { sfl: u32 },
    /// Receive frames with this label, and count them from zero.
    Accept { sfl: u32 },
    /// Stop receiving frames with this label.
    Refuse { sfl: u32 },
    /// Must be answered by [`Link::handle_count`](super::Link::handle_count).
    ReadSent { sfl: u32, token: u64 },
    /// Must be answered in the same way.
    ReadReceived { sfl: u32, token: u64 },
}

/// What a [`Link`](super::Link) reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Measurement {
        id: u64,
        outcome: Outcome,
    },
    /// For the log.
    Problem(Problem),
    /// Add one to this counter.
    Count(Counter),
}

/// A result of a measurement. The last one is `Ended` or `Failed`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Interval(Interval),
    /// No response came. The packets are included in the next reading of the same label.
    Unread,
    Ended,
    Failed(Failure),
}

/// The packets of one marking interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interval {
    pub sent: u64,
    pub received: u64,
    pub lost: u64,
}

/// Why a measurement did not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StartError {
    #[error("SFL is off on this port; set `sfl = true` for it at both ends")]
    Disabled,
    #[error("this port speaks only with its peer {0}; measure a prefix that is routed there")]
    NotPeer(Ipv4Addr),
    #[error("the interval is out of range; give {min:?} to {max:?}")]
    Interval { min: Duration, max: Duration },
    #[error("the count is 0; give 1 or more")]
    Count,
    #[error("measurement {0} is already running; give another id")]
    Id(u64),
    #[error("{0} is being measured on this port and overlaps; wait for that to end")]
    Overlap(Ipv4Net),
    #[error("{0} measurements are running on this port, which is the limit; end one")]
    TooMany(usize),
    #[error(
        "the last request or refresh for this prefix failed; try again in {0} s (`sfl-retry-wait`)"
    )]
    RetryWait(u64),
}

/// Why a measurement ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("the neighbour {0} does not answer ARP; check the link and the route")]
    Unresolved(Ipv4Addr),
    /// Found only once the neighbour had answered ARP.
    #[error(transparent)]
    Start(StartError),
    #[error("no SFL responder answered; set `sfl = true` on the neighbour's port")]
    NoResponder,
    #[error("the neighbour refused the labels (SFL-Unable); check its `sfl-quota` and its log")]
    Unable,
    #[error("the neighbour rejected the query with an error; see its log")]
    Rejected,
    #[error("the neighbour granted labels that cannot be used; see its log")]
    BadGrant,
    #[error("the neighbour granted label {0}, which another measurement was using; try again")]
    LabelInUse(u32),
    #[error("the neighbour no longer knows the labels and may have restarted; measure again")]
    Forgotten,
    #[error("the neighbour stopped answering; check the link and the neighbour")]
    Silent,
    #[error("the neighbour does not answer loss queries; check that they reach it")]
    NoLossResponse,
    #[error("the neighbour answered a loss query with \"{0}\"; see its log")]
    LossError(loss::Code),
    #[error("the neighbour's count started afresh, so it may have restarted; measure again")]
    CountReset,
    #[error(
        "the neighbour counted {received} packets of {sent} sent, so the link duplicates or \
         delays them; try a longer interval"
    )]
    Surplus { sent: u64, received: u64 },
    #[error("the port went down or was reconfigured; measure again")]
    ShutDown,
    #[error("the neighbour sent an invalid response; capture the link and use `cutthru decode`")]
    InvalidResponse,
    #[error("the neighbour does not answer delay queries; upgrade it, or leave out --delay")]
    NoDelayResponse,
    #[error("the neighbour answered a delay query with \"{0}\"; see its log")]
    DelayError(loss::Code),
}

/// Why the responder did not do as it was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it has reached its quota of {0} labels (`sfl-quota`)")]
    Quota(u32),
    #[error("this port serves as many neighbours or labels as it can")]
    Full,
    #[error("label {0} is not available")]
    Unavailable(u32),
    #[error("the FEC is not one IPv4 prefix")]
    Fec,
    #[error("the lifetime is 0")]
    Lifetime,
    #[error("the FEC or the number of labels differs from the batch's")]
    Changed,
    #[error("it does not hold those labels")]
    NotHeld,
    #[error("control code {0} is unknown")]
    Code(u8),
    #[error("a mandatory TLV is not supported")]
    Tlv,
    #[error("the Destination Address is not this port's")]
    Destination,
    #[error("{0}")]
    Malformed(ParseError),
    /// A loss or delay query was answered with this error.
    #[error("the measurement query got \"{0}\"")]
    Loss(loss::Code),
}

/// A failure that section 3.2 wants the operator to hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("measuring {prefix} toward {neighbour} failed: {failure}")]
    Measurement { neighbour: Mac, prefix: Ipv4Net, failure: Failure },
    #[error("measuring {prefix} toward {neighbour} did not start: {failure}")]
    NotStarted { neighbour: Ipv4Addr, prefix: Ipv4Net, failure: Failure },
    #[error("{neighbour} did not acknowledge the withdrawal of the SFLs for {prefix}")]
    WithdrawUnanswered { neighbour: Mac, prefix: Ipv4Net },
    #[error("refused an SFL query from {peer}: {refusal}")]
    Refused { peer: Mac, refusal: Refusal },
    #[error("SFL {sfl}, granted to {peer}, expired")]
    Expired { peer: Mac, sfl: u32 },
}
