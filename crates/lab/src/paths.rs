//! Joins the nodes' flow tables into paths from end to end.
//!
//! A label leads from one node's row to the next. Where a flow crosses a link without one, its
//! path has two stretches, which the falling TTL puts in order.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;

use api::{Action, FlowRow};
use serde::Serialize;

use crate::{MemberPort, Topology};

/// One flow, through every node that has a label for it. A multicast flow has one for each branch.
#[derive(Debug, Serialize)]
pub struct FlowPath {
    /// The flow in words, as in `udp 198.18.1.1:5000 > 198.18.4.2:7`.
    pub name: String,
    #[serde(rename = "type")]
    pub kind: u8,
    pub src: Option<Ipv4Addr>,
    pub dst: Option<Ipv4Addr>,
    pub protocol: Option<u8>,
    pub src_port: Option<u16>,
    pub dst_port: Option<u16>,
    pub tos: Option<u8>,
    pub path: Vec<Hop>,
}

/// What one node does with a flow.
#[derive(Debug, Serialize)]
pub struct Hop {
    pub node: String,
    pub action: Action,
    pub in_port: Option<String>,
    pub in_label: Option<String>,
    pub out_port: Option<String>,
    pub out_label: Option<String>,
    pub offloaded: bool,
    pub packets: u64,
}

/// The fields of a flow that are the same at every node.
type Identity = ([Option<Ipv4Addr>; 2], u8, [Option<u16>; 2], [Option<u8>; 2]);
/// A label, and the link that it is on.
type Channel<'a> = (usize, &'a str);

#[derive(Clone, Copy)]
struct Entry<'a> {
    node: &'a str,
    row: &'a FlowRow,
    incoming: Option<Channel<'a>>,
    outgoing: Option<Channel<'a>>,
}

/// `tables` has each node's name and flows.
pub(crate) fn follow(topology: &Topology, tables: &[(&str, Vec<FlowRow>)]) -> Vec<FlowPath> {
    let mut flows: BTreeMap<Identity, Vec<Entry>> = BTreeMap::new();
    for (node, rows) in tables {
        let ports = topology.ports(node);
        for row in rows {
            let identity = (
                [row.src, row.dst],
                row.kind,
                [row.src_port, row.dst_port],
                [row.protocol, row.tos],
            );
            let incoming = channel(&ports, &row.in_port, &row.in_label);
            let outgoing = channel(&ports, &row.out_port, &row.out_label);
            flows.entry(identity).or_default().push(Entry { node, row, incoming, outgoing });
        }
    }
    let paths = flows.values().flat_map(|entries| join(stretches(entries)));
    paths.map(|path| describe(&path)).collect()
}

fn channel<'a>(
    ports: &[MemberPort],
    port: &Option<String>,
    label: &'a Option<String>,
) -> Option<Channel<'a>> {
    let link = ports.iter().find(|known| Some(&known.name) == port.as_ref())?.link;
    Some((link, label.as_deref()?))
}

/// Each run of one flow's entries that labels connect.
fn stretches<'a>(entries: &[Entry<'a>]) -> Vec<Vec<Entry<'a>>> {
    let starts = entries.iter().filter(|entry| !entries.iter().any(|other| other.feeds(entry)));
    let mut unfinished: VecDeque<_> = starts.map(|&entry| vec![entry]).collect();
    let mut finished = Vec::new();
    while let Some(run) = unfinished.pop_front() {
        let mut next = entries.iter().filter(|next| run[run.len() - 1].feeds(next)).peekable();
        match next.peek() {
            Some(_) => unfinished.extend(next.map(|&next| [&run[..], &[next]].concat())),
            None => finished.push(run),
        }
    }
    finished
}

impl Entry<'_> {
    /// A row has the TTL with which its flow arrives, or for a push the one with which it leaves.
    /// So the TTL falls at each swap, and no run is a circle.
    fn feeds(&self, next: &Self) -> bool {
        let fall = u8::from(self.incoming.is_some());
        self.outgoing.is_some()
            && self.outgoing == next.incoming
            && self.node != next.node
            && self.row.ttl.map(|ttl| ttl.saturating_sub(fall)) == next.row.ttl
    }
}

