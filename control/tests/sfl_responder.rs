//! The SFL responder, one rule at a time, against a scripted querier.

use std::collections::BTreeSet;
use std::iter::from_fn;
use std::net::Ipv4Addr;

use control::sfl::fec::Fec;
use control::sfl::message::{Code, Entry, Message};
use control::sfl::tlv::{SflTlv, Tlv};
use control::sfl::{Action, Counter, Event, Link, Problem, Refusal, ach, delay, loss};
use control::{Time, config};
use dataplane::Usage;
use ipnet::Ipv4Net;
use shim_atm::Mac;

const OUR_MAC: Mac = Mac([2, 0, 0, 0, 0xFF, 0]);
const PEER_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
const CONTROL: u16 = 0x7FF8;
const ANY: Entry = Entry { sfl: 0, valid: false, request: true, allocated: false, withdraw: false };
/// What the dataplane says of every label.
const PACKETS: u64 = (1 << 32) + 7;
const BYTES: u64 = 700;

struct Script {
    link: Link,
    now: Time,
    from: Mac,
    accepted: BTreeSet<u32>,
    events: Vec<Event>,
}

impl Script {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(change: impl FnOnce(&mut config::PortConfig)) -> Self {
        let mut port = config::PortConfig { sfl: true, ..config::PortConfig::default() };
        change(&mut port);
        let link = Link::new(&port, OUR_MAC, [10, 0, 0, 1].into(), 1500, 1);
        Self { link, now: Time::ZERO, from: peer(1), accepted: BTreeSet::new(), events: Vec::new() }
    }

    fn frame(&self, sfl: Option<u32>, channel_type: u16, payload: &[u8]) -> Vec<u8> {
        ach::Frame { destination: OUR_MAC, source: self.from, sfl, channel_type, payload }.emit()
    }

    /// Gives the payload of the response.
    fn exchange(&mut self, sfl: Option<u32>, channel_type: u16, query: &[u8]) -> Option<Vec<u8>> {
        self.link.handle_frame(&self.frame(sfl, channel_type, query), self.now);
        self.apply_actions();
        let response = self.link.poll_transmit()?;
        let frame = ach::Frame::parse(&response).unwrap();
        assert_eq!(response, {
            let (destination, source) = (self.from, OUR_MAC);
            ach::Frame { destination, source, sfl: None, channel_type, ..frame }.emit()
        });
        Some(frame.payload.to_vec())
    }

    fn apply_actions(&mut self) {
        while let Some(action) = self.link.poll_action() {
            match action {
                Action::Accept { sfl } => assert!(self.accepted.insert(sfl)),
                Action::Refuse { sfl } => assert!(self.accepted.remove(&sfl)),
                Action::ReadReceived { token, .. } => {
                    self.link.handle_count(token, PACKETS, BYTES, self.now);
                }
                other => panic!("a responder ordered {other:?}"),
            }
        }
        self.events.extend(from_fn(|| self.link.poll_event()));
    }

    fn answers(&mut self, query: &Message) -> bool {
        self.exchange(None, CONTROL, &query.emit()).is_some()
    }

    fn ask(&mut self, query: &Message) -> Message {
        Message::parse(&self.exchange(None, CONTROL, &query.emit()).unwrap()).unwrap()
    }

    fn ask_loss(&mut self, sfl: Option<u32>, query: &loss::Message) -> loss::Message {
        loss::Message::parse(&self.exchange(sfl, loss::CHANNEL_TYPE, &query.emit()).unwrap())
            .unwrap()
    }

    /// Obtains the labels 100 and 101.
    fn granted() -> Self {
        let mut script = Self::new();
        assert_eq!(script.ask(&query(Code::Request, &[want(100), want(101)])).code, Code::Grant);
        script
    }

    fn wait_until(&mut self, seconds: u64) {
        self.now = Time::from_secs(seconds);
        self.link.handle_timeout(self.now);
        self.apply_actions();
    }
}

fn peer(number: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, number])
}

fn fec(prefix: &str) -> Fec {
    prefix.parse::<Ipv4Net>().unwrap().into()
}

fn query(code: Code, entries: &[Entry]) -> Message {
    let lifetime = if code == Code::Withdraw { 0 } else { 40 };
    let (entries, fec) = (entries.to_vec(), fec("10.1.2.0/24"));
    Message { code, session: 5, batch: 3, lifetime, entries, fec, tlvs: Vec::new() }
}

fn valid(sfl: u32) -> Entry {
    Entry { sfl, valid: true, ..Entry::default() }
}

fn want(sfl: u32) -> Entry {
    Entry { request: true, ..valid(sfl) }
}

