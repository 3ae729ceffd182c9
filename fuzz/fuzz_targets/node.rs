//! A whole node, with an adjacency on each of two ports and every protocol on. The input plays both
//! peers, the clock and the operator.

#![no_main]

use std::net::Ipv4Addr;
use std::time::Duration;

use control::config::{self, Config, DefaultChannel, Fanp, Policy};
use control::framing::Datagram;
use control::ifmp::message::{Adjacency, AdjacencyOp, Body, Element, Message, Redirection};
use control::routing::{KernelRoute, NextHop, Placement, Reachability, Target};
use control::sfl::{self, ach, loss};
use control::{Options, PortSettings, Time, fanp, ifmp};
use cutthru_fuzz::{repair_fanp, repair_ifmp};
use dataplane::{PortId, Report, RpFilter};
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Label, LabelRange, Mac, ethernet};
use sim::Switch;

const PORTS: [PortId; 2] = [PortId(0), PortId(1)];
const MAX_FLOWS: usize = 8;
const MTU: u16 = 576;
const SFL_CHANNEL: u16 = 0x7FF8;
const US: u8 = 1;
const PEER: u8 = 2;
const PEER_INSTANCE: u32 = 7;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut rig, mut input) = (Rig::new(), Unstructured::new(bytes));
    while !input.is_empty() && rig.step(&mut input).is_ok() {
        rig.check();
    }
    // Longer than any peer can ask us to wait for it.
    rig.switch.settle(rig.now + Duration::from_secs(1000));
    rig.check();
    assert_eq!(rig.switch.engine.bindings(), 0, "a dead peer's bindings remain");
});

struct Rig {
    switch: Switch,
    now: Time,
    sequence: u32,
    /// The node's latest FANP or SFL message, which holds the numbers that an answer must echo.
    latest: [Vec<u8>; 2],
}

impl Rig {
    fn new() -> Self {
        let policy = Policy { packets: 1, lifetime: 3, ..Policy::default() };
        let config = Config { max_flows: MAX_FLOWS, policy, ..Config::default() };
        let switch = Switch::new(&config, Options::seeded(1));
        let mut rig = Self { switch, now: Time::ZERO, sequence: 0, latest: Default::default() };
        for port in PORTS {
            rig.switch.node.set_port(port, Some(settings(port)), rig.now);
            let (routing, gateway) = (rig.switch.node.routing_mut(), address(port, PEER));
            routing.set_neighbour(port, gateway, Reachability::Confirmed(mac(port, PEER)));
            let next_hops = vec![NextHop { port, gateway: Some(gateway), weight: 1 }];
            let target = Target::Forward { next_hops, mtu: None };
            let prefix = settings(port).addresses[0].trunc();
            routing
                .add_route(&KernelRoute { prefix, rank: 0, identity: 0, target }, Placement::Last);
            rig.send_adjacency(port, AdjacencyOp::SynAck);
            assert_eq!(rig.status(port).state, ifmp::State::Estab);
        }
        rig
    }

