//! Multicast flows (RFC 1953, section 2), on a static route from port 0 to ports 1 and 2.

use control::config::Multicast;

use crate::rig::*;
use crate::wire::On::{Label, Plain};
use crate::wire::*;

const STREAM: Packet = Packet { destination: 0xEF81_0203, ..UDP };

fn routed() -> Rig {
    let (group, to) = (STREAM.destination.into(), vec!["p1".into(), "p2".into()]);
    Rig::with(|c| c.multicast = vec![Multicast { group, from: "p0".into(), to }])
}

/// A labelled copy goes to the peer, and a plain one to the group.
fn copy(port: u8, on: On) -> Output {
    let to = if on == Plain { [1, 0, 0x5E, 1, 2, 3] } else { mac(port, PEER) };
    to_mac(port, to, on, STREAM.next())
}

#[test]
fn each_copy_is_labelled_as_its_own_neighbour_asked() {
    let choices = |label| [Plain, Label(0, label), Label(1, label), Label(2, label)];
    for leaves in choices(500).into_iter().flat_map(|one| choices(600).map(|two| [one, two])) {
        let mut rig = routed();
        let incoming = rig.earn(STREAM, 1);
        for (port, on) in (1..).zip(leaves) {
            if let Label(kind, label) = on {
                rig.redirect(port, STREAM.next(), kind, label);
            }
        }
        for arrives in [Plain, incoming] {
            assert_eq!(rig.pass(arrives, STREAM), [copy(1, leaves[0]), copy(2, leaves[1])]);
        }
        let swaps = leaves.iter().filter(|on| matches!(on, Label(1, _))).count();
        assert_eq!((rig.count("swapped"), rig.count("multicast_copies")), (swaps as u64, 12));
    }
}

#[test]
fn one_branch_ends_without_disturbing_the_other() {
    let mut rig = routed();
    let incoming = rig.earn(STREAM, 1);
    rig.redirect(1, STREAM.next(), 1, 500);
    rig.redirect(2, STREAM.next(), 1, 600);
    rig.tell(1, RECLAIM, &STREAM.next().element(1, 500, 0));
    assert_eq!(rig.pass(incoming, STREAM), [copy(1, Plain), copy(2, Label(1, 600))]);
    rig.set_port(1, |port| port.mtu = 100);
    assert_eq!(rig.pass(incoming, STREAM), [copy(2, Label(1, 600))]);
    rig.set_port(1, |port| port.up = false);
    assert_eq!(rig.pass(incoming, STREAM), [copy(2, Label(1, 600))]);
}

#[test]
fn multicast_without_a_route_or_a_ttl_is_left_to_linux() {
    let mut rig = routed();
    let incoming = rig.earn(STREAM, 1);
    for packet in [Packet { ttl: 1, ..STREAM }, Packet { destination: 0xEF01_0101, ..UDP }] {
        assert_eq!(rig.pass(Plain, packet), [to_kernel(packet)]);
    }
    rig.config.multicast.clear();
    rig.switch.node.configure(&rig.config);
    rig.settle();
    assert_eq!(rig.pass(incoming, STREAM), [to_kernel(STREAM)]);
}
