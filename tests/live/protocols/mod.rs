//! FANP, loss measurement, and the parts of IFMP that plain cut-through does not reach.

mod fanp;
mod flow_types;
mod measure;
mod multicast;
mod reclaim;
mod sfl_peer;
mod shared_link;
mod tools;

use lab::{Member, MemberPort};

use crate::support::*;

/// A lab whose nodes need no ARP. Until ARP is answered it is Linux that forwards: nothing counts
/// those packets, and later ones may overtake them.
fn acquainted(topology: Topology) -> Result<TestLab> {
    let lab = TestLab::new(topology)?;
    for node in lab.nodes() {
        for port in node.ports() {
            for peer in &port.peers {
                let MemberPort { address, mac, .. } = lab[peer].port_to(node.name());
                node.namespace()
                    .ip(&format!("neigh add {address} lladdr {mac} dev {}", port.name))?;
            }
        }
    }
    Ok(lab)
}

/// As [`TestLab::running`], but [`acquainted`], and with `keys` on the ports between nodes.
fn running_with(topology: Topology, base: &str, keys: &str) -> Result<TestLab> {
    let lab = acquainted(topology)?;
    lab.nodes().try_for_each(|node| start_with(&lab, node, base, keys))?;
    lab.wait_for_adjacencies()?;
    Ok(lab)
}

fn start_with(lab: &TestLab, node: &Member, base: &str, keys: &str) -> Result<()> {
    let is_node = |name: &String| lab.nodes().any(|other| other.name() == name);
    let ports = node.ports().iter().filter(|port| port.peers.iter().any(is_node));
    let sections = ports.map(|port| format!("\n[[port]]\nname = '{}'\n{keys}\n", port.name));
    node.start(&(base.to_owned() + &sections.collect::<String>()))
}

fn wait_for_count(node: &Member, counter: &str, least: u64) -> Result<()> {
    let what = format!("{counter} to reach {least} on {}", node.name());
    wait_until(&what, || Ok(node.counter(counter)? >= least))
}
