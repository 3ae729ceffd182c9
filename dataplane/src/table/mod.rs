//! The engine's tables. They grow only by command, and by a bounded step each time.

mod detector;
mod flows;
mod labels;
mod prefixes;
mod sfl;

pub(crate) use detector::Detector;
pub(crate) use flows::{FlowTable, Lookup, Routed};
pub(crate) use labels::{Binding, LabelTable, Next, Slot};
pub use prefixes::PrefixTable;
pub(crate) use sfl::SflTable;

use ahash::RandomState;
use shim_atm::FlowId;

/// A flow identifier in two words. The type needs no room: Type 1 is only ever TCP or UDP, and
/// the other types have zero in place of a protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Key([u64; 2]);

impl Key {
    #[inline(always)]
    pub(crate) fn new(flow: &FlowId) -> Self {
        Self(flow.words())
    }

    /// The key that a Type 1 flow has on the next link. If the TTL runs out, the result is
    /// nonsense, and matches no entry that a packet was ever routed to.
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
