//! One loss measurement, by alternating two labels (RFC 9571, section 3).
//!
//! ```text
//! marked with   A A A A A A | B B B B B B | A A A A A A |
//! read                            ^ A           ^ B
//! ```
//!
//! A label is not used again until its reading is over, so both ends' counts of it stand still
//! from the query to the response, however late either is. Counts are cumulative, so a reading
//! that fails loses nothing.

use std::time::Duration;

use super::delay_querier::DelayQuerier;
use super::loss::{self, Code};
use super::output::Output;
use super::querier::{BATCH, BATCH_SIZE, Progress, Querier, Session};
use super::tlv::{SflTlv, Tlv};
use super::{Action, Counter, Event, Failure, Interval, Outcome, Problem, delay, timestamp};
use crate::Time;

const QUERY_TIMEOUT: Duration = Duration::from_millis(300);
const MAX_TRIES: u8 = 4;
/// Stands for the SessionResponseTimeout of RFC 6374, 4.1.
const MAX_UNREAD_IN_A_ROW: u8 = 10;
/// Limits the rest before the last reading, because the user is waiting for it.
const MAX_LAST_REST: Duration = Duration::from_secs(1);
/// After a failure, lets marked packets arrive before their labels are withdrawn.
const DRAIN_TIME: Duration = Duration::from_millis(200);

pub(super) struct Measurement {
    pub(super) id: u64,
    pub(super) querier: Querier,
    /// Set when it is over, and waits for [`finish`](Self::finish).
    pub(super) result: Option<Result<(), Failure>>,
    /// It ended because a Request or a Refresh failed. Sections 3.2.1 and 3.2.2 then ask for a wait.
    pub(super) negotiation_failed: bool,
    delay: Option<DelayQuerier>,
    interval: Duration,
    intervals_left: Option<u32>,
    phase: Phase,
    labels: [Label; BATCH_SIZE],
    reading: Option<Reading>,
    /// The time of day in the latest loss query. Each is later, so it identifies its query.
    last_query: Duration,
    unread_in_a_row: u8,
    /// The neighbour may have died, and Linux would drop marked packets. None is marked until a
    /// Refresh-Ack comes. Neither end counts an unmarked packet, so the result stays exact.
    is_in_doubt: bool,
}

#[derive(Clone, Copy)]
enum Phase {
    Requesting,
    /// Reading both labels before use, since a responder's counts may start anywhere.
    Starting,
    Marking {
        index: usize,
        until: Time,
    },
    /// Marking is over. Each label that has packets to account for is read once more.
    Ending {
        last: usize,
        labels_tried: usize,
    },
}

#[derive(Clone, Copy, Default)]
struct Label {
    sfl: u32,
    /// Our count and the neighbour's at the latest reading.
    previous: Option<Counts>,
    /// It has marked packets since then.
    needs_reading: bool,
    /// The user has been told that it could not be read.
    reported_unread: bool,
}

#[derive(Clone, Copy)]
struct Counts {
    sent: u64,
    received: u64,
}

#[derive(Clone, Copy)]
struct Reading {
    index: usize,
    step: Step,
}

#[derive(Clone, Copy)]
enum Step {
    /// The answer to this read proves that the dataplane has stopped using the label.
    Switching {
        token: u64,
    },
    /// Packets are still on their way, and a query could overtake them.
    Resting {
        until: Time,
    },
    Counting {
        token: u64,
    },
    /// Any query with a timestamp later than `after` belongs to this reading.
    Querying {
        sent: u64,
        after: u64,
        tries: u8,
        retry: Time,
    },
    /// A neighbour that restarted looks like loss, so loss is believed only after a Refresh-Ack.
    Confirming {
        counts: Counts,
        interval: Interval,
    },
}

impl Measurement {
    pub(super) fn new(id: u64, querier: Querier, interval: Duration, count: Option<u32>) -> Self {
        Self {
            id,
            querier,
            result: None,
            negotiation_failed: false,
            delay: None,
            interval,
            intervals_left: count,
            phase: Phase::Requesting,
            labels: Default::default(),
            reading: None,
            last_query: Duration::ZERO,
            unread_in_a_row: 0,
            is_in_doubt: false,
        }
    }

    pub(super) fn session(&self) -> &Session {
        &self.querier.session
    }

    pub(super) fn uses(&self, sfl: u32) -> bool {
        self.labels.iter().any(|label| label.sfl == sfl)
    }

