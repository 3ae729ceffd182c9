//! A node with no more rights, and no more locked memory, than it needs.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use lab::{Counters, Member};
use rustix::thread::CapabilitySet;
use tempfile::TempDir;

use crate::overload::inspect::{field, interfaces, threads};
use crate::support::*;

const NEEDED: &str = "+net_admin,+net_raw,+bpf";

#[test]
fn after_set_up_every_thread_has_only_four_capabilities() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let needed = CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW | CapabilitySet::BPF;
    let needed = needed | CapabilitySet::PERFMON;
    let threads = threads(&lab["core"], "")?;
    assert!(threads.len() >= 2);
    for thread in &threads {
        for set in ["CapEff", "CapPrm", "CapBnd"] {
            assert_eq!(field(thread, set)?, format!("{:016x}", needed.bits()), "{set}");
        }
        assert_eq!(field(thread, "NoNewPrivs")?, "1");
    }
    Ok(())
}

#[test]
fn a_user_with_three_capabilities_runs_a_node_within_the_usual_memlock_limit() -> Result<()> {
    let lab = TestLab::new(Topology::chain(3))?;
    let (core, user) = (&lab["core"], User::new()?);
    lab["edge1"].start("")?;
    lab["edge2"].start("")?;
    // The soft limit is the node's to raise. A restart finds the last run's memory still counted.
    for run in 1..=2 {
        core.spawn_command(&mut user.run(core, NEEDED, "65536:8388608"))?;
        wait_until("the node to start", || {
            assert!(!core.log().contains("cutthru: "));
            Ok(core.log().matches("forwarding, with").count() == run)
        })?;
        assert_eq!(core.log().matches("rings hold 256 frames").count(), run);
        let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
        wait_until("the core to swap", || {
            transfer.send(100_000)?;
            Ok(user.counters(core)?["swapped"] > 0)
        })?;
        core.stop()?;
    }
    Ok(())
}

/// The verifier's rules are stricter without `CAP_PERFMON`.
#[test]
fn three_capabilities_are_enough_for_offload_and_its_vlan_tags() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (core, user) = (&lab["core"], User::new()?);
    lab.enable_gro()?;
    core.spawn_command(user.run(core, NEEDED, "8388608:8388608").arg("--offload"))?;
    let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
    wait_until("XDP to forward", || {
        assert!(!core.log().contains("cutthru: ") && !core.log().contains("VLAN"));
        transfer.send(100_000)?;
        Ok(core.log().contains("forwarding, with") && user.counters(core)?["offloaded"] > 0)
    })
}

#[test]
fn too_little_locked_memory_is_refused_with_both_figures() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (core, before) = (&lab["core"], interfaces(&lab["core"])?);
    Outcome::of(&mut User::new()?.run(core, NEEDED, "65536"))?
        .assert_refusal(1, &["need 1536 KiB", "limit is 64 KiB", "ulimit -l", "CAP_IPC_LOCK"]);
    assert_eq!(interfaces(core)?, before);
    Ok(())
}

#[test]
fn a_missing_capability_is_named() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    Outcome::of(&mut User::new()?.run(&lab["core"], "+net_admin,+net_raw", "65536"))?
        .assert_refusal(1, &["without CAP_BPF;"]);
    Ok(())
}

/// Locked memory is counted by user, so each test has one of its own.
struct User {
    id: u32,
    /// Holds the socket, and a copy of the program: the build may be closed to others.
    home: TempDir,
}

impl User {
    fn new() -> Result<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let id = (1 << 30) + 16 * std::process::id() + MADE.fetch_add(1, Ordering::Relaxed);
        let home = tempfile::tempdir()?;
        Outcome::of(Command::new("install").arg(PROGRAM).arg(home.path()))?.success();
        std::os::unix::fs::chown(&home, Some(id), None)?;
        fs::set_permissions(&home, Permissions::from_mode(0o700))?;
        Ok(Self { id, home })
    }

    fn run(&self, node: &Member, capabilities: &str, memlock: &str) -> Command {
        let (id, mut command) = (self.id, node.namespace().command("prlimit"));
        let line = format!(
            "--memlock={memlock} setpriv --reuid={id} --regid={id} --clear-groups \
             --inh-caps={capabilities} --ambient-caps={capabilities}"
        );
        command.args(line.split(' ')).arg(self.home.path().join("cutthru"));
        command.args(["run", "eth1", "eth2", "--socket"]).arg(self.home.path().join("socket"));
        command
    }

    fn counters(&self, node: &Member) -> Result<Counters> {
        let mut show = node.cutthru();
        show.args(["show", "counters", "--json", "--socket"]).arg(self.home.path().join("socket"));
        Ok(serde_json::from_str(&Outcome::of(&mut show)?.success())?)
    }
}
