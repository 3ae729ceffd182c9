//! The XDP program on one port, and the settings that it reads.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;

use rustix::thread::{CapabilitySet, capabilities};

use crate::PortId;
use crate::ebpf::layout::{self, address_word};
use crate::ebpf::map::{Map, Shared};
use crate::ebpf::object::{Mode, Object, Setup};

/// Hands transit frames to the workers.
pub(crate) const STEER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer.bpf.o"));
/// Forwards them itself.
pub(crate) const OFFLOAD: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/offload.bpf.o"));
/// The same two, which also see the VLAN tags that a veth keeps beside its frames.
const STEER_VETH: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer_veth.bpf.o"));
const OFFLOAD_VETH: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/offload_veth.bpf.o"));
/// The offload programs of a node share all their maps but these.
const OWN_MAPS: &[&CStr] = &[c"addresses", c"sockets", c"labels"];

/// An address that the program treats specially.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// This host's, so its packets stay with Linux.
    Local = layout::ADDRESS_LOCAL as isize,
    /// A group with a multicast route from this port.
    Group = layout::ADDRESS_GROUP as isize,
}

#[derive(Debug)]
pub(crate) struct Program {
    id: PortId,
    link: Option<OwnedFd>,
    node: Shared<layout::node>,
    destinations: BTreeMap<Ipv4Addr, Destination>,
    object: Object,
}

impl Program {
    /// With the maps of an [`Offload`](crate::offload::Offload), it is the offload program.
    /// With the index of a veth, it reads VLAN tags, and runs only there and in native mode.
    pub(crate) fn load(
        id: PortId,
        offload_maps: Option<&Object>,
        veth: Option<u32>,
    ) -> io::Result<Self> {
        let elf = match (offload_maps, veth) {
            (None, None) => STEER,
            (None, Some(_)) => STEER_VETH,
            (Some(_), None) => OFFLOAD,
            (Some(_), Some(_)) => OFFLOAD_VETH,
        };
        let privileged = CapabilitySet::PERFMON | CapabilitySet::SYS_ADMIN;
        let has_perfmon = capabilities(None)?.effective.intersects(privileged);
        let setup = Setup {
            maps_of: offload_maps.map(|maps| (maps, OWN_MAPS)),
            constants: &[id.index() as u32, has_perfmon.into()],
            device: veth,
            ..Setup::default()
        };
        let object = Object::load_with(elf, &setup)?;
        let node = object.map(c"node_map")?.share()?;
        Ok(Self { id, link: None, node, destinations: BTreeMap::new(), object })
    }

    pub(crate) fn port(&self) -> &layout::port {
        &self.node[0].ports[self.id.index()]
    }

    pub(crate) fn labels(&self) -> io::Result<Map> {
        self.object.map(c"labels")
    }

    pub(crate) fn node_map(&self) -> io::Result<Map> {
        self.object.map(c"node_map")
    }

    pub(crate) fn attach(&mut self, ifindex: u32, mode: Mode) -> io::Result<()> {
        self.link = Some(self.object.attach(ifindex, mode)?);
        Ok(())
    }

    pub(crate) fn is_attached(&self) -> bool {
        self.link.as_ref().is_some_and(|link| crate::ebpf::object::is_attached(link.as_fd()))
    }

    pub(crate) fn add_socket(&self, queue: u32, socket: BorrowedFd<'_>) -> io::Result<()> {
        self.object.set(c"sockets", queue, Some(socket.as_raw_fd() as u32))
    }

    pub(crate) fn set_destinations(
        &mut self,
        new: BTreeMap<Ipv4Addr, Destination>,
    ) -> io::Result<()> {
        let old = std::mem::replace(&mut self.destinations, new);
        let addresses = self.object.map(c"addresses")?;
        for gone in old.keys().filter(|address| !self.destinations.contains_key(address)) {
            addresses.remove(&address_word(*gone))?;
        }
        let mut known = [0; layout::KNOWN_WORDS as usize];
        for (address, kind) in &self.destinations {
            let key = address_word(*address);
            if old.get(address) != Some(kind) {
                addresses.insert(&key, &(*kind as u32))?;
            }
            let bit = key.wrapping_mul(layout::KNOWN_MULTIPLIER) >> (32 - layout::KNOWN_BITS_LOG);
            known[bit as usize / 64] |= 1 << (bit % 64);
        }
        self.port().known.iter().zip(known).for_each(|(word, bits)| word.store(bits, Relaxed));
        Ok(())
    }
}

impl Drop for Program {
    /// With offload, the other ports' programs read these settings, and the next port inherits them.
    fn drop(&mut self) {
        self.port().set_flags(layout::PORT_ACTIVE | layout::PORT_TAKES_REDIRECTS, false);
    }
}
