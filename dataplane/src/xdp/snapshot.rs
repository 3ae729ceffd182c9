//! Adds up what the workers and the XDP programs have counted.

use std::sync::atomic::Ordering::Relaxed;

use super::{Attachment, Dataplane, PortTraffic, WorkerSnapshot};
use crate::ebpf::layout;
use crate::{Counter, Counters, MAX_PORTS};

/// The counts of all workers and XDP programs.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub counters: Counters,
    pub ports: [PortTraffic; MAX_PORTS],
    pub workers: Vec<WorkerSnapshot>,
}

impl Dataplane {
    pub(super) fn sum(&mut self, workers: Vec<WorkerSnapshot>) -> Snapshot {
        self.ports.iter().for_each(|port| port.take_passed(&mut self.passed));
        let mut sum = Snapshot::default();
        sum.counters += &self.passed;
        for worker in &workers {
            sum.counters += &worker.counters;
            sum.ports.iter_mut().zip(worker.ports).for_each(|(port, part)| *port += part);
        }
        if let Some(offload) = &self.offload {
            offload.add_statistics(&mut sum.counters, &mut sum.ports);
        }
        Snapshot { workers, ..sum }
    }
}

impl Attachment {
    /// Moves the counts of what the program has left to Linux at first sight.
    fn take_passed(&self, counters: &mut Counters) {
        for (reason, counter) in [
            (layout::PASSED_OPTIONS, Counter::ToKernelOptions),
            (layout::PASSED_SCTP, Counter::ToKernelSctp),
            (layout::PASSED_SEGMENTS, Counter::ToKernelSegments),
        ] {
            counters[counter] += self.program.port().passed[reason as usize].swap(0, Relaxed);
        }
    }
}
