//! Refuses to bypass a firewall or other kernel policy unless told to, and warns of new policy.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail};
use control::config::Config;
use linux::kernel_policy::{self, Finding};
use tracing::warn;

const PERIOD: Duration = Duration::from_secs(2);
const MAX_NAMED: usize = 6;

pub(crate) struct PolicyMonitor {
    ports: Arc<Mutex<Vec<String>>>,
    known: Vec<Finding>,
}

impl PolicyMonitor {
    pub(crate) fn check(config: &Config, bypass: bool) -> Result<Self> {
        let known = kernel_policy::find(&port_names(config))?;
        if !known.is_empty() && !bypass {
            return refuse(&known);
        }
        Ok(Self { ports: Arc::new(Mutex::new(port_names(config))), known })
    }

    /// Refuses new ports that have policy of their own. It waits for the RTNL lock.
    pub(crate) fn check_ports(old: &[String], added: &[String]) -> Result<()> {
        let before: BTreeSet<_> = kernel_policy::find(old)?.into_iter().collect();
        let mut found = kernel_policy::find(&[old, added].concat())?;
        found.retain(|finding| !before.contains(finding));
        if found.is_empty() { Ok(()) } else { refuse(&found) }
    }

    pub(crate) fn set_ports(&self, names: Vec<String>) {
        if let Ok(mut ports) = self.ports.lock() {
            *ports = names;
        }
    }

    /// Warns of rules that are added later. A large rule set is slow to read, so a thread does it.
    pub(crate) fn watch(&mut self) -> std::io::Result<()> {
        if !self.known.is_empty() {
            warn!("forwarded traffic bypasses {}", list(&self.known));
        }
        let (ports, mut known) = (self.ports.clone(), std::mem::take(&mut self.known));
        let watch = move || {
            let mut failing = false;
            loop {
                std::thread::sleep(PERIOD);
                let ports = ports.lock().map(|ports| ports.clone()).unwrap_or_default();
                let found = kernel_policy::find(&ports);
                if let (false, Err(error)) =
                    (std::mem::replace(&mut failing, found.is_err()), &found)
                {
                    warn!("new kernel policy may go unnoticed: {error}");
                }
                let Ok(found) = found else { continue };
                let new: Vec<_> =
                    found.iter().filter(|new| known.binary_search(new).is_err()).cloned().collect();
                if !new.is_empty() {
                    warn!(
                        "forwarded traffic bypasses new kernel policy: {}; stop cutthru to have it applied",
                        list(&new)
                    );
                }
                known = found;
            }
        };
        std::thread::Builder::new().name("policy watch".into()).spawn(watch).map(drop)
    }
}

fn refuse<T>(findings: &[Finding]) -> Result<T> {
    bail!(
        "forwarded traffic would bypass {}; remove that, or run with --bypass-kernel-policy",
        list(findings)
    )
}

fn list(findings: &[Finding]) -> String {
    let mut names: Vec<_> =
        findings.iter().take(MAX_NAMED).map(|finding| format!("[{finding}]")).collect();
    names.extend(
        (findings.len() > MAX_NAMED).then(|| format!("and {} more", findings.len() - MAX_NAMED)),
    );
    names.join(", ")
}

fn port_names(config: &Config) -> Vec<String> {
    config.ports.iter().map(|port| port.name.clone()).collect()
}
