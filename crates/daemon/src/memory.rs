//! Gives memory back to the kernel once a peak of flows or routes has passed.

use crate::Daemon;

/// Fewer bindings or routes than this hold a megabyte or two, which is not worth the work.
const MIN_FALL: usize = 4096;
/// Heartbeats until the second pass. By then the labels have rested, and the workers have caught up.
const SECOND_PASS: u8 = 4;

#[derive(Debug, Default)]
pub(crate) struct Peak {
    /// The most bindings, and the most routes, since memory was last given back.
    entries: [usize; 2],
    heartbeats_to_second_pass: u8,
}

impl Daemon {
    /// Called at each heartbeat. It acts each time that either has halved, so that its cost
    /// stays in proportion to that of removing them.
    pub(crate) fn give_memory_back(&mut self) {
        let (now, peak) = (self.now(), &mut self.peak);
        let entries = [self.node.bindings(), self.node.routing().prefixes().len()];
        peak.entries = [0, 1].map(|kind| peak.entries[kind].max(entries[kind]));
        let has_halved = |(most, left): (&usize, usize)| most - left >= left.max(MIN_FALL);
        let has_fallen = peak.entries.iter().zip(entries).any(has_halved);
        let is_second_pass = peak.heartbeats_to_second_pass == 1;
        peak.heartbeats_to_second_pass = peak.heartbeats_to_second_pass.saturating_sub(1);
        if has_fallen {
            *peak = Peak { entries, heartbeats_to_second_pass: SECOND_PASS };
        }
        if has_fallen || is_second_pass {
            self.node.shrink(now);
            dataplane::sys::trim_heap();
        }
    }
}
