//! Builds and starts the lab that a lab file describes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use config::scenario::{Change, NodeConfiguration, Overrides, Scenario, Variant};
use diagnostics::UsageError;

use crate::{Faults, Lab, Member, StandingLab, Topology, file, memory, namespace, wait_for};

/// A lab that is ready to be built.
#[doc(hidden)]
#[derive(Debug)]
pub struct Blueprint<'a> {
    scenario: &'a Scenario,
    topology: Topology,
    faults: Vec<Faults>,
    /// By node. Empty if the lab is plain Linux.
    configurations: BTreeMap<String, NodeConfiguration>,
}

impl<'a> Blueprint<'a> {
    /// With a `variant` the lab is for an experiment, and its links are ready for the events.
    pub fn new(
        scenario: &'a Scenario,
        variant: Option<&Variant>,
        overrides: &Overrides,
    ) -> Result<Self, UsageError> {
        let configurations = match variant {
            Some(Variant { linux: true, .. }) => Ok(BTreeMap::new()),
            _ => scenario.configurations(variant, overrides),
        };
        let configurations = configurations.map_err(|fault| UsageError(fault.message))?;
        let mut topology = file::topology(&scenario.network);
        let mut faults = Vec::new();
        for (index, (link, given)) in topology.links.iter_mut().zip(&scenario.links).enumerate() {
            let (loss, delay, rate) = (given.loss, given.delay, given.rate);
            faults.push(Faults { loss, delay, rate, ..Faults::default() });
            let is_cut = scenario.events.iter().any(|event| event.change == Change::Cut(index));
            link.mtu = given.mtu;
            link.bridged |= faults[index] != Faults::default() || (is_cut && variant.is_some());
        }
        Ok(Self { scenario, topology, faults, configurations })
    }

    /// Finds what the machine lacks for these labs, which are to stand at the same time.
    pub fn check_machine(labs: &[Self]) -> Result<()> {
        namespace::require_root()?;
        memory::check_room(labs.iter().map(Self::memory).sum())?;
        let Some(lab) = labs.first() else { return Ok(()) };
        let mut tried = Vec::new();
        for (link, faults) in lab.topology.links.iter().zip(&lab.faults) {
            let kinds = [faults.loss, faults.delay, faults.rate].map(|amount| amount > 0.0);
            if !tried.contains(&kinds) {
                tried.push(kinds);
                let context = || format!("between {}", link.members.join(" and "));
                faults.check_support().with_context(context)?;
            }
        }
        Ok(())
    }

    /// Returns once every node is forwarding.
    pub fn build(&self, name: &str, program: &Path) -> Result<Lab> {
        let routing = self.scenario.network.routing;
        let lab = Lab::build_routed(name, self.topology.clone(), routing, program)?;
        let mut standing = StandingLab::open(name)?;
        for (index, link) in self.topology.links.iter().enumerate() {
            if self.faults[index] != Faults::default() {
                standing.change_link(index, |_| self.faults[index])?;
            }
            for member in link.members.iter().filter(|_| link.bridged) {
                // A fault must strike one frame, and not a train of segments that is yet to be cut.
                let port = self.topology.port_on(index, member).name;
                lab[member].namespace().ip(&format!("link set {port} gso_max_segs 1"))?;
            }
        }
        if self.configurations.values().any(|node| node.settings.offload) {
            lab.enable_gro()?;
        }
        for command in &self.scenario.commands {
            for member in &command.members {
                run_command(&lab, &lab[member], &command.line)?;
            }
        }
        if !self.configurations.is_empty() {
            lab.nodes().try_for_each(|node| node.spawn(&self.configurations[node.name()].text))?;
            lab.nodes().try_for_each(Member::wait_until_forwarding)?;
        }
        Ok(lab)
    }

    /// Whether `node` is configured to speak IFMP on its link to `peer`.
    pub(crate) fn speaks_ifmp(&self, node: &Member, peer: &Member) -> bool {
        let name = &node.port_to(peer.name()).name;
        self.configurations.get(node.name()).is_some_and(|given| {
            given.settings.ports.iter().any(|port| port.name == *name && port.speaks_ifmp())
        })
    }

    fn memory(&self) -> u64 {
        let mut bytes = memory::for_network(&self.topology);
        for (node, NodeConfiguration { settings, .. }) in &self.configurations {
            let workers = settings.cpus.len().max(1);
            let ports = self.topology.links_of(node).count();
            bytes += memory::for_node(settings.max_flows, workers, ports, settings.offload);
        }
        bytes
    }
}

/// The output goes to a file, which a program that the command leaves running can keep open.
fn run_command(lab: &Lab, member: &Member, line: &str) -> Result<()> {
    let path = lab.directory().join(format!("{}.commands.log", member.name()));
    let log = File::options().create(true).append(true).open(&path)?;
    let earlier = log.metadata()?.len() as usize;
    let mut shell = member.namespace().command("sh");
    shell.args(["-c", line]).process_group(0).stdin(Stdio::null());
    let mut shell = shell.stdout(log.try_clone()?).stderr(log).spawn()?;
    let what = format!("`{line}` on {}; end it with & to leave it running", member.name());
    let status = wait_for(&what, || Ok(shell.try_wait()?))?;
    if !status.success() {
        let output = fs::read(&path)?;
        let output = String::from_utf8_lossy(output.get(earlier..).unwrap_or_default());
        let last = output.lines().last().map_or(status.to_string(), str::to_owned);
        bail!("`{line}` failed on {}: {last}", member.name());
    }
    Ok(())
}
