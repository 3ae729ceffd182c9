//! The table of bindings that both roles use, indexed by flow, by label and by deadline.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::time::Duration;

use ahash::RandomState;
use hashbrown::HashTable;
use shim_atm::{FlowId, Label};

use super::slots::Slots;
use crate::Time;
use crate::outbox::Index;

/// The low bits of a key in `Bindings::deadlines`.
const INDEX_BITS: u32 = 24;

/// A [`Time`] in milliseconds. It takes half the space, which matters with a million bindings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Millis(u64);

impl Millis {
    pub(super) fn ceil(time: Time) -> Self {
        Self(time.as_secs() * 1000 + u64::from(time.subsec_nanos().div_ceil(1_000_000)))
    }

    pub(super) fn time(self) -> Time {
        Duration::from_millis(self.0)
    }
}

#[derive(Debug)]
pub(super) struct Binding<T> {
    pub(super) flow: FlowId,
    pub(super) label: Label,
    /// Zero until the first is set.
    pub(super) deadline: Millis,
    pub(super) state: T,
}

#[derive(Debug)]
pub(super) struct Bindings<T> {
    slots: Slots<Binding<T>>,
    by_flow: HashTable<Index>,
    by_label: HashTable<Index>,
    /// Each is a deadline and an index in one word.
    deadlines: BTreeSet<u64>,
    hasher: RandomState,
}

impl<T> Bindings<T> {
    pub(super) fn new(hasher: RandomState) -> Self {
        Self {
            slots: Slots::new(),
            by_flow: HashTable::new(),
            by_label: HashTable::new(),
            deadlines: BTreeSet::new(),
            hasher,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.by_label.len()
    }

    /// Above every index in use.
    pub(super) fn end(&self) -> Index {
        self.slots.end()
    }

    pub(super) fn get(&self, index: Index) -> Option<&Binding<T>> {
        self.slots.get(index)
    }

    pub(super) fn get_mut(&mut self, index: Index) -> Option<&mut Binding<T>> {
        self.slots.get_mut(index)
    }

    pub(super) fn find_flow(&self, flow: &FlowId) -> Option<Index> {
        let matches = |&index: &Index| self.get(index).is_some_and(|found| found.flow == *flow);
        self.by_flow.find(self.hasher.hash_one(flow), matches).copied()
    }

    pub(super) fn find_label(&self, label: Label) -> Option<Index> {
        let matches = |&index: &Index| self.get(index).is_some_and(|found| found.label == label);
        self.by_label.find(self.hasher.hash_one(label), matches).copied()
    }

    /// Neither the flow nor the label may be in the table.
    pub(super) fn insert(&mut self, flow: FlowId, label: Label, state: T) -> Index {
        let index = self.slots.insert(Binding { flow, label, deadline: Millis(0), state });
        let (slots, hasher) = (&self.slots, &self.hasher);
        self.by_flow.insert_unique(hasher.hash_one(flow), index, |&index| {
            hash_of(slots, index, hasher, |each| each.flow)
        });
        self.by_label.insert_unique(hasher.hash_one(label), index, |&index| {
            hash_of(slots, index, hasher, |each| each.label)
        });
        index
    }

    pub(super) fn remove(&mut self, index: Index) -> Option<Binding<T>> {
        self.unlink_flow(index);
        let binding = self.slots.remove(index)?;
        forget(&mut self.by_label, self.hasher.hash_one(binding.label), index);
        self.deadlines.remove(&deadline_key(binding.deadline, index));
        Some(binding)
    }

    /// Leaves the binding to be found by label only, so that its flow can have another.
    pub(super) fn unlink_flow(&mut self, index: Index) {
        if let Some(hash) = self.get(index).map(|binding| self.hasher.hash_one(binding.flow)) {
            forget(&mut self.by_flow, hash, index);
        }
    }

    /// Empties the table, and gives its memory back.
    pub(super) fn take_all(&mut self) -> impl Iterator<Item = (Index, Binding<T>)> + use<T> {
        std::mem::replace(self, Self::new(self.hasher.clone())).slots.into_entries()
    }

    /// Frees the room that the indexes have beyond what the present bindings may soon need.
    pub(super) fn shrink(&mut self) {
        let (room, slots, hasher) = (2 * self.len(), &self.slots, &self.hasher);
        self.by_flow.shrink_to(room, |&index| hash_of(slots, index, hasher, |each| each.flow));
        self.by_label.shrink_to(room, |&index| hash_of(slots, index, hasher, |each| each.label));
    }

    pub(super) fn schedule(&mut self, index: Index, at: Time) {
        let Some(binding) = self.get_mut(index) else { return };
        let new = Millis::ceil(at).max(Millis(1));
        let old = std::mem::replace(&mut binding.deadline, new);
        // A new binding has no deadline to look for.
        if old != Millis(0) {
            self.deadlines.remove(&deadline_key(old, index));
        }
        self.deadlines.insert(deadline_key(new, index));
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.deadlines.first().map(|key| Millis(key >> INDEX_BITS).time())
    }

    /// Takes the earliest deadline if it has passed, and returns its binding.
    pub(super) fn pop_due(&mut self, now: Time) -> Option<Index> {
        self.next_deadline().filter(|&deadline| deadline <= now)?;
        self.deadlines.pop_first().map(|key| (key % (1 << INDEX_BITS)) as Index)
    }
}

fn hash_of<T, K: Hash>(
    slots: &Slots<Binding<T>>,
    index: Index,
    hasher: &RandomState,
    key: impl Fn(&Binding<T>) -> K,
) -> u64 {
    slots.get(index).map_or(0, |binding| hasher.hash_one(key(binding)))
}

fn deadline_key(deadline: Millis, index: Index) -> u64 {
    deadline.0 << INDEX_BITS | u64::from(index)
}

fn forget(table: &mut HashTable<Index>, hash: u64, index: Index) {
    if let Ok(entry) = table.find_entry(hash, |&other| other == index) {
        entry.remove();
    }
}
