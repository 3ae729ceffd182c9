//! The whole lab at one moment. The field names are the keys of `lab show --json`, and stay.

use std::net::Ipv4Addr;

use anyhow::Result;
use api::{Filter, FlowRow, NeighbourRow, Request};
use ipnet::Ipv4Net;
use serde::Serialize;

use crate::topology::subnet;
use crate::{Faults, FlowPath, Role, StandingLab, paths};

/// A lab's members, links and labelled flows.
#[derive(Debug, Serialize)]
pub struct Overview {
    pub members: Vec<MemberView>,
    pub links: Vec<LinkView>,
    pub flows: Vec<FlowPath>,
}

/// A host or node.
#[derive(Debug, Serialize)]
pub struct MemberView {
    pub name: String,
    pub role: Role,
    /// Whether cutthru runs on it.
    pub running: bool,
}

/// A link, and what is wrong with it.
#[derive(Debug, Serialize)]
pub struct LinkView {
    /// Counted from 1, as in the name of its bridge.
    pub number: usize,
    pub subnet: Ipv4Net,
    pub ends: Vec<LinkEnd>,
    /// It is not a plain veth pair.
    pub bridged: bool,
    /// At least two members have a carrier.
    pub up: bool,
    pub faults: Faults,
    /// What each node knows of the others on the link.
    pub adjacencies: Vec<Adjacency>,
}

/// One member's place on a link.
#[derive(Debug, Serialize)]
pub struct LinkEnd {
    pub member: String,
    pub port: String,
    pub address: Ipv4Addr,
}

/// One node's side of an IFMP adjacency, or one of its FANP neighbours.
#[derive(Debug, Serialize)]
pub struct Adjacency {
    pub node: String,
    /// "ifmp" or "fanp".
    pub protocol: String,
    pub state: String,
    pub peer: Option<Ipv4Addr>,
}

/// What one member says of its ports.
struct Report {
    name: String,
    running_ports: Vec<String>,
    neighbours: Option<Vec<NeighbourRow>>,
}

impl StandingLab {
    /// Asks every node in turn, so a flow that is changing may be seen half changed.
    pub fn overview(&self) -> Result<Overview> {
        let topology = &self.plan.topology;
        let reports = topology.members.iter().map(|(name, _)| self.report(name));
        let reports = reports.collect::<Result<Vec<_>>>()?;
        let mut tables = Vec::new();
        for node in topology.named(Role::Node) {
            let rows = self.ask::<FlowRow>(node, &Request::Flows(Filter::default()))?;
            tables.push((node, rows.unwrap_or_default()));
        }
        let member = |((name, role), report): (&(String, Role), &Report)| MemberView {
            name: name.clone(),
            role: *role,
            running: report.neighbours.is_some(),
        };
        Ok(Overview {
            members: topology.members.iter().zip(&reports).map(member).collect(),
            links: (0..topology.links.len()).map(|link| self.view(link, &reports)).collect(),
            flows: paths::follow(topology, &tables),
        })
    }

    /// One link, for which only its own members are asked.
    pub fn link_view(&self, link: usize) -> Result<LinkView> {
        let reports = self.plan.topology.links[link].members.iter().map(|name| self.report(name));
        Ok(self.view(link, &reports.collect::<Result<Vec<_>>>()?))
    }

    fn report(&self, member: &str) -> Result<Report> {
        Ok(Report {
            name: member.to_owned(),
            running_ports: self.namespace(member)?.running_interfaces()?,
            neighbours: self.ask(member, &Request::Neighbors)?,
        })
    }

    fn view(&self, link: usize, reports: &[Report]) -> LinkView {
        let topology = &self.plan.topology;
        let members = &topology.links[link].members;
        let (mut ends, mut adjacencies, mut carriers) = (Vec::new(), Vec::new(), 0);
        for report in members.iter().filter_map(|name| reports.iter().find(|r| r.name == *name)) {
            let port = topology.port_on(link, &report.name);
            carriers += usize::from(report.running_ports.contains(&port.name));
            // A node calls for a neighbour on a link to hosts too, but none is to be expected.
            let faces_a_node = port.peers.iter().any(|peer| topology.is_node(peer));
            let rows = report.neighbours.iter().flatten();
            let rows =
                rows.filter(|row| row.port == port.name && (faces_a_node || row.address.is_some()));
            adjacencies.extend(rows.map(|row| Adjacency {
                node: report.name.clone(),
                protocol: row.protocol.clone(),
                state: row.state.clone(),
                peer: row.address,
            }));
            ends.push(LinkEnd {
                member: report.name.clone(),
                port: port.name,
                address: port.address,
            });
        }
        LinkView {
            number: link + 1,
            subnet: subnet(link),
            ends,
            bridged: topology.links[link].bridged,
            up: carriers >= 2,
            faults: self.plan.faults[link],
            adjacencies,
        }
    }
}
