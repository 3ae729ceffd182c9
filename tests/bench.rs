//! `cutthru bench` measures what it says. How fast is not asked. These tests need root.
//!
//! A benchmark's loop keeps other processes off its cores, for long enough that another test's nodes
//! would lose their adjacencies. Cargo runs one test program at a time, so these tests have their own.

use std::process::Command;
use std::sync::{Mutex, PoisonError};

use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_cutthru");

/// Every benchmark pins its loop to the same core, so two at once would starve each other.
fn run_alone(bench: &mut Command) -> Value {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let output = bench.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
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
