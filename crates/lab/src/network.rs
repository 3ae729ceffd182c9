//! Builds a topology out of namespaces, veth pairs and bridges.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Index;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::Result;

use crate::inventory::Inventory;
use crate::namespace::{self, Namespace};
use crate::plan::Plan;
use crate::{Link, Member, MemberPort, Role, Routing, Topology, bridge, ospf, tool, wait};

/// Up to this many nodes, Linux's TTL of 64 crosses any lab.
const NODES_WITHIN_DEFAULT_TTL: usize = 63;

/// A network that exists until it is dropped. `lab["core"]` is the member of that name.
#[derive(Debug)]
pub struct Lab {
    // First, so that every process has ended by the time its member is dropped.
    inventory: Inventory,
    topology: Topology,
    members: Vec<Member>,
    bridges: BTreeMap<usize, Namespace>,
}

impl Lab {
    /// Builds a lab under a name that no other has. `program` is the `cutthru` for its nodes.
    ///
    /// From here on, Ctrl-C is reported through [`check_interrupt`](super::check_interrupt).
    pub fn build(topology: Topology, program: &Path) -> Result<Self> {
        static BUILT: AtomicU32 = AtomicU32::new(0);
        let number = BUILT.fetch_add(1, Ordering::Relaxed);
        Self::build_named(&format!("cutthru-{}-{number}", std::process::id()), topology, program)
    }

    /// Builds a lab whose namespaces are called `name-member`.
    pub fn build_named(name: &str, topology: Topology, program: &Path) -> Result<Self> {
        Self::build_routed(name, topology, Routing::Static, program)
    }

    /// As [`Self::build_named`]. With OSPF it returns once every node has its shortest paths.
    pub fn build_routed(
        name: &str,
        topology: Topology,
        routing: Routing,
        program: &Path,
    ) -> Result<Self> {
        namespace::require_root()?;
        let bird = (routing == Routing::Ospf).then(|| tool::BIRD.find()).transpose()?;
        wait::catch_interrupts();
        let inventory = Inventory::create(name)?;
        let mut members = Vec::new();
        for (name, role) in &topology.members {
            wait::check_interrupt()?;
            let namespace = inventory.add_namespace(name)?;
            tune(&namespace, *role, &topology)?;
            let (ports, files) = (topology.ports(name), inventory.directory().join(name));
            members.push(Member::new(name, *role, namespace, ports, program, files));
        }
        let mut bridges = BTreeMap::new();
        for (index, _) in topology.links.iter().enumerate().filter(|(_, link)| link.bridged) {
            bridges.insert(index, inventory.add_namespace(&bridge::name(index))?);
        }
        let lab = Self { inventory, topology, members, bridges };
        lab.lay_cables()?;
        lab.members.iter().try_for_each(|member| lab.configure(member, routing))?;
        if let Some(bird) = bird {
            ospf::start(&bird, &lab, &lab.topology)?;
        }
        Plan::new(lab.topology.clone()).save(&lab.directory())?;
        Ok(lab)
    }

    /// Starts cutthru on every node, with this configuration, and waits until all are forwarding.
    /// If the configuration has `offload`, this calls [`Self::enable_gro`] first.
    pub fn start(&self, config: &str) -> Result<()> {
        // A faulty configuration is left for the nodes to refuse.
        if config::parse(config.as_bytes()).is_ok_and(|config| config.offload) {
            self.enable_gro()?;
        }
        self.start_without_gro(config)
    }

    /// As [`Self::start`], with `offload` on whatever the configuration says.
    pub fn start_offloaded(&self, config: &str) -> Result<()> {
        self.start(&config::with_offload(config)?)
    }

    /// As [`Self::start`], but leaves every veth as it is, as a container's would be.
    pub fn start_without_gro(&self, config: &str) -> Result<()> {
        self.nodes().try_for_each(|node| node.spawn(config))?;
        self.nodes().try_for_each(Member::wait_until_forwarding)
    }

    /// Turns GRO on for all the lab's veths. A veth takes the frames that XDP redirects to it only
    /// if it has GRO, or an XDP program of its own.
    pub fn enable_gro(&self) -> Result<()> {
        for member in &self.members {
            member.ports().iter().try_for_each(|port| member.namespace().enable_gro(&port.name))?;
        }
        for (&index, bridge) in &self.bridges {
            let mut ports = 1..=self.topology.links[index].members.len();
            ports.try_for_each(|n| bridge::accept_redirects(bridge, &format!("port{n}")))?;
        }
        Ok(())
    }

    /// Waits until IFMP is established on every link that joins exactly two nodes.
    pub fn wait_for_adjacencies(&self) -> Result<()> {
        for (node, peer) in self.adjacencies() {
            let what = format!("{} to find {}", node.name(), peer.name());
            wait::wait_until(&what, || node.is_adjacent_to(peer))?;
        }
        Ok(())
    }

