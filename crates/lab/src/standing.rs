//! Reaches a lab that another process has left standing.

use std::convert::Infallible;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use api::{Request, Socket};
use diagnostics::UsageError;
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Signal, kill_process};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::inventory::{self, Inventory};
use crate::plan::Plan;
use crate::{Faults, Member, MemberPort, Namespace, Role, bridge, namespace, wait};

/// A lab that is up, as a process other than its builder sees it. Links go by their index.
#[derive(Debug)]
pub struct StandingLab {
    pub(crate) name: String,
    pub(crate) plan: Plan,
    pub(crate) namespaces: Vec<(String, Namespace)>,
}

impl StandingLab {
    pub fn open(name: &str) -> Result<Self> {
        namespace::require_root()?;
        let namespaces = inventory::namespaces(name)?;
        Ok(Self {
            name: name.to_owned(),
            plan: Plan::load(&inventory::directory(name))?,
            namespaces,
        })
    }

    /// The link between two members. `core:eth2` picks one of several by a member's port.
    pub fn link_between(&self, a: &str, b: &str) -> Result<usize, UsageError> {
        let topology = &self.plan.topology;
        let [(a, a_port), (b, b_port)] = [a, b]
            .map(|end| end.split_once(':').map_or((end, None), |(name, port)| (name, Some(port))));
        let members = || topology.members.iter().map(|(name, _)| name.as_str());
        if let Some(unknown) =
            [a, b].into_iter().find(|name| !members().any(|known| known == *name))
        {
            return Err(no_such(unknown, members()));
        }
        let mut ports = topology.ports(a);
        let linked = |port: &MemberPort| format!("{} by {}", port.peers.join(" and "), port.name);
        let linked: Vec<_> = ports.iter().map(linked).collect();
        ports.retain(|port| {
            port.peers.iter().any(|peer| peer == b)
                && a_port.is_none_or(|name| name == port.name)
                && b_port.is_none_or(|name| name == topology.port_on(port.link, b).name)
        });
        match &ports[..] {
            [port] => Ok(port.link),
            [] => Err(UsageError(format!(
                "there is no such link between {a} and {b}; {a} reaches {}",
                linked.join(", ")
            ))),
            [first, ..] => Err(UsageError(format!(
                "{a} and {b} share {} links; choose one by its port, as in {a}:{}",
                ports.len(),
                first.name
            ))),
        }
    }

    /// Gives a link the faults that `change` makes of its present ones.
    pub fn change_link(
        &mut self,
        link: usize,
        change: impl FnOnce(Faults) -> Faults,
    ) -> Result<()> {
        let _lock = self.lock()?;
        let (old, new) = (self.plan.faults[link], change(self.plan.faults[link]));
        new.check_support()?;
        if !self.plan.topology.links[link].bridged {
            if new == old {
                return Ok(());
            }
            let before = self.condition(link)?;
            self.splice(link)?;
            if !new.down {
                // The faults come second, or they might keep the adjacency from returning.
                self.apply(link, old)?;
                self.wait_for_recovery(link, &before);
            }
        }
        self.apply(link, new)
    }

    /// Sends SIGKILL to the cutthru on a node, and waits for its end.
    pub fn kill(&self, node: &str) -> Result<()> {
        self.end(node, Signal::KILL)
    }

    /// Sends SIGTERM, at which the node tells its neighbours, and waits for its end.
    #[doc(hidden)]
    pub fn stop(&self, node: &str) -> Result<()> {
        self.end(node, Signal::TERM)
    }

    /// Stops the node if it is running, and starts it.
    #[doc(hidden)]
    pub fn restart(&self, node: &str, program: &Path) -> Result<()> {
        self.check_node(node)?;
        // A mistake in the edited file must not cost the node that is running.
        let file = inventory::directory(&self.name).join(node).with_extension("toml");
        let ports = self.plan.topology.ports(node).into_iter().map(|port| port.name);
        config::load(Some(&file), &Vec::from_iter(ports))?;
        if self.connect(node)?.is_some() {
            self.stop(node)?;
        }
        self.start(node, program)
    }

    fn end(&self, node: &str, signal: Signal) -> Result<()> {
        self.check_node(node)?;
        let connection = self.connect(node)?.with_context(|| {
            format!("{node} is not running; start it with {}", self.hint("start", node))
        })?;
        let process = socket_peercred(connection)?.pid;
        kill_process(process, signal)?;
        // Its namespace is the last thing that it gives up, after its XDP programs.
        let namespace = format!("/proc/{}/ns/net", process.as_raw_nonzero());
        wait::wait_until(&format!("{node} to exit"), || {
            Ok(!Path::new(&namespace).exists() && self.connect(node)?.is_none())
        })
    }

    /// Starts `program` on a node again, with the node's configuration file as it is now.
    pub fn start(&self, node: &str, program: &Path) -> Result<()> {
        self.check_node(node)?;
        let restart = self.hint("restart", node);
        ensure!(self.connect(node)?.is_none(), "{node} is running already; see {restart}");
        let (namespace, ports) = (self.namespace(node)?.clone(), self.plan.topology.ports(node));
        let files = inventory::directory(&self.name).join(node);
        let member = Member::new(node, Role::Node, namespace, ports, program, files);
        member.spawn_as_configured()?;
        member.wait_until_forwarding()?;
        member.detach();
        Ok(())
    }

