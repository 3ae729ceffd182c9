//! Synonymous flow labels: which traffic is marked, and what was counted under each label.

use std::net::Ipv4Addr;

use ahash::RandomState;
use hashbrown::HashMap;
use ipnet::Ipv4Net;
use shim_atm::Mac;

use crate::command::Usage;
use crate::engine::router::PortId;

/// The synonymous flow labels that this node sends and accepts, and their counts.
#[derive(Debug)]
pub(crate) struct SflTable {
    /// One for each measurement that is running, so a search is short.
    marks: Vec<(PortId, Ipv4Net, Mac, u32)>,
    pub(crate) sent: HashMap<(PortId, u32), Usage, RandomState>,
    pub(crate) received: HashMap<(PortId, u32), Usage, RandomState>,
}

impl SflTable {
    pub(crate) fn new(hasher: RandomState) -> Self {
        let sent = HashMap::with_hasher(hasher.clone());
        Self { marks: Vec::new(), sent, received: HashMap::with_hasher(hasher) }
    }

    #[inline(always)]
    pub(crate) fn is_marking(&self) -> bool {
        !self.marks.is_empty()
    }

    /// The SFL of the longest prefix that is being measured.
    pub(crate) fn mark_for(
        &self,
        port: PortId,
        next_hop: Mac,
        destination: Ipv4Addr,
    ) -> Option<u32> {
        let applying = self.marks.iter().filter(|&&(on, prefix, responder, _)| {
            on == port && responder == next_hop && prefix.contains(&destination)
        });
        applying.max_by_key(|(_, prefix, ..)| prefix.prefix_len()).map(|&(.., sfl)| sfl)
    }

    pub(crate) fn set_mark(&mut self, port: PortId, prefix: Ipv4Net, with: Option<(Mac, u32)>) {
        self.marks.retain(|&(on, marked, ..)| (on, marked) != (port, prefix));
        if let Some((responder, sfl)) = with {
            self.marks.push((port, prefix, responder, sfl));
            self.sent.entry((port, sfl)).or_default();
        }
    }
}
