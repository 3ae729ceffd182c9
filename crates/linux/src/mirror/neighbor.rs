//! Linux's ARP and IPv6 neighbour entries: reading them, and having them confirmed.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::mpsc::{self, SyncSender};

use ahash::RandomState;
use control::routing::{Reachability, STAND_INS};
use dataplane::{PortId, Router};
use hashbrown::HashMap;
use netlink_sys::protocols::NETLINK_ROUTE;
use shim_atm::Mac;

use crate::netlink::{Bytes, Request, none_if};

// The offsets of fields in `struct ndmsg`, and its length.
const INDEX: usize = 4;
const STATE: usize = 8;
const FLAGS: usize = 10;
pub(super) const NDMSG_LEN: usize = 12;

const NDA_FLAGS_EXT: u16 = 15;
const NTF_EXT_MANAGED: u32 = 1;
/// Solicitations that may be queued for the thread.
const MAX_WAITING: usize = 4096;
/// Unused stand-ins are not collected until there are more stand-ins than this.
const MIN_GARBAGE: usize = 1024;

pub(super) struct Neighbor {
    pub(super) ifindex: u32,
    pub(super) address: IpAddr,
    pub(super) state: Reachability,
}

/// An IPv4 route can have an IPv6 gateway, but a node's tables know neighbours only by IPv4 address.
/// So each IPv6 neighbour is given a *stand-in*: an unused address in [`STAND_INS`].
#[derive(Default)]
pub(super) struct StandIns {
    by_neighbor: HashMap<(PortId, Ipv6Addr), Ipv4Addr, RandomState>,
    addresses: HashMap<Ipv4Addr, Ipv6Addr, RandomState>,
    /// The number of stand-ins that the last garbage collection kept.
    kept: usize,
}

/// Has Linux resolve or confirm neighbours. Asking waits for the RTNL lock, so a thread does it.
pub struct Solicitor(SyncSender<(u32, IpAddr)>);

impl Neighbor {
    pub(super) fn parse(message: Bytes) -> Option<Self> {
        let ([family], [flags]) = (message.array_at(0)?, message.array_at(FLAGS)?);
        if !matches!(family.into(), libc::AF_INET | libc::AF_INET6) || flags & libc::NTF_PROXY != 0
        {
            return None;
        }
        let attributes = message.after(NDMSG_LEN);
        let mac = attributes.attribute(libc::NDA_LLADDR).and_then(|mac| mac.array_at(0)).map(Mac);
        let state = match (message.u16_at(STATE)?, mac) {
            (libc::NUD_NONE | libc::NUD_INCOMPLETE | libc::NUD_FAILED, _) | (_, None) => {
                Reachability::Unknown
            }
            (libc::NUD_STALE, Some(mac)) => Reachability::Stale(mac),
            (_, Some(mac)) => Reachability::Confirmed(mac),
        };
        let address = attributes.attribute(libc::NDA_DST)?.ip_address()?;
        let is_of_use = address.is_ipv4() || !address.is_multicast();
        is_of_use.then_some(Self { ifindex: message.u32_at(INDEX)?, address, state })
    }
}

impl StandIns {
    /// The address by which the node's tables know this neighbour: its own if that is IPv4, and
    /// otherwise a stand-in. `None` for an IPv4 address that could be mistaken for a stand-in.
    pub(super) fn key_of(&mut self, port: PortId, address: IpAddr) -> Option<Ipv4Addr> {
        let address = match address {
            IpAddr::V4(address) => return Some(address).filter(|own| !STAND_INS.contains(own)),
            IpAddr::V6(address) => address,
        };
        if let Some(&known) = self.by_neighbor.get(&(port, address)) {
            return Some(known);
        }
        // Our own multipath hash is salted with a gateway's address. Deriving the stand-in from the
        // IPv6 address keeps flows on their paths across a restart.
        let start = RandomState::with_seeds(1, 2, 3, 4).hash_one(address) as u32;
        let (network, hosts) = (STAND_INS.network().to_bits(), STAND_INS.hostmask().to_bits());
        let mut candidates =
            (0..=hosts).map(|step| Ipv4Addr::from_bits(network | start.wrapping_add(step) & hosts));
        let free = candidates.find(|candidate| !self.addresses.contains_key(candidate))?;
        self.by_neighbor.insert((port, address), free);
        self.addresses.insert(free, address);
        Some(free)
    }

    pub(super) fn address_of(&self, key: Ipv4Addr) -> IpAddr {
        self.addresses.get(&key).map_or(key.into(), |&address| address.into())
    }

    /// Frees the stand-ins of neighbours that the node's tables no longer hold. It does so only when
    /// the number of stand-ins has doubled, which keeps the cost for each one constant.
    pub(super) fn collect_garbage(&mut self, router: &Router) {
        if self.addresses.len() > MIN_GARBAGE.max(2 * self.kept) {
            let unused = |&(port, _): &_, key: &mut _| router.neighbour_id(port, *key).is_none();
            for (_, key) in self.by_neighbor.extract_if(unused) {
                self.addresses.remove(&key);
            }
            self.kept = self.addresses.len();
        }
    }
}

impl Solicitor {
    pub fn start() -> io::Result<Self> {
        let (requests, received) = mpsc::sync_channel(MAX_WAITING);
        std::thread::Builder::new().name("solicit".into()).spawn(move || {
            for (ifindex, address) in received {
                // It fails only if the link has just gone, and the neighbour with it.
                let _ = solicit(ifindex, address);
            }
        })?;
        Ok(Self(requests))
    }

    /// Never blocks. If the queue is full, the request is dropped. Linux's entry may then expire, in
    /// which case the next packet goes to Linux, which resolves the neighbour again.
    pub fn solicit(&self, ifindex: u32, address: IpAddr) {
        let _ = self.0.try_send((ifindex, address));
    }
}

/// Sends RTM_NEWNEIGH with `NTF_USE`, which makes Linux act as if it had a packet for the neighbour.
/// That request also overwrites the entry's flags, and makes a permanent entry dynamic. So we read
/// the entry first, repeat its flags, and leave alone one that needs no soliciting.
fn solicit(ifindex: u32, address: IpAddr) -> io::Result<()> {
    let (family, address) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let request = |kind, flags| {
        let mut header = [0; NDMSG_LEN];
        (header[0], header[FLAGS]) = (family as u8, flags);
        header[INDEX..][..4].copy_from_slice(&ifindex.to_ne_bytes());
        Request::new(NETLINK_ROUTE, kind, &header).with_value(libc::NDA_DST, &address)
    };
    let entry = request(libc::RTM_GETNEIGH, 0).get(|entry| {
        let more_flags = entry.after(NDMSG_LEN).u32_attribute(NDA_FLAGS_EXT).unwrap_or(0);
        Some((entry.u16_at(STATE)?, entry.array_at(FLAGS)?, more_flags))
    });
    let (state, [flags], more_flags) = none_if(&[libc::ENOENT], entry)?.unwrap_or_default();
    if state & (libc::NUD_PERMANENT | libc::NUD_NOARP) != 0 || more_flags & NTF_EXT_MANAGED != 0 {
        return Ok(());
    }
    let kept = flags & (libc::NTF_EXT_LEARNED | libc::NTF_ROUTER);
    request(libc::RTM_NEWNEIGH, libc::NTF_USE | kept)
        .with_value(NDA_FLAGS_EXT, &more_flags.to_ne_bytes())
        .execute(libc::NLM_F_CREATE)
}
