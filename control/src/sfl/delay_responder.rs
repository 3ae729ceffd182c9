//! Answers delay queries (RFC 6374, 4.3.2 and 4.3.3). It keeps no state.

use shim_atm::Mac;

use super::Refusal;
use super::delay::Message;
use super::loss::Code;
use super::output::Output;
use super::timestamp::{self, PTP};
use super::tlv;
use crate::Time;

/// `verdict` holds the error code, if the query is to be refused.
pub(super) fn answer(
    peer: Mac,
    query: Message,
    verdict: Result<(), Code>,
    arrived: Time,
    now: Time,
    out: &mut Output,
) {
    if let Err(code) = verdict {
        out.report_refusal(peer, Refusal::Loss(code), now);
    }
    if query.code == Code::NO_RESPONSE {
        return;
    }
    // The querier takes off the time between these two, so a stall here is not the link's delay.
    let [received, sent] = [arrived, now].map(|time| timestamp::ptp(out.time_of_day(time)));
    let response = Message {
        code: verdict.err().unwrap_or(Code::SUCCESS),
        responder_format: PTP,
        preferred_format: PTP,
        timestamps: [sent, 0, query.timestamps[0], received],
        tlvs: tlv::for_response(query.tlvs),
        ..query
    };
    out.send_delay(peer, &response);
}
