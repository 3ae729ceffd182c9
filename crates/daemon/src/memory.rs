//! Gives memory back to the kernel once a peak of flows has passed.

use crate::Daemon;

/// Fewer bindings than this hold a megabyte or two, which is not worth the work.
const MIN_FALL: usize = 4096;
/// Heartbeats until the second pass. By then the labels have rested, and the workers have caught up.
const SECOND_PASS: u8 = 4;

#[derive(Debug, Default)]
pub(crate) struct Peak {
    /// The most bindings since memory was last given back.
    bindings: usize,
    heartbeats_to_second_pass: u8,
}

impl Daemon {
    /// Called at each heartbeat. It acts each time that the bindings have halved, so that its cost
    /// stays in proportion to that of removing them.
    pub(crate) fn give_memory_back(&mut self) {
        let (now, bindings, peak) = (self.now(), self.node.bindings(), &mut self.peak);
        peak.bindings = peak.bindings.max(bindings);
        let has_fallen = peak.bindings - bindings >= bindings.max(MIN_FALL);
        let is_second_pass = peak.heartbeats_to_second_pass == 1;
        peak.heartbeats_to_second_pass = peak.heartbeats_to_second_pass.saturating_sub(1);
        if has_fallen {
            *peak = Peak { bindings, heartbeats_to_second_pass: SECOND_PASS };
        }
        if has_fallen || is_second_pass {
            self.node.shrink(now);
            dataplane::sys::trim_heap();
        }
    }
}
