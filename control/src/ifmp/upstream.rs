//! The upstream role: labels that the peer has asked us to put on flows (RFC 1953, 4.1 and 4.2).

use std::collections::VecDeque;
use std::time::Duration;

use ahash::RandomState;
use dataplane::{Command, PortId, Tick};
use shim_atm::{FlowId, FlowType, Label, LabelRange, ipv4};

use super::bindings::{Binding, Bindings, Millis};
use super::context::Context;
use super::message::{Body, Element};
use crate::counter::Counter;
use crate::journal::FlowLabel;
use crate::outbox::{Change, Index, Outbox};
use crate::{LabelTimes, Time, WORK_LIMIT};

/// Reclaim messages whose answers can wait for a blocked port. The peer repeats any others.
const MAX_WAITING_ACKS: usize = 1 << 14;

#[derive(Debug)]
pub(crate) struct Upstream {
    /// A binding's deadline is the end of its lifetime, and its state is when it was made.
    bindings: Bindings<Millis>,
    /// Reclaim Acks not yet sent, each with the ticket of the drain that it waits for.
    acks: VecDeque<(u64, Vec<Element>)>,
}

impl Upstream {
    pub(crate) fn new(hasher: RandomState) -> Self {
        Self { bindings: Bindings::new(hasher), acks: VecDeque::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.bindings.len()
    }

    pub(crate) fn end(&self) -> Index {
        self.bindings.end()
    }

    pub(crate) fn get(&self, index: Index) -> Option<(FlowId, Label)> {
        self.bindings.get(index).map(|binding| (binding.flow, binding.label))
    }

    pub(crate) fn label(&self, flow: &FlowId) -> Option<Label> {
        Some(self.get(self.bindings.find_flow(flow)?)?.1)
    }

    pub(crate) fn times(&self, label: Label) -> Option<LabelTimes> {
        let binding = self.bindings.get(self.bindings.find_label(label)?)?;
        let (bound_at, expires) = (binding.state.time(), binding.deadline.time());
        Some(LabelTimes { bound_at, expires, unlabelled_at: Tick(0) })
    }

    /// Section 4.1. `room` is the number of further bindings that the node may hold.
    pub(crate) fn handle_redirect(
        &mut self,
        elements: &[Element],
        range: LabelRange,
        room: usize,
        cx: &mut Context<'_>,
    ) {
        let limit = self.len() + room;
        for element in elements {
            cx.out.counters[Counter::RedirectsReceived] += 1;
            if let Err(reason) = self.redirect(element, range, limit, cx) {
                cx.out.counters[reason] += 1;
            }
        }
        if elements.iter().any(|element| !range.contains(element.label)) {
            cx.link.send_error(Body::LabelRange(range), cx.now, &mut cx.out.counters);
        }
    }

    /// Section 4.2. The answer waits until the last frame with each label has left.
    pub(crate) fn handle_reclaim(&mut self, mut elements: Vec<Element>, cx: &mut Context<'_>) {
        for element in &mut elements {
            cx.out.counters[Counter::ReclaimsReceived] += 1;
            let known = self.bindings.find_flow(&element.flow);
            if let Some(actual) = known.and_then(|index| self.unbind(index, cx.port, cx.out)) {
                element.label = actual;
            }
        }
        if self.acks.len() < MAX_WAITING_ACKS {
            self.acks.push_back((cx.out.drain(cx.port), elements));
        }
    }

    pub(crate) fn handle_drained(&mut self, ticket: u64, cx: &mut Context<'_>) {
        while let Some((_, elements)) = self.acks.pop_front_if(|(needed, _)| *needed <= ticket) {
            elements.into_iter().for_each(|ack| cx.link.send_element(Body::ReclaimAck, ack));
        }
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        for _ in 0..WORK_LIMIT {
            let Some(index) = self.bindings.pop_due(cx.now) else { break };
            self.unbind(index, cx.port, cx.out);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.bindings.next_deadline()
    }

    pub(crate) fn clear(&mut self, port: PortId, out: &mut Outbox) {
        self.acks.clear();
        self.unbind_all(port, out);
    }

    pub(crate) fn unbind_all(&mut self, port: PortId, out: &mut Outbox) {
        self.bindings.take_all().for_each(|binding| announce_unbound(&binding, port, out));
    }

    fn redirect(
        &mut self,
        &Element { flow, label, lifetime }: &Element,
        range: LabelRange,
        limit: usize,
        cx: &mut Context<'_>,
    ) -> Result<(), Counter> {
        let index = match (self.bindings.find_flow(&flow), self.bindings.find_label(label)) {
            // The peer has replaced the flow's earlier label, so that one ends too.
            (by_flow, _) if !range.contains(label) => {
                by_flow.and_then(|index| self.unbind(index, cx.port, cx.out));
                return Err(Counter::RedirectsOutOfRange);
            }
            (Some(by_flow), Some(by_label)) if by_flow == by_label => by_flow,
            (None, None) if !can_match(&flow) => return Err(Counter::RedirectsUnusable),
            (None, None) if self.len() >= limit => return Err(Counter::FlowsOverLimit),
            (None, None) => {
                cx.out.commands.push_back(Command::BindOut { port: cx.port, flow, label });
                cx.out.changes.push(Change::Bound(flow));
                cx.out.journal.note_bound(FlowLabel::outgoing(cx.port, flow, label));
                self.bindings.insert(flow, label, Millis::ceil(cx.now))
            }
            // The RFC returns a flow with a second label to the default state. A label with a
            // second flow also shows that the two ends disagree, so it is treated the same way.
            (by_flow, by_label) => {
                for index in by_flow.into_iter().chain(by_label) {
                    self.unbind(index, cx.port, cx.out);
                }
                return Err(Counter::RedirectsConflicting);
            }
        };
        self.bindings.schedule(index, cx.now + Duration::from_secs(lifetime.into()));
        Ok(())
    }

    fn unbind(&mut self, index: Index, port: PortId, out: &mut Outbox) -> Option<Label> {
        let binding = self.bindings.remove(index)?;
        announce_unbound(&binding, port, out);
        Some(binding.label)
    }
}

fn announce_unbound(binding: &Binding<Millis>, port: PortId, out: &mut Outbox) {
    let flow = binding.flow;
    out.note_unbound(FlowLabel::outgoing(port, flow, binding.label), binding.state.time());
    out.commands.push_back(Command::UnbindOut { port, flow });
    out.changes.push(Change::Unbound(flow));
}

/// Datagrams with options go through Linux, and only TCP and UDP are classified by port.
fn can_match(flow: &FlowId) -> bool {
    let plain = flow.version_ihl() == ipv4::NO_OPTIONS && flow.ttl() > 0;
    match flow.kind() {
        FlowType::Type0 => true,
        FlowType::Type1 => plain && matches!(flow.protocol(), ipv4::TCP | ipv4::UDP),
        FlowType::Type2 => plain,
    }
}
