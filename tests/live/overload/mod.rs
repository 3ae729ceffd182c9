//! More than a node can take, and neighbours that misbehave.
//!
//! `FLOOD_SECONDS` and `MAX_FLOWS` in the environment make these tests larger.

pub(crate) mod inspect;
pub(crate) mod load;
mod peer;
mod sustained;

use std::time::{Duration, Instant};

use anyhow::Context;
use api::FlowRow;
use control::ifmp::message::{Adjacency, AdjacencyOp, Body, Element, Message, Redirection};
use lab::{Member, MemberPort};
use rustix::process::Signal;
use shim_atm::{FlowId, Label, ethernet, ipv4};

use self::inspect::{SyscallDelay, assert_buffers_return, resident_kib, wait_for_count};
use self::load::{Sink, Source};
use self::peer::Peer;
use crate::support::*;

/// Far less than it would take to remember the flows that were refused.
const SLACK_KIB: u64 = 2048;

with_and_without_offload!(
    a_blocked_port_does_not_starve_the_others,
    a_label_is_valid_only_on_its_own_port_and_from_its_own_peer,
);

#[test]
fn an_adjacency_survives_a_flood_of_false_ifmp_messages() -> Result<()> {
    let links: [&[&str]; 1] = [&["rogue", "a", "b"]];
    let lab = TestLab::running(Topology::new(&["rogue"], &["a", "b"], &links), "")?;
    let source = Source::new(&lab, "rogue", "a")?;
    let header = ipv4::header(source.near.address, source.far.address, ipv4::IFMP, 1, 1500);
    let false_message = source.frame(ethernet::IPV4, &[&header, &[0x55; 1480]]);
    // One sender can hardly outrun the control thread, as a real link can.
    let control_thread = format!("/proc/{}", lab["a"].pid()?);
    let delay = SyscallDelay::apply(control_thread.as_ref(), "recvfrom", "1ms")?;
    source.flood(&false_message, outlast_the_dead_time)?;
    drop(delay);

    assert!(lab["a"].counter("ifmp_drop_malformed")? > 0);
    assert_eq!((lab["a"].counter("ifmp_resets")?, lab["b"].counter("ifmp_resets")?), (0, 0));
    Ok(())
}

#[test]
fn ten_times_max_flows_of_single_packets_leave_memory_bounded_and_flows_switched() -> Result<()> {
    let max = setting("MAX_FLOWS", 10_000)?;
    let config = format!("max-flows = {max}\n[policy]\npackets = 1\nlifetime = 600");
    let lab = TestLab::running(Topology::chain(3), &config)?;
    let (mut stream, before) = switched_stream(&lab)?;
    let (source, core) = (Source::new(&lab, "host1", "edge1")?, &lab["core"]);
    let sink = Sink::open(&lab, &lab["host2"])?;
    let send = |flows: std::ops::Range<u32>| {
        flows.clone().step_by(500).try_for_each(|first| {
            let frame = |flow| source.udp(lab["host2"].address(), flow, 64, 46);
            let burst: Vec<_> = (first..flows.end).take(500).map(frame).collect();
            source.deliver(&burst, &sink)
        })
    };

    let empty = resident_kib(core)?;
    // The stream goes on, since an idle flow would give way to the new ones.
    let full = stream.during(|| {
        send(0..2 * max)?;
        wait_for_count(core, "flows_over_limit", 1)?;
        let full = resident_kib(core)?;
        send(2 * max..10 * max).map(|()| full)
    })?;

    assert!(core.counter("labels_in")? <= u64::from(max));
    assert_no_growth(core, empty, full)?;
    assert_still_switched(&mut stream, core, &before)
}

