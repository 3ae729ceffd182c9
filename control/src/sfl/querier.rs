//! The querier's side of SFL control (section 3.2): one batch, from Request to Withdraw-Ack.

use std::time::Duration;

use ipnet::Ipv4Net;
use shim_atm::Mac;

use super::lease::{LABELS, margin};
use super::message::{Code, Entry, Message};
use super::output::Output;
use super::tlv::Tlv;
use super::{Counter, Failure, Problem};
use crate::Time;

/// In seconds. Short, so that a killed querier's labels soon return to the neighbour's quota.
const LIFETIME: u32 = 30;
/// Departure: we refresh far sooner than the lifetime requires. A neighbour that has died or
/// restarted drops every marked packet, and a Refresh is how we find out.
const MAX_REFRESH_PERIOD: Duration = Duration::from_secs(2);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TRIES: u8 = 3;
/// A Refresh is tried more often, since the link under measurement may well be a lossy one.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_REFRESH_TRIES: u8 = 12;

/// Each batch has a session of its own.
pub(super) const BATCH: u8 = 0;
pub(super) const BATCH_SIZE: usize = 2;

/// What every query about one batch has in common.
pub(super) struct Session {
    pub(super) id: u32,
    pub(super) neighbour: Mac,
    pub(super) prefix: Ipv4Net,
    /// The Address TLVs of section 4. There are none on a point-to-point link.
    pub(super) addresses: Vec<Tlv>,
}

pub(super) struct Querier {
    pub(super) session: Session,
    state: State,
    labels: [Option<u32>; BATCH_SIZE],
    /// The lifetime runs from the query that obtained it, not from the response.
    leased: Time,
    lifetime: Duration,
    retry_wait: Duration,
    /// When the outstanding query was first sent, and how often it has been.
    asked: Time,
    tries: u8,
    /// When to send the next query, or to give up.
    timer: Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Requesting,
    /// Released while requesting: a Grant that still comes is withdrawn.
    Abandoned,
    Holding,
    Refreshing,
    Withdrawing,
    Closed,
}

#[derive(Clone, Copy)]
pub(super) enum Progress {
    Granted([u32; BATCH_SIZE]),
    Refreshed,
}

impl Session {
    pub(super) fn is(&self, neighbour: Mac, id: u32) -> bool {
        (self.neighbour, self.id) == (neighbour, id)
    }
}

impl Querier {
    pub(super) fn new(session: Session, retry_wait: Duration, now: Time) -> Self {
        Self {
            session,
            state: State::Requesting,
            labels: [None; BATCH_SIZE],
            leased: now,
            lifetime: Duration::ZERO,
            retry_wait,
            asked: now,
            tries: 0,
            timer: now,
        }
    }

    /// After a failure the caller must stop using the labels, and [`release`](Self::release) them.
    pub(super) fn handle_response(
        &mut self,
        response: &Message,
        now: Time,
        out: &mut Output,
    ) -> Result<Option<Progress>, Failure> {
        match (self.state, response.code) {
            (State::Requesting, Code::Grant) => {
                self.take_labels(response);
                let as_asked = response.entries.len() == BATCH_SIZE
                    && response.fec.prefix() == Some(self.session.prefix);
                return match self.labels {
                    [Some(a), Some(b)] if as_asked && a != b && response.lifetime > 0 => {
                        Ok(Some(Progress::Granted([a, b])))
                    }
                    _ => Err(Failure::BadGrant),
                };
            }
            // A partial grant is of no use to us, and must not be hoarded.
            (State::Requesting, Code::Unable) => {
                self.take_labels(response);
                return Err(Failure::Unable);
            }
            (State::Abandoned, Code::Grant | Code::Unable) => {
                self.take_labels(response);
                self.release(now);
            }
            (State::Refreshing, Code::RefreshAck) if self.is_renewed_by(response) => {
                self.hold(response.lifetime);
                return Ok(Some(Progress::Refreshed));
            }
            (State::Refreshing, Code::RefreshAck | Code::Unable) => return Err(Failure::Forgotten),
            (
                State::Requesting | State::Refreshing,
                Code::UnspecifiedError | Code::UnknownResponse(0x10..),
            ) => return Err(Failure::Rejected),
            (State::Withdrawing, Code::WithdrawAck) => self.state = State::Closed,
            _ => out.count(Counter::DropUnexpected),
        }
        Ok(None)
    }

