//! Turns a capture's timestamps into time that only moves forward.

use std::time::Duration;

use control::config::Policy;
use control::{LABEL_REST, Time};

/// Packets may be this far out of order; a longer step back means that the clock was set.
const DISORDER: Duration = Duration::from_secs(1);
/// So does a longer step forward than this.
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) struct Clock {
    now: Time,
    /// The timestamp that stands for `now`.
    latest: Option<Duration>,
    /// `latest` and `now` before the clock was last set. A capture merged from two machines goes
    /// to and fro between two clocks, and no time passes when it does.
    former: Option<(Duration, Time)>,
    /// After this long without a packet the nodes have forgotten every flow.
    memory: Duration,
    elapsed: Duration,
}

impl Clock {
    pub(super) fn new(policy: &Policy) -> Self {
        // A label may be refreshed once more after its last packet.
        let seconds = u64::from(policy.window).max(2 * u64::from(policy.lifetime));
        let memory = Duration::from_secs(seconds) + 4 * LABEL_REST;
        Self { now: Time::ZERO, latest: None, former: None, memory, elapsed: Duration::ZERO }
    }

    /// The nodes' time at this timestamp. It leaves out the part of a pause that changes nothing.
    #[inline]
    pub(super) fn advance(&mut self, timestamp: Duration) -> Time {
        let mut latest = *self.latest.get_or_insert(timestamp);
        if timestamp.abs_diff(latest) > DISORDER {
            let former = self.former.map(|(then, at)| then.saturating_add(self.now - at));
            let resumed = former.filter(|&former| timestamp.abs_diff(former) <= DISORDER);
            if resumed.is_some() || timestamp < latest {
                self.former = Some((latest, self.now));
                latest = resumed.unwrap_or(timestamp);
            }
        }
        let pause = timestamp.saturating_sub(latest);
        self.latest = Some(latest.max(timestamp));
        self.now += pause.min(self.memory);
        self.elapsed += if pause <= LONGEST_PAUSE { pause } else { pause.min(self.memory) };
        self.now
    }

    /// The length of the capture. Pauses count in full, and jumps as the nodes saw them.
    pub(super) fn elapsed(&self) -> Duration {
        self.elapsed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// All in milliseconds: the nodes' times, and the length of the capture.
    fn run(timestamps: &[u64]) -> (Vec<u128>, u128) {
        let mut clock = Clock::new(&Policy::default());
        let advance = |&ms| clock.advance(Duration::from_millis(ms)).as_millis();
        (timestamps.iter().map(advance).collect(), clock.elapsed().as_millis())
    }

    #[test]
    fn time_stands_still_for_packets_out_of_order() {
        assert_eq!(run(&[5000, 5100, 5050, 5200]), (vec![0, 100, 100, 200], 200));
    }

    #[test]
    fn time_goes_on_after_the_clock_is_set_back() {
        assert_eq!(run(&[90_000, 90_100, 0, 30_000]), (vec![0, 100, 100, 30_100], 30_100));
    }

    #[test]
    fn two_clocks_that_take_turns_add_no_time() {
        let timestamps = [90_000, 0, 90_100, 200, 90_300, 400];
        assert_eq!(run(&timestamps), (vec![0, 0, 100, 200, 300, 400], 400));
    }

    #[test]
    fn a_long_pause_is_shortened_and_only_a_jump_is_shortened_in_the_length_too() {
        assert_eq!(run(&[0, 600_000, u64::MAX]), (vec![0, 128_000, 256_000], 728_000));
    }
}
