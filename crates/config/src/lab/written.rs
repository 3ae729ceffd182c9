//! The syntax of a lab file. The field names are its keys, and each value remembers its place.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::{Spanned, Table};

use super::network::{Names, Routing};

pub(super) type Name = Spanned<String>;
pub(super) type NodeTables = BTreeMap<Name, Table>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct File {
    pub(super) hosts: Names,
    pub(super) nodes: Names,
    pub(super) links: Vec<Spanned<Names>>,
    pub(super) routing: Routing,
    pub(super) seconds: Option<f64>,
    pub(super) seed: u64,
    pub(super) link: Vec<Link>,
    pub(super) config: Table,
    pub(super) node: NodeTables,
    pub(super) command: Vec<Command>,
    pub(super) udp: Vec<Udp>,
    pub(super) tcp: Vec<Tcp>,
    pub(super) capture: Vec<Capture>,
    pub(super) event: Vec<Event>,
    pub(super) variant: Vec<Variant>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Link {
    pub(super) between: Spanned<Names>,
    pub(super) mtu: Option<u16>,
    pub(super) loss: Option<f64>,
    pub(super) delay: Option<f64>,
    pub(super) rate: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Command {
    pub(super) on: Option<Names>,
    pub(super) run: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Udp {
    pub(super) from: Name,
    pub(super) to: Name,
    pub(super) begin: Option<Spanned<f64>>,
    pub(super) end: Option<Spanned<f64>>,
    pub(super) packets_per_second: Option<f64>,
    pub(super) flows: Option<u16>,
    pub(super) size: Option<Spanned<u16>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Tcp {
    pub(super) from: Name,
    pub(super) to: Name,
    pub(super) begin: Option<Spanned<f64>>,
    pub(super) end: Option<Spanned<f64>>,
    pub(super) connections_per_second: Option<f64>,
    pub(super) mean_size: Option<f64>,
    pub(super) shape: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Capture {
    pub(super) from: Name,
    pub(super) to: Name,
    pub(super) begin: Option<Spanned<f64>>,
    pub(super) end: Option<Spanned<f64>>,
    pub(super) file: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Event {
    pub(super) at: Spanned<f64>,
    pub(super) cut: Option<Spanned<Names>>,
    pub(super) mend: Option<Spanned<Names>>,
    pub(super) kill: Option<Name>,
    pub(super) stop: Option<Name>,
    pub(super) start: Option<Name>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Variant {
    pub(super) name: Name,
    #[serde(default)]
    pub(super) linux: bool,
    #[serde(default)]
    pub(super) config: Table,
    #[serde(default)]
    pub(super) node: NodeTables,
}
