//! One Ethernet segment in virtual time. Node `n` has the address 10.0.0.`n`, from 1 up.

use std::collections::BTreeMap;
use std::iter;
use std::net::Ipv4Addr;

use control::Time;
use control::fanp::{Link, State};
use control::framing::Datagram;

use crate::{address, mac};

/// So long that the limit on replies plays no part.
pub(crate) const LATENCY: Time = Time::from_millis(500);

pub(crate) trait Node {
    fn receive(&mut self, datagram: &Datagram, now: Time);
    fn deadline(&self) -> Option<Time>;
    fn expire(&mut self, now: Time);
    fn take_frames(&mut self) -> Vec<Vec<u8>>;
    /// The state, Local ID and Peer ID, unless the neighbour is Idle.
    fn entry(&self, neighbor: Ipv4Addr) -> Option<(State, u32, Option<u32>)>;
}

#[derive(Default)]
pub(crate) struct Network {
    pub now: Time,
    /// In place of [`LATENCY`].
    pub latency: Option<Time>,
    /// The chance of each fault, for each frame and receiver: loss, duplication and delay.
    pub fault_rate: f64,
    nodes: BTreeMap<u8, Box<dyn Node>>,
    /// By time of arrival, then by order of sending.
    in_flight: BTreeMap<(Time, u64), (u8, Vec<u8>)>,
    sent: u64,
    rng: Option<fastrand::Rng>,
}

impl Network {
    pub(crate) fn faulty(fault_rate: f64, seed: u64) -> Self {
        Self { fault_rate, rng: Some(fastrand::Rng::with_seed(seed)), ..Self::default() }
    }

    /// Starts or restarts a node.
    pub(crate) fn start(&mut self, host: u8, node: Box<dyn Node>) {
        self.nodes.insert(host, node);
    }

    pub(crate) fn kill(&mut self, host: u8) {
        self.nodes.remove(&host);
    }

    pub(crate) fn inject(&mut self, to: u8, frame: Vec<u8>, delay: Time) {
        self.sent += 1;
        self.in_flight
            .insert((self.now + self.latency.unwrap_or(LATENCY) + delay, self.sent), (to, frame));
    }

    pub(crate) fn run(&mut self, duration: Time) {
        let end = self.now + duration;
        loop {
            self.collect_frames();
            let arrival = self.in_flight.first_key_value().map(|(&(at, _), _)| at);
            let deadlines = self.nodes.values().filter_map(|node| node.deadline());
            let Some(now) = deadlines.chain(arrival).min().filter(|&at| at <= end) else { break };
            self.now = now;
            if arrival != Some(now) {
                self.nodes.values_mut().for_each(|node| node.expire(now));
            } else if let Some((_, (to, frame))) = self.in_flight.pop_first()
                && let Some(node) = self.nodes.get_mut(&to)
            {
                node.receive(&Datagram::parse(&frame).unwrap(), now);
            }
        }
        self.now = end;
    }

    pub(crate) fn is_quiet(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub(crate) fn entry(&self, host: u8, neighbor: u8) -> Option<(State, u32, Option<u32>)> {
        self.nodes[&host].entry(address(neighbor))
    }

    /// Both Local IDs, if each node is Operational and holds the other's.
    pub(crate) fn adjacency(&self, a: u8, b: u8) -> Option<(u32, u32)> {
        let ((_, ours, _), (_, theirs, _)) = (self.entry(a, b)?, self.entry(b, a)?);
        let agreed = self.entry(a, b)? == (State::Operational, ours, Some(theirs))
            && self.entry(b, a)? == (State::Operational, theirs, Some(ours));
        agreed.then_some((ours, theirs))
    }

    fn collect_frames(&mut self) {
        let hosts: Vec<u8> = self.nodes.keys().copied().collect();
        let frames: Vec<_> = self.nodes.values_mut().flat_map(|node| node.take_frames()).collect();
        for frame in frames {
            let Datagram { source_mac, destination_mac, .. } = Datagram::parse(&frame).unwrap();
            for &host in hosts.iter().filter(|&&host| mac(host) != source_mac) {
                if destination_mac.is_multicast() || destination_mac == mac(host) {
                    let copies = if self.fault().is_some() { 2 } else { 1 };
                    (0..copies).for_each(|_| self.carry(host, frame.clone()));
                }
            }
        }
    }

    fn carry(&mut self, to: u8, frame: Vec<u8>) {
        if self.fault().is_none() {
            // Long enough to be overtaken by the sender's next periodic message.
            let delay = self.fault().map_or(0, |rng| rng.u64(..45_000));
            self.inject(to, frame, Time::from_millis(delay));
        }
    }

    fn fault(&mut self) -> Option<&mut fastrand::Rng> {
        let rng = self.rng.as_mut()?;
        (rng.f64() < self.fault_rate).then_some(rng)
    }
}

impl Node for Link {
    fn receive(&mut self, datagram: &Datagram, now: Time) {
        self.handle_datagram(datagram, now);
    }

    fn deadline(&self) -> Option<Time> {
        self.poll_timeout()
    }

    fn expire(&mut self, now: Time) {
        self.handle_timeout(now);
        assert!(self.poll_timeout() > Some(now), "a timer was not rearmed");
    }

    fn take_frames(&mut self) -> Vec<Vec<u8>> {
        iter::from_fn(|| self.poll_transmit()).collect()
    }

    fn entry(&self, neighbor: Ipv4Addr) -> Option<(State, u32, Option<u32>)> {
        let info = self.neighbors().find(|info| info.address == neighbor)?;
        Some((info.state, info.local_id, info.peer_id))
    }
}
