//! One port's IFMP conversation: instances, timers, sequence numbers, and the packing of messages.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use shim_atm::{Framing, Mac, ipv4};

use super::adjacency::{Action, Conditions, ResetCause, State};
use super::message::{
    self, Adjacency, AdjacencyOp, Body, Element, Elements, ErrorElement, Message, Redirection,
};
use super::probe;
use super::twins::TwinDetector;
use crate::Time;
use crate::config::DefaultChannel;
use crate::counter::{Counter, Counters};
use crate::framing::{self, Datagram};
use crate::rate_limit::RateLimit;

const PERIOD_SECONDS: u8 = 1;
const PERIOD: Duration = Duration::from_secs(PERIOD_SECONDS as u64);
/// A peer is dead after this many of its Max Ack Intvls, and an allowance for a late last ACK.
const SILENT_INTERVALS: u32 = 3;
const JITTER: Duration = Duration::from_millis(200);
const MAX_ADDRESSES: usize = 8;

/// This end of the link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Interface {
    pub(crate) mac: Mac,
    pub(crate) address: Ipv4Addr,
    pub(crate) other_addresses: Vec<Ipv4Addr>,
    pub(crate) mtu: u16,
    pub(crate) channel: DefaultChannel,
    pub(crate) only_peer: Option<Ipv4Addr>,
}

/// The peer verifier, and what else is known of the other end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub address: Ipv4Addr,
    pub instance: u32,
    pub mac: Mac,
    max_ack_interval: u8,
}

/// What a link reports to its port.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum LinkEvent {
    Established(Peer),
    PeerMacChanged,
    /// An established link was reset. It sends nothing until [`Link::resume`].
    Lost(ResetCause),
    Received(Body),
}

#[derive(Debug)]
pub(crate) struct Link {
    interface: Interface,
    state: State,
    instance: u32,
    peer: Option<Peer>,
    /// The peer's latest Address List. While established, it may speak from any of these.
    peer_addresses: Vec<Ipv4Addr>,
    /// Addresses that we have stopped speaking from, and by which the peer may still know us.
    former_addresses: Vec<Ipv4Addr>,
    next_sequence: u32,
    peer_next_sequence: u32,
    timer: Time,
    last_heard: Time,
    /// When we last sent the timer's message, or one of the handshake.
    last_sent: Time,
    answered_this_period: bool,
    suspended: bool,
    adjacency_replies: RateLimit,
    error_replies: RateLimit,
    /// The RSTACKs that end the last adjacency. They leave even while the link is suspended.
    resets: VecDeque<Adjacency>,
    adjacency_queue: VecDeque<Adjacency>,
    /// Only the last still takes elements, so order is kept.
    redirection_queue: VecDeque<Queued>,
    twins: TwinDetector,
    rng: fastrand::Rng,
}

/// A redirection message that has yet to get its sequence number.
#[derive(Debug)]
struct Queued {
    body: Body,
    /// The bytes that further elements may take.
    room: usize,
    /// A probe leaves on 0/15 in this framing, whatever the port's default channel is.
    framing: Option<Framing>,
}

impl Link {
    pub(crate) fn new(interface: Interface, seed: u64, now: Time) -> Self {
        let mut link = Self {
            interface,
            state: State::SynSent,
            instance: 0,
            peer: None,
            peer_addresses: Vec::new(),
            former_addresses: Vec::new(),
            next_sequence: 0,
            peer_next_sequence: 0,
            timer: now,
            last_heard: now,
            last_sent: now,
            answered_this_period: false,
            suspended: false,
            adjacency_replies: RateLimit::new(10, 20),
            error_replies: RateLimit::new(10, 50),
            resets: VecDeque::new(),
            adjacency_queue: VecDeque::new(),
            redirection_queue: VecDeque::new(),
            twins: TwinDetector::default(),
            rng: fastrand::Rng::with_seed(seed),
        };
        link.reset(ResetCause::PortChanged, now);
        link
    }

    pub(crate) fn state(&self) -> State {
        self.state
    }

    pub(crate) fn instance(&self) -> u32 {
        self.instance
    }

    pub(crate) fn peer(&self) -> Option<Peer> {
        self.peer
    }

    pub(crate) fn established_peer(&self) -> Option<Peer> {
        self.peer.filter(|_| self.state == State::Estab)
    }

    pub(crate) fn last_sent(&self) -> Time {
        self.last_sent
    }

