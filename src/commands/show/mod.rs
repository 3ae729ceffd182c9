//! `cutthru show`: a node's state, as a table or as JSON.

mod table;
mod topics;

use std::cmp::Reverse;
use std::io::{self, BufWriter, Write};

use anyhow::Result;
use serde::Serialize;

use self::table::Tabular;

pub(crate) use self::table::short;
use api::{CounterRow, Filter, ListedFlow, ListedNeighbour, PortRow, Request, RouteRow, Socket};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    topic: Topic,
    /// Print one JSON document
    #[arg(long, global = true, display_order = 800)]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Topic {
    /// Each port's mode and traffic, and what the kernel dropped before us
    Ports {
        /// Only this port
        #[arg(long)]
        port: Option<String>,
    },
    /// IFMP and FANP neighbours
    #[command(alias = "neighbours")]
    Neighbors(Place),
    /// The flows that have a label
    Flows {
        #[command(flatten)]
        filter: Filter,
        /// The busiest first
        #[arg(long)]
        sort: Option<Traffic>,
        /// No more than this many
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Linux's routes, as the workers follow them
    Routes(Place),
    /// What happened to packets and messages, and why
    Counters {
        /// Include those that are zero
        #[arg(long)]
        all: bool,
    },
}

#[derive(Debug, clap::Args)]
struct Place {
    /// Only on this port
    #[arg(long)]
    port: Option<String>,
    /// Only what overlaps this address or prefix
    #[arg(long, value_parser = api::parse_prefix)]
    address: Option<ipnet::Ipv4Net>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Traffic {
    Packets,
    Bytes,
}

pub fn run(Args { topic, json }: Args, socket: &Socket) -> Result<()> {
    let out = &mut BufWriter::new(io::stdout().lock());
    match topic {
        Topic::Ports { port } => {
            let place = Place { port, address: None }.checked(socket)?;
            let ports = socket.ask(&Request::Ports)?;
            print(only(ports, |row: &PortRow| place.has_port(Some(&row.name))), json, out)?;
        }
        Topic::Neighbors(place) => {
            let place = place.checked(socket)?;
            let wanted = |ListedNeighbour { row, .. }: &ListedNeighbour| {
                place.has_port(Some(&row.port)) && place.overlaps(row.address.map(Into::into))
            };
            print(only(socket.ask(&Request::Neighbors)?, wanted), json, out)?;
        }
        Topic::Routes(place) => {
            let place = place.checked(socket)?;
            let wanted = |row: &RouteRow| {
                place.has_port(row.port.as_ref()) && place.overlaps(Some(row.prefix))
            };
            print(only(socket.ask(&Request::Routes)?, wanted), json, out)?;
        }
        Topic::Flows { filter, sort, limit } => {
            let (flows, limit) =
                (socket.ask(&Request::Flows(filter))?, limit.unwrap_or(usize::MAX));
            match sort {
                Some(by) => print(busiest(flows, by, limit)?.into_iter().map(Ok), json, out)?,
                None => print(flows.take(limit), json, out)?,
            }
        }
        Topic::Counters { .. } if json => {
            let counters = socket
                .ask(&Request::Counters)?
                .map(|row| row.map(|row: CounterRow| (row.name, row.value)));
            let counters: std::collections::BTreeMap<_, _> = counters.collect::<Result<_>>()?;
            writeln!(out, "{}", serde_json::to_string_pretty(&counters)?)?;
        }
        Topic::Counters { all } => {
            const ALWAYS: [&str; 4] = ["routed", "pushed", "swapped", "popped"];
            let wanted =
                |row: &CounterRow| all || row.value > 0 || ALWAYS.contains(&row.name.as_str());
            table::print(only(socket.ask(&Request::Counters)?, wanted), out)?;
        }
    }
    Ok(out.flush()?)
}

impl Place {
    fn checked(self, socket: &Socket) -> Result<Self> {
        if self.port.is_some() {
            let ports: Vec<PortRow> = socket.ask(&Request::Ports)?.collect::<Result<_>>()?;
            api::check_port(self.port.as_deref(), &ports)?;
        }
        Ok(self)
    }

    fn has_port(&self, port: Option<&String>) -> bool {
        self.port.is_none() || self.port.as_ref() == port
    }

    fn overlaps(&self, other: Option<ipnet::Ipv4Net>) -> bool {
        self.address.is_none_or(|own| {
            other.is_some_and(|other| own.contains(&other) || other.contains(&own))
        })
    }
}

fn only<T>(
    rows: impl Iterator<Item = Result<T>>,
    wanted: impl Fn(&T) -> bool,
) -> impl Iterator<Item = Result<T>> {
    rows.filter(move |row| row.as_ref().ok().is_none_or(&wanted))
}

/// Holds no more than twice `limit` rows at a time.
fn busiest(
    flows: impl Iterator<Item = Result<ListedFlow>>,
    by: Traffic,
    limit: usize,
) -> Result<Vec<ListedFlow>> {
    let trim = |kept: &mut Vec<ListedFlow>| {
        kept.sort_by_key(|ListedFlow { flow, .. }| {
            Reverse(if let Traffic::Bytes = by { flow.bytes } else { flow.packets })
        });
        kept.truncate(limit);
    };
    let mut kept = Vec::new();
    for flow in flows {
        kept.push(flow?);
        if kept.len() / 2 > limit {
            trim(&mut kept);
        }
    }
    trim(&mut kept);
    Ok(kept)
}

fn print<T: Tabular + Serialize>(
    rows: impl Iterator<Item = Result<T>>,
    json: bool,
    out: &mut impl Write,
) -> Result<()> {
    if !json {
        return table::print(rows, out);
    }
    let mut empty = true;
    for row in rows {
        let row = serde_json::to_string(&row?)?;
        write!(out, "{}\n  {row}", if std::mem::take(&mut empty) { '[' } else { ',' })?;
    }
    Ok(writeln!(out, "{}", if empty { "[]" } else { "\n]" })?)
}
