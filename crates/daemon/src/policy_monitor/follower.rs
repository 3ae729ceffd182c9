//! With `follow`: carries Linux's verdicts and conntrack's events to [`Admissions`], and its
//! decisions to the dataplane.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use control::Time;
use control::config::Config;
use dataplane::verdict::{Programs, Verdict, Verdicts};
use dataplane::{Admission, Command, Gate, PortId, Router, UsageKey};
use linux::conntrack::{Conntrack, Entry, Event, Tuple};
use linux::kernel_policy::{Finding, Side, Survey};
use mio::Interest;
use shim_atm::{FlowId, FlowType};
use tracing::info;

use super::admissions::{Action, Admissions, Forwarded, Settings, Tracker};
use super::lease::Lease;
use super::watcher::Search;
use crate::ports::Ports;
use crate::{Daemon, PendingRead, wake_on};

/// The most verdicts, events and timers that are handled in one turn. Each costs a system call or two.
const TURN_LIMIT: usize = 256;
/// If the checks of conntrack entries fall this far behind, an entry may have expired or been deleted
/// unnoticed. Then every flow returns to Linux, whose own packets keep the entries true.
const MAX_LAG: Duration = Duration::from_millis(250);

pub(super) struct Follower {
    verdicts: Verdicts,
    conntrack: Option<Conntrack>,
    admissions: Admissions,
    lease: Lease,
    /// What the dataplane was last told.
    gate: Option<Gate>,
    survey: Survey,
    /// The last search found policy whose verdicts can change without a notification.
    is_volatile: bool,
    /// The interface of each attached port. Admissions name ports, so they end when this changes.
    ifindexes: Vec<(PortId, u32)>,
}

impl Follower {
    pub(super) fn open(config: &Config) -> Result<(Self, Programs)> {
        let (programs, verdicts) = Programs::load().context(
            "cannot load the programs that follow kernel policy, which need Linux 6.6 or later, with CONFIG_XFRM",
        )?;
        let conntrack = Conntrack::open().map_err(|error| {
            anyhow!("cannot read Linux's connection tracking ({error}); load nf_conntrack_netlink")
        })?;
        let settings = Settings {
            max_flows: config.max_flows,
            mark: config.kernel_mark,
            ..Settings::default()
        };
        let follower = Self {
            verdicts,
            conntrack,
            admissions: Admissions::new(settings),
            lease: Lease::default(),
            gate: None,
            survey: Survey::default(),
            is_volatile: false,
            ifindexes: Vec::new(),
        };
        Ok((follower, programs))
    }

    pub(super) fn wake_on(&self, registry: &mio::Registry) -> io::Result<()> {
        wake_on(registry, &self.verdicts, Interest::READABLE)?;
        self.conntrack.iter().try_for_each(|events| wake_on(registry, events, Interest::READABLE))
    }

    pub(super) fn admitted_flows(&self) -> usize {
        self.admissions.admitted_flows()
    }

    pub(super) fn handle_search(&mut self, search: Search, searched_at: Time, now: Time) {
        let Search { survey, traits, has_changed, tcp_timeout, .. } = search;
        let is_volatile = traits.is_volatile || survey.changes_silently;
        if !std::mem::replace(&mut self.is_volatile, is_volatile) && is_volatile {
            info!(
                "some of the kernel policy can change unannounced, so Linux judges each flow anew every 0.6 s; a rule that must see every packet, such as a limit, needs kernel-mark"
            );
        }
        if has_changed || is_volatile || survey != self.survey {
            self.lease.outdate();
        }
        self.lease.renew(searched_at, now);
        let generation = self.lease.gate().generation;
        self.verdicts.set_generation(generation);
        self.admissions.set_generation(generation);

        let settings = &mut self.admissions.settings;
        settings.customises_conntrack = traits.customises_conntrack || survey.customises_conntrack;
        settings.uses_conntrack = traits.uses_conntrack || survey.uses_conntrack;
        settings.tcp_timeout = tcp_timeout.unwrap_or_default();
        self.survey = survey;
    }

    /// Returns whether there may be more.
    fn read_events(&mut self, now: Time) -> bool {
        let mut events = Vec::new();
        let conntrack = self.conntrack.as_mut();
        let more =
            conntrack.is_some_and(|conntrack| conntrack.read_events(TURN_LIMIT, &mut events));
        for event in events {
            if event == Event::Overrun {
                self.lease.outdate();
            }
            self.admissions.handle_event(event, &self.conntrack, now);
        }
        more
    }

    fn follow_ports(&mut self, ports: &Ports) {
        let attached = ports.all.iter().filter_map(|port| Some((port.id, port.ifindex()?)));
        if !attached.clone().eq(self.ifindexes.iter().copied()) {
            self.ifindexes = attached.collect();
            self.lease.outdate();
        }
    }

