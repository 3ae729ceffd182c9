//! Captures as they are published: their link layers, their compression, and the formats that are
//! refused. These tests need tshark, which is the reference, and the five compressors.

use std::fs;
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::TempDir;

const DATAGRAM: &str = "45000020 00004000 4011b8b4 c0a80001 c0a800c7 03e807d0 000c0000 70696e67";
const IN_WORDS: &str = "udp 192.168.0.1:1000 > 192.168.0.199:2000 ttl 64, 32 bytes";

/// The pieces that the frames below are written with.
const PIECES: [(&str, &str); 8] = [
    ("IP", DATAGRAM),
    ("MACS", "0002b3000005 0002b3000006"),
    ("SNAP", "aaaa03 000000"),
    ("LABEL", "00010040"),
    ("BOTTOM", "00011140"),
    ("WIFI", "0000 020000000001 020000000002 020000000003 1000"),
    ("RADIOTAP", "00000a00 06000000 0002"),
    ("SUBFRAME", "020000000001 020000000002 0028 aaaa03 000000 0800"),
];

/// By link type, frames that hold one datagram each.
const FRAMES: &[(u32, &[&str])] = &[
    (
        1,
        &[
            "MACS 8864 1100 0001 0022 0021 IP",
            "MACS 8864 1100 0001 0021 21 IP",
            "MACS 88a8 0005 8100 0006 8864 1100 0001 0022 0021 IP",
            "MACS 8864 1100 0001 0026 0281 BOTTOM IP",
            "MACS 8847 BOTTOM IP",
            "MACS 8848 BOTTOM IP",
            "MACS 8100 0005 8847 LABEL LABEL BOTTOM IP",
            "MACS 8847 00000140 IP",
            "MACS 8847 LABEL BOTTOM 00000000 MACS 8100 0005 0800 IP",
            "MACS 8847 BOTTOM 00000000 MACS 8864 1100 0001 0022 0021 IP",
            "MACS 8847 BOTTOM 00000000 MACS 8847 BOTTOM IP",
            "MACS 8847 BOTTOM MACS 0800 IP",
            "MACS 0028 SNAP 0800 IP",
            "MACS 8100 0005 0028 SNAP 0800 IP",
            "MACS 002c SNAP 8100 0005 0800 IP",
            "MACS 002c SNAP 8847 BOTTOM IP",
            "MACS 0023 060603 IP",
            "MACS 88e7 00000001 MACS 0800 IP",
            "MACS 8926 80010002 0800 IP",
            "MACS 8926 80010002 8100 0005 0800 IP",
            "MACS 8100 0005 8909 0101 0001 0007 0800 IP",
            "MACS 893f 0000 0001 0000 8100 0005 0800 IP",
            "MACS 892f 0026 0001 0800 IP",
            "MACS f1c1 0000 0001 0800 IP",
            "MACS 9100 0005 0800 IP",
            "MACS 22f3 0020 0001 0002 MACS 8100 0005 0800 IP",
            "MACS 22f3 0060 0001 0002 00000000 MACS 8100 0005 0800 IP",
        ],
    ),
    (9, &["ff03 0021 IP", "0021 IP", "21 IP", "ff03 0281 BOTTOM IP", "0f00 0800 IP"]),
    (50, &["ff03 0021 IP", "ff03 003d c0000001 0021 IP", "ff03 0031 0001 MACS 0800 IP"]),
    (51, &["1100 0001 0022 0021 IP"]),
    (204, &["01 ff03 0021 IP"]),
    (104, &["0f00 0800 IP", "8f00 0800 IP", "0f00 8847 BOTTOM IP"]),
    (113, &["0000 0001 0006 0200000000010000 0004 SNAP 0800 IP"]),
    (192, &["00000800 01000000 MACS 0800 IP", "00000800 69000000 0801 WIFI SNAP 0800 IP"]),
    (239, &["02000000 08000100 08000100 06000a00 61000000 24000900 IP"]),
    (100, &["SNAP 0800 IP", "aaaa03 0080c2 0007 0000 MACS 0800 IP", "fefe03 cf 0021 IP"]),
    (106, &["IP"]),
    (123, &["02 00 0020 SNAP 0800 IP", "81 00 0020 0001 MACS 0800 IP", "00 00 0020 IP"]),
    (
        105,
        &[
            "0800 WIFI SNAP 0800 IP",
            "0802 WIFI SNAP 0800 IP",
            "0803 WIFI 020000000004 SNAP 0800 IP",
            "8801 WIFI 0000 SNAP 0800 IP",
            "8881 WIFI 0000 00000000 SNAP 0800 IP",
            "8803 WIFI 020000000004 0001 001f00000001 SNAP 0800 IP",
            "8801 WIFI 8000 SUBFRAME IP",
        ],
    ),
    (
        127,
        &[
            "RADIOTAP 8801 WIFI 0000 SNAP 8100 0005 0800 IP",
            "00000900 02000000 20 8801 WIFI 0000 0000 SNAP 0800 IP",
            "00000900 02000000 10 0801 WIFI SNAP 0800 IP 01020304",
        ],
    ),
];

