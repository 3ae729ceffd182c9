//! The XDP program's copy of a port's cut-throughs: an array in shared memory, indexed by label.
//!
//! A label whose slot another label holds is left to the workers, which have every binding.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use shim_atm::{FlowType, Label};

use crate::{CutThrough, Reading, Tick, Usage};

// The bits of `union rule`.
const IN_VPI_SHIFT: u32 = 28;
const IN_VPI: u64 = 0xFFF << IN_VPI_SHIFT;
const PORT_SHIFT: u32 = 40;
const TYPE2: u64 = 1 << 45;
const WHOLE_PAIR: u64 = 1 << 46;
const JOINED: u64 = 1 << 47;
const BOUND: u64 = 1 << 48;
const MTU_SHIFT: u32 = 49;
const MAX_MTU: u16 = (1 << 15) - 1;

/// Enough slots that the index holds the whole VCI, and few enough to spare the kernel's memory.
pub(super) fn slots(max_flows: usize) -> u32 {
    max_flows.next_power_of_two().clamp(1 << 16, 1 << 20) as u32
}

/// One `struct swap`, as seen from one label.
pub(super) struct Slot<'a> {
    words: &'a [AtomicU64; 4],
    owner: u64,
}

impl<'a> Slot<'a> {
    pub(super) fn new(table: &'a [AtomicU64], label: Label) -> Self {
        let (slots, _) = table.as_chunks();
        let owner = BOUND | u64::from(label.vpi()) << IN_VPI_SHIFT;
        Self { words: &slots[label.bits() as usize % slots.len()], owner }
    }

    pub(super) fn bind(&self, kind: FlowType) {
        let [rule, counts @ ..] = self.words;
        if rule.load(Relaxed) == 0 && kind != FlowType::Type0 {
            counts.iter().for_each(|count| count.store(0, Relaxed));
            rule.store(self.owner | if kind == FlowType::Type2 { TYPE2 } else { 0 }, Release);
        }
    }

    pub(super) fn join(&self, cut: &CutThrough) {
        let Some(rule) = self.rule() else { return };
        let joined = cut.to.map_or(0, |(port, label)| {
            JOINED
                | u64::from(label.bits())
                | (port.index() as u64) << PORT_SHIFT
                | u64::from(cut.mtu.min(MAX_MTU)) << MTU_SHIFT
                | if cut.whole_pair { WHOLE_PAIR } else { 0 }
        });
        self.words[0].store(self.owner | rule & TYPE2 | joined, Release);
    }

    pub(super) fn unbind(&self) {
        if self.rule().is_some() {
            self.words[0].store(0, Release);
        }
    }

    pub(super) fn is_joined(&self) -> bool {
        self.rule().is_some_and(|rule| rule & JOINED != 0)
    }

    pub(super) fn read(&self) -> Option<Reading> {
        let [_, packets, bytes, used_at] = self.words.each_ref().map(|word| word.load(Relaxed));
        self.rule()
            .map(|_| Reading { usage: Usage { packets, bytes }, used_at: Tick(used_at as u32) })
    }

    fn rule(&self) -> Option<u64> {
        Some(self.words[0].load(Relaxed)).filter(|rule| rule & (BOUND | IN_VPI) == self.owner)
    }
}
