//! A lab as a Graphviz picture. Names hold only letters, digits, - and _, so none needs escaping.

use std::collections::BTreeMap;
use std::io::{self, Write};

use lab::{FlowPath, LinkView, MemberView, Overview, Role};

use super::link_words;

/// One for each flow that is drawn. More would hide the lab.
const COLOURS: [&str; 6] = ["#0072b2", "#007f5c", "#b35f00", "#8e44ad", "#b0507f", "#00838f"];
const FAULT_COLOUR: &str = "#c62828";

pub(super) fn draw(out: &mut impl Write, lab: &Overview) -> io::Result<()> {
    writeln!(out, "digraph lab {{")?;
    writeln!(
        out,
        r#"  graph [rankdir=LR, fontname="sans-serif", fontsize=11, pad=0.2, ranksep=0.3]"#
    )?;
    writeln!(out, r#"  node [fontname="sans-serif", fontsize=12, style=filled]"#)?;
    writeln!(out, r#"  edge [fontname="sans-serif", fontsize=10, arrowsize=0.7]"#)?;
    lab.members.iter().try_for_each(|member| draw_member(out, member))?;
    let places = places(lab);
    lab.links.iter().try_for_each(|link| draw_link(out, link, &places))?;
    let mut legend = String::new();
    for (flow, colour) in lab.flows.iter().zip(COLOURS) {
        draw_flow(out, flow, colour, &places)?;
        let name = flow.name.replace('>', "&gt;");
        legend += &format!(r#"<br/><font color="{colour}">{name}</font>"#);
    }
    if lab.flows.len() > COLOURS.len() {
        legend += &format!("<br/>and {} more", lab.flows.len() - COLOURS.len());
    }
    if !legend.is_empty() {
        writeln!(out, "  label=<{legend}>")?;
    }
    writeln!(out, "}}")
}

fn draw_member(
    out: &mut impl Write,
    MemberView { name, role, running }: &MemberView,
) -> io::Result<()> {
    let look = match (role, running) {
        (Role::Host, _) => "shape=ellipse, fillcolor=white".to_owned(),
        (Role::Node, true) => r##"shape=box, fillcolor="#e3edf7""##.to_owned(),
        (Role::Node, false) => {
            format!(
                r#"shape=box, fillcolor=white, color="{FAULT_COLOUR}", label="\N\nnot running""#
            )
        }
    };
    writeln!(out, r#"  "{name}" [{look}]"#)
}

fn draw_link(out: &mut impl Write, link: &LinkView, places: &Places) -> io::Result<()> {
    let faults = link_words::faults(link);
    let colour = if faults.is_empty() { "gray45" } else { FAULT_COLOUR };
    let style = if link.up { "solid" } else { "dashed" };
    let look =
        format!(r#"dir=none, penwidth=2, style={style}, color="{colour}", fontcolor="{colour}""#);
    let lines = [link.subnet.to_string(), link_words::adjacencies(link), faults];
    let label = lines.into_iter().filter(|line| !line.is_empty()).collect::<Vec<_>>().join(r"\n");
    let mut members: Vec<_> = link.ends.iter().map(|end| end.member.as_str()).collect();
    members.sort_by_key(|member| places.get(member));
    if let [a, b] = members[..] {
        return writeln!(out, r#"  "{a}" -> "{b}" [{look}, label="{label}"]"#);
    }
    let lan = format!("lan.{}", link.number);
    writeln!(
        out,
        r#"  "{lan}" [shape=box, style=rounded, fontsize=10, color="{colour}", fontcolor="{colour}", label="{label}"]"#
    )?;
    writeln!(out, r#"  "{}" -> "{lan}" [{look}]"#, members[0])?;
    members[1..].iter().try_for_each(|member| writeln!(out, r#"  "{lan}" -> "{member}" [{look}]"#))
}

/// An arrow for each link on which the flow has a label.
fn draw_flow(
    out: &mut impl Write,
    flow: &FlowPath,
    colour: &str,
    places: &Places,
) -> io::Result<()> {
    for [from, to] in flow.path.array_windows() {
        let Some(label) = &from.out_label else { continue };
        let (from, to) = (from.node.as_str(), to.node.as_str());
        let (left, right, direction) = match places.get(from) <= places.get(to) {
            true => (from, to, "forward"),
            false => (to, from, "back"),
        };
        let look = format!(r#"dir={direction}, color="{colour}", fontcolor="{colour}""#);
        writeln!(out, r#"  "{left}" -> "{right}" [{look}, label="{label}"]"#)?;
    }
    Ok(())
}

/// Each member's place in a breadth-first walk. Graphviz lays edges out from left to right, so
/// they are all written from the earlier member to the later.
type Places<'a> = BTreeMap<&'a str, usize>;

fn places(lab: &Overview) -> Places<'_> {
    let mut order: Vec<&str> = Vec::new();
    let mut next = 0;
    for start in &lab.members {
        if !order.contains(&start.name.as_str()) {
            order.push(&start.name);
        }
        while let Some(&member) = order.get(next) {
            next += 1;
            let links =
                lab.links.iter().filter(|link| link.ends.iter().any(|end| end.member == member));
            for end in links.flat_map(|link| &link.ends) {
                if !order.contains(&end.member.as_str()) {
                    order.push(&end.member);
                }
            }
        }
    }
    order.into_iter().zip(0..).collect()
}
