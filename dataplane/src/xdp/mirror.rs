//! Keeps the XDP programs in step with the workers, and decides where they may swap labels.

use shim_atm::Label;

use super::buffers::FRAME_OVERHEAD;
use super::offload::{self, Slot};
use super::{Attachment, Dataplane, Settings};
use crate::{Command, MAX_PORTS, PortId, RoutingChange, UsageKey};

impl Dataplane {
    /// Says whether the port's driver can send frames that XDP redirects to it. Where it cannot,
    /// they would vanish.
    pub fn set_takes_redirects(&mut self, id: PortId, takes: bool) {
        self.port_mut(id).into_iter().for_each(|port| port.takes_redirects = takes);
        self.update_egress();
    }

    /// Whether XDP programs swap the frames that leave by this port.
    ///
    /// Never with zero-copy: to redirect a frame out of a UMEM, Linux copies it to a new page with
    /// no headroom. That costs more than a worker does, and virtio-net drops such frames.
    pub fn offloads_to(&self, id: PortId) -> bool {
        let able =
            |port: &Attachment| port.takes_redirects && port.state.up && port.marks.is_empty();
        self.settings.offload
            && !self.buffers.layout.zero_copy
            && !self.tracing
            && self.port(id).is_some_and(able)
    }

    pub fn is_offloaded(&self, from: PortId, label: Label, to: PortId) -> bool {
        self.offloads_to(to) && self.slot(from, label).is_some_and(|slot| slot.is_joined())
    }

    pub(super) fn mirror(&mut self, command: &Command) {
        match *command {
            Command::BindIn { port, label, flow } => {
                self.slot(port, label).iter().for_each(|s| s.bind(flow.kind()))
            }
            Command::Join { port, label, cut } => {
                self.slot(port, label).iter().for_each(|s| s.join(&cut))
            }
            Command::UnbindIn { port, label } => {
                self.slot(port, label).iter().for_each(Slot::unbind)
            }
            Command::Read(key) if self.settings.offload => {
                let reading = match key {
                    UsageKey::In(port, label) => {
                        self.slot(port, label).and_then(|slot| slot.read())
                    }
                    _ => None,
                };
                self.offload_readings.push_back(reading.unwrap_or_default());
            }
            Command::Routing(RoutingChange::Port(id, state)) => {
                let Some(port) = self.port_mut(id) else { return };
                port.state = state;
                port.program.set_link(
                    state.mac,
                    state.peer,
                    usize::from(state.mtu) + FRAME_OVERHEAD,
                );
                self.update_egress();
            }
            Command::Mark { port, prefix, with } => {
                let Some(port) = self.port_mut(port) else { return };
                port.marks.retain(|marked| *marked != prefix);
                port.marks.extend(with.map(|_| prefix));
                self.update_egress();
            }
            _ => {}
        }
    }

    fn slot(&self, port: PortId, label: Label) -> Option<Slot<'_>> {
        Some(Slot::new(&self.port(port).filter(|_| self.settings.offload)?.program.swaps, label))
    }

    pub(super) fn update_egress(&self) {
        for to in (0..MAX_PORTS as u8).map(PortId) {
            let port = self.port(to).filter(|_| self.offloads_to(to));
            let egress =
                port.and_then(|port| Some((port.ifindex, port.state.peer?, port.state.mac)));
            self.ports.iter().for_each(|from| from.program.set_egress(to, egress));
        }
    }
}

pub(super) fn offload_slots(settings: &Settings) -> u32 {
    if settings.offload { offload::slots(settings.max_flows) } else { 1 }
}
