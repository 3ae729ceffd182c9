//! One port's incoming labels, in memory shared with its program: an array for each VPI in use.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use shim_atm::{FlowId, FlowType, Label};

use super::grace::Grace;
use crate::ebpf::layout::{self, binding, pop_action, swap_action};
use crate::ebpf::map::{Map, Shared};
use crate::{CutThrough, Reading, Tick, Usage};

/// How often a port may get a further segment, while those that it has are mostly empty.
const SPARSE_GROWTH_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Labels {
    map: Map,
    segments: BTreeMap<u16, Segment>,
    grown_at: Instant,
}

struct Segment {
    bindings: Shared<binding>,
    bound: usize,
}

impl Labels {
    pub(super) fn new(map: Map) -> Self {
        Self { map, segments: BTreeMap::new(), grown_at: Instant::now() }
    }

    /// The label must not be bound.
    pub(super) fn insert(&mut self, label: Label, flow: &FlowId, grace: &Grace) -> io::Result<()> {
        let segment = self.segment(label.vpi())?;
        segment.bound += 1;
        let binding = &segment.bindings[usize::from(label.vci())];
        // The control plane rests a label for far longer than this, so it hardly ever waits.
        grace.wait(binding.free_after.load(Relaxed));
        for word in [&binding.decision, &binding.packets, &binding.bytes, &binding.used_at] {
            word.store(0, Relaxed);
        }
        let [header_source, destination_ports] = flow.words();
        binding.header_source.store(header_source, Relaxed);
        binding.destination_ports.store(destination_ports, Relaxed);
        binding.action.store(pop_action(flow), Release);
        Ok(())
    }

    pub(super) fn join(&self, label: Label, cut: &CutThrough) {
        let Some((binding, flow)) = self.get(label) else { return };
        let action = cut.to.map_or(pop_action(&flow), |(to, out)| swap_action(&flow, to, out));
        let whole_pair = cut.whole_pair && flow.kind() == FlowType::Type2;
        let whole_pair = u64::from(whole_pair) << layout::ACTION_WHOLE_PAIR_BIT;
        binding.action.store(action | whole_pair, Release);
    }

    pub(super) fn remove(&mut self, label: Label, grace: &mut Grace) -> Option<FlowId> {
        let (binding, flow) = self.get(label)?;
        binding.action.store(0, Release);
        binding.free_after.store(grace.request(), Relaxed);
        self.segments.get_mut(&label.vpi())?.bound -= 1;
        Some(flow)
    }

    pub(super) fn swaps(&self, label: Label) -> bool {
        let action = self.get(label).map_or(0, |(binding, _)| binding.action.load(Relaxed));
        action >> layout::ACTION_SWAP_BIT & 1 == 1
    }

    pub(super) fn read(&self, label: Label) -> Option<Reading> {
        let (binding { packets, bytes, used_at, .. }, _) = self.get(label)?;
        let usage = Usage { packets: packets.load(Relaxed), bytes: bytes.load(Relaxed) };
        Some(Reading { usage, used_at: Tick(used_at.load(Relaxed) as u32) })
    }

    pub(super) fn flows(&self) -> impl Iterator<Item = FlowId> {
        let in_use = self.segments.values().filter(|segment| segment.bound > 0);
        in_use.flat_map(|segment| segment.bindings.iter()).filter_map(flow_of)
    }

    /// Frees one empty segment, unless it is the only one. That blocks for a grace period. Returns
    /// whether it did.
    pub(super) fn shrink(&mut self) -> bool {
        let empty = self.segments.iter().rfind(|(_, segment)| segment.bound == 0);
        let Some((&vpi, _)) = empty.filter(|_| self.segments.len() > 1) else { return false };
        self.map.remove(&u32::from(vpi)).is_ok() && self.segments.remove(&vpi).is_some()
    }

    fn get(&self, label: Label) -> Option<(&binding, FlowId)> {
        let binding = &self.segments.get(&label.vpi())?.bindings[usize::from(label.vci())];
        Some((binding, flow_of(binding)?))
    }

    fn segment(&mut self, vpi: u16) -> io::Result<&mut Segment> {
        if !self.segments.contains_key(&vpi) {
            // A peer can name another VPI in each Label Range, and each costs memory and a grace
            // period. A label that is refused here is left to the workers.
            let bound: usize = self.segments.values().map(|segment| segment.bound).sum();
            let is_sparse = self.segments.len() > 1 + 2 * bound / layout::VCIS as usize;
            if is_sparse && self.grown_at.elapsed() < SPARSE_GROWTH_PERIOD {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            self.grown_at = Instant::now();
            self.shrink();
            let bindings = self.map.add_segment(vpi.into(), layout::VCIS)?;
            self.segments.insert(vpi, Segment { bindings, bound: 0 });
        }
        self.segments.get_mut(&vpi).ok_or(io::ErrorKind::NotFound.into())
    }
}

fn flow_of(binding: &binding) -> Option<FlowId> {
    let flow = layout::flow {
        header_source: binding.header_source.load(Relaxed),
        destination_ports: binding.destination_ports.load(Relaxed),
    };
    layout::bound_flow(binding.action.load(Relaxed), flow)
}
