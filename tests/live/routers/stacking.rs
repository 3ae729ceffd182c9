//! Ports that are stacked on a veth, and tunnels across nodes. Their senders leave checksums partial.

use std::fs;

use anyhow::Context;

use super::{as_linux_does, wait_for_fast_path};
use crate::support::*;

with_and_without_offload!(
    tcp_and_udp_cross_a_port_that_is_a_bridge_or_a_macvlan,
    tcp_inside_vxlan_crosses_a_node,
);

fn tcp_and_udp_cross_a_port_that_is_a_bridge_or_a_macvlan(base: &str) -> Result<()> {
    for stack in [
        "link add top type bridge\nlink set eth1 master top",
        "link add top link eth1 type macvlan",
    ] {
        let lab = TestLab::new(Topology::chain(1))?;
        let (host1, core, host2) = (&lab["host1"], &lab["core"], &lab["host2"]);
        core.namespace().ip(&format!(
            "address flush dev eth1\n{stack}\naddress add 198.18.1.2/24 dev top\nlink set top up"
        ))?;
        lab.enable_gro()?;
        TcpTransfer::open(host1, host2)?.send(1_000_000).context("with Linux alone")?;
        fs::write(core.config_path(), base)?;
        core.spawn_command(
            core.cutthru().args(["run", "top", "eth2", "-c"]).arg(core.config_path()),
        )?;
        core.wait_until_forwarding()?;
        wait_for_fast_path(&mut UdpStream::open(host1, host2)?, core).context(stack)?;
        TcpTransfer::open(host1, host2)?.send(1_000_000).context(stack)?;
        TcpTransfer::open(host2, host1)?.send(1_000_000).context(stack)?;
    }
    Ok(())
}

fn tcp_inside_vxlan_crosses_a_node(base: &str) -> Result<()> {
    for outer_checksum in ["udpcsum", "noudpcsum"] {
        let lab = TestLab::new(Topology::chain(3))?;
        for (node, own, far, number) in
            [("edge1", "198.18.2.1", "198.18.3.2", 1), ("edge2", "198.18.3.2", "198.18.2.1", 2)]
        {
            lab[node].namespace().ip(&format!(
                "link add vx up type vxlan id 5 local {own} remote {far} dstport 4789 {outer_checksum}
                 address add 198.19.0.{number}/24 dev vx"
            ))?;
        }
        lab["edge1"].namespace().ip("route replace 198.18.4.0/24 via 198.19.0.2")?;
        as_linux_does(&lab, base, || {
            TcpTransfer::open(&lab["edge1"], &lab["host2"])?.send(2_000_000).context(outer_checksum)
        })?;
        assert!(lab["core"].counter("routed")? + lab["core"].counter("pushed")? > 1000);
    }
    Ok(())
}
