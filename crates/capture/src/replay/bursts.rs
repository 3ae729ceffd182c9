//! Keeps batching from delaying a flow's label.
//!
//! Labels are handed out between batches. So a batch may hold many packets of a flow that has its
//! label, but only one of a flow that may be about to earn it.

use control::Time;

const SLOTS: usize = 1 << 12;

/// Flows are known by their hashes. When two share a slot, a batch merely ends early.
pub(super) struct Bursts {
    slots: Vec<Slot>,
    batch: u64,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// A flow that was switched, and in which second: labels do not last for ever.
    switched: (u64, u64),
    /// The last batch that took a flow which was not known to be switched.
    batch: u64,
}

impl Bursts {
    pub(super) fn new() -> Self {
        Self { slots: vec![Slot::default(); SLOTS], batch: 1 }
    }

    /// Notes a packet for the current batch; false if it has to wait for the next.
    #[inline]
    pub(super) fn join(&mut self, flow_hash: u64, now: Time) -> bool {
        let slot = &mut self.slots[flow_hash as usize % SLOTS];
        slot.switched == (flow_hash, now.as_secs())
            || std::mem::replace(&mut slot.batch, self.batch) != self.batch
    }

    #[inline]
    pub(super) fn note_switched(&mut self, flow_hash: u64, now: Time) {
        self.slots[flow_hash as usize % SLOTS].switched = (flow_hash, now.as_secs());
    }

    pub(super) fn end_batch(&mut self) {
        self.batch += 1;
    }
}
