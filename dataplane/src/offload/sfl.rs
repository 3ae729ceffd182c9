//! Synonymous flow labels in the programs' maps: each port's marks, and a count for each label.
//!
//! Without memory for its count, a label reads as zero, and a frame that arrives with it goes to Linux.

use std::sync::atomic::Ordering::{Relaxed, Release};

use ipnet::Ipv4Net;
use shim_atm::Mac;

use super::Offload;
use super::table::{Entry, Key};
use crate::PortId;
use crate::ebpf::layout::{self, address_word, mac_word, mark};

impl Offload {
    /// Starts, changes or ends the marking of a prefix. A port has room for as many marks as it may
    /// have measurements.
    pub(super) fn mark(&mut self, id: PortId, prefix: Ipv4Net, with: Option<(Mac, u32)>) {
        let port = &self.node[0].ports[id.index()];
        let (network, netmask) = (address_word(prefix.network()), address_word(prefix.netmask()));
        let is_used = |mark: &&mark| mark.sfl.load(Relaxed) != 0;
        let old = port.marks.iter().filter(is_used).find(|mark| {
            (mark.network.load(Relaxed), mark.netmask.load(Relaxed)) == (network, netmask)
        });
        let with = with.map(|(responder, sfl)| (mac_word(responder), sfl));
        if let Some((_, sfl)) = with
            && self.table.get(sent_key(id, sfl)).is_none()
        {
            self.table.insert(sent_key(id, sfl), Entry::default(), &mut self.grace);
        }
        match (old, with) {
            (Some(old), Some((responder, sfl))) if old.responder.load(Relaxed) == responder => {
                return old.sfl.store(sfl, Release);
            }
            (Some(old), _) => {
                old.sfl.store(0, Release);
                self.marks_free_after[id.index()] = self.grace.request();
            }
            (None, _) => {}
        }
        if let Some(((responder, sfl), new)) = with.zip(port.marks.iter().find(|m| !is_used(m))) {
            // A packet that has read an earlier mark's label must not pair it with this prefix.
            self.grace.wait(self.marks_free_after[id.index()]);
            new.network.store(network, Relaxed);
            new.netmask.store(netmask, Relaxed);
            new.prefix_length.store(prefix.prefix_len().into(), Relaxed);
            new.responder.store(responder, Relaxed);
            new.sfl.store(sfl, Release);
        }
        port.set_flags(layout::PORT_MARKING, port.marks.iter().any(|mark| is_used(&mark)));
    }
}

pub(super) fn sent_key(port: PortId, sfl: u32) -> Key {
    Key { header_source: 0, destination_ports: sfl.into() }.as_key(layout::KEY_SFL_SENT, port)
}

pub(super) fn received_key(port: PortId, sfl: u32) -> Key {
    sent_key(port, sfl).as_key(layout::KEY_SFL_RECEIVED, port)
}
