//! Labelled frames that the node cannot use, and stations that are not who they seem.

use control::Event;
use control::ifmp::State;
use dataplane::PortId;

use crate::rig::*;
use crate::wire::On::{Label, Plain};
use crate::wire::*;

#[test]
fn a_sender_of_labels_that_is_not_our_peer_gets_a_syn_at_once() {
    let mut rig = Rig::unsynchronised(|_| {});
    rig.wait(300);
    rig.sent(0);
    assert_eq!(rig.pass(Label(1, 33), UDP), []);
    let sent = rig.sent(0);
    assert_eq!((sent.len(), sent[0].op, &sent[0].frame[..6]), (1, SYN, &mac(0, PEER)[..]));
}

#[test]
fn a_label_that_we_do_not_know_is_disowned_once_a_second() {
    let mut rig = Rig::new();
    for _ in 0..15 {
        assert_eq!(rig.pass(Label(1, 77), UDP), []);
        rig.wait(100);
    }
    assert_eq!(rig.bodies(0, REDIRECT), [disowning(77), disowning(77)]);
    assert_eq!(rig.status(0).state, State::Estab);
}

#[test]
fn a_disowned_label_is_not_used_again() {
    let mut rig = Rig::new();
    rig.redirect(1, UDP.next(), 1, 500);
    for _ in 0..2 {
        rig.tell(1, REDIRECT, &disowning(500));
        rig.forwards(UDP, Plain, Plain);
        assert_eq!(rig.status(1).labels_out, 0);
    }
}

#[test]
fn two_stations_with_one_address_are_reported_and_one_that_restarts_is_not() {
    for (host, instances, expected) in [
        (PEER, [1, 2, 1, 2, 1, 2, 1, 2, 1, 2], 1),
        (PEER, [1, 1, 2, 3, 2, 3, 4, 5, 6, 6], 0),
        (NODE, [9; 10], 1),
    ] {
        let mut rig = Rig::unsynchronised(|_| {});
        for instance in instances {
            rig.say(0, host, [1, SYN], &[instance, 0, 0, 0, 1, address(0, host)]);
        }
        let twin = Event::DuplicateAddress { port: PortId(0), address: address(0, host).into() };
        assert_eq!(rig.events(), vec![twin; expected]);
    }
}
