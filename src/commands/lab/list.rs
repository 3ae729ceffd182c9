//! `cutthru lab list`: the labs on this machine.

use std::io::{self, Write};

use anyhow::Result;
use lab::Listed;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let (labs, mut out) = (lab::list()?, io::stdout().lock());
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&labs)?)?);
    }
    if labs.is_empty() {
        return Ok(writeln!(out, "No lab is up.")?);
    }
    let width = labs.iter().map(|lab| lab.name.len()).fold("NAME".len(), usize::max);
    writeln!(out, "{:width$}  STATE      HOSTS  NODES  RUNNING  LINKS", "NAME")?;
    for Listed { name, standing, hosts, nodes, running, links } in labs {
        let state = if standing { "standing" } else { "temporary" };
        writeln!(out, "{name:width$}  {state:9}  {hosts:5}  {nodes:5}  {running:7}  {links:5}")?;
    }
    Ok(())
}
