//! `bench`, `generate` and `sink` do what they say. How fast is not asked.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::{PROGRAM, TestLab, Topology, wait_until};

fn json(output: std::process::Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn bench_measures_every_job_and_size_and_draws_them() {
    let directory = tempfile::tempdir().unwrap();
    let plot = directory.path().join("rates.svg");
    let mut bench = Command::new(PROGRAM);
    bench.args(
        "bench --json --rounds 1 --seconds 0.2 --flows 300 --parts rates --sizes 64,imix"
            .split(' '),
    );
    bench.args(["--only", "cutthru,cutthru-offload,linux,bare-af-xdp,bare-xdp", "--plot"]);
    let report = json(bench.arg(&plot).output().unwrap());

    let rates = report["rates"].as_array().unwrap();
    assert_eq!(rates.len(), 2 * 8);
    assert!(rates.iter().all(|rate| rate["ratios"].as_array().unwrap().len() == 3));
    for rate in rates {
        assert_eq!(rate["lost"], 0, "{rate}");
        assert!(rate["median_pps"].as_f64().unwrap() > 0.0, "nothing was forwarded: {rate}");
    }
    let svg = std::fs::read_to_string(plot).unwrap();
    assert!(svg.contains("cutthru offload, swap") && svg.contains("copies every frame"));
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
