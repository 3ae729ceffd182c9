//! What the protocols have produced, and the node has yet to pass on.

use std::collections::VecDeque;

use dataplane::{Command, PortId, UsageKey};
use shim_atm::FlowId;

use crate::Event;
use crate::counter::Counters;
use crate::ifmp::{Index, ReadReason};

#[derive(Debug, Default)]
pub(crate) struct Outbox {
    pub(crate) commands: VecDeque<Command>,
    pub(crate) events: VecDeque<Event>,
    pub(crate) frames: VecDeque<(PortId, Vec<u8>)>,
    pub(crate) changes: Vec<Change>,
    /// Who waits for each `Read` that has not been answered, oldest first.
    pub(crate) readers: VecDeque<Reader>,
    pub(crate) counters: Counters,
    pub(crate) drains: Vec<(PortId, u64)>,
    /// The last drain that was asked for.
    ticket: u64,
}

/// A change that may make or break a cut-through.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Change {
    /// An incoming flow has a label.
    Labelled(PortId, Index),
    /// An outgoing flow has a label.
    Bound(FlowId),
    Unbound(FlowId),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Reader {
    Ifmp(PortId, ReadReason),
    Sfl(PortId, u64),
    Owner,
}

impl Outbox {
    pub(crate) fn read(&mut self, key: UsageKey, reader: Reader) {
        self.commands.push_back(Command::Read(key));
        self.readers.push_back(reader);
    }

    /// Returns the ticket of a drain that the node will order once it has undone every
    /// cut-through that the changes so far have broken.
    pub(crate) fn drain(&mut self, port: PortId) -> u64 {
        self.ticket += 1;
        self.drains.push((port, self.ticket));
        self.ticket
    }
}
