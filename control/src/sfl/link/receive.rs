//! Checks each frame of the associated channel, and gives it to a responder or a measurement.

use shim_atm::Mac;

use super::Link;
use crate::Time;
use crate::sfl::measurement::Measurement;
use crate::sfl::message::{Code, Message};
use crate::sfl::output::Output;
use crate::sfl::querier::{BATCH, Progress, Querier};
use crate::sfl::tlv::Tlv;
use crate::sfl::{Counter, Failure, ParseError, Refusal};
use crate::sfl::{ach, delay, delay_responder, loss, loss_responder, wire};

/// Bounds the responses that wait for the dataplane.
const MAX_WAITING: usize = 1024;

impl Link {
    /// An error is the reason why the frame was dropped.
    pub(super) fn dispatch(
        &mut self,
        frame: &[u8],
        arrived: Time,
        now: Time,
    ) -> Result<(), Counter> {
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
            delay::CHANNEL_TYPE => self.handle_delay(frame, arrived, now),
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
        let usable = match result {
            Ok(Some(Progress::Granted(labels))) => self.check_unused(from, &labels),
            _ => Ok(()),
        };
        let measurement = &mut self.measurements[index];
        match (result, usable) {
            (Err(failure), _) => measurement.fail_negotiation(failure),
            (_, Err(failure)) => measurement.fail(failure),
            (Ok(Some(progress)), _) => measurement.handle_progress(progress, &mut self.out),
            (Ok(None), _) => {}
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
        let (from, parsed) = (frame.source, loss::Message::parse(frame.payload));
        if let Some(session) = wire::session_of_response(frame.payload) {
            return self.handle_response(from, session, parsed, |measurement, response, out| {
                measurement.handle_response(response, now, out);
            });
        }
        let fault = parsed.as_ref().err().copied();
        let query = parsed.ok().or_else(|| loss::Message::salvage(frame.payload));
        let query = query.ok_or(Counter::DropMalformed)?;
        self.admit(from, &query.tlvs, now)?;
        match self.check_query(fault, query.code, &query.tlvs) {
            Ok(()) => {
                let (grants, out) = (&self.responder, &mut self.out);
                self.loss_responder.handle_query((from, frame.sfl), query, grants, now, out);
            }
            Err(code) => loss_responder::refuse(from, query, code, now, &mut self.out),
        }
        fault.map_or(Ok(()), |_| Err(Counter::DropMalformed))
    }

    fn handle_delay(&mut self, frame: ach::Frame, arrived: Time, now: Time) -> Result<(), Counter> {
        let (from, parsed) = (frame.source, delay::Message::parse(frame.payload));
        if let Some(session) = wire::session_of_response(frame.payload) {
            return self.handle_response(from, session, parsed, |measurement, response, out| {
                measurement.handle_delay_response(response, arrived, out);
            });
        }
        let fault = parsed.as_ref().err().copied();
        let query = parsed.ok().or_else(|| delay::Message::salvage(frame.payload));
        let query = query.ok_or(Counter::DropMalformed)?;
        self.admit(from, &query.tlvs, now)?;
        // Under a label that we did not grant, the query is about a path that does not end here.
        let carried = match frame.sfl.map(|sfl| self.responder.holder(sfl)) {
            Some(None) => Err(loss::Code::RESOURCE_UNAVAILABLE),
            _ => Ok(()),
        };
        let verdict = self.check_query(fault, query.code, &query.tlvs).and(carried);
        delay_responder::answer(from, query, verdict, arrived, now, &mut self.out);
        fault.map_or(Ok(()), |_| Err(Counter::DropMalformed))
    }

    /// Gives a loss or delay response to its measurement. A malformed one ends the measurement
    /// (RFC 6374, 4.2.5 and 4.3.4).
    fn handle_response<M>(
        &mut self,
        from: Mac,
        session: u32,
        response: Result<M, ParseError>,
        handle: impl FnOnce(&mut Measurement, &M, &mut Output),
    ) -> Result<(), Counter> {
        let measurement =
            self.measurements.iter_mut().find(|each| each.session().is(from, session));
        let Ok(response) = response else {
            measurement.into_iter().for_each(|each| each.fail(Failure::InvalidResponse));
            return Err(Counter::DropMalformed);
        };
        handle(measurement.ok_or(Counter::DropUnexpected)?, &response, &mut self.out);
        Ok(())
    }

    /// The checks that loss and delay queries share. An error is the response's control code.
    fn check_query(
        &self,
        fault: Option<ParseError>,
        code: loss::Code,
        tlvs: &[Tlv],
    ) -> Result<(), loss::Code> {
        use loss::Code;
        match fault {
            Some(ParseError::Version(_)) => Err(Code::UNSUPPORTED_VERSION),
            Some(_) => Err(Code::INVALID_MESSAGE),
            _ if !matches!(code, Code::IN_BAND | Code::NO_RESPONSE) => Err(Code::UNSUPPORTED_CODE),
            _ if tlvs.iter().any(Tlv::is_unsupported_mandatory) => Err(Code::UNSUPPORTED_TLV),
            _ if tlvs.iter().any(|tlv| tlv.excludes(self.address)) => {
                Err(Code::INVALID_DESTINATION)
            }
            None => Ok(()),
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
