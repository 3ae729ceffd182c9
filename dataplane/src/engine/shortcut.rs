//! The common cases, in as few steps as they allow: a Type 1 flow whose routing decision is in its
//! table entry, and still holds. Any other frame is given back untouched, to go the long way.

use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Mac, checksum, encapsulation, ethernet};

use super::switch::PAYLOAD;
use super::{BODY, Pass, field, field_mut, ingress, route};
use crate::counter::Counter;
use crate::frame::{Backend, Frame, HEADROOM, Window};
use crate::prefetch::prefetch;
use crate::router::{PortId, Router};
use crate::table::{Hint, Key};

const MIN_TOTAL_LEN: usize = encapsulation::min_total_len(FlowType::Type1);

/// What holds for every frame of a batch.
pub(super) struct Shortcut {
    own: u64,
    /// Equal to no address if there is no peer.
    peer: u64,
    generation: u32,
}

impl Shortcut {
    #[inline(always)]
    pub(super) fn new(router: &Router, port: PortId) -> Self {
        let word = |Mac([a, b, c, d, e, f])| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        let port = router.port(port);
        Self {
            own: word(port.mac),
            peer: port.peer.map_or(u64::MAX, word),
            generation: router.generation(),
        }
    }
}

impl<B: Backend> Pass<'_, B> {
    /// Starts fetching the table entry that a frame will need. The frame may be nonsense.
    #[inline(always)]
    pub(super) fn look_ahead(&mut self, frame: &Frame) -> Hint {
        let window = &*self.backend.window(frame);
        match ingress::ether_type(window) {
            ethernet::IPV4 if self.engine.flows.len() > 0 => {
                return self.engine.flows.look_ahead(key(window));
            }
            ethernet::LABELLED => {
                let slot = self.engine.labels.slot(self.port, ingress::label(window));
                prefetch(self.engine.labels.at(slot));
            }
            _ => {}
        }
        Hint::NONE
    }

    #[inline(always)]
    pub(super) fn take_shortcut(
        &mut self,
        shortcut: &Shortcut,
        hint: Hint,
        mut frame: Frame,
    ) -> Result<(), Frame> {
        let window = self.backend.window(&frame);
        let mac_at = |at| u64::from_le_bytes(*field(window, at)) & 0xFFFF_FFFF_FFFF;
        if mac_at(HEADROOM) != shortcut.own {
            return Err(frame);
        }
        match (ingress::ether_type(window), mac_at(HEADROOM + 6) == shortcut.peer) {
            (ethernet::LABELLED, true) => {
                let slot = self.engine.labels.slot(self.port, ingress::label(window));
                let binding = self.engine.labels.at(slot);
                let (Some(flow), Some(port)) = (&binding.flow, binding.out_port) else {
                    return Err(frame);
                };
                let total_len = encapsulation::total_len(FlowType::Type1, field(window, PAYLOAD));
                let frame_len =
                    PAYLOAD - HEADROOM + total_len - encapsulation::bytes_saved(FlowType::Type1);
                if flow.kind() != FlowType::Type1
                    || binding.generation != shortcut.generation
                    || !(MIN_TOTAL_LEN..=binding.mtu.into()).contains(&total_len)
                    || frame_len > frame.size()
                {
                    return Err(frame);
                }
                let destination = flow.destination();
                binding.usage.count(total_len);
                binding.used_at = self.now;
                *field_mut(window, HEADROOM) = binding.out_header;
                *field_mut(window, BODY) = binding.out_label.to_bytes();
                frame.truncate(frame_len);
                self.transmit(port, frame, destination, Some(Counter::Swapped));
            }
            // A plain datagram from the peer goes the long way, where it can earn a label.
            (ethernet::IPV4, false) => {
                let found =
                    self.engine.flows.routed(hint, key(window), self.port, shortcut.generation);
                let Some(entry) = found else { return Err(frame) };
                // The key has vouched for the version, IHL, TTL and protocol.
                let header = Header(field(window, BODY));
                let (total_len, destination) = (header.total_len(), header.destination());
                if header.is_fragment()
                    || !(MIN_TOTAL_LEN..=entry.routed.mtu.into()).contains(&total_len)
                    || ethernet::HEADER_LEN + total_len > frame.size()
                    || checksum::sum(header.0) != 0xFFFF
                {
                    return Err(frame);
                }
                entry.usage.count(total_len);
                frame.truncate(ethernet::HEADER_LEN + total_len);
                let (port, action) = (
                    entry.port,
                    route::push::<1>(window, &mut frame, &entry.routed.header, entry.label),
                );
                self.transmit(port, frame, destination, action);
            }
            _ => return Err(frame),
        }
        Ok(())
    }
}

/// The key that the datagram would have on the next link, if it were of Type 1.
#[inline(always)]
fn key(window: &Window) -> Key {
    let ports = *field(window, BODY + ipv4::HEADER_LEN);
    Key::downstream(&FlowId::of(FlowType::Type1, Header(field(window, BODY)), ports))
}
