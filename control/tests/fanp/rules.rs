//! One rule at a time. The link under test is 10.0.0.5, and the test plays its neighbours.

use std::collections::HashSet;
use std::iter;
use std::net::Ipv4Addr;

use control::Time;
use control::config::Fanp::{self, MultiAccess, PointToPoint};
use control::config::{DefaultChannel, FanpRole, PortConfig};
use control::fanp::State::{self, Idle, Operational, SentInit, SentRecognize};
use control::fanp::message::Op::{self, Hello, Init, KeepAlive, Recognize};
use control::fanp::message::{Capabilities, Message, Object};
use control::fanp::{DropReason, Event, Link, MAX_NEIGHBORS, MAX_REPLIES_PER_SECOND, Share};
use control::framing::Datagram;
use shim_atm::{Label, LabelRange, Mac, checksum};

use crate::network::Node;
use crate::{ALL_NODES, address, frame, link, mac, message, port, seconds};

const US: u8 = 5;
const PEER: u8 = 9;
const PEER_ID: u32 = 77;
const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);

struct Bench {
    link: Link,
    now: Time,
}

impl Bench {
    fn new(port: &PortConfig) -> Self {
        Self { link: link(port, US, 1, Time::ZERO), now: Time::ZERO }
    }

    /// With nothing waiting to be polled.
    fn in_state(fanp: Fanp, state: State) -> Self {
        let mut bench = Self::new(&port(fanp));
        match state {
            Idle => {}
            SentInit => bench.hear(PEER, &message(Hello, 0, 0)),
            SentRecognize | Operational => bench.hear(PEER, &message(Init, PEER_ID, 0)),
        }
        if state == Operational {
            bench.hear(PEER, &message(KeepAlive, PEER_ID, bench.entry().1));
        }
        bench.events();
        bench
    }

    fn deliver(&mut self, source: Ipv4Addr, destination: Ipv4Addr, payload: &[u8]) {
        let frame = frame(source, destination, payload);
        self.link.handle_datagram(&Datagram::parse(&frame).unwrap(), self.now);
    }

    fn hear(&mut self, host: u8, message: &Message) {
        self.deliver(address(host), address(US), &message.emit());
    }

    fn entry(&self) -> (State, u32, Option<u32>) {
        self.link.entry(address(PEER)).unwrap_or((Idle, 0, None))
    }

    fn sent(&mut self) -> Vec<Message> {
        let parse = |frame: &Vec<u8>| Message::parse(Datagram::parse(frame).unwrap().payload);
        self.link.take_frames().iter().map(|frame| parse(frame).unwrap()).collect()
    }

    fn last_destination(&mut self) -> (Ipv4Addr, Mac) {
        let frame = self.link.take_frames().pop().unwrap();
        let datagram = Datagram::parse(&frame).unwrap();
        (datagram.destination, datagram.destination_mac)
    }

    fn events(&mut self) -> Vec<Event> {
        iter::from_fn(|| self.link.poll_event()).collect()
    }

    /// What the timers send from now until `end`, and in which second.
    fn run_until(&mut self, end: u64) -> Vec<(u64, Op)> {
        self.sent();
        let mut log = Vec::new();
        while let Some(now) = self.link.poll_timeout().filter(|&at| at <= seconds(end)) {
            self.link.handle_timeout(now);
            log.extend(self.sent().iter().map(|message| (now.as_secs(), message.op)));
        }
        self.now = seconds(end);
        log
    }
}

fn range(min: u32, max: u32) -> LabelRange {
    LabelRange { min: Label::from_bits(min), max: Label::from_bits(max) }
}

