//! Keeps a [`Fib`] as an engine does, and copies whatever changes in it to the programs' maps.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use ahash::RandomState;
use shim_atm::Framing;

use super::Offload;
use super::table::{Entry, Key};
use crate::ebpf::layout::{self, address_word, link_word, neighbour_key};
use crate::ebpf::map::{Map, Plain, Shared};
use crate::ebpf::object::Object;
use crate::engine::fib::Fib;
use crate::{MultipathHash, Neighbour, NeighbourId, Path, PortId, Route, RouteId, RoutingChange};

const PAGE_LEN: usize = layout::PAGE_LENGTH as usize;
const SEGMENT_PAGES: usize = layout::SEGMENT_PAGES as usize;

/// What does not fit the maps, by a limit or for want of memory, is left to Linux.
pub(super) struct Routing {
    pub(super) fib: Fib,
    prefixes: Map,
    /// The trie's segments. One is `None` if there was no memory for it.
    segments: Vec<Option<Shared<layout::prefix_page>>>,
    routes: Shared<layout::route>,
    multipaths: Map,
    on_link: Map,
    adjacencies: Shared<layout::adjacency>,
}

impl Offload {
    pub(super) fn change_routing(&mut self, change: &RoutingChange) {
        let (routing, node) = (&mut self.routing, &self.node[0]);
        let old_neighbour = match *change {
            RoutingChange::Neighbour(id, _) => routing.fib.router.neighbour(id).copied(),
            _ => None,
        };
        routing.fib.apply(change.clone());
        // A path choice is one entry of the flow table, so it needs no seqlock. It is written
        // before the epoch advances, so that a packet that is routed again finds the new path.
        if let RoutingChange::PathChoice { source, destination, path } = *change {
            let key = Key {
                header_source: u64::from(layout::KEY_PATH_CHOICE)
                    | u64::from(address_word(source)) << 32,
                destination_ports: address_word(destination).into(),
            };
            match path.map(|(port, gateway)| Path { port, gateway, mtu: 0, weight: 0 }) {
                Some(path) => {
                    let entry = Entry { value: path_word(&path), ..Entry::default() };
                    self.table.insert(key, entry, &mut self.grace)
                }
                None => self.table.remove(key, &mut self.grace),
            };
            if routing.fib.journal.as_ref().is_none_or(Vec::is_empty) {
                return;
            }
        }
        routing.grow();
        // Packets that are routed meanwhile go to Linux, so only the writes are within the seqlock.
        node.routing_sequence.fetch_add(1, SeqCst);
        fence(Release);
        routing.write(change, old_neighbour, node);
        node.routing_sequence.fetch_add(1, Release);
    }
}

impl Routing {
    pub(super) fn new(maps: &Object) -> io::Result<Self> {
        let mut fib = Fib::new(RandomState::new());
        (fib.journal, fib.router.prefixes.journal) = (Some(Vec::new()), Some(Vec::new()));
        let prefixes = maps.map(c"prefixes")?;
        Ok(Self {
            fib,
            segments: vec![Some(prefixes.add_segment(0, layout::SEGMENT_PAGES)?)],
            prefixes,
            routes: maps.map(c"routes")?.share()?,
            multipaths: maps.map(c"multipaths")?,
            on_link: maps.map(c"on_link")?,
            adjacencies: maps.map(c"adjacencies")?.share()?,
        })
    }

    /// Copies what a change did to the [`Fib`]. `old_neighbour` is the one that it replaced, if any.
    fn write(
        &mut self,
        change: &RoutingChange,
        old_neighbour: Option<Neighbour>,
        node: &layout::node,
    ) {
        let mut renewed = None;
        match *change {
            RoutingChange::Port(id, ref state) => node.ports[id.index()].set_state(state),
            RoutingChange::Route(id, ref route) => self.write_route(id, route),
            RoutingChange::Neighbour(id, new) => {
                self.write_on_link(id, old_neighbour, new);
                renewed = Some(id);
            }
            RoutingChange::MultipathHash(hash) => {
                let hash = match hash {
                    MultipathHash::Addresses => layout::MULTIPATH_BY_ADDRESSES,
                    MultipathHash::Ports => layout::MULTIPATH_BY_PORTS,
                    MultipathHash::Linux => layout::MULTIPATH_BY_LINUX,
                };
                node.multipath_hash.store(hash, Relaxed);
            }
            RoutingChange::Insert { .. }
            | RoutingChange::Remove { .. }
            | RoutingChange::Group { .. }
            | RoutingChange::Framing(..)
            | RoutingChange::PathChoice { .. } => {}
        }
        for at in self.fib.router.prefixes.journal.replace(Vec::new()).unwrap_or_default() {
            self.write_entry(at);
        }
        node.default_route.store(self.fib.router.prefixes.default_route(), Release);
        for id in self.fib.journal.replace(Vec::new()).unwrap_or_default() {
            self.write_adjacency(id, renewed == Some(id));
        }
    }

