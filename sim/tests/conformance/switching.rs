//! Cut-through: what happens between a label on one side and a label on the other.

use crate::rig::*;
use crate::wire::On::{Atm, Label, Plain};
use crate::wire::*;

#[test]
fn every_pairing_of_flow_types_delivers_the_routed_datagram() {
    for arrives in [Plain, Atm, Label(0, 33), Label(1, 33), Label(2, 33)] {
        for leaves in [Plain, Label(0, 500), Label(1, 500), Label(2, 500)] {
            for outgoing_first in [false, true] {
                let mut rig = Rig::with(|c| {
                    c.ports[0].type0 = arrives == Label(0, 33);
                    c.policy.flow_type = if arrives == Label(2, 33) { 2 } else { 1 };
                });
                for outgoing in [outgoing_first, !outgoing_first] {
                    match (outgoing, arrives, leaves) {
                        (true, _, Label(kind, label)) => rig.redirect(1, UDP.next(), kind, label),
                        (false, Label(kind @ 1.., _), _) => {
                            assert_eq!(rig.earn(UDP, kind), arrives)
                        }
                        _ => {}
                    }
                }
                rig.forwards(UDP, arrives, leaves);
                let same = matches!((arrives, leaves), (Label(a @ 1.., _), Label(b, _)) if a == b);
                assert_eq!(rig.count("swapped"), u64::from(same), "{arrives:?} to {leaves:?}");
            }
        }
    }
}

#[test]
fn a_flow_is_joined_only_to_the_one_with_its_ttl_less_one() {
    let mut rig = Rig::new();
    let incoming = rig.earn(UDP, 1);
    rig.redirect(1, UDP, 1, 500);
    rig.redirect(1, UDP.next().next(), 1, 501);
    rig.forwards(UDP, incoming, Plain);
    let dying = Packet { ttl: 1, ..UDP };
    assert_eq!(rig.pass(Plain, dying), [to_kernel(dying)]);
}

#[test]
fn a_cut_through_ends_with_its_outgoing_binding() {
    let mut rig = Rig::new();
    let incoming = rig.earn(UDP, 1);
    rig.tell(1, REDIRECT, &UDP.next().element(1, 500, 2));
    rig.forwards(UDP, incoming, Label(1, 500));
    rig.wait(2000);
    rig.forwards(UDP, incoming, Plain);
}

#[test]
fn a_wide_label_does_not_hide_a_narrow_flow_from_the_policy() {
    let mut rig = Rig::with(|c| c.ports[0].type0 = true);
    rig.sent(0);
    rig.redirect(1, UDP.next(), 2, 600);
    assert_eq!(rig.burst(Label(0, 33), ICMP), [ICMP.element(2, 34, 60)]);
    assert_eq!(rig.burst(Label(2, 34), UDP), [UDP.element(1, 35, 60)]);
    assert_eq!(rig.count("swapped"), 0);
    rig.forwards(ICMP, Label(2, 34), Label(2, 600));
    rig.forwards(Packet { fragment: 0x2000, ..UDP }, Label(2, 34), Label(2, 600));
    assert_eq!(rig.count("swapped"), 2);
}

#[test]
fn a_wide_label_does_not_hide_a_narrow_flow_from_the_next_peer() {
    let mut rig = Rig::with(|c| c.policy.flow_type = 2);
    let incoming = rig.earn(UDP, 2);
    rig.redirect(1, UDP.next(), 2, 600);
    rig.redirect(1, UDP.next(), 1, 500);
    rig.forwards(UDP, incoming, Label(1, 500));
    rig.forwards(udp(7), incoming, Label(2, 600));
    assert_eq!(rig.count("swapped"), 0);
    rig.tell(1, RECLAIM, &UDP.next().element(1, 500, 0));
    rig.forwards(UDP, incoming, Label(2, 600));
    assert_eq!(rig.count("swapped"), 1);
}

#[test]
fn a_swap_checks_the_mtu_by_the_original_length() {
    let mut rig = Rig::new();
    let incoming = rig.earn(UDP, 1);
    rig.redirect(1, UDP.next(), 1, 500);
    let (fits, too_big) = (Packet { len: 1000, ..UDP }, Packet { len: 1001, ..UDP });
    rig.forwards(too_big, incoming, Label(1, 500));
    rig.set_port(1, |port| port.mtu = 1000);
    rig.forwards(fits, incoming, Label(1, 500));
    assert_eq!(rig.pass(incoming, too_big), [to_kernel(too_big)]);
}

#[test]
fn a_route_change_moves_only_the_flows_that_it_covers() {
    let mut rig = Rig::new();
    let moved = Packet { destination: 0xC0A8_01C8, ..UDP };
    let (stays_on, moved_on) = (rig.earn(UDP, 1), rig.earn(moved, 1));
    rig.redirect(1, UDP.next(), 1, 500);
    rig.redirect(1, moved.next(), 1, 501);
    rig.forwards(moved, moved_on, Label(1, 501));

    rig.route("192.168.1.128/25", 2, PEER);
    assert_eq!(rig.pass(moved_on, moved), [to_peer(2, Plain, moved.next())]);
    rig.forwards(UDP, stays_on, Label(1, 500));
    rig.redirect(2, moved.next(), 1, 700);
    assert_eq!(rig.pass(moved_on, moved), [to_peer(2, Label(1, 700), moved.next())]);
    rig.route("192.168.1.128/25", 1, PEER);
    rig.forwards(moved, moved_on, Label(1, 501));
    assert_eq!((rig.count("swapped"), rig.count("popped")), (4, 1));
}

#[test]
fn only_the_peers_traffic_is_labelled_on_a_shared_lan() {
    let mut rig = Rig::new();
    (0..20).for_each(|_| drop(rig.pass_from(THIRD, &UDP.on(Plain))));
    assert_eq!(rig.ops(0), []);
    let incoming = rig.earn(UDP, 1);
    assert_eq!(rig.pass_from(THIRD, &UDP.on(incoming)), []);

    [0, 1, 2].into_iter().for_each(|kind| rig.redirect(1, UDP.next(), kind, 500 + u32::from(kind)));
    rig.route("192.168.1.0/24", 1, THIRD);
    assert_eq!(rig.pass(incoming, UDP), [to_mac(1, mac(1, THIRD), Plain, UDP.next())]);
}

#[test]
fn ifmp_is_never_forwarded_even_under_a_label() {
    let mut rig = Rig::new();
    let incoming = rig.earn(ICMP, 2);
    rig.redirect(1, ICMP.next(), 2, 500);
    let stray = Packet { protocol: 101, ..UDP };
    assert_eq!(rig.pass(incoming, stray), [to_kernel(stray)]);
}
