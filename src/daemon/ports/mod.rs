//! The life of a port: attached when its interface is there and usable, left to Linux when not.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use control::config::{self, Fanp};
use control::{Node, PortSettings, Time};
use dataplane::sys::Ethtool;
use dataplane::xdp::{Attachment, Dataplane, Destination, PortSpec};
use dataplane::{MAX_PORTS, Meter, PortId};
use ipnet::Ipv4Net;
use shim_atm::{Label, LabelRange};
use tracing::{info, warn};

use super::protocol_socket::ProtocolSocket;
use super::survey::Facts;
use super::{Daemon, LAST_FRAMES, Reader, wake_on};
use crate::api::no_such_port;
use crate::cli::{UsageError, printable};
use crate::linux::exceptions;
use crate::linux::interface::{self, Interface, Sysctls};

const RETRY: Duration = Duration::from_secs(5);

pub(super) struct Ports {
    pub(super) all: Vec<Port>,
    buffer: Vec<u8>,
    pub(super) unsent: u64,
    /// While these are open, Linux does not answer our protocols with ICMP errors.
    _claims: Vec<OwnedFd>,
}

pub(super) struct Port {
    pub(super) id: PortId,
    pub(super) config: config::Port,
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
    facts: Option<Facts>,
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

    pub(super) fn insert(&mut self, id: PortId, config: config::Port) -> &mut Port {
        let state = State::Detached { retry_at: Time::ZERO };
        self.all.push_mut(Port {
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

    pub(super) fn get(&self, id: PortId) -> Option<&Port> {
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
    pub(super) fn beliefs(&self) -> Option<Vec<(Interface, Facts)>> {
        let belief = |attached: &Attached| Some((attached.interface.clone(), attached.facts?));
        self.all.iter().map(|port| belief(port.attached.as_ref()?)).collect()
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

impl Port {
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
        self.attached = Some(Attached { interface, facts: None, socket, all_multicast: false });
        (self.state, self.problem) = (State::Loading, None);
        Ok(())
    }
}

impl Daemon {
    /// Brings every port into line with its interface and its configuration.
    pub(super) fn update_ports(&mut self) {
        // Until this has succeeded, each heartbeat tries again.
        let attached = self.ports.all.iter_mut().filter_map(|port| port.attached.as_mut());
        attached.for_each(|attached| attached.facts = None);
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

    pub(super) fn attach(&mut self, index: usize, interface: Interface) -> Result<()> {
        let port = &mut self.ports.all[index];
        self.dataplane.attach(spec(port.id, &interface))?;
        self.mirror.refresh();
        port.state = State::Loading;
        port.connect(interface, &self.dataplane, self.poll.registry())
    }

    pub(super) fn detach(&mut self, index: usize) {
        let now = self.now();
        let port = &mut self.ports.all[index];
        if !matches!(port.state, State::Detached { .. } | State::Detaching) {
            let id = port.id;
            (port.state, port.attached, port.settings) = (State::Detaching, None, None);
            self.node.set_port(id, None, now);
            self.dataplane.detach(id);
            self.mirror.refresh();
            self.read(Meter::Nothing, Reader::Detached(id));
        }
    }

    /// The node has Linux's tables, so the workers will have them when they answer.
    pub(super) fn activate_ports(&mut self) {
        while let Some(port) = self.ports.all.iter_mut().find(|port| port.state == State::Loading) {
            port.state = State::Activating;
            let id = port.id;
            if let (Some(attachment), Some(attached)) = (self.dataplane.port(id), &port.attached) {
                announce(attachment, &attached.interface);
            }
            self.read(Meter::Nothing, Reader::Activate(id));
        }
    }

    pub(super) fn retire_ports(&mut self) {
        let now = self.now();
        self.ports
            .all
            .retain(|port| port.leaving.is_none() || !matches!(port.state, State::Detached { .. }));
        for index in 0..self.ports.all.len() {
            match &mut self.ports.all[index].leaving {
                Some(due) if self.node.is_reclaiming() => *due = now + LAST_FRAMES,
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
        let facts = *attached.facts.insert(Facts::of(&interface)?);
        if facts.queues != attachment.queues {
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
            self.dataplane.set_takes_redirects(port.id, facts.takes_redirects);
        }

        let settings = port.settings_for(&interface, facts.sysctls, addresses);
        if port.settings.as_ref() != Some(&settings) {
            log_changes(port.settings.as_ref(), &settings);
            self.node.set_port(port.id, Some(settings.clone()), now);
            port.settings = Some(settings);
        }
        port.attached.iter_mut().for_each(|attached| attached.interface = interface.clone());
        Ok(())
    }
}

impl Port {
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

/// Says which modes the kernel granted, and what would make them better.
fn announce(port: &Attachment, interface: &Interface) {
    let (name, copy) =
        (printable(&port.name), if port.zero_copy { "zero-copy" } else { "copy mode" });
    info!("{name}: {} XDP, AF_XDP in {copy}, {} queue(s)", port.mode, port.queues);
    if let Some(error) = &port.native_error {
        let remedy = match (port.driver.as_str(), error.raw_os_error()) {
            (_, Some(libc::EOPNOTSUPP)) => "the driver has none",
            ("veth", Some(libc::ENOSPC)) => "give it as many RX queues as its peer has TX queues",
            ("ena", _) => "halve its channels with `ethtool -L`, and keep the MTU at or below 3498",
            ("virtio_net", _) => "turn off guest offloads in the hypervisor, or lower the MTU",
            _ => "a lower MTU or fewer queues may help; see `dmesg`",
        };
        warn!("{name}: generic XDP is slow, but native XDP was refused ({error}): {remedy}");
    }
    // On veth it is the sender that keeps a tag outside the frame, and we cannot ask it.
    let (hides_tags, remedy) = match port.driver.as_str() {
        "veth" => (interface.has_vlans(), "`ethtool -K PEER txvlan off` on its peer".to_owned()),
        _ => (
            Ethtool::open().and_then(|ethtool| ethtool.strips_vlan_tags(&port.name)),
            format!("`ethtool -K {name} rxvlan off`"),
        ),
    };
    if hides_tags.unwrap_or(false) {
        warn!(
            "{name}: the driver hides VLAN tags from XDP, so tagged traffic passes for untagged; if the link carries any, run {remedy}"
        );
    }
}

fn log_changes(old: Option<&PortSettings>, new: &PortSettings) {
    let name = printable(&new.config.name);
    if old.is_none_or(|old| old.up) != new.up {
        info!("{name}: link is {}", if new.up { "up" } else { "down" });
    }
    if old.is_none_or(|old| old.forwarding) && !new.forwarding {
        warn!(
            "{name}: IP forwarding is off, so nothing is forwarded; run `sysctl net.ipv4.ip_forward=1`"
        );
    }
    if old.is_none_or(|old| !old.addresses.is_empty()) && new.addresses.is_empty() {
        warn!(
            "{name}: without an IPv4 address it cannot speak IFMP; add one with `ip address add`"
        );
    }
}