    pub(super) fn add_delay(&mut self) {
        self.delay.get_or_insert_with(|| DelayQuerier::new(self.interval));
    }

    pub(super) fn fail_negotiation(&mut self, failure: Failure) {
        self.negotiation_failed = true;
        self.fail(failure);
    }

    pub(super) fn fail(&mut self, failure: Failure) {
        self.result.get_or_insert(Err(failure));
    }

    pub(super) fn doubt_neighbour(&mut self, now: Time, out: &mut Output) {
        if let Phase::Marking { .. } = self.phase {
            out.push_action(Action::Unmark { prefix: self.session().prefix });
            self.is_in_doubt = true;
            self.querier.refresh(now);
        }
    }

    pub(super) fn handle_progress(&mut self, progress: Progress, out: &mut Output) {
        if let (true, Phase::Marking { index, .. }) =
            (std::mem::take(&mut self.is_in_doubt), self.phase)
        {
            self.order_marking(index, out);
        }
        match (progress, self.reading) {
            (Progress::Granted(labels), _) => {
                self.labels = labels.map(|sfl| Label { sfl, ..Label::default() });
                self.phase = Phase::Starting;
            }
            (
                Progress::Refreshed,
                Some(Reading { index, step: Step::Confirming { counts, interval } }),
            ) => self.record(index, counts, Some(interval), out),
            (Progress::Refreshed, _) => {}
        }
    }

    pub(super) fn handle_count(&mut self, answered: u64, packets: u64, now: Time) {
        let rest = match self.phase {
            Phase::Ending { .. } => MAX_LAST_REST.min(self.interval / 2),
            _ => self.interval / 2,
        };
        let querying = self.querying(packets, now);
        let Some(Reading { step, .. }) = &mut self.reading else { return };
        *step = match *step {
            Step::Switching { token } if token == answered => Step::Resting { until: now + rest },
            Step::Counting { token } if token == answered => querying,
            step => step,
        };
    }

    /// RFC 6374, 4.2.5.
    pub(super) fn handle_response(&mut self, reply: &loss::Message, now: Time, out: &mut Output) {
        // An error ends the session, whichever of its queries it answers (4.1).
        match reply.code {
            Code::RESOURCE_UNAVAILABLE | Code::CONNECTION_MISMATCH
                if self.labels[0].previous.is_some() =>
            {
                return self.fail(Failure::Forgotten);
            }
            code if code.is_error() => return self.fail(Failure::LossError(code)),
            _ => {}
        }
        let Some(Reading { index, step: Step::Querying { sent, after, .. } }) = self.reading else {
            return out.count(Counter::DropUnexpected);
        };
        let mask = reply.counter_mask();
        let [_, _, echoed, received] = reply.counters;
        match (reply.code, self.labels[index].previous) {
            _ if reply.timestamp <= after || reply.timestamp > timestamp::ptp(self.last_query) => {
                out.count(Counter::DropUnexpected);
            }
            (Code::DATA_RESET, Some(_)) => self.fail(Failure::CountReset),
            (code, _) if code != Code::SUCCESS => out.count(Counter::DropUnexpected),
            _ if reply.octets || (echoed ^ sent) & mask != 0 => self.fail(Failure::InvalidResponse),
            (_, None) => self.record(index, Counts { sent, received }, None, out),
            (_, Some(previous)) => {
                let counts = Counts { sent, received };
                match counts.since(previous, mask) {
                    Ok(interval) if interval.lost == 0 => {
                        self.record(index, counts, Some(interval), out);
                    }
                    Ok(interval) => {
                        let step = Step::Confirming { counts, interval };
                        self.reading = Some(Reading { index, step });
                        self.querier.refresh(now);
                    }
                    Err(failure) => self.fail(failure),
                }
            }
        }
    }

    pub(super) fn handle_delay_response(
        &mut self,
        reply: &delay::Message,
        arrived: Time,
        out: &mut Output,
    ) {
        match self.delay.as_mut().map(|delay| delay.handle_response(reply, arrived, out)) {
            Some(Ok(())) => {}
            Some(Err(failure)) => self.fail(failure),
            None => out.count(Counter::DropUnexpected),
        }
    }