#[test]
fn ten_times_max_flows_of_redirects_leave_memory_bounded_and_flows_switched() -> Result<()> {
    let max = setting("MAX_FLOWS", 10_000)?;
    let lab = TestLab::running(with_a_rogue(), &format!("max-flows = {max}"))?;
    let (mut stream, before) = switched_stream(&lab)?;
    let (mut peer, core) = (Peer::establish(&lab, "rogue", "core")?, &lab["core"]);
    let received = core.counter("redirects_received")?;
    let mut redirect = |flows: std::ops::Range<u32>| {
        for (count, first) in flows.clone().step_by(50).enumerate() {
            let element = |number| {
                let frame = peer.source.udp(peer.source.near.address, number, 63, 46);
                let flow = FlowId::narrowest(&frame[ethernet::HEADER_LEN..])?;
                // Spread out, which is the dearest way for a table of labels.
                Some(Element { flow, label: Label::from_bits(33 + number * 23), lifetime: 600 })
            };
            let elements: Vec<_> = (first..flows.end).take(50).filter_map(element).collect();
            peer.send(Body::Redirect(elements.into()))?;
            // No faster than the node's socket can hold them.
            if count % 2000 == 1999 {
                wait_for_count(core, "redirects_received", received + u64::from(first))?;
            }
        }
        wait_for_count(core, "redirects_received", received + u64::from(flows.end))
    };

    let empty = resident_kib(core)?;
    let full = stream.during(|| {
        redirect(0..2 * max)?;
        let full = resident_kib(core)?;
        redirect(2 * max..10 * max).map(|()| full)
    })?;

    let counters = core.counters()?;
    assert!(counters["labels_out"] <= u64::from(max));
    assert!(counters["flows_over_limit"] + counters["flows_evicted"] >= 9 * u64::from(max));
    assert_no_growth(core, empty, full)?;
    assert_still_switched(&mut stream, core, &before)
}

#[test]
fn a_flood_of_exceptions_does_not_stall_forwarding() -> Result<()> {
    let lab = TestLab::running(with_a_rogue(), "")?;
    let core = &lab["core"];
    let at_rest = core.counter("buffers_in_rings")?;
    let (mut stream, before) = switched_stream(&lab)?;
    let rogue = Source::new(&lab, "rogue", "core")?;
    rogue.flood(&rogue.udp(lab["host2"].address(), 0, 1, 46), || {
        stream.during(|| wait_for_count(core, "to_kernel_ttl", 10_000))?;
        assert_still_switched(&mut stream, core, &before)
    })?;
    assert_eq!(core.counter("ifmp_resets")?, 0);
    assert_buffers_return(core, at_rest)
}

#[test]
fn protocol_replies_are_rate_limited() -> Result<()> {
    const EACH: u64 = 2000;
    let lab = TestLab::running(Topology::chain(1), "")?;
    let mut peer = Peer::establish(&lab, "host1", "core")?;
    for _ in 0..EACH {
        peer.send_adjacency(AdjacencyOp::Ack, 0)?;
        peer.send(Body::LaterVersion { version: 2, op_code: 4 })?;
    }
    let (mut resets, mut errors) = (0, 0);
    wait_until("each message to be answered, or counted", || {
        for message in peer.heard()? {
            match message {
                Message::Adjacency(Adjacency { op: AdjacencyOp::RstAck, .. }) => resets += 1,
                Message::Redirection(Redirection { body: Body::Error(_), .. }) => errors += 1,
                _ => {}
            }
        }
        Ok(resets + errors + lab["core"].counter("ifmp_replies_limited")? == 2 * EACH)
    })?;
    assert!([resets, errors].iter().all(|sent| (1..EACH / 2).contains(sent)), "{resets} {errors}");
    assert!(lab["core"].is_adjacent_to(&lab["host1"])?);
    Ok(())
}

fn a_blocked_port_does_not_starve_the_others(base: &str) -> Result<()> {
    let lab = TestLab::new(with_a_rogue())?;
    let core = &lab["core"];
    make_blockable(&lab, "core", "rogue")?;
    lab["edge1"].start(base)?;
    lab["edge2"].start(base)?;
    // Without SFL, offload would leave what goes to this port to Linux, and not to a worker.
    core.start(&format!("{base}[[port]]\nname = 'eth3'\nsfl = true"))?;
    let at_rest = core.counter("buffers_in_rings")?;
    let (mut stream, before) = switched_stream(&lab)?;
    let _sink = Sink::open(&lab, &lab["rogue"])?;

    core.namespace().run("tc qdisc add dev lower root tbf rate 1kbit burst 1600 limit 1000000")?;
    let source = Source::new(&lab, "host1", "edge1")?;
    source.flood(&source.small(&lab["rogue"]), || {
        wait_for_count(core, "drop_tx_full", core.counter("buffers")?)
    })?;
    assert!(core.counter("buffers_in_rings")? > at_rest, "the port is not blocked");
    wait_until("the rest of the flood to pass", || {
        Ok(core.counter("drop_tx_full")? == core.counter("drop_tx_full")?)
    })?;
    assert_still_switched(&mut stream, core, &before)?;

    core.namespace().run("tc qdisc del dev lower root")?;
    assert_buffers_return(core, at_rest)?;
    TcpTransfer::open(&lab["host1"], &lab["rogue"])?.send(100_000)
}

