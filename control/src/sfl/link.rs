//! Everything that SFL does on one port.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use shim_atm::Mac;

use super::loss_responder::{self, LossResponder};
use super::measurement::Measurement;
use super::message::{Code, Message};
use super::output::Output;
use super::querier::{BATCH, Progress, Querier, Session};
use super::responder::Responder;
use super::tlv::Tlv;
use super::{Action, Counter, Event, Failure, ParseError, Refusal, StartError, ach, loss};
use crate::rate_limit::RateLimit;
use crate::{Time, config};

const MAX_MEASUREMENTS: usize = 16;
const MIN_INTERVAL: Duration = Duration::from_millis(50);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);
/// Bounds the withdrawals in progress and, separately, the failed requests remembered.
const MAX_REMEMBERED: usize = 256;
/// Bounds the responses that wait for the dataplane.
const MAX_WAITING: usize = 1024;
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
    /// The neighbours and prefixes that may not be requested again, and until when (3.2.1).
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
            loss_responder: LossResponder::new(address),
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

    /// Stops marking at once. The last readings and the final outcome follow.
    pub fn stop_measurement(&mut self, id: u64, now: Time) {
        if let Some(measurement) = self.measurements.iter_mut().find(|each| each.id == id) {
            measurement.stop(now, &mut self.out);
        }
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
        self.responder.handle_timeout(now, &mut self.out);
        let counter = self.dispatch(frame, now).err().unwrap_or(Counter::Received);
        self.out.count(counter);
        self.handle_timeout(now);
    }

    /// Takes the answer to [`Action::ReadSent`] or [`Action::ReadReceived`].
    pub fn handle_count(&mut self, token: u64, packets: u64, bytes: u64, now: Time) {
        self.responder.handle_count(token, &mut self.out);
        self.loss_responder.handle_count(token, packets, bytes, &mut self.out);
        self.measurements.iter_mut().for_each(|each| each.handle_count(token, packets, now));
        self.handle_timeout(now);
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.responder.handle_timeout(now, &mut self.out);
        self.measurements.iter_mut().for_each(|each| each.handle_timeout(now, &mut self.out));
        let hold_down_deadline = now + self.retry_wait();
        for over in self.measurements.extract_if(.., |each| each.result.is_some()) {
            if over.negotiation_failed() {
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

    /// An error is the reason why the frame was dropped.
    fn dispatch(&mut self, frame: &[u8], now: Time) -> Result<(), Counter> {
        if !self.port.sfl {
            return Err(Counter::DropDisabled);
        }
        let frame = ach::Frame::parse(frame).ok_or(Counter::DropMalformed)?;
        let for_us = frame.destination == self.out.mac || frame.destination.is_multicast();
        if !for_us || frame.source.is_multicast() || frame.source == self.out.mac {
            return Err(Counter::DropNotForUs);
        }
        match frame.channel_type {
            loss::CHANNEL_TYPE => self.handle_loss(frame, now),
            other if other == self.out.channel_type => self.handle_control(frame, now),
            _ => Err(Counter::DropChannelType),
        }
    }

    fn handle_control(&mut self, frame: ach::Frame, now: Time) -> Result<(), Counter> {
        let (message, fault) = match Message::parse(frame.payload) {
            Ok(message) => (message, None),
            Err(fault) => {
                (Message::salvage(frame.payload).ok_or(Counter::DropMalformed)?, Some(fault))
            }
        };
        if message.code.is_response() {
            // An error needs no more than its header to be understood.
            if fault.is_some() && message.code != Code::UnspecifiedError {
                return Err(Counter::DropMalformed);
            }
            return self.handle_control_response(frame.source, &message, now);
        }
        self.admit(frame.source, &message.tlvs, now)?;
        if let Some(fault) = fault {
            self.out.report_refusal(frame.source, Refusal::Malformed(fault), now);
            self.out
                .send_control(frame.source, &Message { code: Code::UnspecifiedError, ..message });
            return Err(Counter::DropMalformed);
        }
        self.responder.handle_query(frame.source, message, now, &mut self.out);
        Ok(())
    }

    fn handle_control_response(
        &mut self,
        from: Mac,
        response: &Message,
        now: Time,
    ) -> Result<(), Counter> {
        let asked = |querier: &Querier| {
            response.batch == BATCH && querier.session.is(from, response.session)
        };
        if let Some(querier) = self.withdrawing.iter_mut().find(|querier| asked(querier)) {
            // Only a querier that has not been released can fail or make progress.
            let _ = querier.handle_response(response, now, &mut self.out);
            return Ok(());
        }
        let index = self.measurements.iter().position(|each| asked(&each.querier));
        let index = index.ok_or(Counter::DropUnexpected)?;
        let result = self.measurements[index].querier.handle_response(response, now, &mut self.out);
        let result = match result {
            Ok(Some(Progress::Granted(labels))) => self.check_unused(from, &labels).and(result),
            _ => result,
        };
        match result {
            Ok(Some(progress)) => self.measurements[index].handle_progress(progress, &mut self.out),
            Ok(None) => {}
            Err(failure) => self.measurements[index].fail(failure),
        }
        Ok(())
    }

    /// The dataplane counts by label, so two measurements cannot share one. A neighbour that
    /// grants the same label twice has forgotten the first grant.
    fn check_unused(&mut self, from: Mac, labels: &[u32]) -> Result<(), Failure> {
        let mut result = Ok(());
        for other in &mut self.measurements {
            if let Some(&sfl) = labels.iter().find(|&&sfl| other.uses(sfl)) {
                result = Err(Failure::LabelInUse(sfl));
                if other.session().neighbour == from {
                    other.fail(Failure::Forgotten);
                }
            }
        }
        result
    }

    fn handle_loss(&mut self, frame: ach::Frame, now: Time) -> Result<(), Counter> {
        let from = frame.source;
        match loss::Message::parse(frame.payload) {
            Ok(response) if response.code.is_response() => self
                .measurements
                .iter_mut()
                .find(|each| each.session().is(from, response.session))
                .map(|measurement| measurement.handle_response(&response, now, &mut self.out))
                .ok_or(Counter::DropUnexpected),
            Ok(query) => {
                self.admit(from, &query.tlvs, now)?;
                let (grants, out) = (&self.responder, &mut self.out);
                self.loss_responder.handle_query((from, frame.sfl), query, grants, now, out);
                Ok(())
            }
            Err(fault) => {
                let salvaged = loss::Message::salvage(frame.payload);
                if let Some(query) = salvaged.filter(|message| !message.code.is_response()) {
                    self.admit(from, &query.tlvs, now)?;
                    let code = match fault {
                        ParseError::Version(_) => loss::Code::UNSUPPORTED_VERSION,
                        _ => loss::Code::INVALID_MESSAGE,
                    };
                    loss_responder::refuse(from, query, code, now, &mut self.out);
                }
                Err(Counter::DropMalformed)
            }
        }
    }

    /// Decides whether a query is answered at all.
    fn admit(&mut self, from: Mac, tlvs: &[Tlv], now: Time) -> Result<(), Counter> {
        let from_peer = match (self.port.peer, self.peer_mac) {
            (None, _) => true,
            (Some(_), Some(mac)) => mac == from,
            (Some(peer), None) => {
                tlvs.contains(&Tlv::SourceAddress(peer)) || tlvs.contains(&Tlv::ReturnAddress(peer))
            }
        };
        if !from_peer {
            return Err(Counter::DropNotPeer);
        }
        let share = usize::from(from.0[5]) % self.query_limits.len();
        let backlog = self.responder.waiting() + self.loss_responder.waiting();
        if backlog >= MAX_WAITING || !self.query_limits[share].allows(now) {
            return Err(Counter::DropRateLimit);
        }
        Ok(())
    }
}

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == MAX_REMEMBERED {
        queue.pop_front();
    }
    queue.push_back(item);
}
