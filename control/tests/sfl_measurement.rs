//! Whole measurements between simulated nodes, whose model dataplanes drop known packets.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use control::sfl::message::{Code, Message};
use control::sfl::tlv::Tlv;
use control::sfl::{Action, Event, Failure, Interval, Link, Neighbour, Outcome, StartError};
use control::sfl::{ach, loss};
use control::{Time, config};
use ipnet::Ipv4Net;
use shim_atm::Mac;

const TICK: Duration = Duration::from_millis(10);
const SECOND: Duration = Duration::from_secs(1);
const QUERIER: usize = 0;
const RESPONDER: usize = 1;
const THIRD: usize = 2;

/// Nodes on one LAN. Every mark sends a packet to the responder at each tick.
struct Lan {
    now: Time,
    random: fastrand::Rng,
    port: config::PortConfig,
    nodes: Vec<Node>,
    in_flight: Vec<(Time, Packet)>,
    /// In percent: the data lost, and the messages each lost, repeated and held up.
    data_loss: u8,
    message_faults: u8,
    /// May change a frame, and says whether it is delivered.
    tamper: fn(&mut Vec<u8>) -> bool,
    control_log: Vec<(Time, Message)>,
}

enum Packet {
    Data { from: usize, sfl: u32, turn: usize },
    Message(Vec<u8>),
}

struct Node {
    link: Link,
    actions: VecDeque<Action>,
    marks: BTreeMap<Ipv4Net, (u32, usize)>,
    sent: BTreeMap<u32, u64>,
    received: BTreeMap<u32, u64>,
    /// What really happened during each use of a label.
    turns: Vec<Interval>,
    outcomes: Vec<Outcome>,
}

fn mac(node: usize) -> Mac {
    Mac([2, 0, 0, 0, 0, node as u8])
}

fn prefix(text: &str) -> Ipv4Net {
    text.parse().unwrap()
}

impl Node {
    fn new(port: &config::PortConfig, index: usize, seed: u64) -> Self {
        Self {
            link: Link::new(port, mac(index), [10, 0, 0, index as u8].into(), 1500, seed),
            actions: VecDeque::new(),
            marks: BTreeMap::new(),
            sent: BTreeMap::new(),
            received: BTreeMap::new(),
            turns: Vec::new(),
            outcomes: Vec::new(),
        }
    }

    fn apply(&mut self, action: Action, now: Time) {
        match action {
            Action::Mark { prefix, sfl, .. } => {
                self.marks.insert(prefix, (sfl, self.turns.len()));
                self.turns.push(Interval { sent: 0, received: 0, lost: 0 });
                self.sent.entry(sfl).or_default();
            }
            Action::Unmark { prefix } => assert!(self.marks.remove(&prefix).is_some()),
            Action::ForgetSent { sfl } => drop(self.sent.remove(&sfl)),
            Action::Accept { sfl } => assert_eq!(self.received.insert(sfl, 0), None),
            Action::Refuse { sfl } => assert!(self.received.remove(&sfl).is_some()),
            Action::ReadSent { sfl, token } => {
                self.link.handle_count(token, self.sent[&sfl], 0, now)
            }
            Action::ReadReceived { sfl, token } => {
                self.link.handle_count(token, self.received[&sfl], 0, now);
            }
        }
    }

    fn intervals(&self) -> Vec<Interval> {
        let interval = |outcome: &Outcome| match outcome {
            Outcome::Interval(interval) => Some(*interval),
            _ => None,
        };
        self.outcomes.iter().filter_map(interval).collect()
    }

    /// Each interval must be the truth about its turn, plus that label's turns that went unread.
    fn assert_exact(&self, context: u64) {
        let mut owed = [Vec::new(), Vec::new()];
        let mut turns = self.turns.iter().enumerate();
        for outcome in &self.outcomes {
            let label = turns.next().map(|(number, turn)| {
                owed[number % 2].push(*turn);
                number % 2
            });
            if let Outcome::Interval(interval) = outcome {
                let label = label.or(owed.iter().position(|turns| total(turns) == *interval));
                let label = label.unwrap_or_else(|| panic!("{context}: invented {interval:?}"));
                assert_eq!(*interval, total(&std::mem::take(&mut owed[label])), "{context}");
            }
        }
    }
}

fn total(intervals: &[Interval]) -> Interval {
    let sum = |field: fn(&Interval) -> u64| intervals.iter().map(field).sum();
    Interval { sent: sum(|i| i.sent), received: sum(|i| i.received), lost: sum(|i| i.lost) }
}

