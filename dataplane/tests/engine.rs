//! The engine alone, on the in-memory back end: each counter, and synonymous flow labels.
//!
//! Port p has a peer that leads to 10.p.0.0/16. Frames arrive on port 0.

use std::net::Ipv4Addr;
use std::time::Duration;

use ahash::RandomState;
use dataplane::memory::{Exit, Memory};
use dataplane::*;
use shim_atm::{FlowId, Label, Mac, ipv4};

const SOURCE: [u8; 4] = [10, 0, 0, 9];
const DESTINATION: [u8; 4] = [10, 1, 0, 9];
const GROUP: [u8; 4] = [239, 1, 1, 1];
const SFL: u32 = 0x12345;
const SFL_ENTRY: [u8; 6] = [0x88, 0x47, 0x12, 0x34, 0x51, 0xFF];

struct Bench {
    engine: Engine,
    memory: Memory,
    /// The back end has no room for anything.
    full: bool,
}

#[test]
fn each_exception_reaches_linux_unchanged_under_its_own_counter() {
    use Counter::*;
    let to = |destination| plain(&datagram(SOURCE, destination, 60));
    let from = |source| plain(&datagram(source, DESTINATION, 60));
    let normal = port(0);
    let for_dhcp_client = [&usual()[..22], &[0, 68], &usual()[24..]].concat();
    let filtered = |rp_filter| PortState { rp_filter, ..normal };
    for (port_0, frame, counter) in [
        (normal, to([10, 200, 0, 1]), ToKernelLocal),
        (normal, [&[0xFF; 6], &to(DESTINATION)[6..]].concat(), ToKernelLocal),
        (normal, to([239, 9, 9, 9]), ToKernelLocal),
        (normal, edited(8, 1), ToKernelTtl),
        (normal, edited(8, 0), ToKernelTtl),
        (normal, edited(0, 0x46), ToKernelOptions),
        (normal, edited(9, ipv4::IFMP), ToKernelProtocol),
        (normal, edited(9, ipv4::FANP), ToKernelProtocol),
        (normal, frame(&[&SFL_ENTRY, &usual()]), ToKernelMpls),
        (normal, plain(&for_dhcp_client), ToKernelProtocol),
        (normal, to([127, 0, 0, 1]), ToKernelMartian),
        (normal, from([0, 0, 0, 0]), ToKernelMartian),
        (normal, from(GROUP), ToKernelMartian),
        (normal, from([10, 200, 0, 1]), ToKernelMartian),
        (filtered(RpFilter::Strict), from([10, 2, 0, 9]), ToKernelReversePath),
        (filtered(RpFilter::Loose), from([11, 0, 0, 1]), ToKernelReversePath),
        (normal, to([11, 0, 0, 1]), ToKernelNoRoute),
        (normal, to([10, 201, 0, 1]), ToKernelOtherRoute),
        (normal, to([10, 202, 0, 1]), ToKernelNoNeighbour),
        (normal, plain(&datagram(SOURCE, DESTINATION, 1501)), ToKernelTooBig),
        (normal, to([10, 0, 0, 8]), ToKernelSamePort),
        (PortState { forwarding: false, ..normal }, to(DESTINATION), ToKernelNotForwarding),
    ] {
        let mut bench = Bench::new();
        bench.change(RoutingChange::Port(PortId(0), port_0));
        assert_eq!(bench.pass(&frame), [(Exit::Kernel(PortId(0)), frame)], "{counter:?}");
        assert_eq!(bench.counts(), [(counter, 1)]);
    }
}

#[test]
fn what_linux_would_forward_is_routed() {
    for (port_0, source, destination) in [
        (PortState { rp_filter: RpFilter::Strict, ..port(0) }, SOURCE, DESTINATION),
        (PortState { rp_filter: RpFilter::Loose, ..port(0) }, [10, 2, 0, 9], DESTINATION),
        (port(0), [11, 0, 0, 1], DESTINATION),
        (PortState { send_redirects: false, ..port(0) }, SOURCE, [10, 0, 0, 8]),
    ] {
        let mut bench = Bench::new();
        bench.change(RoutingChange::Port(PortId(0), port_0));
        let sent = bench.pass(&plain(&datagram(source, destination, 1500)));
        assert_eq!(sent[0].0, Exit::Port(PortId(destination[1])));
        assert_eq!(bench.counts(), [(Counter::Routed, 1)]);
    }
}

