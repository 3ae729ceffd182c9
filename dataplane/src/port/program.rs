//! The XDP program on one port, and the settings that it reads.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;

use rustix::thread::{CapabilitySet, capabilities};

use crate::ebpf::layout::{self, address_word};
use crate::ebpf::map::{Map, Shared};
use crate::ebpf::object::{Mode, Object, Setup};
use crate::{Counter, Counters, PortId};

/// The program that hands transit frames to the workers.
pub(crate) const STEER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer.bpf.o"));
/// The program that forwards them itself.
pub(crate) const OFFLOAD: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/offload.bpf.o"));
/// The same two, which also see the VLAN tags that a veth keeps beside its frames.
const STEER_VETH: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer_veth.bpf.o"));
const OFFLOAD_VETH: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/offload_veth.bpf.o"));
/// The offload programs of a node share all their maps but these.
const OWN_MAPS: &[&CStr] = &[c"addresses", c"sockets", c"passed", c"labels"];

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
    /// The sums of the map `passed` when it was last read.
    passed: [u64; layout::PASSED_REASONS as usize],
    object: Object,
}

impl Program {
    /// With `offload_maps`, this loads the offload program. With the index of a `veth`, it loads the
    /// build that reads VLAN tags, which can run only on that device and in native mode.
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
        Self::load_from(elf, id, offload_maps, veth)
    }

    pub(crate) fn load_from(
        elf: &[u8],
        id: PortId,
        offload_maps: Option<&Object>,
        veth: Option<u32>,
    ) -> io::Result<Self> {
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
        let (link, destinations, passed) = Default::default();
        Ok(Self { id, link, node, destinations, passed, object })
    }

    pub(crate) fn port(&self) -> &layout::port {
        &self.node[0].ports[self.id.index()]
    }

    /// Adds the frames that the program has left to Linux at first sight, since the last call.
    pub(crate) fn take_passed(&mut self, counters: &mut Counters) {
        let read = self.object.map(c"passed").and_then(|map| map.get_each::<layout::passed>(0));
        let Ok(cpus) = read else { return };
        for (reason, counter) in [
            (layout::PASSED_OPTIONS, Counter::ToKernelOptions),
            (layout::PASSED_SCTP, Counter::ToKernelSctp),
            (layout::PASSED_SEGMENTS, Counter::ToKernelSegments),
            (layout::PASSED_PARTIAL, Counter::ToKernelPartial),
            (layout::PASSED_SPLIT, Counter::ToKernelSplit),
            (layout::PASSED_UNJUDGED, Counter::ToKernelUnjudged),
        ] {
            let sum = cpus.iter().map(|cpu| cpu.packets[reason as usize]).sum();
            counters[counter] += sum - std::mem::replace(&mut self.passed[reason as usize], sum);
        }
    }

    #[cfg(test)]
    pub(crate) fn object(&self) -> &Object {
        &self.object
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
    /// With offload the settings outlive the program. The other ports' programs must stop sending
    /// to this one, and the next port with its number must start inactive.
    fn drop(&mut self) {
        self.port().set_flags(layout::PORT_ACTIVE | layout::PORT_TAKES_REDIRECTS, false);
    }
}
