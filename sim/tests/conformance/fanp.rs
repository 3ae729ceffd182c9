//! What FANP's Neighbor Discovery does to IFMP's labels.

use control::config::Fanp;
use control::ifmp::State;
use dataplane::PortId;

use crate::rig::*;
use crate::wire::On::{Label, Plain};
use crate::wire::*;

const INIT: u8 = 2;
const RECOGNIZE: u8 = 3;

/// Returns the node's Local ID too, from its first INIT.
fn point_to_point() -> (Rig, u32) {
    let rig = Rig::with(|c| c.ports[0].fanp = Fanp::PointToPoint);
    let local_id = words(&rig.frames[0].1[34..])[1];
    (rig, local_id)
}

/// Port 0's peer offers the labels 0/100 to 0/199.
fn offer(rig: &mut Rig, op: u8, sender: u32, receiver: u32) {
    offer_to(rig, NODE, op, sender, receiver);
}

fn offer_to(rig: &mut Rig, host: u8, op: u8, sender: u32, receiver: u32) {
    let objects = [0x0200_0004, 0x0302_000C, 100, 199];
    let mut message = [vec![2, op, 0, 0], bytes(&[sender, receiver]), bytes(&objects)].concat();
    let sum = checksum(&message);
    message[2..4].copy_from_slice(&sum);
    let (source, destination) = (address(0, PEER), address(0, host));
    let header = Packet { source, destination, ttl: 1, protocol: 110, ..UDP };
    rig.pass_from(PEER, &unlabelled(Plain, &header.around(&message)));
}

#[test]
fn labels_come_only_from_the_half_that_fanp_agreed() {
    let (mut rig, local_id) = point_to_point();
    assert!(rig.burst(Plain, UDP).is_empty());
    offer(&mut rig, RECOGNIZE, 7, local_id);
    rig.wait(500);
    assert_eq!(rig.bodies(0, REDIRECT), [UDP.element(1, 100, 60)]);
    for n in 1..50 {
        assert_eq!(rig.earn(udp(200 + n), 1), Label(1, 100 + u32::from(n)));
    }
    assert!(rig.burst(Plain, udp(7)).is_empty());
}

#[test]
fn when_fanp_resets_the_peer_both_directions_lose_their_bindings() {
    let (mut rig, local_id) = point_to_point();
    offer(&mut rig, RECOGNIZE, 7, local_id);
    rig.earn(UDP, 1);
    rig.redirect(0, udp(7), 1, 150);
    assert_eq!(rig.switch.engine.bindings(), 2);
    offer(&mut rig, INIT, 8, 0);
    assert_eq!((rig.switch.engine.bindings(), rig.status(0).state), (0, State::SynSent));
    assert_eq!(rig.ops(0), [RSTACK, SYN]);
}

#[test]
fn a_further_address_keeps_the_neighbour_and_is_answered_on() {
    let (mut rig, local_id) = point_to_point();
    offer(&mut rig, RECOGNIZE, 7, local_id);
    let label = rig.earn(UDP, 1);
    rig.set_port(0, |port| port.addresses.push("10.0.0.9/24".parse().unwrap()));
    offer_to(&mut rig, 9, RECOGNIZE, 7, local_id);
    assert_eq!((rig.count("fanp_other_station"), rig.bodies(0, RECLAIM)), (0, vec![]));
    assert_eq!(rig.switch.node.fanp_neighbors(PortId(0)).next().unwrap().local_id, local_id);
    rig.forwards(UDP, label, Plain);
}
