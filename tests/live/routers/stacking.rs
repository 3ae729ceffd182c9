//! Ports that are stacked on a veth, and tunnels across nodes. Their senders leave checksums partial.

use std::fs;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::Context;
use lab::Member;

use super::{as_linux_does, wait_for_fast_path};
use crate::support::*;

with_and_without_offload!(
    tcp_and_udp_cross_a_port_that_is_a_bridge_or_a_macvlan,
    tcp_inside_vxlan_crosses_a_node,
);

/// `edge2` is plain Linux, and completes whatever checksum is still marked as partial.
fn tcp_and_udp_cross_a_port_that_is_a_bridge_or_a_macvlan(base: &str) -> Result<()> {
    for stack in [
        "link add top type bridge\nlink set eth1 master top",
        "link add top link eth1 type macvlan",
    ] {
        let lab = TestLab::new(Topology::chain(2))?;
        let (host1, node, host2) = (&lab["host1"], &lab["edge1"], &lab["host2"]);
        node.namespace().sysctl("ipv4/conf/all/arp_ignore", "1")?;
        node.namespace().ip(&format!(
            "address flush dev eth1\n{stack}\naddress add 198.18.1.2/24 dev top\nlink set top up"
        ))?;
        lab.enable_gro()?;
        lab["edge2"].namespace().run("ethtool -K eth1 gro on")?;
        lab["edge2"].namespace().run("ethtool -K eth2 tx off")?;
        let check = || {
            TcpTransfer::open(host1, host2)?.send(1_000_000)?;
            TcpTransfer::open(host2, host1)?.send(1_000_000)?;
            assert!(UdpStream::open(host1, host2)?.send(50)?.is_perfect());
            assert_eq!(lengths_of_one_segmented_write(host1, host2)?, [500, 500]);
            anyhow::Ok(())
        };
        check().context("with Linux alone")?;
        fs::write(node.config_path(), base)?;
        node.spawn_command(
            node.cutthru().args(["run", "top", "eth2", "-c"]).arg(node.config_path()),
        )?;
        node.wait_until_forwarding()?;
        check().context(stack)?;
        assert!(node.counter("to_kernel_partial")? > 50);

        // A host that finishes its own packets gets the fast path.
        host1.namespace().run("ethtool -K eth1 tx off")?;
        wait_for_fast_path(&mut UdpStream::open(host1, host2)?, node).context(stack)?;
        TcpTransfer::open(host1, host2)?.send(1_000_000).context(stack)?;
    }
    Ok(())
}

/// Writes 1,000 bytes with `UDP_SEGMENT` 500, as QUIC does, and returns what arrives.
#[allow(unsafe_code)]
fn lengths_of_one_segmented_write(from: &Member, to: &Member) -> Result<Vec<usize>> {
    let [sender, receiver] =
        [from, to].map(|host| host.namespace().enter(|| UdpSocket::bind((host.address(), 0))));
    let (sender, receiver, size) = (sender?, receiver?, 500 as libc::c_int);
    let (option, len) = ((&raw const size).cast(), size_of_val(&size) as libc::socklen_t);
    // SAFETY: the kernel reads `len` bytes of `size`.
    let result = unsafe {
        libc::setsockopt(sender.as_raw_fd(), libc::SOL_UDP, libc::UDP_SEGMENT, option, len)
    };
    assert_eq!(result, 0);
    sender.send_to(&[7; 1000], receiver.local_addr()?)?;
    receiver.set_read_timeout(Some(Duration::from_secs(30)))?;
    let mut lengths = Vec::new();
    while lengths.iter().sum::<usize>() < 1000 {
        lengths.push(receiver.recv(&mut [0; 2000])?);
    }
    Ok(lengths)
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
