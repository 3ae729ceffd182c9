//! One switch with three ports. Port p is 10.0.p.1, and its peer 10.0.p.2 leads to 192.168.p.0/24.

use std::time::Duration;

use control::config::{self, Config};
use control::ifmp::State;
use control::routing::{KernelRoute, NextHop, Placement, Reachability, Target};
use control::{IfmpStatus, Options, PortSettings};
use dataplane::memory::Exit;
use dataplane::{Command, PortId, RpFilter};
use ipnet::Ipv4Net;
use shim_atm::Mac;
use sim::Switch;

use crate::wire::*;

/// Hosts on each link: the node, its peer, and a third station.
pub(crate) const NODE: u8 = 1;
pub(crate) const PEER: u8 = 2;
pub(crate) const THIRD: u8 = 3;
/// Every scripted peer's instance number.
pub(crate) const INSTANCE: u32 = 0x1122_3344;

pub(crate) type Output = (Exit, Vec<u8>);

pub(crate) struct Rig {
    pub(crate) switch: Switch,
    pub(crate) config: Config,
    pub(crate) millis: u64,
    /// The peers that send an ACK each second.
    pub(crate) alive: [bool; 3],
    /// Each peer's next sequence number.
    pub(crate) sequence: [u32; 3],
    /// The node's instance on each link, as read from its messages.
    pub(crate) instance: [u32; 3],
    messages: Vec<Message>,
    /// All but IFMP.
    pub(crate) frames: Vec<Output>,
}

/// An IFMP message from the node.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Message {
    pub(crate) port: u8,
    pub(crate) millis: u64,
    pub(crate) op: u8,
    /// Those after the checksum.
    pub(crate) words: Vec<u32>,
    pub(crate) frame: Vec<u8>,
}

impl Rig {
    /// With every adjacency established.
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(edit: impl FnOnce(&mut Config)) -> Self {
        let mut rig = Self::unsynchronised(edit);
        (0..3).for_each(|port| rig.establish(port));
        rig
    }

    pub(crate) fn unsynchronised(edit: impl FnOnce(&mut Config)) -> Self {
        let ports = ["p0", "p1", "p2"].map(config::PortConfig::named).into();
        let mut config = Config { ports, max_flows: 1024, ..Config::default() };
        edit(&mut config);
        let mut rig = Self {
            switch: Switch::new(&config, Options::seeded(1)),
            config,
            millis: 0,
            alive: [false; 3],
            sequence: [0; 3],
            instance: [0; 3],
            messages: Vec::new(),
            frames: Vec::new(),
        };
        for port in 0..3 {
            rig.set_port(port, |_| {});
            rig.route(&format!("192.168.{port}.0/24"), port, PEER);
        }
        rig
    }

    /// Applies the port's configuration, with an MTU of 1500 unless `edit` says otherwise.
    pub(crate) fn set_port(&mut self, port: u8, edit: impl FnOnce(&mut PortSettings)) {
        let mut settings = PortSettings {
            config: self.config.ports[usize::from(port)].clone(),
            up: true,
            mac: Mac(mac(port, NODE)),
            mtu: 1500,
            addresses: vec![Ipv4Net::new(address(port, NODE).into(), 24).unwrap()],
            forwarding: true,
            rp_filter: RpFilter::Off,
            send_redirects: true,
        };
        edit(&mut settings);
        let now = self.now();
        self.switch.node.set_port(PortId(port), Some(settings), now);
        self.settle();
    }

    pub(crate) fn route(&mut self, prefix: &str, port: u8, host: u8) {
        let (gateway, known) = (address(port, host).into(), Mac(mac(port, host)));
        let next_hops = vec![NextHop { port: PortId(port), gateway: Some(gateway), weight: 1 }];
        let target = Target::Forward { next_hops, mtu: None };
        let route = KernelRoute { prefix: prefix.parse().unwrap(), rank: 0, identity: 0, target };
        let routing = self.switch.node.routing_mut();
        routing.set_neighbour(PortId(port), gateway, Reachability::Confirmed(known));
        routing.add_route(&route, Placement::ReplaceFirst);
        self.settle();
    }

    pub(crate) fn establish(&mut self, port: u8) {
        self.adjacency(port, SYNACK);
        assert_eq!(self.status(port).state, State::Estab);
        (self.alive[usize::from(port)], self.sequence[usize::from(port)]) = (true, 0);
        self.messages.retain(|message| message.port != port || message.op > ACK);
    }

