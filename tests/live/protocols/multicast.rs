//! One incoming label, and a copy for each port of a static multicast route.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use crate::support::*;

with_and_without_offload!(each_copy_is_labelled_as_its_neighbour_asked);

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const PORT: u16 = 5000;

fn each_copy_is_labelled_as_its_neighbour_asked(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::new(
        &["source", "near", "left", "right"],
        &["edge", "core", "eager", "never"],
        &[
            &["source", "edge"],
            &["edge", "core"],
            &["core", "eager"],
            &["core", "never"],
            &["core", "near"],
            &["eager", "left"],
            &["never", "right"],
        ],
    ))?;
    let route = |to| format!("{base}[[multicast]]\ngroup = '{GROUP}'\nfrom = 'eth1'\nto = {to}\n");
    let core = &lab["core"];
    core.start(&route("['eth2', 'eth3', 'eth4']"))?;
    lab["edge"].start(&route("['eth2']"))?;
    lab["eager"].start(&route("['eth2']"))?;
    lab["never"].start(&(route("['eth2']") + &format!("[policy]\nnever-ports = [{PORT}]")))?;
    lab.wait_for_adjacencies()?;

    let sender = lab["source"].namespace().enter(|| UdpSocket::bind("0.0.0.0:0"))?;
    sender.set_multicast_ttl_v4(8)?;
    let mut receivers = Vec::new();
    for host in ["near", "left", "right"].map(|name| &lab[name]) {
        let socket = host.namespace().enter(|| UdpSocket::bind((GROUP, PORT)))?;
        socket.join_multicast_v4(&GROUP, &host.address())?;
        socket.set_read_timeout(Some(Duration::from_secs(30)))?;
        receivers.push(socket);
    }
    // Each datagram differs from the one before, so a duplicate shows too.
    let send = |count: u8| {
        for number in 0..count {
            let (datagram, mut buffer) = (vec![number; 1472 - 7 * usize::from(number)], [0; 1500]);
            sender.send_to(&datagram, (GROUP, PORT))?;
            for receiver in &receivers {
                let len = receiver.recv(&mut buffer)?;
                assert_eq!(buffer[..len], datagram);
            }
        }
        anyhow::Ok(())
    };
    wait_until("the core to swap", || {
        send(20)?;
        Ok(core.counter("swapped")? > 0)
    })?;

    let before = core.counters()?;
    send(200)?;
    let after = core.counters()?;
    let moved = ["swapped", "popped", "multicast_copies"].map(|name| after[name] - before[name]);
    assert_eq!(moved, [200, 400, 400]);
    let [flow] = &core.flows()?[..] else { panic!("not one flow") };
    assert_eq!((flow.action, flow.out_port.as_deref()), (Action::Swap, Some("eth2")));
    assert_eq!(lab["never"].counter("popped")?, 0);
    Ok(())
}
