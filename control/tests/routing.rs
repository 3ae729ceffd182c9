//! The mirror of Linux's routes and neighbours, seen as an engine's router sees it.

use std::net::Ipv4Addr;

use ahash::RandomState;
use control::config::Config;
use control::routing::Placement::{First, Last, ReplaceFirst};
use control::routing::{KernelRoute, NextHop, Placement, Reachability, Routing, Target};
use control::{Node, Options};
use dataplane::{Command, PortId, PortState, Route, Router, RoutingChange};
use shim_atm::Mac;

const PORT: PortId = PortId(1);
const NET: &str = "10.1.0.0/16";
const HOST: Ipv4Addr = Ipv4Addr::new(10, 1, 2, 3);

/// Gateway n is 192.0.2.n, and its MAC address ends in n.
struct Mirror {
    node: Node,
    /// Fed by the node's commands alone.
    router: Router,
}

#[test]
fn the_lowest_metric_wins_and_the_next_takes_over() {
    let mut mirror = Mirror::new();
    for (rank, gateway) in [(20, 2), (10, 1), (30, 3)] {
        mirror.add(NET, rank, gateway, Last);
    }
    for (rank, gateway) in [(10, 1), (20, 2), (30, 3)] {
        assert_eq!(mirror.gateway(), Some(gateway));
        mirror.remove(NET, rank, gateway);
    }
    assert_eq!((mirror.gateway(), mirror.routing().prefixes().len()), (None, 0));
}

#[test]
fn routes_of_one_metric_keep_the_kernels_order() {
    for (steps, order) in [
        (&[(1, First), (2, Last), (3, First)][..], &[3, 1, 2][..]),
        (&[(1, Last), (2, Last), (3, ReplaceFirst)], &[3, 2]),
        (&[(1, Last), (2, Last), (1, ReplaceFirst)], &[1, 2]),
        (&[(1, ReplaceFirst), (2, Last), (1, Last)], &[1, 2]),
    ] {
        let mut mirror = Mirror::new();
        mirror.add(NET, 9, 4, Last);
        steps.iter().for_each(|&(gateway, placement)| mirror.add(NET, 5, gateway, placement));
        for &gateway in order {
            assert_eq!(mirror.gateway(), Some(gateway), "{steps:?}");
            mirror.remove(NET, 5, gateway);
        }
        assert_eq!(mirror.gateway(), Some(4), "{steps:?}");
    }
}

#[test]
fn a_removed_prefix_uncovers_the_next_longest() {
    let mut mirror = Mirror::new();
    let prefixes = [("10.1.2.3/32", 1), ("10.1.2.0/23", 2), ("10.0.0.0/8", 3), ("0.0.0.0/0", 4)];
    prefixes.iter().for_each(|&(prefix, gateway)| mirror.add(prefix, 0, gateway, Last));
    for (prefix, gateway) in prefixes {
        assert_eq!(mirror.gateway(), Some(gateway));
        mirror.remove(prefix, 0, gateway);
    }
    assert_eq!(mirror.gateway(), None);
}

#[test]
fn a_route_that_is_left_to_linux_hides_a_shorter_one() {
    for (target, expected) in [
        (Target::Reject, Route::Reject),
        (Target::Local, Route::Local),
        (Target::Other, Route::Other),
    ] {
        let mut mirror = Mirror::new();
        mirror.add("0.0.0.0/0", 0, 1, Last);
        mirror.routing().add_route(&KernelRoute { target, ..route(NET, 0, 0) }, Last);
        assert_eq!(mirror.router().route(HOST), &expected);
    }
}

#[test]
fn a_refresh_forgets_what_it_does_not_repeat_and_takes_the_new_order() {
    let mut mirror = Mirror::new();
    [1, 2, 3].into_iter().for_each(|gateway| mirror.add(NET, 0, gateway, Last));
    mirror.add("10.2.0.0/16", 0, 4, Last);
    mirror.routing().begin_refresh();
    [3, 2].into_iter().for_each(|gateway| mirror.add(NET, 0, gateway, Last));
    mirror.resolve(3);
    mirror.routing().end_refresh();
    assert_eq!((mirror.gateway(), mirror.routing().prefixes().len()), (Some(3), 1));
    let known = [1, 2, 3, 4].map(|n| mirror.neighbour(n));
    assert_eq!(known, [None, Some(None), Some(Some(mac(3))), None]);
}

#[test]
fn a_refresh_that_finds_nothing_new_disturbs_no_engine() {
    let mut mirror = Mirror::new();
    [1, 2].into_iter().for_each(|gateway| mirror.add(NET, 0, gateway, Last));
    let generation = mirror.router().generation();
    mirror.routing().begin_refresh();
    [1, 2].into_iter().for_each(|gateway| mirror.add(NET, 0, gateway, Last));
    (1..=4).for_each(|gateway| mirror.resolve(gateway));
    mirror.routing().end_refresh();
    assert_eq!(mirror.router().generation(), generation);
}

