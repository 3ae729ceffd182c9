//! `lab link`, `lab capture` and `lab show`. Delay needs netem, and is a case of `scripts/test-qemu`.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use serde_json::{Value, json};

use crate::support::*;

with_and_without_offload!(
    a_link_is_cut_mended_and_slowed,
    loss_strikes_switched_frames_in_each_direction,
    a_capture_explains_both_directions,
    show_follows_a_flow_from_end_to_end,
);

fn a_link_is_cut_mended_and_slowed(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let link = |options| anyhow::Ok(run(&lab, &format!("link core edge1 {options}"))?.success());
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    cut_through(&mut stream, &lab["core"])?;
    for options in ["", "--clear", "--up --loss 0"] {
        assert_eq!(link(options)?, "edge1:eth2 - core:eth1: up, no faults\n");
    }
    assert_eq!(overview(&lab)?["links"][1]["bridged"], false);

    assert_eq!(link("--down")?, "edge1:eth2 - core:eth1: down, no other faults\n");
    for (node, port) in [("edge1", "eth2"), ("core", "eth1")] {
        assert!(lab[node].namespace().ip(&format!("link show {port}"))?.contains("NO-CARRIER"));
    }
    assert!(lab["host1"].namespace().run("ping -c 1 -W 0.2 198.18.4.2").is_err());

    link("--up")?;
    lab.wait_for_adjacencies()?;
    // The way back leaves core by the interface that was replaced.
    let mut stream = UdpStream::open(&lab["host2"], &lab["host1"])?;
    wait_until("the flow to be switched as before", || {
        Ok(cut_through(&mut stream, &lab["core"])?.offloaded == base.contains("true"))
    })?;
    let lost = stream.tally().lost;
    assert_eq!(stream.send(200)?.lost, lost);

    assert_eq!(link("--rate 4")?, "edge1:eth2 - core:eth1: up, 4 Mbit/s\n");
    for (from, to) in [("host1", "host2"), ("host2", "host1")] {
        let start = Instant::now();
        TcpTransfer::open(&lab[from], &lab[to])?.send(250_000)?;
        // Half a second, less the bucket. A busy machine can only make it longer.
        assert!(start.elapsed() > Duration::from_millis(480), "{:?}", start.elapsed());
    }
    link("--clear")?;
    assert!(!run(&lab, "exec lan.2 tc qdisc")?.success().contains("tbf"));
    Ok(())
}

fn loss_strikes_switched_frames_in_each_direction(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let host1 = lab["host1"].namespace();
    run(&lab, "link core edge2 --loss 25%")?.success();
    wait_until("the ping to be cut through", || {
        let _ = host1.run("ping -c 12 -i 0.002 -W 0.1 198.18.4.2");
        Ok(lab["core"].flows()?.iter().filter(|flow| flow.action == Action::Swap).count() == 2)
    })?;
    let counts = || {
        let (requests, replies) =
            (icmp(&lab["host2"], "InEchos")?, icmp(&lab["host1"], "InEchoReps")?);
        anyhow::Ok([icmp(&lab["host1"], "OutEchos")?, requests, replies])
    };
    let before = counts()?;
    host1.run("ping -q -c 400 -i 0.002 -l 4 -W 0.5 198.18.4.2")?;
    let after = counts()?;
    let [sent, requests, replies] = [0, 1, 2].map(|index| after[index] - before[index]);
    for share in [requests / sent, replies / requests] {
        // Six standard deviations either side of 0.75.
        assert!((0.6..0.9).contains(&share), "{sent}, then {requests}, then {replies}");
    }

    run(&lab, "link core edge2 --loss 0")?.success();
    lab.wait_for_adjacencies()?;
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    assert_eq!(stream.send(200)?.lost, 0);
    Ok(())
}

