//! What a frame holds, for programs. The field names are the keys of `decode --json`, and stay.

use std::net::Ipv4Addr;

use control::ifmp::message::Element;
use serde::Serialize;
use shim_atm::{FlowId, FlowType};

/// One frame. A field that does not apply to it is `None`.
#[derive(Debug, Default, Serialize)]
pub struct Description {
    /// "ipv4", "ifmp", "fanp", "sfl", "loss", "delay", "arp", "ipv6" or "other".
    pub(super) kind: &'static str,
    pub(super) sfl: Option<u32>,
    pub(super) framing: Option<&'static str>,
    pub(super) label: Option<String>,
    /// The datagram, with the Flow Type of its label.
    #[serde(flatten)]
    pub(super) flow: Flow,
    /// The datagram's length.
    pub(super) bytes: Option<usize>,
    /// A control message's name, such as "Redirect".
    pub(super) message: Option<String>,
    /// Those of a Redirect, a Reclaim or a Reclaim Ack.
    pub(super) elements: Vec<Binding>,
    /// One line, followed by a line for each element of a control message.
    pub text: String,
}

/// With the keys of `show flows`.
#[derive(Debug, Default, Serialize)]
pub(super) struct Flow {
    #[serde(rename = "type")]
    pub(super) kind: Option<u8>,
    src: Option<Ipv4Addr>,
    dst: Option<Ipv4Addr>,
    pub(super) protocol: Option<u8>,
    src_port: Option<u16>,
    dst_port: Option<u16>,
    tos: Option<u8>,
    ttl: Option<u8>,
}

#[derive(Debug, Serialize)]
pub(super) struct Binding {
    label: String,
    #[serde(flatten)]
    flow: Flow,
    /// In seconds. Only a Redirect has one.
    lifetime: Option<u16>,
}

impl From<FlowId> for Flow {
    fn from(id: FlowId) -> Self {
        let (has_hosts, has_ports) = (id.kind() != FlowType::Type0, id.kind() == FlowType::Type1);
        Self {
            kind: Some(id.kind() as u8),
            src: has_hosts.then(|| id.source()),
            dst: has_hosts.then(|| id.destination()),
            protocol: has_ports.then(|| id.protocol()),
            src_port: has_ports.then(|| id.source_port()),
            dst_port: has_ports.then(|| id.destination_port()),
            tos: has_ports.then(|| id.tos()),
            ttl: has_hosts.then(|| id.ttl()),
        }
    }
}

impl From<&Element> for Binding {
    fn from(&Element { flow, label, lifetime }: &Element) -> Self {
        Self {
            label: label.to_string(),
            flow: flow.into(),
            lifetime: (lifetime > 0).then_some(lifetime),
        }
    }
}
