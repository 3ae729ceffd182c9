//! `cutthru trace`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::*;

with_and_without_offload!(a_trace_tells_each_nodes_part_and_tshark_reads_its_capture);

fn a_trace_tells_each_nodes_part_and_tshark_reads_its_capture(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let mut stream = switched_stream(&lab)?;
    let file = lab.directory().join("trace.pcapng").display().to_string();
    let fields = "-T fields -e frame.interface_name -e eth.type -e udp.dstport -e frame.comment";
    stream.during(|| {
        for (node, step, frames) in [
            ("edge1", "pushed:", "eth1 0x0800 5000 arrived on eth1 without a label"),
            ("core", "swapped:", "eth1 0x88b5 arrived on eth1 with label 0/33"),
            ("edge2", "popped:", "eth2 0x0800 5000"),
        ] {
            let node = &lab[node];
            let words = ask(node, &format!("trace -n 3 --service 5000 --write {file}"))?.success();
            println!("{words}");
            assert_has(&words, &["packet 3: udp 198.18.1.1:4000 > 198.18.4.2:5000"]);
            assert_eq!(words.matches(step).count(), 3, "{words}");
            let read = shell(node, &format!("tshark -r {file} {fields}"))?.success();
            assert_has(&read, &[frames]);
            assert_eq!(read.lines().count(), 6, "{read}");
        }
        let core = &lab["core"];
        let piped =
            shell(core, &format!("$0 trace -n 2 --label 0/33 -w - | tshark -r - {fields}"))?;
        assert_has(&piped.stderr, &["packet 2:"]);
        assert_eq!(piped.success().matches("0x88b5").count(), 4);
        for line in ask(core, "trace -n 2 --service 5000 --json")?.success().lines() {
            let packet: serde_json::Value = serde_json::from_str(line)?;
            assert_eq!([&packet["counters"][0], &packet["frames"][1]["port"]], ["swapped", "eth2"]);
            assert_eq!(packet["switched"], true);
        }
        let head = shell(core, "$0 trace -n 1000000000 | head -n 1")?;
        assert_eq!(head.stderr.lines().count(), 1, "{head:?}");
        assert!(head.success().starts_with("packet 1:"));
        Ok(())
    })?;
    assert!(stream.tally().is_perfect(), "{:?}", stream.tally());
    Ok(())
}

#[test]
fn a_trace_says_why_a_packet_is_not_switched() -> Result<()> {
    let lab = TestLab::running(tapped(Topology::chain(3)), "")?;
    let (host1, host2, core) = (&lab["host1"], &lab["host2"], &lab["core"]);
    let wait_for_framing = |framing: &str| {
        wait_until(&format!("both links to be {framing}"), || {
            let rows: Vec<serde_json::Value> = core.show("neighbors")?;
            Ok(rows.iter().all(|row| row["framing"] == framing && row["framing_in"] == framing))
        })
    };
    wait_for_framing("88b5")?;
    UdpStream::open(host1, host2)?.send(1)?;
    for (node, port, reason) in [
        (core, 53, "port 53 is in never-ports"),
        (core, 5001, "a flow needs 10 packets within 60 s"),
        (core, 5002, "the peer on eth2 has not asked for a label"),
        (&lab["edge1"], 5003, "eth1 has no IFMP peer"),
    ] {
        let trace = start_trace(node, &format!("-n 1 --service {port}"))?;
        UdpStream::between_ports(host1, 0, host2, port)?.send(1)?;
        let words = Outcome::wait(trace)?.success();
        println!("{words}");
        assert_has(&words, &["routed:", &format!("not switched: {reason}")]);
    }

    let trace = start_trace(core, "-n 1 --port eth1")?;
    shell(host1, &format!("ping -c 1 -t 2 {}", host2.address()))?;
    assert_has(&Outcome::wait(trace)?.success(), &["handed to Linux: its TTL runs out here"]);

    let trace = start_trace(core, "-n 1 --label 0/999")?;
    let unbound = frames::hex(&format!("88b5 000003e7 {}", "00".repeat(46)));
    let ends = (lab["edge1"].port_to("core"), core.port_to("edge1"));
    lab.wire("edge1", "core")?.send(&frames::between(ends.0, ends.1, &[&unbound]))?;
    assert_has(&Outcome::wait(trace)?.success(), &["dropped: its label is not bound"]);

    let drop_labels = "nft add table netdev lose ; \
        add chain netdev lose in { type filter hook ingress devices = { port1, port2 } priority 0 ; } ; \
        add rule netdev lose in ether type 0x88b5 drop";
    for link in [1, 2] {
        lab.bridge(link).expect("it is tapped").run(drop_labels)?;
    }
    wait_for_framing("plain")?;
    let trace = start_trace(core, "-n 1 --service 5004")?;
    UdpStream::between_ports(host1, 0, host2, 5004)?.send(1)?;
    let reasons = ["link on eth1 drops labelled frames", "link on eth2 drops labelled frames"];
    assert_has(&Outcome::wait(trace)?.success(), &reasons);
    Ok(())
}

#[test]
fn a_refused_trace_spares_the_older_capture_and_an_ended_one_makes_room() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let core = &lab["core"];
    let file = lab.directory().join("older.pcapng").display().to_string();
    fs::write(&file, "older")?;
    ask(core, "trace --write /nonexistent/file")?.assert_refusal(1, &["/nonexistent/file"]);
    for signal in [Signal::KILL, Signal::INT] {
        let first = start_trace(core, "-n 1")?;
        ask(core, &format!("trace -w {file}"))?.assert_refusal(1, &["another trace"]);
        kill_process(Pid::from_child(&first), signal)?;
        assert_eq!(Outcome::wait(first)?.code, (signal == Signal::INT).then_some(0));
    }
    let silent = ask(core, "trace --json --timeout 0.1 --service 1")?;
    assert_has(&silent.stderr, &["0 of 10 packets came within 0.1 s"]);
    assert_eq!(silent.success(), "");
    ask(core, "trace --json -w -")?.assert_refusal(2, &["standard output"]);
    ask(core, &format!("trace --port eth9 -w {file}"))?.assert_refusal(2, &["eth9"]);
    assert_eq!(fs::read_to_string(&file)?, "older");
    Ok(())
}

/// Returns once the trace says that it is waiting.
fn start_trace(node: &Member, options: &str) -> Result<Child> {
    let mut command = node.cutthru();
    command.arg("trace").args(options.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn()?;
    let mut line = String::new();
    BufReader::new(child.stderr.as_mut().expect("it is piped")).read_line(&mut line)?;
    assert!(line.starts_with("waiting for"), "{line}");
    Ok(child)
}
