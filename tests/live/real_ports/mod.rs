//! What real interfaces and real hosts bring: queues, jumbo frames, slow modes, links that go.

mod peer_mtu;
mod privileges;
mod queues;

use std::fs;

use api::{Request, Status};
use lab::Member;
use rustix::process::Signal;
use shim_atm::ethernet;

use crate::overload::inspect::{
    SyscallDelay, assert_buffers_return, field, interfaces, threads, wait_for_count,
};
use crate::overload::load::{Sink, Source};
use crate::overload::{outlast_the_dead_time, pause, switched_stream};
use crate::support::*;

with_and_without_offload!(
    several_workers_share_several_queues_and_their_counts_add_up,
    jumbo_frames_are_switched_whole,
    a_tagged_frame_is_left_to_linux_though_a_veth_has_its_tag_beside_it,
);

fn several_workers_share_several_queues_and_their_counts_add_up(base: &str) -> Result<()> {
    let mut topology = Topology::chain(3);
    topology.links.iter_mut().for_each(|link| link.queues = 4);
    let cpus = two_cpus()?;
    let lab = TestLab::running(topology, &format!("{base}cpus = {cpus:?}"))?;
    let (edge, core) = (&lab["edge1"], &lab["core"]);
    let at_rest = core.counter("buffers_in_rings")?;
    assert!(core.port_statuses()?.iter().all(|port| port.queues == 4));
    let pinned = threads(core, "worker")?.into_iter().map(|t| field(t, "Cpus_allowed_list"));
    assert_eq!(pinned.collect::<Result<Vec<_>>>()?, cpus.map(|cpu| cpu.to_string()));

    // The sender spreads flows over its queues by hash, so this many reach every one.
    let mut streams: Vec<_> = (0..40).map(|_| switched_stream(&lab)).collect::<Result<_>>()?;
    let before = core.counter("swapped")?;
    for (stream, _) in &mut streams {
        let tally = stream.send(100)?;
        // A flow may change worker when it is labelled, and be overtaken then.
        assert_eq!((tally.lost, tally.duplicated, tally.damaged), (0, 0, 0), "{tally:?}");
    }
    wait_until("4000 swaps", || Ok(core.counter("swapped")? == before + 4000))?;
    let socket = api::Socket::default();
    let status: Status = edge.namespace().enter(|| socket.ask_one(&Request::Status))?;
    let busy_workers = status.workers.iter().filter(|worker| worker.packets > 0).count();
    assert_eq!(status.workers.len(), 2);
    if base.contains("offload = true") {
        assert!(core.counter("offloaded")? >= 4000);
    } else {
        assert_eq!(busy_workers, 2);
    }
    assert_buffers_return(core, at_rest)
}

fn jumbo_frames_are_switched_whole(base: &str) -> Result<()> {
    for mtu in [9000, 9500] {
        let mut topology = Topology::chain(3);
        topology.links.iter_mut().for_each(|link| link.mtu = mtu);
        let lab = TestLab::new(topology)?;
        if let Err(error) = lab.start(base) {
            assert!(!has_multi_buffer()? && error.to_string().contains("largest"), "{error}");
            continue;
        }
        let core = &lab["core"];
        let at_rest = core.counter("buffers_in_rings")?;
        let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
        wait_until("the core to swap frames of more than two buffers", || {
            transfer.send(1_000_000)?;
            let large = |flow: &api::FlowRow| flow.bytes > 5000 * flow.packets;
            Ok(core.flows()?.iter().any(|flow| flow.action == Action::Swap && large(flow)))
        })?;

        // Lengths on either side of each buffer's end, and the largest.
        let sink = Sink::open(&lab, &lab["host2"])?;
        let source = Source::new(&lab, "host1", "edge1")?;
        let lengths = (1..=4).flat_map(|buffers| buffers * 1792 - 40..buffers * 1792 + 8);
        for len in lengths.chain([mtu]) {
            source.deliver(&[source.udp(lab["host2"].address(), 0, 64, len)], &sink)?;
        }
        lab.nodes().try_for_each(|node| assert_buffers_return(node, at_rest))?;
    }
    Ok(())
}

