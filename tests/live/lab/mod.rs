//! Labs of every shape, and the `lab` command.

mod experiments;
mod manual;
mod testbed;

use std::fs::File;
use std::io::Write;
use std::process::{Command, Stdio};

use api::Socket;
use lab::Member;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::support::*;

#[test]
fn a_chain_of_32_nodes_cuts_a_flow_through() -> Result<()> {
    let lab = TestLab::running(Topology::chain(32), "")?;
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    stream.send(1)?;
    for core in 1..=30 {
        cut_through(&mut stream, &lab[format!("core{core}")])?;
    }
    assert!(stream.send(500)?.is_perfect(), "{:?}", stream.tally());
    let action = |node| anyhow::Ok(stream.flow_at(&lab[node])?.map(|flow| flow.action));
    assert_eq!((action("edge1")?, action("edge2")?), (Some(Action::Push), Some(Action::Pop)));
    Ok(())
}

#[test]
fn the_longest_chain_is_within_the_ttl() -> Result<()> {
    let lab = TestLab::new(Topology::chain(Topology::MAX_MEMBERS))?;
    TcpTransfer::open(&lab["host1"], &lab["host2"])?.send(1000)
}

#[test]
fn everyone_on_a_lan_reaches_everyone() -> Result<()> {
    let links: [&[&str]; 3] = [&["h", "a", "b"], &["a", "x"], &["b", "y"]];
    let lab = TestLab::running(Topology::new(&["h", "x", "y"], &["a", "b"], &links), "")?;
    for from in lab.members() {
        for to in lab.members() {
            TcpTransfer::open(from, to)?.send(100_000)?;
        }
    }
    Ok(())
}

#[test]
fn linux_routes_on_when_a_node_is_stopped_or_killed() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    for end in [Member::stop, Member::kill] {
        core.start("")?;
        end(core)?;
        assert!(core.counters().is_err(), "the node still answers");
        TcpTransfer::open(&lab["host1"], &lab["host2"])?.send(100_000)?;
    }
    Ok(())
}

#[test]
fn a_killed_nodes_socket_goes_with_the_lab() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let namespace = lab["core"].namespace();
    let socket = namespace.enter(|| Socket::default().path())?;
    // Held open, so that no other test's namespace gets the same inode meanwhile.
    let _held = namespace.enter(|| File::open("/proc/thread-self/ns/net"))?;
    lab["core"].kill()?;
    assert!(socket.exists());
    drop(lab);
    assert!(!socket.exists());
    Ok(())
}

#[test]
fn a_stream_notices_loss_duplication_and_damage() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    let wire = lab.wire("core", "host1")?;
    stream.send(1)?;
    let is_udp = |frame: &[u8]| frames::ip_header(frame).is_some_and(|ip| ip.protocol() == 17);
    let mut copy = wire.expect("the datagram", is_udp)?;
    // No UDP checksum, so that host2 takes the altered copy too.
    copy[40..42].fill(0);
    let host1 = lab.wire("host1", "core")?;
    host1.send(&copy)?;
    copy[42] ^= 0xFF;
    host1.send(&copy)?;
    lab["core"].namespace().sysctl("ipv4/ip_forward", "0")?;
    let tally = stream.send(3)?;
    assert_eq!((tally.sent, tally.lost, tally.duplicated, tally.damaged), (4, 3, 1, 1));
    Ok(())
}

#[test]
fn the_examples_come_up_switch_a_ping_and_go_down() -> Result<()> {
    for (example, bob, core) in [("ring", "198.18.7.2", "b"), ("diamond", "198.18.6.2", "upper")] {
        let lab = Standing::new(example);
        let file = format!("{}/examples/labs/{example}.toml", env!("CARGO_MANIFEST_DIR"));
        let advice = lab.run(&["up", &file])?.success();
        assert!(advice.contains(&format!("exec alice ping -c 20 -i 0.2 {bob}")), "{advice}");
        wait_until("the ping to be cut through", || {
            lab.run(&["exec", "alice", "ping", "-c", "12", "-i", "0.01", bob])?.success();
            let flows = lab.run(&["exec", core, "cutthru", "show", "flows", "--json"])?.success();
            Ok(flows.contains("\"swap\""))
        })?;
        lab.run(&["down"])?.success();
        assert_eq!(leftovers(&lab.0)?, [""; 0]);
    }
    Ok(())
}

