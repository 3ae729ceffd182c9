//! `bench`, `generate` and `sink` do what they say. How fast is not asked.

use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use dataplane::rig::{TEST_PORTS, XdpRouter};
use linux::interface::Interface;
use serde_json::Value;

use crate::support::{Outcome, PROGRAM, TestLab, Topology, cutthru, wait_until};

fn json(output: std::process::Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Every benchmark pins its loop to the same core, so two at once would starve each other.
fn run_alone(bench: &mut Command) -> Value {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    json(bench.output().unwrap())
}

fn bench_briefly(options: &str) -> Value {
    let line = format!("bench --json --rounds 1 --seconds 0.2 {options}");
    run_alone(Command::new(PROGRAM).args(line.split(' ')))
}

/// The report of one short round, and its chart.
fn bench(options: &str) -> (Value, String) {
    let plot = tempfile::NamedTempFile::new().unwrap();
    let mut bench = Command::new(PROGRAM);
    bench.args("bench --json --rounds 1 --seconds 0.2 --flows 1000".split(' '));
    let report = run_alone(bench.args(options.split(' ')).arg("--plot").arg(plot.path()));
    (report, std::fs::read_to_string(plot).unwrap())
}

fn assert_rates(rates: &Value, rows: usize, ratios: usize) {
    let rates = rates.as_array().unwrap();
    assert_eq!(rates.len(), rows);
    for rate in rates {
        assert_eq!(rate["ratios"].as_array().unwrap().len(), ratios, "{rate}");
        assert_eq!(rate["lost"], 0, "{rate}");
        assert!(rate["median_pps"].as_f64().unwrap() > 0.0, "nothing was forwarded: {rate}");
    }
}

/// The values of these keys, a line for each row.
fn columns(rows: &Value, keys: [&str; 2]) -> Vec<String> {
    let line = |row: &Value| keys.map(|key| row[key].to_string().replace('"', "")).join(" ");
    rows.as_array().unwrap().iter().map(line).collect()
}

#[test]
fn bench_measures_every_job_and_size_and_draws_them() {
    let only = "cutthru,cutthru-offload,linux,bare-af-xdp,bare-xdp";
    let (report, svg) = bench(&format!("--parts rates --sizes 64,imix --only {only}"));
    assert_rates(&report["rates"], 2 * 11, 3);
    assert!(svg.contains("cutthru offload, swap") && svg.contains("copies every frame"));
}

/// The benchmark itself fails if a node's counters disagree with its row.
#[test]
fn bench_measures_the_whole_path_through_one_node_and_three() {
    let (report, svg) = bench("--parts path --sizes 64");
    assert_rates(&report["path"], 2 * 5, 3);
    assert_eq!(
        columns(&report["targets"], ["nodes", "to"]),
        ["3 linux", "3 xdp-router", "3 bare-xdp", "1 linux"]
    );
    assert!(svg.contains("cutthru offload, 3 nodes") && svg.contains("XDP router, 1 node"));
}

/// The labels, routes and connections that each setting needs are checked by the benchmark itself.
#[test]
fn bench_measures_large_tables_payloads_framings_and_a_firewall() {
    let parts = "routes,payloads,framing,firewall";
    let only = "cutthru-offload,linux,xdp-router";
    let report = bench_briefly(&format!("--parts {parts} --only {only} --nodes 2 --flows 200"));
    assert_rates(&report["routes"], 3, 2);
    assert_rates(&report["payloads"], 1, 0);
    assert_rates(&report["framing"], 1, 0);
    assert_rates(&report["firewall"], 2, 1);
    assert_eq!(columns(&report["targets"], ["nodes", "to"]), ["1 linux", "2 zeros", "2 88b5"]);
}

/// A frame that changes queue counts as lost, so this shows that each loop keeps to its core.
#[test]
fn bench_turns_a_loop_on_each_of_two_cores() {
    let report = bench_briefly("--cores 2 --nodes 2 --flows 200");
    assert_rates(&report["two_cores"], 5, 3);
    assert_eq!(
        columns(&report["targets"], ["forwarder", "to"]),
        ["cutthru one core", "cutthru-offload one core"]
    );
}

#[test]
fn bench_samples_a_workers_time_in_user_space() {
    let report = bench_briefly("--parts user-time --only cutthru --flows 200");
    let rows = &report["user_time"];
    assert_eq!(columns(rows, ["job", "unit"]), ["push ns", "swap ns", "pop ns"]);
    assert!(rows.as_array().unwrap().iter().all(|row| row["median"].as_f64() > Some(0.0)));
}

#[test]
fn bench_measures_tcp_and_ping_between_untouched_hosts() {
    let line = "bench --json --rounds 1 --seconds 0.05 --parts tcp,round-trip --nodes 3";
    let report = run_alone(Command::new(PROGRAM).args(line.split(' ')));
    let rows = |part: &str| columns(&report[part], ["forwarder", "unit"]);
    assert_eq!(
        rows("tcp"),
        ["cutthru Gb/s", "cutthru-offload Gb/s", "linux Gb/s", "linux-no-tso Gb/s"]
    );
    assert_eq!(rows("round_trip"), ["cutthru us", "cutthru-offload us", "linux us"]);
    assert_eq!(
        columns(&report["targets"], ["measure", "to"]),
        ["TCP linux-no-tso", "Round trip linux"]
    );
}

#[test]
fn bench_refuses_parts_that_would_measure_nothing() {
    for (line, advice) in [
        ("bench --parts tcp --only bare-xdp", ["--only", "--parts"]),
        ("bench --parts tcp --cores 2", ["--cores", "--parts"]),
        ("bench --parts tcp --plot /dev/null", ["--plot", "--parts"]),
        ("bench --parts framing --nodes 1", ["--nodes", "framing"]),
    ] {
        let outcome = Outcome::of(&mut cutthru(&line.split(' ').collect::<Vec<_>>()));
        outcome.unwrap().assert_refusal(2, &advice);
    }
}

/// The closed loop reads no header, so it would not notice a router that spoils them.
#[test]
fn the_xdp_router_forwards_datagrams_that_a_host_accepts() -> anyhow::Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = lab["core"].namespace();
    lab.enable_gro()?;
    let ping = format!("ping -c 1 -W 30 {}", lab["host2"].address());
    // The first one makes Linux resolve the neighbours.
    lab["host1"].namespace().run(&ping)?;
    let _routers = core.enter(|| {
        let attach = |port| XdpRouter::attach(Interface::named(port)?.expect("a port").index);
        std::io::Result::Ok([attach("eth1")?, attach("eth2")?])
    })?;
    // From here on, Linux would drop what the router left to it.
    core.run(
        "nft add table ip t { chain c { type filter hook forward priority 0 ; policy drop ; } ; }",
    )?;
    assert!(lab["host1"].namespace().run(&ping)?.contains("ttl=63"));
    Ok(())
}

