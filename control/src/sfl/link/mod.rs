//! Everything that SFL does on one port.

mod receive;

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use dataplane::Usage;
use ipnet::Ipv4Net;
use shim_atm::Mac;

use super::loss_responder::LossResponder;
use super::measurement::Measurement;
use super::output::Output;
use super::querier::{Querier, Session};
use super::responder::Responder;
use super::tlv::Tlv;
use super::{Action, Counter, Event, Failure, StartError};
use crate::rate_limit::RateLimit;
use crate::{Time, config};

const MAX_MEASUREMENTS: usize = 16;
const MIN_INTERVAL: Duration = Duration::from_millis(50);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);
/// Bounds the withdrawals in progress and, separately, the failed requests remembered.
const MAX_REMEMBERED: usize = 256;
const QUERY_LIMIT: RateLimit = RateLimit::new(1000, 500);

/// The querier and the responder of one port.
///
/// After any call that takes `now`, drain [`poll_action`](Self::poll_action),
/// [`poll_transmit`](Self::poll_transmit) and [`poll_event`](Self::poll_event), and ask
/// [`poll_timeout`](Self::poll_timeout) again.
pub struct Link {
    port: config::PortConfig,
    address: Ipv4Addr,
    peer_mac: Option<Mac>,
    random: fastrand::Rng,
    measurements: Vec<Measurement>,
    /// The queriers of measurements that are over.
    withdrawing: VecDeque<Querier>,
    /// The neighbours and prefixes that may not be requested again, and until when (3.2).
    hold_downs: VecDeque<(Mac, Ipv4Net, Time)>,
    responder: Responder,
    loss_responder: LossResponder,
    /// Shared out by source address, so that a flood from one neighbour affects few others.
    query_limits: [RateLimit; 16],
    out: Output,
}

/// The far end of a measurement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub mac: Mac,
    pub address: Option<Ipv4Addr>,
}

