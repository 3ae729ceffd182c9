//! `cutthru replay`, on captures that the tests make.

use std::fs::{self, File};
use std::io::Write;
use std::net::Ipv4Addr;
use std::process::{Command, Output};
use std::time::Duration;

use capture::PcapWriter;
use flate2::{Compression, write::GzEncoder};
use serde_json::{Value, json};
use shim_atm::{Mac, checksum, ethernet, ipv4};
use tempfile::TempDir;

const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const DESTINATION: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 1);
const STATION: Mac = Mac([2, 0, 0, 0, 9, 9]);
const START: Duration = Duration::from_secs(1_000_000_000);
const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

fn datagram(protocol: u8, port: u16, len: usize) -> Vec<u8> {
    let mut datagram = ipv4::header(SOURCE, DESTINATION, protocol, 64, len as u16).to_vec();
    datagram.extend([0x9C, 0x40].into_iter().chain(port.to_be_bytes()));
    datagram.extend((datagram.len()..len).map(|at| at as u8 | 1));
    datagram.truncate(len);
    datagram
}

fn udp(port: u16) -> Vec<u8> {
    datagram(ipv4::UDP, port, 100)
}

/// Keeps the checksum right.
fn edited(mut datagram: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    datagram[at..][..bytes.len()].copy_from_slice(bytes);
    datagram[10..12].fill(0);
    let sum = !checksum::sum(&datagram[..usize::from(datagram[0] & 0x0F) * 4]);
    datagram[10..12].copy_from_slice(&sum.to_be_bytes());
    datagram
}

fn zeroed(mut datagram: Vec<u8>, field: usize) -> Vec<u8> {
    datagram[field..][..2].fill(0);
    datagram
}

fn aged(datagram: &[u8], hops: u8) -> Vec<u8> {
    edited(datagram.to_vec(), 8, &[datagram[8] - hops])
}

/// A directory, and the capture `in.pcap` that is being put together for it.
struct Fixture {
    directory: TempDir,
    writer: PcapWriter<File>,
    time: Duration,
    snap_len: usize,
}

impl Fixture {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let writer = PcapWriter::new(File::create(directory.path().join("in.pcap")).unwrap());
        Self { directory, writer: writer.unwrap(), time: START, snap_len: usize::MAX }
    }

    fn with_flow(packets: usize) -> Self {
        let mut fixture = Self::new();
        fixture.send(&udp(80), packets);
        fixture
    }

    /// Padded, as Ethernet would.
    fn send_frame(&mut self, to: Mac, ether_type: u16, payload: &[u8]) {
        let mut frame = [&ethernet::header(to, STATION, ether_type), payload].concat();
        frame.resize(frame.len().max(60), 0xAA);
        let captured = &frame[..frame.len().min(self.snap_len)];
        self.writer.write(self.time, captured, frame.len()).unwrap();
    }

    fn send(&mut self, datagram: &[u8], times: usize) {
        (0..times).for_each(|_| self.send_frame(STATION, ethernet::IPV4, datagram));
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.directory.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.directory.path().join(name), contents).unwrap();
    }

    /// A last argument of `<FILE` is standard input.
    fn run(&self, args: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cutthru"));
        let (args, input) = args.split_once('<').unwrap_or((args, "/dev/null"));
        command.stdin(File::open(self.directory.path().join(input)).unwrap());
        command.current_dir(&self.directory).arg("replay").args(args.split_whitespace());
        command.output().unwrap()
    }

    fn report(&self, args: &str) -> Value {
        let output = self.run(&format!("--json {args}"));
        assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), ""));
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let skipped = report["skipped"].as_object().unwrap().values();
        let accounted = skipped.chain([&report["forwarded"]]).map(|n| n.as_u64().unwrap());
        assert_eq!(report["packets"], accounted.sum::<u64>());
        report
    }

    fn report_under(&self, config: &str) -> Value {
        self.write("node.toml", config);
        self.report("in.pcap -c node.toml -o out.pcap")
    }

    fn output(&self) -> Vec<(Duration, Vec<u8>)> {
        let mut reader = capture::open(&self.directory.path().join("out.pcap")).unwrap();
        let mut datagrams = Vec::new();
        while let Some(packet) = reader.next_packet().unwrap() {
            assert_eq!(packet.ether_type, Some(ethernet::IPV4));
            datagrams.push((packet.time, packet.payload.to_vec()));
        }
        datagrams
    }

    fn assert_refused(&self, args: &str, status: i32, complaint: &str) {
        let output = self.run(args);
        let message = text(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{args}: {message}");
        assert!(message.contains(complaint), "{args}: {message}");
        assert_eq!(text(&output.stdout), "");
    }
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

#[track_caller]
fn assert_has(report: &Value, expected: Value) {
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&report[key], value, "{key} in {report:#}");
    }
}