    pub(super) fn handle_timeout(&mut self, now: Time, out: &mut Output) -> Result<(), Failure> {
        match self.state {
            State::Holding | State::Refreshing if self.usable_until() <= now => {
                return Err(Failure::Silent);
            }
            _ if now < self.timer => {}
            State::Requesting if self.tries == MAX_TRIES => return Err(Failure::NoResponder),
            State::Requesting => self.send(Code::Request, RESPONSE_TIMEOUT, now, out),
            State::Refreshing if self.tries == MAX_REFRESH_TRIES => return Err(Failure::Silent),
            State::Holding | State::Refreshing => {
                self.state = State::Refreshing;
                self.send(Code::Refresh, REFRESH_TIMEOUT.min(self.lifetime / 8), now, out);
            }
            State::Abandoned | State::Withdrawing | State::Closed => {}
        }
        Ok(())
    }

    /// Takes the place of [`handle_timeout`](Self::handle_timeout) once the batch is released.
    pub(super) fn continue_release(&mut self, now: Time, out: &mut Output) {
        // An expired label may be another's by now, and must not be sent (section 3.2.1).
        let live = now < self.leased + self.lifetime;
        let Session { neighbour, prefix, .. } = self.session;
        match self.state {
            _ if now < self.timer => {}
            State::Withdrawing if live && self.tries < MAX_TRIES => {
                self.send(Code::Withdraw, self.retry_wait.max(RESPONSE_TIMEOUT), now, out);
            }
            _ => {
                if self.state == State::Withdrawing && self.has_withdrawn() {
                    out.report(Problem::WithdrawUnanswered { neighbour, prefix }, now);
                }
                self.state = State::Closed;
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        match self.state {
            State::Holding | State::Refreshing => Some(self.timer.min(self.usable_until())),
            State::Closed => None,
            _ => Some(self.timer),
        }
    }

    /// Asks at once whether the neighbour still knows the batch.
    pub(super) fn refresh(&mut self, now: Time) {
        if self.state == State::Holding {
            self.timer = now;
        }
    }

    /// Gives back whatever was granted, starting at the time given.
    pub(super) fn release(&mut self, at: Time) {
        (self.state, self.timer) = match self.state {
            State::Requesting => (State::Abandoned, at + RESPONSE_TIMEOUT),
            _ if self.labels.iter().any(Option::is_some) => (State::Withdrawing, at),
            _ => (State::Closed, at),
        };
        self.tries = 0;
    }

    /// For a released batch: whether its first Withdraw has gone.
    pub(super) fn has_withdrawn(&self) -> bool {
        self.tries > 0
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    fn take_labels(&mut self, response: &Message) {
        for (label, entry) in self.labels.iter_mut().zip(&response.entries) {
            *label = Some(entry.sfl).filter(|sfl| entry.allocated && LABELS.contains(sfl));
        }
        self.hold(response.lifetime);
    }

    fn is_renewed_by(&self, ack: &Message) -> bool {
        let renewed = ack.entries.iter().map(|entry| entry.valid.then_some(entry.sfl));
        ack.lifetime > 0 && renewed.eq(self.labels)
    }

    /// Whatever lifetime is offered, we accept it.
    fn hold(&mut self, lifetime: u32) {
        self.state = State::Holding;
        (self.leased, self.lifetime) = (self.asked, Duration::from_secs(lifetime.into()));
        self.timer = self.leased + MAX_REFRESH_PERIOD.min(self.lifetime / 2);
        self.tries = 0;
    }

    fn usable_until(&self) -> Time {
        self.leased + self.lifetime - margin(self.lifetime)
    }

    fn send(&mut self, code: Code, timeout: Duration, now: Time, out: &mut Output) {
        match self.tries {
            0 => self.asked = now,
            _ => out.count(Counter::Retransmitted),
        }
        self.tries += 1;
        self.timer = now + timeout;
        let withdraw = code == Code::Withdraw;
        let entry = |label: Option<u32>| match label {
            Some(sfl) => Entry { sfl, valid: true, withdraw, ..Entry::default() },
            None => Entry { request: code == Code::Request, ..Entry::default() },
        };
        let query = Message {
            code,
            session: self.session.id,
            batch: BATCH,
            lifetime: if withdraw { 0 } else { LIFETIME },
            entries: self.labels.map(entry).to_vec(),
            fec: self.session.prefix.into(),
            tlvs: self.session.addresses.clone(),
        };
        out.send_control(self.session.neighbour, &query);
    }
}
