//! Puts a label on a datagram.

use shim_atm::framing::LEAD;
use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Framing, OutLabel, encapsulation, ethernet};

use super::{BODY, Pipeline, field, field_mut};
use crate::counter::Counter;
use crate::engine::fib::Adjacency;
use crate::engine::table::{Key, Lookup};
use crate::frame::{Backend, Frame, HEADROOM, Window};

impl<B: Backend> Pipeline<'_, B> {
    /// Takes over a datagram if it is sound, and of a Type 1 flow whose decision still holds.
    #[inline(always)]
    pub(super) fn push_decided(&mut self, frame: &Frame, lookup: &Lookup) -> bool {
        let window = self.backend.window(frame);
        let Some(entry) = self.engine.flows.finish(lookup, self.port) else { return false };
        let header = Header(field(window, BODY));
        let (total_len, destination) = (header.total_len(), header.destination());
        let Some(to) = self.engine.fib.follow(&entry.decision, total_len) else { return false };
        // The TTL, the protocol and the header's length are part of the key that matched, so they
        // are sound. Testing the length again lets the compiler drop the code for IP options.
        if header.0[0] != ipv4::NO_OPTIONS
            || !to.is_peer
            || to.watched
            || header.is_fragment()
            || total_len < encapsulation::min_total_len(FlowType::Type1)
            || ethernet::HEADER_LEN + total_len > frame.size()
            || !header.is_checksum_right()
        {
            return false;
        }
        let (mut frame, port) = (frame.take_over(), to.port);
        frame.truncate(ethernet::HEADER_LEN + total_len);
        entry.usage.count(total_len);
        push(FlowType::Type1, window, &mut frame, to, entry.label);
        self.transmit(port, frame, destination, Some(Counter::Pushed));
        true
    }
}

/// Labels a datagram that has no options, in the framing of the adjacency's port.
#[inline(always)]
pub(super) fn push(
    kind: FlowType,
    window: &mut Window,
    frame: &mut Frame,
    to: &Adjacency,
    label: OutLabel,
) {
    // The other types do not send the TTL: it is in the next link's flow identifier.
    if kind == FlowType::Type0 {
        decrement_ttl(window);
    }
    match to.framing {
        Framing::EtherType => push_in(Framing::EtherType, kind, window, frame, to, label),
        Framing::Ipv4 => push_in(Framing::Ipv4, kind, window, frame, to, label),
    }
}

/// With a constant framing and type, this compiles to a few fixed moves.
#[inline(always)]
fn push_in(
    framing: Framing,
    kind: FlowType,
    window: &mut Window,
    frame: &mut Frame,
    to: &Adjacency,
    label: OutLabel,
) {
    // Only a short buffer is an error, and a window is never short.
    framing.push(kind, label, &mut window[BODY - LEAD..]).unwrap_or_default();
    *field_mut(window, HEADROOM + framing.body_start(kind) - LEAD) =
        to.header(framing.ether_type());
    frame.retreat(LEAD);
    frame.advance(framing.body_start(kind));
}

#[inline(always)]
pub(super) fn decrement_ttl(window: &mut Window) {
    let header = field_mut(window, BODY);
    ipv4::set_ttl(header, Header(header).ttl().saturating_sub(1));
}

/// The key that the datagram would have on the next link, if it were of Type 1.
#[inline(always)]
pub(super) fn key(window: &Window) -> Key {
    let ports = *field(window, BODY + ipv4::HEADER_LEN);
    Key::downstream(&FlowId::of(FlowType::Type1, Header(field(window, BODY)), ports))
}