#[test]
fn the_ipv4_framing_switches_as_much_and_saves_nothing() {
    let port = "[[port]]\nname = 'a'\nframing = 'ipv4'\ntype0 = true";
    let report = Fixture::with_flow(100).report_under(port);
    assert_has(&report, json!({"switched_packets": 90, "header_bytes_saved": 0}));
}

#[test]
fn a_flow_is_switched_from_the_packet_after_its_tenth_even_in_a_burst() {
    let report = Fixture::with_flow(100).report("in.pcap");
    let expected = json!({
        "packets": 100, "forwarded": 100, "skipped": {}, "bytes": 10_000,
        "switched_packets": 90, "switched_bytes": 9000, "header_bytes_saved": 90 * 12,
        "flows_set_up": 1, "peak_labels": 1, "peak_set_ups_per_second": 1,
    });
    assert_has(&report, expected);
    let flow = json!({"src": "10.0.0.1", "dst_port": 80, "bytes": 10_000, "switched_packets": 90});
    assert_has(&report["largest_flows"][0], flow);
}

#[test]
fn the_report_says_what_switched_means_for_each_length_of_chain() {
    let fixture = Fixture::with_flow(100);
    for (hops, switched, meaning) in [
        (1, 0, "no link to label"),
        (2, 90, "90.0% of packets, 90.0% of bytes: labelled on the link"),
        (3, 90, "cut through at the middle node"),
        (63, 90, "cut through at every inner node of 63"),
    ] {
        let args = format!("in.pcap --hops {hops}");
        let expected = json!({"switched_packets": switched, "flows_set_up": switched / 90});
        assert_has(&fixture.report(&args), expected);
        assert!(text(&fixture.run(&args).stdout).contains(meaning), "{meaning}");
    }
}

#[test]
fn datagrams_come_out_in_order_and_changed_only_in_ttl_and_checksum() {
    let (mut fixture, mut rng, mut sent) =
        (Fixture::new(), fastrand::Rng::with_seed(1), Vec::new());
    for id in 0..3000u16 {
        let protocol = [ipv4::TCP, ipv4::UDP, ipv4::ICMP, ipv4::IFMP][rng.usize(..4)];
        let len = [20, 22, 24, 40, 1500, 9000][rng.usize(..6)];
        let plain = edited(datagram(protocol, rng.u16(52..56), len), 4, &id.to_be_bytes());
        let datagram = match rng.u8(..10) {
            0 => edited(plain, 6, &[0x20, rng.u8(..2)]),
            1 if len >= 24 => edited(plain, 0, &[0x46]),
            _ => plain,
        };
        fixture.time += Duration::from_nanos([0, 0, 1234, 300_000_000][rng.usize(..4)]);
        fixture.send(&datagram, 1);
        sent.push((fixture.time, datagram));
    }
    let configs = [
        "",
        "[policy]\nflow-type = 2\nlifetime = 2",
        "[[port]]\nname = 'a'\ndefault-channel = 'atm'\ntype0 = true",
        "[[port]]\nname = 'a'\nlabels = ['0/33', '0/34']",
    ];
    for (config, hops) in configs.into_iter().flat_map(|c| [1, 2, 5].map(|hops| (c, hops))) {
        fixture.write("node.toml", config);
        let report = fixture.report(&format!("in.pcap -c node.toml -o out.pcap --hops {hops}"));
        assert_eq!(report["switched_packets"] == 0, hops == 1);
        assert_eq!(report, fixture.report(&format!("in.pcap -c node.toml --hops {hops}")));
        let expected: Vec<_> = sent.iter().map(|(time, sent)| (*time, aged(sent, hops))).collect();
        assert!(fixture.output() == expected, "{hops} hops under {config:?}");
    }
}

