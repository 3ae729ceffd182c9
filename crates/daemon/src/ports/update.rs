//! Moves each port on as its interface and its configuration change.
//!
//! Nothing here may wait for the RTNL lock. Questions go to the interface poller, and changes go
//! through [`Daemon::run_blocking`].

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use control::PortSettings;
use control::config::{Fanp, KernelPolicy};
use dataplane::xdp::{Destination, NativeObstacle, Stall};
use dataplane::{PortId, RpFilter, UsageKey};
use diagnostics::printable;
use linux::exceptions;
use linux::interface::{self, Address, Interface};
use shim_atm::Framing;
use tracing::{info, warn};

use super::{Attached, Conditions, ManagedPort, State, check_hidden_tags, log, spec};
use crate::interface_poller::{HostState, InterfaceState};
use crate::{DRAIN_TIME, Daemon, PendingRead};

/// The two ends of a veth get a new MTU one after the other. Only a difference that lasts this long
/// is worth attaching the port again.
const MTU_SETTLING_TIME: Duration = Duration::from_secs(2);

impl Daemon {
    /// Brings every port into line with its interface and its configuration.
    pub(crate) fn update_ports(&mut self, host: HostState) {
        self.node.routing_mut().set_multipath_hash(host.multipath_hash);
        for (id, state) in host.ports {
            let Some(index) = self.ports.all.iter().position(|port| port.id == id) else {
                continue;
            };
            let usable = state.and_then(|state| {
                self.dataplane.check_mtu(&state.interface.name, state.interface.mtu)?;
                Ok(state)
            });
            if usable.is_err() {
                // Nothing was tried, and whatever mends this is a reason to try at once.
                self.ports.all[index].forget_failures();
            }
            if let Err(error) =
                usable.and_then(|state| self.update_port(index, &state, &host.addresses))
            {
                self.leave_to_linux(index, &error);
            }
        }
        self.policy_monitor.set_ports(self.ports.interface_names());
    }

    /// Frames that XDP redirects to a port that can no longer send them are lost, so this does not
    /// wait for the poller. Returns whether there may be more.
    pub(crate) fn follow_xdp_features(&mut self) -> bool {
        let Some(monitor) = &self.xdp_feature_monitor else { return false };
        monitor.read(|ifindex, features| {
            let port = self.ports.all.iter().find(|port| port.ifindex() == Some(ifindex));
            if let Some(ManagedPort { id, interface: Some(interface), .. }) = port {
                self.dataplane.set_takes_redirects(*id, features.takes_redirects(interface.mtu));
                self.interface_poller.invalidate();
            }
        })
    }

    /// Another interface may have taken its name and index by the time that the poller looks.
    pub(crate) fn handle_deleted(&mut self, id: PortId) {
        if let Some(index) = self.ports.all.iter().position(|port| port.id == id) {
            self.detach(index);
            self.ports.all[index].interface = None;
            self.ports.all[index].forget_failures();
        }
    }

    pub(crate) fn attach(&mut self, index: usize, interface: Interface) -> Result<()> {
        let id = self.ports.all[index].id;
        let attached = self.run_blocking(|dataplane| {
            let (spec, link) = spec(id, &interface);
            dataplane.attach_link(spec, &link)?;
            let attached = Attached::connect(id, &interface, dataplane);
            let attachment = dataplane.port(id).filter(|_| attached.is_ok());
            attachment.into_iter().for_each(log::modes);
            Ok(attached)
        })?;
        self.mirror.refresh();
        // Attaching may have changed its queues.
        self.interface_poller.invalidate();
        let port = &mut self.ports.all[index];
        port.state = State::Loading;
        port.adopt(interface, attached?, self.poll.registry())
    }

    pub(crate) fn detach(&mut self, index: usize) {
        let now = self.now();
        let port = &self.ports.all[index];
        if matches!(port.state, State::Detached | State::Detaching) {
            return;
        }
        let id = port.id;
        // A peer with offload must stop redirecting frames to a veth before its program goes.
        let has_peer =
            port.leaving.is_some() && self.node.routing().router().port(id).peer.is_some();
        self.node.set_port(id, None, now);
        // Detaching is slow, so the workers must first stop sending by the port. This wakes them.
        self.send_commands();
        self.dataplane.before_sleep();
        self.ports.transmit(&mut self.node);
        let port = &mut self.ports.all[index];
        (port.state, port.settings) = (State::Detaching, None);
        let attached = port.attached.take();
        let detached = self.run_blocking(move |dataplane| {
            std::thread::sleep(if has_peer { DRAIN_TIME } else { Duration::ZERO });
            dataplane.detach(id);
            drop(attached);
            Ok(())
        });
        detached.unwrap_or_else(|_| self.dataplane.detach(id));
        self.mirror.refresh();
        self.read(UsageKey::Nothing, PendingRead::Detached(id));
    }

