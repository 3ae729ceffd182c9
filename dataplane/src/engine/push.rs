//! Puts a label on a datagram.

use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Label, encapsulation, ethernet};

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
        // The key has vouched for the TTL and the protocol. Testing the header's length again
        // spares `compress` the case of options.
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

/// For a datagram without options. With a constant `kind`, it compiles to a few fixed moves.
#[inline(always)]
pub(super) fn push(
    kind: FlowType,
    window: &mut Window,
    frame: &mut Frame,
    to: &Adjacency,
    label: Label,
) {
    let saved = encapsulation::bytes_saved(kind);
    match kind {
        FlowType::Type0 => decrement_ttl(window),
        // The TTL is not sent: it is in the next link's flow identifier. Only a short buffer is
        // an error, and a window is never short.
        _ => encapsulation::compress(kind, &mut window[BODY..]).unwrap_or_default(),
    }
    *field_mut(window, HEADROOM + saved - Label::LEN) = to.header(ethernet::LABELLED);
    *field_mut(window, BODY + saved - Label::LEN) = label.to_bytes();
    frame.retreat(Label::LEN);
    frame.advance(saved);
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
