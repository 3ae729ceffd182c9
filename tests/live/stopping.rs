//! Every way in which a node ends, and what the traffic sees of it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use lab::Member;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use crate::links::SteadyFlow;
use crate::overload::inspect::{SyscallDelay, field, interfaces, threads};
use crate::overload::load::{Sink, Source};
use crate::overload::switched_stream;
use crate::support::*;

with_and_without_offload!(
    sigterm_reclaims_every_label_and_a_paced_stream_loses_nothing,
    sigterm_under_a_flood_is_a_clean_stop,
    after_sigkill_linux_routes_and_labelled_traffic_comes_back,
    a_node_that_is_killed_and_restarted_switches_again,
);

fn sigterm_reclaims_every_label_and_a_paced_stream_loses_nothing(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let (mut stream, _) = switched_stream(&lab)?;
    stream.during(|| lab["core"].stop())?;
    let upstream = lab["edge1"].counters()?;
    assert!(upstream["reclaims_received"] > 0 && upstream["labels_out"] == 0, "{upstream:?}");

    // Nor does it lose by a start, or by a stop at either edge.
    stream.during(|| lab["core"].start(base))?;
    cut_through(&mut stream, &lab["core"])?;
    stream.during(|| lab["edge2"].stop().and_then(|()| lab["edge1"].stop()))?;
    // Linux may overtake what a worker still holds, so order is not promised.
    let tally = stream.send(100)?;
    assert_eq!((tally.lost, tally.duplicated, tally.damaged), (0, 0, 0), "{tally:?}");
    Ok(())
}

fn sigterm_under_a_flood_is_a_clean_stop(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::chain(3))?;
    let before = interfaces(&lab["core"])?;
    lab.start(base)?;
    let _sink = Sink::open(&lab, &lab["host2"])?;
    let source = Source::new(&lab, "host1", "edge1")?;
    source.flood(&source.small(&lab["host2"]), || {
        wait_until("the flood to be switched", || Ok(lab["core"].counter("swapped")? > 10_000))?;
        lab.nodes().try_for_each(Member::stop)
    })?;
    assert_eq!(interfaces(&lab["core"])?, before);
    assert_delivers(&lab)
}

fn after_sigkill_linux_routes_and_labelled_traffic_comes_back(base: &str) -> Result<()> {
    let lab = TestLab::new(Topology::chain(3))?;
    let before = interfaces(&lab["core"])?;
    lab.start(&format!("{base}[policy]\nnever-ports = [5000]"))?;
    let mut routed = UdpStream::between_ports(&lab["host1"], 0, &lab["host2"], 5000)?;
    let mut flow = SteadyFlow::open(&lab)?;
    flow.until("the flow to be switched", || Ok(lab["core"].counter("swapped")? > 0))?;

    // The node replaces a guard that someone has killed, and tells the new one all that it needs.
    let first = crash_guard(&lab["core"])?.context("no crash guard")?;
    kill_process(first, Signal::KILL)?;
    let is_replaced = || Ok(crash_guard(&lab["core"])?.is_some_and(|guard| guard != first));
    flow.until("another crash guard", is_replaced)?;
    // An AF_XDP socket, BPF link or TAP that it inherited would keep a port from being attached again.
    wait_until("the guard to hold its channel and two packet sockets", || {
        let guard = crash_guard(&lab["core"])?.context("no crash guard")?;
        Ok(sockets_and_devices(guard)? == 3)
    })?;

    let lost = flow.loss_during(|| lab["core"].kill())?;
    eprintln!("SIGKILL cost {lost:?} of labelled traffic");
    assert_neighbours_were_told(&lab)?;
    assert!(lost < Duration::from_secs(1), "{lost:?}");
    assert!(routed.send(100)?.is_perfect(), "{:?}", routed.tally());
    assert_eq!(interfaces(&lab["core"])?, before);
    let pids = format!("ip netns pids {}", lab["core"].namespace().name());
    wait_until("the guard to go", || Ok(lab["host1"].namespace().run(&pids)?.is_empty()))
}

