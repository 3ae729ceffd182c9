//! The control thread's side of offload: it applies each command to the XDP programs' maps, as a
//! worker applies it to its engine.
//!
//! The workers still get all routing, the policy, the gate and the SFLs. Of the bindings they get
//! only those that XDP cannot use alone: multicast, Type 0 and flows with IP options.

mod clock;
mod gate;
mod grace;
mod labels;
mod outgoing;
mod routing;
mod sfl;
mod statistics;
mod table;
#[cfg(test)]
mod tests;
mod tracer;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use ahash::RandomState;
use hashbrown::HashSet;
use shim_atm::{FlowId, FlowType, Label, ipv4};

use self::grace::{Grace, Period};
use self::labels::Labels;
use self::routing::Routing;
use self::statistics::Statistics;
use self::table::{Entry, Table};
use self::tracer::Tracer;
use crate::ebpf::layout::{self, time_word};
use crate::ebpf::map::{Map, RecordRing, Shared};
use crate::ebpf::object::{Object, Setup};
use crate::engine::table::detector::{Detector, WAYS};
use crate::in_driver::InDriver;
use crate::port::program::{OFFLOAD, Program};
use crate::port::traffic::PortTraffic;
use crate::trace::{TraceFilter, TraceRecord};
use crate::{Command, Counters, MAX_PORTS, Policy, PortId, Reading, Report, Tick, UsageKey};

/// How often a segment of a table may be freed. Each blocks the control thread for a grace period.
const SHRINK_PERIOD: Duration = Duration::from_millis(500);

pub(crate) struct Offload {
    /// Holds the maps that the ports' programs share, and no program.
    maps: Object,
    node: Shared<layout::node>,
    policy: Shared<layout::policy>,
    devices: Map,
    routing: Routing,
    table: Table,
    labels: [Option<Labels>; MAX_PORTS],
    /// The incoming labels that the workers have.
    labels_in_workers: HashSet<(PortId, Label), RandomState>,
    statistics: Statistics,
    tracer: Tracer,
    reports: RecordRing,
    /// How many more reports may be taken in this turn.
    report_budget: usize,
    /// XDP's part of each `Read` that the workers have yet to answer.
    readings: VecDeque<Reading>,
    grace: Grace,
    /// Each `Drain` waits here until the frames that the programs were handling have left them.
    drains: VecDeque<(Period, Command)>,
    /// When each port's number, and its unused marks, may be used again.
    ports_free_after: [Period; MAX_PORTS],
    marks_free_after: [Period; MAX_PORTS],
    shrunk_at: Instant,
}

impl Offload {
    /// `origin` is the zero of the times in commands and readings.
    pub(crate) fn new(max_flows: usize, origin: Instant) -> io::Result<Self> {
        let (sets, [slots, chains]) = (Detector::sets(max_flows) as u32, Table::sizes(max_flows));
        let sizes =
            [(c"slots", slots), (c"chain_heads", chains), (c"candidates", sets * WAYS as u32)];
        let setup = Setup { sizes: &sizes, maps_only: true, ..Setup::default() };
        let maps = Object::load_with(OFFLOAD, &setup)?;
        let policy: Shared<layout::policy> = maps.map(c"policy_map")?.share()?;
        policy[0].set_mask.store(sets - 1, Relaxed);
        for seed in &policy[0].seeds {
            seed.store(RandomState::new().hash_one(()), Relaxed);
        }
        let node: Shared<layout::node> = maps.map(c"node_map")?.share()?;
        node[0].origin.store(clock::kernel_time(origin), Relaxed);
        node[0].label_deadline.store(u64::MAX, Relaxed);
        Ok(Self {
            table: Table::new(&maps, &node[0])?,
            node,
            policy,
            devices: maps.map(c"devices")?,
            routing: Routing::new(&maps)?,
            labels: Default::default(),
            labels_in_workers: HashSet::default(),
            statistics: Statistics::new(&maps)?,
            tracer: Tracer::new(&maps)?,
            reports: RecordRing::new(maps.map(c"reports")?)?,
            report_budget: 0,
            readings: VecDeque::new(),
            grace: Grace::new(&maps)?,
            drains: VecDeque::new(),
            ports_free_after: Default::default(),
            marks_free_after: Default::default(),
            shrunk_at: origin,
            maps,
        })
    }

