//! Prints the results as tables that are also Markdown.

use std::fmt;

use super::figures::Ratio;
use super::{Comparison, Figure, Rate, Report, Target, by_workload, headline};
use crate::control_plane::{Churn, Idle, Setup};
use crate::forwarder::Case;
use crate::full_table::Memory;

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.machine)?;
        self.skipped.iter().try_for_each(|skipped| writeln!(f, "Not measured: {skipped}."))?;
        self.write_rates(f, "From host to host", &self.path)?;
        self.write_beside_peers(f, "A route for each flow", &self.routes)?;
        self.write_comparisons(f, "Payloads", ["Zeros", "Random"], &self.payloads)?;
        self.write_comparisons(f, "Two queues a link", ["One core", "Two cores"], &self.two_cores)?;
        self.write_comparisons(f, "Framings", ["88b5", "ipv4"], &self.framing)?;
        self.write_beside_peers(f, "A stateful firewall", &self.firewall)?;
        self.write_hosts(f)?;
        self.write_rates(f, "One node", &self.rates)?;
        self.write_user_time(f)?;
        if !self.latency.is_empty() {
            writeln!(f, "\nLatency in microseconds, one 64-byte frame at a time.\n")?;
            let rows = self.latency.iter().map(|row| {
                let figures = [row.median_us, row.p99_us, row.p999_us].map(|us| format!("{us:.1}"));
                cells(row.case, figures)
            });
            table(f, cells("Forwarder", ["Median", "99th", "99.9th"]), rows)?;
        }
        let rows = self.control_plane_rows();
        if !rows.is_empty() {
            writeln!(f)?;
            table(f, cells("cutthru", ["Result"]), rows.into_iter())?;
        }
        self.write_full_table(f)?;
        if !self.targets.is_empty() {
            writeln!(f, "\nTargets: the median of each round's ratio.\n")?;
            let rows = self.targets.iter().map(Target::row);
            table(f, Target::HEADINGS.map(String::from).into(), rows)?;
        }
        Ok(())
    }
}

impl Report {
    fn write_rates(&self, f: &mut fmt::Formatter<'_>, title: &str, rates: &[Rate]) -> fmt::Result {
        let Some(headline) = headline(rates) else { return Ok(()) };
        self.write_title(f, title)?;
        let columns = by_workload(rates)
            .map(|rows| format!("{} x {}", rows[0].workload.size, rows[0].workload.flows));
        let rows = headline
            .iter()
            .enumerate()
            .map(|(row, rate)| cells(rate.case, by_workload(rates).map(|rows| rows[row].cell())));
        table(f, cells("Size x flows", columns), rows)?;
        explain_losses(f, rates)?;

        let ours = || headline.iter().filter(|rate| rate.case.forwarder.is_cutthru());
        let Some(first) = ours().next().filter(|first| !first.ratios.is_empty()) else {
            return Ok(());
        };
        writeln!(f, "\nRatios at {}: the median of each round's.\n", first.workload)?;
        let rows = ours()
            .map(|rate| cells(rate.case, rate.ratios.iter().map(|to| format!("{:.2}", to.ratio))));
        table(f, cells("Over", first.ratios.iter().map(|ratio| ratio.to)), rows)
    }

    /// The rows of one workload.
    fn write_beside_peers(
        &self,
        f: &mut fmt::Formatter<'_>,
        title: &str,
        rates: &[Rate],
    ) -> fmt::Result {
        let Some(first) = rates.first() else { return Ok(()) };
        self.write_title(f, &format!("{title}, at {}", first.workload))?;
        let rows = rates.iter().map(|rate| (rate.case, rate.cell(), &rate.ratios[..]));
        table_with_ratios(f, "Mpps", rows.collect())?;
        explain_losses(f, rates)
    }

    fn write_comparisons(
        &self,
        f: &mut fmt::Formatter<'_>,
        title: &str,
        [baseline, changed]: [&str; 2],
        rows: &[Comparison],
    ) -> fmt::Result {
        let Some(first) = rows.first() else { return Ok(()) };
        self.write_title(f, &format!("{title}, at {}", first.rate.workload))?;
        let row = |Comparison { rate, baseline, over_baseline }: &Comparison| {
            cells(rate.case, [baseline.cell(), rate.cell(), format!("{over_baseline:.2}")])
        };
        table(f, cells("Forwarder", [baseline, changed, "Ratio"]), rows.iter().map(row))?;
        explain_losses(f, rows.iter().flat_map(|row| [&row.baseline, &row.rate]))
    }

    fn write_title(&self, f: &mut fmt::Formatter<'_>, title: &str) -> fmt::Result {
        let (rounds, seconds) = (self.rounds, self.seconds);
        let method =
            format!("the median of {rounds} round(s) of {seconds} s, and half their range");
        writeln!(f, "\n{title}, in million packets a second: {method}.\n")
    }

    fn write_user_time(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.user_time.is_empty() {
            return Ok(());
        }
        let method = format!("the median of {} round(s), and half their range", self.rounds);
        writeln!(
            f,
            "\nTime in user space for each packet, which is not a zero-copy rate: {method}.\n"
        )?;
        let rows = self.user_time.iter().map(|row| (row.case, row.cell(0), &row.ratios[..]));
        table_with_ratios(f, "Nanoseconds", rows.collect())
    }

