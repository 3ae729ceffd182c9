//! Taking labels back, by command and for want of them.

use std::process::Stdio;

use anyhow::Context;
use lab::Member;
use shim_atm::{Label, ethernet, ipv4};

use super::running_with;
use crate::support::*;

with_and_without_offload!(the_reclaim_ack_follows_the_last_frame_with_its_label);

#[test]
fn reclaim_takes_back_one_label_or_all() -> Result<()> {
    let lab = running_with(Topology::chain(3), "", "")?;
    let core = &lab["core"];
    let mut streams = Vec::new();
    for _ in 0..3 {
        let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
        cut_through(&mut stream, core)?;
        streams.push(stream);
    }
    let reclaim = |options: &[&str]| Outcome::of(core.cutthru().arg("reclaim").args(options));
    let pushed = || {
        let flows = lab["edge1"].flows()?.into_iter();
        let mut labels: Vec<_> = flows.filter_map(|flow| flow.out_label).collect();
        labels.sort();
        anyhow::Ok(labels)
    };

    assert_eq!(reclaim(&["--port", "eth1", "--label", "0/34"])?.success(), "reclaimed 1 label\n");
    assert_eq!(pushed()?, ["0/33", "0/35"]);
    reclaim(&["--label", "0/34"])?.assert_refusal(1, &["0/34"]);
    assert_eq!(reclaim(&["--port", "eth2"])?.success(), "reclaimed 0 labels\n");
    assert_eq!(reclaim(&[])?.success(), "reclaimed 2 labels\n");
    assert_eq!(pushed()?, [""; 0]);
    assert_eq!(core.counter("reclaims_acknowledged")?, 3);

    for stream in &mut streams {
        cut_through(stream, core)?;
        assert!(stream.tally().is_perfect(), "{:?}", stream.tally());
    }
    Ok(())
}

fn the_reclaim_ack_follows_the_last_frame_with_its_label(base: &str) -> Result<()> {
    let lab = running_with(tapped(Topology::chain(3)), base, "")?;
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    for _ in 0..2 {
        let label: Label = cut_through(&mut stream, &lab["core"])?.out_label.unwrap().parse()?;
        let tap = lab.wiretap("core", "edge2")?;
        let has_label = |frame: &[u8]| {
            frames::ether_type(frame) == ethernet::LABELLED && frame[14..18] == label.to_bytes()
        };
        let after_ack = stream.during(|| {
            tap.expect("a labelled frame", has_label)?;
            frames_after_reclaim_ack(&lab["edge2"], label, &tap)
        })?;
        assert!(!after_ack.iter().any(|frame| has_label(frame)));
    }
    assert_eq!(stream.tally().lost, 0, "{:?}", stream.tally());
    assert_eq!(lab["edge2"].counter("drop_unknown_label")?, 0);
    assert_eq!(lab["core"].counter("offloaded")? > 0, base.contains("true"));
    Ok(())
}

#[test]
fn the_least_recently_used_label_goes_to_a_new_flow() -> Result<()> {
    let lab = running_with(Topology::chain(2), "", "labels = ['0/33', '0/34']")?;
    let open = || UdpStream::open(&lab["host1"], &lab["host2"]);
    let label_of = |stream: &mut UdpStream| {
        wait_for("a label", || {
            stream.send(20)?;
            Ok(stream.flow_at(&lab["edge1"])?.and_then(|flow| flow.out_label))
        })
    };
    let (mut busy, mut idle, mut new) = (open()?, open()?, open()?);
    let (busy_label, idle_label) = (label_of(&mut busy)?, label_of(&mut idle)?);

    assert_eq!(busy.during(|| label_of(&mut new))?, idle_label);
    assert!(idle.flow_at(&lab["edge1"])?.is_none());
    assert_eq!(label_of(&mut busy)?, busy_label);
    assert_eq!((busy.tally().lost, new.tally().lost), (0, 0));
    Ok(())
}

/// Reclaims `label` at `node`, and returns the frames that come next after the acknowledgement.
fn frames_after_reclaim_ack(node: &Member, label: Label, tap: &Wire) -> Result<Vec<Vec<u8>>> {
    const RECLAIM_ACK: u8 = 6;
    let mut command = node.cutthru();
    command.args(["reclaim", "--label", &label.to_string()]);
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    tap.expect("the Reclaim Ack", |frame| {
        frames::ip_header(frame).is_some_and(|header| header.protocol() == ipv4::IFMP)
            && frame[35] == RECLAIM_ACK
            && frame[54..58] == label.to_bytes()
    })?;
    let next = (0..200).map(|_| tap.expect("more traffic", |_| true)).collect::<Result<_>>();
    Outcome::wait(child)?.success();
    next.context("after the Reclaim Ack")
}
