//! `cutthru decode`, tshark and the dissector, on a capture of a live link.

use std::process::Command;
use std::time::Duration;

use anyhow::Context;
use capture::PcapWriter;

use super::measure::Measure;
use super::start_with;
use crate::support::*;

#[test]
fn a_live_capture_makes_sense_to_decode_and_to_wireshark() -> Result<()> {
    let lab = TestLab::new(tapped(Topology::chain(2)))?;
    let (edge1, edge2) = (&lab["edge1"], &lab["edge2"]);
    // A promiscuous bridge hears both directions, in order.
    let bridge = lab.bridge(1).context("no bridge")?;
    bridge.ip("link set lan promisc on")?;
    let wire = Wire::open(bridge, "lan")?;
    for node in [edge1, edge2] {
        start_with(&lab, node, "", "sfl = true\nfanp = 'point-to-point'")?;
    }
    let mut stream = UdpStream::between_ports(&lab["host1"], 4000, &lab["host2"], 5000)?;
    wait_until("a label", || {
        stream.send(5)?;
        Ok(stream.flow_at(edge1)?.is_some())
    })?;
    let measure = Measure::start(edge1, &lab["host2"], "--interval 2 --count 1")?;
    wait_until("marked frames", || {
        stream.send(5)?;
        Ok(edge1.counter("sfl_marked")? > 0)
    })?;
    let sent = measure.report(0)?.total.sent;
    Outcome::of(edge2.cutthru().arg("reclaim"))?.success();

    let directory = tempfile::tempdir()?;
    let path = directory.path().join("link.pcap");
    let mut writer = PcapWriter::new(std::fs::File::create(&path)?)?;
    for frame in wire.drain()? {
        writer.write(Duration::ZERO, &frame, frame.len())?;
    }
    writer.flush()?;

    let text = Outcome::of(cutthru(&["decode"]).arg(&path))?.success();
    let messages = "SYNACK RECOGNIZE KEEP_ALIVE Redirect, Reclaim, Request, Grant, Withdraw-Ack,";
    for word in messages.split(' ') {
        assert!(text.contains(word), "no {word} in\n{text}");
    }
    let flow = "type 1: udp 198.18.1.1:4000 > 198.18.3.2:5000 ttl 63";
    let marked = text.lines().filter(|line| line.contains(" SFL ") && line.contains(flow));
    assert_eq!(marked.count() as u64, sent, "{text}");

    let tshark = |options: &[&str], filter: &str, fields: &str| {
        let mut command = Command::new("tshark");
        // An empty home keeps the user's own preferences and plugins out.
        command.env("HOME", directory.path()).env_remove("XDG_CONFIG_HOME").args(options);
        command.arg("-r").arg(&path).args(["-Y", filter, "-T", "fields"]);
        command.args(fields.split(' ').flat_map(|field| ["-e", field]));
        anyhow::Ok(Outcome::of(&mut command)?.success())
    };
    let responses = "mplspmdlm && mpls_pm.flags.r == 1";
    let counts = tshark(&[], responses, "mpls_pm.counter3 mpls_pm.counter4")?;
    assert_eq!(counts.lines().last(), Some(&*format!("{sent}\t{sent}")));

    let lua =
        concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/packaging/wireshark/cutthru.lua");
    let wanted = "(sfl.label && cutthru && udp) || ifmp.malformed || ifmp.bad_checksum \
                  || fanp.malformed || fanp.bad_checksum || sfl.malformed || cutthru.malformed \
                  || cutthru.mismatch || _ws.lua.error";
    assert_eq!(tshark(&["-X", lua], wanted, "udp.srcport")?, "4000\n".repeat(sent as usize));
    Ok(())
}
