//! Labelled frames: swap the label where the flow is cut through, otherwise pop it.

use shim_atm::framing::LEAD;
use shim_atm::{FlowId, FlowType, Framing, OutLabel, encapsulation, ethernet, ipv4};

use super::fib::{Adjacency, Decision, Fib};
use super::gate::Segment;
use super::router::PortId;
use super::table::{Action, Binding, Slot};
use super::{BODY, Pipeline, field, field_mut, ingress, push, route};
use crate::command::Report;
use crate::counter::Counter;
use crate::frame::{Backend, Frame, HEADROOM, Window};

impl<B: Backend> Pipeline<'_, B> {
    /// Takes over a frame from the peer if it is the common case of [`Self::switch`]: it is sound,
    /// its flow is of Type 1 and has a valid decision, and it keeps its framing or is popped.
    #[inline(always)]
    pub(super) fn switch_decided(&mut self, framing: Framing, slot: Slot, frame: &Frame) -> bool {
        const KIND: FlowType = FlowType::Type1;
        let (window, binding) = (self.backend.window(frame), self.engine.labels.at(slot));
        let total_len = framing.total_len(KIND, field(window, BODY));
        let Some(flow) = binding.flow.as_ref().filter(|flow| flow.kind() == KIND) else {
            return false;
        };
        let Some(to) = self.engine.fib.follow(&binding.decision, total_len) else { return false };
        if total_len < encapsulation::min_total_len(KIND) {
            return false;
        }
        let frame_len = ethernet::HEADER_LEN + framing.body_len(KIND, total_len);
        if frame.size() < frame_len {
            return false;
        }
        let (mut frame, destination) = (frame.take_over(), flow.destination());
        frame.truncate(frame_len);
        match binding.action {
            Action::Swap(port, label) if to.is_peer && to.port == port && to.framing == framing => {
                binding.count(total_len, self.now);
                swap(framing, KIND, window, to, label);
                self.transmit(port, frame, destination, Some(Counter::Swapped));
            }
            // A flow with options has no decision. Saying so lets the compiler drop the code for them.
            _ if flow.version_ihl() != ipv4::NO_OPTIONS => return false,
            _ if to.takes_plain() => {
                let (flow, to) = (*flow, *to);
                binding.count(total_len, self.now);
                self.pop_to(framing, &flow, &to, frame);
            }
            // A fragment is classified by its host pair, which may take another path.
            Action::Pop if to.is_peer && !to.watched && !is_fragment(framing, KIND, window) => {
                let (flow, to, decision) = (*flow, *to, binding.decision);
                binding.count(total_len, self.now);
                self.pop_to_peer(framing, &flow, &to, decision, frame);
            }
            _ => return false,
        }
        true
    }

    /// Takes any frame from the peer whose label is bound, in `slot`, to `flow`. `is_unicast`: the
    /// frame is addressed to the port's own MAC.
    #[inline(always)]
    pub(super) fn switch(
        &mut self,
        framing: Framing,
        slot: Slot,
        flow: &FlowId,
        is_unicast: bool,
        mut frame: Frame,
    ) {
        let (window, binding) = (&*self.backend.window(&frame), self.engine.labels.at(slot));
        let total_len = framing.total_len(flow.kind(), field(window, BODY));
        if total_len < encapsulation::min_total_len(flow.kind()) {
            return self.discard(frame, Counter::DropBadHeader);
        }
        let frame_len = ethernet::HEADER_LEN + framing.body_len(flow.kind(), total_len);
        if frame.size() < frame_len {
            return self.discard(frame, Counter::DropTruncated);
        }
        frame.truncate(frame_len);
        binding.count(total_len, self.now);

        let fib = &self.engine.fib;
        let follows_label = follows_label(fib, binding, framing, flow, window, total_len)
            && !(self.gate.is_some() && is_fragment(framing, flow.kind(), window));
        let adjacency = match follows_label && is_unicast {
            true => (fib.follow(&binding.decision, total_len))
                .or_else(|| decide(fib, self.port, binding, total_len))
                .copied(),
            false => None,
        };
        let action = binding.action;
        if binding.usage.packets == 1 && self.engine.reports_first_use {
            let label = ingress::label(framing, window);
            self.report(Report::FirstUse { port: self.port, label });
        }
        let segment = Segment { start: data_start(framing, flow.kind()), total_len };
        let passes_gate = |pipeline: &mut Self, to| {
            pipeline.gate.is_none() || pipeline.is_admitted(&frame, flow, segment, to)
        };
        match (action, &adjacency) {
            (Action::Swap(port, label), Some(to))
                if to.is_peer && to.port == port && self.may_label && passes_gate(self, to) =>
            {
                self.swap_to(framing, flow, to, label, frame);
            }
            (_, Some(to)) if to.takes_plain() && passes_gate(self, to) => {
                self.pop_to(framing, flow, to, frame);
            }
            _ if follows_label && flow.destination().is_multicast() && self.gate.is_none() => {
                self.replicate_labelled(framing, flow, total_len, frame);
            }
            _ => self.pop_and_route(framing, flow, frame),
        }
    }

    /// Sends a frame on under another label. Between two framings, its header is built anew.
    pub(super) fn swap_to(
        &mut self,
        framing: Framing,
        flow: &FlowId,
        to: &Adjacency,
        label: OutLabel,
        mut frame: Frame,
    ) {
        let window = self.backend.window(&frame);
        if to.framing == framing {
            swap(framing, flow.kind(), window, to, label);
        } else if rebuild(framing, flow, window, &mut frame) {
            push::push(flow.kind(), self.backend.window(&frame), &mut frame, to, label);
        } else {
            return self.discard(frame, Counter::DropBadChecksum);
        }
        self.transmit(to.port, frame, flow.destination(), Some(Counter::Swapped));
    }

    /// Pops a frame that has a decision. Rebuilt as the next link's flow, its header has the TTL
    /// that routing would have left.
    #[inline(always)]
    fn pop_to(&mut self, framing: Framing, flow: &FlowId, to: &Adjacency, mut frame: Frame) {
        let window = self.backend.window(&frame);
        // A flow whose TTL runs out here never gets a decision.
        if !flow.downstream().is_some_and(|onward| rebuild(framing, &onward, window, &mut frame)) {
            return self.discard(frame, Counter::DropBadChecksum);
        }
        self.count(Counter::Popped);
        self.transmit_plain(to, frame, flow.destination(), None);
    }

    /// Pops a Type 1 frame whose decision leads to a peer. It needs no routing, but that peer may
    /// have a label for it that has not been joined, or a wider one.
    #[inline(never)]
    fn pop_to_peer(
        &mut self,
        framing: Framing,
        flow: &FlowId,
        to: &Adjacency,
        decision: Decision,
        frame: Frame,
    ) {
        let flows = &mut self.engine.flows;
        let has_label = flow.downstream().is_none_or(|onward| {
            [onward, onward.host_pair(), FlowId::TYPE0]
                .iter()
                .any(|f| flows.get(to.port, f).is_some())
        });
        if !has_label {
            self.pop_to(framing, flow, to, frame);
        } else if let Some(frame) = self.pop(framing, flow, frame) {
            self.emit(to, to, Some(decision), frame, Some(FlowType::Type1));
        }
    }

    #[inline(never)]
    pub(super) fn pop_and_route(&mut self, framing: Framing, flow: &FlowId, frame: Frame) {
        if let Some(frame) = self.pop(framing, flow, frame) {
            self.route(frame, Some(flow.kind()));
        }
    }

    /// Rebuilds the plain frame that the peer would have sent without a label.
    #[inline(always)]
    pub(super) fn pop(
        &mut self,
        framing: Framing,
        flow: &FlowId,
        mut frame: Frame,
    ) -> Option<Frame> {
        let window = self.backend.window(&frame);
        let link =
            ethernet::header(ingress::destination(window), ingress::source(window), ethernet::IPV4);
        if !rebuild(framing, flow, window, &mut frame) {
            self.discard(frame, Counter::DropBadChecksum);
            return None;
        }
        *field_mut(self.backend.window(&frame), HEADROOM) = link;
        self.count(Counter::Popped);
        Some(frame)
    }
}

