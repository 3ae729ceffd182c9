//! Decides which flows the dataplane may forward, and keeps their conntrack entries true.
//!
//! A flow is admitted when Linux forwards one of its packets *after* we have read its connection's
//! conntrack entry, and the entry is then still the same. That takes two packets. One would not do,
//! since the entry may change or be deleted between the packet's passing and our reading, and the
//! verdict would then be for another state than the one that we watch.
//!
//! Any change to the entry revokes all the connection's flows, so that Linux judges them anew.

mod connection;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use control::Time;
use dataplane::{Admission, Command, PortId};
use linux::conntrack::{Entry, Event, Tuple};
use shim_atm::{FlowId, ipv4};

use self::connection::{Connection, Flow, Output};
use super::reason::Reason;

/// How often an entry is read if it sends no events. Linux gives events only to entries that were
/// made while someone listened.
const POLL_PERIOD: Duration = Duration::from_millis(700);
/// Usage is read four times within an entry's timeout, but within these bounds.
const MIN_USAGE_PERIOD: Duration = Duration::from_millis(500);
const MAX_USAGE_PERIOD: Duration = Duration::from_secs(10);
/// Linux's default for a TCP connection that has been reset.
const TCP_CLOSE_TIMEOUT: Duration = Duration::from_secs(10);
/// An entry with a longer timeout than this is renewed well before it falls to the one above.
const LONG_TIMEOUT: Duration = Duration::from_secs(60);
/// A connection has a flow for each direction, TOS and TTL. ECN alone makes three in a direction.
const MAX_FLOWS_PER_CONNECTION: usize = 12;

/// Linux's connection tracking.
pub(super) trait Tracker {
    fn get(&self, tuple: &Tuple) -> io::Result<Option<Entry>>;
    /// Prepares an entry for packets that Linux will not see, and sets its timeout if one is given.
    fn keep(&self, tuple: &Tuple, timeout: Option<Duration>) -> io::Result<()>;
}

/// A packet that Linux has forwarded unchanged.
#[derive(Clone, Copy, Debug)]
pub(super) struct Forwarded {
    pub(super) port: PortId,
    pub(super) flow: FlowId,
    pub(super) admission: Admission,
    pub(super) arrived_at: Time,
    /// It left by the port and next hop that we would use.
    pub(super) is_on_our_path: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Settings {
    pub(super) max_flows: usize,
    /// The `kernel-mark` key.
    pub(super) mark: u32,
    /// The rules may put connections in zones, or give them timeouts of their own.
    pub(super) customises_conntrack: bool,
    /// The rules depend on conntrack entries, so a verdict on a packet without one says little.
    pub(super) uses_conntrack: bool,
    /// How long Linux keeps an idle, established TCP connection.
    pub(super) tcp_timeout: Duration,
}

#[derive(Debug, PartialEq)]
pub(super) enum Action {
    Send(Command),
    /// To be answered with [`Admissions::handle_usage`].
    ReadUsage(PortId, FlowId),
}

#[derive(Debug, Default)]
pub(super) struct Admissions {
    pub(super) settings: Settings,
    /// By undirected tuple. A B-tree grows without the pause of a large hash table's rehashing.
    connections: BTreeMap<Tuple, Connection>,
    /// Each connection's `due`.
    timers: BTreeSet<(Time, Tuple)>,
    flow_count: usize,
    out: Output,
}

impl Admissions {
    pub(super) fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// Admissions of earlier generations are void. They stay in the dataplane's table until they
    /// are replaced, or their connection is forgotten.
    pub(super) fn set_generation(&mut self, generation: u32) {
        if std::mem::replace(&mut self.out.generation, generation) != generation {
            self.out.admitted = 0;
        }
    }

