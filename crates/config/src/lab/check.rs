//! Holds the parts of a lab file against each other, so that a mistake is found before anything is
//! built.

use std::collections::BTreeSet;
use std::path::Path;

use control::config::Config;
use diagnostics::UsageError;
use serde::Deserialize;
use toml::de::ValueDeserializer;
use toml::{Spanned, Table};

use super::advice::{self, Amount};
use super::layers::{self, Layers, Overrides};
use super::model::{Change, Event, Scenario, StartupCommand, Traffic, TrafficKind, Variant};
use super::network::{LabFile, Names, Violation, WrittenNetwork, violation};
use super::written::{self, Name, NodeTables};
use crate::Fault;
use crate::document::{Document, Value, items};
use crate::rules::{self, Step};
use crate::text::excerpt;

/// A plot can tell no more apart.
const MAX_VARIANTS: usize = 8;
const MAX_VARIANT_NAME_LEN: usize = 30;
/// Each takes a thread.
const MAX_TRAFFIC: usize = 200;

/// All that the lab file at `path` says. Its captures are found from its own directory.
pub fn load(path: &Path) -> Result<Scenario, UsageError> {
    let mut scenario = crate::read_file(path, parse)?;
    for traffic in &mut scenario.traffic {
        if let TrafficKind::Capture { file, place } = &mut traffic.kind {
            let directory = path.parent().filter(|parent| *parent != Path::new(""));
            *file = directory.unwrap_or(Path::new(".")).join(&file);
            *place = format!("{}:{place}", path.display());
        }
    }
    Ok(scenario)
}

pub(super) fn parse(text: &str) -> Result<Scenario, Fault> {
    let document = Document::parse(text, advice::LAB)?;
    let file: written::File = document.deserialize()?;
    let sections = configuration_sections(&document)?;
    for (key, value) in document.entries() {
        let number = f64::deserialize(ValueDeserializer::from(value.clone())).ok();
        if Amount::of(key).zip(number).is_some_and(|(amount, number)| !amount.allows(number)) {
            return Err(document.bad_value(key, value, value.span().start));
        }
    }
    let scenario = scenario(&file, text).and_then(|scenario| {
        check_configurations(&scenario, &sections)?;
        Ok(scenario)
    });
    scenario.map_err(|Violation(offset, message)| Fault::at(text, offset, message))
}

fn scenario(file: &written::File, text: &str) -> Result<Scenario, Violation> {
    let network = WrittenNetwork { hosts: &file.hosts, nodes: &file.nodes, links: &file.links };
    let mut scenario = Scenario::of(network.checked(file.routing)?);
    scenario.seconds = file.seconds.unwrap_or(scenario.seconds);
    scenario.seed = file.seed;
    let network = &scenario.network;
    let mut described = BTreeSet::new();
    for link in &file.link {
        let index = find_link(network, &link.between)?;
        if !described.insert(index) {
            return violation(&link.between, "this link has two sections; merge them".to_owned());
        }
        let settings = &mut scenario.links[index];
        settings.mtu = link.mtu.unwrap_or(settings.mtu);
        [settings.loss, settings.delay, settings.rate] =
            [link.loss, link.delay, link.rate].map(|amount| amount.unwrap_or(0.0).abs());
    }
    let everyone = [&network.hosts[..], &network.nodes].concat();
    for command in &file.command {
        let members = match &command.on {
            Some(names) => names.iter().map(|name| one_of(name, "member", &everyone)).collect(),
            None => Ok(network.nodes.clone()),
        };
        scenario.commands.push(StartupCommand { members: members?, line: command.run.clone() });
    }
    scenario.layers = layers_of(network, &file.config, &file.node)?;
    if !file.variant.is_empty() {
        scenario.variants = variants(network, &file.variant)?;
    }
    scenario.traffic = traffic(&scenario, file, text)?;
    scenario.events = events(&scenario, &file.event)?;
    Ok(scenario)
}

