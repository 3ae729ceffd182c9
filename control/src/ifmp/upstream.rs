//! The upstream role: labels that the peer has asked us to put on flows (RFC 1953, 4.1 and 4.2).

use std::collections::VecDeque;
use std::time::Duration;

use ahash::RandomState;
use dataplane::{Command, PortId, Tick};
use shim_atm::{FlowId, FlowType, Label, LabelRange, ipv4};

use super::bindings::{Binding, Bindings, Millis};
use super::context::Context;
use super::link::Link;
use super::message::{Body, Element};
use crate::counter::Counter;
use crate::journal::FlowLabel;
use crate::outbox::{Change, Index, Outbox, Side};
use crate::{LabelTimes, Time, WORK_LIMIT};

/// Reclaim messages whose answers can wait for a blocked port. The peer repeats any others.
const MAX_WAITING_ACKS: usize = 1 << 14;
/// A binding ends this long before its lifetime does. The engines stop using every label at the end
/// of the earliest lifetime, so they must have heard by then that its binding is gone.
pub(crate) const EARLY_EXPIRY: Duration = Duration::from_millis(100);
/// The table rounds deadlines up to this.
const ROUNDING: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(crate) struct Upstream {
    /// A binding's deadline is [`EARLY_EXPIRY`] before the end of its lifetime, and its state is
    /// when it was made.
    bindings: Bindings<Millis>,
    /// Reclaim Acks not yet sent, each with the ticket of the drain that it waits for.
    acks: VecDeque<(u64, Vec<Element>)>,
    /// False while labelled frames may not cross the link. The engines then have no binding.
    in_use: bool,
}

impl Upstream {
    pub(crate) fn new(hasher: RandomState) -> Self {
        Self { bindings: Bindings::new(hasher), acks: VecDeque::new(), in_use: true }
    }

    pub(crate) fn len(&self) -> usize {
        self.bindings.len()
    }

    pub(crate) fn end(&self) -> Index {
        self.bindings.end()
    }

    pub(crate) fn get(&self, index: Index) -> Option<(FlowId, Label)> {
        let binding = self.bindings.get(index).filter(|_| self.in_use)?;
        Some((binding.flow, binding.label))
    }

    pub(crate) fn label(&self, flow: &FlowId) -> Option<Label> {
        Some(self.get(self.bindings.find_flow(flow)?)?.1)
    }

    pub(crate) fn times(&self, label: Label) -> Option<LabelTimes> {
        let binding = self.bindings.get(self.bindings.find_label(label)?)?;
        let (bound_at, expires) = (binding.state.time(), binding.deadline.time());
        Some(LabelTimes { bound_at, expires, unlabelled_at: Tick(0) })
    }

    /// The end of the earliest lifetime, or the time at which the peer could give us up.
    pub(crate) fn label_deadline(&self, link: &Link) -> Option<Time> {
        let expiry = self.bindings.next_deadline().filter(|_| self.in_use)?;
        Some(link.trusted_until().min(expiry + EARLY_EXPIRY - ROUNDING))
    }

    /// Gives the engines all the bindings, or takes them all away. Their lifetimes run on.
    pub(crate) fn set_in_use(&mut self, in_use: bool, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.in_use, in_use) == in_use {
            return;
        }
        self.label_deadline(cx.link).into_iter().for_each(|end| cx.out.limit_labels(end));
        for binding in (0..self.end()).filter_map(|index| self.bindings.get(index)) {
            match in_use {
                true => announce_bound(binding.flow, binding.label, cx.port, cx.out),
                false => announce_unbound(binding, cx.port, cx.out),
            }
        }
    }

    /// Ends a binding without telling the peer. Returns whether there was one.
    pub(crate) fn forget(&mut self, flow: &FlowId, cx: &mut Context<'_>) -> bool {
        self.bindings
            .find_flow(flow)
            .and_then(|index| self.unbind(index, cx.port, cx.out))
            .is_some()
    }

    pub(crate) fn shrink(&mut self) {
        self.bindings.shrink();
        self.acks.shrink_to_fit();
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
        for (_, binding) in self.bindings.take_all().filter(|_| self.in_use) {
            announce_unbound(&binding, port, out);
        }
    }

    fn redirect(
        &mut self,
        &Element { flow, label, lifetime }: &Element,
        range: LabelRange,
        limit: usize,
        cx: &mut Context<'_>,
    ) -> Result<(), Counter> {
        // The lifetime began when the Redirect arrived, however long it then waited to be read.
        let end = cx.arrived + Duration::from_secs(lifetime.into());
        let expiry = end.saturating_sub(EARLY_EXPIRY);
        if self.in_use && cx.now < expiry {
            cx.out.limit_labels(end.min(cx.link.trusted_until()));
        }
        let index = match (self.bindings.find_flow(&flow), self.bindings.find_label(label)) {
            // The peer has replaced the flow's earlier label, so that one ends too.
            (by_flow, _) if !range.contains(label) => {
                by_flow.and_then(|index| self.unbind(index, cx.port, cx.out));
                return Err(Counter::RedirectsOutOfRange);
            }
            (Some(by_flow), Some(by_label)) if by_flow == by_label => by_flow,
            (None, None) if !can_match(&flow) => return Err(Counter::RedirectsUnusable),
            (None, None) if expiry <= cx.now => return Err(Counter::RedirectsLate),
            (None, None) if self.len() >= limit => {
                cx.out.refuse(Side::Outgoing, flow);
                return Ok(());
            }
            (None, None) => {
                if self.in_use {
                    announce_bound(flow, label, cx.port, cx.out);
                }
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
        self.bindings.schedule(index, expiry);
        Ok(())
    }

    fn unbind(&mut self, index: Index, port: PortId, out: &mut Outbox) -> Option<Label> {
        let binding = self.bindings.remove(index)?;
        if self.in_use {
            announce_unbound(&binding, port, out);
        }
        Some(binding.label)
    }
}

fn announce_bound(flow: FlowId, label: Label, port: PortId, out: &mut Outbox) {
    out.commands.push_back(Command::BindOut { port, flow, label });
    out.changes.push(Change::Bound(flow));
    out.journal.note_bound(FlowLabel::outgoing(port, flow, label));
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