fn give_back(sfl: u32) -> Entry {
    Entry { withdraw: true, ..valid(sfl) }
}

fn allocated(response: &Message) -> Vec<bool> {
    response.entries.iter().map(|entry| entry.allocated).collect()
}

fn loss_query(sfl: u32) -> loss::Message {
    loss::Message {
        code: loss::Code::IN_BAND,
        traffic_class: false,
        extended: true,
        octets: false,
        timestamp_format: 3,
        session: 9,
        ds: 0,
        timestamp: 1234,
        counters: [10, 0, 5, 5],
        tlvs: vec![Tlv::Sfl(SflTlv { batch: 3, index: 0, sfl, fec: fec("10.1.2.0/24") })],
    }
}

fn delay_query() -> delay::Message {
    delay::Message {
        code: loss::Code::IN_BAND,
        querier_format: 3,
        responder_format: 0,
        preferred_format: 0,
        session: 9,
        ds: 46,
        timestamps: [1234, 0, 5, 5],
        tlvs: vec![Tlv::Padding(vec![7; 3])],
    }
}

#[test]
fn a_grant_changes_only_the_requested_entries() {
    let mut script = Script::new();
    let response = script.ask(&query(Code::Request, &[ANY, Entry::default(), want(100)]));
    let sfl = response.entries[0].sfl;
    let entries = [
        Entry { sfl, allocated: true, ..ANY },
        Entry::default(),
        Entry { allocated: true, ..want(100) },
    ];
    assert_eq!(response, query(Code::Grant, &entries));
    assert_eq!(script.accepted, [sfl, 100].into());
}

#[test]
fn a_grant_waits_until_the_dataplane_accepts_its_labels() {
    let mut script = Script::new();
    let request = script.frame(None, CONTROL, &query(Code::Request, &[ANY]).emit());
    script.link.handle_frame(&request, Time::ZERO);
    script.link.handle_frame(&request, Time::ZERO);
    assert_eq!(script.link.poll_transmit(), None);
    script.apply_actions();
    assert_eq!(from_fn(|| script.link.poll_transmit()).count(), 2);
}

#[test]
fn a_reserved_or_held_label_is_not_granted() {
    let mut script = Script::granted();
    script.from = peer(2);
    let response = script.ask(&query(Code::Request, &[want(0), want(15), want(100), want(16)]));
    assert_eq!(response.code, Code::Unable);
    assert_eq!(allocated(&response), [false, false, false, true]);
    // Without V, the value is no request for that label.
    let any = Message { batch: 4, ..query(Code::Request, &[Entry { sfl: 100, ..ANY }]) };
    assert_eq!(script.ask(&any).code, Code::Grant);
}

#[test]
fn the_quota_is_per_peer_and_a_partial_grant_is_real() {
    let mut script = Script::with(|port| port.sfl_quota = 2);
    let response = script.ask(&query(Code::Request, &[ANY; 3]));
    assert_eq!((response.code, allocated(&response)), (Code::Unable, vec![true, true, false]));
    assert_eq!(script.accepted.len(), 2);
    let problem = Problem::Refused { peer: peer(1), refusal: Refusal::Quota(2) };
    assert!(script.events.contains(&Event::Problem(problem)));
    assert!(script.events.contains(&Event::Count(Counter::Refused)));
    script.from = peer(2);
    assert_eq!(script.ask(&query(Code::Request, &[ANY; 2])).code, Code::Grant);
}

#[test]
fn the_number_of_peers_is_bounded() {
    let mut script = Script::new();
    for number in 0..=64 {
        script.from = peer(number);
        let expected = if number < 64 { Code::Grant } else { Code::Unable };
        assert_eq!(script.ask(&query(Code::Request, &[ANY])).code, expected);
    }
    script.wait_until(50);
    assert_eq!(script.ask(&query(Code::Request, &[ANY])).code, Code::Grant);
}

#[test]
fn a_repeated_request_gets_the_same_labels_and_another_batch_gets_others() {
    let mut script = Script::new();
    let request = query(Code::Request, &[ANY; 2]);
    assert_eq!(script.ask(&request), script.ask(&request));
    assert_eq!(script.accepted.len(), 2);
    script.ask(&Message { batch: 4, ..request });
    assert_eq!(script.accepted.len(), 4);
}

#[test]
fn a_batch_keeps_its_size_and_fec() {
    let mut script = Script::granted();
    let moved = Message { fec: fec("10.9.0.0/16"), ..query(Code::Request, &[ANY; 2]) };
    assert_eq!(script.ask(&moved).code, Code::UnspecifiedError);
    assert_eq!(script.ask(&query(Code::Request, &[ANY; 3])).code, Code::UnspecifiedError);
    assert_eq!(script.accepted, [100, 101].into());
}

