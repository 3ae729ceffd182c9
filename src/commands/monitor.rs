//! `cutthru monitor`: adjacencies and flows as they come and go.

use std::io::{self, Write};

use anyhow::Result;
use api::{Direction, FlowLabel, MonitorEvent, MonitorRow, Request, Socket};
use diagnostics::printable;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(Args { json }: Args, socket: &Socket) -> Result<()> {
    let answer = socket.ask::<MonitorRow>(&Request::Monitor)?;
    answer.finish_on_interrupt()?;
    let mut out = io::stdout().lock();
    for row in answer {
        let row = row?;
        match json {
            true => writeln!(out, "{}", serde_json::to_string(&row)?)?,
            false => writeln!(out, "{} {}", time_of_day(row.time), printable(&words(&row.event)))?,
        }
    }
    Ok(())
}

fn words(event: &MonitorEvent) -> String {
    let neighbour = |protocol: &str, address: &Option<_>| match address {
        Some(address) => format!("{} adjacency with {address}", protocol.to_uppercase()),
        None => format!("{} adjacency", protocol.to_uppercase()),
    };
    match event {
        MonitorEvent::Start => "following the node; Ctrl-C ends it".to_owned(),
        MonitorEvent::AdjacencyUp { port, protocol, address } => {
            format!("{port}: {} is up", neighbour(protocol, address))
        }
        MonitorEvent::AdjacencyDown { port, protocol, address, cause } => {
            format!("{port}: {} is down: {cause}", neighbour(protocol, address))
        }
        MonitorEvent::FlowUp(flow) => format!("{}: up", name(flow)),
        MonitorEvent::FlowFirstPacket { flow, setup } => {
            format!("{}: first packet, set up in {:.3} ms", name(flow), 1e3 * setup)
        }
        MonitorEvent::FlowDown { flow, age, packets, bytes } => {
            let verb = if flow.direction == Direction::In { "received" } else { "pushed" };
            format!(
                "{}: down after {age:.1} s, {verb} {packets} packets, {bytes} bytes",
                name(flow)
            )
        }
        MonitorEvent::Missed { count } => {
            format!("missed {count} events, which came faster than they were read")
        }
        MonitorEvent::Stop => "the node has stopped".to_owned(),
        _ => format!("{event:?}"),
    }
}

fn name(flow: &FlowLabel) -> String {
    let direction = if flow.direction == Direction::In { "in" } else { "out" };
    let [source, destination] = flow.ends();
    let FlowLabel { port, label, .. } = flow;
    format!("{port} {direction} {label} {} {source} > {destination}", flow.kind_name())
}

/// In UTC, like the node's log.
fn time_of_day(since_1970: f64) -> String {
    let millis = (since_1970 * 1e3) as u64;
    let seconds = millis / 1000;
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    format!("{hour:02}:{minute:02}:{second:02}.{:03}", millis % 1000)
}