fn traffic(
    scenario: &Scenario,
    file: &written::File,
    text: &str,
) -> Result<Vec<Traffic>, Violation> {
    let network = &scenario.network;
    let mut all = Vec::new();
    let mut add = |[from, to]: [&Name; 2], [begin, end]: [&Option<Spanned<f64>>; 2], kind| {
        let (source, sink) =
            (one_of(from, "host", &network.hosts)?, one_of(to, "host", &network.hosts)?);
        if source == sink {
            return violation(to, format!("{source} would send to itself; name another host"));
        }
        if !network.connects(&source, &sink) {
            return violation(to, format!("no path leads from {source} to {sink}; add `links`"));
        }
        if all.len() == MAX_TRAFFIC {
            let message =
                format!("a lab has at most {MAX_TRAFFIC} sections of traffic; merge some");
            return violation(from, message);
        }
        let begin = begin.as_ref().map_or(Ok(0.0), |begin| within(scenario, begin))?;
        let end = match end {
            Some(end) if *end.get_ref() <= begin => {
                return violation(
                    end,
                    format!("`end` is not after `begin`; give more than {begin}"),
                );
            }
            Some(end) => end.get_ref().min(scenario.seconds),
            None => scenario.seconds,
        };
        all.push(Traffic { from: source, to: sink, begin, end, kind });
        Ok(())
    };
    for udp in &file.udp {
        let sender = udp.from.get_ref();
        let mtu = network.links_of(sender).map(|link| scenario.links[link].mtu).min();
        if let Some((size, mtu)) = udp.size.as_ref().zip(mtu)
            && *size.get_ref() > mtu
        {
            return violation(
                size,
                format!("the MTU of {sender} is {mtu}; give no larger a `size`"),
            );
        }
        let kind = TrafficKind::Udp {
            packets_per_second: udp.packets_per_second.unwrap_or(1000.0),
            flows: udp.flows.unwrap_or(1),
            size: udp.size.as_ref().map_or(500, |size| *size.get_ref()),
        };
        add([&udp.from, &udp.to], [&udp.begin, &udp.end], kind)?;
    }
    for tcp in &file.tcp {
        let kind = TrafficKind::Tcp {
            connections_per_second: tcp.connections_per_second.unwrap_or(10.0),
            mean_size: tcp.mean_size.unwrap_or(50_000.0),
            shape: tcp.shape.unwrap_or(1.2),
        };
        add([&tcp.from, &tcp.to], [&tcp.begin, &tcp.end], kind)?;
    }
    for capture in &file.capture {
        let line = Fault::at(text, capture.file.span().start, String::new()).line.unwrap_or(1);
        let kind =
            TrafficKind::Capture { file: capture.file.get_ref().into(), place: line.to_string() };
        add([&capture.from, &capture.to], [&capture.begin, &capture.end], kind)?;
    }
    Ok(all)
}

fn events(scenario: &Scenario, written: &[written::Event]) -> Result<Vec<Event>, Violation> {
    let mut written: Vec<_> = written.iter().collect();
    written.sort_by(|a, b| a.at.get_ref().total_cmp(b.at.get_ref()));
    let link = |ends| find_link(&scenario.network, ends);
    let node = |name| one_of(name, "node", &scenario.network.nodes);
    let (mut events, mut cut, mut ended) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for event in written {
        let changes = [
            event.cut.as_ref().map(|ends| link(ends).map(Change::Cut)),
            event.mend.as_ref().map(|ends| link(ends).map(Change::Mend)),
            event.kill.as_ref().map(|name| node(name).map(Change::Kill)),
            event.stop.as_ref().map(|name| node(name).map(Change::Stop)),
            event.start.as_ref().map(|name| node(name).map(Change::Start)),
        ];
        let changes = changes.into_iter().flatten().collect::<Result<Vec<_>, _>>()?;
        let Ok([change]) = <[_; 1]>::try_from(changes) else {
            let keys = "`cut`, `mend`, `kill`, `stop` and `start`";
            return violation(&event.at, format!("an event does one thing; give it one of {keys}"));
        };
        let at = within(scenario, &event.at)?;
        let (is_possible, problem) = match &change {
            Change::Cut(link) => (cut.insert(*link), "the link is cut already; mend it first"),
            Change::Mend(link) => (cut.remove(link), "the link is not cut; cut it first"),
            Change::Kill(node) | Change::Stop(node) => {
                (ended.insert(node.clone()), "the node is not running; start it first")
            }
            Change::Start(node) => (ended.remove(node), "the node is running; stop it first"),
        };
        if !is_possible {
            let change = scenario.describe(&change);
            return violation(&event.at, format!("cannot {change} at {at} s, when {problem}"));
        }
        events.push(Event { at, change });
    }
    Ok(events)
}

