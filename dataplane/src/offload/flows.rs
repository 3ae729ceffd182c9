//! The outgoing bindings, in a hash map of the kernel's, and in the faster [`Slots`] while those last.
//!
//! A datagram finds its Type 1 binding before it is routed, so that key has no port in it. A flow
//! that has moved can be bound on its old port too, and that binding makes way under a second key.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use shim_atm::{FlowId, FlowType, Label};

use super::slots::Slots;
use crate::ebpf::layout::{self, flow_entry};
use crate::ebpf::map::{Map, Plain};
use crate::ebpf::object::Object;
use crate::{PortId, Usage};

pub(super) struct Flows {
    slots: Slots,
    map: Map,
}

impl Flows {
    pub(super) fn new(maps: &Object) -> io::Result<Self> {
        Ok(Self { slots: Slots::new(maps)?, map: maps.map(c"flows")? })
    }

    /// The flow must not be bound on this port.
    pub(super) fn insert(
        &self,
        port: PortId,
        flow: &FlowId,
        label: Label,
        node: &layout::node,
    ) -> io::Result<()> {
        let key = first_key(flow).unwrap_or(second_key(port, flow));
        let (label, port_index) = (layout::label_word(label), port.index() as u32);
        let entry = flow_entry { label, port: port_index, ..Plain::zeroed() };
        if let Some(old) = self.get(&key) {
            self.map.insert(&second_key(PortId(old.port as u8), flow), &old)?;
            self.delete(&key);
        }
        if first_key(flow).is_none() || !self.slots.insert(&key, &entry) {
            self.map.insert(&key, &entry)?;
        }
        tally(node, port, flow, 1);
        Ok(())
    }

    /// Returns whether it was bound.
    pub(super) fn remove(&self, port: PortId, flow: &FlowId, node: &layout::node) -> bool {
        let was_bound = self.find(port, flow).is_some_and(|(key, _)| self.delete(&key));
        tally(node, port, flow, -i32::from(was_bound));
        was_bound
    }

    pub(super) fn read(&self, port: PortId, flow: &FlowId) -> Option<Usage> {
        self.find(port, flow).map(|(_, entry)| entry.usage.into())
    }

    fn find(&self, port: PortId, flow: &FlowId) -> Option<(layout::flow, flow_entry)> {
        let keys = first_key(flow).into_iter().chain([second_key(port, flow)]);
        let mut entries = keys.filter_map(|key| Some((key, self.get(&key)?)));
        entries.find(|(_, entry)| entry.port as usize == port.index())
    }

    fn get(&self, key: &layout::flow) -> Option<flow_entry> {
        self.slots.get(key).or_else(|| self.map.get(key))
    }

    fn delete(&self, key: &layout::flow) -> bool {
        self.slots.remove(key) || self.map.remove(key).is_ok()
    }
}

fn first_key(flow: &FlowId) -> Option<layout::flow> {
    (flow.kind() == FlowType::Type1).then(|| flow.into())
}

/// The port takes the place of the version and IHL, which are the same for every flow here.
fn second_key(port: PortId, flow: &FlowId) -> layout::flow {
    let key = layout::flow::from(flow);
    layout::flow { first: key.first & !0xFF | port.index() as u64, ..key }
}

fn tally(node: &layout::node, port: PortId, flow: &FlowId, step: i32) {
    node.ports[port.index()].bindings[flow.kind() as usize].fetch_add(step as u32, Relaxed);
    if flow.kind() == FlowType::Type1 {
        node.type1_bindings.fetch_add(step as u32, Relaxed);
    }
}
