//! A token bucket for replies and log lines that a neighbour can cause.

use std::time::Duration;

use crate::Time;

/// Allows a burst, and then a steady rate.
#[derive(Clone, Debug)]
pub(crate) struct RateLimit {
    interval: Duration,
    burst: u32,
    /// When the bucket will be full again.
    restored: Time,
}

impl RateLimit {
    pub(crate) const fn new(per_second: u32, burst: u32) -> Self {
        Self {
            interval: Duration::from_nanos(1_000_000_000 / per_second as u64),
            burst,
            restored: Time::ZERO,
        }
    }

    pub(crate) fn allows(&mut self, now: Time) -> bool {
        let restored = self.restored.max(now) + self.interval;
        let allowed = restored <= now + self.interval * self.burst;
        if allowed {
            self.restored = restored;
        }
        allowed
    }
}
