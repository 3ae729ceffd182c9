//! Lets a program follow a node's labels, for `cutthru monitor`.

use std::time::Duration;

use dataplane::{Command, PortId};
use shim_atm::{FlowId, Label};

use super::Node;
use crate::Time;
use crate::journal::{Entry, FlowLabel};

/// A flow without a label is reported again each time that it earns one, which takes a second and
/// then at most the policy's window. This is a little more than that with the default window.
const WAITING_PATIENCE: Duration = Duration::from_secs(65);

#[doc(hidden)]
impl Node {
    /// Starts or ends the journal. While it is kept, [`Node::poll_journal`] must be drained.
    pub fn keep_journal(&mut self, is_kept: bool) {
        if self.out.journal.is_kept() != is_kept {
            self.out.journal.set_kept(is_kept);
            self.out.commands.push_back(Command::ReportFirstUse(is_kept));
        }
    }

    /// Ends the journal of a node that has stopped. Its last labels stay bound for late frames
    /// until it exits, so their final counts are read now.
    pub fn close_journal(&mut self) {
        for port in &self.ports {
            for label in (0..port.downstream.end()).filter_map(|at| port.downstream.label(at)) {
                let Some((flow, times)) = port.downstream.times(label) else { continue };
                self.out.note_unbound(FlowLabel::incoming(port.id, flow, label), times.bound_at);
            }
        }
        self.keep_journal(false);
    }

    pub fn poll_journal(&mut self) -> Option<Entry> {
        self.out.journal.poll()
    }

    /// The events in the journal. Some may be waiting for their counts, and cannot be taken yet.
    pub fn journal_backlog(&self) -> u64 {
        self.out.journal.backlog()
    }

    /// Called before the flow's report is handled. Its set-up time starts here, and so includes any
    /// wait for a free label.
    pub(super) fn note_request(&mut self, port: PortId, flow: FlowId, now: Time) {
        let has_label = || {
            let downstream = &self.ports.get(port.index())?.downstream;
            downstream.joinable(downstream.find(&flow)?)
        };
        if self.out.journal.is_kept() && has_label().is_none() {
            self.out.journal.note_waiting(port, flow, WAITING_PATIENCE, now);
        }
    }

    pub(super) fn note_first_use(&mut self, port: PortId, label: Label, now: Time) {
        let binding = self.ports.get(port.index()).and_then(|port| port.downstream.times(label));
        if let Some((flow, times)) = binding {
            self.out.journal.note_use(FlowLabel::incoming(port, flow, label), times.bound_at, now);
        }
    }
}