#[test]
fn each_skipped_packet_has_its_reason() {
    let mut fixture = Fixture::new();
    for ether_type in [0x86DD, 0x0806, 0x88CC, ethernet::LABELLED] {
        fixture.send_frame(STATION, ether_type, &udp(80));
    }
    fixture.send_frame(Mac::BROADCAST, ethernet::IPV4, &edited(udp(80), 16, &[10, 0, 0, 255]));
    let edits: [(usize, &[u8]); 13] = [
        (0, &[0x65]),
        (0, &[0x44]),
        (2, &[0, 19]),
        (2, &[0, 101]),
        (16, &[255; 4]),
        (16, &[224, 0, 0, 5]),
        (16, &[127]),
        (12, &[0]),
        (12, &[240]),
        (8, &[0]),
        (8, &[3]),
        // These two are forwarded.
        (8, &[4]),
        (16, &[10, 0, 0, 255]),
    ];
    edits.into_iter().for_each(|(at, bytes)| fixture.send(&edited(udp(80), at, bytes), 1));
    fixture.send(&zeroed(udp(80), 18), 1);
    fixture.snap_len = 30;
    fixture.send(&udp(80), 1);
    let skipped = json!({
        "ipv6": 1, "arp": 1, "not_ipv4": 2, "broadcast": 2, "malformed": 4, "multicast": 1,
        "martian": 3, "ttl_expired": 2, "bad_checksum": 1, "header_not_captured": 1,
    });
    assert_has(&fixture.report("in.pcap"), json!({"forwarded": 2, "skipped": skipped}));
}

#[test]
fn damaged_headers_are_all_accounted_for() {
    let (mut fixture, mut rng) = (Fixture::new(), fastrand::Rng::with_seed(2));
    for _ in 0..20_000 {
        let mut datagram = zeroed(udp(80), 10);
        for _ in 0..rng.u8(..4) {
            datagram[rng.usize(..24)] = [0, 0x4F, 0xFF, rng.u8(..)][rng.usize(..4)];
        }
        fixture.snap_len = rng.usize(..200);
        fixture.send(&datagram, 1);
    }
    let report = fixture.report_under("[policy]\npackets = 1");
    assert_eq!(report["forwarded"], fixture.output().len());
    assert_has(&report, json!({"packets": 20_000}));
}

#[test]
fn what_offload_left_unfinished_is_forwarded() {
    let tcp = |len| datagram(ipv4::TCP, 80, len);
    let unsized_tcp = |len| edited(tcp(len), 2, &[0, 0]);
    let datagrams =
        [zeroed(tcp(100), 10), tcp(65_535), zeroed(unsized_tcp(3000), 10), unsized_tcp(100_000)];
    let mut fixture = Fixture::new();
    datagrams.iter().for_each(|datagram| fixture.send(datagram, 2));
    let expected = json!({"forwarded": 8, "switched_packets": 7, "bytes": 2 * 168_635});
    assert_has(&fixture.report_under("[policy]\npackets = 1"), expected);
    let expected = datagrams.iter().flat_map(|datagram| vec![(START, aged(datagram, 3)); 2]);
    assert!(fixture.output().into_iter().eq(expected));
}

#[test]
fn a_short_snap_length_is_padded_with_zeros() {
    let mut fixture = Fixture::new();
    fixture.snap_len = 54;
    fixture.send(&udp(80), 20);
    assert_has(&fixture.report_under(""), json!({"bytes": 2000, "switched_bytes": 1000}));
    let mut padded = aged(&udp(80), 3);
    padded[40..].fill(0);
    assert_eq!(fixture.output(), vec![(START, padded); 20]);
}

#[test]
fn wrong_checksums_are_corrected_on_request() {
    let mut fixture = Fixture::new();
    let mut anonymised = udp(80);
    anonymised[10] ^= 0x55;
    fixture.send(&anonymised, 20);
    let report = fixture.report("in.pcap");
    assert_has(&report["warnings"][0], json!({"reason": "bad_checksum", "count": 20}));
    let expected = json!({"forwarded": 20, "switched_packets": 10, "warnings": []});
    assert_has(&fixture.report("in.pcap --ignore-checksums -o out.pcap"), expected);
    assert_eq!(fixture.output(), vec![(START, aged(&udp(80), 3)); 20]);
}

#[test]
fn a_reason_that_takes_more_than_a_tenth_comes_first() {
    let mut fixture = Fixture::with_flow(18);
    let first_line =
        |fixture: &Fixture| text(&fixture.run("in.pcap").stdout).lines().next().unwrap().to_owned();
    fixture.send(&zeroed(udp(80), 18), 2);
    assert!(first_line(&fixture).starts_with("Packets"));
    fixture.send(&zeroed(udp(80), 18), 1);
    let expected = "Warning: 14.3% of the packets (3) were skipped: wrong IP header checksum; \
                    if the capture was anonymised, give --ignore-checksums";
    assert_eq!(first_line(&fixture), expected);
}

