//! The engine's entry point, with a binding of every kind in place. The input builds valid frames
//! and then damages them. Whatever leaves must be the datagram that came in, one hop older.

#![no_main]

use std::net::Ipv4Addr;
use std::time::Duration;

use ahash::RandomState;
use dataplane::memory::{Exit, Memory};
use dataplane::{Command, Counter, CutThrough, Engine, Neighbour, Path, Policy, PortId, PortState};
use dataplane::{Route, RoutingChange};
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use shim_atm::encapsulation::{self, DEFAULT_PREFIX, bytes_saved};
use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Label, Mac, checksum, ethernet};

const IN: PortId = PortId(0);
const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 9);
/// Port 1 has an Ethernet default channel, and port 2 an ATM one. The group goes to both.
const DESTINATIONS: [Ipv4Addr; 3] =
    [Ipv4Addr::new(10, 1, 0, 9), Ipv4Addr::new(10, 2, 0, 9), Ipv4Addr::new(239, 1, 1, 1)];
const MTU: u16 = 100;
const SFL: u32 = 1000;
const FIRST_IN: u32 = 100;
const FIRST_OUT: u32 = 200;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (flows, mut input, mut memory) = (flows(), Unstructured::new(bytes), Memory::default());
    let mut engine = engine(&flows);
    while !input.is_empty() {
        let Ok(frame) = frame(&flows, &mut input) else { break };
        let drops_before = drops(&engine);
        engine.process(IN, &mut vec![memory.load(&frame)], &mut memory, Duration::ZERO);
        assert_eq!(memory.unaccounted(), 0);
        assert!(!memory.sent.is_empty() || drops(&engine) > drops_before, "an uncounted drop");
        for (exit, sent) in &memory.sent {
            check(&flows, &frame, *exit, memory.bytes(sent));
        }
        memory.clear();
    }
});

fn check(flows: &[FlowId], arrived: &[u8], exit: Exit, sent: &[u8]) {
    // A frame with a label that was not granted goes to Linux as it came.
    if matches!(exit, Exit::Kernel(_)) && sent[12..14] == ethernet::MPLS.to_be_bytes() {
        return assert_eq!(sent, arrived);
    }
    let incoming = |label: u32| flows[(label - FIRST_IN) as usize];
    let outgoing = |label: u32| onward(flows[(label - FIRST_OUT) as usize]);
    let (mut before, after) = (datagram(arrived, incoming), datagram(sent, outgoing));
    if let Exit::Port(port) = exit {
        assert!(sent.len() <= ethernet::HEADER_LEN + usize::from(MTU));
        assert_eq!(sent[6..12], mac(port, 1).0);
        let header = before.first_chunk_mut().unwrap();
        assert!(Header(header).ttl() > 1);
        ipv4::set_ttl(header, Header(header).ttl() - 1);
    }
    // A swap does not verify the checksum, but nothing may repair it.
    let is_valid = |datagram: &[u8]| checksum::sum(&datagram[..ipv4::HEADER_LEN]) == 0xFFFF;
    assert_eq!(is_valid(&before), is_valid(&after));
    assert_eq!((&before[..10], &before[12..]), (&after[..10], &after[12..]));
}

/// Takes off every wrapping.
fn datagram(frame: &[u8], flow_of: impl Fn(u32) -> FlowId) -> Vec<u8> {
    let (mut labelled, mut body) = (frame[12] == 0x88, &frame[ethernet::HEADER_LEN..]);
    if frame[12..14] == ethernet::MPLS.to_be_bytes() {
        (labelled, body) = (body[4] >> 4 == 0, &body[4..]);
    }
    let mut datagram = match Label::from_bytes(*body.first_chunk().unwrap()) {
        _ if !labelled => body.to_vec(),
        Label::DEFAULT_CHANNEL => body[DEFAULT_PREFIX.len()..].to_vec(),
        label => {
            let flow = flow_of(label.bits());
            let mut buffer = [&[0; 16][..bytes_saved(flow.kind())], &body[Label::LEN..]].concat();
            assert_ne!(
                encapsulation::expand(&flow, &mut buffer),
                Err(encapsulation::Error::Truncated)
            );
            buffer
        }
    };
    datagram.truncate(Header::new(&datagram).unwrap().total_len().max(ipv4::HEADER_LEN));
    datagram
}

fn frame(flows: &[FlowId], input: &mut Unstructured<'_>) -> Result<Vec<u8>> {
    let index = input.choose_index(flows.len())?;
    let (flow, len) = (flows[index], input.int_in_range(24..=MTU + 8)?);
    let mut body = template(*input.choose(&DESTINATIONS)?, flow, len);
    // Damage that the checksum does not show, and below, damage that it does.
    damage(&mut body, input)?;
    ipv4::fill_checksum(body.first_chunk_mut().unwrap());
    let mut ether_type = ethernet::LABELLED;
    match input.int_in_range(0..=2)? {
        0 => ether_type = ethernet::IPV4,
        1 => body = [&DEFAULT_PREFIX[..], &body].concat(),
        _ if encapsulation::compress(flow.kind(), &mut body).is_ok() => {
            body.splice(..bytes_saved(flow.kind()), (FIRST_IN + index as u32).to_be_bytes());
        }
        _ => {}
    }
    if input.arbitrary()? {
        body.splice(..0, (SFL << 12 | 0x1FF).to_be_bytes());
        ether_type = ethernet::MPLS;
    }
    let mut frame = [&ethernet::header(mac(IN, 1), mac(IN, 2), ether_type)[..], &body].concat();
    damage(&mut frame, input)?;
    if input.arbitrary()? {
        frame.resize(input.arbitrary::<u8>()?.into(), 0);
    }
    Ok(frame)
}

