//! The bindings of outgoing flows.

use ahash::RandomState;
use hashbrown::HashTable;
use shim_atm::{FlowId, FlowType, Label};

use crate::command::Usage;
use crate::fib::Decision;
use crate::prefetch::prefetch;
use crate::router::{MAX_PORTS, PortId};

/// A shard grows or rehashes alone, which keeps each pause short. With this many, the default
/// `max-flows` fills each to four fifths; a power of two would leave them half empty.
const SHARDS: usize = 160;

/// The outgoing label of each flow that a neighbour has redirected.
///
/// The port is not hashed, so a datagram can find its entry before it has been routed.
#[derive(Debug)]
pub(crate) struct FlowTable {
    shards: Box<[HashTable<Entry>; SHARDS]>,
    hasher: RandomState,
    /// Bindings by port and flow type, which spares lookups that must miss.
    counts: [[u32; 3]; MAX_PORTS],
}

/// All that a push needs, in one cache line.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(crate) struct Entry {
    key: Key,
    pub(crate) port: PortId,
    pub(crate) label: Label,
    pub(crate) usage: Usage,
    /// For a Type 1 flow that arrives on `from`.
    pub(crate) decision: Decision,
    pub(crate) from: PortId,
}

/// A flow identifier in two words. The type needs no room: Type 1 is only ever TCP or UDP, and
/// the other types have zero in place of a protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Key([u64; 2]);

const _: () = assert!(size_of::<Entry>() == 64);

/// A lookup in progress. Its steps are taken for a whole batch at a time, so that they overlap.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lookup {
    key: Key,
    hash: u64,
    shard: u32,
    /// Where the entry probably is.
    bucket: u32,
}

impl FlowTable {
    pub(crate) fn new(hasher: RandomState) -> Self {
        let shards = Box::new(std::array::from_fn(|_| HashTable::new()));
        Self { shards, hasher, counts: [[0; 3]; MAX_PORTS] }
    }

    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(HashTable::len).sum()
    }

    #[inline(always)]
    pub(crate) fn begin(&self, key: Key) -> Lookup {
        let hash = key.hash(&self.hasher);
        Lookup { key, hash, shard: shard(hash) as u32, bucket: 0 }
    }

    /// Starts fetching the entry. It reads only hashbrown's control bytes, which are dense enough
    /// to stay in the cache.
    #[inline(always)]
    pub(crate) fn probe(&self, lookup: &mut Lookup) {
        let shard = &self.shards[lookup.shard as usize];
        match shard.iter_hash_buckets(lookup.hash).next() {
            Some(bucket) => {
                shard.get_bucket(bucket).into_iter().for_each(prefetch);
                lookup.bucket = bucket as u32;
            }
            None => lookup.shard = u32::MAX,
        }
    }

    /// The entry that this flow was last routed to from this port.
    #[inline(always)]
    pub(crate) fn finish(&mut self, lookup: &Lookup, from: PortId) -> Option<&mut Entry> {
        let fits = |entry: &Entry| {
            entry.key == lookup.key && entry.from == from && entry.decision.mtu != 0
        };
        let shard = self.shards.get_mut(lookup.shard as usize)?;
        match shard.get_bucket(lookup.bucket as usize).is_some_and(fits) {
            true => shard.get_bucket_mut(lookup.bucket as usize),
            false => shard.find_mut(lookup.hash, fits),
        }
    }

    #[inline(always)]
    pub(crate) fn get(&mut self, port: PortId, flow: &FlowId) -> Option<&mut Entry> {
        if self.counts[port.index()][flow.kind() as usize] == 0 {
            return None;
        }
        let key = Key::new(flow);
        let hash = key.hash(&self.hasher);
        self.shards[shard(hash)].find_mut(hash, |entry| entry.key == key && entry.port == port)
    }

    /// The flow must not be bound on this port.
    pub(crate) fn insert(&mut self, port: PortId, flow: &FlowId, label: Label) {
        let entry = Entry { key: Key::new(flow), port, label, ..Entry::default() };
        let hash = |entry: &Entry| entry.key.hash(&self.hasher);
        self.shards[shard(hash(&entry))].insert_unique(hash(&entry), entry, hash);
        self.tally(port, flow.kind(), 1);
    }

    /// Returns whether it was bound.
    pub(crate) fn remove(&mut self, port: PortId, flow: &FlowId) -> bool {
        let key = Key::new(flow);
        let hash = key.hash(&self.hasher);
        let matches = |entry: &Entry| entry.key == key && entry.port == port;
        let Ok(found) = self.shards[shard(hash)].find_entry(hash, matches) else { return false };
        found.remove();
        self.tally(port, flow.kind(), -1);
        true
    }

    fn tally(&mut self, port: PortId, kind: FlowType, step: i8) {
        let count = &mut self.counts[port.index()][kind as usize];
        *count = count.saturating_add_signed(step.into());
    }
}

impl Key {
    #[inline(always)]
    fn new(flow: &FlowId) -> Self {
        Self(flow.words())
    }

    /// The key that a Type 1 flow has on the next link. If the TTL runs out, the result matches
    /// no entry that a packet was ever routed to.
    #[inline(always)]
    pub(crate) fn downstream(flow: &FlowId) -> Self {
        let [first, second] = flow.words();
        Self([first.wrapping_sub(1 << 16), second])
    }

    #[inline(always)]
    fn hash(self, hasher: &RandomState) -> u64 {
        hasher.hash_one(u128::from(self.0[0]) | u128::from(self.0[1]) << 64)
    }
}

/// hashbrown uses the lowest and the highest bits of a hash, so take the middle.
#[inline(always)]
fn shard(hash: u64) -> usize {
    (usize::from((hash >> 32) as u16) * SHARDS) >> 16
}
