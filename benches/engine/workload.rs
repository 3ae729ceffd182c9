//! An engine with full tables, and the frames to feed it.

#![allow(deprecated, reason = "this file also builds against the first release, with its names")]

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use dataplane::memory::Memory;
use dataplane::{
    Command, Counter, Cut, Engine, Frame, Neighbour, Path, Port, PortId, Route, RoutingChange,
};
use ipnet::Ipv4Net;
use shim_atm::{FlowId, FlowType, Label, Mac, encapsulation, ethernet, ipv4};

/// Frames in a burst: what a worker takes from a socket at a time.
pub(crate) const BURST: usize = 256;

const IN: PortId = PortId(0);
const OUT: PortId = PortId(1);
const OWN: Mac = Mac([2, 0, 0, 0, 0, 1]);
const PEER: Mac = Mac([2, 0, 0, 0, 0, 2]);
const HOST: Mac = Mac([2, 0, 0, 0, 0, 3]);
/// The flows' destinations are spread over this many /24 routes.
const ROUTES: usize = 256;
/// What Ethernet's smallest frame carries.
const DATAGRAM_LEN: usize = 46;
const PAYLOAD_START: usize = 28;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Job {
    Route,
    Push,
    Swap,
    Pop,
}

pub(crate) struct Workload {
    job: Job,
    engine: Engine,
    memory: Memory,
    batch: Vec<Frame>,
    flows: usize,
    rng: fastrand::Rng,
}

impl Job {
    pub(crate) const ALL: [Self; 4] = [Self::Route, Self::Swap, Self::Pop, Self::Push];

    pub(crate) fn name(self) -> &'static str {
        ["route", "push", "swap", "pop"][self as usize]
    }

    fn counter(self) -> Counter {
        match self {
            Self::Route => Counter::Routed,
            Self::Push => Counter::Pushed,
            Self::Swap => Counter::Swapped,
            Self::Pop => Counter::Popped,
        }
    }

    fn arrives_labelled(self) -> bool {
        matches!(self, Self::Swap | Self::Pop)
    }

    fn leaves_labelled(self) -> bool {
        matches!(self, Self::Swap | Self::Push)
    }
}

impl Workload {
    pub(crate) fn new(job: Job, flows: usize) -> Self {
        let mut engine = router(flows);
        for (id, has_peer) in [(IN, job.arrives_labelled()), (OUT, job.leaves_labelled())] {
            engine.apply(Command::Routing(RoutingChange::Port(id, port(has_peer))));
        }
        bindings(job, flows).for_each(|command| assert!(engine.apply(command).is_none()));
        let rng = fastrand::Rng::with_seed(1);
        Self { job, engine, memory: Memory::default(), batch: Vec::new(), flows, rng }
    }

    /// The time that the engine takes, two readings of the clock for each burst included.
    /// Making the frames, which a NIC would do, is outside that time.
    pub(crate) fn run(&mut self, bursts: u64) -> Duration {
        let (before, mut time) = (self.engine.counters()[self.job.counter()], Duration::ZERO);
        for _ in 0..bursts {
            self.memory.clear();
            for _ in 0..BURST {
                let (flow, payload) = (self.rng.usize(..self.flows), self.rng.u128(..));
                self.batch.push(load(&mut self.memory, self.job, flow, payload));
            }
            let start = Instant::now();
            self.engine.process(IN, &mut self.batch, &mut self.memory, Duration::ZERO);
            time += start.elapsed();
        }
        assert_eq!(self.engine.counters()[self.job.counter()] - before, bursts * BURST as u64);
        time
    }
}

/// An engine with its routes and next hop, and no flows.
pub(crate) fn router(max_flows: usize) -> Engine {
    let mut engine = Engine::new(max_flows, ahash::RandomState::new());
    let next_hop = Neighbour {
        port: OUT,
        address: Ipv4Addr::new(198, 18, 0, 2),
        mac: Some(PEER),
        watched: false,
    };
    let path = Path { port: OUT, gateway: Some(0), mtu: u16::MAX, weight: 1 };
    let prefix = |flow| Ipv4Net::new_assert(destination(flow), 24).trunc();
    let routes = (0..ROUTES).map(|flow| RoutingChange::Insert { prefix: prefix(flow), route: 1 });
    for change in
        [RoutingChange::Neighbour(0, Some(next_hop)), RoutingChange::Route(1, Route::Path(path))]
            .into_iter()
            .chain(routes)
    {
        engine.apply(Command::Routing(change));
    }
    engine
}

pub(crate) fn bindings(job: Job, flows: usize) -> impl Iterator<Item = Command> {
    (0..flows).flat_map(move |number| {
        let (flow, label) =
            (FlowId::narrowest(&datagram(number)).expect("it is whole"), label(number));
        let cut = Cut { to: Some((OUT, label)), mtu: 1500, whole_pair: false };
        let onward = flow.downstream().filter(|_| job.leaves_labelled());
        [
            job.arrives_labelled().then_some(Command::BindIn { port: IN, label, flow }),
            onward.map(|flow| Command::BindOut { port: OUT, flow, label }),
            (job == Job::Swap).then_some(Command::Join { port: IN, label, cut }),
        ]
        .into_iter()
        .flatten()
    })
}

fn port(has_peer: bool) -> Port {
    Port {
        up: true,
        mac: OWN,
        mtu: 1500,
        peer: has_peer.then_some(PEER),
        forwarding: true,
        ..Port::default()
    }
}

/// One frame of a flow, as it arrives for this job. Its payload starts with these bits.
fn load(memory: &mut Memory, job: Job, flow: usize, payload: u128) -> Frame {
    let mut datagram = datagram(flow);
    datagram[PAYLOAD_START..][..size_of::<u128>()].copy_from_slice(&payload.to_ne_bytes());
    let (link, label) = match job.arrives_labelled() {
        true => (ethernet::header(OWN, PEER, ethernet::LABELLED), &label(flow).to_bytes()[..]),
        false => (ethernet::header(OWN, HOST, ethernet::IPV4), &[][..]),
    };
    let mut payload = &mut datagram[..];
    if job.arrives_labelled() {
        encapsulation::compress(FlowType::Type1, payload).expect("it is whole");
        payload = &mut payload[encapsulation::bytes_saved(FlowType::Type1)..];
    }
    let frame = memory.allocate(link.len() + label.len() + payload.len());
    let mut rest = memory.bytes_mut(&frame);
    for part in [&link, label, payload] {
        rest.split_off_mut(..part.len()).expect("it has room").copy_from_slice(part);
    }
    frame
}

/// UDP without a checksum. The flows differ in their addresses and in their ports.
fn datagram(flow: usize) -> [u8; DATAGRAM_LEN] {
    let [.., network, host] = destination(flow).octets();
    let source = Ipv4Addr::new(198, 18, host, network);
    let header = ipv4::header(source, destination(flow), ipv4::UDP, 64, DATAGRAM_LEN as u16);
    let udp = [1024 + flow % 60_000, 9000 + flow / 60_000, DATAGRAM_LEN - header.len()];
    let mut datagram = [0; DATAGRAM_LEN];
    datagram[..header.len()].copy_from_slice(&header);
    datagram[header.len()..][..6]
        .copy_from_slice(udp.map(|field| (field as u16).to_be_bytes()).as_flattened());
    datagram
}

fn destination(flow: usize) -> Ipv4Addr {
    Ipv4Addr::new(198, 19, (flow % ROUTES) as u8, (flow / ROUTES) as u8)
}

fn label(flow: usize) -> Label {
    Label::from_bits(Label::FIRST_DYNAMIC.bits() + flow as u32)
}
