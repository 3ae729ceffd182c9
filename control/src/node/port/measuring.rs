//! SFL on a port: finding the neighbour to measure toward, and passing commands to the engines.
//!
//! SFL frames have no IP header, so it is here that IP addresses become MAC addresses.

use std::iter::from_fn;
use std::net::Ipv4Addr;
use std::time::Duration;

use dataplane::{Command, PortId, Reading, Usage, UsageKey};
use ipnet::Ipv4Net;
use shim_atm::Mac;

use super::{PortProtocols, PortSettings, Shared};
use crate::outbox::{Outbox, Reader};
use crate::rate_limit::RateLimit;
use crate::routing::{Routing, STAND_INS};
use crate::sfl::{self, Failure, Outcome, Problem};
use crate::{Event, Time};

/// Linux also gives up on ARP after three seconds.
const ARP_TIMEOUT: Duration = Duration::from_secs(3);
const ARP_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A wider subnet is not searched for its only neighbour.
const WIDEST_SEARCH: u8 = 16;

/// Why a node did not start a measurement.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MeasureError {
    #[error("the port is down or has no IPv4 address; bring it up first")]
    PortDown,
    #[error(
        "no route to {0} has a gateway on this port, and the port has no single neighbour; \
         measure one host, or set the port's `peer`"
    )]
    NoNeighbour(Ipv4Net),
    #[error(transparent)]
    Start(#[from] sfl::StartError),
}

pub(super) struct Sfl {
    link: sfl::Link,
    unresolved: Vec<Unresolved>,
    /// Bounds the ARP requests that received frames can cause.
    peer_solicits: RateLimit,
}

/// A measurement that waits for its neighbour's MAC address.
#[derive(Clone, Copy)]
struct Unresolved {
    id: u64,
    prefix: Ipv4Net,
    interval: Duration,
    count: Option<u32>,
    delay: bool,
    address: Ipv4Addr,
    poll_at: Time,
    deadline: Time,
}

impl PortProtocols {
    pub(in crate::node) fn measure(
        &mut self,
        id: u64,
        prefix: Ipv4Net,
        interval: Duration,
        count: Option<u32>,
        shared: &mut Shared<'_>,
    ) -> Result<(), MeasureError> {
        if self.settings.as_ref().is_some_and(|settings| !settings.config.sfl) {
            return Err(sfl::StartError::Disabled.into());
        }
        sfl::Link::check_plan(interval, count)?;
        let address = self.neighbour_toward(prefix, shared.routing);
        let mac = address.and_then(|address| self.mac_of(address, shared.routing));
        let (sfl, now) = (self.sfl.as_mut().ok_or(MeasureError::PortDown)?, shared.now);
        let address = address.ok_or(MeasureError::NoNeighbour(prefix))?;
        let (poll_at, deadline) = (now + ARP_POLL_INTERVAL, now + ARP_TIMEOUT);
        let wanted =
            Unresolved { id, prefix, interval, count, delay: false, address, poll_at, deadline };
        match mac {
            Some(mac) => self.start(&wanted, mac, shared)?,
            None => {
                sfl.unresolved.push(wanted);
                shared.report(Event::Solicit { port: self.id, address });
            }
        }
        Ok(())
    }

    pub(in crate::node) fn measure_delay(&mut self, id: u64) {
        let Some(sfl) = &mut self.sfl else { return };
        sfl.unresolved.iter_mut().for_each(|each| each.delay |= each.id == id);
        sfl.link.measure_delay(id);
    }

    pub(in crate::node) fn poll_traffic_request(&mut self, ticket: u64) -> bool {
        self.sfl.as_mut().is_some_and(|sfl| sfl.link.poll_traffic_request(ticket))
    }

    pub(in crate::node) fn awaits_traffic(&self) -> bool {
        self.sfl.as_ref().is_some_and(|sfl| sfl.link.awaits_traffic())
    }

    pub(in crate::node) fn handle_traffic(
        &mut self,
        ticket: u64,
        (received, sent): (Usage, Usage),
        shared: &mut Shared<'_>,
    ) {
        self.with_sfl(shared, |sfl| sfl.handle_traffic(ticket, received, sent));
    }

    pub(in crate::node) fn stop_measurement(&mut self, id: u64, shared: &mut Shared<'_>) {
        for _ in self.take_unresolved(|each| each.id == id) {
            shared.report(Event::Measurement { id, outcome: Outcome::Ended });
        }
        let now = shared.now;
        self.with_sfl(shared, |sfl| sfl.stop_measurement(id, now));
    }

