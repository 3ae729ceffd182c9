//! RFC 1953, section 3.

use control::ifmp::State::{self, Estab, SynRcvd, SynSent};

use crate::rig::*;
use crate::wire::*;

/// A message's source host, and which of its words is wrong, if any.
type Variant = (u8, Option<usize>);
const GOOD: &[Variant] = &[(PEER, None)];
const NOT_B: &[Variant] = &[(PEER, Some(0)), (THIRD, None)];
const NOT_C: &[Variant] = &[(PEER, Some(1)), (PEER, Some(2))];

/// The message, its variants, the reply, and the next state.
type Row<'a> = (u8, &'a [&'a [Variant]], Option<u8>, State);

fn in_state(state: State) -> Rig {
    let mut rig = Rig::unsynchronised(|_| {});
    match state {
        SynSent => {}
        SynRcvd => rig.adjacency(0, SYN),
        Estab => rig.establish(0),
    }
    rig.sent(0);
    rig
}

fn check_table(state: State, rows: &[Row<'_>]) {
    for &(op, variants, reply, next) in rows {
        for (host, wrong) in variants.concat() {
            let mut rig = in_state(state);
            let (mut words, ours, from) = (rig.good_words(0), rig.instance[0], address(0, host));
            words[5] = from;
            wrong.into_iter().for_each(|at| words[at] ^= 0x40);
            rig.say(0, host, [1, op], &words);
            let head = match reply {
                Some(RSTACK) => [words[1], words[0], from],
                Some(SYN) => [rig.instance[0], 0, 0],
                _ if state == Estab => [ours, INSTANCE, address(0, PEER)],
                _ => [ours, words[0], from],
            };
            let expected = reply.map(|op| (op, [head, [0, 1, address(0, NODE)]].concat()));
            let sent: Vec<_> = rig.sent(0).into_iter().map(|m| (m.op, m.words)).collect();
            let case = format!("op {op} from host {host}, word {wrong:?} wrong");
            assert_eq!(sent, Vec::from_iter(expected), "{case}");
            assert_eq!(rig.status(0).state, next, "{case}");
            assert_eq!(rig.instance[0] != ours, reply == Some(SYN), "{case}");
        }
    }
}

#[test]
fn every_row_of_the_synsent_table() {
    check_table(
        SynSent,
        &[
            (SYNACK, &[GOOD, NOT_B], Some(ACK), Estab),
            (SYNACK, &[NOT_C], Some(RSTACK), SynSent),
            (SYN, &[GOOD, NOT_B, NOT_C], Some(SYNACK), SynRcvd),
            (ACK, &[GOOD, NOT_B, NOT_C], Some(RSTACK), SynSent),
        ],
    );
}

#[test]
fn every_row_of_the_synrcvd_table() {
    check_table(
        SynRcvd,
        &[
            (SYNACK, &[GOOD, NOT_B], Some(ACK), Estab),
            (SYNACK, &[NOT_C], Some(RSTACK), SynRcvd),
            (SYN, &[GOOD, NOT_B, NOT_C], Some(SYNACK), SynRcvd),
            (ACK, &[GOOD], Some(ACK), Estab),
            (ACK, &[NOT_B, NOT_C], Some(RSTACK), SynRcvd),
        ],
    );
}

#[test]
fn every_row_of_the_estab_table() {
    check_table(
        Estab,
        &[
            (SYN, &[GOOD, NOT_B, NOT_C], Some(ACK), Estab),
            (SYNACK, &[GOOD, NOT_B, NOT_C], Some(ACK), Estab),
            (ACK, &[GOOD], None, Estab),
            (ACK, &[NOT_B, NOT_C], Some(RSTACK), Estab),
        ],
    );
}

#[test]
fn only_a_matching_rstack_resets_and_none_is_answered() {
    check_table(SynSent, &[(RSTACK, &[GOOD, NOT_B, NOT_C], None, SynSent)]);
    for state in [SynRcvd, Estab] {
        let resets = (RSTACK, &[GOOD][..], Some(SYN), SynSent);
        check_table(state, &[resets, (RSTACK, &[NOT_B, NOT_C], None, state)]);
    }
}

#[test]
fn the_timer_repeats_each_states_message_every_second() {
    for (state, op) in [(SynSent, SYN), (SynRcvd, SYNACK), (Estab, ACK)] {
        let mut rig = in_state(state);
        rig.wait(3500);
        assert_eq!(rig.times(0, op), [1000, 2000, 3000]);
        assert_eq!(rig.ops(0), []);
    }
}

#[test]
fn at_most_one_ack_a_period_is_sent_beside_the_timers() {
    let mut rig = in_state(Estab);
    for op in [SYN, SYNACK, ACK].repeat(6) {
        rig.adjacency(0, op);
        rig.wait(100);
    }
    assert_eq!(rig.times(0, ACK), [0, 1000, 1000]);
}

#[test]
fn rstack_and_synack_are_rate_limited() {
    for op in [ACK, SYN] {
        let mut rig = in_state(SynSent);
        (0..100).for_each(|_| rig.adjacency(0, op));
        assert_eq!((rig.sent(0).len(), rig.count("ifmp_replies_limited")), (20, 80));
    }
}

#[test]
fn a_peer_is_dead_after_three_of_its_max_ack_intervals() {
    // The reserved bytes beside the interval are ignored, and zero counts as one.
    for (word, seconds) in [(0, 3), (1, 3), (0xFFFF_FF05, 15)] {
        let mut rig = in_state(SynSent);
        let mut words = rig.good_words(0);
        words[4] = word;
        rig.say(0, PEER, [1, SYNACK], &words);
        rig.wait(seconds * 1000 + 500);
        assert_eq!(rig.times(0, SYN), [seconds * 1000 + 200]);
    }
}

#[test]
fn an_ack_that_expects_an_unsent_message_resets_the_link() {
    for (peer_next, state) in [(0, Estab), (1, Estab), (2, SynSent)] {
        let mut rig = Rig::new();
        rig.earn(UDP, 1);
        let mut words = rig.good_words(0);
        words[3] = peer_next;
        rig.say(0, PEER, [1, ACK], &words);
        assert_eq!(rig.status(0).state, state);
    }
}

#[test]
fn a_reset_zeroes_the_sequence_numbers_and_drops_all_bindings() {
    let mut rig = Rig::new();
    let label = rig.earn(UDP, 1);
    rig.redirect(1, UDP.next(), 1, 500);
    rig.redirect(0, udp(7), 1, 500);
    rig.adjacency(1, RSTACK);
    rig.forwards(UDP, label, On::Plain);
    // This Reclaim is still queued at the reset, and must not reach the next adjacency.
    let now = rig.now();
    assert_eq!(rig.switch.node.reclaim(None, None, now), 1);
    rig.adjacency(0, RSTACK);
    assert_eq!(rig.pass(label, UDP), []);
    assert_eq!(rig.switch.engine.bindings(), 0);
    assert_eq!(rig.sent_of(0, SYN)[0].words[1..4], [0, 0, 0]);

    rig.establish(0);
    rig.tell(0, RECLAIM, &UDP.element(1, 500, 0));
    assert_eq!(rig.sent_of(0, RECLAIM_ACK)[0].words[2], 0);
}

#[test]
fn a_reset_link_is_silent_until_its_labelled_frames_have_left() {
    let mut rig = Rig::new();
    rig.redirect(1, UDP.next(), 1, 500);
    let ticket = rig.say_while_blocked(1, RSTACK, &rig.good_words(1));
    rig.alive[1] = false;
    rig.adjacency(1, SYN);
    rig.wait(2500);
    rig.unblock(1, ticket - 1);
    assert_eq!(rig.ops(1), []);
    rig.unblock(1, ticket);
    assert_eq!(rig.ops(1), [SYN, SYNACK]);
}

#[test]
fn a_restarted_peer_resets_us_by_answering_our_ack() {
    let mut rig = in_state(Estab);
    let (node, peer) = (address(0, NODE), address(0, PEER));
    rig.say(0, PEER, [1, SYN], &[99, 0, 0, 0, 1, peer]);
    let ack = rig.sent_of(0, ACK).remove(0).words;
    rig.say(0, PEER, [1, RSTACK], &[ack[1], ack[0], node, 0, 1, peer]);
    let syn = rig.sent_of(0, SYN).remove(0).words;
    rig.say(0, PEER, [1, SYNACK], &[99, syn[0], node, 0, 1, peer]);
    assert_eq!((rig.status(0).state, rig.status(0).peer.unwrap().instance), (Estab, 99));
}

#[test]
fn a_third_speaker_cannot_disturb_a_working_pair() {
    let mut rig = in_state(Estab);
    let (before, third) = (rig.status(0), address(0, THIRD));
    for _ in 0..5 {
        rig.say(0, THIRD, [1, SYN], &[99, 0, 0, 0, 1, third]);
        let ack = rig.sent_of(0, ACK).remove(0).words;
        rig.say(0, THIRD, [1, RSTACK], &[ack[1], ack[0], address(0, NODE), 0, 1, third]);
        rig.wait(1000);
    }
    assert_eq!(rig.status(0), before);
}

#[test]
fn a_looped_link_never_synchronises() {
    let mut rig = in_state(SynSent);
    for _ in 0..3 {
        rig.wait(1000);
        rig.sent(0).iter().for_each(|message| rig.receive(0, &message.frame));
    }
    assert_eq!((rig.status(0).state, rig.count("ifmp_drop_looped")), (SynSent, 3));
}

#[test]
fn a_configured_peer_is_the_only_one_heard() {
    let mut rig = Rig::unsynchronised(|c| c.ports[0].peer = Some(address(0, PEER).into()));
    rig.say(0, THIRD, [1, SYN], &[99, 0, 0, 0, 1, address(0, THIRD)]);
    assert_eq!((rig.status(0).state, rig.count("ifmp_drop_stranger")), (SynSent, 1));
    rig.establish(0);
}

#[test]
fn a_link_that_comes_back_up_has_a_new_instance() {
    let mut rig = in_state(Estab);
    let before = rig.instance[0];
    rig.set_port(0, |port| port.up = false);
    rig.set_port(0, |_| {});
    assert_eq!(rig.ops(0), [SYN]);
    assert!(![0, before].contains(&rig.instance[0]));
}

#[test]
fn the_address_list_holds_the_ports_addresses() {
    let mut rig = in_state(SynSent);
    rig.set_port(0, |port| port.addresses.push("10.9.9.9/8".parse().unwrap()));
    rig.say(0, PEER, [1, SYN], &[INSTANCE, 0, 0, 0, 1, 0x0A08_0808, address(0, PEER)]);
    assert_eq!(rig.sent_of(0, SYNACK)[0].words[5..], [address(0, NODE), 0x0A09_0909]);

    rig.set_port(0, |port| port.addresses = port.addresses.repeat(9));
    rig.adjacency(0, SYN);
    assert_eq!(rig.sent_of(0, SYNACK)[0].words[5..], [address(0, NODE); 8]);
}

#[test]
fn the_peer_may_move_to_an_address_of_its_list_and_to_no_other() {
    for (listed, expected) in [(THIRD, THIRD), (PEER, PEER)] {
        let mut rig = in_state(Estab);
        let words = rig.good_words(0);
        rig.say(0, PEER, [1, ACK], &[&words[..], &[address(0, listed)]].concat());
        rig.say(0, THIRD, [1, ACK], &[&words[..5], &[address(0, THIRD)]].concat());
        let status = rig.status(0);
        assert_eq!(status.state, Estab);
        assert_eq!(status.peer.unwrap().address.to_bits(), address(0, expected));
    }
}

#[test]
fn a_node_that_ends_an_adjacency_says_so_with_rstack() {
    let mut rig = in_state(Estab);
    let instance = rig.instance[0];
    rig.set_port(0, |port| port.config.ifmp = Some(false));
    assert_eq!(rig.sent_of(0, RSTACK)[0].words[..3], [instance, INSTANCE, address(0, PEER)]);
}

#[test]
fn a_bad_adjacency_message_is_counted_and_changes_nothing() {
    let words = [INSTANCE, 0, 0, 0, 1, address(0, PEER)];
    let syn = |version, words: &[u32]| message_frame(0, PEER, [version, SYN], words);
    let good = syn(1, &words);
    let summed = |sum: [u8; 2]| [&good[..36], &sum, &good[38..]].concat();
    let routed = Packet { source: words[5], destination: BROADCAST, ttl: 2, protocol: 101, ..UDP };
    let from_nowhere = ifmp(0, BROADCAST, [1, SYN], &[INSTANCE, 0, 0, 0, 1, 0]);
    for (frame, counter) in [
        (syn(0, &words), "ifmp_drop_malformed"),
        (syn(2, &words), "ifmp_drop_malformed"),
        (syn(1, &words[..4]), "ifmp_drop_malformed"),
        (syn(1, &words[..5]), "ifmp_drop_malformed"),
        (syn(1, &[INSTANCE, 0, 0, 0, 1, address(0, THIRD)]), "ifmp_drop_malformed"),
        (syn(1, &[0, 0, 0, 0, 1, words[5]]), "ifmp_drop_malformed"),
        (summed([good[36] ^ 1, good[37]]), "ifmp_drop_malformed"),
        (summed([0, 0]), "ifmp_drop_malformed"),
        ([&good[..14], &routed.around(&good[34..])].concat(), "ifmp_drop_stranger"),
        ([&good[..14], &from_nowhere].concat(), "ifmp_drop_stranger"),
        ([&good[..6], &[0xFF; 6], &good[12..]].concat(), "ifmp_drop_stranger"),
    ] {
        let mut rig = in_state(SynSent);
        rig.receive(0, &frame);
        assert_eq!((rig.ops(0), rig.status(0).state, rig.count(counter)), (vec![], SynSent, 1));
    }
}
