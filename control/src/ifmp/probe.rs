//! Finds out which framing crosses a link, in each direction, before a label is trusted to it.
//!
//! A probe is a Reclaim for a flow that cannot exist, which every peer must echo in a Reclaim Ack
//! (RFC 1953, section 4.2). It is sent on 0/15 in the framing to be proved. While a framing is in
//! doubt, a *witness* goes with it on the port's own default channel. Witnesses that are answered
//! when the probes are not show that the link, or the peer, drops the framing.
//!
//! The other direction is judged by the probes that arrive. A peer that sends none is presumed to
//! be reachable as we are, since it cannot be made to send a frame in a framing.

use std::fmt;
use std::time::Duration;

use shim_atm::{FlowId, FlowType, Framing, Label, ipv4};

use super::message::Element;
use crate::Time;

/// The time between probes while nothing is in doubt.
const INTERVAL: Duration = Duration::from_secs(1);
/// The time after which a probe that has no answer is sent again.
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// Witnesses in a row that must outlive their probes. With fewer, random loss would condemn a link.
const MISSES_TO_BLOCK: u8 = 5;
/// Answers in a row that bring a blocked framing back, so that a lossy one does not flap.
const ANSWERS_TO_RECOVER: u8 = 3;
/// The most that a slow handshake adds to the wait for the first answer.
const MAX_ROUND_TRIP: Duration = Duration::from_millis(500);

/// How labels cross a link in each direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkFraming {
    /// The port's `framing`.
    pub configured: Framing,
    pub outgoing: Crossing,
    pub incoming: Crossing,
}

/// What is known of one direction of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crossing {
    /// Flows are routed until the first probes have been answered.
    Probing,
    Proven(Framing),
    /// The peer takes no part in probing. Labels go in `88b5`, which every peer knows.
    Assumed,
    /// No framing crosses, so flows are routed.
    Blocked,
}

/// The probing of one adjacency.
#[derive(Debug)]
pub(crate) struct Prover {
    configured: Framing,
    /// By framing.
    trials: [Trial; Framing::ALL.len()],
    peer: PeerAttitude,
    last_round: Option<Time>,
    rounds: u8,
    /// The framing of the peer's latest probe, and the witnesses that have come since.
    heard: Option<Framing>,
    witnesses_since_heard: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PeerAttitude {
    /// Nothing has come yet, and labels wait until this time.
    Awaited(Time),
    Answers,
    /// Nothing came in time. Labels are in use until a late answer proves or condemns a framing.
    Silent,
}

/// What the probes in one framing have shown.
#[derive(Clone, Copy, Debug, Default)]
struct Trial {
    crosses: Option<bool>,
    is_unanswered: bool,
    misses: u8,
    answers: u8,
}

impl Crossing {
    /// The framing that labels travel in; `None` while flows are routed.
    pub fn framing(self) -> Option<Framing> {
        match self {
            Self::Proven(framing) => Some(framing),
            Self::Assumed => Some(Framing::EtherType),
            Self::Probing | Self::Blocked => None,
        }
    }
}

impl Prover {
    /// `round_trip` is the time that the adjacency's handshake took.
    pub(crate) fn new(configured: Framing, round_trip: Duration, now: Time) -> Self {
        Self {
            configured,
            trials: Default::default(),
            peer: PeerAttitude::Awaited(now + RETRY_INTERVAL + round_trip.min(MAX_ROUND_TRIP)),
            last_round: None,
            rounds: 0,
            heard: None,
            witnesses_since_heard: 0,
        }
    }

    pub(crate) fn configure(&mut self, framing: Framing) {
        if std::mem::replace(&mut self.configured, framing) != framing {
            self.trials[Framing::Ipv4 as usize] = Trial::default();
            self.last_round = None;
        }
    }

    pub(crate) fn state(&self) -> LinkFraming {
        let choices = [self.configured, Framing::EtherType];
        let verdict = |framing: Framing| self.trials[framing as usize].crosses;
        let outgoing = match choices.into_iter().find(|&each| verdict(each) == Some(true)) {
            Some(framing) => Crossing::Proven(framing),
            None if choices.into_iter().all(|each| verdict(each).is_some()) => Crossing::Blocked,
            None if self.peer == PeerAttitude::Silent => Crossing::Assumed,
            None => Crossing::Probing,
        };
        let incoming = match (self.heard, outgoing) {
            _ if self.witnesses_since_heard >= MISSES_TO_BLOCK => Crossing::Blocked,
            (Some(framing), _) => Crossing::Proven(framing),
            (None, _) if self.witnesses_since_heard > 0 => Crossing::Probing,
            (None, Crossing::Proven(_)) => Crossing::Assumed,
            (None, same) => same,
        };
        LinkFraming { configured: self.configured, outgoing, incoming }
    }

    /// Whether the configured framing is known not to cross.
    pub(crate) fn has_fallen_back(&self) -> bool {
        self.trials[self.configured as usize].crosses == Some(false)
            && self.state().outgoing != Crossing::Probing
    }

