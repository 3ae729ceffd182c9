//! RFC 1953, sections 4.1 to 4.4, where the node hands out labels to port 0's peer.

use control::Event;

use crate::rig::*;
use crate::wire::On::{Label, Plain};
use crate::wire::*;

const NONE: [Vec<u32>; 0] = [];

/// The link carries 0/33 to `last`.
fn short_of_labels(last: &str) -> Rig {
    Rig::with(|c| c.ports[0].labels.max = last.parse().unwrap())
}

#[test]
fn ten_packets_within_the_window_earn_a_label() {
    for (pause, expected) in [(59_000, vec![UDP.element(1, 33, 60)]), (61_000, vec![])] {
        let mut rig = Rig::new();
        (0..9).for_each(|_| rig.forwards(UDP, Plain, Plain));
        rig.wait(pause);
        assert_eq!(rig.bodies(0, REDIRECT), NONE);
        rig.forwards(UDP, Plain, Plain);
        assert_eq!(rig.bodies(0, REDIRECT), expected);
    }
}

#[test]
fn tcp_and_udp_get_type_1_and_the_rest_type_2() {
    for (packet, kind) in [
        (UDP, 1),
        (Packet { protocol: 6, tos: 0xB8, ..UDP }, 1),
        (Packet { tos: 0xB8, ..ICMP }, 2),
        (Packet { protocol: 132, ..UDP }, 2),
        (Packet { fragment: 0x2000, ..UDP }, 2),
        (Packet { fragment: 0x0010, ..UDP }, 2),
    ] {
        for (policy, kind) in [(1, kind), (2, 2)] {
            let mut rig = Rig::with(|c| c.policy.flow_type = policy);
            let label = rig.earn(packet, kind);
            rig.forwards(packet, label, Plain);
            rig.forwards(packet, Plain, Plain);
        }
    }
}

#[test]
fn never_ports_earn_no_label_and_always_ports_earn_one_at_once() {
    let mut rig = Rig::with(|c| c.policy.always_ports = vec![22]);
    for ports in [[53, 2000], [2000, 123], [22, 53]] {
        assert_eq!(rig.burst(Plain, Packet { ports, ..UDP }), NONE);
    }
    for (ports, label) in [([22, 2000], 33), ([2000, 22], 34)] {
        let packet = Packet { ports, ..UDP };
        rig.pass(Plain, packet);
        assert_eq!(rig.bodies(0, REDIRECT), [packet.element(1, label, 60)]);
    }
}

#[test]
fn a_type_0_label_follows_the_configuration() {
    let mut rig = Rig::with(|c| c.ports[0].type0 = true);
    rig.wait(45_000);
    assert_eq!(rig.bodies(0, REDIRECT), [[60, 33]; 3]);
    rig.forwards(UDP, Label(0, 33), Plain);
    rig.set_port(0, |port| port.config.type0 = false);
    assert_eq!(rig.bodies(0, RECLAIM), [[0, 33]]);
}

#[test]
fn an_active_flow_is_refreshed_by_an_identical_redirect() {
    let mut rig = Rig::new();
    let label = rig.earn(UDP, 1);
    for _ in 0..10 {
        rig.forwards(UDP, label, Plain);
        rig.wait(7000);
    }
    let sent: Vec<_> =
        rig.sent_of(0, REDIRECT).into_iter().map(|m| (m.millis, m.words[3..].to_vec())).collect();
    assert_eq!(sent, [20_000, 40_000, 60_000].map(|millis| (millis, UDP.element(1, 33, 60))));
}

#[test]
fn an_idle_label_outlasts_its_lifetime_and_then_rests() {
    let mut rig = Rig::new();
    let label = rig.earn(UDP, 1);
    rig.wait(61_990);
    rig.forwards(UDP, label, Plain);
    rig.wait(10);
    assert_eq!(rig.bodies(0, REDIRECT), NONE);
    assert_eq!(rig.pass(label, UDP), []);
    assert_eq!(rig.bodies(0, REDIRECT), [disowning(33)]);
    rig.wait(1990);
    assert_eq!(rig.earn(udp(1), 1), Label(1, 34));
    rig.wait(10);
    assert_eq!(rig.earn(udp(2), 1), Label(1, 33));
}

