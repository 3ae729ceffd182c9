//! Others may hold the kernel's RTNL lock for seconds, so the control thread must never ask for it.

use std::fs;
use std::process::Command;

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};

use crate::overload::{setting, switched_stream};
use crate::support::*;

with_and_without_offload!(
    the_control_thread_leaves_every_question_to_other_threads,
    adjacencies_hold_while_routes_load_and_namespaces_go,
);

fn the_control_thread_leaves_every_question_to_other_threads(base: &str) -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), base)?;
    let (core, calls) = (&lab["core"], lab.directory().join("calls"));
    let mut strace = Command::new("strace");
    strace.args(["-e", "sendto,sendmsg,ioctl,openat,bind", "-p", &core.pid()?.to_string(), "-o"]);
    let mut strace = strace
        .arg(&calls)
        .stderr(std::process::Stdio::null())
        .spawn()
        .context("cannot run strace")?;
    wait_until("strace", || Ok(fs::read_to_string(&calls).is_ok_and(|calls| !calls.is_empty())))?;

    core.namespace().ip("neighbour flush all\naddress add 198.18.80.1/24 dev eth1")?;
    switched_stream(&lab)?;
    core.namespace().ip("link set eth2 address 02:00:00:00:00:01\nlink set eth2 mtu 1400")?;
    lab.catch_up()?;
    core.namespace().ip("link delete eth2")?;
    wait_until("the port to go", || Ok(core.port_statuses()?[1].problem.is_some()))?;
    core.namespace().ip("link add eth2 up type veth peer name far")?;
    wait_until("the port to return", || Ok(core.port_statuses()?[1].xdp_mode == "native"))?;

    kill_process(Pid::from_child(&strace), Signal::TERM)?;
    strace.wait()?;
    let calls = fs::read_to_string(calls)?;
    let marks = ["nlmsg_", "SIOCETHTOOL", "TUNSET", "/proc/sys", "bind("];
    let waits: Vec<_> =
        calls.lines().filter(|call| marks.iter().any(|m| call.contains(m))).collect();
    assert!(waits.is_empty(), "{waits:#?}");
    Ok(())
}

fn adjacencies_hold_while_routes_load_and_namespaces_go(base: &str) -> Result<()> {
    let routes = setting("CUTTHRU_ROUTES", 30_000)?;
    let lab = TestLab::running(Topology::chain(3), base)?;
    let (core, (mut stream, _)) = (&lab["core"], switched_stream(&lab)?);
    let add = |n| {
        format!("route add {}/32 via 198.18.3.2\n", std::net::Ipv4Addr::from_bits(10 << 24 | n))
    };
    stream.during(|| {
        std::thread::scope(|scope| {
            let load =
                scope.spawn(|| core.namespace().ip(&(0..routes).map(add).collect::<String>()));
            while !load.is_finished() {
                drop(TestLab::new(Topology::chain(8))?);
            }
            load.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))
        })?;
        wait_until("every route", || Ok(core.counter("routes")? > routes.into()))
    })?;
    assert_eq!(stream.tally().lost, 0);
    for node in lab.nodes() {
        assert_eq!(node.counter("ifmp_resets")?, 0, "at {}", node.name());
    }
    Ok(())
}

#[test]
fn a_node_starts_on_a_large_table_while_a_link_keeps_flapping() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    let add = |n: u32| format!("route add 198.19.{}.{}/32 dev eth2\n", n >> 8, n & 0xFF);
    core.namespace().ip(&(0..30_000).map(add).collect::<String>())?;
    core.namespace().ip("link add side type veth peer name far")?;
    std::thread::scope(|scope| {
        let start = scope.spawn(|| core.start(""));
        while !start.is_finished() {
            core.namespace().ip("link set side up\nlink set side down")?;
        }
        start.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))
    })
}
