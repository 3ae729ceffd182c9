//! The columns of each table.

use std::fmt::Display;

use api::{CounterRow, ListedFlow, ListedNeighbour, PortRow, RouteRow};

use super::table::{PROSE, Tabular, short};

impl Tabular for PortRow {
    const HEADINGS: &[&str] = &[
        "PORT",
        "STATE",
        "ADDRESS",
        ">MTU",
        "XDP",
        "AF_XDP",
        ">QUEUES",
        "OFFLOAD",
        ">RX",
        ">TX",
        ">KERNEL DROPS",
    ];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.state().to_owned(),
            or_dash(self.addresses.first()),
            self.mtu.to_string(),
            self.xdp_mode.clone(),
            or_dash((self.queues > 0).then_some(if self.zero_copy { "zero-copy" } else { "copy" })),
            self.queues.to_string(),
            if self.offload { "yes" } else { "no" }.to_owned(),
            short(self.rx_packets),
            short(self.tx_packets),
            short(self.kernel_drops()),
        ]
    }

    fn note(&self) -> Option<String> {
        let idle = || "serves this host alone, as IP forwarding is off".to_owned();
        self.problem.clone().or_else(|| (self.up && !self.forwarding).then(idle))
    }
}

impl Tabular for ListedNeighbour {
    const HEADINGS: &[&str] =
        &["PORT", "PROTOCOL", "ADDRESS", "STATE", "LOCAL ID", "PEER ID", "OUR LABELS", "FRAMING"];

    fn cells(&self) -> Vec<String> {
        let row = &self.row;
        vec![
            row.port.clone(),
            row.protocol.clone(),
            or_dash(row.address),
            row.state.clone(),
            format!("{:08x}", row.local_id),
            or_dash(row.peer_id.map(|id| format!("{id:08x}"))),
            or_dash(row.labels.as_ref().map(|range| range.join("-"))),
            or_dash(self.framing.as_ref().map(api::LinkFramingRow::summary)),
        ]
    }

    fn note(&self) -> Option<String> {
        let row = &self.row;
        let Some(capabilities) = &row.capabilities else { return self.framing.as_ref()?.note() };
        let capabilities =
            if capabilities.is_empty() { "none".to_owned() } else { capabilities.join(", ") };
        let range = or_dash(row.range.as_ref().map(|range| range.join("-")));
        Some(format!("advertises capabilities: {capabilities}; range: {range}"))
    }
}

impl Tabular for ListedFlow {
    const HEADINGS: &[&str] = &[
        "TYPE",
        "SOURCE",
        "DESTINATION",
        "ACTION",
        "IN",
        "OUT",
        ">PKTS",
        ">BYTES",
        ">AGE",
        ">EXPIRES",
    ];

    fn cells(&self) -> Vec<String> {
        let side = |port: &Option<String>, label: &Option<String>| {
            or_dash(
                port.as_ref().zip(label.as_ref()).map(|(port, label)| format!("{port} {label}")),
            )
        };
        let flow = &self.flow;
        let [source, destination] = flow.ends();
        vec![
            flow.kind_name().to_owned(),
            source,
            destination,
            flow.action_name(),
            side(&flow.in_port, &flow.in_label),
            side(&flow.out_port, &flow.out_label),
            short(flow.packets),
            short(flow.bytes),
            or_dash(self.age.map(duration)),
            or_dash(self.expires.map(duration)),
        ]
    }

    fn note(&self) -> Option<String> {
        let note =
            "arrives without its label: Redirects are lost, or the peer does not follow them";
        self.in_label_unused.then(|| note.to_owned())
    }
}

impl Tabular for RouteRow {
    const HEADINGS: &[&str] = &["PREFIX", "ACTION", "PORT", "GATEWAY", "MAC", ">MTU", ">WEIGHT"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.prefix.to_string(),
            self.action.clone(),
            or_dash(self.port.as_ref()),
            or_dash(self.gateway),
            or_dash(self.gateway_mac.as_ref()),
            or_dash(self.mtu),
            or_dash(self.weight),
        ]
    }
}

impl Tabular for CounterRow {
    const HEADINGS: &[&str] = &["COUNTER", ">COUNT", PROSE];

    fn cells(&self) -> Vec<String> {
        vec![self.name.clone(), self.value.to_string(), self.description.clone()]
    }
}

/// In the largest unit that leaves two or three digits.
fn duration(seconds: f64) -> String {
    match seconds as u64 {
        seconds @ ..600 => format!("{seconds}s"),
        seconds @ ..36_000 => format!("{}m", seconds / 60),
        seconds @ ..864_000 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}
