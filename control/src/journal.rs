//! A record of labels as they come and go, kept only while someone follows the node.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use dataplane::{PortId, Usage, UsageKey};
use shim_atm::{FlowId, Label};

use crate::Time;

/// Entries that may wait to be taken. Further ones are only counted, so that losing a million
/// labels at once costs neither the memory nor a million reads of their counters.
const MAX_ENTRIES: usize = 1 << 16;
/// Flows whose wait for a label is timed. The set-up of any other is timed from its binding.
const MAX_WAITING: usize = 1 << 16;

/// A flow's label on one port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowLabel {
    pub port: PortId,
    /// This node handed the label out. Otherwise the peer did.
    pub is_incoming: bool,
    pub flow: FlowId,
    pub label: Label,
}

/// Something that happened to a label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Bound(FlowLabel),
    /// The first frame arrived under an incoming label, `setup` after its flow earned one.
    FirstUse {
        label: FlowLabel,
        setup: Duration,
    },
    /// With the label's final counts.
    Unbound {
        label: FlowLabel,
        bound_at: Time,
        usage: Usage,
    },
    /// This many entries found the journal full.
    Missed(u64),
}

#[derive(Debug, Default)]
pub(crate) struct Journal {
    is_kept: bool,
    entries: VecDeque<Entry>,
    /// The counts that have been read for the oldest `Unbound` entries. Reads are answered in order.
    final_counts: VecDeque<Usage>,
    /// Flows that have earned a label and have none yet, with their first and latest reports.
    waiting: BTreeMap<(PortId, FlowId), (Time, Time)>,
    next_purge: Time,
    /// Incoming labels that have carried no frame yet, with the time when each was earned, if known.
    unused: BTreeMap<(PortId, Label), Option<Time>>,
}

impl FlowLabel {
    pub(crate) fn incoming(port: PortId, flow: FlowId, label: Label) -> Self {
        Self { port, is_incoming: true, flow, label }
    }

    pub(crate) fn outgoing(port: PortId, flow: FlowId, label: Label) -> Self {
        Self { port, is_incoming: false, flow, label }
    }

    pub(crate) fn meter(&self) -> UsageKey {
        match self.is_incoming {
            true => UsageKey::In(self.port, self.label),
            false => UsageKey::Out(self.port, self.flow),
        }
    }
}

impl Journal {
    pub(crate) fn is_kept(&self) -> bool {
        self.is_kept
    }

    /// Entries that were made earlier can still be taken.
    pub(crate) fn set_kept(&mut self, is_kept: bool) {
        self.is_kept = is_kept;
        self.waiting.clear();
        self.unused.clear();
    }

    pub(crate) fn note_bound(&mut self, label: FlowLabel) {
        if self.is_kept && label.is_incoming {
            let earned_at = self.waiting.remove(&(label.port, label.flow)).map(|(first, _)| first);
            self.unused.insert((label.port, label.label), earned_at);
        }
        self.push(Entry::Bound(label));
    }

    /// Each engine reports its own first frame, and only the first report makes an entry.
    pub(crate) fn note_use(&mut self, label: FlowLabel, bound_at: Time, now: Time) {
        if let Some(earned_at) = self.unused.remove(&(label.port, label.label)) {
            let setup = now.saturating_sub(earned_at.unwrap_or(bound_at));
            self.push(Entry::FirstUse { label, setup });
        }
    }

    /// Returns whether the entry was made, and so waits for the label's final counts.
    pub(crate) fn note_unbound(&mut self, label: FlowLabel, bound_at: Time) -> bool {
        if label.is_incoming {
            self.unused.remove(&(label.port, label.label));
        }
        self.push(Entry::Unbound { label, bound_at, usage: Usage::default() })
    }

    /// The flow has earned a label, and has none. A flow that is not reported again within
    /// `patience` has stopped waiting, and its next report starts a new wait.
    pub(crate) fn note_waiting(&mut self, port: PortId, flow: FlowId, patience: Time, now: Time) {
        if self.next_purge <= now {
            self.next_purge = now + Duration::from_secs(1);
            self.waiting.retain(|_, (_, latest)| now < *latest + patience);
        }
        if let Some((_, latest)) = self.waiting.get_mut(&(port, flow)) {
            *latest = now;
        } else if self.waiting.len() < MAX_WAITING {
            self.waiting.insert((port, flow), (now, now));
        }
    }

    pub(crate) fn handle_final_count(&mut self, usage: Usage) {
        self.final_counts.push_back(usage);
    }

    pub(crate) fn backlog(&self) -> u64 {
        let events = |entry: &Entry| if let Entry::Missed(count) = *entry { count } else { 1 };
        self.entries.iter().map(events).sum()
    }

    pub(crate) fn poll(&mut self) -> Option<Entry> {
        if let Entry::Unbound { usage, .. } = self.entries.front_mut()? {
            *usage = self.final_counts.pop_front()?;
        }
        let entry = self.entries.pop_front();
        if self.entries.is_empty() {
            self.entries.shrink_to(64);
            self.final_counts.shrink_to(64);
        }
        entry
    }

    fn push(&mut self, entry: Entry) -> bool {
        if !self.is_kept {
            return false;
        }
        let has_room = self.entries.len() < MAX_ENTRIES;
        match self.entries.back_mut() {
            _ if has_room => self.entries.push_back(entry),
            Some(Entry::Missed(count)) => *count += 1,
            _ => self.entries.push_back(Entry::Missed(1)),
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label(bits: u32) -> FlowLabel {
        FlowLabel::incoming(PortId(0), FlowId::TYPE0, Label::from_bits(bits))
    }

    fn kept() -> Journal {
        Journal { is_kept: true, ..Journal::default() }
    }

    #[test]
    fn nothing_is_noted_or_read_while_nobody_follows() {
        let mut journal = Journal::default();
        journal.note_bound(label(33));
        assert!(!journal.note_unbound(label(33), Time::ZERO));
        assert_eq!(journal.poll(), None);
    }

    #[test]
    fn later_entries_wait_behind_one_whose_counts_are_being_read() {
        let mut journal = kept();
        assert!(journal.note_unbound(label(33), Time::ZERO));
        journal.note_bound(label(34));
        assert_eq!(journal.poll(), None);
        let usage = Usage { packets: 2, bytes: 100 };
        journal.handle_final_count(usage);
        let unbound = Entry::Unbound { label: label(33), bound_at: Time::ZERO, usage };
        assert_eq!([journal.poll(), journal.poll()], [unbound, Entry::Bound(label(34))].map(Some));
    }

    #[test]
    fn set_up_is_timed_once_and_from_the_first_report_of_an_unbroken_wait() {
        let (mut journal, label, at) = (kept(), label(33), Time::from_secs);
        for second in [1, 20, 24] {
            journal.note_waiting(label.port, label.flow, at(5), at(second));
        }
        journal.note_bound(label);
        journal.note_use(label, at(25), at(26));
        journal.note_use(label, at(25), at(27));
        assert_eq!(journal.entries, [Entry::Bound(label), Entry::FirstUse { label, setup: at(6) }]);
    }

    #[test]
    fn a_full_journal_counts_what_it_leaves_out_and_reads_nothing_for_it() {
        let mut journal = kept();
        (0..MAX_ENTRIES + 2).for_each(|_| journal.note_bound(label(33)));
        assert!(!journal.note_unbound(label(33), Time::ZERO));
        let entries: Vec<_> = std::iter::from_fn(|| journal.poll()).collect();
        assert_eq!(entries[MAX_ENTRIES..], [Entry::Missed(3)]);
    }
}