#[test]
fn an_mtu_that_is_too_large_is_refused_with_the_largest_that_works() -> Result<()> {
    let mut topology = Topology::chain(1);
    topology.links[0].mtu = u16::MAX;
    let lab = TestLab::new(topology)?;
    let largest = if has_multi_buffer()? { 16366 } else { 3822 };
    let remedy = format!("link set eth1 mtu {largest}");
    assert_refused(&lab["core"], "", &["65535", &remedy])?;

    lab["core"].namespace().ip(&remedy)?;
    lab["host1"].namespace().ip(&remedy)?;
    lab["core"].start("")?;
    let source = Source::new(&lab, "host1", "core")?;
    let sink = Sink::open(&lab, &lab["host2"])?;
    source.deliver(&[source.udp(lab["host2"].address(), 0, 64, 1500)], &sink)?;
    wait_for_count(&lab["core"], "routed", 1)
}

#[test]
fn the_granted_mode_is_shown_and_required_zero_copy_is_refused_with_the_reason() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (core, config) = (&lab["core"], "[[port]]\nname = 'eth1'\nzero-copy = 'require'");
    assert_refused(core, config, &["eth1", "driver refused", "zero-copy = \"auto\""])?;
    core.start("")?;
    assert!(core.port_statuses()?.iter().all(|port| port.xdp_mode == "native" && !port.zero_copy));
    assert!(core.log().contains("eth1: native XDP, AF_XDP in copy mode"));
    Ok(())
}

#[test]
fn a_driver_that_refuses_native_xdp_gets_generic_and_a_remedy_and_tcp_works() -> Result<()> {
    let mut topology = Topology::chain(1);
    topology.links.iter_mut().for_each(|link| link.queues = 2);
    let lab = TestLab::new(topology)?;
    let core = &lab["core"];
    // veth wants an RX queue for each of its peer's TX queues.
    core.namespace().run("ethtool -L eth1 rx 1")?;
    core.start("")?;
    assert_eq!(core.port_statuses()?[0].xdp_mode, "generic");
    assert!(core.log().contains("as many RX queues as its peer has TX queues"));

    TcpTransfer::open(&lab["host1"], &lab["host2"])?.send(20_000_000)?;
    // In generic mode a datagram with an unfinished checksum is left to Linux.
    lab["host1"].namespace().run("ethtool -K eth1 tx off")?;
    let before = core.counter("routed")?;
    let tally = UdpStream::open(&lab["host1"], &lab["host2"])?.send(1500)?;
    assert!(tally.is_perfect(), "{tally:?}");
    wait_for_count(core, "routed", before + 1500)
}

#[test]
fn offload_spares_a_port_that_would_drop_redirected_frames() -> Result<()> {
    let lab = TestLab::new(tapped(Topology::chain(3)))?;
    let core = &lab["core"];
    let bridge = lab.bridge(core.port_to("edge2").link).expect("the link is bridged");
    bridge.run("ethtool -K port1 gro off")?;
    lab.start_without_gro("offload = true")?;
    let (mut stream, _) = switched_stream(&lab)?;
    assert!(stream.send(500)?.is_perfect(), "{:?}", stream.tally());
    assert_eq!(core.counter("offloaded")?, 0);

    bridge.run("ethtool -K port1 gro on")?;
    stream.during(|| wait_for_count(core, "offloaded", 100))?;
    assert_eq!(stream.tally().lost, 0);
    Ok(())
}

#[test]
fn a_tagged_frame_is_left_to_linux() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let _sink = Sink::open(&lab, &lab["host2"])?;
    let (source, linux) = (Source::new(&lab, "host1", "core")?, lab.wire("core", "host1")?);
    let datagram = source.small(&lab["host2"]).split_off(ethernet::HEADER_LEN);
    source.wire.send(&source.frame(0x8100, &[&[0, 5, 0x08, 0x00], &datagram]))?;
    linux.expect("the tagged frame", |frame| frame.ends_with(&datagram)).map(drop)
}