    fn step(&mut self, input: &mut Unstructured<'_>) -> Result<()> {
        let port = *input.choose(&PORTS)?;
        match input.int_in_range(0..=11)? {
            0 => {
                self.now += Duration::from_millis(20) * input.arbitrary::<u8>()?.into();
                self.switch.settle(self.now);
            }
            1 => {
                use AdjacencyOp::{Ack, RstAck, Syn, SynAck};
                self.send_adjacency(port, *input.choose(&[Ack, Syn, SynAck, RstAck])?);
            }
            2 => {
                let (body, peer_instance) = (body(input)?, self.status(port).instance);
                self.sequence += 1;
                let (sender_instance, sequence) = (PEER_INSTANCE, self.sequence);
                let message = Redirection { sender_instance, peer_instance, sequence, body };
                let mut message = emit(port, &Message::Redirection(message));
                damage(&mut message, input)?;
                self.send(port, ipv4::IFMP, message);
            }
            3 => self.send(port, *input.choose(&[ipv4::IFMP, ipv4::FANP])?, raw(input)?),
            4 => {
                let channel_type = *input.choose(&[SFL_CHANNEL, loss::CHANNEL_TYPE])?;
                let sfl = input.arbitrary::<Option<u16>>()?.map(u32::from);
                self.send_channel(port, sfl, channel_type, &raw(input)?);
            }
            5 => {
                let latest = self.latest[1].clone();
                let Some(frame) = ach::Frame::parse(&latest) else { return Ok(()) };
                let mut payload = frame.payload.to_vec();
                damage(&mut payload, input)?;
                self.send_channel(port, frame.sfl, frame.channel_type, &payload);
            }
            6 => {
                let Ok(mut message) = fanp::message::Message::parse(&self.latest[0]) else {
                    return Ok(());
                };
                (message.receiver_id, message.sender_id) = (message.sender_id, PEER_INSTANCE);
                let mut message = message.emit();
                damage(&mut message, input)?;
                self.send(port, ipv4::FANP, message);
            }
            7 => {
                self.switch.node.handle_report(Report::Flow { port, flow: flow(input)? }, self.now)
            }
            8 => {
                let label = input.arbitrary::<Option<u8>>()?.map(|n| Label::from_bits(n.into()));
                self.switch.node.reclaim(Some(port), label, self.now);
            }
            9 => {
                let (prefix, id) =
                    (settings(port).addresses[0].trunc(), input.int_in_range(0..=1)?);
                let plan = (Duration::from_millis(100), Some(2));
                if self.switch.node.start_measurement(id, port, prefix, plan, self.now).is_err() {
                    self.switch.node.stop_measurement(id, port, self.now);
                }
            }
            10 => {
                let settings = PortSettings { up: input.arbitrary()?, ..settings(port) };
                self.switch.node.set_port(port, Some(settings), self.now);
            }
            _ => {
                let ether_type =
                    *input.choose(&[ethernet::LABELLED, ethernet::IPV4, ethernet::MPLS])?;
                let link = ethernet::header(mac(port, US), mac(port, PEER), ether_type);
                self.switch.receive(port, &[&link[..], &raw(input)?].concat(), self.now);
            }
        }
        self.switch.settle(self.now);
        Ok(())
    }

    /// The node and its engine agree, keep to their limits, and send only what can be read.
    fn check(&mut self) {
        let statuses = PORTS.iter().filter_map(|&port| self.switch.node.ifmp_status(port));
        let (ins, outs) = statuses.fold((0, 0), |(i, o), s| (i + s.labels_in, o + s.labels_out));
        assert!(ins <= MAX_FLOWS && outs <= MAX_FLOWS, "{ins} labels in, {outs} out");
        assert_eq!(self.switch.engine.bindings(), ins + outs);
        while self.switch.node.poll_event().is_some() {}
        for (_, frame) in self.switch.output.drain(..).filter(|(_, frame)| frame[11] == US) {
            assert!(frame.len() <= ethernet::HEADER_LEN + usize::from(MTU));
            if let Some(ach::Frame { channel_type, payload, .. }) = ach::Frame::parse(&frame) {
                match channel_type {
                    SFL_CHANNEL => drop(sfl::message::Message::parse(payload).unwrap()),
                    _ => drop(loss::Message::parse(payload).unwrap()),
                }
                self.latest[1] = frame;
            } else if let Some(datagram) = Datagram::parse(&frame) {
                let Datagram { source, destination, protocol, payload, .. } = datagram;
                if protocol == ipv4::IFMP {
                    Message::parse(source, destination, payload).unwrap();
                } else if protocol == ipv4::FANP {
                    fanp::message::Message::parse(payload).unwrap();
                    self.latest[0] = payload.to_vec();
                }
            }
        }
    }

    fn status(&mut self, port: PortId) -> control::IfmpStatus {
        self.switch.node.set_port(port, Some(settings(port)), self.now);
        self.switch.node.ifmp_status(port).expect("the port is up")
    }

