//! Labelled frames: swap the label where the flow is cut through, otherwise pop it.

use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Label, encapsulation, ethernet};

use super::{BODY, Pass, field, field_mut, ingress};
use crate::counter::Counter;
use crate::frame::{Backend, Frame, HEADROOM, Window};
use crate::table::{Binding, Slot};

/// Where the bytes after the label start in a [`Window`].
pub(super) const PAYLOAD: usize = BODY + Label::LEN;

impl<B: Backend> Pass<'_, B> {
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
        match binding.out_port {
            Some(port) if swappable && total_len <= binding.mtu.into() => {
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

    /// Checks a cut-through against today's routes. A route change thus costs no command for each
    /// flow, takes effect with the next packet, and leaves alone the flows that it does not move.
    #[cold]
    fn renew(&mut self, slot: Slot) {
        let (router, binding) = (&self.engine.router, self.engine.labels.at(slot));
        (binding.generation, binding.mtu) = (router.generation(), 0);
        if let (Some(flow), Some(out_port)) = (binding.flow, binding.out_port)
            && let Ok(hop) = router.resolve(self.port, flow.source(), flow.destination(), drop)
            && hop.port == out_port
            && hop.to_peer
        {
            binding.mtu = hop.mtu;
            binding.out_header =
                ethernet::header(hop.mac, router.port(hop.port).mac, ethernet::LABELLED);
        }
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
        let rebuilt = match flow.kind() {
            FlowType::Type0 => rebuild::<0>(flow, window, &mut frame),
            FlowType::Type1 => rebuild::<1>(flow, window, &mut frame),
            FlowType::Type2 => rebuild::<2>(flow, window, &mut frame),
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
fn rebuild<const TYPE: u8>(flow: &FlowId, window: &mut Window, frame: &mut Frame) -> Option<()> {
    let saved = encapsulation::bytes_saved(FlowType::from_code(TYPE)?);
    let (destination, source) = (ingress::destination(window), ingress::source(window));
    encapsulation::expand(flow, &mut window[PAYLOAD - saved..]).ok()?;
    *field_mut(window, PAYLOAD - saved - ethernet::HEADER_LEN) =
        ethernet::header(destination, source, ethernet::IPV4);
    frame.retreat(saved);
    frame.advance(Label::LEN);
    Some(())
}
