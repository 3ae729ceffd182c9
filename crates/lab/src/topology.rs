//! The plan of a lab: who is linked to whom, and the addresses and routes that follow from it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;

use config::LabFile;
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use shim_atm::Mac;

/// Set aside for benchmarks by RFC 2544. Link `k`, counted from 1, is its `k`th /24.
const ADDRESSES: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const PREFIX_LEN: u8 = 24;

/// Hosts and nodes, and the links between them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Topology {
    /// The hosts and nodes, by name.
    pub members: Vec<(String, Role)>,
    /// Their order decides the ports' names and addresses.
    pub links: Vec<Link>,
}

/// What a member of a lab is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Plain Linux that does not forward.
    Host,
    /// A Linux router, on which cutthru can be started.
    Node,
}

/// A veth pair or a bridge, and the members that it joins.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    /// The names of those on the link.
    pub members: Vec<String>,
    /// Through a bridge in a namespace of its own. Only two members can do without.
    pub bridged: bool,
    /// The MTU of every interface on the link.
    pub mtu: u16,
    /// The number of queues of each of those interfaces.
    pub queues: u16,
}

/// One member's interface on one link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberPort {
    /// `eth1`, `eth2` and so on, in the order of the member's links.
    pub name: String,
    /// An index into [`Topology::links`].
    pub link: usize,
    pub address: Ipv4Addr,
    pub subnet: Ipv4Net,
    pub mac: Mac,
    /// The other members on the link.
    pub peers: Vec<String>,
}

/// One of a member's static routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub to: Ipv4Net,
    pub via: Ipv4Addr,
}

impl Topology {
    /// Of each role.
    pub const MAX_MEMBERS: usize = LabFile::MAX_MEMBERS;
    pub const MAX_LINKS: usize = LabFile::MAX_LINKS;

    /// A link of more than two members is a LAN.
    pub fn new(hosts: &[&str], nodes: &[&str], links: &[&[&str]]) -> Self {
        let hosts = hosts.iter().map(|&name| (name.to_owned(), Role::Host));
        let nodes = nodes.iter().map(|&name| (name.to_owned(), Role::Node));
        let links = links.iter().map(|members| Link::new(members)).collect();
        Self { members: hosts.chain(nodes).collect(), links }
    }

    /// `host1 - edge1 - core - edge2 - host2`. Several cores are numbered; a lone node is `core`.
    pub fn chain(len: usize) -> Self {
        let name = |position| match (position, len) {
            (1, 1) | (2, 3) => "core".to_owned(),
            (1, _) => "edge1".to_owned(),
            _ if position == len => "edge2".to_owned(),
            _ => format!("core{}", position - 1),
        };
        let names: Vec<String> = (1..=len).map(name).collect();
        let nodes: Vec<&str> = names.iter().map(String::as_str).collect();
        let line = [&["host1"], &nodes[..], &["host2"]].concat();
        Self::new(&["host1", "host2"], &nodes, &line.windows(2).collect::<Vec<_>>())
    }

    pub fn named(&self, role: Role) -> impl Iterator<Item = &str> {
        self.members.iter().filter(move |member| member.1 == role).map(|member| member.0.as_str())
    }

    pub(crate) fn is_node(&self, member: &str) -> bool {
        self.named(Role::Node).any(|node| node == member)
    }

    /// The port that one of a link's members has on it.
    pub(crate) fn port_on(&self, link: usize, member: &str) -> MemberPort {
        let port = self.ports(member).into_iter().find(|port| port.link == link);
        port.unwrap_or_else(|| panic!("{member} is not on link {link}"))
    }

    pub fn ports(&self, member: &str) -> Vec<MemberPort> {
        let port = |(link, number)| {
            let address = self.address(link, member);
            let [a, b, c, d] = address.octets();
            let mut peers = self.links[link].members.clone();
            peers.retain(|peer| peer != member);
            let mac = Mac([0x02, 0, a, b, c, d]);
            MemberPort {
                name: format!("eth{number}"),
                link,
                address,
                subnet: subnet(link),
                mac,
                peers,
            }
        };
        self.links_of(member).zip(1..).map(port).collect()
    }

