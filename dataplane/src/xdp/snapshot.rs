//! Adds up what the workers and the XDP programs have counted.

use super::{Attachment, Dataplane, PortTraffic, WorkerSnapshot};
use crate::{Counter, Counters, MAX_PORTS, PortId, Usage};

/// The counts of all workers and XDP programs.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub counters: Counters,
    pub ports: [PortTraffic; MAX_PORTS],
    pub workers: Vec<WorkerSnapshot>,
}

impl Dataplane {
    pub(super) fn sum(&self, workers: Vec<WorkerSnapshot>) -> Snapshot {
        let mut sum = Snapshot::default();
        for worker in &workers {
            sum.counters += &worker.counters;
            sum.ports.iter_mut().zip(worker.ports).for_each(|(port, part)| *port += part);
        }
        let mut offloaded = self.past_offloads;
        for from in &self.ports {
            for (to, usage) in offloads(from) {
                sum.ports[from.id.index()] +=
                    PortTraffic { received: usage, ..PortTraffic::default() };
                sum.ports[to.index()] += PortTraffic { sent: usage, ..PortTraffic::default() };
                offloaded += usage.packets;
            }
        }
        sum.counters[Counter::Offloaded] += offloaded;
        sum.counters[Counter::Swapped] += offloaded;
        Snapshot { workers, ..sum }
    }
}

/// What a port's program has swapped toward each port.
pub(super) fn offloads(from: &Attachment) -> impl Iterator<Item = (PortId, Usage)> {
    (0..MAX_PORTS as u8).map(PortId).map(|to| (to, from.program.swapped(to, from.queues)))
}
