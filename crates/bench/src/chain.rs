//! Real nodes in a row, which give each other their labels.

use std::ops::Range;

use anyhow::Result;
use api::ListedNeighbour;
use lab::{Lab, Member, wait_until};
use shim_atm::Framing;

use crate::Cores;
use crate::audit::Counters;
use crate::node::{LONG_LIFETIME, announce, configuration, in_windows};
use crate::rig::{Frames, Rig};

/// Starts cutthru on every node, with a worker on each of `cpus` and its other threads on
/// `control_cpu`, and waits for IFMP. `settings` go into the configuration.
pub(crate) fn start(
    lab: &Lab,
    cores: Cores,
    control_cpu: usize,
    cpus: &[usize],
    settings: &str,
) -> Result<()> {
    let configuration = configuration(cpus, settings, LONG_LIFETIME);
    cores.on(control_cpu, || lab.start_without_gro(&configuration))?;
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

/// A node falls back to another framing if its own does not cross a link, so ask what each sends.
pub(crate) fn wait_for_framing(lab: &Lab, framing: Framing) -> Result<()> {
    lab.adjacencies().try_for_each(|(node, peer)| {
        let sends_it = |neighbour: &ListedNeighbour| {
            neighbour.row.port == node.port_to(peer.name()).name
                && neighbour.framing.as_ref().is_some_and(|link| link.outgoing == framing.name())
        };
        wait_until(&format!("{} to send {framing} toward {}", node.name(), peer.name()), || {
            Ok(node.show::<Vec<ListedNeighbour>>("neighbors")?.iter().any(sends_it))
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
    let announce_each = |mut flows: Range<usize>| {
        flows.try_for_each(|flow| announce(&rig.injector, &frames.stream_of(flow), flow..flow + 1))
    };
    in_windows(flows, announce_each, labelled_everywhere)
}
