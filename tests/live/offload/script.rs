//! Seeded rounds of routing changes, bindings and frames, of which many are odd or malformed.
//!
//! Port 0 has hosts, and ports 1 to 3 have IFMP peers. Route `n` starts out serving 10.n.0.0/16.

use std::net::Ipv4Addr;
use std::time::Duration;

use dataplane::{
    Admission, Command, CutThrough, Gate, MultipathHash, Neighbour, Path, Policy, PortId,
    PortState, Route, RoutingChange, RpFilter, UsageKey,
};
use fastrand::Rng;
use ipnet::Ipv4Net;
use shim_atm::encapsulation::DEFAULT_PREFIX;
use shim_atm::framing::LEAD;
use shim_atm::{FlowId, FlowType, Framing, Label, Mac, OutLabel, ethernet, ipv4};

use super::testbed::{PORTS, Round, port_mac};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
/// The port of each neighbour. Neighbours 1 to 3 are the peers, and 5 is not resolved at first.
const NEIGHBOURS: [u8; 6] = [0, 1, 2, 3, 1, 2];
const ROUTES: u8 = 10;
const SFLS: [u32; 2] = [100, 101];
const FRAMES_PER_ROUND: usize = 24;

/// The fields that the datagrams of one connection share.
#[derive(Clone, Copy)]
struct Connection {
    port: PortId,
    source: Ipv4Addr,
    destination: Ipv4Addr,
    protocol: u8,
    ttl: u8,
    ports: [u16; 2],
}

struct Script {
    rng: Rng,
    connections: Vec<Connection>,
    /// What each incoming label is bound to, and a connection of that flow.
    incoming: Vec<(Label, FlowId, Connection)>,
    outgoing: Vec<(PortId, FlowId)>,
    admitted: Vec<(PortId, FlowId)>,
    /// The rounds until the gate goes, and the label deadline is renewed.
    odd_rounds: u8,
}

pub(super) fn rounds(seed: u64, count: usize) -> Vec<Round> {
    let mut rng = Rng::with_seed(seed);
    let connections = (0..48).map(|_| Connection::random(&mut rng)).collect();
    let (incoming, outgoing, admitted) = Default::default();
    let mut script = Script { rng, connections, incoming, outgoing, admitted, odd_rounds: 0 };
    let policy = Policy {
        host_pairs: seed % 2 == 1,
        packets: 5,
        window: 3600,
        never_ports: vec![53],
        always_ports: vec![443],
    };
    let commands =
        [set_up(), vec![Command::SetPolicy(Box::new(policy)), Command::ReportFirstUse(true)]]
            .concat();
    let first = Round { commands, ..Round::default() };
    [first].into_iter().chain((0..count).map(|_| script.round())).collect()
}

/// The ports, neighbours and routes at the start.
pub(super) fn set_up() -> Vec<Command> {
    let ports = (0..PORTS).map(PortId).map(|id| RoutingChange::Port(id, port_state(id)));
    let neighbours = (0..6).map(|id| neighbour(id, (id != 5).then(|| station(id)), false));
    let routes = (1..ROUTES).flat_map(|id| {
        let prefix = Ipv4Net::new_assert([10, id, 0, 0].into(), 16);
        [
            RoutingChange::Route(id.into(), route(id)),
            RoutingChange::Insert { prefix, route: id.into() },
        ]
    });
    let groups = [0, 1].map(PortId).map(|from| RoutingChange::Group {
        from,
        group: GROUP,
        to: [2, 3].map(PortId).into_iter().collect(),
    });
    ports.chain(neighbours).chain(routes).chain(groups).map(Command::Routing).collect()
}

/// The MAC address of a neighbour.
pub(super) fn station(id: u8) -> Mac {
    Mac([2, 0, 0, 0, 9, id])
}

fn port_state(id: PortId) -> PortState {
    PortState {
        up: true,
        mac: port_mac(id),
        mtu: if id.0 == 3 { 1000 } else { 1500 },
        atm: id.0 == 3,
        peer: (id.0 > 0).then(|| station(id.0)),
        forwarding: true,
        rp_filter: RpFilter::Off,
        send_redirects: id.0 == 1,
    }
}