    fn write_hosts(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut columns: Vec<(&str, &[Figure], usize)> =
            vec![("TCP, Gb/s", &self.tcp, 2), ("Ping, µs", &self.round_trip, 1)];
        columns.retain(|(_, figures, _)| !figures.is_empty());
        // Whatever answers pings is also measured with TCP, so the first column has every row.
        let Some((_, first, _)) = columns.first() else { return Ok(()) };
        writeln!(
            f,
            "\nBetween untouched hosts: the median of the rounds, and half their range.\n"
        )?;
        let rows = first.iter().map(|row| {
            let cell = |&(_, figures, decimals): &(_, &[Figure], _)| {
                let figure = figures.iter().find(|figure| figure.case == row.case);
                figure.map(|figure| figure.cell(decimals)).unwrap_or_default()
            };
            cells(row.case, columns.iter().map(cell))
        });
        table(f, cells("Forwarder", columns.iter().map(|(heading, ..)| heading)), rows)
    }

    fn write_full_table(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Some(workers), Some(offload)) = (&self.memory, &self.memory_offload) else {
            return Ok(());
        };
        let row = |what, cell: fn(&Memory) -> String| cells(what, [workers, offload].map(cell));
        let rows = [
            row("Memory of the empty node", |of| format!("{} MB", of.empty_node_bytes / 1_000_000)),
            row("Further memory", |of| format!("{} bytes a flow", of.bytes_per_flow)),
            row("Listing them, under full load", |of| {
                format!("{:.1} s, {} lost", of.listing_seconds, of.lost_while_listing)
            }),
            row("All follow a new route within", |of| format!("{:.0} ms", of.route_change_ms)),
        ];
        writeln!(f)?;
        let title = format!("{} cut-through flows", workers.flows);
        table(f, cells(title, ["On AF_XDP", "With offload"]), rows.into_iter())
    }

    fn control_plane_rows(&self) -> Vec<Vec<String>> {
        let mut rows = Vec::new();
        let mut row = |what: String, figure: String| rows.push(vec![what, figure]);
        if let Some(Churn { flows_per_second, quiet_pps, churning_pps, lost, routed }) = self.churn
        {
            let what = format!("Swap while {flows_per_second:.0} flows a second come and go");
            let share = churning_pps / quiet_pps;
            row(what, format!("{share:.2} of the quiet rate, {lost} lost, {routed} routed"));
        }
        if let Some(Setup { flows, flows_per_second }) = self.setup {
            row(
                format!("Set-up of {flows} flows between two nodes"),
                format!("{flows_per_second:.0} a second"),
            );
        }
        if let Some(Idle { percent_of_a_core }) = self.idle {
            row(
                "Idle, with two adjacencies".to_owned(),
                format!("{percent_of_a_core:.2}% of a core"),
            );
        }
        rows
    }
}

fn explain_losses<'a>(
    f: &mut fmt::Formatter<'_>,
    rates: impl IntoIterator<Item = &'a Rate>,
) -> fmt::Result {
    match rates.into_iter().any(|rate| rate.lost > 0) {
        true => writeln!(f, "\nA * marks a loop that lost frames."),
        false => Ok(()),
    }
}

/// Each row has a figure, and cutthru's rows also have its ratio to each peer's.
fn table_with_ratios(
    f: &mut fmt::Formatter<'_>,
    unit: &str,
    rows: Vec<(Case, String, &[Ratio])>,
) -> fmt::Result {
    let peers = rows.first().map_or(&[][..], |(_, _, ratios)| ratios);
    let headings = peers.iter().map(|ratio| format!("Over {}", ratio.to));
    let row = |(case, figure, ratios): (Case, String, &[Ratio])| {
        let cell = |to: &Ratio| match case.forwarder.is_cutthru() {
            true => format!("{:.2}", to.ratio),
            false => String::new(),
        };
        cells(case, [figure].into_iter().chain(ratios.iter().map(cell)))
    };
    let headings = cells("Forwarder", [unit.to_owned()].into_iter().chain(headings));
    table(f, headings, rows.into_iter().map(row))
}

fn cells(first: impl ToString, rest: impl IntoIterator<Item: ToString>) -> Vec<String> {
    [first.to_string()].into_iter().chain(rest.into_iter().map(|cell| cell.to_string())).collect()
}

/// The first column is text, and the others are figures.
fn table(
    f: &mut fmt::Formatter<'_>,
    headings: Vec<String>,
    rows: impl Iterator<Item = Vec<String>>,
) -> fmt::Result {
    let mut rows: Vec<_> = [headings].into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).max(3)
    };
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    let rule = |(column, &width): (usize, &usize)| {
        "-".repeat(width - 1) + if column == 0 { "-" } else { ":" }
    };
    rows.insert(1, widths.iter().enumerate().map(rule).collect());
    for row in rows {
        for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
            if column == 0 {
                write!(f, "| {cell:width$} ")?
            } else {
                write!(f, "| {cell:>width$} ")?
            }
        }
        writeln!(f, "|")?;
    }
    Ok(())
}
