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
    now: Time,
    out: &mut Output,
) {
    if let Err(code) = verdict {
        out.report_refusal(peer, Refusal::Loss(code), now);
    }
    if query.code == Code::NO_RESPONSE {
        return;
    }
    // The response is built as the query is read, so one time serves for both.
    let time = timestamp::ptp(out.time_of_day(now));
    let response = Message {
        code: verdict.err().unwrap_or(Code::SUCCESS),
        responder_format: PTP,
        preferred_format: PTP,
        timestamps: [time, 0, query.timestamps[0], time],
        tlvs: tlv::for_response(query.tlvs),
        ..query
    };
    out.send_delay(peer, &response);
}
