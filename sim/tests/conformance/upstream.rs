//! RFC 1953, sections 4.1 to 4.4, where port 1's peer hands out the labels.

use control::routing::{KernelRoute, Placement, Target};

use crate::rig::*;
use crate::wire::On::{Label, Plain};
use crate::wire::*;

/// With `UDP` on label 500 toward port 1.
fn redirected() -> Rig {
    let mut rig = Rig::with(|c| c.ports[1].labels.max = "0/999".parse().unwrap());
    rig.redirect(1, UDP.next(), 1, 500);
    rig.forwards(UDP, Plain, Label(1, 500));
    rig
}

#[test]
fn a_redirect_labels_its_flow_and_is_not_acknowledged() {
    let mut rig = redirected();
    rig.forwards(udp(7), Plain, Plain);
    assert_eq!(rig.ops(1), []);
}

#[test]
fn every_field_of_an_identifier_counts_and_no_other() {
    let mut rig = redirected();
    rig.redirect(1, UDP.next(), 2, 600);
    for (packet, leaves) in [
        (Packet { len: 200, fragment: 0, ..UDP }, Label(1, 500)),
        (Packet { tos: 2, ..UDP }, Label(2, 600)),
        (Packet { protocol: 6, ..UDP }, Label(2, 600)),
        (Packet { ports: [1001, 2000], ..UDP }, Label(2, 600)),
        (Packet { ports: [1000, 2001], ..UDP }, Label(2, 600)),
        (Packet { ttl: 63, ..UDP }, Plain),
        (Packet { source: UDP.source + 1, ..UDP }, Plain),
        (Packet { destination: UDP.destination + 1, ..UDP }, Plain),
    ] {
        rig.forwards(packet, Plain, leaves);
    }
}

#[test]
fn the_most_specific_flow_type_wins() {
    let mut rig = Rig::new();
    for kind in [0, 2, 1] {
        rig.redirect(1, UDP.next(), kind, 500 + u32::from(kind));
        rig.forwards(UDP, Plain, Label(kind, 500 + u32::from(kind)));
    }
    for (kind, leaves) in [(1, Label(2, 502)), (2, Label(0, 500)), (0, Plain)] {
        rig.tell(1, RECLAIM, &UDP.next().element(kind, 500 + u32::from(kind), 0));
        rig.forwards(UDP, Plain, leaves);
    }
}

#[test]
fn reserved_fields_of_an_element_are_ignored() {
    let mut rig = Rig::new();
    let mut element = UDP.next().element(2, 0xF000_0000 | 500, 60);
    element[2] |= 0x00FF_00FF;
    rig.tell(1, REDIRECT, &element);
    rig.forwards(UDP, Plain, Label(2, 500));
    rig.tell(1, RECLAIM, &element);
    assert_eq!(rig.bodies(1, RECLAIM_ACK), [UDP.next().element(2, 500, 0)]);
}

#[test]
fn a_binding_ends_just_before_its_lifetime() {
    let mut rig = redirected();
    rig.wait(59_890);
    rig.forwards(UDP, Plain, Label(1, 500));
    rig.wait(10);
    rig.forwards(UDP, Plain, Plain);
}

#[test]
fn the_same_label_resets_the_lifetime_however_soon() {
    for lifetime in [2, 100] {
        let mut rig = redirected();
        rig.wait(100);
        rig.tell(1, REDIRECT, &UDP.next().element(1, 500, lifetime));
        rig.wait(u64::from(lifetime) * 1000 - 110);
        rig.forwards(UDP, Plain, Label(1, 500));
        rig.wait(10);
        rig.forwards(UDP, Plain, Plain);
    }
}

#[test]
fn a_different_label_returns_the_flow_to_the_default_state() {
    for different in [501, 5000] {
        let mut rig = redirected();
        rig.redirect(1, UDP.next(), 1, different);
        rig.forwards(UDP, Plain, Plain);
        rig.redirect(1, UDP.next(), 1, 501);
        rig.forwards(UDP, Plain, Label(1, 501));
    }
}

#[test]
fn a_label_that_another_flow_holds_unbinds_that_flow() {
    let mut rig = redirected();
    rig.redirect(1, udp(7).next(), 1, 500);
    rig.forwards(UDP, Plain, Plain);
    rig.forwards(udp(7), Plain, Plain);
    rig.redirect(1, udp(7).next(), 1, 500);
    rig.forwards(udp(7), Plain, Label(1, 500));
}

