//! What was measured, as a table for people and as CSV files.

use std::fmt::{self, Write};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use config::scenario::Scenario;

use super::figures::{Figures, Outcome};
use super::plot;

/// A column of the CSV files: its name, and its cell. A figure that does not exist is left empty.
type Column = (&'static str, fn(&Figures) -> String);

/// Their names stay.
const COLUMNS: [Column; 15] = [
    ("throughput_mbit_s", |row| format!("{:.3}", row.throughput())),
    ("packets_sent", |row| row.sent.to_string()),
    ("packets_lost", |row| row.lost.to_string()),
    ("loss_percent", |row| decimal(row.loss(), 3)),
    ("packets_forwarded", |row| row.forwarded.to_string()),
    ("packets_switched", |row| row.switched.to_string()),
    ("switched_percent", |row| decimal(row.switched_share(), 2)),
    ("labels", |row| row.labels.to_string()),
    ("set_ups", |row| row.set_ups.to_string()),
    ("set_ups_per_second", |row| format!("{:.2}", row.set_up_rate())),
    ("set_up_median_ms", |row| decimal(row.set_up_time(0.5), 3)),
    ("set_up_p99_ms", |row| decimal(row.set_up_time(0.99), 3)),
    ("connections_opened", |row| row.opened.to_string()),
    ("connections_completed", |row| row.completed.to_string()),
    ("tcp_retransmissions", |row| row.resent.to_string()),
];

const TABLE: [Column; 7] = [
    ("MBIT/S", |row| format!("{:.2}", row.throughput())),
    ("LOSS %", |row| decimal(row.loss(), 2)),
    ("SWITCHED %", |row| decimal(row.switched_share(), 1)),
    ("PEAK LABELS", |row| row.labels.to_string()),
    ("SET-UPS/S", |row| format!("{:.1}", row.set_up_rate())),
    ("SET-UP MS", |row| decimal(row.set_up_time(0.5), 2)),
    ("99TH %ILE", |row| decimal(row.set_up_time(0.99), 2)),
];

/// The outcomes of an experiment's variants. It prints as the summary.
pub struct Report<'a> {
    pub scenario: &'a Scenario,
    pub outcomes: &'a [Outcome],
}

impl Report<'_> {
    /// Writes the CSV files and the plots.
    pub fn write(&self, directory: &Path) -> Result<()> {
        let mut files = plot::draw_all(self.scenario, self.outcomes)?;
        files.extend([("summary.csv", self.summary()?), ("timeline.csv", self.timeline()?)]);
        files.into_iter().try_for_each(|(name, text)| {
            let path = directory.join(name);
            fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
        })
    }

    fn summary(&self) -> Result<String, fmt::Error> {
        let mut csv = format!("variant,seconds,{}\n", header());
        for Outcome { name, whole, .. } in self.outcomes {
            writeln!(csv, "{},{},{}", quoted(name), whole.end, cells(whole))?;
        }
        Ok(csv)
    }

    fn timeline(&self) -> Result<String, fmt::Error> {
        let mut csv = format!("variant,time,{},events\n", header());
        for Outcome { name, intervals, .. } in self.outcomes {
            let name = quoted(name);
            for row in intervals {
                let events = self.scenario.events.iter().filter(|event| row.holds(event.at));
                let events: Vec<_> = events.map(|e| self.scenario.describe(&e.change)).collect();
                writeln!(csv, "{name},{},{},{}", row.end, cells(row), events.join("; "))?;
            }
        }
        Ok(csv)
    }
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.outcomes.iter().map(|outcome| outcome.name.chars().count());
        let width = names.fold("VARIANT".len(), usize::max);
        write!(out, "{:width$}", "VARIANT")?;
        TABLE.iter().try_for_each(|(title, _)| write!(out, "  {title:>8}"))?;
        for Outcome { name, whole, .. } in self.outcomes {
            write!(out, "\n{name:width$}")?;
            for (title, cell) in TABLE {
                let (cell, width) = (cell(whole), title.len().max(8));
                write!(out, "  {:>width$}", if cell.is_empty() { "-" } else { &cell })?;
            }
        }
        writeln!(out)
    }
}

fn header() -> String {
    COLUMNS.map(|(name, _)| name).join(",")
}

fn cells(row: &Figures) -> String {
    COLUMNS.map(|(_, cell)| cell(row)).join(",")
}

/// A cell of text, as RFC 4180 has it.
fn quoted(text: &str) -> String {
    if text.contains([',', ';', '"']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text.into()
    }
}

fn decimal(value: Option<f64>, places: usize) -> String {
    value.map(|value| format!("{value:.places$}")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variants_name_stays_text_in_every_file() {
        let second = || Figures { end: 1.0, ..Figures::default() };
        let name = r#"a, "b" <c> & d"#.to_owned();
        let outcome =
            Outcome { name, warnings: vec![], intervals: vec![second()], whole: second() };
        let scenario = Scenario::plain(vec![], vec![], vec![]);
        let directory = tempfile::tempdir().unwrap();
        Report { scenario: &scenario, outcomes: &[outcome] }.write(directory.path()).unwrap();
        let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
        for file in ["summary.csv", "timeline.csv"] {
            assert!(read(file).contains("\n\"a, \"\"b\"\" <c> & d\",1,0.000,"), "{}", read(file));
        }
        assert!(read("overview.svg").contains("&lt;c&gt; &amp; d"));
    }
}