    /// Until this time the peer cannot have taken us for dead, unless our ACKs were lost.
    pub(crate) fn trusted_until(&self) -> Time {
        self.last_sent + SILENT_INTERVALS * PERIOD
    }

    /// An address that two stations on the link use, if that is to be reported now.
    pub(crate) fn take_duplicate_address(&mut self) -> Option<Ipv4Addr> {
        self.twins.found.take()
    }

    pub(crate) fn shrink(&mut self) {
        self.redirection_queue.shrink_to_fit();
    }

    /// An established adjacency outlasts any change of our addresses.
    pub(crate) fn set_interface(&mut self, new: Interface, now: Time) -> Option<LinkEvent> {
        let old = std::mem::replace(&mut self.interface, new.clone());
        let (has_moved, is_established) = (old.address != new.address, self.state == State::Estab);
        if has_moved {
            self.former_addresses.insert(0, old.address);
            self.former_addresses.truncate(MAX_ADDRESSES);
        }
        if old.only_peer != new.only_peer || has_moved && !is_established {
            return self.reset(ResetCause::PortChanged, now);
        }
        if has_moved {
            // The address that the peer knows introduces the new one.
            let addresses = vec![old.address, new.address];
            self.queue_adjacency(Adjacency { addresses, ..self.adjacency(AdjacencyOp::Ack) });
        }
        // The peer takes labelled frames only from the MAC address that it last heard.
        if old.mac != new.mac || has_moved {
            self.send_adjacency(self.state.periodic());
        }
        None
    }

    /// "Reset the link", section 3.2.
    ///
    /// The RFC leaves the peer to find out from the exchange that our SYN starts. Until then it
    /// would send labels that we have forgotten, so an RSTACK tells it first.
    pub(crate) fn reset(&mut self, cause: ResetCause, now: Time) -> Option<LinkEvent> {
        let was_established = self.state == State::Estab;
        let mut known_as = std::mem::take(&mut self.former_addresses);
        // A peer that sent RSTACK has reset already, unless it did not recognise a new address.
        known_as.extend((cause != ResetCause::RstAck).then_some(self.interface.address));
        if was_established {
            let rstack = self.adjacency(AdjacencyOp::RstAck);
            let from = |address| Adjacency { addresses: vec![address], ..rstack.clone() };
            self.resets = known_as.into_iter().map(from).collect();
        }
        self.instance = self.rng.u32(1..);
        (self.peer, self.peer_addresses) = (None, Vec::new());
        (self.next_sequence, self.peer_next_sequence) = (0, 0);
        self.adjacency_queue.clear();
        self.redirection_queue.clear();
        self.state = State::SynSent;
        self.send_adjacency(AdjacencyOp::Syn);
        (self.timer, self.last_sent) = (now + PERIOD, now);
        self.suspended |= was_established;
        was_established.then_some(LinkEvent::Lost(cause))
    }

    /// Holds back all messages until [`Link::resume`].
    pub(crate) fn suspend(&mut self) {
        self.suspended = true;
    }

    /// Sends again, now that no frame with a label of the old adjacency is still queued.
    pub(crate) fn resume(&mut self) {
        self.suspended = false;
    }

    pub(crate) fn handle_datagram(
        &mut self,
        datagram: &Datagram<'_>,
        now: Time,
        counters: &mut Counters,
    ) -> Option<LinkEvent> {
        self.receive(datagram, now, counters).unwrap_or_else(|reason| {
            counters[reason] += 1;
            None
        })
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) -> Option<LinkEvent> {
        if self.dead_deadline().is_some_and(|dead| dead <= now) {
            return self.reset(ResetCause::Silence, now);
        }
        if self.timer <= now {
            (self.timer, self.last_sent) = (now + PERIOD, now);
            self.answered_this_period = false;
            self.send_adjacency(self.state.periodic());
        }
        None
    }

    pub(crate) fn poll_timeout(&self) -> Time {
        self.dead_deadline().map_or(self.timer, |dead| dead.min(self.timer))
    }

