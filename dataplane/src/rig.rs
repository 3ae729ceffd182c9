//! The XDP programs that only the benchmark uses. Each is detached when its value is dropped.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use crate::Usage;
use crate::xdp::object::{Mode, Object, SharedWords};

macro_rules! elf {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name, ".bpf.o"))
    };
}

/// The UDP destination ports that mark a frame as test traffic.
pub const TEST_PORTS: std::ops::Range<u16> = 9000..9300;

/// See `xdp/bpf/reflector.bpf.c`.
#[derive(Debug)]
pub struct Reflector {
    state: SharedWords,
    templates: SharedWords,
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

// The words of `struct loop`.
const IFINDEX: usize = 0;
const ENDED_AT: usize = 1;
const FLOWS: usize = 2;
const LENGTHS: usize = 4;
const PLAIN: usize = 7;
const LABELLED: usize = 8;
const ENDED: usize = 9;

impl Reflector {
    /// The bytes of a frame that are rewritten.
    pub const HEADERS: usize = 48;
    pub const MAX_SIZES: usize = 3;

    /// `capacity` bounds sizes times flows.
    pub fn attach(ifindex: u32, capacity: usize) -> io::Result<Self> {
        let object = Object::load(elf!("reflector"), &[(c"templates", capacity as u32)])?;
        let (state, templates) = (object.share(c"loop")?, object.share(c"templates")?);
        Ok(Self { state, templates, _link: object.attach(ifindex, Mode::Native)? })
    }

    /// `lengths` ascend, and `headers` has every flow's for the first length, then the next.
    pub fn load(
        &self,
        lengths: &[usize],
        flows: usize,
        headers: impl Iterator<Item = [u8; Self::HEADERS]>,
    ) {
        for (size, word) in self.state[LENGTHS..][..Self::MAX_SIZES].iter().enumerate() {
            word.store(lengths.get(size).map_or(0, |&length| length as u64), Relaxed);
        }
        self.state[FLOWS].store(flows as u64, Relaxed);
        for (template, headers) in self.templates.chunks(Self::HEADERS / 8).zip(headers) {
            for (word, bytes) in template.iter().zip(headers.as_chunks().0) {
                word.store(u64::from_ne_bytes(*bytes), Relaxed);
            }
        }
    }

    /// With `None`, the frames in the loop end as they arrive.
    pub fn offer_to(&self, ifindex: Option<u32>) {
        self.state[IFINDEX].store(ifindex.unwrap_or(0).into(), Release);
    }

    pub fn arrivals(&self) -> Arrivals {
        let [ended, ended_at, plain, labelled] =
            [ENDED, ENDED_AT, PLAIN, LABELLED].map(|at| self.state[at].load(Acquire));
        Arrivals { plain, labelled, ended, ended_at: Duration::from_nanos(ended_at) }
    }
}

/// See `xdp/bpf/wire.bpf.c`.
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

/// See `xdp/bpf/sink.bpf.c`.
#[derive(Debug)]
pub struct Sink {
    pub mode: Mode,
    counts: SharedWords,
    _link: OwnedFd,
}

impl Sink {
    pub fn attach(ifindex: u32) -> io::Result<Self> {
        let object = Object::load(elf!("sink"), &[])?;
        let attach = |mode| Ok::<_, io::Error>((mode, object.attach(ifindex, mode)?));
        let (mode, _link) = attach(Mode::Native).or_else(|_| attach(Mode::Generic))?;
        Ok(Self { mode, counts: object.share(c"counts")?, _link })
    }

    pub fn received(&self) -> Usage {
        let sum = |word: usize| {
            self.counts.iter().skip(word).step_by(8).map(|count| count.load(Relaxed)).sum()
        };
        Usage { packets: sum(0), bytes: sum(1) }
    }
}
