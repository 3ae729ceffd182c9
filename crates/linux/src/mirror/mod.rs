//! Follows Linux's routes, nexthop objects and neighbours.
//!
//! Changes and whole tables come over one socket, so they are seen in the order that they held.
//! Linux drops routes without a word when a link, an address or a nexthop object goes, and drops
//! messages when we fall behind; in each case the tables are read again.
//!
//! Reading a change never waits. Reading a table can, so `dump` does that on a thread.

mod dump;
mod local_table;
mod neighbor;
mod next_hop;
mod overtaken;
mod route;
mod slow_route;

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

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
use self::next_hop::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP, Resolver};
use self::overtaken::Overtaken;
use self::route::Route;
use crate::netlink::{BUFFER_LEN, Bytes};

const RECEIVE_BUFFER: usize = 8 << 20;
/// Messages handled in one call, so that a million routes do not hold up the protocols.
const MESSAGE_LIMIT: usize = 2048;

/// A netlink socket that copies Linux's routes and neighbours into a node's tables.
pub struct Mirror {
    socket: Arc<Socket>,
    buffer: Vec<u8>,
    dumper: Dumper,
    /// The socket is the dumper's to read.
    is_dumping: bool,
    refresh_wanted: bool,
    loading: Loading,
    overtaken: Overtaken,
    resolver: Resolver,
    local_table: LocalTable,
    /// Whether each interface was up, and had a carrier, when last heard of.
    link_flags: HashMap<u32, u32, ahash::RandomState>,
    /// A link, an address or a sysctl has changed since this was last cleared.
    pub interfaces_changed: bool,
    /// Ports whose interface has been deleted or moved away since this was last cleared.
    pub deleted_ports: Vec<PortId>,
    pub overruns: u64,
}

/// How far the tables have been read since the set of ports last changed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Loading {
    Wanted,
    Begun,
    Done,
}

/// The port that has the interface with this index.
type PortOf<'a> = &'a dyn Fn(u32) -> Option<PortId>;

impl Mirror {
    /// Starts a thread, which calls `wake` when it has something for [`Self::read`].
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
        Ok(Self {
            dumper: Dumper::start(socket.clone(), wake)?,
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

    /// They have been read since. On a busy host, a further reading may always be under way.
    pub fn is_loaded(&self) -> bool {
        self.loading == Loading::Done
    }

    pub fn is_refreshing(&self) -> bool {
        self.refresh_wanted || self.is_dumping
    }

    /// Whether [`Self::read`] has something to do that no descriptor announces.
    pub fn has_work(&self) -> bool {
        self.refresh_wanted && !self.is_dumping
    }

    /// The real address of a neighbour in the node's tables.
    pub fn address_of(&self, neighbor: Ipv4Addr) -> IpAddr {
        self.resolver.stand_ins.address_of(neighbor)
    }

    /// The first route that is left to Linux for some reason. Each reason is given once.
    pub fn poll_slow_route(&mut self) -> Option<SlowRoute> {
        self.resolver.slow_routes.poll()
    }

    /// Applies some of what has come. Returns whether there may be more.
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
        self.resolver.update_objects(routing, &port_of);
        self.resolver.stand_ins.collect_garbage(routing.router());
        self.refresh_wanted |= self.local_table.take_change();
        Ok(handled >= MESSAGE_LIMIT)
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
                    routing.end_refresh();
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
            // Only an empty socket may start a refresh. An older message could bring back a
            // route that has gone, and after an overrun Linux drops every change, unreported,
            // until the socket has been emptied.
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
            RTM_NEWNEXTHOP => self.refresh_wanted |= self.resolver.add_object(body),
            RTM_DELNEXTHOP => self.refresh_wanted |= self.resolver.remove_object(body, routing),
            _ => {}
        }
    }

    /// Without a placement, the route has been deleted.
    fn handle_route(
        &mut self,
        route: &Route,
        placement: Option<Placement>,
        routing: &mut Routing,
        port_of: PortOf,
    ) {
        self.local_table.note(route, placement.is_some());
        // A dead route is not kept, so nothing else would remove the one that it has replaced.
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
        // A bridge reports its members' comings and goings with the same messages.
        message.array_at(0).filter(|&[family]| i32::from(family) == libc::AF_UNSPEC)?;
        let (index, changed) = (message.u32_at(4)?, message.u32_at(12)?);
        let flags = message.u32_at(8)? & (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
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

/// A message about one sysctl names only that; one about a new interface lists them all.
fn sysctl_changes_routes(message: Bytes) -> bool {
    const NETCONFMSG_LEN: usize = 4;
    const FORWARDING: u16 = 2;
    const IGNORE_ROUTES_WITH_LINKDOWN: u16 = 6;
    let names = |sysctl| message.after(NETCONFMSG_LEN).attribute(sysctl).is_some();
    names(IGNORE_ROUTES_WITH_LINKDOWN) && !names(FORWARDING)
}

fn placement(flags: i32) -> Placement {
    if flags & (libc::NLM_F_MULTI | libc::NLM_F_APPEND) != 0 {
        Placement::Last
    } else if flags & libc::NLM_F_REPLACE != 0 {
        Placement::ReplaceFirst
    } else {
        Placement::First
    }
}
