//! Datagrams: validate, route, classify, and push a label if the next hop asked for one.

use shim_atm::encapsulation::{self, DEFAULT_PREFIX};
use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Label, Mac, checksum, ethernet};

use super::{BODY, Pipeline, field, field_mut, ingress};
use crate::command::Report;
use crate::counter::Counter;
use crate::frame::{Backend, Frame, HEADROOM, Window};
use crate::router::{Hop, NeighbourId};
use crate::table::{FlowTable, Routed};

/// Why a datagram is not forwarded here.
enum Refusal {
    Drop(Counter),
    HandToKernel(Counter),
}

impl<B: Backend> Pipeline<'_, B> {
    /// Takes a plain datagram. `popped` is the type of the label that it arrived with.
    #[inline(always)]
    pub(super) fn route(&mut self, frame: Frame, popped: Option<FlowType>) {
        match self.next_hop(&frame) {
            Ok(Some(hop)) => {
                self.detect(&frame, popped);
                self.emit(&hop, None, frame, popped);
            }
            Ok(None) => self.replicate_datagram(frame, popped),
            Err(Refusal::HandToKernel(reason)) => self.hand_to_kernel(frame, reason),
            Err(Refusal::Drop(reason)) => self.discard(frame, reason),
        }
    }

    /// `None` for a multicast datagram.
    #[inline(always)]
    fn next_hop(&mut self, frame: &Frame) -> Result<Option<Hop>, Refusal> {
        let window = &*self.backend.window(frame);
        let header = Header(field(window, BODY));
        validate(header, frame.size() - ethernet::HEADER_LEN)?;
        if header.destination().is_multicast() {
            return Ok(None);
        }
        if ingress::destination(window).is_multicast() {
            return Err(Refusal::HandToKernel(Counter::ToKernelLocal));
        }
        let (mut watched, ttl, total_len) = (None, header.ttl(), header.total_len());
        let router = &self.engine.router;
        let hop = router.resolve(self.port, header.source(), header.destination(), |id| {
            watched = Some(id);
        });
        if let Some(neighbour) = watched {
            self.report_use(neighbour);
        }
        match hop.map_err(Refusal::HandToKernel)? {
            _ if ttl <= 1 => Err(Refusal::HandToKernel(Counter::ToKernelTtl)),
            hop if total_len > hop.mtu.into() => {
                Err(Refusal::HandToKernel(Counter::ToKernelTooBig))
            }
            hop => Ok(Some(hop)),
        }
    }

    /// Counts the datagram toward a label, if it came from the peer.
    #[inline(always)]
    pub(super) fn detect(&mut self, frame: &Frame, popped: Option<FlowType>) {
        let window = &*self.backend.window(frame);
        let port = self.port;
        if self.engine.router.port(port).peer == Some(ingress::source(window))
            && popped != Some(FlowType::Type1)
            && let Some(flow) =
                self.engine.detector.observe(port, narrowest(window), popped, self.now)
            && !self.backend.report(Report::Flow { port, flow })
        {
            self.count(Counter::ReportsLost);
        }
    }

    /// Sends a datagram on its way. Multicast that gets no label goes to its `group` address.
    #[inline(always)]
    pub(super) fn emit(
        &mut self,
        hop: &Hop,
        group: Option<Mac>,
        mut frame: Frame,
        popped: Option<FlowType>,
    ) {
        let port = self.engine.router.port(hop.port);
        let (port_mac, link_mtu, atm) = (port.mac, usize::from(port.mtu), port.atm);
        let window = self.backend.window(&frame);
        let header = Header(field(window, BODY));
        let (total_len, destination) = (header.total_len(), header.destination());
        frame.truncate(ethernet::HEADER_LEN + total_len);

        let labelled = ethernet::header(hop.mac, port_mac, ethernet::LABELLED);
        let (from, generation) = (self.port, self.engine.router.generation());
        let routed =
            group.is_none().then_some(Routed { from, generation, mtu: hop.mtu, header: labelled });
        let flows = &mut self.engine.flows;
        let action =
            match hop.to_peer.then(|| classify(flows, hop, routed, window, link_mtu)).flatten() {
                Some((FlowType::Type1, label)) => push::<1>(window, &mut frame, &labelled, label),
                Some((FlowType::Type2, label)) => push::<2>(window, &mut frame, &labelled, label),
                Some((FlowType::Type0, label)) => push::<0>(window, &mut frame, &labelled, label),
                None => {
                    decrement_ttl(window);
                    let plain_mac = group.unwrap_or(hop.mac);
                    if atm && total_len + DEFAULT_PREFIX.len() <= link_mtu {
                        let start = HEADROOM - DEFAULT_PREFIX.len();
                        *field_mut(window, start) =
                            ethernet::header(plain_mac, port_mac, ethernet::LABELLED);
                        *field_mut(window, BODY - DEFAULT_PREFIX.len()) = DEFAULT_PREFIX;
                        frame.retreat(DEFAULT_PREFIX.len());
                    } else {
                        *field_mut(window, HEADROOM) =
                            ethernet::header(plain_mac, port_mac, ethernet::IPV4);
                    }
                    popped.is_none().then_some(Counter::Routed)
                }
            };
        self.transmit(hop.port, frame, destination, action);
    }

    #[cold]
    fn report_use(&mut self, neighbour: NeighbourId) {
        if self.backend.report(Report::NeighbourUsed(neighbour)) {
            self.engine.router.stop_watching(neighbour);
        }
    }
}