    /// The next frame to send.
    pub(crate) fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        if self.suspended || !self.resets.is_empty() {
            return self.poll_reset();
        }
        if let Some(message) = self.adjacency_queue.pop_front() {
            return Some(self.broadcast(message));
        }
        let peer = self.established_peer()?;
        let Queued { body, framing, .. } = self.redirection_queue.pop_front()?;
        let message = Redirection {
            body,
            sender_instance: self.instance,
            peer_instance: peer.instance,
            sequence: self.next_sequence,
        };
        self.next_sequence = self.next_sequence.wrapping_add(1);
        let source = self.interface.address;
        Some(self.frame(&Message::Redirection(message), source, (peer.mac, peer.address), framing))
    }

    /// The next frame that tells the peer of a reset: all that a link still sends when it ends.
    pub(crate) fn poll_reset(&mut self) -> Option<Vec<u8>> {
        self.resets.pop_front().map(|message| self.broadcast(message))
    }

    /// A SYN for one station alone, outside the timer's turn.
    pub(crate) fn syn_to(&self, station: Mac) -> Option<Vec<u8>> {
        let syn = Message::Adjacency(self.adjacency(AdjacencyOp::Syn));
        let to = (station, Ipv4Addr::BROADCAST);
        (!self.suspended).then(|| self.frame(&syn, self.interface.address, to, None))
    }

    /// Sends the probe for a framing, or the witness, in a message of its own.
    pub(crate) fn send_probe(&mut self, framing: Option<Framing>) {
        let body = Body::Reclaim(vec![probe::element(framing)].into());
        self.redirection_queue.push_back(Queued { body, room: 0, framing });
    }

    /// Adds an element to the last message if that is of the same kind and has room.
    pub(crate) fn send_element(&mut self, kind: fn(Elements) -> Body, element: Element) {
        let same_kind = |body: &Body| {
            std::mem::discriminant(body) == std::mem::discriminant(&kind(Elements::default()))
        };
        if let Some(Queued { body, room, .. }) = self.redirection_queue.back_mut()
            && same_kind(body)
            && element.buffer_len() <= *room
            && let Body::Redirect(elements) | Body::Reclaim(elements) | Body::ReclaimAck(elements) =
                body
        {
            elements.valid.push(element);
            *room -= element.buffer_len();
        } else {
            let room = framing::max_payload(self.interface.mtu, self.interface.channel)
                .saturating_sub(Redirection::HEADER_LEN + element.buffer_len());
            let body = kind(vec![element].into());
            self.redirection_queue.push_back(Queued { body, room, framing: None });
        }
    }

    /// The RSTACK that would end the adjacency, for another process to send if this one dies.
    pub(crate) fn farewell(&self) -> Option<Vec<u8>> {
        self.established_peer().map(|_| {
            // Peer Next Sequence Number means nothing here, and would change the frame all the time.
            self.broadcast(Adjacency {
                peer_next_sequence: 0,
                ..self.adjacency(AdjacencyOp::RstAck)
            })
        })
    }

    /// Sends a Label Range or an Error, unless too many have been sent lately.
    pub(crate) fn send_error(&mut self, body: Body, now: Time, counters: &mut Counters) {
        let counter = match body {
            _ if !self.error_replies.allows(now) => Counter::RepliesLimited,
            Body::LabelRange(_) => Counter::LabelRangesSent,
            _ => Counter::ErrorsSent,
        };
        counters[counter] += 1;
        if counter != Counter::RepliesLimited {
            self.redirection_queue.push_back(Queued { body, room: 0, framing: None });
        }
    }

    fn receive(
        &mut self,
        datagram: &Datagram<'_>,
        now: Time,
        counters: &mut Counters,
    ) -> Result<Option<LinkEvent>, Counter> {
        let &Datagram { source, destination, .. } = datagram;
        if source == self.interface.address {
            // Our own instance would show a loop. Any other is a second station's.
            if let Ok(Message::Adjacency(message)) =
                Message::parse(source, destination, datagram.payload)
                && message.op != AdjacencyOp::RstAck
            {
                self.twins.observe(source, message.sender_instance, now);
                self.twins.observe(source, self.instance, now);
            }
            return Err(Counter::DropLooped);
        }
        if datagram.ttl != 1
            || source.is_unspecified()
            || datagram.source_mac.is_multicast()
            || self.interface.only_peer.is_some_and(|only| only != source) && !self.is_peers(source)
        {
            return Err(Counter::DropNotPeer);
        }
        match Message::parse(source, destination, datagram.payload) {
            Ok(Message::Adjacency(message)) => self.handle_adjacency(&message, datagram, now),
            Ok(Message::Redirection(message)) => {
                let body = self.accept_redirection(message, source, now)?;
                self.report_errors(&body, now, counters);
                Ok(Some(LinkEvent::Received(body)))
            }
            Err(_) => Err(Counter::DropMalformed),
        }
    }

    fn handle_adjacency(
        &mut self,
        message: &Adjacency,
        datagram: &Datagram<'_>,
        now: Time,
    ) -> Result<Option<LinkEvent>, Counter> {
        if message.sender_instance == 0 && message.op != AdjacencyOp::RstAck {
            return Err(Counter::DropMalformed);
        }
        // An RSTACK bears the instance of the message that it answers, and not its sender's.
        if message.op != AdjacencyOp::RstAck {
            self.twins.observe(datagram.source, message.sender_instance, now);
        }
        let sender = Peer {
            address: datagram.source,
            instance: message.sender_instance,
            mac: datagram.source_mac,
            max_ack_interval: message.max_ack_interval.max(1),
        };
        let conditions = Conditions {
            b: self.is_peer(sender.address, sender.instance),
            c: message.peer_instance == self.instance
                && (message.peer_identity == self.interface.address
                    || self.former_addresses.contains(&message.peer_identity)),
        };
        let (action, next) = self.state.next(message.op, conditions);
        let established = next == State::Estab && self.state != State::Estab;
        let reply = match action {
            Action::Discard => return Err(Counter::DropUnsynchronised),
            Action::ResetTheLink => return Ok(self.reset(ResetCause::RstAck, now)),
            Action::Accept => return Ok(self.accept_ack(message, sender, now)),
            Action::SendAckSparingly if self.answered_this_period => return Ok(None),
            Action::SendAckSparingly => {
                self.answered_this_period = true;
                AdjacencyOp::Ack
            }
            Action::UpdatePeerVerifierAndSend(op) => {
                self.peer = Some(sender);
                op
            }
            Action::Send(op) => op,
        };
        self.state = next;
        match reply {
            AdjacencyOp::Ack => self.send_adjacency(reply),
            _ if !self.adjacency_replies.allows(now) => return Err(Counter::RepliesLimited),
            AdjacencyOp::RstAck => self.queue_adjacency(Adjacency {
                sender_instance: message.peer_instance,
                peer_instance: message.sender_instance,
                peer_identity: sender.address,
                ..self.adjacency(reply)
            }),
            _ => {
                self.send_adjacency(reply);
                self.last_sent = now;
            }
        }
        if established {
            (self.peer, self.last_heard) = (Some(sender), now);
            self.peer_addresses.clone_from(&message.addresses);
        }
        Ok(established.then_some(LinkEvent::Established(sender)))
    }

    fn accept_ack(&mut self, message: &Adjacency, sender: Peer, now: Time) -> Option<LinkEvent> {
        // Section 3.1, Peer Next Sequence Number.
        if precedes(self.next_sequence, message.peer_next_sequence) {
            return self.reset(ResetCause::SequenceNumber, now);
        }
        self.last_heard = now;
        self.peer_addresses.clone_from(&message.addresses);
        if message.peer_identity == self.interface.address {
            self.former_addresses.clear();
        }
        let before = self.peer.replace(sender)?;
        (before.mac != sender.mac).then_some(LinkEvent::PeerMacChanged)
    }

    /// The checks that end section 4. Nothing is sent twice, so a gap is passed over.
    fn accept_redirection(
        &mut self,
        message: Redirection,
        source: Ipv4Addr,
        now: Time,
    ) -> Result<Body, Counter> {
        if self.state != State::Estab
            || !self.is_peer(source, message.sender_instance)
            || message.peer_instance != self.instance
        {
            return Err(Counter::DropUnsynchronised);
        }
        // A NIC gives each framing its own queue, so a probe may overtake other messages or fall
        // behind them. It changes no binding, and so is left out of the sequence.
        if matches!(&message.body, Body::Reclaim(elements)
            if matches!(elements.valid.as_slice(), [only] if probe::is_probe(only)))
        {
            return Ok(message.body);
        }
        if precedes(message.sequence, self.peer_next_sequence) {
            return Err(Counter::DropOutOfOrder);
        }
        self.peer_next_sequence = message.sequence.wrapping_add(1);
        self.last_heard = now;
        Ok(message.body)
    }

    /// Section 4.5. An Error is never answered, in any version.
    fn report_errors(&mut self, body: &Body, now: Time, counters: &mut Counters) {
        match body {
            Body::LaterVersion { op_code, .. } if *op_code != message::ERROR => {
                let error = ErrorElement::BadVersion(message::VERSION.into());
                self.send_error(Body::Error(error), now, counters);
            }
            Body::Redirect(elements) | Body::Reclaim(elements) | Body::ReclaimAck(elements) => {
                counters[Counter::DropElement] += elements.discarded as u64;
                for &code in &elements.unknown_flow_types {
                    self.send_error(
                        Body::Error(ErrorElement::BadFlowType(code.into())),
                        now,
                        counters,
                    );
                }
            }
            _ => {}
        }
    }

    fn is_peer(&self, address: Ipv4Addr, instance: u32) -> bool {
        self.peer.is_some_and(|peer| peer.instance == instance) && self.is_peers(address)
    }

    fn is_peers(&self, address: Ipv4Addr) -> bool {
        self.peer.is_some_and(|peer| peer.address == address)
            || self.peer_addresses.contains(&address)
    }

    fn dead_deadline(&self) -> Option<Time> {
        let interval = Duration::from_secs(self.established_peer()?.max_ack_interval.into());
        Some(self.last_heard + SILENT_INTERVALS * interval + JITTER)
    }

    fn send_adjacency(&mut self, op: AdjacencyOp) {
        self.queue_adjacency(self.adjacency(op));
    }

    fn queue_adjacency(&mut self, message: Adjacency) {
        // A suspended link keeps only its first message and its latest.
        if self.suspended {
            self.adjacency_queue.truncate(1);
        }
        self.adjacency_queue.push_back(message);
    }

    fn adjacency(&self, op: AdjacencyOp) -> Adjacency {
        let others = self.interface.other_addresses.iter().copied();
        Adjacency {
            op,
            sender_instance: self.instance,
            peer_instance: self.peer.map_or(0, |peer| peer.instance),
            peer_identity: self.peer.map_or(Ipv4Addr::UNSPECIFIED, |peer| peer.address),
            peer_next_sequence: self.peer_next_sequence,
            max_ack_interval: PERIOD_SECONDS,
            addresses: [self.interface.address]
                .into_iter()
                .chain(others)
                .take(MAX_ADDRESSES)
                .collect(),
        }
    }

    /// A message leaves from the first address in its list.
    fn broadcast(&self, message: Adjacency) -> Vec<u8> {
        let source = message.addresses.first().copied().unwrap_or(self.interface.address);
        self.frame(
            &Message::Adjacency(message),
            source,
            (Mac::BROADCAST, Ipv4Addr::BROADCAST),
            None,
        )
    }

    fn frame(
        &self,
        message: &Message,
        source: Ipv4Addr,
        (destination_mac, destination): (Mac, Ipv4Addr),
        framing: Option<Framing>,
    ) -> Vec<u8> {
        let Interface { mac: source_mac, channel, .. } = self.interface;
        let payload = &message.emit(source, destination);
        let (protocol, ttl) = (ipv4::IFMP, 1);
        Datagram { source_mac, destination_mac, source, destination, protocol, ttl, payload }
            .emit_in(framing.or(channel.framing()))
    }
}

