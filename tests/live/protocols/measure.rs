//! `cutthru measure`, against what nftables counts and drops on the link.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::Context;
use api::IntervalRow;
use capture::PcapWriter;
use lab::{Member, Namespace};
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;

use super::{running_with, start_with, wait_for_count};
use crate::support::*;

with_and_without_offload!(
    a_clean_link_under_load_loses_nothing_and_flows_stay_cut_through,
    delay_is_reported_and_tshark_decodes_its_messages
);

const SFL: &str = "sfl = true";
/// One MPLS entry, which is not the GAL.
const MARKED: &str = "ether type 0x8847 @ll,135,1 1 @ll,112,20 != 13";
/// An SFL above the GAL.
const LOSS_QUERY: &str = "ether type 0x8847 @ll,135,1 0";

#[test]
fn the_loss_is_exactly_what_the_bridge_drops() -> Result<()> {
    let (lab, mut stream) = measurable_pair()?;
    let bridge = Filter::on(&lab, "edge1", "edge2")?;
    bridge.add(&format!("{MARKED} numgen inc mod 37 0 counter name dropped drop"))?;
    let measure = Measure::start(&lab["edge1"], &lab["host2"], "--interval 0.5 --count 3")?;
    let report = stream.during(|| measure.report(0))?;

    assert_eq!(report.intervals.len(), 3);
    assert!(report.total.lost > 0);
    assert_eq!(report.total.lost, bridge.count("dropped")?);
    assert_eq!(report.total.lost, stream.tally().lost);
    assert_eq!(report.total.sent, bridge.count("marked")?);
    wait_for_count(&lab["edge2"], "sfl_labels_withdrawn", 2)
}

fn a_clean_link_under_load_loses_nothing_and_flows_stay_cut_through(base: &str) -> Result<()> {
    let lab = running_with(Topology::chain(4), base, SFL)?;
    let (sender, receiver) = (&lab["core1"], &lab["core2"]);
    let mut transfer = TcpTransfer::open(&lab["host1"], &lab["host2"])?;
    wait_until("both cores to cut the transfer through", || {
        transfer.send(20_000)?;
        let swaps = |node| anyhow::Ok(transfer.flow_at(node)?.map(|flow| flow.action));
        Ok([swaps(sender)?, swaps(receiver)?] == [Some(Action::Swap); 2])
    })?;
    let before = transfer.flow_at(receiver)?.context("no flow")?;

    let mut measure = Measure::start(sender, &lab["host2"], "--interval 0.5 --count 3")?;
    while measure.0.try_wait()?.is_none() {
        transfer.send(200_000)?;
    }
    let total = measure.report(0)?.total;

    assert!(total.sent > 100, "{total:?}");
    assert_eq!((total.received, total.lost), (total.sent, 0));
    assert_eq!(receiver.counter("sfl_counted")?, total.sent);
    let after = transfer.flow_at(receiver)?.context("no flow")?;
    assert_eq!((after.action, after.in_label), (Action::Swap, before.in_label));
    assert!(after.packets - before.packets >= total.sent, "marked frames lost their label");

    let offloaded = sender.counter("offloaded")?;
    transfer.send(200_000)?;
    assert_eq!(sender.counter("offloaded")? > offloaded, base.contains("true"));
    Ok(())
}

