//! The bindings of outgoing flows.

use ahash::RandomState;
use hashbrown::HashTable;
use shim_atm::{FlowId, FlowType, Label, OutLabel};

use super::huge_pages::Arena;
use crate::command::Usage;
use crate::engine::fib::Decision;
use crate::engine::router::{MAX_PORTS, PortId};
use crate::prefetch::prefetch;

/// A shard grows or rehashes alone, which keeps each pause short. With this many, the default
/// `max-flows` fills each to four fifths; a power of two would leave them half empty.
const SHARDS: usize = 160;
/// These two mean "none". An `Option` would cost each packet a further test.
const NOWHERE: u32 = u32::MAX;
const NOT_ROUTED: PortId = PortId(u8::MAX);

type Shard = HashTable<Entry, Arena>;
/// The secret that the hash is keyed with.
type Seeds = [u64; 3];

/// The outgoing label of each flow that a neighbour has redirected.
///
/// The port is not hashed, so a datagram can find its entry before it has been routed.
#[derive(Debug)]
pub(crate) struct FlowTable {
    shards: Box<[Shard; SHARDS]>,
    seeds: Seeds,
    /// Bindings by port and flow type, which spares lookups that must miss.
    counts: [[u32; 3]; MAX_PORTS],
}

/// All that a push needs, in one cache line.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(crate) struct Entry {
    key: Key,
    pub(crate) port: PortId,
    pub(crate) label: OutLabel,
    pub(crate) usage: Usage,
    /// Where routing sent this Type 1 flow when it last arrived on the port `from`. Until it has
    /// been routed, `from` is `NOT_ROUTED`.
    pub(crate) decision: Decision,
    from: PortId,
}

/// A flow identifier in two words. The type needs no room: Type 1 is only ever TCP or UDP, and
/// the other types have zero in place of a protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Key(u64, u64);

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
        let arena = Arena::default();
        let shards = Box::new(std::array::from_fn(|_| Shard::new_in(arena.clone())));
        Self {
            shards,
            seeds: [0, 1, 2].map(|n| hasher.hash_one(n) | 1),
            counts: [[0; 3]; MAX_PORTS],
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(Shard::len).sum()
    }

    #[inline(always)]
    pub(crate) fn begin(&self, key: Key) -> Lookup {
        let hash = key.hash(&self.seeds);
        Lookup { key, hash, shard: shard(hash) as u32, bucket: NOWHERE }
    }

    /// Starts fetching the entry. It reads only hashbrown's control bytes, which are dense enough
    /// to stay in the cache.
    #[inline(always)]
    pub(crate) fn probe(&self, lookup: &mut Lookup) {
        let shard = &self.shards[lookup.shard as usize];
        if let Some(bucket) = shard.iter_hash_buckets(lookup.hash).next() {
            shard.get_bucket(bucket).into_iter().for_each(prefetch);
            lookup.bucket = bucket as u32;
        }
    }

    /// The entry that this flow was last routed to from this port.
    #[inline(always)]
    pub(crate) fn finish(&mut self, lookup: &Lookup, from: PortId) -> Option<&mut Entry> {
        let (shard, bucket) = (self.shards.get_mut(lookup.shard as usize)?, lookup.bucket as usize);
        match shard.get_bucket(bucket)?.fits(lookup.key, from) {
            true => shard.get_bucket_mut(bucket),
            false => search(shard, lookup, from),
        }
    }

    #[inline(always)]
    pub(crate) fn get(&mut self, port: PortId, flow: &FlowId) -> Option<&mut Entry> {
        if self.counts[port.index()][flow.kind() as usize] == 0 {
            return None;
        }
        let key = Key::new(flow);
        let hash = key.hash(&self.seeds);
        self.shards[shard(hash)].find_mut(hash, |entry| entry.key == key && entry.port == port)
    }

    /// The flow must not be bound on this port.
    pub(crate) fn insert(&mut self, port: PortId, flow: &FlowId, label: Label) {
        let label = OutLabel::new(label, flow);
        let entry =
            Entry { key: Key::new(flow), port, label, from: NOT_ROUTED, ..Entry::default() };
        let hash = |entry: &Entry| entry.key.hash(&self.seeds);
        self.shards[shard(hash(&entry))].insert_unique(hash(&entry), entry, hash);
        self.tally(port, flow.kind(), 1);
    }

    /// Returns whether it was bound.
    pub(crate) fn remove(&mut self, port: PortId, flow: &FlowId) -> bool {
        let key = Key::new(flow);
        let hash = key.hash(&self.seeds);
        let matches = |entry: &Entry| entry.key == key && entry.port == port;
        let shard = &mut self.shards[shard(hash)];
        let Ok(found) = shard.find_entry(hash, matches) else { return false };
        found.remove();
        // After a peak the memory goes back. The margins keep a shard from being resized often.
        if 8 * (shard.len() + 8) < shard.num_buckets() {
            shard.shrink_to(2 * shard.len(), |entry| entry.key.hash(&self.seeds));
        }
        self.tally(port, flow.kind(), -1);
        true
    }

    fn tally(&mut self, port: PortId, kind: FlowType, step: i8) {
        let count = &mut self.counts[port.index()][kind as usize];
        *count = count.saturating_add_signed(step.into());
    }
}

