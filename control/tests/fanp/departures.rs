//! Each departure from the draft's table, beside the case in which the table fails.

use control::Time;
use control::config::{Fanp, PortConfig};
use control::fanp::State;
use control::fanp::message::Op::{self, Hello, Init, KeepAlive, Recognize};

use crate::draft::Draft;
use crate::network::{LATENCY, Network, Node};
use crate::{address, frame, link, message, port, seconds};

type Build = fn(&PortConfig, u8, u64, Time) -> Box<dyn Node>;

pub(crate) const OURS: Build = |port, host, seed, now| Box::new(link(port, host, seed, now));
pub(crate) const DRAFT: Build = |port, host, seed, now| Box::new(Draft::new(port, host, seed, now));

fn amended<const DUPLICATE_INIT: bool, const STALE: bool>(
    port: &PortConfig,
    host: u8,
    seed: u64,
    now: Time,
) -> Box<dyn Node> {
    let mut node = Draft::new(port, host, seed, now);
    (node.tolerates_duplicate_init, node.ignores_stale_messages) = (DUPLICATE_INIT, STALE);
    Box::new(node)
}

fn inject(network: &mut Network, from: u8, op: Op, (sender_id, receiver_id): (u32, u32)) {
    let payload = message(op, sender_id, receiver_id).emit();
    network.inject(3 - from, frame(address(from), address(3 - from), &payload), Time::ZERO);
}

/// Two Operational nodes on a lossless link.
fn pair(first: Build, second: Build) -> (Network, PortConfig, (u32, u32)) {
    let port = port(Fanp::PointToPoint);
    let mut network = Network::default();
    network.start(1, first(&port, 1, 1, network.now));
    network.start(2, second(&port, 2, 2, network.now));
    network.run(seconds(10));
    let ids = network.adjacency(1, 2).unwrap();
    (network, port, ids)
}

/// How many of 338 cases do not settle in time: up to two repeated messages are in flight each way, and
/// node 1 restarts or does not.
fn livelocks(first: Build, second: Build, latency: Time, within: Time) -> usize {
    let ops = [Init, Recognize, KeepAlive];
    let mut queues = vec![vec![]];
    for op in ops {
        queues.push(vec![op]);
        queues.extend(ops.map(|next| vec![op, next]));
    }
    let mut count = 0;
    for (forward, back) in queues.iter().flat_map(|a| queues.iter().map(move |b| (a, b))) {
        for restart in [false, true] {
            let (mut network, port, (one, two)) = pair(first, second);
            network.latency = Some(latency);
            forward.iter().for_each(|&op| inject(&mut network, 1, op, (one, two)));
            back.iter().for_each(|&op| inject(&mut network, 2, op, (two, one)));
            if restart {
                network.start(1, first(&port, 1, 3, network.now));
            }
            network.run(within);
            count += usize::from(!network.is_quiet() || network.adjacency(1, 2).is_none());
        }
    }
    count
}

#[test]
fn repeated_messages_livelock_the_draft_but_not_us() {
    let builds = [DRAFT, amended::<true, false>, amended::<false, true>, OURS];
    let unsettled = builds.map(|build| livelocks(build, build, LATENCY, seconds(19)));
    assert_eq!(unsettled, [26, 20, 18, 0]);
}

/// Such a peer can keep the loop going by itself, until we withhold a reply.
#[test]
fn the_reply_limit_ends_a_livelock_with_a_peer_that_follows_the_draft() {
    for (first, second, on_a_slow_link) in [(OURS, DRAFT, 16), (DRAFT, OURS, 20)] {
        assert_eq!(livelocks(first, second, LATENCY, seconds(35)), on_a_slow_link);
        assert_eq!(livelocks(first, second, Time::from_millis(1), seconds(35)), 0);
    }
}

#[test]
fn a_duplicate_init_resets_the_draft_but_not_us() {
    for (build, survives) in [(DRAFT, false), (OURS, true)] {
        let (mut network, _, ids) = pair(build, build);
        inject(&mut network, 1, Init, ids);
        network.run(seconds(10));
        assert_eq!(network.adjacency(1, 2) == Some(ids), survives);
    }
}

/// Node 1 on a multi-access link, just after it has heard HELLO from node 2.
fn greeted(build: Build) -> (Network, u32) {
    let mut network = Network::default();
    network.start(1, build(&port(Fanp::MultiAccess), 1, 1, network.now));
    inject(&mut network, 2, Hello, (0, 0));
    network.run(LATENCY);
    let (_, local_id, _) = network.entry(1, 2).unwrap();
    (network, local_id)
}

fn state(network: &Network) -> State {
    network.entry(1, 2).map_or(State::Idle, |(state, ..)| state)
}

#[test]
fn a_dead_neighbour_sticks_in_the_draft_but_we_forget_it() {
    for (build, expected) in [(DRAFT, State::SentInit), (OURS, State::Idle)] {
        let (mut network, local_id) = greeted(build);
        inject(&mut network, 2, Recognize, (7, local_id));
        network.run(LATENCY);
        assert_eq!(state(&network), State::Operational);
        network.run(seconds(86_400));
        assert_eq!(state(&network), expected);
    }
}

#[test]
fn a_slow_handshake_is_cut_short_by_the_draft_but_not_by_us() {
    for (op, by_draft, by_us) in [
        (Init, State::Idle, State::SentRecognize),
        (Recognize, State::SentInit, State::Operational),
    ] {
        for (build, expected) in [(DRAFT, by_draft), (OURS, by_us)] {
            let (mut network, local_id) = greeted(build);
            network.run(seconds(85));
            inject(&mut network, 2, op, (7, local_id));
            network.run(seconds(10));
            assert_eq!(state(&network), expected);
        }
    }
}
