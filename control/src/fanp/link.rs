//! Neighbor Discovery on one port: addressing, timers, the table and the label range.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use shim_atm::{Label, LabelRange, Mac, ipv4};

use super::message::{Capabilities, Message, Object, Op};
use super::neighbor::{Action, Input, Neighbor};
use super::{DropReason, Event, Share, State};
use crate::Time;
use crate::config::{self, Fanp, FanpRole};
use crate::framing::Datagram;

/// The most neighbours that one multi-access port keeps.
pub const MAX_NEIGHBORS: usize = 256;

const ALL_NODES: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);
const DYNAMIC_LABELS: LabelRange = LabelRange { min: Label::FIRST_DYNAMIC, max: Label::MAX };
/// The HELLO and dead intervals, in resend intervals (appendix C, 2.2).
const HELLO_FACTOR: u32 = 2;
const DEAD_FACTOR: u32 = 3;

/// FANP on one port.
///
/// After `new` and after each `handle_*` call, drain `poll_transmit` and `poll_event`, and call
/// `handle_timeout` again at `poll_timeout`.
#[derive(Debug)]
pub struct Link {
    port: config::PortConfig,
    mac: Mac,
    address: Ipv4Addr,
    subnets: Vec<Ipv4Net>,
    /// The range that we advertise.
    labels: LabelRange,
    share: Share,
    last_id: u32,
    hello_deadline: Option<Time>,
    /// A point-to-point port always has exactly one.
    neighbors: Vec<Neighbor>,
    transmits: VecDeque<Vec<u8>>,
    events: VecDeque<Event>,
}

/// A row of `show neighbors`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborInfo {
    pub address: Ipv4Addr,
    pub state: State,
    pub local_id: u32,
    pub peer_id: Option<u32>,
    /// What the neighbour advertises.
    pub capabilities: Option<Capabilities>,
    /// What the neighbour advertises.
    pub range: Option<LabelRange>,
    /// What this node may hand out.
    pub share: Share,
}

impl Link {
    /// `None` if FANP is off on this port, or if the port has no address.
    ///
    /// `subnets` are the port's addresses with their prefix lengths; the first is our source.
    /// `seed` must differ from one start to the next, or neighbours cannot see the restart.
    pub fn new(
        port: &config::PortConfig,
        mac: Mac,
        subnets: Vec<Ipv4Net>,
        labels: LabelRange,
        seed: u64,
        now: Time,
    ) -> Option<Self> {
        let mut link = Self {
            port: port.clone(),
            mac,
            address: subnets.first()?.addr(),
            subnets,
            labels: labels.intersection(DYNAMIC_LABELS).unwrap_or(labels),
            share: Share::NoAgreement,
            last_id: fastrand::Rng::with_seed(seed).u32(..),
            hello_deadline: None,
            neighbors: Vec::new(),
            transmits: VecDeque::new(),
            events: VecDeque::new(),
        };
        match port.fanp {
            Fanp::Off => return None,
            Fanp::MultiAccess => link.send_hello(now),
            Fanp::PointToPoint => {
                link.neighbors.push(Neighbor::new(port.peer, now + link.resend_interval()));
                link.step(0, Input::Start, now);
            }
        }
        Some(link)
    }

    /// Takes the port's addresses after a change that has left the first one in place.
    pub(crate) fn set_subnets(&mut self, subnets: Vec<Ipv4Net>) {
        self.subnets = subnets;
    }

    pub fn handle_datagram(&mut self, datagram: &Datagram, now: Time) {
        if let Err(reason) = self.receive(datagram, now) {
            self.events.push_back(Event::Dropped(reason));
        }
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.hello_deadline.is_some_and(|at| at <= now) {
            self.send_hello(now);
        }
        let next_resend = now + self.resend_interval();
        for index in 0..self.neighbors.len() {
            let neighbor = &mut self.neighbors[index];
            let input = if neighbor.dead_deadline.is_some_and(|at| at <= now) {
                if self.port.fanp == Fanp::PointToPoint {
                    // Whatever replaces a silent neighbour may have other addresses.
                    neighbor.mac = None;
                }
                Input::DeadTimer
            } else if neighbor.resend_deadline <= now {
                Input::ResendTimer
            } else {
                continue;
            };
            neighbor.resend_deadline = next_resend;
            self.step(index, input, now);
        }
        self.neighbors.retain(|neighbor| neighbor.state != State::Idle);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let timers = self
            .neighbors
            .iter()
            .flat_map(|entry| [Some(entry.resend_deadline), entry.dead_deadline]);
        timers.chain([self.hello_deadline]).flatten().min()
    }