#[test]
fn every_message_row_of_figure_2() {
    // Whether the Sender ID and the Receiver ID are the stored ones.
    const ANY: &[(bool, bool)] = &[(true, true), (true, false), (false, true), (false, false)];
    const A: &[(bool, bool)] = &[(true, true), (false, true)];
    const NOT_A: &[(bool, bool)] = &[(true, false), (false, false)];
    const B: &[(bool, bool)] = &[(true, true)];
    const NOT_B: &[(bool, bool)] = &[(true, false), (false, true), (false, false)];
    const RESTARTED: &[(bool, bool)] = &[(false, false)];
    let rows = [
        (Idle, Init, ANY, SentRecognize, Some(Recognize)),
        (Idle, Recognize, ANY, SentInit, Some(Init)),
        (Idle, KeepAlive, ANY, SentInit, Some(Init)),
        (Idle, Hello, ANY, SentInit, Some(Init)),
        (SentInit, Init, ANY, SentRecognize, Some(Recognize)),
        (SentInit, Recognize, A, Operational, Some(KeepAlive)),
        (SentInit, Recognize, NOT_A, SentInit, None),
        (SentInit, KeepAlive, ANY, SentInit, None),
        (SentInit, Hello, ANY, SentInit, None),
        (SentRecognize, Init, ANY, SentRecognize, Some(Recognize)),
        (SentRecognize, Recognize, B, Operational, Some(KeepAlive)),
        (SentRecognize, Recognize, NOT_B, SentInit, Some(Init)),
        (SentRecognize, KeepAlive, B, Operational, None),
        (SentRecognize, KeepAlive, NOT_B, SentInit, Some(Init)),
        (SentRecognize, Hello, ANY, SentRecognize, None),
        (Operational, Init, B, Operational, Some(KeepAlive)),
        (Operational, Init, RESTARTED, SentInit, Some(Init)),
        (Operational, Recognize, B, Operational, Some(KeepAlive)),
        (Operational, Recognize, NOT_B, SentInit, Some(Init)),
        (Operational, KeepAlive, B, Operational, None),
        (Operational, KeepAlive, NOT_B, SentInit, Some(Init)),
        (Operational, Hello, ANY, Operational, None),
    ];
    for (from, op, conditions, to, reply) in rows {
        let kinds: &[_] = if from == Idle { &[MultiAccess] } else { &[MultiAccess, PointToPoint] };
        for (&fanp, &(sender, receiver)) in
            kinds.iter().flat_map(|fanp| iter::repeat(fanp).zip(conditions))
        {
            let row = format!("{fanp:?}, {from}, {op}, {sender}, {receiver}");
            let mut bench = Bench::in_state(fanp, from);
            let old_id = bench.sent().last().unwrap().sender_id;
            let sender_id = PEER_ID + u32::from(!sender);
            bench.hear(PEER, &message(op, sender_id, old_id ^ u32::from(!receiver)));

            let resets = matches!(from, SentRecognize | Operational) && to == SentInit;
            let reset = Event::ResetPeer { address: address(PEER) };
            assert_eq!(bench.events().contains(&reset), resets, "{row}");
            // A point-to-point neighbour is not listed until it has been heard.
            let (state, id, _) =
                bench.link.entry(address(PEER)).unwrap_or((SentInit, old_id, None));
            assert_eq!((state, id != old_id), (to, resets || from == Idle), "{row}");
            let sent = bench.sent();
            let sent = sent.iter().map(|sent| (sent.op, sent.sender_id, sent.receiver_id));
            let reply = reply.map(|op| (op, id, if op == Init { 0 } else { sender_id }));
            assert!(sent.eq(reply), "{row}");
        }
    }
}

#[test]
fn a_multi_access_port_starts_with_this_hello() {
    let expected = b"\x01\x00\x5E\0\0\x01\x02\0\0\0\0\x05\x08\x00";
    let frames = Bench::new(&port(MultiAccess)).link.take_frames();
    let [frame] = frames.as_slice() else { panic!("{frames:?}") };
    assert_eq!(&frame[..14], expected);
    assert_eq!(frame[22..24], [1, 110], "TTL and protocol");
    assert_eq!(&frame[26..], b"\x0A\0\0\x05\xE0\0\0\x01\x02\x01\xFD\xFE\0\0\0\0\0\0\0\0");
}

