//! Figure 2 of the draft to the letter, for a link with nodes 1 and 2.

use std::net::Ipv4Addr;

use control::Time;
use control::config::{Fanp, PortConfig};
use control::fanp::State::{self, Idle, Operational, SentInit, SentRecognize};
use control::fanp::message::Message;
use control::fanp::message::Op::{self, Hello, Init, KeepAlive, Recognize};
use control::framing::Datagram;

use crate::network::Node;
use crate::{address, frame, message, seconds};

pub(crate) struct Draft {
    /// Our two departures from the message rules, to try one at a time.
    pub tolerates_duplicate_init: bool,
    pub ignores_stale_messages: bool,
    host: u8,
    multi_access: bool,
    resend: Time,
    state: State,
    local_id: u32,
    peer_id: Option<u32>,
    resend_at: Option<Time>,
    dead_at: Option<Time>,
    frames: Vec<Vec<u8>>,
}

impl Draft {
    pub(crate) fn new(port: &PortConfig, host: u8, seed: u64, now: Time) -> Self {
        let mut node = Self {
            tolerates_duplicate_init: false,
            ignores_stale_messages: false,
            host,
            multi_access: port.fanp == Fanp::MultiAccess,
            resend: seconds(port.fanp_resend.into()),
            state: Idle,
            local_id: fastrand::Rng::with_seed(seed).u32(1..1 << 31),
            peer_id: None,
            resend_at: None,
            dead_at: None,
            frames: Vec::new(),
        };
        if !node.multi_access {
            node.resend_at = Some(now + node.resend);
            node.enter(SentInit, Init);
        }
        node
    }

    fn enter(&mut self, state: State, op: Op) {
        self.state = state;
        let payload = message(op, self.local_id, self.peer_id.unwrap_or(0)).emit();
        self.frames.push(frame(address(self.host), address(3 - self.host), &payload));
    }

    fn reset_the_peer(&mut self) {
        self.dead_at = self.dead_at.filter(|_| self.multi_access);
        self.peer_id = None;
        self.local_id += 1;
        self.enter(SentInit, Init);
    }
}

impl Node for Draft {
    fn receive(&mut self, datagram: &Datagram, now: Time) {
        let Message { op, sender_id, receiver_id, .. } = Message::parse(datagram.payload).unwrap();
        let (a, same_sender) = (receiver_id == self.local_id, Some(sender_id) == self.peer_id);
        let (b, before) = (a && same_sender, self.state);
        let dead_at = Some(now + self.resend * 3);
        if before == Idle {
            self.local_id += 1;
            (self.resend_at, self.dead_at) = (Some(now + self.resend), dead_at);
        }
        match (before, op) {
            (Idle | SentInit | SentRecognize, Init) => {
                self.peer_id = Some(sender_id);
                self.enter(SentRecognize, Recognize);
            }
            (Idle, _) => self.enter(SentInit, Init),
            (_, Hello) => return,
            (SentInit, Recognize) if a => {
                self.peer_id = Some(sender_id);
                self.enter(Operational, KeepAlive);
            }
            (SentInit, _) if self.ignores_stale_messages => {}
            (SentInit, _) => self.enter(SentInit, Init),
            (Operational, Init) if same_sender && self.tolerates_duplicate_init => {
                self.enter(Operational, KeepAlive);
            }
            (_, Recognize) if b => self.enter(Operational, KeepAlive),
            (_, KeepAlive) if b => self.state = Operational,
            _ => self.reset_the_peer(),
        }
        if self.state == Operational && (before == Operational || !self.multi_access) {
            self.dead_at = dead_at;
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.resend_at.into_iter().chain(self.dead_at).min()
    }

    fn expire(&mut self, now: Time) {
        if self.dead_at.take_if(|at| *at <= now).is_some() {
            match self.state {
                Operational => self.reset_the_peer(),
                _ => (self.state, self.peer_id, self.resend_at) = (Idle, None, None),
            }
        }
        if self.resend_at.is_some_and(|at| at <= now) {
            self.resend_at = Some(now + self.resend);
            let op = match self.state {
                Idle | SentInit => Init,
                SentRecognize => Recognize,
                Operational => KeepAlive,
            };
            self.enter(self.state, op);
        }
    }

    fn take_frames(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.frames)
    }

    fn entry(&self, _: Ipv4Addr) -> Option<(State, u32, Option<u32>)> {
        (self.state != Idle).then_some((self.state, self.local_id, self.peer_id))
    }
}
