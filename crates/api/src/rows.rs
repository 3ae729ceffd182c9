//! The rows of each answer. Their field names are the keys of `--json`, and stay.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// Those of the kernel's AF_XDP counters that count lost frames.
const KERNEL_DROPS: [&str; 3] = ["xsk_rx_dropped", "xsk_rx_ring_full", "xsk_tx_invalid_descs"];

/// A port, its modes and its traffic.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PortRow {
    pub name: String,
    pub up: bool,
    /// "native", "generic", or "none" while the port is not attached.
    pub xdp_mode: String,
    pub zero_copy: bool,
    pub queues: u32,
    pub driver: String,
    pub mac: Option<String>,
    pub mtu: u32,
    pub addresses: Vec<Ipv4Net>,
    pub forwarding: bool,
    /// XDP swaps the cut-through frames that leave by this port.
    pub offload: bool,
    /// Why Linux has the port's traffic: it is not attached, or kernel policy has appeared.
    pub problem: Option<String>,
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    /// The kernel's own counters for the port's AF_XDP sockets.
    pub kernel: BTreeMap<String, u64>,
}

/// A port's IFMP adjacency, or one of its FANP neighbours.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NeighbourRow {
    pub port: String,
    /// "ifmp" or "fanp".
    pub protocol: String,
    pub address: Option<Ipv4Addr>,
    pub state: String,
    /// IFMP's instance numbers, or FANP's IDs.
    pub local_id: u32,
    pub peer_id: Option<u32>,
    /// The labels that this node may hand out.
    pub labels: Option<[String; 2]>,
    /// What a FANP neighbour advertises.
    pub range: Option<[String; 2]>,
    pub capabilities: Option<Vec<String>>,
    /// IFMP bindings in each direction.
    pub labels_in: Option<usize>,
    pub labels_out: Option<usize>,
}

/// A flow that has a label on at least one side of the node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowRow {
    #[serde(rename = "type")]
    pub kind: u8,
    pub src: Option<Ipv4Addr>,
    pub dst: Option<Ipv4Addr>,
    pub protocol: Option<u8>,
    pub src_port: Option<u16>,
    pub dst_port: Option<u16>,
    pub tos: Option<u8>,
    pub ttl: Option<u8>,
    pub action: Action,
    pub in_port: Option<String>,
    pub in_label: Option<String>,
    pub out_port: Option<String>,
    pub out_label: Option<String>,
    pub offloaded: bool,
    pub packets: u64,
    pub bytes: u64,
}

/// A row of `show flows`: a flow, and the state of its labels. Times are in seconds.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListedFlow {
    #[serde(flatten)]
    pub flow: FlowRow,
    /// Since the older of its labels was bound.
    pub age: Option<f64>,
    /// Until the first of its labels runs out, unless a Redirect refreshes it.
    pub expires: Option<f64>,
    /// Its packets arrive without the incoming label, although the peer was asked to use it.
    #[serde(default)]
    pub in_label_unused: bool,
}

/// What a node does with a flow's label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Push,
    Swap,
    Pop,
}

/// A multipath route has a row for each path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteRow {
    pub prefix: Ipv4Net,
    /// "forward", or what Linux does with the packet: "local", "reject" or "kernel".
    pub action: String,
    pub port: Option<String>,
    pub gateway: Option<Ipv4Addr>,
    pub gateway_mac: Option<String>,
    pub mtu: Option<u16>,
    pub weight: Option<u16>,
}

/// A named count or level.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CounterRow {
    pub name: String,
    pub description: String,
    pub value: u64,
    /// It is a level, and can fall.
    pub gauge: bool,
}

/// Everything that `top` and the metrics show, at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// In seconds.
    pub uptime: f64,
    pub ports: Vec<PortRow>,
    pub neighbors: Vec<NeighbourRow>,
    pub counters: Vec<CounterRow>,
    pub workers: Vec<WorkerRow>,
}

/// One worker thread's load.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerRow {
    /// Seconds spent on frames and commands.
    pub busy: f64,
    pub packets: u64,
    pub batches: u64,
}

/// The packets of one interval of a loss measurement.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct IntervalRow {
    pub sent: u64,
    pub received: u64,
    pub lost: u64,
}

/// One interval of a measurement. Without round trips, its JSON is that of an [`IntervalRow`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MeasurementRow {
    #[serde(flatten)]
    pub packets: IntervalRow,
    /// One for each delay query that was answered. `None` unless delay is measured.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub round_trips: Option<Vec<std::time::Duration>>,
}

/// The path of one packet through the node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TraceRow {
    /// Since 1970.
    pub time: std::time::Duration,
    pub flow: Option<String>,
    /// As it arrived, and then as each copy left.
    pub frames: Vec<TracedFrame>,
    /// What happened and why, a sentence each.
    pub steps: Vec<String>,
}

/// A row of a trace: a packet's path, and the counters that the packet moved.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TracedPacket {
    #[serde(flatten)]
    pub path: TraceRow,
    #[serde(default)]
    pub counters: Vec<String>,
}

/// A traced packet as it was on one port.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TracedFrame {
    pub port: String,
    pub to_kernel: bool,
    pub len: usize,
    pub bytes: Vec<u8>,
}

impl std::fmt::Display for Action {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Push => "push",
            Self::Swap => "swap",
            Self::Pop => "pop",
        })
    }
}

impl PortRow {
    /// "up", "down", or "linux" while Linux has the port's traffic.
    pub fn state(&self) -> &'static str {
        match (self.up, self.queues) {
            (true, _) if self.problem.is_some() => "linux",
            (true, _) => "up",
            (false, 0) => "linux",
            (false, _) => "down",
        }
    }

    pub fn kernel_drops(&self) -> u64 {
        KERNEL_DROPS.iter().filter_map(|&name| self.kernel.get(name)).sum()
    }
}

impl CounterRow {
    /// It counts packets or messages that were discarded, by us or by the kernel.
    pub fn is_drop(&self) -> bool {
        let name = self.name.as_str();
        name.contains("drop_") || name.starts_with("fanp_") || KERNEL_DROPS.contains(&name)
    }
}

impl Status {
    pub fn counter(&self, name: &str) -> Option<u64> {
        self.counters.iter().find(|row| row.name == name).map(|row| row.value)
    }
}

impl From<FlowRow> for ListedFlow {
    fn from(flow: FlowRow) -> Self {
        Self { flow, age: None, expires: None, in_label_unused: false }
    }
}

impl FlowRow {
    /// With a star if XDP does it.
    pub fn action_name(&self) -> String {
        format!("{}{}", self.action, if self.offloaded { "*" } else { "" })
    }

    /// The source and destination, with their ports if the flow has any.
    pub fn ends(&self) -> [String; 2] {
        [(self.src, self.src_port), (self.dst, self.dst_port)].map(end_name)
    }

    /// "tcp" or "udp" for Type 1, "pair" for Type 2 and "all" for Type 0.
    pub fn kind_name(&self) -> &'static str {
        kind_name(self.kind, self.protocol)
    }
}

pub(crate) fn end_name(end: (Option<Ipv4Addr>, Option<u16>)) -> String {
    match end {
        (Some(address), Some(port)) => format!("{address}:{port}"),
        (Some(address), None) => address.to_string(),
        (None, _) => "any".to_owned(),
    }
}

pub(crate) fn kind_name(kind: u8, protocol: Option<u8>) -> &'static str {
    match (kind, protocol) {
        (0, _) => "all",
        (2, _) => "pair",
        (_, Some(shim_atm::ipv4::TCP)) => "tcp",
        _ => "udp",
    }
}