fn a_capture_explains_both_directions(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    // The first capture gives the link its bridge. Only control messages are sure to come.
    run(&lab, "capture edge1 core --count 1")?.success();
    lab.wait_for_adjacencies()?;
    let mut there = UdpStream::open(&lab["host1"], &lab["host2"])?;
    let mut back = UdpStream::open(&lab["host2"], &lab["host1"])?;
    let mut expected = vec!["edge1 out IFMP".to_owned(), "core out IFMP".to_owned()];
    let flow = cut_through(&mut there, &lab["core"])?;
    let label = flow.in_label.context("a swap has both labels")?;
    expected.push(format!("edge1 out label {label} type 1: udp 198.18.1.1:"));
    let flow = cut_through(&mut back, &lab["core"])?;
    let label = flow.out_label.context("a swap has both labels")?;
    expected.push(format!("core out label {label} type 1: udp 198.18.4.2:"));

    let words = tempfile::NamedTempFile::new()?;
    let capture = command(&lab, "capture edge1 core").stdout(words.reopen()?).spawn()?;
    let heard = wait_until("every kind of frame", || {
        there.send(1)?;
        back.send(1)?;
        let words = std::fs::read_to_string(&words)?;
        assert!(!words.contains("no binding known"), "{words}");
        Ok(expected.iter().all(|line| words.contains(line)))
    });
    let process = rustix::process::Pid::from_child(&capture);
    rustix::process::kill_process(process, rustix::process::Signal::INT)?;
    Outcome::wait(capture)?.success();
    heard?;

    let fields = there.during(|| {
        let mut capture =
            command(&lab, "capture core edge1 -w - --count 50").stdout(Stdio::piped()).spawn()?;
        let mut tshark = Command::new("tshark");
        tshark
            .args("-r - -T fields -e frame.interface_name -e eth.type -e frame.comment".split(' '));
        let fields = Outcome::of(tshark.stdin(capture.stdout.take().context("it is piped")?));
        assert!(capture.wait()?.success());
        Ok(fields?.success())
    })?;
    assert_eq!(fields.lines().count(), 50);
    assert!(fields.contains(&expected[2].replace(" out ", "\t0x88b5\t")), "{fields}");
    Ok(())
}

fn show_follows_a_flow_from_end_to_end(base: &str) -> Result<()> {
    let links: [&[&str]; 4] = [&["h", "idle", "a"], &["a", "b"], &["b", "c"], &["c", "k"]];
    let lab = TestLab::running(Topology::new(&["h", "idle", "k"], &["a", "b", "c"], &links), base)?;
    run(&lab, "link a idle --rate 500")?.success();
    let mut stream = UdpStream::between_ports(&lab["h"], 5000, &lab["k"], 7)?;
    let swap = cut_through(&mut stream, &lab["b"])?;
    let (first, second) = (swap.in_label.unwrap_or_default(), swap.out_label.unwrap_or_default());

    let overview = overview(&lab)?;
    let flow = &overview["flows"][0];
    assert_eq!([&flow["src"], &flow["dst"]], ["198.18.1.1", "198.18.4.2"]);
    let hop = |hop: &Value| json!([hop["node"], hop["action"], hop["in_label"], hop["out_label"]]);
    assert_eq!(
        Value::from_iter(flow["path"].as_array().into_iter().flatten().map(hop)),
        json!([
            ["a", "push", null, first],
            ["b", "swap", first, second],
            ["c", "pop", second, null]
        ])
    );
    assert_eq!(overview["links"][0]["faults"]["rate"], 500.0);
    assert_eq!(overview["links"][1]["adjacencies"][0]["state"], "ESTAB");

    let words = run(&lab, "show")?.success();
    let line =
        format!("udp 198.18.1.1:5000 > 198.18.4.2:7: a push {first}, b swap {second}, c pop");
    assert!(words.lines().any(|shown| shown == line), "{words}");

    let mut show = command(&lab, "show --dot").stdout(Stdio::piped()).spawn()?;
    let picture = show.stdout.take().context("it is piped")?;
    let drawn = Outcome::of(Command::new("dot").arg("-Tplain").stdin(picture));
    assert!(show.wait()?.success());
    let drawn = drawn?.success();
    let count = |start: &str| drawn.lines().filter(|line| line.starts_with(start)).count();
    // The LAN is drawn as a seventh box with three cables, and the flow as two arrows.
    assert_eq!((count("node "), count("edge ")), (7, 8), "{drawn}");
    Ok(())
}

