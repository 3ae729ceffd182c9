//! `cutthru monitor`.

use std::io::{BufRead, BufReader, Lines};
use std::net::UdpSocket;
use std::process::{Child, ChildStdout, Stdio};

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::*;

with_and_without_offload!(a_monitor_follows_a_flow_from_its_label_to_its_final_counts);

/// A running `cutthru monitor`, which `timeout` ends if an awaited line never comes.
struct Monitor {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

fn a_monitor_follows_a_flow_from_its_label_to_its_final_counts(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let (edge1, core) = (&lab["edge1"], &lab["core"]);
    let (mut at_core, mut at_edge) =
        (Monitor::start(core, "--json")?, Monitor::start(edge1, "--json")?);
    let mut in_words = Monitor::start(core, "")?;
    let mut stream = switched_stream(&lab)?;
    stream.send(30)?;

    let up = at_core.event("flow-up", "in")?;
    assert_eq!([&up["port"], &up["label"], &up["src"]], ["eth1", "0/33", "198.18.1.1"]);
    let first = at_core.event("flow-first-packet", "in")?;
    let number = |row: &Value, key: &str| row[key].as_f64().expect("it is a number");
    // The flow earned its label just before it got one.
    let between = number(&first, "time") - number(&up, "time");
    assert!(
        number(&first, "setup") > 0.0 && (number(&first, "setup") - between).abs() < 0.5,
        "{up} {first}"
    );

    let listed = stream.flow_at(core)?.context("the flow is listed")?;
    core.stop()?;
    let down = at_core.event("flow-down", "in")?;
    assert_eq!([&down["packets"], &down["bytes"]], [listed.packets, listed.bytes]);
    assert!(listed.packets >= 30 && number(&down, "age") > 0.0, "{down}");
    at_core.line(r#""event":"stop""#)?;
    assert_eq!(at_core.child.wait()?.code(), Some(0));
    in_words.line(&format!("received {} packets", listed.packets))?;
    in_words.line("the node has stopped")?;
    in_words.child.wait()?;

    assert_eq!(at_edge.event("flow-down", "out")?["packets"], listed.packets);
    at_edge.line(r#""adjacency-down","port":"eth2","protocol":"ifmp","address":"198.18.2.2""#)?;
    core.start(base)?;
    at_edge.line(r#""adjacency-up","port":"eth2","protocol":"ifmp","address":"198.18.2.2""#)?;
    edge1.kill()?;
    assert_eq!(at_edge.child.wait()?.code(), Some(1));
    Ok(())
}

#[test]
fn a_stalled_monitor_holds_up_nothing_and_is_told_what_it_missed() -> Result<()> {
    /// With two events each, they are more than the node and the sockets can hold.
    const FLOWS: u16 = 19_000;
    let lab = TestLab::running(Topology::chain(2), "[policy]\npackets = 1\nlifetime = 600")?;
    let (host1, host2, node) = (&lab["host1"], &lab["host2"], &lab["edge2"]);
    let mut stream = UdpStream::open(host1, host2)?;
    stream.send(1)?;
    let mut stalled = Monitor::start(node, "--json")?;
    let before = node.counters()?;
    let _sink = host2.namespace().enter(|| UdpSocket::bind((host2.address(), 9)))?;
    for port in (10_000..10_000 + FLOWS).step_by(200) {
        // It waits for its datagram, so no queue on the way overflows.
        stream.send(1)?;
        let send = |port| UdpSocket::bind(("0.0.0.0", port))?.send_to(&[], (host2.address(), 9));
        host1.namespace().enter(|| (port..port + 200).try_for_each(|p| send(p).map(drop)))?;
    }
    ask(node, "reclaim")?.success();
    wait_until("the labels to go", || Ok(node.counter("labels_in")? == 0))?;
    let set_up = node.counter("flows_set_up")? - before["flows_set_up"];
    assert_eq!((stream.tally().lost, node.counter("ifmp_resets")?), (0, 0));

    let (mut events, mut missed) = (0, 0);
    while events + missed < 2 * set_up {
        let row: Value = serde_json::from_str(&stalled.line("")?)?;
        match row["count"].as_u64() {
            Some(count) => missed += count,
            None => events += 1,
        }
    }
    assert!(missed > 0 && events > missed, "{events} events, and {missed} missed");
    kill_process(Pid::from_child(&stalled.child), Signal::TERM)?;
    stalled.lines.for_each(drop);
    stalled.child.wait()?;
    Ok(())
}

impl Monitor {
    /// Returns once the node is being followed.
    fn start(node: &Member, options: &str) -> Result<Self> {
        let mut command = node.namespace().command("timeout");
        command.args(["60", PROGRAM, "monitor"]).args(options.split_whitespace());
        let mut child = command.stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        let mut monitor = Self { child, lines };
        monitor.line("")?;
        Ok(monitor)
    }

    /// The next line that has this text.
    fn line(&mut self, text: &str) -> Result<String> {
        let found = self.lines.by_ref().map_while(Result::ok).find(|line| line.contains(text));
        found.with_context(|| format!("the monitor ended without {text:?}"))
    }

    /// The next event of this kind for the stream to port 5000.
    fn event(&mut self, kind: &str, direction: &str) -> Result<Value> {
        loop {
            let row: Value = serde_json::from_str(&self.line(kind)?)?;
            if row["direction"] == direction && row["dst_port"] == 5000 {
                return Ok(row);
            }
        }
    }
}
