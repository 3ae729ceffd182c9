//! The routing decision: ports, routes and neighbours as Linux has them.
//!
//! Each engine has a [`Router`], and the control plane keeps one more. Fed the same changes, they
//! agree on where a flow goes.

use std::net::Ipv4Addr;
use std::sync::Arc;

use ahash::RandomState;
use hashbrown::HashMap;
use ipnet::Ipv4Net;
use shim_atm::{FlowId, FlowType, Framing, Mac};

use crate::counter::Counter;
use crate::engine::prefixes::{PrefixTable, RouteId};

/// The most ports that a node can have.
pub const MAX_PORTS: usize = 32;

/// A port's number within its node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub u8);

impl PortId {
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % MAX_PORTS
    }
}

/// Any number of a node's ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSet(pub(crate) u32);

impl PortSet {
    pub fn iter(self) -> impl Iterator<Item = PortId> {
        (0..MAX_PORTS as u8).filter(move |port| self.0 >> port & 1 == 1).map(PortId)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl FromIterator<PortId> for PortSet {
    fn from_iter<I: IntoIterator<Item = PortId>>(ports: I) -> Self {
        Self(ports.into_iter().fold(0, |set, port| set | 1 << port.index()))
    }
}

/// What forwarding needs to know of a port. The default is a port that neither receives nor sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortState {
    pub up: bool,
    pub mac: Mac,
    pub mtu: u16,
    /// Unlabelled datagrams leave on 0/15.
    pub atm: bool,
    /// The IFMP peer, while the adjacency is established.
    pub peer: Option<Mac>,
    pub forwarding: bool,
    pub rp_filter: RpFilter,
    pub send_redirects: bool,
}

/// Linux's `rp_filter`: what the route back to a datagram's source must be like.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RpFilter {
    #[default]
    Off,
    Strict,
    Loose,
}

/// What chooses among the paths of a multipath route: Linux's `fib_multipath_hash_policy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MultipathHash {
    /// The two addresses, so that a Type 2 flow and all within it take one path.
    #[default]
    Addresses,
    /// The addresses and, for a Type 1 flow, the protocol and the ports.
    Ports,
    /// The two addresses, by Linux's own hash. That has a secret key, so the control plane asks
    /// Linux about each host pair, and answers with a [`RoutingChange::PathChoice`].
    #[doc(hidden)]
    Linux,
}

/// Names one path of a multipath route by its port and gateway.
pub(crate) type PathName = (PortId, Option<NeighbourId>);

/// An index into the neighbours.
pub type NeighbourId = u32;

/// What a prefix leads to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Route {
    /// No route, or a blackhole, unreachable or prohibit route.
    #[default]
    Reject,
    /// An address of this host, or a broadcast address.
    Local,
    /// Through another interface, a tunnel or anything else that only Linux can follow.
    Other,
    Path(Path),
    Multipath(Arc<[Path]>),
}

impl Route {
    pub fn paths(&self) -> &[Path] {
        match self {
            Self::Path(path) => std::slice::from_ref(path),
            Self::Multipath(paths) => paths,
            Self::Reject | Self::Local | Self::Other => &[],
        }
    }

    /// The ports that its paths leave by.
    #[inline]
    pub(crate) fn ports(&self) -> PortSet {
        self.paths().iter().map(|path| path.port).collect()
    }
}

/// One next hop of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub port: PortId,
    /// None if the destination is on the link.
    pub gateway: Option<NeighbourId>,
    /// The route's own MTU, or `u16::MAX`.
    pub mtu: u16,
    pub weight: u16,
}

/// An entry of Linux's ARP table, or a gateway that has none yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub port: PortId,
    pub address: Ipv4Addr,
    pub mac: Option<Mac>,
    /// Report the next use: Linux sees none of our traffic, and would let the entry lapse.
    pub watched: bool,
}

