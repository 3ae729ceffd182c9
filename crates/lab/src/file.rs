//! The files that `lab up` reads: a topology, and its nodes' configuration.

use std::path::Path;

use config::LabFile;
use diagnostics::UsageError;

use crate::{Link, Role, Routing, Topology};

/// The text of a valid configuration; no file means the defaults.
pub fn read_config(path: Option<&Path>) -> Result<String, UsageError> {
    path.map_or(Ok(String::new()), config::load_text)
}

/// The network that a lab file describes.
pub fn read_lab(path: &Path) -> Result<(Topology, Routing), UsageError> {
    let scenario = config::scenario::load(path)?;
    let mut topology = topology(&scenario.network);
    for (link, settings) in topology.links.iter_mut().zip(&scenario.links) {
        link.mtu = settings.mtu;
    }
    Ok((topology, scenario.network.routing))
}

pub(crate) fn topology(LabFile { hosts, nodes, links, .. }: &LabFile) -> Topology {
    let hosts = hosts.iter().map(|name| (name.clone(), Role::Host));
    let members = hosts.chain(nodes.iter().map(|name| (name.clone(), Role::Node))).collect();
    let link = |names: &Vec<String>| Link::new(&Vec::from_iter(names.iter().map(String::as_str)));
    Topology { members, links: links.iter().map(link).collect() }
}
