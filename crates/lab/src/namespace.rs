//! Named network namespaces, by way of iproute2's `ip`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{panic, thread};

use anyhow::{Context, Result, bail, ensure};
use dataplane::sys::Ethtool;
use rustix::thread::{CapabilitySet, LinkNameSpaceType, capabilities, move_into_link_name_space};

/// A handle on a namespace. The lab that made it removes it.
#[derive(Clone, Debug)]
pub struct Namespace {
    name: String,
}

impl Namespace {
    pub(crate) fn named(name: String) -> Self {
        Self { name }
    }

    /// As `ip netns` lists it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send, E: Into<anyhow::Error>>(
        &self,
        work: impl FnOnce() -> Result<T, E> + Send,
    ) -> Result<T> {
        let inside = || {
            let file = File::open(self.path())?;
            move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network))?;
            work().map_err(Into::into)
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|cause| panic::resume_unwind(cause))
            .with_context(|| format!("in {}", self.name))
    }

    /// A command that will run inside the namespace, under the process ID that `spawn` returns.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command
    }

    /// Runs a command line, split at spaces, and returns its output. It must succeed.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let mut command = self.command(words.next().unwrap_or_default());
        output(command.args(words), "").with_context(|| format!("`{line}` in {}", self.name))
    }

    /// Runs `ip` commands, one a line, such as `link set eth1 down`.
    pub fn ip(&self, batch: &str) -> Result<String> {
        ip(&["-netns", &self.name], batch).with_context(|| format!("ip, in {}", self.name))
    }

    /// `key` is a path under `/proc/sys/net`, such as `ipv4/ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        let path = Path::new("/proc/sys/net").join(key);
        self.enter(|| fs::write(&path, value).with_context(|| format!("cannot set {key}")))
    }

    /// Passes over an interface that has been replaced by something other than a veth.
    pub(crate) fn enable_gro(&self, interface: &str) -> Result<()> {
        self.enter(|| {
            let ethtool = Ethtool::open()?;
            if ethtool.driver(interface).is_ok_and(|driver| driver == "veth") {
                ethtool.enable_gro(interface)?;
            }
            io::Result::Ok(())
        })
        .with_context(|| format!("cannot turn GRO on for {interface}"))
    }

    /// The name of each interface that is up and has a carrier.
    pub(crate) fn running_interfaces(&self) -> Result<Vec<String>> {
        let links = ip(&["-netns", &self.name, "-brief"], "link show")?;
        let running = links.lines().filter(|line| line.contains("LOWER_UP"));
        Ok(running.filter_map(|line| line.split(['@', ' ']).next()).map(str::to_owned).collect())
    }

    pub(crate) fn path(&self) -> PathBuf {
        Path::new("/run/netns").join(&self.name)
    }
}

pub(crate) fn require_root() -> Result<()> {
    let needed = CapabilitySet::SYS_ADMIN | CapabilitySet::NET_ADMIN;
    let privileged = capabilities(None)?.effective.contains(needed);
    ensure!(privileged, "network namespaces need root; run this with sudo");
    Ok(())
}

pub(crate) fn ip(options: &[&str], batch: &str) -> Result<String> {
    output(Command::new("ip").args(options).args(["-batch", "-"]), &format!("{batch}\n"))
}

/// Runs a command to its end. A failure's message is what it printed, on one line.
pub(crate) fn output(command: &mut Command, input: &str) -> Result<String> {
    // In a group of its own, so that Ctrl-C cannot leave a step half done.
    command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().map_err(explain_missing_ip)?;
    let stdin = child.stdin.take();
    let output = thread::scope(|scope| {
        // A command that stops reading has failed, and its own message says more.
        scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(input.as_bytes())));
        child.wait_with_output()
    })?;
    if !output.status.success() {
        let said = if output.stderr.is_empty() { &output.stdout } else { &output.stderr };
        let said = String::from_utf8_lossy(said);
        bail!("{} ({})", said.lines().collect::<Vec<_>>().join("; "), output.status);
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub(crate) fn explain_missing_ip(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::NotFound => anyhow::anyhow!("the `ip` command is missing; install iproute2"),
        _ => error.into(),
    }
}
