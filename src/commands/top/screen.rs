//! Draws the screen. All of it fits 80 by 24; a larger terminal shows more history and more flows.

use std::time::Duration;

use api::{CounterRow, PortRow, Status, WorkerRow};
use diagnostics::printable;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, RenderDirection, Row, Sparkline, Table};

use super::busiest::{RankedFlow, Ranking};
use super::rates::{ACTIONS, Rates};
use crate::commands::show::short;

/// What is older than this says so.
const STALE: Duration = Duration::from_secs(3);

/// Cells under headings. A heading that starts with `>` marks a column of numbers.
struct Grid {
    headings: &'static [&'static str],
    rows: Vec<Vec<String>>,
}

/// `silence` is the time since the node last answered.
pub(super) fn draw(frame: &mut Frame, rates: &Rates, ranking: Option<&Ranking>, silence: Duration) {
    let (ports, drops, workers) = (ports(rates), drops(rates), workers(rates));
    let height = frame.area().height;
    let [head, ports_area, share_area, flows_area, foot] = Layout::vertical([
        Length(1),
        Length(ports.height().min(height / 3)),
        Length((height / 5).min(11)),
        Fill(1),
        Length(1 + drops.height().max(workers.height()).clamp(3, (height / 5).max(3))),
    ])
    .areas(frame.area());
    let [drops_area, workers_area] = Layout::horizontal([Fill(1), Fill(1)]).spacing(2).areas(foot);

    frame.render_widget(headline(&rates.now, silence), head);
    ports.draw(frame, ports_area);
    draw_share(frame, share_area, rates);
    draw_flows(frame, flows_area, ranking);
    let area = section(frame, drops_area, "Drops");
    match drops.rows.is_empty() {
        true => frame.render_widget("none", area),
        false => drops.draw(frame, area),
    }
    let area = section(frame, workers_area, "Workers");
    workers.draw(frame, area);
}

fn headline(status: &Status, silence: Duration) -> Line<'static> {
    if silence > STALE {
        let seconds = silence.as_secs();
        return Line::from(format!("The node has not answered for {seconds} s; q quits")).red();
    }
    if status.counter("handed_back") == Some(1) {
        let text = "Linux forwards everything, because of kernel policy; see `show ports`; q quits";
        return Line::from(text).red();
    }
    let up = status.uptime as u64;
    let (hours, minutes, seconds) = (up / 3600, up / 60 % 60, up % 60);
    let [given, taken, routes] =
        ["labels_in", "labels_out", "routes"].map(|name| short(status.counter(name).unwrap_or(0)));
    let facts = format!(
        "  up {hours}:{minutes:02}:{seconds:02}  labels {given} in, {taken} out  routes {routes}"
    );
    Line::from(vec!["cutthru".bold(), facts.into(), "  q quits".dim()])
}

fn ports(rates: &Rates) -> Grid {
    let row = |port: &PortRow| {
        let rate = |count: fn(&PortRow) -> u64| {
            rates.of(|status| {
                Some(count(status.ports.iter().find(|other| other.name == port.name)?) as f64)
            })
        };
        let neighbour = rates.now.neighbors.iter().find(|neighbour| neighbour.port == port.name);
        vec![
            printable(&port.name),
            port.state().to_owned(),
            neighbour.filter(|found| found.address.is_some()).map_or("-", |n| &n.state).to_owned(),
            round(rate(|port| port.rx_packets)),
            round(8.0 * rate(|port| port.rx_bytes)),
            round(rate(|port| port.tx_packets)),
            round(8.0 * rate(|port| port.tx_bytes)),
        ]
    };
    Grid {
        headings: &["PORT", "STATE", "PEER", ">RX PKT/S", ">RX BIT/S", ">TX PKT/S", ">TX BIT/S"],
        rows: rates.now.ports.iter().map(row).collect(),
    }
}

