//! The rows of `cutthru monitor`. Their field names are the keys of `--json`, and stay.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

/// Something that happened on a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MonitorRow {
    /// In seconds since 1970. It never steps back within one stream.
    pub time: f64,
    #[serde(flatten)]
    pub event: MonitorEvent,
}

/// What happened. Durations are in seconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum MonitorEvent {
    /// The first row. Whatever happens from here on is reported, or counted as missed.
    Start,
    /// `protocol` is "ifmp" or "fanp".
    AdjacencyUp {
        port: String,
        protocol: String,
        address: Option<Ipv4Addr>,
    },
    AdjacencyDown {
        port: String,
        protocol: String,
        address: Option<Ipv4Addr>,
        cause: String,
    },
    /// A flow was given a label on one port.
    FlowUp(FlowLabel),
    /// The first packet arrived under an incoming label, `setup` after its flow earned one.
    FlowFirstPacket {
        #[serde(flatten)]
        flow: FlowLabel,
        setup: f64,
    },
    /// The label is gone. An incoming label counts the packets that arrived under it, and an
    /// outgoing label those that this node pushed it on. So a swapped packet is counted once.
    FlowDown {
        #[serde(flatten)]
        flow: FlowLabel,
        age: f64,
        packets: u64,
        bytes: u64,
    },
    /// This many events were left out here, because they came faster than they were read.
    Missed {
        count: u64,
    },
    /// The last row, if the node stops in good order.
    Stop,
}

/// A flow's label on one port. The flow is described as it is on that port's link.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FlowLabel {
    pub direction: Direction,
    pub port: String,
    pub label: String,
    #[serde(rename = "type")]
    pub kind: u8,
    pub src: Option<Ipv4Addr>,
    pub dst: Option<Ipv4Addr>,
    pub protocol: Option<u8>,
    pub src_port: Option<u16>,
    pub dst_port: Option<u16>,
    pub tos: Option<u8>,
    pub ttl: Option<u8>,
}

/// Which way the packets under a label travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// This node handed the label out.
    In,
    /// The peer handed it out.
    Out,
}

impl FlowLabel {
    /// The source and destination, with their ports if the flow has any.
    pub fn ends(&self) -> [String; 2] {
        [(self.src, self.src_port), (self.dst, self.dst_port)].map(crate::rows::end_name)
    }

    /// "tcp" or "udp" for Type 1, "pair" for Type 2 and "all" for Type 0.
    pub fn kind_name(&self) -> &'static str {
        crate::rows::kind_name(self.kind, self.protocol)
    }
}
