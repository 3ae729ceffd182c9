//! Asks a node about itself, through `cutthru show --json` as any outside tool would.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use api::{FlowRow, NeighbourRow, PortRow};
use serde::de::DeserializeOwned;

use crate::{Member, namespace};

/// A node's counters, by name.
pub type Counters = BTreeMap<String, u64>;

impl Member {
    /// Any topic of `show`; `serde_json::Value` will do for `T`.
    pub fn show<T: DeserializeOwned>(&self, topic: &str) -> Result<T> {
        let context = || format!("`show {topic}` on {}", self.name());
        let mut command = self.cutthru();
        let json = namespace::output(command.args(["show", topic, "--json"]), "");
        serde_json::from_str(&json.with_context(context)?).with_context(context)
    }

    pub fn port_statuses(&self) -> Result<Vec<PortRow>> {
        self.show("ports")
    }

    pub fn neighbours(&self) -> Result<Vec<NeighbourRow>> {
        self.show("neighbors")
    }

    pub fn flows(&self) -> Result<Vec<FlowRow>> {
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
        let neighbours = self.neighbours()?;
        let established = |address| {
            neighbours.iter().any(|found| found.address == Some(address) && found.state == "ESTAB")
        };
        let shared = |link| self.ports().iter().any(|port| port.link == link);
        let mut ports = peer.ports().iter().filter(|port| shared(port.link)).peekable();
        Ok(ports.peek().is_some() && ports.all(|port| established(port.address)))
    }
}
