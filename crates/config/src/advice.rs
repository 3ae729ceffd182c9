//! What the author of a file is told about a faulty value, or a key out of place.

use control::config::{Config, Multicast, Policy, PortConfig};

use crate::document::{Advice, takes};
use crate::rules;

pub(crate) const CONFIGURATION: Advice = Advice { remedy, home };

/// The keys that show a file to be a lab file, and not a node's configuration.
const LAB_KEYS: [&str; 12] = [
    "hosts", "nodes", "links", "routing", "link", "node", "config", "udp", "tcp", "capture",
    "event", "variant",
];

fn home(key: &str) -> Option<&'static str> {
    let sections = [
        (takes::<Config>(key), "to the top of the file, above the first section"),
        (takes::<Policy>(key), "under [policy]"),
        (takes::<PortConfig>(key), "into a [[port]] section"),
        (takes::<Multicast>(key), "into a [[multicast]] section"),
        (LAB_KEYS.contains(&key), "to a lab file, and give that to `lab up` without -c"),
    ];
    sections.into_iter().find_map(|(takes, home)| takes.then_some(home))
}

fn remedy(key: &str, written: &str) -> Option<String> {
    if let Some(range) = rules::range_of(key) {
        let range = format!("from {} to {}", range.start(), range.end());
        return Some(match key {
            "cpus" => format!("give a list that names each CPU, as in [2, 3], {range}"),
            _ if rules::is_list(key) => {
                format!("give a list that names each port number, as in [80, 443], {range}")
            }
            _ if written.parse::<i128>().is_ok() => format!("give a whole number {range}"),
            "window" | "lifetime" | "fanp-resend" | "sfl-retry-wait" => {
                format!("give a whole number of seconds {range}, without quotes or a unit")
            }
            _ => format!("give a whole number {range}, in digits alone and without quotes"),
        });
    }
    let remedy = match key {
        "busy-poll" | "offload" | "ifmp" | "type0" | "sfl" => "write true or false, without quotes",
        "labels" => r#"give the first and last VPI/VCI, within ["0/0", "4095/65535"]"#,
        "metrics" => {
            r#"give an IP address and a port, as in "127.0.0.1:9753", or leave the key out to serve none"#
        }
        "peer" => "give one IPv4 address, in quotes, or leave the key out to accept any neighbour",
        "group" => "give one IPv4 address, in quotes",
        "poll" => r#"give "adaptive" or "spin", in quotes"#,
        "default-channel" => r#"give "ethernet" or "atm", in quotes"#,
        "framing" => r#"give "88b5" or "ipv4", in quotes"#,
        "zero-copy" => r#"give "auto", "require" or "off", in quotes"#,
        "fanp" => r#"give "off", "point-to-point" or "multi-access", in quotes"#,
        "fanp-role" => r#"give "core" or "edge", in quotes"#,
        "name" | "from" => "give one interface's name, in quotes",
        "to" => r#"give a list of ports, as in ["eth2", "eth3"]"#,
        _ => return None,
    };
    Some(remedy.to_owned())
}