    /// The next whole Ethernet frame to send.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.transmits.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The neighbours whose address is known.
    pub fn neighbors(&self) -> impl Iterator<Item = NeighborInfo> {
        self.neighbors.iter().filter_map(|neighbor| {
            Some(NeighborInfo {
                address: neighbor.address?,
                state: neighbor.state,
                local_id: neighbor.local_id,
                peer_id: neighbor.peer.map(|peer| peer.id),
                capabilities: neighbor.peer.and_then(|peer| peer.capabilities),
                range: neighbor.peer.and_then(|peer| peer.range),
                share: self.share,
            })
        })
    }

    fn receive(&mut self, datagram: &Datagram, now: Time) -> Result<(), DropReason> {
        let message = Message::parse(datagram.payload)?;
        self.check_addresses(datagram)?;
        let index = self.entry_for(datagram.source, now)?;
        let neighbor = &mut self.neighbors[index];
        let (next, actions) = neighbor.transition(Input::Receive(&message))?;
        neighbor.address = Some(datagram.source);
        neighbor.mac = Some(datagram.source_mac);
        self.apply(index, next, actions, Some(&message), now);
        Ok(())
    }

    fn check_addresses(&self, datagram: &Datagram) -> Result<(), DropReason> {
        let &Datagram { source, source_mac, destination, .. } = datagram;
        let is_ours = |address| self.subnets.iter().any(|subnet| subnet.addr() == address);
        let for_us = match destination {
            // An edge node is a router too. In 2.3 the role only decides where HELLO is sent.
            ALL_NODES | ALL_ROUTERS | Ipv4Addr::BROADCAST => true,
            _ => is_ours(destination),
        };
        if !for_us {
            return Err(DropReason::NotForUs);
        }
        if is_ours(source) || source_mac.is_multicast() {
            return Err(DropReason::BadSource);
        }
        match self.port.peer {
            Some(peer) if peer == source => Ok(()),
            Some(_) => Err(DropReason::NotPeer),
            None if self.subnets.iter().any(|subnet| has_host(subnet, source)) => Ok(()),
            // An unnumbered port has no subnet to tell a neighbour by.
            None if self.subnets.iter().all(|subnet| subnet.prefix_len() == 32)
                && !matches!(source.octets(), [0 | 127 | 224.., ..]) =>
            {
                Ok(())
            }
            None => Err(DropReason::BadSource),
        }
    }

    fn entry_for(&mut self, source: Ipv4Addr, now: Time) -> Result<usize, DropReason> {
        if let Some(index) = self.neighbors.iter().position(|entry| entry.address == Some(source)) {
            return Ok(index);
        }
        match (self.port.fanp, self.neighbors.as_slice()) {
            // A newcomer may take over an unfinished handshake, which no timer would end.
            (Fanp::PointToPoint, [only]) if only.state != State::Operational => Ok(0),
            (Fanp::PointToPoint, _) => Err(DropReason::NotPeer),
            (_, table) if table.len() >= MAX_NEIGHBORS => Err(DropReason::TableFull),
            _ => {
                self.neighbors.push(Neighbor::new(Some(source), now + self.resend_interval()));
                Ok(self.neighbors.len() - 1)
            }
        }
    }

    /// Runs the table for an input that is not a message, and so cannot be refused.
    fn step(&mut self, index: usize, input: Input, now: Time) {
        if let Ok((next, actions)) = self.neighbors[index].transition(input) {
            self.apply(index, next, actions, None, now);
        }
    }

