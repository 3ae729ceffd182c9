//! The flows that may pass the gate.

use ahash::RandomState;
use hashbrown::HashMap;
use shim_atm::FlowId;

use crate::command::{Admission, Usage};
use crate::engine::router::PortId;

/// A shard grows or shrinks alone, which keeps each pause short.
const SHARDS: usize = 128;

type Shard = HashMap<(PortId, FlowId), (Admission, Usage), RandomState>;

/// Each admission, with what has passed under it, by its flow and the port that that arrives on.
#[derive(Debug)]
pub(crate) struct AdmissionTable {
    shards: Vec<Shard>,
    /// Chooses the shard. Its key differs from the shards' own.
    hasher: RandomState,
}

impl AdmissionTable {
    pub(crate) fn new(hasher: RandomState) -> Self {
        let [a, b, c, d] = [0, 1, 2, 3].map(|n| hasher.hash_one(n));
        let shards = vec![Shard::with_hasher(hasher); SHARDS];
        Self { shards, hasher: RandomState::with_seeds(a, b, c, d) }
    }

    #[inline]
    pub(crate) fn get(&mut self, port: PortId, flow: &FlowId) -> Option<&mut (Admission, Usage)> {
        self.shard(flow).get_mut(&(port, *flow))
    }

    pub(crate) fn insert(&mut self, port: PortId, flow: FlowId, admission: Admission) {
        self.shard(&flow).insert((port, flow), (admission, Usage::default()));
    }

    pub(crate) fn remove(&mut self, port: PortId, flow: FlowId) {
        let shard = self.shard(&flow);
        shard.remove(&(port, flow));
        if shard.len() < shard.capacity() / 8 {
            shard.shrink_to(2 * shard.len());
        }
    }

    #[inline]
    fn shard(&mut self, flow: &FlowId) -> &mut Shard {
        &mut self.shards[self.hasher.hash_one(flow.words()) as usize % SHARDS]
    }
}
