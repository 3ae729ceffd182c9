//! The protocols of one port, and how each affects the others.
//!
//! IFMP is here, its probes in `proving`, FANP in `discovery` and SFL in `measuring`.

mod discovery;
mod measuring;
mod proving;
mod shared;

use std::iter::from_fn;

use ahash::RandomState;
use dataplane::{PortId, Reading, Route, RoutingChange, RpFilter};
use ipnet::Ipv4Net;
use shim_atm::{FlowId, Label, LabelRange, Mac, ethernet, ipv4};

pub use measuring::MeasureError;
pub(super) use shared::Shared;

use super::Options;
use crate::config::{self, DefaultChannel, Fanp};
use crate::counter::Counter;
use crate::framing::Datagram;
use crate::ifmp::message::{Body, Element};
use crate::ifmp::{self, Context, Downstream, LinkEvent, ResetCause, Strays, Upstream};
use crate::outbox::{ReadReason, Side};
use crate::{Event, Time, fanp};

/// A port's configuration, and its state in Linux.
#[derive(Clone, Debug, PartialEq)]
pub struct PortSettings {
    pub config: config::PortConfig,
    /// It has a carrier, and the engines are attached to it.
    pub up: bool,
    pub mac: Mac,
    pub mtu: u16,
    /// The first is the source of our messages, and stays so for as long as it is among them.
    /// Without one, no protocol runs.
    pub addresses: Vec<Ipv4Net>,
    /// Linux's `forwarding` setting for the interface.
    pub forwarding: bool,
    /// Linux's `rp_filter` setting.
    pub rp_filter: RpFilter,
    /// Linux's `send_redirects` setting.
    pub send_redirects: bool,
}

pub(super) struct PortProtocols {
    pub(super) id: PortId,
    pub(super) settings: Option<PortSettings>,
    pub(super) link: Option<ifmp::Link>,
    pub(super) downstream: Downstream,
    pub(super) upstream: Upstream,
    pub(super) fanp: Option<fanp::Link>,
    sfl: Option<measuring::Sfl>,
    proving: proving::Proving,
    strays: Strays,
    /// From the peer's Label Range message.
    peer_range: LabelRange,
    share: fanp::Share,
    /// After an adjacency is lost, the ticket of the drain that lets IFMP send again.
    flushing: Option<u64>,
    /// The port is giving up its labels, in both directions, before its adjacency ends.
    withdrawing: bool,
}

impl PortProtocols {
    pub(super) fn new(id: PortId, hasher: &RandomState, options: &Options) -> Self {
        Self {
            id,
            settings: None,
            link: None,
            downstream: Downstream::new(hasher.clone(), options.label_rest, options.after_crash),
            upstream: Upstream::new(hasher.clone()),
            fanp: None,
            sfl: None,
            proving: proving::Proving::default(),
            strays: Strays::new(),
            peer_range: LabelRange::ALL,
            share: fanp::Share::NoAgreement,
            flushing: None,
            withdrawing: false,
        }
    }

    pub(super) fn name(&self) -> Option<&String> {
        Some(&self.settings.as_ref()?.config.name)
    }

    /// Restarts only the protocols that the difference concerns.
    pub(super) fn set_settings(&mut self, mut new: Option<PortSettings>, shared: &mut Shared<'_>) {
        if let (Some(old), Some(new)) = (&self.settings, &mut new) {
            let source = old.addresses.first().map(Ipv4Net::addr);
            new.addresses.sort_by_key(|net| Some(net.addr()) != source);
        }
        // The next interface to have this port's number starts afresh.
        let stays = self.settings.is_some() && new.is_some();
        self.withdrawing = shared.stopping || self.withdrawing && stays;
        let old = std::mem::replace(&mut self.settings, new.clone());
        let speaks = |settings: &PortSettings| settings.up && !settings.addresses.is_empty();
        let (old, new) = (old.filter(speaks), new.filter(speaks));

        let now = shared.now;
        let event = match (&mut self.link, new.as_ref().and_then(ifmp_interface)) {
            (Some(link), Some(interface)) => link.set_interface(interface, now),
            (None, Some(_)) if shared.stopping => None,
            (None, Some(interface)) => {
                let link = self.link.insert(ifmp::Link::new(interface, shared.rng.u64(..), now));
                if self.flushing.is_some() {
                    link.suspend();
                }
                None
            }
            (_, None) => self.end_link(shared),
        };
        self.handle_link_event(event, shared);
        self.update_fanp(old.as_ref(), new.as_ref(), shared);
        self.update_sfl(old.as_ref(), new.as_ref(), shared);
        self.publish(shared);
        self.configure_framing(shared);
        self.keep_type0(shared);
    }