    pub(crate) fn now(&self) -> Duration {
        Duration::from_millis(self.millis)
    }

    pub(crate) fn wait(&mut self, millis: u64) {
        for _ in 0..millis / 10 {
            self.millis += 10;
            self.settle();
            for port in 0..3 {
                if self.alive[usize::from(port)] && self.millis.is_multiple_of(1000) {
                    self.adjacency(port, ACK);
                }
            }
        }
    }

    /// The words of an adjacency message from the peer for which B and C hold.
    pub(crate) fn good_words(&self, port: u8) -> [u32; 6] {
        [INSTANCE, self.instance[usize::from(port)], address(port, NODE), 0, 1, address(port, PEER)]
    }

    pub(crate) fn adjacency(&mut self, port: u8, op: u8) {
        self.say(port, PEER, [1, op], &self.good_words(port));
    }

    /// Sends a redirection message with the right instances and the next sequence number.
    pub(crate) fn tell(&mut self, port: u8, op: u8, body: &[u32]) {
        let words = self.next_words(port, body);
        self.say(port, PEER, [1, op], &words);
    }

    pub(crate) fn next_words(&mut self, port: u8, body: &[u32]) -> Vec<u32> {
        let port = usize::from(port);
        let sequence = self.sequence[port];
        self.sequence[port] = sequence.wrapping_add(1);
        [&[INSTANCE, self.instance[port], sequence], body].concat()
    }

    pub(crate) fn say(&mut self, port: u8, host: u8, version_and_op: [u8; 2], words: &[u32]) {
        self.receive(port, &message_frame(port, host, version_and_op, words));
    }

    /// Like `say`, but the port's ring stays full: returns the ticket of the unanswered drain.
    pub(crate) fn say_while_blocked(&mut self, port: u8, op: u8, words: &[u32]) -> u64 {
        let (frame, now) = (message_frame(port, PEER, [1, op], words), self.now());
        self.switch.node.handle_frame(PortId(port), &frame, now);
        let mut commands: Vec<_> = std::iter::from_fn(|| self.switch.node.poll_command()).collect();
        let Some(Command::Drain { port: drained, ticket }) = commands.pop() else {
            panic!("the drain must follow every change to the tables");
        };
        assert_eq!(drained, PortId(port));
        for command in commands {
            assert_eq!(self.switch.engine.apply(command), None);
        }
        ticket
    }

    pub(crate) fn unblock(&mut self, port: u8, ticket: u64) {
        let now = self.now();
        self.switch.node.handle_drained(PortId(port), ticket, now);
        self.settle();
    }

    /// The peer on `port` asks for a label on `packet`'s flow, for a minute.
    pub(crate) fn redirect(&mut self, port: u8, packet: Packet, kind: u8, label: u32) {
        self.tell(port, REDIRECT, &packet.element(kind, label, 60));
    }

    pub(crate) fn reclaim(&mut self, port: Option<u8>, label: Option<&str>) -> usize {
        let (label, now) = (label.map(|label| label.parse().unwrap()), self.now());
        let count = self.switch.node.reclaim(port.map(PortId), label, now);
        self.settle();
        count
    }

    /// Port 0's peer sends enough packets to earn a label. Returns the Redirects that follow.
    pub(crate) fn burst(&mut self, on: On, packet: Packet) -> Vec<Vec<u32>> {
        (0..10).for_each(|_| drop(self.pass(on, packet)));
        self.bodies(0, REDIRECT)
    }

    /// Like `burst`, for a flow that must get a label.
    pub(crate) fn earn(&mut self, packet: Packet, kind: u8) -> On {
        let redirects = self.burst(On::Plain, packet);
        let label = redirects.first().expect("a Redirect")[1];
        assert_eq!(redirects, [packet.element(kind, label, self.config.policy.lifetime)]);
        On::Label(kind, label)
    }

    /// Port 0's peer sends a packet. Returns what leaves.
    pub(crate) fn pass(&mut self, on: On, packet: Packet) -> Vec<Output> {
        self.pass_from(PEER, &packet.on(on))
    }

    pub(crate) fn pass_from(&mut self, host: u8, body: &[u8]) -> Vec<Output> {
        self.frames.clear();
        self.receive(0, &[&mac(0, NODE), &mac(0, host), body].concat());
        std::mem::take(&mut self.frames)
    }

