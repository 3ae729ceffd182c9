//! `cutthru reload` and SIGHUP.

use std::fs;

use rustix::process::Signal;

use super::*;

const THIRD_PORT: &str = "[[port]]\nname = 'eth3'\n";

/// The usual chain, with a branch `core - edge3 - host3` on a port that `core` starts without.
fn branched_lab() -> Result<TestLab> {
    let path = ["host1", "edge1", "core", "edge2", "host2"];
    let mut links: Vec<&[&str]> = path.windows(2).collect();
    links.extend([&["core", "edge3"][..], &["edge3", "host3"]]);
    let (hosts, nodes) = (["host1", "host2", "host3"], ["edge1", "core", "edge2", "edge3"]);
    let lab = TestLab::new(Topology::new(&hosts, &nodes, &links))?;
    let core = &lab["core"];
    fs::write(core.config_path(), "")?;
    core.spawn_command(core.cutthru().args(["run", "eth1", "eth2", "-c"]).arg(core.config_path()))?;
    ["edge1", "edge2", "edge3"].iter().try_for_each(|edge| lab[edge].start(""))?;
    core.wait_until_forwarding()?;
    Ok(lab)
}

#[test]
fn ports_come_and_go_without_disturbing_other_flows() -> Result<()> {
    let lab = branched_lab()?;
    let core = &lab["core"];
    let mut stream = switched_stream(&lab)?;
    let before = cut_through(&mut stream, core)?;
    let mut branch = UdpStream::open(&lab["host3"], &lab["host2"])?;
    branch.send(1)?;
    stream.during(|| {
        for _ in 0..2 {
            assert_eq!(branch.during(|| reload(core, THIRD_PORT))?.success(), "reloaded\n");
            assert_eq!(port_names(core)?, ["eth1", "eth2", "eth3"]);
            cut_through(&mut branch, core)?;
            assert_eq!(branch.during(|| reload(core, ""))?.success(), "reloaded\n");
            assert_eq!(port_names(core)?, ["eth1", "eth2"]);
            assert!(!core.namespace().ip("link show eth3")?.contains("xdp"));
        }
        Ok(())
    })?;
    let after = cut_through(&mut stream, core)?;
    assert_eq!((after.in_label, after.out_label), (before.in_label, before.out_label));
    assert!(stream.tally().is_perfect(), "{:?}", stream.tally());
    // Linux takes the port's own traffic over. What is in its ring at that moment may be lost.
    let lost = branch.tally().lost;
    assert_eq!(branch.send(100)?.lost, lost);
    println!("{:?}", branch.tally());
    Ok(())
}

#[test]
fn a_new_policy_applies_to_new_flows_and_a_bad_file_changes_nothing() -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), "")?;
    let core = &lab["core"];
    let mut stream = switched_stream(&lab)?;
    let gets_label = |port| {
        let mut probe = UdpStream::between_ports(&lab["host1"], 0, &lab["host2"], port)?;
        probe.send(30)?;
        // Reports are handled in order, so once a later flow is swapped this one has had its turn.
        cut_through(&mut UdpStream::open(&lab["host1"], &lab["host2"])?, core)?;
        anyhow::Ok(probe.flow_at(core)?.is_some_and(|flow| flow.in_label.is_some()))
    };
    stream.during(|| {
        reload(core, "[policy]\nnever-ports = [7000]")?.success();
        assert!(!gets_label(7000)? && gets_label(53)?);

        let anything_goes = "[policy]\nnever-ports = []\n";
        reload(core, &format!("{anything_goes}pakets = 3"))?
            .assert_refusal(2, &["not reloaded", "core.toml:3", "pakets"]);
        reload(core, &format!("{anything_goes}{THIRD_PORT}"))?.assert_refusal(1, &["eth3"]);
        fs::remove_file(core.config_path())?;
        ask(core, "reload")?.assert_refusal(2, &["no such file"]);
        fs::write(core.config_path(), "\ncpus = 'all'")?;
        core.signal(Signal::HUP)?;
        wait_until("the refusal to be logged", || Ok(core.log().contains("core.toml:2")))?;
        assert!(!gets_label(7000)?);

        fs::write(core.config_path(), anything_goes)?;
        core.signal(Signal::HUP)?;
        wait_until("a second reload", || Ok(core.log().matches("reloaded the").count() == 2))?;
        assert!(gets_label(7000)?);
        Ok(())
    })?;
    assert!(stream.tally().is_perfect(), "{:?}", stream.tally());
    assert_eq!(core.counter("ifmp_resets")?, 0);
    Ok(())
}

#[test]
fn a_key_that_needs_a_restart_says_so_and_the_rest_is_applied() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let core = &lab["core"];
    let config = "cpus = [0]\npoll = 'spin'\noffload = true\nmax-flows = 5\n\
        metrics = '127.0.0.1:9753'\n[[port]]\nname = 'eth1'\nzero-copy = 'off'\nifmp = false";
    for _ in 0..2 {
        let outcome = reload(core, config)?;
        for key in ["cpus", "poll", "offload", "max-flows", "metrics", "zero-copy"] {
            assert_has(&outcome.stderr, &[&format!("`{key}` needs a restart")]);
        }
        outcome.success();
    }
    let speaking: Vec<_> = core.neighbours()?.into_iter().map(|neighbor| neighbor.port).collect();
    assert_eq!(speaking, ["eth2"]);

    core.stop()?;
    core.spawn_command(core.cutthru().args(["run", "eth1"]))?;
    core.wait_until_forwarding()?;
    ask(core, "reload")?.assert_refusal(2, &["-c FILE"]);
    Ok(())
}

fn reload(node: &Member, config: &str) -> Result<Outcome> {
    fs::write(node.config_path(), config)?;
    ask(node, "reload")
}

fn port_names(node: &Member) -> Result<Vec<String>> {
    Ok(node.port_statuses()?.into_iter().map(|port| port.name).collect())
}
