//! Real nodes in a row, which give each other their labels.

use anyhow::Result;
use lab::{Lab, Member, wait_until};

use crate::Cores;
use crate::audit::Counters;
use crate::node::{LONG_LIFETIME, announce, configuration, in_windows};
use crate::rig::{Frames, Rig};

/// Starts cutthru on every node, and waits for IFMP. `settings` go into the configuration.
pub(crate) fn start(lab: &Lab, cores: Cores, settings: &str) -> Result<()> {
    let configuration = configuration(cores, settings, LONG_LIFETIME);
    cores.on_forwarding(|| lab.start_without_gro(&configuration))?;
    lab.wait_for_adjacencies()
}

/// A node learns only after a while that the next one has attached its program.
pub(crate) fn wait_for_offload(lab: &Lab) -> Result<()> {
    lab.adjacencies().try_for_each(|(node, peer)| {
        let name = &node.port_to(peer.name()).name;
        wait_until(&format!("{} to offload toward {}", node.name(), peer.name()), || {
            Ok(node.port_statuses()?.iter().any(|port| port.name == *name && port.offload))
        })
    })
}

/// Sends a datagram of each flow down the chain, which earns it a label on every inner link.
pub(crate) fn earn_labels(rig: &Rig, frames: &Frames, flows: usize) -> Result<()> {
    let mut upstream: Vec<&Member> = rig.lab.nodes().collect();
    upstream.pop();
    let upstream: Vec<_> = upstream.into_iter().map(Counters::of).collect::<Result<_>>()?;
    let labelled_everywhere =
        || upstream.iter().try_fold(flows, |least, node| Ok(least.min(node.get("labels_out")?)));
    in_windows(flows, |flows| announce(&rig.injector, &frames.stream, flows), labelled_everywhere)
}
