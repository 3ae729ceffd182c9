//! The life of a port: attached when its interface is there and usable, left to Linux when not.

mod backoff;
mod log;
mod update;
mod vlan;

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use api::no_such_port;
use control::{Node, PortSettings, Time, config};
use dataplane::sys::{DriverSettings, Tap};
use dataplane::xdp::{Dataplane, LinkFacts, PortSpec};
use dataplane::{MAX_PORTS, PortId};
use diagnostics::UsageError;
use linux::exceptions;
use linux::interface::Interface;

use self::backoff::Backoff;
pub(crate) use self::log::modes as log_modes;
pub(crate) use self::vlan::check_hidden_tags;
use super::interface_poller::{Query, read_link_facts};
use super::protocol_socket::ProtocolSocket;
use super::wake_on;

pub(super) struct Ports {
    pub(super) all: Vec<ManagedPort>,
    buffer: Vec<u8>,
    pub(super) unsent: u64,
    /// Whether the log has recommended the IPv4 framing.
    has_advised_framing: bool,
    /// While these are open, Linux does not answer our protocols with ICMP errors.
    _claims: Vec<OwnedFd>,
}

/// A configured port, and how far it is attached.
pub(super) struct ManagedPort {
    pub(super) id: PortId,
    pub(super) config: config::PortConfig,
    state: State,
    backoff: Backoff<Conditions>,
    /// Since when its XDP mode has not been the one that its link calls for.
    wrong_mode_since: Option<Time>,
    /// Whether the log has said that the veth's other end has a larger MTU.
    has_warned_of_peer_mtu: bool,
    /// As found when it was last attached.
    hides_vlan_tags: bool,
    /// Its interface, as last seen. It may have been renamed since it was configured.
    pub(super) interface: Option<Interface>,
    attached: Option<Attached>,
    /// Closing a TAP waits for the RTNL lock, so a worker must not be the last to hold it.
    tap: Option<Arc<Tap>>,
    /// What the node was last told.
    pub(super) settings: Option<PortSettings>,
    pub(super) problem: Option<String>,
    /// Removed from the configuration. It goes once its labels are back, and no sooner than this.
    pub(super) leaving: Option<Time>,
}

/// What the control thread holds of a port that the dataplane has attached to.
pub(super) struct Attached {
    socket: ProtocolSocket,
    tap: Arc<Tap>,
    all_multicast: bool,
    hides_vlan_tags: bool,
}

/// What decides whether attaching succeeds. After a change to it, another attempt is worth making.
#[derive(Debug, PartialEq, Eq)]
struct Conditions {
    ifindex: u32,
    mtu: u32,
    has_xdp_program: bool,
    driver: DriverSettings,
    link: LinkFacts,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Detached,
    /// Waiting for its settings, and the routes through it, to be read.
    Loading,
    Activating,
    Active,
    /// Waiting for the workers to give up its sockets.
    Detaching,
}

/// What the dataplane needs to attach to an interface. It waits for the RTNL lock.
pub(super) fn spec(id: PortId, interface: &Interface) -> (PortSpec, LinkFacts) {
    let &Interface { index: ifindex, mtu, .. } = interface;
    (PortSpec { id, name: interface.name.clone(), ifindex, mtu }, read_link_facts(interface))
}

impl Ports {
    pub(super) fn new(claims: Vec<OwnedFd>) -> Self {
        Self {
            all: Vec::new(),
            buffer: vec![0; 1 << 16],
            unsent: 0,
            has_advised_framing: false,
            _claims: claims,
        }
    }

    pub(super) fn insert(&mut self, id: PortId, config: config::PortConfig) -> &mut ManagedPort {
        self.all.push_mut(ManagedPort {
            id,
            config,
            state: State::Detached,
            backoff: Backoff::new(),
            wrong_mode_since: None,
            has_warned_of_peer_mtu: false,
            hides_vlan_tags: false,
            interface: None,
            attached: None,
            tap: None,
            settings: None,
            problem: None,
            leaving: None,
        })
    }

    pub(super) fn free_id(&self) -> Option<PortId> {
        (0..MAX_PORTS as u8).map(PortId).find(|&id| self.get(id).is_none())
    }

    pub(super) fn get(&self, id: PortId) -> Option<&ManagedPort> {
        self.all.iter().find(|port| port.id == id)
    }

    pub(super) fn name(&self, id: PortId) -> &str {
        self.get(id).map_or("a removed port", |port| &port.config.name)
    }

    pub(super) fn named(&self, name: &str) -> Result<PortId, UsageError> {
        let configured = self.all.iter().find(|port| port.config.name == name);
        let found = configured.or(self.all.iter().find(|port| port.interface_name() == name));
        found.map(|port| port.id).ok_or_else(|| {
            no_such_port(name, self.all.iter().map(|port| port.config.name.as_str()))
        })
    }

