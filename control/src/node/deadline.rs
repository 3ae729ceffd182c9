//! The time after which the engines use no outgoing label, unless they have heard from us again.
//!
//! Only the control thread ends bindings, and it can be paused while the engines forward. So they
//! are given the earliest time at which a lifetime ends or a peer could give us up. A later time
//! follows the commands that end the bindings before it, and an earlier one precedes the binding
//! that needs it: see `Outbox::limit_labels`.

use dataplane::Command;

use super::Node;
use super::port::PortProtocols;
use crate::Time;
use crate::ifmp::EARLY_EXPIRY;

impl Node {
    pub(super) fn renew_label_deadline(&mut self) {
        if let Some(deadline) = self.later_label_deadline() {
            self.out.label_deadline = deadline;
            self.out.commands.push_back(Command::LabelDeadline(deadline));
        }
    }

    pub(super) fn poll_label_deadline(&self) -> Option<Time> {
        self.later_label_deadline().map(|_| self.out.label_deadline.saturating_sub(EARLY_EXPIRY))
    }

    /// `None` if the engines' deadline is right, or there is no label for it to apply to.
    fn later_label_deadline(&self) -> Option<Time> {
        let deadline = self.ports.iter().filter_map(PortProtocols::label_deadline).min()?;
        (deadline > self.out.label_deadline).then_some(deadline)
    }
}
