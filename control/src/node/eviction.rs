//! Makes room within `max-flows` for flows that were refused, by ending idle bindings on any port.
//!
//! A search reads the counters of some bindings twice, a second apart. Those that have not moved
//! are idle. An incoming label is then reclaimed. An outgoing one is just forgotten, which RFC 1953
//! allows: if its flow comes back, the peer redirects it again.

use std::time::Duration;

use dataplane::{PortId, Reading, UsageKey};
use shim_atm::{FlowId, FlowType};

use super::Node;
use super::port::PortProtocols;
use crate::Time;
use crate::outbox::{Index, MAX_REFUSED, Reader, Side};

/// A binding that has carried nothing for this long is idle. Busy flows never take it in turns.
const MIN_IDLE: Duration = Duration::from_secs(1);
/// The places in the tables that one search looks at, so that it never holds up the node.
const MAX_STEPS: usize = 16 * MAX_REFUSED;

/// The search among the incoming or the outgoing bindings.
#[derive(Debug, Default)]
pub(super) struct Search {
    phase: Phase,
    samples: Vec<Sample>,
    /// The port and the index at which the next search starts.
    cursor: (usize, Index),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Off,
    FirstReading,
    WaitingUntil(Time),
    SecondReading,
}

#[derive(Debug)]
struct Sample {
    port: PortId,
    flow: FlowId,
    /// Its packets at the first reading, and at the second.
    packets: [u64; 2],
}

impl Node {
    pub(super) fn poll_eviction_timeout(&self) -> Option<Time> {
        let due = |side: Side| match self.searches[side as usize].phase {
            Phase::Off if !self.out.refused[side as usize].is_empty() => Some(Time::ZERO),
            Phase::WaitingUntil(at) => Some(at),
            _ => None,
        };
        Side::BOTH.into_iter().filter_map(due).min()
    }

    pub(super) fn handle_eviction_timeout(&mut self, now: Time) {
        for side in Side::BOTH {
            let search = &mut self.searches[side as usize];
            search.phase = match search.phase {
                Phase::Off if !self.out.refused[side as usize].is_empty() => {
                    search.choose_samples(side, &self.ports);
                    Phase::FirstReading
                }
                Phase::WaitingUntil(at) if at <= now => Phase::SecondReading,
                _ => continue,
            };
            for (number, sample) in (0..).zip(&search.samples) {
                for key in sample.meters(side, &self.ports) {
                    self.out.read(key, Reader::Eviction(side, Some(number)));
                }
            }
            self.out.read(UsageKey::Nothing, Reader::Eviction(side, None));
        }
    }

    /// Takes a reading for the sample with this number; `None` follows the last.
    pub(super) fn handle_eviction_reading(
        &mut self,
        side: Side,
        number: Option<u16>,
        reading: Reading,
        now: Time,
    ) {
        let search = &mut self.searches[side as usize];
        let is_second = search.phase == Phase::SecondReading;
        match number {
            Some(number) => {
                search.samples[usize::from(number)].packets[usize::from(is_second)] +=
                    reading.usage.packets;
            }
            None if is_second => self.evict(side, now),
            None => search.phase = Phase::WaitingUntil(now + MIN_IDLE),
        }
    }

    fn evict(&mut self, side: Side, now: Time) {
        let search = &mut self.searches[side as usize];
        search.phase = Phase::Off;
        let samples = std::mem::take(&mut search.samples).into_iter();
        let staying = self.ports.iter().map(|port| match side {
            Side::Incoming => port.downstream.len() - port.downstream.returning(),
            Side::Outgoing => port.upstream.len(),
        });
        let refused = std::mem::take(&mut self.out.refused[side as usize]).len();
        let excess = (staying.sum::<usize>() + refused).saturating_sub(self.max_flows);
        let idle = samples.filter(|sample| sample.packets[0] == sample.packets[1]);
        for Sample { port, flow, .. } in idle.take(excess) {
            self.on_port(port, now, |port, shared| port.evict(side, &flow, shared));
        }
    }
}

impl Search {
    fn choose_samples(&mut self, side: Side, ports: &[PortProtocols]) {
        let end = |port: &PortProtocols| match side {
            Side::Incoming => port.downstream.end(),
            Side::Outgoing => port.upstream.end(),
        };
        // Going from one port to the next takes a step too.
        let places: usize = ports.iter().map(|port| end(port) as usize + 1).sum();
        for _ in 0..places.min(MAX_STEPS) {
            let (port, index) = (&ports[self.cursor.0], self.cursor.1);
            self.cursor = match index < end(port) {
                true => (self.cursor.0, index + 1),
                false => ((self.cursor.0 + 1) % ports.len(), 0),
            };
            let flow = match side {
                Side::Incoming => port.downstream.in_force(index).map(|(flow, ..)| flow),
                Side::Outgoing => port.upstream.get(index).map(|(flow, _)| flow),
            };
            // A Type 0 label follows the configuration, and not the traffic.
            let flow = flow.filter(|flow| flow.kind() != FlowType::Type0);
            self.samples.extend(flow.map(|flow| Sample { port: port.id, flow, packets: [0; 2] }));
            if self.samples.len() == MAX_REFUSED {
                break;
            }
        }
    }
}

impl Sample {
    /// Where the binding's packets are counted. A swap is counted under its incoming label only.
    fn meters(&self, side: Side, ports: &[PortProtocols]) -> Vec<UsageKey> {
        let incoming = |port: &PortProtocols, flow: FlowId| {
            let (_, label, _) = port.downstream.in_force(port.downstream.find(&flow)?)?;
            Some(UsageKey::In(port.id, label))
        };
        match side {
            Side::Incoming => incoming(&ports[self.port.index()], self.flow).into_iter().collect(),
            Side::Outgoing => {
                let swaps = ports.iter().filter_map(|port| incoming(port, self.flow.upstream()?));
                swaps.chain([UsageKey::Out(self.port, self.flow)]).collect()
            }
        }
    }
}
