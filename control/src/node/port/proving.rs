//! The probes on a port, and their effects: the framing that it sends, and whether labels are used
//! in each direction.

use dataplane::RoutingChange;
use shim_atm::Framing;

use super::{PortProtocols, Shared};
use crate::Event;
use crate::counter::Counter;
use crate::ifmp::message::Body;
use crate::ifmp::probe::{self, Prover};
use crate::ifmp::{Crossing, LinkFraming};

#[derive(Debug, Default)]
pub(super) struct Proving {
    /// There is one while the adjacency is established, on a node that proves its links.
    prover: Option<Prover>,
    /// The framing that the engines were last told.
    sent: Framing,
    /// What the log was last told that the port sends in place of its configured framing.
    fallback: Option<Crossing>,
}

impl PortProtocols {
    /// `None` unless the adjacency is established.
    pub(in crate::node) fn link_framing(&self) -> Option<LinkFraming> {
        let configured = self.peer().and(self.settings.as_ref())?.config.framing;
        let (outgoing, incoming) = (Crossing::Proven(configured), Crossing::Assumed);
        let trusted = LinkFraming { configured, outgoing, incoming };
        Some(self.proving.prover.as_ref().map_or(trusted, Prover::state))
    }

    /// For an adjacency that has just been established or lost. What was proved belongs to it.
    pub(super) fn restart_proving(&mut self, shared: &mut Shared<'_>) {
        let link = self.link.as_ref().filter(|_| shared.proves_links);
        self.proving.prover = self.link_framing().zip(link).map(|(state, link)| {
            Prover::new(state.configured, shared.now - link.last_sent().min(shared.now), shared.now)
        });
        self.follow_proof(shared);
    }

    pub(super) fn configure_framing(&mut self, shared: &mut Shared<'_>) {
        if let (Some(prover), Some(settings)) = (&mut self.proving.prover, &self.settings) {
            prover.configure(settings.config.framing);
        }
        self.follow_proof(shared);
    }

    pub(super) fn handle_probe_timeout(&mut self, shared: &mut Shared<'_>) {
        let (Some(prover), Some(link)) = (&mut self.proving.prover, &mut self.link) else { return };
        if prover.poll_timeout() <= shared.now {
            for framing in prover.handle_timeout(shared.now) {
                link.send_probe(framing);
                shared.out.counters[Counter::ProbesSent] += 1;
            }
            self.follow_proof(shared);
        }
    }

    pub(super) fn poll_probe_timeout(&self) -> Option<crate::Time> {
        self.proving.prover.as_ref().map(Prover::poll_timeout)
    }

    /// Takes the probes and their answers out of a message. Returns whether it held nothing else.
    pub(super) fn take_probes(&mut self, body: &mut Body, shared: &mut Shared<'_>) -> bool {
        let is_answer = matches!(body, Body::ReclaimAck(_));
        let (Body::Reclaim(elements) | Body::ReclaimAck(elements), Some(link)) =
            (body, &mut self.link)
        else {
            return false;
        };
        let probes: Vec<_> = elements.valid.extract_if(.., |each| probe::is_probe(each)).collect();
        for element in &probes {
            if is_answer {
                shared.out.counters[Counter::ProbesAnswered] += 1;
                self.proving.prover.iter_mut().for_each(|prover| prover.handle_answer(element));
            } else {
                // No frame has the probe's label, so its answer need not wait for a drain.
                link.send_element(Body::ReclaimAck, *element);
                self.proving.prover.iter_mut().for_each(|prover| prover.handle_probe(element));
            }
        }
        self.follow_proof(shared);
        !probes.is_empty() && elements.valid.is_empty()
    }

    /// Whether labelled frames from the peer would arrive, as far as is known.
    pub(super) fn may_hand_out_labels(&self) -> bool {
        self.link_framing().is_none_or(|state| state.incoming.framing().is_some())
    }

    fn follow_proof(&mut self, shared: &mut Shared<'_>) {
        let port = self.id;
        let configured = self.settings.as_ref().map(|settings| settings.config.framing);
        let state = self.link_framing();
        let framing = state.map_or(configured, |state| state.outgoing.framing());
        if let Some(framing) = framing
            && std::mem::replace(&mut self.proving.sent, framing) != framing
        {
            shared.routing.change(RoutingChange::Framing(port, framing));
        }
        self.with_roles(shared, |_, upstream, cx| upstream.set_in_use(framing.is_some(), cx));
        self.update_range(shared);

        let (Some(state), Some(prover)) = (state, &self.proving.prover) else { return };
        let is_silent = state.outgoing == Crossing::Assumed && state.configured == Framing::Ipv4;
        let fallback = (is_silent || prover.has_fallen_back()).then_some(state.outgoing);
        // A link that is being proved again, as after a reset, is no news until that is done.
        let is_settled = fallback.is_some() || framing == Some(state.configured);
        if is_settled && std::mem::replace(&mut self.proving.fallback, fallback) != fallback {
            let LinkFraming { configured, outgoing, .. } = state;
            shared.report(Event::Framing { port, configured, outgoing });
        }
    }
}
