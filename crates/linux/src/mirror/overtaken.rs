//! Detects a route in a dump that was deleted or replaced before the dump reached us.
//!
//! Linux sends a dump in parts. If it deletes a route that it has just copied into a part, the
//! notification overtakes that part, and the part would bring the route back. When that may have
//! happened, the mirror does another refresh.

use control::routing::{KernelRoute, Placement};
use hashbrown::HashMap;
use ipnet::Ipv4Net;

/// The deletions and replacements that were notified during this dump, by prefix and rank.
#[derive(Default)]
pub(super) struct Overtaken(HashMap<(Ipv4Net, u64), Change, ahash::RandomState>);

/// Each holds a [`KernelRoute::identity`]: that of the deleted route, or that of the replacement.
#[derive(Clone, Copy)]
enum Change {
    Deleted(u32),
    ReplacedBy(u32),
}

impl Overtaken {
    /// Records a notification. `placement` is `None` if it says that the route has been deleted.
    pub(super) fn note(&mut self, route: &KernelRoute, placement: Option<Placement>) {
        let change = match placement {
            None => Change::Deleted(route.identity),
            Some(Placement::ReplaceFirst) => Change::ReplacedBy(route.identity),
            Some(_) => return,
        };
        self.0.insert((route.prefix, route.rank), change);
    }

    /// Whether a notification has said that this route from the dump was deleted or replaced.
    pub(super) fn contradicts(&self, route: &KernelRoute) -> bool {
        match self.0.get(&(route.prefix, route.rank)) {
            Some(&Change::Deleted(gone)) => route.identity == gone,
            Some(&Change::ReplacedBy(new)) => route.identity != new,
            None => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use control::routing::Target;

    use super::*;

    #[test]
    fn a_deleted_or_replaced_route_that_comes_later_in_the_dump_is_noticed() {
        let prefix = "198.18.0.0/24".parse().unwrap();
        let route = |identity| KernelRoute { prefix, rank: 0, identity, target: Target::Other };
        for (change, expected) in [
            (None, [true, false]),
            (Some(Placement::ReplaceFirst), [false, true]),
            (Some(Placement::Last), [false, false]),
        ] {
            let mut overtaken = Overtaken::default();
            overtaken.note(&route(1), change);
            assert_eq!([1, 2].map(|identity| overtaken.contradicts(&route(identity))), expected);
        }
    }
}