fn a_label_is_valid_only_on_its_own_port_and_from_its_own_peer(base: &str) -> Result<()> {
    let lab = TestLab::running(tapped(with_a_rogue()), base)?;
    let core = &lab["core"];
    let (mut stream, _) = switched_stream(&lab)?;
    let from_edge = lab.wiretap("edge1", "core")?;
    stream.send(1)?;
    let is_labelled = |frame: &[u8]| frames::ether_type(frame) == ethernet::LABELLED;
    let genuine = from_edge.expect("a labelled frame", is_labelled)?;
    let to_core = lab.wiretap("core", "edge1")?;

    let mut from_a_stranger = genuine.clone();
    from_a_stranger[11] ^= 0x80;
    to_core.send(&from_a_stranger)?;
    wait_for_count(core, "drop_wrong_peer", 1)?;
    let rogue = Peer::establish(&lab, "rogue", "core")?.source;
    rogue.wire.send(&rogue.frame(ethernet::LABELLED, &[&genuine[ethernet::HEADER_LEN..]]))?;
    wait_for_count(core, "drop_unknown_label", 1)?;
    assert!(stream.send(100)?.is_perfect(), "{:?}", stream.tally());

    // The same bytes do pass where they belong.
    to_core.send(&genuine)?;
    wait_until("the genuine frame to arrive again", || Ok(stream.send(1)?.duplicated == 1))
}

#[test]
fn no_drop_leaks_a_buffer_whether_the_frame_fills_one_or_several() -> Result<()> {
    let mut topology = Topology::chain(1);
    topology.links[0].mtu = 9000;
    let lab = TestLab::running(topology, "[[port]]\nname = 'eth1'\nsfl = true")?;
    let (core, to) = (&lab["core"], lab["host2"].address());
    let at_rest = core.counter("buffers_in_rings")?;
    let _sink = Sink::open(&lab, &lab["host2"])?;
    let source = Peer::establish(&lab, "host1", "core")?.source;

    for len in [1600, 8000] {
        let good = source.udp(to, 0, 64, len);
        let datagram = &good[ethernet::HEADER_LEN..];
        let altered = |mut frame: Vec<u8>, at: usize| {
            frame[at] ^= 0x80;
            frame
        };
        let labelled =
            |label: u32| source.frame(ethernet::LABELLED, &[&label.to_be_bytes(), datagram]);
        let too_short = ipv4::header(source.near.address, to, ipv4::UDP, 64, 19);
        for (counter, frame) in [
            ("drop_truncated", good[..good.len() - 1].to_vec()),
            ("drop_bad_header", source.frame(ethernet::IPV4, &[&too_short, datagram])),
            ("drop_bad_checksum", altered(good.clone(), 24)),
            ("drop_not_ipv4", labelled(15)),
            ("drop_unknown_label", labelled(999)),
            ("drop_wrong_peer", altered(labelled(999), 11)),
            ("to_kernel_mpls", source.frame(ethernet::MPLS, &[&[0, 9, 1, 64], datagram])),
            ("to_kernel_ttl", source.udp(to, 0, 1, len)),
            ("to_kernel_no_route", source.udp([198, 19, 0, 1].into(), 0, 64, len)),
            ("to_kernel_too_big", good.clone()),
        ] {
            let before = core.counter(counter)?;
            (0..100).try_for_each(|_| source.wire.send(&frame))?;
            wait_for_count(core, counter, before + 100)?;
            assert_buffers_return(core, at_rest)?;
        }
    }
    Ok(())
}

