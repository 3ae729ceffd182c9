//! `cutthru measure`: a link's loss and delay, interval by interval.

use std::fmt;
use std::io::{self, Write};
use std::time::Duration;

use api::{IntervalRow, MeasurementRow, Request, Socket};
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
    /// Also measure the link's round-trip delay
    #[arg(long)]
    delay: bool,
    /// Print one JSON document at the end
    #[arg(long)]
    json: bool,
}

/// The JSON document.
#[derive(Debug, Serialize)]
struct Summary {
    intervals: Vec<Figures>,
    #[serde(flatten)]
    total: Figures,
    /// Why the measurement ended early.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// The result of one interval, or of all.
#[derive(Debug, Serialize)]
struct Figures {
    #[serde(flatten)]
    packets: IntervalRow,
    /// Absent without `--delay`, and null if no delay query was answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    delay: Option<Option<Delay>>,
}

#[derive(Debug, Serialize)]
struct Delay {
    min_ms: f64,
    median_ms: f64,
    max_ms: f64,
    samples: usize,
}

/// Runs the measurement, and prints each interval as it ends.
pub fn run(
    Args { port, prefix, interval, count, delay, json }: Args,
    socket: &Socket,
) -> anyhow::Result<()> {
    let answer = socket.ask::<Option<MeasurementRow>>(&match delay {
        true => Request::MeasureDelay { port, prefix, interval, count },
        false => Request::Measure { port, prefix, interval, count },
    })?;
    answer.finish_on_interrupt()?;
    let (mut out, mut intervals) = (io::stdout(), Vec::new());
    let mut total =
        MeasurementRow { packets: IntervalRow::default(), round_trips: delay.then(Vec::new) };
    let result = (1..).zip(answer).try_for_each(|(number, row)| {
        match row? {
            Some(row) => {
                add(&mut total, &row);
                let figures = intervals.push_mut(Figures::from(row));
                if !json {
                    writeln!(out, "interval {number}: {figures}")?;
                }
            }
            None if json => {}
            None => {
                writeln!(out, "interval {number}: no response; its packets count in a later one")?
            }
        }
        anyhow::Ok(())
    });
    let error = result.as_ref().err().map(ToString::to_string);
    let summary = Summary { intervals, total: total.into(), error };
    if result.is_ok() || !summary.intervals.is_empty() {
        match json {
            true => writeln!(out, "{}", serde_json::to_string(&summary)?)?,
            false => writeln!(out, "\n{prefix} in all: {}", summary.total)?,
        }
    }
    result
}

fn add(total: &mut MeasurementRow, row: &MeasurementRow) {
    total.packets.sent += row.packets.sent;
    total.packets.received += row.packets.received;
    total.packets.lost += row.packets.lost;
    if let (Some(all), Some(new)) = (&mut total.round_trips, &row.round_trips) {
        all.extend(new);
    }
}

impl From<MeasurementRow> for Figures {
    fn from(MeasurementRow { packets, round_trips }: MeasurementRow) -> Self {
        Self { packets, delay: round_trips.map(Delay::of) }
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let IntervalRow { sent, received, lost } = self.packets;
        let percent = 100.0 * lost as f64 / sent.max(1) as f64;
        write!(f, "{sent} sent, {received} received, {lost} lost ({percent:.3}%)")?;
        match self.delay {
            None => Ok(()),
            Some(None) => write!(f, ", no delay response"),
            Some(Some(Delay { min_ms, median_ms, max_ms, .. })) => {
                write!(f, ", round trip min/median/max {min_ms:.3}/{median_ms:.3}/{max_ms:.3} ms")
            }
        }
    }
}

impl Delay {
    fn of(mut round_trips: Vec<Duration>) -> Option<Self> {
        round_trips.sort_unstable();
        let (min, max, samples) = (*round_trips.first()?, *round_trips.last()?, round_trips.len());
        let median = (round_trips[(samples - 1) / 2] + round_trips[samples / 2]) / 2;
        let ms = |duration: Duration| duration.as_micros() as f64 / 1000.0;
        Some(Self { min_ms: ms(min), median_ms: ms(median), max_ms: ms(max), samples })
    }
}

fn parse_seconds(text: &str) -> Result<f64, &'static str> {
    let seconds = text.parse().ok().filter(|seconds: &f64| seconds.is_finite() && *seconds > 0.0);
    seconds.ok_or("write a positive number of seconds, such as 0.5")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delay_is_shown_only_when_measured() {
        let figures = |micros: Option<&[u64]>| {
            let round_trips =
                micros.map(|all| all.iter().copied().map(Duration::from_micros).collect());
            let packets = IntervalRow { sent: 8, received: 7, lost: 1 };
            Figures::from(MeasurementRow { packets, round_trips })
        };
        for (micros, text, json) in [
            (None, "", ""),
            (Some(&[][..]), ", no delay response", r#","delay":null"#),
            (
                Some(&[9000, 250, 1000]),
                ", round trip min/median/max 0.250/1.000/9.000 ms",
                r#","delay":{"min_ms":0.25,"median_ms":1.0,"max_ms":9.0,"samples":3}"#,
            ),
            (
                Some(&[9000, 250, 2000, 1000]),
                ", round trip min/median/max 0.250/1.500/9.000 ms",
                r#","delay":{"min_ms":0.25,"median_ms":1.5,"max_ms":9.0,"samples":4}"#,
            ),
        ] {
            let figures = figures(micros);
            assert_eq!(figures.to_string(), format!("8 sent, 7 received, 1 lost (12.500%){text}"));
            let expected = format!(r#"{{"sent":8,"received":7,"lost":1{json}}}"#);
            assert_eq!(serde_json::to_string(&figures).unwrap(), expected);
        }
    }
}
