//! Puts a bridge into a link that is a plain veth pair.
//!
//! A veth cannot change its peer. So one member's end moves to the bridge, and that member gets a
//! new pair, with the name, addresses and routes of the old.
//!
//! ```text
//! kept eth2 ═════════════════════════ eth1 replaced
//! kept eth2 ═════ port1 lan port2 ─── eth1 replaced
//! ```

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use api::{NeighbourRow, Request};

use crate::{Link, Namespace, StandingLab, bridge, inventory, namespace, wait};

/// Time enough for OSPF to announce a link again, and for a node to attach to a new interface.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(15);
/// Above every index that the lab was built with.
const FIRST_INDEX: usize = 1 << 20;

/// The parts of a link's life that a splice interrupts.
#[derive(Debug, Default)]
pub(crate) struct Condition {
    adjacencies: usize,
    /// How many routes with a gateway leave by the link.
    routes: usize,
    pub(crate) labels: usize,
}

impl StandingLab {
    /// The bridge's ports are left down. If one end is a host's, it is the one that is kept, since
    /// its programs would see errors while it had no route.
    pub(crate) fn splice(&mut self, link: usize) -> Result<()> {
        let topology = &self.plan.topology;
        let Link { members, queues, .. } = &topology.links[link];
        let (kept, replaced) = if topology.is_node(&members[1]) { (0, 1) } else { (1, 0) };
        let end = |n: usize| {
            anyhow::Ok((
                self.namespace(&members[n])?.clone(),
                topology.port_on(link, &members[n]).name,
            ))
        };
        let ((kept_space, kept_port), (space, port)) = (end(kept)?, end(replaced)?);
        let (shape, settings) = (shape(&space, &port)?, settings(&space, &port)?);
        let middle = match self.namespace(&bridge::name(link)) {
            Ok(middle) => middle.clone(),
            Err(_) => inventory::add_namespace(&self.name, &bridge::name(link))?,
        };
        bridge::create(&middle)?;

        let (moved, new) = (format!("port{}", kept + 1), format!("port{}", replaced + 1));
        // The ends' indexes differ for the same reason as when the lab is built.
        let index = FIRST_INDEX + 2 * link;
        let queues = format!("numrxqueues {queues} numtxqueues {queues}");
        let (Shape { mac, mtu }, far) = (shape, middle.name());
        space.ip(&format!(
            "link set {port} down\n\
             link set {port} netns {far} name {moved}\n\
             link add name {port} index {index} address {mac} mtu {mtu} {queues} type veth \
             peer name {new} index {} mtu {mtu} {queues} netns {far}",
            index + 1
        ))?;
        // A bridge keeps for itself the frames that are addressed to one of its ports.
        middle.ip(&format!(
            "link set {moved} address 02:01:00:00:00:01 master lan\nlink set {new} master lan"
        ))?;
        // A node may have offload now, or be given it later.
        for port in [&moved, &new] {
            // A veth tells its peer of a change to GRO only while it is up.
            middle.ip(&format!("link set {port} up"))?;
            bridge::accept_redirects(&middle, port)?;
            middle.ip(&format!("link set {port} down"))?;
        }
        for (space, port) in [(&kept_space, &kept_port), (&space, &port)] {
            // An XDP program on its peer made a veth send single frames. A bridge does not.
            space.ip(&format!("link set {port} gso_max_segs 1 up"))?;
        }
        self.plan.topology.links[link].bridged = true;
        self.namespaces.push((bridge::name(link), middle.clone()));
        self.save()?;
        settings
            .iter()
            .try_for_each(|(family, batch)| {
                namespace::ip(&["-netns", space.name(), family, "-force"], batch).map(drop)
            })
            .with_context(|| {
                format!("cannot restore all addresses and routes of {port} in {}", space.name())
            })
    }

    pub(crate) fn condition(&self, link: usize) -> Result<Condition> {
        let mut condition = Condition::default();
        for member in &self.plan.topology.links[link].members {
            let port = self.plan.topology.port_on(link, member).name;
            let routes = self.namespace(member)?.ip(&format!("route show dev {port}"))?;
            let is_usable = |line: &&str| line.contains("via") && !line.contains("linkdown");
            condition.routes += routes.lines().filter(is_usable).count();
            let neighbours = self.ask::<NeighbourRow>(member, &Request::Neighbors)?;
            for row in neighbours.iter().flatten().filter(|row| row.port == port) {
                condition.adjacencies += usize::from(row.state == "ESTAB");
                condition.labels += row.labels_out.unwrap_or(0);
            }
        }
        Ok(condition)
    }

    /// Waits until the link has the adjacency and the routes that it had before a splice. It may
    /// never, if the lab was changed meanwhile, and that is no error.
    pub(crate) fn wait_for_recovery(&self, link: usize, before: &Condition) {
        let _ = wait::wait_within(RECOVERY_TIMEOUT, "the link", || {
            let now = self.condition(link)?;
            Ok((now.adjacencies >= before.adjacencies && now.routes >= before.routes).then_some(()))
        });
    }
}

/// What a new interface must be created with.
#[derive(serde::Deserialize)]
struct Shape {
    #[serde(rename = "address")]
    mac: String,
    mtu: u32,
}

fn shape(space: &Namespace, port: &str) -> Result<Shape> {
    let json = namespace::ip(&["-netns", space.name(), "-json"], &format!("link show {port}"))?;
    let [shape] = serde_json::from_str(&json)?;
    Ok(shape)
}

/// For each address family, the `ip` commands that give `port` its addresses, routes and static
/// neighbours. What the kernel or BIRD made, they make again.
fn settings(space: &Namespace, port: &str) -> Result<Vec<(&'static str, String)>> {
    let mut settings = Vec::new();
    for family in ["-4", "-6"] {
        let show = |what: &str| namespace::ip(&["-netns", space.name(), family, "-oneline"], what);
        let mut batch = String::new();
        for line in show(&format!("address show dev {port}"))?.lines() {
            let address = line.split_whitespace().nth(3).filter(|text| !text.starts_with("fe80:"));
            if let Some(address) = address {
                writeln!(batch, "address add {address} dev {port}")?;
            }
        }
        let routes = show("route show table all")?;
        let mut routes: Vec<_> = routes.lines().filter_map(|line| own_route(line, port)).collect();
        // A gateway may be reachable only by another of the routes.
        routes.sort_by_key(|route| route.contains(" via "));
        for route in routes {
            writeln!(batch, "route replace {route}")?;
        }
        for line in show(&format!("neighbour show dev {port} nud permanent"))?.lines() {
            writeln!(batch, "neighbour replace {} dev {port}", line.replace("PERMANENT", ""))?;
        }
        settings.push((family, batch));
    }
    Ok(settings)
}

/// A line of `ip -oneline route` as `ip route replace` takes it, if it is a static route by `port`.
fn own_route(line: &str, port: &str) -> Option<String> {
    let is_setting = |word: &&str| !matches!(*word, "\\" | "linkdown" | "dead");
    let words: Vec<_> = line.split_whitespace().filter(is_setting).collect();
    let has = |pair: [&str; 2]| words.windows(2).any(|words| words == pair);
    let is_static = !["kernel", "bird", "ra"].iter().any(|origin| has(["proto", origin]));
    (has(["dev", port]) && is_static).then(|| words.join(" "))
}