#[test]
fn reception_resumes_after_the_fill_ring_has_run_dry() -> Result<()> {
    let lab = TestLab::running(Topology::chain(1), "")?;
    let core = &lab["core"];
    let at_rest = core.counter("buffers_in_rings")?;
    let _sink = Sink::open(&lab, &lab["host2"])?;
    let source = Source::new(&lab, "host1", "core")?;
    // Exceptions, so that the full ring also shows those being shed.
    let frame = source.udp(lab["host2"].address(), 0, 1, 46);

    pause(core)?;
    (0..2 * at_rest).try_for_each(|_| source.wire.send(&frame))?;
    core.signal(Signal::CONT)?;

    wait_for_count(core, "xsk_rx_fill_ring_empty", 1)?;
    wait_for_count(core, "drop_kernel_busy", 1)?;
    assert_buffers_return(core, at_rest)?;
    let tally = UdpStream::open(&lab["host1"], &lab["host2"])?.send(at_rest)?;
    assert!(tally.is_perfect(), "{tally:?}");
    Ok(())
}

/// AF_XDP bypasses a port's own qdisc. So this makes the port a macvlan on a link called `lower`,
/// where a qdisc can hold its frames back.
pub(crate) fn make_blockable(lab: &TestLab, node: &str, peer: &str) -> Result<()> {
    let (MemberPort { name, address, .. }, peer) =
        (lab[node].port_to(peer), lab[peer].port_to(node));
    let commands = format!(
        "address flush {name}
         link set {name} down
         link set {name} name lower up
         link add {name} link lower up type macvlan
         address add {address}/24 dev {name}
         neigh replace {} lladdr {} dev {name}",
        peer.address, peer.mac
    );
    lab[node].namespace().ip(&commands).map(drop)
}

/// Stops the whole process, until SIGCONT.
pub(crate) fn pause(node: &Member) -> Result<()> {
    node.signal(Signal::STOP)?;
    inspect::threads(node, "")?.iter().try_for_each(|thread| {
        wait_until("a thread to stop", || Ok(inspect::field(thread, "State")?.starts_with('T')))
    })
}

/// A stream from `host1` to `host2`, and its cut-through at `core`.
pub(crate) fn switched_stream(lab: &TestLab) -> Result<(UdpStream, FlowRow)> {
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    stream.send(1)?;
    let flow = cut_through(&mut stream, &lab["core"])?;
    Ok((stream, flow))
}

/// The usual chain, and a third host on the core.
fn with_a_rogue() -> Topology {
    let links: [&[&str]; 5] = [
        &["host1", "edge1"],
        &["edge1", "core"],
        &["core", "edge2"],
        &["edge2", "host2"],
        &["rogue", "core"],
    ];
    Topology::new(&["host1", "host2", "rogue"], &["edge1", "core", "edge2"], &links)
}

fn assert_still_switched(stream: &mut UdpStream, node: &Member, before: &FlowRow) -> Result<()> {
    let swapped = node.counter("swapped")?;
    assert!(stream.send(500)?.is_perfect(), "{:?}", stream.tally());
    wait_for_count(node, "swapped", swapped + 500)?;
    let port = stream.ends().1.port().to_string();
    let mut show = node.cutthru();
    let json = Outcome::of(show.args(["show", "flows", "--json", "--service", &port]))?.success();
    let same =
        |flow: &FlowRow| (&flow.in_label, &flow.out_label) == (&before.in_label, &before.out_label);
    assert!(serde_json::from_str::<Vec<FlowRow>>(&json)?.iter().any(same), "{json}");
    Ok(())
}

fn assert_no_growth(node: &Member, empty: u64, full: u64) -> Result<()> {
    let end = resident_kib(node)?;
    eprintln!("resident: {empty} KiB at first, {full} at twice max-flows, {end} at ten times");
    assert!(end <= full + SLACK_KIB, "memory grew from {full} KiB to {end}");
    Ok(())
}

/// A silent peer is dead after a little over three seconds.
pub(crate) fn outlast_the_dead_time() -> Result<()> {
    let end = Instant::now() + Duration::from_secs(setting("FLOOD_SECONDS", 5)?.into());
    lab::wait_within(Duration::MAX, "the end", || Ok((Instant::now() > end).then_some(())))
}

pub(crate) fn setting(name: &str, default: u32) -> Result<u32> {
    std::env::var(name).map_or(Ok(default), |text| text.parse().context(name.to_owned()))
}
