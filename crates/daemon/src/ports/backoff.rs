//! Spaces out the attempts to attach a port, since each can reset its link.

use std::time::Duration;

use control::Time;

const FIRST_DELAY: Duration = Duration::from_secs(5);
const MAX_DELAY: Duration = Duration::from_secs(600);

/// The delay doubles for as long as the conditions `C` of each attempt are the same.
#[derive(Debug)]
pub(super) struct Backoff<C> {
    last: Option<(Time, C)>,
    delay: Duration,
}

impl<C: PartialEq> Backoff<C> {
    pub(super) fn new() -> Self {
        Self { last: None, delay: FIRST_DELAY }
    }

    /// Whether to try now. If so, the attempt is noted.
    pub(super) fn permit(&mut self, now: Time, conditions: C) -> bool {
        self.delay = match &self.last {
            // An attempt that held for long was a success.
            Some((at, before)) if *before == conditions && now < *at + 2 * MAX_DELAY => {
                if now < *at + self.delay {
                    return false;
                }
                MAX_DELAY.min(2 * self.delay)
            }
            _ => FIRST_DELAY,
        };
        self.last = Some((now, conditions));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attempts(seconds: impl Iterator<Item = u64>, conditions: fn(u64) -> bool) -> Vec<u64> {
        let mut backoff = Backoff::new();
        seconds.filter(|&at| backoff.permit(Time::from_secs(at), conditions(at))).collect()
    }

    #[test]
    fn the_delay_doubles_up_to_ten_minutes() {
        assert_eq!(attempts(0..2000, |_| true), [0, 5, 15, 35, 75, 155, 315, 635, 1235, 1835]);
    }

    #[test]
    fn new_conditions_or_a_long_success_start_it_again() {
        assert_eq!(attempts(0..30, |at| at < 20), [0, 5, 15, 20, 25]);
        assert_eq!(attempts((0..20).chain(2000..2010), |_| true), [0, 5, 15, 2000, 2005]);
    }
}
