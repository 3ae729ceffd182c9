//! What the node tells the daemon: things to log, to ask of Linux, or to pass to a client.

use control::Event;
use control::ifmp::message::ErrorElement;
use dataplane::Reading;
use diagnostics::printable;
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
            None => {}
        }
    }

    fn log(&mut self, event: &Event) {
        let Some(left) = self.log_budget.checked_sub(1) else { return };
        self.log_budget = left;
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
            Event::Fanp { port, event } => info!("{}: {event}", name(port)),
            Event::SflProblem { port, ref problem } => warn!("{}: SFL: {problem}", name(port)),
            Event::Reading(_) | Event::Measurement { .. } | Event::Solicit { .. } => {}
        }
    }
}
