//! The configuration file: what loads, and what each mistake is told.

use std::fs;
use std::path::Path;
use std::process::Command;

use config::{load, parse};
use control::config::{
    Config, DefaultChannel, Fanp, FanpRole, Multicast, Policy, Poll, PortConfig, ZeroCopy,
};
use shim_atm::{Framing, LabelRange};

const EVERY_KEY: &str = include_str!("configs/0.1-every-key.toml");
const PACKAGED: &str = include_str!("../packaging/cutthru.toml");
const MANUAL: &str = include_str!("../docs/configuration.md");

fn loaded(text: &str) -> Config {
    parse(text.as_bytes()).unwrap()
}

/// The fault must be on the last line of `text`.
#[track_caller]
fn assert_refused(text: &str, words: &str) {
    let fault = parse(text.as_bytes()).expect_err(text);
    assert!(fault.message.contains(words), "{text}: {fault}");
    assert!(fault.message.contains("; ") && !fault.message.contains('\n'), "{text}: {fault}");
    assert_eq!(fault.line, Some(text.lines().count()), "{text}: {fault}");
}

fn port(line: &str) -> String {
    format!("[[port]]\nname = 'a'\n{line}")
}

fn route(lines: &str) -> String {
    format!("port = [{{ name = 'a' }}, {{ name = 'b' }}]\n[[multicast]]\n{lines}")
}

fn names(names: &[&str]) -> Vec<String> {
    names.iter().map(ToString::to_string).collect()
}

/// The exit status, standard output and standard error of `cutthru check`.
fn check(file: &Path, ports: &[&str]) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cutthru"));
    let output = command.args(["check", "-c"]).arg(file).args(ports).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn the_released_format_loads_whole() {
    let eth1 = PortConfig {
        default_channel: DefaultChannel::Atm,
        labels: LabelRange { min: "0/33".parse().unwrap(), max: "1/1023".parse().unwrap() },
        zero_copy: ZeroCopy::Require,
        ifmp: Some(false),
        type0: true,
        fanp: Fanp::PointToPoint,
        fanp_role: FanpRole::Edge,
        fanp_resend: 5,
        sfl: true,
        sfl_channel_type: 0x7FF9,
        sfl_quota: 16,
        sfl_retry_wait: 20,
        peer: Some([198, 18, 1, 2].into()),
        ..PortConfig::named("eth1")
    };
    let eth2 = PortConfig { fanp: Fanp::MultiAccess, ..PortConfig::named("eth2") };
    let expected = Config {
        busy_poll: true,
        cpus: vec![2, 3],
        poll: Poll::Spin,
        offload: true,
        max_flows: 65536,
        metrics: Some(([127, 0, 0, 1], 9753).into()),
        policy: Policy {
            flow_type: 2,
            packets: 5,
            window: 10,
            lifetime: 120,
            never_ports: vec![53, 123, 161],
            always_ports: vec![22, 443],
        },
        ports: vec![eth1, eth2, PortConfig::named("eth3")],
        multicast: vec![Multicast {
            group: [239, 1, 1, 1].into(),
            from: "eth1".to_owned(),
            to: names(&["eth2", "eth3"]),
        }],
        ..Config::default()
    };
    assert_eq!(loaded(EVERY_KEY), expected);
}

#[test]
fn the_packaged_file_shows_the_real_defaults() {
    assert_eq!(loaded(PACKAGED), Config::default());

    let settings = PACKAGED.lines().map(|line| match line.strip_prefix('#') {
        Some(setting) if !setting.is_empty() && !setting.starts_with(' ') => setting,
        _ => line,
    });
    let is_default = |line: &&str| !line.ends_with("# example") || line.starts_with("name");
    let defaults: Vec<_> = settings.clone().filter(is_default).collect();
    let eth1 =
        PortConfig { ifmp: Some(PortConfig::default().speaks_ifmp()), ..PortConfig::named("eth1") };
    assert_eq!(loaded(&defaults.join("\n")), Config { ports: vec![eth1], ..Config::default() });

    let all = settings.collect::<Vec<_>>().join("\n");
    let all = loaded(&(all + "\n[[port]]\nname = 'eth2'\n[[port]]\nname = 'eth3'"));
    assert_eq!(all.multicast.len(), 1);
}

