//! Turns a route's next hops into ports and gateways. A route lists its next hops itself, or names
//! a nexthop object (`ip nexthop`), which many routes can share.
//!
//! The constants are those of `linux/nexthop.h`.

use control::routing::{NextHop, Routing, Target};
use hashbrown::HashMap;

use super::PortOf;
use super::neighbor::StandIns;
use super::route::{Hop, Route, Way};
use super::slow_route::{SlowReason, SlowRoutes};
use crate::netlink::Bytes;

pub(super) const RTM_NEWNEXTHOP: u16 = 104;
pub(super) const RTM_DELNEXTHOP: u16 = 105;
pub(super) const RTM_GETNEXTHOP: u16 = 106;
/// A bucket of a resilient group has moved to another member.
pub(super) const RTM_NEWNEXTHOPBUCKET: u16 = 116;
pub(super) const NHMSG_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;
const NEXTHOP_GRP_LEN: usize = 8;

#[derive(Default)]
pub(super) struct Resolver {
    /// Linux's nexthop objects by id. The flag says whether the current refresh has seen the object.
    objects: HashMap<u32, (Object, bool), ahash::RandomState>,
    /// An object has changed, and `update_objects` has yet to pass that on to the node's tables.
    objects_changed: bool,
    pub(super) stand_ins: StandIns,
    pub(super) slow_routes: SlowRoutes,
}

#[derive(PartialEq, Eq)]
enum Object {
    Hop(Hop),
    /// The ids and weights of its members.
    Group(Vec<(u32, u16)>),
    Blackhole,
}

impl Resolver {
    pub(super) fn target(&mut self, route: &Route, port_of: PortOf) -> Target {
        let target = match (route.kind, &route.way) {
            // Our lookup ignores the TOS. A route for one TOS value outranks the prefix's other
            // routes (see `Route::key`), so that Linux gets all packets for the prefix.
            _ if route.tos != 0 => Err(SlowReason::Tos),
            (libc::RTN_UNICAST, Way::Hops(hops)) => self.forward(hops, route.mtu, port_of),
            (libc::RTN_UNICAST, Way::Object(id)) => self.follow(*id, route.mtu, port_of),
            (libc::RTN_LOCAL | libc::RTN_BROADCAST, _) => Ok(Target::Local),
            (libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT, _) => {
                Ok(Target::Reject)
            }
            _ => Err(SlowReason::Type),
        };
        target.unwrap_or_else(|reason| self.slow_routes.note(Some(route.prefix), reason))
    }

    /// Adds or replaces an object. Returns whether a refresh is needed, which is when a blackhole has
    /// become a real next hop. Linux reports a route through a blackhole object as a blackhole route,
    /// so the node's tables have not tied such routes to the object.
    pub(super) fn add_object(&mut self, message: Bytes) -> bool {
        let Some((id, new)) = Object::parse(message) else { return false };
        let was_blackhole = self.is_blackhole(id);
        self.objects_changed |= self.objects.get(&id).is_none_or(|(old, _)| *old != new);
        self.objects.insert(id, (new, true));
        was_blackhole && !self.is_blackhole(id)
    }

    /// Returns whether a refresh is needed, because Linux has silently deleted routes that used it.
    pub(super) fn remove_object(&mut self, message: Bytes, routing: &Routing) -> bool {
        let Some((id, _)) = Object::parse(message) else { return false };
        let was_blackhole = self.is_blackhole(id);
        self.objects_changed |= self.objects.remove(&id).is_some();
        was_blackhole || routing.uses_next_hop_object(id)
    }

    pub(super) fn begin_refresh(&mut self) {
        self.objects.values_mut().for_each(|(_, seen)| *seen = false);
    }

    pub(super) fn end_refresh(&mut self) {
        self.objects.retain(|_, (_, seen)| *seen);
        // The ports may have changed, even if no object has.
        self.objects_changed = true;
    }

