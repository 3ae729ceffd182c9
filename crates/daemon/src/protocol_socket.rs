//! The packet sockets on which a port's IFMP, FANP and GAL messages reach the control thread.
//!
//! They never enter the workers' rings, so overload there cannot cost an adjacency. Nor can a flood
//! of such messages, which any distant host could send: a second socket keeps a copy of each IFMP
//! ACK that names our instance, a number that is known only on the link.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Instant;

use control::Time;
use dataplane::sys::PacketSocket;

use crate::protocol_filter::{acks_for, messages};

/// Messages read from one socket in one turn.
const MESSAGE_LIMIT: usize = 64;

pub(crate) struct ProtocolSocket {
    pub(crate) main: Arc<PacketSocket>,
    acks: PacketSocket,
    /// The instance that `acks` listens for.
    instance: u32,
}

impl ProtocolSocket {
    pub(crate) fn open(ifindex: u32) -> io::Result<Self> {
        let main = Arc::new(PacketSocket::open(ifindex, &messages())?);
        main.stamp_arrivals()?;
        Ok(Self { main, acks: PacketSocket::open(ifindex, &acks_for(0))?, instance: 0 })
    }

    pub(crate) fn set_instance(&mut self, instance: u32) {
        if instance != self.instance && self.acks.set_filter(&acks_for(instance)).is_ok() {
            self.instance = instance;
        }
    }

    /// Passes on the messages that have come, each with the time from `origin` to its arrival.
    /// Returns whether there may be more.
    pub(crate) fn receive(
        &self,
        buffer: &mut [u8],
        origin: Instant,
        mut handle: impl FnMut(&[u8], Time),
    ) -> bool {
        let behind = read(&self.main, buffer, origin, &mut handle);
        // While we keep up, the originals arrive, and in their proper order.
        read(&self.acks, buffer, origin, |copy, arrived| {
            if behind {
                handle(copy, arrived);
            }
        });
        behind
    }
}

fn read(
    socket: &PacketSocket,
    buffer: &mut [u8],
    origin: Instant,
    mut handle: impl FnMut(&[u8], Time),
) -> bool {
    (0..MESSAGE_LIMIT).all(|_| match socket.try_receive_stamped(buffer) {
        Ok((len, arrived)) => {
            handle(&buffer[..len], arrived.saturating_duration_since(origin));
            true
        }
        // A link that went down is reported once, and messages may wait behind that.
        Err(error) => error.kind() != ErrorKind::WouldBlock,
    })
}