fn frame(text: &str) -> Vec<u8> {
    let piece = |word| PIECES.iter().find(|piece| piece.0 == word).map_or(word, |piece| piece.1);
    let digits = text.split(' ').map(piece).collect::<String>().replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// Each frame is cut to each of `snap_lens`.
fn pcap(link: u32, frames: &[&str], snap_lens: &[usize]) -> Vec<u8> {
    let mut file = [0xA1B2_C3D4, 0x0004_0002, 0, 0, 65535, link].map(u32::to_le_bytes).concat();
    for frame in frames.iter().map(|text| frame(text)) {
        for len in snap_lens.iter().map(|&len| len.min(frame.len())) {
            file.extend([1, 0, len as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
            file.extend(&frame[..len]);
        }
    }
    file
}

/// A directory in which the capture is called `FILE`, as it is in the remedies.
struct Fixture(TempDir);

impl Fixture {
    fn new(link: u32, frames: &[&str]) -> Self {
        Self::with_file(&pcap(link, frames, &[usize::MAX]))
    }

    fn with_file(file: &[u8]) -> Self {
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("FILE"), file).unwrap();
        Self(directory)
    }

    fn output(&self, script: &str) -> Output {
        let script = format!("cutthru() {{ \"$0\" \"$@\"; }}; {script}");
        let mut command = Command::new("bash");
        command.args(["-eo", "pipefail", "-c", &script, env!("CARGO_BIN_EXE_cutthru")]);
        // An empty home keeps the user's own Wireshark preferences out.
        command.env("HOME", self.0.path()).env_remove("XDG_CONFIG_HOME");
        command.current_dir(&self.0).output().unwrap()
    }

    fn run(&self, script: &str) -> String {
        let output = self.output(script);
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    fn report(&self, file: &str) -> Value {
        serde_json::from_str(&self.run(&format!("cutthru replay --json {file}"))).unwrap()
    }

    /// The one line on standard error.
    fn complaint(&self, script: &str, status: i32) -> String {
        let output = self.output(script);
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "{script}: {complaint}");
        assert_eq!(complaint.lines().count(), 1, "{script}: {complaint}");
        complaint
    }

    /// Runs the command that a complaint quotes.
    fn follow(&self, complaint: &str) -> String {
        self.run(complaint.split('`').nth(1).unwrap())
    }
}

#[test]
fn the_datagram_is_found_wherever_tshark_finds_it() {
    let all = Fixture::new(1, &[]);
    for (link, frames) in FRAMES {
        fs::write(all.0.path().join(format!("{link}.pcap")), pcap(*link, frames, &[999])).unwrap();
    }
    all.run("mergecap -a -w all.pcapng *.pcap");
    let total: usize = FRAMES.iter().map(|(_, frames)| frames.len()).sum();
    let ports = all.run("tshark -r all.pcapng -T fields -e udp.dstport -e frame.protocols");
    assert_eq!(ports.matches("2000\t").count(), total, "{ports}");

    let words = all.run("cutthru decode all.pcapng");
    assert_eq!(words.matches(IN_WORDS).count(), total, "{words}");
    let report = all.report("all.pcapng");
    assert_eq!([&report["forwarded"], &report["bytes"]], [total, 32 * total]);
    for (link, frames) in FRAMES {
        assert_eq!(all.report(&format!("{link}.pcap"))["forwarded"], frames.len(), "{link}");
    }
}

#[test]
fn a_frame_may_be_cut_anywhere() {
    let snap_lens: Vec<_> = (0..100).collect();
    for (link, frames) in FRAMES {
        let fixture = Fixture::with_file(&pcap(*link, frames, &snap_lens));
        let report = fixture.report("FILE");
        assert_eq!(report["packets"], 100 * frames.len(), "{link}");
        assert_eq!(report["skipped"]["malformed"], Value::Null, "{link}");
        assert_eq!(
            fixture.run("cutthru decode FILE").matches("0.000000").count(),
            100 * frames.len()
        );
    }
}

#[test]
fn a_pseudowire_is_not_taken_for_ip_by_its_first_digit() {
    let frames = ["4c5e0c000001", "6c5e0c000001"]
        .map(|mac| format!("MACS 8847 BOTTOM {mac} 020000000002 0800 IP"));
    let report = Fixture::new(1, &[&frames[0], &frames[1]]).report("FILE");
    assert_eq!([&report["forwarded"], &report["bytes"]], [2, 64]);
}

#[test]
fn each_datagram_of_an_aggregate_counts() {
    let fixture = Fixture::new(105, &["8801 WIFI 8000 SUBFRAME IP 0000 SUBFRAME IP"]);
    assert_eq!(fixture.run("tshark -r FILE -T fields -e udp.dstport"), "2000,2000\n");
    assert_eq!(fixture.run("cutthru decode FILE").matches(IN_WORDS).count(), 2);
    assert_eq!(fixture.report("FILE")["forwarded"], 2);
}

#[test]
fn frames_without_a_datagram_are_named() {
    for (link, frame, reason, words) in [
        (105, "0841 WIFI SNAP 0800 IP", "encrypted", "encrypted 802.11"),
        (105, "8000 WIFI 00", "not_ipv4", "802.11 management"),
        (9, "ff03 c021 09010008", "not_ipv4", "PPP control"),
        (1, "MACS 8864 1100 0001 0006 c021 09010008", "not_ipv4", "PPPoE"),
        (1, "MACS 0026 424203 0000", "not_ipv4", "LLC"),
        (1, "MACS 8847 BOTTOM 60000000", "ipv6", "MPLS label 17: IPv6"),
        (192, "00000800 0a000000 50 MACS SNAP 0800 IP", "link_type", "FDDI (link type 10)"),
    ] {
        let fixture = Fixture::new(link, &[frame]);
        let report = fixture.report("FILE");
        assert_eq!(report["skipped"], json!({reason: 1}));
        assert_eq!(report["warnings"][0]["reason"], reason);
        assert!(fixture.run("cutthru decode FILE").contains(words), "{words}");
    }
}

#[test]
fn the_warning_names_each_ether_type_that_was_skipped() {
    let frames = ["MACS 88cc 00", "MACS 8926 80010002 8914 00", "MACS 88cc 00", "MACS 0800 IP"];
    let report = Fixture::new(1, &frames).report("FILE");
    let message = report["warnings"][0]["message"].as_str().unwrap();
    assert!(message.contains("(EtherType 0x88cc: 2, EtherType 0x8914: 1)"), "{message}");
}

const COMPRESSORS: [&str; 8] =
    ["gzip", "zstd -q", "pzstd -q", "xz", "bzip2", "lz4", "lz4 -BD -B4 -BX", "lz4 -l"];

#[test]
fn compressed_captures_are_read_from_a_pipe_and_in_several_parts() {
    let fixture = Fixture::new(1, &["MACS 0800 IP"; 3000]);
    let expected = fixture.run("cutthru decode FILE");
    for compress in COMPRESSORS {
        let parts = format!("head -c 999 FILE | {compress}; tail -c +1000 FILE | {compress}");
        assert!(fixture.run(&format!("({parts}) | cutthru decode -")) == expected, "{compress}");
    }
}

#[test]
fn compressed_data_that_is_cut_short_or_damaged_is_not_taken_for_the_whole() {
    let fixture = Fixture::new(1, &["MACS 0800 IP"; 3000]);
    for name in ["gzip", "zstd", "xz", "bzip2", "lz4"] {
        fixture.run(&format!("{name} <FILE >packed"));
        // 8 bytes are all of LZ4's end mark and checksum.
        for missing in [1, 8] {
            let script = format!("head -c -{missing} packed | cutthru decode -");
            assert!(fixture.complaint(&script, 0).contains("cut short"), "{script}");
        }
        let script = "(head -c -3 packed; echo 0123456789) >bad; cutthru decode bad";
        assert!(fixture.complaint(script, 1).contains(&format!("its {name} data is damaged")));
    }
}

#[test]
fn a_window_over_the_limit_is_refused_with_a_remedy_that_works() {
    for (fits, too_large) in [
        ("zstd --long=27", "zstd --long=28"),
        ("xz --lzma2=dict=128MiB,mf=hc3", "xz --lzma2=dict=192MiB,mf=hc3"),
    ] {
        let fixture = Fixture::new(1, &["MACS 0800 IP"]);
        assert!(fixture.run(&format!("cat FILE | {fits} | cutthru decode -")).contains(IN_WORDS));
        fixture.run(&format!("cat FILE | {too_large} >packed; mv packed FILE"));
        let complaint = fixture.complaint("cutthru decode FILE", 1);
        assert!(complaint.contains("over the limit of 128 MiB"), "{complaint}");
        let remedy = complaint.split('`').nth(1).unwrap();
        assert!(fixture.run(&format!("{remedy} | cutthru decode -")).contains(IN_WORDS));
    }
}

#[test]
fn what_cannot_be_read_is_named_with_a_command_that_converts_it() {
    let erf = "0000000000000060 02 04 0040 0000 002e 0000 MACS 0800 IP";
    let converted = |format: &str| {
        let fixture = Fixture::new(1, &["MACS 0800 IP"]);
        fixture.run(&format!("editcap -F {format} FILE other; mv other FILE"));
        fixture
    };
    for (fixture, name) in [
        (Fixture::with_file(&frame(erf)), "it is an Endace ERF capture"),
        (Fixture::new(197, &[erf]), "Endace ERF (link type 197)"),
        (Fixture::new(10, &["50 MACS SNAP 0800 IP"]), "FDDI (link type 10)"),
        (converted("snoop"), "it is a snoop capture"),
        (converted("modpcap"), "it is a modified pcap capture"),
        (converted("netmon2"), "it is a Microsoft Network Monitor capture"),
    ] {
        let complaint = fixture.complaint("cutthru replay FILE", 1);
        assert!(complaint.contains(name), "{complaint}");
        fixture.follow(&complaint);
        assert_eq!(fixture.report("new.pcapng")["forwarded"], 1, "{name}");
    }
}