    /// Asserts that a packet from port 0's peer reaches port 1's, and how.
    #[track_caller]
    pub(crate) fn forwards(&mut self, packet: Packet, arrives: On, leaves: On) {
        let expected = [to_peer(1, leaves, packet.next())];
        assert_eq!(self.pass(arrives, packet), expected, "{arrives:?} to {leaves:?}");
    }

    pub(crate) fn receive(&mut self, port: u8, frame: &[u8]) {
        self.switch.receive(PortId(port), frame, self.now());
        self.settle();
    }

    /// Takes the messages sent on a port so far.
    pub(crate) fn sent(&mut self, port: u8) -> Vec<Message> {
        self.messages.extract_if(.., |message| message.port == port).collect()
    }

    pub(crate) fn ops(&mut self, port: u8) -> Vec<u8> {
        self.sent(port).iter().map(|message| message.op).collect()
    }

    /// Takes the messages of one kind.
    pub(crate) fn sent_of(&mut self, port: u8, op: u8) -> Vec<Message> {
        self.messages.extract_if(.., |message| (message.port, message.op) == (port, op)).collect()
    }

    pub(crate) fn bodies(&mut self, port: u8, op: u8) -> Vec<Vec<u32>> {
        self.sent_of(port, op).iter().map(|message| message.words[3..].to_vec()).collect()
    }

    pub(crate) fn times(&mut self, port: u8, op: u8) -> Vec<u64> {
        self.sent_of(port, op).iter().map(|message| message.millis).collect()
    }

    pub(crate) fn events(&mut self) -> Vec<control::Event> {
        std::iter::from_fn(|| self.switch.node.poll_event()).collect()
    }

    pub(crate) fn status(&self, port: u8) -> IfmpStatus {
        self.switch.node.ifmp_status(PortId(port)).unwrap()
    }

    pub(crate) fn count(&self, name: &str) -> u64 {
        let engine = self.switch.engine.counters().iter().map(|(c, value)| (c.name(), value));
        let node = self.switch.node.counters().map(|count| (count.name, count.value));
        engine.chain(node).find(|(known, _)| *known == name).expect("a counter's name").1
    }

    pub(crate) fn settle(&mut self) {
        self.switch.settle(self.now());
        while let Some((exit, frame)) = self.switch.output.pop_front() {
            let datagram =
                frame[12..].strip_prefix(&ATM_PREFIX).or(frame[12..].strip_prefix(&[8, 0]));
            match (exit, datagram) {
                (Exit::Port(PortId(port)), Some(datagram)) if datagram[9] == 101 => {
                    let (op, words) = (datagram[21], words(&datagram[24..]));
                    // Every message is held to the RFC's addresses, TTL, version and checksum.
                    let to = if op <= ACK { BROADCAST } else { address(port, PEER) };
                    assert_eq!(datagram, ifmp(address(port, NODE), to, [1, op], &words));
                    if op != RSTACK {
                        self.instance[usize::from(port)] = words[0];
                    }
                    self.messages.push(Message { port, millis: self.millis, op, words, frame });
                }
                _ => self.frames.push((exit, frame)),
            }
        }
    }
}

pub(crate) fn address(port: u8, host: u8) -> u32 {
    u32::from_be_bytes([10, 0, port, host])
}

pub(crate) fn mac(port: u8, host: u8) -> [u8; 6] {
    [2, 0, 0, 0, port, host]
}

pub(crate) fn to_peer(port: u8, on: On, packet: Packet) -> Output {
    to_mac(port, mac(port, PEER), on, packet)
}

pub(crate) fn to_mac(port: u8, to: [u8; 6], on: On, packet: Packet) -> Output {
    (Exit::Port(PortId(port)), [&to, &mac(port, NODE), &packet.on(on)[..]].concat())
}

/// The plain frame that Linux gets for a packet from port 0's peer.
pub(crate) fn to_kernel(packet: Packet) -> Output {
    (Exit::Kernel(PortId(0)), [&mac(0, NODE), &mac(0, PEER), &packet.on(On::Plain)[..]].concat())
}

pub(crate) fn message_frame(port: u8, host: u8, version_and_op: [u8; 2], words: &[u32]) -> Vec<u8> {
    let (to_mac, to) = match version_and_op[1] {
        ..=ACK => ([0xFF; 6], BROADCAST),
        _ => (mac(port, NODE), address(port, NODE)),
    };
    let datagram = ifmp(address(port, host), to, version_and_op, words);
    [&to_mac, &mac(port, host), &unlabelled(On::Plain, &datagram)[..]].concat()
}
