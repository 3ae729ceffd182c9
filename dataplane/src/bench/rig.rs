//! The XDP programs that only the benchmark uses. Each is detached when its value is dropped.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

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
pub const TEST_PORTS: std::ops::Range<u16> =
    layout::FIRST_TEST_PORT as u16..(layout::FIRST_TEST_PORT + layout::TEST_PORT_COUNT) as u16;

/// Closes the benchmark's loop: see `reflector.bpf.c`.
#[derive(Debug)]
pub struct Reflector {
    state: Shared<reflector_state>,
    templates: Shared<frame_template>,
    _link: OwnedFd,
}

/// The frames that a [`Reflector`] has seen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrivals {
    pub plain: u64,
    pub labelled: u64,
    /// Those of the above that were not offered again.
    pub ended: u64,
    /// When the last of those came, by `CLOCK_MONOTONIC`.
    pub ended_at: Duration,
}

impl Reflector {
    /// The bytes of a frame that are rewritten.
    pub const HEADERS: usize = size_of::<frame_template>();
    pub const MAX_SIZES: usize = layout::SIZES as usize;

    /// `capacity` bounds sizes times flows.
    pub fn attach(ifindex: u32, capacity: usize) -> io::Result<Self> {
        let object = Object::load(elf!("reflector"), &[(c"templates", capacity as u32)])?;
        let (state, templates) =
            (object.map(c"loop")?.share()?, object.map(c"templates")?.share()?);
        Ok(Self { state, templates, _link: object.attach(ifindex, Mode::Native)? })
    }

    /// `lengths` ascend, and `headers` has every flow's for the first length, then the next.
    pub fn load(
        &self,
        lengths: &[usize],
        flows: usize,
        headers: impl Iterator<Item = [u8; Self::HEADERS]>,
    ) {
        for (size, word) in self.state[0].lengths.iter().enumerate() {
            word.store(lengths.get(size).map_or(0, |&length| length as u64), Relaxed);
        }
        self.state[0].flows.store(flows as u64, Relaxed);
        for (template, headers) in self.templates.iter().zip(headers) {
            for (word, bytes) in template.words.iter().zip(headers.as_chunks().0) {
                word.store(u64::from_ne_bytes(*bytes), Relaxed);
            }
        }
    }

    /// With `None`, the frames in the loop end as they arrive.
    pub fn offer_to(&self, ifindex: Option<u32>) {
        self.state[0].ifindex.store(ifindex.unwrap_or(0).into(), Release);
    }

    pub fn arrivals(&self) -> Arrivals {
        let reflector_state { ended, ended_at, plain, labelled, .. } = &self.state[0];
        let [ended, ended_at, plain, labelled] =
            [ended, ended_at, plain, labelled].map(|word| word.load(Acquire));
        Arrivals { plain, labelled, ended, ended_at: Duration::from_nanos(ended_at) }
    }
}

/// Moves frames unread: see `wire.bpf.c`.
#[derive(Debug)]
pub struct Wire(#[expect(dead_code, reason = "held to keep the program attached")] OwnedFd);

impl Wire {
    pub fn to_port(from: u32, to: u32) -> io::Result<Self> {
        Self::attach(from, c"target", to)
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
    pub fn attach(ifindex: u32) -> io::Result<Self> {
        Object::load(elf!("router"), &[])?.attach(ifindex, Mode::Native).map(Self)
    }
}