impl Lan {
    fn new(seed: u64) -> Self {
        Self::with(seed, |_| {})
    }

    fn with(seed: u64, change: impl FnOnce(&mut config::PortConfig)) -> Self {
        let mut port = config::PortConfig { sfl: true, ..config::PortConfig::default() };
        change(&mut port);
        Self {
            now: Time::ZERO,
            random: fastrand::Rng::with_seed(seed),
            nodes: (0..3).map(|index| Node::new(&port, index, index as u64)).collect(),
            port,
            in_flight: Vec::new(),
            data_loss: 0,
            message_faults: 0,
            tamper: |_| true,
            control_log: Vec::new(),
        }
    }

    fn start(&mut self, node: usize, id: u64, net: &str, count: u32) -> Result<(), StartError> {
        let neighbour = Neighbour { mac: mac(RESPONDER), address: None };
        let link = &mut self.nodes[node].link;
        link.start_measurement(id, prefix(net), SECOND, Some(count), neighbour, self.now)
    }

    fn measure(&mut self, count: u32) {
        self.start(QUERIER, 1, "10.1.0.0/16", count).unwrap();
    }

    fn restart(&mut self, node: usize, seed: u64) {
        self.nodes[node] = Node::new(&self.port, node, seed);
    }

    fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            (0..self.nodes.len()).for_each(|index| self.step(index));
            self.now += TICK;
            let due: Vec<_> = self.in_flight.extract_if(.., |(at, _)| *at <= self.now).collect();
            due.into_iter().for_each(|(_, packet)| self.deliver(packet));
        }
    }

    fn step(&mut self, index: usize) {
        let (node, now) = (&mut self.nodes[index], self.now);
        if node.link.poll_timeout().is_some_and(|due| due <= now) {
            node.link.handle_timeout(now);
            assert!(node.link.poll_timeout().is_none_or(|due| due > now), "a timer is stuck");
        }
        node.actions.extend(std::iter::from_fn(|| node.link.poll_action()));
        // The dataplane lags by a varying number of ticks.
        while let Some(action) = node.actions.pop_front_if(|_| self.random.u8(..4) > 0) {
            node.apply(action, now);
        }
        for &(sfl, turn) in node.marks.values() {
            *node.sent.get_mut(&sfl).unwrap() += 1;
            node.turns[turn].sent += 1;
            node.turns[turn].lost += 1;
            if self.random.u8(..100) >= self.data_loss {
                let arrival = now + TICK * self.random.u32(..15);
                self.in_flight.push((arrival, Packet::Data { from: index, sfl, turn }));
            }
        }
        while let Some(event) = node.link.poll_event() {
            if let Event::Measurement { id: 1, outcome } = event {
                node.outcomes.push(outcome);
            }
        }
        while let Some(mut frame) = node.link.poll_transmit() {
            self.control_log.extend(control(&frame).map(|message| (now, message)));
            let mut fault = || self.random.u8(..100) < self.message_faults;
            let delivered = (self.tamper)(&mut frame) && !fault();
            let (repeated, late) = (fault(), fault());
            for copy in 0..u8::from(delivered) + u8::from(delivered && repeated) {
                let delay = if late || copy > 0 { self.random.u32(..300) } else { 0 };
                self.in_flight.push((now + TICK * delay, Packet::Message(frame.clone())));
            }
        }
    }

    fn deliver(&mut self, packet: Packet) {
        match packet {
            Packet::Message(frame) => {
                self.nodes[usize::from(frame[5])].link.handle_frame(&frame, self.now);
            }
            Packet::Data { from, sfl, turn } => {
                let Some(count) = self.nodes[RESPONDER].received.get_mut(&sfl) else { return };
                *count += 1;
                let own = self.nodes[from].sent.contains_key(&sfl);
                if let Some(turn) = self.nodes[from].turns.get_mut(turn).filter(|_| own) {
                    (turn.received, turn.lost) = (turn.received + 1, turn.lost - 1);
                }
            }
        }
    }

    /// The second in which each message of this kind was sent.
    fn times(&self, code: Code) -> Vec<u64> {
        let sent = self.control_log.iter().filter(|(_, message)| message.code == code);
        sent.map(|(at, _)| at.as_secs()).collect()
    }

    fn assert_over(&self, outcome: Outcome) {
        let querier = &self.nodes[QUERIER];
        assert_eq!(querier.outcomes.last(), Some(&outcome));
        assert!(querier.marks.is_empty() && querier.sent.is_empty());
    }
}

fn control(frame: &[u8]) -> Option<Message> {
    let frame =
        ach::Frame::parse(frame).filter(|frame| frame.channel_type != loss::CHANNEL_TYPE)?;
    Message::parse(frame.payload).ok()
}