fn draw_share(frame: &mut Frame, area: Rect, rates: &Rates) {
    let title = match rates.shares.front() {
        Some(Some(share)) => {
            let parts = ACTIONS.map(|name| format!("{} {name}", round(rates.counter(name))));
            format!("Switched {share}%; a second: {}", parts.join(", "))
        }
        Some(None) => "Switched: no traffic".to_owned(),
        None => "Switched".to_owned(),
    };
    let [axis, graph] =
        Layout::horizontal([Length(5), Fill(1)]).areas(section(frame, area, &title));
    for (text, row) in [("100%", axis.rows().next()), ("  0%", axis.rows().next_back())] {
        frame.render_widget(text.dim(), row.unwrap_or_default());
    }
    let bars = Sparkline::default().data(rates.shares.iter().copied()).max(100);
    frame.render_widget(bars.direction(RenderDirection::RightToLeft).green(), graph);
}

fn draw_flows(frame: &mut Frame, area: Rect, ranking: Option<&Ranking>) {
    let Some(ranking) = ranking else {
        section(frame, area, "Busiest flows: listing them");
        return;
    };
    let mut title = format!("Busiest flows, of {}", ranking.total);
    if ranking.taken.elapsed() > STALE {
        title += &format!(", {} s ago", ranking.taken.elapsed().as_secs());
    }
    let area = section(frame, area, &title);
    let mut grid = flows(ranking, area.height.saturating_sub(1).into(), true);
    if grid.width(1) > area.width {
        grid = flows(ranking, grid.rows.len(), false);
    }
    grid.draw(frame, area);
}

/// Unless it is `wide`, it leaves out the action and the names of the ports.
fn flows(ranking: &Ranking, count: usize, wide: bool) -> Grid {
    let rate = |count: u64| ranking.seconds.map_or("-".into(), |time| round(count as f64 / time));
    let side = |port: &Option<String>, label: &Option<String>| match (port, label) {
        (Some(port), Some(label)) if wide => printable(&format!("{port} {label}")),
        _ => label.as_deref().unwrap_or("-").to_owned(),
    };
    let row = |RankedFlow { flow, packets, bytes }: &RankedFlow| {
        let mut cells = vec![flow.kind_name().to_owned()];
        cells.extend(flow.ends());
        cells.extend(wide.then(|| flow.action_name()));
        cells.extend([side(&flow.in_port, &flow.in_label), side(&flow.out_port, &flow.out_label)]);
        cells.extend([rate(*packets), rate(bytes.saturating_mul(8))]);
        cells
    };
    Grid {
        headings: match wide {
            true => &["TYPE", "SOURCE", "DESTINATION", "ACTION", "IN", "OUT", ">PKT/S", ">BIT/S"],
            false => &["TYPE", "SOURCE", "DESTINATION", "IN", "OUT", ">PKT/S", ">BIT/S"],
        },
        rows: ranking.busiest.iter().take(count).map(row).collect(),
    }
}

/// Those that are happening now come first.
fn drops(rates: &Rates) -> Grid {
    let counters = rates.now.counters.iter().filter(|row| row.is_drop() && row.value > 0);
    let mut drops: Vec<_> = counters.map(|row| (rates.counter(&row.name), row)).collect();
    drops.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.value.cmp(&a.1.value)));
    let row =
        |(rate, row): (f64, &CounterRow)| vec![printable(&row.name), round(rate), short(row.value)];
    Grid { headings: &["REASON", ">PKT/S", ">TOTAL"], rows: drops.into_iter().map(row).collect() }
}

fn workers(rates: &Rates) -> Grid {
    let row = |index: usize| {
        let rate = |count: fn(&WorkerRow) -> f64| rates.of(|s| s.workers.get(index).map(count));
        let (busy, packets) = (rate(|worker| worker.busy), rate(|worker| worker.packets as f64));
        let batches = rate(|worker| worker.batches as f64);
        let mean = |total: f64, count: f64| match count > 0.0 {
            true => round(total / count),
            false => "-".to_owned(),
        };
        vec![
            index.to_string(),
            format!("{:.0}%", 100.0 * busy.min(1.0)),
            round(packets),
            mean(packets, batches),
            mean(1e9 * busy, packets),
        ]
    };
    Grid {
        headings: &["WORKER", ">BUSY", ">PKT/S", ">BATCH", ">NS/PKT"],
        rows: (0..rates.now.workers.len()).map(row).collect(),
    }
}

