//! Follows Linux's routes, nexthop objects and neighbours.
//!
//! Linux reports each change in a netlink notification, and lists a whole table in a dump. Both
//! come over one socket here, which keeps them in order.
//!
//! Notifications are not enough. Linux sends none for the routes that it deletes along with a link,
//! an address or a nexthop object, and it drops notifications when our socket is full (an overrun).
//! In each of those cases we do a *refresh*: we dump all tables, and forget what they no longer list.
//!
//! Receiving a notification never blocks. A dump can wait for the kernel's RTNL lock, so the `dump`
//! module asks for it on a thread of its own.

mod dump;
mod local_table;
mod neighbor;
mod next_hop;
mod overtaken;
mod path_lookup;
mod route;
mod slow_route;
mod unannounced;

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};

use control::Time;
use control::routing::{KernelRoute, NextHopObject, Placement, Reachability, Routing};
use dataplane::PortId;
use hashbrown::HashMap;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

pub use self::neighbor::Solicitor;
pub use self::slow_route::{SlowReason, SlowRoute};

use self::dump::{Dumper, Part, Table};
use self::local_table::LocalTable;
use self::neighbor::Neighbor;
use self::next_hop::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP, RTM_NEWNEXTHOPBUCKET, Resolver};
use self::overtaken::Overtaken;
use self::path_lookup::PathLookup;
use self::route::Route;
use self::unannounced::{State, Watcher};
use crate::netlink::{BUFFER_LEN, Bytes};

const RECEIVE_BUFFER: usize = 8 << 20;
/// Messages handled in one call, so that a million routes do not hold up the protocols.
const MESSAGE_LIMIT: usize = 2048;

/// A netlink socket that copies Linux's routes and neighbours into a node's tables.
pub struct Mirror {
    socket: Arc<Socket>,
    buffer: Vec<u8>,
    dumper: Dumper,
    /// A refresh is under way. Only the dump thread reads the socket, and it passes the messages on.
    is_dumping: bool,
    refresh_wanted: bool,
    loading: Loading,
    overtaken: Overtaken,
    resolver: Resolver,
    local_table: LocalTable,
    path_lookup: PathLookup,
    watcher: Watcher,
    /// What the watcher last reported, or `None` before its first report.
    unannounced: Option<State>,
    /// Each interface's `IFF_UP` and `IFF_LOWER_UP` (carrier) flags, from its latest notification.
    link_flags: HashMap<u32, u32, ahash::RandomState>,
    /// A link, an address or a sysctl has changed. The caller clears this when it has acted on it.
    pub interfaces_changed: bool,
    /// Ports whose interface has been deleted, or moved to another namespace. The caller empties it.
    pub deleted_ports: Vec<PortId>,
    /// How often Linux has dropped notifications because the socket was full.
    pub overruns: u64,
}

/// The progress of the first refresh after the set of ports has changed. A refresh that began
/// before the change does not count, because it took routes through a new port for Linux's own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Loading {
    Wanted,
    Begun,
    Done,
}

/// Maps an interface index to the port on that interface, if it is a port.
type PortOf<'a> = &'a dyn Fn(u32) -> Option<PortId>;

/// Ends the control thread's sleep. Each helper thread has a copy.
type Wake = Arc<dyn Fn() + Send + Sync>;

