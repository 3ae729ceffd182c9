//! The path that Linux takes for each host pair on a multipath route.
//!
//! Linux's multipath hash has a secret seed, so the only way to agree with it is to ask. An engine
//! leaves a pair to Linux, and reports it, until the answer is in its tables. When anything that
//! decides the answers changes, the pairs are asked again, and keep their old paths meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::Bound::{self, Excluded, Included};
use std::time::Duration;

use dataplane::{NeighbourId, PortId, RoutingChange};
use ipnet::Ipv4Net;

use crate::Time;

/// The most pairs that are known. Further ones stay with Linux until some have aged out.
const MAX_PAIRS: usize = 1 << 16;
/// A table of this size is not aged. Nothing tells whether a pair is still in use, and forgetting a
/// busy one sends it through Linux for a moment, which may reorder its packets.
const UNAGED_PAIRS: usize = 1 << 12;
/// In a larger table, a pair is forgotten this long after it was first asked for.
const MAX_AGE: Duration = Duration::from_secs(300);
/// Reported pairs that may wait to be asked. A pair that finds no room is reported again.
const MAX_WANTED: usize = 1 << 12;
/// All pairs are asked again this often, for any change that Linux does not announce. Asking also
/// keeps the buckets of a resilient nexthop group busy, as the packets would if Linux saw them.
const REVIEW_INTERVAL: Duration = Duration::from_secs(30);
/// Joining flows again takes a look at all flows to a destination. New clients of a busy server
/// must not cause that all the time, so their flows may be routed for this long before they are joined.
const REJOIN_INTERVAL: Duration = Duration::from_millis(200);

/// A question for Linux: where does it send this datagram?
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathQuestion {
    /// The port that the datagram arrives on.
    pub port: PortId,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
}

/// The destination and then the source, so that the pairs of one prefix are a range.
type Pair = (Ipv4Addr, Ipv4Addr);
/// An outgoing port, and the gateway unless the destination is on its link.
type Path = (PortId, Option<NeighbourId>);

#[derive(Debug, Default)]
pub(super) struct PathChoices {
    known: BTreeMap<Pair, Choice>,
    wanted: BTreeMap<Pair, PortId>,
    /// Prefixes whose known pairs have yet to be asked again.
    outdated: BTreeSet<Ipv4Net>,
    /// The pairs that are left of the prefix that is being asked again.
    current: Option<(Bound<Pair>, Bound<Pair>)>,
    next_review: Time,
    /// Destinations with a changed choice, whose flows have yet to be joined again.
    unjoined: BTreeSet<Ipv4Addr>,
    next_rejoin: Time,
}

#[derive(Debug)]
struct Choice {
    port: PortId,
    path: Path,
    since: Time,
}

impl PathChoices {
    pub(super) fn len(&self) -> usize {
        self.known.len()
    }

    /// An engine has no usable choice for the pair.
    pub(super) fn want(&mut self, PathQuestion { port, source, destination }: PathQuestion) {
        if self.wanted.len() < MAX_WANTED && self.has_room_for((destination, source)) {
            self.wanted.insert((destination, source), port);
        }
    }

    /// Linux may now choose differently for destinations in this prefix.
    pub(super) fn outdate(&mut self, prefix: Ipv4Net) {
        if self.known.range(pairs_in(prefix)).next().is_some() {
            self.outdated.insert(prefix);
        }
    }

    /// New pairs come first, because Linux forwards their packets until they are answered.
    pub(super) fn poll_question(&mut self) -> Option<PathQuestion> {
        let ((destination, source), port) =
            self.wanted.pop_first().or_else(|| self.next_outdated())?;
        Some(PathQuestion { port, source, destination })
    }

    /// Returns the change for the engines, unless they have this choice already.
    pub(super) fn answer(
        &mut self,
        PathQuestion { port, source, destination }: PathQuestion,
        path: Option<Path>,
        now: Time,
    ) -> Option<RoutingChange> {
        let pair = (destination, source);
        let path = path.filter(|_| self.has_room_for(pair));
        let old = self.known.remove(&pair);
        let since = old.as_ref().map_or(now, |old| old.since);
        self.known.extend(path.map(|path| (pair, Choice { port, path, since })));
        (old.map(|old| old.path) != path).then(|| self.announce(pair, path))
    }