fn neighbour(id: u8, mac: Option<Mac>, watched: bool) -> RoutingChange {
    let (port, address) = (PortId(NEIGHBOURS[usize::from(id)]), [10, 4, 0, id + 1].into());
    RoutingChange::Neighbour(id.into(), Some(Neighbour { port, address, mac, watched }))
}

fn route(id: u8) -> Route {
    let via = |neighbour: u8, mtu| {
        let port = PortId(NEIGHBOURS[usize::from(neighbour)]);
        Path { port, gateway: Some(neighbour.into()), mtu, weight: neighbour.into() }
    };
    match id {
        1..=3 => Route::Path(via(id, u16::MAX)),
        4 => Route::Path(Path { gateway: None, ..via(0, u16::MAX) }),
        5 => Route::Path(via(4, 600)),
        6 => Route::Path(via(5, u16::MAX)),
        7 => Route::Multipath([1, 2, 3].map(|neighbour| via(neighbour, u16::MAX)).into()),
        8 => Route::Local,
        _ => Route::Other,
    }
}

/// `usual`, but for one time in `odds`.
fn mostly<T: Copy>(rng: &mut Rng, odds: u32, usual: T, others: &[T]) -> T {
    if rng.u32(..odds) == 0 { pick(rng, others) } else { usual }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Connection {
    fn random(rng: &mut Rng) -> Self {
        let mut address = |odd: &[Ipv4Addr]| {
            let usual = pick(rng, &[2, 2, 3, 4, 4, 7]);
            let network = mostly(rng, 4, usual, &[0, 1, 5, 6, 8, 9]);
            let host = mostly(rng, 5, 1, &[2]);
            mostly(rng, 12, [10, network, 0, host].into(), odd)
        };
        let source = address(&[Ipv4Addr::LOCALHOST, Ipv4Addr::UNSPECIFIED]);
        let destination = address(&[GROUP, GROUP, GROUP, Ipv4Addr::BROADCAST]);
        Self {
            port: PortId(rng.u8(..PORTS)),
            source,
            destination,
            protocol: mostly(rng, 3, ipv4::UDP, &[ipv4::TCP, ipv4::TCP, ipv4::ICMP]),
            ttl: mostly(rng, 10, 64, &[1, 2, 255]),
            ports: [rng.u16(1024..), mostly(rng, 6, 5000, &[53, 68, 443])],
        }
    }

    fn flow(&self, kind: FlowType) -> FlowId {
        let narrowest = FlowId::narrowest(&self.datagram(24)).expect("it has a header");
        match kind {
            FlowType::Type0 => FlowId::TYPE0,
            FlowType::Type1 => narrowest,
            FlowType::Type2 => narrowest.host_pair(),
        }
    }

    /// `len` is at least 24. What follows the ports is zero.
    fn datagram(&self, len: usize) -> Vec<u8> {
        let header =
            ipv4::header(self.source, self.destination, self.protocol, self.ttl, len as u16);
        [&header, self.ports.map(u16::to_be_bytes).as_flattened(), &vec![0; len - 24]].concat()
    }
}

impl Script {
    fn round(&mut self) -> Round {
        let mut commands = self.readings();
        for _ in 0..self.rng.usize(..4) {
            commands.extend(if self.rng.bool() {
                self.binding_change()
            } else {
                self.other_change()
            });
        }
        commands.extend(self.gate_or_deadline());
        let port = PortId(self.rng.u8(..PORTS));
        Round { commands, port, frames: (0..FRAMES_PER_ROUND).map(|_| self.frame(port)).collect() }
    }

    fn readings(&self) -> Vec<Command> {
        let incoming = self.incoming.iter().map(|&(label, _, on)| UsageKey::In(on.port, label));
        let outgoing = self.outgoing.iter().map(|&(port, flow)| UsageKey::Out(port, flow));
        let sfls = (1..PORTS).map(PortId).flat_map(|port| {
            SFLS.map(|sfl| [UsageKey::SflSent(port, sfl), UsageKey::SflReceived(port, sfl)])
        });
        let admitted = self.admitted.iter().map(|&(port, flow)| UsageKey::Admitted(port, flow));
        incoming.chain(outgoing).chain(admitted).chain(sfls.flatten()).map(Command::Read).collect()
    }

    /// Now and then, for some rounds, there is a gate or the labels are overdue.
    fn gate_or_deadline(&mut self) -> Vec<Command> {
        const PAST: Duration = Duration::from_nanos(1);
        let rng = &mut self.rng;
        if self.odd_rounds > 0 {
            self.odd_rounds -= 1;
            let mut commands = vec![Command::Gate(None), Command::LabelDeadline(Duration::MAX)];
            commands
                .extend(self.admitted.iter().map(|&(port, flow)| Command::Revoke { port, flow }));
            return if self.odd_rounds == 0 { commands } else { Vec::new() };
        }
        match rng.u8(..60) {
            0 => {
                self.odd_rounds = 4;
                vec![Command::LabelDeadline(PAST)]
            }
            1 | 2 => {
                let until = mostly(rng, 6, Duration::MAX, &[PAST, Duration::ZERO]);
                let mut commands = vec![Command::Gate(Some(Gate { generation: 2, until }))];
                (self.odd_rounds, self.admitted) = (8, Vec::new());
                for connection in &self.connections {
                    let (port, flow) = (connection.port, connection.flow(FlowType::Type1));
                    let network = connection.destination.octets()[1];
                    let neighbour = if (1..=3).contains(&network) { network } else { 0 };
                    let admission = Admission {
                        from: station(mostly(rng, 5, port.0, &[4])),
                        to: PortId(mostly(rng, 10, neighbour, &[1])),
                        next_hop: station(mostly(rng, 10, neighbour, &[9])),
                        generation: mostly(rng, 10, 2, &[0, 1]),
                    };
                    self.admitted.push((port, flow));
                    commands.push(Command::Admit { port, flow, admission });
                }
                commands
            }
            _ => Vec::new(),
        }
    }

    fn binding_change(&mut self) -> Vec<Command> {
        let rng = &mut self.rng;
        // Of three connections, one that can be swapped is preferred.
        let can_swap =
            |c: &Connection| c.port.0 > 0 && matches!(c.destination.octets(), [10, 2 | 3, ..]);
        let [first, others @ ..] = [(); 3].map(|()| pick(rng, &self.connections));
        let connection = others.into_iter().find(can_swap).unwrap_or(first);
        let kind =
            mostly(rng, 3, FlowType::Type1, &[FlowType::Type2, FlowType::Type2, FlowType::Type0]);
        let (flow, port) = (connection.flow(kind), connection.port);
        let label = Label::from_bits(mostly(rng, 8, 0, &[1 << 16]) + rng.u32(33..50));
        let likely_port = connection.destination.octets()[1].clamp(1, 3);
        let out = PortId(mostly(rng, 4, likely_port, &[1, 2, 3]));
        let mut commands = Vec::new();
        if rng.u8(..4) == 0 && !self.incoming.is_empty() {
            let (label, _, on) = self.incoming.swap_remove(rng.usize(..self.incoming.len()));
            commands.push(Command::UnbindIn { port: on.port, label });
        } else if port.0 > 0 {
            self.incoming.retain(|&(old, _, on)| (old, on.port) != (label, port));
            self.incoming.push((label, flow, connection));
            let is_joined = kind != FlowType::Type0 && !connection.destination.is_multicast();
            let to =
                (is_joined && rng.u8(..3) > 0).then(|| (out, Label::from_bits(rng.u32(33..999))));
            let cut = CutThrough { to, mtu: 1500, whole_pair: rng.bool() };
            commands.extend([
                Command::BindIn { port, label, flow },
                Command::Join { port, label, cut },
            ]);
        }
        if rng.u8(..4) == 0 && !self.outgoing.is_empty() {
            let (port, flow) = self.outgoing.swap_remove(rng.usize(..self.outgoing.len()));
            commands.push(Command::UnbindOut { port, flow });
        } else if let Some(flow) =
            if kind == FlowType::Type0 { Some(flow) } else { flow.downstream() }
        {
            self.outgoing.retain(|&old| old != (out, flow));
            self.outgoing.push((out, flow));
            commands.push(Command::BindOut { port: out, flow, label });
        }
        commands
    }

    /// Most changes put things back as they were, so that most traffic keeps flowing.
    fn other_change(&mut self) -> Vec<Command> {
        let rng = &mut self.rng;
        let (port, sfl) = (PortId(rng.u8(1..PORTS)), pick(rng, &SFLS));
        let Connection { source, destination: host, .. } = pick(rng, &self.connections);
        let network = host.octets()[1];
        let change = match rng.u8(..14) {
            0 | 1 => {
                let port = PortId(rng.u8(..PORTS));
                let mut state = port_state(port);
                match rng.u8(..16) {
                    0 => state.up = false,
                    1 => state.forwarding = false,
                    2 => state.peer = None,
                    3 => state.mtu = 700,
                    4 => state.atm = port.0 > 0 && !state.atm,
                    5 => state.rp_filter = RpFilter::Strict,
                    6 => state.rp_filter = RpFilter::Loose,
                    _ => {}
                }
                RoutingChange::Port(port, state)
            }
            2 | 3 => {
                let id = rng.u8(..6);
                let mac = mostly(rng, 5, Some(station(id)), &[None, Some(station(9))]);
                neighbour(id, mac, rng.bool())
            }
            4 => {
                let id = rng.u8(1..ROUTES);
                RoutingChange::Route(id.into(), route(mostly(rng, 3, id, &[1, 2, 3, 4, 7])))
            }
            5 | 6 if host.octets()[0] == 10 && network > 0 => match rng.u8(..3) {
                0 => {
                    RoutingChange::Insert { prefix: host.into(), route: rng.u32(1..ROUTES.into()) }
                }
                _ => {
                    RoutingChange::Remove { prefix: host.into(), cover: Some((16, network.into())) }
                }
            },
            7 => RoutingChange::MultipathHash(pick(
                rng,
                &[MultipathHash::Addresses, MultipathHash::Ports, MultipathHash::Linux],
            )),
            12 => RoutingChange::Framing(port, pick(rng, &Framing::ALL)),
            13 => {
                let on_multipath =
                    self.connections.iter().filter(|c| c.destination.octets()[1] == 7);
                let pairs = on_multipath.map(|c| (c.source, c.destination)).chain([(source, host)]);
                let choose = |(source, destination)| {
                    let path = Some(rng.u8(..5)).filter(|&id| id > 0);
                    let path =
                        path.map(|id| (PortId(NEIGHBOURS[usize::from(id)]), Some(id.into())));
                    Command::Routing(RoutingChange::PathChoice { source, destination, path })
                };
                return pairs.map(choose).collect();
            }
            8 => return vec![Command::AcceptSfl { port, sfl }],
            9 => return vec![Command::RefuseSfl { port, sfl }],
            _ => {
                let prefix = pick(rng, &["10.0.0.0/8", "10.2.0.0/15"]).parse().expect("a prefix");
                let with = (rng.u8(..3) == 0).then_some((station(port.0), sfl));
                return vec![Command::Mark { port, prefix, with }];
            }
        };
        vec![Command::Routing(change)]
    }

    fn frame(&mut self, port: PortId) -> Vec<u8> {
        let rng = &mut self.rng;
        let bound: Vec<_> = self.incoming.iter().filter(|(.., on)| on.port == port).collect();
        let binding = (!bound.is_empty() && rng.bool()).then(|| *pick(rng, &bound));
        let usual = self.connections.iter().filter(|connection| connection.port == port);
        let usual = pick(rng, &usual.collect::<Vec<_>>());
        let connection = match binding {
            Some((_, flow, connection)) if flow != FlowId::TYPE0 => connection,
            _ => *mostly(rng, 10, usual, &self.connections.iter().collect::<Vec<_>>()),
        };
        let datagram = datagram(rng, &connection);
        let (mut ether_type, mut body) = match binding {
            Some((label, flow, _)) => {
                let odd_labels = [Label::from_bits(999), Label::MAX, Label::DEFAULT_CHANNEL];
                let (label, framing) =
                    (mostly(rng, 30, label, &odd_labels), pick(rng, &Framing::ALL));
                let mut buffer = [&[0; LEAD][..], &datagram].concat();
                // A damaged header may be refused, and then goes as it is.
                let _ = framing.push(flow.kind(), OutLabel::new(label, &flow), &mut buffer);
                (framing.ether_type(), buffer.split_off(framing.body_start(flow.kind())))
            }
            None if rng.u8(..8) == 0 => {
                (ethernet::LABELLED, [&DEFAULT_PREFIX[..], &datagram].concat())
            }
            None => (ethernet::IPV4, datagram),
        };
        if rng.u8(..8) == 0 {
            let entry = pick(rng, &SFLS) << 12 | mostly(rng, 10, 0x1FF, &[0x0FF]);
            (ether_type, body) = (ethernet::MPLS, [&entry.to_be_bytes()[..], &body].concat());
        }
        let to = mostly(rng, 30, port_mac(port), &[Mac::BROADCAST, station(7)]);
        let from =
            mostly(rng, if binding.is_some() { 20 } else { 2 }, station(port.0), &[station(4)]);
        let mut frame = [&ethernet::header(to, from, ether_type)[..], &body].concat();
        let headers = ethernet::HEADER_LEN..frame.len().min(50);
        match rng.u8(..24) {
            0 => frame.truncate(rng.usize(headers)),
            1 => frame.truncate(frame.len() - 1),
            2 | 3 => frame[rng.usize(headers)] ^= 1 << rng.u8(..8),
            4 | 5 => frame.extend(vec![0xEE; rng.usize(1..20)]),
            _ => {}
        }
        frame.truncate(1514);
        frame
    }
}

/// Its header may be odd in one way, but has the right checksum.
fn datagram(rng: &mut Rng, connection: &Connection) -> Vec<u8> {
    let usual = rng.usize(24..200);
    let len =
        mostly(rng, 6, usual, &[24, 600, 601, 985, 988, 989, 996, 997, 1000, 1001, 1496, 1500]);
    let mut datagram = connection.datagram(len);
    rng.fill(&mut datagram[24..]);
    // The flags of most TCP segments let them through a gate, and some ICMP messages are errors.
    if let Some(flags) = datagram.get_mut(33).filter(|_| rng.u8(..10) > 0) {
        *flags = 0x18;
    }
    if connection.protocol == ipv4::ICMP {
        datagram[ipv4::HEADER_LEN] = rng.u8(..16);
    }
    // No TCP or UDP checksum may look partial: only a worker would complete it on its way to Linux.
    datagram.get_mut(24..26).unwrap_or_default().fill(1);
    [26..28, 36..38]
        .into_iter()
        .for_each(|field| datagram.get_mut(field).unwrap_or_default().fill(0));
    let header = datagram.first_chunk_mut().expect("it has a header");
    header[ipv4::field::IDENTIFICATION].fill(rng.u8(..));
    match rng.u8(..40) {
        0 => header[ipv4::field::VERSION_IHL] = pick(rng, &[0x46, 0x44, 0x65, 0x4F]),
        1 => header[1] = rng.u8(..),
        2 => header[ipv4::field::FLAGS_OFFSET].copy_from_slice(&pick(rng, &[[0x20, 0], [0, 9]])),
        3 => header[ipv4::field::TOTAL_LEN].copy_from_slice(&[0, pick(rng, &[0, 19, 20, 23, 255])]),
        4 => header[ipv4::field::PROTOCOL] = pick(rng, &[ipv4::IFMP, ipv4::FANP, 4, 47, 132]),
        5 => header[ipv4::field::TTL] = rng.u8(..3),
        _ => {}
    }
    ipv4::fill_checksum(header);
    datagram
}
