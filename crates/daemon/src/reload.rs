//! Applies an edited configuration file: all of it that can change, or none.

use anyhow::{Context, Result, bail};
use control::config::{Config, KernelPolicy, ZeroCopy};
use diagnostics::{UsageError, printable};
use tracing::{info, warn};

use crate::policy_monitor::PolicyMonitor;
use crate::{DRAIN_TIME, Daemon, Phase, interface_poller, startup};

impl Daemon {
    /// Returns a warning for each key that was left as it was.
    pub(crate) fn reload(&mut self) -> Result<Vec<String>> {
        if self.parameters.config.is_none() {
            bail!(UsageError(
                "the node was started without a file; restart it with `-c FILE`".into()
            ));
        }
        if self.phase != Phase::Forwarding || !self.ports.are_settled() {
            bail!("the node is stopping, or a port is changing; try again in a moment");
        }
        let mut new = startup::load_config(&self.parameters, &self.extras)?;
        let warnings = keep_fixed_keys(&self.config, &mut new);
        self.add_ports(&new)?;

        let now = self.now();
        for port in &mut self.ports.all {
            port.forget_failures();
            let is_named = |name| new.ports.iter().find(|kept| kept.name == name);
            match is_named(port.config.name.as_str()).or(is_named(port.interface_name())).cloned() {
                Some(kept) => port.config = kept,
                None => {
                    port.leaving = Some(now + DRAIN_TIME);
                    self.node.withdraw_port(port.id, now);
                }
            }
        }
        self.node.configure(&new);
        self.config = new;
        self.interface_poller.invalidate();
        info!("reloaded the configuration");
        warnings.iter().for_each(|warning| warn!("{}", printable(warning)));
        Ok(warnings)
    }

    fn add_ports(&mut self, config: &Config) -> Result<()> {
        let added = config.ports.iter().filter(|port| self.ports.named(&port.name).is_err());
        let added: Vec<_> = added.collect();
        // Reading a large firewall is slow, and only a new port can bring more of it into play.
        if added.is_empty() {
            return Ok(());
        }
        let names: Vec<_> = added.iter().map(|port| port.name.clone()).collect();
        let (old, kernel_policy) = (self.ports.interface_names(), self.config.kernel_policy);
        let interfaces: Vec<_> = self.run_blocking(|_| {
            if kernel_policy == KernelPolicy::Refuse {
                PolicyMonitor::check_ports(&old, &names)?;
            }
            names.iter().map(|name| interface_poller::find(name, None)).collect()
        })?;
        let first = self.ports.all.len();
        let attached = added.into_iter().zip(interfaces).try_for_each(|(port, interface)| {
            let name = &port.name;
            match (port.zero_copy, self.dataplane.layout().zero_copy) {
                (ZeroCopy::Require, false) => {
                    bail!("{name} requires zero-copy, and the node runs in copy mode; restart it")
                }
                (ZeroCopy::Off, true) => {
                    bail!("{name} has zero-copy off, and the node runs with it; restart it")
                }
                _ => {}
            }
            let id =
                self.ports.free_id().context("a node has 32 ports at most; remove some first")?;
            self.ports.insert(id, port.clone());
            self.attach(self.ports.all.len() - 1, interface)
        });
        if attached.is_err() {
            for index in first..self.ports.all.len() {
                self.ports.all[index].leaving = Some(self.now());
                self.detach(index);
            }
        }
        attached
    }
}

/// Puts back the values that only a restart can change.
fn keep_fixed_keys(old: &Config, new: &mut Config) -> Vec<String> {
    fn keep<T: Clone + PartialEq>(key: &str, old: &T, new: &mut T) -> Option<String> {
        (std::mem::replace(new, old.clone()) != *old)
            .then(|| format!("`{key}` needs a restart, and was left as it was"))
    }
    let mut warnings = vec![
        keep("cpus", &old.cpus, &mut new.cpus),
        keep("poll", &old.poll, &mut new.poll),
        keep("busy-poll", &old.busy_poll, &mut new.busy_poll),
        keep("offload", &old.offload, &mut new.offload),
        keep("kernel-policy", &old.kernel_policy, &mut new.kernel_policy),
        keep("kernel-mark", &old.kernel_mark, &mut new.kernel_mark),
        keep("max-flows", &old.max_flows, &mut new.max_flows),
        keep("metrics", &old.metrics, &mut new.metrics),
    ];
    for port in &mut new.ports {
        if let Some(before) = old.ports.iter().find(|before| before.name == port.name) {
            warnings.push(keep("zero-copy", &before.zero_copy, &mut port.zero_copy));
        }
    }
    warnings.into_iter().flatten().collect()
}
