//! The engine's tables. They grow only by command, and by a bounded step each time.

mod detector;
mod flows;
mod labels;
mod prefixes;
mod sfl;

pub(crate) use detector::Detector;
pub(crate) use flows::{FlowTable, Probe};
pub(crate) use labels::{Binding, LabelTable, Slot};
pub use prefixes::PrefixTable;
pub(crate) use sfl::SflTable;

use ahash::RandomState;
use shim_atm::FlowId;

use crate::router::PortId;

/// A flow on a port, in two words. The engine never sees IP options, so the identifier's first
/// byte is always the same, and can hold the port and flow type instead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Key([u64; 2]);

impl Key {
    #[inline(always)]
    fn new(port: PortId, flow: &FlowId) -> Self {
        let fields = u128::from_le_bytes(flow.fields());
        let tag = (flow.kind() as u64) << 6 | port.index() as u64;
        Self([fields as u64 & !0xFF | tag, (fields >> 64) as u64])
    }

    #[inline(always)]
    fn hash(self, hasher: &RandomState) -> u64 {
        hasher.hash_one(u128::from(self.0[0]) | u128::from(self.0[1]) << 64)
    }
}
