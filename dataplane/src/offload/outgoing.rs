//! The outgoing bindings, as entries of the flow table.
//!
//! A datagram looks for its Type 1 binding before it is routed, so that key has no port in it. But
//! a flow whose route has moved can be bound on two ports at once. Only its newest binding then has
//! that key. The older one, like every binding of Type 0 or 2, has a key that names its port.

use std::sync::atomic::Ordering::Relaxed;

use shim_atm::{FlowId, FlowType, Label};

use super::Offload;
use super::table::{Entry, Key};
use crate::ebpf::layout::{self, action_port, swap_action};
use crate::{PortId, Usage};

impl Offload {
    /// The flow must not be bound on this port. Returns false if there is no memory for the binding.
    pub(super) fn insert_outgoing(&mut self, port: PortId, flow: &FlowId, label: Label) -> bool {
        let key = newest_key(flow).unwrap_or(key_on(port, flow));
        if let Some(older) = self.table.get(key) {
            let (value, usage) = (older.value.load(Relaxed), older.usage());
            let entry = Entry { value, usage, ..Entry::default() };
            if !self.table.insert(key_on(action_port(value), flow), entry, &mut self.grace) {
                return false;
            }
        }
        let entry = Entry { value: swap_action(flow, port, label), ..Entry::default() };
        let is_bound = self.table.insert(key, entry, &mut self.grace);
        self.tally(port, flow, is_bound.into());
        is_bound
    }

    /// Returns whether the flow was bound on this port.
    pub(super) fn remove_outgoing(&mut self, port: PortId, flow: &FlowId) -> bool {
        let was_bound = self.table.remove(self.outgoing_key(port, flow), &mut self.grace);
        self.tally(port, flow, -i32::from(was_bound));
        was_bound
    }

    pub(super) fn read_outgoing(&self, port: PortId, flow: &FlowId) -> Option<Usage> {
        Some(self.table.get(self.outgoing_key(port, flow))?.usage())
    }

    /// The key that the flow's binding on this port has, if there is one.
    fn outgoing_key(&self, port: PortId, flow: &FlowId) -> Key {
        let is_on_port = |&key: &Key| {
            self.table.get(key).is_some_and(|slot| action_port(slot.value.load(Relaxed)) == port)
        };
        newest_key(flow).filter(is_on_port).unwrap_or(key_on(port, flow))
    }

    /// Keeps the numbers by which the programs skip lookups that must miss.
    fn tally(&self, port: PortId, flow: &FlowId, step: i32) {
        let node = &self.node[0];
        node.ports[port.index()].bindings[flow.kind() as usize].fetch_add(step as u32, Relaxed);
        if flow.kind() == FlowType::Type1 {
            node.type1_bindings.fetch_add(step as u32, Relaxed);
        }
    }
}

fn newest_key(flow: &FlowId) -> Option<Key> {
    (flow.kind() == FlowType::Type1).then(|| flow.into())
}

fn key_on(port: PortId, flow: &FlowId) -> Key {
    Key::from(flow).as_key(layout::KEY_BINDING, port)
}
