//! Synonymous flow labels in the programs' maps: each port's marks, and a count for each label.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};

use ipnet::Ipv4Net;
use shim_atm::Mac;

use crate::ebpf::layout::{self, address_word, port_key, usage};
use crate::ebpf::map::{Map, Plain};
use crate::ebpf::object::Object;
use crate::{PortId, Usage};

/// Without memory for its count, a label reads as zero, and one that arrives goes to Linux.
pub(super) struct Sfls {
    sent: Map,
    received: Map,
}

impl Sfls {
    pub(super) fn new(maps: &Object) -> io::Result<Self> {
        Ok(Self { sent: maps.map(c"sfls_sent")?, received: maps.map(c"sfls_received")? })
    }

    /// A port has room for as many marks as it may have measurements.
    pub(super) fn mark(
        &self,
        id: PortId,
        prefix: Ipv4Net,
        with: Option<(Mac, u32)>,
        node: &layout::node,
    ) {
        let port = &node.ports[id.index()];
        let (network, netmask) = (address_word(prefix.network()), address_word(prefix.netmask()));
        let is_used = |mark: &&layout::mark| mark.sfl.load(Relaxed) != 0;
        let is_same = |mark: &&layout::mark| {
            (mark.network.load(Relaxed), mark.netmask.load(Relaxed)) == (network, netmask)
        };
        let same = port.marks.iter().filter(is_used).find(is_same);
        let Some(mark) = same.or(port.marks.iter().find(|mark| !is_used(mark))) else { return };
        if let Some((responder, sfl)) = with {
            if self.read_sent(id, sfl).is_none() {
                let _ = self.sent.insert(&port_key::new(id, sfl), &usage::zeroed());
            }
            mark.network.store(network, Relaxed);
            mark.netmask.store(netmask, Relaxed);
            mark.prefix_length.store(prefix.prefix_len().into(), Relaxed);
            mark.responder.store(layout::mac_word(responder), Relaxed);
        }
        mark.sfl.store(with.map_or(0, |(_, sfl)| sfl), Release);
        port.set_flags(layout::PORT_MARKING, port.marks.iter().any(|mark| is_used(&mark)));
    }

    pub(super) fn accept(&self, port: PortId, sfl: u32) {
        let _ = self.received.insert(&port_key::new(port, sfl), &usage::zeroed());
    }

    pub(super) fn refuse(&self, port: PortId, sfl: u32) {
        let _ = self.received.remove(&port_key::new(port, sfl));
    }

    pub(super) fn forget(&self, port: PortId, sfl: u32) {
        let _ = self.sent.remove(&port_key::new(port, sfl));
    }

    pub(super) fn read_sent(&self, port: PortId, sfl: u32) -> Option<Usage> {
        self.sent.get::<_, usage>(&port_key::new(port, sfl)).map(Usage::from)
    }

    pub(super) fn read_received(&self, port: PortId, sfl: u32) -> Option<Usage> {
        self.received.get::<_, usage>(&port_key::new(port, sfl)).map(Usage::from)
    }
}
