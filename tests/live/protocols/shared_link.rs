//! IFMP joins two nodes, but a LAN may hold more.

use super::{acquainted, wait_for_count};
use crate::support::*;

#[test]
fn a_third_speaker_disturbs_nobody_and_gets_no_labels() -> Result<()> {
    let lab = acquainted(Topology::new(
        &["host1", "host2", "host3"],
        &["first", "second", "third"],
        &[
            &["first", "second", "third"],
            &["host1", "first"],
            &["host2", "second"],
            &["host3", "third"],
        ],
    ))?;
    let (first, second, third) = (&lab["first"], &lab["second"], &lab["third"]);
    first.start("")?;
    second.start("")?;
    let mut labelled = UdpStream::open(&lab["host1"], &lab["host2"])?;
    wait_until("a label", || {
        labelled.send(20)?;
        Ok(labelled.flow_at(first)?.is_some())
    })?;

    let tap = lab.wiretap("third", "first")?;
    third.start("")?;
    for _ in 0..3 {
        tap.expect("the third node's IFMP", |frame| {
            frames::ip_header(frame).is_some_and(|ip| ip.protocol() == shim_atm::ipv4::IFMP)
        })?;
    }
    for (from, to) in [("host1", "host3"), ("host3", "host2")] {
        let mut stream = UdpStream::open(&lab[from], &lab[to])?;
        assert!(stream.send(200)?.is_perfect(), "{from} to {to}: {:?}", stream.tally());
    }
    let popped = second.counter("popped")?;
    assert_eq!(labelled.send(100)?.lost, 0);
    wait_for_count(second, "popped", popped + 100)?;

    assert!(third.neighbours()?.iter().all(|row| row.state != "ESTAB"));
    for node in [first, second] {
        assert_eq!((node.counter("ifmp_resets")?, node.flows()?.len()), (0, 1));
    }
    Ok(())
}
