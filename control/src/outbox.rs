//! What the protocols have produced, and the node has yet to pass on.

use std::collections::{BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use dataplane::{Command, PortId, UsageKey};
use shim_atm::{FlowId, Label};

use crate::Time;
use crate::counter::{Counter, Counters};
use crate::journal::{FlowLabel, Journal};

/// Identifies a binding in its table for as long as it lives.
pub(crate) type Index = u32;

/// The most refused flows that are remembered, and so the most that one search makes room for.
pub(crate) const MAX_REFUSED: usize = 2048;
/// The most new labels that one `Read` confirms, so that a long queue does not hold up the first.
const MAX_UNCONFIRMED: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Outbox {
    pub(crate) commands: VecDeque<Command>,
    /// By measurement: the round trips of each interval that has been reported.
    pub(crate) round_trips: VecDeque<(u64, Vec<Duration>)>,
    pub(crate) frames: VecDeque<(PortId, Vec<u8>)>,
    pub(crate) changes: Vec<Change>,
    /// Who waits for each `Read` that has not been answered, oldest first.
    pub(crate) readers: VecDeque<Reader>,
    pub(crate) counters: Counters,
    pub(crate) journal: Journal,
    /// Drains that have a ticket, and are not yet among the commands.
    pub(crate) drains: Vec<(PortId, u64)>,
    /// By side: the flows that `max-flows` has kept out since the last search for idle bindings.
    pub(crate) refused: [BTreeSet<FlowId>; 2],
    /// The latest `Command::LabelDeadline`; zero before the first.
    pub(crate) label_deadline: Time,
    /// Incoming labels that the engines have yet to confirm, oldest first.
    pub(crate) installing: VecDeque<(PortId, Index, Label)>,
    /// How many of the last of those no `Read` follows yet.
    unconfirmed: usize,
    /// The last drain that was asked for.
    ticket: u64,
}

/// The labels that this node hands out, or those that it accepts. `max-flows` bounds each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Incoming,
    Outgoing,
}

impl Side {
    pub(crate) const BOTH: [Self; 2] = [Self::Incoming, Self::Outgoing];
}

/// A change that may make or break a cut-through.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Change {
    /// An incoming flow has a label.
    Labelled(PortId, Index),
    /// An incoming binding, of a flow to this address, is gone.
    Unlabelled(PortId, Index, Ipv4Addr),
    /// An outgoing flow has a label.
    Bound(FlowId),
    Unbound(FlowId),
}

/// Who receives the answer to a `Read` command.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reader {
    Ifmp(PortId, ReadReason),
    /// This many of `Outbox::installing` wait to learn that every engine has them.
    Installed(usize),
    /// With the token that the SFL link gave the read.
    Sfl(PortId, u64),
    /// A search for idle bindings, with the number of its sample; `None` follows the last.
    Eviction(Side, Option<u16>),
    /// The caller of `Node::read`.
    Owner,
    /// The journal, which wants a label's final counts.
    Journal,
}

/// Why IFMP's downstream role read a label's usage.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ReadReason {
    /// To learn whether the flow is active, and needs a refresh.
    Activity(Label),
    /// To find the least recently used labels.
    IdleScan(Label),
    /// To learn that the scan's other reads have all been answered.
    IdleScanEnd,
}

impl Outbox {
    pub(crate) fn read(&mut self, key: UsageKey, reader: Reader) {
        self.commands.push_back(Command::Read(key));
        self.readers.push_back(reader);
    }

    /// Call this after the command that binds an incoming label. Its Redirect may leave once every
    /// engine has it, and one `Read` confirms that for many labels.
    pub(crate) fn note_installing(&mut self, port: PortId, index: Index, label: Label) {
        self.installing.push_back((port, index, label));
        self.unconfirmed += 1;
        if self.unconfirmed == MAX_UNCONFIRMED {
            self.confirm_installing();
        }
    }

    pub(crate) fn poll_command(&mut self) -> Option<Command> {
        if self.commands.is_empty() {
            self.confirm_installing();
        }
        self.commands.pop_front()
    }

    fn confirm_installing(&mut self) {
        if self.unconfirmed > 0 {
            let count = std::mem::take(&mut self.unconfirmed);
            self.read(UsageKey::Nothing, Reader::Installed(count));
        }
    }

    /// Call this before the command that unbinds the label, while its counts can still be read.
    pub(crate) fn note_unbound(&mut self, label: FlowLabel, bound_at: Time) {
        if self.journal.note_unbound(label, bound_at) {
            self.read(label.meter(), Reader::Journal);
        }
    }

    /// Counts a flow that `max-flows` keeps out, and asks for room for it.
    pub(crate) fn refuse(&mut self, side: Side, flow: FlowId) {
        self.counters[Counter::FlowsOverLimit] += 1;
        if self.refused[side as usize].len() < MAX_REFUSED {
            self.refused[side as usize].insert(flow);
        }
    }

    /// Brings the engines' deadline forward, ahead of a binding that must not be used after `end`.
    pub(crate) fn limit_labels(&mut self, end: Time) {
        if end < self.label_deadline || self.label_deadline.is_zero() {
            self.label_deadline = end;
            self.commands.push_back(Command::LabelDeadline(end));
        }
    }

    /// Frees what the queues grew to in a burst.
    pub(crate) fn shrink(&mut self) {
        self.commands.shrink_to(crate::WORK_LIMIT);
        self.changes.shrink_to(crate::WORK_LIMIT);
        self.installing.shrink_to(crate::WORK_LIMIT);
        self.readers.shrink_to(crate::WORK_LIMIT);
    }

    /// Asks for a drain of the port, and returns its ticket. The node sends the command after those
    /// that undo the cut-throughs broken by `changes`.
    pub(crate) fn drain(&mut self, port: PortId) -> u64 {
        self.ticket += 1;
        self.drains.push((port, self.ticket));
        self.ticket
    }
}