    pub(in crate::node) fn stop_sfl(&mut self, shared: &mut Shared<'_>) {
        for wanted in self.take_unresolved(|_| true) {
            wanted.fail(self.id, Failure::ShutDown, shared);
        }
        let now = shared.now;
        self.with_sfl(shared, |sfl| sfl.shut_down(now));
        self.sfl = None;
    }

    pub(in crate::node) fn handle_count(
        &mut self,
        token: u64,
        reading: Reading,
        shared: &mut Shared<'_>,
    ) {
        let (usage, now) = (reading.usage, shared.now);
        self.with_sfl(shared, |sfl| sfl.handle_count(token, usage.packets, usage.bytes, now));
    }

    /// Restarts SFL if a setting that it uses has changed.
    pub(super) fn update_sfl(
        &mut self,
        old: Option<&PortSettings>,
        new: Option<&PortSettings>,
        shared: &mut Shared<'_>,
    ) {
        if old.map(sfl_inputs) == new.map(sfl_inputs) {
            return;
        }
        self.stop_sfl(shared);
        self.sfl = new.filter(|new| new.config.sfl && !shared.stopping).map(|new| {
            let (address, seed) = (new.addresses[0].addr(), shared.rng.u64(..));
            Sfl {
                link: sfl::Link::new(&new.config, new.mac, address, new.mtu, seed),
                unresolved: Vec::new(),
                peer_solicits: RateLimit::new(1, 1),
            }
        });
    }

    /// The IFMP adjacency has just been lost, and the engines have yet to be told.
    pub(super) fn doubt_sfl_neighbour(&mut self, shared: &mut Shared<'_>) {
        let (Some(peer), now) = (shared.routing.router().port(self.id).peer, shared.now) else {
            return;
        };
        self.with_sfl(shared, |sfl| sfl.doubt_neighbour(peer, now));
    }

    pub(super) fn handle_sfl_frame(&mut self, frame: &[u8], shared: &mut Shared<'_>) {
        let peer = self.settings.as_ref().and_then(|settings| settings.config.peer);
        let (mac, now) = (peer.and_then(|peer| self.mac_of(peer, shared.routing)), shared.now);
        // Without the peer's MAC address this query may be dropped. Resolve it for the retry.
        if let (Some(address), None, Some(sfl)) = (peer, mac, &mut self.sfl)
            && sfl.peer_solicits.allows(now)
        {
            shared.report(Event::Solicit { port: self.id, address });
        }
        let arrived = shared.arrived;
        self.with_sfl(shared, |sfl| {
            sfl.set_peer_mac(mac);
            sfl.handle_frame_at(frame, arrived, now);
        });
    }

    pub(super) fn handle_sfl_timeout(&mut self, shared: &mut Shared<'_>) {
        let now = shared.now;
        for wanted in self.take_unresolved(|each| each.poll_at <= now) {
            match (self.mac_of(wanted.address, shared.routing), &mut self.sfl) {
                (Some(mac), _) => {
                    if let Err(error) = self.start(&wanted, mac, shared) {
                        wanted.fail(self.id, Failure::Start(error), shared);
                    }
                }
                (None, Some(sfl)) if now < wanted.deadline => {
                    sfl.unresolved.push(Unresolved { poll_at: now + ARP_POLL_INTERVAL, ..wanted });
                }
                (None, _) => wanted.fail(self.id, Failure::Unresolved(wanted.address), shared),
            }
        }
        self.with_sfl(shared, |sfl| sfl.handle_timeout(now));
    }

    pub(super) fn poll_sfl_timeout(&self) -> Option<Time> {
        let sfl = self.sfl.as_ref()?;
        sfl.unresolved.iter().map(|each| each.poll_at).chain(sfl.link.poll_timeout()).min()
    }

    /// The next hop for `prefix` if the routes name one, and otherwise the port's one neighbour.
    fn neighbour_toward(&self, prefix: Ipv4Net, routing: &Routing) -> Option<Ipv4Addr> {
        let (settings, router) = (self.settings.as_ref()?, routing.router());
        let path = router.route(prefix.network()).paths().iter().find(|path| path.port == self.id);
        let next_hop = path.and_then(|path| match path.gateway {
            Some(gateway) => Some(router.neighbour(gateway)?.address),
            None => (prefix.prefix_len() == 32).then_some(prefix.addr()),
        });
        let discovered = self.fanp.iter().flat_map(|fanp| fanp.neighbors());
        let subnets = settings.addresses.iter().filter(|net| net.prefix_len() >= WIDEST_SEARCH);
        let hosts = subnets.flat_map(Ipv4Net::hosts);
        next_hop
            .filter(|gateway| !STAND_INS.contains(gateway))
            .or(settings.config.peer)
            .or(self.peer().map(|peer| peer.address))
            .or_else(|| only(discovered.map(|neighbor| neighbor.address)))
            .or_else(|| only(hosts.filter(|&host| self.mac_of(host, routing).is_some())))
    }

