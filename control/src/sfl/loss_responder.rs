//! Answers direct loss queries (RFC 6374, 4.2.3 and 4.2.4).
//!
//! A query that names a granted label gets that label's count. One that names no label is about
//! the link, and gets the port's counts.

use std::collections::{BTreeMap, VecDeque};

use dataplane::Usage;
use shim_atm::{Mac, ethernet};

use super::loss::{Code, Message};
use super::output::Output;
use super::responder::Responder;
use super::{Action, Counter, Refusal, ach, tlv};
use crate::Time;

const MAX_LINK_QUERIES: usize = 256;

#[derive(Default)]
pub(super) struct LossResponder {
    /// Queries that wait for the dataplane's count, by token. The label is `None` for the link.
    waiting: BTreeMap<u64, (Mac, Message, Option<u32>)>,
    /// Queries about the link, oldest first, with the ticket of the port's counts once asked for.
    link_queries: VecDeque<(Mac, Message, Option<u64>)>,
}

impl LossResponder {
    /// `carrier` is the label that the query came under.
    pub(super) fn handle_query(
        &mut self,
        (peer, carrier): (Mac, Option<u32>),
        query: Message,
        grants: &Responder,
        now: Time,
        out: &mut Output,
    ) {
        match label_to_read(peer, carrier, &query, grants) {
            Ok(_) if query.code == Code::NO_RESPONSE => {}
            Ok(label) => {
                // The query has overtaken the frames in the workers' rings. A read of any label,
                // even the GAL, is answered only after those have been counted.
                let sfl = label.unwrap_or(ach::GAL);
                let token = out.read(|token| Action::ReadReceived { sfl, token });
                self.waiting.insert(token, (peer, query, label));
            }
            Err(code) => refuse(peer, query, code, now, out),
        }
    }

    pub(super) fn handle_count(&mut self, token: u64, received: Usage, out: &mut Output) {
        match self.waiting.remove(&token) {
            // An SFL carries traffic one way, so nothing was sent with it.
            Some((peer, query, Some(_))) => {
                respond(peer, query, Code::SUCCESS, [received, Usage::default()], out);
            }
            Some((peer, query, None)) if self.link_queries.len() < MAX_LINK_QUERIES => {
                self.link_queries.push_back((peer, query, None));
            }
            Some(_) => out.count(Counter::DropRateLimit),
            None => {}
        }
    }

    pub(super) fn poll_traffic_request(&mut self, ticket: u64) -> bool {
        let new = self.link_queries.iter_mut().filter(|(.., asked)| asked.is_none());
        new.map(|(.., asked)| *asked = Some(ticket)).count() > 0
    }

    pub(super) fn awaits_traffic(&self) -> bool {
        !self.link_queries.is_empty()
    }

    pub(super) fn handle_traffic(&mut self, ticket: u64, frames: [Usage; 2], out: &mut Output) {
        // Octet counts leave out the link's own framing (section 3.1).
        let counts = frames.map(|Usage { packets, bytes }| Usage {
            packets,
            bytes: bytes.wrapping_sub(packets.wrapping_mul(ethernet::HEADER_LEN as u64)),
        });
        while let Some((peer, query, _)) =
            self.link_queries.pop_front_if(|(.., asked)| asked.is_some_and(|asked| asked <= ticket))
        {
            respond(peer, query, Code::SUCCESS, counts, out);
        }
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.len()
    }
}

pub(super) fn refuse(peer: Mac, query: Message, code: Code, now: Time, out: &mut Output) {
    out.report_refusal(peer, Refusal::Loss(code), now);
    if query.code != Code::NO_RESPONSE {
        respond(peer, query, code, Default::default(), out);
    }
}

/// `None` if the query is about the link.
fn label_to_read(
    peer: Mac,
    carrier: Option<u32>,
    query: &Message,
    grants: &Responder,
) -> Result<Option<u32>, Code> {
    // There is no count for each traffic class. The one count stands for the default class.
    if query.traffic_class && query.ds != 0 {
        return Err(Code::UNSUPPORTED_FORMAT);
    }
    let tlv = query.sfl_tlv();
    let Some(sfl) = carrier.or(tlv.map(|tlv| tlv.sfl)) else { return Ok(None) };
    let holder = grants.holder(sfl).ok_or(Code::RESOURCE_UNAVAILABLE)?;
    // After our restart the label may be another's, whose count would be a wrong answer.
    let same_grant = tlv.is_none_or(|tlv| {
        (tlv.sfl, tlv.batch, tlv.fec.prefix()) == (sfl, holder.batch, Some(holder.prefix))
    });
    if holder.peer == peer && same_grant { Ok(Some(sfl)) } else { Err(Code::CONNECTION_MISMATCH) }
}

fn respond(peer: Mac, query: Message, code: Code, counts: [Usage; 2], out: &mut Output) {
    let [received, sent] = counts
        .map(|usage| if query.octets { usage.bytes } else { usage.packets } & query.counter_mask());
    let counters = [sent, 0, query.counters[0], received];
    let response = Message { code, counters, tlvs: tlv::for_response(query.tlvs), ..query };
    out.send_loss(peer, None, &response);
}
