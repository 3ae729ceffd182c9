//! Lets a program follow a node's labels, for `cutthru monitor`.

use std::time::Duration;

use dataplane::PortId;
use shim_atm::FlowId;

use super::Node;
use crate::Time;
use crate::journal::Entry;

/// A flow without a label is reported again each time that it earns one, which takes a second and
/// then at most the policy's window. This is a little more than that with the default window.
const WAITING_PATIENCE: Duration = Duration::from_secs(65);

#[doc(hidden)]
impl Node {
    /// Starts or ends the journal. While it is kept, [`Node::poll_journal`] must be drained.
    pub fn keep_journal(&mut self, is_kept: bool) {
        if self.out.journal.is_kept() != is_kept {
            self.out.journal.set_kept(is_kept);
        }
    }

    pub fn poll_journal(&mut self) -> Option<Entry> {
        self.out.journal.poll()
    }

    /// Called after the flow's report has been handled. If it got no label, its set-up time will
    /// include the wait.
    pub(super) fn note_request(&mut self, port: PortId, flow: FlowId, now: Time) {
        if self.out.journal.is_kept() && self.incoming_label(port, &flow).is_none() {
            self.out.journal.note_waiting(port, flow, WAITING_PATIENCE, now);
        }
    }
}
