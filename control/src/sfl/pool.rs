//! The label values that a responder can hand out.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::lease::LABELS;
use crate::Time;

/// A freed label rests this long, so that a late frame is not counted for its next holder.
const REST: Duration = Duration::from_secs(10);
const MAX_RESTING: usize = 1 << 14;

pub(super) struct Pool {
    /// Held or resting.
    taken: BTreeSet<u32>,
    resting: VecDeque<(Time, u32)>,
    random: fastrand::Rng,
}

impl Pool {
    pub(super) fn new(random: fastrand::Rng) -> Self {
        Self { taken: BTreeSet::new(), resting: VecDeque::new(), random }
    }

    /// Takes that label, if it is free.
    pub(super) fn take(&mut self, sfl: u32, now: Time) -> bool {
        while let Some((_, rested)) = self.resting.pop_front_if(|(until, _)| *until <= now) {
            self.taken.remove(&rested);
        }
        LABELS.contains(&sfl) && self.taken.insert(sfl)
    }

    /// Draws at random: after our restart, a neighbour may still be using the labels that we gave
    /// out before. The responder's limits keep most of the space free, so few draws are needed.
    pub(super) fn take_any(&mut self, now: Time) -> u32 {
        loop {
            let sfl = self.random.u32(LABELS);
            if self.take(sfl, now) {
                return sfl;
            }
        }
    }

    pub(super) fn free(&mut self, sfl: u32, now: Time) {
        if self.resting.len() == MAX_RESTING
            && let Some((_, oldest)) = self.resting.pop_front()
        {
            self.taken.remove(&oldest);
        }
        self.resting.push_back((now + REST, sfl));
    }
}