fn variants(network: &LabFile, written: &[written::Variant]) -> Result<Vec<Variant>, Violation> {
    let mut variants: Vec<Variant> = Vec::new();
    for variant in written {
        let name = variant.name.get_ref();
        // The name is a cell of a CSV file, which a spreadsheet must not take for a formula. It is
        // also text in an SVG file, and XML has no way to write the characters that are refused.
        let is_plain = name.chars().count() <= MAX_VARIANT_NAME_LEN
            && name.starts_with(char::is_alphanumeric)
            && !name.contains(|c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}'));
        let problem = if !is_plain {
            format!(
                "{} is no name for a variant; begin with a letter or digit, and use up to \
                 {MAX_VARIANT_NAME_LEN} characters on one line",
                excerpt(&format!("{name:?}"))
            )
        } else if variants.iter().any(|other| other.name == *name) {
            format!("the name {name} is taken; choose another")
        } else if variants.len() == MAX_VARIANTS {
            format!("an experiment has at most {MAX_VARIANTS} variants; remove some")
        } else if variant.linux && !(variant.config.is_empty() && variant.node.is_empty()) {
            format!("{name} runs no cutthru; remove its configuration, or `linux = true`")
        } else {
            let layers = layers_of(network, &variant.config, &variant.node)?;
            variants.push(Variant { name: name.clone(), linux: variant.linux, layers });
            continue;
        };
        return violation(&variant.name, problem);
    }
    Ok(variants)
}

fn layers_of(network: &LabFile, all: &Table, each: &NodeTables) -> Result<Layers, Violation> {
    let own =
        |(name, table): (_, &Table)| Ok((one_of(name, "node", &network.nodes)?, table.clone()));
    Ok(Layers { all: all.clone(), each: each.iter().map(own).collect::<Result<_, _>>()? })
}

/// A node's configuration inside a lab file.
struct Section<'a> {
    /// The one node that it is for, if not for all.
    node: Option<String>,
    document: Document<'a>,
}

/// Checks the keys and values of each.
fn configuration_sections<'a>(file: &Document<'a>) -> Result<Vec<Section<'a>>, Fault> {
    let root = file.root.get_ref();
    let variants = root.get("variant").into_iter().flat_map(items);
    let variants = variants.filter_map(|variant| Some(("variant.", variant.get_ref().as_table()?)));
    let mut sections = Vec::new();
    for (prefix, table) in [("", root)].into_iter().chain(variants) {
        let each = table.get("node").and_then(|nodes| nodes.get_ref().as_table());
        let each = each.into_iter().flatten().map(|(name, value)| (Some(name.to_string()), value));
        for (node, value) in table.get("config").map(|all| (None, all)).into_iter().chain(each) {
            let Some(document) = file.section(value, advice::EMBEDDED) else { continue };
            let path = node.as_ref().map_or("config".to_owned(), |node| format!("node.{node}"));
            document.settings().map_err(|fault| {
                let message =
                    ["policy]", "port]]", "multicast]]"].iter().fold(fault.message, |text, end| {
                        text.replace(&format!("[{end}"), &format!("[{prefix}{path}.{end}"))
                    });
                Fault { message, ..fault }
            })?;
            sections.push(Section { node, document });
        }
    }
    Ok(sections)
}

/// Only a node's whole configuration can be held to the rules, since one layer may complete another.
fn check_configurations(scenario: &Scenario, sections: &[Section]) -> Result<(), Violation> {
    let network = &scenario.network;
    sections.iter().try_for_each(|section| check_port_names(scenario, section))?;
    let variants = scenario.variants.iter().map(|variant| Some(&variant.layers));
    for variant in [None].into_iter().chain(variants).take_while(|_| !sections.is_empty()) {
        for node in &network.nodes {
            let merged =
                layers::merge(network, node, &scenario.layers, variant, &Overrides::default());
            let mut config: Config =
                merged.clone().try_into().map_err(|error| Violation(0, error.to_string()))?;
            let mut unnamed = network.ports(node);
            unnamed.retain(|name| config.ports.iter().all(|port| port.name != *name));
            config
                .ports
                .extend(unnamed.iter().map(|name| control::config::PortConfig::named(name)));
            if let Err(rules::Violation { path, message }) = rules::check(&config) {
                let offset = locate(sections, merged, &path).unwrap_or(0);
                return Err(Violation(offset, format!("on {node}, {message}")));
            }
        }
    }
    Ok(())
}

