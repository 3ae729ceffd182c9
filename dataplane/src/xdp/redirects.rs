//! Which ports XDP may redirect frames to. Where a driver cannot send them, they would vanish.

use std::time::{Duration, Instant};

use shim_atm::Label;

use super::{Attachment, Dataplane};
use crate::PortId;
use crate::ebpf::layout;
use crate::port::drivers;

/// A veth takes redirected frames only while its other end has an XDP program, and the kernel tells
/// us of that program's removal too late. But a node resets its adjacencies before it stops. So
/// when a veth loses its IFMP peer, nothing is redirected to it for this long.
const HOLD_DOWN: Duration = Duration::from_secs(2);

impl Dataplane {
    /// Says whether the port's driver can send frames that XDP redirects to it.
    pub fn set_takes_redirects(&mut self, id: PortId, takes: bool) {
        if let Some(port) = self.port_mut(id) {
            port.takes_redirects =
                takes && drivers::sends_from_every_cpu(&port.driver, port.queues);
            port.update_redirects();
        }
    }

    /// Whether XDP itself sends the frames that leave by this port.
    pub fn offloads_to(&self, id: PortId) -> bool {
        let able = layout::PORT_UP | layout::PORT_TAKES_REDIRECTS;
        self.in_driver.forwards()
            && self.port(id).is_some_and(|port| port.program.port().has_flag(able))
    }

    /// Whether XDP swaps this label, and sends its frames by `to`.
    pub fn is_offloaded(&self, from: PortId, label: Label, to: PortId) -> bool {
        self.offloads_to(to) && self.in_driver.swaps(from, label)
    }

    /// Starts or ends a hold-down. It compares with the port's old state, so call it before the change.
    pub(super) fn follow_peer(&mut self, id: PortId, has_peer: bool) {
        let Some(port) = self.port_mut(id).filter(|port| port.driver == "veth") else { return };
        if port.program.port().has_flag(layout::PORT_HAS_PEER) != has_peer {
            port.hold_down = (!has_peer).then(|| Instant::now() + HOLD_DOWN);
            port.update_redirects();
        }
    }

    /// Ends the hold-downs that are due, and returns when the next one is.
    pub(super) fn end_hold_downs(&mut self, now: Instant) -> Option<Instant> {
        for port in &mut self.ports {
            if port.hold_down.take_if(|until| *until <= now).is_some() {
                port.update_redirects();
            }
        }
        self.ports.iter().filter_map(|port| port.hold_down).min()
    }
}

impl Attachment {
    fn update_redirects(&self) {
        let takes = self.takes_redirects && self.hold_down.is_none();
        self.program.port().set_flags(layout::PORT_TAKES_REDIRECTS, takes);
    }
}