#[test]
fn ports_that_were_cut_off_are_a_warning() {
    let no_ports = "policy = {flow-type = 2, never-ports = []}";
    for (snap_len, config, warned) in
        [(34, "", true), (37, "", true), (38, "", false), (34, no_ports, false)]
    {
        let mut fixture = Fixture::new();
        fixture.snap_len = snap_len;
        (1000..1020).for_each(|port| fixture.send(&udp(port), 1));
        fixture.send(&datagram(ipv4::ICMP, 0, 100), 1);
        let warning = &fixture.report_under(config)["warnings"][0];
        assert_eq!(warning["reason"] == "ports_not_captured" && warning["count"] == 20, warned);
        assert_eq!(text(&fixture.run("in.pcap -c node.toml").stdout).contains("snap"), warned);
    }
}

#[test]
fn a_detector_that_overflows_is_a_warning_and_its_remedy_works() {
    let mut fixture = Fixture::new();
    for port in (1000..3000).cycle().take(2 * 2000) {
        fixture.send(&udp(port), 1);
    }
    let report = fixture.report_under("max-flows = 500\npolicy.packets = 2");
    assert!(report["candidates_evicted"].as_u64().unwrap() > 1000);
    let expected = json!({"reason": "candidates_evicted", "count": report["candidates_evicted"]});
    assert_has(&report["warnings"][0], expected);
    assert!(text(&fixture.run("in.pcap -c node.toml").stdout).contains("raise `max-flows`"));
    let expected = json!({"flows_set_up": 2000, "candidates_evicted": 0, "warnings": []});
    assert_has(&fixture.report_under("max-flows = 20000\npolicy.packets = 2"), expected);
}

#[test]
fn the_configuration_decides_what_is_switched() {
    let mut fixture = Fixture::new();
    for port in [53, 80, 443] {
        fixture.send(&udp(port), 30);
    }
    fixture.send(&edited(udp(80), 16, &[239, 1, 1, 1]), 30);
    let multicast = "port = [{name = 'a'}, {name = 'b'}]\n\
                     multicast = [{group = '239.1.1.1', from = 'a', to = ['b']}]";
    for (config, switched, set_ups, runs_short) in [
        ("", 40, 2, false),
        ("policy.packets = 25", 10, 2, false),
        ("policy.never-ports = []", 60, 3, false),
        ("policy.always-ports = [80]", 49, 2, false),
        ("policy.flow-type = 2", 50, 1, false),
        ("max-flows = 1", 20, 1, true),
        ("port = [{name = 'a', labels = ['0/33', '0/33']}]", 20, 1, true),
        (multicast, 60, 3, false),
    ] {
        let report = fixture.report_under(config);
        assert_has(&report, json!({"switched_packets": switched, "flows_set_up": set_ups}));
        assert_eq!(report["label_shortages"] != 0, runs_short, "{config}");
    }
}

#[test]
fn labels_and_counts_follow_the_captures_time() {
    let mut fixture = Fixture::new();
    for _ in 0..100 {
        fixture.send(&udp(80), 1);
        fixture.time += Duration::from_secs(2);
    }
    for _ in 0..20 {
        fixture.send(&udp(81), 1);
        fixture.time += Duration::from_secs(10);
    }
    fixture.send(&udp(82), 11);
    // The first flow keeps its label until it stops, and the second is too slow to earn one.
    let expected = json!({
        "switched_packets": 91, "flows_set_up": 2, "peak_labels": 1,
        "seconds": 400.0, "set_ups_per_second": 0.005,
    });
    assert_has(&fixture.report("in.pcap"), expected);
}

#[test]
fn labels_outlive_a_step_back_but_not_a_jump_ahead() {
    let mut fixture = Fixture::new();
    for time in [START, START - YEAR, START + 5 * YEAR, START + 50 * YEAR] {
        fixture.time = time;
        fixture.send(&udp(80), 20);
    }
    assert_has(&fixture.report_under(""), json!({"switched_packets": 50, "flows_set_up": 3}));
    assert_eq!(fixture.output()[20].0, START - YEAR);
}

#[test]
fn a_flow_is_switched_after_a_pause_of_any_length() {
    let mut fixture = Fixture::new();
    for tenths in 1..200 {
        fixture.time += Duration::from_millis(100 * tenths);
        fixture.send(&udp(1000 + tenths as u16), 11);
    }
    assert_has(&fixture.report_under("policy.lifetime = 1"), json!({"switched_packets": 199}));
}

