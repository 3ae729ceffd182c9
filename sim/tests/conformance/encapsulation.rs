//! RFC 1954.

use control::config::DefaultChannel;

use crate::rig::*;
use crate::wire::On::{Atm, Label, Plain};
use crate::wire::*;

/// With an incoming label of this type, and a packet that belongs on it.
fn labelled(kind: u8) -> (Rig, Packet, On) {
    let mut rig = Rig::with(|c| c.ports[0].type0 = kind == 0);
    let packet = if kind == 2 { ICMP } else { UDP };
    let incoming = if kind == 0 { Label(0, 33) } else { rig.earn(packet, kind) };
    (rig, packet, incoming)
}

#[test]
fn each_encapsulation_matches_its_bytes() {
    let packet = Packet { destination: 0xC0A8_00C7, ttl: 65, ..UDP };
    let header = "4500 0073 0000 4000 4011 b861 c0a80001 c0a800c7 03e8 07d0";
    for (kind, expected) in [
        (None, format!("88b5 0000000f aaaa03 000000 0800 {header}")),
        (Some(0), format!("88b5 0abc1234 {header}")),
        (Some(1), "88b5 0abc1234 0073 0000 4000 f861".into()),
        (Some(2), "88b5 0abc1234 00 00 0073 0000 4000 00 11 f861 03e8 07d0".into()),
    ] {
        let mut rig = Rig::with(|c| c.ports[1].default_channel = DefaultChannel::Atm);
        rig.route("192.168.0.199/32", 1, PEER);
        kind.into_iter().for_each(|kind| rig.redirect(1, packet.next(), kind, 0x0ABC_1234));
        let expected = [hex("020000000102 020000000101"), hex(&expected), (0..91).collect()];
        assert_eq!(rig.pass(Plain, packet)[0].1, expected.concat());
        // The peers' encoder agrees, so the tests that send with it check the other direction.
        let on = kind.map_or(Atm, |kind| Label(kind, 0x0ABC_1234));
        assert_eq!(packet.next().on(on), expected[1..].concat());
    }
}

#[test]
fn both_default_channels_are_accepted_and_the_configured_one_is_sent() {
    for (channel, leaves) in [(DefaultChannel::Ethernet, Plain), (DefaultChannel::Atm, Atm)] {
        let mut rig = Rig::with(|c| c.ports.iter_mut().for_each(|p| p.default_channel = channel));
        rig.forwards(UDP, Plain, leaves);
        rig.forwards(UDP, Atm, leaves);
        assert_eq!(rig.burst(Atm, UDP), [UDP.element(1, 33, 60)]);
    }
}

#[test]
fn ifmp_always_uses_the_default_encapsulation() {
    for (channel, prefix) in
        [(DefaultChannel::Ethernet, &[8, 0][..]), (DefaultChannel::Atm, &ATM_PREFIX)]
    {
        let mut rig = Rig::with(|c| c.ports[0].default_channel = channel);
        rig.redirect(0, UDP, 0, 500);
        let words = rig.next_words(0, &UDP.element(1, 501, 0));
        let reclaim = ifmp(address(0, PEER), address(0, NODE), [1, RECLAIM], &words);
        rig.pass_from(PEER, &[unlabelled(Atm, &reclaim), vec![0; 7]].concat());
        rig.wait(1000);
        assert!(
            rig.sent(0)
                .iter()
                .map(|m| (m.op, m.frame[12..].starts_with(prefix)))
                .eq([(RECLAIM_ACK, true), (ACK, true)])
        );
    }
}

#[test]
fn reserved_bits_of_a_frame_are_ignored() {
    let (mut rig, packet, incoming) = labelled(2);
    let mut frame = packet.on(incoming);
    (frame[2], frame[6], frame[14]) = (0xF0, 0xFF, 0xFF);
    assert_eq!(rig.pass_from(PEER, &frame), [to_peer(1, Plain, packet.next())]);
}

#[test]
fn only_0_0_and_0_15_cannot_be_bound() {
    for label in [0, 1, 14, 15, 16, 32, 0x1_0000, 0x1_000F, 0x0FFF_FFFF] {
        let mut rig = Rig::new();
        rig.redirect(1, UDP.next(), 1, label);
        rig.forwards(UDP, Plain, if matches!(label, 0 | 15) { Plain } else { Label(1, label) });
    }
}

#[test]
fn total_length_trims_padding_and_exposes_a_short_frame() {
    for kind in 0..3 {
        let (mut rig, packet, incoming) = labelled(kind);
        let small = Packet { len: 24, ..packet };
        for leaves in [Plain, Label(kind, 500)] {
            for arrives in [Plain, Atm, incoming] {
                let frame = small.on(arrives);
                let padded = [&frame[..], &[0xAA; 30]].concat();
                assert_eq!(rig.pass_from(PEER, &padded), [to_peer(1, leaves, small.next())]);
                assert_eq!(rig.pass_from(PEER, &frame[..frame.len() - 1]), []);
            }
            rig.redirect(1, packet.next(), kind, 500);
        }
        assert_eq!(rig.count("drop_truncated"), 6);
    }
}

#[test]
fn a_header_rebuilt_from_another_flows_label_fails_its_checksum() {
    for kind in [1, 2] {
        let (mut rig, packet, incoming) = labelled(kind);
        assert_eq!(rig.pass(incoming, Packet { source: packet.source + 1, ..packet }), []);
        assert_eq!(rig.count("drop_bad_checksum"), 1);
    }
}

#[test]
fn types_1_and_2_carry_a_1500_byte_datagram() {
    for kind in [1, 2] {
        let (mut rig, packet, incoming) = labelled(kind);
        rig.redirect(1, packet.next(), kind, 500);
        rig.forwards(Packet { len: 1500, ..packet }, Plain, Label(kind, 500));
        rig.forwards(Packet { len: 1500, ..packet }, incoming, Label(kind, 500));
    }
}

#[test]
fn a_datagram_with_no_room_for_its_prefix_goes_as_plain_ipv4() {
    let mut rig = Rig::with(|c| c.ports[1].default_channel = DefaultChannel::Atm);
    rig.forwards(Packet { len: 1488, ..UDP }, Plain, Atm);
    rig.forwards(Packet { len: 1489, ..UDP }, Plain, Plain);
    rig.redirect(1, UDP, 0, 500);
    rig.forwards(Packet { len: 1496, ..UDP }, Plain, Label(0, 500));
    rig.forwards(Packet { len: 1497, ..UDP }, Plain, Plain);
}

#[test]
fn a_fragment_never_matches_type_1() {
    let mut rig = Rig::new();
    rig.redirect(1, UDP.next(), 1, 500);
    for leaves in [Plain, Label(2, 600)] {
        rig.forwards(Packet { fragment: 0x2000, ..UDP }, Plain, leaves);
        rig.forwards(Packet { fragment: 0x0001, ..UDP }, Plain, leaves);
        rig.redirect(1, UDP.next(), 2, 600);
    }
}

#[test]
fn a_datagram_with_options_goes_to_linux_and_earns_no_label() {
    let mut rig = Rig::new();
    let mut frame = UDP.on(Plain);
    frame[2] = 0x46;
    for _ in 0..20 {
        assert_eq!(rig.pass_from(PEER, &frame)[0].0, to_kernel(UDP).0);
    }
    assert_eq!(rig.ops(0), []);
}