    /// Returns the probes to send now, each as its framing; `None` is the witness. The best framing
    /// is last, because a peer drops a message that a later one has overtaken.
    pub(crate) fn handle_timeout(&mut self, now: Time) -> Vec<Option<Framing>> {
        if matches!(self.peer, PeerAttitude::Awaited(until) if until <= now) {
            self.peer = PeerAttitude::Silent;
        }
        if now < self.next_round() {
            return Vec::new();
        }
        let is_sound = |framing: Framing| {
            let trial = self.trials[framing as usize];
            trial.crosses == Some(true) && !trial.is_unanswered
        };
        let mut probes = vec![None, Some(Framing::EtherType)];
        probes.extend((self.configured == Framing::Ipv4).then_some(Some(Framing::Ipv4)));
        if is_sound(self.configured) {
            probes = vec![Some(self.configured)];
        }
        // A framing that is not probed in this round can miss nothing.
        for (framing, trial) in Framing::ALL.into_iter().zip(&mut self.trials) {
            if std::mem::replace(&mut trial.is_unanswered, probes.contains(&Some(framing))) {
                trial.answers = 0;
            }
        }
        (self.last_round, self.rounds) = (Some(now), self.rounds.saturating_add(1));
        probes
    }

    pub(crate) fn poll_timeout(&self) -> Time {
        match self.peer {
            PeerAttitude::Awaited(until) => until.min(self.next_round()),
            PeerAttitude::Answers | PeerAttitude::Silent => self.next_round(),
        }
    }

    /// Takes one of the peer's probes.
    pub(crate) fn handle_probe(&mut self, probe: &Element) {
        self.note_peer_takes_part();
        match framing_of(probe) {
            Some(framing) => (self.heard, self.witnesses_since_heard) = (Some(framing), 0),
            None => self.witnesses_since_heard = self.witnesses_since_heard.saturating_add(1),
        }
    }

    /// Takes the echo of one of ours. An answer counts however late it is.
    pub(crate) fn handle_answer(&mut self, answer: &Element) {
        self.note_peer_takes_part();
        if let Some(framing) = framing_of(answer) {
            let trial = &mut self.trials[framing as usize];
            (trial.is_unanswered, trial.misses) = (false, 0);
            trial.answers = trial.answers.saturating_add(1);
            if trial.crosses.is_none() || trial.answers >= ANSWERS_TO_RECOVER {
                trial.crosses = Some(true);
            }
            return;
        }
        for trial in self.trials.iter_mut().filter(|trial| trial.is_unanswered) {
            trial.misses = trial.misses.saturating_add(1);
            if trial.misses >= MISSES_TO_BLOCK {
                trial.crosses = Some(false);
            }
        }
    }

    fn note_peer_takes_part(&mut self) {
        if let PeerAttitude::Awaited(_) = self.peer {
            self.peer = PeerAttitude::Answers;
        }
    }

    fn next_round(&self) -> Time {
        let is_in_doubt = |trial: &Trial| trial.is_unanswered && trial.crosses != Some(false);
        // A peer that has never answered anything is not pressed for long.
        let may_answer = self.rounds < MISSES_TO_BLOCK
            || self.peer == PeerAttitude::Answers
            || self.trials.iter().any(|trial| trial.misses > 0 || trial.crosses.is_some());
        let hurries = may_answer && self.trials.iter().any(is_in_doubt);
        self.last_round
            .map_or(Time::ZERO, |at| at + if hurries { RETRY_INTERVAL } else { INTERVAL })
    }
}

/// Whether an element of a Reclaim or a Reclaim Ack is a probe or its answer.
pub fn is_probe(element: &Element) -> bool {
    element.flow == impossible_flow(0)
}

/// The probe for a framing, or the witness. Its label tells them apart in the answer.
pub(crate) fn element(framing: Option<Framing>) -> Element {
    let label = Label::from_bits(match framing {
        None => 1,
        Some(Framing::EtherType) => 2,
        Some(Framing::Ipv4) => 3,
    });
    Element { flow: impossible_flow(0), label, lifetime: 0 }
}

fn framing_of(probe: &Element) -> Option<Framing> {
    Framing::ALL.into_iter().find(|&framing| element(Some(framing)).label == probe.label)
}

/// A Type 2 flow from 0.0.0.0 with a TTL of 0. No router ever sends a datagram of it.
pub(super) fn impossible_flow(destination: u32) -> FlowId {
    let [a, b, c, d] = destination.to_be_bytes();
    let fields = [ipv4::NO_OPTIONS, 0, 0, 0, 0, 0, 0, 0, a, b, c, d, 0, 0, 0, 0];
    FlowId::from_fields(FlowType::Type2, fields)
}

impl fmt::Display for Crossing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Probing => "probing",
            Self::Proven(framing) => framing.name(),
            Self::Assumed => Framing::EtherType.name(),
            Self::Blocked => "plain",
        })
    }
}