    fn send_adjacency(&mut self, port: PortId, op: AdjacencyOp) {
        let message = Adjacency {
            op,
            sender_instance: PEER_INSTANCE,
            peer_instance: self.status(port).instance,
            peer_identity: address(port, US),
            peer_next_sequence: 0,
            max_ack_interval: 20,
            addresses: vec![address(port, PEER)],
        };
        self.send(port, ipv4::IFMP, emit(port, &Message::Adjacency(message)));
    }

    fn send(&mut self, port: PortId, protocol: u8, mut message: Vec<u8>) {
        let (source, destination) = (address(port, PEER), address(port, US));
        match protocol {
            ipv4::IFMP => repair_ifmp(&mut message, source, destination),
            _ => repair_fanp(&mut message),
        }
        let (source_mac, destination_mac, payload) = (mac(port, PEER), mac(port, US), &message);
        let datagram = Datagram {
            source_mac,
            destination_mac,
            source,
            destination,
            protocol,
            ttl: 1,
            payload,
        };
        self.switch.receive(port, &datagram.emit(DefaultChannel::Ethernet), self.now);
    }

    fn send_channel(&mut self, port: PortId, sfl: Option<u32>, channel_type: u16, payload: &[u8]) {
        let (source, destination) = (mac(port, PEER), mac(port, US));
        let frame = ach::Frame { destination, source, sfl, channel_type, payload };
        self.switch.receive(port, &frame.emit(), self.now);
    }
}

fn body(input: &mut Unstructured<'_>) -> Result<Body> {
    let mut label = || input.int_in_range(31..=46).map(Label::from_bits);
    let (label, max) = (label()?, label()?);
    let element = Element { flow: flow(input)?, label, lifetime: input.int_in_range(1..=4)? };
    let elements = vec![element].into();
    Ok(match input.int_in_range(0..=3)? {
        0 => Body::Redirect(elements),
        1 => Body::Reclaim(elements),
        2 => Body::ReclaimAck(elements),
        _ => Body::LabelRange(LabelRange { min: label, max }),
    })
}

/// One of few enough flows that incoming and outgoing ones meet.
fn flow(input: &mut Unstructured<'_>) -> Result<FlowId> {
    let bits: u8 = input.arbitrary()?;
    let (from, to) = (PortId(bits & 1), PortId(!bits & 1));
    let header =
        ipv4::header(address(from, 9), address(to, 9), ipv4::UDP, 64 - (bits >> 1 & 1), 24);
    let kind = FlowType::from_code(bits >> 2 & 3).unwrap_or(FlowType::Type1);
    Ok(FlowId::of(kind, Header(&header), [0, 1, 0, bits >> 6]))
}

fn raw(input: &mut Unstructured<'_>) -> Result<Vec<u8>> {
    let len = usize::from(input.arbitrary::<u8>()?).min(input.len());
    Ok(input.bytes(len)?.to_vec())
}

fn damage(bytes: &mut [u8], input: &mut Unstructured<'_>) -> Result<()> {
    while input.arbitrary()? {
        bytes[input.choose_index(bytes.len())?] = input.arbitrary()?;
    }
    Ok(())
}

fn emit(port: PortId, message: &Message) -> Vec<u8> {
    message.emit(address(port, PEER), address(port, US))
}

/// Port 0 has four labels. Port 1 has none until FANP has agreed on a range.
fn settings(port: PortId) -> PortSettings {
    let mut config =
        config::PortConfig { sfl: true, sfl_quota: 4, ..config::PortConfig::default() };
    config.labels = LabelRange { min: Label::from_bits(33), max: Label::from_bits(44) };
    match port.0 {
        0 => config.labels.max = Label::from_bits(36),
        _ => (config.fanp, config.type0) = (Fanp::PointToPoint, true),
    }
    PortSettings {
        config,
        up: true,
        mac: mac(port, US),
        mtu: MTU,
        addresses: vec![ipnet::Ipv4Net::new_assert(address(port, US), 16)],
        forwarding: true,
        rp_filter: RpFilter::Off,
        send_redirects: true,
    }
}

fn address(port: PortId, station: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, port.0, 0, station)
}

fn mac(port: PortId, station: u8) -> Mac {
    Mac([2, 0, 0, 0, port.0, station])
}