fn delay_is_reported_and_tshark_decodes_its_messages(base: &str) -> Result<()> {
    let lab = TestLab::new(tapped(Topology::chain(2)))?;
    let bridge = lab.bridge(1).context("no bridge")?;
    bridge.ip("link set lan promisc on")?;
    let wire = Wire::open(bridge, "lan")?;
    for node in lab.nodes() {
        start_with(&lab, node, base, "sfl = true\nfanp = 'point-to-point'")?;
    }
    let options = "--interval 0.5 --count 2 --delay";
    let report = Measure::start(&lab["edge1"], &lab["host2"], options)?.report(0)?;

    let delays: Vec<_> = report.intervals.iter().filter_map(|row| row.delay).collect();
    let total = report.delay.context("no delay")?;
    assert_eq!(delays.len(), 2, "{report:?}");
    assert_eq!(delays[0].samples + delays[1].samples, total.samples);
    for Delay { min_ms, median_ms, max_ms, .. } in delays {
        assert!(
            [0.001, total.min_ms, min_ms, median_ms, max_ms, total.max_ms].is_sorted(),
            "{report:?}"
        );
    }

    let directory = tempfile::tempdir()?;
    let path = directory.path().join("link.pcap");
    let mut writer = PcapWriter::new(std::fs::File::create(&path)?)?;
    wire.drain()?.iter().try_for_each(|frame| writer.write(Duration::ZERO, frame, frame.len()))?;
    writer.flush()?;
    let tshark = |options: &[&str], filter: &str, fields: &str| {
        let mut command = Command::new("tshark");
        command.env("HOME", directory.path()).env_remove("XDG_CONFIG_HOME").args(options);
        command.arg("-r").arg(&path).args(["-Y", filter, "-T", "fields"]);
        command.args(fields.split(' ').flat_map(|field| ["-e", field]));
        anyhow::Ok(Outcome::of(&mut command)?.success())
    };
    let lua =
        concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/packaging/wireshark/cutthru.lua");
    let queries = "mplspmdm && mpls.label == 13 && mpls_pm.flags.r == 0 && mpls_pm.flags.t == 1 \
                   && mpls_pm.qtf == 3 && mpls_pm.rtf == 0 && !_ws.expert";
    let responses = "mplspmdm && mpls_pm.ctrl.code == 1 && mpls_pm.rtf == 3 && !_ws.expert";
    let sent = tshark(&[], queries, "mpls_pm.timestamp1.ptp")?;
    assert!(sent.lines().count() >= total.samples, "{sent}");
    assert_eq!(tshark(&["-X", lua], responses, "mpls_pm.timestamp3_ptp")?, sent);
    // The timestamps are times of day, and so later than 2020.
    assert!(sent.lines().all(|time| time.parse::<f64>().is_ok_and(|time| time > 1.6e9)), "{sent}");
    let text = Outcome::of(cutthru(&["decode"]).arg(&path))?.success();
    for time in sent.lines() {
        let has = |start: &str, end: &str| {
            text.lines().any(|line| line.contains(start) && line.ends_with(end))
        };
        assert!(has("delay query", &format!("requested: sent at {time}")), "{text}");
        assert!(has(&format!("query sent at {time}, held for "), " ms"), "{text}");
    }
    assert!(text.contains("VCID range 0/33-") && !text.contains("object of type"), "{text}");
    let ranges = tshark(&["-X", lua], "fanp.op == 2", "fanp.vcid_type fanp.min_vcid")?;
    assert_eq!(ranges.lines().next(), Some("2,255\t0/33,0/33"));
    Ok(())
}

#[test]
fn a_responders_own_stall_is_not_the_links_delay() -> Result<()> {
    const STALL: Duration = Duration::from_millis(900);
    let (lab, _) = measurable_pair()?;
    let tap = lab.wiretap("edge1", "edge2")?;
    let options = "--interval 1 --count 2 --delay";
    let measure = Measure::start(&lab["edge1"], &lab["host2"], options)?;
    wait_for_count(&lab["edge2"], "sfl_labels_granted", 2)?;
    crate::overload::pause(&lab["edge2"])?;
    tap.drain()?;
    std::thread::sleep(STALL);
    let queries = tap.drain()?.into_iter().filter(|frame| frames::ether_type(frame) == 0x8847);
    lab["edge2"].signal(Signal::CONT)?;

    assert!(queries.count() > 0, "no query met the stall");
    let delay = measure.report(0)?.delay.context("no delay")?;
    assert!(delay.samples >= 15 && delay.max_ms < STALL.as_secs_f64() * 500.0, "{delay:?}");
    Ok(())
}

#[test]
fn lost_queries_delay_the_count_and_ctrl_c_completes_it() -> Result<()> {
    let (lab, mut stream) = measurable_pair()?;
    let (edge1, bridge) = (&lab["edge1"], Filter::on(&lab, "edge1", "edge2")?);
    let measure = Measure::start(edge1, &lab["host2"], "--interval 0.5")?;
    let report = stream.during(|| {
        wait_for_count(edge1, "sfl_marked", 1)?;
        bridge.add(&format!("{LOSS_QUERY} drop"))?;
        wait_for_count(edge1, "sfl_intervals_unread", 1)?;
        bridge.remove_rules()?;
        measure.signal(Signal::INT)?;
        measure.report(0)
    })?;

    assert_eq!((report.total.sent, report.total.lost), (bridge.count("marked")?, 0));
    assert!(stream.tally().is_perfect(), "{:?}", stream.tally());
    wait_for_count(&lab["edge2"], "sfl_labels_withdrawn", 2)
}

