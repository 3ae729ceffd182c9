//! The files that `lab up` reads: a topology, and its nodes' configuration.

use std::path::Path;

use config::LabFile;
use diagnostics::UsageError;

use crate::{Link, Role, Routing, Topology};

/// The text of a valid configuration; no file means the defaults.
pub fn read_config(path: Option<&Path>) -> Result<String, UsageError> {
    path.map_or(Ok(String::new()), config::load_text)
}

/// All that a lab file says.
pub fn read_lab(path: &Path) -> Result<(Topology, Routing), UsageError> {
    let LabFile { hosts, nodes, links, routing, .. } = config::load_lab(path)?;
    let hosts = hosts.into_iter().map(|name| (name, Role::Host));
    let members = hosts.chain(nodes.into_iter().map(|name| (name, Role::Node))).collect();
    let link = |names: &Vec<String>| Link::new(&Vec::from_iter(names.iter().map(String::as_str)));
    Ok((Topology { members, links: links.iter().map(link).collect() }, routing))
}
