//! Reads the state of the ports' interfaces, on a thread of its own.
//!
//! Asking takes the kernel's RTNL lock, which others may hold for seconds while a NIC resets or
//! namespaces come and go. The control thread would miss its ACKs. It asks whenever netlink reports
//! a change, and each second for what changes without a message.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::{Context, Result, bail};
use dataplane::sys::{DriverSettings, Ethtool};
use dataplane::xdp::LinkFacts;
use dataplane::{MultipathHash, PortId};
use linux::interface::{self, Address, Interface, Sysctls};
use linux::xdp_features::{XdpFeatures, splits_tcp_data};

/// How to find a port's interface.
#[derive(Clone, Debug)]
pub(crate) struct Query {
    pub(crate) id: PortId,
    pub(crate) name: String,
    /// The interface that it last had. The port stays with that, whatever it is now called.
    pub(crate) ifindex: Option<u32>,
    /// Look for VLAN interfaces on it, which takes a list of all interfaces.
    pub(crate) look_for_vlans: bool,
}

/// One answer of the thread.
pub(crate) struct HostState {
    pub(crate) ports: Vec<(PortId, Result<InterfaceState>)>,
    pub(crate) addresses: Vec<Address>,
    pub(crate) multipath_hash: MultipathHash,
}

pub(crate) struct InterfaceState {
    pub(crate) interface: Interface,
    pub(crate) sysctls: Sysctls,
    pub(crate) driver: DriverSettings,
    pub(crate) has_vlans: bool,
    pub(crate) xdp_features: XdpFeatures,
    pub(crate) veth_peer: Option<Interface>,
    pub(crate) link: LinkFacts,
}

pub(crate) struct InterfacePoller {
    requests: Sender<Vec<Query>>,
    answers: Receiver<io::Result<HostState>>,
    is_wanted: bool,
    is_asking: bool,
    /// The answer that is on its way may be older than something that we know.
    is_outdated: bool,
    is_valid: bool,
}

impl InterfacePoller {
    /// The thread calls `wake` with each answer.
    pub(crate) fn start(wake: impl Fn() + Send + 'static) -> io::Result<Self> {
        let (requests, received) = mpsc::channel::<Vec<Query>>();
        let (sender, answers) = mpsc::channel();
        std::thread::Builder::new().name("interface poll".into()).spawn(move || {
            for queries in received {
                let _ = sender.send(HostState::read(&queries));
                wake();
            }
        })?;
        Ok(Self {
            requests,
            answers,
            is_wanted: true,
            is_asking: false,
            is_outdated: false,
            is_valid: false,
        })
    }

    /// Has the state read once more, starting no earlier than now.
    pub(crate) fn request(&mut self) {
        self.is_wanted = true;
    }

    /// The same, and discards an answer that is already on its way.
    pub(crate) fn invalidate(&mut self) {
        (self.is_wanted, self.is_outdated, self.is_valid) = (true, self.is_asking, false);
    }

    /// An answer has come since the last [`Self::invalidate`].
    pub(crate) fn is_valid(&self) -> bool {
        self.is_valid
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.is_wanted || self.is_asking
    }

    /// Asks the thread, if that is wanted and it is free.
    pub(crate) fn flush(&mut self, queries: impl FnOnce() -> Vec<Query>) {
        if !self.is_asking && std::mem::take(&mut self.is_wanted) {
            self.is_asking = self.requests.send(queries()).is_ok();
        }
    }

    /// After a failure, the next heartbeat asks again.
    pub(crate) fn poll(&mut self) -> Option<HostState> {
        let answer = self.answers.try_recv().ok()?;
        self.is_asking = false;
        let is_outdated = std::mem::take(&mut self.is_outdated);
        answer.ok().filter(|_| !is_outdated).inspect(|_| self.is_valid = true)
    }
}

impl HostState {
    fn read(queries: &[Query]) -> io::Result<Self> {
        Ok(Self {
            ports: queries.iter().map(|query| (query.id, InterfaceState::read(query))).collect(),
            addresses: interface::addresses()?,
            multipath_hash: interface::multipath_hash(),
        })
    }
}

impl InterfaceState {
    /// Sysctls and ethtool go by name, so an interface that is renamed meanwhile is read again.
    fn read(query: &Query) -> Result<Self> {
        let mut interface = find(&query.name, query.ifindex)?;
        loop {
            let sysctls = interface.sysctls();
            let driver = Ethtool::open().and_then(|ethtool| ethtool.settings(&interface.name));
            let has_vlans = query.look_for_vlans && interface.has_vlans()?;
            let xdp_features = XdpFeatures::of(interface.index);
            let veth_peer = interface.veth_peer();
            let link = link_facts(&interface, xdp_features, veth_peer.as_ref());
            let before = std::mem::replace(&mut interface, find(&query.name, query.ifindex)?);
            if (before.index, &before.name) == (interface.index, &interface.name) {
                return Ok(Self {
                    interface,
                    sysctls,
                    driver: driver?,
                    has_vlans,
                    xdp_features,
                    veth_peer,
                    link,
                });
            }
        }
    }
}

/// Asks for the facts that decide whether an interface can use native XDP.
pub(crate) fn read_link_facts(interface: &Interface) -> LinkFacts {
    link_facts(interface, XdpFeatures::of(interface.index), interface.veth_peer().as_ref())
}

fn link_facts(interface: &Interface, features: XdpFeatures, peer: Option<&Interface>) -> LinkFacts {
    // Generic XDP cannot see a veth's VLAN tags, so it is no remedy on a port that has VLANs.
    let needs_tso = |peer: &Interface| {
        peer.mtu > interface.mtu && !peer.has_xdp_program && !interface.has_vlans().unwrap_or(true)
    };
    LinkFacts {
        lacks_xdp_redirect: features.lacks_redirect(),
        peer_needs_tso: peer.is_some_and(needs_tso),
        splits_tcp_data: interface.kind.is_empty() && splits_tcp_data(interface.index),
        ..LinkFacts::default()
    }
}

/// The interface with this index or else this name, if it can be a port.
pub(crate) fn find(name: &str, ifindex: Option<u32>) -> Result<Interface> {
    let found = match ifindex.map(Interface::with_index) {
        None | Some(Ok(None)) => Interface::named(name),
        Some(found) => found,
    };
    let Some(interface) = found.context("cannot ask Linux about interfaces")? else {
        bail!(
            "there is no interface {name} in this network namespace; see `ip link` for the names"
        );
    };
    let name = &interface.name;
    if interface.mac.is_none() {
        bail!(
            "{name} is not an Ethernet interface; name a NIC or a veth, and Linux forwards for the rest"
        );
    }
    if interface.enslaved {
        bail!(
            "{name} belongs to a bridge, bond or VRF, which cutthru would bypass; name the bridge instead, or run `ip link set {name} nomaster`"
        );
    }
    if matches!(interface.kind.as_str(), "bond" | "team") {
        bail!(
            "{name} is a bond, whose queues AF_XDP cannot reach; take its members out, and name those"
        );
    }
    Ok(interface)
}
