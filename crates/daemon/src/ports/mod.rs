//! The life of a port: attached when its interface is there and usable, left to Linux when not.

mod log;
mod update;

use std::os::fd::OwnedFd;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use api::no_such_port;
use control::{Node, PortSettings, Time, config};
use dataplane::xdp::{Dataplane, PortSpec};
use dataplane::{MAX_PORTS, PortId};
use diagnostics::UsageError;
use linux::exceptions;
use linux::interface::Interface;

use super::interface_poller::InterfaceState;
use super::protocol_socket::ProtocolSocket;
use super::wake_on;

pub(super) struct Ports {
    pub(super) all: Vec<ManagedPort>,
    buffer: Vec<u8>,
    pub(super) unsent: u64,
    /// While these are open, Linux does not answer our protocols with ICMP errors.
    _claims: Vec<OwnedFd>,
}

/// A configured port, and how far it is attached.
pub(super) struct ManagedPort {
    pub(super) id: PortId,
    pub(super) config: config::PortConfig,
    state: State,
    attached: Option<Attached>,
    /// What the node was last told.
    pub(super) settings: Option<PortSettings>,
    pub(super) problem: Option<String>,
    /// Removed from the configuration. It goes once its labels are back, and no sooner than this.
    pub(super) leaving: Option<Time>,
}

struct Attached {
    interface: Interface,
    /// What the port was last brought into line with.
    polled: Option<InterfaceState>,
    socket: ProtocolSocket,
    all_multicast: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Detached {
        retry_at: Time,
    },
    /// Waiting for the routes through it to be read.
    Loading,
    Activating,
    Active,
    /// Waiting for the workers to give up its sockets.
    Detaching,
}

/// The interface with this name, if it can be a port.
pub(super) fn find(name: &str) -> Result<Interface> {
    let Some(interface) = Interface::named(name).context("cannot ask Linux about interfaces")?
    else {
        bail!(
            "there is no interface {name} in this network namespace; see `ip link` for the names"
        );
    };
    if interface.mac.is_none() {
        bail!(
            "{name} is not an Ethernet interface; name a NIC or a veth, and Linux forwards for the rest"
        );
    }
    if interface.enslaved {
        bail!(
            "{name} belongs to a bridge, bond or VRF, which cutthru would bypass; run `ip link set {name} nomaster`"
        );
    }
    if matches!(interface.kind.as_str(), "bond" | "team") {
        bail!(
            "{name} is a bond, whose queues AF_XDP cannot reach; take its members out, and name those"
        );
    }
    Ok(interface)
}

pub(super) fn spec(id: PortId, interface: &Interface) -> PortSpec {
    PortSpec { id, name: interface.name.clone(), ifindex: interface.index, mtu: interface.mtu }
}

impl Ports {
    pub(super) fn new(claims: Vec<OwnedFd>) -> Self {
        Self { all: Vec::new(), buffer: vec![0; 1 << 16], unsent: 0, _claims: claims }
    }

    pub(super) fn insert(&mut self, id: PortId, config: config::PortConfig) -> &mut ManagedPort {
        let state = State::Detached { retry_at: Time::ZERO };
        self.all.push_mut(ManagedPort {
            id,
            config,
            state,
            attached: None,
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
        let found = self.all.iter().find(|port| port.config.name == name).map(|port| port.id);
        found.ok_or_else(|| {
            no_such_port(name, self.all.iter().map(|port| port.config.name.as_str()))
        })
    }

    pub(super) fn with_ifindex(&self, ifindex: u32) -> Option<PortId> {
        self.all.iter().find(|port| port.ifindex() == Some(ifindex)).map(|port| port.id)
    }

    /// No port is on its way in or out.
    pub(super) fn are_settled(&self) -> bool {
        self.all.iter().all(|port| {
            port.leaving.is_none() && matches!(port.state, State::Active | State::Detached { .. })
        })
    }

    /// `None` while some port has yet to be attached.
    pub(super) fn known_states(&self) -> Option<Vec<(Interface, InterfaceState)>> {
        let known_state =
            |attached: &Attached| Some((attached.interface.clone(), attached.polled?));
        self.all.iter().map(|port| known_state(port.attached.as_ref()?)).collect()
    }

    pub(super) fn next_retirement(&self, now: Time) -> Option<Time> {
        self.all.iter().filter_map(|port| port.leaving).filter(|&due| due > now).min()
    }

    /// Gives the node the messages that have come. Returns whether there may be more.
    pub(super) fn receive(&mut self, node: &mut Node, origin: Instant) -> bool {
        let mut more = false;
        for port in &mut self.all {
            let Some(Attached { socket, .. }) = &mut port.attached else { continue };
            let handle = |frame: &[u8]| node.handle_frame(port.id, frame, origin.elapsed());
            more |= socket.receive(&mut self.buffer, handle);
            socket.set_instance(node.ifmp_status(port.id).map_or(0, |link| link.instance));
        }
        more
    }

    /// The protocols make up for a message that is lost here, as for one lost on the wire.
    pub(super) fn send(&mut self, id: PortId, frame: &[u8]) {
        let attached = self.get(id).and_then(|port| port.attached.as_ref());
        self.unsent +=
            u64::from(attached.is_none_or(|attached| attached.socket.main.send(frame).is_err()));
    }

    pub(super) fn handle_activated(&mut self, id: PortId, dataplane: &Dataplane) {
        if let Some(port) =
            self.all.iter_mut().find(|port| port.id == id && port.state == State::Activating)
        {
            dataplane.port(id).into_iter().for_each(|attachment| attachment.set_active(true));
            port.state = State::Active;
        }
    }

    pub(super) fn handle_detached(&mut self, id: PortId) {
        self.all.retain(|port| port.id != id || port.leaving.is_none());
        if let Some(port) = self.all.iter_mut().find(|port| port.id == id) {
            port.state = State::Detached { retry_at: Time::ZERO };
        }
    }
}

impl ManagedPort {
    pub(super) fn ifindex(&self) -> Option<u32> {
        Some(self.attached.as_ref()?.interface.index)
    }

    /// Completes a port that the dataplane has just attached to.
    pub(super) fn connect(
        &mut self,
        interface: Interface,
        dataplane: &Dataplane,
        registry: &mio::Registry,
    ) -> Result<()> {
        let attachment = dataplane.port(self.id).context("the port is not attached")?;
        let (name, tap) = (&interface.name, attachment.tap.name());
        exceptions::set_mac(tap, interface.mac.unwrap_or_default())
            .and_then(|()| exceptions::connect(tap, interface.index))
            .map_err(|error| {
                anyhow!("cannot connect {tap} to {name} ({error}); the kernel needs sch_ingress, cls_u32 and act_mirred")
            })?;
        let socket = ProtocolSocket::open(interface.index)
            .with_context(|| format!("cannot listen on {name}"))?;
        wake_on(registry, &socket.main, mio::Interest::READABLE)?;
        self.attached = Some(Attached { interface, polled: None, socket, all_multicast: false });
        (self.state, self.problem) = (State::Loading, None);
        Ok(())
    }
}
