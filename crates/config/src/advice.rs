//! What the author of a file is told about a faulty value, or a key out of place.

use control::config::{Config, Multicast, Policy, PortConfig};

use crate::document::{Advice, takes};
use crate::{lab, rules};

pub(crate) const CONFIGURATION: Advice = Advice { remedy, home };
pub(crate) const LAB: Advice = Advice { remedy: lab_remedy, home: lab_home };

fn home(key: &str) -> Option<&'static str> {
    let sections = [
        (takes::<Config>(key), "to the top of the file, above the first section"),
        (takes::<Policy>(key), "under [policy]"),
        (takes::<PortConfig>(key), "into a [[port]] section"),
        (takes::<Multicast>(key), "into a [[multicast]] section"),
        (takes::<lab::Written>(key), "to a lab file, and give that to `lab up` without -c"),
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
        "zero-copy" => r#"give "auto", "require" or "off", in quotes"#,
        "fanp" => r#"give "off", "point-to-point" or "multi-access", in quotes"#,
        "fanp-role" => r#"give "core" or "edge", in quotes"#,
        "name" | "from" => "give one interface's name, in quotes",
        "to" => r#"give a list of ports, as in ["eth2", "eth3"]"#,
        _ => return None,
    };
    Some(remedy.to_owned())
}

fn lab_home(key: &str) -> Option<&'static str> {
    // These are more likely to be meant as a lab's own.
    let is_setting = home(key).is_some() && !matches!(key, "name" | "from" | "to");
    is_setting.then_some("to a configuration file, and give that to `lab up -c`")
}

fn lab_remedy(key: &str, _written: &str) -> Option<String> {
    let remedy = match key {
        "hosts" | "nodes" => r#"give a list of names in quotes, as in ["a", "b"]"#,
        "links" => r#"give a list of lists of names in quotes, as in [["a", "b"], ["b", "c"]]"#,
        "routing" => r#"give "static" or "ospf", in quotes"#,
        _ => return None,
    };
    Some(remedy.to_owned())
}