/// Draws a titled rule, and returns the room below it.
fn section(frame: &mut Frame, area: Rect, title: &str) -> Rect {
    let block = Block::new().borders(Borders::TOP).title(format!("{title} ").bold());
    frame.render_widget(&block, area);
    block.inner(area)
}

fn round(rate: f64) -> String {
    short(rate.round() as u64)
}

impl Grid {
    fn height(&self) -> u16 {
        1 + self.rows.len() as u16
    }

    fn width(&self, gap: u16) -> u16 {
        self.widths().map(|width| width + gap).sum::<u16>() - gap
    }

    fn widths(&self) -> impl Iterator<Item = u16> {
        self.headings.iter().enumerate().map(|(column, heading)| {
            let cells = self.rows.iter().map(|row| row[column].chars().count());
            cells.fold(heading.trim_start_matches('>').len(), usize::max) as u16
        })
    }

    fn draw(&self, frame: &mut Frame, area: Rect) {
        let row = |cells: &[String]| {
            Row::new(cells.iter().zip(self.headings).map(|(cell, heading)| {
                let line = Line::from(cell.clone());
                if heading.starts_with('>') { line.right_aligned() } else { line }
            }))
        };
        let headings: Vec<_> = self.headings.iter().map(|text| text.replace('>', "")).collect();
        let room = usize::from(area.height.saturating_sub(1));
        let shown = if self.rows.len() > room { room.saturating_sub(1) } else { self.rows.len() };
        let rows = self.rows[..shown].iter().map(|cells| row(cells));
        let gap = if self.width(2) <= area.width { 2 } else { 1 };
        let table = Table::new(rows, self.widths().map(Length)).column_spacing(gap);
        frame.render_widget(table.header(row(&headings).cyan()), area);
        if let (hidden @ 1.., Some(last)) = (self.rows.len() - shown, area.rows().next_back()) {
            frame.render_widget(format!("and {hidden} more").dim(), last);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::super::busiest::FlowRanker;
    use super::*;

    /// A node with many ports, and a flow with the longest of addresses.
    fn screen(width: u16, height: u16) -> anyhow::Result<String> {
        let port = |n| PortRow { name: format!("enp1s0f{n}\x1b"), ..PortRow::default() };
        let ports = (0..32).map(port).collect();
        let status =
            Status { uptime: 1.0, ports, neighbors: vec![], counters: vec![], workers: vec![] };
        let flow = serde_json::from_value(serde_json::json!({
            "type": 1, "src": "203.100.113.200", "dst": "198.151.100.200", "protocol": 6,
            "src_port": 54321, "dst_port": 12345, "action": "swap", "offloaded": false,
            "in_port": "enp1s0f0", "in_label": "15/65535", "out_port": "enp1s0f1",
            "out_label": "15/65534", "packets": 1, "bytes": 1,
        }))?;
        let ranking = FlowRanker::default().rank([Ok(flow)].into_iter(), Instant::now())?;
        let mut terminal = Terminal::new(TestBackend::new(width, height))?;
        terminal.draw(|frame| draw(frame, &Rates::new(status), Some(&ranking), Duration::ZERO))?;
        Ok(terminal.backend().to_string())
    }

    #[test]
    fn at_80_by_24_no_address_or_label_is_cut_and_hidden_ports_are_counted() -> anyhow::Result<()> {
        let screen = screen(80, 24)?;
        let flow = "203.100.113.200:54321 198.151.100.200:12345 15/65535 15/65534";
        for text in [flow, "and 26 more", r"enp1s0f0\u{1b}", "Drops", "Workers"] {
            assert!(screen.contains(text), "{text:?} is not in\n{screen}");
        }
        Ok(())
    }

    #[test]
    fn any_size_of_terminal_can_be_drawn() -> anyhow::Result<()> {
        for (width, height) in [(1, 0), (1, 1), (3, 30), (200, 2), (20, 8), (250, 70)] {
            assert_eq!(screen(width, height)?.contains("enp1s0f0 15/65535"), width == 250);
        }
        Ok(())
    }
}
