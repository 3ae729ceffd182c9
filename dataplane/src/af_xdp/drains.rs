//! Decides when a worker may answer [`Command::Drain`](crate::Command::Drain).
//!
//! Before the control thread tells a peer that a label is no longer in use, the frames that carry
//! the label must have left. So it sends a drain request with a ticket number. The worker answers
//! once every frame that was in the port's TX ring at that time has completed. An answer also
//! stands for all earlier tickets.

use crate::{MAX_PORTS, PortId};

/// How many descriptors have ever been put in a socket's TX ring, and how many have completed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct TxProgress {
    pub(super) queued: u64,
    pub(super) completed: u64,
}

/// The drain requests that one worker has yet to answer.
#[derive(Debug, Default)]
pub(super) struct Drains {
    ports: [PortDrain; MAX_PORTS],
    /// Whether any port has a request. It spares the worker's loop a look at each port.
    is_pending: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct PortDrain {
    current: Option<Wait>,
    /// The newest ticket that came after `current`. It does not replace `current`, because a
    /// steady stream of requests would then move the goal for ever, and none would be answered.
    next: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
struct Wait {
    ticket: u64,
    /// The ticket is answered when [`TxProgress::completed`] reaches this.
    until_completed: u64,
}

impl Drains {
    pub(super) fn request(&mut self, port: PortId, ticket: u64) {
        self.ports[port.index()].next = Some(ticket);
        self.is_pending = true;
    }

    /// The port's socket has gone, so its frames will never complete and nothing is left to wait for.
    pub(super) fn abandon(&mut self, port: PortId) {
        if let Some(wait) = &mut self.ports[port.index()].current {
            wait.until_completed = 0;
        }
    }

    #[inline]
    pub(super) fn is_pending(&self) -> bool {
        self.is_pending
    }

    /// Offers each ticket that is due to `answer`. If that returns false, because it has no room
    /// for a reply, the ticket is offered again next time. Returns whether any was answered.
    pub(super) fn poll(
        &mut self,
        progress: impl Fn(PortId) -> TxProgress,
        mut answer: impl FnMut(PortId, u64) -> bool,
    ) -> bool {
        let mut has_answered = false;
        self.is_pending = false;
        for (port, drain) in (0..).map(PortId).zip(&mut self.ports) {
            let TxProgress { queued, completed } = progress(port);
            let start = || Some(Wait { ticket: drain.next.take()?, until_completed: queued });
            drain.current = drain.current.or_else(start);
            let is_answered =
                |wait: &mut Wait| wait.until_completed <= completed && answer(port, wait.ticket);
            has_answered |= drain.current.take_if(is_answered).is_some();
            self.is_pending |= drain.current.is_some() || drain.next.is_some();
        }
        has_answered
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PORT: PortId = PortId(3);

    /// The tickets that are answered when `PORT` has made this progress, and other ports are idle.
    fn answers(drains: &mut Drains, queued: u64, completed: u64) -> Vec<u64> {
        let progress = |port| match port {
            PORT => TxProgress { queued, completed },
            _ => TxProgress::default(),
        };
        let mut tickets = Vec::new();
        let has_answered = drains.poll(progress, |_, ticket| {
            tickets.push(ticket);
            true
        });
        assert_eq!(has_answered, !tickets.is_empty());
        tickets
    }

    #[test]
    fn a_ticket_waits_for_the_frames_before_it_and_for_no_others() {
        let mut drains = Drains::default();
        drains.request(PORT, 1);
        drains.request(PortId(0), 9);
        assert_eq!(answers(&mut drains, 10, 4), [9]);
        assert_eq!(answers(&mut drains, 20, 9), []);
        assert!(drains.is_pending());
        assert_eq!(answers(&mut drains, 30, 10), [1]);
        assert!(!drains.is_pending());
    }

    #[test]
    fn later_requests_do_not_put_off_an_answer_and_share_the_next() {
        let mut drains = Drains::default();
        drains.request(PORT, 1);
        assert_eq!(answers(&mut drains, 10, 0), []);
        drains.request(PORT, 2);
        drains.request(PORT, 3);
        assert_eq!(answers(&mut drains, 20, 10), [1]);
        assert_eq!(answers(&mut drains, 20, 19), []);
        assert_eq!(answers(&mut drains, 20, 20), [3]);
    }

    #[test]
    fn a_ticket_is_answered_when_its_socket_has_gone() {
        let mut drains = Drains::default();
        drains.request(PORT, 1);
        assert_eq!(answers(&mut drains, 10, 0), []);
        drains.abandon(PORT);
        assert_eq!(answers(&mut drains, 0, 0), [1]);
    }

    #[test]
    fn an_answer_that_finds_no_room_is_offered_again() {
        let mut drains = Drains::default();
        drains.request(PORT, 1);
        assert!(!drains.poll(|_| TxProgress::default(), |_, _| false));
        assert!(drains.is_pending());
        assert_eq!(answers(&mut drains, 0, 0), [1]);
    }
}