impl Mirror {
    /// Starts helper threads, which call `wake` when they have something for [`Self::read`].
    pub fn open(wake: impl Fn() + Send + 'static) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, RECEIVE_BUFFER).or_else(
            |_| rustix::net::sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER),
        )?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_NEXTHOP,
        ] {
            socket.add_membership(group)?;
        }
        let socket = Arc::new(socket);
        let wake = Mutex::new(wake);
        let wake: Wake = Arc::new(move || wake.lock().iter().for_each(|wake| wake()));
        Ok(Self {
            path_lookup: PathLookup::start(wake.clone())?,
            watcher: Watcher::start(wake.clone())?,
            unannounced: None,
            dumper: Dumper::start(socket.clone(), move || wake())?,
            socket,
            buffer: Vec::with_capacity(BUFFER_LEN),
            is_dumping: false,
            refresh_wanted: true,
            loading: Loading::Wanted,
            overtaken: Overtaken::default(),
            resolver: Resolver::default(),
            local_table: LocalTable::default(),
            link_flags: HashMap::default(),
            interfaces_changed: true,
            deleted_ports: Vec::new(),
            overruns: 0,
        })
    }

    /// Has the tables read again, because the set of ports has changed.
    pub fn refresh(&mut self) {
        (self.refresh_wanted, self.loading) = (true, Loading::Wanted);
    }

    /// Whether all tables have been read since [`Self::open`], or since the last [`Self::refresh`].
    /// Wait for this and not for the end of [`Self::is_refreshing`], which a busy host may never reach.
    pub fn is_loaded(&self) -> bool {
        self.loading == Loading::Done && self.unannounced.is_some()
    }

    pub fn is_refreshing(&self) -> bool {
        self.refresh_wanted || self.is_dumping
    }

    /// Whether [`Self::read`] should be called even though the socket is not readable: a refresh
    /// is due, and that call starts it.
    pub fn has_work(&self) -> bool {
        self.refresh_wanted && !self.is_dumping
    }

    /// Maps a neighbour's address in the node's tables to its real one. The two differ for an IPv6
    /// gateway, which the tables know by a stand-in IPv4 address.
    pub fn address_of(&self, neighbor: Ipv4Addr) -> IpAddr {
        self.resolver.stand_ins.address_of(neighbor)
    }

    /// For the log: a route that only Linux can follow, and why. Only the first route with each
    /// reason is returned.
    pub fn poll_slow_route(&mut self) -> Option<SlowRoute> {
        self.resolver.slow_routes.poll()
    }

    /// Applies a bounded number of waiting messages to `routing`. Returns whether there may be more.
    pub fn read(
        &mut self,
        routing: &mut Routing,
        port_of: impl Fn(u32) -> Option<PortId>,
    ) -> io::Result<bool> {
        let mut buffer = std::mem::take(&mut self.buffer);
        let mut handled = 0;
        while handled < MESSAGE_LIMIT && self.receive(&mut buffer, routing)? {
            let mut rest = Bytes(&buffer);
            while let Some((kind, flags, body)) = rest.take_message() {
                self.handle(kind, flags.into(), body, routing, &port_of);
                handled += 1;
            }
        }
        self.buffer = buffer;
        self.follow_unannounced(routing);
        self.resolver.update_objects(routing, &port_of);
        self.resolver.stand_ins.collect_garbage(routing.router());
        self.refresh_wanted |= self.local_table.take_change();
        Ok(handled >= MESSAGE_LIMIT)
    }

    /// Passes the node's questions about multipath routes to Linux, and the answers back. It never
    /// blocks.
    #[doc(hidden)]
    pub fn choose_paths(
        &mut self,
        routing: &mut Routing,
        port_of: impl Fn(u32) -> Option<PortId>,
        ifindex_of: impl Fn(PortId) -> Option<u32>,
        now: Time,
    ) {
        while let Some((question, hop)) = self.path_lookup.poll() {
            let hop = hop.and_then(|hop| self.resolver.next_hop(&hop, &port_of).ok());
            routing.handle_path_answer(question, hop.map(|hop| (hop.port, hop.gateway)), now);
        }
        routing.review_paths(now);
        while self.path_lookup.has_room()
            && let Some(question) = routing.poll_path_question()
        {
            match ifindex_of(question.port) {
                Some(ifindex) => self.path_lookup.ask(question, ifindex),
                None => routing.handle_path_answer(question, None, now),
            }
        }
    }

    fn follow_unannounced(&mut self, routing: &mut Routing) {
        let Some(new) = self.watcher.poll() else { return };
        let old = self.unannounced.take().unwrap_or_default();
        if new.multipath_sysctls != old.multipath_sysctls {
            routing.ask_paths_again();
        }
        for &gone in old.path_mtus.difference(&new.path_mtus) {
            routing.remove_route(&route::for_path_mtu(gone));
        }
        for &learnt in new.path_mtus.difference(&old.path_mtus) {
            self.resolver.slow_routes.note(Some(learnt.into()), SlowReason::PathMtu);
            routing.add_route(&route::for_path_mtu(learnt), Placement::First);
        }
        self.unannounced = Some(new);
    }

    /// Puts the next messages, if any, in `buffer`. False if nothing is waiting.
    fn receive(&mut self, buffer: &mut Vec<u8>, routing: &mut Routing) -> io::Result<bool> {
        buffer.clear();
        if self.is_dumping {
            match self.dumper.poll()? {
                None => return Ok(false),
                Some(Part::Messages(messages)) => buffer.extend(messages),
                Some(Part::Overrun) => self.note_overrun(),
                Some(Part::LocalTableComesFirst) => self.local_table.put_first(),
                Some(Part::Failed) => (self.is_dumping, self.refresh_wanted) = (false, true),
                Some(Part::End(Table::NextHops)) => self.resolver.end_refresh(),
                Some(Part::End(Table::Neighbors)) => {}
                Some(Part::End(Table::Routes)) => {
                    // These routes are our own. No dump lists them, and the refresh must keep them.
                    for &learnt in self.unannounced.iter().flat_map(|state| &state.path_mtus) {
                        routing.add_route(&route::for_path_mtu(learnt), Placement::First);
                    }
                    routing.end_refresh();
                    routing.ask_paths_again();
                    self.local_table.end_refresh();
                    (self.is_dumping, self.overtaken) = (false, Overtaken::default());
                    if self.loading == Loading::Begun {
                        self.loading = Loading::Done;
                    }
                }
            }
            return Ok(true);
        }
        match self.socket.recv(buffer, 0) {
            // A refresh starts only when the socket is empty, for two reasons. A notification from
            // before the refresh would mark its route as seen, even if Linux has deleted the route
            // since. And after an overrun, Linux silently drops all notifications until the socket
            // has been emptied.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                if std::mem::take(&mut self.refresh_wanted) {
                    routing.begin_refresh();
                    self.resolver.begin_refresh();
                    self.local_table.begin_refresh();
                    self.dumper.request();
                    (self.is_dumping, self.overtaken) = (true, Overtaken::default());
                    if self.loading == Loading::Wanted {
                        self.loading = Loading::Begun;
                    }
                }
                return Ok(false);
            }
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => self.note_overrun(),
            result => drop(result?),
        }
        Ok(true)
    }

    fn note_overrun(&mut self) {
        self.overruns += 1;
        (self.refresh_wanted, self.interfaces_changed) = (true, true);
    }

    fn handle(
        &mut self,
        kind: u16,
        flags: i32,
        body: Bytes,
        routing: &mut Routing,
        port_of: PortOf,
    ) {
        match kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                let placement = (kind == libc::RTM_NEWROUTE).then(|| placement(flags));
                let Some(route) = Route::parse(body) else { return };
                if flags & libc::NLM_F_MULTI != 0 {
                    self.refresh_wanted |= self.overtaken.contradicts(&route.key());
                } else if self.is_dumping {
                    self.overtaken.note(&route.key(), placement);
                }
                self.handle_route(&route, placement, routing, port_of);
            }
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                if let Some(Neighbor { ifindex, address, state }) = Neighbor::parse(body)
                    && let Some(port) = port_of(ifindex)
                    && let Some(address) = self.resolver.stand_ins.key_of(port, address)
                {
                    let gone = kind == libc::RTM_DELNEIGH;
                    let state = if gone { Reachability::Unknown } else { state };
                    routing.set_neighbour(port, address, state);
                }
            }
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                self.handle_link(kind == libc::RTM_DELLINK, body, port_of);
            }
            libc::RTM_NEWNETCONF => {
                self.interfaces_changed = true;
                self.refresh_wanted |= sysctl_changes_routes(body);
            }
            // A new address revives the paths of multipath routes through its interface.
            libc::RTM_NEWADDR | libc::RTM_DELADDR => {
                (self.interfaces_changed, self.refresh_wanted) = (true, true);
            }
            libc::RTM_NEWRULE | libc::RTM_DELRULE => self.local_table.put_first(),
            RTM_NEWNEXTHOP => {
                self.refresh_wanted |= self.resolver.add_object(body);
                routing.ask_paths_again();
            }
            RTM_NEWNEXTHOPBUCKET => routing.ask_paths_again(),
            RTM_DELNEXTHOP => self.refresh_wanted |= self.resolver.remove_object(body, routing),
            _ => {}
        }
    }

    /// `placement` is `None` if the message says that the route has been deleted.
    fn handle_route(
        &mut self,
        route: &Route,
        placement: Option<Placement>,
        routing: &mut Routing,
        port_of: PortOf,
    ) {
        self.local_table.note(route, placement.is_some());
        // We do not store a route whose next hops are all dead. If such a route replaces a live one,
        // only a refresh removes the live one from our tables.
        self.refresh_wanted |=
            matches!(placement, Some(Placement::ReplaceFirst)) && !route.is_alive();
        let placement = placement.filter(|_| route.is_alive() && !self.local_table.hides(route));
        let Some(placement) = placement else { return routing.remove_route(&route.key()) };
        let new = KernelRoute { target: self.resolver.target(route, port_of), ..route.key() };
        match route.object() {
            Some(id) => {
                routing.add_route_through(NextHopObject { id, mtu: route.mtu }, &new, placement)
            }
            None => routing.add_route(&new, placement),
        }
    }

    fn handle_link(&mut self, deleted: bool, message: Bytes, port_of: PortOf) -> Option<()> {
        self.interfaces_changed = true;
        // A bridge sends RTM_NEWLINK and RTM_DELLINK of family AF_BRIDGE when a member joins or
        // leaves it. Those say nothing about the interface itself.
        message.array_at(0).filter(|&[family]| i32::from(family) == libc::AF_UNSPEC)?;
        let (index, changed) = (message.u32_at(4)?, message.u32_at(12)?);
        let flags = message.u32_at(8)? & (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        // Linux silently deletes or revives routes when a link changes state. An interface that is
        // new, or that was down when it was deleted, has no routes.
        self.refresh_wanted |= if deleted {
            self.deleted_ports.extend(port_of(index));
            self.link_flags.remove(&index) != Some(0)
        } else {
            let created = changed == u32::MAX;
            self.link_flags.insert(index, flags).map_or(!created, |before| before != flags)
        };
        Some(())
    }
}

impl AsFd for Mirror {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Whether an RTM_NEWNETCONF message reports a change to `ignore_routes_with_linkdown`, which kills
/// or revives routes. The message for a changed sysctl holds only that sysctl. The message for a new
/// interface holds all of them, `forwarding` included, and changes no route.
fn sysctl_changes_routes(message: Bytes) -> bool {
    const NETCONFMSG_LEN: usize = 4;
    const FORWARDING: u16 = 2;
    const IGNORE_ROUTES_WITH_LINKDOWN: u16 = 6;
    let names = |sysctl| message.after(NETCONFMSG_LEN).attribute(sysctl).is_some();
    names(IGNORE_ROUTES_WITH_LINKDOWN) && !names(FORWARDING)
}

/// Where a route message puts its route among those of the same prefix and metric. A dump, marked
/// by `NLM_F_MULTI`, lists them in order.
fn placement(flags: i32) -> Placement {
    if flags & (libc::NLM_F_MULTI | libc::NLM_F_APPEND) != 0 {
        Placement::Last
    } else if flags & libc::NLM_F_REPLACE != 0 {
        Placement::ReplaceFirst
    } else {
        Placement::First
    }
}
