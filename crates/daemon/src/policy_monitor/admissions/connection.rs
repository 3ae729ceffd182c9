//! One connection: whether its conntrack entry lets its flows be admitted, and whether it still does.

use std::collections::VecDeque;
use std::time::Duration;

use control::Time;
use dataplane::{Admission, Command, PortId};
use linux::conntrack::{Entry, State, Tuple};
use shim_atm::{FlowId, ipv4};

use super::{Action, Forwarded, MAX_USAGE_PERIOD, MIN_USAGE_PERIOD, Reason, Settings, Tracker};

/// Both directions of a TCP or UDP connection, and its conntrack entry as it was last read.
#[derive(Debug, Default)]
pub(super) struct Connection {
    pub(super) flows: Vec<Flow>,
    /// `None` if Linux does not track it.
    pub(super) state: Option<State>,
    /// When `state` was first read; `None` if the entry has to be read again.
    known_since: Option<Time>,
    /// What a packet sets the entry's timeout to.
    pub(super) timeout: Duration,
    pub(super) sends_events: bool,
    /// When Linux or the dataplane was last known to forward one of its packets.
    pub(super) active_at: Time,
    /// When to call `Admissions::check`.
    pub(super) due: Time,
    pub(super) read_usage_at: Time,
    pub(super) pending_reads: usize,
    /// The entry's timeout is to be set again, as after packets that the dataplane has forwarded.
    pub(super) was_used: bool,
}

/// The packets of a connection that arrive on one port with one TOS and TTL.
#[derive(Debug)]
pub(super) struct Flow {
    pub(super) port: PortId,
    pub(super) id: FlowId,
    /// The generation in which it was admitted, or why it is not.
    pub(super) standing: Result<u32, Reason>,
    /// At the last reading.
    pub(super) packets: u64,
}

/// What waits to be sent to the dataplane.
#[derive(Debug, Default)]
pub(super) struct Output {
    pub(super) actions: VecDeque<Action>,
    pub(super) generation: u32,
    /// The flows that are admitted in `generation`.
    pub(super) admitted: usize,
}

impl Connection {
    /// Whether the packet admits its flow. If so, the entry is prepared for that.
    pub(super) fn judge(
        &mut self,
        packet: &Forwarded,
        settings: &Settings,
        tracker: &impl Tracker,
        out: &mut Output,
        now: Time,
    ) -> Result<(), Reason> {
        if !packet.is_on_our_path {
            return Err(Reason::OtherPath);
        }
        let tuple = Tuple::of(&packet.flow);
        let entry = self.read(&tuple, tracker, out, now)?;
        let is_confirmed = self.known_since.is_some_and(|since| since < packet.arrived_at);
        let confirmed = if is_confirmed { Ok(()) } else { Err(Reason::Unconfirmed) };
        let Some(entry) = entry else {
            self.timeout = Duration::MAX;
            // An invalid packet has no entry either. It skips NAT and the `ct` rules that the
            // flow's valid packets would meet.
            return if settings.customises_conntrack || settings.uses_conntrack {
                Err(Reason::NoEntry)
            } else {
                confirmed
            };
        };
        // The packet has just set the timeout, and Linux rounds what is left of it down.
        self.timeout = entry.timeout + Duration::from_secs(1);
        let is_tcp = tuple.protocol == ipv4::TCP;
        // TCP has a short timeout while data is unacknowledged, and Linux will not see that end.
        if is_tcp && !settings.customises_conntrack && !entry.state.is_opening_or_closing {
            self.timeout = self.timeout.max(settings.tcp_timeout);
        }
        Reason::in_state(&entry.state, settings.mark).map_or(confirmed, Err)?;
        // For UDP this changes nothing, but its echo shows whether the entry sends events.
        if is_tcp || !self.sends_events {
            tracker.keep(&tuple, None).map_err(|_| Reason::ConntrackFailed)?;
        }
        Ok(())
    }

    /// Reads the entry, and revokes every flow if it is not the one that they were admitted under.
    pub(super) fn read(
        &mut self,
        tuple: &Tuple,
        tracker: &impl Tracker,
        out: &mut Output,
        now: Time,
    ) -> Result<Option<Entry>, Reason> {
        let Ok(entry) = tracker.get(tuple) else {
            self.reset(out);
            return Err(Reason::ConntrackFailed);
        };
        let state = entry.map(|entry| entry.state);
        let is_strict_again = tuple.protocol == ipv4::TCP
            && self.has_admission()
            && entry.is_some_and(|entry| !entry.is_liberal);
        if self.known_since.is_none() || state != self.state || is_strict_again {
            self.reset(out);
            (self.state, self.known_since) = (state, Some(now));
        }
        Ok(entry)
    }

    /// Revokes every flow and forgets the entry, so that two more packets must pass through Linux.
    pub(super) fn reset(&mut self, out: &mut Output) {
        self.revoke_all(out);
        (self.state, self.known_since, self.sends_events) = (None, None, false);
    }

    pub(super) fn revoke_all(&mut self, out: &mut Output) {
        self.flows.iter_mut().for_each(|flow| out.revoke(flow, Reason::Unconfirmed));
    }

    pub(super) fn position(&self, port: PortId, id: &FlowId) -> Option<usize> {
        self.flows.iter().position(|flow| flow.port == port && flow.id == *id)
    }

    /// Whether any flow is in the dataplane's table, even with a generation that has ended.
    pub(super) fn has_admission(&self) -> bool {
        self.flows.iter().any(|flow| flow.standing.is_ok())
    }

    pub(super) fn must_be_polled(&self) -> bool {
        self.has_admission() && self.state.is_some() && !self.sends_events
    }

    pub(super) fn awaits_assurance(&self) -> bool {
        self.state.is_some_and(|state| state.has_seen_reply && !state.is_assured)
    }

    pub(super) fn usage_period(&self) -> Duration {
        (self.timeout / 4).clamp(MIN_USAGE_PERIOD, MAX_USAGE_PERIOD)
    }
}

impl Output {
    pub(super) fn admit(&mut self, flow: &mut Flow, admission: Admission) {
        let before = std::mem::replace(&mut flow.standing, Ok(self.generation));
        self.admitted += usize::from(before != flow.standing);
        flow.packets = 0;
        self.actions.push_back(Action::Send(Command::Admit {
            port: flow.port,
            flow: flow.id,
            admission,
        }));
    }

    pub(super) fn revoke(&mut self, flow: &mut Flow, reason: Reason) {
        if let Ok(generation) = std::mem::replace(&mut flow.standing, Err(reason)) {
            self.admitted -= usize::from(generation == self.generation);
            flow.packets = 0;
            self.actions
                .push_back(Action::Send(Command::Revoke { port: flow.port, flow: flow.id }));
        }
    }
}
