//! An engine with full tables, and the frames to feed it.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use cutthru::bench::traffic::Stream;
use dataplane::memory::Memory;
use dataplane::{
    Command, Counter, CutThrough, Engine, Frame, Neighbour, Path, PortId, PortState, Route,
    RoutingChange,
};
use ipnet::Ipv4Net;
use shim_atm::{Label, Mac};

/// Frames in a burst: what a worker takes from a socket at a time.
pub(crate) const BURST: usize = 256;

const IN: PortId = PortId(0);
const OUT: PortId = PortId(1);
const OWN: Mac = Mac([2, 0, 0, 0, 0, 1]);
const PEER: Mac = Mac([2, 0, 0, 0, 0, 2]);
const HOST: Mac = Mac([2, 0, 0, 0, 0, 3]);
/// The flows' destinations are spread over this many /24 routes.
const ROUTES: usize = 256;
/// Several passes over the largest table, in an order that no predictor can learn.
const SEQUENCE: usize = 1 << 22;

#[derive(Clone, Copy, PartialEq, Eq)]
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
    /// Every frame of the sequence, end to end, so that fetching them disturbs the cache least.
    frames: Vec<u8>,
    frame_len: usize,
    next: usize,
}

impl Job {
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
        let mut rng = fastrand::Rng::with_seed(1);
        let frame =
            |flow| stream(job, flow).frame(flow, 46, job.arrives_labelled().then(|| label(flow)));
        let frames: Vec<u8> = (0..SEQUENCE).flat_map(|_| frame(rng.usize(..flows))).collect();
        let frame_len = frames.len() / SEQUENCE;
        Self {
            job,
            engine,
            memory: Memory::default(),
            batch: Vec::new(),
            frames,
            frame_len,
            next: 0,
        }
    }

    /// The time that the engine takes, two readings of the clock for each burst included.
    pub(crate) fn run(&mut self, bursts: u64) -> Duration {
        let (before, mut time) = (self.engine.counters()[self.job.counter()], Duration::ZERO);
        for _ in 0..bursts {
            self.memory.clear();
            let burst = &self.frames[self.next * self.frame_len..][..BURST * self.frame_len];
            self.batch.extend(burst.chunks(self.frame_len).map(|frame| self.memory.load(frame)));
            self.next = (self.next + BURST) % SEQUENCE;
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
    let prefix = |flow| Ipv4Net::new_assert(stream(Job::Route, flow).destination, 24).trunc();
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
        let (flow, label) = (stream(job, number).flow_id(number), label(number));
        let cut = CutThrough { to: Some((OUT, label)), mtu: 1500, whole_pair: false };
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

fn port(has_peer: bool) -> PortState {
    PortState {
        up: true,
        mac: OWN,
        mtu: 1500,
        peer: has_peer.then_some(PEER),
        forwarding: true,
        ..PortState::default()
    }
}

fn stream(job: Job, flow: usize) -> Stream {
    let (network, host) = ((flow % ROUTES) as u8, (flow / ROUTES) as u8);
    Stream {
        source_mac: if job.arrives_labelled() { PEER } else { HOST },
        destination_mac: OWN,
        source: Ipv4Addr::new(198, 18, host, network),
        destination: Ipv4Addr::new(198, 19, network, host),
    }
}

fn label(flow: usize) -> Label {
    Label::from_bits(Label::FIRST_DYNAMIC.bits() + flow as u32)
}
