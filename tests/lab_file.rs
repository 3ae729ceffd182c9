//! Lab files: what loads, and what each mistake is told.

use std::fs;
use std::path::Path;

use config::parse_lab;
use lab::{Routing, Topology};

const RING: &str = include_str!("configs/0.1-lab-ring.toml");

#[track_caller]
fn assert_refused(text: &str, expected: &str) {
    let fault = parse_lab(text.as_bytes()).expect_err(text);
    let said = format!("{}: {fault}", fault.line.expect("each fault has a line"));
    assert!(said.starts_with(expected), "{text:?} gave {said:?}");
}

/// Each link's members and their addresses.
fn wiring(topology: &Topology) -> Vec<String> {
    let end = |link, member: &String| {
        let port = topology.ports(member).into_iter().find(|port| port.link == link).unwrap();
        format!("{member} {} {}", port.name, port.address)
    };
    let links = topology.links.iter().enumerate();
    let ends =
        links.map(|(index, link)| Vec::from_iter(link.members.iter().map(|m| end(index, m))));
    ends.map(|ends| ends.join(", ")).collect()
}

#[test]
fn the_released_format_gives_the_same_labs() {
    let read = |name: &str| {
        let path = format!("{}/tests/configs/0.1-lab-{name}.toml", env!("CARGO_MANIFEST_DIR"));
        let (topology, routing) = lab::read_lab(Path::new(&path)).unwrap();
        assert_eq!(routing, Routing::Static);
        topology
    };
    let lan = read("lan");
    assert_eq!(
        wiring(&lan),
        [
            "alice eth1 198.18.1.1, carol eth1 198.18.1.2, west eth1 198.18.1.3",
            "west eth2 198.18.2.1, east eth1 198.18.2.2",
            "east eth2 198.18.3.1, bob eth1 198.18.3.2",
        ]
    );
    assert_eq!(Vec::from_iter(lan.links.iter().map(|link| link.bridged)), [true, false, false]);
    assert_eq!(Vec::from_iter(lan.named(lab::Role::Node)), ["west", "east"]);
    assert_eq!(wiring(&read("ring"))[6..], ["c eth3 198.18.7.1, bob eth1 198.18.7.2"]);
    assert_eq!(wiring(&read("diamond"))[5..], ["east eth3 198.18.6.1, bob eth1 198.18.6.2"]);
}

#[test]
fn a_file_loads_the_same_however_it_was_saved() {
    let text = "# Zürich\nrouting = 'ospf'\nnodes = ['a', 'b']\nlinks = [['a', 'b']]";
    let expected = parse_lab(text.as_bytes()).unwrap();
    assert_eq!(expected.routing, Routing::Ospf);
    let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    for bytes in [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.chars().map(|c| c as u8).collect(),
        text.replace('\n', "\r").into_bytes(),
        marked.into_bytes(),
    ] {
        assert_eq!(parse_lab(&bytes).unwrap(), expected, "{bytes:x?}");
    }
}

#[test]
fn a_labs_configuration_reaches_its_nodes_as_utf8() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let bytes = "\u{FEFF}poll = 'spin'\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    fs::write(&file, Vec::from_iter(bytes)).unwrap();
    assert_eq!(lab::read_config(Some(file.path())).unwrap(), "poll = 'spin'\n");
}

#[test]
fn each_fault_names_its_line_and_a_remedy() {
    for (text, expected) in [
        ("", "1: the lab has no node; add"),
        ("\nnode = []", "2: unknown key `node`; this section takes one of `hosts`"),
        ("\noffload = true", "2: `offload` is in the wrong place; move it to a configuration"),
        ("routing = 'bgp'", r#"1: `routing` cannot be 'bgp'; give "static" or "ospf""#),
        ("links = ['a', 'b']", "1: `links` cannot be ['a', 'b']; give a list of lists"),
        ("\n[[links]]\na = 'b'", "2: `links` cannot be [[links]]; give a list of lists"),
        ("\nnodes = [a]", "2: `nodes = [a]` is not TOML"),
        ("\n\nnodes = 'a'", "3: `nodes` cannot be 'a'; give a list"),
        ("\nnodes = ['../a']", r#"2: "../a" is no name; a name is"#),
        ("\nnodes = [\"a\\nnetns delete b\"]", r#"2: "a\nnetns delete b" is no name"#),
        ("hosts = ['a']\nnodes = ['a']", "2: the name a is taken"),
        ("nodes = ['a']\nlinks = [\n['a', 'b']]", "3: b is unknown"),
        ("nodes = ['a']\nlinks = [['a', 'a']]", "2: a is on this link twice"),
        ("nodes = ['a']\nlinks = [['a']]", "2: a link joins two or more"),
        ("nodes = ['a', 'b',\n'c']\nlinks = [['a', 'b']]", "2: c is on no link"),
    ] {
        assert_refused(text, expected);
    }
}

#[test]
fn a_lab_file_given_as_a_configuration_is_told_so() {
    let fault = config::parse(RING.as_bytes()).unwrap_err();
    assert!(fault.message.contains("move it to a lab file"), "{fault}");
}

#[test]
fn a_lab_past_the_limits_is_refused() {
    let nodes = format!("nodes = [{}]", "'a',".repeat(101));
    assert_refused(&nodes, "1: a lab has at most 100 hosts and 100 nodes");
    let links = |count| format!("nodes = ['a', 'b']\nlinks = [{}]", "['a', 'b'],".repeat(count));
    assert_eq!(parse_lab(links(500).as_bytes()).unwrap().links.len(), 500);
    assert_refused(&links(501), "2: a lab has at most 500 links");
}

#[test]
fn a_damaged_file_loads_or_is_told_a_line() {
    let mut random = fastrand::Rng::with_seed(1954);
    let mut refused = 0;
    for _ in 0..1000 {
        let mut bytes = RING.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let place = random.usize(..bytes.len());
            bytes[place] = *random.choice(b"[]{}\"'=.,#\\\n\0\xFF\xC3-09a ").unwrap();
        }
        if let Err(fault) = parse_lab(&bytes) {
            assert!(fault.line.is_some() && fault.message.contains("; "), "{fault}");
            refused += 1;
        }
    }
    assert!(refused > 400, "{refused}");
}
