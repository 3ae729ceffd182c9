//! The bindings of incoming labels.

use shim_atm::{FlowId, Label, OutLabel};

use crate::command::{Tick, Usage};
use crate::engine::fib::Decision;
use crate::engine::router::{MAX_PORTS, PortId};

const PAGE_LEN: usize = 256;
const PAGES_PER_PORT: usize = (Label::MAX.bits() as usize + 1) / PAGE_LEN;

/// Incoming labels, by direct index. Labels span 28 bits and may start anywhere, so it is paged.
#[derive(Debug)]
pub(crate) struct LabelTable {
    /// For each port, the first slot of each page of labels.
    directories: [Vec<Slot>; MAX_PORTS],
    /// The first page stays empty: it stands for every page that was never used.
    bindings: Vec<Binding>,
    /// The labels bound in each page.
    populations: Vec<u16>,
    free_pages: Vec<Slot>,
}

pub(crate) type Slot = u32;

/// All that a swap needs, in one cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub(crate) struct Binding {
    /// None while the label is not bound.
    pub(crate) flow: Option<FlowId>,
    pub(crate) usage: Usage,
    pub(crate) used_at: Tick,
    pub(crate) action: Action,
    /// See [`CutThrough::whole_pair`](crate::CutThrough::whole_pair).
    pub(crate) whole_pair: bool,
    pub(crate) decision: Decision,
}

/// What the control plane has chosen for an incoming label.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Action {
    #[default]
    Pop,
    /// Swap to this label, as long as the route leads to the IFMP peer on this port.
    Swap(PortId, OutLabel),
}

const _: () = assert!(size_of::<Binding>() == 64);

impl Binding {
    #[inline(always)]
    pub(crate) fn count(&mut self, total_len: usize, now: Tick) {
        self.usage.count(total_len);
        self.used_at = now;
    }
}

impl LabelTable {
    pub(crate) fn new(max_flows: usize) -> Self {
        // Address space only, until a page is used.
        let mut bindings = Vec::with_capacity(2 * max_flows + 4 * PAGE_LEN);
        bindings.resize(PAGE_LEN, Binding::default());
        Self {
            directories: Default::default(),
            bindings,
            populations: vec![0],
            free_pages: Vec::new(),
        }
    }

    #[inline(always)]
    pub(crate) fn slot(&self, port: PortId, label: Label) -> Slot {
        let page = self.directories[port.index()].get(label.bits() as usize / PAGE_LEN);
        page.copied().unwrap_or(0) + label.bits() % PAGE_LEN as Slot
    }

    #[inline(always)]
    pub(crate) fn at(&mut self, slot: Slot) -> &mut Binding {
        &mut self.bindings[slot as usize]
    }

    pub(crate) fn get(&mut self, port: PortId, label: Label) -> Option<&mut Binding> {
        Some(self.at(self.slot(port, label))).filter(|binding| binding.flow.is_some())
    }

    /// The label must not be bound.
    pub(crate) fn insert(&mut self, port: PortId, label: Label, flow: FlowId) {
        let directory = &mut self.directories[port.index()];
        if directory.is_empty() {
            *directory = vec![0; PAGES_PER_PORT];
        }
        let page = &mut directory[label.bits() as usize / PAGE_LEN];
        if *page == 0 {
            *page = self.free_pages.pop().unwrap_or_else(|| {
                self.populations.push(0);
                self.bindings.resize(self.bindings.len() + PAGE_LEN, Binding::default());
                (self.bindings.len() - PAGE_LEN) as Slot
            });
        }
        self.populations[*page as usize / PAGE_LEN] += 1;
        *self.at(self.slot(port, label)) = Binding { flow: Some(flow), ..Binding::default() };
    }

    pub(crate) fn remove(&mut self, port: PortId, label: Label) -> Option<FlowId> {
        let flow = std::mem::take(self.get(port, label)?).flow;
        let page = &mut self.directories[port.index()][label.bits() as usize / PAGE_LEN];
        let population = &mut self.populations[*page as usize / PAGE_LEN];
        *population -= 1;
        if *population == 0 {
            self.free_pages.push(std::mem::take(page));
        }
        flow
    }

    pub(crate) fn len(&self) -> usize {
        self.populations.iter().map(|&population| usize::from(population)).sum()
    }
}
