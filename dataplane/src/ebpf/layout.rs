//! The maps' types, generated from `bpf/layout.h`, and conversions between them and ours.

#![allow(unsafe_code)]

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

pub(crate) use generated::*;
use shim_atm::{FlowId, FlowType, Label, Mac, OutLabel, ipv4};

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
        // SAFETY: in `layout.h`, each `Atomic` type has only `shared_` fields, and each `Plain`
        // type has only integers, with no padding between them.
        unsafe impl $trait for $type {}
    )+};
}

implement!(Atomic for node, policy, prefix_page, route, adjacency, binding, slot);
implement!(Plain for multipath, neighbour_key, flow, passed, statistics, report, trace);

const CACHE_LINE: usize = 64;

const _: () = {
    assert!(PORTS as usize == MAX_PORTS);
    assert!(size_of::<binding>() == CACHE_LINE && size_of::<slot>() == CACHE_LINE);
    assert!(size_of::<port>().is_power_of_two());
    assert!(std::mem::offset_of!(node, ports) % CACHE_LINE == 0);
    // A Type 1 flow without options is its own key.
    assert!(KEY_NEWEST_BINDING == ipv4::NO_OPTIONS as u32);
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

impl flow {
    pub(crate) fn id(self, kind: FlowType) -> FlowId {
        FlowId::from_fields(
            kind,
            (u128::from(self.destination_ports) << 64 | u128::from(self.header_source))
                .to_le_bytes(),
        )
    }

    /// The flow as a key of the flow table. `kind` is one of the `KEY_` constants that take a port.
    pub(crate) fn as_key(self, kind: u32, port: PortId) -> Self {
        let first_byte = u64::from(kind) + port.index() as u64;
        Self { header_source: self.header_source & !0xFF | first_byte, ..self }
    }

    /// The flow as Type 1 if it has a protocol, and otherwise as Type 2.
    pub(crate) fn narrowest_id(self) -> FlowId {
        let id = self.id(FlowType::Type1);
        if id.protocol() == 0 { id.host_pair() } else { id }
    }
}

impl From<&FlowId> for flow {
    fn from(id: &FlowId) -> Self {
        let [header_source, destination_ports] = id.words();
        Self { header_source, destination_ports }
    }
}

impl From<usage> for Usage {
    fn from(usage { packets, bytes }: usage) -> Self {
        Self { packets, bytes }
    }
}

/// The flow of a binding with this action; `None` if it is not bound.
pub(crate) fn bound_flow(action: u64, flow: flow) -> Option<FlowId> {
    let code = ((action >> ACTION_TYPE_SHIFT) as u8 & 3).checked_sub(1)?;
    FlowType::from_code(code).map(|kind| flow.id(kind))
}

/// The action of an incoming label that is not cut through.
pub(crate) fn pop_action(flow: &FlowId) -> u64 {
    (flow.kind() as u64 + 1) << ACTION_TYPE_SHIFT
}

/// The action that sends a flow by this port under this label.
pub(crate) fn swap_action(flow: &FlowId, port: PortId, label: Label) -> u64 {
    let [.., spare, high, low] = OutLabel::new(label, flow).0;
    let [a, b, c, d] = label.to_bytes();
    u64::from_le_bytes([a, b, c, d, 0, spare, high, low])
        | (port.index() as u64) << ACTION_PORT_SHIFT
        | 1 << ACTION_SWAP_BIT
        | pop_action(flow)
}

pub(crate) fn action_port(action: u64) -> PortId {
    PortId((action >> ACTION_PORT_SHIFT) as u8 % PORTS as u8)
}

pub(crate) fn mac_word(Mac([a, b, c, d, e, f]): Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

/// A link without its flags: the neighbour's MAC address and its port.
pub(crate) fn link_word(port: PortId, neighbour: Mac) -> u64 {
    mac_word(neighbour) | (port.index() as u64) << LINK_PORT_SHIFT
}

pub(crate) fn address_word(address: Ipv4Addr) -> u32 {
    u32::from_le_bytes(address.octets())
}

pub(crate) fn time_word(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}
