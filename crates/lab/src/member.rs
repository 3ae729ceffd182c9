//! One host or node of a lab, and the cutthru process that may run on it.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::{MemberPort, Namespace, Role, wait_for, wait_until};

/// A host or node of a lab that has been built.
#[derive(Debug)]
pub struct Member {
    name: String,
    role: Role,
    namespace: Namespace,
    ports: Vec<MemberPort>,
    program: PathBuf,
    /// The path of its configuration and of its log, less the extension.
    files: PathBuf,
    process: Mutex<Option<Child>>,
}

impl Member {
    pub(crate) fn new(
        name: &str,
        role: Role,
        namespace: Namespace,
        ports: Vec<MemberPort>,
        program: &Path,
        files: PathBuf,
    ) -> Self {
        let (name, program) = (name.to_owned(), program.to_owned());
        Self { name, role, namespace, ports, program, files, process: Mutex::default() }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    pub fn ports(&self) -> &[MemberPort] {
        &self.ports
    }

    /// The first port on a link with `peer`. Panics if they share none.
    pub fn port_to(&self, peer: &str) -> &MemberPort {
        let port = self.ports.iter().find(|port| port.peers.iter().any(|name| name == peer));
        port.unwrap_or_else(|| panic!("{} has no link to {peer}", self.name))
    }

    /// The address of its first port.
    pub fn address(&self) -> Ipv4Addr {
        self.ports.first().map_or(Ipv4Addr::LOCALHOST, |port| port.address)
    }

    /// `cutthru`, to be given arguments and run in this member's namespace.
    pub fn cutthru(&self) -> Command {
        self.namespace.command(&self.program)
    }

    /// Runs cutthru on all ports with this configuration, and waits until it is forwarding.
    pub fn start(&self, config: &str) -> Result<()> {
        self.spawn(config)?;
        self.wait_until_forwarding()
    }

    /// Starts a `run` command of the caller's own making as this node, and does not wait.
    pub fn spawn_command(&self, command: &mut Command) -> Result<()> {
        let mut process = self.process();
        ensure!(process.is_none(), "{} is running already", self.name);
        let log = File::options().create(true).append(true).open(self.log_path())?;
        // In a group of its own: Ctrl-C is for whoever holds the lab.
        command.process_group(0).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        *process = Some(command.spawn()?);
        Ok(())
    }

    /// Fails with the node's last words if it exits instead.
    pub fn wait_until_forwarding(&self) -> Result<()> {
        wait_until(&format!("{} to start", self.name), || {
            if let Some(status) = self.exit_status()? {
                let log = self.log();
                let last = log.lines().last().map_or(status.to_string(), str::to_owned);
                bail!("{} did not start: {}", self.name, last.trim_start_matches("cutthru: "));
            }
            Ok(self.port_statuses().is_ok())
        })
    }

    /// Sends SIGTERM, and expects a clean exit. Linux carries on routing.
    pub fn stop(&self) -> Result<()> {
        let status = self.end(Signal::TERM)?;
        ensure!(status.success(), "{} ended with {status}", self.name);
        Ok(())
    }

    /// Sends SIGKILL, and waits for the end.
    pub fn kill(&self) -> Result<()> {
        self.end(Signal::KILL).map(drop)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(self.pid()?, signal)?)
    }

    pub fn pid(&self) -> Result<Pid> {
        let pid = self.process().as_ref().map(Pid::from_child);
        pid.with_context(|| format!("{} is not running", self.name))
    }

    /// The file that the node was started with, and that `cutthru reload` reads again.
    pub fn config_path(&self) -> PathBuf {
        self.files.with_extension("toml")
    }

    /// All that cutthru has written here, over all its runs.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    pub(crate) fn spawn(&self, config: &str) -> Result<()> {
        fs::write(self.config_path(), config)?;
        self.spawn_as_configured()
    }

    pub(crate) fn spawn_as_configured(&self) -> Result<()> {
        let mut command = self.cutthru();
        command.arg("run").args(self.ports.iter().map(|port| &port.name));
        self.spawn_command(command.arg("-c").arg(self.config_path()))
    }

    /// Forgets the process, which runs on.
    pub(crate) fn detach(&self) {
        self.process().take();
    }

    fn end(&self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        wait_for(&format!("{} to exit", self.name), || self.exit_status())
    }

    /// Reports an exit once, and forgets the process.
    pub(crate) fn exit_status(&self) -> Result<Option<ExitStatus>> {
        let mut process = self.process();
        let status = process.as_mut().map(Child::try_wait).transpose()?.flatten();
        Ok(status.inspect(|_| *process = None))
    }

    fn log_path(&self) -> PathBuf {
        self.files.with_extension("log")
    }

    fn process(&self) -> MutexGuard<'_, Option<Child>> {
        self.process.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if let Some(mut process) = self.process().take() {
            // Nearly always it has ended already, and only its status is left to collect.
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}
