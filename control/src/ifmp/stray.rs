//! Tells a station at once that its labelled frames are being dropped here. IFMP has no message
//! for that, so each case uses one that makes any sender stop.

use std::collections::VecDeque;
use std::time::Duration;

use shim_atm::{Label, Mac};

use super::link::Link;
use super::message::{Body, Element};
use super::probe::impossible_flow;
use crate::Time;
use crate::rate_limit::RateLimit;

/// Section 4.1's minimum between Redirects for a flow.
const REPEAT_INTERVAL: Duration = Duration::from_millis(1020);
/// The most labels that are disowned within that time.
const MAX_DISOWNED: usize = 256;

#[derive(Debug)]
pub(crate) struct Strays {
    syns: RateLimit,
    /// The labels that were disowned lately, oldest first.
    disowned: VecDeque<(Time, Label)>,
}

impl Strays {
    pub(crate) fn new() -> Self {
        Self { syns: RateLimit::new(10, 2), disowned: VecDeque::new() }
    }

    /// For a sender that is not our peer, and so has an adjacency with a predecessor of ours. It
    /// answers the SYN that is returned with an ACK, and our RSTACK to that resets it.
    pub(crate) fn challenge(&mut self, sender: Mac, link: &Link, now: Time) -> Option<Vec<u8>> {
        link.syn_to(sender).filter(|_| !sender.is_multicast() && self.syns.allows(now))
    }

    /// For a label that the peer uses and we do not know. A Reclaim would have to name its flow. A
    /// Redirect of another flow to the label does not: the conflict ends the peer's binding.
    /// Returns whether one was sent.
    pub(crate) fn disown(&mut self, label: Label, link: &mut Link, now: Time) -> bool {
        while self.disowned.pop_front_if(|(at, _)| *at + REPEAT_INTERVAL <= now).is_some() {}
        let is_due = !label.is_reserved()
            && self.disowned.len() < MAX_DISOWNED
            && self.disowned.iter().all(|&(_, other)| other != label);
        if is_due {
            self.disowned.push_back((now, label));
            let flow = impossible_flow(label.bits());
            link.send_element(Body::Redirect, Element { flow, label, lifetime: 1 });
        }
        is_due
    }
}
