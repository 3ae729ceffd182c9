//! Learns which packets Linux forwards unchanged, from the two tcx programs in `bpf/verdict`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use shim_atm::{FlowId, Mac};

use crate::ebpf::map::{Plain, RecordRing};
use crate::ebpf::object::{Object, Setup, SharedWords, is_attached};
use crate::sys::Tcx;

const INGRESS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/verdict_ingress.bpf.o"));
const EGRESS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/verdict_egress.bpf.o"));

/// The two programs, which serve all ports.
#[derive(Debug)]
pub struct Programs {
    ingress: Object,
    egress: Object,
}

/// The programs stay on an interface for as long as this lives. Dropping it waits for the RTNL lock.
#[derive(Debug)]
pub struct Links([OwnedFd; 2]);

/// What the programs report.
#[derive(Debug)]
pub struct Verdicts {
    ring: RecordRing,
    generation: SharedWords,
}

/// A packet that Linux has forwarded unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// The generation, and the time since, when the packet entered Linux.
    pub generation: u32,
    pub age: Duration,
    /// Of Type 1, as it arrived.
    pub flow: FlowId,
    pub in_ifindex: u32,
    pub sender: Mac,
    pub out_ifindex: u32,
    /// The frame's source and destination as it left.
    pub source: Mac,
    pub next_hop: Mac,
}

/// `struct verdict`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Record {
    nanoseconds: u64,
    generation: u32,
    in_ifindex: u32,
    out_ifindex: u32,
    /// The IP header and the two ports.
    datagram: [u8; 24],
    sender: [u8; 6],
    source: [u8; 6],
    next_hop: [u8; 6],
    _padding: u16,
}

#[allow(unsafe_code)]
// SAFETY: it consists of integers, and has no padding between them.
unsafe impl Plain for Record {}

impl Programs {
    pub fn load() -> io::Result<(Self, Verdicts)> {
        let ingress = Object::load(INGRESS, &[])?;
        let setup = Setup { maps_of: Some((&ingress, &[])), ..Setup::default() };
        let egress = Object::load_with(EGRESS, &setup)?;
        let ring = RecordRing::new(ingress.map(c"verdicts")?)?;
        let generation = ingress.share(c"generation")?;
        Ok((Self { ingress, egress }, Verdicts { ring, generation }))
    }

    /// It waits for the RTNL lock. Before Linux 6.6 the error is `EINVAL`.
    pub fn attach(&self, ifindex: u32) -> io::Result<Links> {
        let ingress = self.ingress.attach_tcx(ifindex, Tcx::Ingress)?;
        Ok(Links([ingress, self.egress.attach_tcx(ifindex, Tcx::Egress)?]))
    }
}

impl Links {
    /// False once the interface is gone, even if another has taken its index.
    pub fn are_attached(&self) -> bool {
        self.0.iter().all(|link| is_attached(link.as_fd()))
    }
}

impl Verdicts {
    /// Packets that enter Linux from now on are reported with this number.
    pub fn set_generation(&self, generation: u32) {
        self.generation[0].store(generation.into(), SeqCst);
    }

    /// Once this is true, the next verdict makes the descriptor readable.
    pub fn is_empty(&self) -> bool {
        self.ring.is_empty()
    }

    pub fn pop(&mut self) -> Option<Verdict> {
        let record: Record = self.ring.pop()?;
        let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        Some(Verdict {
            generation: record.generation,
            age: now.saturating_sub(Duration::from_nanos(record.nanoseconds)),
            flow: FlowId::narrowest(&record.datagram)?,
            in_ifindex: record.in_ifindex,
            sender: Mac(record.sender),
            out_ifindex: record.out_ifindex,
            source: Mac(record.source),
            next_hop: Mac(record.next_hop),
        })
    }
}

impl AsFd for Verdicts {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}
