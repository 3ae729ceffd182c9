//! A large routing table, with a route of its own for each flow.

use std::fmt::Write;
use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use ipnet::Ipv4Net;

use crate::rig::{Rig, next_hop};

/// Where the routes lead. It holds a million /24s, so that the table is about as sparse as the
/// Internet's; no private block is as large. The tester owns it all, and the lab has no way out.
const BLOCK: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(16, 0, 0, 0), 4);
/// Most of the Internet's routes have this length.
const PREFIX_LEN: u8 = 24;

/// Gives every node the routes. Returns a random destination for each flow, each in its own route.
pub(crate) fn install(rig: &Rig, flows: usize) -> Result<Vec<Ipv4Addr>> {
    let destinations = random_destinations(flows);
    ensure!(destinations.len() == flows, "{BLOCK} has no room for {flows} routes; use fewer flows");
    rig.lab["tester"].namespace().ip(&format!("route add local {BLOCK} dev lo"))?;
    for node in rig.lab.nodes() {
        let next_hop = next_hop(&rig.lab, node).address;
        let mut batch = String::new();
        for &destination in &destinations {
            let prefix = Ipv4Net::new_assert(destination, PREFIX_LEN).trunc();
            writeln!(batch, "route add {prefix} via {next_hop}")?;
        }
        node.namespace().ip(&batch)?;
    }
    Ok(destinations)
}

fn random_destinations(count: usize) -> Vec<Ipv4Addr> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut prefixes = rng.choose_multiple(0..1u32 << (PREFIX_LEN - BLOCK.prefix_len()), count);
    rng.shuffle(&mut prefixes);
    let host_in = |prefix| BLOCK.addr().to_bits() | prefix << (32 - PREFIX_LEN) | rng.u32(1..255);
    prefixes.into_iter().map(host_in).map(Ipv4Addr::from_bits).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn each_destination_is_the_testers_and_has_a_route_to_itself() {
        let destinations = random_destinations(10_000);
        assert!(destinations.iter().all(|destination| BLOCK.contains(destination)));
        let prefix = |&address| Ipv4Net::new_assert(address, PREFIX_LEN).trunc();
        assert_eq!(destinations.iter().map(prefix).collect::<BTreeSet<_>>().len(), 10_000);
    }
}
