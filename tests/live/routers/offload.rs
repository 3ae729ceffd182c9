//! How an operator finds offload, and sees what it does.

use std::fs;

use crate::support::*;

const HINT: &str = "offload would be faster";

#[test]
fn the_flag_turns_offload_on_and_holds_across_a_reload() -> Result<()> {
    let lab = TestLab::new(Topology::chain(3))?;
    lab["host2"].namespace().run("ethtool -K eth1 gro on")?;
    for node in lab.nodes() {
        fs::write(node.config_path(), "")?;
        let mut run = node.cutthru();
        node.spawn_command(
            run.args(["run", "eth1", "eth2", "--offload", "-c"]).arg(node.config_path()),
        )?;
        node.wait_until_forwarding()?;
        Outcome::of(node.cutthru().arg("reload"))?.success();
        assert!(!node.log().contains("needs a restart") && !node.log().contains(HINT));
    }
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    for (node, action) in [("edge1", Action::Push), ("core", Action::Swap), ("edge2", Action::Pop)]
    {
        wait_until(&format!("{node} to {action} in XDP"), || {
            stream.send(20)?;
            Ok(stream.flow_at(&lab[node])?.is_some_and(|f| f.action == action && f.offloaded))
        })?;
    }
    Ok(())
}

#[test]
fn a_node_that_copies_says_once_that_offload_is_faster() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "offload = false")?;
    Outcome::of(lab["core"].cutthru().arg("reload"))?.success();
    assert_eq!(lab["core"].log().matches(HINT).count(), 1);
    Ok(())
}