#[test]
fn redirects_for_one_flow_are_at_least_a_second_apart() {
    // A peer that ignores them, and a lifetime too short to refresh at a third of it.
    for (lifetime, on) in [(60, Plain), (2, Label(1, 33))] {
        let mut rig = Rig::with(|c| (c.policy.lifetime, c.policy.packets) = (lifetime, 1));
        rig.pass(Plain, UDP);
        for _ in 0..600 {
            rig.forwards(UDP, on, Plain);
            rig.wait(10);
        }
        let times = rig.times(0, REDIRECT);
        assert!(times.len() >= 5 && times.windows(2).all(|t| t[1] - t[0] >= 1000), "{times:?}");
    }
}

#[test]
fn labels_of_a_lost_adjacency_rest_from_the_start_of_the_next() {
    let mut rig = Rig::new();
    rig.earn(UDP, 1);
    rig.alive[0] = false;
    rig.wait(20_000);
    rig.establish(0);
    assert_eq!(rig.earn(udp(1), 1), Label(1, 34));
    rig.wait(2000);
    assert_eq!(rig.earn(udp(2), 1), Label(1, 33));
}

#[test]
fn reclaim_takes_one_label_or_one_port_or_all() {
    let mut rig = Rig::new();
    [1, 2].into_iter().for_each(|port| _ = rig.earn(udp(port), 1));
    assert_eq!((rig.reclaim(Some(1), None), rig.reclaim(None, Some("0/99"))), (0, 0));
    assert_eq!((rig.reclaim(Some(0), Some("0/34")), rig.reclaim(None, None)), (1, 1));
    assert_eq!(rig.bodies(0, RECLAIM), [udp(2).element(1, 34, 0), udp(1).element(1, 33, 0)]);
}

#[test]
fn a_reclaim_ack_frees_the_reclaimed_label_whichever_it_names() {
    for named in [33, 34, 999] {
        let mut rig = Rig::new();
        let (label, other) = (rig.earn(UDP, 1), rig.earn(udp(7), 1));
        rig.reclaim(None, Some("0/33"));
        rig.tell(0, RECLAIM_ACK, &UDP.element(1, named, 0));
        rig.forwards(UDP, label, Plain);
        rig.wait(3020);
        assert_eq!(rig.times(0, RECLAIM), [0]);
        rig.forwards(udp(7), other, Plain);
        assert_eq!(rig.earn(udp(8), 1), label);
    }
}

#[test]
fn an_unasked_or_bad_reclaim_ack_element_is_ignored_alone() {
    let mut rig = Rig::new();
    let (reclaimed, kept) = (rig.earn(UDP, 1), rig.earn(udp(7), 1));
    rig.reclaim(None, Some("0/33"));
    let (unasked, unknown) = (udp(7).element(1, 34, 0), udp(8).element(1, 35, 0));
    rig.tell(
        0,
        RECLAIM_ACK,
        &[unasked, unknown, vec![0x0100_0000, 34], UDP.element(1, 33, 0)].concat(),
    );
    rig.wait(5000);
    assert_eq!((rig.pass(reclaimed, UDP), rig.count("reclaims_acknowledged")), (vec![], 1));
    rig.forwards(udp(7), kept, Plain);
}

#[test]
fn an_unanswered_reclaim_is_tried_three_times_and_the_label_held_for_its_lifetime() {
    let mut rig = Rig::new();
    let label = rig.earn(UDP, 1);
    rig.reclaim(None, None);
    rig.wait(61_990);
    assert_eq!(rig.times(0, RECLAIM), [0, 1000, 2000]);
    rig.forwards(UDP, label, Plain);
    rig.wait(10);
    assert_eq!(rig.switch.engine.bindings(), 0);
}

#[test]
fn a_busy_flow_gets_another_label_after_a_reclaim_unless_the_node_is_stopping() {
    for (stopping, expected) in [(false, vec![UDP.element(1, 34, 60)]), (true, vec![])] {
        let mut rig = Rig::new();
        rig.earn(UDP, 1);
        rig.wait(2000);
        rig.reclaim(None, None);
        rig.tell(0, RECLAIM_ACK, &UDP.element(1, 33, 0));
        assert_eq!(rig.burst(Plain, UDP), NONE);
        if stopping {
            let now = rig.now();
            rig.switch.node.begin_stop(now);
        }
        rig.wait(2000);
        assert_eq!(rig.bodies(0, REDIRECT), expected);
    }
}

