//! Works out one node's configuration from those that are given for all nodes and for each.

use std::collections::BTreeMap;
use std::path::Path;

use diagnostics::UsageError;
use toml::{Table, Value};

use super::network::LabFile;

/// A node's memory grows with `max-flows`, so a lab's nodes start from a small one. A configuration
/// file takes the place of this, and so means in a lab what it means on a router.
const WITHOUT_A_FILE: &str = "max-flows = 16384\n";

/// The `config` table of a file or a variant, and its `node` tables.
#[derive(Clone, Debug, Default)]
pub(super) struct Layers {
    pub(super) all: Table,
    pub(super) each: BTreeMap<String, Table>,
}

/// What the command line adds to a lab file's configuration.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    /// The configuration file as written, but for `offload`.
    text: String,
    file: Table,
    options: Table,
}

impl Overrides {
    /// `file` is a configuration for all nodes. `framing` is for all their ports.
    pub fn new(
        file: Option<&Path>,
        offload: bool,
        framing: Option<&str>,
    ) -> Result<Self, UsageError> {
        let mut text = file.map(crate::load_text).transpose()?.unwrap_or(WITHOUT_A_FILE.into());
        let file = text.parse().map_err(|error: toml::de::Error| UsageError(error.to_string()))?;
        let mut options = Table::new();
        if offload {
            options.insert("offload".into(), true.into());
            text = crate::with_offload(&text).map_err(|fault| UsageError(fault.message))?;
        }
        if let Some(framing) = framing {
            let every_port = Table::from_iter([("framing".into(), framing.into())]);
            options.insert("port".into(), vec![every_port].into());
        }
        Ok(Self { text, file, options })
    }

    /// A node that differs in nothing from the file gets a copy of it, with its comments.
    pub(super) fn text_of(&self, merged: &Table) -> String {
        let is_unchanged = self.text.parse().is_ok_and(|table: Table| table == *merged);
        if is_unchanged { self.text.clone() } else { merged.to_string() }
    }
}

/// Each layer overrides those before it, key by key.
pub(super) fn merge(
    network: &LabFile,
    node: &str,
    file: &Layers,
    variant: Option<&Layers>,
    overrides: &Overrides,
) -> Table {
    let layers = [
        Some(&overrides.file),
        Some(&file.all),
        file.each.get(node),
        variant.map(|variant| &variant.all),
        variant.and_then(|variant| variant.each.get(node)),
        Some(&overrides.options),
    ];
    let own_ports = network.ports(node);
    let mut merged = Table::new();
    let mut ports: Vec<_> = own_ports.iter().map(|name| named(name)).collect();
    for (key, value) in layers.into_iter().flatten().flatten() {
        match (key.as_str(), merged.get_mut(key), value) {
            ("port", _, Value::Array(sections)) => merge_ports(&mut ports, sections),
            (_, Some(Value::Table(old)), Value::Table(new)) => old.extend(new.clone()),
            _ => drop(merged.insert(key.clone(), value.clone())),
        }
    }

    // A configuration for all nodes may name ports that only the larger nodes have.
    let largest = network.nodes.iter().map(|node| network.ports(node)).max_by_key(Vec::len);
    let foreign = largest.unwrap_or_default().split_off(own_ports.len());
    let is_own = |name: Option<&Value>| {
        name.and_then(Value::as_str).is_none_or(|name| !foreign.iter().any(|port| port == name))
    };
    let is_default = |port: &Table| own_ports.iter().any(|name| *port == named(name));
    ports.retain(|port| is_own(port.get("name")) && !is_default(port));
    if !ports.is_empty() {
        merged.insert("port".into(), ports.into());
    }
    if let Some(Value::Array(routes)) = merged.get_mut("multicast") {
        routes.retain_mut(|route| {
            let is_here = is_own(route.get("from"));
            let Some(Value::Array(to)) = route.get_mut("to") else { return is_here };
            let was_empty = to.is_empty();
            to.retain(|name| is_own(Some(name)));
            is_here && (was_empty || !to.is_empty())
        });
    }
    merged
}

/// A section without a name is for every port, and gives way to those with a name.
fn merge_ports(ports: &mut Vec<Table>, sections: &[Value]) {
    let mut sections: Vec<_> = sections.iter().filter_map(Value::as_table).collect();
    sections.sort_by_key(|section| section.contains_key("name"));
    for section in sections {
        let name = section.get("name");
        let is_meant = |port: &Table| name.is_none() || port.get("name") == name;
        if !ports.iter().any(is_meant) {
            ports.push(section.clone());
        }
        let meant = ports.iter_mut().filter(|port| is_meant(port));
        meant.for_each(|port| port.extend(section.clone()));
    }
}

fn named(name: &str) -> Table {
    Table::from_iter([("name".into(), name.into())])
}