    /// Reclaims the port's labels, and stops using the peer's. No frame is lost by that.
    pub(super) fn withdraw(&mut self, shared: &mut Shared<'_>) {
        if !std::mem::replace(&mut self.withdrawing, true) {
            self.upstream.unbind_all(self.id, shared.out);
            self.update_range(shared);
        }
    }

    /// Ends IFMP on the port of a node that is about to exit.
    pub(super) fn stop_ifmp(&mut self, shared: &mut Shared<'_>) {
        // Unlike a reset, this leaves late frames their labels.
        self.end_link(shared);
        self.restart_proving(shared);
    }

    fn end_link(&mut self, shared: &mut Shared<'_>) -> Option<LinkEvent> {
        let mut link = self.link.take()?;
        let event = link.reset(ResetCause::PortChanged, shared.now);
        if self.settings.as_ref().is_none_or(|settings| settings.up) {
            shared.out.frames.extend(from_fn(|| link.poll_reset()).map(|frame| (self.id, frame)));
        }
        event
    }

    pub(super) fn handle_frame(&mut self, frame: &[u8], shared: &mut Shared<'_>) {
        let Some(settings) = &self.settings else { return };
        let now = shared.now;
        if !frame
            .first_chunk()
            .map(|to| Mac(*to))
            .is_some_and(|to| to == settings.mac || to.is_multicast())
        {
            return;
        }
        if frame.get(ethernet::field::ETHER_TYPE) == Some(&ethernet::MPLS.to_be_bytes()) {
            return self.handle_sfl_frame(frame, shared);
        }
        match (Datagram::parse(frame), &mut self.link, &mut self.fanp) {
            (Some(datagram @ Datagram { protocol: ipv4::IFMP, .. }), Some(link), _) => {
                let event = link.handle_datagram(&datagram, now, &mut shared.out.counters);
                if let Some(address) = link.take_duplicate_address() {
                    shared.report(Event::DuplicateAddress { port: self.id, address });
                }
                self.handle_link_event(event, shared);
            }
            (Some(datagram @ Datagram { protocol: ipv4::FANP, .. }), _, Some(fanp)) => {
                fanp.handle_datagram(&datagram, now);
                self.poll_fanp(shared);
            }
            _ => {}
        }
    }

    pub(super) fn request(&mut self, flow: FlowId, shared: &mut Shared<'_>) {
        let has_room = shared.room_in > 0;
        if !self.withdrawing {
            self.with_roles(shared, |downstream, _, cx| downstream.request(flow, has_room, cx));
        }
    }

    /// A labelled frame from `sender` was dropped, because of its label or its sender.
    pub(super) fn handle_stray(&mut self, sender: Mac, label: Label, shared: &mut Shared<'_>) {
        let Some(link) = &mut self.link else { return };
        let is_told = if link.established_peer().is_some_and(|peer| peer.mac == sender) {
            // The label may have been handed out since the frame was dropped.
            !self.downstream.knows(label) && self.strays.disown(label, link, shared.now)
        } else {
            let syn = self.strays.challenge(sender, link, shared.now);
            syn.map(|frame| shared.out.frames.push_back((self.id, frame))).is_some()
        };
        shared.out.counters[Counter::StraysAnswered] += u64::from(is_told);
    }

    /// Ends an idle binding, to make room within `max-flows`.
    pub(super) fn evict(&mut self, side: Side, flow: &FlowId, shared: &mut Shared<'_>) {
        let is_ended = self.with_roles(shared, |downstream, upstream, cx| match side {
            Side::Incoming => downstream.find(flow).is_some_and(|at| downstream.reclaim(at, cx)),
            Side::Outgoing => upstream.forget(flow, cx),
        });
        shared.out.counters[Counter::FlowsEvicted] += u64::from(is_ended == Some(true));
    }

    /// The time from which the port's outgoing labels must not be used; `None` if it has none.
    pub(super) fn label_deadline(&self) -> Option<Time> {
        self.upstream.label_deadline(self.link.as_ref()?)
    }

    pub(super) fn reclaim(&mut self, label: Option<Label>, shared: &mut Shared<'_>) -> usize {
        self.with_roles(shared, |downstream, _, cx| downstream.reclaim_labels(label, cx))
            .unwrap_or(0)
    }