    pub(super) fn handle_forwarded(
        &mut self,
        packet: Forwarded,
        tracker: &impl Tracker,
        now: Time,
    ) {
        let Forwarded { port, flow: id, admission, .. } = packet;
        let tuple = Tuple::of(&id).undirected();
        if admission.generation != self.out.generation || !self.has_room_for(port, &id) {
            return;
        }
        let connection = self.connections.entry(tuple).or_default();
        let index = connection.position(port, &id).unwrap_or_else(|| {
            self.flow_count += 1;
            connection.flows.reserve_exact(1);
            connection.flows.push(Flow {
                port,
                id,
                standing: Err(Reason::Unconfirmed),
                packets: 0,
            });
            connection.flows.len() - 1
        });
        connection.active_at = now;
        match connection.judge(&packet, &self.settings, tracker, &mut self.out, now) {
            Ok(()) => {
                self.out.admit(&mut connection.flows[index], admission);
                // Linux may have left the short timeout of unacknowledged data.
                connection.was_used |= tuple.protocol == ipv4::TCP;
            }
            Err(reason) => self.out.revoke(&mut connection.flows[index], reason),
        }
        // A TCP segment that Linux sees after `keep` turns its check of resets on again. Some may
        // come before the admission takes effect, so `keep` is soon repeated.
        let wait =
            if tuple.protocol == ipv4::TCP { MIN_USAGE_PERIOD } else { connection.usage_period() };
        if connection.read_usage_at <= now || now + wait < connection.read_usage_at {
            connection.read_usage_at = now + wait;
        }
        self.schedule(tuple, now + POLL_PERIOD.min(wait));
    }

    pub(super) fn handle_event(&mut self, event: Event, tracker: &impl Tracker, now: Time) {
        let (Event::Updated(tuple) | Event::Destroyed(tuple) | Event::Echo(tuple)) = event else {
            return;
        };
        let tuple = tuple.undirected();
        let Some(connection) = self.connections.get_mut(&tuple) else { return };
        match event {
            Event::Echo(_) => connection.sends_events = connection.state.is_some(),
            // A new entry may have the old one's identifier, so reading would not tell them apart.
            Event::Destroyed(_) => connection.reset(&mut self.out),
            _ if connection.has_admission() => {
                let _ = connection.read(&tuple, tracker, &mut self.out, now);
            }
            // The next verdict reads it.
            _ => {}
        }
    }

    /// Takes the number of packets that the dataplane has forwarded under an admission.
    pub(super) fn handle_usage(
        &mut self,
        (port, id): (PortId, FlowId),
        packets: u64,
        tracker: &impl Tracker,
        now: Time,
    ) {
        let tuple = Tuple::of(&id).undirected();
        let Some(connection) = self.connections.get_mut(&tuple) else { return };
        if let Some(index) = connection.position(port, &id) {
            let before = std::mem::replace(&mut connection.flows[index].packets, packets);
            connection.was_used |= packets != before && packets > 0;
        }
        connection.pending_reads = connection.pending_reads.saturating_sub(1);
        if connection.pending_reads == 0 {
            self.refresh_or_forget(tuple, tracker, now);
        }
    }

