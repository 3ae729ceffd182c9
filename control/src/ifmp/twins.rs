//! Notices two stations that speak IFMP from one address.
//!
//! Each answers the other's conversation with RSTACK, so no adjacency lasts. A station that resets
//! takes a new instance and never returns to an old one, so instances that alternate give them away.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::Time;

const REMEMBERED: usize = 16;
/// One late message makes two returns: to its old instance, and back to the present one.
const RETURNS_TO_REPORT: u8 = 5;
/// A return this long after the last one starts the count again.
const MAX_GAP: Duration = Duration::from_secs(5);
const REPORT_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(super) struct TwinDetector {
    /// Addresses with their instances, the latest first.
    heard: VecDeque<(Ipv4Addr, u32)>,
    returns: u8,
    last_return: Time,
    quiet_until: Time,
    /// The address to report.
    pub(super) found: Option<Ipv4Addr>,
}

impl TwinDetector {
    pub(super) fn observe(&mut self, address: Ipv4Addr, instance: u32, now: Time) {
        let latest = self.heard.iter().position(|&(from, _)| from == address);
        let known = self.heard.iter().position(|&each| each == (address, instance));
        if let Some(index) = known {
            self.heard.remove(index);
        }
        self.heard.push_front((address, instance));
        self.heard.truncate(REMEMBERED);
        if known.is_none() || known == latest {
            return;
        }
        let is_recent = now < std::mem::replace(&mut self.last_return, now) + MAX_GAP;
        self.returns = if is_recent { self.returns.saturating_add(1) } else { 1 };
        if self.returns >= RETURNS_TO_REPORT && self.quiet_until <= now {
            (self.found, self.quiet_until) = (Some(address), now + REPORT_INTERVAL);
        }
    }
}
