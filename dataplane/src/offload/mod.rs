//! The control thread's side of offload: it applies each command to the XDP programs' maps, as a
//! worker applies it to its engine.
//!
//! The workers keep only what XDP leaves to them: the bindings that multicast can use.

mod flows;
mod labels;
mod routing;
mod sfl;
mod slots;
mod statistics;
mod tracer;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Instant;

use ahash::RandomState;
use hashbrown::HashSet;
use shim_atm::{FlowId, FlowType, Label, ipv4};

use self::flows::Flows;
use self::labels::Labels;
use self::routing::Routing;
use self::sfl::Sfls;
use self::slots::Slots;
use self::statistics::Statistics;
use self::tracer::Tracer;
use crate::ebpf::layout;
use crate::ebpf::map::{Map, RecordRing, Shared};
use crate::ebpf::object::{Object, Setup};
use crate::engine::table::detector::{Detector, WAYS};
use crate::port::program::OFFLOAD;
use crate::port::traffic::PortTraffic;
use crate::xdp::Settings;
use crate::{Command, Counters, MAX_PORTS, Policy, PortId, Reading, Report, Tick, UsageKey};

pub(crate) struct Offload {
    /// Holds the maps that the ports' programs share, and no program.
    maps: Object,
    node: Shared<layout::node>,
    policy: Shared<layout::policy>,
    routing: Routing,
    labels: [Option<Labels>; MAX_PORTS],
    /// The incoming labels that the workers have.
    labels_in_workers: HashSet<(PortId, Label), RandomState>,
    devices: Map,
    flows: Flows,
    sfls: Sfls,
    statistics: Statistics,
    pub(crate) tracer: Tracer,
    reports: RecordRing,
    /// How many more reports may be taken in this turn.
    report_budget: usize,
    /// XDP's part of each `Read` that the workers have yet to answer.
    readings: VecDeque<Reading>,
    origin: Instant,
}

impl Offload {
    pub(crate) fn new(settings: &Settings) -> io::Result<Self> {
        let sets = Detector::sets(settings.max_flows) as u32;
        let slots = Slots::count(settings.max_flows);
        let sizes = [
            (c"flows", settings.max_flows as u32),
            (c"flow_slots", slots),
            (c"candidates", sets * WAYS as u32),
        ];
        let setup = Setup { sizes: &sizes, maps_only: true, ..Setup::default() };
        let maps = Object::load_with(OFFLOAD, &setup)?;
        let policy: Shared<layout::policy> = maps.map(c"policy_map")?.share()?;
        policy[0].set_mask.store(sets - 1, Relaxed);
        policy[0]
            .seeds
            .iter()
            .for_each(|seed| seed.store(RandomState::new().hash_one(()), Relaxed));
        let node: Shared<layout::node> = maps.map(c"node_map")?.share()?;
        node[0].slot_mask.store(slots - 1, Relaxed);
        Ok(Self {
            node,
            policy,
            routing: Routing::new(&maps)?,
            labels: Default::default(),
            labels_in_workers: HashSet::default(),
            devices: maps.map(c"devices")?,
            flows: Flows::new(&maps)?,
            sfls: Sfls::new(&maps)?,
            statistics: Statistics::new(&maps)?,
            tracer: Tracer::new(&maps, settings.origin)?,
            reports: RecordRing::new(maps.map(c"reports")?)?,
            report_budget: 0,
            readings: VecDeque::new(),
            origin: settings.origin,
            maps,
        })
    }

    pub(crate) fn maps(&self) -> &Object {
        &self.maps
    }

    /// Each becomes readable when the programs have something for the control thread.
    pub(crate) fn wakers(&self) -> [BorrowedFd<'_>; 2] {
        [self.reports.as_fd(), self.tracer.as_fd()]
    }

    /// `labels` is the map of the port's own program.
    pub(crate) fn attach(&mut self, port: PortId, ifindex: u32, labels: Map) -> io::Result<()> {
        self.devices.insert(&(port.index() as u32), &ifindex)?;
        self.labels[port.index()] = Some(Labels::new(labels));
        self.statistics.restart(port);
        Ok(())
    }

    pub(crate) fn detach(&mut self, port: PortId) {
        let labels = self.labels[port.index()].take();
        labels.iter().flat_map(Labels::flows).for_each(|flow| self.routing.fib.release(&flow));
    }

