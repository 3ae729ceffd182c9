//! The routing decision: ports, routes and neighbours as Linux has them.
//!
//! Each engine has a [`Router`], and the control plane keeps one more. Fed the same changes, they
//! agree on where a flow goes.

use std::net::Ipv4Addr;
use std::sync::Arc;

use ahash::RandomState;
use hashbrown::HashMap;
use ipnet::Ipv4Net;
use shim_atm::Mac;

use crate::counter::Counter;
use crate::table::PrefixTable;

pub const MAX_PORTS: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub u8);

impl PortId {
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % MAX_PORTS
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSet(u32);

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

/// The default is a port that neither receives nor sends.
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RpFilter {
    #[default]
    Off,
    Strict,
    Loose,
}

/// An index into the routes. Zero is always [`Route::Reject`].
pub type RouteId = u32;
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub port: PortId,
    /// None if the destination is on the link.
    pub gateway: Option<NeighbourId>,
    /// The route's own MTU, or `u16::MAX`.
    pub mtu: u16,
    pub weight: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub port: PortId,
    pub address: Ipv4Addr,
    pub mac: Option<Mac>,
    /// Report the next use: Linux sees none of our traffic, and would let the entry lapse.
    pub watched: bool,
}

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

#[derive(Debug)]
pub struct Router {
    ports: [PortState; MAX_PORTS],
    prefixes: PrefixTable,
    routes: Vec<Route>,
    neighbours: Vec<Option<Neighbour>>,
    neighbour_ids: HashMap<u64, NeighbourId, RandomState>,
    groups: HashMap<u64, PortSet, RandomState>,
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
            groups: HashMap::with_hasher(hasher),
            generation: 1,
        }
    }

    pub fn apply(&mut self, change: RoutingChange) {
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
            RoutingChange::Insert { prefix, route } => self.prefixes.insert(prefix, route),
            RoutingChange::Remove { prefix, cover } => self.prefixes.remove(prefix, cover),
            RoutingChange::Group { from, group, to } => {
                match to.is_empty() {
                    true => self.groups.remove(&key(from, group)),
                    false => self.groups.insert(key(from, group), to),
                };
            }
        }
    }

    /// Differs after every change, and is never zero. A cached decision records it.
    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation
    }

    #[inline]
    pub fn port(&self, id: PortId) -> &PortState {
        &self.ports[id.index()]
    }

    pub fn neighbour_id(&self, port: PortId, address: Ipv4Addr) -> Option<NeighbourId> {
        self.neighbour_ids.get(&key(port, address)).copied()
    }

    pub fn neighbour(&self, id: NeighbourId) -> Option<&Neighbour> {
        self.neighbours.get(id as usize)?.as_ref()
    }

    #[inline]
    pub fn route(&self, address: Ipv4Addr) -> &Route {
        self.routes.get(self.prefixes.lookup(address) as usize).unwrap_or(&Route::Reject)
    }

    /// The next hop of a unicast datagram, or why Linux must see it. In doubt, Linux decides.
    ///
    /// `watched` hears of a neighbour whose use is to be reported.
    #[inline(always)]
    pub fn resolve(
        &self,
        from: PortId,
        source: Ipv4Addr,
        destination: Ipv4Addr,
        watched: impl FnOnce(NeighbourId),
    ) -> Result<Hop, Counter> {
        let path = match self.route(destination) {
            Route::Path(path) => path,
            Route::Multipath(paths) => choose(paths, self.salt(paths), source, destination)?,
            Route::Local => return Err(Counter::ToKernelLocal),
            Route::Reject => return Err(Counter::ToKernelNoRoute),
            Route::Other => return Err(Counter::ToKernelOtherRoute),
        };
        if is_martian(destination) {
            return Err(Counter::ToKernelMartian);
        }
        self.check_source(from, source)?;
        let port = self.port(path.port);
        if !port.up {
            return Err(Counter::ToKernelOtherRoute);
        }
        if path.port == from && port.send_redirects {
            return Err(Counter::ToKernelSamePort);
        }
        let id = path.gateway.or_else(|| self.neighbour_id(path.port, destination));
        let (id, neighbour) = id
            .and_then(|id| Some((id, self.neighbour(id)?)))
            .ok_or(Counter::ToKernelNoNeighbour)?;
        if neighbour.watched {
            watched(id);
        }
        let mac = neighbour.mac.ok_or(Counter::ToKernelNoNeighbour)?;
        Ok(Hop {
            port: path.port,
            mac,
            mtu: path.mtu.min(port.mtu),
            to_peer: port.peer == Some(mac),
        })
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

    pub(crate) fn stop_watching(&mut self, id: NeighbourId) {
        if let Some(Some(neighbour)) = self.neighbours.get_mut(id as usize) {
            neighbour.watched = false;
        }
    }

    /// The first gateway's address. Without it, routers in a row would all split traffic alike.
    fn salt(&self, paths: &[Path]) -> Option<Ipv4Addr> {
        Some(self.neighbour(paths.first()?.gateway?)?.address)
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

/// Picks a path by the addresses alone, so that a Type 2 flow and all within it agree.
fn choose(
    paths: &[Path],
    salt: Option<Ipv4Addr>,
    source: Ipv4Addr,
    destination: Ipv4Addr,
) -> Result<&Path, Counter> {
    let hash = RandomState::with_seeds(1, 2, 3, 4).hash_one((source, destination, salt));
    let total: u64 = paths.iter().map(|path| u64::from(path.weight)).sum();
    let (point, mut reached) = (hash % total.max(1), 0);
    let covers_point = |path: &&Path| {
        reached += u64::from(path.weight);
        point < reached
    };
    paths.iter().find(covers_point).ok_or(Counter::ToKernelNoRoute)
}

#[inline]
fn key(port: PortId, address: Ipv4Addr) -> u64 {
    u64::from(port.0) << 32 | u64::from(address.to_bits())
}

fn slot<T: Default>(slots: &mut Vec<T>, id: u32) -> &mut T {
    let index = id as usize;
    if index >= slots.len() {
        slots.resize_with(index + 1, T::default);
    }
    &mut slots[index]
}