#[test]
fn a_stopping_node_reclaims_every_label() {
    let mut rig = Rig::new();
    rig.earn(UDP, 1);
    let now = rig.now();
    rig.switch.node.begin_stop(now);
    assert_eq!(rig.burst(Plain, udp(7)), NONE);
    assert_eq!(rig.bodies(0, RECLAIM), [UDP.element(1, 33, 0)]);
    assert!(rig.switch.node.is_reclaiming());
    rig.tell(0, RECLAIM_ACK, &UDP.element(1, 33, 0));
    assert!(!rig.switch.node.is_reclaiming());
}

#[test]
fn the_least_recently_used_label_is_reclaimed_when_they_run_short() {
    for order in [[0, 1, 2], [1, 0, 2], [2, 1, 0]] {
        let mut rig = short_of_labels("0/35");
        let labels = [0, 1, 2].map(|n| rig.earn(udp(n), 1));
        for n in order {
            rig.pass(labels[usize::from(n)], udp(n));
            rig.wait(1500);
        }
        assert_eq!(rig.burst(Plain, udp(3)), NONE);
        rig.wait(500);
        let label = 33 + u32::from(order[0]);
        let oldest = udp(order[0]).element(1, label, 0);
        assert_eq!(rig.bodies(0, RECLAIM), [oldest.as_slice()]);
        rig.tell(0, RECLAIM_ACK, &oldest);
        rig.wait(4000);
        assert_eq!(rig.bodies(0, REDIRECT), [udp(3).element(1, label, 60)]);
        assert_eq!((rig.bodies(0, RECLAIM), rig.count("labels_exhausted")), (vec![], 1));
    }
}

#[test]
fn a_flow_waits_for_a_label_for_five_seconds() {
    for (busy_seconds, reclaims) in [(3, 1), (6, 0)] {
        let mut rig = short_of_labels("0/33");
        let label = rig.earn(UDP, 1);
        rig.burst(Plain, udp(7));
        for _ in 0..2 * busy_seconds {
            rig.forwards(UDP, label, Plain);
            rig.wait(500);
        }
        rig.wait(1500);
        assert_eq!(rig.bodies(0, RECLAIM).len(), reclaims);
    }
}

#[test]
fn a_type_0_label_is_not_taken_for_another_flow() {
    let mut rig = short_of_labels("0/33");
    rig.set_port(0, |port| port.config.type0 = true);
    rig.wait(2000);
    assert_eq!(rig.burst(Plain, UDP), [[60, 33]]);
    rig.wait(2000);
    assert_eq!((rig.bodies(0, RECLAIM), rig.count("labels_exhausted")), (vec![], 1));
}

#[test]
fn a_label_is_accepted_for_four_seconds_after_the_ack_of_a_repeated_reclaim() {
    let mut rig = Rig::new();
    let label = rig.earn(UDP, 1);
    rig.reclaim(None, None);
    rig.wait(1000);
    rig.tell(0, RECLAIM_ACK, &UDP.element(1, 33, 0));
    rig.wait(3990);
    rig.forwards(UDP, label, Plain);
    rig.wait(10);
    assert_eq!(rig.pass(label, UDP), []);
}

#[test]
fn a_label_in_use_is_not_taken_for_another_flow() {
    let mut rig = short_of_labels("0/33");
    let label = rig.earn(UDP, 1);
    for _ in 0..10 {
        rig.forwards(UDP, label, Plain);
        assert_eq!(rig.burst(Plain, udp(7)), NONE);
        rig.wait(500);
    }
    assert_eq!(rig.bodies(0, RECLAIM), NONE);
}

#[test]
fn a_label_range_moves_refused_flows_into_it_until_the_link_resets() {
    let mut rig = Rig::new();
    rig.earn(UDP, 1);
    rig.tell(0, LABEL_RANGE, &[0xF001_0000, 0xF001_00FF]);
    assert_eq!(rig.earn(udp(7), 1), Label(1, 0x1_0001));
    rig.wait(1010);
    assert_eq!(rig.bodies(0, REDIRECT), NONE);
    rig.wait(10);
    assert_eq!(rig.bodies(0, REDIRECT), [UDP.element(1, 0x1_0000, 60)]);
    rig.forwards(UDP, Label(1, 0x1_0000), Plain);

    rig.adjacency(0, RSTACK);
    rig.establish(0);
    assert_eq!(rig.earn(udp(8), 1), Label(1, 34));
}