#[test]
fn each_bad_frame_is_dropped_under_its_own_counter() {
    use Counter::*;
    let good = plain(&usual());
    let with = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    let type_1 = |label, total_len| frame(&[&labelled(label), &[0, total_len], &[0; 42]]);
    for (frame, counter) in [
        (Vec::new(), DropTruncated),
        (good[..30].to_vec(), DropTruncated),
        (good[..73].to_vec(), DropTruncated),
        (type_1(33, 61), DropTruncated),
        (with(12, 0x86), DropNotIpv4),
        (frame(&[&labelled(15), &usual()]), DropNotIpv4),
        (with(5, 9), DropOtherMac),
        (edited(0, 0x65), DropBadHeader),
        (edited(0, 0x44), DropBadHeader),
        (edited(3, 19), DropBadHeader),
        (type_1(33, 23), DropBadHeader),
        (with(22, 9), DropBadChecksum),
        (type_1(33, 60), DropBadChecksum),
        (type_1(34, 60), DropUnknownLabel),
        (type_1(0, 60), DropUnknownLabel),
        ([&good[..11], &[9], &type_1(33, 60)[12..]].concat(), DropWrongPeer),
    ] {
        let mut bench = Bench::new();
        let flow = FlowId::narrowest(&usual()).unwrap();
        bench.engine.apply(Command::BindIn { port: PortId(0), label: Label::from_bits(33), flow });
        assert_eq!(bench.pass(&frame), [], "{counter:?}");
        assert_eq!(bench.counts(), [(counter, 1)]);
    }
}

