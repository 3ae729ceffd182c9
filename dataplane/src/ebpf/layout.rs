//! The maps' types, generated from `bpf/layout.h`, and conversions between them and ours.

#![allow(unsafe_code)]

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::{Relaxed, Release};

pub(crate) use generated::*;
use shim_atm::{FlowId, FlowType, Label, Mac};

use super::map::{Atomic, Plain};
use crate::engine::prefixes;
use crate::frame::FRAME_OVERHEAD;
use crate::{MAX_PORTS, PortId, PortState, RpFilter, Usage};

#[allow(dead_code, non_camel_case_types, unreachable_pub, reason = "generated")]
mod generated {
    use std::sync::atomic::{
        AtomicU8 as shared_u8, AtomicU32 as shared_u32, AtomicU64 as shared_u64,
    };

    include!(concat!(env!("OUT_DIR"), "/layout.rs"));
}

macro_rules! implement {
    ($trait:ident for $($type:ty),+) => {$(
        // SAFETY: the header gives a type either shared fields alone, or integers without padding.
        unsafe impl $trait for $type {}
    )+};
}

implement!(Atomic for node, policy, prefix_page, route, adjacency, binding, flow_slot);
implement!(Plain for multipath, port_key, flow, usage, flow_entry, statistics, report, trace);

const _: () = {
    assert!(PORTS as usize == MAX_PORTS);
    assert!(PAGE_LENGTH as usize == prefixes::PAGE_LEN);
    assert!(1 << ENTRY_PAGE_BIT == prefixes::PAGE && ENTRY_ROUTE_BITS == prefixes::LEN_SHIFT);
};

impl port {
    pub(crate) fn has_flag(&self, flags: u32) -> bool {
        self.flags.load(Relaxed) & flags == flags
    }

    pub(crate) fn set_flags(&self, flags: u32, on: bool) {
        match on {
            true => self.flags.fetch_or(flags, Release),
            false => self.flags.fetch_and(!flags, Release),
        };
    }

    pub(crate) fn set_state(&self, state: &PortState) {
        self.mac.store(mac_word(state.mac), Relaxed);
        self.peer.store(state.peer.map_or(u64::MAX, mac_word), Relaxed);
        self.mtu.store(state.mtu.into(), Relaxed);
        self.max_length.store(u32::from(state.mtu) + FRAME_OVERHEAD as u32, Relaxed);
        for (flag, on) in [
            (PORT_FORWARDING, state.forwarding),
            (PORT_RP_STRICT, state.rp_filter == RpFilter::Strict),
            (PORT_RP_LOOSE, state.rp_filter == RpFilter::Loose),
            (PORT_SEND_REDIRECTS, state.send_redirects),
            (PORT_ATM, state.atm),
            (PORT_HAS_PEER, state.peer.is_some()),
            (PORT_UP, state.up),
        ] {
            self.set_flags(flag, on);
        }
    }
}

impl port_key {
    pub(crate) fn new(port: PortId, value: u32) -> Self {
        Self { port: port.index() as u32, value }
    }
}

impl flow {
    pub(crate) fn id(self, kind: FlowType) -> FlowId {
        FlowId::from_fields(
            kind,
            (u128::from(self.second) << 64 | u128::from(self.first)).to_le_bytes(),
        )
    }

    /// Only a Type 1 flow has a protocol.
    pub(crate) fn narrowest_id(self) -> FlowId {
        let id = self.id(FlowType::Type1);
        if id.protocol() == 0 { id.host_pair() } else { id }
    }
}

impl From<&FlowId> for flow {
    fn from(id: &FlowId) -> Self {
        let [first, second] = id.words();
        Self { first, second }
    }
}

impl From<usage> for Usage {
    fn from(usage { packets, bytes }: usage) -> Self {
        Self { packets, bytes }
    }
}

/// The flow of a binding with this action; `None` if it is not bound.
pub(crate) fn bound_flow(action: u64, flow: flow) -> Option<FlowId> {
    let kind = FlowType::from_code((action >> ACTION_TYPE_SHIFT) as u8);
    kind.filter(|_| action != 0).map(|kind| flow.id(kind))
}

pub(crate) fn mac_word(Mac([a, b, c, d, e, f]): Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

pub(crate) fn address_word(address: Ipv4Addr) -> u32 {
    u32::from_le_bytes(address.octets())
}

pub(crate) fn label_word(label: Label) -> u32 {
    u32::from_le_bytes(label.to_bytes())
}
