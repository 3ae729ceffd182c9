//! Finds the routes of the main table that Linux never uses, because the local table covers them.
//!
//! At first Linux keeps the local and the main table in one trie, where the longest prefix wins. The
//! first change to the routing rules (`ip rule`) splits them for good. From then on Linux looks in
//! the local table first, so `local 10.0.0.0/8` hides a main route to 10.1.0.0/16. Our table is
//! always a single longest-prefix match, so we leave hidden routes out of it.

use std::net::Ipv4Addr;

use hashbrown::HashMap;
use ipnet::Ipv4Net;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::route::{RTMSG_LEN, Route};
use crate::interface;
use crate::netlink::Request;

#[derive(Default)]
pub(super) struct LocalTable {
    /// The two tables have been split.
    comes_first: bool,
    /// The local table's prefixes that are shorter than /32, and so can hide other routes. The value
    /// says whether the current refresh has seen the prefix.
    wide: HashMap<Ipv4Net, bool, ahash::RandomState>,
    /// The set of hidden routes has changed, so the main table has to be read again.
    changed: bool,
}

impl LocalTable {
    /// Notes that Linux has split the tables.
    pub(super) fn put_first(&mut self) {
        self.changed |= !std::mem::replace(&mut self.comes_first, true) && !self.wide.is_empty();
    }

    /// Notes that a route has been added, or deleted if `exists` is false.
    pub(super) fn note(&mut self, route: &Route, exists: bool) {
        let prefix = route.prefix;
        // Nothing is forwarded to 127.0.0.0/8, which every host has.
        if route.is_in_local_table() && prefix.prefix_len() < 32 && !prefix.addr().is_loopback() {
            let existed = match exists {
                true => self.wide.insert(prefix, true).is_some(),
                false => self.wide.remove(&prefix).is_some(),
            };
            self.changed |= self.comes_first && existed != exists;
        }
    }

    pub(super) fn hides(&self, route: &Route) -> bool {
        let mut shorter = std::iter::successors(route.prefix.supernet(), Ipv4Net::supernet);
        self.comes_first
            && !self.wide.is_empty()
            && !route.is_in_local_table()
            && shorter.any(|prefix| self.wide.contains_key(&prefix))
    }

    /// Whether the main table has to be read again.
    pub(super) fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub(super) fn begin_refresh(&mut self) {
        self.wide.values_mut().for_each(|seen| *seen = false);
    }

    pub(super) fn end_refresh(&mut self) {
        let gone = self.wide.extract_if(|_, seen| !*seen).count();
        self.changed |= self.comes_first && gone > 0;
    }
}

/// Asks Linux whether the tables are split, by looking up one of this host's addresses. While they
/// share a trie, Linux reports the match as coming from the main table. Without an answer we assume
/// a split, which is safe: it only leaves more packets to Linux.
pub(super) fn comes_first() -> bool {
    const RTM_F_LOOKUP_TABLE: u32 = 0x1000;
    let table_of = |address: Ipv4Addr| {
        let mut header = [0; RTMSG_LEN];
        header[..2].copy_from_slice(&[libc::AF_INET as u8, 32]);
        header[8..].copy_from_slice(&RTM_F_LOOKUP_TABLE.to_ne_bytes());
        let request = Request::new(NETLINK_ROUTE, libc::RTM_GETROUTE, &header);
        let table = request.with_value(libc::RTA_DST, &address.octets()).get(|reply| {
            let [_, _, _, _, table, _, _, kind] = reply.array_at(0)?;
            (kind == libc::RTN_LOCAL).then_some(table)
        });
        table.ok()?
    };
    let addresses = interface::addresses().unwrap_or_default();
    addresses.iter().find_map(|own| table_of(own.net.addr())) != Some(libc::RT_TABLE_MAIN)
}
