//! A node has Linux confirm the neighbours that it sends to, and must change nothing else of them.

use super::wait_for_fast_path;
use crate::support::*;

with_and_without_offload!(refreshing_a_neighbor_keeps_its_flags);

fn refreshing_a_neighbor_keeps_its_flags(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), base)?;
    let (core, host) = (lab["core"].namespace(), lab["host2"].port_to("core"));
    core.sysctl("ipv4/neigh/eth2/delay_first_probe_time", "0")?;
    let entry = format!("{} dev eth2", host.address);
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    for (flag, state) in [("extern_learn", "nud stale"), ("router", "nud stale"), ("managed", "")] {
        let mac = if flag == "managed" { String::new() } else { format!("lladdr {}", host.mac) };
        core.ip(&format!("neighbour replace {entry} {mac} {state} {flag}"))?;
        let shown = wait_for(&format!("the {flag} entry to be confirmed"), || {
            wait_for_fast_path(&mut stream, &lab["core"])?;
            Ok(Some(core.ip(&format!("neighbour show {entry}"))?)
                .filter(|s| s.contains("REACHABLE")))
        })?;
        assert!(shown.contains(flag), "{shown}");
        core.ip(&format!("neighbour delete {entry}"))?;
    }
    Ok(())
}
