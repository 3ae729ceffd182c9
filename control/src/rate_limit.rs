use std::time::Duration;

use crate::Time;

/// Allows a burst, and then a steady rate.
#[derive(Clone, Debug)]
pub(crate) struct RateLimit {
    interval: Duration,
    burst: u32,
    /// When the allowance will be whole again.
    restored: Time,
}

impl RateLimit {
    pub(crate) fn new(per_second: u32, burst: u32) -> Self {
        Self { interval: Duration::from_secs(1) / per_second, burst, restored: Time::ZERO }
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
