//! Adds up what the workers and the XDP programs have counted.

use super::{Dataplane, PortTraffic, WorkerSnapshot};
use crate::{Counters, MAX_PORTS};

/// The counts of all workers and XDP programs.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub counters: Counters,
    pub ports: [PortTraffic; MAX_PORTS],
    pub workers: Vec<WorkerSnapshot>,
}

impl Dataplane {
    pub(super) fn sum(&mut self, workers: Vec<WorkerSnapshot>) -> Snapshot {
        self.ports.iter_mut().for_each(|port| port.program.take_passed(&mut self.passed));
        let mut sum = Snapshot::default();
        sum.counters += &self.passed;
        for worker in &workers {
            sum.counters += &worker.counters;
            sum.ports.iter_mut().zip(worker.ports).for_each(|(port, part)| *port += part);
        }
        self.in_driver.add_statistics(&mut sum.counters, &mut sum.ports);
        Snapshot { workers, ..sum }
    }
}
