//! FANP on a port, and its two effects on IFMP: a share of the labels, and resetting the peer.

use ipnet::Ipv4Net;

use super::{PortProtocols, PortSettings, Shared};
use crate::ifmp::ResetCause;
use crate::{Event, fanp};

impl PortProtocols {
    /// Restarts FANP if a setting that it uses has changed.
    pub(super) fn update_fanp(
        &mut self,
        old: Option<&PortSettings>,
        new: Option<&PortSettings>,
        shared: &mut Shared<'_>,
    ) {
        if old.map(fanp_inputs) == new.map(fanp_inputs) {
            if let (Some(fanp), Some(new)) = (&mut self.fanp, new) {
                fanp.set_subnets(new.addresses.clone());
            }
            return;
        }
        self.share = fanp::Share::NoAgreement;
        self.fanp = new.and_then(|PortSettings { config, mac, addresses, .. }| {
            let seed = shared.rng.u64(..);
            fanp::Link::new(config, *mac, addresses.clone(), config.labels, seed, shared.now)
        });
        self.poll_fanp(shared);
    }

    pub(super) fn poll_fanp(&mut self, shared: &mut Shared<'_>) {
        let port = self.id;
        while let Some(frame) = self.fanp.as_mut().and_then(fanp::Link::poll_transmit) {
            shared.out.frames.push_back((port, frame));
        }
        while let Some(event) = self.fanp.as_mut().and_then(fanp::Link::poll_event) {
            match event {
                fanp::Event::Dropped(reason) => {
                    shared.out.counters.fanp[reason as usize] += 1;
                    continue;
                }
                fanp::Event::Labels(share) => {
                    self.share = share;
                    self.update_range(shared);
                }
                // Resetting the IFMP link makes both ends forget their bindings.
                fanp::Event::ResetPeer { address } => {
                    let is_peer = self.peer().is_some_and(|peer| peer.address == address);
                    let link = self.link.as_mut().filter(|_| is_peer);
                    let event = link.and_then(|link| link.reset(ResetCause::Fanp, shared.now));
                    self.handle_link_event(event, shared);
                }
                fanp::Event::StateChanged { .. } => {}
            }
            shared.report(Event::Fanp { port, event });
        }
    }
}

fn fanp_inputs(PortSettings { config: c, mac, addresses, .. }: &PortSettings) -> impl PartialEq {
    (
        c.fanp,
        c.fanp_role,
        c.fanp_resend,
        c.labels,
        c.peer,
        c.default_channel,
        *mac,
        addresses.first().map(Ipv4Net::addr),
    )
}