    pub(super) fn with_ifindex(&self, ifindex: u32) -> Option<PortId> {
        self.all.iter().find(|port| port.ifindex() == Some(ifindex)).map(|port| port.id)
    }

    /// No port is on its way in or out.
    pub(super) fn are_settled(&self) -> bool {
        self.all.iter().all(|port| {
            port.leaving.is_none() && matches!(port.state, State::Active | State::Detached)
        })
    }

    pub(super) fn queries(&self) -> Vec<Query> {
        let query = |port: &ManagedPort| Query {
            id: port.id,
            name: port.config.name.clone(),
            ifindex: port.interface.as_ref().map(|interface| interface.index),
            look_for_vlans: port.hides_vlan_tags,
        };
        self.all.iter().map(query).collect()
    }

    pub(super) fn interface_names(&self) -> Vec<String> {
        self.all.iter().map(|port| port.interface_name().to_owned()).collect()
    }

    pub(super) fn next_retirement(&self, now: Time) -> Option<Time> {
        self.all.iter().filter_map(|port| port.leaving).filter(|&due| due > now).min()
    }

    /// Gives the node the messages that have come. Returns whether there may be more.
    pub(super) fn receive(&mut self, node: &mut Node, origin: Instant) -> bool {
        let mut more = false;
        for port in &mut self.all {
            let Some(Attached { socket, .. }) = &mut port.attached else { continue };
            let handle = |frame: &[u8], arrived| {
                node.handle_frame_at(port.id, frame, arrived, origin.elapsed());
            };
            more |= socket.receive(&mut self.buffer, origin, handle);
            socket.set_instance(node.ifmp_status(port.id).map_or(0, |link| link.instance));
        }
        more
    }

    /// The protocols make up for a message that is lost here, as for one lost on the wire.
    pub(super) fn transmit(&mut self, node: &mut Node) {
        while let Some((id, frame)) = node.poll_transmit() {
            let attached = self.get(id).and_then(|port| port.attached.as_ref());
            let is_sent =
                attached.is_some_and(|attached| attached.socket.main.send(&frame).is_ok());
            self.unsent += u64::from(!is_sent);
        }
    }

    pub(super) fn handle_activated(&mut self, id: PortId, dataplane: &Dataplane) {
        if let Some(port) =
            self.all.iter_mut().find(|port| port.id == id && port.state == State::Activating)
        {
            dataplane.port(id).into_iter().for_each(|attachment| attachment.set_active(true));
            port.state = State::Active;
        }
    }
}

impl ManagedPort {
    /// None unless it is attached.
    pub(super) fn ifindex(&self) -> Option<u32> {
        self.attached.as_ref().and(self.interface.as_ref()).map(|interface| interface.index)
    }

    pub(super) fn packet_socket(&self) -> Option<&Arc<dataplane::sys::PacketSocket>> {
        Some(&self.attached.as_ref()?.socket.main)
    }

    pub(super) fn interface_name(&self) -> &str {
        self.interface.as_ref().map_or(&self.config.name, |interface| &interface.name)
    }

    /// Lets a port that is left to Linux be tried again at once.
    pub(super) fn forget_failures(&mut self) {
        self.backoff = Backoff::new();
        self.hides_vlan_tags &= self.attached.is_some();
    }

    pub(super) fn adopt(
        &mut self,
        interface: Interface,
        attached: Attached,
        registry: &mio::Registry,
    ) -> Result<()> {
        (self.state, self.problem, self.interface) = (State::Loading, None, Some(interface));
        (self.tap, self.hides_vlan_tags) = (Some(attached.tap.clone()), attached.hides_vlan_tags);
        self.wrong_mode_since = None;
        let socket = &self.attached.insert(attached).socket;
        Ok(wake_on(registry, &socket.main, mio::Interest::READABLE)?)
    }
}

impl Attached {
    /// Completes a port that the dataplane has just attached to. It waits for the RTNL lock.
    pub(super) fn connect(
        id: PortId,
        interface: &Interface,
        dataplane: &Dataplane,
    ) -> Result<Self> {
        let attachment = dataplane.port(id).context("the port is not attached")?;
        let (name, tap) = (&interface.name, attachment.tap.name());
        exceptions::set_mac(tap, interface.mac.unwrap_or_default())
            .and_then(|()| exceptions::connect(tap, interface.index))
            .map_err(|error| {
                anyhow!("cannot connect {tap} to {name} ({error}); the kernel needs sch_ingress, cls_u32 and act_mirred")
            })?;
        let socket = ProtocolSocket::open(interface.index)
            .with_context(|| format!("cannot listen on {name}"))?;
        let hides_vlan_tags = attachment.hides_vlan_tags();
        Ok(Self { socket, tap: attachment.tap.clone(), all_multicast: false, hides_vlan_tags })
    }
}