#[test]
fn multipath_shares_host_pairs_by_weight() {
    let mut mirror = Mirror::new();
    let next_hops = vec![hop(1), NextHop { weight: 3, ..hop(2) }];
    let target = Target::Forward { next_hops, mtu: Some(1400) };
    mirror.routing().add_route(&KernelRoute { target, ..route(NET, 0, 0) }, Last);
    let router = mirror.router();
    let hops =
        (0..4000).map(|n| router.resolve(PortId(0), (0x0B00_0000 + n).into(), HOST, drop).unwrap());
    let light =
        hops.inspect(|hop| assert_eq!(hop.mtu, 1400)).filter(|hop| hop.mac == mac(1)).count();
    assert!((850..1150).contains(&light), "{light} of 4000");
}

#[test]
fn an_unresolved_gateway_is_kept_until_its_last_route_goes() {
    let mut mirror = Mirror::new();
    let target = Target::Forward { next_hops: vec![hop(9), hop(1)], mtu: None };
    let multipath = KernelRoute { target, ..route("10.3.0.0/16", 0, 0) };
    mirror.routing().add_route(&multipath, Last);
    [NET, "10.2.0.0/16"].into_iter().for_each(|prefix| mirror.add(prefix, 0, 9, Last));
    assert_eq!(mirror.gateway(), None);
    mirror.resolve(9);
    assert_eq!(mirror.gateway(), Some(9));
    mirror.routing().set_neighbour(PORT, address(9), Reachability::Unknown);
    for prefix in [NET, "10.2.0.0/16"] {
        mirror.remove(prefix, 0, 9);
        assert_eq!(mirror.neighbour(9), Some(None));
    }
    mirror.routing().remove_route(&multipath);
    assert_eq!((mirror.neighbour(9), mirror.neighbour(1)), (None, Some(Some(mac(1)))));

    // The freed route and neighbour are used again, with nothing left of their past.
    mirror.add(NET, 0, 8, Last);
    mirror.resolve(8);
    assert_eq!((mirror.gateway(), mirror.neighbour(9)), (Some(8), None));
}

#[test]
fn a_stale_neighbour_is_used_and_watched() {
    let mut mirror = Mirror::new();
    mirror.add(NET, 0, 1, Last);
    for (state, expected) in
        [(Reachability::Stale(mac(1)), true), (Reachability::Confirmed(mac(1)), false)]
    {
        mirror.routing().set_neighbour(PORT, address(1), state);
        let mut watched = false;
        let hop = mirror.router().resolve(PortId(0), address(99), HOST, |_| watched = true);
        assert_eq!((hop.unwrap().mac, watched), (mac(1), expected));
    }
}

impl Mirror {
    /// Gateways 1 to 4 are resolved.
    fn new() -> Self {
        let mut router = Router::new(RandomState::with_seeds(1, 2, 3, 4));
        let port = PortState { up: true, mtu: 1500, forwarding: true, ..PortState::default() };
        [PortId(0), PORT].into_iter().for_each(|id| router.apply(RoutingChange::Port(id, port)));
        let mut mirror = Self { node: Node::new(&Config::default(), Options::seeded(1)), router };
        (1..=4).for_each(|gateway| mirror.resolve(gateway));
        mirror
    }

    fn routing(&mut self) -> &mut Routing {
        self.node.routing_mut()
    }

    fn router(&mut self) -> &Router {
        while let Some(command) = self.node.poll_command() {
            if let Command::Routing(change) = command {
                self.router.apply(change);
            }
        }
        &self.router
    }

    fn add(&mut self, prefix: &str, rank: u64, gateway: u8, placement: Placement) {
        self.routing().add_route(&route(prefix, rank, gateway), placement);
    }

    fn remove(&mut self, prefix: &str, rank: u64, gateway: u8) {
        self.routing().remove_route(&route(prefix, rank, gateway));
    }

    fn resolve(&mut self, gateway: u8) {
        self.routing().set_neighbour(PORT, address(gateway), Reachability::Confirmed(mac(gateway)));
    }

    /// The gateway that a datagram for `HOST` goes to.
    fn gateway(&mut self) -> Option<u8> {
        Some(self.router().resolve(PortId(0), address(99), HOST, drop).ok()?.mac.0[5])
    }

    /// If the gateway has an entry, its MAC address.
    fn neighbour(&mut self, gateway: u8) -> Option<Option<Mac>> {
        let router = self.router();
        Some(router.neighbour(router.neighbour_id(PORT, address(gateway))?)?.mac)
    }
}

fn route(prefix: &str, rank: u64, gateway: u8) -> KernelRoute {
    let target = Target::Forward { next_hops: vec![hop(gateway)], mtu: None };
    KernelRoute { prefix: prefix.parse().unwrap(), rank, identity: gateway.into(), target }
}

fn hop(gateway: u8) -> NextHop {
    NextHop { port: PORT, gateway: Some(address(gateway)), weight: 1 }
}

fn address(gateway: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, gateway)
}

fn mac(gateway: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, gateway])
}