    fn apply(
        &mut self,
        index: usize,
        to: State,
        actions: &[Action],
        received: Option<&Message>,
        now: Time,
    ) {
        let dead_timer_runs = self.port.fanp == Fanp::MultiAccess || to == State::Operational;
        let dead_deadline = dead_timer_runs.then_some(now + self.resend_interval() * DEAD_FACTOR);
        let from = std::mem::replace(&mut self.neighbors[index].state, to);
        let address = self.neighbors[index].address;
        if from != to {
            self.events.extend(address.map(|address| Event::StateChanged { address, from, to }));
        }
        for &action in actions {
            let neighbor = &mut self.neighbors[index];
            match action {
                Action::NewLocalId => {
                    self.last_id = self.last_id.wrapping_add(1).max(1);
                    neighbor.local_id = self.last_id;
                }
                Action::StorePeerId => neighbor.peer = received.map(Into::into),
                Action::ForgetPeer => {
                    neighbor.peer = None;
                    self.events.extend(address.map(|address| Event::ResetPeer { address }));
                }
                Action::RestartDeadTimer => neighbor.dead_deadline = dead_deadline,
                Action::Send(op) if received.is_none() || neighbor.may_reply(now) => {
                    self.send(index, op);
                }
                Action::Send(_) => self.events.push_back(Event::Dropped(DropReason::RateLimited)),
            }
        }
        let share = self.share_with(&self.neighbors[index]);
        if std::mem::replace(&mut self.share, share) != share {
            self.events.push_back(Event::Labels(share));
        }
    }

    fn share_with(&self, neighbor: &Neighbor) -> Share {
        let (Fanp::PointToPoint, State::Operational, Some(address), Some(peer)) =
            (self.port.fanp, neighbor.state, neighbor.address, neighbor.peer)
        else {
            return Share::NoAgreement;
        };
        // We never set the B flag, so the range is always divided.
        self.labels
            .intersection(peer.range.unwrap_or(self.labels))
            .and_then(|agreed| half(agreed, self.address < address))
            .and_then(|half| half.intersection(DYNAMIC_LABELS))
            .map_or(Share::NothingLeft, Share::Half)
    }

    fn send(&mut self, index: usize, op: Op) {
        let neighbor = &self.neighbors[index];
        let mut objects = Vec::new();
        if op.carries_objects() {
            // Neither DC-mode nor IC-mode is implemented.
            objects.push(Object::Capability(Capabilities::default()));
            if self.port.fanp == Fanp::PointToPoint {
                objects.push(Object::VcidRange(self.labels));
            }
        }
        // No Peer ID is stored in the states that send INIT, so its Receiver ID is zero (3.1).
        let receiver_id = neighbor.peer.map_or(0, |peer| peer.id);
        let message = Message { op, sender_id: neighbor.local_id, receiver_id, objects };
        match (neighbor.address.zip(neighbor.mac), self.port.peer) {
            (Some((address, mac)), _) => self.transmit(&message, address, mac),
            (None, Some(peer)) => self.transmit(&message, peer, Mac::BROADCAST),
            (None, None) => self.transmit(&message, ALL_NODES, Mac::of_group(ALL_NODES)),
        }
    }

    /// Both roles repeat HELLO, as 2.3 says; 2.4 gives the timer to core routers alone.
    fn send_hello(&mut self, now: Time) {
        let group = match self.port.fanp_role {
            FanpRole::Core => ALL_NODES,
            FanpRole::Edge => ALL_ROUTERS,
        };
        let hello = Message { op: Op::Hello, sender_id: 0, receiver_id: 0, objects: Vec::new() };
        self.transmit(&hello, group, Mac::of_group(group));
        self.hello_deadline = Some(now + self.resend_interval() * HELLO_FACTOR);
    }

    fn transmit(&mut self, message: &Message, destination: Ipv4Addr, destination_mac: Mac) {
        let datagram = Datagram {
            source_mac: self.mac,
            destination_mac,
            source: self.address,
            destination,
            protocol: ipv4::FANP,
            ttl: 1,
            payload: &message.emit(),
        };
        self.transmits.push_back(datagram.emit(self.port.default_channel));
    }

    fn resend_interval(&self) -> Duration {
        Duration::from_secs(self.port.fanp_resend.max(1).into())
    }
}

/// One half of a range (3.2.3). The draft's formula for the midpoint omits the minimum.
fn half(LabelRange { min, max }: LabelRange, lower: bool) -> Option<LabelRange> {
    let middle = min.bits() + max.bits().checked_sub(min.bits() + 1)? / 2;
    Some(if lower {
        LabelRange { min, max: Label::from_bits(middle) }
    } else {
        LabelRange { min: Label::from_bits(middle + 1), max }
    })
}

/// A /31 has no network or broadcast address.
fn has_host(subnet: &Ipv4Net, address: Ipv4Addr) -> bool {
    let reserved = [subnet.network(), subnet.broadcast()];
    subnet.contains(&address) && (subnet.prefix_len() >= 31 || !reserved.contains(&address))
}