#[test]
fn every_key_is_in_the_manual_and_the_packaged_file() {
    for section in ["", "[policy]", "[[port]]", "[[multicast]]"] {
        // The answer to an unknown key lists the known ones.
        let fault = parse(format!("{section}\nunknown = 1").as_bytes()).unwrap_err();
        let (_, keys) = fault.message.split_once("takes").unwrap();
        for key in keys.split('`').skip(1).step_by(2) {
            let is_in = |text: &str, forms: [String; 2]| forms.iter().any(|f| text.contains(f));
            assert!(is_in(MANUAL, [format!("| `{key}` |"), format!("[{key}]")]), "{key}");
            assert!(is_in(PACKAGED, [format!("\n#{key} = "), format!("[{key}]")]), "{key}");
        }
    }
}

#[test]
fn a_port_has_one_of_two_framings() {
    let framing = |line| loaded(&port(line)).ports[0].framing;
    assert_eq!([framing(""), framing("framing = '88B5'")], [Framing::EtherType; 2]);
    assert_eq!(framing("framing = 'ipv4'"), Framing::Ipv4);
    for bad in ["framing = 'mpls'", "framing = 0x88b5", "framing = ipv4"] {
        assert_refused(&port(bad), r#"give "88b5" or "ipv4""#);
    }
}

#[test]
fn the_manuals_example_loads() {
    let (example, _) = MANUAL.split_once("```toml").unwrap().1.split_once("```").unwrap();
    assert_eq!(loaded(example).ports.len(), 2);
}

#[test]
fn a_file_loads_the_same_however_it_was_saved() {
    let text = format!("# Zürich\n{EVERY_KEY}");
    let (marked, windows) = (format!("\u{FEFF}{text}"), text.replace('\n', "\r\n"));
    let latin1 = text.chars().map(|c| c as u8).collect();
    let mut files: Vec<Vec<u8>> = vec![latin1, text.replace('\n', "\r").into()];
    for text in [text, marked, windows] {
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        files.push(text.into());
    }
    for file in files {
        assert_eq!(parse(&file).unwrap(), loaded(EVERY_KEY), "{:x?}", &file[..12]);
    }
}

#[test]
fn a_code_page_is_not_guessed_in_a_value() {
    let fault = parse(b"[[port]]\r\nname = 'z\xFCrich'").unwrap_err();
    assert!(fault.line == Some(2) && fault.message.contains("save the file as UTF-8"), "{fault}");
}

#[test]
fn bad_syntax_is_quoted() {
    assert_refused("\npoll = spin", "`poll = spin` is not TOML");
    assert_refused("offload = true\noffload = false", "duplicate key");
    assert_refused("\ncpus = [1,\n", "`cpus = [1,` is not TOML");
    assert_refused("cpus = [2-3]", "`cpus = [2-3]` is not TOML; give a list");
    assert_refused("offload = true // faster", "begin a comment with #");
    assert_refused("poll = 'spin';", "end the line after the value");
    assert_refused("```toml", "Markdown");
    assert_refused("poll = “spin”", "U+201C");
    assert_refused("poll\u{A0}= 'spin'", "U+00A0");
}

#[test]
fn an_unknown_key_is_told_the_known_ones() {
    assert_refused("\nmax_flows = 5", "unknown key `max_flows`; this section takes one of `cpus`");
    assert_refused("\n[[ports]]", "unknown key `ports`");
}

#[test]
fn a_key_in_the_wrong_section_is_told_the_right_one() {
    assert_refused(&port("packets = 0"), "`packets` is in the wrong place; move it under [policy]");
    assert_refused("[policy]\noffload = true", "move it to the top of the file");
    assert_refused("\nsfl = true", "move it into a [[port]] section");
    assert_refused(&port("group = '239.1.1.1'"), "move it into a [[multicast]] section");
}

#[test]
fn a_remedy_is_the_same_with_and_without_quotes() {
    for (setting, value, remedy) in [
        ("[policy]\nwindow = V", "60s", "seconds from 1 to 65535, without quotes or a unit"),
        ("offload = V", "yes", "write true or false, without quotes"),
        ("offload = V # faster", "True", "write true or false, without quotes"),
        ("cpus = [V]", "2-3", "names each CPU, as in [2, 3]"),
        ("[policy]\nnever-ports = [V]", "1-1023", "names each port number"),
        ("max-flows = V", "1M", "in digits alone"),
        ("metrics = V", "off", "leave the key out to serve none"),
        (&port("peer = V"), "any", "leave the key out to accept any neighbour"),
    ] {
        assert_refused(&setting.replace('V', value), remedy);
        assert_refused(&setting.replace('V', &format!("'{value}'")), remedy);
    }
}

#[test]
fn offload_is_added_to_a_file_or_overrides_it() {
    for text in ["", "offload = false # no", "[policy]\npackets = 3", EVERY_KEY] {
        let expected = Config { offload: true, ..loaded(text) };
        assert_eq!(loaded(&config::with_offload(text).unwrap()), expected);
    }
}

#[test]
fn a_wrong_type_is_told_the_right_one() {
    assert_refused("offload = 'yes'", "`offload` cannot be 'yes'; write true or false");
    assert_refused("poll = 'busy'", r#"give "adaptive" or "spin""#);
    assert_refused("cpus = 2", "give a list");
    assert_refused("cpus = '2,3'", "give a list");
    assert_refused("max-flows = '9'", "give a whole number");
    assert_refused("max-flows = [9]", "give a whole number");
    assert_refused("metrics = 'localhost:9753'", "give an IP address and a port");
    assert_refused("[port]", "begin each with the line [[port]]");
    assert_refused("port = ['eth1']", "begin each with the line [[port]]");
    assert_refused("[[policy]]", "begin it with the line [policy]");
    assert_refused("[[port]]\nname = 1", "in quotes");
    assert_refused(&port("fanp = true"), r#""point-to-point""#);
    assert_refused(&port("peer = '198.18.1.2/24'"), "one IPv4 address");
    assert_refused(&port("labels = ['0/1', '4096/0']"), "VPI/VCI");
}

#[test]
fn numbers_load_up_to_their_bounds_and_no_further() {
    let port = port("");
    for (template, min, max) in [
        ("cpus = [N]", 0, 1023),
        ("max-flows = N", 1, 16_777_216),
        ("[policy]\nflow-type = N", 1, 2),
        ("[policy]\npackets = N", 1, 65_534),
        ("[policy]\nwindow = N", 1, 65_535),
        ("policy.lifetime = N", 1, 65_535),
        ("[policy]\nnever-ports = [N]", 0, 65_535),
        ("[policy]\nalways-ports = [80,\nN]", 0, 65_535),
        (&format!("{port}fanp-resend = N"), 1, 3600),
        (&format!("{port}sfl-retry-wait = N"), 1, 3600),
        (&format!("{port}sfl-quota = N"), 0, 1_048_560),
        (&format!("{port}sfl-channel-type = N"), 1, 65_535),
    ] {
        let with = |number: i128| template.replace('N', &number.to_string());
        assert_ne!(loaded(&with(min)), loaded(&with(max)));
        for number in [min - 1, max + 1, 1 << 70] {
            assert_refused(&with(number), &format!("from {min} to {max}"));
        }
    }
}

#[test]
fn settings_that_contradict_each_other_are_refused() {
    assert_refused("cpus = [1, 2,\n1]", "CPU 1 twice");
    assert_refused("[policy]\nalways-ports = [53]", "port 53 is in both");
    assert_refused(&port("[[port]]\nname = 'a'"), "two [[port]] sections");
    let modes = port("zero-copy = 'off'\n[[port]]\nname = 'b'\nzero-copy = 'require'");
    assert_refused(&modes, "share one mode");
}

#[test]
fn unusable_port_settings_are_refused() {
    assert_refused(&port("[[port]]"), "has no name");
    for name in ["sixteen-letters1", "eth 1", "eth1:0", "a/b", "..", "a\\u001b[2J"] {
        assert_refused(&format!("[[port]]\nname = \"{name}\""), "is no interface name");
    }
    assert_refused(&port("labels = ['1/0', '0/99']"), "backwards");
    assert_refused(&port("labels = ['0/15', '0/15']"), "reserved");
    for peer in ["0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255"] {
        assert_refused(&port(&format!("peer = '{peer}'")), "the neighbour's own address");
    }
    assert_refused(&port("sfl-channel-type = 0xA"), "0x000A is taken");
}

#[test]
fn unusable_multicast_routes_are_refused() {
    let group = |group| route(&format!("from = 'a'\nto = ['b']\ngroup = '{group}'"));
    assert_refused(&group("10.0.0.1"), "not a multicast group");
    assert_refused(&group("224.0.0.251"), "link-local");
    let to = |to| route(&format!("group = '224.0.1.0'\nfrom = 'a'\nto = {to}"));
    assert_refused(&to("[]"), "is empty");
    assert_refused(&to("['b', 'c']"), r#""c", which is not a port"#);
    assert_refused(&to("['b', 'a']"), "includes a");
    assert_refused(&to("['b', 'b']"), "names b twice");
    assert_refused(&route("group = '239.1.1.1'\nto = ['b']\nfrom = 'c'"), "not a port");
    assert_refused(&route(""), "lacks `group`");
    let again = "\n[[multicast]]\nfrom = 'a'\nto = ['b']\ngroup = '224.0.1.0'";
    assert_refused(&(to("['b']") + again), "two routes");
}

#[test]
fn ports_and_routes_are_limited_in_number() {
    let ports: String = (0..32).map(|n| format!("[[port]]\nname = 'p{n}'\n")).collect();
    assert_eq!(loaded(&ports).ports.len(), 32);
    assert_refused(&format!("{ports}[[port]]"), "at most 32");

    let routes = |count: u32| {
        let route =
            |n| format!("{{ group='239.0.{}.{}', from='p0', to=['p1'] }}", n / 256, n % 256);
        let routes: Vec<_> = (0..count).map(route).collect();
        format!("port = [{{ name='p0' }}, {{ name='p1' }}]\nmulticast = [{}]", routes.join(",\n"))
    };
    assert_eq!(loaded(&routes(1024)).multicast.len(), 1024);
    assert_refused(&routes(1025), "at most 1024");
}

#[test]
fn ports_on_the_command_line_join_those_in_the_file() {
    assert_eq!(load(None, &[]).unwrap(), Config::default());
    assert_eq!(load(None, &names(&["a", "a"])).unwrap().ports, [PortConfig::named("a")]);

    let file = tempfile::NamedTempFile::new().unwrap();
    let text = port("sfl = true\n[[multicast]]\ngroup = '239.1.1.1'\nfrom = 'a'\nto = ['b']");
    fs::write(&file, text).unwrap();
    let config = load(Some(file.path()), &names(&["b", "a"])).unwrap();
    assert_eq!(
        config.ports,
        [PortConfig { sfl: true, ..PortConfig::named("a") }, PortConfig::named("b")]
    );

    let error = load(Some(file.path()), &names(&["b,c d"])).unwrap_err();
    assert!(error.0.starts_with(r#""b,c d" is no interface name"#), "{error}");
}

#[test]
fn check_gives_its_verdict_in_one_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().display();
    fs::write(&file, port("")).unwrap();
    let valid = format!("{path} is valid; ports: a, b\n");
    assert_eq!(check(file.path(), &["b"]), (0, valid, String::new()));

    fs::write(&file, "[policy]\npackets = 0").unwrap();
    let fault = "`packets` cannot be 0; give a whole number from 1 to 65534";
    let invalid = format!("cutthru: {path}:2: {fault}\n");
    assert_eq!(check(file.path(), &[]), (2, String::new(), invalid));
}

#[test]
fn check_warns_of_a_range_with_no_label_to_hand_out() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (last, warns) in [("0/20", true), ("0/32", true), ("0/33", false)] {
        fs::write(&file, port(&format!("labels = ['0/1', '{last}']"))).unwrap();
        let (status, _, warning) = check(file.path(), &[]);
        assert_eq!((status, warning.contains("nothing to hand out")), (0, warns), "{warning}");
    }
}

#[test]
fn check_refuses_what_is_no_configuration() {
    let directory = tempfile::tempdir().unwrap();
    let binary = directory.path().join("binary");
    fs::write(&binary, b"\x7FELF\x02\x01\x01\0\0\0").unwrap();
    for (path, words) in [
        (directory.path(), "is a directory"),
        (&directory.path().join("line\nbreak"), "line\\nbreak: no such file"),
        (&binary, "not UTF-8 or UTF-16 text"),
        (Path::new("/dev/zero"), "larger than"),
    ] {
        let (status, _, error) = check(path, &[]);
        assert!(status == 2 && error.contains(words) && error.lines().count() == 1, "{error}");
    }
}

#[test]
fn a_damaged_file_loads_or_is_told_a_line() {
    let mut random = fastrand::Rng::with_seed(1953);
    let mut refused = 0;
    for _ in 0..2000 {
        let mut bytes = EVERY_KEY.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let place = random.usize(..bytes.len());
            bytes[place] = *random.choice(b"[]{}\"'=.,#\\\n\0\xFF\xC3-09a ").unwrap();
        }
        if let Err(fault) = parse(&bytes) {
            assert!(fault.line.is_some() && fault.message.contains("; "), "{fault}");
            refused += 1;
        }
    }
    assert!(refused > 1000, "{refused}");
}

#[test]
fn deep_nesting_is_refused_without_overflowing_the_stack() {
    for text in [format!("a = {}", "[".repeat(100_000)), format!("{}a = 1", "a.".repeat(100_000))] {
        assert_refused(&text, "is not TOML");
    }
}
