//! A mirror of Linux's routes and neighbours, kept as changes to the engines' routers.

mod path_choices;

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;

use ahash::RandomState;
use dataplane::{
    Command, MultipathHash, Neighbour, NeighbourId, Path, PortId, Route, RouteId, Router,
    RoutingChange,
};
use hashbrown::HashMap;
use ipnet::Ipv4Net;
use shim_atm::Mac;

#[doc(hidden)]
pub use self::path_choices::PathQuestion;

use self::path_choices::PathChoices;
use crate::Time;

/// The tables know a neighbour by an IPv4 address. An IPv6 gateway is given one of these, which no
/// real neighbour has.
pub const STAND_INS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8);

/// One route of Linux's main or local table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelRoute {
    pub prefix: Ipv4Net,
    /// Among the routes of a prefix, the lowest wins.
    pub rank: u64,
    /// Tells apart the routes of one prefix and rank.
    pub identity: u32,
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Reject,
    Local,
    Other,
    Forward { next_hops: Vec<NextHop>, mtu: Option<u16> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub port: PortId,
    pub gateway: Option<Ipv4Addr>,
    pub weight: u16,
}

/// A route's use of one of Linux's nexthop objects. All routes with the same share one record, so
/// a change to the object costs the same however many they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NextHopObject {
    pub id: u32,
    /// The route's own MTU.
    pub mtu: Option<u16>,
}

/// Where a new route goes among those of the same prefix and rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    First,
    Last,
    ReplaceFirst,
}

/// What Linux knows of a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reachability {
    Unknown,
    Confirmed(Mac),
    /// Usable, but Linux checks it again only when it has traffic of its own.
    Stale(Mac),
}

#[derive(Debug)]
pub struct Routing {
    /// The same as each engine's, once the engines have caught up.
    router: Router,
    prefixes: HashMap<Ipv4Net, Vec<Candidate>, RandomState>,
    routes: Interned,
    neighbours: Vec<NeighbourUse>,
    free_neighbours: Vec<NeighbourId>,
    /// Counts the times that the tables were read whole.
    edition: u32,
    path_choices: PathChoices,
    pub(crate) commands: VecDeque<Command>,
    pub(crate) stale: Vec<Neighbour>,
    /// Prefixes whose flows may now lead to another IFMP peer, or to none.
    pub(crate) rerouted: Vec<Ipv4Net>,
}

#[derive(Clone, Copy, Debug)]
struct Candidate {
    rank: u64,
    identity: u32,
    route: RouteId,
    edition: u32,
}

/// A million prefixes share a handful of routes.
#[derive(Debug)]
struct Interned {
    ids: HashMap<Route, RouteId, RandomState>,
    objects: BTreeMap<NextHopObject, RouteId>,
    slots: Vec<Slot>,
    free: Vec<RouteId>,
}

#[derive(Debug, Default)]
struct Slot {
    route: Route,
    users: usize,
    object: Option<NextHopObject>,
}

#[derive(Clone, Copy, Debug, Default)]
struct NeighbourUse {
    routes: usize,
    edition: u32,
}

impl Routing {
    pub(crate) fn new(hasher: RandomState) -> Self {
        let mut ids = HashMap::with_hasher(hasher.clone());
        ids.insert(Route::Reject, 0);
        Self {
            router: Router::new(hasher.clone()),
            prefixes: HashMap::with_hasher(hasher),
            routes: Interned {
                ids,
                objects: BTreeMap::new(),
                slots: vec![Slot { users: 1, ..Slot::default() }],
                free: Vec::new(),
            },
            neighbours: Vec::new(),
            free_neighbours: Vec::new(),
            edition: 0,
            path_choices: PathChoices::default(),
            commands: VecDeque::new(),
            stale: Vec::new(),
            rerouted: Vec::new(),
        }
    }

    pub fn router(&self) -> &Router {
        &self.router
    }

    pub fn prefixes(&self) -> impl ExactSizeIterator<Item = Ipv4Net> {
        self.prefixes.keys().copied()
    }

    /// The route in use for exactly this prefix.
    pub fn route(&self, prefix: Ipv4Net) -> Option<&Route> {
        Some(&self.routes.slots[self.best(prefix)? as usize].route)
    }

    pub fn add_route(&mut self, new: &KernelRoute, placement: Placement) {
        let route = self.route_for(&new.target);
        let id = self.routes.ids.get(&route).copied().unwrap_or_else(|| self.intern(route, None));
        self.add_candidate(new, id, placement);
    }

