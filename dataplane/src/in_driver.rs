//! What a node's XDP programs do with transit frames, as the control thread sees it.
//!
//! [`Dataplane`](crate::xdp::Dataplane) talks to this trait, and never asks which of the two
//! forwarding paths it has. Each method's default is that of [`Steering`].

use std::io;
use std::os::fd::BorrowedFd;

use shim_atm::Label;

use crate::ebpf::object::Object;
use crate::port::program::Program;
use crate::port::traffic::PortTraffic;
use crate::trace::{TraceFilter, TraceRecord};
use crate::{Command, Counters, PortId, Reading, Report};

/// The default path. The programs hand every transit frame to a worker, and so keep no tables.
pub(crate) struct Steering;

impl InDriver for Steering {}

pub(crate) trait InDriver: Send {
    /// The maps that the ports' programs share, if they forward frames themselves.
    fn maps(&self) -> Option<&Object> {
        None
    }

    fn forwards(&self) -> bool {
        self.maps().is_some()
    }

    /// Each becomes readable when the programs have something for the control thread.
    fn wakers(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    fn attach(&mut self, _port: PortId, _ifindex: u32, _program: &Program) -> io::Result<()> {
        Ok(())
    }

    fn detach(&mut self, _port: PortId) {}

    /// Returns whether the workers need the command now.
    fn apply(&mut self, _command: &Command) -> bool {
        true
    }

    /// A command that [`Self::apply`] has held back, and that the workers now need.
    fn next_command(&mut self) -> Option<Command> {
        None
    }

    /// Whether the programs swap this incoming label.
    fn swaps(&self, _port: PortId, _label: Label) -> bool {
        false
    }

    /// Begins a turn of the control thread, in which up to `limit` reports are taken.
    fn collect(&mut self, _limit: usize) {}

    /// Whether the control thread must take another turn before it sleeps.
    fn has_pending(&self) -> bool {
        false
    }

    fn next_report(&mut self) -> Option<Report> {
        None
    }

    /// The programs' part of the oldest `Read` that has not been answered.
    fn next_reading(&mut self) -> Reading {
        Reading::default()
    }

    fn add_statistics(&self, _counters: &mut Counters, _ports: &mut [PortTraffic]) {}

    /// Starts a trace or, with `None`, ends it.
    fn trace(&mut self, _request: Option<(TraceFilter, u64)>) {}

    /// The programs' next record of a traced packet, or else a worker's.
    fn next_record_or(&self, from_worker: &dyn Fn() -> Option<TraceRecord>) -> Option<TraceRecord> {
        from_worker()
    }
}
