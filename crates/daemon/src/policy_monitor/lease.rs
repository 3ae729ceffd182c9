//! For how long Linux's verdicts may be relied on.
//!
//! Admissions belong to a generation, and the dataplane honours them only until a deadline. Each
//! search that finds the policy unchanged moves the deadline on. After a change, it moves only
//! together with a new generation, which voids every admission. So no admission outlives a change
//! by more than [`LEASE`], even if the search or the control thread stalls.

use std::time::Duration;

use control::Time;
use dataplane::Gate;

pub(super) const SEARCH_PERIOD: Duration = Duration::from_millis(200);
const LEASE: Duration = Duration::from_millis(900);
/// While the policy keeps changing, a generation lasts for three searches.
const SHORTEST_GENERATION: Duration = Duration::from_millis(550);

#[derive(Debug, Default)]
pub(super) struct Lease {
    /// 0 until the first search. No flow is admitted in it.
    generation: u32,
    began: Time,
    until: Time,
    is_outdated: bool,
}

impl Lease {
    pub(super) fn gate(&self) -> Gate {
        Gate { generation: self.generation, until: self.until }
    }

    /// Verdicts of the present generation may no longer be true.
    pub(super) fn outdate(&mut self) {
        self.is_outdated = true;
    }

    /// Takes the time at which a search began, after any call of [`Self::outdate`] for its result.
    pub(super) fn renew(&mut self, searched_at: Time, now: Time) {
        // After a pause, events about deleted conntrack entries may still be waiting to be read.
        self.is_outdated |= self.until < now;
        let may_end = searched_at >= self.began + SHORTEST_GENERATION;
        if self.generation == 0 || (self.is_outdated && may_end) {
            self.generation = self.generation.wrapping_add(1).max(1);
            (self.began, self.is_outdated) = (searched_at, false);
        }
        if !self.is_outdated {
            self.until = searched_at + LEASE;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whenever_a_change_comes_its_generation_ends_within_a_second_and_the_gate_stays_open() {
        for changed_search in 1..10 {
            let (mut lease, mut stale) = (Lease::default(), None);
            for search in 0..20 {
                let now = SEARCH_PERIOD * search;
                if search == changed_search {
                    stale = Some(lease.gate().generation);
                    lease.outdate();
                }
                lease.renew(now, now);
                let Gate { generation, until } = lease.gate();
                assert!(until > now + SEARCH_PERIOD);
                let earliest_change = SEARCH_PERIOD * (changed_search - 1);
                assert!(
                    Some(generation) != stale || until < earliest_change + Duration::from_secs(1)
                );
            }
            assert_eq!(lease.gate().generation, 2);
        }
    }

    #[test]
    fn a_generation_that_has_lapsed_is_never_revived() {
        let mut lease = Lease::default();
        lease.renew(Time::ZERO, Time::ZERO);
        // The searches went on while the control thread was held up, and found no change.
        let now = SEARCH_PERIOD * 10;
        for search in 1..=12 {
            lease.renew(SEARCH_PERIOD * search, now.max(SEARCH_PERIOD * search));
            assert!(lease.gate().generation > 1 || lease.gate().until < now);
        }
        assert!(lease.gate().until > now);
    }
}
