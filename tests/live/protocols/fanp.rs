//! FANP Neighbor Discovery on a link and on a LAN.

use api::NeighbourRow;
use lab::Member;
use shim_atm::ipv4;

use super::{running_with, start_with, wait_for_count};
use crate::support::*;

/// Long enough that a busy machine is not taken for a dead neighbour.
const RESEND: &str = "fanp-resend = 2";

#[test]
fn two_nodes_hand_out_labels_from_their_own_halves() -> Result<()> {
    let lab = TestLab::new(Topology::chain(2))?;
    let (lower, upper) = (&lab["edge1"], &lab["edge2"]);
    start_with(&lab, lower, "", "fanp = 'point-to-point'\nlabels = ['0/100', '0/299']")?;
    start_with(&lab, upper, "", "fanp = 'point-to-point'\nlabels = ['0/200', '0/399']")?;
    let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;

    let ends = [(lower, ["0/200", "0/249"], "0/399"), (upper, ["0/250", "0/299"], "0/299")];
    for (node, half, advertised_max) in ends {
        let label = wait_for("a label", || {
            transfer.send(20_000)?;
            Ok(node.flows()?.into_iter().find_map(|flow| flow.in_label))
        })?;
        assert_eq!(label, half[0]);
        let [neighbor] = &operational(node)?[..] else { panic!("not one neighbour") };
        assert_eq!(neighbor.labels, Some(half.map(str::to_owned)));
        assert_eq!(neighbor.range.as_ref().map(|[_, max]| &max[..]), Some(advertised_max));
        assert_eq!(neighbor.capabilities, Some(vec![]));
    }
    assert_eq!(operational(lower)?[0].peer_id, Some(operational(upper)?[0].local_id));
    Ok(())
}

#[test]
fn resetting_the_peer_makes_both_ends_forget_their_bindings() -> Result<()> {
    let keys = "fanp = 'point-to-point'";
    let lab = running_with(tapped(Topology::chain(2)), "", keys)?;
    let (edge1, edge2) = (&lab["edge1"], &lab["edge2"]);
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    let labelled = |stream: &mut UdpStream| {
        wait_until("the stream to be labelled", || {
            stream.send(20)?;
            Ok(stream.flow_at(edge1)?.is_some())
        })
    };
    labelled(&mut stream)?;
    let before = operational(edge1)?[0].local_id;

    // Only FANP hears of this "restart": an INIT with a new Sender ID, and a Capability object.
    let mut init = frames::hex("0202 0000 12345678 00000000 0200 0004");
    let mut header = frames::hex("4500 0024 0000 0000 016e 0000 c6120202 c6120201");
    for (bytes, at) in [(&mut init, 2), (&mut header, 10)] {
        let sum = !shim_atm::checksum::sum(bytes);
        bytes[at..at + 2].copy_from_slice(&sum.to_be_bytes());
    }
    assert_eq!(header[9], ipv4::FANP);
    let (from, to) = (edge2.port_to("edge1"), edge1.port_to("edge2"));
    lab.wiretap("edge1", "edge2")?.send(&frames::between(from, to, &[&[8, 0], &header, &init]))?;

    for node in [edge1, edge2] {
        wait_for_count(node, "ifmp_resets", 1)?;
        assert!(node.flows()?.is_empty());
    }
    labelled(&mut stream)?;
    assert_ne!(operational(edge1)?[0].local_id, before);
    assert!(stream.tally().is_perfect(), "{:?}", stream.tally());
    Ok(())
}

#[test]
fn five_nodes_on_a_lan_notice_a_restart_and_a_death() -> Result<()> {
    let names = ["a", "b", "c", "d", "e"];
    let lab = TestLab::new(Topology::new(&[], &names, &[&names]))?;
    let start = |name: &str| {
        let role = if name < "d" { "core" } else { "edge" };
        let keys = format!("fanp = 'multi-access'\nfanp-role = '{role}'\n{RESEND}");
        start_with(&lab, &lab[name], "", &keys)
    };
    // Each pair in `meetings` holds the other's ID, and nobody knows anyone else.
    let settle = |meetings: &[(&str, &str)]| {
        wait_until(&format!("{meetings:?}"), || {
            let mut found = Vec::new();
            for (name, _) in meetings {
                found.push((*name, fanp_rows(&lab[name])?));
            }
            let agrees = |name: &str, row: &NeighbourRow, other: char| {
                let other = other.to_string();
                let theirs = found.iter().filter(|(name, _)| *name == other);
                row.state == "Operational"
                    && row.address == Some(lab[&other].address())
                    && theirs.flat_map(|(_, rows)| rows).any(|back| {
                        back.address == Some(lab[name].address())
                            && back.peer_id == Some(row.local_id)
                    })
            };
            Ok(meetings.iter().zip(&found).all(|((name, others), (_, rows))| {
                rows.len() == others.len()
                    && rows.iter().zip(others.chars()).all(|(row, other)| agrees(name, row, other))
            }))
        })
    };
    let everyone = [("a", "bcde"), ("b", "acde"), ("c", "abde"), ("d", "abce"), ("e", "abcd")];
    names.into_iter().try_for_each(start)?;
    settle(&everyone)?;

    let before = fanp_rows(&lab["a"])?;
    lab["b"].kill()?;
    start("b")?;
    settle(&everyone)?;
    let after = fanp_rows(&lab["a"])?;
    assert_ne!(after[0].peer_id, before[0].peer_id);
    assert_eq!(after[1].peer_id, before[1].peer_id, "c had no reason to start again");

    lab["c"].kill()?;
    settle(&[("a", "bde"), ("b", "ade"), ("d", "abe"), ("e", "abd")])
}

/// In the order of their addresses.
fn fanp_rows(node: &Member) -> Result<Vec<NeighbourRow>> {
    let mut rows: Vec<NeighbourRow> = node.show("neighbors")?;
    rows.retain(|row| row.protocol == "fanp");
    rows.sort_by_key(|row| row.address);
    Ok(rows)
}

fn operational(node: &Member) -> Result<Vec<NeighbourRow>> {
    wait_for("FANP to be Operational", || {
        let rows = fanp_rows(node)?;
        Ok((!rows.is_empty() && rows.iter().all(|row| row.state == "Operational")).then_some(rows))
    })
}
