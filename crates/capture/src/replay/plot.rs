//! Draws the switched share against the labels that it needs.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::chain::Totals;
use super::report::{Report, count, percent};

const SIZE: (u32, u32) = (800, 520);
const FONT: &str = "sans-serif";
const BYTES: RGBColor = RGBColor(0x00, 0x72, 0xB2);
const PACKETS: RGBColor = RGBColor(0xD5, 0x5E, 0x00);
const GRID: RGBColor = RGBColor(0xE4, 0xE4, 0xE4);
/// The room that a threshold's number takes, in pixels.
const NUMBER_SIZE: (i32, i32) = (32, 14);

/// Returns an SVG document.
pub(super) fn draw(report: &Report) -> anyhow::Result<String> {
    let mut svg = String::new();
    draw_on(SVGBackend::with_string(&mut svg, SIZE).into_drawing_area(), report)?;
    Ok(svg)
}

fn draw_on(area: DrawingArea<SVGBackend<'_>, Shift>, report: &Report) -> anyhow::Result<()> {
    area.fill(&WHITE)?;
    let most_labels = report.sweep.iter().map(|point| point.totals.peak_labels).max().unwrap_or(0);
    let (configured, window) = (report.policy.packets, report.policy.window);
    let subtitle = format!(
        "Numbers are thresholds: packets in {window} s that earn a label. \
         The ring marks the configured one."
    );
    let mut chart =
        ChartBuilder::on(&area.titled("How much is switched, with how many labels", (FONT, 24))?)
            .caption(subtitle, (FONT, 16))
            .margin(16)
            .x_label_area_size(48)
            .y_label_area_size(64)
            .build_cartesian_2d(0..(most_labels + most_labels / 12 + 1).max(5), 0.0..104.0)?;
    chart
        .configure_mesh()
        .max_light_lines(1)
        .light_line_style(TRANSPARENT)
        .bold_line_style(GRID)
        .label_style((FONT, 16))
        .x_desc("Labels on a link, at the peak")
        .y_desc("Switched")
        .x_label_formatter(&|&labels| count(labels as u64))
        .y_label_formatter(&|share| format!("{share:.0}%"))
        .draw()?;

    // The first is wider, so that it still shows where the two coincide.
    let lines = [
        ("of bytes", BYTES.stroke_width(5), by_bytes as fn(&Totals) -> _),
        ("of packets", PACKETS.stroke_width(2), by_packets),
    ];
    for (name, pen, place) in lines {
        let line = report.sweep.iter().map(|point| place(&point.totals));
        chart
            .draw_series(LineSeries::new(line, pen.filled()).point_size(pen.stroke_width / 2 + 3))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], pen));
        chart.draw_series([Circle::new(place(&report.totals), 9, pen.stroke_width(2))])?;
    }

    // Where points crowd, the configured threshold gets its number first, and then the lowest.
    let mut points: Vec<_> = report.sweep.iter().collect();
    points.sort_by_key(|point| point.threshold != configured);
    let style = TextStyle::from((FONT, 15)).pos(Pos::new(HPos::Left, VPos::Top));
    let mut written: Vec<(i32, i32)> = Vec::new();
    for point in points {
        let (x, y) = chart.backend_coord(&by_packets(&point.totals));
        let is_clear = |&(other_x, other_y): &(i32, i32)| {
            (x - other_x).abs() > NUMBER_SIZE.0 || (y - other_y).abs() > NUMBER_SIZE.1
        };
        if written.iter().all(is_clear) {
            let near_axis = by_packets(&point.totals).1 < 6.0;
            let below = if near_axis { -NUMBER_SIZE.1 } else { 7 };
            area.draw_text(&point.threshold.to_string(), &style, (x + 9, y + below))?;
            written.push((x, y));
        }
    }

    let is_low = report.sweep.iter().all(|point| by_packets(&point.totals).1 < 30.0);
    chart
        .configure_series_labels()
        .position(if is_low {
            SeriesLabelPosition::UpperRight
        } else {
            SeriesLabelPosition::LowerRight
        })
        .label_font((FONT, 16))
        .draw()?;
    Ok(area.present()?)
}

fn by_bytes(totals: &Totals) -> (usize, f64) {
    (totals.peak_labels, percent(totals.switched_bytes, totals.bytes))
}

fn by_packets(totals: &Totals) -> (usize, f64) {
    (totals.peak_labels, percent(totals.switched_packets, totals.forwarded))
}
