//! One Neighbor Table entry (2.1) and its state tables (2.4, figure 2).

use std::fmt;
use std::net::Ipv4Addr;

use shim_atm::{LabelRange, Mac};

use super::DropReason;
use super::message::{Capabilities, Message, Op};
use crate::Time;

/// The most replies to one neighbour. Messages sent by a timer are not counted.
pub const MAX_REPLIES_PER_SECOND: u32 = 20;

/// A neighbour's state in figure 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// S0. Such an entry holds nothing, so it is not kept.
    Idle,
    /// S1.
    SentInit,
    /// S2.
    SentRecognize,
    /// S3.
    Operational,
}

#[derive(Debug)]
pub(super) struct Neighbor {
    /// Unknown on a point-to-point link until the neighbour speaks.
    pub address: Option<Ipv4Addr>,
    pub mac: Option<Mac>,
    pub state: State,
    pub local_id: u32,
    pub peer: Option<Peer>,
    pub resend_deadline: Time,
    pub dead_deadline: Option<Time>,
    /// The start of the current second of rate limiting, and the replies asked for in it.
    replies: (Time, u32),
}

/// The Peer ID, and the objects that came with it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Peer {
    pub id: u32,
    pub capabilities: Option<Capabilities>,
    pub range: Option<LabelRange>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Input<'a> {
    /// "Initialize", on a point-to-point link.
    Start,
    Receive(&'a Message),
    ResendTimer,
    DeadTimer,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Action {
    NewLocalId,
    StorePeerId,
    /// Clear the Peer ID and remove the bindings: the first half of "Reset the peer".
    ForgetPeer,
    Send(Op),
    /// On a point-to-point link the timer runs only while Operational; elsewhere this stops it.
    RestartDeadTimer,
}

impl Neighbor {
    pub(super) fn new(address: Option<Ipv4Addr>, resend_deadline: Time) -> Self {
        Self {
            address,
            mac: None,
            state: State::Idle,
            local_id: 0,
            peer: None,
            resend_deadline,
            dead_deadline: None,
            replies: (Time::ZERO, 0),
        }
    }

    /// Figure 2: the next state and what to do on the way.
    ///
    /// Departure: on multi-access links the figure starts the dead timer only on leaving Idle, so a
    /// slow handshake is cut short, and a dead neighbour is sent INIT for ever. We restart it with
    /// each step of the handshake and with each reset.
    pub(super) fn transition(
        &self,
        input: Input,
    ) -> Result<(State, &'static [Action]), DropReason> {
        use Action::{ForgetPeer, NewLocalId, RestartDeadTimer, Send, StorePeerId};
        use Input::{DeadTimer, Receive, ResendTimer, Start};
        use Op::{Hello, Init, KeepAlive, Recognize};
        use State::{Idle, Operational, SentInit, SentRecognize};

        const RESET_THE_PEER: &[Action] = &[ForgetPeer, NewLocalId, Send(Init), RestartDeadTimer];

        let (a, same_sender) = match input {
            Receive(message) => (
                message.receiver_id == self.local_id,
                self.peer.is_some_and(|peer| peer.id == message.sender_id),
            ),
            _ => (false, false),
        };
        let b = a && same_sender;

        Ok(match (self.state, input) {
            (Idle, Receive(Message { op: Init, .. })) => {
                (SentRecognize, &[NewLocalId, StorePeerId, Send(Recognize), RestartDeadTimer])
            }
            (Idle, Start | Receive(_)) => (SentInit, &[NewLocalId, Send(Init), RestartDeadTimer]),
            (state @ Idle, _) | (state, Start) => (state, &[]),
            (_, Receive(Message { op: Hello, .. })) => return Err(DropReason::UnneededHello),

            (SentInit | SentRecognize, Receive(Message { op: Init, .. })) => {
                (SentRecognize, &[StorePeerId, Send(Recognize), RestartDeadTimer])
            }
            (SentInit | SentRecognize, DeadTimer) => (Idle, &[]),

            (SentInit, Receive(Message { op: Recognize, .. })) if a => {
                (Operational, &[StorePeerId, Send(KeepAlive), RestartDeadTimer])
            }
            // Departure: the figure answers with INIT, and each surplus INIT causes another reset.
            (SentInit, Receive(_)) => return Err(DropReason::Stale),
            (SentInit, ResendTimer) => (SentInit, &[Send(Init)]),

            (SentRecognize, ResendTimer) => (SentRecognize, &[Send(Recognize)]),

            (SentRecognize | Operational, Receive(Message { op: Recognize, .. })) if b => {
                (Operational, &[Send(KeepAlive), RestartDeadTimer])
            }
            (SentRecognize | Operational, Receive(Message { op: KeepAlive, .. })) if b => {
                (Operational, &[RestartDeadTimer])
            }
            // Departure: the figure resets on any INIT, but an unchanged ID shows a duplicate.
            (Operational, Receive(Message { op: Init, .. })) if same_sender => {
                (Operational, &[Send(KeepAlive)])
            }
            (SentRecognize | Operational, Receive(_)) | (Operational, DeadTimer) => {
                (SentInit, RESET_THE_PEER)
            }
            (Operational, ResendTimer) => (Operational, &[Send(KeepAlive)]),
        })
    }

    /// Counts a reply, if this second has room for one. The resend timer makes up for the others.
    pub(super) fn may_reply(&mut self, now: Time) -> bool {
        let (since, count) = &mut self.replies;
        if now >= *since + Time::from_secs(1) {
            (*since, *count) = (now, 0);
        }
        *count = count.saturating_add(1);
        *count <= MAX_REPLIES_PER_SECOND
    }
}

impl From<&Message> for Peer {
    fn from(message: &Message) -> Self {
        Self { id: message.sender_id, capabilities: message.capabilities(), range: message.range() }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Idle => "Idle",
            Self::SentInit => "Sent INIT",
            Self::SentRecognize => "Sent RECOGNIZE",
            Self::Operational => "Operational",
        })
    }
}