    /// If any object has changed, points the routes that use objects at their present next hops.
    pub(super) fn update_objects(&mut self, routing: &mut Routing, port_of: PortOf) {
        if std::mem::take(&mut self.objects_changed) {
            for object in routing.next_hop_objects().collect::<Vec<_>>() {
                let target = self.follow(object.id, object.mtu, port_of);
                let target = target.unwrap_or_else(|reason| self.slow_routes.note(None, reason));
                routing.set_next_hop_object(object, &target);
            }
        }
    }

    /// A next hop as the node's tables know it.
    pub(super) fn next_hop(&mut self, hop: &Hop, port_of: PortOf) -> Result<NextHop, SlowReason> {
        if hop.encapsulates {
            return Err(SlowReason::Encapsulation);
        }
        let port = port_of(hop.ifindex).ok_or(SlowReason::Interface(hop.ifindex))?;
        let key = |gateway| self.stand_ins.key_of(port, gateway).ok_or(SlowReason::Gateway);
        Ok(NextHop { port, gateway: hop.gateway.map(key).transpose()?, weight: hop.weight })
    }

    fn follow(&mut self, id: u32, mtu: Option<u16>, port_of: PortOf) -> Result<Target, SlowReason> {
        if self.is_blackhole(id) {
            return Ok(Target::Reject);
        }
        let member = |&(id, weight): &(u32, u16)| match self.objects.get(&id)?.0 {
            Object::Hop(hop) => Some(Hop { weight, ..hop }),
            Object::Group(_) | Object::Blackhole => None,
        };
        let hops: Vec<_> = match self.objects.get(&id) {
            Some((Object::Group(members), _)) => members.iter().filter_map(member).collect(),
            _ => member(&(id, 1)).into_iter().collect(),
        };
        // The object has been deleted, and Linux has deleted its routes too. Their packets go to Linux
        // until the refresh removes the routes from our tables.
        if hops.is_empty() { Ok(Target::Other) } else { self.forward(&hops, mtu, port_of) }
    }

    fn forward(
        &mut self,
        hops: &[Hop],
        mtu: Option<u16>,
        port_of: PortOf,
    ) -> Result<Target, SlowReason> {
        let next_hops = hops.iter().filter(|hop| !hop.dead).map(|hop| self.next_hop(hop, port_of));
        Ok(Target::Forward { next_hops: next_hops.collect::<Result<_, _>>()?, mtu })
    }

    /// Whether the object is a blackhole, or a group with one. Linux allows such a group no other member.
    fn is_blackhole(&self, id: u32) -> bool {
        let object = |id| self.objects.get(&id).map(|(object, _)| object);
        match object(id) {
            Some(Object::Group(members)) => {
                members.iter().any(|&(id, _)| object(id) == Some(&Object::Blackhole))
            }
            other => other == Some(&Object::Blackhole),
        }
    }
}

impl Object {
    fn parse(message: Bytes) -> Option<(u32, Self)> {
        let attributes = message.after(NHMSG_LEN);
        let member = |entry: &[u8; NEXTHOP_GRP_LEN]| {
            let [a, b, c, d, low, high, ..] = *entry;
            (u32::from_ne_bytes([a, b, c, d]), u16::from_be_bytes([high, low]).saturating_add(1))
        };
        let object = match attributes.attribute(NHA_GROUP) {
            Some(group) => Self::Group(group.0.as_chunks().0.iter().map(member).collect()),
            None if attributes.attribute(NHA_BLACKHOLE).is_some() => Self::Blackhole,
            None => Self::Hop(Hop {
                ifindex: attributes.u32_attribute(NHA_OIF).unwrap_or(0),
                gateway: attributes.attribute(NHA_GATEWAY).and_then(Bytes::ip_address),
                weight: 1,
                // Linux deletes an object whose link goes down.
                dead: false,
                encapsulates: attributes.attribute(NHA_ENCAP).is_some(),
            }),
        };
        Some((attributes.u32_attribute(NHA_ID)?, object))
    }
}