#[test]
fn the_lifetime_is_capped_and_may_not_be_zero() {
    let mut script = Script::new();
    let request = |lifetime| Message { lifetime, ..query(Code::Request, &[ANY]) };
    assert_eq!(script.ask(&request(0)).code, Code::UnspecifiedError);
    assert_eq!(script.ask(&request(0xFF_FFFF)).lifetime, 3600);
}

#[test]
fn a_label_outlives_its_lifetime_by_a_margin_unless_refreshed() {
    let mut script = Script::granted();
    script.wait_until(20);
    let entries = [valid(100), Entry::default()];
    assert_eq!(script.ask(&query(Code::Refresh, &entries)), query(Code::RefreshAck, &entries));
    // A shorter lifetime does not shorten the lease.
    script.ask(&Message { lifetime: 1, ..query(Code::Refresh, &entries) });
    for (seconds, left) in [(49, &[100, 101][..]), (50, &[100]), (69, &[100]), (70, &[])] {
        script.wait_until(seconds);
        assert!(script.accepted.iter().eq(left), "at {seconds} s");
    }
    assert_eq!(script.link.poll_timeout(), None);
}

#[test]
fn a_refresh_of_labels_not_held_gets_sfl_unable() {
    let mut script = Script::granted();
    let swapped = script.ask(&query(Code::Refresh, &[valid(101), valid(100)]));
    script.from = peer(2);
    let anothers = script.ask(&query(Code::Refresh, &[valid(100), valid(101)]));
    for response in [swapped, anothers] {
        assert_eq!((response.code, response.lifetime), (Code::Unable, 0));
    }
}

#[test]
fn a_withdraw_needs_v_and_w_and_the_owner_but_is_always_acknowledged() {
    let mut script = Script::granted();
    let without_v = Entry { valid: false, ..give_back(101) };
    for (from, second, left) in
        [(2, valid(101), &[100, 101][..]), (1, valid(101), &[101]), (1, without_v, &[101])]
    {
        let entries = [give_back(100), second];
        script.from = peer(from);
        let response = script.ask(&query(Code::Withdraw, &entries));
        assert_eq!(response, Message { lifetime: 0, ..query(Code::WithdrawAck, &entries) });
        assert!(script.accepted.iter().eq(left));
    }
}

#[test]
fn a_freed_label_rests_before_reuse() {
    let mut script = Script::granted();
    script.ask(&query(Code::Withdraw, &[give_back(100), give_back(101)]));
    assert_eq!(script.ask(&query(Code::Request, &[want(100)])).code, Code::Unable);
    script.wait_until(10);
    assert_eq!(script.ask(&query(Code::Request, &[want(100)])).code, Code::Grant);
}

#[test]
fn a_bad_query_gets_an_error_and_a_response_gets_nothing() {
    let mut script = Script::new();
    for (offset, byte) in [(0, 0x10), (1, 0x7F), (3, 0xFF), (11, 9)] {
        let mut bytes = query(Code::Request, &[ANY]).emit();
        bytes[offset] = byte;
        let response = Message::parse(&script.exchange(None, CONTROL, &bytes).unwrap()).unwrap();
        assert_eq!((response.code, response.session), (Code::UnspecifiedError, 5));
        bytes[0] |= 0x08;
        assert_eq!(script.exchange(None, CONTROL, &bytes), None);
    }
    assert!(script.accepted.is_empty());
}

#[test]
fn address_tlvs_are_read_and_not_returned() {
    let mut script = Script::new();
    let with = |tlv| Message { tlvs: vec![tlv], ..query(Code::Request, &[ANY]) };
    let response = script.ask(&with(Tlv::ReturnAddress(PEER_ADDRESS)));
    assert_eq!((response.code, response.tlvs), (Code::Grant, Vec::new()));
    let misdirected = with(Tlv::DestinationAddress(PEER_ADDRESS));
    assert_eq!(script.ask(&misdirected).code, Code::UnspecifiedError);
}

#[test]
fn only_an_enabled_port_answers_and_only_on_its_channel_type() {
    let request = query(Code::Request, &[ANY]);
    assert!(!Script::with(|port| port.sfl = false).answers(&request));
    let mut script = Script::with(|port| port.sfl_channel_type = 0x60);
    assert!(!script.answers(&request));
    assert!(script.exchange(None, 0x60, &request.emit()).is_some());
}

