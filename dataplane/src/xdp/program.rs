//! The XDP program on one port, and the settings that it reads. See `bpf/switch.bpf.c`.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;

use shim_atm::Mac;

use super::object::{Mode, Object, SharedWords};
use crate::{MAX_PORTS, PortId, Tick, Usage};

const ELF: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/switch.bpf.o"));

pub(super) const MAX_QUEUES: u32 = 256;

// The words of `struct port`.
const FLAGS: usize = 0;
const MAC: usize = 1;
const PEER: usize = 2;
const MAX_LENGTH: usize = 3;
const SLOT_MASK: usize = 4;
const NOW: usize = 5;
const KNOWN: usize = 8;
const KNOWN_WORDS: usize = 64;
const EGRESS: usize = KNOWN + KNOWN_WORDS;
const SWAPPED: usize = EGRESS + 2 * MAX_PORTS;

#[derive(Clone, Copy, Debug)]
pub(super) enum Flag {
    /// Until this is set, everything goes to Linux.
    Active = 1,
    Sfl = 2,
    Veth = 4,
}

/// An address that the program treats specially.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// This host's, so its packets stay with Linux.
    Local = 1,
    /// A group with a multicast route from this port.
    Group = 2,
}

#[derive(Debug)]
pub(super) struct Program {
    link: Option<OwnedFd>,
    settings: SharedWords,
    pub(super) swaps: SharedWords,
    destinations: BTreeMap<Ipv4Addr, Destination>,
    object: Object,
}

impl Program {
    /// `slots` is the size of the offload table, a power of two.
    pub(super) fn load(slots: u32) -> io::Result<Self> {
        let object = Object::load(ELF, &[(c"swaps", slots)])?;
        let (settings, swaps) = (object.share(c"settings")?, object.share(c"swaps")?);
        settings[SLOT_MASK].store((slots - 1).into(), Relaxed);
        Ok(Self { link: None, settings, swaps, destinations: BTreeMap::new(), object })
    }

    pub(super) fn attach(&mut self, ifindex: u32, mode: Mode) -> io::Result<()> {
        self.link = Some(self.object.attach(ifindex, mode)?);
        Ok(())
    }

    pub(super) fn is_attached(&self) -> bool {
        self.link.as_ref().is_some_and(|link| super::object::is_attached(link.as_fd()))
    }

    pub(super) fn add_socket(&self, queue: u32, socket: BorrowedFd<'_>) -> io::Result<()> {
        self.object.set(c"sockets", queue, Some(socket.as_raw_fd() as u32))
    }

    pub(super) fn set_flag(&self, flag: Flag, on: bool) {
        match on {
            true => self.settings[FLAGS].fetch_or(flag as u64, Relaxed),
            false => self.settings[FLAGS].fetch_and(!(flag as u64), Relaxed),
        };
    }

    pub(super) fn set_link(&self, mac: Mac, peer: Option<Mac>, max_length: usize) {
        let word = |Mac([a, b, c, d, e, f])| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        self.settings[MAC].store(word(mac), Relaxed);
        self.settings[PEER].store(peer.map_or(u64::MAX, word), Relaxed);
        self.settings[MAX_LENGTH].store(max_length as u64, Relaxed);
    }

    pub(super) fn set_destinations(
        &mut self,
        new: BTreeMap<Ipv4Addr, Destination>,
    ) -> io::Result<()> {
        let old = std::mem::replace(&mut self.destinations, new);
        let key = |address: &Ipv4Addr| u32::from_ne_bytes(address.octets());
        for gone in old.keys().filter(|address| !self.destinations.contains_key(address)) {
            self.object.set(c"addresses", key(gone), None)?;
        }
        for (address, kind) in
            self.destinations.iter().filter(|(at, kind)| old.get(at) != Some(kind))
        {
            self.object.set(c"addresses", key(address), Some(*kind as u32))?;
        }
        let mut known = [0; KNOWN_WORDS];
        for bit in
            self.destinations.keys().map(|address| key(address).wrapping_mul(0x9E37_79B1) >> 20)
        {
            known[bit as usize / 64] |= 1 << (bit % 64);
        }
        self.settings[KNOWN..].iter().zip(known).for_each(|(word, bits)| word.store(bits, Relaxed));
        Ok(())
    }

    pub(super) fn set_time(&self, now: Tick) {
        self.settings[NOW].store(now.0.into(), Relaxed);
    }

    /// How swapped frames leave by `port`: its ifindex, its peer's MAC and its own.
    pub(super) fn set_egress(&self, port: PortId, egress: Option<(u32, Mac, Mac)>) {
        let (ifindex, Mac([a, b, c, d, e, f]), Mac([g, h, i, j, k, l])) =
            egress.unwrap_or_default();
        let at = EGRESS + 2 * port.index();
        if egress.is_some() {
            self.settings[at].store(u64::from_le_bytes([a, b, c, d, e, f, g, h]), Relaxed);
        }
        let rest = u64::from(u32::from_le_bytes([i, j, k, l]));
        self.settings[at + 1]
            .store(u64::from(ifindex) << 32 | rest, std::sync::atomic::Ordering::Release);
    }

    /// The frames that the program has swapped toward `port`.
    pub(super) fn swapped(&self, port: PortId, queues: u32) -> Usage {
        let sum = |word: usize| {
            let at = |queue: usize| SWAPPED + 2 * (queue * MAX_PORTS + port.index()) + word;
            (0..queues as usize).map(|queue| self.settings[at(queue)].load(Relaxed)).sum()
        };
        Usage { packets: sum(0), bytes: sum(1) }
    }
}