#[test]
fn a_kept_decision_treats_every_frame_as_routing_it_afresh_does() {
    let flow = FlowId::narrowest(&usual()).unwrap();
    let (label, to) = (Label::from_bits(33), Some((PortId(1), Label::from_bits(44))));
    let (mut for_a_host, to_hosts) =
        (datagram(SOURCE, [10, 2, 0, 9], 60), PortState { peer: None, ..port(2) });
    let [mut short, mut long] = [(); 2].map(|()| {
        let mut bench = Bench::new();
        bench.engine.apply(Command::BindIn { port: PortId(0), label, flow });
        bench.engine.apply(Command::Join {
            port: PortId(0),
            label,
            cut: CutThrough { to, ..CutThrough::default() },
        });
        bench.change(RoutingChange::Port(PortId(2), to_hosts));
        let popped = FlowId::narrowest(&for_a_host).unwrap();
        bench.engine.apply(Command::BindIn {
            port: PortId(0),
            label: Label::from_bits(34),
            flow: popped,
        });
        let flow = flow.downstream().unwrap();
        bench.engine.apply(Command::BindOut { port: PortId(1), flow, label });
        bench
    });
    let from_host = [&plain(&usual())[..11], &[9], &plain(&usual())[12..]].concat();
    shim_atm::encapsulation::compress(shim_atm::FlowType::Type1, &mut for_a_host).unwrap();
    let samples = [
        from_host,
        frame(&[&labelled(33), &[0, 60], &[0; 42]]),
        frame(&[&labelled(34), &for_a_host[16..]]),
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..30_000 {
        if round % 100 == 0 {
            let mtu = rng.u16(58..64);
            let change = RoutingChange::Port(PortId(1), PortState { mtu, ..port(1) });
            short.change(change.clone());
            long.change(change);
        }
        let mut frame = samples[round % 3].clone();
        frame[rng.usize(..38)] ^= rng.u8(..) & rng.u8(..) & rng.u8(..);
        if round % 6 == 0 {
            ipv4::fill_checksum(frame[14..].first_chunk_mut().unwrap());
        }
        frame.resize(frame.len() + rng.usize(..8) - 2, 0);
        // This makes an engine forget all its decisions.
        long.change(RoutingChange::MultipathHash(MultipathHash::Addresses));
        assert_eq!(short.pass(&frame), long.pass(&frame), "{frame:02x?}");
    }
    assert_eq!(short.counts(), long.counts());
    assert_eq!(
        short.read(UsageKey::In(PortId(0), label)),
        long.read(UsageKey::In(PortId(0), label))
    );
    assert!(
        [Counter::Pushed, Counter::Swapped, Counter::Popped]
            .iter()
            .all(|&done| short.engine.counters()[done] > 2000)
    );
}

#[test]
fn a_multicast_copy_that_is_too_big_is_dropped() {
    let mut bench = Bench::new();
    bench.change(RoutingChange::Port(PortId(1), PortState { mtu: 99, ..port(1) }));
    assert_eq!(bench.pass(&plain(&datagram(SOURCE, GROUP, 100))).len(), 1);
    assert!(bench.counts().contains(&(Counter::DropMulticastTooBig, 1)));
}

#[test]
fn what_a_full_back_end_refuses_counts_as_a_drop_and_not_as_sent() {
    use Counter::*;
    for (frame, counts) in [
        (plain(&usual()), &[(DropTxFull, 1), (ReportsLost, 1)][..]),
        (edited(8, 1), &[(DropKernelBusy, 1)]),
        (
            plain(&datagram(SOURCE, GROUP, 60)),
            &[(DropNoFrame, 1), (DropTxFull, 1), (ReportsLost, 1)],
        ),
    ] {
        let mut bench = Bench { full: true, ..Bench::new() };
        let (never_ports, always_ports) = (Vec::new(), Vec::new());
        let policy = Policy { host_pairs: false, packets: 1, window: 1, never_ports, always_ports };
        bench.engine.apply(Command::SetPolicy(Box::new(policy)));
        assert_eq!(bench.pass(&frame), []);
        assert_eq!(bench.counts(), counts);
    }
}

#[test]
fn a_watched_neighbour_is_reported_once() {
    let mut bench = Bench::new();
    bench.change(RoutingChange::Neighbour(1, Some(Neighbour { watched: true, ..neighbour(1) })));
    (0..3).for_each(|_| drop(bench.pass(&plain(&usual()))));
    assert_eq!(bench.memory.reports, [Report::NeighbourUsed(1)]);
}

#[test]
fn a_long_batch_leaves_as_its_frames_would_one_by_one() {
    let kinds = [plain(&usual()), edited(8, 1), edited(0, 0), plain(&datagram(SOURCE, GROUP, 60))];
    let frames: Vec<_> = kinds.iter().cycle().take(2 * BATCH + 3).map(Vec::as_slice).collect();
    let mut bench = Bench::new();
    let singly: Vec<_> = frames.iter().flat_map(|frame| bench.pass(frame)).collect();
    assert_eq!(bench.pass_all(&frames), singly);
}

#[test]
fn an_sfl_goes_on_top_of_whatever_would_have_been_sent() {
    let flow = FlowId::narrowest(&usual()).unwrap().downstream().unwrap();
    let flows = [None, Some(FlowId::TYPE0), Some(flow), Some(flow.host_pair())];
    for (flow, atm) in flows.into_iter().flat_map(|flow| [(flow, false), (flow, true)]) {
        let mut bench = Bench::new();
        bench.change(RoutingChange::Port(PortId(1), PortState { atm, ..port(1) }));
        if let Some(flow) = flow {
            bench.engine.apply(Command::BindOut { port: PortId(1), flow, label: Label::MAX });
        }
        let unmarked = bench.pass(&plain(&usual())).remove(0).1;
        bench.mark(Some((peer(1), SFL)));
        let marked = bench.pass(&plain(&usual())).remove(0).1;
        assert_eq!(marked, [&unmarked[..12], &SFL_ENTRY, &unmarked[14..]].concat());
        bench.mark(None);
        assert_eq!(bench.pass(&plain(&usual()))[0].1, unmarked);
        assert_eq!(bench.read(UsageKey::SflSent(PortId(1), SFL)), (1, marked.len() as u64 - 18));
        bench.engine.apply(Command::ForgetSfl { port: PortId(1), sfl: SFL });
        assert_eq!(bench.read(UsageKey::SflSent(PortId(1), SFL)), (0, 0));
    }
}

#[test]
fn only_a_frame_with_room_for_the_prefix_and_the_responder_is_marked() {
    for (destination, len, responder, marked) in [
        (DESTINATION, 1496, peer(1), true),
        (DESTINATION, 1497, peer(1), false),
        ([10, 1, 1, 9], 60, peer(1), false),
        (DESTINATION, 60, peer(2), false),
    ] {
        let mut bench = Bench::new();
        bench.mark(Some((responder, SFL)));
        let sent = bench.pass(&plain(&datagram(SOURCE, destination, len)));
        assert_eq!(sent[0].1[12..].starts_with(&SFL_ENTRY), marked);
        assert_eq!(bench.read(UsageKey::SflSent(PortId(1), SFL)).0, u64::from(marked));
        assert_eq!(bench.engine.counters()[Counter::SflMarked], u64::from(marked));
    }
}

#[test]
fn a_granted_sfl_is_counted_and_changes_nothing_else() {
    let atm = [&labelled(15)[..], &[0xAA, 0xAA, 3, 0, 0, 0, 8, 0]].concat();
    for prefix in [&[8, 0][..], &atm, &labelled(33)] {
        let (mut bench, port) = (Bench::new(), PortId(0));
        let label = Label::from_bits(33);
        bench.engine.apply(Command::BindIn { port, label, flow: FlowId::TYPE0 });
        bench.engine.apply(Command::AcceptSfl { port, sfl: SFL });
        let marked = frame(&[&SFL_ENTRY, &prefix[2..], &usual()]);
        assert_eq!(bench.pass(&marked), bench.pass(&plain(&usual())));
        assert_eq!(bench.read(UsageKey::SflReceived(port, SFL)), (1, marked.len() as u64 - 18));
        bench.engine.apply(Command::RefuseSfl { port, sfl: SFL });
        assert_eq!(bench.pass(&marked), [(Exit::Kernel(port), marked)]);
        assert_eq!(bench.engine.counters()[Counter::SflCounted], 1);
    }
}

#[test]
fn a_gate_lets_through_only_what_is_admitted_and_a_closing_segment_ends_that() {
    let segment = |flags| {
        let mut tcp = edited(9, ipv4::TCP);
        tcp[14 + 33] = flags;
        tcp
    };
    let (ack, urgent, fin) = (segment(0x10), segment(0x30), segment(0x11));
    let flow = FlowId::narrowest(&ack[14..]).unwrap();
    let from = Mac(*ack[6..].first_chunk().unwrap());
    let right = Admission { from, to: PortId(1), next_hop: peer(1), generation: 2 };
    let open = Gate { generation: 2, until: Duration::MAX };
    for (gate, admission, frames, forwarded) in [
        (open, right, [&ack, &urgent, &ack], [true, false, true]),
        (open, right, [&ack, &fin, &ack], [true, false, false]),
        (open, right, [&plain(&usual()), &edited(6, 0x20), &ack], [false, false, true]),
        (Gate { until: Duration::ZERO, ..open }, right, [&ack; 3], [false; 3]),
        (Gate { generation: 3, ..open }, right, [&ack; 3], [false; 3]),
        (open, Admission { from: peer(7), ..right }, [&ack; 3], [false; 3]),
        (open, Admission { to: PortId(2), ..right }, [&ack; 3], [false; 3]),
        (open, Admission { next_hop: peer(7), ..right }, [&ack; 3], [false; 3]),
    ] {
        let mut bench = Bench::new();
        bench.engine.apply(Command::Gate(Some(gate)));
        bench.engine.apply(Command::Admit { port: PortId(0), flow, admission });
        let left = frames.map(|frame| bench.pass(frame)[0].0 == Exit::Port(PortId(1)));
        assert_eq!(left, forwarded, "{gate:?} {admission:?}");
    }
}

#[test]
fn past_the_label_deadline_a_bound_flow_leaves_plain() {
    let mut bench = Bench::new();
    let flow = FlowId::narrowest(&usual()).unwrap().downstream().unwrap();
    bench.engine.apply(Command::BindOut { port: PortId(1), flow, label: Label::from_bits(33) });
    for (deadline, start) in [(1, labelled(33)), (0, [8, 0, 0x45, 0, 0, 60]), (1, labelled(33))] {
        bench.engine.apply(Command::LabelDeadline(Duration::from_secs(deadline)));
        assert_eq!(bench.pass(&plain(&usual()))[0].1[12..18], start);
    }
    assert_eq!(bench.engine.counters()[Counter::LabelsOverdue], 1);
}

impl Bench {
    fn new() -> Self {
        let engine = Engine::new(16, RandomState::with_seeds(1, 2, 3, 4));
        let mut bench = Self { engine, memory: Memory::default(), full: false };
        let path = |port, gateway| {
            Route::Path(Path { port: PortId(port), gateway, mtu: u16::MAX, weight: 1 })
        };
        let mut routes = vec![
            ("10.200.0.1/32".to_owned(), Route::Local),
            ("10.201.0.0/16".to_owned(), Route::Other),
            ("10.202.0.0/16".to_owned(), path(1, None)),
            ("127.0.0.0/8".to_owned(), path(1, Some(1))),
        ];
        for id in 0..3 {
            bench.change(RoutingChange::Port(PortId(id), port(id)));
            bench.change(RoutingChange::Neighbour(id.into(), Some(neighbour(id))));
            routes.push((format!("10.{id}.0.0/16"), path(id, Some(id.into()))));
        }
        for (id, (prefix, route)) in (1..).zip(routes) {
            bench.change(RoutingChange::Route(id, route));
            bench.change(RoutingChange::Insert { prefix: prefix.parse().unwrap(), route: id });
        }
        let to = [PortId(1), PortId(2)].into_iter().collect();
        bench.change(RoutingChange::Group { from: PortId(0), group: GROUP.into(), to });
        bench
    }

    fn change(&mut self, change: RoutingChange) {
        self.engine.apply(Command::Routing(change));
    }

    fn mark(&mut self, with: Option<(Mac, u32)>) {
        let prefix = "10.1.0.0/24".parse().unwrap();
        self.engine.apply(Command::Mark { port: PortId(1), prefix, with });
    }

    fn read(&mut self, key: UsageKey) -> (u64, u64) {
        let usage = self.engine.apply(Command::Read(key)).unwrap().usage;
        (usage.packets, usage.bytes)
    }

    fn counts(&self) -> Vec<(Counter, u64)> {
        self.engine.counters().iter().filter(|&(_, count)| count > 0).collect()
    }

    fn pass(&mut self, frame: &[u8]) -> Vec<(Exit, Vec<u8>)> {
        self.pass_all(&[frame])
    }

    fn pass_all(&mut self, frames: &[&[u8]]) -> Vec<(Exit, Vec<u8>)> {
        let (engine, memory) = (&mut self.engine, &mut self.memory);
        memory.clear();
        let mut batch = frames.iter().map(|frame| memory.load(frame)).collect();
        match self.full {
            true => engine.process(PortId(0), &mut batch, &mut Full(memory), Duration::ZERO),
            false => engine.process(PortId(0), &mut batch, memory, Duration::ZERO),
        }
        assert_eq!(memory.unaccounted(), 0);
        memory.sent.iter().map(|(exit, frame)| (*exit, memory.bytes(frame).to_vec())).collect()
    }
}

struct Full<'a>(&'a mut Memory);

