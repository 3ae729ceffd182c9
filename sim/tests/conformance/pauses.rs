//! What becomes of outgoing labels when the control thread is paused and the engine goes on.

use std::time::Duration;

use dataplane::PortId;

use crate::rig::*;
use crate::wire::On::{Label, Plain};
use crate::wire::*;

/// Asserts how `UDP` leaves at this time, without giving the node a turn.
#[track_caller]
fn leaves_while_paused(rig: &mut Rig, millis: u64, leaves: On) {
    let sim::Switch { engine, memory, .. } = &mut rig.switch;
    let frame = [&mac(0, NODE), &mac(0, THIRD), &UDP.on(Plain)[..]].concat();
    let mut batch = vec![memory.load(&frame)];
    engine.process(PortId(0), &mut batch, memory, Duration::from_millis(millis));
    let sent: Vec<_> =
        memory.sent.iter().map(|(to, it)| (*to, memory.bytes(it).to_vec())).collect();
    memory.clear();
    assert_eq!(sent, [to_peer(1, leaves, UDP.next())], "at {millis} ms");
}

#[test]
fn no_label_is_used_after_its_lifetime_though_the_node_is_paused() {
    let mut rig = Rig::new();
    rig.redirect(1, udp(7).next(), 1, 507);
    rig.tell(1, REDIRECT, &UDP.next().element(1, 500, 2));
    leaves_while_paused(&mut rig, 1900, Label(1, 500));
    leaves_while_paused(&mut rig, 2000, Plain);
    rig.millis = 2100;
    rig.settle();
    rig.forwards(UDP, Plain, Plain);
    rig.forwards(udp(7), Plain, Label(1, 507));
}

#[test]
fn no_label_is_used_once_the_peer_could_have_given_up_a_paused_node() {
    let mut rig = Rig::new();
    rig.redirect(1, UDP.next(), 1, 500);
    rig.wait(5000);
    leaves_while_paused(&mut rig, 7900, Label(1, 500));
    leaves_while_paused(&mut rig, 8000, Plain);
}

#[test]
fn the_expiry_of_other_bindings_never_interrupts_a_flow() {
    let mut rig = Rig::new();
    rig.switch.lag = Duration::from_millis(50);
    rig.redirect(1, UDP.next(), 1, 500);
    rig.wait(100);
    for n in 0..700 {
        if n % 7 == 0 {
            rig.tell(1, REDIRECT, &udp(n).next().element(1, 1000 + u32::from(n), 1));
        }
        rig.wait(10);
        assert_eq!(rig.pass_from(THIRD, &UDP.on(Plain)), [to_peer(1, Label(1, 500), UDP.next())]);
    }
}

#[test]
fn a_lifetime_begins_when_the_redirect_arrived_and_not_when_it_is_read() {
    for (read_at, leaves) in [(1500, Label(1, 500)), (2700, Plain)] {
        let mut rig = Rig::new();
        let words = rig.next_words(1, &UDP.next().element(1, 500, 2));
        rig.millis = read_at;
        let (frame, now) = (message_frame(1, PEER, [1, REDIRECT], &words), rig.now());
        rig.switch.node.handle_frame_at(PortId(1), &frame, Duration::ZERO, now);
        rig.settle();
        rig.forwards(UDP, Plain, leaves);
        assert_eq!(rig.count("redirects_late"), u64::from(leaves == Plain));
        rig.wait(500);
        rig.forwards(UDP, Plain, Plain);
    }
}
