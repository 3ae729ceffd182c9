//! `cutthru measure`: a link's loss, interval by interval.

use std::io::{self, Write};

use api::{IntervalRow, Request, Socket};
use ipnet::Ipv4Net;
use serde::Serialize;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The port that the traffic leaves by
    port: String,
    /// The destinations to measure
    #[arg(value_parser = api::parse_prefix)]
    prefix: Ipv4Net,
    /// The length of an interval
    #[arg(long, value_name = "SECONDS", default_value_t = 1.0, value_parser = parse_seconds)]
    interval: f64,
    /// End after this many intervals [default: at Ctrl-C]
    #[arg(long, value_name = "N")]
    count: Option<u32>,
    /// Print one JSON document at the end
    #[arg(long)]
    json: bool,
}

#[derive(Debug, Default, Serialize)]
struct Summary {
    intervals: Vec<IntervalRow>,
    #[serde(flatten)]
    total: IntervalRow,
    /// Why the measurement ended early.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

pub fn run(
    Args { port, prefix, interval, count, json }: Args,
    socket: &Socket,
) -> anyhow::Result<()> {
    let answer =
        socket.ask::<Option<IntervalRow>>(&Request::Measure { port, prefix, interval, count })?;
    answer.finish_on_interrupt()?;
    let (mut out, mut summary) = (io::stdout(), Summary::default());
    let result = (1..).zip(answer).try_for_each(|(number, row)| {
        match row? {
            Some(row) => {
                summary.add(row);
                if !json {
                    writeln!(out, "interval {number}: {}", describe(row))?;
                }
            }
            None if json => {}
            None => {
                writeln!(out, "interval {number}: no response; its packets count in a later one")?
            }
        }
        anyhow::Ok(())
    });
    summary.error = result.as_ref().err().map(ToString::to_string);
    if result.is_ok() || !summary.intervals.is_empty() {
        match json {
            true => writeln!(out, "{}", serde_json::to_string(&summary)?)?,
            false => writeln!(out, "\n{prefix} in all: {}", describe(summary.total))?,
        }
    }
    result
}

impl Summary {
    fn add(&mut self, row: IntervalRow) {
        self.intervals.push(row);
        self.total.sent += row.sent;
        self.total.received += row.received;
        self.total.lost += row.lost;
    }
}

fn describe(IntervalRow { sent, received, lost }: IntervalRow) -> String {
    let percent = 100.0 * lost as f64 / sent.max(1) as f64;
    format!("{sent} sent, {received} received, {lost} lost ({percent:.3}%)")
}

fn parse_seconds(text: &str) -> Result<f64, &'static str> {
    let seconds = text.parse().ok().filter(|seconds: &f64| seconds.is_finite() && *seconds > 0.0);
    seconds.ok_or("write a positive number of seconds, such as 0.5")
}