impl Backend for Full<'_> {
    fn window(&mut self, frame: &Frame) -> &mut Window {
        self.0.window(frame)
    }

    fn duplicate(&mut self, _: &Frame) -> Option<Frame> {
        None
    }

    fn transmit(&mut self, _: PortId, frame: Frame) -> Result<(), Counter> {
        self.discard(frame);
        Err(Counter::DropTxFull)
    }

    fn hand_to_kernel(&mut self, _: PortId, frame: Frame) -> Result<(), Counter> {
        self.discard(frame);
        Err(Counter::DropKernelBusy)
    }

    fn discard(&mut self, frame: Frame) {
        self.0.discard(frame);
    }

    fn report(&mut self, _: Report) -> bool {
        false
    }
}

fn peer(id: u8) -> Mac {
    Mac([2, 0, 0, 0, id, 2])
}

fn port(id: u8) -> PortState {
    let (mac, peer) = (Mac([2, 0, 0, 0, id, 1]), Some(peer(id)));
    PortState {
        up: true,
        mac,
        mtu: 1500,
        peer,
        forwarding: true,
        send_redirects: true,
        ..PortState::default()
    }
}

fn neighbour(id: u8) -> Neighbour {
    let address = Ipv4Addr::new(10, id, 0, 2);
    Neighbour { port: PortId(id), address, mac: Some(peer(id)), watched: false }
}

fn datagram(source: [u8; 4], destination: [u8; 4], len: u16) -> Vec<u8> {
    let header = ipv4::header(source.into(), destination.into(), ipv4::UDP, 64, len);
    header.into_iter().chain((20..len).map(|at| at as u8)).collect()
}

fn usual() -> Vec<u8> {
    datagram(SOURCE, DESTINATION, 60)
}

/// The usual frame with one byte of its IP header changed, and a checksum to match.
fn edited(at: usize, byte: u8) -> Vec<u8> {
    let mut datagram = usual();
    datagram[at] = byte;
    ipv4::fill_checksum(datagram.first_chunk_mut().unwrap());
    plain(&datagram)
}

fn labelled(label: u8) -> [u8; 6] {
    [0x88, 0xB5, 0, 0, 0, label]
}

fn plain(datagram: &[u8]) -> Vec<u8> {
    frame(&[&[8, 0], datagram])
}

/// From port 0's peer; `parts` start at the EtherType.
fn frame(parts: &[&[u8]]) -> Vec<u8> {
    [&port(0).mac.0, &peer(0).0, &parts.concat()[..]].concat()
}