    /// The workers have given up the port's sockets.
    pub(crate) fn handle_detached(&mut self, id: PortId) {
        let Some(port) = self.ports.all.iter_mut().find(|port| port.id == id) else { return };
        port.state = State::Detached;
        let tap = port.tap.take();
        // Without a thread, the TAP is closed here.
        let _ = self.run_blocking(move |_| {
            drop(tap);
            Ok(())
        });
        self.interface_poller.invalidate();
    }

    /// The node has Linux's tables, so the workers will have them when they answer.
    pub(crate) fn activate_ports(&mut self) {
        let is_loaded =
            |port: &&mut ManagedPort| port.state == State::Loading && port.settings.is_some();
        while let Some(port) = self.ports.all.iter_mut().find(is_loaded) {
            port.state = State::Activating;
            let id = port.id;
            self.read(UsageKey::Nothing, PendingRead::Activate(id));
        }
    }

    pub(crate) fn retire_ports(&mut self) {
        let now = self.now();
        self.ports
            .all
            .retain(|port| port.leaving.is_none() || !matches!(port.state, State::Detached));
        let is_draining = self.node.is_reclaiming() || self.dataplane.is_backed_up();
        for index in 0..self.ports.all.len() {
            match &mut self.ports.all[index].leaving {
                Some(due) if is_draining => *due = now + DRAIN_TIME,
                Some(due) if *due <= now => self.detach(index),
                _ => {}
            }
        }
    }

    fn leave_to_linux(&mut self, index: usize, error: &anyhow::Error) {
        self.detach(index);
        let port = &mut self.ports.all[index];
        let problem = printable(&format!("{error:#}"));
        if port.problem.replace(problem.clone()).as_ref() != Some(&problem) {
            warn!("{}: left to Linux for now: {problem}", printable(&port.config.name));
        }
    }

    fn update_port(
        &mut self,
        index: usize,
        state: &InterfaceState,
        addresses: &[Address],
    ) -> Result<()> {
        let (now, interface) = (self.now(), &state.interface);
        if self.ports.with_ifindex(interface.index).is_some_and(|id| id != self.ports.all[index].id)
        {
            bail!("{} is another port's interface", interface.name);
        }
        let port = &mut self.ports.all[index];
        if port.hides_vlan_tags && self.config.kernel_policy != KernelPolicy::Bypass {
            check_hidden_tags(interface, state.has_vlans)?;
        }
        let &Interface { index: ifindex, mtu, has_xdp_program, .. } = interface;
        let &InterfaceState { driver, link, .. } = state;
        let conditions = Conditions { ifindex, mtu, has_xdp_program, driver, link };
        match port.state {
            State::Detached if port.leaving.is_none() && port.backoff.permit(now, conditions) => {
                return self.attach(index, interface.clone());
            }
            State::Detached | State::Detaching => return Ok(()),
            State::Loading | State::Activating | State::Active => {}
        }
        self.follow_interface(index, state)?;
        self.follow_xdp_mode(index, state)?;
        self.set_destinations(index, addresses)?;
        self.give_advice(index, state);

        let (now, port) = (self.now(), &mut self.ports.all[index]);
        if self.config.offload {
            let takes_redirects = state.xdp_features.takes_redirects(interface.mtu);
            self.dataplane.set_takes_redirects(port.id, takes_redirects);
        }
        let settings = port.settings_for(state, addresses);
        if port.settings.as_ref() != Some(&settings) {
            log::changes(port.settings.as_ref(), &settings, self.config.ports.len() == 1);
            self.node.set_port(port.id, Some(settings.clone()), now);
            port.settings = Some(settings);
        }
        Ok(())
    }

