//! Labelled frames: swap the label where the flow is cut through, otherwise pop it.

use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Label, encapsulation, ethernet};

use super::{BODY, Pipeline, field, field_mut, ingress, route};
use crate::counter::Counter;
use crate::engine::fib::{Adjacency, Decision, Fib};
use crate::engine::router::PortId;
use crate::engine::table::{Action, Binding, Slot};
use crate::frame::{Backend, Frame, HEADROOM, Window};

/// Where the bytes after the label start in a [`Window`].
const PAYLOAD: usize = BODY + Label::LEN;

impl<B: Backend> Pipeline<'_, B> {
    /// Takes a frame from the peer whose label is bound, in `slot`, to a flow of type `kind`.
    /// `is_unicast`: it is addressed to the port's own MAC.
    #[inline(always)]
    pub(super) fn switch(
        &mut self,
        slot: Slot,
        kind: FlowType,
        is_unicast: bool,
        mut frame: Frame,
    ) {
        let (window, binding) = (self.backend.window(&frame), self.engine.labels.at(slot));
        let total_len = encapsulation::total_len(kind, field(window, PAYLOAD));
        if total_len < encapsulation::min_total_len(kind) {
            return self.discard(frame, Counter::DropBadHeader);
        }
        let frame_len = PAYLOAD - HEADROOM + total_len - encapsulation::bytes_saved(kind);
        if frame.size() < frame_len {
            return self.discard(frame, Counter::DropTruncated);
        }
        frame.truncate(frame_len);
        binding.usage.count(total_len);
        binding.used_at = self.now;

        let fib = &self.engine.fib;
        let follows_label = follows_label(binding, kind, window);
        let adjacency = match follows_label && is_unicast {
            true => fib
                .follow(&binding.decision, total_len)
                .or_else(|| decide(fib, self.port, binding, total_len)),
            false => None,
        };
        let Some(flow) = &binding.flow else {
            return self.discard(frame, Counter::DropUnknownLabel);
        };
        let destination = flow.destination();
        match (binding.action, adjacency) {
            (Action::Swap(port, label), Some(to)) if to.is_peer && to.port == port => {
                swap(window, to, label);
                self.transmit(port, frame, destination, Some(Counter::Swapped));
            }
            // Rebuilt as the next link's flow, the header needs no further change.
            (_, Some(&to))
                if to.is_resolved
                    && !(to.is_peer || to.watched)
                    && let Some(onward) = flow.downstream() =>
            {
                if !rebuild(&onward, kind, window, &mut frame) {
                    return self.discard(frame, Counter::DropBadChecksum);
                }
                self.count(Counter::Popped);
                self.transmit_plain(&to, frame, destination, None);
            }
            _ => {
                let flow = *flow;
                match follows_label && destination.is_multicast() {
                    true => self.replicate_labelled(&flow, total_len, frame),
                    false => self.pop_and_route(&flow, frame),
                }
            }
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
        let link =
            ethernet::header(ingress::destination(window), ingress::source(window), ethernet::IPV4);
        if !rebuild(flow, flow.kind(), window, &mut frame) {
            self.discard(frame, Counter::DropBadChecksum);
            return None;
        }
        *field_mut(self.backend.window(&frame), HEADROOM) = link;
        self.count(Counter::Popped);
        Some(frame)
    }
}

/// All that a cut-through changes in a frame.
#[inline(always)]
pub(super) fn swap(window: &mut Window, to: &Adjacency, label: Label) {
    *field_mut(window, HEADROOM) = to.macs;
    *field_mut(window, BODY) = label.to_bytes();
}

/// Routes a binding's flow, for this packet and the later ones.
#[cold]
fn decide<'a>(
    fib: &'a Fib,
    from: PortId,
    binding: &mut Binding,
    total_len: usize,
) -> Option<&'a Adjacency> {
    let next_hop = binding.flow.filter(is_plain).and_then(|f| fib.router.next_hop(from, &f).ok());
    binding.decision = next_hop.map_or(Decision::default(), |next_hop| fib.decision(next_hop));
    fib.follow(&binding.decision, total_len)
}

/// No packet of the flow needs Linux for a reason that its identifier shows.
fn is_plain(flow: &FlowId) -> bool {
    flow.version_ihl() == ipv4::NO_OPTIONS && flow.ttl() > 1 && !route::is_for_dhcp_client(flow)
}

/// Whether the label alone says where the frame goes. A wide label must not hide what needs a
/// closer look: Type 0 is always classified, and so is whatever on a Type 2 label could be a
/// Type 1 flow, or is never switched.
#[inline(always)]
fn follows_label(binding: &Binding, kind: FlowType, window: &Window) -> bool {
    // Type 2's header has its fields where IPv4 has them.
    let header = Header(field(window, PAYLOAD));
    match (kind, header.protocol()) {
        (FlowType::Type1, _) => true,
        (FlowType::Type0, _) | (FlowType::Type2, ipv4::IFMP | ipv4::FANP) => false,
        (FlowType::Type2, ipv4::TCP | ipv4::UDP) => binding.whole_pair || header.is_fragment(),
        (FlowType::Type2, _) => true,
    }
}

/// Turns the payload into a datagram, with room before it for an Ethernet header. False if the
/// header's checksum is wrong.
#[inline(always)]
fn rebuild(flow: &FlowId, kind: FlowType, window: &mut Window, frame: &mut Frame) -> bool {
    let saved = encapsulation::bytes_saved(kind);
    frame.retreat(saved);
    frame.advance(Label::LEN);
    encapsulation::expand(flow, &mut window[PAYLOAD - saved..]).is_ok()
}
