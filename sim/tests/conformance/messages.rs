//! RFC 1953, sections 4 and 4.5: what all redirection messages share, and every message's bytes.
//!
//! The node's first instance on port 0, `f6e32982`, follows from the rig's seed.

use control::Event;
use control::config::DefaultChannel;
use control::ifmp::message::ErrorElement;

use crate::rig::*;
use crate::wire::*;

#[test]
fn each_adjacency_message_matches_its_bytes() {
    let mut rig = Rig::unsynchronised(|_| {});
    let from_peer =
        "ffffffffffff 020000000002 0800 4500 0030 0000 0000 0165 af68 0a000002 ffffffff";
    for message in [
        "0100 a613 11223344 00000000 00000000 00000000 00000001 0a000002",
        "0103 cf20 11223344 55667788 0a000001 00000000 00000001 0a000002",
        "0101 7bab 11223344 f6e32982 0a000001 00000000 00000001 0a000002",
    ] {
        rig.receive(0, &hex(&[from_peer, message].concat()));
    }
    let from_node =
        "ffffffffffff 020000000001 0800 4500 0030 0000 0000 0165 af69 0a000001 ffffffff";
    let expected = [
        "0100 ca15 f6e32982 00000000 00000000 00000000 00000001 0a000001",
        "0101 7bac f6e32982 11223344 0a000002 00000000 00000001 0a000001",
        "0102 cf22 55667788 11223344 0a000002 00000000 00000001 0a000001",
        "0103 7baa f6e32982 11223344 0a000002 00000000 00000001 0a000001",
    ];
    let sent: Vec<_> = rig.sent(0).into_iter().map(|message| message.frame).collect();
    assert_eq!(sent, expected.map(|message| hex(&[from_node, message].concat())));
}

#[test]
fn each_redirection_message_matches_its_bytes() {
    let mut rig = Rig::with(|c| c.ports[0].labels.max = "1/1023".parse().unwrap());
    rig.burst(On::Plain, udp(1));
    (0..10).for_each(|_| drop(rig.pass(On::Plain, ICMP)));
    rig.reclaim(None, Some("0/33"));
    for message in [
        "0105 854a 11223344 f6e32982 00000000 00000000 00000064",
        "0104 8570 11223344 f6e32982 00000001 0000003c 00020000",
        "0104 7c0d 11223344 f6e32982 00000002 0900003c 00000064",
        "0204 840c 11223344 f6e32982 00000003 0000003c 00000064",
    ] {
        let head = "020000000001 020000000002 0800 4500 002c 0000 0000 0165 a56b 0a000002 0a000001";
        rig.receive(0, &hex(&[head, message].concat()));
    }
    let expected = [
        "0104 7bed f6e32982 11223344 00000001 0203003c 00000022 45004000 c0a80001 c0a80101",
        "0105 7541 f6e32982 11223344 00000002 01040000 00000021 45004011 c0a80001 c0a80101 000107d0",
        "0106 8546 f6e32982 11223344 00000003 00000000 00000064",
        "0107 81a7 f6e32982 11223344 00000004 00000001 000103ff",
        "0108 83a1 f6e32982 11223344 00000005 02000009",
        "0108 84a8 f6e32982 11223344 00000006 01000001",
    ];
    let sent = rig.sent(0);
    let head = "020000000002 020000000001 0800 4500 0038 0000 0000 0165 a55f 0a000001 0a000002";
    assert_eq!(sent[0].frame[..34], hex(head));
    let messages: Vec<_> = sent.iter().map(|message| &message.frame[34..]).collect();
    assert_eq!(messages, expected.map(hex));
}

#[test]
fn no_redirection_message_is_sent_or_taken_before_estab() {
    let mut rig = Rig::unsynchronised(|c| c.ports[0].type0 = true);
    for _synsent_then_synrcvd in 0..2 {
        rig.burst(On::Plain, UDP);
        rig.redirect(0, UDP, 1, 500);
        rig.tell(0, RECLAIM, &UDP.element(9, 500, 0));
        rig.adjacency(0, SYN);
    }
    assert_eq!(rig.ops(0), [SYN, SYNACK, SYNACK]);
    assert_eq!((rig.switch.engine.bindings(), rig.count("ifmp_drop_unsynchronised")), (0, 4));
}

#[test]
fn a_wrong_source_or_instance_discards_a_redirection_message() {
    for (host, sender, peer) in [(THIRD, 0, 0), (PEER, 1, 0), (PEER, 0, 1)] {
        let mut rig = Rig::new();
        let mut words = rig.next_words(1, &UDP.next().element(1, 500, 60));
        (words[0], words[1]) = (words[0] ^ sender, words[1] ^ peer);
        rig.say(1, host, [1, REDIRECT], &words);
        rig.forwards(UDP, On::Plain, On::Plain);
        assert_eq!(rig.count("ifmp_drop_unsynchronised"), 1);
    }
}