fn check_port_names(scenario: &Scenario, section: &Section) -> Result<(), Violation> {
    let network = &scenario.network;
    let is_meant = |node: &&String| section.node.as_ref().is_none_or(|meant| meant == *node);
    let ports = network.nodes.iter().filter(is_meant).map(|node| network.ports(node));
    let ports = ports.max_by_key(Vec::len).unwrap_or_default();
    for (_, value) in section.document.entries().filter(|(key, _)| *key == "name") {
        let name = value.get_ref().as_str().unwrap_or_default();
        let may_be_made_by_a_command = !scenario.commands.is_empty() && !name.starts_with("eth");
        if !ports.iter().any(|port| port == name) && !may_be_made_by_a_command {
            let owner = section
                .node
                .as_ref()
                .map_or("no node has a".into(), |node| format!("{node} has no"));
            let (name, ports) = (excerpt(&format!("{name:?}")), ports.join(", "));
            return violation(value, format!("{owner} port {name}; choose from {ports}"));
        }
    }
    Ok(())
}

/// The offset at which the file gives the value that is at `path` in a merged configuration.
fn locate(sections: &[Section], merged: Table, path: &[Step]) -> Option<usize> {
    let merged = toml::Value::Table(merged);
    let (mut value, mut last) = (Some(&merged), None);
    for step in path {
        match *step {
            Step::Index(index) => value = value.and_then(|value| value.get(index)),
            Step::Key(key) => {
                value = value.and_then(|value| value.get(key));
                last = Some((key, value?));
            }
        }
    }
    let (key, value) = last?;
    let is_it = |written: &Value| {
        toml::Value::deserialize(ValueDeserializer::from(written.clone())).as_ref() == Ok(value)
    };
    let entries = || sections.iter().flat_map(|section| section.document.entries());
    let exact = entries().find(|(name, written)| *name == key && is_it(written));
    exact.or_else(|| entries().find(|(name, _)| *name == key)).map(|(_, value)| value.span().start)
}

/// `core:eth2` picks one of several links between the same two members.
fn find_link(network: &LabFile, ends: &Spanned<Names>) -> Result<usize, Violation> {
    let [a, b] = &ends.get_ref()[..] else {
        return violation(ends, r#"two members name a link; write ["a", "b"]"#.to_owned());
    };
    let everyone = [&network.hosts[..], &network.nodes].concat();
    let links_of = |end: &Name| {
        let (name, port) = end.get_ref().split_once(':').unzip();
        let name = Spanned::new(end.span(), name.unwrap_or(end.get_ref()).to_owned());
        let name = one_of(&name, "member", &everyone)?;
        let ports = network.links_of(&name).zip(network.ports(&name));
        let ports: Vec<_> = ports.filter(|(_, own)| port.is_none_or(|port| port == own)).collect();
        Ok((name, ports))
    };
    let ((a, mut shared), (b, of_b)) = (links_of(a)?, links_of(b)?);
    shared.retain(|(link, _)| a != b && of_b.iter().any(|(other, _)| other == link));
    let message = match &shared[..] {
        [(link, _)] => return Ok(*link),
        [] => format!("there is no such link between {a} and {b}; name one that is in `links`"),
        [(_, port), ..] => {
            format!(
                r#"{a} and {b} share several links; choose one by its port, as in "{a}:{port}""#
            )
        }
    };
    violation(ends, message)
}

fn one_of(name: &Name, role: &str, known: &[String]) -> Result<String, Violation> {
    if known.contains(name.get_ref()) {
        return Ok(name.get_ref().clone());
    }
    let remedy = match known {
        [] => format!("add it to `{role}s`"),
        _ => format!("choose from {}", known.join(", ")),
    };
    let written = excerpt(&format!("{:?}", name.get_ref()));
    violation(name, format!("the lab has no {role} {written}; {remedy}"))
}

fn within(scenario: &Scenario, time: &Spanned<f64>) -> Result<f64, Violation> {
    let (at, seconds) = (time.get_ref().abs(), scenario.seconds);
    if at < seconds {
        return Ok(at);
    }
    violation(time, format!("the experiment ends at {seconds} s; give less, or raise `seconds`"))
}
