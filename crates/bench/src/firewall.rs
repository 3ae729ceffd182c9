//! A stateful firewall on the node, with a connection for each of the loop's flows.

use anyhow::{Result, ensure};
use dataplane::sys::PacketSocket;
use lab::wait_until;
use shim_atm::{ethernet, ipv4};

use crate::peers::is_installed;
use crate::rig::{Rig, ifindex, send};
use crate::traffic::{Size, Stream};

/// Only the inside, `eth2`, may open connections. The loop's frames come from the outside, so none
/// of them would pass without its entry in connection tracking.
const RULES: &str = "add table ip firewall { chain forward { \
    type filter hook forward priority filter ; policy drop ; \
    ct state established,related accept ; ct state invalid drop ; iifname eth2 accept ; } ; }";
/// A connection is idle while the other forwarders have their turns, and must outlast them.
const IDLE_SECONDS: &str = "86400";

/// Loads the rules, and opens the connections to which the stream's flows are the replies.
pub(crate) fn install(rig: &Rig, stream: &Stream, flows: usize) -> Result<()> {
    ensure!(is_installed("nft"), "the firewall needs `nft`; install nftables");
    let (node, tester) = (rig.dut(), &rig.lab["tester"]);
    let (outside, inside) = (&tester.ports()[0], &tester.ports()[1]);
    tester.namespace().ip(&format!("route add local {} dev lo", stream.source))?;
    node.namespace().ip(&format!(
        "neighbour replace {0} lladdr {1} dev eth1\nroute add {2} via {0}",
        outside.address, outside.mac, stream.source
    ))?;
    node.namespace().run(&format!("nft {RULES}"))?;
    for timeout in ["udp_timeout", "udp_timeout_stream"] {
        node.namespace().sysctl(&format!("netfilter/nf_conntrack_{timeout}"), IDLE_SECONDS)?;
    }

    let index = ifindex(tester, &inside.name)?;
    let socket = tester.namespace().enter(|| PacketSocket::open(index, &[]))?;
    let opposite = Stream {
        source_mac: inside.mac,
        destination_mac: node.ports()[1].mac,
        source: stream.destination,
        destination: stream.source,
    };
    for flow in 0..flows {
        let mut frame = opposite.frame(flow, Size::Small.length(0), None);
        // The two UDP ports change places too.
        frame[ethernet::HEADER_LEN + ipv4::HEADER_LEN..][..4].rotate_left(2);
        send(&socket, &frame)?;
    }
    wait_until("the firewall to track every connection", || {
        let count = || std::fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_count");
        Ok(node.namespace().enter(count)?.trim().parse::<usize>()? >= flows)
    })
}