/// Appends each stretch to one that ends further upstream. Two that share a node are different
/// paths, such as the old and the new after a route has changed.
fn join(mut stretches: Vec<Vec<Entry<'_>>>) -> Vec<Vec<Entry<'_>>> {
    stretches.sort_by_key(|stretch| Reverse(stretch[0].row.ttl));
    let mut paths: Vec<Vec<Entry>> = Vec::new();
    for stretch in stretches {
        let leads_there = |path: &&mut Vec<Entry>| {
            let (last, first) = (path[path.len() - 1].row, stretch[0].row);
            (last.action, first.action) == (Action::Pop, Action::Push)
                && last.ttl > first.ttl
                && !path.iter().any(|a| stretch.iter().any(|b| a.node == b.node))
        };
        match paths.iter_mut().find(leads_there) {
            Some(path) => path.extend(stretch),
            None => paths.push(stretch),
        }
    }
    // What a flow has left behind on an old route is usually the shorter.
    paths.sort_by_key(|path| Reverse(path.len()));
    paths
}

fn describe(path: &[Entry]) -> FlowPath {
    let hop = |&Entry { node, row, .. }: &Entry| Hop {
        node: node.to_owned(),
        action: row.action,
        in_port: row.in_port.clone(),
        in_label: row.in_label.clone(),
        out_port: row.out_port.clone(),
        out_label: row.out_label.clone(),
        offloaded: row.offloaded,
        packets: row.packets,
    };
    let row = path[0].row;
    let &FlowRow { kind, src, dst, protocol, src_port, dst_port, tos, .. } = row;
    let name = format!("{} {}", row.kind_name(), row.ends().join(" > "));
    FlowPath {
        name,
        kind,
        src,
        dst,
        protocol,
        src_port,
        dst_port,
        tos,
        path: path.iter().map(hop).collect(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// A label on a port, or `""` for none.
    type Side = (&'static str, &'static str);
    const NONE: Side = ("", "");

    fn row(ttl: u8, incoming: Side, outgoing: Side) -> FlowRow {
        let text = |text: &'static str| Some(text).filter(|text| !text.is_empty());
        let action = match (incoming, outgoing) {
            (NONE, _) => "push",
            (_, NONE) => "pop",
            _ => "swap",
        };
        let row = json!({
            "type": 2, "src": "192.0.2.1", "dst": "192.0.2.2", "ttl": ttl, "action": action,
            "in_port": text(incoming.0), "in_label": text(incoming.1),
            "out_port": text(outgoing.0), "out_label": text(outgoing.1),
            "offloaded": false, "packets": 0, "bytes": 0,
        });
        serde_json::from_value(row).unwrap()
    }

    fn paths(topology: &Topology, tables: &[(&str, Vec<FlowRow>)]) -> Vec<String> {
        let hop = |hop: &Hop| format!("{} {}", hop.node, hop.action);
        let words = |flow: &FlowPath| flow.path.iter().map(hop).collect::<Vec<_>>().join(", ");
        follow(topology, tables).iter().map(words).collect()
    }

    #[test]
    fn a_link_without_a_label_does_not_split_the_path() {
        let tables = [
            ("edge2", vec![row(61, ("eth1", "0/33"), NONE)]),
            ("core2", vec![row(61, NONE, ("eth2", "0/33"))]),
            ("core1", vec![row(63, ("eth1", "0/33"), NONE)]),
            ("edge1", vec![row(63, NONE, ("eth2", "0/33"))]),
        ];
        let expected = ["edge1 push, core1 pop, core2 push, edge2 pop"];
        assert_eq!(paths(&Topology::chain(4), &tables), expected);
    }

    #[test]
    fn the_same_hosts_with_another_ttl_are_another_flow() {
        let tables = [
            ("edge1", vec![row(63, NONE, ("eth2", "0/33")), row(9, NONE, ("eth2", "0/34"))]),
            (
                "core",
                vec![row(9, ("eth1", "0/34"), NONE), row(63, ("eth1", "0/33"), ("eth2", "0/40"))],
            ),
            ("edge2", vec![row(62, ("eth1", "0/40"), NONE)]),
        ];
        let expected = ["edge1 push, core swap, edge2 pop", "edge1 push, core pop"];
        assert_eq!(paths(&Topology::chain(3), &tables), expected);
    }

    #[test]
    fn a_whole_path_comes_before_what_is_left_of_an_old_one() {
        let topology =
            Topology::new(&[], &["a", "old", "b", "c"], &[&["a", "old"], &["a", "b"], &["b", "c"]]);
        let (eth1, eth2) = (("eth1", "0/33"), ("eth2", "0/33"));
        let tables = [
            ("a", vec![row(9, NONE, eth1), row(9, NONE, eth2)]),
            ("old", vec![row(9, eth1, NONE)]),
            ("b", vec![row(9, eth1, eth2)]),
            ("c", vec![row(8, eth1, NONE)]),
        ];
        assert_eq!(paths(&topology, &tables), ["a push, b swap, c pop", "a push, old pop"]);
    }

    #[test]
    fn each_branch_of_a_tree_is_a_path() {
        let topology =
            Topology::new(&[], &["a", "b", "c", "d"], &[&["a", "b"], &["b", "c"], &["b", "d"]]);
        let label = ("eth1", "0/33");
        let tables = [
            ("a", vec![row(9, NONE, label)]),
            ("b", vec![row(9, label, ("eth2", "0/33")), row(9, label, ("eth3", "0/33"))]),
            ("c", vec![row(8, label, NONE)]),
            ("d", vec![row(8, label, NONE)]),
        ];
        assert_eq!(paths(&topology, &tables), ["a push, b swap, c pop", "a push, b swap, d pop"]);
    }
}
