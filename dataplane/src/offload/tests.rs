//! Runs the real program on every CPU, while the control thread's side changes all that it reads.
//!
//! The kernel runs the program on frames that the test supplies, and sends nothing.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use fastrand::Rng;
use ipnet::Ipv4Net;
use shim_atm::framing::LEAD;
use shim_atm::{Framing, Mac, OutLabel, ethernet};

use super::*;
use crate::ebpf::object::Runner;
use crate::{CutThrough, Neighbour, Path, PortState, Route, RoutingChange};

const FLOWS: u8 = 6;
const IN: PortId = PortId(0);
const LOOPBACK: u32 = 1;
const OWN_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
const PEER: Mac = Mac([2, 0, 0, 0, 0, 2]);
const HOST: Mac = Mac([2, 0, 0, 0, 0, 3]);
const XDP_PASS: u32 = libbpf_sys::XDP_PASS;
const XDP_REDIRECT: u32 = libbpf_sys::XDP_REDIRECT;

/// Flow `n` may only ever leave by port `n`, to that port's peer, with its own label or none.
#[derive(Clone, Copy)]
struct Flow(u8);

impl Flow {
    fn all() -> impl Iterator<Item = Self> {
        (1..=FLOWS).map(Self)
    }

    fn port(self) -> PortId {
        PortId(self.0)
    }

    fn next_hop(self) -> Mac {
        Mac([2, 0, 0, 0, 1, self.0])
    }

    fn destination(self) -> Ipv4Addr {
        Ipv4Addr::new(10, self.0, 0, 1)
    }

    /// A /16 is one entry of the trie, and so changes quickly enough to overlap a lookup. The last
    /// two flows take pages of the trie, and pass them to each other.
    fn prefix(self) -> Ipv4Net {
        Ipv4Net::new_assert(self.destination(), if self.0 < FLOWS - 1 { 16 } else { 32 }).trunc()
    }

    fn datagram(self) -> Vec<u8> {
        let header = ipv4::header([10, 0, 0, 1].into(), self.destination(), ipv4::UDP, 64, 48);
        [&header[..], &[0, 7, 0, self.0, 0, 28], &[0; 22]].concat()
    }

    fn id(self) -> FlowId {
        FlowId::narrowest(&self.datagram()).unwrap()
    }

    fn label_in(self) -> Label {
        Label::from_bits(100 + u32::from(self.0))
    }

    fn label_out(self) -> Label {
        Label::from_bits(200 + u32::from(self.0))
    }

    fn plain_frame(self) -> Vec<u8> {
        [&ethernet::header(OWN_MAC, HOST, ethernet::IPV4)[..], &self.datagram()].concat()
    }

    fn labelled_frame(self) -> Vec<u8> {
        let (framing, kind) = (Framing::EtherType, FlowType::Type1);
        let mut buffer = [&[0; LEAD][..], &self.datagram()].concat();
        framing.push(kind, OutLabel::new(self.label_in(), &self.id()), &mut buffer).unwrap();
        let link = ethernet::header(OWN_MAC, PEER, framing.ether_type());
        [&link[..], &buffer[framing.body_start(kind)..]].concat()
    }

    fn bind_out(self) -> Command {
        let flow = self.id().downstream().unwrap();
        Command::BindOut { port: self.port(), flow, label: self.label_out() }
    }

    fn unbind_out(self) -> Command {
        Command::UnbindOut { port: self.port(), flow: self.id().downstream().unwrap() }
    }

    fn bind_in(self) -> [Command; 2] {
        let (port, label, to) = (IN, self.label_in(), Some((self.port(), self.label_out())));
        let cut = CutThrough { to, ..CutThrough::default() };
        [Command::BindIn { port, label, flow: self.id() }, Command::Join { port, label, cut }]
    }

    /// Routes the flow, with `id` as the number of its route and of its gateway.
    fn add_route(self, id: u32) -> [Command; 3] {
        let (port, address) = (self.port(), [10, 99, 0, self.0].into());
        let gateway = Neighbour { port, address, mac: Some(self.next_hop()), watched: false };
        let path = Path { port, gateway: Some(id), mtu: 1500, weight: 1 };
        [
            RoutingChange::Neighbour(id, Some(gateway)),
            RoutingChange::Route(id, Route::Path(path)),
            RoutingChange::Insert { prefix: self.prefix(), route: id },
        ]
        .map(Command::Routing)
    }

