//! `cutthru decode` and the Wireshark dissector, on the same captures. These tests need tshark.

use std::io::Write;
use std::net::Ipv4Addr;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use capture::decode::Decoder;
use capture::{Direction, Packet, PcapWriter, PcapngWriter};
use serde_json::{Value, json};
use shim_atm::{FlowId, Mac, checksum, ethernet, ipv4};
use tempfile::NamedTempFile;

/// Frames go from A to B, so it is B that sends the Redirects. C shares their LAN.
const A: u8 = 1;
const B: u8 = 2;
const C: u8 = 3;

const TCP_FLOW: &str = "45004006 c0a80001 c0a800c7 9c400050";
const OTHER_TCP_FLOW: &str = "45004006 c0a80001 c0a800c7 9c410050";
/// The rest of a TCP header, after the ports, and two bytes of data.
const SEGMENT: &str = "00000064 00000001 5010ffff 00000000 6869";
const DATAGRAM: &str = "45000020 00004000 4011b8b4 c0a80001 c0a800c7 03e807d0 000c0000 70696e67";
const FEC: &str = "01000007 020001 18 0a0102";

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

fn address(node: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, node)
}

/// Padded, as Ethernet would.
fn frame(from: u8, to: u8, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    let mac = |node| Mac([2, 0, 0, 0, 0, node]);
    let mut frame = [&ethernet::header(mac(to), mac(from), ether_type), payload].concat();
    frame.resize(frame.len().max(60), 0);
    frame
}

/// Fills in the checksum of an IFMP or FANP message.
fn control(from: u8, to: u8, protocol: u8, message: &str) -> Vec<u8> {
    let mut message = hex(message);
    let len = message.len() as u16;
    let pseudo = checksum::pseudo_header(address(from), address(to), protocol, len);
    let pseudo = if protocol == ipv4::IFMP { pseudo } else { 0 };
    let sum = !checksum::add(pseudo, checksum::sum(&message));
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    let header = ipv4::header(address(from), address(to), protocol, 1, 20 + len);
    frame(from, to, ethernet::IPV4, &[&header[..], &message].concat())
}

/// A node's instance is its number, until it restarts.
fn redirection(from: u8, to: u8, op: u8, body: &str) -> Vec<u8> {
    control(from, to, ipv4::IFMP, &format!("01{op:02x}0000 {from:08x} {to:08x} 00000007 {body}"))
}

fn adjacency(from: u8, to: u8, op: u8, instance: u32) -> Vec<u8> {
    let rest = format!("00000000 00000000 00000000 00000001 0a0000{from:02x}");
    control(from, to, ipv4::IFMP, &format!("01{op:02x}0000 {instance:08x} {rest}"))
}

/// Binds 0/33 for a minute.
fn redirect(flow: &str) -> Vec<u8> {
    redirection(B, A, 4, &format!("0104003c 00000021 {flow}"))
}

fn labelled(payload: &str) -> Vec<u8> {
    frame(A, B, ethernet::LABELLED, &hex(payload))
}

fn mpls(payload: &str) -> Vec<u8> {
    frame(A, B, ethernet::MPLS, &hex(payload))
}

fn type1() -> String {
    format!("00000021 002a 0000 4000 f8b5 {SEGMENT}")
}

/// One frame of every kind.
fn tour() -> Vec<Vec<u8>> {
    let type2 = "0203003c 00010022 45004000 c0a80001 c0a800c7";
    let elements =
        format!("0104003c 00000021 {TCP_FLOW} 0900003c 00000030 {type2} 0000003c 00000023");
    let loss = |first: &str, counters: [u64; 4]| {
        let counters = counters.map(|counter| format!("{counter:016x}")).concat();
        format!("0000d101 1000000a {first} 81000000 00000140 0000000000000001 {counters}")
    };
    vec![
        adjacency(A, B, 0, 1),
        redirection(B, A, 4, &elements),
        labelled(&type1()),
        labelled("00010022 0000 0020 0000 4000 0011 f8b4 03e807d0 000c0000 70696e67"),
        labelled(&format!("00000023 {DATAGRAM}")),
        labelled(&format!("0000000f aaaa03000000 0800 {DATAGRAM}")),
        mpls(&format!("003e81ff {}", type1())),
        mpls(&format!("003e81ff {DATAGRAM}")),
        labelled("00000021 002a 0000 4000 1234"),
        redirection(B, A, 5, &format!("01040000 00000021 {TCP_FLOW}")),
        redirection(A, B, 7, "00000021 0fffffff"),
        redirection(A, B, 8, "02000009"),
        control(A, B, ipv4::FANP, "02020000 00000005 00000000 02050004 03ff000c 00000021 000000ff"),
        mpls(&format!("0000d101 10007ff8 0801001f 00000141 00012c02 003e8600 003e9600 {FEC}")),
        mpls(&format!("003e80ff {} 0411 0100 003e8000 {FEC}", loss("00000047", [90, 0, 0, 0]))),
        mpls(&loss("08010034", [0, 0, 90, 88])),
        frame(A, B, 0x0806, &hex("0001 0800 0604 0001")),
    ]
}