    /// Returns whether the workers need the binding. A Type 0 label carries multicast too.
    fn after_binding(&mut self, flow: &FlowId, is_bound: bool) -> bool {
        if is_bound {
            self.routing.fib.hold(flow);
        }
        !is_bound || flow.kind() == FlowType::Type0
    }

    fn bind_in(&mut self, port: PortId, label: Label, flow: &FlowId) {
        self.unbind_in(port, label);
        let labels = self.labels[port.index()].as_mut().filter(|_| is_for_xdp(flow));
        // XDP hands a frame whose label it does not have to a worker.
        let is_bound = labels.is_some_and(|all| all.insert(label, flow, &self.grace).is_ok());
        if self.after_binding(flow, is_bound) {
            self.labels_in_workers.insert((port, label));
        }
    }

    fn unbind_in(&mut self, port: PortId, label: Label) {
        let labels = self.labels[port.index()].as_mut();
        if let Some(flow) = labels.and_then(|labels| labels.remove(label, &mut self.grace)) {
            self.routing.fib.release(&flow);
        }
    }

    fn unbind_out(&mut self, port: PortId, flow: &FlowId) {
        if is_for_xdp(flow) && self.remove_outgoing(port, flow) {
            self.routing.fib.release(flow);
        }
    }

    fn read(&self, key: UsageKey) -> Option<Reading> {
        let usage_of = |key| self.table.get(key).map(layout::slot::usage);
        let usage = match key {
            UsageKey::Nothing => None,
            UsageKey::In(port, label) => return self.labels[port.index()].as_ref()?.read(label),
            UsageKey::Out(port, flow) => self.read_outgoing(port, &flow),
            UsageKey::SflSent(port, sfl) => usage_of(sfl::sent_key(port, sfl)),
            UsageKey::SflReceived(port, sfl) => usage_of(sfl::received_key(port, sfl)),
            UsageKey::Admitted(port, flow) => usage_of(gate::admission_key(port, &flow)),
        };
        Some(Reading { usage: usage?, ..Reading::default() })
    }

    fn set_policy(&self, new: &Policy) {
        let mut services = vec![0; 1 << 16];
        for (ports, flag) in
            [(&new.never_ports, layout::SERVICE_NEVER), (&new.always_ports, layout::SERVICE_ALWAYS)]
        {
            ports.iter().for_each(|port| services[usize::from(port.to_be())] |= flag as u8);
        }
        let policy = &self.policy[0];
        policy.services.iter().zip(services).for_each(|(old, flags)| old.store(flags, Relaxed));
        policy.host_pairs.store(new.host_pairs.into(), Relaxed);
        policy.window.store(u32::from(new.window) * Tick::PER_SECOND, Relaxed);
        policy.packets.store(new.packets.max(1).into(), Release);
    }

    /// Gives memory back after a peak, one segment at a time.
    fn shrink(&mut self) {
        if self.shrunk_at.elapsed() >= SHRINK_PERIOD {
            if !self.labels.iter_mut().flatten().any(Labels::shrink) {
                self.table.shrink(&self.grace);
            }
            self.shrunk_at = Instant::now();
        }
    }
}

impl InDriver for Offload {
    fn maps(&self) -> Option<&Object> {
        Some(&self.maps)
    }

