//! Asks a node about itself, through `cutthru show --json` as any outside tool would.
//!
//! The rows are declared apart from the node's own, so that renaming a JSON key fails a test.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Member, namespace};

pub type Counters = BTreeMap<String, u64>;

#[derive(Clone, Debug, Deserialize)]
pub struct PortStatus {
    pub name: String,
    pub up: bool,
    pub xdp_mode: String,
    pub zero_copy: bool,
    pub queues: u32,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Neighbor {
    pub port: String,
    pub protocol: String,
    pub address: Option<Ipv4Addr>,
    pub state: String,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Flow {
    #[serde(rename = "type")]
    pub kind: u8,
    pub src: Option<Ipv4Addr>,
    pub dst: Option<Ipv4Addr>,
    pub protocol: Option<u8>,
    pub src_port: Option<u16>,
    pub dst_port: Option<u16>,
    pub ttl: Option<u8>,
    pub action: Action,
    pub in_port: Option<String>,
    pub in_label: Option<String>,
    pub out_port: Option<String>,
    pub out_label: Option<String>,
    pub packets: u64,
    pub bytes: u64,
    pub offloaded: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Push,
    Swap,
    Pop,
}

impl Member {
    /// Any topic of `show`; `serde_json::Value` will do for `T`.
    pub fn show<T: DeserializeOwned>(&self, topic: &str) -> Result<T> {
        let context = || format!("`show {topic}` on {}", self.name());
        let mut command = self.cutthru();
        let json = namespace::output(command.args(["show", topic, "--json"]), "");
        serde_json::from_str(&json.with_context(context)?).with_context(context)
    }

    pub fn port_statuses(&self) -> Result<Vec<PortStatus>> {
        self.show("ports")
    }

    pub fn neighbors(&self) -> Result<Vec<Neighbor>> {
        self.show("neighbors")
    }

    pub fn flows(&self) -> Result<Vec<Flow>> {
        self.show("flows")
    }

    pub fn counters(&self) -> Result<Counters> {
        self.show("counters")
    }

    pub fn counter(&self, name: &str) -> Result<u64> {
        let count = self.counters()?.remove(name);
        count.with_context(|| format!("{} has no counter called {name}", self.name()))
    }

    /// Whether IFMP is established with `peer`, on every link that they share.
    pub fn is_adjacent_to(&self, peer: &Member) -> Result<bool> {
        let neighbors = self.neighbors()?;
        let established = |address| {
            neighbors.iter().any(|found| found.address == Some(address) && found.state == "ESTAB")
        };
        let shared = |link| self.ports().iter().any(|port| port.link == link);
        let mut ports = peer.ports().iter().filter(|port| shared(port.link)).peekable();
        Ok(ports.peek().is_some() && ports.all(|port| established(port.address)))
    }
}