/// The IPv4 framing, written out by hand: both Flow Types, the default channel, a marked frame, a
/// later fragment, and ports that contradict the binding. The first comes before any IFMP.
fn ipv4_tour() -> Vec<Vec<u8>> {
    let framed = |body: &str| frame(A, B, ethernet::IPV4, &hex(body));
    let type1 = |ports| format!("4500002a 00004000 01fdf8b5 f0000021 e165ae9a {ports} {SEGMENT}");
    let type2 = "01fdf8b4 f0010022 e111aef7 03e807d0 000c0000 70696e67";
    let elements =
        format!("0104003c 00000021 {TCP_FLOW} 0203003c 00010022 45004000 c0a80001 c0a800c7");
    vec![
        framed(&type1("9c400050")),
        redirection(B, A, 4, &elements),
        framed(&type1("9c400050")),
        framed(&format!("45000020 00004000 {type2}")),
        framed(&format!(
            "4500003c 00000000 01fde7b5 f000000f e1000000 aaaa03000000 0800 {DATAGRAM}"
        )),
        mpls(&format!("003e81ff {}", type1("9c400050"))),
        framed(&format!("45000020 3fff0001 {type2}")),
        framed(&type1("9c410050")),
    ]
}

/// Each frame at its time in seconds, cut to `snap_len`.
fn timed_capture(frames: &[(u64, Vec<u8>)], snap_len: usize) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    let mut writer = PcapWriter::new(file.as_file()).unwrap();
    for (time, frame) in frames {
        let captured = &frame[..frame.len().min(snap_len)];
        writer.write(Duration::from_secs(*time), captured, frame.len()).unwrap();
    }
    file
}

fn capture(frames: Vec<Vec<u8>>) -> NamedTempFile {
    timed_capture(&frames.into_iter().map(|frame| (0, frame)).collect::<Vec<_>>(), usize::MAX)
}

fn cutthru_decode() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cutthru"));
    command.arg("decode");
    command
}

fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn decode(file: &NamedTempFile, options: &[&str]) -> String {
    stdout(cutthru_decode().arg(file.path()).args(options).output().unwrap())
}