#[test]
fn sequence_numbers_pass_over_gaps_refuse_the_past_and_wrap() {
    let mut rig = Rig::new();
    // Each row: the message's number, whether it is taken, and Peer Next in the next ACK.
    for (sequence, taken, next) in [
        (0, true, 1),
        (0, false, 1),
        (5, true, 6),
        (3, false, 6),
        (0x7000_0000, true, 0x7000_0001),
        (0xE000_0000, true, 0xE000_0001),
        (u32::MAX, true, 0),
        (0, true, 1),
        (u32::MAX, false, 1),
    ] {
        rig.sequence[0] = sequence;
        rig.tell(0, RECLAIM, &UDP.element(1, 500, 0));
        rig.wait(1000);
        assert_eq!(rig.bodies(0, RECLAIM_ACK).len(), usize::from(taken), "{sequence}");
        assert_eq!(rig.sent_of(0, ACK)[0].words[3], next, "{sequence}");
    }
    assert_eq!(rig.count("ifmp_drop_out_of_order"), 3);
}

#[test]
fn a_probe_is_answered_whatever_its_sequence_number() {
    let mut rig = Rig::new();
    let probe = Packet { source: 0, destination: 0, ttl: 0, ..UDP }.element(2, 2, 0);
    let reclaim = UDP.element(1, 500, 0);
    for (sequence, element) in [(9, &probe), (5, &reclaim), (1, &probe)] {
        rig.sequence[0] = sequence;
        rig.tell(0, RECLAIM, element);
        assert_eq!(rig.bodies(0, RECLAIM_ACK), std::slice::from_ref(element), "{sequence}");
    }
}

#[test]
fn elements_fill_a_message_up_to_the_mtu() {
    // A Type 1 element has 24 bytes, after 36 of headers and, on 0/15, 12 more.
    for (mtu, channel, expected) in [
        (1500, DefaultChannel::Ethernet, &[61, 39][..]),
        (1500, DefaultChannel::Atm, &[60, 40]),
        (996, DefaultChannel::Ethernet, &[40, 40, 20]),
        (995, DefaultChannel::Ethernet, &[39, 39, 22]),
    ] {
        let mut rig = Rig::with(|c| c.ports[0].default_channel = channel);
        rig.set_port(0, |port| port.mtu = mtu);
        let flows = (1000..1100).map(|port| (udp(port), rig.earn(udp(port), 1)));
        let elements = flows.zip(33..).map(|((packet, _), label)| packet.element(1, label, 0));
        let elements: Vec<_> = elements.flatten().collect();
        assert_eq!(rig.reclaim(None, None), 100);
        let bodies = rig.bodies(0, RECLAIM);
        assert_eq!(bodies.iter().map(|body| body.len() / 6).collect::<Vec<_>>(), expected);
        assert_eq!(bodies.concat(), elements);
    }
}

#[test]
fn an_unknown_op_code_is_ignored() {
    let mut rig = Rig::new();
    rig.tell(0, 9, &UDP.element(1, 500, 60));
    assert_eq!((rig.ops(0), rig.count("ifmp_drop_malformed")), (vec![], 1));
}

#[test]
fn each_unknown_flow_type_gets_one_bad_flow_type_error() {
    for op in [REDIRECT, RECLAIM, RECLAIM_ACK] {
        let mut rig = Rig::new();
        rig.tell(0, op, &[3, 200, 3].map(|kind| UDP.element(kind, 500, 60)).concat());
        assert_eq!(rig.bodies(0, ERROR), [[0x0200_0003], [0x0200_00C8]]);
        assert_eq!(rig.ops(0), []);
    }
}

#[test]
fn only_a_later_version_gets_a_bad_version_error() {
    for op in [REDIRECT, RECLAIM, RECLAIM_ACK, LABEL_RANGE] {
        for (version, errors) in [(0, 0), (2, 1), (255, 1)] {
            let mut rig = Rig::new();
            let words = rig.next_words(0, &UDP.element(1, 500, 60));
            rig.say(0, PEER, [version, op], &words);
            assert_eq!(rig.bodies(0, ERROR), vec![[0x0100_0001]; errors]);
            assert_eq!((rig.ops(0), rig.switch.engine.bindings()), (vec![], 0));
        }
    }
}

#[test]
fn an_error_is_reported_and_never_answered() {
    let mut rig = Rig::new();
    [0x0100_0001, 0x0200_0002, 0x0700_0009].iter().for_each(|&word| rig.tell(0, ERROR, &[word]));
    let words = rig.next_words(0, &[0x0100_0002]);
    rig.say(0, PEER, [2, ERROR], &words);
    assert_eq!(rig.ops(0), []);
    let events = std::iter::from_fn(|| rig.switch.node.poll_event());
    let errors = events.filter_map(|event| match event {
        Event::PeerError { error, .. } => Some(error),
        _ => None,
    });
    let unknown = ErrorElement::Unknown { code: 7, parameter: 9 };
    assert!(errors.eq([ErrorElement::BadVersion(1), ErrorElement::BadFlowType(2), unknown]));
}

#[test]
fn errors_are_rate_limited() {
    let mut rig = Rig::new();
    (0..80).for_each(|_| rig.redirect(0, UDP, 9, 500));
    assert_eq!((rig.bodies(0, ERROR).len(), rig.count("ifmp_replies_limited")), (50, 30));
}