#[test]
fn a_redirect_for_a_flow_that_is_never_classified_is_ignored() {
    let mut rig = Rig::new();
    let mut with_options = UDP.next().element(1, 501, 60);
    with_options[2] += 1 << 24;
    let expired = Packet { ttl: 0, ..UDP }.element(1, 502, 60);
    rig.tell(1, REDIRECT, &[ICMP.next().element(1, 500, 60), with_options, expired].concat());
    rig.forwards(ICMP, Plain, Plain);
    rig.forwards(UDP, Plain, Plain);
    assert_eq!((rig.ops(1), rig.count("redirects_unusable")), (vec![], 3));
}

#[test]
fn a_bad_element_is_discarded_alone() {
    let element = |port, label| udp(port).next().element(1, label, 60);
    let too_short = [&[0x0103_003C], &element(7, 507)[1..5]].concat();
    let no_lifetime = udp(7).next().element(1, 507, 0);
    let unknown_type = UDP.element(9, 507, 60);
    for bad in [element(7, 0), element(7, 15), too_short, no_lifetime, unknown_type] {
        let mut rig = Rig::new();
        let overrun = &element(3, 503)[..5];
        let body = [&element(1, 501), &bad, &element(2, 502), overrun].concat();
        rig.tell(1, REDIRECT, &body);
        for (port, leaves) in [(1, Label(1, 501)), (2, Label(1, 502)), (3, Plain), (7, Plain)] {
            rig.forwards(udp(port), Plain, leaves);
        }
        assert_eq!(rig.count("ifmp_drop_element"), 2);
        assert_eq!(rig.bodies(1, ERROR).len(), usize::from(bad[0] >> 24 == 9));
    }
}

#[test]
fn a_bad_reclaim_element_is_discarded_alone() {
    let mut rig = redirected();
    let good = UDP.next().element(1, 500, 0);
    rig.tell(1, RECLAIM, &[&[0x0101_0000, 501, 0], &udp(7).element(1, 15, 0)[..], &good].concat());
    assert_eq!(rig.bodies(1, RECLAIM_ACK), [good]);
    assert_eq!(rig.ops(1), []);
}

#[test]
fn a_full_message_of_elements_is_taken_whole() {
    let mut rig = Rig::new();
    let all = |lifetime| (100..161).flat_map(move |n| udp(n).next().element(1, n.into(), lifetime));
    rig.tell(1, REDIRECT, &all(60).collect::<Vec<_>>());
    (100..161).for_each(|n| rig.forwards(udp(n), Plain, Label(1, n.into())));
    let reclaim: Vec<_> = all(0).collect();
    rig.tell(1, RECLAIM, &reclaim);
    assert_eq!(rig.bodies(1, RECLAIM_ACK), [reclaim]);
}

#[test]
fn a_reclaim_unbinds_the_flow_and_is_acknowledged() {
    let mut rig = redirected();
    rig.tell(1, RECLAIM, &UDP.next().element(1, 500, 0));
    assert_eq!(rig.bodies(1, RECLAIM_ACK), [UDP.next().element(1, 500, 0)]);
    rig.forwards(UDP, Plain, Plain);
}

#[test]
fn a_reclaim_of_an_unknown_flow_is_echoed() {
    let mut rig = redirected();
    rig.tell(1, RECLAIM, &udp(7).element(1, 777, 0));
    assert_eq!(rig.bodies(1, RECLAIM_ACK), [udp(7).element(1, 777, 0)]);
    rig.forwards(UDP, Plain, Label(1, 500));
}

#[test]
fn a_reclaim_with_the_wrong_label_is_answered_with_the_actual_one() {
    let mut rig = redirected();
    rig.tell(1, RECLAIM, &UDP.next().element(1, 777, 0));
    assert_eq!(rig.bodies(1, RECLAIM_ACK), [UDP.next().element(1, 500, 0)]);
    rig.forwards(UDP, Plain, Plain);
}