/// One change to a [`Router`].
#[derive(Clone, Debug, PartialEq)]
pub enum RoutingChange {
    Port(PortId, PortState),
    Route(RouteId, Route),
    Neighbour(NeighbourId, Option<Neighbour>),
    Insert {
        prefix: Ipv4Net,
        route: RouteId,
    },
    /// `cover` is the length and route of the longest shorter prefix that remains.
    Remove {
        prefix: Ipv4Net,
        cover: Option<(u8, RouteId)>,
    },
    /// An empty set removes the multicast route.
    Group {
        from: PortId,
        group: Ipv4Addr,
        to: PortSet,
    },
    MultipathHash(MultipathHash),
    /// The framing in which a port sends labels. Its bindings serve for either.
    #[doc(hidden)]
    Framing(PortId, Framing),
    /// The port and gateway that Linux takes for a host pair. `None` forgets the choice.
    #[doc(hidden)]
    PathChoice {
        source: Ipv4Addr,
        destination: Ipv4Addr,
        path: Option<(PortId, Option<NeighbourId>)>,
    },
}

/// Where a datagram goes next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hop {
    pub port: PortId,
    pub mac: Mac,
    pub mtu: u16,
    /// It goes to the port's IFMP peer, and so may be labelled.
    pub to_peer: bool,
}

/// The routing tables, and the lookups in them.
#[derive(Debug)]
pub struct Router {
    ports: [PortState; MAX_PORTS],
    pub(crate) prefixes: PrefixTable,
    routes: Vec<Route>,
    neighbours: Vec<Option<Neighbour>>,
    neighbour_ids: HashMap<u64, NeighbourId, RandomState>,
    groups: HashMap<u64, PortSet, RandomState>,
    multipath_hash: MultipathHash,
    path_choices: HashMap<[Ipv4Addr; 2], PathName, RandomState>,
    framings: [Framing; MAX_PORTS],
    generation: u32,
}

impl Router {
    pub fn new(hasher: RandomState) -> Self {
        Self {
            ports: [PortState::default(); MAX_PORTS],
            prefixes: PrefixTable::default(),
            routes: vec![Route::Reject],
            neighbours: Vec::new(),
            neighbour_ids: HashMap::with_hasher(hasher.clone()),
            groups: HashMap::with_hasher(hasher.clone()),
            path_choices: HashMap::with_hasher(hasher),
            framings: Default::default(),
            multipath_hash: MultipathHash::default(),
            generation: 1,
        }
    }

    pub fn apply(&mut self, change: RoutingChange) {
        self.replace(change);
    }

    /// Applies a change. If that gave addresses another route, returns the one that they had.
    pub(crate) fn replace(&mut self, change: RoutingChange) -> Option<RouteId> {
        self.generation = self.generation.checked_add(1).unwrap_or(1);
        match change {
            RoutingChange::Port(id, port) => self.ports[id.index()] = port,
            RoutingChange::Route(id, route) => *slot(&mut self.routes, id) = route,
            RoutingChange::Neighbour(id, new) => {
                if let Some(old) = std::mem::replace(slot(&mut self.neighbours, id), new) {
                    self.neighbour_ids.remove(&key(old.port, old.address));
                }
                if let Some(new) = new {
                    self.neighbour_ids.insert(key(new.port, new.address), id);
                }
            }
            RoutingChange::Insert { prefix, route } => {
                return self.prefixes.replace(prefix, Some((prefix.prefix_len(), route)));
            }
            RoutingChange::Remove { prefix, cover } => return self.prefixes.replace(prefix, cover),
            RoutingChange::Group { from, group, to } => {
                match to.is_empty() {
                    true => self.groups.remove(&key(from, group)),
                    false => self.groups.insert(key(from, group), to),
                };
            }
            RoutingChange::MultipathHash(hash) => self.multipath_hash = hash,
            RoutingChange::Framing(id, framing) => self.framings[id.index()] = framing,
            RoutingChange::PathChoice { source, destination, path } => {
                match path {
                    Some(path) => self.path_choices.insert([source, destination], path),
                    None => self.path_choices.remove(&[source, destination]),
                };
            }
        }
        None
    }