fn damage(bytes: &mut [u8], input: &mut Unstructured<'_>) -> Result<()> {
    while input.arbitrary()? {
        bytes[input.choose_index(bytes.len())?] = input.arbitrary()?;
    }
    Ok(())
}

/// A UDP datagram of `flow`; Type 0 has no destination of its own.
fn template(fallback: Ipv4Addr, flow: FlowId, len: u16) -> Vec<u8> {
    let destination = if flow == FlowId::TYPE0 { fallback } else { flow.destination() };
    let mut datagram = ipv4::header(SOURCE, destination, ipv4::UDP, 64, len).to_vec();
    datagram.extend(&flow.fields()[12..]);
    datagram.extend(24..len as u8);
    datagram
}

/// Flow `n` arrives with the label `FIRST_IN + n`, and may leave with `FIRST_OUT + n`.
fn flows() -> Vec<FlowId> {
    let to = |destination| {
        let header = ipv4::header(SOURCE, destination, ipv4::UDP, 64, 24);
        let narrow = |port| FlowId::of(FlowType::Type1, Header(&header), [0, 1, 0, port]);
        [narrow(1), narrow(2), narrow(1).host_pair()]
    };
    DESTINATIONS.into_iter().flat_map(to).chain([FlowId::TYPE0]).collect()
}

fn onward(flow: FlowId) -> FlowId {
    flow.downstream().unwrap_or(FlowId::TYPE0)
}

fn engine(flows: &[FlowId]) -> Engine {
    let mut commands = Vec::new();
    for id in [0, 1, 2] {
        let (port, address) = (PortId(id), Ipv4Addr::new(10, id, 0, 2));
        let (route, gateway, peer) = (u32::from(id) + 1, Some(id.into()), Some(mac(port, 2)));
        let (mac, atm) = (mac(port, 1), id == 2);
        let settings = PortState {
            up: true,
            mac,
            mtu: MTU,
            atm,
            peer,
            forwarding: true,
            ..PortState::default()
        };
        let neighbour = Neighbour { port, address, mac: peer, watched: false };
        let changes = [
            RoutingChange::Port(port, settings),
            RoutingChange::Neighbour(id.into(), Some(neighbour)),
            RoutingChange::Route(route, Route::Path(Path { port, gateway, mtu: MTU, weight: 1 })),
            RoutingChange::Insert { prefix: format!("10.{id}.0.0/16").parse().unwrap(), route },
        ];
        commands.extend(changes.map(Command::Routing));
    }
    let to = [PortId(1), PortId(2)].into_iter().collect();
    let (never_ports, always_ports) = (vec![53], vec![80]);
    let policy = Policy { host_pairs: false, packets: 2, window: 1, never_ports, always_ports };
    let (prefix, with) = ("10.1.0.0/16".parse().unwrap(), Some((mac(PortId(1), 2), SFL)));
    commands.extend([
        Command::Routing(RoutingChange::Group { from: IN, group: DESTINATIONS[2], to }),
        Command::SetPolicy(Box::new(policy)),
        Command::AcceptSfl { port: IN, sfl: SFL },
        Command::Mark { port: PortId(1), prefix, with },
    ]);
    for (index, &flow) in (0..).zip(flows) {
        let [label, out] = [FIRST_IN, FIRST_OUT].map(|first| Label::from_bits(first + index));
        commands.push(Command::BindIn { port: IN, label, flow });
        // These have no Type 1 label on the way out, nor has port 2 any for host pairs.
        let port = PortId(if flow.destination() == DESTINATIONS[1] { 2 } else { 1 });
        if flow.destination_port() == 2 || (port.0, flow.kind()) == (2, FlowType::Type2) {
            continue;
        }
        let port = if flow == FlowId::TYPE0 { PortId(2) } else { port };
        commands.push(Command::BindOut { port, flow: onward(flow), label: out });
        if DESTINATIONS[..2].contains(&flow.destination()) {
            let cut = CutThrough { to: Some((port, out)), mtu: MTU, ..CutThrough::default() };
            commands.push(Command::Join { port: IN, label, cut });
        }
    }
    let mut engine = Engine::new(16, RandomState::with_seeds(1, 2, 3, 4));
    for command in commands {
        engine.apply(command);
    }
    engine
}

fn drops(engine: &Engine) -> u64 {
    let is_drop = |(counter, _): &(Counter, u64)| counter.name().starts_with("drop_");
    engine.counters().iter().filter(is_drop).map(|(_, count)| count).sum()
}

/// Station 1 is the engine, and 2 its peer.
fn mac(port: PortId, station: u8) -> Mac {
    Mac([2, 0, 0, 0, port.0, station])
}