fn is(frame: &[u8], code: Code) -> bool {
    control(frame).is_some_and(|message| message.code == code)
}

/// Stands in for a responder that is written differently from ours.
fn edit_loss_response(bytes: &mut Vec<u8>, edit: fn(&mut loss::Message)) -> bool {
    let frame = ach::Frame::parse(bytes).unwrap();
    if frame.channel_type == loss::CHANNEL_TYPE && frame.source == mac(RESPONDER) {
        let mut response = loss::Message::parse(frame.payload).unwrap();
        edit(&mut response);
        *bytes = ach::Frame { payload: &response.emit(), ..frame }.emit();
    }
    true
}

#[test]
fn loss_is_exact_and_the_labels_are_withdrawn() {
    for data_loss in [0, 10, 100] {
        let mut lan = Lan { data_loss, ..Lan::new(1) };
        lan.measure(5);
        lan.run(7 * SECOND);
        lan.assert_over(Outcome::Ended);
        let intervals = lan.nodes[QUERIER].intervals();
        assert_eq!((intervals.len(), &intervals), (5, &lan.nodes[QUERIER].turns));
        assert!(intervals.iter().all(|i| i.sent > 0 && (i.lost > 0) == (data_loss > 0)));
        assert!(lan.nodes[RESPONDER].received.is_empty());
        assert!(lan.nodes.iter().all(|node| node.link.poll_timeout().is_none()));
    }
}

#[test]
fn a_measurement_outlasts_the_lifetime_and_stopping_reads_the_last_interval() {
    let mut lan = Lan::new(1);
    lan.measure(1000);
    lan.run(Duration::from_millis(100_300));
    lan.nodes[QUERIER].link.stop_measurement(1, lan.now);
    lan.run(2 * SECOND);
    lan.assert_over(Outcome::Ended);
    assert_eq!(lan.nodes[QUERIER].intervals(), lan.nodes[QUERIER].turns);
    assert_eq!(total(&lan.nodes[QUERIER].turns).lost, 0);
}

#[test]
fn a_grant_that_comes_after_the_stop_is_withdrawn() {
    let mut lan = Lan::new(1);
    lan.measure(5);
    lan.nodes[QUERIER].link.stop_measurement(1, lan.now);
    lan.run(SECOND);
    lan.assert_over(Outcome::Ended);
    assert_eq!(lan.times(Code::WithdrawAck), [0]);
}

#[test]
fn an_unread_interval_is_included_in_the_next_reading() {
    let mut lan = Lan { data_loss: 10, ..Lan::new(1) };
    lan.measure(4);
    lan.run(SECOND);
    lan.tamper = |frame| control(frame).is_some();
    lan.run(4 * SECOND);
    lan.tamper = |_| true;
    lan.run(5 * SECOND);
    lan.assert_over(Outcome::Ended);
    let querier = &lan.nodes[QUERIER];
    assert_eq!(querier.outcomes[..2], [Outcome::Unread, Outcome::Unread]);
    assert_eq!(total(&querier.intervals()), total(&querier.turns));
}

#[test]
fn ten_unread_intervals_in_a_row_end_the_measurement() {
    let mut lan = Lan::new(1);
    lan.measure(100);
    lan.run(SECOND);
    lan.tamper = |frame| control(frame).is_some();
    lan.run(25 * SECOND);
    lan.assert_over(Outcome::Failed(Failure::NoLossResponse));
    assert_eq!(lan.nodes[QUERIER].outcomes[..9], [const { Outcome::Unread }; 9]);
    assert_eq!(lan.nodes[QUERIER].outcomes.len(), 10);
}

#[test]
fn a_label_rests_for_half_the_interval_before_it_is_read() {
    let mut lan = Lan::new(1);
    lan.measure(5);
    lan.run(SECOND * 3 / 2);
    assert_eq!(lan.nodes[QUERIER].outcomes, []);
    lan.run(SECOND * 3 / 10);
    assert_eq!(lan.nodes[QUERIER].intervals().len(), 1);
}

#[test]
fn three_unanswered_requests_fail_and_bar_another_for_the_retry_wait() {
    let mut lan = Lan { tamper: |_| false, ..Lan::new(1) };
    lan.measure(5);
    lan.run(4 * SECOND);
    lan.assert_over(Outcome::Failed(Failure::NoResponder));
    assert_eq!(lan.times(Code::Request), [0, 1, 2]);
    assert_eq!(lan.start(QUERIER, 1, "10.1.0.0/16", 1), Err(StartError::RetryWait(59)));
    assert_eq!(lan.start(QUERIER, 2, "10.2.0.0/16", 1), Ok(()));
    lan.run(59 * SECOND);
    lan.measure(1);
}