#[test]
fn a_standing_lab_survives_mistakes_and_other_labs() -> Result<()> {
    let lab = Standing::new("mistakes");
    let hint = |command| format!("`cutthru lab --name {} {command}`", lab.0);
    lab.run(&["exec", "core", "true"])?.assert_refusal(1, &["not up", &hint("up")]);
    lab.run(&["up", "--nodes", "1"])?.success();
    lab.run(&["up"])?.assert_refusal(1, &["already up", &hint("down")]);
    lab.run(&["exec", "edge1", "true"])?.assert_refusal(2, &["edge1", "host1, host2, core"]);
    drop(TestLab::new(Topology::chain(1))?);
    assert_eq!(lab.run(&["exec", "host1", "sh", "-c", "exit 7"])?.code, Some(7));

    let running = || {
        let labs: Vec<Value> = serde_json::from_str(&lab.run(&["list", "--json"])?.success())?;
        anyhow::Ok(labs.iter().find(|row| row["name"] == lab.0).map(|row| row["running"].clone()))
    };
    lab.run(&["stop", "core"])?.success();
    assert_eq!(running()?, Some(0.into()));
    lab.run(&["stop", "core"])?.assert_refusal(1, &["not running", &hint("start core")]);
    lab.run(&["restart", "core"])?.success();
    let file = format!("/run/cutthru-lab/{}/core.toml", lab.0);
    std::fs::write(&file, "nonsense = 1")?;
    lab.run(&["restart", "core"])?.assert_refusal(2, &["core.toml:1:"]);
    assert_eq!(running()?, Some(1.into()));
    std::fs::write(&file, "max-flows = 100\n[[port]]\nname = 'eth1'\nfanp = 'point-to-point'")?;
    lab.run(&["restart", "core"])?.success();
    let log = std::fs::read_to_string(file.replace(".toml", ".log"))?;
    assert_eq!(log.matches("stopping").count(), 2, "{log}");
    lab.run(&["exec", "core", "cutthru", "show", "ports"])?.success();
    lab.run(&["down"])?.success();
    lab.run(&["down"])?.success();
    assert_eq!(running()?, None);
    Ok(())
}

#[test]
fn a_namespace_that_is_not_ours_is_left_alone() -> Result<()> {
    let lab = Standing::new("foreign");
    let name = format!("{}-host2", lab.0);
    let netns = |verb| Outcome::of(Command::new("ip").args(["netns", verb, &name]));

    netns("add")?.success();
    let refused = lab.run(&["up"])?;
    netns("delete")?.success();
    refused.assert_refusal(1, &[&name, "--name"]);
    assert_eq!(leftovers(&lab.0)?, [""; 0]);

    lab.run(&["up", "--nodes", "1"])?.success();
    netns("delete")?.success();
    netns("add")?.success();
    lab.run(&["down"])?.success();
    netns("delete")?.success();
    Ok(())
}

#[test]
fn a_bad_file_gets_its_line() -> Result<()> {
    let lab = Standing::new("bad");
    let mut file = NamedTempFile::new()?;
    write!(file, "\n\nnonsense = 1")?;
    let path = file.path().to_string_lossy();
    for arguments in [&["up", &path][..], &["up", "-c", &path]] {
        lab.run(arguments)?.assert_refusal(2, &[&format!("{path}:3:"), "nonsense"]);
    }
    Ok(())
}

#[test]
fn a_node_that_cannot_start_says_why_and_leaves_nothing() -> Result<()> {
    let lab = Standing::new("unstartable");
    let mut config = NamedTempFile::new()?;
    write!(config, "[[port]]\nname = 'eth9'")?;
    let outcome = lab.run(&["up", "-c", &config.path().to_string_lossy()])?;
    outcome.assert_refusal(1, &["edge1 did not start", "eth9"]);
    assert_eq!(leftovers(&lab.0)?, [""; 0]);
    Ok(())
}