#[test]
fn a_restart_of_either_end_is_an_error_and_never_loss() -> Result<()> {
    let lab = running_with(Topology::chain(2), "", "sfl = true\nsfl-retry-wait = 1")?;
    let mut stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    let (edge1, edge2) = (&lab["edge1"], &lab["edge2"]);
    for victim in [edge2, edge1] {
        // A restart that a Refresh has found is followed by the retry wait.
        wait_until("a measurement to succeed", || {
            let trial = Measure::start(edge1, &lab["host2"], "--interval 0.05 --count 1")?;
            Ok(Outcome::wait(trial.0)?.code == Some(0))
        })?;
        let (marked, heard) =
            (edge1.counter("sfl_marked")?, edge1.counter("sfl_messages_received")?);
        let measure = Measure::start(edge1, &lab["host2"], "--interval 0.5")?;
        let report = stream.during(|| {
            wait_for_count(edge1, "sfl_marked", marked + 1)?;
            // The Grant, two first readings, a Refresh-Ack perhaps, and an interval at least.
            wait_for_count(edge1, "sfl_messages_received", heard + 6)?;
            victim.kill()?;
            start_with(&lab, victim, "", SFL)?;
            measure.report(1)
        })?;
        assert!(report.error.is_some() && report.total.sent > 0, "{report:?}");
        assert_eq!(report.total.lost, 0, "{report:?}");
    }

    let measure = Measure::start(edge1, &lab["host2"], "--interval 0.5 --count 1")?;
    let total = stream.during(|| measure.report(0))?.total;
    assert_eq!((total.sent, total.lost), (edge1.counter("sfl_marked")?, 0));
    Ok(())
}

#[test]
fn a_responder_that_is_killed_is_sent_no_more_marked_packets() -> Result<()> {
    let (lab, _) = measurable_pair()?;
    let (edge1, mut flow) = (&lab["edge1"], crate::links::SteadyFlow::open(&lab)?);
    let measure = Measure::start(edge1, &lab["host2"], "--interval 0.2")?;
    flow.until("marked packets", || Ok(edge1.counter("sfl_marked")? > 0))?;

    // An adjacency that ends while the responder lives only interrupts the marking.
    let (path, edge2) = (lab["edge2"].config_path(), &lab["edge2"]);
    let config = std::fs::read_to_string(&path)?;
    for extra in ["ifmp = false", ""] {
        std::fs::write(&path, format!("{config}{extra}"))?;
        Outcome::of(edge2.cutthru().arg("reload"))?.success();
        wait_for_count(edge1, "ifmp_resets", 1)?;
        let marked = edge1.counter("sfl_marked")?;
        flow.until("the marking to go on", || Ok(edge1.counter("sfl_marked")? > marked))?;
    }
    lab.wait_for_adjacencies()?;

    let lost = flow.loss_during(|| {
        edge2.kill()?;
        Outcome::wait(measure.0)?.assert_refusal(1, &["stopped answering"]);
        Ok(())
    })?;
    assert!(lost < Duration::from_secs(1), "{lost:?}");
    Ok(())
}

#[test]
fn killing_the_command_stops_the_marking() -> Result<()> {
    let (lab, mut stream) = measurable_pair()?;
    let edge1 = &lab["edge1"];
    let measure = Measure::start(edge1, &lab["host2"], "--interval 600")?;
    stream.during(|| {
        wait_for_count(edge1, "sfl_marked", 1)?;
        measure.signal(Signal::KILL)?;
        wait_for_count(&lab["edge2"], "sfl_labels_withdrawn", 2)
    })?;

    assert_eq!(Outcome::wait(measure.0)?.code, None);
    let marked = edge1.counter("sfl_marked")?;
    assert!(stream.send(100)?.is_perfect(), "{:?}", stream.tally());
    assert_eq!(edge1.counter("sfl_marked")?, marked);
    Ok(())
}

#[test]
fn it_works_from_empty_arp_caches_without_ifmp() -> Result<()> {
    let lab = TestLab::new(Topology::chain(2))?;
    start_with(&lab, &lab["edge1"], "", "sfl = true\nifmp = false")?;
    start_with(&lab, &lab["edge2"], "", "sfl = true\nifmp = false\npeer = '198.18.2.1'")?;
    // Beyond a gateway, and then the link's own subnet, where one neighbour is known by now.
    for prefix in ["198.18.3.0/24", "198.18.2.0/24"] {
        let arguments = ["measure", "eth2", prefix, "--interval", "0.1", "--count", "1"];
        let nothing = "0 sent, 0 received, 0 lost (0.000%)";
        assert_eq!(
            Outcome::of(lab["edge1"].cutthru().args(arguments))?.success(),
            format!("interval 1: {nothing}\n\n{prefix} in all: {nothing}\n")
        );
    }
    Ok(())
}