#[test]
fn the_sink_counts_what_the_generator_sends_through_switched_flows() {
    let lab = TestLab::running(Topology::chain(3), "").unwrap();
    let (from, to) = (&lab["host1"], &lab["host2"]);
    from.namespace().run(&format!("ping -c 1 -W 30 {}", to.address())).unwrap();
    lab.catch_up().unwrap();

    let mut sink = to.cutthru();
    sink.args("sink eth1 --seconds 120 --json".split(' '))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut sink = sink.spawn().unwrap();
    std::io::Read::read_exact(sink.stderr.as_mut().unwrap(), &mut [0; 8]).unwrap();
    let via = lab["edge1"].ports()[0].mac;
    let line = format!(
        "generate eth1 --via {via} --from {} --to {} --rate 1000 --seconds 1.2 --flows 5 --size imix --json",
        from.address(),
        to.address()
    );
    let sent = json(from.cutthru().args(line.split(' ')).output().unwrap());
    let packets = sent["packets"].as_u64().unwrap();
    assert!((1..=1200).contains(&packets) && sent["zero_copy"] == false, "{sent}");

    let delivered = || Ok(lab["edge2"].counter("routed")? + lab["edge2"].counter("popped")?);
    wait_until("the last packet", || delivered().map(|count: u64| count >= packets)).unwrap();
    let pid = rustix::process::Pid::from_child(&sink);
    rustix::process::kill_process(pid, rustix::process::Signal::INT).unwrap();
    assert_eq!(json(sink.wait_with_output().unwrap())["packets"], packets);
}

#[test]
fn the_generators_payloads_are_random_from_start_to_end() -> anyhow::Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (from, to) = (&lab["host1"], &lab["host2"]);
    from.namespace().run(&format!("ping -c 1 -W 30 {}", to.address()))?;
    let socket = to.namespace().enter(|| UdpSocket::bind((to.address(), TEST_PORTS.start)))?;
    socket.set_read_timeout(Some(Duration::from_secs(30)))?;
    let line = format!(
        "generate eth1 --via {} --from {} --to {} --rate 40 --seconds 1 --size 1200 --json",
        lab["core"].ports()[0].mac,
        from.address(),
        to.address()
    );
    json(from.cutthru().args(line.split(' ')).output()?);

    let mut payloads = [[0; 1172]; 2];
    for payload in &mut payloads {
        assert_eq!(socket.recv(payload)?, payload.len());
        assert!(payload.windows(8).all(|bytes| bytes != [0; 8]), "{payload:?}");
    }
    assert_ne!(payloads[0][..8], payloads[1][..8]);
    Ok(())
}
