//! A bridge between two nodes that drops a framing, from the start or later.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::Context;
use lab::Member;

use super::{SteadyFlow, times_logged};
use crate::support::*;

with_and_without_offload!(
    nothing_is_lost_on_a_link_that_drops_88b5_from_the_start,
    a_port_falls_back_from_ipv4_to_88b5_to_plain_and_returns,
);

const METRICS: &str = "127.0.0.1:9753";
const DROP_88B5: &str = "ether type 0x88b5 drop";
const DROP_IPV4: &str = "ip protocol 253 drop";

fn nothing_is_lost_on_a_link_that_drops_88b5_from_the_start(base: &str) -> Result<()> {
    let lab = TestLab::new(tapped(Topology::chain(2)))?;
    let (near, far) = (&lab["edge1"], &lab["edge2"]);
    filter(&lab, &[DROP_88B5])?;
    let mut flow = SteadyFlow::open(&lab)?;
    let lost = flow.loss_during(|| {
        lab.start(&format!("{base}metrics = '{METRICS}'"))?;
        wait_until("both ends to find out", || sends(&lab, "plain"))
    })?;
    assert_eq!(lost, Duration::ZERO);
    assert!(UdpStream::open(&lab["host1"], &lab["host2"])?.send(300)?.is_perfect());
    assert_eq!(near.counter("pushed")?, 0);
    wait_until("the far end to hold no label", || Ok(far.counter("labels_in")? == 0))?;

    // The other direction is judged by itself, and carries labels.
    let mut back = UdpStream::open(&lab["host2"], &lab["host1"])?;
    wait_until("a label the other way", || {
        assert!(back.send(20)?.is_perfect(), "{:?}", back.tally());
        Ok(near.counter("popped")? > 0)
    })?;

    assert_eq!([near, far].map(|node| times_logged(node, "drops labelled frames")), [1, 0]);
    let table = Outcome::of(near.cutthru().args(["show", "neighbors"]))?.success();
    assert!(table.contains("plain/88b5") && table.contains("drops our labelled"), "{table}");
    let metrics = scrape(near)?;
    for sample in [
        r#"cutthru_link_fallback{port="eth2"} 1"#,
        r#"cutthru_link_framing{port="eth2",direction="outgoing",framing="plain"} 1"#,
        r#"cutthru_link_framing{port="eth2",direction="incoming",framing="88b5"} 1"#,
    ] {
        assert!(metrics.contains(sample), "{sample} is not in {metrics}");
    }
    Ok(())
}

fn a_port_falls_back_from_ipv4_to_88b5_to_plain_and_returns(base: &str) -> Result<()> {
    let lab = TestLab::new(tapped(Topology::chain(2)))?;
    let (near, far) = (&lab["edge1"], &lab["edge2"]);
    filter(&lab, &[DROP_IPV4])?;
    lab.enable_gro()?;
    let mut flow = SteadyFlow::open(&lab)?;
    let wait_for_labels_in = |framing| {
        wait_until(framing, || sends(&lab, framing))?;
        let popped = far.counter("popped")?;
        wait_until("labelled frames", || Ok(far.counter("popped")? > popped + 20))
    };

    let lost = flow.loss_during(|| {
        near.start(&format!("{base}[[port]]\nname = 'eth2'\nframing = 'ipv4'"))?;
        far.start(base)?;
        wait_for_labels_in("88b5")?;
        wait_until("the verdict", || Ok(times_logged(near, "drops the ipv4 framing") > 0))
    })?;
    assert_eq!(lost, Duration::ZERO);

    let lost = flow.loss_during(|| filter(&lab, &[DROP_IPV4, DROP_88B5]))?;
    eprintln!("a link that began to drop labels cost {lost:?}");
    assert!(!lost.is_zero() && lost <= Duration::from_secs(3), "{lost:?}");
    assert_eq!(flow.until("both ends to find out", || sends(&lab, "plain"))?, Duration::ZERO);
    for line in ["drops the ipv4 framing", "drops labelled frames"] {
        assert_eq!(times_logged(near, line), 1, "{line}");
    }

    let lost = flow.loss_during(|| filter(&lab, &[]).and_then(|()| wait_for_labels_in("ipv4")))?;
    assert_eq!(lost, Duration::ZERO);
    assert_eq!(times_logged(near, "the ipv4 framing now reaches the peer"), 1);
    assert_eq!(near.counter("ifmp_resets")?, 0);
    // A probe goes from XDP straight to the control thread, and so passes a worker's overload.
    assert_eq!(far.counter("to_kernel_protocol")?, 0);
    Ok(())
}

/// Replaces, in one step, the rules for what `edge1` sends to `edge2`.
fn filter(lab: &TestLab, rules: &[&str]) -> Result<()> {
    let mut script = String::from(
        "nft add table netdev link ; \
         add chain netdev link faults { type filter hook ingress device port1 priority 0 ; } ; \
         flush chain netdev link faults",
    );
    script.extend(rules.iter().map(|rule| format!(" ; add rule netdev link faults {rule}")));
    lab.bridge(1).context("no bridge")?.run(&script).map(drop)
}

/// Whether both nodes say that `edge1` sends to `edge2` in this framing.
fn sends(lab: &TestLab, framing: &str) -> Result<bool> {
    let says = |node: &str, key: &str| {
        let rows: Vec<serde_json::Value> = lab[node].show("neighbors")?;
        anyhow::Ok(rows.iter().any(|row| row[key] == framing))
    };
    Ok(says("edge1", "framing")? && says("edge2", "framing_in")?)
}

fn scrape(node: &Member) -> Result<String> {
    let (mut stream, mut text) =
        (node.namespace().enter(|| TcpStream::connect(METRICS))?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n")?;
    Ok(stream.read_to_string(&mut text).map(|_| text)?)
}
