//! The allocator of one port's incoming labels.
//!
//! A label that is given back rests for [`LABEL_REST`] before it is free. A label of a lost
//! adjacency is first quarantined until the next adjacency is up.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use shim_atm::{Label, LabelRange};

use crate::Time;

/// How long a label rests before it names another flow, and so the longest that a link may delay
/// a frame. The header checksum does not cover ports, so a frame that outlived its binding would
/// be delivered to another connection.
pub const LABEL_REST: Duration = Duration::from_secs(2);

/// Hands out the lowest free label, which keeps the engines' paged tables dense.
#[derive(Debug)]
pub(crate) struct Allocator {
    range: Option<LabelRange>,
    /// Runs of free labels, from first to last.
    free: BTreeMap<u32, u32>,
    /// Runs of labels with the end of their rest.
    resting: VecDeque<(Time, u32, u32)>,
    /// Labels that a lost peer may go on using until it has reset its own end.
    quarantined: Vec<(u32, u32)>,
    rest: Duration,
}

impl Allocator {
    /// `after_crash` quarantines every label, since the killed process may have handed any out.
    pub(crate) fn new(rest: Duration, after_crash: bool) -> Self {
        let all = [(Label::FIRST_DYNAMIC.bits(), Label::MAX.bits())];
        let (free, quarantined) = match after_crash {
            true => (BTreeMap::new(), all.to_vec()),
            false => (all.into(), Vec::new()),
        };
        Self { range: None, free, resting: VecDeque::new(), quarantined, rest }
    }

    pub(crate) fn range(&self) -> Option<LabelRange> {
        self.range
    }

    pub(crate) fn set_range(&mut self, range: Option<LabelRange>) {
        self.range = range;
    }

    pub(crate) fn allows(&self, label: Label) -> bool {
        self.range.is_some_and(|range| range.contains(label))
    }

    pub(crate) fn resting(&self) -> usize {
        self.resting.len()
    }

    /// Frees the memory of the labels that have rested.
    pub(crate) fn shrink(&mut self, now: Time) {
        self.free_rested(now);
        self.resting.shrink_to(2 * self.resting.len());
    }

    pub(crate) fn allocate(&mut self, now: Time) -> Option<Label> {
        self.free_rested(now);
        let (min, max) = self.range.map(|range| (range.min.bits(), range.max.bits()))?;
        let around_min = self.free.range(..=min).next_back().filter(|&(_, &last)| last >= min);
        let (&first, &last) = around_min.or_else(|| self.free.range(min..=max).next())?;
        let label = first.max(min);
        self.free.remove(&first);
        self.free.extend((first < label).then(|| (first, label - 1)));
        self.free.extend((label < last).then(|| (label + 1, last)));
        Some(Label::from_bits(label))
    }

    /// Frees a label that the peer has stopped using, after its rest.
    pub(crate) fn release(&mut self, label: Label, now: Time) {
        self.free_rested(now);
        self.resting.push_back((now + self.rest, label.bits(), label.bits()));
    }

    /// Holds back a label of an adjacency that was lost.
    pub(crate) fn quarantine(&mut self, label: Label) {
        self.quarantined.push((label.bits(), label.bits()));
    }

    /// A new adjacency proves that the peer has dropped the old one's labels.
    pub(crate) fn end_quarantine(&mut self, now: Time) {
        let runs = std::mem::take(&mut self.quarantined);
        self.resting.extend(runs.into_iter().map(|(first, last)| (now + self.rest, first, last)));
    }

    fn free_rested(&mut self, now: Time) {
        while let Some((_, first, last)) = self.resting.pop_front_if(|(until, ..)| *until <= now) {
            let last = self.free.remove(&(last + 1)).unwrap_or(last);
            let before = self.free.range(..first).next_back().filter(|&(_, &end)| end + 1 == first);
            self.free.insert(before.map_or(first, |(&start, _)| start), last);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allocator(min: u32, max: u32, after_crash: bool) -> Allocator {
        let mut labels = Allocator::new(LABEL_REST, after_crash);
        labels
            .set_range(Some(LabelRange { min: Label::from_bits(min), max: Label::from_bits(max) }));
        labels
    }

    fn take_all(labels: &mut Allocator, now: Time) -> Vec<u32> {
        std::iter::from_fn(|| labels.allocate(now)).map(Label::bits).collect()
    }

    #[test]
    fn labels_start_at_0_33_or_where_the_range_does() {
        assert_eq!(take_all(&mut allocator(1, 35, false), Time::ZERO), [33, 34, 35]);
        assert_eq!(take_all(&mut allocator(900, 901, false), Time::ZERO), [900, 901]);
        assert_eq!(take_all(&mut allocator(1, 32, false), Time::ZERO), []);
    }

    #[test]
    fn a_label_rests_and_then_the_lowest_goes_first() {
        let mut labels = allocator(1, 36, false);
        take_all(&mut labels, Time::ZERO);
        for bits in [36, 33, 35, 34] {
            labels.release(Label::from_bits(bits), Time::ZERO);
        }
        assert_eq!(take_all(&mut labels, LABEL_REST - Duration::from_millis(1)), []);
        labels.free_rested(LABEL_REST);
        assert_eq!(labels.free.len(), 1);
        assert_eq!(take_all(&mut labels, LABEL_REST), [33, 34, 35, 36]);
    }

    #[test]
    fn quarantined_labels_rest_from_the_next_adjacency() {
        let (mut labels, later) = (allocator(1, 34, true), Duration::from_secs(100));
        assert_eq!(take_all(&mut labels, later), []);
        labels.end_quarantine(later);
        assert_eq!(take_all(&mut labels, later), []);
        assert_eq!(take_all(&mut labels, later + LABEL_REST), [33, 34]);
    }
}
