//! `lab run`: the examples, shortened, and a capture played live beside `replay`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use anyhow::Context;
use capture::PcapWriter;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use shim_atm::{Mac, ethernet, ipv4};
use tempfile::TempDir;

use super::Standing;
use crate::support::*;

const CHAIN: &str = "hosts = ['h', 'k']\nnodes = ['a', 'b', 'c']\n\
                     links = [['h', 'a'], ['a', 'b'], ['b', 'c'], ['c', 'k']]\n";

#[test]
fn a_higher_threshold_switches_less_and_needs_fewer_labels() -> Result<()> {
    let results = Results::of_example("threshold", "--seconds 2")?;
    let [low, _, high] = &results.summary[..] else { panic!("{results:?}") };
    assert!(low.get("switched_percent") > high.get("switched_percent"), "{results:?}");
    assert!(low.get("labels") > 2.0 * high.get("labels"), "{results:?}");
    // One seed gives each variant the same connections.
    assert_eq!(low.get("connections_opened"), high.get("connections_opened"));
    for name in ["connections_completed", "throughput_mbit_s", "set_ups", "set_up_median_ms"] {
        assert!(low.get(name) > 0.0, "{name} in {low:?}");
    }
    for plot in "overview throughput loss switched labels set-ups set-up-time".split(' ') {
        let svg = fs::read_to_string(results.directory.path().join(format!("{plot}.svg")))?;
        assert!(svg.contains("50 packets") && svg.contains("<polyline"), "{plot}");
    }
    Ok(())
}

#[test]
fn a_crash_and_a_cut_link_are_measured_beside_linux() -> Result<()> {
    let results = Results::of_example("failures", "--seconds 5")?;
    let [cutthru, linux] = &results.summary[..] else { panic!("{results:?}") };
    assert!(cutthru.get("packets_switched") > 0.0, "{cutthru:?}");
    assert_eq!((linux.get("packets_switched"), linux.get("labels")), (0.0, 0.0));
    assert!(linux.get("packets_forwarded") > 0.0 && linux.get("packets_lost") > 0.0, "{linux:?}");
    assert!(cutthru.get("packets_lost") > 0.0, "{cutthru:?}");
    let before_the_cut = |row: &&Row| row.0["variant"] == "Linux" && row.get("time") < 3.0;
    let lost = results.timeline.iter().filter(before_the_cut).map(|row| row.get("packets_lost"));
    assert_eq!(Vec::from_iter(lost), [0.0; 5]);
    assert!(results.timeline.iter().any(|row| row.0["events"] == "cut core-east"));
    Ok(())
}

#[test]
fn a_small_label_range_switches_less_and_loses_nothing() -> Result<()> {
    let results = Results::of_example("label-range", "--seconds 3 --offload --framing ipv4")?;
    let [all, some, few] = &results.summary[..] else { panic!("{results:?}") };
    assert!(all.get("labels") >= 100.0, "{all:?}");
    assert_eq!((some.get("labels"), few.get("labels")), (64.0, 16.0));
    assert!(all.get("switched_percent") > few.get("switched_percent"), "{results:?}");
    assert!(results.summary.iter().all(|row| row.get("packets_lost") == 0.0), "{results:?}");
    Ok(())
}

#[test]
fn a_capture_played_live_agrees_with_replay() -> Result<()> {
    let directory = TempDir::new()?;
    let (capture, file) = (directory.path().join("in.pcap"), directory.path().join("lab.toml"));
    write_capture(&capture)?;
    let experiment = "seconds = 3\n\
                      capture = [{ from = 'h', to = 'k', file = 'in.pcap' }]\n\
                      variant = [{ name = 'workers' }, { name = 'XDP', config.offload = true }]";
    fs::write(&file, format!("{CHAIN}{experiment}"))?;
    let replay = Outcome::of(cutthru(&["replay", "--json"]).arg(&capture))?.success();
    let replay: Value = serde_json::from_str(&replay)?;
    let results = Results::of("capture", &file, "")?;
    assert_eq!(results.summary.len(), 2);
    for live in &results.summary {
        let pairs =
            [("packets_sent", "forwarded"), ("set_ups", "flows_set_up"), ("labels", "peak_labels")];
        for (column, key) in pairs {
            assert_eq!(replay[key], live.get(column), "{key} and {live:?}");
        }
        assert_eq!(live.get("packets_lost"), 0.0, "{live:?}");
        // A real Redirect takes time, in which a few more packets are routed.
        let ideal = replay["switched_packets"].as_f64().context("replay has this key")?;
        assert!((0.8..=1.0).contains(&(live.get("packets_switched") / ideal)), "{ideal} {live:?}");
    }
    Ok(())
}

