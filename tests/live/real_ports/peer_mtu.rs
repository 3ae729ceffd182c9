//! Hosts whose end of a veth has a larger MTU than the router's, as container tools often leave it.

use lab::Member;

use crate::support::*;

with_and_without_offload!(tcp_works_as_with_linux_and_the_log_says_how);

fn tcp_works_as_with_linux_and_the_log_says_how(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    let set_mtu = |host: &str, mtu| lab[host].namespace().ip(&format!("link set eth1 mtu {mtu}"));
    set_mtu("host1", 9500)?;
    core.start(base)?;
    assert_eq!(modes(core)?, ["generic", "native"]);
    let log = core.log();
    let line = log.lines().find(|line| line.contains("eth1: using generic XDP")).expect(&log);
    assert!(line.contains("larger MTU") && line.contains("the same MTU"), "{line}");

    // A change under the running node is followed too. Only now do both hosts offer a large MSS.
    set_mtu("host2", 9500)?;
    wait_until("both ports to be generic", || Ok(modes(core)? == ["generic"; 2]))?;
    let (from, to) = (&lab["host1"], &lab["host2"]);
    TcpTransfer::open(from, to)?.send(2_000_000)?;
    let route = from.namespace().run(&format!("ip route get {}", to.address()))?;
    assert!(route.contains("mtu 1500"), "host1 has not learnt the path's MTU: {route}");

    set_mtu("host1", 1500)?;
    wait_until("the remedy to work", || Ok(modes(core)? == ["native", "generic"]))
}

#[test]
fn a_larger_mtu_at_another_node_gets_one_warning() -> Result<()> {
    let lab = TestLab::new(Topology::chain(2))?;
    lab["edge1"].namespace().ip("link set eth2 mtu 9000")?;
    lab["edge1"].start("")?;
    lab["edge2"].start("")?;
    let warning = "eth1: its MTU is 1500 and its peer's is 9000";
    wait_until("the warning", || Ok(lab["edge2"].log().contains(warning)))?;
    lab.catch_up()?;
    assert_eq!(lab["edge2"].log().matches(warning).count(), 1);
    assert_eq!(modes(&lab["edge2"])?, ["native"; 2]);
    Ok(())
}

fn modes(node: &Member) -> Result<Vec<String>> {
    Ok(node.port_statuses()?.into_iter().map(|port| port.xdp_mode).collect())
}
