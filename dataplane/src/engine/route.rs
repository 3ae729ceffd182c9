//! Datagrams: validate, route, classify, and push a label if the next hop asked for one.

use shim_atm::encapsulation::{self, DEFAULT_PREFIX};
use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Label, Mac, checksum, ethernet};

use super::{BODY, Pass, Step, field, field_mut, ingress};
use crate::command::Report;
use crate::counter::Counter;
use crate::frame::{Backend, Frame, HEADROOM, Window};
use crate::router::{Hop, NeighbourId};
use crate::table::{FlowTable, Probe};

/// How a valid datagram is to leave.
#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    hop: Hop,
    /// The lookup of its narrowest outgoing flow, unless that must miss.
    probe: Option<(FlowType, Probe)>,
}

impl Plan {
    #[inline(always)]
    pub(super) fn new(hop: Hop, window: &Window, flows: &FlowTable) -> Self {
        let flow = hop.to_peer.then(|| narrowest(window).downstream()).flatten();
        let flow = flow.filter(|flow| flows.has_any(hop.port, flow.kind()));
        Self { hop, probe: flow.map(|flow| (flow.kind(), flows.probe(hop.port, &flow))) }
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, flows: &FlowTable) {
        if let Some((_, probe)) = &self.probe {
            flows.prefetch(probe);
        }
    }
}

impl<B: Backend> Pass<'_, B> {
    /// Decides about a frame that holds a plain datagram.
    #[inline(always)]
    pub(super) fn plan(&mut self, frame: &Frame) -> Step {
        let window = &*self.backend.window(frame);
        let header = Header(field(window, BODY));
        if let Err(step) = validate(header, frame.size() - ethernet::HEADER_LEN) {
            return step;
        }
        if header.destination().is_multicast() {
            return Step::Replicate;
        }
        if ingress::destination(window).is_multicast() {
            return Step::HandToKernel(Counter::ToKernelLocal);
        }
        let mut watched = None;
        let router = &self.engine.router;
        let hop = router.resolve(self.port, header.source(), header.destination(), |id| {
            watched = Some(id);
        });
        let step = match hop {
            Err(reason) => Step::HandToKernel(reason),
            Ok(_) if header.ttl() <= 1 => Step::HandToKernel(Counter::ToKernelTtl),
            Ok(hop) if header.total_len() > hop.mtu.into() => {
                Step::HandToKernel(Counter::ToKernelTooBig)
            }
            Ok(hop) => Step::Forward(Plan::new(hop, window, &self.engine.flows)),
        };
        if let Some(neighbour) = watched {
            self.report_use(neighbour);
        }
        step
    }

    /// `popped` is the type of the label that the datagram arrived with.
    #[inline(always)]
    pub(super) fn forward(&mut self, plan: &Plan, frame: Frame, popped: Option<FlowType>) {
        self.detect(&frame, popped);
        self.emit(plan, plan.hop.mac, frame, popped);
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

    /// Sends a datagram on its way: to the hop's MAC if it gets a label, otherwise to `plain_mac`.
    #[inline(always)]
    pub(super) fn emit(
        &mut self,
        plan: &Plan,
        plain_mac: Mac,
        mut frame: Frame,
        popped: Option<FlowType>,
    ) {
        let hop = &plan.hop;
        let port = self.engine.router.port(hop.port);
        let (port_mac, link_mtu, atm) = (port.mac, usize::from(port.mtu), port.atm);
        let window = self.backend.window(&frame);
        let header = Header(field(window, BODY));
        let (total_len, destination) = (header.total_len(), header.destination());
        frame.truncate(ethernet::HEADER_LEN + total_len);

        let binding = classify(&mut self.engine.flows, plan, window, link_mtu);
        let labelled = ethernet::header(hop.mac, port_mac, ethernet::LABELLED);
        let action = match binding {
            Some((FlowType::Type1, label)) => push::<1>(window, &mut frame, labelled, label),
            Some((FlowType::Type2, label)) => push::<2>(window, &mut frame, labelled, label),
            Some((FlowType::Type0, label)) => push::<0>(window, &mut frame, labelled, label),
            None => {
                decrement_ttl(window);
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
    pub(super) fn report_use(&mut self, neighbour: NeighbourId) {
        if self.backend.report(Report::NeighbourUsed(neighbour)) {
            self.engine.router.stop_watching(neighbour);
        }
    }
}

/// The checks of RFC 1812, 5.2.2, and the datagrams that are always left to Linux.
#[inline(always)]
fn validate(header: Header<'_>, available: usize) -> Result<(), Step> {
    if available < ipv4::HEADER_LEN || available < header.total_len() {
        Err(Step::Drop(Counter::DropTruncated))
    } else if header.0[0] != ipv4::NO_OPTIONS {
        Err(match header.version() == 4 && header.header_len() > ipv4::HEADER_LEN {
            true => Step::HandToKernel(Counter::ToKernelOptions),
            false => Step::Drop(Counter::DropBadHeader),
        })
    } else if checksum::sum(header.0) != 0xFFFF {
        Err(Step::Drop(Counter::DropBadChecksum))
    } else if header.total_len() < ipv4::HEADER_LEN {
        Err(Step::Drop(Counter::DropBadHeader))
    } else if matches!(header.protocol(), ipv4::IFMP | ipv4::FANP) {
        Err(Step::HandToKernel(Counter::ToKernelProtocol))
    } else {
        Ok(())
    }
}

/// Finds and counts the most specific binding: Type 1, then Type 2, then Type 0.
#[inline(always)]
fn classify(
    flows: &mut FlowTable,
    plan: &Plan,
    window: &Window,
    link_mtu: usize,
) -> Option<(FlowType, Label)> {
    let total_len = Header(field(window, BODY)).total_len();
    if let Some((kind, probe)) = &plan.probe
        && let Some(entry) = flows.find(probe)
    {
        entry.usage.count(total_len);
        return Some((*kind, entry.label));
    }
    if !plan.hop.to_peer {
        return None;
    }
    let host_pair = narrowest(window).host_pair().downstream();
    let everything = (total_len + Label::LEN <= link_mtu).then_some(FlowId::TYPE0);
    [host_pair, everything].into_iter().flatten().find_map(|flow| {
        let entry = flows.get(plan.hop.port, &flow)?;
        entry.usage.count(total_len);
        Some((flow.kind(), entry.label))
    })
}

/// The type is a constant, so that each encapsulation compiles to a few fixed moves.
#[inline(always)]
fn push<const TYPE: u8>(
    window: &mut Window,
    frame: &mut Frame,
    link_header: [u8; ethernet::HEADER_LEN],
    label: Label,
) -> Option<Counter> {
    let kind = FlowType::from_code(TYPE)?;
    let saved = encapsulation::bytes_saved(kind);
    match kind {
        FlowType::Type0 => decrement_ttl(window),
        // The TTL is not sent: it is in the next link's flow identifier.
        _ => encapsulation::compress(kind, &mut window[BODY..]).ok()?,
    }
    *field_mut(window, HEADROOM + saved - Label::LEN) = link_header;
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
