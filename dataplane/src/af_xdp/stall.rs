//! Notices a socket whose driver has stopped sending, or has lost the chunks to receive into.
//!
//! The kernel reports neither. Only a new socket gets the chunks back.

use std::time::Duration;

use crate::port::health::Stall;

/// The same time that Linux gives a stuck TX queue before it resets the NIC.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Between two samples, the driver must have had time to act.
const MIN_INTERVAL: Duration = Duration::from_millis(500);
/// A longer gap between samples means that our process was stopped, so only this much of it
/// counts against the driver.
const MAX_INTERVAL: Duration = Duration::from_secs(2);

/// A socket's counts at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sample {
    pub(crate) at: Duration,
    pub(crate) link_up: bool,
    pub(crate) queued: u64,
    pub(crate) completed: u64,
    pub(crate) received: u64,
    /// The kernel's count of the times that it found the fill ring empty. `None` if the socket has
    /// been given so few chunks that an empty fill ring is no fault.
    pub(crate) fill_ring_empty: Option<u64>,
}

/// Watches one socket.
#[derive(Debug, Default)]
pub(crate) struct Watchdog {
    last: Sample,
    tx_stuck_for: Duration,
    rx_stuck_for: Duration,
}

impl Watchdog {
    pub(crate) fn check(&mut self, sample: Sample) -> Option<Stall> {
        let interval = sample.at.saturating_sub(self.last.at);
        if interval < MIN_INTERVAL {
            return None;
        }
        let last = std::mem::replace(&mut self.last, sample);
        let advance = |stuck_for: &mut Duration, is_stuck: bool| {
            *stuck_for = match is_stuck && last.link_up && sample.link_up {
                true => *stuck_for + interval.min(MAX_INTERVAL),
                false => Duration::ZERO,
            };
            *stuck_for >= STALL_TIMEOUT
        };
        let tx = last.queued > last.completed && sample.completed == last.completed;
        let rx = sample.received == last.received && sample.fill_ring_empty > last.fill_ring_empty;
        match (advance(&mut self.tx_stuck_for, tx), advance(&mut self.rx_stuck_for, rx)) {
            (true, _) => Some(Stall::Tx),
            (_, true) => Some(Stall::Rx),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first stall in a minute of samples, one a second, and when it came.
    fn watch(sample: impl Fn(u64) -> Sample) -> Option<(u64, Stall)> {
        let mut watchdog = Watchdog::default();
        (1..60).find_map(|second| {
            let at = Duration::from_secs(second);
            Some((second, watchdog.check(Sample { at, ..sample(second) })?))
        })
    }

    fn up() -> Sample {
        Sample { link_up: true, ..Sample::default() }
    }

    #[test]
    fn frames_that_never_complete_are_a_stall_unless_the_link_is_down() {
        assert_eq!(watch(|_| Sample { queued: 1, ..up() }), Some((6, Stall::Tx)));
        let late = |second| Sample { queued: 1, link_up: second >= 30, ..up() };
        assert_eq!(watch(late), Some((35, Stall::Tx)));
    }

    #[test]
    fn an_idle_port_and_a_slow_one_are_not() {
        assert_eq!(watch(|_| up()), None);
        assert_eq!(watch(|second| Sample { queued: 2048, completed: second / 4, ..up() }), None);
    }

    #[test]
    fn an_empty_fill_ring_is_a_stall_only_while_nothing_arrives() {
        let starved = |second| Sample { fill_ring_empty: Some(second), ..up() };
        assert_eq!(watch(starved), Some((6, Stall::Rx)));
        assert_eq!(watch(|second| Sample { received: second, ..starved(second) }), None);
    }
}