/// The checks of RFC 1812, 5.2.2, and the datagrams that are always left to Linux.
#[inline(always)]
fn validate(header: Header<'_>, available: usize) -> Result<(), Refusal> {
    if available < ipv4::HEADER_LEN || available < header.total_len() {
        Err(Refusal::Drop(Counter::DropTruncated))
    } else if header.0[0] != ipv4::NO_OPTIONS {
        Err(match header.version() == 4 && header.header_len() > ipv4::HEADER_LEN {
            true => Refusal::HandToKernel(Counter::ToKernelOptions),
            false => Refusal::Drop(Counter::DropBadHeader),
        })
    } else if checksum::sum(header.0) != 0xFFFF {
        Err(Refusal::Drop(Counter::DropBadChecksum))
    } else if header.total_len() < ipv4::HEADER_LEN {
        Err(Refusal::Drop(Counter::DropBadHeader))
    } else if matches!(header.protocol(), ipv4::IFMP | ipv4::FANP) {
        Err(Refusal::HandToKernel(Counter::ToKernelProtocol))
    } else {
        Ok(())
    }
}

/// Finds and counts the most specific binding: Type 1, then Type 2, then Type 0. A Type 1 entry
/// remembers how it was reached, for the shortcut.
#[inline(always)]
fn classify(
    flows: &mut FlowTable,
    hop: &Hop,
    routed: Option<Routed>,
    window: &Window,
    link_mtu: usize,
) -> Option<(FlowType, Label)> {
    let (narrowest, total_len) =
        (narrowest(window).downstream()?, Header(field(window, BODY)).total_len());
    if narrowest.kind() == FlowType::Type1
        && let Some(entry) = flows.get(hop.port, &narrowest)
    {
        entry.routed = routed.unwrap_or_default();
        entry.usage.count(total_len);
        return Some((FlowType::Type1, entry.label));
    }
    let mut wider = |flow: FlowId| {
        let entry = flows.get(hop.port, &flow)?;
        entry.usage.count(total_len);
        Some((flow.kind(), entry.label))
    };
    wider(narrowest.host_pair())
        .or_else(|| (total_len + Label::LEN <= link_mtu).then(|| wider(FlowId::TYPE0))?)
}

/// The type is a constant, so that each encapsulation compiles to a few fixed moves.
#[inline(always)]
pub(super) fn push<const TYPE: u8>(
    window: &mut Window,
    frame: &mut Frame,
    link_header: &[u8; ethernet::HEADER_LEN],
    label: Label,
) -> Option<Counter> {
    let kind = FlowType::from_code(TYPE)?;
    let saved = encapsulation::bytes_saved(kind);
    match kind {
        FlowType::Type0 => decrement_ttl(window),
        // The TTL is not sent: it is in the next link's flow identifier.
        _ => encapsulation::compress(kind, &mut window[BODY..]).ok()?,
    }
    *field_mut(window, HEADROOM + saved - Label::LEN) = *link_header;
    *field_mut(window, BODY + saved - Label::LEN) = label.to_bytes();
    frame.retreat(Label::LEN);
    frame.advance(saved);
    Some(Counter::Pushed)
}

#[inline(always)]
fn decrement_ttl(window: &mut Window) {
    let header = field_mut(window, BODY);
    ipv4::set_ttl(header, Header(header).ttl().saturating_sub(1));
}

/// For a validated datagram, which has no options.
#[inline(always)]
fn narrowest(window: &Window) -> FlowId {
    let header = Header(field(window, BODY));
    match header.has_ports() {
        true => FlowId::of(FlowType::Type1, header, *field(window, BODY + ipv4::HEADER_LEN)),
        false => FlowId::of(FlowType::Type2, header, [0; 4]),
    }
}
