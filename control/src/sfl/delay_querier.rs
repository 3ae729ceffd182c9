//! Sends delay queries while a measurement marks traffic, and times the responses (RFC 6374, 4.3).

use std::collections::VecDeque;
use std::time::Duration;

use super::delay::Message;
use super::loss::Code;
use super::output::Output;
use super::querier::{BATCH_SIZE, Session};
use super::timestamp::{self, PTP};
use super::{Counter, Failure};
use crate::Time;

const QUERIES_PER_INTERVAL: u32 = 10;
/// Keeps all of a port's measurements within the rate that our own responder answers.
const MIN_SPACING: Duration = Duration::from_millis(25);
const MAX_SPACING: Duration = Duration::from_secs(1);
/// The SessionResponseTimeout of section 4.1. A response that takes longer is not counted.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct DelayQuerier {
    spacing: Duration,
    next_query: Time,
    /// When to give up, if a query has been sent since the last response.
    deadline: Option<Time>,
    /// Oldest first.
    unanswered: VecDeque<Query>,
    /// The round trips that were timed while each label was in use.
    round_trips: [Vec<Duration>; BATCH_SIZE],
}

struct Query {
    timestamp: u64,
    sent_at: Time,
    label_index: usize,
}

impl DelayQuerier {
    pub(super) fn new(interval: Duration) -> Self {
        Self {
            spacing: (interval / QUERIES_PER_INTERVAL).clamp(MIN_SPACING, MAX_SPACING),
            next_query: Time::ZERO,
            deadline: None,
            unanswered: VecDeque::new(),
            round_trips: Default::default(),
        }
    }

    pub(super) fn poll_timeout(&self) -> Time {
        self.next_query
    }

    /// Sends a query if one is due. `label_index` is the label that marks traffic now.
    pub(super) fn handle_timeout(
        &mut self,
        session: &Session,
        label_index: usize,
        now: Time,
        out: &mut Output,
    ) -> Result<(), Failure> {
        if now < self.next_query {
            return Ok(());
        }
        if *self.deadline.get_or_insert(now + RESPONSE_TIMEOUT) <= now {
            return Err(Failure::NoDelayResponse);
        }
        self.next_query = now + self.spacing;
        self.unanswered.retain(|query| now < query.sent_at + RESPONSE_TIMEOUT);
        let timestamp = timestamp::ptp(out.time_of_day(now));
        self.unanswered.push_back(Query { timestamp, sent_at: now, label_index });
        let query = Message {
            code: Code::IN_BAND,
            querier_format: PTP,
            responder_format: 0,
            preferred_format: 0,
            session: session.id,
            ds: 0,
            timestamps: [timestamp, 0, 0, 0],
            tlvs: session.addresses.clone(),
        };
        out.send_delay(session.neighbour, &query);
        Ok(())
    }

    /// Section 4.3.4. The time that the responder held the query is not the link's, and is taken
    /// off (section 2.4). Each difference is between times of one clock, so none need agree.
    pub(super) fn handle_response(
        &mut self,
        response: &Message,
        arrived: Time,
        out: &mut Output,
    ) -> Result<(), Failure> {
        if response.code.is_error() {
            return Err(Failure::DelayError(response.code));
        }
        let [response_sent, _, query_sent, query_received] = response.timestamps;
        let index = self.unanswered.iter().position(|query| query.timestamp == query_sent);
        let query = index.and_then(|index| self.unanswered.remove(index));
        let held = timestamp::between(response.responder_format, query_received, response_sent);
        let sample =
            query.zip(held).filter(|_| response.code == Code::SUCCESS).and_then(|(query, held)| {
                Some((query.label_index, arrived.checked_sub(query.sent_at + held)?))
            });
        match sample {
            Some((label_index, round_trip)) => {
                self.round_trips[label_index].push(round_trip);
                self.deadline = None;
            }
            None => out.count(Counter::DropUnexpected),
        }
        Ok(())
    }

    /// The round trips of a label's interval. A response that comes after this is not counted.
    pub(super) fn take_round_trips(&mut self, label_index: usize) -> Vec<Duration> {
        self.unanswered.retain(|query| query.label_index != label_index);
        std::mem::take(&mut self.round_trips[label_index])
    }
}
