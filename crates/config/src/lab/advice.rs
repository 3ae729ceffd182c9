//! What the author of a lab file is told about a faulty value, or a key out of place.

use std::fmt;

use control::config::{Config, Multicast, Policy, PortConfig};

use super::written;
use crate::advice::CONFIGURATION;
use crate::document::{Advice, takes};

pub(super) const LAB: Advice = Advice { remedy, home };
/// For a node's configuration that is written inside a lab file.
pub(super) const EMBEDDED: Advice = Advice { remedy: CONFIGURATION.remedy, home: embedded_home };

pub const LOSS: Amount = Amount::fault(0.0001, 100.0, "%");
/// Labels rest for two seconds before reuse, so a link must not hold a frame for that long.
pub const DELAY: Amount = Amount::fault(0.001, 1000.0, "ms");
pub const RATE: Amount = Amount::fault(0.01, 100_000.0, "Mbit");
pub const SECONDS: Amount = Amount::new(1.0, 3600.0, "seconds");

/// The numbers that a key or an option takes.
#[derive(Clone, Copy, Debug)]
pub struct Amount {
    min: f64,
    max: f64,
    pub unit: &'static str,
    zero_is_none: bool,
}

impl Amount {
    const fn new(min: f64, max: f64, unit: &'static str) -> Self {
        Self { min, max, unit, zero_is_none: false }
    }

    const fn fault(min: f64, max: f64, unit: &'static str) -> Self {
        Self { zero_is_none: true, ..Self::new(min, max, unit) }
    }

    pub fn allows(&self, number: f64) -> bool {
        (self.min..=self.max).contains(&number) || (self.zero_is_none && number == 0.0)
    }

    pub(super) fn of(key: &str) -> Option<Self> {
        Some(match key {
            "loss" => LOSS,
            "delay" => DELAY,
            "rate" => RATE,
            "seconds" => SECONDS,
            "at" | "begin" | "end" => Self { min: 0.0, ..SECONDS },
            "mtu" => Self::new(576.0, 9216.0, "whole bytes"),
            "size" => Self::new(28.0, 9216.0, "whole bytes"),
            "mean-size" => Self::new(1.0, 1e10, "bytes"),
            "flows" => Self::new(1.0, 60_000.0, "whole flows"),
            "packets-per-second" => Self::new(0.1, 1e6, ""),
            "connections-per-second" => Self::new(0.01, 10_000.0, ""),
            "shape" => Self::new(1.01, 100.0, ""),
            _ => return None,
        })
    }
}

/// As in `a number from 0.001 to 1000, in ms, or 0 for none`.
impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a number from {} to {}", self.min, self.max)?;
        if !self.unit.is_empty() {
            write!(f, ", in {}", self.unit)?;
        }
        f.write_str(if self.zero_is_none { ", or 0 for none" } else { "" })
    }
}

fn home(key: &str) -> Option<&'static str> {
    // These are more likely to be meant as a lab's own.
    let is_setting = configuration_home(key).is_some() && !matches!(key, "name" | "from" | "to");
    let home = "to a configuration section, such as [config], [config.policy] or [[config.port]]";
    top_home(key).or(is_setting.then_some(home))
}

fn embedded_home(key: &str) -> Option<&'static str> {
    top_home(key).or_else(|| configuration_home(key))
}

fn top_home(key: &str) -> Option<&'static str> {
    takes::<written::File>(key).then_some("to the top of the file, above the first section")
}

fn configuration_home(key: &str) -> Option<&'static str> {
    let sections = [
        (takes::<Config>(key), "straight under [config], or a node's or variant's own"),
        (takes::<Policy>(key), "under [config.policy], or put `policy.` before it"),
        (takes::<PortConfig>(key), "into a section such as [[config.port]]"),
        (takes::<Multicast>(key), "into a section such as [[config.multicast]]"),
    ];
    sections.into_iter().find_map(|(takes, home)| takes.then_some(home))
}

fn remedy(key: &str, written: &str) -> Option<String> {
    if let Some(amount) = Amount::of(key) {
        let is_number = written.parse::<f64>().is_ok();
        let form = if is_number { "" } else { ", without quotes or a unit" };
        return Some(format!("give {amount}{form}"));
    }
    let remedy = match key {
        "hosts" | "nodes" | "on" => r#"give a list of names in quotes, as in ["a", "b"]"#,
        "links" => r#"give a list of lists of names in quotes, as in [["a", "b"], ["b", "c"]]"#,
        "between" | "cut" | "mend" => r#"give two members of a link, as in ["a", "b"]"#,
        "routing" => r#"give "static" or "ospf", in quotes"#,
        "seed" => "give a whole number, 0 or more",
        "from" | "to" => "give one host's name, in quotes",
        "kill" | "stop" | "start" => "give one node's name, in quotes",
        "name" => "give a name, in quotes",
        "run" => "give one shell command, in quotes",
        "file" => "give a capture's path, in single quotes",
        "linux" => "write true or false, without quotes",
        "config" => "begin a section with [config], or write keys such as config.offload = true",
        "node" => "begin a section with the node's name, as in [node.core]",
        "link" | "command" | "udp" | "tcp" | "capture" | "event" | "variant" => {
            &format!("begin each such section with the line [[{key}]]")
        }
        // The key may be in a node's configuration, where a mistake in syntax is found first.
        _ => return (CONFIGURATION.remedy)(key.rsplit('.').next()?, written),
    };
    Some(remedy.to_owned())
}