    /// Fails if the port has to be attached again.
    fn follow_interface(&mut self, index: usize, state: &InterfaceState) -> Result<()> {
        let (port, new) = (&mut self.ports.all[index], &state.interface);
        let (Some(old), Some(attachment)) =
            (port.interface.replace(new.clone()), self.dataplane.port_mut(port.id))
        else {
            return Ok(());
        };
        if new.index != old.index || !new.has_xdp_program {
            bail!("{} was created anew", new.name);
        }
        if let Some(reason) = attachment.outdated_by(&state.driver) {
            bail!(reason);
        }
        match attachment.stall() {
            Some(Stall::Tx) => bail!("its driver has stopped sending our frames"),
            Some(Stall::Rx) => bail!("its driver has lost the buffers to receive into"),
            None => {}
        }
        if new.name != old.name {
            info!(
                "{}: its interface is now called {}",
                printable(&port.config.name),
                printable(&new.name)
            );
            attachment.name.clone_from(&new.name);
        }
        if new.mac != old.mac {
            let tap = attachment.tap.name().to_owned();
            self.run_blocking(|_| Ok(exceptions::set_mac(&tap, new.mac.unwrap_or_default())?))?;
        }
        Ok(())
    }

    /// Fails if the port has to be attached again, because native XDP has become harmful or harmless.
    fn follow_xdp_mode(&mut self, index: usize, state: &InterfaceState) -> Result<()> {
        let (now, port) = (self.now(), &mut self.ports.all[index]);
        let Some(attachment) = self.dataplane.port(port.id) else { return Ok(()) };
        let obstacle =
            attachment.native_obstacle_with(&state.driver, &state.link, state.interface.mtu);
        if obstacle == attachment.native_obstacle() {
            port.wrong_mode_since = None;
            return Ok(());
        }
        let since = *port.wrong_mode_since.get_or_insert(now);
        match obstacle {
            Some(NativeObstacle::LargerPeerMtu) | None if now < since + MTU_SETTLING_TIME => Ok(()),
            Some(obstacle) => bail!("native XDP would now {obstacle}"),
            None => bail!("it no longer needs generic XDP"),
        }
    }

    /// Logs, once, what the operator could improve about a port that works.
    fn give_advice(&mut self, index: usize, state: &InterfaceState) {
        let (port, interface) = (&mut self.ports.all[index], &state.interface);
        let Some(attachment) = self.dataplane.port(port.id) else { return };
        // A veth keeps the sender's queue, so only hardware gains from the other framing.
        if interface.kind.is_empty()
            && attachment.queues > 1
            && port.config.framing == Framing::EtherType
            && !std::mem::replace(&mut self.ports.has_advised_framing, true)
        {
            log::one_queue_for_labels(attachment);
        }
        // Where the peer needs TSO, generic mode solves the problem and has its own warning.
        let larger = |peer: &&Interface| peer.mtu > interface.mtu && !state.link.peer_needs_tso;
        if let Some(peer) = state.veth_peer.as_ref().filter(larger)
            && !std::mem::replace(&mut port.has_warned_of_peer_mtu, true)
        {
            log::larger_peer_mtu(interface, peer);
        }
    }

    /// Tells the XDP program which frames are this host's, and the NIC to let in multicast.
    fn set_destinations(&mut self, index: usize, addresses: &[Address]) -> Result<()> {
        let port = &mut self.ports.all[index];
        let (Some(attached), Some(attachment)) =
            (&mut port.attached, self.dataplane.port_mut(port.id))
        else {
            return Ok(());
        };
        let groups = self.config.multicast.iter().filter(|route| route.from == port.config.name);
        let local = addresses.iter().map(|address| (address.net.addr(), Destination::Local));
        let destinations: BTreeMap<_, _> =
            groups.clone().map(|route| (route.group, Destination::Group)).chain(local).collect();
        attachment
            .set_destinations(destinations)
            .context("cannot tell the XDP program this host's addresses")?;
        attachment.set_sfl(port.config.sfl);
        if !attached.all_multicast && (groups.count() > 0 || port.config.fanp != Fanp::Off) {
            attached.all_multicast = true;
            let socket = attached.socket.main.clone();
            self.run_blocking(|_| Ok(socket.receive_all_multicast()?))?;
        }
        Ok(())
    }
}

impl ManagedPort {
    fn settings_for(&self, state: &InterfaceState, addresses: &[Address]) -> PortSettings {
        let InterfaceState { interface, sysctls, .. } = state;
        let own = interface.own_addresses(addresses);
        PortSettings {
            config: self.config.clone(),
            up: interface.running,
            mac: interface.mac.unwrap_or_default(),
            mtu: interface.mtu.try_into().unwrap_or(u16::MAX),
            forwarding: sysctls.forwarding,
            rp_filter: match sysctls.rp_filter {
                // So Linux treats an interface without an address.
                RpFilter::Loose if own.is_empty() => RpFilter::Strict,
                other => other,
            },
            send_redirects: sysctls.send_redirects,
            addresses: if own.is_empty() { interface::loopback_addresses(addresses) } else { own },
        }
    }
}