    /// Adds the segments that the trie's changed entries are in. Each blocks for a grace period.
    fn grow(&mut self) {
        let last = self.fib.router.prefixes.journal.iter().flatten().max().copied().unwrap_or(0);
        while self.segments.len() <= last / PAGE_LEN / SEGMENT_PAGES {
            let index = self.segments.len() as u32;
            self.segments.push(self.prefixes.add_segment(index, layout::SEGMENT_PAGES).ok());
        }
    }

    fn write_entry(&mut self, at: usize) {
        let (page, entry) = (at / PAGE_LEN, self.fib.router.prefixes.entry(at));
        if let Some(segment) = &self.segments[page / SEGMENT_PAGES] {
            segment[page % SEGMENT_PAGES].entries[at % PAGE_LEN].store(entry, Release);
        }
    }

    fn write_route(&self, id: RouteId, route: &Route) {
        let Some(shared) = self.routes.get(id as usize) else { return };
        let kind = match route {
            Route::Reject => layout::ROUTE_REJECT,
            Route::Local => layout::ROUTE_LOCAL,
            Route::Path(_) => layout::ROUTE_PATH,
            Route::Multipath(paths) if self.write_multipath(id, paths) => layout::ROUTE_MULTIPATH,
            Route::Multipath(_) | Route::Other => layout::ROUTE_OTHER,
        };
        shared.path.store(route.paths().first().map_or(0, path_word), Relaxed);
        shared.ports.store(route.ports().0, Relaxed);
        if shared.kind.swap(kind, Release) == layout::ROUTE_MULTIPATH
            && kind != layout::ROUTE_MULTIPATH
        {
            let _ = self.multipaths.remove(&id);
        }
    }

    /// Returns false if the route has too many paths, or there is no memory for it.
    fn write_multipath(&self, id: RouteId, paths: &[Path]) -> bool {
        let mut all = layout::multipath { salt: self.fib.router.salt(paths), ..Plain::zeroed() };
        for (share, path) in all.shares.iter_mut().zip(paths) {
            all.paths += 1;
            all.weights += u32::from(path.weight);
            *share = layout::share { end: all.weights.into(), path: path_word(path) };
        }
        paths.len() <= all.shares.len() && self.multipaths.insert(&id, &all).is_ok()
    }

    fn write_on_link(&self, id: NeighbourId, old: Option<Neighbour>, new: Option<Neighbour>) {
        let identity = |neighbour: Neighbour| (neighbour.port, neighbour.address);
        let (old, new) = (old.map(identity), new.map(identity));
        let key = |(port, address): (PortId, _)| neighbour_key {
            port: port.index() as u32,
            address: address_word(address),
        };
        if old != new && id < layout::NEIGHBOURS {
            let _ = old.map(|old| self.on_link.remove(&key(old)));
            let _ = new.map(|new| self.on_link.insert(&key(new), &id));
        }
    }

    /// The program clears `watched` itself, so that is written only if the neighbour is `renewed`.
    fn write_adjacency(&self, id: NeighbourId, renewed: bool) {
        let Some((shared, to)) = self.adjacencies.get(id as usize).zip(self.fib.adjacency(id))
        else {
            return;
        };
        let link = link_word(to.port, to.mac())
            | u64::from(to.is_resolved) << layout::LINK_RESOLVED_BIT
            | u64::from(to.is_peer) << layout::LINK_PEER_BIT
            | u64::from(to.framing == Framing::Ipv4) << layout::LINK_IPV4_BIT;
        // `read_link` in `fib.h` relies on this order.
        shared.epoch.store(to.epoch, Release);
        shared.link.store(link, Release);
        if renewed {
            shared.watched.store(to.watched.into(), Release);
        }
    }
}

fn path_word(path: &Path) -> u64 {
    u64::from(path.gateway.unwrap_or(layout::ON_LINK))
        | u64::from(path.mtu) << layout::PATH_MTU_SHIFT
        | (path.port.index() as u64) << layout::PATH_PORT_SHIFT
}
