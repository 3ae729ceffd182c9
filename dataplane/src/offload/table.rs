//! The flow table: a hash table in memory shared with the programs, which `table.h` searches.
//!
//! It is read without a lock, by RCU's rules. A slot is filled before its key or a link to it is
//! written. A removed slot keeps its contents until a grace period has passed, so a packet that has
//! just matched its key still reads that flow's label, and no other's.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use ahash::RandomState;

use super::grace::{Grace, Period};
use crate::Usage;
use crate::ebpf::layout::{self, flow, slot};
use crate::ebpf::map::{Map, Shared};
use crate::ebpf::object::Object;
use crate::engine::router::mix;

const SEGMENT_SLOTS: u32 = layout::SEGMENT_SLOTS;
/// However few flows a node takes, its table must hold its SFLs and path choices.
const MIN_CHAINS: u32 = 1 << 15;

/// A key is a flow whose first byte is one of the `KEY_` constants.
pub(super) type Key = flow;

/// What a new slot holds. `layout.h` says what each kind of entry keeps in these fields.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    pub(super) value: u64,
    pub(super) usage: Usage,
    pub(super) sender: u64,
    pub(super) generation: u32,
}

pub(super) struct Table {
    seed: u64,
    slots: Shared<slot>,
    chain_heads: Shared<AtomicU64>,
    chained_slots: Map,
    segments: Vec<Segment>,
    /// The slots that packets may still be reading, oldest first.
    retired: VecDeque<(Period, Place)>,
}

struct Segment {
    slots: Shared<slot>,
    /// The slots from this index on have never been used.
    fresh: u32,
    free: Vec<u16>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// An index into `slots`.
    Direct(u32),
    /// A chained slot's number, from 1.
    Chained(u32),
}

impl Table {
    /// The number of direct slots, and of chains. Both are powers of two.
    pub(super) fn sizes(max_flows: usize) -> [u32; 2] {
        let flows = (max_flows as u32).next_power_of_two();
        [flows.clamp(layout::SLOT_WAYS, layout::MAX_SLOTS), flows.max(MIN_CHAINS)]
    }

    pub(super) fn new(maps: &Object, node: &layout::node) -> io::Result<Self> {
        let table = Self {
            seed: RandomState::new().hash_one(()),
            slots: maps.map(c"slots")?.share()?,
            chain_heads: maps.map(c"chain_heads")?.share()?,
            chained_slots: maps.map(c"chained_slots")?,
            segments: Vec::new(),
            retired: VecDeque::new(),
        };
        node.table_seed.store(table.seed, Relaxed);
        node.slot_mask.store(table.slots.len() as u32 - 1, Relaxed);
        node.chain_mask.store(table.chain_heads.len() as u32 - 1, Relaxed);
        Ok(table)
    }

    pub(super) fn get(&self, key: Key) -> Option<&slot> {
        self.find(key).map(|place| self.at(place))
    }

    /// Adds an entry, and then removes any older one with its key. Returns false if there is no
    /// room for the new one.
    pub(super) fn insert(&mut self, key: Key, entry: Entry, grace: &mut Grace) -> bool {
        self.reclaim(grace);
        let old = self.find(key);
        let is_free = |&place: &Place| self.at(place).key_kind() == layout::KEY_FREE;
        let direct = self.ways(key).find(is_free);
        let has_room = |table: &Self| table.chain(key).count() < layout::MAX_CHAIN as usize;
        let place = direct.or_else(|| has_room(self).then(|| self.allocate())?);
        if let Some(place) = place {
            let (slot, head) = (self.at(place), self.head(key));
            slot.value.store(entry.value, Relaxed);
            slot.decision.store(0, Relaxed);
            slot.packets.store(entry.usage.packets, Relaxed);
            slot.bytes.store(entry.usage.bytes, Relaxed);
            slot.sender.store(entry.sender, Relaxed);
            slot.generation.store(entry.generation, Relaxed);
            slot.destination_ports.store(key.destination_ports, Relaxed);
            slot.header_source.store(key.header_source, Release);
            if let Place::Chained(number) = place {
                slot.next.store(head.load(Relaxed) as u32, Relaxed);
                head.store(number.into(), Release);
            }
        }
        old.into_iter().for_each(|old| self.retire(key, old, grace));
        place.is_some()
    }

    /// Returns whether the key was there.
    pub(super) fn remove(&mut self, key: Key, grace: &mut Grace) -> bool {
        self.find(key).map(|place| self.retire(key, place, grace)).is_some()
    }