    /// Shortest paths to every other link; of equal ones, the one that starts on the earliest link.
    /// A host's first router is its default gateway.
    pub fn routes(&self, member: &str) -> Vec<Route> {
        let nodes: BTreeSet<&str> = self.named(Role::Node).collect();
        let mut gateways: BTreeMap<usize, Option<Ipv4Addr>> =
            self.links_of(member).map(|link| (link, None)).collect();
        let mut frontier: VecDeque<usize> = self.links_of(member).collect();
        let mut visited = BTreeSet::from([member]);
        let mut first_router = None;
        while let Some(link) = frontier.pop_front() {
            for router in &self.links[link].members {
                if !nodes.contains(router.as_str()) || !visited.insert(router) {
                    continue;
                }
                let via = gateways[&link].unwrap_or(self.address(link, router));
                first_router.get_or_insert(via);
                for next in self.links_of(router) {
                    gateways.entry(next).or_insert_with(|| {
                        frontier.push_back(next);
                        Some(via)
                    });
                }
            }
        }
        let default = first_router.filter(|_| !nodes.contains(member));
        let specific = gateways.into_iter().filter(|&(_, via)| via != default);
        let specific = specific.filter_map(|(link, via)| Some((subnet(link), via?)));
        let routes = default.map(|via| (Ipv4Net::default(), via)).into_iter().chain(specific);
        routes.map(|(to, via)| Route { to, via }).collect()
    }

    pub(crate) fn links_of(&self, member: &str) -> impl Iterator<Item = usize> {
        let joins = move |link: &usize| self.links[*link].members.iter().any(|name| name == member);
        (0..self.links.len()).filter(joins)
    }

    /// A link's members are numbered from 1, in the order given.
    pub(crate) fn address(&self, link: usize, member: &str) -> Ipv4Addr {
        let before = self.links[link].members.iter().take_while(|name| *name != member).count();
        Ipv4Addr::from_bits(subnet(link).addr().to_bits() + before as u32 + 1)
    }
}

impl Link {
    pub fn new(members: &[&str]) -> Self {
        let members: Vec<_> = members.iter().map(|&name| name.to_owned()).collect();
        Self { bridged: members.len() != 2, members, mtu: 1500, queues: 1 }
    }
}

/// The first and last of the lab's addresses that lie beyond the subnets of this many links.
pub(crate) fn spare_addresses(links: usize) -> [Ipv4Addr; 2] {
    [subnet(links).addr(), Ipv4Net::new_assert(ADDRESSES, 15).broadcast()]
}

pub(crate) fn subnet(link: usize) -> Ipv4Net {
    let offset = (link as u32 + 1) << (32 - PREFIX_LEN);
    Ipv4Net::new_assert(Ipv4Addr::from_bits(ADDRESSES.to_bits() + offset), PREFIX_LEN)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routes(topology: &Topology, member: &str) -> Vec<String> {
        topology.routes(member).iter().map(|route| format!("{} {}", route.to, route.via)).collect()
    }

    #[test]
    fn a_chain_names_its_edges_and_cores() {
        let names = |len| Topology::chain(len).named(Role::Node).collect::<Vec<_>>().join(" ");
        assert_eq!(names(1), "core");
        assert_eq!(names(2), "edge1 edge2");
        assert_eq!(names(3), "edge1 core edge2");
        assert_eq!(names(4), "edge1 core1 core2 edge2");
    }

    #[test]
    fn ports_and_addresses_follow_the_order_of_the_links() {
        let ports = Topology::chain(3).ports("core");
        let describe = |port: &MemberPort| format!("{} {} {}", port.name, port.address, port.mac);
        assert_eq!(describe(&ports[0]), "eth1 198.18.2.2 02:00:c6:12:02:02");
        assert_eq!(describe(&ports[1]), "eth2 198.18.3.1 02:00:c6:12:03:01");
    }

    #[test]
    fn the_last_link_is_still_in_the_benchmarking_range() {
        assert_eq!(subnet(Topology::MAX_LINKS - 1).to_string(), "198.19.244.0/24");
    }

    #[test]
    fn a_host_needs_only_a_default_route() {
        assert_eq!(routes(&Topology::chain(3), "host2"), ["0.0.0.0/0 198.18.4.1"]);
    }

    #[test]
    fn routes_take_the_short_way_round_a_ring() {
        let links: [&[&str]; 5] = [&["a", "b"], &["b", "c"], &["c", "d"], &["d", "e"], &["e", "a"]];
        assert_eq!(
            routes(&Topology::new(&[], &["a", "b", "c", "d", "e"], &links), "a"),
            ["198.18.2.0/24 198.18.1.2", "198.18.3.0/24 198.18.1.2", "198.18.4.0/24 198.18.5.1"]
        );
    }

    #[test]
    fn no_route_leads_through_a_host() {
        let topology = Topology::new(&["h"], &["a", "b"], &[&["a", "h"], &["h", "b"]]);
        assert_eq!(topology.routes("a"), []);
    }

    #[test]
    fn a_host_on_a_lan_uses_the_router_that_leads_there() {
        let links: [&[&str]; 3] = [&["h", "a", "b"], &["a", "x"], &["b", "y"]];
        assert_eq!(
            routes(&Topology::new(&["h", "x", "y"], &["a", "b"], &links), "h"),
            ["0.0.0.0/0 198.18.1.2", "198.18.3.0/24 198.18.1.3"]
        );
    }
}