#[test]
fn init_and_recognize_claim_no_mode_and_give_a_range_only_point_to_point() {
    let capability = Object::Capability(Capabilities::default());
    let objects = [capability, Object::VcidRange(range(33, Label::MAX.bits()))];
    for (fanp, count) in [(PointToPoint, 2), (MultiAccess, 1)] {
        for state in [SentInit, SentRecognize] {
            let sent = Bench::in_state(fanp, state).sent();
            assert_eq!(sent.last().unwrap().objects, objects[..count]);
        }
    }
}

#[test]
fn messages_use_the_ports_default_channel() {
    let port = PortConfig { default_channel: DefaultChannel::Atm, ..port(PointToPoint) };
    assert_eq!(Bench::new(&port).link.take_frames()[0][12..18], [0x88, 0xB5, 0, 0, 0, 15]);
}

#[test]
fn each_role_repeats_hello_to_its_group() {
    for (fanp_role, group) in [(FanpRole::Core, ALL_NODES), (FanpRole::Edge, ALL_ROUTERS)] {
        let mut bench = Bench::new(&PortConfig { fanp_role, fanp_resend: 4, ..port(MultiAccess) });
        assert_eq!(bench.last_destination(), (group, Mac::of_group(group)));
        assert_eq!(bench.run_until(20), [(8, Hello), (16, Hello)]);
    }
}

#[test]
fn each_role_answers_a_hello_to_either_group() {
    for fanp_role in [FanpRole::Core, FanpRole::Edge] {
        for group in [ALL_NODES, ALL_ROUTERS] {
            let mut bench = Bench::new(&PortConfig { fanp_role, ..port(MultiAccess) });
            bench.deliver(address(PEER), group, &message(Hello, 0, 0).emit());
            assert_eq!(bench.sent().last().unwrap().op, Init, "{fanp_role:?}, {group}");
        }
    }
}

#[test]
fn the_resend_timer_repeats_each_states_message() {
    for (state, op) in [(SentInit, Init), (SentRecognize, Recognize), (Operational, KeepAlive)] {
        assert_eq!(Bench::in_state(PointToPoint, state).run_until(89), [(30, op), (60, op)]);
    }
}

#[test]
fn three_silent_intervals_reset_the_peer() {
    for op in [KeepAlive, Recognize] {
        let mut bench = Bench::in_state(PointToPoint, Operational);
        bench.run_until(50);
        bench.hear(PEER, &message(op, PEER_ID, bench.entry().1));
        bench.run_until(139);
        // A peer that only repeats its INIT cannot hear us.
        bench.hear(PEER, &message(Init, PEER_ID, 0));
        assert_eq!(bench.events(), []);
        assert_eq!(bench.run_until(140), [(140, Init)]);
        assert_eq!(
            bench.events().iter().map(Event::to_string).collect::<Vec<_>>(),
            [
                "FANP neighbour 10.0.0.9: Operational -> Sent INIT",
                "FANP neighbour 10.0.0.9: reset",
                "FANP label agreement ended"
            ]
        );
    }
}

#[test]
fn an_unfinished_handshake_goes_idle_only_on_multi_access() {
    for state in [SentInit, SentRecognize] {
        let mut bench = Bench::in_state(MultiAccess, state);
        bench.run_until(89);
        assert_eq!(bench.entry().0, state);
        bench.run_until(90);
        assert_eq!(bench.link.neighbors().count(), 0);
        assert_eq!(Bench::in_state(PointToPoint, state).run_until(900).len(), 30);
    }
}

#[test]
fn each_start_has_a_new_local_id() {
    let first_id = |seed| {
        let link = link(&port(PointToPoint), US, seed, Time::ZERO);
        Bench { link, now: Time::ZERO }.sent()[0].sender_id
    };
    assert_eq!((0..100).map(first_id).collect::<HashSet<_>>().len(), 100);
}

