//! The shape of a simulated network, and the addresses in it.

use std::net::Ipv4Addr;

use dataplane::PortId;
use ipnet::Ipv4Net;
use shim_atm::Mac;

/// The last byte of a host's IP and MAC addresses.
const HOST: u8 = 254;

/// Nodes, numbered from 0, and the Ethernet segments between them. A segment with only one node
/// has a host on it. Segment `s` is 10.s.0/24, where `s` takes two bytes.
#[derive(Clone, Debug)]
pub struct Topology {
    segments: Vec<Vec<Attachment>>,
    ports: Vec<Vec<Attachment>>,
}

/// A node's port on a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Attachment {
    pub node: usize,
    pub port: PortId,
    pub segment: usize,
    station: u8,
}

impl Topology {
    /// Takes the nodes on each segment.
    pub fn new(segments: impl IntoIterator<Item = Vec<usize>>) -> Self {
        let mut ports = Vec::<Vec<Attachment>>::new();
        let mut attach = |segment, station, node: usize| {
            ports.resize(ports.len().max(node + 1), Vec::new());
            let new = Attachment { node, port: PortId(ports[node].len() as u8), segment, station };
            ports[node].push(new);
            new
        };
        let segments = segments.into_iter().enumerate().map(|(segment, nodes)| {
            (1..HOST).zip(nodes).map(|(station, node)| attach(segment, station, node)).collect()
        });
        Self { segments: segments.collect(), ports }
    }

    /// With a host at each end.
    pub fn chain(nodes: usize) -> Self {
        let links = (1..nodes).map(|node| vec![node - 1, node]);
        Self::new([vec![0], vec![nodes - 1]].into_iter().chain(links))
    }

    /// Two ways from node 0 to node 3, with hosts on those two and on node 1.
    pub fn diamond() -> Self {
        Self::new([&[0][..], &[3], &[1], &[0, 1], &[0, 2], &[1, 3], &[2, 3]].map(<[_]>::to_vec))
    }

    /// Nodes 1 to 3 share a LAN, and node 0 hangs off node 1.
    pub fn shared_lan() -> Self {
        Self::new([&[0][..], &[2], &[3], &[0, 1], &[1, 2, 3]].map(<[_]>::to_vec))
    }

    pub fn nodes(&self) -> usize {
        self.ports.len()
    }

    pub fn segments(&self) -> &[Vec<Attachment>] {
        &self.segments
    }

    pub fn ports(&self, node: usize) -> &[Attachment] {
        &self.ports[node]
    }

    /// The ports that face a host.
    pub fn edges(&self) -> impl Iterator<Item = Attachment> {
        self.segments.iter().filter(|ports| ports.len() == 1).flatten().copied()
    }

    /// The ports that face other nodes.
    pub fn trunks(&self) -> impl Iterator<Item = Attachment> {
        self.segments.iter().filter(|ports| ports.len() > 1).flatten().copied()
    }

    /// The other nodes' ports on the same segment.
    pub fn neighbours(&self, of: Attachment) -> impl Iterator<Item = Attachment> {
        self.segments[of.segment].iter().copied().filter(move |&other| other != of)
    }

    /// The two ends of each link on the cheapest way between two nodes, given each segment's cost.
    pub fn path(&self, from: usize, to: usize, costs: &[u32]) -> Vec<(Attachment, Attachment)> {
        let mut best = vec![(u32::MAX, None); self.nodes()];
        best[to].0 = 0;
        for _ in 1..self.nodes() {
            for near in self.trunks() {
                for far in self.neighbours(near) {
                    let cost = best[far.node].0.saturating_add(costs[near.segment]);
                    if cost < best[near.node].0 {
                        best[near.node] = (cost, Some((near, far)));
                    }
                }
            }
        }
        std::iter::successors(best[from].1, |(_, far)| best[far.node].1).collect()
    }
}

impl Attachment {
    pub fn address(self) -> Ipv4Addr {
        let [high, low] = (self.segment as u16).to_be_bytes();
        Ipv4Addr::new(10, high, low, self.station)
    }

    /// The address, with the segment's prefix length.
    pub fn network(self) -> Ipv4Net {
        Ipv4Net::new_assert(self.address(), 24)
    }

    pub fn mac(self) -> Mac {
        let [a, b, c, d] = self.address().octets();
        Mac([2, 0, a, b, c, d])
    }

    /// The IP and MAC addresses of the host that this port faces.
    pub fn host(self) -> (Ipv4Addr, Mac) {
        let host = Self { station: HOST, ..self };
        (host.address(), host.mac())
    }
}
