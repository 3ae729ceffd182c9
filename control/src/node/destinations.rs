//! The incoming bindings in the order of their destinations, so that a change of route finds the
//! ones that it concerns without looking at the others.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use dataplane::{MAX_PORTS, PortId};
use ipnet::Ipv4Net;

use crate::ifmp::Index;

#[derive(Debug, Default)]
pub(super) struct Destinations {
    entries: BTreeSet<Entry>,
}

/// The address in the high half; in the low half, the index and then the port.
type Entry = u64;

/// A place within a prefix, which stays valid while bindings come and go.
#[derive(Debug)]
pub(super) struct Range(RangeInclusive<Entry>);

impl Destinations {
    pub(super) fn insert(&mut self, port: PortId, index: Index, destination: Ipv4Addr) {
        self.entries.insert(entry(port, index, destination));
    }

    pub(super) fn remove(&mut self, port: PortId, index: Index, destination: Ipv4Addr) {
        self.entries.remove(&entry(port, index, destination));
    }

    /// Takes the first binding out of `range`.
    pub(super) fn next(&self, Range(range): &mut Range) -> Option<(PortId, Index)> {
        let &entry = self.entries.range(range.start()..).next().filter(|e| range.contains(e))?;
        *range = entry + 1..=*range.end();
        let binding = entry as u32;
        Some((PortId((binding % MAX_PORTS as u32) as u8), binding / MAX_PORTS as u32))
    }
}

impl Range {
    pub(super) fn of(prefix: Ipv4Net) -> Self {
        let [first, last] = [prefix.network(), prefix.broadcast()].map(Ipv4Addr::to_bits);
        Self(u64::from(first) << 32..=u64::from(last) << 32 | u64::from(u32::MAX))
    }
}

fn entry(port: PortId, index: Index, destination: Ipv4Addr) -> Entry {
    let binding = u64::from(index) * MAX_PORTS as u64 + port.index() as u64;
    u64::from(destination.to_bits()) << 32 | binding
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_yields_the_bindings_within_it_and_no_others() {
        let mut destinations = Destinations::default();
        for (port, index, host) in [(0, 0, 9), (31, 0, 8), (0, 1, 16), (0, 2, 15), (0, 3, 7)] {
            destinations.insert(PortId(port), index, Ipv4Addr::new(10, 0, 0, host));
        }
        destinations.remove(PortId(0), 0, Ipv4Addr::new(10, 0, 0, 9));
        let mut range = Range::of("10.0.0.8/29".parse().unwrap());
        let found: Vec<_> = std::iter::from_fn(|| destinations.next(&mut range)).collect();
        assert_eq!(found, [(PortId(31), 0), (PortId(0), 2)]);
    }
}