#[test]
fn a_partial_grant_is_not_hoarded() {
    let mut lan = Lan::with(1, |port| port.sfl_quota = 1);
    lan.measure(5);
    lan.run(SECOND);
    lan.assert_over(Outcome::Failed(Failure::Unable));
    assert_eq!(lan.times(Code::WithdrawAck), [0]);
    assert!(lan.nodes[RESPONDER].received.is_empty());
    assert_eq!(lan.start(QUERIER, 1, "10.1.0.0/16", 1), Err(StartError::RetryWait(60)));
}

#[test]
fn a_withdraw_is_sent_three_times_at_most_and_never_after_expiry() {
    for (wait, times) in [(5, &[1, 6, 11][..]), (60, &[1])] {
        let mut lan = Lan::with(1, |port| port.sfl_retry_wait = wait);
        lan.tamper = |frame| !is(frame, Code::Withdraw);
        lan.measure(1);
        lan.run(70 * SECOND);
        assert_eq!(lan.times(Code::Withdraw), times);
        assert_eq!(lan.nodes[QUERIER].link.poll_timeout(), None);
    }
}

#[test]
fn marking_stops_before_a_short_lifetime_ends() {
    let mut lan = Lan::new(1);
    lan.tamper = |frame| {
        if is(frame, Code::Grant) {
            frame[32] = 2; // The low byte of the lifetime.
        }
        !is(frame, Code::Refresh)
    };
    lan.measure(9);
    lan.run(Duration::from_millis(1600));
    lan.assert_over(Outcome::Failed(Failure::Silent));
    assert_eq!(lan.times(Code::Refresh), [1, 1]);
}

#[test]
fn a_killed_queriers_labels_expire() {
    let mut lan = Lan::new(1);
    lan.measure(9);
    lan.run(3 * SECOND);
    lan.restart(QUERIER, 7);
    lan.run(30 * SECOND);
    assert_eq!(lan.nodes[RESPONDER].received.len(), 2);
    lan.run(8 * SECOND);
    assert!(lan.nodes[RESPONDER].received.is_empty());
}

#[test]
fn marking_stops_soon_after_the_responder_restarts_or_dies() {
    for (failure, seconds) in [(Failure::Forgotten, 2), (Failure::Silent, 5)] {
        let mut lan = Lan::new(1);
        let neighbour = Neighbour { mac: mac(RESPONDER), address: None };
        let link = &mut lan.nodes[QUERIER].link;
        link.start_measurement(1, prefix("0.0.0.0/0"), 600 * SECOND, None, neighbour, lan.now)
            .unwrap();
        lan.run(3 * SECOND);
        lan.port.sfl = failure == Failure::Forgotten;
        lan.restart(RESPONDER, 7);
        lan.run(seconds * SECOND);
        lan.assert_over(Outcome::Failed(failure));
    }
}

#[test]
fn labels_granted_again_after_a_restart_give_their_old_holder_no_count() {
    for (seed, next_holder) in (0..60).zip([QUERIER, THIRD].into_iter().cycle()) {
        let mut lan = Lan::new(seed);
        lan.measure(9);
        lan.run(2 * SECOND + TICK * 3 * seed as u32);
        // The same seed makes it hand out the same labels.
        lan.restart(RESPONDER, RESPONDER as u64);
        lan.start(next_holder, 2, "10.2.0.0/16", 9).unwrap();
        lan.run(3 * SECOND);
        assert_eq!(lan.nodes[QUERIER].outcomes.last(), Some(&Outcome::Failed(Failure::Forgotten)));
        assert_eq!(total(&lan.nodes[QUERIER].intervals()).lost, 0);
    }
}

#[test]
fn loss_is_not_believed_from_a_responder_that_has_forgotten_the_batch() {
    let mut lan = Lan::new(1);
    lan.measure(9);
    lan.run(SECOND / 2);
    lan.restart(RESPONDER, 7);
    lan.tamper = |frame| edit_loss_response(frame, |reply| reply.code = loss::Code::SUCCESS);
    lan.run(3 * SECOND);
    assert_eq!(lan.nodes[QUERIER].outcomes, [Outcome::Failed(Failure::Forgotten)]);
}

