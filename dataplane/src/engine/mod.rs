//! The packet path. Nothing in it locks, allocates, logs or makes a system call.
//!
//! ```text
//!            ┌─ labelled ─ switch ─┬─ decided: swap, or pop ─────────────┐
//! ─ ingress ─┤                     └─ pop ─┐                             │
//!            │                          ┌──┴─ route: classify, decide ───┼─ egress
//!            └─ datagram ─ push ────────┴─ decided: push ────────────────┘
//! ```
//!
//! A bound flow is routed once, and its binding keeps the [`Decision`](crate::engine::fib::Decision). The
//! files of `bpf/offload` do the same steps under the same names.

mod egress;
pub(crate) mod fib;
mod gate;
pub(crate) mod ingress;
mod multicast;
pub(crate) mod prefixes;
mod push;
mod route;
pub(crate) mod router;
mod switch;
pub(crate) mod table;

use std::time::Duration;

use ahash::RandomState;
use shim_atm::{FlowId, Framing, Label, OutLabel, ethernet};

use crate::command::{Command, Gate, Reading, Tick, Usage, UsageKey};
use crate::counter::{Counter, Counters};
use crate::engine::fib::Fib;
use crate::engine::router::{MAX_PORTS, PortId};
use crate::engine::table::{Action, AdmissionTable, Detector, FlowTable, LabelTable, SflTable};
use crate::frame::{Backend, Frame, HEADROOM, Window};

/// Frames whose table lookups overlap.
pub const BATCH: usize = 64;

/// Where the bytes after the Ethernet header start in a [`Window`].
const BODY: usize = HEADROOM + ethernet::HEADER_LEN;

/// One worker's tables, and the forwarding that reads them.
#[derive(Debug)]
pub struct Engine {
    fib: Fib,
    labels: LabelTable,
    flows: FlowTable,
    detector: Detector,
    sfls: SflTable,
    gate: Option<Gate>,
    admissions: AdmissionTable,
    label_deadline: Duration,
    reports_first_use: bool,
    /// When each port last reported a label that it could not use.
    unusable_at: [Option<Tick>; MAX_PORTS],
    counters: Counters,
}

/// The engine at work on frames from one port.
struct Pipeline<'a, B> {
    engine: &'a mut Engine,
    backend: &'a mut B,
    port: PortId,
    now: Tick,
    /// The label deadline has not come.
    may_label: bool,
    /// With a gate, the generation of the admissions that count now.
    gate: Option<u32>,
}

impl Engine {
    /// The hasher must be randomly keyed wherever traffic comes from outside.
    pub fn new(max_flows: usize, hasher: RandomState) -> Self {
        Self {
            fib: Fib::new(hasher.clone()),
            labels: LabelTable::new(max_flows),
            flows: FlowTable::new(hasher.clone()),
            detector: Detector::new(max_flows, hasher.clone()),
            sfls: SflTable::new(hasher.clone()),
            gate: None,
            admissions: AdmissionTable::new(hasher),
            label_deadline: Duration::MAX,
            reports_first_use: false,
            unusable_at: [None; MAX_PORTS],
            counters: Counters::default(),
        }
    }

    /// Hands every frame, in order, to the back end, and leaves `frames` empty.
    pub fn process(
        &mut self,
        port: PortId,
        frames: &mut Vec<Frame>,
        backend: &mut impl Backend,
        now: Duration,
    ) {
        let may_label = now < self.label_deadline;
        let gate = self.gate.map(|gate| if now < gate.until { gate.generation } else { 0 });
        let mut pipeline =
            Pipeline { engine: self, backend, port, now: Tick::at(now), may_label, gate };
        if !may_label || gate.is_some() {
            // The runs below follow a decision and ask nothing else, so they cannot be used now.
            return frames.drain(..).for_each(|frame| pipeline.receive(frame));
        }
        let mut rest = frames.as_slice();
        while let Some(first) = rest.first() {
            // A port's frames are mostly of one kind, and each kind has its own tight loops.
            let batch = &rest[..rest.len().min(BATCH)];
            let taken = match ingress::framing(pipeline.backend.window(first)) {
                Some(Framing::EtherType) => pipeline.ether_type_run(batch),
                Some(Framing::Ipv4) => pipeline.ipv4_run(batch),
                None => pipeline.plain_run(batch),
            };
            rest = &rest[taken..];
        }
        frames.clear();
    }