    /// Adds a route whose target is the object's, and follows it from now on.
    pub fn add_route_through(
        &mut self,
        object: NextHopObject,
        new: &KernelRoute,
        placement: Placement,
    ) {
        let id = self.routes.objects.get(&object).copied().unwrap_or_else(|| {
            let route = self.route_for(&new.target);
            self.intern(route, Some(object))
        });
        self.add_candidate(new, id, placement);
    }

    /// The nexthop objects that routes use.
    pub fn next_hop_objects(&self) -> impl Iterator<Item = NextHopObject> {
        self.routes.objects.keys().copied()
    }

    /// Whether any route is through the nexthop object with this id.
    pub fn uses_next_hop_object(&self, id: u32) -> bool {
        let mut later = self.routes.objects.range(NextHopObject { id, mtu: None }..);
        later.next().is_some_and(|(object, _)| object.id == id)
    }

    /// Moves all routes through the object.
    pub fn set_next_hop_object(&mut self, object: NextHopObject, target: &Target) {
        let Some(&id) = self.routes.objects.get(&object) else { return };
        let route = self.route_for(target);
        if route != self.routes.slots[id as usize].route {
            let old = self.replace_route(id, route);
            self.release_gateways(&old);
            self.rerouted.push(Ipv4Net::default());
            self.ask_paths_again();
        }
    }

    fn add_candidate(&mut self, new: &KernelRoute, route: RouteId, placement: Placement) {
        let (prefix, rank, edition) = (new.prefix.trunc(), new.rank, self.edition);
        let identity = new.identity;
        self.routes.slots[route as usize].users += 1;
        self.edit(prefix, |candidates| {
            let same = candidates.iter().position(|c| (c.rank, c.identity) == (rank, identity));
            let first = candidates.iter().position(|c| c.rank == rank);
            let replaced = same.or(first.filter(|_| placement == Placement::ReplaceFirst));
            let old = replaced.map(|at| candidates.remove(at));
            // While the tables are read again, what has not been seen yet goes last.
            let before = |c: &&Candidate| {
                c.rank < rank
                    || placement == Placement::Last && c.rank == rank && c.edition == edition
            };
            // A notification can repeat what a reading of the tables has already given.
            let repeated = old.is_some_and(|old| old.edition == edition);
            let at = match replaced {
                Some(at) if repeated || placement == Placement::ReplaceFirst => at,
                _ => candidates.iter().take_while(before).count(),
            };
            candidates.reserve_exact(1);
            candidates.insert(at, Candidate { rank, identity, route, edition });
            old.into_iter().collect()
        });
    }

    pub fn remove_route(&mut self, old: &KernelRoute) {
        let same = |c: &mut Candidate| (c.rank, c.identity) == (old.rank, old.identity);
        self.edit(old.prefix.trunc(), |candidates| candidates.extract_if(.., same).collect());
    }

    pub fn set_neighbour(&mut self, port: PortId, address: Ipv4Addr, state: Reachability) {
        let (mac, watched) = match state {
            Reachability::Unknown => (None, true),
            Reachability::Confirmed(mac) => (Some(mac), false),
            Reachability::Stale(mac) => (Some(mac), true),
        };
        let id = self.neighbour_id(port, address);
        let neighbour = Neighbour { port, address, mac, watched };
        self.neighbours[id as usize].edition = self.edition;
        // With `fib_multipath_use_neigh`, Linux avoids a gateway that it is failing to resolve.
        let was_resolved = self.router.neighbour(id).is_some_and(|old| old.mac.is_some());
        if self.neighbours[id as usize].routes > 0 && !(was_resolved && mac.is_some()) {
            self.ask_paths_again();
        }
        if watched || self.router.neighbour(id) != Some(&neighbour) {
            self.change(RoutingChange::Neighbour(id, Some(neighbour)));
        }
        self.stale.extend(matches!(state, Reachability::Stale(_)).then_some(neighbour));
        self.drop_if_unused(id);
    }

    /// Follows Linux's `fib_multipath_hash_policy`.
    pub fn set_multipath_hash(&mut self, hash: MultipathHash) {
        if hash != self.router.multipath_hash() {
            self.change(RoutingChange::MultipathHash(hash));
            self.path_choices.clear().into_iter().for_each(|change| self.change(change));
        }
    }

    /// Everything that still exists is about to be added again.
    pub fn begin_refresh(&mut self) {
        self.edition = self.edition.wrapping_add(1);
    }

