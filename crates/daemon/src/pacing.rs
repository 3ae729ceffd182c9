//! Lets work collect when flows are set up quickly, as a NIC's interrupt moderation does.
//!
//! A turn of the loop costs a wake-up and a dozen system calls, which is far more than one flow does.
//! A control thread that woke for each report would also send each Redirect in a frame of its own,
//! and so wake its peer for each. The first flows of a burst never wait.

use std::time::Duration;

use control::Time;

/// The time between turns that set up flows, while they keep coming.
const INTERVAL: Duration = Duration::from_micros(200);
/// Turns that may come faster than that.
const BURST: u32 = 16;
/// A turn with this many new bindings has paid for itself.
const FULL_TURN: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Pacer {
    /// When the turns so far would have ended, had each taken the whole interval.
    paced_until: Time,
}

impl Pacer {
    /// How long to wait after a turn that made this many bindings.
    pub(crate) fn pause(&mut self, new_bindings: usize, now: Time) -> Duration {
        if new_bindings == 0 || new_bindings >= FULL_TURN {
            return Duration::ZERO;
        }
        self.paced_until = self.paced_until.max(now) + INTERVAL;
        self.paced_until.saturating_sub(now + BURST * INTERVAL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_run_of_small_turns_is_slowed_and_never_by_more_than_the_interval() {
        let (mut pacer, mut now) = (Pacer::default(), Time::ZERO);
        for turn in 0..100 {
            let pause = pacer.pause(1, now);
            assert_eq!(pause, if turn < BURST { Duration::ZERO } else { INTERVAL });
            now += pause;
        }
        assert_eq!([0, FULL_TURN].map(|count| pacer.pause(count, now)), [Duration::ZERO; 2]);
        assert_eq!(pacer.pause(1, now + INTERVAL), Duration::ZERO);
    }
}