fn crash_guard(node: &Member) -> Result<Option<Pid>> {
    let pids = format!("ip netns pids {}", node.namespace().name());
    let is_guard =
        |pid: &&str| field(format!("/proc/{pid}"), "Name").is_ok_and(|name| name == "crash-guard");
    let pids = node.namespace().run(&pids)?;
    Ok(pids.lines().find(is_guard).and_then(|pid| Pid::from_raw(pid.parse().ok()?)))
}

/// Those that a process holds and did not get from the test runner.
fn sockets_and_devices(process: Pid) -> Result<usize> {
    let open = |process: &str| {
        let files = fs::read_dir(format!("/proc/{process}/fd"))?.flatten();
        let name = |file: fs::DirEntry| Some(fs::read_link(file.path()).ok()?.to_str()?.to_owned());
        anyhow::Ok(files.filter_map(name).collect::<Vec<_>>())
    };
    let (ours, kinds) = (open("self")?, ["socket:", "anon_inode:bpf", "/dev/net/tun"]);
    let is_counted =
        |name: &&String| kinds.iter().any(|kind| name.starts_with(kind)) && !ours.contains(name);
    Ok(open(&process.to_string())?.iter().filter(is_counted).count())
}

/// They did not have to wait for the silence.
fn assert_neighbours_were_told(lab: &TestLab) -> Result<()> {
    for edge in [&lab["edge1"], &lab["edge2"]] {
        wait_until("the adjacency to end", || Ok(edge.log().contains("adjacency is down")))?;
        assert!(edge.log().contains("down: the peer sent RSTACK"), "{}", edge.log());
    }
    Ok(())
}

fn a_node_that_is_killed_and_restarted_switches_again(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let (mut stream, _) = switched_stream(&lab)?;
    lab["core"].kill()?;
    lab["core"].start(base)?;
    cut_through(&mut stream, &lab["core"])?;
    let before = stream.tally();
    let after = stream.send(500)?;
    assert!(after.lost <= before.lost && after.damaged + after.duplicated == 0, "{after:?}");
    Ok(())
}

#[test]
fn fifty_restarts_in_a_row_all_work_at_once() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (core, before) = (&lab["core"], interfaces(&lab["core"])?);
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    lab["host1"].namespace().run(&format!("ping -c 1 -W 30 {}", lab["host2"].address()))?;
    let mut times = Vec::new();
    for round in 0..50 {
        let start = Instant::now();
        core.start("")?;
        times.push(start.elapsed());
        assert!(stream.send(20)?.is_perfect(), "round {round}: {:?}", stream.tally());
        assert!(core.counter("routed")? > 0, "round {round}");
        if round % 2 == 0 { core.kill() } else { core.stop() }?;
    }
    times.sort();
    eprintln!("a start took {:?} at the median, and {:?} at most", times[25], times[49]);
    assert_eq!(interfaces(core)?, before);
    Ok(())
}

#[test]
fn a_restart_need_not_wait_for_the_killed_process_to_go() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    for _ in 0..3 {
        let mut old = core.cutthru().args(["run", "eth1", "eth2"]).stderr(Stdio::null()).spawn()?;
        wait_until("the first node", || Ok(core.port_statuses().is_ok()))?;
        old.kill()?;
        core.start("")?;
        old.wait()?;
        core.stop()?;
    }
    Ok(())
}

#[test]
fn ctrl_z_does_not_suspend_a_node() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    lab["core"].signal(Signal::TSTP)?;
    wait_until("the warning", || Ok(lab["core"].log().contains("not suspended")))?;
    assert_delivers(&lab)
}

#[test]
fn a_second_instance_is_refused_and_the_first_is_undisturbed() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let (core, before) = (&lab["core"], interfaces(&lab["core"])?);
    Outcome::of(core.cutthru().args(["run", "eth1"]))?.assert_refusal(1, &["already running"]);
    let socket = lab.directory().join("second.sock");
    Outcome::of(core.cutthru().args(["run", "eth2", "--socket"]).arg(&socket))?
        .assert_refusal(1, &["eth2", "another cutthru"]);

    assert!(!socket.exists());
    assert_eq!(interfaces(core)?, before);
    wait_until("the first to forward", || {
        assert_delivers(&lab)?;
        Ok(core.counter("routed")? > 0)
    })
}

