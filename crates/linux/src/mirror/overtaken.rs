//! Notices a route in a dump that a change has overtaken.
//!
//! Linux sends a dump in parts, and a change that it makes while it fills one arrives before it.

use control::routing::{KernelRoute, Placement};
use hashbrown::HashMap;
use ipnet::Ipv4Net;

/// The routes that have gone since the dump began, by prefix and rank.
#[derive(Default)]
pub(super) struct Overtaken(HashMap<(Ipv4Net, u64), Change, ahash::RandomState>);

/// Each has the identity of the route in its message.
#[derive(Clone, Copy)]
enum Change {
    Deleted(u32),
    ReplacedBy(u32),
}

impl Overtaken {
    /// Without a placement, the route has been deleted.
    pub(super) fn note(&mut self, route: &KernelRoute, placement: Option<Placement>) {
        let change = match placement {
            None => Change::Deleted(route.identity),
            Some(Placement::ReplaceFirst) => Change::ReplacedBy(route.identity),
            Some(_) => return,
        };
        self.0.insert((route.prefix, route.rank), change);
    }

    /// Whether this route of the dump may be one that has gone.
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
