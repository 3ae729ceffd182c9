//! What an onlooker can learn from IFMP about the flow behind each label.
//!
//! A label means what the downstream node last said it means. It is forgotten when the upstream
//! node acknowledges a Reclaim, when either node resets the link, or when its lifetime is over.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use control::ifmp::message::{AdjacencyOp, Body, Message, Redirection};
use shim_atm::{FlowId, Label, Mac, ipv4};

use crate::Packet;

/// The upstream node starts a lifetime later than we do, and its last frames take time to arrive.
const GRACE: Duration = Duration::from_secs(5);
/// Both directions of a link, each with a node's default `max-flows`.
const MAX_BINDINGS: usize = 2 << 20;
const MAX_NODES: usize = 1 << 16;
const LOWEST: Mac = Mac([0; 6]);
const HIGHEST: Mac = Mac::BROADCAST;

pub(crate) struct Bindings {
    /// By upstream node, label and downstream node.
    labels: BTreeMap<(Mac, Label, Mac), Binding>,
    /// Each node's latest instance number, which changes when it resets the link.
    instances: BTreeMap<Node, u32>,
    limit: usize,
}

type Node = (Ipv4Addr, Mac);

struct Binding {
    flow: FlowId,
    expires: Duration,
    /// The two nodes, and their instances at the time of the Redirect.
    ends: [(Node, u32); 2],
}

impl Default for Bindings {
    fn default() -> Self {
        Self { labels: BTreeMap::new(), instances: BTreeMap::new(), limit: MAX_BINDINGS }
    }
}

impl Bindings {
    /// The flow that `label` stands for between this frame's two MAC addresses.
    pub(crate) fn flow(&self, packet: &Packet<'_>, label: Label) -> Option<FlowId> {
        let upstream = packet.source?;
        let (first, last) = unicast(packet).map_or((LOWEST, HIGHEST), |mac| (mac, mac));
        let mut candidates = self.labels.range((upstream, label, first)..=(upstream, label, last));
        candidates.find_map(|(_, binding)| self.holds(binding, packet.time).then_some(binding.flow))
    }

    /// No node sends from the unspecified address, so only a Redirect or a Reclaim Ack ends it.
    pub(super) fn assume(&mut self, upstream: Mac, downstream: Mac, label: Label, flow: FlowId) {
        self.make_room();
        let ends = [upstream, downstream].map(|mac| ((Ipv4Addr::UNSPECIFIED, mac), 0));
        let binding = Binding { flow, expires: Duration::MAX, ends };
        self.labels.insert((upstream, label, downstream), binding);
    }

    pub(crate) fn learn(&mut self, packet: &Packet<'_>, ip: ipv4::Header<'_>, message: &Message) {
        let Some(source) = packet.source else { return };
        let sender = (ip.source(), source);
        match message {
            // An RSTACK echoes the instances of the message that it answers.
            Message::Adjacency(message) if message.op == AdjacencyOp::RstAck => {}
            Message::Adjacency(message) => self.set_instance(sender, message.sender_instance),
            Message::Redirection(message) => {
                self.set_instance(sender, message.sender_instance);
                if let Some(mac) = unicast(packet).or_else(|| self.mac_of(ip.destination())) {
                    self.apply(packet.time, sender, (ip.destination(), mac), message);
                }
            }
        }
    }

    fn apply(&mut self, now: Duration, sender: Node, peer: Node, message: &Redirection) {
        match &message.body {
            Body::Redirect(elements) => {
                self.set_instance(peer, message.peer_instance);
                let ends = [(sender, message.sender_instance), (peer, message.peer_instance)];
                for element in &elements.valid {
                    self.make_room();
                    let expires = now + Duration::from_secs(element.lifetime.into()) + GRACE;
                    let binding = Binding { flow: element.flow, expires, ends };
                    self.labels.insert((peer.1, element.label, sender.1), binding);
                }
            }
            Body::ReclaimAck(elements) => {
                for element in &elements.valid {
                    let key = (sender.1, element.label, peer.1);
                    if self.labels.get(&key).is_some_and(|binding| binding.flow == element.flow) {
                        self.labels.remove(&key);
                    }
                }
            }
            _ => {}
        }
    }

    fn holds(&self, binding: &Binding, now: Duration) -> bool {
        let unchanged =
            |(node, then): &(Node, u32)| self.instances.get(node).is_none_or(|now| now == then);
        now <= binding.expires && binding.ends.iter().all(unchanged)
    }

    /// For Linux cooked captures, which lack the destination MAC.
    fn mac_of(&self, address: Ipv4Addr) -> Option<Mac> {
        self.instances.range((address, LOWEST)..=(address, HIGHEST)).next().map(|(node, _)| node.1)
    }

    fn set_instance(&mut self, node: Node, instance: u32) {
        if self.instances.len() >= MAX_NODES {
            self.instances.clear();
        }
        self.instances.insert(node, instance);
    }

    /// At the limit, forgets the half of the bindings that expire first.
    fn make_room(&mut self) {
        if self.labels.len() >= self.limit {
            let mut times: Vec<_> = self.labels.values().map(|binding| binding.expires).collect();
            let median = *times.select_nth_unstable(self.limit / 2).1;
            self.labels.retain(|_, binding| binding.expires > median);
        }
    }
}

fn unicast(packet: &Packet<'_>) -> Option<Mac> {
    packet.destination.filter(|mac| !mac.is_multicast())
}

#[cfg(test)]
mod tests {
    use control::ifmp::message::Element;

    use super::*;

    #[test]
    fn a_full_table_forgets_what_expires_first() {
        let node = (Ipv4Addr::LOCALHOST, LOWEST);
        let mut bindings = Bindings { limit: 10, ..Bindings::default() };
        for lifetime in 100..200 {
            let label = Label::from_bits(lifetime.into());
            let body =
                Body::Redirect(vec![Element { flow: FlowId::TYPE0, label, lifetime }].into());
            let message = Redirection { sender_instance: 1, peer_instance: 1, sequence: 0, body };
            bindings.apply(Duration::ZERO, node, node, &message);
            assert!(bindings.labels.len() <= 10);
        }
        let packet = Packet { source: Some(LOWEST), ..Packet::default() };
        let known = [100, 198, 199].map(|bits| bindings.flow(&packet, Label::from_bits(bits)));
        assert_eq!(known, [None, Some(FlowId::TYPE0), Some(FlowId::TYPE0)]);
    }
}
