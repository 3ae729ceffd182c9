//! The state tables of the Adjacency Protocol (RFC 1953, section 3.2).

use std::fmt;

use super::message::AdjacencyOp;

/// The state of an adjacency: SYNSENT, SYNRCVD or ESTAB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    SynSent,
    SynRcvd,
    Estab,
}

/// The RFC's conditions B and C, for one incoming message.
#[derive(Clone, Copy, Debug)]
pub(super) struct Conditions {
    /// Its Sender Instance is the peer verifier's, and so is its source address, unless that is
    /// another in the peer's Address List.
    pub(super) b: bool,
    /// Its Peer Instance and Peer Identity are ours.
    pub(super) c: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    UpdatePeerVerifierAndSend(AdjacencyOp),
    Send(AdjacencyOp),
    /// Note 1 of the tables: at most once in each period of the timer.
    SendAckSparingly,
    /// The peer is alive, and its Peer Next Sequence Number is to be checked.
    Accept,
    ResetTheLink,
    Discard,
}

/// Why a link was reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResetCause {
    /// The peer sent a matching RSTACK.
    RstAck,
    /// Nothing came from the peer for three of its Max Ack Intvls.
    Silence,
    /// The peer expects a sequence number beyond any that was sent.
    SequenceNumber,
    /// The port went down, lost its last address, or its settings changed.
    PortChanged,
    /// FANP reset the same neighbour.
    Fanp,
}

impl State {
    pub(super) fn next(self, op: AdjacencyOp, Conditions { b, c }: Conditions) -> (Action, Self) {
        use AdjacencyOp::{Ack, RstAck, Syn, SynAck};
        use State::{Estab, SynRcvd, SynSent};
        match (self, op) {
            // The RFC tests A here, the instance alone. But a third speaker on the LAN copies the
            // right instances into its RSTACK, and would reset a working pair every second.
            (SynRcvd | Estab, RstAck) if b && c => (Action::ResetTheLink, SynSent),
            (_, RstAck) => (Action::Discard, self),

            (SynSent | SynRcvd, SynAck) if c => (Action::UpdatePeerVerifierAndSend(Ack), Estab),
            (SynSent | SynRcvd, SynAck) => (Action::Send(RstAck), self),
            (SynSent | SynRcvd, Syn) => (Action::UpdatePeerVerifierAndSend(SynAck), SynRcvd),
            (SynSent, Ack) => (Action::Send(RstAck), SynSent),
            (SynRcvd, Ack) if b && c => (Action::Send(Ack), Estab),
            (SynRcvd, Ack) => (Action::Send(RstAck), SynRcvd),

            (Estab, Syn | SynAck) => (Action::SendAckSparingly, Estab),
            // The timer's ACK is the one that note 1 allows.
            (Estab, Ack) if b && c => (Action::Accept, Estab),
            (Estab, Ack) => (Action::Send(RstAck), Estab),
        }
    }

    /// What is sent when the timer expires.
    pub(super) fn periodic(self) -> AdjacencyOp {
        match self {
            Self::SynSent => AdjacencyOp::Syn,
            Self::SynRcvd => AdjacencyOp::SynAck,
            Self::Estab => AdjacencyOp::Ack,
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::SynSent => "SYNSENT",
            Self::SynRcvd => "SYNRCVD",
            Self::Estab => "ESTAB",
        })
    }
}

impl fmt::Display for ResetCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::RstAck => "the peer sent RSTACK",
            Self::Silence => "the peer fell silent",
            Self::SequenceNumber => "the peer expects a message that was never sent",
            Self::PortChanged => "the port changed",
            Self::Fanp => "FANP reset the neighbour",
        })
    }
}