/// A line for each frame that matches `filter`, with the values of those `fields` that it has.
fn tshark(file: &NamedTempFile, options: &[&str], filter: &str, fields: &str) -> Vec<String> {
    let script =
        concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/packaging/wireshark/cutthru.lua");
    // An empty home keeps the user's own preferences and plugins out.
    let home = tempfile::tempdir().unwrap();
    let mut command = Command::new("tshark");
    command.env("HOME", home.path()).env_remove("XDG_CONFIG_HOME").args(["-X", script]);
    command.arg("-r").arg(file.path()).args(options).args(["-Y", filter, "-T", "fields"]);
    command.args(fields.split(' ').flat_map(|field| ["-e", field]));
    let text = stdout(command.output().expect("this test needs tshark; install it"));
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn decode_describes_every_kind_of_frame() {
    let expected = "\
IFMP 10.0.0.1 > 10.0.0.2 SYN, instance 1, peer 0.0.0.0 instance 0 next 0, interval 1 s
IFMP 10.0.0.2 > 10.0.0.1 Redirect, sequence 7, instance 2, peer instance 1
    label 0/33 type 1: tcp 192.168.0.1:40000 > 192.168.0.199:80 ttl 64, for 60 s
    label 1/34 type 2: 192.168.0.1 > 192.168.0.199 ttl 64, for 60 s
    label 0/35 type 0: all IPv4, for 60 s
    unknown flow type 9
    invalid elements: 1
label 0/33 type 1: tcp 192.168.0.1:40000 > 192.168.0.199:80 ttl 64, 42 bytes
label 1/34 type 2: udp 192.168.0.1:1000 > 192.168.0.199:2000 ttl 64, 32 bytes
label 0/35 type 0: udp 192.168.0.1:1000 > 192.168.0.199:2000 ttl 64, 32 bytes
label 0/15: udp 192.168.0.1:1000 > 192.168.0.199:2000 ttl 64, 32 bytes
SFL 1000, label 0/33 type 1: tcp 192.168.0.1:40000 > 192.168.0.199:80 ttl 64, 42 bytes
SFL 1000, udp 192.168.0.1:1000 > 192.168.0.199:2000 ttl 64, 32 bytes
label 0/33 type 1: the header checksum does not fit its binding, \
tcp 192.168.0.1:40000 > 192.168.0.199:80 ttl 64
IFMP 10.0.0.2 > 10.0.0.1 Reclaim, sequence 7, instance 2, peer instance 1
    label 0/33 type 1: tcp 192.168.0.1:40000 > 192.168.0.199:80 ttl 64
IFMP 10.0.0.1 > 10.0.0.2 Label Range, sequence 7, instance 1, peer instance 2
    labels 0/33-4095/65535
IFMP 10.0.0.1 > 10.0.0.2 Error, sequence 7, instance 1, peer instance 2
    bad flow type 9
FANP 10.0.0.1 > 10.0.0.2 INIT, sender ID 5, receiver ID 0
    capabilities DC,bidirectional
    VCID range 0/33-0/255
SFL control Grant, session 5, batch 1, 10.1.2.0/24, for 300 s
    SFL 1000, requested, allocated
    SFL 1001, requested, allocated
SFL 1000, loss query, session 5, in-band response requested: 90 packets sent
    SFL 1000, batch 1, index 0, 10.1.2.0/24
loss response, session 5, success: 90 packets sent, 88 received
ARP, 46 bytes";
    let text = decode(&capture(tour()), &[]);
    assert!(text.starts_with("    1   0.000000  IFMP"), "{text}");
    assert_eq!(text.lines().map(|line| &line[18..]).collect::<Vec<_>>().join("\n"), expected);
}

#[test]
fn wireshark_rebuilds_datagrams_and_goes_on_into_tcp_and_udp() {
    let fields = "frame.number cutthru.label cutthru.redirect sfl.label ip.src ip.ttl ip.len \
                  ip.checksum.status tcp.srcport tcp.seq_raw tcp.payload udp.dstport udp.payload";
    let expected = [
        "3 0/33 2 192.168.0.1 64 42 1 40000 100 6869",
        "4 1/34 2 192.168.0.1 64 32 1 2000 70696e67",
        "5 0/35 2 192.168.0.1 64 32 1 2000 70696e67",
        "6 0/15 192.168.0.1 64 32 1 2000 70696e67",
        "7 0/33 2 1000 192.168.0.1 64 42 1 40000 100 6869",
        "8 1000 192.168.0.1 64 32 1 2000 70696e67",
    ];
    let options = ["-o", "ip.check_checksum:TRUE"];
    assert_eq!(tshark(&capture(tour()), &options, "tcp || udp", fields), expected);
}

#[test]
fn both_decoders_know_the_ipv4_framing() {
    let file = capture(ipv4_tour());
    let tcp = "tcp 192.168.0.1:40000 > 192.168.0.199:80 ttl 64";
    let udp = "udp 192.168.0.1:1000 > 192.168.0.199:2000 ttl 64, 32 bytes";
    let expected = format!(
        "IPv4-framed label 0/33: no binding known, 46 bytes
IPv4-framed label 0/33 type 1: {tcp}, 42 bytes
IPv4-framed label 1/34 type 2: {udp}
IPv4-framed label 0/15: {udp}
SFL 1000, IPv4-framed label 0/33 type 1: {tcp}, 42 bytes
IPv4-framed label 1/34 type 2: udp 192.168.0.1 > 192.168.0.199 ttl 64, 32 bytes, a fragment
IPv4-framed label 0/33 type 1: the header checksum does not fit its binding, {tcp}"
    );
    let text = decode(&file, &[]);
    let lines = text.lines().filter(|line| line.contains("framed")).map(|line| &line[18..]);
    assert_eq!(lines.collect::<Vec<_>>().join("\n"), expected);

    let fields = "frame.number cutthru.label sfl.label ip.ttl ip.checksum.status tcp.payload \
                  udp.payload";
    let expected = [
        "3 0/33 64 1 6869",
        "4 1/34 64 1 70696e67",
        "5 0/15 64 1 70696e67",
        "6 0/33 1000 64 1 6869",
        "7 1/34 64 1",
    ];
    let filter = r#"cutthru.framing == "ipv4" && ip.src == 192.168.0.1"#;
    assert_eq!(tshark(&file, &["-2", "-o", "ip.check_checksum:TRUE"], filter, fields), expected);
    let doubtful = "cutthru.unbound || cutthru.mismatch || _ws.lua.error";
    assert_eq!(tshark(&file, &[], doubtful, "frame.number cutthru.label"), ["1 0/33", "8 0/33"]);
}

#[test]
fn json_gives_an_object_for_each_frame() {
    let text = decode(&capture([tour(), ipv4_tour()].concat()), &["--json"]);
    let rows: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let kinds: Vec<_> = rows[..17].iter().map(|row| row["kind"].as_str().unwrap()).collect();
    assert_eq!(
        kinds.join(" "),
        "ifmp ifmp ipv4 ipv4 ipv4 ipv4 ipv4 ipv4 other ifmp ifmp ifmp fanp sfl loss loss arp"
    );
    let pick = |row: &Value, keys: &str| Value::from_iter(keys.split(' ').map(|k| row[k].clone()));
    let keys = "number sfl framing label type src protocol src_port dst_port ttl bytes";
    assert_eq!(
        [6, 7, 20].map(|index| pick(&rows[index], keys)),
        [
            json!([7, 1000, "88b5", "0/33", 1, "192.168.0.1", 6, 40000, 80, 64, 42]),
            json!([8, 1000, null, null, null, "192.168.0.1", 17, 1000, 2000, 64, 32]),
            json!([21, null, "ipv4", "1/34", 2, "192.168.0.1", 17, 1000, 2000, 64, 32]),
        ]
    );
    assert_eq!(pick(&rows[1], "message src_mac"), json!(["Redirect", "02:00:00:00:00:02"]));
    let element = pick(&rows[1]["elements"][0], "label type dst_port lifetime");
    assert_eq!(element, json!(["0/33", 1, 80, 60]));
}

#[test]
fn replay_restores_the_datagrams_of_both_framings() {
    let replay = |frames| {
        let (file, mut command) = (capture(frames), Command::new(env!("CARGO_BIN_EXE_cutthru")));
        let text = stdout(command.args(["replay", "--json"]).arg(file.path()).output().unwrap());
        let report: Value = serde_json::from_str(&text).unwrap();
        json!([report["forwarded"], report["bytes"]])
    };
    assert_eq!(replay(tour()), json!([6, 2 * 42 + 4 * 32]));
    assert_eq!(replay(ipv4_tour()), json!([5, 2 * 42 + 3 * 32]));
}

#[test]
fn wireshark_has_fields_for_every_control_message() {
    let fields = "frame.number ifmp.op ifmp.address ifmp.label ifmp.srcport ifmp.max_label \
                  ifmp.parameter fanp.op fanp.bidirectional fanp.max_vcid sfl.response sfl.session \
                  sfl.label sfl.fec mpls_pm.counter4";
    let expected = [
        "1 0 10.0.0.1",
        "2 4 0/33,0/48,1/34,0/35 40000",
        "10 5 0/33 40000",
        "11 7 4095/65535",
        "12 8 9",
        "13 2 1 0/255",
        "14 0x01 5 1000,1001 10.1.2.0/24",
        "15 1000 10.1.2.0/24 0",
        "16 88",
    ];
    let file = capture(tour());
    // Wireshark's releases differ in how they print a flag.
    let found = tshark(&file, &[], "ifmp || fanp || pwach", fields).join("\n").replace("True", "1");
    assert_eq!(found, expected.join("\n"));
    let faults = "ifmp.malformed || ifmp.bad_checksum || fanp.malformed || fanp.bad_checksum \
                  || sfl.malformed || cutthru.malformed || cutthru.mismatch || _ws.lua.error";
    assert_eq!(tshark(&file, &[], faults, "frame.number"), ["2", "9"]);
}

/// Checks the TCP source port that each labelled frame is given, if any: by `decode`, and by
/// Wireshark in one pass and in two.
fn assert_ports(file: &NamedTempFile, expected: &[&str]) {
    let text = decode(file, &[]);
    let frames = text.lines().filter(|line| line.contains("label") && line.contains("bytes"));
    let ports = frames.map(|line| line.split_once("0.1:").map_or("", |(_, rest)| &rest[..5]));
    assert_eq!(ports.collect::<Vec<_>>(), expected, "{text}");
    for passes in [&[][..], &["-2"]] {
        assert_eq!(tshark(file, passes, "cutthru", "tcp.srcport"), expected, "{passes:?}");
    }
}

#[test]
fn bindings_come_and_go_as_ifmp_says() {
    let data = || labelled(&type1());
    let between = |from, to| frame(from, to, ethernet::LABELLED, &hex(&type1()));
    let release =
        |from, to, op, flow| redirection(from, to, op, &format!("01040000 00000021 {flow}"));
    let mut damaged = redirect(TCP_FLOW);
    damaged[36] ^= 1;
    // At each time, a message, then a labelled frame and the port that it must be given.
    let story = [
        (0, damaged, data(), ""),
        (0, redirect(TCP_FLOW), data(), "40000"),
        (0, adjacency(A, B, 3, 1), between(B, A), ""),
        (0, adjacency(B, A, 3, 2), between(A, C), ""),
        (0, adjacency(C, A, 0, 9), between(C, B), ""),
        (0, adjacency(A, C, 2, 9), data(), "40000"),
        (1, release(B, A, 5, TCP_FLOW), data(), "40000"),
        (1, release(A, B, 6, OTHER_TCP_FLOW), data(), "40000"),
        (1, release(A, B, 6, TCP_FLOW), data(), ""),
        (2, redirect(TCP_FLOW), data(), "40000"),
        (3, redirect(OTHER_TCP_FLOW), data(), "40001"),
        (50, redirect(OTHER_TCP_FLOW), data(), "40001"),
        (110, adjacency(A, B, 3, 1), data(), "40001"),
        (120, adjacency(A, B, 3, 1), data(), ""),
        (121, redirect(TCP_FLOW), data(), "40000"),
        (122, adjacency(A, B, 0, 7), data(), ""),
        (123, redirect(TCP_FLOW), data(), "40000"),
        (124, adjacency(B, A, 0, 8), data(), ""),
    ];
    let ports: Vec<_> = story.iter().map(|step| step.3).collect();
    let frames = story.into_iter().flat_map(|(time, first, next, _)| [(time, first), (time, next)]);
    assert_ports(&timed_capture(&frames.collect::<Vec<_>>(), usize::MAX), &ports);
}

#[test]
fn bindings_are_learnt_without_destination_macs() {
    let cook =
        |frame: Vec<u8>| [&hex("0000 0001 0006"), &frame[6..12], &[0, 0], &frame[12..]].concat();
    let frames = [adjacency(A, B, 3, 1), redirect(TCP_FLOW), labelled(&type1())];
    let file = capture(frames.map(cook).into());
    let mut bytes = std::fs::read(&file).unwrap();
    let order = if bytes[0] == 0xA1 { u32::to_be_bytes } else { u32::to_le_bytes };
    bytes[20..24].copy_from_slice(&order(113));
    std::fs::write(&file, bytes).unwrap();
    assert_ports(&file, &["40000"]);
}

#[test]
fn wireshark_learns_bindings_while_it_resolves_names() {
    let mut hosts = NamedTempFile::new().unwrap();
    writeln!(hosts, "10.0.0.1 edge1\n10.0.0.2 core").unwrap();
    let options = ["-N", "mn", "-H", hosts.path().to_str().unwrap()];
    let file = capture(vec![redirect(TCP_FLOW), labelled(&type1())]);
    let found = tshark(&file, &options, "frame", "ip.src_host tcp.srcport");
    assert_eq!(found, ["core", "192.168.0.1 40000"]);
}

#[test]
fn a_short_snap_length_keeps_the_length_of_the_segment() {
    let long = labelled(&format!("00000021 0412 0000 4000 f4cd {SEGMENT} {}", "00".repeat(1000)));
    let file = timed_capture(&[(0, redirect(TCP_FLOW)), (0, long)], 96);
    assert!(decode(&file, &[]).ends_with(":80 ttl 64, 1042 bytes\n"));
    assert_eq!(tshark(&file, &[], "cutthru.padded", "tcp.len"), ["1002"]);
}

#[test]
fn the_sfl_channel_type_can_be_changed() {
    let request = format!("0000d101 10000060 0000001b 00000140 00012c01 00000400 {FEC}");
    let file = capture(vec![mpls(&request)]);
    assert!(decode(&file, &[]).contains("associated channel 0x0060"));
    assert!(decode(&file, &["--sfl-channel-type", "0x60"]).contains("SFL control Request"));
    assert_eq!(tshark(&file, &["-o", "sfl.channel_type:96"], "sfl", "sfl.lifetime"), ["300"]);
    let refused = cutthru_decode().args(["-", "--sfl-channel-type", "65536"]).output().unwrap();
    assert_eq!(refused.status.code(), Some(2));
}

#[test]
fn wireshark_still_knows_a_pseudowire() {
    let inner = format!("0002b3000005 0002b3000006 0800 {DATAGRAM}");
    let file = capture(vec![mpls(&format!("003e81ff 00000021 {inner}"))]);
    assert_eq!(tshark(&file, &[], "!cutthru", "mpls.label udp.dstport"), ["1000 2000"]);
}

#[test]
fn damaged_frames_upset_neither_decoder() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut frames = Vec::new();
    for frame in [tour(), ipv4_tour()].concat() {
        frames.extend((0..frame.len()).map(|len| frame[..len].to_vec()));
        for _ in 0..200 {
            let mut damaged = frame.clone();
            damaged[random.usize(12..frame.len())] = [0, 0xFF, random.u8(..)][random.usize(..3)];
            frames.push(damaged);
        }
    }
    let count = frames.len();
    let file = capture(frames);
    assert_eq!(decode(&file, &[]).matches("0.000000").count(), count);
    assert_eq!(tshark(&file, &[], "_ws.lua.error", "frame.number _ws.expert.message"), [""; 0]);
}