/// All that a cut-through changes in a frame, if both links have the same framing.
#[inline(always)]
fn swap(framing: Framing, kind: FlowType, window: &mut Window, to: &Adjacency, label: OutLabel) {
    *field_mut(window, HEADROOM) = to.macs;
    framing.swap(kind, label, &mut window[BODY..]);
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

/// Whether the flow's identifier shows no reason why Linux must see its packets.
fn is_plain(flow: &FlowId) -> bool {
    flow.version_ihl() == ipv4::NO_OPTIONS && flow.ttl() > 1 && !route::is_for_dhcp_client(flow)
}

/// Whether the label alone says where the frame goes. A wide label must not hide what needs a
/// closer look. So Type 0 is always popped and classified. So is a datagram on a Type 2 label that
/// could belong to a Type 1 flow, is never switched, or is an ICMP error on a multipath route,
/// whose path depends on the datagram that it quotes.
#[inline(always)]
fn follows_label(
    fib: &Fib,
    binding: &Binding,
    framing: Framing,
    flow: &FlowId,
    window: &Window,
    total_len: usize,
) -> bool {
    let kind = flow.kind();
    match (kind, window[BODY + framing.type2_protocol_offset()]) {
        (FlowType::Type1, _) => true,
        (FlowType::Type0, _) | (FlowType::Type2, ipv4::IFMP | ipv4::FANP) => false,
        (FlowType::Type2, ipv4::TCP | ipv4::UDP) => {
            binding.whole_pair || is_fragment(framing, kind, window)
        }
        (FlowType::Type2, protocol) => {
            !(route::is_icmp_error(protocol, total_len, window[data_start(framing, kind)])
                && fib.router.is_chosen_by_linux(flow.destination()))
        }
    }
}

#[inline(always)]
fn is_fragment(framing: Framing, kind: FlowType, window: &Window) -> bool {
    let fragmentation = *field(window, BODY + framing.fragmentation_offset(kind));
    u16::from_be_bytes(fragmentation) & ipv4::FRAGMENT_BITS != 0
}

/// Where in the window the IP header of the popped datagram would end.
#[inline(always)]
fn data_start(framing: Framing, kind: FlowType) -> usize {
    BODY + LEAD + ipv4::HEADER_LEN - framing.body_start(kind)
}

/// Turns the frame's body into a datagram, with room before it for an Ethernet header. False if
/// the header's checksum is wrong.
#[inline(always)]
fn rebuild(framing: Framing, flow: &FlowId, window: &mut Window, frame: &mut Frame) -> bool {
    let body_start = framing.body_start(flow.kind());
    frame.retreat(body_start);
    frame.advance(LEAD);
    framing.pop(flow, &mut window[BODY - body_start..]).is_ok()
}
