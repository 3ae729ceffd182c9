//! Routes of the local table that hide longer ones of the main table.
//!
//! Linux keeps the two tables in one trie, where the longest prefix wins. The first change to the
//! routing rules splits them for good, and from then on any match in the local table wins.

use std::net::Ipv4Addr;

use hashbrown::HashMap;
use ipnet::Ipv4Net;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::route::{RTMSG_LEN, Route};
use crate::interface;
use crate::netlink::Request;

#[derive(Default)]
pub(super) struct LocalTable {
    comes_first: bool,
    /// Its prefixes that can cover others, and whether the current refresh has seen each.
    wide: HashMap<Ipv4Net, bool, ahash::RandomState>,
    /// Other routes are hidden now than before.
    changed: bool,
}

impl LocalTable {
    pub(super) fn put_first(&mut self) {
        self.changed |= !std::mem::replace(&mut self.comes_first, true) && !self.wide.is_empty();
    }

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

/// Whether the tables are split. While they are not, Linux says that it finds a local address in
/// the main table. In doubt they are, which only leaves more to Linux.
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