    /// Each pair of nodes that have a link to themselves, in both orders.
    pub fn adjacencies(&self) -> impl Iterator<Item = (&Member, &Member)> {
        let pair = |link: &Link| {
            let members = link.members.iter().map(|name| &self[name]);
            let nodes: Vec<_> = members.filter(|member| member.role() == Role::Node).collect();
            <[_; 2]>::try_from(nodes).ok()
        };
        self.topology.links.iter().filter_map(pair).flat_map(|[a, b]| [(a, b), (b, a)])
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.role() == Role::Node)
    }

    /// The namespace of a bridged link. Its `port1`, `port2`... face the link's members in order.
    pub fn bridge(&self, link: usize) -> Option<&Namespace> {
        self.bridges.get(&link)
    }

    /// Holds the nodes' configurations and logs, and goes when the lab does.
    pub fn directory(&self) -> PathBuf {
        self.inventory.directory()
    }

    /// Lets the lab and its nodes outlive this process.
    pub fn leave_standing(&mut self) -> Result<()> {
        self.inventory.leave_standing()?;
        self.members.iter().for_each(Member::detach);
        Ok(())
    }

    fn lay_cables(&self) -> Result<()> {
        let mut batch = String::new();
        for (index, link) in self.topology.links.iter().enumerate() {
            let on_link = |name: &String| {
                let member = &self[name];
                member.ports().iter().find(|port| port.link == index).map(|port| (member, port))
            };
            let end = |(member, port): (&Member, &MemberPort)| {
                let name = format!("name {} address {}", port.name, port.mac);
                format!("{name} netns {}", member.namespace().name())
            };
            let mut ends: Vec<String> = link.members.iter().filter_map(on_link).map(end).collect();
            if let Some(bridge) = self.bridge(index) {
                let cable = |(end, n)| [end, format!("name port{n} netns {}", bridge.name())];
                ends = ends.into_iter().zip(1..).flat_map(cable).collect();
            }
            let Link { mtu, queues, .. } = link;
            let shape = format!("mtu {mtu} numrxqueues {queues} numtxqueues {queues}");
            for (cable, [near, far]) in ends.as_chunks().0.iter().enumerate() {
                // Linux takes up to a second to notice the carrier on a veth whose two ends have
                // the same index, so choose indexes that differ.
                let first = 2 + 2 * (index * 256 + cable);
                let near = format!("{near} index {first} {shape}");
                let far = format!("{far} index {} {shape}", first + 1);
                writeln!(batch, "link add {near} type veth peer {far}")?;
            }
        }
        namespace::ip(&[], &batch)?;
        self.bridges.iter().try_for_each(|(&index, bridge)| {
            bridge::create(bridge)?;
            let ports = 1..=self.topology.links[index].members.len();
            let batch: String =
                ports.map(|n| format!("link set port{n} master lan up\n")).collect();
            bridge.ip(&batch).map(drop)
        })
    }

    fn configure(&self, member: &Member, routing: Routing) -> Result<()> {
        wait::check_interrupt()?;
        let mut batch = String::from("link set lo up\n");
        for MemberPort { name, address, subnet, .. } in member.ports() {
            writeln!(batch, "address add {address}/{} dev {name}", subnet.prefix_len())?;
            writeln!(batch, "link set {name} up")?;
        }
        if routing == Routing::Static || member.role() == Role::Host {
            for route in self.topology.routes(member.name()) {
                writeln!(batch, "route add {} via {}", route.to, route.via)?;
            }
        }
        member.namespace().ip(&batch).map(drop)
    }
}

impl<Name: AsRef<str>> Index<Name> for Lab {
    type Output = Member;

    fn index(&self, name: Name) -> &Member {
        let name = name.as_ref();
        let member = self.members.iter().find(|member| member.name() == name);
        member.unwrap_or_else(|| panic!("the lab has no member called {name}"))
    }
}

/// A new namespace inherits the machine's IPv4 settings, so set all that a lab depends on.
fn tune(namespace: &Namespace, role: Role, topology: &Topology) -> Result<()> {
    namespace.sysctl("ipv4/ip_forward", if role == Role::Node { "1" } else { "0" })?;
    // Where paths are equally short, the way back may differ from the way there.
    namespace.sysctl("ipv4/conf/all/rp_filter", "0")?;
    namespace.sysctl("ipv4/conf/default/rp_filter", "0")?;
    // Every probe of a traceroute gets its answer.
    namespace.sysctl("ipv4/icmp_ratemask", "0")?;
    if topology.named(Role::Node).count() > NODES_WITHIN_DEFAULT_TTL {
        namespace.sysctl("ipv4/ip_default_ttl", "255")?;
    }
    Ok(())
}