#[test]
fn a_capture_of_either_framing_is_decoded_and_replayed() -> Result<()> {
    let (lab, directory) = (Standing::new("framings"), tempfile::tempdir()?);
    let [file, capture] = ["lab.toml", "link.pcapng"].map(|name| directory.path().join(name));
    // The rate gives the link its bridge from the start. Each direction has another framing.
    let text = "hosts = ['h', 'k']\nnodes = ['a', 'b']\n\
                links = [['h', 'a'], ['a', 'b'], ['b', 'k']]\n\
                link = [{ between = ['a', 'b'], rate = 100 }]\n\
                node.a.port = [{ framing = 'ipv4' }]";
    std::fs::write(&file, text)?;
    lab.run(&["up", &file.to_string_lossy()])?.success();
    let ping = ["exec", "h", "ping", "-q", "-i", "0.01", "-c", "6000", "198.18.3.2"];
    let mut ping = cutthru(&["lab", "--name", &lab.0]).args(ping).stdout(Stdio::null()).spawn()?;
    let read = |command| Outcome::of(cutthru(&[command, "--json"]).arg(&capture));
    let labelled = wait_for("both framings", || {
        lab.run(&["capture", "a", "b", "--count", "20", "-w", &capture.to_string_lossy()])?;
        let rows = read("decode")?.success();
        let rows = rows.lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
        let pings = || rows.iter().filter(|row| row["protocol"] == 1);
        let has = |framing, src| pings().any(|row| row["framing"] == framing && row["src"] == src);
        Ok((has("ipv4", "198.18.1.1") && has("88b5", "198.18.3.2")).then(|| pings().count()))
    });
    ping.kill()?;
    ping.wait()?;
    let report: Value = serde_json::from_str(&read("replay")?.success())?;
    assert_eq!(report["forwarded"], labelled?, "{report}");
    Ok(())
}

#[test]
fn a_lab_that_would_not_fit_in_memory_is_refused_with_the_figure() -> Result<()> {
    let lab = Standing::new("huge");
    let mut config = NamedTempFile::new()?;
    write!(config, "max-flows = 16_000_000\ncpus = {:?}", Vec::from_iter(1000..1016))?;
    let outcome = lab.run(&["up", "--nodes", "100", "-c", &config.path().to_string_lossy()])?;
    outcome.assert_refusal(1, &["the lab needs about", "MiB", "`max-flows`"]);
    assert_eq!(leftovers(&lab.0)?, [""; 0]);
    Ok(())
}

#[test]
fn offload_turns_gro_on_for_veths_alone() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let has_gro = |host: &str| {
        let features = lab[host].namespace().run("ethtool -k eth1")?;
        anyhow::Ok(features.contains("generic-receive-offload: on"))
    };
    let host2 = lab["host2"].namespace();
    host2.ip("link set eth1 down\nlink set eth1 name cable\nlink add eth1 type bridge")?;
    host2.run("ethtool -K eth1 gro off")?;
    assert!(!has_gro("host1")?);
    lab.start_offloaded("")?;
    assert_eq!((has_gro("host1")?, has_gro("host2")?), (true, false));
    Ok(())
}

#[test]
fn the_offload_option_overrides_the_configuration_and_keeps_the_rest() -> Result<()> {
    let lab = Standing::new("offload");
    let mut config = NamedTempFile::new()?;
    write!(config, "offload = false\n[policy]\npackets = 1")?;
    lab.run(&["up", "--offload", "-c", &config.path().to_string_lossy()])?.success();
    let used = std::fs::read_to_string(format!("/run/cutthru-lab/{}/core.toml", lab.0))?;
    assert_eq!(used, "offload = true\n[policy]\npackets = 1");
    wait_until("XDP to swap the ping", || {
        lab.run(&["exec", "host1", "ping", "-c", "3", "-i", "0.01", "198.18.4.2"])?.success();
        let overview: Value = serde_json::from_str(&lab.run(&["show", "--json"])?.success())?;
        let hop = &overview["flows"][0]["path"][1];
        Ok(hop["action"] == "swap" && hop["offloaded"] == true)
    })
}

/// The name of a lab that is driven from the command line, and taken down in any case.
struct Standing(String);

impl Standing {
    fn new(name: &str) -> Self {
        Self(format!("test-{}-{name}", std::process::id()))
    }

    fn run(&self, arguments: &[&str]) -> Result<Outcome> {
        Outcome::of(cutthru(&["lab", "--name", &self.0]).args(arguments))
    }
}

impl Drop for Standing {
    fn drop(&mut self) {
        let _ = self.run(&["down"]);
    }
}
