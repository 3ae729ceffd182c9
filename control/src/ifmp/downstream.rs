//! The downstream role: labels that this node hands out, refreshes and takes back.
//!
//! ```text
//! Installing ─► Redirected ─┬─ idle for a lifetime ─► Expired ──┬─► the label rests
//!                           └─► Reclaiming ─────────► Released ─┘
//! ```
//!
//! The engines have a label before its Redirect is sent, and keep it until its last frame can
//! have arrived.

use std::time::Duration;

use ahash::RandomState;
use dataplane::{Command, CutThrough, PortId, Reading, Tick, UsageKey};
use shim_atm::{FlowId, FlowType, Label, LabelRange};

use super::bindings::{Bindings, Millis};
use super::context::Context;
use super::message::{Body, Element};
use super::waitlist::Waitlist;
use crate::counter::Counter;
use crate::journal::FlowLabel;
use crate::labels::Allocator;
use crate::outbox::{Change, Index, Outbox, ReadReason, Reader, Side};
use crate::{LabelTimes, Time, WORK_LIMIT};

/// Section 4.1's one second between Redirects for a flow, with a margin for scheduling.
const MIN_REDIRECT_INTERVAL: Duration = Duration::from_millis(1020);
/// In seconds. A Redirect for less would run out before that interval allowed its refresh.
const MIN_LIFETIME: u16 = 2;
const RECLAIM_INTERVAL: Duration = Duration::from_secs(1);
const RECLAIM_TRIES: u8 = 3;
/// How long a label stays bound after its Reclaim Ack, which bypasses the receive rings and so can
/// arrive before the last frames.
const RELEASE_DELAY: Duration = MIN_REDIRECT_INTERVAL;
/// Labels looked at in one search for the least recently used.
const IDLE_SCAN_SIZE: Index = 2048;

#[derive(Debug)]
pub(crate) struct Downstream {
    bindings: Bindings<Lease>,
    labels: Allocator,
    waitlist: Waitlist,
    /// The lifetime of a Redirect, in seconds.
    lifetime: u16,
    rest: Duration,
    reclaiming: usize,
    /// Labels being reclaimed or released that are within the range, and so will be free again.
    returning: usize,
    scan_cursor: Index,
    /// A flow has had to wait for a label, at some time.
    pub(crate) has_run_out: bool,
}

#[derive(Debug)]
struct Lease {
    phase: Phase,
    redirected_at: Option<Millis>,
    /// When the last Redirect's lifetime ends.
    expires: Millis,
    /// The label's count when it was last read.
    packets: u64,
    cut: CutThrough,
    bound_at: Millis,
    /// When the flow was last reported to arrive without the label, in spite of a Redirect.
    unlabelled_at: Tick,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Installing,
    Redirected,
    /// The lifetime has ended here. The peer may still use the label if its Redirect was delayed.
    Expired,
    Reclaiming {
        tries: u8,
    },
    /// `wanted`: the flow has earned a new label in the meantime.
    Released {
        wanted: bool,
    },
}