    /// Ages the table and has it asked again, if it is time. Returns the changes for the engines.
    pub(super) fn review(&mut self, now: Time) -> Vec<RoutingChange> {
        if now < self.next_review {
            return Vec::new();
        }
        self.next_review = now + REVIEW_INTERVAL;
        self.outdate(Ipv4Net::default());
        let excess = self.known.len().saturating_sub(UNAGED_PAIRS);
        let aged = self.known.extract_if(.., |_, choice| choice.since + MAX_AGE <= now);
        let aged: Vec<_> = aged.take(excess).map(|(pair, _)| pair).collect();
        aged.into_iter().map(|pair| self.announce(pair, None)).collect()
    }

    /// Forgets every pair, and returns the changes for the engines.
    pub(super) fn clear(&mut self) -> Vec<RoutingChange> {
        let known = std::mem::take(self).known;
        known.into_keys().map(|pair| self.announce(pair, None)).collect()
    }

    /// The destinations whose flows are now due to be joined again.
    pub(super) fn take_unjoined(&mut self, now: Time) -> BTreeSet<Ipv4Addr> {
        if self.unjoined.is_empty() || now < self.next_rejoin {
            return BTreeSet::new();
        }
        self.next_rejoin = now + REJOIN_INTERVAL;
        std::mem::take(&mut self.unjoined)
    }

    fn has_room_for(&self, pair: Pair) -> bool {
        self.known.len() < MAX_PAIRS || self.known.contains_key(&pair)
    }

    fn announce(&mut self, (destination, source): Pair, path: Option<Path>) -> RoutingChange {
        self.unjoined.insert(destination);
        RoutingChange::PathChoice { source, destination, path }
    }

    fn next_outdated(&mut self) -> Option<(Pair, PortId)> {
        loop {
            let (from, to) =
                self.current.take().or_else(|| self.outdated.pop_first().map(pairs_in))?;
            if let Some((&pair, choice)) = self.known.range((from, to)).next() {
                self.current = Some((Excluded(pair), to));
                return Some((pair, choice.port));
            }
        }
    }
}

fn pairs_in(prefix: Ipv4Net) -> (Bound<Pair>, Bound<Pair>) {
    let first = (prefix.network(), Ipv4Addr::UNSPECIFIED);
    (Included(first), Included((prefix.broadcast(), Ipv4Addr::BROADCAST)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATH: Option<Path> = Some((PortId(1), Some(0)));

    fn question(destination: usize) -> PathQuestion {
        let destination = Ipv4Addr::from_bits(0x0A00_0000 + destination as u32);
        PathQuestion { port: PortId(0), source: Ipv4Addr::new(192, 0, 2, 1), destination }
    }

    fn table_of(pairs: usize) -> PathChoices {
        let mut choices = PathChoices::default();
        for pair in 0..pairs {
            assert!(choices.answer(question(pair), PATH, Time::ZERO).is_some());
        }
        choices
    }

    fn questions(choices: &mut PathChoices) -> Vec<PathQuestion> {
        std::iter::from_fn(|| choices.poll_question()).collect()
    }

    #[test]
    fn new_pairs_are_asked_once_and_before_those_of_a_changed_prefix() {
        let mut choices = table_of(8);
        choices.outdate("10.0.0.2/31".parse().unwrap());
        choices.want(question(9));
        choices.want(question(9));
        assert_eq!(questions(&mut choices), [9, 2, 3].map(question));
    }

    #[test]
    fn only_an_answer_that_differs_reaches_the_engines() {
        let mut choices = table_of(1);
        let other = Some((PortId(2), None));
        let changed = [PATH, other, other, None, None]
            .map(|path| choices.answer(question(0), path, Time::ZERO).is_some());
        assert_eq!((changed, choices.len()), ([false, true, false, true, false], 0));
    }

    #[test]
    fn a_full_table_takes_no_pair_until_old_ones_have_aged_out() {
        let mut choices = table_of(MAX_PAIRS);
        choices.want(question(MAX_PAIRS));
        assert_eq!(choices.poll_question(), None);
        assert_eq!(choices.answer(question(MAX_PAIRS), PATH, Time::ZERO), None);
        assert_eq!(choices.review(MAX_AGE / 2), []);
        assert_eq!(choices.review(MAX_AGE).len(), MAX_PAIRS - UNAGED_PAIRS);
        assert_eq!(questions(&mut choices).len(), UNAGED_PAIRS);
        assert!(choices.answer(question(MAX_PAIRS), PATH, MAX_AGE).is_some());
    }
}