    /// Gives the last segment's memory back if it is empty, unless it may soon be needed again.
    /// That blocks for a grace period.
    pub(super) fn shrink(&mut self, grace: &Grace) {
        self.reclaim(grace);
        let in_use = |segment: &Segment| segment.fresh - segment.free.len() as u32;
        if let [.., before, last] = &self.segments[..]
            && in_use(last) == 0
            && in_use(before) <= SEGMENT_SLOTS / 2
            && self.chained_slots.remove(&(self.segments.len() as u32 - 1)).is_ok()
        {
            self.segments.pop();
            self.retired.shrink_to_fit();
        }
    }

    #[cfg(test)]
    pub(super) fn segments(&self) -> usize {
        self.segments.len()
    }

    fn retire(&mut self, key: Key, place: Place, grace: &mut Grace) {
        let slot = self.at(place);
        slot.header_source.store(layout::KEY_RETIRED.into(), Release);
        if let Place::Chained(number) = place {
            // The slot keeps its own link, for a packet that is passing through it.
            let next = slot.next.load(Relaxed);
            match self.chain(key).find(|&other| self.at(other).next.load(Relaxed) == number) {
                Some(previous) => self.at(previous).next.store(next, Release),
                None => self.head(key).store(next.into(), Release),
            }
        }
        self.retired.push_back((grace.request(), place));
    }

    /// Frees the retired slots whose grace period has passed.
    fn reclaim(&mut self, grace: &Grace) {
        while let Some((_, place)) = self.retired.pop_front_if(|(at, _)| grace.has_passed(*at)) {
            self.at(place).header_source.store(layout::KEY_FREE.into(), Relaxed);
            if let Place::Chained(number) = place {
                let (segment, index) = split(number);
                self.segments[segment].free.push(index as u16);
            }
        }
    }

    /// Takes a chained slot from the first segment that has one, so that the last can empty.
    fn allocate(&mut self) -> Option<Place> {
        let has_room =
            |segment: &Segment| segment.fresh < SEGMENT_SLOTS || !segment.free.is_empty();
        let at = self.segments.iter().position(has_room).unwrap_or(self.segments.len());
        if at == self.segments.len() {
            let slots = self.chained_slots.add_segment(at as u32, SEGMENT_SLOTS).ok()?;
            self.segments.push(Segment { slots, fresh: 0, free: Vec::new() });
        }
        let segment = &mut self.segments[at];
        let index = segment.free.pop().map_or(segment.fresh, u32::from);
        segment.fresh = segment.fresh.max(index + 1);
        Some(Place::Chained(at as u32 * SEGMENT_SLOTS + index + 1))
    }

    fn find(&self, key: Key) -> Option<Place> {
        let has_key = |&place: &Place| {
            let slot = self.at(place);
            slot.header_source.load(Relaxed) == key.header_source
                && slot.destination_ports.load(Relaxed) == key.destination_ports
        };
        self.ways(key).find(has_key).or_else(|| self.chain(key).find(has_key))
    }

    fn at(&self, place: Place) -> &slot {
        match place {
            Place::Direct(index) => &self.slots[index as usize],
            Place::Chained(number) => {
                let (segment, index) = split(number);
                &self.segments[segment].slots[index]
            }
        }
    }

    fn ways(&self, key: Key) -> impl Iterator<Item = Place> + use<> {
        let first = self.hash(key) & (self.slots.len() as u32 - 1);
        (0..layout::SLOT_WAYS).map(move |way| Place::Direct(first ^ way))
    }

    fn chain(&self, key: Key) -> impl Iterator<Item = Place> {
        let link = |number: u32| (number != 0).then_some(Place::Chained(number));
        let first = link(self.head(key).load(Relaxed) as u32);
        std::iter::successors(first, move |&place| link(self.at(place).next.load(Relaxed)))
    }

    fn head(&self, key: Key) -> &AtomicU64 {
        &self.chain_heads[self.hash(key) as usize & (self.chain_heads.len() - 1)]
    }

    /// As in `find_slot` in `table.h`.
    fn hash(&self, key: Key) -> u32 {
        (mix(key.header_source ^ mix(key.destination_ports ^ self.seed)) >> 32) as u32
    }
}

impl slot {
    pub(super) fn usage(&self) -> Usage {
        Usage { packets: self.packets.load(Relaxed), bytes: self.bytes.load(Relaxed) }
    }

    fn key_kind(&self) -> u32 {
        self.header_source.load(Relaxed) as u32 & 0xFF
    }
}

/// A chained slot's segment, and its index there.
fn split(number: u32) -> (usize, usize) {
    (((number - 1) / SEGMENT_SLOTS) as usize, ((number - 1) % SEGMENT_SLOTS) as usize)
}