fn a_tagged_frame_is_left_to_linux_though_a_veth_has_its_tag_beside_it(base: &str) -> Result<()> {
    // A bridge takes the tag out of the frame, and a veth with `txvlan on` does not put it back.
    let mut topology = Topology::chain(1);
    topology.links[0].bridged = true;
    let lab = TestLab::running(topology, base)?;
    let sink = Sink::open(&lab, &lab["host2"])?;
    let (source, linux) = (Source::new(&lab, "host1", "core")?, lab.wire("core", "host1")?);
    let untagged = source.small(&lab["host2"]);
    let datagram = &untagged[ethernet::HEADER_LEN..];
    source.wire.send(&source.frame(0x8100, &[&[0, 5, 0x08, 0x00], datagram]))?;
    linux.expect("the tagged frame, as since Linux 6.8", |frame| frame.ends_with(datagram))?;
    source.deliver(&[untagged], &sink)?;
    assert!(!sink.has_news()?);
    Ok(())
}

#[test]
fn a_node_with_few_flows_on_veths_has_half_of_the_buffers_and_no_warning() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let core = &lab["core"];
    for (max_flows, buffers) in [(16_384, 12288), (16_385, 24576)] {
        core.start(&format!("max-flows = {max_flows}"))?;
        wait_for_count(core, "buffers", buffers)?;
        assert_eq!(core.counter("buffers")?, buffers);
        TcpTransfer::open(&lab["host1"], &lab["host2"])?.send(2_000_000)?;
        core.stop()?;
    }
    assert!(!core.log().contains("locked memory"));
    Ok(())
}

#[test]
fn a_member_of_a_bridge_is_refused_with_the_remedy() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    lab["core"].namespace().ip("link add name lan type bridge\nlink set eth2 master lan")?;
    assert_refused(&lab["core"], "", &["eth2", "bridge, bond", "nomaster"])
}

#[test]
fn a_burst_leaves_whole_though_nothing_follows_it() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let sink = Sink::open(&lab, &lab["host2"])?;
    let source = Source::new(&lab, "host1", "core")?;
    let frame = source.small(&lab["host2"]);
    let at_rest = lab["core"].counter("buffers_in_rings")?;
    // Sizes that divide no ring, and together go round each several times.
    for size in [1, 31, 33, 63, 65, 255, 257, 999, 997, 991, 983, 977, 971] {
        pause(&lab["core"])?;
        (0..size).try_for_each(|_| source.wire.send(&frame))?;
        lab["core"].signal(Signal::CONT)?;
        sink.expect(size)?;
    }
    wait_for_count(&lab["core"], "routed", 6000)?;
    assert_buffers_return(&lab["core"], at_rest)
}

#[test]
fn a_lone_packet_after_idleness_is_forwarded_in_either_polling_mode() -> Result<()> {
    let lab = TestLab::new(Topology::chain(1))?;
    let (core, sink) = (&lab["core"], Sink::open(&lab, &lab["host2"])?);
    let source = Source::new(&lab, "host1", "core")?;
    for mode in ["adaptive", "spin"] {
        core.start(&format!("poll = '{mode}'"))?;
        for count in 1..=5 {
            if mode == "adaptive" {
                wait_until_asleep(core)?;
            }
            source.deliver(&[source.small(&lab["host2"])], &sink)?;
            wait_for_count(core, "routed", count)?;
        }
        core.stop()?;
    }
    Ok(())
}

#[test]
fn a_link_that_goes_down_and_up_carries_traffic_again() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let core = &lab["core"];
    let at_rest = core.counter("buffers_in_rings")?;
    let _sink = Sink::open(&lab, &lab["host2"])?;
    let source = Source::new(&lab, "host1", "core")?;
    for (end, port) in [(&lab["host2"], "eth1"), (core, "eth2")] {
        source.flood(&source.small(&lab["host2"]), || {
            end.namespace().ip(&format!("link set {port} down"))?;
            wait_until("the link to be down", || Ok(!core.port_statuses()?[1].up))
        })?;
        wait_until_asleep(core)?;
        end.namespace().ip(&format!("link set {port} up"))?;
        assert_forwards_again(&lab)?;
        assert_buffers_return(core, at_rest)?;
    }
    Ok(())
}