    fn wakers(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.reports.as_fd(), self.tracer.as_fd(), self.grace.as_fd()]
    }

    fn attach(&mut self, port: PortId, ifindex: u32, program: &Program) -> io::Result<()> {
        self.grace.wait(self.ports_free_after[port.index()]);
        self.devices.insert(&(port.index() as u32), &ifindex)?;
        self.labels[port.index()] = Some(Labels::new(program.labels()?));
        self.statistics.restart(port);
        Ok(())
    }

    fn detach(&mut self, port: PortId) {
        let labels = self.labels[port.index()].take();
        labels.iter().flat_map(Labels::flows).for_each(|flow| self.routing.fib.release(&flow));
        self.ports_free_after[port.index()] = self.grace.request();
    }

    fn apply(&mut self, command: &Command) -> bool {
        match *command {
            Command::Routing(ref change) => self.change_routing(change),
            Command::SetPolicy(ref policy) => self.set_policy(policy),
            Command::BindIn { port, label, ref flow } => {
                self.bind_in(port, label, flow);
                // If the workers have the label's previous binding, this one must replace it there.
                return self.labels_in_workers.contains(&(port, label));
            }
            Command::Join { port, label, ref cut } => {
                self.labels[port.index()].iter().for_each(|labels| labels.join(label, cut));
                return self.labels_in_workers.contains(&(port, label));
            }
            Command::UnbindIn { port, label } => {
                self.unbind_in(port, label);
                return self.labels_in_workers.remove(&(port, label));
            }
            Command::BindOut { port, ref flow, label } => {
                self.unbind_out(port, flow);
                // Without memory for its binding, a flow leaves unlabelled.
                let is_bound = is_for_xdp(flow) && self.insert_outgoing(port, flow, label);
                return self.after_binding(flow, is_bound);
            }
            Command::UnbindOut { port, ref flow } => self.unbind_out(port, flow),
            Command::Mark { port, prefix, with } => self.mark(port, prefix, with),
            Command::AcceptSfl { port, sfl } => {
                self.table.insert(sfl::received_key(port, sfl), Entry::default(), &mut self.grace);
            }
            Command::RefuseSfl { port, sfl } => {
                self.table.remove(sfl::received_key(port, sfl), &mut self.grace);
            }
            Command::ForgetSfl { port, sfl } => {
                self.table.remove(sfl::sent_key(port, sfl), &mut self.grace);
            }
            Command::Read(key) => self.readings.push_back(self.read(key).unwrap_or_default()),
            Command::Drain { .. } => {
                self.drains.push_back((self.grace.request(), command.clone()));
                return false;
            }
            Command::LabelDeadline(at) => self.node[0].label_deadline.store(time_word(at), Release),
            Command::ReportFirstUse(on) => self.node[0].reports_first_use.store(on.into(), Relaxed),
            Command::Gate(gate) => self.set_gate(gate),
            Command::Admit { port, ref flow, ref admission } => {
                self.admit(port, flow, admission);
                return false;
            }
            Command::Revoke { port, ref flow } => {
                self.table.remove(gate::admission_key(port, flow), &mut self.grace);
                return false;
            }
        }
        true
    }

    fn next_command(&mut self) -> Option<Command> {
        Some(self.drains.pop_front_if(|(period, _)| self.grace.has_passed(*period))?.1)
    }

    fn swaps(&self, port: PortId, label: Label) -> bool {
        self.labels[port.index()].as_ref().is_some_and(|labels| labels.swaps(label))
    }

    fn collect(&mut self, limit: usize) {
        self.grace.clear_bell();
        self.shrink();
        self.report_budget = limit;
        self.tracer.collect(limit);
    }

    fn has_pending(&self) -> bool {
        !self.reports.is_empty() || self.tracer.has_pending()
    }

    fn next_report(&mut self) -> Option<Report> {
        self.report_budget = self.report_budget.checked_sub(1)?;
        let report: layout::report = self.reports.pop()?;
        let (port, flow) = (PortId(report.port as u8), report.flow.narrowest_id());
        Some(match report.kind {
            layout::REPORT_NEIGHBOUR_USED => Report::NeighbourUsed(report.neighbour),
            layout::REPORT_FIRST_USE => {
                Report::FirstUse { port, label: Label::from_bits(report.label) }
            }
            layout::REPORT_PATH_WANTED => {
                Report::PathWanted { port, source: flow.source(), destination: flow.destination() }
            }
            _ => Report::Flow { port, flow },
        })
    }

    fn next_reading(&mut self) -> Reading {
        self.readings.pop_front().unwrap_or_default()
    }

    fn add_statistics(&self, counters: &mut Counters, ports: &mut [PortTraffic]) {
        self.statistics.add_to(counters, ports);
    }

    fn trace(&mut self, request: Option<(TraceFilter, u64)>) {
        self.tracer.set(request);
    }

    fn next_record_or(&self, from_worker: &dyn Fn() -> Option<TraceRecord>) -> Option<TraceRecord> {
        self.tracer.next_record_or(from_worker)
    }
}

/// XDP forwards neither multicast nor datagrams with options.
fn is_for_xdp(flow: &FlowId) -> bool {
    flow.kind() == FlowType::Type0
        || flow.version_ihl() == ipv4::NO_OPTIONS && !flow.destination().is_multicast()
}