#[test]
fn only_the_configured_peer_is_answered() {
    let mut script = Script::with(|port| port.peer = Some(PEER_ADDRESS));
    let plain = query(Code::Request, &[ANY]);
    let signed = Message { tlvs: vec![Tlv::SourceAddress(PEER_ADDRESS)], ..plain.clone() };
    assert!(!script.answers(&plain) && script.answers(&signed));
    script.link.set_peer_mac(Some(peer(1)));
    assert!(script.answers(&plain));
    script.from = peer(2);
    assert!(!script.answers(&signed));
}

#[test]
fn responses_and_log_lines_are_rate_limited() {
    let mut script = Script::new();
    let refresh = query(Code::Refresh, &[valid(100)]);
    assert_eq!((0..2000).filter(|_| script.answers(&refresh)).count(), 500);
    assert_eq!(script.events.iter().filter(|event| matches!(event, Event::Problem(_))).count(), 20);
    script.from = peer(2);
    assert!(script.answers(&refresh));
}

#[test]
fn a_loss_response_moves_the_counters_and_obeys_x_and_b() {
    let mut script = Script::granted();
    for (extended, octets, count) in
        [(true, false, PACKETS), (false, false, 7), (true, true, BYTES)]
    {
        let query = loss::Message { extended, octets, ..loss_query(100) };
        let (code, counters) = (loss::Code::SUCCESS, [0, 0, 10, count]);
        assert_eq!(script.ask_loss(Some(100), &query), loss::Message { code, counters, ..query });
    }
}

#[test]
fn the_stack_or_the_tlv_names_the_label() {
    let mut script = Script::granted();
    let bare = loss::Message { tlvs: Vec::new(), ..loss_query(100) };
    assert_eq!(script.ask_loss(Some(100), &bare).code, loss::Code::SUCCESS);
    assert_eq!(script.ask_loss(None, &loss_query(100)).code, loss::Code::SUCCESS);
    assert_eq!(script.ask_loss(Some(101), &loss_query(100)).code, loss::Code::CONNECTION_MISMATCH);
}

#[test]
fn a_count_is_given_only_to_the_labels_holder() {
    let mut script = Script::granted();
    assert_eq!(script.ask_loss(Some(102), &loss_query(102)).code, loss::Code::RESOURCE_UNAVAILABLE);
    for (batch, prefix) in [(3, "10.9.0.0/16"), (4, "10.1.2.0/24")] {
        let tlvs = vec![Tlv::Sfl(SflTlv { batch, index: 0, sfl: 100, fec: fec(prefix) })];
        let other = loss::Message { tlvs, ..loss_query(100) };
        assert_eq!(script.ask_loss(Some(100), &other).code, loss::Code::CONNECTION_MISMATCH);
    }
    script.from = peer(2);
    assert_eq!(script.ask_loss(Some(100), &loss_query(100)).code, loss::Code::CONNECTION_MISMATCH);
}

#[test]
fn a_loss_query_gets_the_code_that_fits() {
    let mut script = Script::granted();
    // Offsets: 0 version, 1 control code, 3 length, 52 the type of the first TLV.
    for (offset, byte, code) in [
        (0, 0x10, Some(loss::Code::UNSUPPORTED_VERSION)),
        (1, 1, Some(loss::Code::UNSUPPORTED_CODE)),
        (1, 2, None),
        (3, 0xFF, Some(loss::Code::INVALID_MESSAGE)),
        (52, 127, Some(loss::Code::UNSUPPORTED_TLV)),
        (52, 200, Some(loss::Code::SUCCESS)),
    ] {
        let mut bytes = loss_query(100).emit();
        bytes[offset] = byte;
        let response = script.exchange(Some(100), loss::CHANNEL_TYPE, &bytes);
        assert_eq!(response.map(|bytes| loss::Message::parse(&bytes).unwrap().code), code);
    }
    let one_class = loss::Message { traffic_class: true, ds: 46, ..loss_query(100) };
    assert_eq!(script.ask_loss(Some(100), &one_class).code, loss::Code::UNSUPPORTED_FORMAT);
    let tlvs = vec![Tlv::DestinationAddress(PEER_ADDRESS)];
    let misdirected = loss::Message { tlvs, ..loss_query(100) };
    assert_eq!(script.ask_loss(Some(100), &misdirected).code, loss::Code::INVALID_DESTINATION);
}

#[test]
fn the_minimum_query_interval_is_told_when_asked() {
    let query = loss::Message { tlvs: vec![Tlv::QueryInterval(0)], ..loss_query(100) };
    assert_eq!(Script::granted().ask_loss(Some(100), &query).tlvs, [Tlv::QueryInterval(10)]);
}