    fn remove_route(self) -> Command {
        Command::Routing(RoutingChange::Remove { prefix: self.prefix(), cover: None })
    }

    /// Returns whether the frame left with a label. It panics if it left the wrong way.
    fn check(self, frame: &[u8]) -> bool {
        let (link, body) = frame.split_at(ethernet::HEADER_LEN);
        assert_eq!(link[..6], self.next_hop().0, "flow {} has another's next hop", self.0);
        let label = Framing::read(u16::from_be_bytes([link[12], link[13]]), body);
        let is_own = |(_, label)| label == self.label_out();
        assert!(label.is_none_or(is_own), "flow {} has the label {label:?}", self.0);
        label.is_some()
    }
}

/// A node with room for two flows, so that the others are chained, and all slots are soon reused.
fn node() -> (Offload, Program) {
    let mut offload = Offload::new(2, Instant::now()).expect("this test needs root");
    let program = Program::load(IN, offload.maps(), None).unwrap();
    let peers = Flow::all().map(|flow| (flow.port(), flow.next_hop()));
    for (port, peer) in peers.chain([(IN, PEER)]) {
        let (mac, peer) = (OWN_MAC, Some(peer));
        let state =
            PortState { up: true, mac, mtu: 1500, peer, forwarding: true, ..<_>::default() };
        offload.attach(port, LOOPBACK, &program).unwrap();
        offload.apply(&Command::Routing(RoutingChange::Port(port, state)));
        let flags = layout::PORT_ACTIVE | layout::PORT_TAKES_REDIRECTS;
        offload.node[0].ports[port.index()].set_flags(flags, true);
    }
    (offload, program)
}

fn apply_all(offload: &mut Offload, commands: impl IntoIterator<Item = Command>) {
    commands.into_iter().for_each(|command| _ = offload.apply(&command));
}

/// Sends each flow's frames until told to stop. Counts those that left plain, and labelled.
fn send_frames(program: &Runner, mut rng: Rng, counts: &[AtomicU64; 2], is_done: &AtomicBool) {
    let frames =
        Flow::all().flat_map(|flow| [(flow, flow.plain_frame()), (flow, flow.labelled_frame())]);
    let frames = Vec::from_iter(frames);
    while !is_done.load(Relaxed) {
        let (flow, frame) = &frames[rng.usize(..frames.len())];
        match program.test_run(frame).unwrap() {
            (XDP_REDIRECT, sent) => {
                _ = counts[usize::from(flow.check(&sent))].fetch_add(1, Relaxed)
            }
            (verdict, _) => assert_eq!(verdict, XDP_PASS, "flow {} was dropped", flow.0),
        }
    }
}

#[test]
fn no_frame_takes_another_flows_label_or_next_hop_while_the_tables_change() {
    const FRAMES_OF_EACH_KIND: u64 = 200_000;
    let (mut offload, program) = node();
    let mut rng = Rng::with_seed(1);
    // All flows but one have a route. Each new route takes the numbers of the one just removed.
    let (mut routed, mut unrouted) = (Vec::from_iter(Flow::all().skip(1)), Flow(1));
    (1..).zip(&routed).for_each(|(id, flow)| apply_all(&mut offload, flow.add_route(id)));
    Flow::all().for_each(|flow| apply_all(&mut offload, flow.bind_in()));

    let (runner, counts, is_done) =
        (program.object().runner().unwrap(), <_>::default(), <_>::default());
    thread::scope(|scope| {
        let cpus = thread::available_parallelism().map_or(2, usize::from).clamp(2, 4);
        let spawn = |_| {
            let rng = rng.fork();
            scope.spawn(|| send_frames(&runner, rng, &counts, &is_done))
        };
        let senders = Vec::from_iter((0..cpus).map(spawn));
        let mut changes = 0u64;
        while counts.iter().any(|count| count.load(Relaxed) < FRAMES_OF_EACH_KIND)
            && !senders.iter().any(|sender| sender.is_finished())
        {
            changes += 1;
            let [one, other] = [(); 2].map(|()| Flow(rng.u8(1..=FLOWS)));
            if changes.is_multiple_of(20_000) {
                // Binding a label again waits for a grace period, so this is rare.
                apply_all(&mut offload, one.bind_in());
            } else if rng.bool() {
                let at = rng.usize(..routed.len());
                apply_all(&mut offload, [routed[at].remove_route()]);
                apply_all(&mut offload, unrouted.add_route(at as u32 + 1));
                std::mem::swap(&mut routed[at], &mut unrouted);
            } else {
                apply_all(&mut offload, [one.unbind_out(), other.bind_out()]);
            }
        }
        is_done.store(true, Relaxed);
    });
}