    fn mac_of(&self, address: Ipv4Addr, routing: &Routing) -> Option<Mac> {
        let router = routing.router();
        let resolved =
            router.neighbour_id(self.id, address).and_then(|id| router.neighbour(id)?.mac);
        resolved.or(self.peer().filter(|peer| peer.address == address).map(|peer| peer.mac))
    }

    fn start(
        &mut self,
        &Unresolved { id, prefix, interval, count, delay, address, .. }: &Unresolved,
        mac: Mac,
        shared: &mut Shared<'_>,
    ) -> Result<(), sfl::StartError> {
        let (neighbour, now) = (sfl::Neighbour { mac, address: Some(address) }, shared.now);
        let mut result = Err(sfl::StartError::Disabled);
        self.with_sfl(shared, |sfl| {
            result = sfl.start_measurement(id, prefix, interval, count, neighbour, now);
            if delay && result.is_ok() {
                sfl.measure_delay(id);
            }
        });
        result
    }

    fn take_unresolved(&mut self, chosen: impl Fn(&Unresolved) -> bool) -> Vec<Unresolved> {
        let Some(sfl) = &mut self.sfl else { return Vec::new() };
        sfl.unresolved.extract_if(.., |each| chosen(each)).collect()
    }

    fn with_sfl(&mut self, shared: &mut Shared<'_>, act: impl FnOnce(&mut sfl::Link)) {
        let (Some(Sfl { link, .. }), port) = (&mut self.sfl, self.id) else { return };
        link.set_epoch(shared.epoch);
        act(link);
        while let Some(action) = link.poll_action() {
            queue_sfl_action(action, port, shared.out);
        }
        shared.out.frames.extend(from_fn(|| link.poll_transmit()).map(|frame| (port, frame)));
        shared.out.round_trips.extend(from_fn(|| link.poll_round_trips()));
        while let Some(event) = link.poll_event() {
            match event {
                sfl::Event::Count(counter) => shared.out.counters.sfl[counter as usize] += 1,
                sfl::Event::Problem(problem) => shared.report(Event::SflProblem { port, problem }),
                sfl::Event::Measurement { id, outcome } => {
                    shared.report(Event::Measurement { id, outcome });
                }
            }
        }
    }
}

impl Unresolved {
    fn fail(&self, port: PortId, failure: Failure, shared: &mut Shared<'_>) {
        shared.out.counters.sfl[sfl::Counter::MeasurementFailed as usize] += 1;
        let problem = Problem::NotStarted { neighbour: self.address, prefix: self.prefix, failure };
        shared.report(Event::SflProblem { port, problem });
        shared.report(Event::Measurement { id: self.id, outcome: Outcome::Failed(failure) });
    }
}

/// The address, if all the items are the same one.
fn only(mut addresses: impl Iterator<Item = Ipv4Addr>) -> Option<Ipv4Addr> {
    addresses.next().filter(|&first| addresses.all(|other| other == first))
}

fn queue_sfl_action(action: sfl::Action, port: PortId, out: &mut Outbox) {
    let command = match action {
        sfl::Action::Mark { prefix, neighbour, sfl } => {
            Command::Mark { port, prefix, with: Some((neighbour, sfl)) }
        }
        sfl::Action::Unmark { prefix } => Command::Mark { port, prefix, with: None },
        sfl::Action::ForgetSent { sfl } => Command::ForgetSfl { port, sfl },
        sfl::Action::Accept { sfl } => Command::AcceptSfl { port, sfl },
        sfl::Action::Refuse { sfl } => Command::RefuseSfl { port, sfl },
        sfl::Action::ReadSent { sfl, token } => {
            return out.read(UsageKey::SflSent(port, sfl), Reader::Sfl(port, token));
        }
        sfl::Action::ReadReceived { sfl, token } => {
            return out.read(UsageKey::SflReceived(port, sfl), Reader::Sfl(port, token));
        }
    };
    out.commands.push_back(command);
}

fn sfl_inputs(
    PortSettings { config: c, mac, mtu, addresses, .. }: &PortSettings,
) -> impl PartialEq {
    let keys = (c.sfl, c.sfl_channel_type, c.sfl_quota, c.sfl_retry_wait, c.peer, c.fanp);
    (keys, *mac, *mtu, addresses.first().copied())
}
