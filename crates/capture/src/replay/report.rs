//! The result of a replay, in words and as JSON.

use std::fmt::{self, Display, Formatter};

use control::config::Policy;
use indicatif::DecimalBytes;
use serde::{Serialize, Serializer};
use serde_json::json;
use shim_atm::FlowType;

use super::chain::Totals;
use super::datagram::Skip;
use super::figures::{count, percent};
use super::largest::Flow;
use super::sweep::Point;
use super::warning::Warning;

/// The result of a replay. It prints as text, and serialises as the JSON document.
#[derive(Serialize)]
pub struct Report {
    pub(super) warnings: Vec<Warning>,
    pub(super) packets: u64,
    #[serde(serialize_with = "by_name")]
    pub(super) skipped: Vec<(Skip, u64)>,
    /// What the packets that are `not_ipv4` held, in words.
    #[serde(skip)]
    pub(super) unread: String,
    #[serde(flatten)]
    pub(super) totals: Totals,
    pub(super) set_ups_per_second: f64,
    pub(super) seconds: f64,
    pub(super) hops: u8,
    pub(super) largest_flows: Vec<Flow>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) sweep: Vec<Point>,
    #[serde(skip)]
    pub(super) policy: Policy,
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Totals { forwarded, bytes, .. } = self.totals;
        for warning in &self.warnings {
            writeln!(out, "Warning: {}\n", warning.message)?;
        }
        writeln!(out, "Packets    {:>13}  in {:.1} s", count(self.packets), self.seconds)?;
        for (reason, packets) in &self.skipped {
            let detail = if *reason == Skip::NotIpv4 { &self.unread } else { "" };
            writeln!(out, "  skipped  {:>13}  {}{detail}", count(*packets), reason.description())?;
        }
        writeln!(out, "Forwarded  {:>13}  {}", count(forwarded), DecimalBytes(bytes))?;
        self.write_switching(out)?;
        self.write_flows(out)
    }
}

impl Report {
    /// A packet is switched by a node that swaps its label, and neither of two nodes does that.
    pub(super) fn counted_as(&self) -> &'static str {
        if self.hops == 2 { "Labelled" } else { "Switched" }
    }

    fn write_switching(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let totals = &self.totals;
        let meaning = match self.hops {
            1 => return writeln!(out, "Switched   {:>13}  a single node has no link to label", 0),
            2 => "labelled on the link; switching takes 3 nodes".to_owned(),
            3 => "cut through at the middle node of 3".to_owned(),
            hops => format!("cut through at every inner node of {hops}"),
        };
        writeln!(
            out,
            "{}   {:>13}  {:.1}% of packets, {:.1}% of bytes: {meaning}",
            self.counted_as(),
            count(totals.switched_packets),
            percent(totals.switched_packets, totals.forwarded),
            percent(totals.switched_bytes, totals.bytes),
        )?;

        let Policy { flow_type, packets, window, lifetime, .. } = self.policy;
        let flows = if flow_type == 2 { "host pair" } else { "flow" };
        writeln!(
            out,
            "\nOn each link, with a {lifetime} s label for a {flows} at packet {packets} in {window} s:"
        )?;
        writeln!(
            out,
            "Set-ups    {:>13}  {:.1} a second, {} in the busiest",
            count(totals.flows_set_up),
            self.set_ups_per_second,
            count(totals.peak_set_ups_per_second),
        )?;
        writeln!(out, "Labels     {:>13}  at the peak", count(totals.peak_labels as u64))?;
        if totals.label_shortages > 0 {
            let cause = "times a flow found no label free; see `labels` and `max-flows`";
            writeln!(out, "Shortages  {:>13}  {cause}", count(totals.label_shortages))?;
        }
        let (title, change) = match totals.header_bytes_saved {
            saved @ 0.. => ("Saved", saved.unsigned_abs()),
            added => ("Added", added.unsigned_abs()),
        };
        let share = percent(change, totals.bytes);
        writeln!(out, "{title}      {:>13}  header bytes, {share:.1}% of all bytes", count(change))
    }

    fn write_flows(&self, out: &mut Formatter<'_>) -> fmt::Result {
        if !self.largest_flows.is_empty() {
            writeln!(
                out,
                "\n{:>12} {:>11} {:>9}  Largest flows",
                "Bytes",
                "Packets",
                self.counted_as()
            )?;
        }
        for flow in &self.largest_flows {
            let at_least = if flow.uncounted > 0 { ">=" } else { "" };
            let bytes = format!("{at_least}{}", DecimalBytes(flow.bytes));
            let share = percent(flow.switched_packets, flow.packets);
            writeln!(out, "{bytes:>12} {:>11} {share:>8.1}%  {}", count(flow.packets), flow.id)?;
        }
        Ok(())
    }
}

impl Serialize for Flow {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let (id, has_ports) = (&self.id, self.id.kind() == FlowType::Type1);
        json!({
            "type": id.kind() as u8,
            "src": id.source(),
            "dst": id.destination(),
            "protocol": has_ports.then(|| id.protocol()),
            "src_port": has_ports.then(|| id.source_port()),
            "dst_port": has_ports.then(|| id.destination_port()),
            "tos": has_ports.then(|| id.tos()),
            "ttl": id.ttl(),
            "packets": self.packets,
            "bytes": self.bytes,
            "switched_packets": self.switched_packets,
            "exact": self.uncounted == 0,
        })
        .serialize(out)
    }
}

fn by_name<S: Serializer>(skipped: &[(Skip, u64)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(skipped.iter().map(|(reason, packets)| (reason.name(), packets)))
}
