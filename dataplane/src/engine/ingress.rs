//! What kind of frame arrived, and the wrappings that change nothing about its flow.

use shim_atm::encapsulation::{self, DEFAULT_PREFIX, LLC_SNAP};
use shim_atm::{FlowId, FlowType, Label, Mac, ethernet, ipv4};

use super::{BODY, Pipeline, field, field_mut};
use crate::counter::Counter;
use crate::frame::{Backend, Frame, HEADROOM, Window};

/// An MPLS label stack entry.
pub(super) const SFL_LEN: usize = 4;
/// The least that any frame holds after its Ethernet header: a label and Type 1's header.
const MIN_BODY: usize = Label::LEN + 8;

impl<B: Backend> Pipeline<'_, B> {
    /// Takes any frame at all.
    #[inline(never)]
    pub(super) fn receive(&mut self, frame: Frame) {
        let window = &*self.backend.window(&frame);
        let port = self.engine.router.port(self.port);
        if frame.size() < ethernet::HEADER_LEN + MIN_BODY {
            return self.discard(frame, Counter::DropTruncated);
        }
        if destination(window) != port.mac && !destination(window).is_multicast() {
            return self.discard(frame, Counter::DropOtherMac);
        }
        match (ether_type(window), label(window)) {
            (ethernet::IPV4, _) => self.route(frame, None),
            (ethernet::MPLS, _) | (ethernet::LABELLED, Label::DEFAULT_CHANNEL) => {
                self.unwrap(frame)
            }
            (ethernet::LABELLED, label) if port.peer == Some(source(window)) => {
                self.switch(label, frame)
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
            ethernet::MPLS => self.count_sfl(&window, frame.size()).map(|inner| (SFL_LEN, inner)),
            _ if *field(&window, BODY + Label::LEN) == LLC_SNAP => {
                Ok((DEFAULT_PREFIX.len(), ethernet::IPV4))
            }
            _ => Err(Counter::DropNotIpv4),
        };
        match inner {
            Ok((prefix_len, inner)) => {
                frame.advance(prefix_len);
                *field_mut(self.backend.window(&frame), HEADROOM) =
                    ethernet::header(destination(&window), source(&window), inner);
                self.receive(frame);
            }
            Err(reason) => self.discard(frame, reason),
        }
    }

    /// Returns the EtherType that the frame would have had without its SFL.
    fn count_sfl(&mut self, window: &Window, frame_len: usize) -> Result<u16, Counter> {
        let entry = u32::from_be_bytes(*field(window, BODY));
        let bottom_of_stack = entry & 0x100 != 0;
        let usage = self.engine.sfls.received.get_mut(&(self.port, entry >> 12));
        let usage = usage.filter(|_| bottom_of_stack).ok_or(Counter::DropUnknownSfl)?;
        usage.count(frame_len - ethernet::HEADER_LEN);
        self.count(Counter::SflCounted);
        under_sfl(window).ok_or(Counter::DropNotIpv4)
    }
}

/// See [`super::Engine::identify`]. It works on a copy, so it is for tools and not for forwarding.
pub(super) fn identify(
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
pub(super) fn label(window: &Window) -> Label {
    Label::from_bytes(*field(window, BODY))
}