#[test]
fn pcapng_carries_interface_direction_and_comment() {
    let file = NamedTempFile::new().unwrap();
    let mut writer = PcapngWriter::new(file.as_file()).unwrap();
    let arp = frame(A, B, 0x0806, &[]);
    writer.write("eth1", Direction::In, Duration::from_millis(1500), &arp, 60, "why").unwrap();
    writer.write("\x1b[2J", Direction::Out, Duration::from_secs(1), &arp, 60, "").unwrap();
    let fields = "frame.interface_name frame.packet_flags_direction frame.comment frame.time_epoch";
    assert_eq!(
        tshark(&file, &[], "frame.number == 1", fields),
        ["eth1 0x00000001 why 1.500000000"]
    );
    let link = "02:00:00:00:00:01 > 02:00:00:00:00:02 ARP, 46 bytes";
    let expected =
        format!("    1   0.000000  eth1 in  {link}\n    2  -0.500000  \\u{{1b}}[2J out {link}\n");
    assert_eq!(decode(&file, &["--macs"]), expected);
}

#[test]
fn standard_input_that_is_cut_short_gets_a_warning() {
    let bytes = std::fs::read(capture(tour())).unwrap();
    let mut command = cutthru_decode();
    command.arg("-").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(&bytes[..bytes.len() - 1]).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.stderr, b"cutthru: warning: the capture is cut short after packet 16\n");
    assert!(stdout(output).ends_with("88 received\n"));
}