    /// `None` if the packet's ports are not ours, or have policy whose effect we cannot see.
    fn interpret(&self, verdict: &Verdict, router: &Router, now: Time) -> Option<Forwarded> {
        let clear_port = |ifindex, side| {
            let (port, _) = self.ifindexes.iter().find(|(_, index)| *index == ifindex)?;
            let is_clear =
                self.survey.ifindexes.contains(&ifindex) && self.obstacle(ifindex, side).is_none();
            is_clear.then_some(*port)
        };
        let port = clear_port(verdict.in_ifindex, Side::Ingress)?;
        let to = clear_port(verdict.out_ifindex, Side::Egress)?;
        let Verdict { flow, next_hop, generation, .. } = *verdict;
        // The dataplane compares each packet's hop with the admission, so an unknown one is safe.
        let is_our_hop = router.hop(&flow).is_none_or(|hop| (hop.port, hop.mac) == (to, next_hop));
        (flow.kind() == FlowType::Type1 && generation != 0).then(|| Forwarded {
            port,
            flow,
            admission: Admission { from: verdict.sender, to, next_hop, generation },
            arrived_at: now.saturating_sub(verdict.age),
            is_on_our_path: is_our_hop && verdict.source == router.port(to).mac,
        })
    }

    fn obstacle(&self, ifindex: u32, side: Side) -> Option<&Finding> {
        let mut all = self.survey.on_ports.iter();
        all.find(|found| (found.ifindex, found.side) == (ifindex, side)).map(|found| &found.finding)
    }
}

impl Daemon {
    /// Returns whether work is left over.
    pub(super) fn follow_verdicts(&mut self) -> bool {
        let Some(follower) = &mut self.policy_monitor.follower else { return false };
        let gate = Some(follower.lease.gate());
        if std::mem::replace(&mut follower.gate, gate) != gate {
            self.dataplane.send(Command::Gate(gate));
        }
        follower.follow_ports(&self.ports);
        let mut more = follower.read_events(self.origin.elapsed());
        follower.admissions.handle_timeout(TURN_LIMIT, &follower.conntrack, self.origin.elapsed());
        if follower
            .admissions
            .poll_timeout()
            .is_some_and(|due| due + MAX_LAG < self.origin.elapsed())
        {
            follower.lease.outdate();
        }
        // The dataplane wakes us again while it is backed up.
        if !self.dataplane.is_backed_up() {
            for _ in 0..TURN_LIMIT {
                let before = self.origin.elapsed();
                let Some(verdict) = follower.verdicts.pop() else { break };
                let router = self.node.routing().router();
                if let Some(packet) = follower.interpret(&verdict, router, before) {
                    follower.admissions.handle_forwarded(
                        packet,
                        &follower.conntrack,
                        self.origin.elapsed(),
                    );
                }
            }
            more |= !follower.verdicts.is_empty();
        }
        self.apply_admissions();
        more
    }

    /// When [`Self::follow_kernel_policy`] is next due.
    pub(crate) fn next_admission_check(&self) -> Option<Time> {
        self.policy_monitor.follower.as_ref()?.admissions.poll_timeout()
    }

    pub(crate) fn handle_admission_usage(&mut self, port: PortId, flow: FlowId, packets: u64) {
        let now = self.now();
        if let Some(Follower { admissions, conntrack, .. }) = &mut self.policy_monitor.follower {
            admissions.handle_usage((port, flow), packets, conntrack, now);
        }
        self.apply_admissions();
    }

    /// For `trace`: why the gate left a packet of `flow` to Linux.
    pub(crate) fn why_with_linux(&self, port: PortId, flow: Option<FlowId>) -> String {
        let Some(follower) = &self.policy_monitor.follower else {
            return self
                .policy_monitor
                .handed_back()
                .unwrap_or("there was kernel policy")
                .to_owned();
        };
        let Some(flow) = flow.filter(|flow| flow.kind() == FlowType::Type1) else {
            return "only unfragmented TCP and UDP are taken over from Linux".to_owned();
        };
        let to = self.node.routing().router().hop(&flow).map(|hop| hop.port);
        let obstacle = |port, side| follower.obstacle(self.ports.get(port)?.ifindex()?, side);
        if let Some(finding) = obstacle(port, Side::Ingress).or_else(|| obstacle(to?, Side::Egress))
        {
            return format!("[{finding}] may shape or drop any packet");
        }
        match follower.admissions.reason(port, &flow, &follower.conntrack) {
            Some(reason) => reason.to_string(),
            None if follower.lease.gate().until < self.now() => {
                "the node has not been able to read the kernel's policy for a second".to_owned()
            }
            None => "its flow is admitted now; this packet came before that, or from another station, or has SYN, FIN, RST or URG".to_owned(),
        }
    }

    fn apply_admissions(&mut self) {
        while let Some(follower) = &mut self.policy_monitor.follower
            && let Some(action) = follower.admissions.poll_action()
        {
            match action {
                Action::Send(command) => self.dataplane.send(command),
                Action::ReadUsage(port, flow) => {
                    self.read(UsageKey::Admitted(port, flow), PendingRead::Admitted(port, flow));
                }
            }
        }
    }
}

/// A kernel without connection tracking has no entries.
impl Tracker for Option<Conntrack> {
    fn get(&self, tuple: &Tuple) -> io::Result<Option<Entry>> {
        self.as_ref().map_or(Ok(None), |conntrack| conntrack.get(tuple))
    }

    fn keep(&self, tuple: &Tuple, timeout: Option<Duration>) -> io::Result<()> {
        self.as_ref().map_or(Ok(()), |conntrack| conntrack.keep(tuple, timeout))
    }
}