#[test]
fn a_bridged_link_keeps_what_was_set_on_its_ports() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = lab["core"].namespace();
    core.ip("link set eth1 mtu 1400\n\
             address add 198.19.0.1/24 dev eth1\n\
             route add 198.19.1.0/24 via 198.19.0.2 metric 7 mtu 1300\n\
             route add 198.19.2.0/24 nexthop via 198.18.1.1 nexthop via 198.18.2.2\n\
             route add 198.19.3.0/24 via 198.18.1.1 table 9\n\
             neighbour add 198.19.0.2 lladdr 02:00:00:00:00:09 dev eth1")?;
    let settings = || {
        let routes = core.run("ip -4 route show table all")?;
        let rest = core.run("cat /sys/class/net/eth1/mtu /sys/class/net/eth1/address")?;
        let rest = rest + &core.ip("neighbour show nud permanent")?;
        anyhow::Ok(routes.replace(" linkdown", "") + &rest)
    };
    let before = settings()?;
    run(&lab, "link host1 core --rate 1000")?.success();
    assert_eq!(settings()?, before);
    Ok(())
}

#[test]
fn a_delay_is_set_or_names_the_missing_module() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let outcome = run(&lab, "link host1 core --delay 5")?;
    if outcome.code == Some(0) {
        assert_eq!(run(&lab, "exec lan.1 tc qdisc")?.success().matches("delay 5ms").count(), 2);
    } else {
        outcome.assert_refusal(1, &["sch_netem"]);
        assert_eq!(overview(&lab)?["links"][0]["bridged"], false);
    }
    Ok(())
}

#[test]
fn a_mistake_is_told_what_there_is_to_choose_from() -> Result<()> {
    let links: [&[&str]; 3] = [&["h", "a"], &["a", "b"], &["a", "b"]];
    let lab = TestLab::new(Topology::new(&["h"], &["a", "b"], &links))?;
    run(&lab, "link a z")?.assert_refusal(2, &["no z", "h, a, b"]);
    run(&lab, "capture h b")?.assert_refusal(2, &["no such link", "h reaches a"]);
    run(&lab, "link a b --down")?.assert_refusal(2, &["share 2 links", "a:eth2"]);
    assert_eq!(run(&lab, "link a b:eth2")?.success(), "a:eth3 - b:eth2: up, no faults\n");
    run(&lab, "kill h")?.assert_refusal(2, &["no node h", "a, b"]);
    run(&lab, "kill a")?.assert_refusal(1, &["not running"]);
    run(&lab, "capture h a -w /dev/null/x")?.assert_refusal(1, &["cannot write /dev/null/x"]);
    for option in ["--loss 101", "--loss -1", "--loss NaN", "--delay 1s", "--rate inf"] {
        let outcome = run(&lab, &format!("link h a {option}"))?;
        assert!(outcome.code == Some(2) && outcome.stderr.contains("a number from"), "{outcome:?}");
    }
    Ok(())
}

/// `cutthru lab` for this lab, with further arguments that are split at spaces.
fn command(lab: &TestLab, arguments: &str) -> Command {
    let mut command = cutthru(&["lab", "--name"]);
    command.args(lab.directory().file_name()).args(arguments.split_whitespace());
    command
}

fn run(lab: &TestLab, arguments: &str) -> Result<Outcome> {
    Outcome::of(&mut command(lab, arguments))
}

fn overview(lab: &TestLab) -> Result<Value> {
    Ok(serde_json::from_str(&run(lab, "show --json")?.success())?)
}

/// One of the kernel's ICMP counters.
fn icmp(host: &lab::Member, name: &str) -> Result<f64> {
    let table = host.namespace().run("grep ^Icmp: /proc/net/snmp")?;
    let (names, counts) = table.split_once('\n').context("a line of names, and one of counts")?;
    let found = names.split(' ').zip(counts.split_whitespace()).find(|(known, _)| *known == name);
    Ok(found.context("no such counter")?.1.parse()?)
}