#[test]
fn a_removed_entry_keeps_its_contents_until_a_grace_period_has_passed() {
    let (mut offload, _program) = node();
    let Offload { table, grace, .. } = &mut offload;
    let (key, entry) = (sfl::sent_key(IN, 16), |value| Entry { value, ..Entry::default() });
    let mut users: HashMap<*const layout::slot, Period> = HashMap::new();
    let mut reuses = 0;
    for value in 0.. {
        assert!(table.insert(key, entry(value), grace));
        let slot = std::ptr::from_ref(table.get(key).unwrap());
        if let Some(&period) = users.get(&slot) {
            assert!(grace.has_passed(period), "a slot was reused too soon");
            reuses += 1;
        }
        // The period that the removal asks for is this one or a later one.
        users.insert(slot, grace.request());
        table.remove(key, grace);
        if reuses == 1000 {
            break;
        }
    }
}

#[test]
fn a_label_is_not_used_past_its_deadline_though_no_command_comes() {
    let (mut offload, program) = node();
    let (flow, runner, origin) = (Flow(1), program.object().runner().unwrap(), offload.shrunk_at);
    apply_all(&mut offload, flow.add_route(1));
    apply_all(&mut offload, flow.bind_in().into_iter().chain([flow.bind_out()]));
    let are_labelled = || {
        [flow.plain_frame(), flow.labelled_frame()].map(|frame| {
            let (verdict, sent) = runner.test_run(&frame).unwrap();
            assert_eq!(verdict, XDP_REDIRECT);
            flow.check(&sent)
        })
    };
    assert_eq!(are_labelled(), [true; 2]);
    let lifetime = Duration::from_millis(50);
    offload.apply(&Command::LabelDeadline(origin.elapsed() + lifetime));
    thread::sleep(lifetime);
    assert_eq!(are_labelled(), [false; 2]);
    offload.apply(&Command::LabelDeadline(origin.elapsed() + Duration::from_secs(600)));
    assert_eq!(are_labelled(), [true; 2]);
}

#[test]
fn a_short_frame_is_padded_for_a_driver_that_would_not() {
    let (mut offload, program) = node();
    let (flow, runner) = (Flow(1), program.object().runner().unwrap());
    apply_all(&mut offload, flow.add_route(1).into_iter().chain([flow.bind_out()]));
    let (_, short) = runner.test_run(&flow.plain_frame()).unwrap();
    offload.node[0].ports[flow.port().index()].set_flags(layout::PORT_NEEDS_PADDING, true);
    let (_, padded) = runner.test_run(&flow.plain_frame()).unwrap();
    assert_eq!((short.len(), padded), (50, [&short[..], &[0; 10]].concat()));
}

#[test]
fn the_table_holds_what_overflows_its_slots_and_gives_the_memory_back() {
    let (mut offload, _program) = node();
    let Offload { table, grace, .. } = &mut offload;
    let keys = || (0..70_000).map(|sfl| (u64::from(sfl), sfl::sent_key(IN, sfl)));
    for (value, key) in keys() {
        assert!(table.insert(key, Entry { value, ..Entry::default() }, grace));
    }
    assert_eq!(table.segments(), 2);
    for (value, key) in keys() {
        assert_eq!(table.get(key).map(|slot| slot.value.load(Relaxed)), Some(value));
        assert!(table.remove(key, grace) && table.get(key).is_none());
    }
    let period = grace.request();
    grace.wait(period);
    table.shrink(grace);
    assert_eq!(table.segments(), 1);
}