#[test]
fn a_reclaim_ack_leaves_only_after_the_last_frame_with_that_label() {
    let mut rig = redirected();
    let incoming = rig.earn(UDP, 1);
    let element = UDP.next().element(1, 500, 0);
    let words = rig.next_words(1, &element);
    let ticket = rig.say_while_blocked(1, RECLAIM, &words);
    rig.forwards(UDP, incoming, Plain);
    rig.wait(2000);
    rig.unblock(1, ticket - 1);
    assert_eq!(rig.sent_of(1, RECLAIM_ACK), []);
    rig.unblock(1, ticket);
    assert_eq!(rig.bodies(1, RECLAIM_ACK), [element]);
}

#[test]
fn labels_outside_the_links_range_get_one_label_range() {
    let mut rig = Rig::with(|c| {
        c.ports[1].labels.min = "0/100".parse().unwrap();
        c.ports[1].labels.max = "0/199".parse().unwrap();
    });
    let cases = [(99, Plain), (100, Label(1, 100)), (199, Label(1, 199)), (200, Plain)];
    rig.tell(1, REDIRECT, &cases.map(|(n, _)| udp(n).next().element(1, n.into(), 60)).concat());
    assert_eq!(rig.bodies(1, LABEL_RANGE), [[100, 199]]);
    cases.into_iter().for_each(|(n, leaves)| rig.forwards(udp(n), Plain, leaves));
}

#[test]
fn max_flows_bounds_the_labels_accepted() {
    let mut rig = Rig::with(|c| c.max_flows = 2);
    rig.redirect(2, udp(9), 1, 509);
    rig.tell(
        1,
        REDIRECT,
        &[1, 2].map(|n| udp(n).next().element(1, 500 + u32::from(n), 60)).concat(),
    );
    rig.redirect(1, udp(1).next(), 1, 501);
    rig.forwards(udp(1), Plain, Label(1, 501));
    rig.forwards(udp(2), Plain, Plain);
    assert_eq!(rig.count("flows_over_limit"), 1);
}

#[test]
fn at_max_flows_an_idle_binding_on_any_port_makes_room_and_a_swapped_one_stays() {
    let mut rig = Rig::with(|c| c.max_flows = 2);
    let incoming = rig.earn(UDP, 1);
    rig.redirect(1, UDP.next(), 1, 500);
    rig.redirect(2, udp(9), 1, 509);
    for _ in 0..2 {
        rig.forwards(udp(7), Plain, Plain);
        rig.redirect(1, udp(7).next(), 1, 507);
        for _ in 0..6 {
            rig.forwards(UDP, incoming, Label(1, 500));
            rig.wait(200);
        }
    }
    rig.forwards(udp(7), Plain, Label(1, 507));
    assert_eq!((rig.status(2).labels_out, rig.count("flows_evicted")), (0, 1));
}

#[test]
fn a_redirect_for_this_hosts_own_traffic_is_ignored() {
    let mut rig = Rig::new();
    let (prefix, target) = ("10.0.1.1/32".parse().unwrap(), Target::Local);
    let own = KernelRoute { prefix, rank: 0, identity: 0, target };
    rig.switch.node.routing_mut().add_route(&own, Placement::First);
    rig.redirect(1, Packet { source: address(1, NODE), ..UDP }, 1, 500);
    assert_eq!((rig.status(1).labels_out, rig.count("redirects_unusable")), (0, 1));
}

#[test]
fn a_peer_that_answers_no_probe_gets_labels_in_88b5_after_a_fifth_of_a_second() {
    let mut rig = Rig::unsynchronised(|c| c.ports[1].framing = shim_atm::Framing::Ipv4);
    rig.switch.node.prove_links();
    (0..2).for_each(|port| rig.establish(port));
    let probe = |label| Packet { source: 0, destination: 0, ttl: 0, ..UDP }.element(2, label, 0);
    assert_eq!(rig.bodies(0, RECLAIM), [probe(1), probe(2)]);
    rig.redirect(1, UDP.next(), 1, 500);
    assert!(rig.burst(Plain, UDP).is_empty());
    rig.wait(190);
    rig.forwards(UDP, Plain, Plain);
    rig.wait(10);
    assert_eq!(rig.bodies(0, REDIRECT), [UDP.element(1, 33, 60)]);
    rig.forwards(UDP, Label(1, 33), Label(1, 500));
}
