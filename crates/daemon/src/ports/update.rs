//! Moves each port on as its interface and its configuration change.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use control::PortSettings;
use control::config::Fanp;
use dataplane::UsageKey;
use dataplane::xdp::Destination;
use diagnostics::printable;
use ipnet::Ipv4Net;
use linux::exceptions;
use linux::interface::{self, Interface, Sysctls};
use shim_atm::{Label, LabelRange};
use tracing::warn;

use super::{ManagedPort, State, find, log, spec};
use crate::interface_poller::InterfaceState;
use crate::{DRAIN_TIME, Daemon, PendingRead};

const RETRY: Duration = Duration::from_secs(5);

impl Daemon {
    /// Brings every port into line with its interface and its configuration.
    pub(crate) fn update_ports(&mut self) {
        // Until this has succeeded, each heartbeat tries again.
        let attached = self.ports.all.iter_mut().filter_map(|port| port.attached.as_mut());
        attached.for_each(|attached| attached.polled = None);
        let Ok(addresses) = interface::addresses() else { return };
        for index in 0..self.ports.all.len() {
            let Err(error) = self.update_port(index, &addresses) else { continue };
            self.detach(index);
            let port = &mut self.ports.all[index];
            let problem = printable(&format!("{error:#}"));
            if port.problem.replace(problem.clone()).as_ref() != Some(&problem) {
                warn!("{}: left to Linux for now: {problem}", printable(&port.config.name));
            }
        }
    }

    pub(crate) fn attach(&mut self, index: usize, interface: Interface) -> Result<()> {
        let port = &mut self.ports.all[index];
        self.dataplane.attach(spec(port.id, &interface))?;
        self.mirror.refresh();
        port.state = State::Loading;
        port.connect(interface, &self.dataplane, self.poll.registry())
    }

    pub(crate) fn detach(&mut self, index: usize) {
        let now = self.now();
        let port = &mut self.ports.all[index];
        if !matches!(port.state, State::Detached { .. } | State::Detaching) {
            let id = port.id;
            (port.state, port.attached, port.settings) = (State::Detaching, None, None);
            self.node.set_port(id, None, now);
            self.dataplane.detach(id);
            self.mirror.refresh();
            self.read(UsageKey::Nothing, PendingRead::Detached(id));
        }
    }

    /// The node has Linux's tables, so the workers will have them when they answer.
    pub(crate) fn activate_ports(&mut self) {
        while let Some(port) = self.ports.all.iter_mut().find(|port| port.state == State::Loading) {
            port.state = State::Activating;
            let id = port.id;
            if let (Some(attachment), Some(attached)) = (self.dataplane.port(id), &port.attached) {
                log::modes(attachment, &attached.interface);
            }
            self.read(UsageKey::Nothing, PendingRead::Activate(id));
        }
    }

    pub(crate) fn retire_ports(&mut self) {
        let now = self.now();
        self.ports
            .all
            .retain(|port| port.leaving.is_none() || !matches!(port.state, State::Detached { .. }));
        for index in 0..self.ports.all.len() {
            match &mut self.ports.all[index].leaving {
                Some(due) if self.node.is_reclaiming() => *due = now + DRAIN_TIME,
                Some(due) if *due <= now => self.detach(index),
                _ => {}
            }
        }
    }

    fn update_port(&mut self, index: usize, addresses: &[(u32, Ipv4Net)]) -> Result<()> {
        let now = self.now();
        let port = &mut self.ports.all[index];
        let interface = find(&port.config.name)?;
        self.dataplane.check_mtu(&interface.name, interface.mtu)?;
        match port.state {
            State::Detached { retry_at } if retry_at <= now && port.leaving.is_none() => {
                port.state = State::Detached { retry_at: now + RETRY };
                self.attach(index, interface.clone())?;
            }
            State::Detached { .. } | State::Detaching => return Ok(()),
            State::Loading | State::Activating | State::Active => {}
        }

        let port = &mut self.ports.all[index];
        let (Some(attached), Some(attachment)) =
            (&mut port.attached, self.dataplane.port_mut(port.id))
        else {
            return Ok(());
        };
        if interface.index != attached.interface.index || !attachment.is_attached() {
            bail!("{} was created anew", interface.name);
        }
        let polled = *attached.polled.insert(InterfaceState::of(&interface)?);
        if polled.queues != attachment.queues {
            bail!("the number of its queues has changed");
        }
        if interface.mac != attached.interface.mac {
            exceptions::set_mac(attachment.tap.name(), interface.mac.unwrap_or_default())?;
        }
        let groups = self.config.multicast.iter().filter(|route| route.from == port.config.name);
        let local = addresses.iter().map(|(_, net)| (net.addr(), Destination::Local));
        let destinations: BTreeMap<_, _> =
            groups.clone().map(|route| (route.group, Destination::Group)).chain(local).collect();
        attachment
            .set_destinations(destinations)
            .context("cannot tell the XDP program this host's addresses")?;
        attachment.set_sfl(port.config.sfl);
        if !attached.all_multicast && (groups.count() > 0 || port.config.fanp != Fanp::Off) {
            attached.socket.main.receive_all_multicast()?;
            attached.all_multicast = true;
        }
        if self.config.offload {
            self.dataplane.set_takes_redirects(port.id, polled.takes_redirects);
        }

        let settings = port.settings_for(&interface, polled.sysctls, addresses);
        if port.settings.as_ref() != Some(&settings) {
            log::changes(port.settings.as_ref(), &settings);
            self.node.set_port(port.id, Some(settings.clone()), now);
            port.settings = Some(settings);
        }
        port.attached.iter_mut().for_each(|attached| attached.interface = interface.clone());
        Ok(())
    }
}

impl ManagedPort {
    fn settings_for(
        &self,
        interface: &Interface,
        sysctls: Sysctls,
        addresses: &[(u32, Ipv4Net)],
    ) -> PortSettings {
        let mut config = self.config.clone();
        if self.leaving.is_some() {
            // With no label left to hand out, the node reclaims those that it has.
            config.labels = LabelRange { min: Label::from_bits(1), max: Label::from_bits(1) };
        }
        PortSettings {
            config,
            up: interface.running,
            mac: interface.mac.unwrap_or_default(),
            mtu: interface.mtu.try_into().unwrap_or(u16::MAX),
            addresses: addresses
                .iter()
                .filter(|(on, _)| *on == interface.index)
                .map(|(_, net)| *net)
                .collect(),
            forwarding: sysctls.forwarding,
            rp_filter: sysctls.rp_filter,
            send_redirects: sysctls.send_redirects,
        }
    }
}