#[test]
fn the_responders_counter_may_start_anywhere_and_wrap_at_32_bits() {
    let mut lan = Lan { data_loss: 10, ..Lan::new(1) };
    lan.tamper = |frame| {
        edit_loss_response(frame, |reply| {
            reply.extended = false;
            reply.counters[3] = (reply.counters[3] as u32).wrapping_sub(150).into();
        })
    };
    lan.measure(6);
    lan.run(8 * SECOND);
    assert_eq!(lan.nodes[QUERIER].intervals(), lan.nodes[QUERIER].turns);
}

#[test]
fn an_impossible_count_or_an_error_ends_the_measurement() {
    let outcome = |tamper| {
        let mut lan = Lan::new(1);
        lan.measure(9);
        lan.run(3 * SECOND);
        lan.tamper = tamper;
        lan.run(SECOND);
        assert_eq!(lan.nodes[QUERIER].intervals().len(), 2);
        lan.nodes[QUERIER].outcomes.pop().unwrap()
    };
    let surplus = outcome(|frame| edit_loss_response(frame, |reply| reply.counters[3] += 1));
    assert!(matches!(surplus, Outcome::Failed(Failure::Surplus { .. })));
    let reset = outcome(|frame| edit_loss_response(frame, |reply| reply.counters[3] = 3));
    assert_eq!(reset, Outcome::Failed(Failure::CountReset));
    const BLOCKED: loss::Code = loss::Code::Response(0x19);
    let error = outcome(|frame| edit_loss_response(frame, |reply| reply.code = BLOCKED));
    assert_eq!(error, Outcome::Failed(Failure::LossError(BLOCKED)));
}

#[test]
fn queries_carry_an_address_only_on_a_multi_access_port() {
    let address = Tlv::ReturnAddress([10, 0, 0, 0].into());
    for (fanp, tlvs) in [(config::Fanp::Off, vec![]), (config::Fanp::MultiAccess, vec![address])] {
        let mut lan = Lan::with(1, |port| port.fanp = fanp);
        lan.measure(1);
        lan.run(3 * SECOND);
        lan.assert_over(Outcome::Ended);
        assert_eq!(lan.control_log[0].1.tlvs, tlvs);
    }
}

#[test]
fn overlapping_prefixes_and_too_many_measurements_are_refused() {
    let mut lan = Lan::new(1);
    lan.measure(1);
    for net in ["10.0.0.0/8", "10.1.0.0/16", "10.1.2.3/32"] {
        assert_eq!(lan.start(QUERIER, 2, net, 1), Err(StartError::Overlap(prefix("10.1.0.0/16"))));
    }
    for id in 2..=17 {
        let expected = if id <= 16 { Ok(()) } else { Err(StartError::TooMany(16)) };
        assert_eq!(lan.start(QUERIER, id, &format!("10.{id}.0.0/16"), 1), expected);
    }
}

#[test]
fn shutting_down_clears_the_dataplane_and_withdraws() {
    for node in [QUERIER, RESPONDER] {
        let mut lan = Lan::new(1);
        lan.measure(9);
        lan.run(3 * SECOND);
        lan.nodes[node].link.shut_down(lan.now);
        lan.run(2 * SECOND);
        let failure = if node == QUERIER { Failure::ShutDown } else { Failure::Forgotten };
        lan.assert_over(Outcome::Failed(failure));
        assert!(lan.nodes[RESPONDER].received.is_empty());
    }
}

#[test]
fn message_faults_and_restarts_never_give_a_wrong_count() {
    let (mut read, mut ended) = (0, 0);
    for seed in 0..400 {
        let mut lan = Lan { data_loss: 5, message_faults: (seed % 30) as u8, ..Lan::new(seed) };
        lan.measure(12);
        lan.start(THIRD, 1, "10.1.0.0/16", 12).unwrap();
        let before_restart = TICK * lan.random.u32(..1200);
        lan.run(before_restart);
        match seed % 4 {
            0 => lan.restart(RESPONDER, seed + 10),
            1 => {
                lan.restart(QUERIER, seed + 10);
                lan.measure(12);
            }
            _ => {}
        }
        lan.run(100 * SECOND);
        for node in [QUERIER, THIRD].map(|index| &lan.nodes[index]) {
            node.assert_exact(seed);
            assert!(matches!(node.outcomes.last(), Some(Outcome::Ended | Outcome::Failed(_))));
            assert!(node.marks.is_empty() && node.sent.is_empty(), "{seed}");
            read += node.intervals().len();
            ended += usize::from(node.outcomes.last() == Some(&Outcome::Ended));
        }
        assert!(lan.nodes[RESPONDER].received.is_empty(), "{seed}");
    }
    assert!(read > 4000 && ended > 300, "too little was measured: {read} and {ended}");
}