#[test]
fn a_backward_label_range_is_ignored() {
    let mut rig = Rig::new();
    rig.tell(0, LABEL_RANGE, &[200, 100]);
    assert_eq!(rig.earn(UDP, 1), Label(1, 33));
}

#[test]
fn labels_that_the_peer_refused_do_not_put_off_a_reclaim() {
    let mut rig = Rig::new();
    rig.earn(UDP, 1);
    rig.tell(0, LABEL_RANGE, &[100, 100]);
    rig.wait(3000);
    rig.burst(Plain, udp(7));
    rig.wait(500);
    assert_eq!(rig.bodies(0, RECLAIM), [UDP.element(1, 100, 0)]);
}

#[test]
fn max_flows_bounds_the_labels_handed_out() {
    let mut rig = Rig::with(|c| c.max_flows = 1);
    rig.earn(UDP, 1);
    assert_eq!(rig.burst(Plain, udp(7)), NONE);
    rig.forwards(udp(7), Plain, Plain);
    assert_eq!(rig.count("flows_over_limit"), 1);
}

#[test]
fn repeated_label_ranges_get_no_labels_beyond_max_flows() {
    let mut rig = Rig::with(|c| c.max_flows = 2);
    rig.earn(UDP, 1);
    for first in (100..2000).step_by(100) {
        rig.tell(0, LABEL_RANGE, &[first, first + 50]);
        rig.burst(Plain, UDP);
        rig.wait(1100);
        assert!(rig.switch.node.labels_handed_out() <= 2);
    }
    assert!(rig.count("flows_over_limit") > 0);
}

#[test]
fn a_lifetime_of_one_second_is_sent_as_two_and_refreshed_in_time() {
    let mut rig = Rig::with(|c| c.policy.lifetime = 1);
    assert_eq!(rig.burst(Plain, UDP), [UDP.element(1, 33, 2)]);
    for _ in 0..50 {
        rig.forwards(UDP, Label(1, 33), Plain);
        rig.wait(100);
    }
    assert_eq!(rig.times(0, REDIRECT), [1020, 2040, 3060, 4080]);
}

#[test]
fn a_port_that_takes_the_number_of_a_removed_one_hands_out_labels() {
    let mut rig = Rig::new();
    let (port, now) = (dataplane::PortId(0), rig.now());
    rig.switch.node.set_port(port, None, now);
    rig.switch.node.withdraw_port(port, now);
    rig.set_port(0, |_| {});
    rig.route("192.168.0.0/24", 0, PEER);
    rig.establish(0);
    rig.wait(3000);
    rig.earn(UDP, 1);
}

#[test]
fn at_max_flows_a_busy_flow_takes_the_place_of_an_idle_one_and_of_no_other() {
    let mut rig = Rig::with(|c| c.max_flows = 3);
    let [busy, ..] = [0, 1, 2].map(|n| rig.earn(udp(n), 1));
    let (mut reclaims, mut redirects) = (Vec::new(), Vec::new());
    for _ in 0..40 {
        rig.forwards(udp(0), busy, Plain);
        redirects.extend(rig.burst(Plain, udp(7)));
        rig.wait(100);
        for element in rig.bodies(0, RECLAIM) {
            rig.tell(0, RECLAIM_ACK, &element);
            reclaims.push(element);
        }
    }
    assert_eq!(reclaims, [udp(1).element(1, 34, 0)]);
    assert_eq!(redirects.first(), Some(&udp(7).element(1, 36, 60)));
    assert_eq!(rig.events().iter().filter(|&event| *event == Event::MaxFlowsReached).count(), 1);
}

#[test]
fn running_out_of_labels_is_reported_once() {
    let mut rig = short_of_labels("0/33");
    rig.earn(UDP, 1);
    (1..4).for_each(|n| drop(rig.burst(Plain, udp(n))));
    let is_shortage = |event: &&Event| matches!(event, Event::LabelsExhausted { .. });
    assert_eq!(
        (rig.events().iter().filter(is_shortage).count(), rig.count("labels_exhausted")),
        (1, 3)
    );
}
