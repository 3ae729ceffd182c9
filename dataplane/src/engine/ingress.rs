//! What kind of frame arrived, and the wrappings that change nothing about its flow.
//!
//! Frames are taken in runs of one kind. A run starts all its table lookups first, so that it then
//! finds their entries in the cache.

use shim_atm::encapsulation::{self, DEFAULT_PREFIX, LLC_SNAP};
use shim_atm::{FlowId, FlowType, Label, Mac, ethernet, ipv4};

use super::{BATCH, BODY, Pipeline, field, field_mut, push};
use crate::counter::Counter;
use crate::engine::table::Lookup;
use crate::frame::{Backend, Frame, HEADROOM, Window};
use crate::prefetch::prefetch;

/// An MPLS label stack entry.
pub(super) const SFL_LEN: usize = 4;
/// The least that any frame holds after its Ethernet header: a label and Type 1's header.
const MIN_BODY: usize = Label::LEN + 8;

/// An Ethernet header as two overlapping words: the destination, and the source and EtherType.
#[derive(Clone, Copy, PartialEq, Eq)]
struct LinkHeader(u64, u64);

impl<B: Backend> Pipeline<'_, B> {
    /// Takes over the labelled frames at the start of `batch`, and returns how many.
    #[inline(never)]
    pub(super) fn labelled_run(&mut self, batch: &[Frame]) -> usize {
        let (mut slots, mut len) = ([0; BATCH], 0);
        for (slot, frame) in slots.iter_mut().zip(batch) {
            let window = &*self.backend.window(frame);
            if ether_type(window) != ethernet::LABELLED {
                break;
            }
            *slot = self.engine.labels.slot(self.port, label(window));
            prefetch(self.engine.labels.at(*slot));
            len += 1;
        }
        let port = self.engine.fib.router.port(self.port);
        let from_peer = port.peer.map(|peer| LinkHeader::new(port.mac, peer, ethernet::LABELLED));
        for (&slot, frame) in slots.iter().zip(&batch[..len]) {
            let (frame, flow) = (frame.take_over(), &self.engine.labels.at(slot).flow);
            let is_common = Some(LinkHeader::of(self.backend.window(&frame))) == from_peer
                && flow.is_some_and(|flow| flow.kind() == FlowType::Type1)
                && frame.size() >= ethernet::HEADER_LEN + MIN_BODY;
            match is_common {
                true => self.switch(slot, FlowType::Type1, true, frame),
                false => self.receive(frame),
            }
        }
        len
    }

    /// Takes over the frames at the start of `batch` that are not labelled, and returns how many.
    #[inline(never)]
    pub(super) fn plain_run(&mut self, batch: &[Frame]) -> usize {
        let (mut lookups, mut len) = ([Lookup::default(); BATCH], 0);
        for (lookup, frame) in lookups.iter_mut().zip(batch) {
            let window = &*self.backend.window(frame);
            if ether_type(window) == ethernet::LABELLED {
                break;
            }
            *lookup = self.engine.flows.begin(push::key(window));
            len += 1;
        }
        lookups[..len].iter_mut().for_each(|lookup| self.engine.flows.probe(lookup));
        let port = self.engine.fib.router.port(self.port);
        let from_peer =
            LinkHeader::new(port.mac, port.peer.unwrap_or(Mac::BROADCAST), ethernet::IPV4);
        for (lookup, frame) in lookups.iter().zip(&batch[..len]) {
            // What the peer sends plain is always routed, since that is where it earns a label.
            let link = LinkHeader::of(self.backend.window(frame));
            if !(link.is_from_another_station(from_peer) && self.push_decided(frame, lookup)) {
                self.receive(frame.take_over());
            }
        }
        len
    }

    /// Takes any frame at all.
    #[inline(never)]
    fn receive(&mut self, frame: Frame) {
        let window = &*self.backend.window(&frame);
        let port = self.engine.fib.router.port(self.port);
        if frame.size() < ethernet::HEADER_LEN + MIN_BODY {
            return self.discard(frame, Counter::DropTruncated);
        }
        let is_unicast = destination(window) == port.mac;
        if !is_unicast && !destination(window).is_multicast() {
            return self.discard(frame, Counter::DropOtherMac);
        }
        match (ether_type(window), label(window)) {
            (ethernet::IPV4, _) => self.route(frame, None),
            (ethernet::MPLS, _) | (ethernet::LABELLED, Label::DEFAULT_CHANNEL) => {
                self.unwrap(frame)
            }
            (ethernet::LABELLED, label) if port.peer == Some(source(window)) => {
                let slot = self.engine.labels.slot(self.port, label);
                match self.engine.labels.at(slot).flow {
                    Some(flow) => self.switch(slot, flow.kind(), is_unicast, frame),
                    None => self.discard(frame, Counter::DropUnknownLabel),
                }
            }
            (ethernet::LABELLED, _) => self.discard(frame, Counter::DropWrongPeer),
            _ => self.discard(frame, Counter::DropNotIpv4),
        }
    }

    /// What is left is never wrapped in the same way again, so this recurses twice at most.
    #[inline(never)]
    fn unwrap(&mut self, mut frame: Frame) {
        let window = *self.backend.window(&frame);
        let inner = match ether_type(&window) {
            ethernet::MPLS if self.count_sfl(&window, frame.size()) => {
                under_sfl(&window).map(|inner| (SFL_LEN, inner))
            }
            ethernet::MPLS => return self.hand_to_kernel(frame, Counter::ToKernelMpls),
            _ => (*field(&window, BODY + Label::LEN) == LLC_SNAP)
                .then_some((DEFAULT_PREFIX.len(), ethernet::IPV4)),
        };
        let Some((prefix_len, inner)) = inner else {
            return self.discard(frame, Counter::DropNotIpv4);
        };
        frame.advance(prefix_len);
        *field_mut(self.backend.window(&frame), HEADROOM) =
            ethernet::header(destination(&window), source(&window), inner);
        self.receive(frame);
    }

    /// False if the frame's MPLS label is not an SFL that this node granted.
    fn count_sfl(&mut self, window: &Window, frame_len: usize) -> bool {
        let entry = u32::from_be_bytes(*field(window, BODY));
        let bottom_of_stack = entry & 0x100 != 0;
        let usage = self.engine.sfls.received.get_mut(&(self.port, entry >> 12));
        let Some(usage) = usage.filter(|_| bottom_of_stack) else { return false };
        // RFC 6374, 3.1: the labels of the channel itself are not counted.
        usage.count(frame_len - ethernet::HEADER_LEN - SFL_LEN);
        self.count(Counter::SflCounted);
        true
    }
}

