//! Lab files: what loads, and what each mistake is told.

use std::fs;
use std::path::Path;

use config::parse_lab;
use config::scenario::{self, LinkSettings, Overrides, Scenario, TrafficKind};
use lab::{Routing, Topology};
use shim_atm::Framing;

const RING: &str = include_str!("configs/0.1-lab-ring.toml");
const EVERY_KEY: &str = include_str!("configs/lab-every-key.toml");

fn load(name: &str) -> Scenario {
    let path = format!("{}/tests/configs/{name}.toml", env!("CARGO_MANIFEST_DIR"));
    scenario::load(Path::new(&path)).unwrap()
}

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
fn the_second_released_format_keeps_its_routing() {
    let (ospf, diamond) = (load("0.1-lab-ospf"), load("0.1-lab-diamond"));
    assert_eq!(ospf.network.routing, Routing::Ospf);
    assert_eq!(ospf.network.links, diamond.network.links);
    assert!(ospf.traffic.is_empty() && ospf.links.iter().all(|link| link.mtu == 1500));
}

#[test]
fn every_key_of_an_experiment_is_read() {
    let lab = load("lab-every-key");
    assert_eq!((lab.seconds, lab.seed), (20.0, 7));
    assert_eq!(lab.links[2], LinkSettings { mtu: 1400, loss: 0.5, delay: 2.0, rate: 100.0 });
    assert_eq!(lab.commands[0].members, ["bob"]);
    let [udp, tcp, capture] = &lab.traffic[..] else { panic!("{:?}", lab.traffic) };
    assert_eq!((&*udp.from, &*udp.to, udp.begin, udp.end), ("alice", "bob", 1.0, 19.0));
    assert!(matches!(
        udp.kind,
        TrafficKind::Udp { packets_per_second: 500.0, flows: 10, size: 200 }
    ));
    assert!(matches!(
        tcp.kind,
        TrafficKind::Tcp { connections_per_second: 5.0, mean_size: 10_000.0, shape: 1.5 }
    ));
    let TrafficKind::Capture { file, .. } = &capture.kind else { panic!("{capture:?}") };
    assert!(file.ends_with("tests/configs/web.pcap"), "{file:?}");
    let events = lab.events.iter().map(|e| format!("{} {}", e.at, lab.describe(&e.change)));
    assert_eq!(
        Vec::from_iter(events),
        ["6.5 cut west-core", "8 mend west-core", "10 kill core", "12 start core", "14 stop east"]
    );
    assert_eq!(Vec::from_iter(lab.variants.iter().map(|variant| variant.linux)), [false, true]);
}

#[test]
fn each_node_gets_the_layers_and_the_ports_that_are_its_own() {
    let lab = load("lab-every-key");
    let describe = |variant, overrides| {
        let nodes = lab.configurations(variant, &overrides).unwrap();
        Vec::from_iter(nodes.iter().map(|(name, node)| {
            let config = &node.settings;
            let port = |port: &control::config::PortConfig| {
                if port.speaks_ifmp() { port.framing.name() } else { "off" }
            };
            let ports = Vec::from_iter(config.ports.iter().map(port)).join(" ");
            let (packets, lifetime) = (config.policy.packets, config.policy.lifetime);
            format!("{name} {} {packets} {lifetime} {ports}", config.offload)
        }))
    };
    assert_eq!(
        describe(None, Overrides::default()),
        ["core false 5 60 ipv4 ipv4 off", "east false 5 9 ipv4 ipv4", "west false 5 60 ipv4 ipv4"]
    );
    let flag = Overrides::new(None, false, Some(Framing::EtherType.name())).unwrap();
    assert_eq!(
        describe(lab.variants.first(), flag),
        ["core true 1 60 88b5 88b5 off", "east false 1 9 88b5 88b5", "west false 1 60 88b5 88b5"]
    );
}

#[test]
fn a_configuration_file_may_name_a_port_that_only_some_nodes_have() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "# Mine.\n[[port]]\nname = 'eth3'\nsfl = true\n";
    fs::write(&file, text).unwrap();
    let overrides = Overrides::new(Some(file.path()), false, None).unwrap();
    let nodes = load("0.1-lab-diamond").configurations(None, &overrides).unwrap();
    assert_eq!((&*nodes["west"].text, &*nodes["upper"].text), (text, ""));
}

#[test]
fn a_mistake_in_an_experiment_names_its_line_and_a_remedy() {
    for (right, wrong, expected) in [
        ("seconds = 20", "seconds = '20s'", "5: `seconds` cannot be '20s'; give a number from 1"),
        ("core:eth2", "west", "9: there is no such link between east and west; name one"),
        ("loss = 0.5", "loss = 101", "11: `loss` cannot be 101; give a number from 0.0001 to 100"),
        ("packets = 5", "pakets = 5", "16: unknown key `pakets`; this section takes"),
        ("\"eth3\"", "'eth4'", r#"17: no node has a port "eth4"; choose from eth1, eth2, eth3"#),
        ("node.east", "node.bob", r#"19: the lab has no node "bob"; choose from west, core"#),
        ("lifetime = 9", "lifetime = 0", "20: "),
        ("to = \"bob\"", "to = 'alice'", "28: alice would send to itself; name another"),
        ("size = 200", "size = 1501", "31: the MTU of alice is 1500; give no larger"),
        ("end = 19", "end = 1", "33: `end` is not after `begin`; give more than 1"),
        ("at = 8", "at = 5", "48: cannot mend west-core at 5 s, when the link is not cut; cut it"),
        ("at = 14", "at = 21", "64: the experiment ends at 20 s; give less, or raise `seconds`"),
        ("\"Linux\"", "'eager'", "73: the name eager is taken"),
        ("\"Linux\"", "'=1+1'", r#"73: "=1+1" is no name for a variant; begin with a letter"#),
        ("linux = true", "seed = 1", "74: `seed` is in the wrong place; move it to the top"),
    ] {
        assert_refused(&EVERY_KEY.replacen(right, wrong, 1), expected);
    }
}

#[test]
fn the_files_on_the_labs_page_load() {
    let blocks = include_str!("../docs/labs.md").split("```toml\n").skip(1);
    let blocks = Vec::from_iter(blocks.filter_map(|rest| rest.split("```").next()));
    let [opening, network, additions @ ..] = &blocks[..] else { panic!("{blocks:?}") };
    assert!(include_str!("../examples/experiments/threshold.toml").ends_with(opening));
    assert!(!additions.is_empty());
    for addition in additions {
        parse_lab(format!("{network}{addition}").as_bytes()).expect(addition);
    }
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
        ("\nnoeds = []", "2: unknown key `noeds`; this section takes one of `hosts`"),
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
    for text in [RING, EVERY_KEY].repeat(500) {
        let mut bytes = text.as_bytes().to_vec();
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
