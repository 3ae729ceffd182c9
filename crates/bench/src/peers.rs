//! Open vSwitch and DPDK's testpmd, as Debian ships them.

use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use lab::wait_until;
use rustix::process::{Pid, Signal, kill_process};

use crate::rig::Rig;

/// Processes that poll without rest, so they are stopped while another forwarder runs.
pub(crate) struct Processes {
    children: Vec<Child>,
    log: PathBuf,
}

pub(crate) fn is_installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| directory.join(program).is_file())
}

impl Processes {
    /// The userspace datapath on AF_XDP, with one rule that does what a router would.
    pub(crate) fn ovs(rig: &Rig) -> Result<Self> {
        let mut ovs = Self::new(rig);
        let directory = rig.lab.directory();
        let (database, socket) = (directory.join("conf.db"), directory.join("db.sock"));
        run(rig, &format!("ovsdb-tool create {}", database.display()))?;
        ovs.spawn(
            rig,
            &format!("ovsdb-server {} --remote=punix:{}", database.display(), socket.display()),
        )?;
        ovs.wait("the OVS database", || socket.exists())?;
        let mask = format!(
            "{:x}{}",
            1 << (rig.cores.forwarding % 4),
            "0".repeat(rig.cores.forwarding / 4)
        );
        run(
            rig,
            &format!(
                "ovs-vsctl --no-wait init -- set Open_vSwitch . other_config:pmd-cpu-mask={mask}"
            ),
        )?;
        // It takes the cores that it may use from its own mask.
        ovs.spawn(
            rig,
            &format!("taskset -c {},{} ovs-vswitchd", rig.cores.other, rig.cores.forwarding),
        )?;
        let port = |n| {
            format!(
                "-- add-port br eth{n} -- set interface eth{n} type=afxdp options:xdp-mode=native ofport_request={n}"
            )
        };
        run(
            rig,
            &format!(
                "ovs-vsctl -t 30 add-br br -- set bridge br datapath_type=netdev {} {}",
                port(1),
                port(2)
            ),
        )?;
        let (own, next_hop) = (rig.dut().ports()[1].mac, rig.lab["tester"].ports()[1].mac);
        run(rig, "ovs-ofctl del-flows br")?;
        run(
            rig,
            &format!(
                "ovs-ofctl add-flow br in_port=1,ip,actions=dec_ttl,mod_dl_src:{own},mod_dl_dst:{next_hop},output:2"
            ),
        )?;
        ovs.wait_for_programs(rig)
    }

    /// The af_xdp driver; testpmd only rewrites MAC addresses.
    pub(crate) fn testpmd(rig: &Rig, busy_poll: bool) -> Result<Self> {
        let budget = if busy_poll { 64 } else { 0 };
        if busy_poll {
            rig.defer_interrupts()?;
        }
        let device = |n| format!("--vdev net_af_xdp{n},iface=eth{n},busy_budget={budget}");
        let mut testpmd = Self::new(rig);
        testpmd.spawn(rig, &format!(
            "dpdk-testpmd --lcores 0@{},1@{} --no-huge -m 512 --no-pci --no-shconf --no-telemetry {} {} -- \
             --forward-mode=mac --total-num-mbufs=8192 --burst=64 --stats-period=3600 --no-mlockall",
            rig.cores.other, rig.cores.forwarding, device(1), device(2)
        ))?;
        testpmd.wait_for_programs(rig)
    }

    pub(crate) fn set_running(&self, running: bool) -> Result<()> {
        let signal = if running { Signal::CONT } else { Signal::STOP };
        Ok(self
            .children
            .iter()
            .try_for_each(|child| kill_process(Pid::from_child(child), signal))?)
    }

    pub(crate) fn pids(&self) -> Vec<Pid> {
        self.children.iter().map(Pid::from_child).collect()
    }

    fn new(rig: &Rig) -> Self {
        Self { children: Vec::new(), log: rig.lab.directory().join("peer.log") }
    }

    fn spawn(&mut self, rig: &Rig, line: &str) -> Result<()> {
        let log = File::options().create(true).append(true).open(&self.log)?;
        let mut command = command(rig, &format!("setpriv --pdeathsig KILL {line}"));
        self.children.push(command.stdout(log.try_clone()?).stderr(log).spawn()?);
        Ok(())
    }

    fn wait_for_programs(mut self, rig: &Rig) -> Result<Self> {
        let attached = |port| {
            rig.dut()
                .namespace()
                .ip(&format!("link show {port}"))
                .is_ok_and(|link| link.contains("xdp"))
        };
        self.wait("its XDP programs", || attached("eth1") && attached("eth2"))?;
        Ok(self)
    }

    fn wait(&mut self, what: &str, condition: impl Fn() -> bool) -> Result<()> {
        wait_until(what, || {
            if self.children.iter_mut().any(|child| !matches!(child.try_wait(), Ok(None))) {
                let log = std::fs::read_to_string(&self.log).unwrap_or_default();
                bail!(
                    "it exited, saying: {}; leave it out with --only",
                    log.trim().lines().last().unwrap_or("nothing")
                );
            }
            Ok(condition())
        })
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        for child in &mut self.children {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

/// Runs in the forwarder's namespace, and keeps its files in the lab's directory.
fn command(rig: &Rig, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = rig.dut().namespace().command(words.next().unwrap_or_default());
    let directories = ["OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "RUNTIME_DIRECTORY"];
    command
        .args(words)
        .envs(directories.map(|name| (name, rig.lab.directory())))
        .stdin(Stdio::null());
    command
}

fn run(rig: &Rig, line: &str) -> Result<()> {
    let output = command(rig, line).output().with_context(|| format!("cannot run `{line}`"))?;
    ensure!(
        output.status.success(),
        "`{line}` failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}