    /// Returns whether the workers need the command too.
    pub(crate) fn apply(&mut self, command: &Command) -> bool {
        match *command {
            Command::Routing(ref change) => self.routing.apply(change.clone(), &self.node[0]),
            Command::SetPolicy(ref policy) => self.set_policy(policy),
            Command::BindIn { port, label, flow } => {
                self.unbind_in(port, label);
                let labels = self.labels[port.index()].as_mut().filter(|_| is_for_xdp(&flow));
                // XDP hands a label that it does not have to a worker.
                let is_bound = labels.is_some_and(|labels| labels.insert(label, &flow).is_ok());
                if self.after_binding(&flow, is_bound) {
                    self.labels_in_workers.insert((port, label));
                }
                // If they have the label's previous binding, this must replace it.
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
            Command::BindOut { port, flow, label } => {
                self.unbind_out(port, &flow);
                // Without memory for its binding, a flow leaves unlabelled.
                let is_bound = is_for_xdp(&flow)
                    && self.flows.insert(port, &flow, label, &self.node[0]).is_ok();
                return self.after_binding(&flow, is_bound);
            }
            Command::UnbindOut { port, flow } => self.unbind_out(port, &flow),
            Command::Mark { port, prefix, with } => {
                self.sfls.mark(port, prefix, with, &self.node[0])
            }
            Command::AcceptSfl { port, sfl } => self.sfls.accept(port, sfl),
            Command::RefuseSfl { port, sfl } => self.sfls.refuse(port, sfl),
            Command::ForgetSfl { port, sfl } => self.sfls.forget(port, sfl),
            Command::Read(key) => self.readings.push_back(self.read(key).unwrap_or_default()),
            Command::Drain { .. }
            | Command::LabelDeadline(_)
            | Command::ReportFirstUse(_)
            | Command::Gate(_)
            | Command::Admit { .. }
            | Command::Revoke { .. } => {}
        }
        true
    }

    pub(crate) fn swaps(&self, port: PortId, label: Label) -> bool {
        self.labels[port.index()].as_ref().is_some_and(|labels| labels.swaps(label))
    }

    /// Begins a turn of the control thread, in which up to `limit` reports are taken.
    pub(crate) fn collect(&mut self, limit: usize) {
        self.node[0].now.store(Tick::at(self.origin.elapsed()).0, Relaxed);
        self.report_budget = limit;
        self.tracer.collect(limit);
    }

    pub(crate) fn has_pending(&self) -> bool {
        !self.reports.is_empty() || self.tracer.has_pending()
    }

    pub(crate) fn next_report(&mut self) -> Option<Report> {
        self.report_budget = self.report_budget.checked_sub(1)?;
        let report: layout::report = self.reports.pop()?;
        Some(match report.kind {
            layout::REPORT_NEIGHBOUR_USED => Report::NeighbourUsed(report.neighbour),
            _ => Report::Flow { port: PortId(report.port as u8), flow: report.flow.narrowest_id() },
        })
    }

    pub(crate) fn next_reading(&mut self) -> Option<Reading> {
        self.readings.pop_front()
    }

    pub(crate) fn add_statistics(&self, counters: &mut Counters, ports: &mut [PortTraffic]) {
        self.statistics.add_to(counters, ports);
    }

    /// Returns whether the workers need the binding. A Type 0 label carries multicast too.
    fn after_binding(&mut self, flow: &FlowId, is_bound: bool) -> bool {
        if is_bound {
            self.routing.fib.hold(flow);
        }
        !is_bound || flow.kind() == FlowType::Type0
    }

    fn unbind_in(&mut self, port: PortId, label: Label) {
        if let Some(flow) = self.labels[port.index()].as_mut().and_then(|l| l.remove(label)) {
            self.routing.fib.release(&flow);
        }
    }

    fn unbind_out(&mut self, port: PortId, flow: &FlowId) {
        if is_for_xdp(flow) && self.flows.remove(port, flow, &self.node[0]) {
            self.routing.fib.release(flow);
        }
    }

    fn read(&self, key: UsageKey) -> Option<Reading> {
        let usage = match key {
            UsageKey::Nothing | UsageKey::Admitted(..) => None,
            UsageKey::In(port, label) => return self.labels[port.index()].as_ref()?.read(label),
            UsageKey::Out(port, flow) => self.flows.read(port, &flow),
            UsageKey::SflSent(port, sfl) => self.sfls.read_sent(port, sfl),
            UsageKey::SflReceived(port, sfl) => self.sfls.read_received(port, sfl),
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
}

/// XDP forwards neither multicast nor datagrams with options.
fn is_for_xdp(flow: &FlowId) -> bool {
    flow.kind() == FlowType::Type0
        || flow.version_ihl() == ipv4::NO_OPTIONS && !flow.destination().is_multicast()
}