/// For the few lookups whose first candidate is another flow's entry.
#[cold]
#[inline(never)]
fn search<'a>(shard: &'a mut Shard, lookup: &Lookup, from: PortId) -> Option<&'a mut Entry> {
    shard.find_mut(lookup.hash, |entry| entry.fits(lookup.key, from))
}

impl Entry {
    /// Keeps the decision for the flow's later packets. Multicast has none.
    #[inline(always)]
    pub(crate) fn decide(&mut self, from: PortId, decision: Option<Decision>) {
        (self.from, self.decision) =
            decision.map_or((NOT_ROUTED, self.decision), |new| (from, new));
    }

    #[inline(always)]
    fn fits(&self, key: Key, from: PortId) -> bool {
        self.key.0 == key.0 && self.key.1 == key.1 && self.from == from
    }
}

impl Key {
    #[inline(always)]
    fn new(flow: &FlowId) -> Self {
        let [header_source, destination_ports] = flow.words();
        Self(header_source, destination_ports)
    }

    /// The key that a Type 1 flow has on the next link. If the TTL runs out, the result matches
    /// no entry that a packet was ever routed to.
    #[inline(always)]
    pub(crate) fn downstream(flow: &FlowId) -> Self {
        const ONE_TTL: u64 = 1 << 16;
        let [header_source, destination_ports] = flow.words();
        Self(header_source.wrapping_sub(ONE_TTL), destination_ports)
    }

    /// ahash's folded multiplication, without the rounds that a key of any length would need.
    #[inline(always)]
    fn hash(self, seeds: &Seeds) -> u64 {
        let product = u128::from(self.0 ^ seeds[0]) * u128::from(self.1 ^ seeds[1]);
        (product as u64 ^ (product >> 64) as u64).wrapping_mul(seeds[2])
    }
}

/// hashbrown uses the lowest and the highest bits of a hash, so take the middle.
#[inline(always)]
fn shard(hash: u64) -> usize {
    (usize::from((hash >> 32) as u16) * SHARDS) >> 16
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Real flows often differ in one field only, and by small steps.
    #[test]
    fn flows_that_differ_in_one_field_spread_over_shards_and_buckets() {
        const FLOWS: usize = 1 << 16;
        for seed in 0..8 {
            let table = FlowTable::new(RandomState::with_seeds(seed, 1, 2, 3));
            for shift in [32, 48, 64, 80, 96, 112] {
                let (mut shards, mut buckets) = ([0; SHARDS], [0; 256]);
                for step in 0..FLOWS {
                    let bits = 0x1388_0400_0100_13C6_0100_12C6_1140_0045 ^ (step as u128) << shift;
                    let lookup = table.begin(Key(bits as u64, (bits >> 64) as u64));
                    shards[lookup.shard as usize] += 1;
                    buckets[usize::from(lookup.hash as u8)] += 1;
                }
                for counts in [&shards[..], &buckets] {
                    let fullest = counts.iter().max().unwrap();
                    assert!(fullest * counts.len() < 2 * FLOWS, "seed {seed}, shift {shift}");
                }
            }
        }
    }
}
