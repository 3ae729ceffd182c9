//! One port's incoming labels, in memory shared with its program: an array for each VPI in use.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};

use shim_atm::{FlowId, Label};

use crate::ebpf::layout::{self, binding};
use crate::ebpf::map::{Map, Shared};
use crate::{CutThrough, Reading, Tick, Usage};

pub(super) struct Labels {
    map: Map,
    segments: BTreeMap<u16, Segment>,
}

struct Segment {
    bindings: Shared<binding>,
    bound: usize,
}

impl Labels {
    pub(super) fn new(map: Map) -> Self {
        Self { map, segments: BTreeMap::new() }
    }

    /// The label must not be bound.
    pub(super) fn insert(&mut self, label: Label, flow: &FlowId) -> io::Result<()> {
        let segment = self.segment(label.vpi())?;
        segment.bound += 1;
        let binding { action, decision, first, second, packets, bytes, used_at, .. } =
            &segment.bindings[usize::from(label.vci())];
        [decision, packets, bytes, used_at].iter().for_each(|word| word.store(0, Relaxed));
        [first, second].iter().zip(flow.words()).for_each(|(word, bits)| word.store(bits, Relaxed));
        action.store(pop_action(flow), Release);
        Ok(())
    }

    pub(super) fn join(&self, label: Label, cut: &CutThrough) {
        let Some((binding, flow)) = self.get(label) else { return };
        let swap = cut.to.map_or(0, |(port, label)| {
            1 << layout::ACTION_SWAP_BIT
                | (port.index() as u64) << layout::ACTION_PORT_SHIFT
                | u64::from(layout::label_word(label))
        });
        let whole_pair = u64::from(cut.whole_pair) << layout::ACTION_WHOLE_PAIR_BIT;
        binding.action.store(pop_action(&flow) | swap | whole_pair, Release);
    }

    pub(super) fn remove(&mut self, label: Label) -> Option<FlowId> {
        let (binding, flow) = self.get(label)?;
        binding.action.store(0, Release);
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

    fn get(&self, label: Label) -> Option<(&binding, FlowId)> {
        let binding = &self.segments.get(&label.vpi())?.bindings[usize::from(label.vci())];
        Some((binding, flow_of(binding)?))
    }

    /// Adding or freeing a segment is slow, so an empty one stays until another is needed.
    fn segment(&mut self, vpi: u16) -> io::Result<&mut Segment> {
        if !self.segments.contains_key(&vpi) {
            let map = &self.map;
            self.segments.retain(|&vpi, old| old.bound > 0 || map.remove(&u32::from(vpi)).is_err());
            let bindings = map.add_segment(vpi.into(), layout::VCIS)?;
            self.segments.insert(vpi, Segment { bindings, bound: 0 });
        }
        self.segments.get_mut(&vpi).ok_or(io::ErrorKind::NotFound.into())
    }
}

fn pop_action(flow: &FlowId) -> u64 {
    1 << layout::ACTION_BOUND_BIT | (flow.kind() as u64) << layout::ACTION_TYPE_SHIFT
}

fn flow_of(binding { action, first, second, .. }: &binding) -> Option<FlowId> {
    let flow = layout::flow { first: first.load(Relaxed), second: second.load(Relaxed) };
    layout::bound_flow(action.load(Relaxed), flow)
}
