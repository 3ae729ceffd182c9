//! Hears of the changes after which Linux may judge a connection differently.

use std::io::{self, ErrorKind};

use netlink_sys::Socket;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};

use crate::netlink::{none_if, subscribe};

const RTNLGRP_NEXTHOP: u32 = 32;
/// A routing rule may lead to any table, and a firewall rule may ask about routes, addresses and
/// the names of interfaces. So a change to any of these may change a verdict.
const ROUTING_GROUPS: [u32; 7] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_TC,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    RTNLGRP_NEXTHOP,
];
/// The most notifications that are discarded in one call. The rest count as a further change.
const READ_LIMIT: usize = 4096;

#[derive(Debug)]
pub struct ChangeMonitor {
    /// `None` on a kernel without netfilter.
    nftables: Option<Socket>,
    routing: Socket,
}

/// What the kernel has announced a change of.
#[derive(Clone, Copy, Debug)]
pub struct Changes {
    /// Rules, chains or the elements of sets.
    pub nftables: bool,
    /// Interfaces, addresses, routes, routing rules or traffic control.
    pub routing: bool,
}

impl ChangeMonitor {
    pub fn open() -> io::Result<Self> {
        let nftables = subscribe(NETLINK_NETFILTER, &[libc::NFNLGRP_NFTABLES as u32]);
        Ok(Self {
            nftables: none_if(&[libc::EPROTONOSUPPORT], nftables.map(Some))?,
            routing: subscribe(NETLINK_ROUTE, &ROUTING_GROUPS)?,
        })
    }

    /// The changes since the last call. It does not wait.
    pub fn poll(&self) -> Changes {
        Changes {
            nftables: self.nftables.as_ref().is_some_and(drain),
            routing: drain(&self.routing),
        }
    }
}

/// Discards the waiting notifications, and returns whether there were any. An error, such as the
/// one that reports an overflow of the socket, counts as a notification.
fn drain(socket: &Socket) -> bool {
    let is_empty = || {
        let received = socket.recv(&mut &mut [0; 1][..], 0);
        received.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    (0..READ_LIMIT).take_while(|_| !is_empty()).count() > 0
}