    /// Attends to at most `limit` connections.
    pub(super) fn handle_timeout(&mut self, limit: usize, tracker: &impl Tracker, now: Time) {
        for _ in 0..limit {
            let Some(&(due, tuple)) = self.timers.first().filter(|(due, _)| *due <= now) else {
                return;
            };
            self.timers.remove(&(due, tuple));
            self.check(tuple, tracker, now);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.timers.first().map(|&(due, _)| due)
    }

    pub(super) fn poll_action(&mut self) -> Option<Action> {
        self.out.actions.pop_front()
    }

    pub(super) fn admitted_flows(&self) -> usize {
        self.out.admitted
    }

    /// Why a flow's packets go to Linux; `None` if it is admitted.
    pub(super) fn reason(
        &self,
        port: PortId,
        id: &FlowId,
        tracker: &impl Tracker,
    ) -> Option<Reason> {
        let entry = tracker.get(&Tuple::of(id)).ok().flatten();
        let in_entry = entry.and_then(|entry| Reason::in_state(&entry.state, self.settings.mark));
        let connection = self.connections.get(&Tuple::of(id).undirected());
        let standing =
            connection.and_then(|known| Some(known.flows[known.position(port, id)?].standing));
        in_entry.or(match standing {
            Some(Ok(generation)) => {
                (generation != self.out.generation).then_some(Reason::NoVerdict)
            }
            Some(Err(reason)) => Some(reason),
            None if self.has_room_for(port, id) => Some(Reason::NoVerdict),
            None => Some(Reason::TableFull),
        })
    }

    fn has_room_for(&self, port: PortId, id: &FlowId) -> bool {
        let connection = self.connections.get(&Tuple::of(id).undirected());
        connection.is_some_and(|connection| connection.position(port, id).is_some())
            || (self.flow_count < self.settings.max_flows
                && connection
                    .is_none_or(|connection| connection.flows.len() < MAX_FLOWS_PER_CONNECTION))
    }

    /// Makes sure that the connection is checked no later than `due`.
    fn schedule(&mut self, tuple: Tuple, due: Time) {
        let Some(connection) = self.connections.get_mut(&tuple) else { return };
        let was_scheduled = self.timers.remove(&(connection.due, tuple));
        connection.due = if was_scheduled { connection.due.min(due) } else { due };
        self.timers.insert((connection.due, tuple));
    }

    fn check(&mut self, tuple: Tuple, tracker: &impl Tracker, now: Time) {
        let Some(connection) = self.connections.get_mut(&tuple) else { return };
        // Linux gives an answered UDP connection its long timeout only if it sees a packet after
        // the first two seconds. So until it has, it gets one at every check.
        if connection.awaits_assurance() {
            connection.revoke_all(&mut self.out);
        } else if connection.must_be_polled() {
            let _ = connection.read(&tuple, tracker, &mut self.out, now);
        }
        let is_usage_due = connection.read_usage_at <= now;
        if is_usage_due {
            connection.read_usage_at = now + connection.usage_period();
        }
        let must_poll = connection.must_be_polled();
        let due =
            connection.read_usage_at.min(if must_poll { now + POLL_PERIOD } else { Time::MAX });
        let asks = is_usage_due && connection.pending_reads == 0;
        if asks {
            let admitted = connection.flows.iter().filter(|flow| flow.standing.is_ok());
            connection.pending_reads = admitted.clone().count();
            self.out.actions.extend(admitted.map(|flow| Action::ReadUsage(flow.port, flow.id)));
        }
        let is_answered = asks && connection.pending_reads == 0;
        self.schedule(tuple, due);
        if is_answered {
            self.refresh_or_forget(tuple, tracker, now);
        }
    }

    /// Does to the entry's timeout what the switched packets would have done.
    fn refresh_or_forget(&mut self, tuple: Tuple, tracker: &impl Tracker, now: Time) {
        let Some(connection) = self.connections.get_mut(&tuple) else { return };
        if std::mem::take(&mut connection.was_used) {
            connection.active_at = now;
            let entry = connection.read(&tuple, tracker, &mut self.out, now);
            // After a reset that conntrack doubts, the entry stays established, but soon expires.
            let is_reset = |entry: Entry| {
                entry.timeout <= TCP_CLOSE_TIMEOUT && connection.timeout > LONG_TIMEOUT
            };
            if tuple.protocol == ipv4::TCP && entry.ok().flatten().is_some_and(is_reset) {
                return connection.reset(&mut self.out);
            }
            let is_ours = matches!(entry, Ok(Some(_))) && connection.has_admission();
            if is_ours && tracker.keep(&tuple, Some(connection.timeout)).is_err() {
                connection.reset(&mut self.out);
            }
        } else if connection.active_at + connection.usage_period() <= now {
            connection.revoke_all(&mut self.out);
            self.flow_count -= connection.flows.len();
            self.timers.remove(&(connection.due, tuple));
            self.connections.remove(&tuple);
        }
    }
}
