//! The gate's settings and its admissions, which `gate.h` reads.

use std::sync::atomic::Ordering::Release;

use shim_atm::FlowId;

use super::Offload;
use super::table::{Entry, Key};
use crate::ebpf::layout::{self, link_word, mac_word, time_word};
use crate::{Admission, Gate, PortId};

impl Offload {
    /// The order of the writes keeps a packet from pairing a later time with an older generation.
    pub(super) fn set_gate(&self, gate: Option<Gate>) {
        let node = &self.node[0];
        if let Some(Gate { generation, until }) = gate {
            node.gate_generation.store(generation.into(), Release);
            node.gate_until.store(time_word(until), Release);
        }
        node.has_gate.store(gate.is_some().into(), Release);
    }

    /// Without memory for its admission, a flow stays with Linux.
    pub(super) fn admit(&mut self, port: PortId, flow: &FlowId, admission: &Admission) {
        let Admission { from, to, next_hop, generation } = *admission;
        let value = link_word(to, next_hop);
        let entry = Entry { value, sender: mac_word(from), generation, ..Entry::default() };
        self.table.insert(admission_key(port, flow), entry, &mut self.grace);
    }
}

pub(super) fn admission_key(port: PortId, flow: &FlowId) -> Key {
    Key::from(flow).as_key(layout::KEY_ADMISSION, port)
}