impl Link {
    /// `seed` must differ from one start to the next: it chooses the sessions and the labels.
    pub fn new(
        port: &config::PortConfig,
        mac: Mac,
        address: Ipv4Addr,
        mtu: u16,
        seed: u64,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            port: port.clone(),
            address,
            peer_mac: None,
            measurements: Vec::new(),
            withdrawing: VecDeque::new(),
            hold_downs: VecDeque::new(),
            responder: Responder::new(address, port.sfl_quota, random.fork()),
            loss_responder: LossResponder::default(),
            query_limits: [QUERY_LIMIT; _],
            out: Output::new(mac, mtu, port.sfl_channel_type, random.u32(..).into()),
            random,
        }
    }

    /// Says where the configured `peer` is, since these frames have no IP header. Until then, a
    /// port with a `peer` answers only queries whose Address TLV names it.
    pub fn set_peer_mac(&mut self, mac: Option<Mac>) {
        self.peer_mac = mac;
    }

    /// Sets the time of day at [`Time::ZERO`], counted from 1970 in TAI, for timestamps.
    pub fn set_epoch(&mut self, epoch: Duration) {
        self.out.epoch = epoch;
    }

    /// The checks of [`start_measurement`](Self::start_measurement) that need no neighbour.
    pub fn check_plan(interval: Duration, count: Option<u32>) -> Result<(), StartError> {
        if !(MIN_INTERVAL..=MAX_INTERVAL).contains(&interval) {
            return Err(StartError::Interval { min: MIN_INTERVAL, max: MAX_INTERVAL });
        }
        if count == Some(0) {
            return Err(StartError::Count);
        }
        Ok(())
    }

    /// Measures `count` intervals, or until stopped. Outcomes come as events that bear `id`.
    pub fn start_measurement(
        &mut self,
        id: u64,
        prefix: Ipv4Net,
        interval: Duration,
        count: Option<u32>,
        neighbour: Neighbour,
        now: Time,
    ) -> Result<(), StartError> {
        let prefix = prefix.trunc();
        self.check_start(id, prefix, neighbour, now)?;
        Self::check_plan(interval, count)?;
        let mut addresses = Vec::new();
        if self.port.fanp == config::Fanp::MultiAccess {
            addresses.push(Tlv::ReturnAddress(self.address));
        }
        let session =
            Session { id: self.new_session(), neighbour: neighbour.mac, prefix, addresses };
        let querier = Querier::new(session, self.retry_wait(), now);
        self.measurements.push(Measurement::new(id, querier, interval, count));
        self.handle_timeout(now);
        Ok(())
    }

    /// Makes a measurement time round trips too: see [`poll_round_trips`](Self::poll_round_trips).
    pub fn measure_delay(&mut self, id: u64) {
        self.measurements.iter_mut().filter(|each| each.id == id).for_each(Measurement::add_delay);
    }

    /// Stops marking at once. The last readings and the final outcome follow.
    pub fn stop_measurement(&mut self, id: u64, now: Time) {
        if let Some(measurement) = self.measurements.iter_mut().find(|each| each.id == id) {
            measurement.stop(now, &mut self.out);
        }
        self.handle_timeout(now);
    }

    /// Marks nothing toward a neighbour that may have died, until it has shown that it has not.
    pub(crate) fn doubt_neighbour(&mut self, neighbour: Mac, now: Time) {
        let toward =
            self.measurements.iter_mut().filter(|each| each.session().neighbour == neighbour);
        toward.for_each(|each| each.doubt_neighbour(now, &mut self.out));
        self.handle_timeout(now);
    }

    /// Fails every measurement and takes back every label, for a port that is going away.
    pub fn shut_down(&mut self, now: Time) {
        self.measurements.iter_mut().for_each(|each| each.fail(Failure::ShutDown));
        self.responder.shut_down(now, &mut self.out);
        self.handle_timeout(now);
        for mut querier in self.withdrawing.drain(..).filter(|each| !each.has_withdrawn()) {
            querier.release(now);
            querier.continue_release(now, &mut self.out);
        }
    }

    /// Takes a whole Ethernet frame whose label stack ends in the GAL.
    pub fn handle_frame(&mut self, frame: &[u8], now: Time) {
        self.handle_frame_at(frame, now, now);
    }

    /// As [`Self::handle_frame`], for a frame that has waited to be read since `arrived`.
    pub(crate) fn handle_frame_at(&mut self, frame: &[u8], arrived: Time, now: Time) {
        self.responder.handle_timeout(now, &mut self.out);
        let counter = self.dispatch(frame, arrived, now).err().unwrap_or(Counter::Received);
        self.out.count(counter);
        self.handle_timeout(now);
    }

    /// Takes the answer to [`Action::ReadSent`] or [`Action::ReadReceived`].
    pub fn handle_count(&mut self, token: u64, packets: u64, bytes: u64, now: Time) {
        self.responder.handle_count(token, &mut self.out);
        self.loss_responder.handle_count(token, Usage { packets, bytes }, &mut self.out);
        self.measurements.iter_mut().for_each(|each| each.handle_count(token, packets, now));
        self.handle_timeout(now);
    }

    /// Whether new loss queries about the link need the port's counts. If so, take the counts
    /// after this call, and pass them to [`handle_traffic`](Self::handle_traffic) with `ticket`.
    pub fn poll_traffic_request(&mut self, ticket: u64) -> bool {
        self.loss_responder.poll_traffic_request(ticket)
    }

    pub(crate) fn awaits_traffic(&self) -> bool {
        self.loss_responder.awaits_traffic()
    }

    /// Takes the port's counts of whole data frames, for every request up to `ticket`.
    pub fn handle_traffic(&mut self, ticket: u64, received: Usage, sent: Usage) {
        self.loss_responder.handle_traffic(ticket, [received, sent], &mut self.out);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.responder.handle_timeout(now, &mut self.out);
        self.measurements.iter_mut().for_each(|each| each.handle_timeout(now, &mut self.out));
        let hold_down_deadline = now + self.retry_wait();
        for over in self.measurements.extract_if(.., |each| each.result.is_some()) {
            if over.negotiation_failed {
                let Session { neighbour, prefix, .. } = *over.session();
                push_bounded(&mut self.hold_downs, (neighbour, prefix, hold_down_deadline));
            }
            push_bounded(&mut self.withdrawing, over.finish(now, &mut self.out));
        }
        self.withdrawing.iter_mut().for_each(|each| each.continue_release(now, &mut self.out));
        self.withdrawing.retain(|querier| !querier.is_closed());
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let measuring = self.measurements.iter().filter_map(Measurement::poll_timeout);
        let withdrawing = self.withdrawing.iter().filter_map(Querier::poll_timeout);
        measuring.chain(withdrawing).chain(self.responder.poll_timeout()).min()
    }

    /// A whole Ethernet frame.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.out.frames.pop_front()
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.out.actions.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.out.events.pop_front()
    }

    /// A measurement's id and the round trips of one interval. A measurement with delay has one
    /// such list for each [`Outcome::Interval`](super::Outcome::Interval), in the same order.
    pub fn poll_round_trips(&mut self) -> Option<(u64, Vec<Duration>)> {
        self.out.round_trips.pop_front()
    }

    fn check_start(
        &self,
        id: u64,
        prefix: Ipv4Net,
        neighbour: Neighbour,
        now: Time,
    ) -> Result<(), StartError> {
        if !self.port.sfl {
            return Err(StartError::Disabled);
        }
        if let Some(peer) = self.port.peer
            && neighbour.address != Some(peer)
            && self.peer_mac != Some(neighbour.mac)
        {
            return Err(StartError::NotPeer(peer));
        }
        for running in &self.measurements {
            let other = running.session().prefix;
            if running.id == id {
                return Err(StartError::Id(id));
            } else if other.contains(&prefix) || prefix.contains(&other) {
                return Err(StartError::Overlap(other));
            }
        }
        if self.measurements.len() == MAX_MEASUREMENTS {
            return Err(StartError::TooMany(MAX_MEASUREMENTS));
        }
        match self.hold_downs.iter().rfind(|&&(mac, net, _)| (mac, net) == (neighbour.mac, prefix))
        {
            Some(&(_, _, until)) if now < until => {
                Err(StartError::RetryWait((until - now).as_secs_f64().ceil() as u64))
            }
            _ => Ok(()),
        }
    }

    fn retry_wait(&self) -> Duration {
        Duration::from_secs(self.port.sfl_retry_wait.into())
    }

    fn new_session(&mut self) -> u32 {
        loop {
            let id = self.random.u32(1..1 << 26);
            let queriers = self.measurements.iter().map(|each| &each.querier);
            if queriers.chain(&self.withdrawing).all(|querier| querier.session.id != id) {
                return id;
            }
        }
    }
}

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == MAX_REMEMBERED {
        queue.pop_front();
    }
    queue.push_back(item);
}