impl LinkHeader {
    fn new(destination: Mac, source: Mac, ether_type: u16) -> Self {
        let mut window = [0; size_of::<Window>()];
        *field_mut(&mut window, HEADROOM) = ethernet::header(destination, source, ether_type);
        Self::of(&window)
    }

    #[inline(always)]
    fn of(window: &Window) -> Self {
        let word = |at| u64::from_le_bytes(*field(window, HEADROOM + at));
        Self(word(0) << 16, word(6))
    }

    /// The destination and EtherType are the same, and the source is not.
    #[inline(always)]
    fn is_from_another_station(self, other: Self) -> bool {
        self.0 == other.0 && matches!(self.1 ^ other.1, 1..0x1_0000_0000_0000)
    }
}

/// See [`super::Engine::identify`]. It works on a copy, so it is for tools and not for forwarding.
pub(crate) fn identify(
    window: &Window,
    bound: impl FnOnce(Label) -> Option<FlowId>,
) -> Option<FlowId> {
    let (ether_type, body) = past_sfl(window)?;
    match (ether_type, Label::from_bytes(*field(window, body))) {
        (ethernet::IPV4, _) => FlowId::narrowest(&window[body..]),
        (ethernet::LABELLED, Label::DEFAULT_CHANNEL) => {
            FlowId::narrowest(&window[body + DEFAULT_PREFIX.len()..])
        }
        (ethernet::LABELLED, label) => match bound(label)? {
            flow if flow.kind() == FlowType::Type1 => Some(flow),
            flow => {
                let start = body + Label::LEN - encapsulation::bytes_saved(flow.kind());
                let mut headers: [u8; ipv4::HEADER_LEN + 4] = *field(window, start);
                encapsulation::expand(&flow, &mut headers).ok()?;
                FlowId::narrowest(&headers)
            }
        },
        _ => None,
    }
}

/// See [`super::Engine::label_of`].
pub(super) fn label_of(window: &Window) -> Option<Label> {
    let (ether_type, body) = past_sfl(window)?;
    (ether_type == ethernet::LABELLED).then(|| Label::from_bytes(*field(window, body)))
}

/// The EtherType, and where the body starts, with any SFL left out of account.
fn past_sfl(window: &Window) -> Option<(u16, usize)> {
    match ether_type(window) {
        ethernet::MPLS => Some((under_sfl(window)?, BODY + SFL_LEN)),
        other => Some((other, BODY)),
    }
}

/// The first nibble tells a datagram from a label.
fn under_sfl(window: &Window) -> Option<u16> {
    match window[BODY + SFL_LEN] >> 4 {
        4 => Some(ethernet::IPV4),
        0 => Some(ethernet::LABELLED),
        _ => None,
    }
}

#[inline(always)]
pub(super) fn destination(window: &Window) -> Mac {
    Mac(*field(window, HEADROOM))
}

#[inline(always)]
pub(super) fn source(window: &Window) -> Mac {
    Mac(*field(window, HEADROOM + 6))
}

#[inline(always)]
pub(super) fn ether_type(window: &Window) -> u16 {
    u16::from_be_bytes(*field(window, HEADROOM + 12))
}

/// Meaningful only if the frame is labelled.
#[inline(always)]
fn label(window: &Window) -> Label {
    Label::from_bytes(*field(window, BODY))
}
