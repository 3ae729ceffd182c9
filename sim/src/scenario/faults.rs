//! The first phase: faults of every kind, while flows come and go.

use std::time::Duration;

use control::{LABEL_REST, Node, Options};
use fastrand::Rng;
use shim_atm::{Framing, Label};

use crate::{Attachment, Faults, Network, Violation};

const TICK: Duration = Duration::from_millis(50);
/// Fifteen seconds.
const TICKS: u16 = 300;
const MAX_LAG: Duration = Duration::from_millis(20);
/// A frame's delay and a command's, together, stay below the time that a label rests.
const MAX_DELAY: Duration = LABEL_REST.saturating_sub(MAX_LAG);
const SFL_INTERVAL: Duration = Duration::from_millis(800);

struct FaultInjector<'a> {
    network: &'a mut Network,
    rng: &'a mut Rng,
    trunks: Vec<Attachment>,
    label_rest: Duration,
    max_delay: Duration,
    /// Steps to come, each with the tick at which it is due.
    schedule: Vec<(u16, Step)>,
}

/// The later part of a fault.
#[derive(Clone, Copy)]
enum Step {
    Exit(usize),
    Restart(usize),
    Reroute(usize),
    RestoreCarrier(Attachment),
    ChangeFaults(Attachment),
    CarryFraming(Attachment, Framing),
}

/// At its end every node runs and has the same idea of the routes, and no link has a fault.
pub(super) fn run(
    network: &mut Network,
    rng: &mut Rng,
    label_rest: Duration,
) -> Result<(), Violation> {
    let trunks: Vec<_> = network.topology.trunks().collect();
    let measuring = network.configs.iter().flat_map(|config| &config.ports).any(|port| port.sfl);
    // A measurement is exact only if no frame is delayed for as long as an SFL rests.
    let max_delay = if measuring { SFL_INTERVAL / 2 - MAX_LAG } else { MAX_DELAY };
    let mut injector =
        FaultInjector { network, rng, trunks, label_rest, max_delay, schedule: Vec::new() };
    (0..injector.network.topology.nodes()).for_each(|node| injector.start(node, false));
    for port in injector.trunks.clone() {
        injector.apply(Step::ChangeFaults(port));
    }
    let (mut active, rarity) = ([0, 1, 2, 3], injector.rng.u8(10..100));
    for tick in 0..TICKS {
        if injector.rng.u8(..rarity) == 0 {
            injector.inject_fault(tick);
        }
        if measuring && tick == 20 {
            injector.measure();
        }
        let due: Vec<_> = injector.schedule.extract_if(.., |&mut (due, _)| due <= tick).collect();
        due.into_iter().for_each(|(_, step)| injector.apply(step));
        let flow = &mut active[injector.rng.usize(..4)];
        if injector.rng.u8(..6) == 0 {
            *flow = injector.rng.usize(..injector.network.flows.len());
        }
        injector.network.send(*flow, tick);
        injector.network.run_for(TICK)?;
    }
    injector.schedule.sort_by_key(|&(due, _)| due);
    for (_, step) in std::mem::take(&mut injector.schedule) {
        injector.apply(step);
    }
    network.faults.clear();
    Ok(())
}

impl FaultInjector<'_> {
    fn inject_fault(&mut self, tick: u16) {
        let port = self.trunks[self.rng.usize(..self.trunks.len())];
        let (node, later) = (port.node, tick + 1 + self.rng.u16(..100) / self.rng.u16(1..10));
        match self.rng.u8(..11) {
            0 => {
                self.network.kill(node);
                self.schedule.push((later, Step::Restart(node)));
            }
            1 => {
                self.network.operate(node, Node::begin_stop);
                self.schedule.extend([(later, Step::Exit(node)), (later, Step::Restart(node))]);
            }
            2 => {
                self.network.set_carrier(port, false);
                self.schedule.push((later, Step::RestoreCarrier(port)));
            }
            3 => {
                self.network.faults.insert(port, Faults { loss: 1.0, ..Faults::default() });
                self.schedule.push((later, Step::ChangeFaults(port)));
            }
            4 => self.apply(Step::ChangeFaults(port)),
            5 | 6 => {
                self.network.costs[port.segment] = self.rng.u32(1..10);
                for node in 0..self.network.topology.nodes() {
                    self.schedule.push((tick + self.rng.u16(..20), Step::Reroute(node)));
                }
            }
            7 => {
                let framing = Framing::ALL[self.rng.usize(..2)];
                self.network.dropped_framings.insert((port, framing));
                self.schedule.push((later, Step::CarryFraming(port, framing)));
            }
            _ => {
                let label = Label::from_bits(Label::FIRST_DYNAMIC.bits() + self.rng.u32(..4));
                let only = self.rng.bool().then_some(label);
                self.network.operate(node, |node, now| node.reclaim(Some(port.port), only, now));
            }
        }
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Exit(node) => self.network.kill(node),
            Step::Restart(node) if self.network.switch(node).is_some() => {}
            // Even after a clean stop, frames with the old labels may be on their way.
            Step::Restart(node) => self.start(node, true),
            Step::Reroute(node) => self.network.reroute(node),
            Step::RestoreCarrier(port) => self.network.set_carrier(port, true),
            Step::CarryFraming(port, framing) => {
                self.network.dropped_framings.remove(&(port, framing));
            }
            Step::ChangeFaults(port) => {
                let mut share =
                    |most: f32| if self.rng.bool() { self.rng.f32() * most } else { 0.0 };
                let (loss, duplication, lateness) = (share(0.3), share(0.2), share(0.6));
                let max_delay = self.max_delay / [1, 1, 4, 50][self.rng.usize(..4)];
                self.network.faults.insert(port, Faults { loss, duplication, lateness, max_delay });
            }
        }
    }

    fn start(&mut self, node: usize, after_crash: bool) {
        let options = Options { seed: self.rng.u64(..), after_crash, label_rest: self.label_rest };
        let lag =
            if self.rng.u8(..3) == 0 { MAX_LAG.mul_f64(self.rng.f64()) } else { Duration::ZERO };
        self.network.start(node, options, lag);
    }

    /// Measures every link on the way from the first host to the second.
    fn measure(&mut self) {
        let edges: Vec<_> = self.network.topology.edges().collect();
        let path = self.network.topology.path(edges[0].node, edges[1].node, &self.network.costs);
        for (id, (near, _)) in (0..).zip(path) {
            let (prefix, plan) = (edges[1].network().trunc(), (SFL_INTERVAL, Some(15)));
            let start =
                |node: &mut Node, now| node.start_measurement(id, near.port, prefix, plan, now);
            if self.network.operate(near.node, start) == Some(Ok(())) {
                self.network.measurements.insert(id, near);
            }
        }
    }
}