    /// Takes every step that is due.
    pub(super) fn handle_timeout(&mut self, now: Time, out: &mut Output) {
        if self.result.is_none()
            && let Err(failure) = self.querier.handle_timeout(now, out)
        {
            self.fail_negotiation(failure);
        }
        while self.result.is_none() && self.next_step(now).is_some_and(|due| due <= now) {
            match self.reading {
                Some(reading) => self.continue_reading(reading, now, out),
                None => self.continue_phase(now, out),
            }
        }
        if let (None, Phase::Marking { index, .. }, Some(delay)) =
            (self.result, self.phase, &mut self.delay)
            && let Err(failure) = delay.handle_timeout(&self.querier.session, index, now, out)
        {
            self.fail(failure);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        let delay = self.delay.as_ref().filter(|_| matches!(self.phase, Phase::Marking { .. }));
        let delay = delay.map(DelayQuerier::poll_timeout);
        [self.next_step(Time::ZERO), self.querier.poll_timeout(), delay].into_iter().flatten().min()
    }

    pub(super) fn stop(&mut self, now: Time, out: &mut Output) {
        match self.phase {
            Phase::Requesting | Phase::Starting => self.result = Some(Ok(())),
            Phase::Marking { index, .. } => self.stop_marking(index, out),
            Phase::Ending { .. } => {}
        }
        if let Some(Reading { step: Step::Resting { until }, .. }) = &mut self.reading {
            *until = (now + MAX_LAST_REST).min(*until);
        }
    }

    /// Clears up, and gives back the querier, which still has labels to withdraw.
    pub(super) fn finish(mut self, now: Time, out: &mut Output) -> Querier {
        if let Phase::Marking { index, .. } = self.phase {
            self.stop_marking(index, out);
        }
        let marked = matches!(self.phase, Phase::Ending { .. });
        if marked {
            self.labels
                .iter()
                .for_each(|label| out.push_action(Action::ForgetSent { sfl: label.sfl }));
        }
        let Session { neighbour, prefix, .. } = *self.session();
        if let Some(Err(failure)) = self.result {
            out.report(Problem::Measurement { neighbour, prefix, failure }, now);
            self.report_outcome(Outcome::Failed(failure), out);
            self.querier.release(if marked { now + DRAIN_TIME } else { now });
        } else {
            self.report_outcome(Outcome::Ended, out);
            self.querier.release(now);
        }
        self.querier
    }

    /// `None` while waiting for the dataplane or the querier.
    fn next_step(&self, now: Time) -> Option<Time> {
        match (self.reading.map(|reading| reading.step), self.phase) {
            (Some(Step::Resting { until: due } | Step::Querying { retry: due, .. }), _)
            | (None, Phase::Marking { until: due, .. }) => Some(due),
            (Some(_), _) | (None, Phase::Requesting) => None,
            (None, Phase::Starting | Phase::Ending { .. }) => Some(now),
        }
    }

    fn continue_phase(&mut self, now: Time, out: &mut Output) {
        match self.phase {
            Phase::Requesting => {}
            Phase::Starting => {
                match self.labels.iter().position(|label| label.previous.is_none()) {
                    Some(index) => {
                        let step = self.querying(0, now);
                        self.reading = Some(Reading { index, step });
                    }
                    None => self.mark(0, now, out),
                }
            }
            Phase::Marking { index, .. } if self.intervals_left == Some(0) => {
                self.stop_marking(index, out);
            }
            Phase::Marking { index, .. } => {
                self.mark(1 - index, now, out);
                self.begin_reading(index, out);
            }
            Phase::Ending { labels_tried: BATCH_SIZE, .. } => self.result = Some(Ok(())),
            Phase::Ending { last, labels_tried } => {
                self.phase = Phase::Ending { last, labels_tried: labels_tried + 1 };
                let index = (last + labels_tried) % BATCH_SIZE;
                if self.labels[index].needs_reading {
                    self.begin_reading(index, out);
                }
            }
        }
    }

    fn mark(&mut self, index: usize, now: Time, out: &mut Output) {
        let label = &mut self.labels[index];
        (label.needs_reading, label.reported_unread) = (true, false);
        if !self.is_in_doubt {
            self.order_marking(index, out);
        }
        self.phase = Phase::Marking { index, until: now + self.interval };
        self.intervals_left = self.intervals_left.map(|left| left - 1);
    }

    fn order_marking(&self, index: usize, out: &mut Output) {
        let Session { neighbour, prefix, .. } = *self.session();
        out.push_action(Action::Mark { prefix, neighbour, sfl: self.labels[index].sfl });
    }

    fn stop_marking(&mut self, last: usize, out: &mut Output) {
        out.push_action(Action::Unmark { prefix: self.session().prefix });
        self.phase = Phase::Ending { last, labels_tried: 0 };
    }

    fn begin_reading(&mut self, index: usize, out: &mut Output) {
        let token = self.read_sent(index, out);
        self.reading = Some(Reading { index, step: Step::Switching { token } });
    }

    /// The step that sends a reading's first query.
    fn querying(&self, sent: u64, now: Time) -> Step {
        Step::Querying { sent, after: timestamp::ptp(self.last_query), tries: 0, retry: now }
    }

    fn read_sent(&self, index: usize, out: &mut Output) -> u64 {
        out.read(|token| Action::ReadSent { sfl: self.labels[index].sfl, token })
    }

    fn continue_reading(&mut self, Reading { index, step }: Reading, now: Time, out: &mut Output) {
        let step = match step {
            Step::Resting { .. } => Step::Counting { token: self.read_sent(index, out) },
            Step::Querying { tries: MAX_TRIES, .. } => {
                return self.give_up_reading(index, out);
            }
            Step::Querying { sent, after, tries, .. } => {
                if tries > 0 {
                    out.count(Counter::Retransmitted);
                }
                self.send_query(index, sent, now, out);
                Step::Querying { sent, after, tries: tries + 1, retry: now + QUERY_TIMEOUT }
            }
            waiting => waiting,
        };
        self.reading = Some(Reading { index, step });
    }

    /// RFC 6374, 4.2.2, and RFC 9571, section 9.
    fn send_query(&mut self, index: usize, sent: u64, now: Time, out: &mut Output) {
        self.last_query = out.time_of_day(now).max(self.last_query + Duration::from_nanos(1));
        let (session, sfl) = (self.session(), self.labels[index].sfl);
        let tlv = SflTlv { batch: BATCH, index: index as u8, sfl, fec: session.prefix.into() };
        let query = loss::Message {
            code: Code::IN_BAND,
            traffic_class: false,
            extended: true,
            octets: false,
            timestamp_format: timestamp::PTP,
            session: session.id,
            ds: 0,
            timestamp: timestamp::ptp(self.last_query),
            counters: [sent, 0, 0, 0],
            tlvs: [&[Tlv::Sfl(tlv)], session.addresses.as_slice()].concat(),
        };
        out.send_loss(session.neighbour, Some(sfl), &query);
    }

    fn give_up_reading(&mut self, index: usize, out: &mut Output) {
        self.reading = None;
        self.unread_in_a_row += 1;
        if matches!(self.phase, Phase::Starting) || self.unread_in_a_row == MAX_UNREAD_IN_A_ROW {
            self.fail(Failure::NoLossResponse);
        } else if !std::mem::replace(&mut self.labels[index].reported_unread, true) {
            out.count(Counter::Unread);
            self.report_outcome(Outcome::Unread, out);
        }
    }

    fn record(
        &mut self,
        index: usize,
        counts: Counts,
        interval: Option<Interval>,
        out: &mut Output,
    ) {
        let label = &mut self.labels[index];
        (label.previous, label.needs_reading) = (Some(counts), false);
        (self.reading, self.unread_in_a_row) = (None, 0);
        if let Some(interval) = interval {
            let round_trips = self.delay.as_mut().map(|delay| delay.take_round_trips(index));
            out.round_trips.extend(round_trips.map(|round_trips| (self.id, round_trips)));
            self.report_outcome(Outcome::Interval(interval), out);
        }
    }

    fn report_outcome(&self, outcome: Outcome, out: &mut Output) {
        out.events.push_back(Event::Measurement { id: self.id, outcome });
    }
}

impl Counts {
    /// RFC 6374, 2.2. The neighbour's counter wraps at `mask`.
    fn since(self, previous: Self, mask: u64) -> Result<Interval, Failure> {
        let sent = self.sent.wrapping_sub(previous.sent);
        let received = self.received.wrapping_sub(previous.received) & mask;
        match sent.checked_sub(received) {
            Some(lost) => Ok(Interval { sent, received: sent - (lost & mask), lost: lost & mask }),
            None if received > mask / 2 => Err(Failure::CountReset),
            None => Err(Failure::Surplus { sent, received }),
        }
    }
}
