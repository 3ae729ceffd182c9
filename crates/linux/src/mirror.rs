//! Follows Linux's routes and neighbours.
//!
//! Changes and whole tables come over one socket, so they are seen in the order that they held.
//! Linux drops routes without a word when a link, an address or a nexthop object goes, and drops
//! messages when we fall behind; in each case the tables are read again.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, BorrowedFd};

use control::routing::{Placement, Reachability, Routing};
use dataplane::PortId;
use hashbrown::HashMap;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use shim_atm::Mac;

use crate::interface::IFINFOMSG_LEN;
use crate::netlink::{BUFFER_LEN, Bytes, NLM_F_DUMP, Request};
use crate::route::{self, RTMSG_LEN};

const NDMSG_LEN: usize = 12;
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const RECEIVE_BUFFER: usize = 8 << 20;
/// Messages handled in one call, so that a million routes do not hold up the protocols.
const MESSAGE_LIMIT: usize = 2048;

/// A netlink socket that copies Linux's routes and neighbours into a node's tables.
pub struct Mirror {
    socket: Socket,
    buffer: Vec<u8>,
    dump: Option<Table>,
    refresh_wanted: bool,
    /// Whether each interface was up, and had a carrier, when last heard of.
    link_flags: HashMap<u32, u32, ahash::RandomState>,
    /// A link, an address or a sysctl has changed since this was last cleared.
    pub interfaces_changed: bool,
    pub overruns: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Table {
    Neighbours,
    Routes,
}

impl Mirror {
    pub fn open() -> io::Result<Self> {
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
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_NEXTHOP,
        ] {
            socket.add_membership(group)?;
        }
        Ok(Self {
            socket,
            buffer: Vec::with_capacity(BUFFER_LEN),
            dump: None,
            refresh_wanted: true,
            link_flags: HashMap::default(),
            interfaces_changed: true,
            overruns: 0,
        })
    }

    /// Has the tables read again, as when the set of ports changes.
    pub fn refresh(&mut self) {
        self.refresh_wanted = true;
    }

    pub fn is_refreshing(&self) -> bool {
        self.refresh_wanted || self.dump.is_some()
    }