    /// A number that differs after every change, and is never zero.
    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation
    }

    #[inline]
    pub fn port(&self, id: PortId) -> &PortState {
        &self.ports[id.index()]
    }

    /// The framing in which a port sends labels.
    #[doc(hidden)]
    #[inline]
    pub fn framing(&self, id: PortId) -> Framing {
        self.framings[id.index()]
    }

    pub(crate) fn path_choice(&self, source: Ipv4Addr, destination: Ipv4Addr) -> Option<PathName> {
        self.path_choices.get(&[source, destination]).copied()
    }

    /// Whether datagrams for this address take the path that Linux chooses among several.
    pub(crate) fn is_chosen_by_linux(&self, destination: Ipv4Addr) -> bool {
        self.multipath_hash == MultipathHash::Linux
            && matches!(self.route(destination), Route::Multipath(_))
    }

    pub fn neighbour_id(&self, port: PortId, address: Ipv4Addr) -> Option<NeighbourId> {
        self.neighbour_ids.get(&key(port, address)).copied()
    }

    pub fn neighbour(&self, id: NeighbourId) -> Option<&Neighbour> {
        self.neighbours.get(id as usize)?.as_ref()
    }

    #[inline]
    pub fn route(&self, address: Ipv4Addr) -> &Route {
        self.route_by_id(self.prefixes.lookup(address))
    }

    pub fn multipath_hash(&self) -> MultipathHash {
        self.multipath_hash
    }

    /// The next hop of a unicast datagram without ports, or why Linux must see it.
    ///
    /// `watched` hears of a neighbour whose use is to be reported. The node itself does not call
    /// this: it is kept for tests, and for programs that were written against release 0.1.
    pub fn resolve(
        &self,
        from: PortId,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        watched: impl FnOnce(NeighbourId),
    ) -> Result<Hop, Counter> {
        let fields = [[0; 4], source.octets(), destination.octets()];
        let flow = FlowId::parse(FlowType::Type2, fields.as_flattened());
        let (id, mtu) = self.next_hop(from, &flow.ok_or(Counter::ToKernelNoRoute)?)?;
        if self.neighbour(id).is_some_and(|neighbour| neighbour.watched) {
            watched(id);
        }
        self.hop_through(id, mtu).ok_or(Counter::ToKernelNoNeighbour)
    }

    /// Where a flow's route leads, whichever port it comes from.
    pub fn hop(&self, flow: &FlowId) -> Option<Hop> {
        let (id, mtu) = self.follow(self.path(flow).ok()?, flow.destination()).ok()?;
        self.hop_through(id, mtu)
    }

    /// Whether a flow that comes from this port is forwarded without Linux.
    pub fn forwards(&self, from: PortId, flow: &FlowId) -> bool {
        self.next_hop(from, flow).is_ok()
    }

    /// The neighbour and MTU for a unicast flow, or why Linux must see it. In doubt, Linux decides.
    /// `next_hop` in `bpf/offload/fib.h` is the same in C.
    #[inline(always)]
    pub(crate) fn next_hop(
        &self,
        from: PortId,
        flow: &FlowId,
    ) -> Result<(NeighbourId, u16), Counter> {
        let path = self.path(flow)?;
        self.check_source(from, flow.source())?;
        let port = self.port(path.port);
        if path.port == from && port.up && port.send_redirects {
            return Err(Counter::ToKernelSamePort);
        }
        self.follow(path, flow.destination())
    }

    /// The ports of a multicast route, or why Linux must see the datagram.
    pub fn resolve_group(
        &self,
        from: PortId,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Result<PortSet, Counter> {
        let ports = self.groups.get(&key(from, group)).ok_or(Counter::ToKernelLocal)?;
        self.check_source(from, source)?;
        Ok(ports.iter().filter(|&port| self.port(port).up).collect())
    }

    #[inline]
    pub(crate) fn route_by_id(&self, id: RouteId) -> &Route {
        self.routes.get(id as usize).unwrap_or(&Route::Reject)
    }

    /// What our own multipath hash is salted with: the first gateway's address. With the same hash,
    /// each router in a row would send all that it gets by one path.
    pub(crate) fn salt(&self, paths: &[Path]) -> u32 {
        let gateway = paths.first().and_then(|path| self.neighbour(path.gateway?));
        gateway.map_or(0, |gateway| gateway.address.to_bits())
    }

    #[inline(always)]
    fn path(&self, flow: &FlowId) -> Result<&Path, Counter> {
        let path = match self.route(flow.destination()) {
            Route::Path(path) => path,
            Route::Multipath(paths) => self.choose(paths, flow)?,
            Route::Local => return Err(Counter::ToKernelLocal),
            Route::Reject => return Err(Counter::ToKernelNoRoute),
            Route::Other => return Err(Counter::ToKernelOtherRoute),
        };
        if is_martian(flow.destination()) { Err(Counter::ToKernelMartian) } else { Ok(path) }
    }

    /// Follows Linux's choice, or else gives each path a share of our own hash's range, in
    /// proportion to its weight.
    fn choose<'a>(&self, paths: &'a [Path], flow: &FlowId) -> Result<&'a Path, Counter> {
        let [header_source, destination_ports] = match self.multipath_hash {
            MultipathHash::Linux => {
                let choice = self.path_choice(flow.source(), flow.destination());
                let is_chosen = |path: &&Path| choice == Some((path.port, path.gateway));
                return paths.iter().find(is_chosen).ok_or(Counter::ToKernelMultipath);
            }
            MultipathHash::Addresses => flow.host_pair().words(),
            MultipathHash::Ports => flow.words(),
        };
        // Version, TOS and TTL are the first three bytes, and must not move a connection.
        let salt = u64::from(self.salt(paths)) << 32;
        let hash = mix(mix(header_source >> 24 ^ salt) ^ destination_ports);
        let total: u64 = paths.iter().map(|path| u64::from(path.weight)).sum();
        let (point, mut reached) = (((hash >> 32) * total) >> 32, 0);
        let covers_point = |path: &&Path| {
            reached += u64::from(path.weight);
            point < reached
        };
        paths.iter().find(covers_point).ok_or(Counter::ToKernelNoRoute)
    }

    #[inline(always)]
    fn follow(&self, path: &Path, destination: Ipv4Addr) -> Result<(NeighbourId, u16), Counter> {
        let port = self.port(path.port);
        if !port.up {
            return Err(Counter::ToKernelOtherRoute);
        }
        let id = path.gateway.or_else(|| self.neighbour_id(path.port, destination));
        Ok((id.ok_or(Counter::ToKernelNoNeighbour)?, path.mtu.min(port.mtu)))
    }

    fn hop_through(&self, id: NeighbourId, mtu: u16) -> Option<Hop> {
        let &Neighbour { port, mac, .. } = self.neighbour(id)?;
        Some(Hop { port, mac: mac?, mtu, to_peer: self.port(port).peer == mac })
    }

    #[inline(always)]
    fn check_source(&self, from: PortId, source: Ipv4Addr) -> Result<(), Counter> {
        let port = self.port(from);
        if !port.forwarding {
            return Err(Counter::ToKernelNotForwarding);
        }
        let back = self.route(source);
        if is_martian(source) || matches!(back, Route::Local) {
            return Err(Counter::ToKernelMartian);
        }
        let passes = match port.rp_filter {
            RpFilter::Off => true,
            RpFilter::Strict => back.paths().iter().any(|path| path.port == from),
            RpFilter::Loose => !back.paths().is_empty(),
        };
        if passes { Ok(()) } else { Err(Counter::ToKernelReversePath) }
    }
}

#[inline]
fn is_martian(address: Ipv4Addr) -> bool {
    matches!(address.octets()[0], 0 | 127 | 224..)
}

/// Spreads every bit of `word` over the high half. The XDP program has to compute the same.
pub(crate) fn mix(word: u64) -> u64 {
    const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
    let word = (word ^ word >> 32).wrapping_mul(ODD);
    (word ^ word >> 32).wrapping_mul(ODD)
}

#[inline]
fn key(port: PortId, address: Ipv4Addr) -> u64 {
    u64::from(port.0) << 32 | u64::from(address.to_bits())
}

/// Grows `slots` as far as `id`.
pub(crate) fn slot<T: Default>(slots: &mut Vec<T>, id: u32) -> &mut T {
    let index = id as usize;
    if index >= slots.len() {
        slots.resize_with(index + 1, T::default);
    }
    &mut slots[index]
}
