//! The crash guard's own process.

use std::collections::BTreeMap;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result};
use dataplane::sys::Lifeline;
use dataplane::xdp::OffSwitch;
use rustix::io::retry_on_intr;
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags, Shutdown,
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Nobody is left to repeat an RSTACK that is lost, so each is sent this often.
const COPIES: usize = 2;

struct GuardedPort {
    socket: OwnedFd,
    switch: OffSwitch,
    /// Empty while the port has no adjacency.
    farewell: Vec<u8>,
}

/// Serves the node that started this process, and returns when it has ended.
pub fn run() -> Result<()> {
    // When a service's main process dies, systemd sends SIGTERM to the others.
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    rustix::thread::set_name(super::NAME)?;
    let lifeline = receive().ok().flatten().and_then(|(_, mut fds)| fds.pop());
    let lifeline = lifeline
        .context("only a node can start its crash guard; run this program under another name")?;
    // Messages that are still queued are read before the end is.
    std::thread::Builder::new().spawn(|| {
        Lifeline::wait_for_end(lifeline).map(|()| net::shutdown(io::stdin(), Shutdown::Read))
    })?;

    let mut ports = BTreeMap::new();
    while let Some((mut message, fds)) = receive()? {
        let id = message.remove(0);
        match <[OwnedFd; 2]>::try_from(fds) {
            Ok([socket, switch]) => {
                let switch = OffSwitch::open(switch).context("cannot open a port's settings")?;
                ports.insert(id, GuardedPort { socket, switch, farewell: message })
            }
            Err(_) => ports.remove(&id),
        };
    }
    // With offload the programs would go on sending labels to peers that have forgotten them.
    ports.values().for_each(|port| port.switch.turn_off());
    for _ in 0..COPIES {
        for port in ports.values().filter(|port| !port.farewell.is_empty()) {
            let _ = net::send(&port.socket, &port.farewell, SendFlags::DONTWAIT);
        }
    }
    Ok(())
}

/// The node's next message, which is never empty, and its descriptors. `None` at the end.
fn receive() -> io::Result<Option<(Vec<u8>, Vec<OwnedFd>)>> {
    let mut message = [0; 256];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        net::recvmsg(
            io::stdin(),
            &mut [IoSliceMut::new(&mut message)],
            &mut control,
            RecvFlags::empty(),
        )
    })?;
    let mut fds = Vec::new();
    for each in control.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = each {
            fds.extend(rights);
        }
    }
    Ok((received.bytes > 0).then(|| (message[..received.bytes].to_vec(), fds)))
}
