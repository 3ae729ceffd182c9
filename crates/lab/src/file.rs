//! The files that `lab up` reads: a topology in TOML, and its nodes' configuration.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use diagnostics::UsageError;
use serde::Deserialize;
use toml::Spanned;

use crate::{Link, Role, Topology};

const MAX_FILE_LEN: usize = 1 << 20;
const MAX_NAME_LEN: usize = 32;

type Names = Vec<Spanned<String>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Document {
    hosts: Names,
    nodes: Names,
    links: Vec<Spanned<Names>>,
}

/// Where in the text something is wrong, and what.
struct Fault(Range<usize>, String);

/// The text of a valid configuration; no file means the defaults.
pub fn read_config(path: Option<&Path>) -> Result<String, UsageError> {
    let Some(path) = path else { return Ok(String::new()) };
    let text = read(path)?;
    let at =
        |fault: config::Fault| format!("{}:{}: {fault}", path.display(), fault.line.unwrap_or(1));
    config::parse(text.as_bytes()).map_err(|fault| UsageError(at(fault)))?;
    Ok(text)
}

/// The topology in a lab file.
pub fn read_topology(path: &Path) -> Result<Topology, UsageError> {
    let text = read(path)?;
    parse(&text).map_err(|fault| UsageError(format!("{}:{}", path.display(), fault.within(&text))))
}

/// Accepts a name that is safe as part of a path and of an `ip` command.
pub fn check_name(name: &str) -> Result<String, String> {
    let valid = name.len() <= MAX_NAME_LEN
        && name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
    valid.then(|| name.to_owned()).ok_or_else(|| {
        format!("a name is up to {MAX_NAME_LEN} letters, digits, - and _, and starts with a letter")
    })
}

fn read(path: &Path) -> Result<String, UsageError> {
    let mut bytes = Vec::new();
    let limit = MAX_FILE_LEN as u64 + 1;
    let problem = match File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
        Ok(0..=MAX_FILE_LEN) => match String::from_utf8(bytes) {
            Ok(text) => return Ok(text),
            Err(_) => "not text; save it as UTF-8".to_owned(),
        },
        Ok(_) => "larger than 1 MiB; check the path".to_owned(),
        Err(error) => format!("{error}; check the path"),
    };
    Err(UsageError(format!("{}: {problem}", path.display())))
}

fn parse(text: &str) -> Result<Topology, Fault> {
    let document: Document = toml::from_str(text)
        .map_err(|error| Fault(error.span().unwrap_or_default(), error.message().to_owned()))?;
    let mut topology = Topology::default();
    add_members(&mut topology, &document.hosts, Role::Host)?;
    add_members(&mut topology, &document.nodes, Role::Node)?;
    if document.nodes.is_empty() {
        return Err(Fault(0..0, r#"the lab has no node; add nodes = ["a", "b"]"#.to_owned()));
    }
    if let Some(extra) = document.links.get(Topology::MAX_LINKS) {
        return Err(Fault::at(extra, format!("a lab has at most {} links", Topology::MAX_LINKS)));
    }
    for link in &document.links {
        topology.links.push(parse_link(&topology, link)?);
    }
    let mut members = document.hosts.iter().chain(&document.nodes);
    match members.find(|name| topology.ports(name.get_ref()).is_empty()) {
        Some(name) => Err(Fault::at(name, format!("{name} is on no link; add it to `links`"))),
        None => Ok(topology),
    }
}

fn add_members(topology: &mut Topology, names: &Names, role: Role) -> Result<(), Fault> {
    let max = Topology::MAX_MEMBERS;
    if let Some(extra) = names.get(max) {
        return Err(Fault::at(extra, format!("a lab has at most {max} hosts and {max} nodes")));
    }
    for name in names {
        let valid = check_name(name.get_ref()).map_err(|rule| Fault::at(name, rule))?;
        if topology.members.iter().any(|(other, _)| *other == valid) {
            return Err(Fault::at(name, format!("the name {name} is taken; choose another")));
        }
        topology.members.push((valid, role));
    }
    Ok(())
}

fn parse_link(topology: &Topology, link: &Spanned<Names>) -> Result<Link, Fault> {
    let mut seen = BTreeSet::new();
    for name in link.get_ref() {
        check_name(name.get_ref()).map_err(|rule| Fault::at(name, rule))?;
        if !topology.members.iter().any(|(member, _)| member == name.get_ref()) {
            return Err(Fault::at(
                name,
                format!("{name} is unknown; add it to `hosts` or `nodes`"),
            ));
        }
        if !seen.insert(name.get_ref()) {
            return Err(Fault::at(name, format!("{name} is on this link twice; remove one")));
        }
    }
    if seen.len() < 2 {
        return Err(Fault::at(link, r#"a link joins two or more, as in ["a", "b"]"#.to_owned()));
    }
    let names: Vec<&str> = link.get_ref().iter().map(|name| name.get_ref().as_str()).collect();
    Ok(Link::new(&names))
}

impl Fault {
    fn at<T>(value: &Spanned<T>, message: String) -> Self {
        Self(value.span(), message)
    }

    fn within(&self, text: &str) -> String {
        let line = 1 + text.bytes().take(self.0.start).filter(|&byte| byte == b'\n').count();
        format!("{line}: {}", self.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(text: &str) -> String {
        parse(text).expect_err("the text is faulty").within(text)
    }

    #[test]
    fn a_link_of_three_is_a_lan() {
        let text = "hosts = ['h']\nnodes = ['a', 'b']\nlinks = [['h', 'a', 'b'], ['a', 'b']]";
        let links = parse(text).ok().expect("the text is valid").links;
        assert_eq!((links[0].bridged, links[1].bridged), (true, false));
    }

    #[test]
    fn each_fault_names_its_line() {
        for (text, expected) in [
            ("", "1: the lab has no node"),
            ("\nnode = []", "2: unknown field `node`"),
            ("\n\nnodes = 'a'", "3: invalid type"),
            ("\nnodes = ['../a']", "2: a name is"),
            ("\nnodes = [\"a\\nnetns delete b\"]", "2: a name is"),
            ("hosts = ['a']\nnodes = ['a']", "2: the name a is taken"),
            ("nodes = ['a']\nlinks = [\n['a', 'b']]", "3: b is unknown"),
            ("nodes = ['a']\nlinks = [['a', 'a']]", "2: a is on this link twice"),
            ("nodes = ['a']\nlinks = [['a']]", "2: a link joins two or more"),
            ("nodes = ['a', 'b',\n'c']\nlinks = [['a', 'b']]", "2: c is on no link"),
        ] {
            assert!(fault(text).starts_with(expected), "{text:?} gave {:?}", fault(text));
        }
    }

    #[test]
    fn a_lab_past_the_limits_is_refused() {
        let nodes = format!("nodes = [{}]", "'a',".repeat(101));
        assert_eq!(fault(&nodes), "1: a lab has at most 100 hosts and 100 nodes");
        let links = format!("nodes = ['a', 'b']\nlinks = [{}]", "['a', 'b'],".repeat(501));
        assert_eq!(fault(&links), "2: a lab has at most 500 links");
    }
}
