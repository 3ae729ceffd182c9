//! Labelled frames: swap the label where the flow is cut through, otherwise pop it.

use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Label, encapsulation, ethernet};

use super::{BODY, Pipeline, field, field_mut, ingress};
use crate::counter::Counter;
use crate::frame::{Backend, Frame, HEADROOM, Window};
use crate::table::{Binding, Next, Slot};

/// Where the bytes after the label start in a [`Window`].
pub(super) const PAYLOAD: usize = BODY + Label::LEN;

impl<B: Backend> Pipeline<'_, B> {
    #[inline(always)]
    pub(super) fn switch(&mut self, label: Label, mut frame: Frame) {
        let slot = self.engine.labels.slot(self.port, label);
        if self.engine.labels.at(slot).generation != self.engine.router.generation() {
            self.renew(slot);
        }
        let binding = self.engine.labels.at(slot);
        let Some(flow) = &binding.flow else {
            return self.discard(frame, Counter::DropUnknownLabel);
        };
        let window = self.backend.window(&frame);
        let total_len = encapsulation::total_len(flow.kind(), field(window, PAYLOAD));
        if total_len < encapsulation::min_total_len(flow.kind()) {
            return self.discard(frame, Counter::DropBadHeader);
        }
        let frame_len = PAYLOAD - HEADROOM + total_len - encapsulation::bytes_saved(flow.kind());
        if frame.size() < frame_len {
            return self.discard(frame, Counter::DropTruncated);
        }
        frame.truncate(frame_len);
        binding.usage.count(total_len);
        binding.used_at = self.now;

        let swappable = flow.kind() == FlowType::Type1 || is_swappable(binding, flow, window);
        match binding.next {
            Next::Swap(port) if swappable && total_len <= binding.mtu.into() => {
                *field_mut(window, HEADROOM) = binding.out_header;
                *field_mut(window, BODY) = binding.out_label.to_bytes();
                let destination = flow.destination();
                self.transmit(port, frame, destination, Some(Counter::Swapped));
            }
            _ => {
                let flow = *flow;
                match swappable && flow.destination().is_multicast() {
                    true => self.replicate_labelled(&flow, total_len, frame),
                    false => self.pop_and_route(&flow, frame),
                }
            }
        }
    }

    /// Checks a binding against today's routes. A route change thus costs no command for each
    /// flow, takes effect with the next packet, and leaves alone the flows that it does not move.
    #[cold]
    fn renew(&mut self, slot: Slot) {
        let (router, binding) = (&self.engine.router, self.engine.labels.at(slot));
        (binding.generation, binding.mtu) = (router.generation(), 0);
        let Some(flow) = binding.flow else { return };
        let mut watched = false;
        let hop = router.resolve(self.port, flow.source(), flow.destination(), |_| watched = true);
        let Ok(hop) = hop else { return };
        let port = router.port(hop.port);
        let ether_type = match binding.next {
            Next::Swap(joined) if joined == hop.port && hop.to_peer => ethernet::LABELLED,
            Next::Swap(_) => return,
            // These need the long way: it may push a label or a prefix, or has a use to report.
            _ if hop.to_peer || port.atm || watched || flow.downstream().is_none() => return,
            Next::Route | Next::Pop(_) => {
                binding.next = Next::Pop(hop.port);
                ethernet::IPV4
            }
        };
        binding.mtu = hop.mtu;
        binding.out_header = ethernet::header(hop.mac, port.mac, ether_type);
    }

    #[inline(never)]
    pub(super) fn pop_and_route(&mut self, flow: &FlowId, frame: Frame) {
        if let Some(frame) = self.pop(flow, frame) {
            self.route(frame, Some(flow.kind()));
        }
    }

    /// Rebuilds the plain frame that the peer would have sent without a label.
    #[inline(always)]
    pub(super) fn pop(&mut self, flow: &FlowId, mut frame: Frame) -> Option<Frame> {
        let window = self.backend.window(&frame);
        let link = &ethernet::header(
            ingress::destination(window),
            ingress::source(window),
            ethernet::IPV4,
        );
        let rebuilt = match flow.kind() {
            FlowType::Type0 => rebuild::<0>(flow, link, window, &mut frame),
            FlowType::Type1 => rebuild::<1>(flow, link, window, &mut frame),
            FlowType::Type2 => rebuild::<2>(flow, link, window, &mut frame),
        };
        if rebuilt.is_none() {
            self.discard(frame, Counter::DropBadChecksum);
            return None;
        }
        self.count(Counter::Popped);
        Some(frame)
    }
}

/// A wide label must not hide what needs a closer look: Type 0 is always classified, and so is
/// whatever on a Type 2 label could be a Type 1 flow, or is never switched.
#[inline(always)]
fn is_swappable(binding: &Binding, flow: &FlowId, window: &Window) -> bool {
    // Type 2's header has its fields where IPv4 has them.
    let header = Header(field(window, PAYLOAD));
    flow.kind() == FlowType::Type2
        && match header.protocol() {
            ipv4::TCP | ipv4::UDP => binding.whole_pair || header.is_fragment(),
            ipv4::IFMP | ipv4::FANP => false,
            _ => true,
        }
}

/// The type is a constant, so that each encapsulation compiles to a few fixed moves.
#[inline(always)]
pub(super) fn rebuild<const TYPE: u8>(
    flow: &FlowId,
    link_header: &[u8; ethernet::HEADER_LEN],
    window: &mut Window,
    frame: &mut Frame,
) -> Option<()> {
    let saved = encapsulation::bytes_saved(FlowType::from_code(TYPE)?);
    encapsulation::expand(flow, &mut window[PAYLOAD - saved..]).ok()?;
    *field_mut(window, PAYLOAD - saved - ethernet::HEADER_LEN) = *link_header;
    frame.retreat(saved);
    frame.advance(Label::LEN);
    Some(())
}
