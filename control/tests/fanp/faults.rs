//! Loss, duplication, reordering and restarts. Once they stop, every adjacency must form and last.

use control::config::{Fanp, FanpRole, PortConfig};

use crate::departures::{DRAFT, OURS};
use crate::network::Network;
use crate::{port, seconds};

/// Runs `ports[n]` as node `n + 1` through half an hour of faults, then five minutes without.
fn after_faults(ports: &[PortConfig], seed: u64) -> Network {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut network = Network::faulty(0.4 * rng.f64(), rng.u64(..));
    for round in 0..30 {
        for (host, port) in (1..).zip(ports) {
            if round == 0 || rng.u8(..10) == 0 {
                network.start(host, OURS(port, host, rng.u64(..), network.now));
            }
        }
        network.run(seconds(rng.u64(..120)));
    }
    network.fault_rate = 0.0;
    network.run(seconds(300));
    network
}

#[test]
fn two_nodes_recover_from_faults() {
    for fanp in [Fanp::PointToPoint, Fanp::MultiAccess] {
        for seed in 0..300 {
            let mut network = after_faults(&[port(fanp), port(fanp)], seed);
            let ids = network.adjacency(1, 2);
            assert!(ids.is_some(), "{fanp:?}, seed {seed}");
            network.run(seconds(600));
            assert_eq!(network.adjacency(1, 2), ids, "{fanp:?}, seed {seed}");
        }
    }
}

#[test]
fn five_nodes_recover_from_faults_and_forget_one_that_dies() {
    let core = port(Fanp::MultiAccess);
    let edge = PortConfig { fanp_role: FanpRole::Edge, ..core.clone() };
    let ports = [core.clone(), core.clone(), core, edge.clone(), edge];
    let survivors = [(1, 2), (1, 4), (1, 5), (2, 4), (2, 5), (4, 5)];
    for seed in 0..60 {
        let mut network = after_faults(&ports, seed);
        let ids = survivors.map(|(a, b)| network.adjacency(a, b));
        assert!(ids.iter().all(Option::is_some), "seed {seed}");
        assert!([1, 2, 4, 5].iter().all(|&a| network.adjacency(a, 3).is_some()), "seed {seed}");

        network.kill(3);
        network.run(seconds(181));
        assert_eq!([1, 2, 4, 5].map(|a| network.entry(a, 3)), [None; 4], "seed {seed}");
        assert_eq!(survivors.map(|(a, b)| network.adjacency(a, b)), ids, "seed {seed}");
    }
}

#[test]
fn we_recover_beside_a_peer_that_follows_the_draft_to_the_letter() {
    for fanp in [Fanp::PointToPoint, Fanp::MultiAccess] {
        for seed in 0..300 {
            let mut network = Network::faulty(0.25, seed);
            network.start(1, OURS(&port(fanp), 1, seed, network.now));
            network.start(2, DRAFT(&port(fanp), 2, !seed, network.now));
            network.run(seconds(900));
            network.fault_rate = 0.0;
            network.run(seconds(300));
            assert!(network.adjacency(1, 2).is_some(), "{fanp:?}, seed {seed}");
        }
    }
}
