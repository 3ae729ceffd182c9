//! A lab's hosts, nodes and links.

use std::collections::BTreeSet;

use serde::Deserialize;
use toml::Spanned;

const MAX_NAME_LEN: usize = 32;

/// The network of a valid lab file. Its names are distinct, and each is on a link.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LabFile {
    pub hosts: Vec<String>,
    pub nodes: Vec<String>,
    /// The two or more members of each link.
    pub links: Vec<Vec<String>>,
    pub routing: Routing,
}

/// Where the routes of a lab's nodes come from. Those of its hosts are always static.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Routing {
    /// Shortest paths, worked out once.
    #[default]
    Static,
    /// BIRD runs on each node.
    Ospf,
}

pub(super) type Names = Vec<Spanned<String>>;

/// The network as written, with the place of each name.
pub(super) struct WrittenNetwork<'a> {
    pub(super) hosts: &'a Names,
    pub(super) nodes: &'a Names,
    pub(super) links: &'a [Spanned<Names>],
}

/// The offset in the text at which something is wrong, and what.
pub(super) struct Violation(pub(super) usize, pub(super) String);

impl LabFile {
    /// Of each role. Any path is then shorter than the largest TTL, and any LAN fits its /24.
    pub const MAX_MEMBERS: usize = 100;
    /// Each takes a /24 of 198.18.0.0/15.
    pub const MAX_LINKS: usize = 500;

    /// The indexes of a member's links, in the order of its ports.
    pub(super) fn links_of(&self, member: &str) -> impl Iterator<Item = usize> {
        (0..self.links.len()).filter(move |&link| self.links[link].iter().any(|m| m == member))
    }

    /// The names of a member's ports.
    pub(super) fn ports(&self, member: &str) -> Vec<String> {
        (1..=self.links_of(member).count()).map(|number| format!("eth{number}")).collect()
    }

    /// Whether a path leads from one member to the other, through nodes alone.
    pub(super) fn connects(&self, from: &str, to: &str) -> bool {
        let (mut reached, mut frontier) = (BTreeSet::from([from]), vec![from]);
        while let Some(member) = frontier.pop() {
            for next in self.links_of(member).flat_map(|link| &self.links[link]) {
                if reached.insert(next) && self.nodes.contains(next) {
                    frontier.push(next);
                }
            }
        }
        reached.contains(to)
    }
}

/// Accepts a name for a lab or a member: one that is safe in a path and in an `ip` command.
pub fn check_name(name: &str) -> Result<String, String> {
    let valid = name.len() <= MAX_NAME_LEN
        && name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
    valid.then(|| name.to_owned()).ok_or_else(|| {
        format!(
            "a name is up to {MAX_NAME_LEN} ASCII letters, digits, - and _, and starts with a letter"
        )
    })
}

impl WrittenNetwork<'_> {
    pub(super) fn checked(&self, routing: Routing) -> Result<LabFile, Violation> {
        self.check()?;
        let plain = |names: &Names| names.iter().map(|name| name.get_ref().clone()).collect();
        let links = self.links.iter().map(|link| plain(link.get_ref())).collect();
        Ok(LabFile { hosts: plain(self.hosts), nodes: plain(self.nodes), links, routing })
    }

    fn check(&self) -> Result<(), Violation> {
        let members = self.members()?;
        if self.nodes.is_empty() {
            return Err(Violation(0, r#"the lab has no node; add nodes = ["a", "b"]"#.to_owned()));
        }
        let max = LabFile::MAX_LINKS;
        if let Some(extra) = self.links.get(max) {
            return violation(extra, format!("a lab has at most {max} links; remove some"));
        }
        self.links.iter().try_for_each(|link| check_link(link, &members))?;
        let linked: BTreeSet<_> = self.links.iter().flat_map(Spanned::get_ref).collect();
        match self.hosts.iter().chain(self.nodes).find(|name| !linked.contains(name)) {
            Some(name) => violation(name, format!("{name} is on no link; add it to `links`")),
            None => Ok(()),
        }
    }

    fn members(&self) -> Result<BTreeSet<&String>, Violation> {
        let (mut members, max) = (BTreeSet::new(), LabFile::MAX_MEMBERS);
        for names in [self.hosts, self.nodes] {
            if let Some(extra) = names.get(max) {
                let message = format!("a lab has at most {max} hosts and {max} nodes; remove some");
                return violation(extra, message);
            }
            for name in names {
                check_member_name(name)?;
                if !members.insert(name.get_ref()) {
                    return violation(name, format!("the name {name} is taken; choose another"));
                }
            }
        }
        Ok(members)
    }
}

fn check_link(link: &Spanned<Names>, members: &BTreeSet<&String>) -> Result<(), Violation> {
    let mut seen = BTreeSet::new();
    for name in link.get_ref() {
        check_member_name(name)?;
        if !members.contains(name.get_ref()) {
            return violation(name, format!("{name} is unknown; add it to `hosts` or `nodes`"));
        }
        if !seen.insert(name.get_ref()) {
            return violation(name, format!("{name} is on this link twice; remove one"));
        }
    }
    match seen.len() {
        0 | 1 => violation(link, r#"a link joins two or more; write ["a", "b"]"#.to_owned()),
        _ => Ok(()),
    }
}

fn check_member_name(name: &Spanned<String>) -> Result<(), Violation> {
    check_name(name.get_ref()).map(drop).or_else(|rule| {
        let start: String = name.get_ref().chars().take(MAX_NAME_LEN + 1).collect();
        violation(name, format!("{start:?} is no name; {rule}"))
    })
}

pub(super) fn violation<T, V>(value: &Spanned<V>, message: String) -> Result<T, Violation> {
    Err(Violation(value.span().start, message))
}