#[test]
fn a_neighbour_is_unicast_only_while_it_is_heard() {
    let to_group = (ALL_NODES, Mac::of_group(ALL_NODES));
    let to_peer = (address(PEER), Mac::BROADCAST);
    for (peer, unheard) in [(None, to_group), (Some(address(PEER)), to_peer)] {
        let mut bench = Bench::new(&PortConfig { peer, ..port(PointToPoint) });
        assert_eq!(bench.last_destination(), unheard);
        bench.hear(PEER, &message(Init, PEER_ID, 0));
        bench.hear(PEER, &message(Recognize, PEER_ID, bench.entry().1));
        assert_eq!(bench.last_destination(), (address(PEER), mac(PEER)));
        bench.link.handle_timeout(seconds(90));
        assert_eq!(bench.last_destination(), unheard);
    }
}

#[test]
fn the_lower_address_takes_the_lower_half_of_the_common_range() {
    let half = |min, max| Share::Half(range(min, max));
    let nothing = [Share::NothingLeft; 2];
    let cases = [
        (range(100, 199), Some(range(100, 199)), [half(100, 149), half(150, 199)]),
        (range(100, 200), Some(range(0, 999)), [half(100, 149), half(150, 200)]),
        (range(100, 199), Some(range(198, 999)), [half(198, 198), half(199, 199)]),
        (range(1, 42), Some(range(1, 42)), [half(33, 37), half(38, 42)]),
        (range(100, 199), None, [half(100, 149), half(150, 199)]),
        (range(100, 199), Some(range(199, 999)), nothing),
        (range(100, 199), Some(range(200, 999)), nothing),
        (range(100, 199), Some(range(180, 120)), nothing),
        (range(1, 32), Some(range(1, 32)), nothing),
    ];
    for (labels, theirs, shares) in cases {
        for (host, share) in [US + 1, US - 1].into_iter().zip(shares) {
            let mut bench = Bench::new(&PortConfig { labels, ..port(PointToPoint) });
            let capabilities = Capabilities { dc_mode: true, ic_mode: false, bidirectional: true };
            let mut recognize = message(Recognize, PEER_ID, bench.sent()[0].sender_id);
            recognize.objects = vec![Object::Capability(capabilities)];
            recognize.objects.extend(theirs.map(Object::VcidRange));
            bench.hear(host, &recognize);
            assert_eq!(bench.events().last(), Some(&Event::Labels(share)));
            let info = bench.link.neighbors().next().unwrap();
            assert_eq!((info.state, info.capabilities), (Operational, Some(capabilities)));
            assert_eq!((info.range, info.share), (theirs, share));
        }
    }
}

#[test]
fn a_multi_access_port_divides_no_range() {
    let bench = Bench::in_state(MultiAccess, Operational);
    assert_eq!(bench.link.neighbors().next().unwrap().share, Share::NoAgreement);
}

#[test]
fn a_point_to_point_port_changes_neighbour_only_before_it_is_operational() {
    let mut bench = Bench::in_state(PointToPoint, Operational);
    bench.hear(3, &message(Init, 1, 0));
    assert_eq!(bench.events(), [Event::Dropped(DropReason::NotPeer)]);

    let mut bench = Bench::in_state(PointToPoint, SentRecognize);
    bench.hear(3, &message(Init, 1, 0));
    assert!(bench.link.neighbors().map(|info| info.address).eq([address(3)]));
}

