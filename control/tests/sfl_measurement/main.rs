//! Whole measurements between simulated nodes, whose model dataplanes drop known packets.

mod packet_loss;
mod round_trips;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use control::sfl::message::{Code, Message};
use control::sfl::tlv::Tlv;
use control::sfl::{Action, Event, Failure, Interval, Link, Neighbour, Outcome, StartError};
use control::sfl::{ach, delay, loss, timestamp};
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
    /// The least time that a message takes, beyond one tick.
    latency: Duration,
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
            latency: Duration::ZERO,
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

    fn measure_with_delay(&mut self, count: u32) {
        self.measure(count);
        self.nodes[QUERIER].link.measure_delay(1);
    }

    /// A list for each interval.
    fn round_trips(&mut self) -> Vec<Vec<Duration>> {
        let link = &mut self.nodes[QUERIER].link;
        std::iter::from_fn(|| link.poll_round_trips()).map(|(_, list)| list).collect()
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
                self.in_flight
                    .push((now + self.latency + TICK * delay, Packet::Message(frame.clone())));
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
    let frame = ach::Frame::parse(frame).filter(|frame| frame.channel_type == 0x7FF8)?;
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

fn edit_delay_response(bytes: &mut Vec<u8>, edit: fn(&mut delay::Message)) -> bool {
    let frame = ach::Frame::parse(bytes).unwrap();
    if frame.channel_type == delay::CHANNEL_TYPE && frame.source == mac(RESPONDER) {
        let mut response = delay::Message::parse(frame.payload).unwrap();
        edit(&mut response);
        *bytes = ach::Frame { payload: &response.emit(), ..frame }.emit();
    }
    true
}

/// Leaves only the first three words of the responder's messages on this channel.
fn cut_response(bytes: &mut Vec<u8>, channel_type: u16) -> bool {
    let frame = ach::Frame::parse(bytes).unwrap();
    if frame.channel_type == channel_type && frame.source == mac(RESPONDER) {
        *bytes = ach::Frame { payload: &frame.payload[..12], ..frame }.emit();
    }
    true
}
