//! What a port borrows from its node for one call.

use std::collections::VecDeque;
use std::time::Duration;

use crate::outbox::Outbox;
use crate::routing::Routing;
use crate::{Event, Time};

pub(in crate::node) struct Shared<'a> {
    pub(in crate::node) routing: &'a mut Routing,
    pub(in crate::node) out: &'a mut Outbox,
    pub(in crate::node) events: &'a mut VecDeque<Event>,
    pub(in crate::node) rng: &'a mut fastrand::Rng,
    /// Further incoming bindings that `max-flows` allows.
    pub(in crate::node) room_in: usize,
    /// Further outgoing bindings that `max-flows` allows.
    pub(in crate::node) room_out: usize,
    pub(in crate::node) stopping: bool,
    pub(in crate::node) proves_links: bool,
    pub(in crate::node) now: Time,
    /// When the frame in hand reached this host; otherwise `now`.
    pub(in crate::node) arrived: Time,
    /// The time of day at [`Time::ZERO`].
    pub(in crate::node) epoch: Duration,
}

impl Shared<'_> {
    /// Queues an event for the node's caller.
    pub(super) fn report(&mut self, event: Event) {
        self.events.push_back(event);
    }
}
