//! What kind of frame arrived, and the wrappings that change nothing about its flow.
//!
//! Frames are taken in runs of one kind. A run starts all its table lookups first, so that it then
//! finds their entries in the cache.

use shim_atm::framing::{LEAD, in_ipv4};
use shim_atm::{FlowId, FlowType, Framing, Label, Mac, ethernet, ipv4};

use super::{BATCH, BODY, Pipeline, field, field_mut, push};
use crate::command::Report;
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
    #[inline(never)]
    pub(super) fn ether_type_run(&mut self, batch: &[Frame]) -> usize {
        self.labelled_run(Framing::EtherType, batch)
    }

    #[inline(never)]
    pub(super) fn ipv4_run(&mut self, batch: &[Frame]) -> usize {
        self.labelled_run(Framing::Ipv4, batch)
    }

    /// Takes over the frames at the start of `batch` that have this framing, and returns how many.
    /// The framing is a constant, so that each gets loops of its own.
    #[inline(always)]
    fn labelled_run(&mut self, of_run: Framing, batch: &[Frame]) -> usize {
        let (mut slots, mut len) = ([0; BATCH], 0);
        for (slot, frame) in slots.iter_mut().zip(batch) {
            let window = &*self.backend.window(frame);
            if ether_type(window) != of_run.ether_type() || framing(window).is_none() {
                break;
            }
            *slot = self.engine.labels.slot(self.port, label(of_run, window));
            prefetch(self.engine.labels.at(*slot));
            len += 1;
        }
        let port = self.engine.fib.router.port(self.port);
        let from_peer = port.peer.map(|peer| LinkHeader::new(port.mac, peer, of_run.ether_type()));
        for (&slot, frame) in slots.iter().zip(&batch[..len]) {
            let is_from_peer = Some(LinkHeader::of(self.backend.window(frame))) == from_peer;
            if !(is_from_peer && self.switch_decided(of_run, slot, frame)) {
                self.receive(frame.take_over());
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
            if may_be_labelled(window) && framing(window).is_some() {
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
            // What the peer sends plain is always routed, because routing counts it toward a label.
            let link = LinkHeader::of(self.backend.window(frame));
            if !(link.is_from_another_station(from_peer) && self.push_decided(frame, lookup)) {
                self.receive(frame.take_over());
            }
        }
        len
    }

    /// Takes any frame at all.
    #[inline(never)]
    pub(super) fn receive(&mut self, frame: Frame) {
        let window = &*self.backend.window(&frame);
        let port = self.engine.fib.router.port(self.port);
        if frame.size() < ethernet::HEADER_LEN + MIN_BODY {
            return self.discard(frame, Counter::DropTruncated);
        }
        let is_unicast = destination(window) == port.mac;
        if !is_unicast && !destination(window).is_multicast() {
            return self.discard(frame, Counter::DropOtherMac);
        }
        let Some(framing) = framing(window) else {
            return match ether_type(window) {
                ethernet::IPV4 => self.route(frame, None),
                ethernet::MPLS => self.unwrap(frame),
                _ => self.discard(frame, Counter::DropNotIpv4),
            };
        };
        if framing == Framing::Ipv4 && frame.size() < ethernet::HEADER_LEN + ipv4::HEADER_LEN {
            return self.discard(frame, Counter::DropTruncated);
        }
        let (label, sender) = (label(framing, window), source(window));
        let (is_from_peer, slot) =
            (port.peer == Some(sender), self.engine.labels.slot(self.port, label));
        let flow = self.engine.labels.at(slot).flow.filter(|flow| framing.carries(flow.kind()));
        match (framing, label, flow) {
            (Framing::EtherType, Label::DEFAULT_CHANNEL, _) => self.unwrap(frame),
            // In this framing the default channel only carries the probes of the control plane.
            (Framing::Ipv4, Label::DEFAULT_CHANNEL, _) => {
                self.hand_to_kernel(frame, Counter::ToKernelProtocol)
            }
            _ if !is_from_peer => self.refuse_label(frame, sender, label, Counter::DropWrongPeer),
            (_, _, Some(flow)) => self.switch(framing, slot, &flow, is_unicast, frame),
            (_, _, None) => self.refuse_label(frame, sender, label, Counter::DropUnknownLabel),
        }
    }

    /// Drops a labelled frame, and has the control plane tell its sender to stop.
    #[cold]
    fn refuse_label(&mut self, frame: Frame, sender: Mac, label: Label, reason: Counter) {
        let (port, now) = (self.port, Some(self.now));
        if std::mem::replace(&mut self.engine.unusable_at[port.index()], now) != now {
            self.report(Report::UnusableLabel { port, sender, label });
        }
        self.discard(frame, reason);
    }

    /// Takes off an SFL or the default channel's prefix. Neither can come again further in, so this
    /// and `receive` call each other twice at most.
    #[inline(never)]
    fn unwrap(&mut self, mut frame: Frame) {
        let window = *self.backend.window(&frame);
        let inner = match ether_type(&window) {
            ethernet::MPLS if self.count_sfl(&window, frame.size()) => {
                under_sfl(&window).map(|inner| (SFL_LEN, inner))
            }
            ethernet::MPLS => return self.hand_to_kernel(frame, Counter::ToKernelMpls),
            _ => (Framing::EtherType.default_datagram(&window[BODY..]))
                .map(|_| (Framing::EtherType.default_channel_len(), ethernet::IPV4)),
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
        let (sfl, bottom_of_stack) = stack_entry(window);
        let usage = self.engine.sfls.received.get_mut(&(self.port, sfl));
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
    match Framing::read(ether_type, &window[body..]) {
        None => FlowId::narrowest(&window[body..]).filter(|_| ether_type == ethernet::IPV4),
        Some((framing, Label::DEFAULT_CHANNEL)) => {
            FlowId::narrowest(&window[body + framing.default_channel_len()..])
        }
        Some((framing, label)) => match bound(label)? {
            flow if flow.kind() == FlowType::Type1 => Some(flow),
            flow => {
                let mut copy = *window;
                let buffer = &mut copy[body - framing.body_start(flow.kind())..];
                framing.pop(&flow, buffer).ok()?;
                FlowId::narrowest(&buffer[LEAD..])
            }
        },
    }
}

/// See [`super::Engine::label_of`].
pub(super) fn label_of(window: &Window) -> Option<Label> {
    let (ether_type, body) = past_sfl(window)?;
    Some(Framing::read(ether_type, &window[body..])?.1)
}

/// The label of an MPLS frame's first stack entry, and whether it is the bottom of the stack.
pub(super) fn stack_entry(window: &Window) -> (u32, bool) {
    let entry = u32::from_be_bytes(*field(window, BODY));
    (entry >> 12, entry & 0x100 != 0)
}

/// The EtherType, and where the body starts, with any SFL left out of account.
fn past_sfl(window: &Window) -> Option<(u16, usize)> {
    match ether_type(window) {
        ethernet::MPLS => Some((under_sfl(window)?, BODY + SFL_LEN)),
        other => Some((other, BODY)),
    }
}

/// The EtherType that an SFL hides. An IPv4 header starts with the nibble 4, and a label with 0.
fn under_sfl(window: &Window) -> Option<u16> {
    match window[BODY + SFL_LEN] >> 4 {
        4 => Some(ethernet::IPV4),
        0 => Some(Framing::EtherType.ether_type()),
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

/// `None` if the frame has no label.
#[inline(always)]
pub(super) fn framing(window: &Window) -> Option<Framing> {
    Framing::of(ether_type(window), &window[BODY..])
}

/// A quicker test than [`framing`], which nearly every plain datagram fails.
#[inline(always)]
fn may_be_labelled(window: &Window) -> bool {
    ether_type(window) != ethernet::IPV4
        || window[BODY + ipv4::field::PROTOCOL] == in_ipv4::PROTOCOL
}

#[inline(always)]
pub(super) fn label(framing: Framing, window: &Window) -> Label {
    Label::from_bytes(*field(window, BODY + framing.label_offset()))
}
