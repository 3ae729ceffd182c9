//! A node's part in measurements: starting its own, and the inputs that its responders need.

use std::time::Duration;

use dataplane::{PortId, Usage};
use ipnet::Ipv4Net;

use super::{MeasureError, Node};
use crate::Time;

impl Node {
    /// Measures loss. Outcomes come as [`Event::Measurement`](crate::Event::Measurement) with this `id`.
    pub fn start_measurement(
        &mut self,
        id: u64,
        port: PortId,
        prefix: Ipv4Net,
        (interval, count): (Duration, Option<u32>),
        now: Time,
    ) -> Result<(), MeasureError> {
        self.on_port(port, now, |port, shared| port.measure(id, prefix, interval, count, shared))
            .unwrap_or(Err(MeasureError::PortDown))
    }

    pub fn stop_measurement(&mut self, id: u64, port: PortId, now: Time) {
        self.on_port(port, now, |port, shared| port.stop_measurement(id, shared));
    }

    /// Makes a measurement that has just been started time round trips too. Call
    /// [`take_round_trips`](Self::take_round_trips) for each interval that it reports.
    pub fn measure_delay(&mut self, id: u64, port: PortId) {
        self.ports.get_mut(port.index()).into_iter().for_each(|port| port.measure_delay(id));
    }

    /// The round trips of the measurement's oldest interval. `None` if it does not measure delay.
    pub fn take_round_trips(&mut self, id: u64) -> Option<Vec<Duration>> {
        let index = self.out.round_trips.iter().position(|(owner, _)| *owner == id)?;
        Some(self.out.round_trips.remove(index)?.1)
    }

    /// Sets the time of day at [`Time::ZERO`], counted from 1970 in TAI. Only the timestamps in
    /// measurement messages depend on it.
    pub fn set_epoch(&mut self, epoch: Duration) {
        self.epoch = epoch;
    }

    /// Whether a neighbour has just asked for the loss on a whole link. If so, count every port's
    /// frames after this call, and give the counts to [`handle_traffic`](Self::handle_traffic)
    /// with `ticket`. Tickets must increase.
    pub fn poll_traffic_request(&mut self, ticket: u64) -> bool {
        self.ports.iter_mut().fold(false, |any, port| port.poll_traffic_request(ticket) | any)
    }

    /// Answers every request up to `ticket`. `counts` gives the data frames that a port has
    /// received and sent.
    pub fn handle_traffic(
        &mut self,
        ticket: u64,
        counts: impl Fn(PortId) -> (Usage, Usage),
        now: Time,
    ) {
        for id in (0..self.ports.len() as u8).map(PortId) {
            if self.ports[id.index()].awaits_traffic() {
                self.on_port(id, now, |port, shared| {
                    port.handle_traffic(ticket, counts(id), shared)
                });
            }
        }
    }
}