    /// Forgets what was not added since [`Self::begin_refresh`].
    pub fn end_refresh(&mut self) {
        let edition = self.edition;
        let outdated =
            self.prefixes.iter().filter(|(_, all)| all.iter().any(|c| c.edition != edition));
        for prefix in outdated.map(|(prefix, _)| *prefix).collect::<Vec<_>>() {
            self.edit(prefix, |all| all.extract_if(.., |c| c.edition != edition).collect());
        }
        for id in 0..self.neighbours.len() {
            if self.neighbours[id].edition != edition
                && let Some(&gone) = self.router.neighbour(id as NeighbourId)
            {
                self.set_neighbour(gone.port, gone.address, Reachability::Unknown);
            }
        }
    }

    /// The stale neighbours on a port.
    pub(crate) fn stale_on(&self, port: PortId) -> impl Iterator<Item = Neighbour> {
        let all =
            (0..self.neighbours.len()).filter_map(|id| self.router.neighbour(id as NeighbourId));
        all.filter(move |n| n.port == port && n.watched && n.mac.is_some()).copied()
    }

    pub(crate) fn change(&mut self, change: RoutingChange) {
        self.rerouted.extend(self.reroutes(&change));
        if let RoutingChange::Insert { prefix, .. } | RoutingChange::Remove { prefix, .. } = change
        {
            self.path_choices.outdate(prefix);
        }
        self.router.apply(change.clone());
        self.commands.push_back(Command::Routing(change));
    }

    /// The destinations for which a change that is about to be applied may make or break a join.
    fn reroutes(&self, change: &RoutingChange) -> Option<Ipv4Net> {
        match *change {
            RoutingChange::Insert { prefix, .. } | RoutingChange::Remove { prefix, .. } => {
                Some(prefix)
            }
            RoutingChange::MultipathHash(_) => Some(Ipv4Net::default()),
            RoutingChange::Neighbour(id, Some(new)) => {
                let peer = self.router.port(new.port).peer?;
                let was_peer = self.router.neighbour(id).is_some_and(|old| old.mac == Some(peer));
                let is_gateway = self.neighbours[id as usize].routes > 0;
                let reached = if is_gateway { Ipv4Net::default() } else { new.address.into() };
                (was_peer != (new.mac == Some(peer))).then_some(reached)
            }
            // A neighbour loses its MAC address before it goes, and a route has no prefix yet unless
            // it is a nexthop object's.
            RoutingChange::Neighbour(_, None) | RoutingChange::Route(..) => None,
            // A peer's bindings come and go with it, and each makes or breaks its own join. They
            // stay only if it changes its MAC address.
            RoutingChange::Port(id, new) => {
                (self.router.port(id).peer? != new.peer?).then(Ipv4Net::default)
            }
            RoutingChange::Group { .. } | RoutingChange::Framing(..) => None,
            // `review_paths` passes these on in batches.
            RoutingChange::PathChoice { .. } => None,
        }
    }

    /// `edit` returns the candidates that it took out.
    fn edit(&mut self, prefix: Ipv4Net, edit: impl FnOnce(&mut Vec<Candidate>) -> Vec<Candidate>) {
        let candidates = self.prefixes.entry(prefix).or_default();
        let before = candidates.first().map(|best| best.route);
        let removed = edit(candidates);
        match candidates.first().map(|best| best.route) {
            Some(route) if Some(route) == before => {}
            Some(route) => self.change(RoutingChange::Insert { prefix, route }),
            None => {
                self.prefixes.remove(&prefix);
                if before.is_some() {
                    let mut shorter = std::iter::successors(prefix.supernet(), Ipv4Net::supernet);
                    let cover = shorter.find_map(|net| Some((net.prefix_len(), self.best(net)?)));
                    self.change(RoutingChange::Remove { prefix, cover });
                }
            }
        }
        removed.into_iter().for_each(|candidate| self.release(candidate.route));
    }

    fn best(&self, prefix: Ipv4Net) -> Option<RouteId> {
        Some(self.prefixes.get(&prefix)?.first()?.route)
    }

    fn route_for(&mut self, target: &Target) -> Route {
        match target {
            Target::Reject => Route::Reject,
            Target::Local => Route::Local,
            Target::Other => Route::Other,
            Target::Forward { next_hops, mtu } => {
                let mut path = |hop: &NextHop| Path {
                    port: hop.port,
                    gateway: hop.gateway.map(|gateway| self.neighbour_id(hop.port, gateway)),
                    mtu: mtu.unwrap_or(u16::MAX),
                    weight: hop.weight,
                };
                match next_hops.as_slice() {
                    [only] => Route::Path(path(only)),
                    several => Route::Multipath(several.iter().map(path).collect()),
                }
            }
        }
    }