#[test]
fn ctrl_c_removes_the_lab_and_keeps_what_was_measured() -> Result<()> {
    let (lab, directory) = (Standing::new("interrupted"), TempDir::new()?);
    let experiment = "seconds = 50\n\
                      udp = [{ from = 'h', to = 'k', packets-per-second = 100 }]\n\
                      event = [{ at = 1.5, stop = 'a' }]\n\
                      command = [{ on = ['k'], run = 'ip -brief address > addresses' }]";
    fs::write(directory.path().join("lab.toml"), format!("{CHAIN}{experiment}"))?;
    let mut command = cutthru(&["lab", "--name", &lab.0, "run", "lab.toml", "--output", "."]);
    let run =
        command.current_dir(&directory).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let has_begun = wait_until("the event", || {
        thread::sleep(Duration::from_millis(50));
        let log = fs::read_to_string(format!("/run/cutthru-lab/{}/a.log", lab.0));
        Ok(log.is_ok_and(|log| log.contains("stopping")))
    });
    kill_process(Pid::from_child(&run), Signal::INT)?;
    let outcome = Outcome::wait(run)?;
    has_begun?;
    assert!(outcome.code == Some(1) && outcome.stderr.contains("is kept"), "{outcome:?}");
    assert_eq!(leftovers(&lab.0)?, [""; 0]);
    let summary = &read_csv(&directory.path().join("summary.csv"))?[0];
    assert!(summary.get("seconds") < 50.0 && summary.get("packets_sent") > 0.0, "{summary:?}");
    assert!(fs::read_to_string(directory.path().join("addresses"))?.contains("198.18.4.2"));
    Ok(())
}

/// Three long flows, and twelve too short for a label. Their ports repeat between pairs of hosts,
/// so only the addresses keep them apart.
fn write_capture(path: &Path) -> Result<()> {
    let mut writer = PcapWriter::new(File::create(path)?)?;
    let link = ethernet::header(Mac([2, 0, 0, 0, 0, 1]), Mac([2, 0, 0, 0, 0, 2]), ethernet::IPV4);
    for tick in 0..100 {
        for flow in 0..if tick < 5 { 15 } else { 3 } {
            let [from, to] = [flow / 2, flow % 2].map(|last| Ipv4Addr::new(192, 0, 2, last + 1));
            let header = ipv4::header(from, to, ipv4::UDP, 64, 100);
            let frame = [&link[..], &header, &[4, 0, 4, 1, 0, 80], &[0; 74]].concat();
            writer.write(Duration::from_millis(25 * tick), &frame, frame.len())?;
        }
    }
    Ok(())
}

/// What a run left in its directory.
#[derive(Debug)]
struct Results {
    directory: TempDir,
    summary: Vec<Row>,
    timeline: Vec<Row>,
}

#[derive(Debug)]
struct Row(BTreeMap<String, String>);

impl Results {
    fn of_example(name: &str, options: &str) -> Result<Self> {
        let file = format!("{}/examples/experiments/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        Self::of(name, file.as_ref(), options)
    }

    fn of(name: &str, file: &Path, options: &str) -> Result<Self> {
        let (lab, directory) = (Standing::new(name), TempDir::new()?);
        let mut command = cutthru(&["lab", "--name", &lab.0, "run", "--parallel", "--output"]);
        command.arg(directory.path()).arg(file).args(options.split_whitespace());
        let printed = Outcome::of(&mut command)?.success();
        assert_eq!(leftovers(&lab.0)?, [""; 0]);
        let summary = read_csv(&directory.path().join("summary.csv"))?;
        assert!(summary.iter().all(|row| printed.contains(&row.0["variant"])), "{printed}");
        Ok(Self { timeline: read_csv(&directory.path().join("timeline.csv"))?, summary, directory })
    }
}

impl Row {
    #[track_caller]
    fn get(&self, column: &str) -> f64 {
        self.0[column].parse().unwrap_or_else(|_| panic!("{column} is no number in {self:?}"))
    }
}

fn read_csv(path: &Path) -> Result<Vec<Row>> {
    let text = fs::read_to_string(path)?;
    let mut lines = text.lines().map(|line| line.split(',').map(str::to_owned));
    let header = lines.next().context("the file is empty")?;
    Ok(lines.map(|cells| Row(header.clone().zip(cells).collect())).collect())
}