    /// Applies some of what has come. Returns whether there may be more.
    pub fn read(
        &mut self,
        routing: &mut Routing,
        port_of: impl Fn(u32) -> Option<PortId>,
    ) -> io::Result<bool> {
        let mut buffer = std::mem::take(&mut self.buffer);
        let mut handled = 0;
        while handled < MESSAGE_LIMIT {
            buffer.clear();
            match self.socket.recv(&mut buffer, 0) {
                // Only an empty socket may start a refresh. An older message could bring back a
                // route that has gone, and after an overrun Linux drops every change, unreported,
                // until the socket has been emptied.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    if self.dump.is_some() || !std::mem::take(&mut self.refresh_wanted) {
                        break;
                    }
                    wait_for_change_in_progress();
                    routing.begin_refresh();
                    self.request(Table::Neighbours)?;
                }
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    self.overruns += 1;
                    (self.refresh_wanted, self.interfaces_changed) = (true, true);
                }
                result => drop(result?),
            }
            let mut rest = Bytes(&buffer);
            while let Some((kind, flags, body)) = rest.take_message() {
                self.handle(kind, flags.into(), body, routing, &port_of)?;
                handled += 1;
            }
        }
        self.buffer = buffer;
        Ok(handled >= MESSAGE_LIMIT)
    }

    fn handle(
        &mut self,
        kind: u16,
        flags: i32,
        body: Bytes,
        routing: &mut Routing,
        port_of: impl Fn(u32) -> Option<PortId>,
    ) -> io::Result<()> {
        match kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => match route::parse(body, port_of) {
                Some((route, true)) if kind == libc::RTM_NEWROUTE => {
                    routing.add_route(&route, placement(flags))
                }
                Some((route, _)) => routing.remove_route(&route),
                None => {}
            },
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                if let Some((ifindex, address, state)) = parse_neighbour(body)
                    && let Some(port) = port_of(ifindex)
                {
                    let gone = kind == libc::RTM_DELNEIGH;
                    routing.set_neighbour(
                        port,
                        address,
                        if gone { Reachability::Unknown } else { state },
                    );
                }
            }
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                self.interfaces_changed = true;
                self.refresh_wanted |=
                    self.link_changes_routes(kind == libc::RTM_DELLINK, body) == Some(true);
            }
            libc::RTM_NEWNETCONF => {
                self.interfaces_changed = true;
                self.refresh_wanted |= sysctl_changes_routes(body);
            }
            // A new address revives the paths of multipath routes through its interface.
            libc::RTM_NEWADDR | libc::RTM_DELADDR => {
                (self.interfaces_changed, self.refresh_wanted) = (true, true);
            }
            RTM_NEWNEXTHOP if flags & libc::NLM_F_REPLACE == 0 => {}
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => self.refresh_wanted = true,
            _ if matches!(kind.into(), libc::NLMSG_DONE | libc::NLMSG_ERROR) => {
                let failed = body.u32_at(0).is_some_and(|code| code.cast_signed() < 0);
                match self.dump.take() {
                    _ if failed => self.refresh_wanted = true,
                    Some(Table::Neighbours) => self.request(Table::Routes)?,
                    Some(Table::Routes) => routing.end_refresh(),
                    None => {}
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn link_changes_routes(&mut self, deleted: bool, message: Bytes) -> Option<bool> {
        let (index, changed) = (message.u32_at(4)?, message.u32_at(12)?);
        if deleted {
            return Some(self.link_flags.remove(&index) != Some(0));
        }
        let flags = message.u32_at(8)? & (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        let created = changed == u32::MAX;
        Some(self.link_flags.insert(index, flags).map_or(!created, |before| before != flags))
    }

    fn request(&mut self, table: Table) -> io::Result<()> {
        let kind = if table == Table::Routes { libc::RTM_GETROUTE } else { libc::RTM_GETNEIGH };
        const { assert!(RTMSG_LEN == NDMSG_LEN) };
        let mut header = [0; RTMSG_LEN];
        header[0] = libc::AF_INET as u8;
        self.dump = Some(table);
        match Request::new(NETLINK_ROUTE, kind, &header).send(&self.socket, NLM_F_DUMP) {
            // The dump has begun all the same, and goes on as we make room.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Ok(()),
            result => result,
        }
    }
}

impl AsFd for Mirror {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Has Linux resolve or confirm a neighbour, as if it had a packet for it.
pub fn solicit(ifindex: u32, address: Ipv4Addr) -> io::Result<()> {
    let mut header = [0; NDMSG_LEN];
    header[0] = libc::AF_INET as u8;
    header[4..8].copy_from_slice(&ifindex.to_ne_bytes());
    header[10] = libc::NTF_USE;
    Request::new(NETLINK_ROUTE, libc::RTM_NEWNEIGH, &header)
        .with_value(libc::NDA_DST, &address.octets())
        .execute(libc::NLM_F_CREATE)
}

/// Linux announces the loss of a link, an address or a nexthop before it removes their routes, and
/// recent kernels list routes without waiting for that. A change to a link does wait, even an empty one.
fn wait_for_change_in_progress() {
    const LOOPBACK: u32 = 1;
    let mut header = [0; IFINFOMSG_LEN];
    header[4..8].copy_from_slice(&LOOPBACK.to_ne_bytes());
    // The answer does not matter, only that it has come.
    let _ = Request::new(NETLINK_ROUTE, libc::RTM_SETLINK, &header).execute(0);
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

fn parse_neighbour(message: Bytes) -> Option<(u32, Ipv4Addr, Reachability)> {
    let [family, _, _, _, _, _, _, _, _, _, flags] = message.array_at(0)?;
    if i32::from(family) != libc::AF_INET || flags & libc::NTF_PROXY != 0 {
        return None;
    }
    let attributes = message.after(NDMSG_LEN);
    let mac = attributes.attribute(libc::NDA_LLADDR).and_then(|mac| mac.array_at(0)).map(Mac);
    let state = match (message.u16_at(8)?, mac) {
        (libc::NUD_NONE | libc::NUD_INCOMPLETE | libc::NUD_FAILED, _) | (_, None) => {
            Reachability::Unknown
        }
        (libc::NUD_STALE, Some(mac)) => Reachability::Stale(mac),
        (_, Some(mac)) => Reachability::Confirmed(mac),
    };
    Some((message.u32_at(4)?, attributes.attribute(libc::NDA_DST)?.array_at::<4>(0)?.into(), state))
}
