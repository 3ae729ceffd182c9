//! A fixed table for Type 1 bindings, in memory shared with the programs, which search it first.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::ebpf::layout::{self, flow, flow_entry, flow_slot, usage};
use crate::ebpf::map::Shared;
use crate::ebpf::object::Object;
use crate::engine::router::mix;

/// The program reads a slot's tail as an entry.
const _: () = assert!(
    std::mem::offset_of!(flow_slot, label) - std::mem::offset_of!(flow_slot, decision)
        == std::mem::offset_of!(flow_entry, label)
);

pub(super) struct Slots(Shared<flow_slot>);

impl Slots {
    /// How many a node gets: a power of two.
    pub(super) fn count(max_flows: usize) -> u32 {
        (max_flows as u32).next_power_of_two().clamp(layout::SLOT_WAYS, layout::MAX_SLOTS)
    }

    pub(super) fn new(maps: &Object) -> io::Result<Self> {
        maps.map(c"flow_slots")?.share().map(Self)
    }

    /// False if the key's slots are taken. It must not be in one.
    pub(super) fn insert(&self, key: &flow, entry: &flow_entry) -> bool {
        let Some(slot) = self.ways(key).find(|slot| slot.first.load(Relaxed) == 0) else {
            return false;
        };
        slot.decision.store(entry.decision, Relaxed);
        slot.packets.store(entry.usage.packets, Relaxed);
        slot.bytes.store(entry.usage.bytes, Relaxed);
        slot.label.store(entry.label, Relaxed);
        slot.port.store(entry.port, Relaxed);
        slot.second.store(key.second, Release);
        slot.first.store(key.first, Release);
        true
    }

    pub(super) fn get(&self, key: &flow) -> Option<flow_entry> {
        self.find(key).map(|slot| flow_entry {
            decision: slot.decision.load(Relaxed),
            usage: usage { packets: slot.packets.load(Relaxed), bytes: slot.bytes.load(Relaxed) },
            label: slot.label.load(Relaxed),
            port: slot.port.load(Relaxed),
        })
    }

    /// Returns whether it was there.
    pub(super) fn remove(&self, key: &flow) -> bool {
        self.find(key).map(|slot| slot.first.store(0, Release)).is_some()
    }

    fn find(&self, key: &flow) -> Option<&flow_slot> {
        // Zero marks a free slot, and is also the key of port 0's Type 0 binding.
        let holds = |slot: &&flow_slot| {
            [slot.first.load(Relaxed), slot.second.load(Relaxed)] == [key.first, key.second]
        };
        self.ways(key).find(holds).filter(|_| key.first != 0)
    }

    /// As `find_latest` in push.h.
    fn ways(&self, key: &flow) -> impl Iterator<Item = &flow_slot> {
        let first = (mix(key.first ^ mix(key.second)) >> 32) as usize & (self.0.len() - 1);
        (0..layout::SLOT_WAYS as usize).map(move |way| &self.0[first ^ way])
    }
}