#[test]
fn an_interface_deleted_under_load_returns_its_buffers_and_is_taken_up_again() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let (core, host) = (&lab["core"], &lab["host2"]);
    let at_rest = core.counter("buffers_in_rings")?;
    let _sink = Sink::open(&lab, host)?;
    let source = Source::new(&lab, "host1", "core")?;
    for _ in 0..2 {
        source.flood(&source.small(host), || core.namespace().ip("link del eth2"))?;
        // Buffers are on their way back for a moment.
        wait_until("the pool to take back the port's buffers", || {
            let counters = core.counters()?;
            Ok(counters["buffers_free"] == counters["buffers"] - at_rest / 2)
        })?;
        assert_eq!(core.port_statuses()?[1].xdp_mode, "none");
        wait_until_asleep(core)?;

        let peer = host.namespace().name();
        core.namespace().ip(&format!("link add eth2 type veth peer name eth1 netns {peer}"))?;
        for port in [(core, core.port_to("host2")), (host, host.port_to("core"))] {
            let (member, lab::MemberPort { name, address, .. }) = port;
            member.namespace().ip(&format!("address add {address}/24 dev {name}"))?;
            member.namespace().ip(&format!("link set {name} up"))?;
        }
        assert_forwards_again(&lab)?;
        assert_buffers_return(core, at_rest)?;
    }
    Ok(())
}

#[test]
fn a_slow_driver_costs_no_adjacency() -> Result<()> {
    let lab = TestLab::running(Topology::chain(2), "")?;
    let (slow, peer) = (&lab["edge1"], &lab["edge2"]);
    // News of links that have just come up may be late, and is rightly acted on at once.
    outlast_the_dead_time()?;
    let threads = threads(slow, "")?;
    let delays = threads.iter().map(|thread| SyscallDelay::apply(thread, "ioctl", "100s"));
    let delays = delays.collect::<Result<Vec<_>>>()?;
    outlast_the_dead_time()?;
    drop(delays);
    assert_eq!(peer.counter("ifmp_resets")?, 0);
    Ok(())
}

/// For `host1 - core - host2`, after `host2` has lost its link and so its route.
fn assert_forwards_again(lab: &TestLab) -> Result<()> {
    let core = &lab["core"];
    let gateway = core.port_to("host2").address;
    lab["host2"].namespace().ip(&format!("route replace default via {gateway}"))?;
    wait_until("the link to be up", || Ok(core.port_statuses()?[1].up))?;
    let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
    wait_until("the workers to forward", || {
        let before = core.counter("routed")?;
        transfer.send(300_000)?;
        Ok(core.counter("routed")? >= before + 200)
    })
}

/// Finds every thread asleep twenty times in a row, which one that spins never is.
fn wait_until_asleep(node: &Member) -> Result<()> {
    let threads = threads(node, "")?;
    let asleep = |thread| field(thread, "State").is_ok_and(|state| state.starts_with('S'));
    wait_until("the node to sleep", || Ok((0..20).all(|_| threads.iter().all(asleep))))
}

/// `run` with this configuration says why it cannot, and leaves nothing behind.
fn assert_refused(node: &Member, config: &str, words: &[&str]) -> Result<()> {
    let before = interfaces(node)?;
    fs::write(node.config_path(), config)?;
    Outcome::of(node.cutthru().args(["run", "eth1", "eth2", "-c"]).arg(node.config_path()))?
        .assert_refusal(1, words);
    assert_eq!(interfaces(node)?, before);
    Ok(())
}

pub(crate) fn two_cpus() -> Result<[usize; 2]> {
    let allowed = rustix::thread::sched_getaffinity(None)?;
    let cpus = (0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    cpus.take(2).collect::<Vec<_>>().try_into().map_err(|_| anyhow::anyhow!("this needs two CPUs"))
}

/// AF_XDP has taken frames of several buffers since Linux 6.6.
fn has_multi_buffer() -> Result<bool> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let version: Vec<u32> = release.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
    Ok(version >= vec![6, 6])
}
