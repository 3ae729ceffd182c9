//! The gear around the benchmarks: `generate`, `sink`, the XDP router, and the options of `bench`.
//! The tests that run a benchmark are in `tests/bench.rs`.

use std::net::UdpSocket;
use std::process::Stdio;
use std::time::Duration;

use dataplane::rig::{TEST_PORTS, XdpRouter};
use linux::interface::Interface;
use serde_json::Value;

use crate::support::{Outcome, TestLab, Topology, cutthru, wait_until};

fn json(output: std::process::Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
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
