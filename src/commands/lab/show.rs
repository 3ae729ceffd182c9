//! `cutthru lab show`: the whole lab at a glance.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use lab::{Adjacency, Hop, LinkView, Overview, Role, StandingLab};

use super::dot;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long, conflicts_with = "dot")]
    json: bool,
    /// Print a picture for Graphviz, as in `| dot -Tsvg > lab.svg`
    #[arg(long)]
    dot: bool,
}

pub(super) fn run(name: &str, args: &Args) -> Result<()> {
    let overview = StandingLab::open(name)?.overview()?;
    let mut out = BufWriter::new(io::stdout().lock());
    if args.json {
        serde_json::to_writer(&mut out, &overview).map_err(io::Error::from)?;
        writeln!(out)?;
    } else if args.dot {
        dot::draw(&mut out, &overview)?;
    } else {
        list_links(&mut out, &overview.links)?;
        list_flows(&mut out, &overview)?;
    }
    Ok(out.flush()?)
}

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

fn list_links(out: &mut impl Write, links: &[LinkView]) -> io::Result<()> {
    let row = |link: &LinkView| {
        let cells = [
            link.number.to_string(),
            ends(link),
            link.subnet.to_string(),
            adjacencies(link),
            faults(link),
        ];
        cells.map(|cell| if cell.is_empty() { "-".to_owned() } else { cell })
    };
    let mut rows = vec![["LINK", "BETWEEN", "SUBNET", "ADJACENCY", "FAULTS"].map(str::to_owned)];
    rows.extend(links.iter().map(row));
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: [usize; 5] = std::array::from_fn(width);
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        writeln!(out, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}

fn list_flows(out: &mut impl Write, overview: &Overview) -> io::Result<()> {
    writeln!(out)?;
    for node in
        overview.members.iter().filter(|member| member.role == Role::Node && !member.running)
    {
        writeln!(out, "cutthru is not running on {}; Linux routes there.", node.name)?;
    }
    if overview.flows.is_empty() {
        writeln!(out, "No flow has a label.")?;
    }
    let hop = |hop: &Hop| match &hop.out_label {
        Some(label) => format!("{} {} {label}", hop.node, hop.action),
        None => format!("{} {}", hop.node, hop.action),
    };
    for flow in &overview.flows {
        let path: Vec<_> = flow.path.iter().map(hop).collect();
        write!(out, "{}: {}", flow.name, path.join(", "))?;
        if let Some(Hop { node, in_label: Some(label), .. }) = flow.path.first() {
            write!(out, " (no node sends {label} to {node})")?;
        }
        writeln!(out)?;
    }
    Ok(())
}