impl Downstream {
    pub(crate) fn new(hasher: RandomState, rest: Duration, after_crash: bool) -> Self {
        Self {
            bindings: Bindings::new(hasher),
            labels: Allocator::new(rest, after_crash),
            waitlist: Waitlist::default(),
            lifetime: MIN_LIFETIME,
            rest,
            reclaiming: 0,
            returning: 0,
            scan_cursor: 0,
            has_run_out: false,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.bindings.len()
    }

    pub(crate) fn end(&self) -> Index {
        self.bindings.end()
    }

    pub(crate) fn range(&self) -> Option<LabelRange> {
        self.labels.range()
    }

    pub(crate) fn awaits_acks(&self) -> bool {
        self.reclaiming > 0
    }

    pub(crate) fn returning(&self) -> usize {
        self.returning
    }

    pub(crate) fn knows(&self, label: Label) -> bool {
        self.bindings.find_label(label).is_some()
    }

    pub(crate) fn shrink(&mut self, now: Time) {
        self.bindings.shrink();
        self.labels.shrink(now);
    }

    pub(crate) fn find(&self, flow: &FlowId) -> Option<Index> {
        self.bindings.find_flow(flow)
    }

    /// The binding's flow, unless its label has been released.
    pub(crate) fn joinable(&self, index: Index) -> Option<FlowId> {
        let binding = self.bindings.get(index)?;
        (!matches!(binding.state.phase, Phase::Released { .. })).then_some(binding.flow)
    }

    /// A binding that the peer is believed to hold.
    pub(crate) fn in_force(&self, index: Index) -> Option<(FlowId, Label, CutThrough)> {
        let binding = self.bindings.get(index)?;
        matches!(binding.state.phase, Phase::Redirected | Phase::Reclaiming { .. }).then_some((
            binding.flow,
            binding.label,
            binding.state.cut,
        ))
    }

    /// The binding's label, in any phase.
    pub(crate) fn label(&self, index: Index) -> Option<Label> {
        Some(self.bindings.get(index)?.label)
    }

    pub(crate) fn times(&self, label: Label) -> Option<(FlowId, LabelTimes)> {
        let binding = self.bindings.get(self.bindings.find_label(label)?)?;
        let Lease { bound_at, expires, unlabelled_at, .. } = binding.state;
        let (bound_at, expires) = (bound_at.time(), expires.time());
        Some((binding.flow, LabelTimes { bound_at, expires, unlabelled_at }))
    }

    pub(crate) fn set_lifetime(&mut self, seconds: u16) {
        self.lifetime = seconds.max(MIN_LIFETIME);
    }

    pub(crate) fn set_cut(
        &mut self,
        index: Index,
        cut: CutThrough,
        port: PortId,
        out: &mut Outbox,
    ) {
        if let Some(binding) = self.bindings.get_mut(index)
            && std::mem::replace(&mut binding.state.cut, cut) != cut
        {
            out.commands.push_back(Command::Join { port, label: binding.label, cut });
        }
    }

    /// Labels outside the new range are reclaimed.
    pub(crate) fn set_range(&mut self, range: Option<LabelRange>, cx: &mut Context<'_>) {
        for index in self.narrow_to(range) {
            self.reclaim(index, cx);
        }
    }

    /// Section 4.4: the peer has refused the labels outside `range`, so their flows get others.
    /// The refused ones stay bound for a while, so each new one needs `room`.
    pub(crate) fn handle_label_range(
        &mut self,
        range: Option<LabelRange>,
        room: usize,
        cx: &mut Context<'_>,
    ) {
        let limit = self.len() + room;
        for index in self.narrow_to(range) {
            let Some(binding) = self.bindings.get(index) else { continue };
            let (flow, Lease { phase, redirected_at, expires, .. }) =
                (binding.flow, &binding.state);
            let (redirected_at, expires) = (*redirected_at, expires.time());
            if matches!(phase, Phase::Installing | Phase::Redirected | Phase::Expired) {
                self.bindings.unlink_flow(index);
                self.release(index, expires + self.rest, cx);
                match self.len() < limit {
                    true => self.bind_or_wait(flow, redirected_at, cx),
                    false => cx.out.refuse(Side::Incoming, flow),
                }
            }
        }
    }

    /// The flow arrives without its own label. `has_room`: the node is below `max-flows`.
    pub(crate) fn request(&mut self, flow: FlowId, has_room: bool, cx: &mut Context<'_>) {
        let Some(index) = self.find(&flow) else {
            match has_room {
                true => self.bind_or_wait(flow, None, cx),
                false => cx.out.refuse(Side::Incoming, flow),
            }
            return;
        };
        let Some(binding) = self.bindings.get_mut(index) else { return };
        match &mut binding.state.phase {
            // The last Redirect was lost, or has run out.
            Phase::Redirected | Phase::Expired => {
                binding.state.unlabelled_at = Tick::at(cx.now);
                self.redirect(index, cx);
            }
            Phase::Released { wanted } => *wanted = true,
            Phase::Installing | Phase::Reclaiming { .. } => {}
        }
    }

    /// Reclaims one label, or all. Returns how many.
    pub(crate) fn reclaim_labels(&mut self, only: Option<Label>, cx: &mut Context<'_>) -> usize {
        self.waitlist = Waitlist::default();
        match only {
            Some(label) => {
                self.bindings.find_label(label).is_some_and(|index| self.reclaim(index, cx)).into()
            }
            None => (0..self.end()).filter(|&index| self.reclaim(index, cx)).count(),
        }
    }

    /// Section 4.3. The flow decides; the label may differ.
    pub(crate) fn handle_reclaim_ack(&mut self, elements: &[Element], cx: &mut Context<'_>) {
        for element in elements {
            if let Some(index) = self.find(&element.flow)
                && let Some(Phase::Reclaiming { tries }) = self.phase(index)
            {
                cx.out.counters[Counter::ReclaimsAcknowledged] += 1;
                // A repeated Reclaim may get a second Ack, which must not match a later Reclaim.
                let delay =
                    if tries > 1 { RELEASE_DELAY.max(2 * self.rest) } else { RELEASE_DELAY };
                self.release(index, cx.now + delay, cx);
            }
        }
    }

    /// Every engine has the label, so its Redirect may leave.
    pub(crate) fn handle_installed(&mut self, index: Index, label: Label, cx: &mut Context<'_>) {
        let binding = self.bindings.get(index).filter(|binding| binding.label == label);
        if binding.is_some_and(|binding| binding.state.phase == Phase::Installing) {
            self.redirect(index, cx);
        }
    }

    pub(crate) fn handle_reading(
        &mut self,
        reason: ReadReason,
        reading: Reading,
        cx: &mut Context<'_>,
    ) {
        let (ReadReason::Activity(label) | ReadReason::IdleScan(label)) = reason else {
            return self.reclaim_least_recently_used(cx);
        };
        let Some(index) = self.bindings.find_label(label) else { return };
        let Some(binding) = self.bindings.get_mut(index) else { return };
        let (lease, is_type0) = (&mut binding.state, binding.flow.kind() == FlowType::Type0);
        match (reason, lease.phase) {
            (ReadReason::Activity(_), Phase::Redirected) => {
                let before = std::mem::replace(&mut lease.packets, reading.usage.packets);
                let expires = lease.expires.time();
                if is_type0 || before != reading.usage.packets {
                    self.redirect(index, cx);
                } else if cx.now < expires {
                    self.bindings.schedule(index, expires.min(cx.now + self.refresh_interval()));
                } else {
                    self.enter(index, Phase::Expired, expires + self.rest);
                }
            }
            (ReadReason::IdleScan(_), Phase::Redirected) if !is_type0 => {
                let created = lease.redirected_at.filter(|_| reading.usage.packets == 0);
                let used_at = created.map_or(reading.used_at, |at| Tick::at(at.time()));
                self.waitlist.note_use(label, used_at, cx.now);
            }
            _ => {}
        }
    }

    /// `room` is the number of further bindings that the node may hold.
    pub(crate) fn handle_timeout(&mut self, room: usize, cx: &mut Context<'_>) {
        let limit = self.len() + room;
        for _ in 0..WORK_LIMIT {
            let Some(index) = self.bindings.pop_due(cx.now) else { break };
            let Some(binding) = self.bindings.get(index) else { continue };
            let (label, expires) = (binding.label, binding.state.expires.time());
            match binding.state.phase {
                Phase::Installing => self.redirect(index, cx),
                Phase::Redirected => {
                    read(ReadReason::Activity(label), UsageKey::In(cx.port, label), cx)
                }
                Phase::Reclaiming { tries } if tries < RECLAIM_TRIES => {
                    self.send_reclaim(index, tries + 1, cx);
                }
                Phase::Reclaiming { .. } => {
                    let safe = (expires + self.rest).max(cx.now + 2 * self.rest);
                    self.release(index, safe, cx);
                }
                Phase::Expired | Phase::Released { .. } => self.unbind(index, cx),
            }
        }
        if let Some(waiting) = self.waitlist.take_waiting(cx.now) {
            for (flow, since) in waiting {
                if self.len() < limit && self.find(&flow).is_none() && !self.bind(flow, None, cx) {
                    self.waitlist.wait(flow, since);
                }
            }
            self.scan_for_idle_labels(cx);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.bindings.next_deadline().into_iter().chain(self.waitlist.poll_timeout()).min()
    }

    pub(crate) fn handle_established(&mut self, now: Time) {
        self.labels.end_quarantine(now);
    }

    /// Removes every binding when the adjacency is lost.
    pub(crate) fn clear(&mut self, port: PortId, out: &mut Outbox) {
        for (index, binding) in self.bindings.take_all() {
            let label = FlowLabel::incoming(port, binding.flow, binding.label);
            out.note_unbound(label, binding.state.bound_at.time());
            out.changes.push(Change::Unlabelled(port, index, binding.flow.destination()));
            out.commands.push_back(Command::UnbindIn { port, label: binding.label });
            self.labels.quarantine(binding.label);
        }
        (self.reclaiming, self.returning, self.waitlist) = (0, 0, Waitlist::default());
    }

    fn bind_or_wait(&mut self, flow: FlowId, redirected_at: Option<Millis>, cx: &mut Context<'_>) {
        if !self.bind(flow, redirected_at, cx) {
            // Without a range the link is not ready for labels, which is no shortage.
            if self.range().is_some() {
                cx.out.counters[Counter::LabelsExhausted] += 1;
                self.has_run_out = true;
            }
            self.waitlist.wait(flow, cx.now);
        }
    }

    /// False if no label is free.
    fn bind(&mut self, flow: FlowId, redirected_at: Option<Millis>, cx: &mut Context<'_>) -> bool {
        let Some(label) = self.labels.allocate(cx.now) else { return false };
        let (phase, expires) = (Phase::Installing, Millis::ceil(cx.now));
        let lease = Lease {
            phase,
            redirected_at,
            expires,
            packets: 0,
            cut: CutThrough::default(),
            bound_at: expires,
            unlabelled_at: Tick(0),
        };
        let index = self.bindings.insert(flow, label, lease);
        cx.out.commands.push_back(Command::BindIn { port: cx.port, label, flow });
        cx.out.journal.note_bound(FlowLabel::incoming(cx.port, flow, label));
        cx.out.changes.push(Change::Labelled(cx.port, index));
        cx.out.counters[Counter::FlowsSetUp] += 1;
        cx.out.note_installing(cx.port, index, label);
        true
    }

    /// Until `deadline`, a late frame with the label is still popped and routed.
    fn release(&mut self, index: Index, deadline: Time, cx: &mut Context<'_>) {
        self.set_cut(index, CutThrough::default(), cx.port, cx.out);
        self.enter(index, Phase::Released { wanted: false }, deadline);
    }

    fn unbind(&mut self, index: Index, cx: &mut Context<'_>) {
        let phase = self.phase(index);
        self.adjust_counts(index, -1);
        let Some(binding) = self.bindings.remove(index) else { return };
        let label = FlowLabel::incoming(cx.port, binding.flow, binding.label);
        cx.out.note_unbound(label, binding.state.bound_at.time());
        cx.out.commands.push_back(Command::UnbindIn { port: cx.port, label: binding.label });
        cx.out.changes.push(Change::Unlabelled(cx.port, index, binding.flow.destination()));
        self.labels.release(binding.label, cx.now);
        if phase == Some(Phase::Released { wanted: true }) {
            self.waitlist.wait(binding.flow, cx.now);
        }
    }

    /// Sends a Redirect now if section 4.1's minimum allows; otherwise the next deadline does.
    fn redirect(&mut self, index: Index, cx: &mut Context<'_>) {
        let Some(binding) = self.bindings.get_mut(index) else { return };
        let lease = &mut binding.state;
        let earliest = lease.redirected_at.map(|at| at.time() + MIN_REDIRECT_INTERVAL);
        if let Some(earliest) = earliest.filter(|&earliest| cx.now < earliest) {
            return self.bindings.schedule(index, earliest);
        }
        let lifetime = self.lifetime;
        lease.redirected_at = Some(Millis::ceil(cx.now));
        let expires = Millis::ceil(cx.now + Duration::from_secs(lifetime.into()));
        lease.expires = lease.expires.max(expires);
        let element = Element { flow: binding.flow, label: binding.label, lifetime };
        cx.link.send_element(Body::Redirect, element);
        cx.out.counters[Counter::RedirectsSent] += 1;
        self.enter(index, Phase::Redirected, cx.now + self.refresh_interval());
    }

    pub(crate) fn reclaim(&mut self, index: Index, cx: &mut Context<'_>) -> bool {
        let Some(binding) = self.bindings.get(index) else { return false };
        let (phase, expires) = (binding.state.phase, binding.state.expires.time());
        match phase {
            Phase::Redirected => self.send_reclaim(index, 1, cx),
            Phase::Installing | Phase::Expired => self.release(index, expires + self.rest, cx),
            Phase::Reclaiming { .. } | Phase::Released { .. } => {}
        }
        phase == Phase::Redirected
    }

    fn send_reclaim(&mut self, index: Index, tries: u8, cx: &mut Context<'_>) {
        let Some(binding) = self.bindings.get(index) else { return };
        let element = Element { flow: binding.flow, label: binding.label, lifetime: 0 };
        cx.link.send_element(Body::Reclaim, element);
        cx.out.counters[Counter::ReclaimsSent] += 1;
        self.enter(index, Phase::Reclaiming { tries }, cx.now + RECLAIM_INTERVAL);
    }

    /// How many labels to reclaim for waiting flows, beyond those that will be free anyway.
    fn deficit(&self) -> usize {
        self.waitlist.demand().saturating_sub(self.returning + self.labels.resting())
    }

    fn scan_for_idle_labels(&mut self, cx: &mut Context<'_>) {
        if self.deficit() == 0 {
            return;
        }
        for _ in 0..IDLE_SCAN_SIZE.min(self.end()) {
            self.scan_cursor = (self.scan_cursor + 1) % self.end();
            if let Some((_, label, _)) = self.in_force(self.scan_cursor) {
                read(ReadReason::IdleScan(label), UsageKey::In(cx.port, label), cx);
            }
        }
        read(ReadReason::IdleScanEnd, UsageKey::Nothing, cx);
    }

    fn reclaim_least_recently_used(&mut self, cx: &mut Context<'_>) {
        for label in self.waitlist.choose(self.deficit()) {
            if let Some(index) = self.bindings.find_label(label) {
                self.reclaim(index, cx);
            }
        }
    }

    /// Returns the bindings that the new range leaves out.
    fn narrow_to(&mut self, range: Option<LabelRange>) -> Vec<Index> {
        if self.labels.range() == range {
            return Vec::new();
        }
        self.labels.set_range(range);
        self.waitlist.hurry();
        (self.reclaiming, self.returning) = (0, 0);
        (0..self.end()).for_each(|index| self.adjust_counts(index, 1));
        let outside =
            |&index: &Index| self.bindings.get(index).is_some_and(|b| !self.labels.allows(b.label));
        (0..self.end()).filter(outside).collect()
    }

    fn refresh_interval(&self) -> Duration {
        (Duration::from_secs(self.lifetime.into()) / 3).max(MIN_REDIRECT_INTERVAL)
    }

    fn phase(&self, index: Index) -> Option<Phase> {
        self.bindings.get(index).map(|binding| binding.state.phase)
    }

    fn enter(&mut self, index: Index, phase: Phase, deadline: Time) {
        self.adjust_counts(index, -1);
        let Some(binding) = self.bindings.get_mut(index) else { return };
        binding.state.phase = phase;
        self.adjust_counts(index, 1);
        self.bindings.schedule(index, deadline);
    }

    /// Adds a binding to the counts that it belongs in, or takes it out.
    fn adjust_counts(&mut self, index: Index, step: isize) {
        let Some(binding) = self.bindings.get(index) else { return };
        match binding.state.phase {
            Phase::Reclaiming { .. } => {
                self.reclaiming = self.reclaiming.saturating_add_signed(step)
            }
            Phase::Released { .. } => {}
            Phase::Installing | Phase::Redirected | Phase::Expired => return,
        }
        if self.labels.allows(binding.label) {
            self.returning = self.returning.saturating_add_signed(step);
        }
    }
}

fn read(reason: ReadReason, key: UsageKey, cx: &mut Context<'_>) {
    cx.out.read(key, Reader::Ifmp(cx.port, reason));
}
