//! Says in words what happened to a traced packet, and why it was not switched.
//!
//! A packet is switched if this node swaps its label. One that is pushed or popped is not.
//! What happened is the worker's record. The reasons are the node's state a moment later.

use control::ifmp::Crossing;
use dataplane::memory::Exit;
use dataplane::xdp::{Stage, TraceRecord};
use dataplane::{Counter, PortId};
use shim_atm::{FlowId, FlowType, Framing, Label, Mac, ethernet};

use crate::Daemon;

impl Daemon {
    /// `moved` has a bit for each counter that the packet moved.
    pub(crate) fn explain(&self, records: &[TraceRecord], moved: u64) -> Vec<String> {
        let [arrived, left @ ..] = records else { return Vec::new() };
        let Stage::Arrived { port, flow } = arrived.stage else { return Vec::new() };
        let counters = || counters_in(moved);
        let did = |wanted| counters().any(|counter| counter == wanted);

        let mut steps = vec![format!("arrived on {} {}", self.ports.name(port), wrapping(arrived))];
        // Popping comes first, though it is listed last.
        for counter in counters()
            .filter(|&c| c == Counter::Popped)
            .chain(counters().filter(|&c| c != Counter::Popped))
        {
            let (name, meaning) = (counter.name(), counter.description());
            steps.push(match name {
                _ if name.starts_with("drop_") => format!("dropped: {meaning} ({name})"),
                _ if name.starts_with("to_kernel_") => {
                    format!("handed to Linux: {meaning} ({name})")
                }
                "swapped" => format!("{name}: {meaning}, so it is switched"),
                _ => format!("{name}: {meaning}"),
            });
        }
        if did(Counter::ToKernelUnjudged) {
            steps.push(format!("still Linux's: {}", self.why_with_linux(port, flow)));
        }
        // A frame is recorded as it is offered to the port, which may yet refuse it.
        let refused = did(Counter::DropTxFull) && left.len() == 1;
        for record in left.iter().filter(|_| !refused) {
            let Stage::Left(Exit::Port(out)) = record.stage else { continue };
            steps.push(format!(
                "left by {} for {} {}",
                self.ports.name(out),
                mac(record, 0),
                wrapping(record)
            ));
            if let Some(flow) = flow.filter(|_| !did(Counter::Swapped)) {
                let incoming = (!did(Counter::Popped))
                    .then(|| self.why_no_label_in(port, &flow, mac(arrived, 6)));
                let outgoing =
                    (!did(Counter::Pushed)).then(|| self.why_no_label_out(out, mac(record, 0)));
                let mut reasons: Vec<_> = incoming.into_iter().chain(outgoing).collect();
                if reasons.is_empty() {
                    reasons.push(
                        "its labels are of different flow types, or of one too wide to swap"
                            .to_owned(),
                    );
                }
                steps.extend(reasons.into_iter().map(|reason| format!("not switched: {reason}")));
            }
        }
        steps
    }

    fn why_no_label_in(&self, port: PortId, flow: &FlowId, from: Mac) -> String {
        let (name, policy) = (self.ports.name(port), &self.config.policy);
        let listed = |port: &&u16| {
            flow.kind() == FlowType::Type1
                && [flow.source_port(), flow.destination_port()].contains(port)
        };
        let received =
            [*flow, flow.host_pair()].iter().find_map(|flow| self.node.incoming_label(port, flow));
        let crossing = self.node.link_framing(port).map(|link| link.incoming);
        match self.node.routing().router().port(port).peer {
            None => format!("{name} has no IFMP peer to put a label on it"),
            Some(peer) if peer != from => {
                format!("it came from {from}, which is not the IFMP peer on {name}")
            }
            _ if let Some(reason) = why_not_crossed(name, crossing) => reason,
            _ if let Some(port) = policy.never_ports.iter().find(listed) => {
                format!("port {port} is in never-ports")
            }
            _ if let Some(label) = received => format!(
                "the peer on {name} has been asked for label {label}, and did not use it yet"
            ),
            _ if self.node.labels_handed_out() >= self.config.max_flows => {
                "the node has reached max-flows".to_owned()
            }
            _ => format!(
                "a flow needs {} packets within {} s, and a free label",
                policy.packets, policy.window
            ),
        }
    }

    fn why_no_label_out(&self, port: PortId, to: Mac) -> String {
        let name = self.ports.name(port);
        let crossing = self.node.link_framing(port).map(|link| link.outgoing);
        match self.node.routing().router().port(port).peer {
            None => format!("{name} has no IFMP peer to ask for a label"),
            Some(peer) if peer != to && !to.is_multicast() => {
                format!("the next hop is not the IFMP peer on {name}")
            }
            _ if let Some(reason) = why_not_crossed(name, crossing) => reason,
            Some(_) => format!("the peer on {name} has not asked for a label for this flow"),
        }
    }
}

/// Why no label at all crosses a port's link in one direction, if that is so.
fn why_not_crossed(port: &str, crossing: Option<Crossing>) -> Option<String> {
    match crossing? {
        Crossing::Blocked => Some(format!("the link on {port} drops labelled frames")),
        Crossing::Probing => Some(format!("the link on {port} is still being probed")),
        Crossing::Proven(_) | Crossing::Assumed => None,
    }
}

/// The counters whose bits are set in `moved`.
pub(crate) fn counters_in(moved: u64) -> impl Iterator<Item = Counter> {
    Counter::ALL.iter().copied().filter(move |&counter| moved >> counter as u64 & 1 == 1)
}

fn mac(record: &TraceRecord, at: usize) -> Mac {
    record.bytes().get(at..).and_then(<[u8]>::first_chunk).copied().map(Mac).unwrap_or_default()
}

/// What stands between the MAC addresses and the flow.
fn wrapping(record: &TraceRecord) -> String {
    let (ether_type, body) = match record.bytes().split_first_chunk::<{ ethernet::HEADER_LEN }>() {
        Some((&[.., high, low], body)) => (u16::from_be_bytes([high, low]), body),
        None => (0, &[][..]),
    };
    let label = |ether_type, body| {
        Some(match Framing::read(ether_type, body)? {
            (_, Label::DEFAULT_CHANNEL) => "on the default channel 0/15".to_owned(),
            (Framing::EtherType, label) => format!("with label {label}"),
            (Framing::Ipv4, label) => format!("with label {label} in the IPv4 framing"),
        })
    };
    let wrapping = match (ether_type, body.split_first_chunk()) {
        (ethernet::MPLS, Some((&entry, inner))) => {
            // Under an SFL, the first four bits tell a label (0) from an IPv4 header (4).
            let is_label = inner.first().is_some_and(|first| first >> 4 == 0);
            let framing = if is_label { Framing::EtherType } else { Framing::Ipv4 };
            let label = label(framing.ether_type(), inner).map(|text| text + " ");
            format!("{}under SFL {}", label.unwrap_or_default(), u32::from_be_bytes(entry) >> 12)
        }
        _ => label(ether_type, body).unwrap_or_else(|| "without a label".to_owned()),
    };
    format!("{wrapping}, {} bytes", record.len)
}