    pub(super) fn handle_reading(
        &mut self,
        reason: ReadReason,
        reading: Reading,
        shared: &mut Shared<'_>,
    ) {
        self.with_roles(shared, |downstream, _, cx| downstream.handle_reading(reason, reading, cx));
    }

    /// Takes the port's labels from the front of `Outbox::installing`, `limit` at most, and returns
    /// how many it took.
    pub(super) fn handle_installed(&mut self, limit: usize, shared: &mut Shared<'_>) -> usize {
        let ours = shared.out.installing.iter().take(limit).take_while(|each| each.0 == self.id);
        let count = ours.count();
        self.with_roles(shared, |downstream, _, cx| {
            for position in 0..count {
                let (_, index, label) = cx.out.installing[position];
                downstream.handle_installed(index, label, cx);
            }
        });
        shared.out.installing.drain(..count);
        count
    }

    pub(super) fn handle_drained(&mut self, ticket: u64, shared: &mut Shared<'_>) {
        if self.flushing.take_if(|needed| *needed <= ticket).is_some()
            && let Some(link) = &mut self.link
        {
            link.resume();
        }
        self.with_roles(shared, |_, upstream, cx| upstream.handle_drained(ticket, cx));
    }

    pub(super) fn handle_timeout(&mut self, shared: &mut Shared<'_>) {
        let (now, room) = (shared.now, shared.room_in);
        if let Some(link) = self.link.as_mut().filter(|link| link.poll_timeout() <= now) {
            let event = link.handle_timeout(now);
            self.handle_link_event(event, shared);
            self.keep_type0(shared);
        }
        self.handle_probe_timeout(shared);
        self.with_roles(shared, |downstream, upstream, cx| {
            downstream.handle_timeout(room, cx);
            upstream.handle_timeout(cx);
        });
        self.fanp.iter_mut().for_each(|fanp| fanp.handle_timeout(now));
        self.poll_fanp(shared);
        self.handle_sfl_timeout(shared);
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        let deadlines = [
            self.link.as_ref().map(ifmp::Link::poll_timeout),
            self.downstream.poll_timeout(),
            self.upstream.poll_timeout(),
            self.fanp.as_ref().and_then(fanp::Link::poll_timeout),
            self.poll_probe_timeout(),
            self.poll_sfl_timeout(),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub(super) fn peer(&self) -> Option<ifmp::Peer> {
        self.link.as_ref()?.established_peer()
    }

    fn handle_link_event(&mut self, event: Option<LinkEvent>, shared: &mut Shared<'_>) {
        let port = self.id;
        match event {
            None => {}
            Some(LinkEvent::Established(peer)) => {
                shared.report(Event::AdjacencyUp { port, peer: peer.address });
                self.publish(shared);
                let stale: Vec<_> = shared.routing.stale_on(port).collect();
                shared.routing.stale.extend(stale);
                self.downstream.handle_established(shared.now);
                self.restart_proving(shared);
                self.keep_type0(shared);
            }
            Some(LinkEvent::PeerMacChanged) => self.publish(shared),
            Some(LinkEvent::Lost(cause)) => {
                shared.report(Event::AdjacencyDown { port, cause });
                shared.out.counters[Counter::Resets] += 1;
                self.doubt_sfl_neighbour(shared);
                self.publish(shared);
                self.downstream.clear(port, shared.out);
                self.upstream.clear(port, shared.out);
                self.peer_range = LabelRange::ALL;
                self.restart_proving(shared);
                self.flushing = Some(shared.out.drain(port));
            }
            Some(LinkEvent::Received(body)) => self.handle_body(body, shared),
        }
    }

    fn handle_body(&mut self, mut body: Body, shared: &mut Shared<'_>) {
        if self.take_probes(&mut body, shared) {
            return;
        }
        if let Body::Redirect(elements) = &mut body {
            ignore_own_traffic(&mut elements.valid, shared);
        }
        let Some(link_range) = self.settings.as_ref().map(|s| s.config.labels) else { return };
        let (port, room_in, room_out) = (self.id, shared.room_in, shared.room_out);
        if let Body::LabelRange(range) = body
            && range.min <= range.max
            && std::mem::replace(&mut self.peer_range, range) != range
        {
            shared.report(Event::PeerLabelRange { port, range });
        }
        if let Body::Error(error) = body {
            shared.report(Event::PeerError { port, error });
        }
        let (own_range, withdrawing) = (self.own_range(), self.withdrawing);
        self.with_roles(shared, |downstream, upstream, cx| match body {
            Body::Redirect(_) if withdrawing => {}
            Body::Redirect(elements) => {
                upstream.handle_redirect(&elements.valid, link_range, room_out, cx)
            }
            Body::Reclaim(elements) => upstream.handle_reclaim(elements.valid, cx),
            Body::ReclaimAck(elements) => downstream.handle_reclaim_ack(&elements.valid, cx),
            Body::LabelRange(_) => {
                cx.out.counters[Counter::LabelRangesReceived] += 1;
                downstream.handle_label_range(own_range, room_in, cx);
            }
            Body::Error(_) => cx.out.counters[Counter::ErrorsReceived] += 1,
            Body::LaterVersion { .. } => cx.out.counters[Counter::DropMalformed] += 1,
        });
    }

    /// Tells the engines about the port.
    fn publish(&self, shared: &mut Shared<'_>) {
        let port = self.settings.as_ref().map(|settings| dataplane::PortState {
            up: settings.up,
            mac: settings.mac,
            mtu: settings.mtu,
            atm: settings.config.default_channel == DefaultChannel::Atm,
            peer: self.peer().map(|peer| peer.mac),
            forwarding: settings.forwarding,
            rp_filter: settings.rp_filter,
            send_redirects: settings.send_redirects,
        });
        let port = port.unwrap_or_default();
        if *shared.routing.router().port(self.id) != port {
            shared.routing.change(RoutingChange::Port(self.id, port));
        }
    }

    /// The labels that the configuration, the peer and FANP all let us hand out: none, once
    /// the port withdraws, or while labelled frames may not reach us.
    fn own_range(&self) -> Option<LabelRange> {
        let is_open = !self.withdrawing && self.may_hand_out_labels();
        let config = &self.settings.as_ref().filter(|_| is_open)?.config;
        let share = match self.share {
            fanp::Share::Half(half) => half,
            _ if config.fanp == Fanp::PointToPoint => return None,
            _ => LabelRange::ALL,
        };
        config.labels.intersection(self.peer_range)?.intersection(share)
    }

    fn update_range(&mut self, shared: &mut Shared<'_>) {
        let range = self.own_range();
        self.with_roles(shared, |downstream, _, cx| downstream.set_range(range, cx));
    }

    /// Requests or reclaims the Type 0 label, as `type0` says. Traffic plays no part.
    fn keep_type0(&mut self, shared: &mut Shared<'_>) {
        let wanted = self.settings.as_ref().is_some_and(|settings| settings.config.type0);
        let held = self.downstream.find(&FlowId::TYPE0);
        match held.map(|index| self.downstream.in_force(index)) {
            None if wanted => self.request(FlowId::TYPE0, shared),
            Some(Some((_, label, _))) if !wanted => drop(self.reclaim(Some(label), shared)),
            _ => {}
        }
    }

    /// Does nothing unless the adjacency is established (RFC 1953, section 4).
    fn with_roles<T>(
        &mut self,
        shared: &mut Shared<'_>,
        act: impl FnOnce(&mut Downstream, &mut Upstream, &mut Context<'_>) -> T,
    ) -> Option<T> {
        let link = self.link.as_mut().filter(|link| link.state() == ifmp::State::Estab)?;
        let (port, now, arrived) = (self.id, shared.now, shared.arrived);
        let mut cx = Context { port, link, out: shared.out, now, arrived };
        let had_run_out = self.downstream.has_run_out;
        let result = act(&mut self.downstream, &mut self.upstream, &mut cx);
        if self.downstream.has_run_out && !had_run_out {
            shared.report(Event::LabelsExhausted { port });
        }
        Some(result)
    }
}

/// Linux sends this host's own datagrams, which pass no engine and so can get no label.
fn ignore_own_traffic(redirects: &mut Vec<Element>, shared: &mut Shared<'_>) {
    let (router, before) = (shared.routing.router(), redirects.len());
    redirects.retain(|Element { flow, .. }| {
        flow.source().is_unspecified() || *router.route(flow.source()) != Route::Local
    });
    for counter in [Counter::RedirectsReceived, Counter::RedirectsUnusable] {
        shared.out.counters[counter] += (before - redirects.len()) as u64;
    }
}

fn ifmp_interface(settings: &PortSettings) -> Option<ifmp::Interface> {
    let mut addresses = settings.addresses.iter().map(Ipv4Net::addr);
    settings.config.speaks_ifmp().then_some(ifmp::Interface {
        mac: settings.mac,
        address: addresses.next()?,
        other_addresses: addresses.collect(),
        mtu: settings.mtu,
        channel: settings.config.default_channel,
        only_peer: settings.config.peer,
    })
}
