//! `cutthru lab show`: the whole lab at a glance.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use lab::{Hop, LinkView, Overview, Role, StandingLab};

use super::dot;
use super::link_words::{adjacencies, ends, faults};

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