#[test]
fn each_obstacle_gets_one_line() -> Result<()> {
    let lab = TestLab::new(Topology::chain(2))?;
    let edge1 = &lab["edge1"];
    edge1.namespace().ip("route add 198.18.9.0/24 via 198.18.2.9")?;
    start_with(&lab, edge1, "", SFL)?;
    for (arguments, code, words) in [
        ("eth1 198.18.1.0/24", 2, "`sfl = true`"),
        ("eth2 198.18.9.0/24 --interval 0.001", 2, "interval"),
        ("eth2 198.18.8.0/24", 1, "no route"),
        ("eth2 198.18.9.0/24", 1, "198.18.2.9 does not answer ARP"),
        ("eth2 198.18.3.0/24", 1, "no SFL responder"),
        ("eth2 198.18.3.0/24", 1, "`sfl-retry-wait`"),
    ] {
        let outcome = Outcome::of(edge1.cutthru().arg("measure").args(arguments.split(' ')))?;
        outcome.assert_refusal(code, &[words]);
    }
    assert_eq!(edge1.counter("sfl_measurements_failed")?, 2);
    Ok(())
}

/// Two nodes with a bridge between them, and a stream through both.
fn measurable_pair() -> Result<(TestLab, UdpStream)> {
    let lab = running_with(tapped(Topology::chain(2)), "", SFL)?;
    let stream = UdpStream::open(&lab["host1"], &lab["host2"])?;
    Ok((lab, stream))
}

/// A running `cutthru measure --json`. It ends with its node, at the latest.
pub(super) struct Measure(Child);

#[derive(Debug, Deserialize)]
pub(super) struct Report {
    intervals: Vec<Row>,
    #[serde(flatten)]
    pub(super) total: IntervalRow,
    pub(super) delay: Option<Delay>,
    error: Option<String>,
}

#[derive(Debug, Deserialize)]
struct Row {
    lost: u64,
    delay: Option<Delay>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
pub(super) struct Delay {
    pub(super) min_ms: f64,
    median_ms: f64,
    max_ms: f64,
    samples: usize,
}

impl Measure {
    /// Measures what `node` sends toward the subnet of `host`, which lies beyond its second port.
    pub(super) fn start(node: &Member, host: &Member, options: &str) -> Result<Self> {
        let mut command = node.cutthru();
        command.args(["measure", "eth2", &host.ports()[0].subnet.to_string(), "--json"]);
        command.args(options.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped());
        Ok(Self(command.spawn()?))
    }

    /// Waits for this exit status.
    pub(super) fn report(self, code: i32) -> Result<Report> {
        let outcome = Outcome::wait(self.0)?;
        assert_eq!(outcome.code, Some(code), "{outcome:?}");
        let report: Report = serde_json::from_str(&outcome.stdout).context(outcome.stderr)?;
        assert_eq!(report.intervals.iter().map(|row| row.lost).sum::<u64>(), report.total.lost);
        assert_eq!(report.total.received + report.total.lost, report.total.sent);
        Ok(report)
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.0), signal)?)
    }
}

/// nftables on a link's bridge, for the frames of its first member. It counts the `marked` ones.
struct Filter<'a>(&'a Namespace);

impl<'a> Filter<'a> {
    fn on(lab: &'a TestLab, first: &str, second: &str) -> Result<Self> {
        let bridge = lab.bridge(lab[first].port_to(second).link).context("no bridge")?;
        let hook = "type filter hook ingress device port1 priority";
        bridge.run(&format!(
            "nft add table netdev link ; \
             add counter netdev link marked ; add counter netdev link dropped ; \
             add chain netdev link witness {{ {hook} 0 ; }} ; \
             add chain netdev link faults {{ {hook} 1 ; }} ; \
             add rule netdev link witness {MARKED} counter name marked"
        ))?;
        Ok(Self(bridge))
    }

    fn add(&self, rule: &str) -> Result<()> {
        self.0.run(&format!("nft add rule netdev link faults {rule}")).map(drop)
    }

    fn remove_rules(&self) -> Result<()> {
        self.0.run("nft flush chain netdev link faults").map(drop)
    }

    fn count(&self, counter: &str) -> Result<u64> {
        let listing = self.0.run(&format!("nft list counter netdev link {counter}"))?;
        let mut words = listing.split_whitespace().skip_while(|word| *word != "packets");
        Ok(words.nth(1).context("nft shows no count")?.parse()?)
    }
}