#[test]
fn a_bad_file_gets_one_line() {
    let output = cutthru_decode().arg("Cargo.toml").output().unwrap();
    let complaint = "cutthru: cannot read Cargo.toml: it is not a capture; \
                     give a pcap or pcapng file, plain or compressed\n";
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(1), complaint.as_bytes()));
}

#[test]
fn a_caller_can_supply_the_binding() {
    let flow = FlowId::parse(shim_atm::FlowType::Type1, &hex(TCP_FLOW));
    let words = Decoder::default().describe_as(&Packet::ethernet(&labelled(&type1()), 0), flow);
    assert_eq!(
        words,
        "label 0/33 type 1: tcp 192.168.0.1:40000 > 192.168.0.199:80 ttl 64, 42 bytes"
    );
}

#[test]
fn an_assumed_binding_holds_until_a_redirect_replaces_it() {
    let flow = FlowId::parse(shim_atm::FlowType::Type1, &hex(TCP_FLOW)).unwrap();
    let [a, b] = [A, B].map(|node| Mac([2, 0, 0, 0, 0, node]));
    let mut decoder = Decoder::default();
    decoder.assume(a, b, shim_atm::Label::from_bits(33), flow);
    let mut describe = |frame: Vec<u8>| decoder.describe(&Packet::ethernet(&frame, 0));
    assert!(describe(labelled(&type1())).contains(":40000 >"));
    describe(redirect(OTHER_TCP_FLOW));
    assert!(describe(labelled(&type1())).contains(":40001 >"));
}
