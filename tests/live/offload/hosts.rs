//! Hosts whose veths are as Linux made them: they take no frames from XDP, and checksums are partial.

use crate::support::*;

#[test]
fn untouched_hosts_get_their_traffic_from_linux_and_none_from_a_worker() -> Result<()> {
    let lab = TestLab::new(Topology::chain(3))?;
    lab.start_without_gro("offload = true")?;
    lab.wait_for_adjacencies()?;
    let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
    wait_until("XDP to swap the transfer", || {
        transfer.send(100_000)?;
        Ok(transfer
            .flow_at(&lab["core"])?
            .is_some_and(|flow| flow.offloaded && flow.action == Action::Swap))
    })?;
    let before = [lab["edge1"].counters()?, lab["edge2"].counters()?];
    transfer.send(1_460_000)?;
    let after = [lab["edge1"].counters()?, lab["edge2"].counters()?];
    for (edge, name) in [
        (0, "checksums_completed"),
        (0, "pushed"),
        (0, "offloaded"),
        (1, "popped"),
        (1, "to_kernel_no_redirect"),
    ] {
        assert!(after[edge][name] - before[edge][name] >= 1000, "{name}");
    }
    Ok(())
}

#[test]
fn xdp_follows_whether_a_host_takes_its_frames() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    lab.start_without_gro("offload = true")?;
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    for (gro, counter) in [("on", "offloaded"), ("off", "to_kernel_no_redirect")] {
        lab["host2"].namespace().run(&format!("ethtool -K eth1 gro {gro}"))?;
        wait_until("the node to notice", || {
            Ok(lab["core"].port_statuses()?[1].offload == (gro == "on"))
        })?;
        stream.send(1)?;
        lab.catch_up()?;
        let before = lab["core"].counter(counter)?;
        assert!(stream.send(100)?.is_perfect());
        assert_eq!(lab["core"].counter(counter)? - before, 100);
    }
    Ok(())
}
