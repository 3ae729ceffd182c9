//! Draws what each threshold gains and what it costs: the switched share above, the labels below.
//!
//! All text stands outside the two panels, so no data can make it overlap.

use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

use super::chain::Totals;
use super::figures::{count, percent};
use super::report::Report;
use super::sweep::THRESHOLDS;

const SIZE: (u32, u32) = (800, 720);
const HEADING_HEIGHT: u32 = 84;
const LEFT: i32 = 24;
const FONT: &str = "sans-serif";
/// An axis leaves out a tick that is at its very end.
const PAST_LAST_TICK: f64 = 0.001;
const MAX_NAME_LEN: usize = 48;
const BYTES: RGBColor = RGBColor(0x00, 0x72, 0xB2);
const PACKETS: RGBColor = RGBColor(0xD5, 0x5E, 0x00);
const LABELS: RGBColor = RGBColor(0x00, 0x80, 0x60);
const GRID: RGBColor = RGBColor(0xE4, 0xE4, 0xE4);
const CONFIGURED: RGBColor = RGBColor(0x70, 0x70, 0x70);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// One curve: its name in the legend, its pen, and its height under a threshold.
struct Curve {
    name: String,
    pen: ShapeStyle,
    height: fn(&Totals) -> f64,
}

/// Returns an SVG document. `name` is the capture's.
pub(super) fn draw(report: &Report, name: &str) -> anyhow::Result<String> {
    let mut svg = String::new();
    draw_on(SVGBackend::with_string(&mut svg, SIZE).into_drawing_area(), report, name)?;
    Ok(svg)
}

fn draw_on(area: Area<'_>, report: &Report, name: &str) -> anyhow::Result<()> {
    area.fill(&WHITE)?;
    let (heading, panels) = area.split_vertically(HEADING_HEIGHT);
    draw_heading(&heading, report, name)?;
    let (upper, lower) = panels.split_vertically((SIZE.1 - HEADING_HEIGHT) / 2);

    // The first is wider, so that it still shows where the two coincide.
    let shares = [
        Curve {
            name: format!("{} share of bytes", report.counted_as()),
            pen: BYTES.stroke_width(5),
            height: |totals| percent(totals.switched_bytes, totals.bytes),
        },
        Curve {
            name: format!("{} share of packets", report.counted_as()),
            pen: PACKETS.stroke_width(2),
            height: |totals| percent(totals.switched_packets, totals.forwarded),
        },
    ];
    let axis = (0.0..100.0 + PAST_LAST_TICK).step(20.0).use_round();
    draw_panel(&upper, report, &shares, axis, |share| format!("{share:.0}%"))?;

    // A logarithmic axis has no zero, so it stands one step below 1.
    let labels = Curve {
        name: "Labels on a link, at the peak (log scale)".to_owned(),
        pen: LABELS.stroke_width(3),
        height: |totals| (totals.peak_labels as f64).log10().max(-1.0),
    };
    let heights = report.sweep.iter().map(|point| (labels.height)(&point.totals));
    let axis = (-1.0..heights.fold(1.0, f64::max).ceil() + PAST_LAST_TICK).step(1.0).use_round();
    draw_panel(&lower, report, &[labels], axis, |&power| count(10f64.powf(power).round() as u64))?;
    Ok(area.present()?)
}

fn draw_heading(area: &Area<'_>, report: &Report, name: &str) -> anyhow::Result<()> {
    let verb = report.counted_as().to_lowercase();
    let title = format!("How much is {verb}, and with how many labels");
    area.draw_text(&title, &(FONT, 28).into(), (LEFT, 14))?;
    let mut name = diagnostics::printable(name).to_string();
    if let Some((end, _)) = name.char_indices().nth(MAX_NAME_LEN) {
        name.replace_range(end.., "...");
    }
    let subject = format!("{name}: {} packets forwarded", count(report.totals.forwarded));
    area.draw_text(&subject, &(FONT, 17).into(), (LEFT, 46))?;

    let mut reasons: Vec<_> = report.warnings.iter().map(|warning| warning.reason).collect();
    let overflowed = report.sweep.iter().any(|point| point.totals.candidates_evicted > 0);
    if overflowed && report.totals.candidates_evicted == 0 {
        reasons.push("candidates_evicted");
    }
    if !reasons.is_empty() {
        let note = format!("Affected by: {}", reasons.join(", "));
        area.draw_text(&note, &(FONT, 17).into_font().color(&PACKETS), (LEFT, 66))?;
    }
    Ok(())
}

fn draw_panel<Y>(
    area: &Area<'_>,
    report: &Report,
    curves: &[Curve],
    y_axis: Y,
    y_text: fn(&f64) -> String,
) -> anyhow::Result<()>
where
    Y: AsRangedCoord<Value = f64>,
    Y::CoordDescType: ValueFormatter<f64>,
{
    let configured = f64::from(report.policy.packets);
    let ticks: Vec<_> = THRESHOLDS.into_iter().map(f64::from).collect();
    let x_axis = (0.85..1.18 * ticks.iter().fold(configured, |a, &b| a.max(b))).log_scale();
    let mut chart = ChartBuilder::on(area)
        .margin_top(40)
        .margin_right(LEFT)
        .x_label_area_size(56)
        .y_label_area_size(96)
        .build_cartesian_2d(x_axis.with_key_points(ticks), y_axis)?;
    let window = report.policy.window;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(GRID)
        .label_style((FONT, 16))
        .x_desc(format!(
            "Threshold: packets in {window} s that earn a label (log scale). \
             Dashed: the configured {configured}"
        ))
        .x_label_formatter(&|&threshold| count(threshold as u64))
        .y_label_formatter(&y_text)
        .draw()?;
    let ends = [chart.y_range().start, chart.y_range().end].map(|y| (configured, y));
    chart.draw_series(DashedLineSeries::new(ends, 5, 4, CONFIGURED.into()))?;

    for (Curve { name, pen, height }, x) in curves.iter().zip((96..).step_by(250)) {
        let points = report.sweep.iter().map(|at| (at.threshold.into(), height(&at.totals)));
        let radius = pen.stroke_width / 2 + 3;
        chart.draw_series(LineSeries::new(points, pen.filled()).point_size(radius))?;
        area.draw(&PathElement::new([(x, 19), (x + 22, 19)], *pen))?;
        area.draw_text(name, &(FONT, 17).into(), (x + 30, 13))?;
    }
    Ok(())
}
