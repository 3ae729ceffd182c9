//! Policy that appears while a node runs without `follow`.

use super::firewall::*;
use crate::support::*;

with_and_without_offload!(new_policy_hands_forwarding_to_linux_and_back_without_loss);

fn new_policy_hands_forwarding_to_linux_and_back_without_loss(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let (host1, core, host2) = (&lab["host1"], &lab["core"], &lab["host2"]);
    let unwanted = Path::new(host1, host2, 5000)?;
    unwanted.until_taken_over(core)?;
    let mut stream = UdpStream::open(host1, host2)?;
    cut_through(&mut stream, core)?;

    stream.during(|| {
        let rule = "iptables-nft -A FORWARD -p udp --dport 5000 -j DROP";
        core.namespace().run(rule)?;
        unwanted.until_cut(rule)?;
        let ports = Outcome::of(core.cutthru().args(["show", "ports"]))?.success();
        assert!(ports.contains(" linux ") && ports.contains("-t filter -S FORWARD"), "{ports}");
        assert_eq!(core.counter("handed_back")?, 1);

        core.namespace().run("iptables-nft -F FORWARD")?;
        wait_until("the node to resume", || Ok(core.counter("handed_back")? == 0))?;
        let swapped = core.counter("swapped")?;
        wait_until("the core to swap again", || Ok(core.counter("swapped")? > swapped))
    })?;
    let tally = stream.tally();
    assert_eq!((tally.lost, tally.duplicated, tally.damaged), (0, 0, 0));
    assert!(core.port_statuses()?.iter().all(|port| port.state() == "up"));
    for line in ["Linux forwards everything for now", "the node forwards again"] {
        assert_eq!(core.log().matches(line).count(), 1, "{line}");
    }
    unwanted.carry(1)
}

#[test]
fn with_bypass_and_offload_the_log_says_when_a_port_changes_sides() -> Result<()> {
    let lab = firewalled(1)?;
    let core = &lab["core"];
    core.start("offload = true\nkernel-policy = 'bypass'")?;
    let inward = Path::new(&lab["host2"], &lab["host1"], 5000)?;
    for (gro, side) in [("off", "meets"), ("on", "bypasses")] {
        lab["host1"].namespace().run(&format!("ethtool -K eth1 gro {gro}"))?;
        let line = format!("eth1: what leaves here now {side} the kernel policy");
        wait_until(&line, || Ok(core.log().contains(&line)))?;
        if gro == "on" { inward.carry(1)? } else { inward.until_cut("gro off")? }
    }
    Ok(())
}
