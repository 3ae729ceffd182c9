//! The queues that the querier, the responder and the measurements all write to.

use std::collections::VecDeque;
use std::time::Duration;

use shim_atm::{Mac, ethernet};

use super::{Action, Counter, Event, Problem, Refusal, ach, delay, loss, message};
use crate::Time;
use crate::rate_limit::RateLimit;

pub(super) struct Output {
    pub(super) frames: VecDeque<Vec<u8>>,
    pub(super) actions: VecDeque<Action>,
    pub(super) events: VecDeque<Event>,
    /// By measurement: the round trips of each interval among the events.
    pub(super) round_trips: VecDeque<(u64, Vec<Duration>)>,
    /// The time of day at [`Time::ZERO`].
    pub(super) epoch: Duration,
    pub(super) mac: Mac,
    pub(super) channel_type: u16,
    mtu: u16,
    last_token: u64,
    log: RateLimit,
}

impl Output {
    /// Tokens start anywhere, so that a count meant for an earlier link is not taken for ours.
    pub(super) fn new(mac: Mac, mtu: u16, channel_type: u16, last_token: u64) -> Self {
        Self {
            frames: VecDeque::new(),
            actions: VecDeque::new(),
            events: VecDeque::new(),
            round_trips: VecDeque::new(),
            epoch: Duration::ZERO,
            mac,
            channel_type,
            mtu,
            last_token,
            log: RateLimit::new(1, 20),
        }
    }

    pub(super) fn send_control(&mut self, to: Mac, message: &message::Message) {
        self.send(to, None, self.channel_type, &message.emit());
    }

    pub(super) fn send_loss(&mut self, to: Mac, sfl: Option<u32>, message: &loss::Message) {
        self.send(to, sfl, loss::CHANNEL_TYPE, &message.emit());
    }

    pub(super) fn send_delay(&mut self, to: Mac, message: &delay::Message) {
        self.send(to, None, delay::CHANNEL_TYPE, &message.emit());
    }

    pub(super) fn time_of_day(&self, now: Time) -> Duration {
        self.epoch + now
    }

    fn send(&mut self, destination: Mac, sfl: Option<u32>, channel_type: u16, payload: &[u8]) {
        let frame = ach::Frame { destination, source: self.mac, sfl, channel_type, payload }.emit();
        if frame.len() > ethernet::HEADER_LEN + usize::from(self.mtu) {
            return self.count(Counter::DropTooBig);
        }
        self.frames.push_back(frame);
        self.count(Counter::Sent);
    }

    pub(super) fn push_action(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    /// Queues a read, and returns the token that its answer will carry.
    pub(super) fn read(&mut self, action: impl FnOnce(u64) -> Action) -> u64 {
        self.last_token = self.last_token.wrapping_add(1);
        self.push_action(action(self.last_token));
        self.last_token
    }

    pub(super) fn count(&mut self, counter: Counter) {
        self.events.push_back(Event::Count(counter));
    }

    /// Counts the problem and logs it. Those that a neighbour can cause are logged at a limited
    /// rate.
    pub(super) fn report(&mut self, problem: Problem, now: Time) {
        let (counter, ours) = match problem {
            Problem::Measurement { .. } | Problem::NotStarted { .. } => {
                (Counter::MeasurementFailed, true)
            }
            Problem::WithdrawUnanswered { .. } => (Counter::WithdrawUnanswered, true),
            Problem::Refused { .. } => (Counter::Refused, false),
            Problem::Expired { .. } => (Counter::Expired, false),
        };
        self.count(counter);
        if ours || self.log.allows(now) {
            self.events.push_back(Event::Problem(problem));
        }
    }

    pub(super) fn report_refusal(&mut self, peer: Mac, refusal: Refusal, now: Time) {
        self.report(Problem::Refused { peer, refusal }, now);
    }
}