#[test]
fn each_refused_message_is_named_and_changes_nothing() {
    let hello = message(Hello, 0, 0).emit();
    let lan = port(MultiAccess);
    let exclusive = PortConfig { peer: Some(address(3)), ..lan.clone() };
    let (us, peer) = (address(US), address(PEER));
    let cases: [(_, _, _, &[u8], _); 12] = [
        (&lan, peer, us, &hello[..11], DropReason::Malformed),
        (&lan, peer, us, &[1; 12], DropReason::BadVersion),
        (&lan, peer, us, &[2; 12], DropReason::BadChecksum),
        (&lan, peer, us, b"\x02\x05\xFD\xFA\0\0\0\0\0\0\0\0", DropReason::UnknownOpCode),
        (&lan, peer, address(6), &hello, DropReason::NotForUs),
        (&lan, peer, Ipv4Addr::new(224, 0, 0, 5), &hello, DropReason::NotForUs),
        (&lan, us, ALL_NODES, &hello, DropReason::BadSource),
        (&lan, Ipv4Addr::new(10, 1, 0, 9), us, &hello, DropReason::BadSource),
        (&lan, Ipv4Addr::new(10, 0, 255, 255), us, &hello, DropReason::BadSource),
        (&exclusive, peer, us, &hello, DropReason::NotPeer),
        (&port(PointToPoint), peer, us, &hello, DropReason::UnneededHello),
        (&port(PointToPoint), peer, us, &message(KeepAlive, 1, 1).emit(), DropReason::Stale),
    ];
    for (port, source, destination, payload, reason) in cases {
        let mut bench = Bench::new(port);
        bench.sent();
        bench.deliver(source, destination, payload);
        assert_eq!(bench.events(), [Event::Dropped(reason)]);
        assert_eq!((bench.sent().len(), bench.link.neighbors().count()), (0, 0));
    }
}

#[test]
fn a_message_from_a_group_mac_address_is_refused() {
    let mut bench = Bench::in_state(MultiAccess, Idle);
    let frame = frame(address(PEER), ALL_NODES, &message(Hello, 0, 0).emit());
    let datagram = Datagram { source_mac: Mac::BROADCAST, ..Datagram::parse(&frame).unwrap() };
    bench.link.handle_datagram(&datagram, Time::ZERO);
    assert_eq!(bench.events(), [Event::Dropped(DropReason::BadSource)]);
}

#[test]
fn a_full_table_refuses_newcomers_until_entries_expire() {
    let mut bench = Bench::in_state(MultiAccess, Idle);
    let hello = message(Hello, 0, 0).emit();
    for host in 0..=MAX_NEIGHBORS as u32 {
        bench.deliver(Ipv4Addr::from_bits(0x0A00_0100 + host), ALL_NODES, &hello);
    }
    assert_eq!(bench.events().last(), Some(&Event::Dropped(DropReason::TableFull)));
    assert_eq!(bench.link.neighbors().count(), MAX_NEIGHBORS);
    bench.run_until(90);
    bench.deliver(address(PEER), ALL_NODES, &hello);
    assert_eq!(bench.entry().0, SentInit);
}

#[test]
fn replies_are_rate_limited() {
    let mut bench = Bench::in_state(PointToPoint, SentRecognize);
    for second in 1..3 {
        bench.run_until(second);
        (0..=MAX_REPLIES_PER_SECOND).for_each(|_| bench.hear(PEER, &message(Init, PEER_ID, 0)));
        assert_eq!(bench.sent().len(), MAX_REPLIES_PER_SECOND as usize);
        assert_eq!(bench.events(), [Event::Dropped(DropReason::RateLimited)]);
    }
}

#[test]
fn mangled_messages_leave_the_port_able_to_meet_its_peer() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut bench = Bench::new(&port(PointToPoint));
    let init = bench.sent()[0].emit();
    for _ in 0..20_000 {
        let mut bytes = init[..rng.usize(4..=init.len())].to_vec();
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        bytes[2..4].fill(0);
        let checksum = !checksum::sum(&bytes);
        bytes[2..4].copy_from_slice(&checksum.to_be_bytes());
        bench.deliver(address(PEER), address(US), &bytes);
    }
    bench.hear(PEER, &message(Init, PEER_ID, 0));
    bench.hear(PEER, &message(KeepAlive, PEER_ID, bench.entry().1));
    assert_eq!(bench.entry().0, Operational);
}
