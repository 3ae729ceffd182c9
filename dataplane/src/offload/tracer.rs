//! Turns the programs' records of traced packets into the same records that a worker makes.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use crate::ebpf::layout::{self, address_word};
use crate::ebpf::map::{RecordRing, Shared};
use crate::ebpf::object::Object;
use crate::engine::ingress;
use crate::memory::Exit;
use crate::trace::{CAPACITY, Stage, TraceFilter, TraceRecord};
use crate::{Counter, HEADROOM, PortId, Window};

pub(super) struct Tracer {
    node: Shared<layout::node>,
    ring: RecordRing,
    /// The filter, and how many more packets to follow.
    request: Option<(TraceFilter, u64)>,
    records: RefCell<VecDeque<TraceRecord>>,
    /// Whether we have passed on some of a worker's records of one packet, and not yet its last.
    is_within_packet: Cell<bool>,
}

impl Tracer {
    pub(super) fn new(maps: &Object) -> io::Result<Self> {
        Ok(Self {
            node: maps.map(c"node_map")?.share()?,
            ring: RecordRing::new(maps.map(c"traces")?)?,
            request: None,
            records: RefCell::default(),
            is_within_packet: Cell::new(false),
        })
    }

    /// Starts a trace or, with `None`, ends it.
    pub(super) fn set(&mut self, request: Option<(TraceFilter, u64)>) {
        let shared = &self.node[0].trace;
        shared.flags.store(0, Release);
        while self.ring.pop::<layout::trace>().is_some() {}
        (self.request, self.records, self.is_within_packet) =
            (request, RefCell::default(), Cell::new(false));
        let Some((filter, _)) = request else { return };
        let address = filter.address.unwrap_or_default();
        shared.ports.store(filter.port.map_or(u32::MAX, |port| 1 << port.index()), Relaxed);
        shared.network.store(address_word(address.network()), Relaxed);
        shared.netmask.store(address_word(address.netmask()), Relaxed);
        let mut flags = layout::TRACE_ON;
        for (flag, field, value) in [
            (layout::TRACE_LABEL, &shared.label, filter.label.map(|label| label.bits())),
            (layout::TRACE_PROTOCOL, &shared.protocol, filter.protocol.map(u32::from)),
            (
                layout::TRACE_SERVICE,
                &shared.service,
                filter.service.map(|port| port.to_be().into()),
            ),
        ] {
            field.store(value.unwrap_or(0), Relaxed);
            flags |= value.map_or(0, |_| flag);
        }
        shared.flags.store(flags, Release);
    }

    /// Takes up to `limit` packets from the ring.
    pub(super) fn collect(&mut self, limit: usize) {
        for _ in 0..limit {
            let Some(trace) = self.has_pending().then(|| self.ring.pop()).flatten() else { return };
            self.convert(&trace);
        }
    }

    pub(super) fn has_pending(&self) -> bool {
        !self.ring.is_empty() && self.records.borrow().len() < CAPACITY
    }

    /// The programs' next record, or else the worker's. One packet's records stay together.
    pub(super) fn next_record_or(
        &self,
        from_worker: impl FnOnce() -> Option<TraceRecord>,
    ) -> Option<TraceRecord> {
        let own = (!self.is_within_packet.get()).then(|| self.records.borrow_mut().pop_front());
        own.flatten().or_else(|| {
            let record = from_worker()?;
            self.is_within_packet.set(!matches!(record.stage, Stage::Done(_)));
            Some(record)
        })
    }

    fn convert(&mut self, trace: &layout::trace) {
        let Some((filter, remaining @ 1..)) = &mut self.request else { return };
        let (port, out) = (PortId(trace.port as u8), PortId(trace.out_port as u8));
        let mut window: Window = [0; _];
        window[HEADROOM..].iter_mut().zip(trace.arrived).for_each(|(to, byte)| *to = byte);
        let flow = ingress::identify(&window, |_| layout::bound_flow(trace.action, trace.flow));
        if !filter.matches(port, &window, flow) {
            return;
        }
        *remaining -= 1;
        if *remaining == 0 {
            self.node[0].trace.flags.store(0, Release);
        }
        let (exit, offloaded) = match trace.exit {
            layout::EXIT_KERNEL => (Some(Exit::Kernel(port)), 0),
            layout::EXIT_PORT => (Some(Exit::Port(out)), 1 << Counter::Offloaded as u64),
            layout::EXIT_RELAY => (Some(Exit::Port(out)), 0),
            _ => (None, 0),
        };
        let time = Duration::from_nanos(trace.time.wrapping_sub(self.node[0].origin.load(Relaxed)));
        let record =
            |stage, len: u32, bytes: &[u8]| TraceRecord::new(stage, time, len as usize, bytes);
        let records = self.records.get_mut();
        records.push_back(record(
            Stage::Arrived { port, flow },
            trace.arrived_length,
            &trace.arrived,
        ));
        records.extend(exit.map(|exit| record(Stage::Left(exit), trace.left_length, &trace.left)));
        records.push_back(record(Stage::Done(trace.moved | offloaded), 0, &[]));
    }
}

impl AsFd for Tracer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}
