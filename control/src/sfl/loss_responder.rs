//! Answers direct loss queries (RFC 6374, 4.2.3 and 4.2.4) for the labels that we have granted.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use shim_atm::Mac;

use super::loss::{Code, Message};
use super::output::Output;
use super::responder::Responder;
use super::tlv::Tlv;
use super::{Action, Refusal};
use crate::Time;

/// What we tell a querier that asks how often it may query (section 3.5.4).
const MIN_QUERY_INTERVAL_MS: u32 = 10;

pub(super) struct LossResponder {
    address: Ipv4Addr,
    /// Queries that wait for the dataplane's count, by token.
    waiting: BTreeMap<u64, (Mac, Message)>,
}

impl LossResponder {
    pub(super) fn new(address: Ipv4Addr) -> Self {
        Self { address, waiting: BTreeMap::new() }
    }

    /// `carrier` is the label that the query came under.
    pub(super) fn handle_query(
        &mut self,
        (peer, carrier): (Mac, Option<u32>),
        query: Message,
        grants: &Responder,
        now: Time,
        out: &mut Output,
    ) {
        match self.label_to_read(peer, carrier, &query, grants) {
            Ok(_) if query.code == Code::NO_RESPONSE => {}
            Ok(sfl) => {
                let token = out.read(|token| Action::ReadReceived { sfl, token });
                self.waiting.insert(token, (peer, query));
            }
            Err(code) => refuse(peer, query, code, now, out),
        }
    }

    pub(super) fn handle_count(&mut self, token: u64, packets: u64, bytes: u64, out: &mut Output) {
        if let Some((peer, query)) = self.waiting.remove(&token) {
            let received = if query.octets { bytes } else { packets } & query.counter_mask();
            out.send_loss(peer, None, &response(query, Code::SUCCESS, received));
        }
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.len()
    }

    fn label_to_read(
        &self,
        peer: Mac,
        carrier: Option<u32>,
        query: &Message,
        grants: &Responder,
    ) -> Result<u32, Code> {
        if !matches!(query.code, Code::IN_BAND | Code::NO_RESPONSE) {
            return Err(Code::UNSUPPORTED_CODE);
        }
        // A label has one counter, which stands for the default class.
        if query.traffic_class && query.ds != 0 {
            return Err(Code::UNSUPPORTED_FORMAT);
        }
        if query.tlvs.iter().any(Tlv::is_unsupported_mandatory) {
            return Err(Code::UNSUPPORTED_TLV);
        }
        if query.tlvs.iter().any(|tlv| tlv.excludes(self.address)) {
            return Err(Code::INVALID_DESTINATION);
        }
        let tlv = query.sfl_tlv();
        let sfl = carrier.or(tlv.map(|tlv| tlv.sfl)).ok_or(Code::RESOURCE_UNAVAILABLE)?;
        let holder = grants.holder(sfl).ok_or(Code::RESOURCE_UNAVAILABLE)?;
        // After our restart the label may be another's, whose count would be a wrong answer.
        let same_grant = tlv.is_none_or(|tlv| {
            (tlv.sfl, tlv.batch, tlv.fec.prefix()) == (sfl, holder.batch, Some(holder.prefix))
        });
        if holder.peer == peer && same_grant { Ok(sfl) } else { Err(Code::CONNECTION_MISMATCH) }
    }
}

pub(super) fn refuse(peer: Mac, query: Message, code: Code, now: Time, out: &mut Output) {
    out.report_refusal(peer, Refusal::Loss(code), now);
    if query.code != Code::NO_RESPONSE {
        out.send_loss(peer, None, &response(query, code, 0));
    }
}

/// Counter 1 is zero because an SFL carries traffic one way.
fn response(query: Message, code: Code, received: u64) -> Message {
    let tlvs = query.tlvs.into_iter().filter_map(|tlv| match tlv {
        Tlv::QueryInterval(ms) if ms < MIN_QUERY_INTERVAL_MS => {
            Some(Tlv::QueryInterval(MIN_QUERY_INTERVAL_MS))
        }
        tlv => Some(tlv).filter(Tlv::is_copied),
    });
    Message { code, counters: [0, 0, query.counters[0], received], tlvs: tlvs.collect(), ..query }
}