#[test]
fn the_plot_and_its_points_come_from_one_pass_over_standard_input() {
    let fixture = Fixture::with_flow(100);
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(&fixture.read("in.pcap")).unwrap();
    fixture.write("in.gz", gzip.finish().unwrap());
    fixture.write("plot.svg", "x".repeat(100_000));
    let report = fixture.report("- --plot plot.svg <in.gz");
    let sweep = report["sweep"].as_array().unwrap();
    assert_eq!(sweep.len(), 9);
    for point in sweep {
        let threshold = point["threshold"].as_u64().unwrap();
        let (switched, labels) = (100u64.saturating_sub(threshold), u64::from(threshold <= 100));
        assert_has(point, json!({"switched_packets": switched, "peak_labels": labels}));
    }
    let svg = fixture.read("plot.svg");
    assert!(text(&svg).starts_with("<svg") && text(&svg).ends_with("</svg>\n"));
    assert!(text(&svg).contains("Standard input: 100 packets forwarded"));
}

#[test]
fn a_capture_without_packets_has_a_report_and_a_plot() {
    let expected = json!({"packets": 0, "set_ups_per_second": 0.0, "largest_flows": []});
    assert_has(&Fixture::new().report("in.pcap --plot plot.svg"), expected);
}

#[test]
fn a_capture_that_ends_badly_is_reported_as_far_as_it_goes() {
    let fixture = Fixture::with_flow(20);
    let whole = fixture.read("in.pcap");
    fixture.write("short.pcap", &whole[..whole.len() - 1]);
    fixture.write("damaged.pcap", [&whole[..], &[0xFF; 16]].concat());
    for (file, status, complaint, packets) in
        [("short.pcap", 0, "warning: the capture is cut", 19), ("damaged.pcap", 1, "damaged", 20)]
    {
        let output = fixture.run(&format!("{file} --json -o out.pcap"));
        assert_eq!(output.status.code(), Some(status));
        assert!(text(&output.stderr).contains(complaint));
        assert_has(&serde_json::from_slice(&output.stdout).unwrap(), json!({"packets": packets}));
        assert_eq!(fixture.output().len(), packets);
    }
}

#[test]
fn nothing_that_is_read_is_overwritten() {
    let fixture = Fixture::with_flow(20);
    let (capture, directory) = (fixture.read("in.pcap"), fixture.directory.path());
    fs::hard_link(directory.join("in.pcap"), directory.join("hard")).unwrap();
    std::os::unix::fs::symlink("in.pcap", directory.join("soft")).unwrap();
    fixture.write("node.toml", "# mine");
    for args in
        ["in.pcap -o ./in.pcap", "in.pcap -o hard", "in.pcap --plot soft", "- -o hard <soft"]
    {
        fixture.assert_refused(args, 2, "is the capture that is being read");
    }
    fixture.assert_refused("in.pcap -c node.toml -o node.toml", 2, "is the configuration");
    fixture.assert_refused("in.pcap -o node.toml --plot node.toml", 2, "already being written");
    fixture.assert_refused("in.pcap -o -", 2, "is where the report goes");
    fixture.assert_refused("missing.pcap -o in.pcap", 1, "cannot read missing.pcap");
    assert_eq!((fixture.read("in.pcap"), text(&fixture.read("node.toml"))), (capture, "# mine"));
}

#[test]
fn bad_arguments_and_failed_writes_are_named() {
    let fixture = Fixture::with_flow(20);
    fixture.write("node.toml", "[policy]\npacket = 3");
    fixture.assert_refused("in.pcap -c node.toml", 2, "node.toml:2");
    fixture.assert_refused("in.pcap --hops 0", 2, "1..=64");
    fixture.assert_refused("in.pcap --hops 1 --plot plot.svg", 2, "give --hops 2 or more");
    fixture.assert_refused("in.pcap --plot plot.PNG", 2, "writes SVG, not PNG");
    assert!(!fixture.directory.path().join("plot.PNG").exists());
    fixture.assert_refused("node.toml", 1, "it is not a capture");
    fixture.assert_refused("in.pcap --plot nowhere/plot.svg", 1, "cannot write nowhere/plot.svg");
    fixture.assert_refused("in.pcap -o /dev/full", 1, "cannot write /dev/full");
}
