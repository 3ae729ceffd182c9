//! Draws the headline workload's rates as bars, with their range.

use anyhow::{Context, Result};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Report, headline};

const FONT: &str = "sans-serif";
const OURS: RGBColor = RGBColor(0x00, 0x72, 0xB2);
const OTHERS: RGBColor = RGBColor(0xA0, 0xA0, 0xA0);
const ROW_HEIGHT: u32 = 32;

/// Returns an SVG document of the rates from host to host, or if there are none, of one node's.
pub fn draw(report: &Report) -> Result<String> {
    let (title, rates) = match report.path.is_empty() {
        true => ("Forwarding rate", &report.rates),
        false => ("From host to host", &report.path),
    };
    let rates = headline(rates).context("there is nothing to plot; add `path` to --parts")?;
    let mut rates: Vec<_> = rates.iter().collect();
    rates.sort_by(|a, b| {
        a.case.nodes.cmp(&b.case.nodes).then(a.median_pps.total_cmp(&b.median_pps))
    });
    let most = rates.iter().map(|rate| rate.max_pps).fold(1.0, f64::max) / 1e6;
    let mut svg = String::new();
    {
        let size = (820, 140 + ROW_HEIGHT * rates.len() as u32);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.fill(&WHITE)?;
        let titled = area.titled(&format!("{title} at {}", rates[0].workload), (FONT, 24))?;
        let mut chart = ChartBuilder::on(&titled)
            .caption(format!("One core of {}", report.machine), (FONT, 15))
            .margin(12)
            .margin_left(200)
            .x_label_area_size(44)
            .build_cartesian_2d(0.0..most * 1.1, 0.0..rates.len() as f64)?;
        let description = "Million packets a second: median, and the range of the rounds";
        chart.configure_mesh().disable_mesh().label_style((FONT, 16)).x_desc(description).draw()?;
        let text = |side| TextStyle::from((FONT, 17)).pos(Pos::new(side, VPos::Center));
        for (row, rate) in rates.iter().enumerate() {
            let (y, [min, median, max]) = (
                row as f64 + 0.5,
                [rate.min_pps, rate.median_pps, rate.max_pps].map(|pps| pps / 1e6),
            );
            let colour = if rate.case.forwarder.is_cutthru() { OURS } else { OTHERS };
            chart.draw_series([Rectangle::new(
                [(0.0, y - 0.35), (median, y + 0.35)],
                colour.filled(),
            )])?;
            chart.draw_series([PathElement::new([(min, y), (max, y)], BLACK)])?;
            let (left, right) = (chart.backend_coord(&(0.0, y)), chart.backend_coord(&(max, y)));
            area.draw_text(&rate.case.to_string(), &text(HPos::Right), (left.0 - 8, left.1))?;
            area.draw_text(&format!("{median:.2}"), &text(HPos::Left), (right.0 + 8, right.1))?;
        }
        area.present()?;
    }
    Ok(svg)
}