/// Serial number arithmetic: sequence numbers wrap.
fn precedes(a: u32, b: u32) -> bool {
    b.wrapping_sub(a).cast_signed() > 0
}

#[cfg(test)]
mod tests {
    use shim_atm::LabelRange;

    use super::*;

    /// The sequence number is set close to its limit, since sending 2^32 messages takes too long.
    #[test]
    fn our_sequence_number_wraps_to_zero() {
        let interface = Interface {
            mac: Mac([2; 6]),
            address: Ipv4Addr::new(10, 0, 0, 1),
            other_addresses: Vec::new(),
            mtu: 1500,
            channel: DefaultChannel::Ethernet,
            only_peer: None,
        };
        let address = Ipv4Addr::new(10, 0, 0, 2);
        let peer = Peer { address, instance: 7, mac: Mac([4; 6]), max_ack_interval: 1 };
        let mut link = Link::new(interface, 1, Time::ZERO);
        link.adjacency_queue.clear();
        (link.state, link.peer, link.next_sequence) = (State::Estab, Some(peer), u32::MAX);
        for sequence in [u32::MAX, 0] {
            link.send_error(
                Body::LabelRange(LabelRange::ALL),
                Time::ZERO,
                &mut Counters::default(),
            );
            assert_eq!(link.poll_transmit().unwrap()[46..50], sequence.to_be_bytes());
        }
        let lost = Some(LinkEvent::Lost(ResetCause::SequenceNumber));
        for (peer_next_sequence, event) in [(u32::MAX, None), (1, None), (2, lost)] {
            let ack = Adjacency { peer_next_sequence, ..link.adjacency(AdjacencyOp::Ack) };
            assert_eq!(link.accept_ack(&ack, peer, Time::ZERO), event);
        }
    }
}