    /// Keeps other processes from changing the lab, and reads what they have changed so far.
    /// Ctrl-C is caught from here on, so that it leaves no link half changed.
    pub(crate) fn lock(&mut self) -> Result<File> {
        let lock = inventory::lock_for_change(&self.name)?;
        wait::catch_interrupts();
        *self = Self::open(&self.name)?;
        Ok(lock)
    }

    pub(crate) fn save(&self) -> Result<()> {
        self.plan.save(&inventory::directory(&self.name))
    }

    /// The link must have a bridge.
    pub(crate) fn apply(&mut self, link: usize, faults: Faults) -> Result<()> {
        let (bridge, shape) =
            (self.namespace(&bridge::name(link))?, &self.plan.topology.links[link]);
        faults.apply(&self.plan.faults[link], bridge, shape.members.len(), shape.mtu)?;
        self.plan.faults[link] = faults;
        self.save()
    }

    pub(crate) fn namespace(&self, member: &str) -> Result<&Namespace> {
        let found = self.namespaces.iter().find(|(name, _)| name == member);
        found.map(|(_, namespace)| namespace).with_context(|| {
            let down = inventory::lab_command(&self.name, "down");
            format!(
                "the namespace of {member} has been deleted; run `cutthru {down}`, and start anew"
            )
        })
    }

    /// The answer of the cutthru on a member; `None` if none runs there.
    pub(crate) fn ask<T: DeserializeOwned>(
        &self,
        member: &str,
        request: &Request,
    ) -> Result<Option<Vec<T>>> {
        if self.connect(member)?.is_none() {
            return Ok(None);
        }
        let socket = Socket { given: Some(self.socket_path(member)?) };
        let rows = socket.ask(request).and_then(Iterator::collect);
        rows.map(Some).with_context(|| format!("cannot ask {member}"))
    }

    fn connect(&self, member: &str) -> Result<Option<UnixStream>> {
        Ok(UnixStream::connect(self.socket_path(member)?).ok())
    }

    fn socket_path(&self, member: &str) -> Result<PathBuf> {
        self.namespace(member)?.enter(|| Socket::default().path())
    }

    fn hint(&self, subcommand: &str, node: &str) -> String {
        format!("`cutthru {} {node}`", inventory::lab_command(&self.name, subcommand))
    }

    fn check_node(&self, name: &str) -> Result<(), UsageError> {
        let topology = &self.plan.topology;
        match topology.is_node(name) {
            true => Ok(()),
            false => Err(no_such(&format!("node {name}"), topology.named(Role::Node))),
        }
    }
}

/// A row of `lab list`. The field names are the keys of its `--json`, and stay.
#[doc(hidden)]
#[derive(Debug, Default, Serialize)]
pub struct Listed {
    pub name: String,
    /// `lab up` has finished it. Any other lab goes with the command that is using it.
    pub standing: bool,
    pub hosts: usize,
    pub nodes: usize,
    /// The nodes on which cutthru runs.
    pub running: usize,
    pub links: usize,
}

/// Every lab on the machine. One that is still being built has no members yet.
#[doc(hidden)]
pub fn list() -> Result<Vec<Listed>> {
    namespace::require_root()?;
    let row = |name: String| {
        let standing = inventory::is_standing(&name);
        let Ok(lab) = StandingLab::open(&name) else {
            return Listed { name, standing, ..Listed::default() };
        };
        let topology = &lab.plan.topology;
        let [hosts, nodes] = [Role::Host, Role::Node].map(|role| topology.named(role).count());
        let is_running = |node: &&str| matches!(lab.connect(node), Ok(Some(_)));
        let running = topology.named(Role::Node).filter(is_running).count();
        Listed { name, standing, hosts, nodes, running, links: topology.links.len() }
    };
    Ok(inventory::names().into_iter().map(row).collect())
}

/// Ends everything that runs in the lab, and removes it. Returns whether it was up.
pub fn take_down(name: &str) -> Result<bool> {
    namespace::require_root()?;
    Inventory::open(name)?.map_or(Ok(false), |mut inventory| inventory.remove().map(|()| true))
}

/// Replaces this process with `program`, in the namespace of one of the lab's members.
pub fn exec(name: &str, node: &str, program: &OsStr, args: &[OsString]) -> Result<Infallible> {
    namespace::require_root()?;
    let namespaces = inventory::namespaces(name)?;
    let Some((_, namespace)) = namespaces.iter().find(|(member, _)| member == node) else {
        return Err(no_such(node, namespaces.iter().map(|(member, _)| member.as_str())).into());
    };
    Err(namespace::explain_missing_ip(namespace.command(program).args(args).exec()))
}

fn no_such<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> UsageError {
    UsageError(format!(
        "the lab has no {name}; choose from {}",
        known.collect::<Vec<_>>().join(", ")
    ))
}
