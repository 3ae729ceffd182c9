//! A host that speaks just enough IFMP to misbehave.

use std::net::Ipv4Addr;

use anyhow::Context;
use api::ListedNeighbour;
use control::config::DefaultChannel;
use control::framing::Datagram;
use control::ifmp::message::{Adjacency, AdjacencyOp, Body, Message, Redirection};
use shim_atm::ipv4;

use super::load::Source;
use crate::support::*;

const INSTANCE: u32 = 7;

pub(super) struct Peer {
    pub(super) source: Source,
    node_instance: u32,
    sequence: u32,
}

impl Peer {
    pub(super) fn establish(lab: &TestLab, host: &str, node: &str) -> Result<Self> {
        let source = Source::new(lab, host, node)?;
        let syn = source.wire.expect("a SYN", |frame| adjacency(frame).is_some())?;
        let node_instance = adjacency(&syn).context("not IFMP")?.sender_instance;
        let peer = Self { source, node_instance, sequence: 0 };
        peer.send_adjacency(AdjacencyOp::SynAck, node_instance)?;
        wait_until("the adjacency", || lab[node].is_adjacent_to(&lab[host]))?;
        // This peer answers no probe. Until the node gives up on an answer, it keeps the peer's
        // labels from its engines.
        wait_until("the node to take the link on trust", || {
            let rows: Vec<ListedNeighbour> = lab[node].show("neighbors")?;
            let mut links = rows.iter().filter_map(|row| row.framing.as_ref());
            Ok(links.all(|link| link.outgoing != "probing"))
        })?;
        Ok(peer)
    }

    pub(super) fn send_adjacency(&self, op: AdjacencyOp, peer_instance: u32) -> Result<()> {
        self.send_message(&Message::Adjacency(Adjacency {
            op,
            sender_instance: INSTANCE,
            peer_instance,
            peer_identity: self.source.far.address,
            peer_next_sequence: 0,
            // So long that no test needs a second ACK.
            max_ack_interval: u8::MAX,
            addresses: vec![self.source.near.address],
        }))
    }

    pub(super) fn send(&mut self, body: Body) -> Result<()> {
        let (peer_instance, sequence) = (self.node_instance, self.sequence);
        self.sequence += 1;
        let message = Redirection { sender_instance: INSTANCE, peer_instance, sequence, body };
        self.send_message(&Message::Redirection(message))
    }

    /// What the node has sent since the last call.
    pub(super) fn heard(&self) -> Result<Vec<Message>> {
        Ok(self.source.wire.drain()?.iter().filter_map(|frame| message(frame)).collect())
    }

    fn send_message(&self, message: &Message) -> Result<()> {
        let Source { wire, near, far } = &self.source;
        let destination = match message {
            Message::Adjacency(_) => Ipv4Addr::BROADCAST,
            Message::Redirection(_) => far.address,
        };
        let datagram = Datagram {
            source_mac: near.mac,
            destination_mac: far.mac,
            source: near.address,
            destination,
            protocol: ipv4::IFMP,
            ttl: 1,
            payload: &message.emit(near.address, destination),
        };
        wire.send(&datagram.emit(DefaultChannel::Ethernet))
    }
}

fn message(frame: &[u8]) -> Option<Message> {
    let datagram = Datagram::parse(frame).filter(|datagram| datagram.protocol == ipv4::IFMP)?;
    Message::parse(datagram.source, datagram.destination, datagram.payload).ok()
}

fn adjacency(frame: &[u8]) -> Option<Adjacency> {
    match message(frame)? {
        Message::Adjacency(message) => Some(message),
        Message::Redirection(_) => None,
    }
}
