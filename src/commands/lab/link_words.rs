//! A link in words, for `lab show`, its picture and `lab link`.

use lab::{Adjacency, LinkView};

/// As in `edge1:eth2 - core:eth1`.
pub(super) fn ends(link: &LinkView) -> String {
    let ends: Vec<_> = link.ends.iter().map(|end| format!("{}:{}", end.member, end.port)).collect();
    ends.join(" - ")
}

/// As in `down, 5% loss`. Empty for a sound link.
pub(super) fn faults(link: &LinkView) -> String {
    match (link.up, link.faults.to_string()) {
        (true, faults) => faults,
        (false, faults) if faults.is_empty() => "down".to_owned(),
        (false, faults) => format!("down, {faults}"),
    }
}

/// Each protocol's state, said once if two nodes agree on it.
pub(super) fn adjacencies(link: &LinkView) -> String {
    let mut words = Vec::new();
    for protocol in ["ifmp", "fanp"] {
        let sides: Vec<_> =
            link.adjacencies.iter().filter(|side| side.protocol == protocol).collect();
        let of_one = |side: &&Adjacency| format!("{} at {}", side.state, side.node);
        let states = match &sides[..] {
            [] => continue,
            [first, _, ..] if sides.iter().all(|side| side.state == first.state) => {
                first.state.clone()
            }
            _ => sides.iter().map(of_one).collect::<Vec<_>>().join(", "),
        };
        words.push(format!("{} {states}", protocol.to_uppercase()));
    }
    words.join("; ")
}