#[test]
fn a_loss_query_that_names_no_label_gets_the_ports_counts() {
    let mut script = Script::new();
    for (ticket, octets, counters) in [(1, false, [2, 0, 10, 5]), (2, true, [100, 0, 10, 500])] {
        let query = loss::Message { octets, tlvs: Vec::new(), ..loss_query(0) };
        assert_eq!(script.exchange(None, loss::CHANNEL_TYPE, &query.emit()), None);
        assert!(script.link.poll_traffic_request(ticket));
        assert!(!script.link.poll_traffic_request(ticket + 1));
        // Counts that were taken before the query came do not answer it.
        script.link.handle_traffic(ticket - 1, Usage::default(), Usage::default());
        assert_eq!(script.link.poll_transmit(), None);
        let (received, sent) = (Usage { packets: 5, bytes: 570 }, Usage { packets: 2, bytes: 128 });
        script.link.handle_traffic(ticket, received, sent);
        let frame = script.link.poll_transmit().unwrap();
        let response = loss::Message::parse(ach::Frame::parse(&frame).unwrap().payload);
        assert_eq!(response, Ok(loss::Message { code: loss::Code::SUCCESS, counters, ..query }));
    }
}

#[test]
fn a_delay_response_moves_the_timestamp_and_adds_ours_in_ptp_format() {
    let mut script = Script::new();
    script.link.set_epoch(Time::new(100, 7));
    script.wait_until(5);
    for querier_format in [1, 2, 3] {
        let query = delay::Message { querier_format, ..delay_query() };
        let response = script.exchange(None, delay::CHANNEL_TYPE, &query.emit()).unwrap();
        let expected = delay::Message {
            code: loss::Code::SUCCESS,
            responder_format: 3,
            preferred_format: 3,
            timestamps: [105 << 32 | 7, 0, 1234, 105 << 32 | 7],
            ..query
        };
        assert_eq!(delay::Message::parse(&response), Ok(expected));
    }
}

#[test]
fn a_delay_query_gets_the_code_that_fits() {
    let mut script = Script::granted();
    // Offsets: 0 version and flags, 1 control code, 3 length, 44 the type of the first TLV.
    for (sfl, offset, byte, code) in [
        (None, 0, 0x14, Some(loss::Code::UNSUPPORTED_VERSION)),
        (None, 0, 0x0C, None),
        (None, 1, 1, Some(loss::Code::UNSUPPORTED_CODE)),
        (None, 1, 2, None),
        (None, 3, 0xFF, Some(loss::Code::INVALID_MESSAGE)),
        (None, 44, 3, Some(loss::Code::UNSUPPORTED_TLV)),
        (Some(100), 44, 128, Some(loss::Code::SUCCESS)),
        (Some(102), 44, 128, Some(loss::Code::RESOURCE_UNAVAILABLE)),
    ] {
        let mut bytes = delay_query().emit();
        bytes[offset] = byte;
        let response = script.exchange(sfl, delay::CHANNEL_TYPE, &bytes);
        assert_eq!(response.map(|bytes| delay::Message::parse(&bytes).unwrap().code), code);
    }
}

#[test]
fn delay_queries_are_answered_only_if_enabled_from_the_peer_and_within_the_rate() {
    let answered = |mut script: Script| {
        let query = delay_query().emit();
        (0..600).filter_map(|_| script.exchange(None, delay::CHANNEL_TYPE, &query)).count()
    };
    assert_eq!(answered(Script::new()), 500);
    assert_eq!(answered(Script::with(|port| port.sfl = false)), 0);
    assert_eq!(answered(Script::with(|port| port.peer = Some(PEER_ADDRESS))), 0);
}

#[test]
fn damaged_queries_leave_nothing_behind() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut script = Script::granted();
    let samples = [
        (CONTROL, query(Code::Request, &[ANY, want(101)]).emit()),
        (CONTROL, query(Code::Refresh, &[valid(100), valid(101)]).emit()),
        (CONTROL, query(Code::Withdraw, &[give_back(100), give_back(101)]).emit()),
        (loss::CHANNEL_TYPE, loss_query(100).emit()),
        (delay::CHANNEL_TYPE, delay_query().emit()),
    ];
    for round in 0..20_000 {
        let (channel_type, mut bytes) = random.choice(&samples).unwrap().clone();
        for _ in 0..random.usize(..4) {
            let offset = random.usize(..bytes.len());
            bytes[offset] ^= 1 << random.u8(..8);
        }
        script.wait_until(round / 100);
        script.exchange(None, channel_type, &bytes);
        assert!(script.accepted.len() <= 256);
    }
    script.wait_until(4000);
    assert_eq!((script.accepted.len(), script.link.poll_timeout()), (0, None));
}
