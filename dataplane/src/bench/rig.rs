//! The XDP programs that only the benchmark uses. Each is detached when its value is dropped.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;
use std::{fs, io};

use rustix::net::{AddressFamily, SocketFlags, SocketType, netdevice, socket_with};

use super::layout::{self, frame_template, reflector_state, sink_count};
use crate::Usage;
use crate::ebpf::map::Shared;
use crate::ebpf::object::{Mode, Object};

macro_rules! elf {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name, ".bpf.o"))
    };
}

/// The UDP destination ports that mark a frame as test traffic.
pub const TEST_PORTS: Range<u16> =
    layout::FIRST_TEST_PORT as u16..(layout::FIRST_TEST_PORT + layout::TEST_PORT_COUNT) as u16;

/// Closes the benchmark's loop: see `reflector.bpf.c`.
#[derive(Debug)]
pub struct Reflector {
    /// By receive queue.
    loops: Shared<reflector_state>,
    templates: Shared<frame_template>,
    _link: OwnedFd,
}

// A mapped array starts on a page, so entries of these sizes share no cache line.
const _: () = assert!(size_of::<reflector_state>().is_multiple_of(64));
const _: () = assert!(size_of::<sink_count>().is_multiple_of(64));

/// The frames that a [`Reflector`] has seen, on all its queues.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrivals {
    pub plain: u64,
    pub labelled: u64,
    /// How many of those frames were not offered again.
    pub ended: u64,
    /// When the last frame ended, by `CLOCK_MONOTONIC`.
    pub ended_at: Duration,
}

impl Reflector {
    /// The bytes of a frame that are rewritten.
    pub const HEADERS: usize = size_of::<frame_template>();
    pub const MAX_SIZES: usize = layout::SIZES as usize;

    /// `capacity` is the most templates that [`Self::load`] may be given: sizes times flows.
    pub fn attach(ifindex: u32, capacity: usize) -> io::Result<Self> {
        let object = Object::load(elf!("reflector"), &[(c"templates", capacity as u32)])?;
        let (loops, templates) =
            (object.map(c"loops")?.share()?, object.map(c"templates")?.share()?);
        Ok(Self { loops, templates, _link: object.attach(ifindex, Mode::Native)? })
    }

    /// Sets the frames to offer. `lengths` ascend, and `headers` has each flow's template for the
    /// first length, then each flow's for the next. Every queue goes through all the flows.
    pub fn load(
        &self,
        lengths: &[usize],
        flows: usize,
        headers: impl Iterator<Item = [u8; Self::HEADERS]>,
    ) {
        for state in self.loops.iter() {
            for (size, word) in state.lengths.iter().enumerate() {
                word.store(lengths.get(size).map_or(0, |&length| length as u64), Relaxed);
            }
            state.flows.store(flows as u64, Relaxed);
            state.use_flows(0..flows as u64);
        }
        for (template, headers) in self.templates.iter().zip(headers) {
            for (word, bytes) in template.words.iter().zip(headers.as_chunks().0) {
                word.store(u64::from_ne_bytes(*bytes), Relaxed);
            }
        }
    }

    /// Gives each queue its own share of the loaded flows, as a NIC's receive-side scaling would.
    #[doc(hidden)]
    pub fn divide_flows(&self) {
        let queues = u64::from(layout::REFLECTOR_QUEUES);
        for (queue, state) in (0..queues).zip(self.loops.iter()) {
            let flows = state.flows.load(Relaxed);
            state.use_flows(flows * queue / queues..flows * (queue + 1) / queues);
        }
    }

    /// Names the interface to offer frames on. With `None`, they end as they arrive.
    pub fn offer_to(&self, ifindex: Option<u32>) {
        let ifindex = ifindex.unwrap_or(0).into();
        self.loops.iter().for_each(|state| state.ifindex.store(ifindex, Release));
    }

    pub fn arrivals(&self) -> Arrivals {
        let mut all = Arrivals::default();
        for state in self.loops.iter() {
            // The program writes `ended` last, so the time that is read after it is no older.
            all.ended += state.ended.load(Acquire);
            all.ended_at = all.ended_at.max(Duration::from_nanos(state.ended_at.load(Acquire)));
            all.plain += state.plain.load(Acquire);
            all.labelled += state.labelled.load(Acquire);
        }
        all
    }

    /// The part of [`Arrivals::ended`] that arrived on one queue.
    #[doc(hidden)]
    pub fn ended_on(&self, queue: usize) -> u64 {
        self.loops.get(queue).map_or(0, |state| state.ended.load(Acquire))
    }
}

impl reflector_state {
    /// An empty range uses its first flow.
    fn use_flows(&self, flows: Range<u64>) {
        self.first_flow.store(flows.start, Relaxed);
        self.end_flow.store(flows.end, Relaxed);
        self.flow.store(flows.start, Relaxed);
    }
}

/// Moves frames unread: see `wire.bpf.c`.
#[derive(Debug)]
pub struct Wire(#[expect(dead_code, reason = "held to keep the program attached")] OwnedFd);

impl Wire {
    pub fn to_port(from: u32, to: u32) -> io::Result<Self> {
        Self::attach(from, c"devices", to)
    }

    pub fn to_socket(from: u32, to: BorrowedFd<'_>) -> io::Result<Self> {
        Self::attach(from, c"sockets", to.as_raw_fd() as u32)
    }

    fn attach(from: u32, map: &std::ffi::CStr, value: u32) -> io::Result<Self> {
        let object = Object::load(elf!("wire"), &[])?;
        object.set(map, 0, Some(value))?;
        object.attach(from, Mode::Native).map(Self)
    }
}

/// Counts test traffic: see `sink.bpf.c`.
#[derive(Debug)]
pub struct Sink {
    pub mode: Mode,
    counts: Shared<sink_count>,
    _link: OwnedFd,
}

impl Sink {
    pub fn attach(ifindex: u32) -> io::Result<Self> {
        let object = Object::load(elf!("sink"), &[])?;
        let attach = |mode| Ok::<_, io::Error>((mode, object.attach(ifindex, mode)?));
        let (mode, _link) = attach(Mode::Native).or_else(|_| attach(Mode::Generic))?;
        Ok(Self { mode, counts: object.map(c"counts")?.share()?, _link })
    }

    pub fn received(&self) -> Usage {
        let counts = || self.counts.iter();
        Usage {
            packets: counts().map(|count| count.packets.load(Relaxed)).sum(),
            bytes: counts().map(|count| count.bytes.load(Relaxed)).sum(),
        }
    }
}

/// Routes by Linux's tables: see `router.bpf.c`.
#[derive(Debug)]
pub struct XdpRouter(#[expect(dead_code, reason = "held to keep the program attached")] OwnedFd);

impl XdpRouter {
    /// It can send on the interfaces that the calling thread's namespace has now.
    pub fn attach(ifindex: u32) -> io::Result<Self> {
        let devices = interface_indexes()?;
        let object = Object::load(elf!("router"), &[(c"devices", devices.len() as u32)])?;
        devices.into_iter().try_for_each(|index| object.set(c"devices", index, Some(index)))?;
        object.attach(ifindex, Mode::Native).map(Self)
    }
}

fn interface_indexes() -> io::Result<Vec<u32>> {
    let socket = socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    // Each line but the headings starts with an interface's name and a colon.
    let table = fs::read_to_string("/proc/thread-self/net/dev")?;
    let names = table.lines().filter_map(|line| Some(line.split_once(':')?.0.trim()));
    names.map(|name| Ok(netdevice::name_to_index(&socket, name)?)).collect()
}
