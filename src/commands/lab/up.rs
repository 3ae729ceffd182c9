//! `cutthru lab up`: builds a lab, and says what is in it.

use std::io::{self, Write};
use std::path::PathBuf;
use std::{env, slice};

use anyhow::Result;
use config::scenario::{self, Scenario};
use lab::{Blueprint, Lab, Member, Role, Topology};

use super::options::NodeOptions;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The lab's hosts, nodes and links, in TOML [default: a chain between two hosts]
    file: Option<PathBuf>,
    /// The length of the chain
    #[arg(long, value_name = "N", default_value_t = 3, conflicts_with = "file")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=Topology::MAX_MEMBERS as i64))]
    nodes: u8,
    #[command(flatten)]
    node_options: NodeOptions,
}

pub(super) fn run(name: &str, options: &Args) -> Result<()> {
    let scenario = match &options.file {
        Some(path) => scenario::load(path)?,
        None => chain(options.nodes.into()),
    };
    let blueprint = Blueprint::new(&scenario, None, &options.node_options.overrides()?)?;
    Blueprint::check_machine(slice::from_ref(&blueprint))?;
    let mut lab = blueprint.build(name, &env::current_exe()?)?;
    lab.leave_standing()?;
    let mut out = io::stdout().lock();
    writeln!(out, "The lab is up.\n")?;
    list_ports(&mut out, &lab)?;
    let directory = lab.directory();
    writeln!(out, "\nEach node's configuration and log are in {}. Try:\n", directory.display())?;
    Ok(suggest(&mut out, &lab, name)?)
}

fn chain(nodes: usize) -> Scenario {
    let chain = Topology::chain(nodes);
    let [hosts, nodes] =
        [Role::Host, Role::Node].map(|role| chain.named(role).map(String::from).collect());
    Scenario::plain(hosts, nodes, chain.links.into_iter().map(|link| link.members).collect())
}

fn list_ports(out: &mut impl Write, lab: &Lab) -> io::Result<()> {
    let width = lab.members().iter().map(|member| member.name().len()).fold(4, usize::max);
    writeln!(out, "  {:width$}  ROLE  PORT   {:17}  LINKED TO", "NAME", "ADDRESS")?;
    for member in lab.members() {
        let role = if member.role() == Role::Host { "host" } else { "node" };
        let mut who = format!("{:width$}  {role}", member.name());
        for port in member.ports() {
            let address = format!("{}/{}", port.address, port.subnet.prefix_len());
            writeln!(out, "  {who}  {:5}  {address:17}  {}", port.name, port.peers.join(", "))?;
            who = " ".repeat(who.len());
        }
    }
    Ok(())
}

/// Commands that can be pasted as they are.
fn suggest(out: &mut impl Write, lab: &Lab, name: &str) -> io::Result<()> {
    let sudo = if env::var_os("SUDO_USER").is_some() { "sudo " } else { "" };
    let program = env::args_os().next().unwrap_or_default();
    let prefix = format!("  {sudo}{} {}", program.display(), lab::lab_command(name, "").trim_end());
    let nodes: Vec<&Member> = lab.nodes().collect();
    let hosts: Vec<&Member> = lab.members().iter().filter(|m| m.role() == Role::Host).collect();
    if let [first, .., last] = if hosts.len() > 1 { &hosts[..] } else { &nodes[..] } {
        writeln!(out, "{prefix} exec {} ping -c 20 -i 0.2 {}", first.name(), last.address())?;
    }
    if let Some(node) = nodes.get(nodes.len().saturating_sub(1) / 2) {
        writeln!(out, "{prefix} exec {} cutthru show flows", node.name())?;
    }
    writeln!(out, "{prefix} show")?;
    writeln!(out, "{prefix} down")
}
