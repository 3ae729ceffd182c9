//! What the node tells the daemon: things to log, to ask of Linux, or to pass to a client.

use control::Event;
use control::ifmp::Crossing;
use control::ifmp::message::ErrorElement;
use dataplane::Reading;
use diagnostics::printable;
use shim_atm::Framing;
use tracing::{info, warn};

use crate::{Daemon, PendingRead};

/// Neighbours cause these lines, so they must not be able to fill the disk.
pub(crate) const LOG_LINES_PER_HEARTBEAT: u32 = 100;

impl Daemon {
    /// Returns whether there were any.
    pub(crate) fn handle_events(&mut self) -> bool {
        let mut any = false;
        while let Some(event) = self.node.poll_event() {
            any = true;
            self.tell_monitors(&event);
            match event {
                Event::Reading(reading) => self.handle_reading(reading),
                Event::Measurement { id, outcome } => self.handle_outcome(id, outcome),
                Event::Solicit { port, address } => {
                    if let Some(ifindex) = self.ports.get(port).and_then(|port| port.ifindex()) {
                        self.solicitor.solicit(ifindex, self.mirror.address_of(address));
                    }
                }
                _ => self.log(&event),
            }
        }
        any
    }

    fn handle_reading(&mut self, reading: Reading) {
        match self.pending_reads.pop_front() {
            Some(PendingRead::Flow(client, entry)) => self.send_flow(client, &entry, reading),
            Some(PendingRead::Activate(port)) => self.ports.handle_activated(port, &self.dataplane),
            Some(PendingRead::Detached(port)) => self.handle_detached(port),
            Some(PendingRead::Admitted(port, flow)) => {
                self.handle_admission_usage(port, flow, reading.usage.packets);
            }
            None => {}
        }
    }

    fn log(&mut self, event: &Event) {
        // These come once, or once a minute, and explain the lines that may have used the budget.
        let is_rare = matches!(
            event,
            Event::DuplicateAddress { .. } | Event::LabelsExhausted { .. } | Event::MaxFlowsReached
        );
        if self.log_budget == 0 && !is_rare {
            return;
        }
        self.log_budget = self.log_budget.saturating_sub(1);
        let name = |port| printable(self.ports.name(port));
        match *event {
            Event::AdjacencyUp { port, peer } => {
                info!("{}: IFMP adjacency with {peer} is up", name(port))
            }
            Event::AdjacencyDown { port, cause } => {
                warn!("{}: IFMP adjacency is down: {cause}", name(port))
            }
            Event::PeerLabelRange { port, range } => {
                info!("{}: the peer takes labels {range}", name(port))
            }
            Event::PeerError { port, error } => match error {
                ErrorElement::BadVersion(version) => {
                    warn!("{}: the peer speaks IFMP version {version}", name(port))
                }
                ErrorElement::BadFlowType(code) => {
                    warn!("{}: the peer does not know Flow Type {code}", name(port))
                }
                ErrorElement::Unknown { code, .. } => {
                    warn!("{}: the peer sent IFMP error {code}", name(port))
                }
            },
            Event::Framing { port, configured, outgoing } => match outgoing {
                Crossing::Proven(framing) if framing == configured => {
                    info!(
                        "{}: the {framing} framing now reaches the peer, and is in use",
                        name(port)
                    )
                }
                Crossing::Proven(framing) => warn!(
                    "{}: the link drops the {configured} framing, or the peer is too old for it; \
                     labels are sent in {framing}",
                    name(port)
                ),
                Crossing::Assumed => warn!(
                    "{}: the peer answers no probe, so labels are sent in 88b5, unproven",
                    name(port)
                ),
                Crossing::Blocked | Crossing::Probing => {
                    let remedy = match configured {
                        Framing::EtherType => {
                            "let EtherType 88B5 through, or try `framing = \"ipv4\"`"
                        }
                        Framing::Ipv4 => "let IP protocol 253 or EtherType 88B5 through",
                    };
                    warn!(
                        "{}: the link drops labelled frames, so flows are routed as plain IPv4; {remedy}",
                        name(port)
                    )
                }
            },
            Event::DuplicateAddress { port, address } => warn!(
                "{}: two stations on the link speak IFMP from the same address, {address}, and \
                 reset each other's adjacency; give each an address of its own",
                name(port)
            ),
            Event::LabelsExhausted { port } => warn!(
                "{}: the labels have run out, so a new flow is routed until it can take an idle \
                 one's; widen `labels` at both ends of the link",
                name(port)
            ),
            Event::MaxFlowsReached => warn!(
                "`max-flows` ({}) is reached, so a new flow is routed until it can take an idle \
                 one's place; raise it, and restart",
                self.config.max_flows
            ),
            Event::Fanp { port, event } => info!("{}: {event}", name(port)),
            Event::SflProblem { port, ref problem } => warn!("{}: SFL: {problem}", name(port)),
            Event::Reading(_) | Event::Measurement { .. } | Event::Solicit { .. } => {}
        }
    }
}