    /// Returns the answer to a `Read`. `Drain` is for whoever owns the rings.
    pub fn apply(&mut self, command: Command) -> Option<Reading> {
        match command {
            Command::Routing(change) => self.fib.apply(change),
            Command::SetPolicy(policy) => self.detector.set_policy(policy),
            Command::BindIn { port, label, flow } => {
                self.apply(Command::UnbindIn { port, label });
                self.labels.insert(port, label, flow);
                self.fib.hold(&flow);
            }
            Command::Join { port, label, cut } => {
                let binding = self.labels.get(port, label)?;
                let flow = binding.flow?;
                let swap = |(port, label)| Action::Swap(port, OutLabel::new(label, &flow));
                binding.action = cut.to.map_or(Action::Pop, swap);
                binding.whole_pair = cut.whole_pair;
            }
            Command::UnbindIn { port, label } => {
                self.fib.release(&self.labels.remove(port, label)?)
            }
            Command::BindOut { port, flow, label } => {
                self.apply(Command::UnbindOut { port, flow });
                self.flows.insert(port, &flow, label);
                self.fib.hold(&flow);
            }
            Command::UnbindOut { port, flow } => {
                if self.flows.remove(port, &flow) {
                    self.fib.release(&flow);
                }
            }
            Command::Mark { port, prefix, with } => self.sfls.set_mark(port, prefix, with),
            Command::AcceptSfl { port, sfl } => {
                self.sfls.received.insert((port, sfl), Usage::default());
            }
            Command::ForgetSfl { port, sfl } => {
                self.sfls.sent.remove(&(port, sfl));
            }
            Command::RefuseSfl { port, sfl } => {
                self.sfls.received.remove(&(port, sfl));
            }
            Command::LabelDeadline(deadline) => self.label_deadline = deadline,
            Command::ReportFirstUse(on) => self.reports_first_use = on,
            Command::Gate(gate) => self.gate = gate,
            Command::Admit { port, flow, admission } => {
                self.admissions.insert(port, flow, admission);
            }
            Command::Revoke { port, flow } => self.admissions.remove(port, flow),
            Command::Drain { .. } => {}
            Command::Read(key) => return Some(self.read(key).unwrap_or_default()),
        }
        None
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// For what a back end counts itself.
    pub fn count(&mut self, counter: Counter, packets: u64) {
        self.counters[counter] += packets;
    }

    /// Incoming and outgoing bindings together.
    pub fn bindings(&self) -> usize {
        self.labels.len() + self.flows.len()
    }

    /// The narrowest flow that a frame on `port` belongs to, with or without a label.
    pub fn identify(&mut self, port: PortId, window: &Window) -> Option<FlowId> {
        ingress::identify(window, |label| self.labels.get(port, label)?.flow)
    }

    /// The label that a frame bears, even under an SFL.
    pub fn label_of(window: &Window) -> Option<Label> {
        ingress::label_of(window)
    }

    /// The SFL that a finished frame has been marked with.
    #[cfg(feature = "af-xdp")]
    pub(crate) fn sfl_of(window: &Window) -> Option<u32> {
        (ingress::ether_type(window) == ethernet::MPLS).then(|| ingress::stack_entry(window).0)
    }

    #[cfg(feature = "af-xdp")]
    pub(crate) fn port_mac(&self, port: PortId) -> shim_atm::Mac {
        self.fib.router.port(port).mac
    }

    /// Counts a marked frame that a port has taken. Only the bytes behind its SFL count.
    pub(crate) fn count_marked(&mut self, port: PortId, sfl: u32, frame_len: usize) {
        if let Some(usage) = self.sfls.sent.get_mut(&(port, sfl)) {
            usage.count(frame_len - ethernet::HEADER_LEN - ingress::SFL_LEN);
        }
        self.counters[Counter::SflMarked] += 1;
    }

    fn read(&mut self, key: UsageKey) -> Option<Reading> {
        let usage = match key {
            UsageKey::Nothing => return None,
            UsageKey::In(port, label) => {
                let binding = self.labels.get(port, label)?;
                return Some(Reading { usage: binding.usage, used_at: binding.used_at });
            }
            UsageKey::Out(port, flow) => self.flows.get(port, &flow)?.usage,
            UsageKey::SflSent(port, sfl) => *self.sfls.sent.get(&(port, sfl))?,
            UsageKey::SflReceived(port, sfl) => *self.sfls.received.get(&(port, sfl))?,
            UsageKey::Admitted(port, flow) => self.admissions.get(port, &flow)?.1,
        };
        Some(Reading { usage, ..Reading::default() })
    }
}

impl<B: Backend> Pipeline<'_, B> {
    #[inline(always)]
    fn count(&mut self, counter: Counter) {
        self.engine.counters[counter] += 1;
    }
}

/// The `N` bytes at a constant offset.
#[inline(always)]
fn field<const N: usize>(window: &Window, at: usize) -> &[u8; N] {
    window[at..].first_chunk().expect("headers lie within the window")
}

#[inline(always)]
fn field_mut<const N: usize>(window: &mut Window, at: usize) -> &mut [u8; N] {
    window[at..].first_chunk_mut().expect("headers lie within the window")
}
