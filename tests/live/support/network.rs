//! A lab that explains itself when its test fails.

use std::ops::Deref;

use anyhow::{Context, Result};
use api::{Action, FlowRow};
use lab::{Lab, Member, Role, Topology, UdpStream, wait_for};

use super::{PROGRAM, Wire};

pub(crate) struct TestLab {
    lab: Lab,
    topology: Topology,
}

impl TestLab {
    /// Routed by Linux alone, until nodes are started.
    pub(crate) fn new(topology: Topology) -> Result<Self> {
        let lab = Lab::build(topology.clone(), PROGRAM.as_ref())?;
        for (index, link) in topology.links.iter().enumerate() {
            // A veth takes frames from XDP only if it runs a program itself, or has GRO.
            if let Some(bridge) = lab.bridge(index) {
                for port in 1..=link.members.len() {
                    bridge.run(&format!("ethtool -K port{port} gro on"))?;
                }
            }
        }
        Ok(Self { lab, topology })
    }

    /// With every node started, and IFMP established between neighbours.
    pub(crate) fn running(topology: Topology, config: &str) -> Result<Self> {
        let lab = Self::new(topology)?;
        lab.start(config)?;
        lab.wait_for_adjacencies()?;
        Ok(lab)
    }

    /// Waits until the workers of each running node have what Linux has learnt, such as an ARP reply.
    pub(crate) fn catch_up(&self) -> Result<()> {
        // A node reads netlink before it answers, and its second answer waits for the workers.
        let mut running = self.nodes().filter(|node| node.pid().is_ok());
        running.try_for_each(|node| node.counters().and_then(|_| node.counters()).map(drop))
    }

    /// `member`'s own interface toward `peer`. Where cutthru runs, use [`Self::wiretap`].
    pub(crate) fn wire(&self, member: &str, peer: &str) -> Result<Wire> {
        Wire::open(self[member].namespace(), &self[member].port_to(peer).name)
    }

    /// Hears all that `member` sends on its link to `peer`; what is sent here goes to `member`.
    pub(crate) fn wiretap(&self, member: &str, peer: &str) -> Result<Wire> {
        let link = self[member].port_to(peer).link;
        let bridge = self.bridge(link).context("only a bridged link can be tapped")?;
        let members = &self.topology.links[link].members;
        let port = 1 + members.iter().take_while(|name| *name != member).count();
        Wire::open(bridge, &format!("port{port}"))
    }
}

impl Deref for TestLab {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl Drop for TestLab {
    /// The test runner shows this only if the test fails.
    fn drop(&mut self) {
        for node in self.nodes() {
            eprintln!("---- {} ----\n{}", node.name(), node.log());
            if let Ok(mut counters) = node.counters() {
                counters.retain(|_, count| *count > 0);
                eprintln!("{counters:?}");
            }
        }
    }
}

/// Puts a bridge on each link between nodes: a packet socket on a node sees nothing of AF_XDP.
pub(crate) fn tapped(mut topology: Topology) -> Topology {
    let hosts: Vec<String> = topology.named(Role::Host).map(str::to_owned).collect();
    for link in &mut topology.links {
        link.bridged |= !link.members.iter().any(|member| hosts.contains(member));
    }
    topology
}

/// Sends until `node` has swapped some of the stream, and returns its binding.
pub(crate) fn cut_through(stream: &mut UdpStream, node: &Member) -> Result<FlowRow> {
    wait_for(&format!("{} to cut the stream through", node.name()), || {
        stream.send(20)?;
        Ok(stream.flow_at(node)?.filter(|flow| flow.action == Action::Swap && flow.packets > 0))
    })
}
