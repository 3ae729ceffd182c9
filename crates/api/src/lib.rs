//! The control socket: what a command asks of a running node, and what it hears back.
//!
//! A client writes one [`Request`] as a line of JSON. The node answers with any number of rows, a
//! line each, and then a last line that says how it went. This is private to one version of
//! cutthru; `--json` is the interface for other programs.
//!
//! ```
//! use api::{Line, Request};
//!
//! assert_eq!(serde_json::to_string(&Request::Reload)?, r#""Reload""#);
//! let answer: Line<u32> = serde_json::from_str(r#"{"Row":3}"#)?;
//! assert!(matches!(answer, Line::Row(3)));
//! # anyhow::Ok(())
//! ```

#![forbid(unsafe_code)]

mod client;
mod compat;
mod link_framing;
mod monitor;
mod rows;

use std::net::Ipv4Addr;

use diagnostics::UsageError;
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

pub use client::{Answer, Finisher, Socket};
pub use compat::*;
#[doc(hidden)]
pub use link_framing::{LinkFramingRow, ListedNeighbour};
pub use monitor::*;
pub use rows::*;

/// What a client asks of a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Ports,
    Neighbors,
    /// Its rows are [`ListedFlow`]s, which can also be read as [`FlowRow`]s.
    Flows(Filter),
    Routes,
    Counters,
    Status,
    /// One row: the number of labels reclaimed.
    Reclaim {
        port: Option<String>,
        label: Option<u32>,
    },
    /// A row of text for each key that was not applied.
    Reload,
    /// Runs until `count` intervals are over, or the client closes its sending side.
    Measure {
        port: String,
        prefix: Ipv4Net,
        interval: f64,
        count: Option<u32>,
    },
    /// Like `Measure`, with the round trips of each interval: its rows are [`MeasurementRow`]s.
    MeasureDelay {
        port: String,
        prefix: Ipv4Net,
        interval: f64,
        count: Option<u32>,
    },
    /// A row of `None` once the workers are watching, and then a [`TracedPacket`] for each packet.
    Trace {
        filter: Filter,
        count: u64,
    },
    /// A [`MonitorRow`] for each event, until the node stops or the client closes its sending side.
    Monitor,
}

/// One line of an answer: a row, or the last line.
#[derive(Debug, Serialize, Deserialize)]
pub enum Line<T> {
    Row(T),
    Done,
    Failed { message: String, usage: bool },
}

/// Which flows or packets are meant.
#[derive(Clone, Debug, Default, clap::Args, Serialize, Deserialize)]
pub struct Filter {
    /// Only on this port
    #[arg(long)]
    pub port: Option<String>,
    /// Only from or to this address or prefix
    #[arg(long, value_parser = parse_prefix)]
    pub address: Option<Ipv4Net>,
    /// Only with this label
    #[arg(long, value_name = "VPI/VCI", value_parser = parse_label)]
    pub label: Option<u32>,
    /// Only TCP or only UDP
    #[arg(long, value_name = "tcp|udp", value_parser = parse_protocol)]
    pub protocol: Option<u8>,
    /// Only from or to this TCP or UDP port
    #[arg(long, value_name = "NUMBER")]
    pub service: Option<u16>,
}

/// An address alone is a prefix of 32 bits.
pub fn parse_prefix(text: &str) -> Result<Ipv4Net, &'static str> {
    let prefix = text.parse().or_else(|_| text.parse::<Ipv4Addr>().map(Ipv4Net::from));
    prefix.map_err(|_| "write an IPv4 address or prefix, such as 198.18.0.0/24")
}

/// Reads a label written as `VPI/VCI`.
pub fn parse_label(text: &str) -> Result<u32, shim_atm::ParseLabelError> {
    text.parse().map(shim_atm::Label::bits)
}

fn parse_protocol(text: &str) -> Result<u8, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "tcp" => Ok(shim_atm::ipv4::TCP),
        "udp" => Ok(shim_atm::ipv4::UDP),
        _ => Err("write tcp or udp"),
    }
}

/// The error for a port name that is none of `ports`.
pub fn no_such_port<'a>(name: &str, ports: impl Iterator<Item = &'a str>) -> UsageError {
    let ports: Vec<_> = ports.collect();
    UsageError(format!("the node has no port {name}; name one of {}", ports.join(", ")))
}

/// A misspelt port is an error, not an empty answer.
pub fn check_port(name: Option<&str>, ports: &[PortRow]) -> Result<(), UsageError> {
    let names = ports.iter().map(|port| port.name.as_str());
    match name {
        Some(name) if !names.clone().any(|known| known == name) => Err(no_such_port(name, names)),
        _ => Ok(()),
    }
}
