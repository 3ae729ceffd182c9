//! The bindings of incoming labels.

use shim_atm::{FlowId, Label, OutLabel};

use super::huge_pages::{self, HUGE_PAGE};
use crate::command::{Tick, Usage};
use crate::engine::fib::Decision;
use crate::engine::router::{MAX_PORTS, PortId};

const PAGE_LEN: usize = 256;
const PAGES_PER_PORT: usize = (Label::MAX.bits() as usize + 1) / PAGE_LEN;
/// A table with fewer pages than this is not worth a huge page.
const SMALL_PAGES: usize = 16;

/// Incoming labels, by direct index. Labels span 28 bits and may start anywhere, so it is paged.
#[derive(Debug)]
pub(crate) struct LabelTable {
    /// For each port, the first slot of each page of labels.
    directories: [Vec<Slot>; MAX_PORTS],
    /// The pages that are in use, without gaps. The first stays empty, and stands for all others.
    bindings: Vec<Binding>,
    pages: Vec<Page>,
    /// The most pages since memory was last given back.
    peak: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Page {
    /// The directory entry that leads here.
    port: PortId,
    entry: u32,
    /// The number of its labels that are bound.
    population: u16,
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
        Self { directories: Default::default(), bindings, pages: vec![Page::default()], peak: 0 }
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
        let entry = label.bits() / PAGE_LEN as u32;
        let page = &mut directory[entry as usize];
        if *page == 0 {
            *page = self.bindings.len() as Slot;
            if self.pages.len() == SMALL_PAGES {
                huge_pages::advise(self.bindings.spare_capacity_mut());
            }
            self.pages.push(Page { port, entry, population: 0 });
            self.bindings.resize(self.bindings.len() + PAGE_LEN, Binding::default());
            self.peak = self.peak.max(self.pages.len());
        }
        self.pages[*page as usize / PAGE_LEN].population += 1;
        *self.at(self.slot(port, label)) = Binding { flow: Some(flow), ..Binding::default() };
    }

    pub(crate) fn remove(&mut self, port: PortId, label: Label) -> Option<FlowId> {
        let flow = std::mem::take(self.get(port, label)?).flow;
        let page = self.slot(port, label) as usize / PAGE_LEN;
        self.pages[page].population -= 1;
        if self.pages[page].population == 0 {
            self.free(page);
        }
        flow
    }

    pub(crate) fn len(&self) -> usize {
        self.pages.iter().map(|page| usize::from(page.population)).sum()
    }

    /// Moves the last page into the place of an empty one, so that the table shrinks from its end.
    fn free(&mut self, page: usize) {
        let (empty, first_slot) = (self.pages.swap_remove(page), page * PAGE_LEN);
        let new_len = self.pages.len() * PAGE_LEN;
        self.directories[empty.port.index()][empty.entry as usize] = 0;
        if let Some(moved) = self.pages.get(page) {
            self.directories[moved.port.index()][moved.entry as usize] = first_slot as Slot;
            self.bindings.copy_within(new_len.., first_slot);
        }
        self.bindings.truncate(new_len);
        if (self.peak - self.pages.len()) * PAGE_LEN * size_of::<Binding>() >= HUGE_PAGE {
            huge_pages::release(self.bindings.spare_capacity_mut());
            self.peak = self.pages.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use shim_atm::FlowType;

    use super::*;

    #[test]
    fn bindings_survive_the_moves_of_their_pages_and_empty_pages_go() {
        let (mut table, mut model) = (LabelTable::new(16), BTreeMap::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..20_000u128 {
            let (port, label) = (PortId(rng.u8(..2)), Label::from_bits(rng.u32(..600) * 100));
            let flow = FlowId::from_fields(FlowType::Type1, step.to_be_bytes());
            assert_eq!(table.remove(port, label), model.remove(&(port, label)));
            if step < 10_000 && rng.bool() {
                table.insert(port, label, flow);
                model.insert((port, label), flow);
            }
        }
        for ((port, label), flow) in model {
            assert_eq!(table.remove(port, label), Some(flow));
        }
        assert_eq!((table.len(), table.bindings.len()), (0, PAGE_LEN));
    }
}