#[test]
fn someone_elses_xdp_program_is_never_removed() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (core, source) = (&lab["core"], lab.directory().join("pass.c"));
    let object = source.with_extension("o");
    fs::write(&source, r#"__attribute__((section("xdp"))) int pass(void *frame) { return 2; }"#)?;
    let mut clang = Command::new("clang");
    Outcome::of(clang.args(["-O2", "-target", "bpf", "-c", "-o"]).args([&object, &source]))?
        .success();

    for mode in ["xdpdrv", "xdpgeneric"] {
        core.namespace()
            .run(&format!("ip link set eth2 {mode} obj {} sec xdp", object.display()))?;
        let before = interfaces(core)?;
        Outcome::of(core.cutthru().args(["run", "eth1", "eth2"]))?
            .assert_refusal(1, &["eth2 has an XDP program", "ip link show"]);
        assert_eq!(interfaces(core)?, before);
        core.namespace().ip(&format!("link set eth2 {mode} off"))?;
    }
    Ok(())
}

#[test]
fn a_worker_that_panics_ends_the_process_and_the_adjacencies() -> Result<()> {
    let lab = TestLab::new(Topology::chain(3))?;
    let (core, before) = (&lab["core"], interfaces(&lab["core"])?);
    lab.start("")?;
    lab.wait_for_adjacencies()?;
    // Nothing from the wire can cause a panic, so scribble on the RX rings as a bad driver might.
    let process = format!("/proc/{}", core.pid()?);
    let memory = File::options().write(true).open(format!("{process}/mem"))?;
    crate::overload::pause(core)?;
    let maps = fs::read_to_string(format!("{process}/maps"))?;
    for ring in maps.lines().filter(|line| line.contains("socket:") && line.contains(" 00000000 "))
    {
        let start = u64::from_str_radix(ring.split('-').next().unwrap_or_default(), 16)?;
        memory.write_all_at(&[0x7E; 2048], start + 2048)?;
        memory.write_all_at(&256u32.to_ne_bytes(), start)?;
    }
    core.signal(Signal::CONT)?;

    assert_eq!(exit_code(core)?, Some(1));
    assert!(core.log().contains("'worker 0'") && core.log().contains("panicked"));
    assert_neighbours_were_told(&lab)?;
    assert_eq!(interfaces(core)?, before);
    assert_delivers(&lab)
}

#[test]
fn a_worker_that_stalls_ends_the_process() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (core, before) = (&lab["core"], interfaces(&lab["core"])?);
    core.start("")?;
    assert_eq!(exit_code_despite(stall_worker(core)?, core)?, Some(1));
    assert!(core.log().contains("a worker has stalled"));
    assert_eq!(interfaces(core)?, before);
    assert_delivers(&lab)
}

#[test]
fn a_stalled_worker_cannot_hold_up_a_stop() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let stall = stall_worker(&lab["core"])?;
    lab["core"].signal(Signal::TERM)?;
    assert!(exit_code_despite(stall, &lab["core"])?.is_some());
    assert_delivers(&lab)
}

fn stall_worker(node: &Member) -> Result<SyscallDelay> {
    let worker = wait_for("the worker", || Ok(threads(node, "worker")?.pop()))?;
    let delay = SyscallDelay::apply(&worker, "all", "100s")?;
    wait_until("the worker to stall", || Ok(field(&worker, "State")?.starts_with('t')))?;
    Ok(delay)
}

/// A traced thread cannot finish dying, so it is let go once the main thread has exited.
fn exit_code_despite(stall: SyscallDelay, node: &Member) -> Result<Option<i32>> {
    let main = format!("/proc/{}", node.pid()?);
    wait_until("the node to give up", || Ok(field(&main, "State")?.starts_with('Z')))?;
    drop(stall);
    exit_code(node)
}

/// Waits for a node to end by itself, and leaves it for the lab to collect.
fn exit_code(node: &Member) -> Result<Option<i32>> {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    let status = wait_for("the node to exit", || Ok(waitid(WaitId::Pid(node.pid()?), options)?))?;
    Ok(status.exit_status())
}

fn assert_delivers(lab: &TestLab) -> Result<()> {
    TcpTransfer::open(&lab["host1"], &lab["host2"])?.send(100_000)
}
