//! Datagrams that no decision covers: validate, route, and classify.

use shim_atm::ipv4::{self, Header};
use shim_atm::{FlowId, FlowType, Framing, OutLabel, ethernet};

use super::gate::Segment;
use super::push::{decrement_ttl, push};
use super::{BODY, Pipeline, field, ingress};
use crate::command::Report;
use crate::counter::Counter;
use crate::engine::fib::{Adjacency, Decision};
use crate::frame::{Backend, Frame, Window};

const DHCP_CLIENT_PORT: u16 = 68;
/// The ICMP types that quote a datagram: Destination Unreachable, Source Quench, Redirect, Time
/// Exceeded and Parameter Problem.
const ICMP_ERRORS: [u8; 5] = [3, 4, 5, 11, 12];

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
            Ok(Some((to, decision))) => {
                self.detect(&frame, popped);
                self.emit(&to, &to, Some(decision), frame, popped);
            }
            Ok(None) => self.replicate_datagram(frame, popped),
            Err(Refusal::HandToKernel(reason)) => self.hand_to_kernel(frame, reason),
            Err(Refusal::Drop(reason)) => self.discard(frame, reason),
        }
    }

    /// `None` for a multicast datagram.
    #[inline(always)]
    fn next_hop(&mut self, frame: &Frame) -> Result<Option<(Adjacency, Decision)>, Refusal> {
        let window = &*self.backend.window(frame);
        let header = Header(field(window, BODY));
        validate(header, frame.size() - ethernet::HEADER_LEN)?;
        let (flow, total_len) = (narrowest(window), header.total_len());
        if flow.destination().is_multicast() {
            return match self.gate {
                None => Ok(None),
                Some(_) => Err(Refusal::HandToKernel(Counter::ToKernelUnjudged)),
            };
        }
        if is_for_dhcp_client(&flow) {
            return Err(Refusal::HandToKernel(Counter::ToKernelProtocol));
        }
        if ingress::destination(window).is_multicast() {
            return Err(Refusal::HandToKernel(Counter::ToKernelLocal));
        }
        let fib = &self.engine.fib;
        // Linux chooses an ICMP error's path by the datagram that it quotes.
        if is_icmp_error(header.protocol(), total_len, window[BODY + ipv4::HEADER_LEN])
            && fib.router.is_chosen_by_linux(flow.destination())
        {
            return Err(Refusal::HandToKernel(Counter::ToKernelMultipath));
        }
        let next_hop = match fib.router.next_hop(self.port, &flow) {
            Ok(next_hop) => next_hop,
            Err(reason) => {
                if reason == Counter::ToKernelMultipath {
                    self.ask_for_path(&flow);
                }
                return Err(Refusal::HandToKernel(reason));
            }
        };
        let segment = Segment { start: BODY + ipv4::HEADER_LEN, total_len };
        let decision = fib.decision(next_hop);
        let to = fib.adjacency(decision.adjacency).copied().unwrap_or_default();
        if to.watched {
            self.report_use(decision.adjacency);
        }
        if !to.is_resolved {
            Err(Refusal::HandToKernel(Counter::ToKernelNoNeighbour))
        } else if flow.ttl() <= 1 {
            Err(Refusal::HandToKernel(Counter::ToKernelTtl))
        } else if total_len > decision.mtu.into() {
            Err(Refusal::HandToKernel(Counter::ToKernelTooBig))
        } else if self.gate.is_some() && !self.is_admitted(frame, &flow, segment, &to) {
            Err(Refusal::HandToKernel(Counter::ToKernelUnjudged))
        } else {
            Ok(Some((to, decision)))
        }
    }

    #[cold]
    fn ask_for_path(&mut self, flow: &FlowId) {
        if self.engine.detector.wants_path(flow, self.now, &mut self.engine.counters) {
            let (source, destination) = (flow.source(), flow.destination());
            self.report(Report::PathWanted { port: self.port, source, destination });
        }
    }

    /// Counts the datagram toward a label, if it came from the peer.
    #[inline(always)]
    pub(super) fn detect(&mut self, frame: &Frame, popped: Option<FlowType>) {
        let window = &*self.backend.window(frame);
        let port = self.port;
        if self.engine.fib.router.port(port).peer == Some(ingress::source(window))
            && popped != Some(FlowType::Type1)
            && let Some(flow) = self.engine.detector.observe(
                port,
                narrowest(window),
                popped,
                self.now,
                &mut self.engine.counters,
            )
        {
            self.report(Report::Flow { port, flow });
        }
    }

    /// Sends a datagram to `labelled` if that has asked for a label, and otherwise to `plain`.
    /// The two differ only for multicast, which has no `decision`.
    #[inline(always)]
    pub(super) fn emit(
        &mut self,
        labelled: &Adjacency,
        plain: &Adjacency,
        decision: Option<Decision>,
        mut frame: Frame,
        popped: Option<FlowType>,
    ) {
        if labelled.is_peer && !self.may_label {
            self.count(Counter::LabelsOverdue);
        }
        let may_label = labelled.is_peer && self.may_label;
        let binding = may_label.then(|| self.classify(&frame, labelled, decision)).flatten();
        let window = self.backend.window(&frame);
        let header = Header(field(window, BODY));
        let destination = header.destination();
        frame.truncate(ethernet::HEADER_LEN + header.total_len());
        if let Some((kind, label)) = binding {
            push(kind, window, &mut frame, labelled, label);
            self.transmit(labelled.port, frame, destination, Some(Counter::Pushed));
        } else {
            decrement_ttl(window);
            let action = popped.is_none().then_some(Counter::Routed);
            self.transmit_plain(plain, frame, destination, action);
        }
    }

    /// Finds and counts the most specific binding: Type 1, then Type 2, then Type 0. A Type 1
    /// binding keeps the decision, so that the flow's later packets need no routing.
    #[inline(always)]
    fn classify(
        &mut self,
        frame: &Frame,
        to: &Adjacency,
        decision: Option<Decision>,
    ) -> Option<(FlowType, OutLabel)> {
        let (window, flows) = (&*self.backend.window(frame), &mut self.engine.flows);
        let (narrowest, total_len) =
            (narrowest(window).downstream()?, Header(field(window, BODY)).total_len());
        if narrowest.kind() == FlowType::Type1
            && let Some(entry) = flows.get(to.port, &narrowest)
        {
            entry.decide(self.port, decision);
            entry.usage.count(total_len);
            return Some((FlowType::Type1, entry.label));
        }
        let mut wider = |flow: FlowId| {
            let entry = flows.get(to.port, &flow)?;
            entry.usage.count(total_len);
            Some((flow.kind(), entry.label))
        };
        let takes_type0 = to.framing.carries(FlowType::Type0)
            && Framing::EtherType.body_len(FlowType::Type0, total_len) <= to.link_mtu.into();
        wider(narrowest.host_pair()).or_else(|| takes_type0.then(|| wider(FlowId::TYPE0))?)
    }
}

/// A DHCP client on this host reads its offer from a packet socket, before it has the address.
#[inline(always)]
pub(super) fn is_for_dhcp_client(flow: &FlowId) -> bool {
    flow.protocol() == ipv4::UDP && flow.destination_port() == DHCP_CLIENT_PORT
}

/// `first_byte` is the one after the IP header, which is stale if the datagram ends there.
#[inline(always)]
pub(super) fn is_icmp_error(protocol: u8, total_len: usize, first_byte: u8) -> bool {
    protocol == ipv4::ICMP && total_len > ipv4::HEADER_LEN && ICMP_ERRORS.contains(&first_byte)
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
    } else if !header.is_checksum_right() {
        Err(Refusal::Drop(Counter::DropBadChecksum))
    } else if header.total_len() < ipv4::HEADER_LEN {
        Err(Refusal::Drop(Counter::DropBadHeader))
    } else if matches!(header.protocol(), ipv4::IFMP | ipv4::FANP) {
        Err(Refusal::HandToKernel(Counter::ToKernelProtocol))
    } else {
        Ok(())
    }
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
