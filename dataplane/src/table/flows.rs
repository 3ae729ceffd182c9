use ahash::RandomState;
use hashbrown::HashTable;
use shim_atm::{FlowId, FlowType, Label};

use super::Key;
use crate::command::Usage;
use crate::prefetch::prefetch;
use crate::router::{MAX_PORTS, PortId};

/// A shard grows or rehashes alone, so a million flows never pause for more than 4,096 of them.
const SHARDS: usize = 256;

/// The outgoing label of each flow that a neighbour has redirected.
#[derive(Debug)]
pub(crate) struct FlowTable {
    shards: Box<[HashTable<Entry>; SHARDS]>,
    hasher: RandomState,
    /// Bindings by port and flow type, which spares lookups that must miss.
    counts: [[u32; 3]; MAX_PORTS],
}

#[derive(Debug)]
pub(crate) struct Entry {
    key: Key,
    pub(crate) label: Label,
    pub(crate) usage: Usage,
}

/// A lookup that has been started: its entry, if there is one, is on its way into the cache.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Probe {
    key: Key,
    hash: u64,
}

impl FlowTable {
    pub(crate) fn new(hasher: RandomState) -> Self {
        let shards = Box::new(std::array::from_fn(|_| HashTable::new()));
        Self { shards, hasher, counts: [[0; 3]; MAX_PORTS] }
    }

    #[inline(always)]
    pub(crate) fn has_any(&self, port: PortId, kind: FlowType) -> bool {
        self.counts[port.index()][kind as usize] > 0
    }

    #[inline(always)]
    pub(crate) fn probe(&self, port: PortId, flow: &FlowId) -> Probe {
        let key = Key::new(port, flow);
        Probe { key, hash: key.hash(&self.hasher) }
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, probe: &Probe) {
        if let Some(likely) = self.shards[shard(probe)].iter_hash(probe.hash).next() {
            prefetch(likely);
            prefetch(&likely.label);
        }
    }

    #[inline(always)]
    pub(crate) fn find(&mut self, probe: &Probe) -> Option<&mut Entry> {
        self.shards[shard(probe)].find_mut(probe.hash, |entry| entry.key == probe.key)
    }

    pub(crate) fn get(&mut self, port: PortId, flow: &FlowId) -> Option<&mut Entry> {
        self.has_any(port, flow.kind()).then(|| self.find(&self.probe(port, flow)))?
    }

    pub(crate) fn insert(&mut self, port: PortId, flow: &FlowId, label: Label) {
        self.remove(port, flow);
        let probe = self.probe(port, flow);
        let entry = Entry { key: probe.key, label, usage: Usage::default() };
        self.shards[shard(&probe)].insert_unique(probe.hash, entry, |e| e.key.hash(&self.hasher));
        self.counts[port.index()][flow.kind() as usize] += 1;
    }

    pub(crate) fn remove(&mut self, port: PortId, flow: &FlowId) {
        let probe = self.probe(port, flow);
        if let Ok(found) = self.shards[shard(&probe)].find_entry(probe.hash, |e| e.key == probe.key)
        {
            found.remove();
            self.counts[port.index()][flow.kind() as usize] -= 1;
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(HashTable::len).sum()
    }
}

/// hashbrown uses the lowest and the highest bits of a hash, so take the middle.
#[inline(always)]
fn shard(probe: &Probe) -> usize {
    (probe.hash >> 32) as usize % SHARDS
}