    fn intern(&mut self, route: Route, object: Option<NextHopObject>) -> RouteId {
        let id = self.routes.free.pop().unwrap_or_else(|| {
            self.routes.slots.push(Slot::default());
            self.routes.slots.len() as RouteId - 1
        });
        match object {
            Some(object) => self.routes.objects.insert(object, id),
            None => self.routes.ids.insert(route.clone(), id),
        };
        self.routes.slots[id as usize].object = object;
        self.replace_route(id, route);
        id
    }

    fn replace_route(&mut self, id: RouteId, route: Route) -> Route {
        gateways(&route).for_each(|gateway| self.neighbours[gateway as usize].routes += 1);
        self.change(RoutingChange::Route(id, route.clone()));
        std::mem::replace(&mut self.routes.slots[id as usize].route, route)
    }

    fn release(&mut self, id: RouteId) {
        let slot = &mut self.routes.slots[id as usize];
        slot.users -= 1;
        if slot.users == 0 {
            let Slot { route, object, .. } = std::mem::take(slot);
            match object {
                Some(object) => self.routes.objects.remove(&object),
                None => self.routes.ids.remove(&route),
            };
            self.routes.free.push(id);
            self.release_gateways(&route);
        }
    }

    fn release_gateways(&mut self, route: &Route) {
        for gateway in gateways(route) {
            self.neighbours[gateway as usize].routes -= 1;
            self.drop_if_unused(gateway);
        }
    }

    fn neighbour_id(&mut self, port: PortId, address: Ipv4Addr) -> NeighbourId {
        self.router.neighbour_id(port, address).unwrap_or_else(|| {
            let id = self.free_neighbours.pop().unwrap_or_else(|| {
                self.neighbours.push(NeighbourUse::default());
                self.neighbours.len() as NeighbourId - 1
            });
            let unresolved = Neighbour { port, address, mac: None, watched: true };
            self.change(RoutingChange::Neighbour(id, Some(unresolved)));
            id
        })
    }

    fn drop_if_unused(&mut self, id: NeighbourId) {
        let unresolved = self.router.neighbour(id).is_some_and(|neighbour| neighbour.mac.is_none());
        if unresolved && self.neighbours[id as usize].routes == 0 {
            self.change(RoutingChange::Neighbour(id, None));
            self.free_neighbours.push(id);
        }
    }
}

/// Under [`MultipathHash::Linux`], the caller asks Linux each question, and brings back the answers
/// in the same order.
#[doc(hidden)]
impl Routing {
    pub fn poll_path_question(&mut self) -> Option<PathQuestion> {
        self.path_choices.poll_question()
    }

    /// `hop` is the port and gateway that Linux chose, or `None` if it would not forward by a port.
    pub fn handle_path_answer(
        &mut self,
        question: PathQuestion,
        hop: Option<(PortId, Option<Ipv4Addr>)>,
        now: Time,
    ) {
        let is_needed = self.router.multipath_hash() == MultipathHash::Linux
            && self.router.route(question.destination).paths().len() > 1;
        let path = hop.filter(|_| is_needed).and_then(|(port, gateway)| match gateway {
            Some(gateway) => Some((port, Some(self.router.neighbour_id(port, gateway)?))),
            None => Some((port, None)),
        });
        if let Some(change) = self.path_choices.answer(question, path, now) {
            self.change(change);
        }
    }

    /// Something has changed that may make Linux choose other paths.
    pub fn ask_paths_again(&mut self) {
        self.path_choices.outdate(Ipv4Net::default());
    }

    /// Ages the choices, and has the flows of those that changed joined again. Call it after each
    /// batch of answers, and at least once a second.
    pub fn review_paths(&mut self, now: Time) {
        self.path_choices.review(now).into_iter().for_each(|change| self.change(change));
        self.rerouted.extend(self.path_choices.take_unjoined(now).into_iter().map(Ipv4Net::from));
    }

    /// Whether some route is split by our own hash, whose paths are not the ones that Linux takes.
    pub fn splits_by_own_hash(&self) -> bool {
        self.router.multipath_hash() != MultipathHash::Linux
            && self.routes.slots.iter().any(|slot| slot.route.paths().len() > 1)
    }

    /// The number of host pairs whose path is known.
    pub fn path_choices(&self) -> usize {
        self.path_choices.len()
    }

    pub(crate) fn want_path(&mut self, port: PortId, source: Ipv4Addr, destination: Ipv4Addr) {
        self.path_choices.want(PathQuestion { port, source, destination });
    }
}

fn gateways(route: &Route) -> impl Iterator<Item = NeighbourId> {
    route.paths().iter().filter_map(|path| path.gateway)
}
