//! Draws each figure of an experiment, with a line for each variant.

use anyhow::Result;
use config::scenario::Scenario;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::figures::{Figures, Outcome};

const FONT: &str = "sans-serif";
const PANEL: (u32, u32) = (560, 300);
const LEGEND_ROW: u32 = 24;
const LEGEND_ENTRY: u32 = 270;
/// Okabe and Ito's colours, which the colour-blind can tell apart, with a darker yellow.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0x00, 0x72, 0xB2),
    RGBColor(0xD5, 0x5E, 0x00),
    RGBColor(0x00, 0x9E, 0x73),
    RGBColor(0xCC, 0x79, 0xA7),
    RGBColor(0x00, 0x00, 0x00),
    RGBColor(0xE6, 0x9F, 0x00),
    RGBColor(0x56, 0xB4, 0xE9),
    RGBColor(0x99, 0x8F, 0x00),
];
const GRID: RGBColor = RGBColor(0xE4, 0xE4, 0xE4);
const NOTE: RGBColor = RGBColor(0x60, 0x60, 0x60);
/// The steps in which the distribution of set-up times is drawn.
const QUANTILES: usize = 200;
/// The top of each axis lies this far above the highest value, so no line is lost in the frame.
const HEADROOM: f64 = 1.05;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

struct Panel {
    file: &'static str,
    title: &'static str,
    /// A figure of each interval, and the least that its axis reaches. The panel without one shows
    /// the distribution of set-up times.
    over_time: Option<(Height, f64)>,
}

type Height = fn(&Figures) -> Option<f64>;

const PANELS: [Panel; 6] = [
    Panel {
        file: "switched.svg",
        title: "Packets switched, %",
        over_time: Some((Figures::switched_share, 100.0)),
    },
    Panel {
        file: "labels.svg",
        title: "Labels in use, on the fullest link",
        over_time: Some((|row| Some(row.labels as f64), 5.0)),
    },
    Panel {
        file: "throughput.svg",
        title: "Throughput, Mbit/s",
        over_time: Some((|row| Some(row.throughput()), 0.01)),
    },
    Panel { file: "loss.svg", title: "Packets lost, %", over_time: Some((Figures::loss, 1.0)) },
    Panel {
        file: "set-ups.svg",
        title: "Set-ups a second, on the busiest link",
        over_time: Some((|row| Some(row.set_up_rate()), 5.0)),
    },
    Panel { file: "set-up-time.svg", title: "Set-ups done within a time, %", over_time: None },
];

/// The name and text of an SVG file for each panel, and of one with all.
pub(super) fn draw_all(
    scenario: &Scenario,
    outcomes: &[Outcome],
) -> Result<Vec<(&'static str, String)>> {
    let each = PANELS.iter().map(|panel| (panel.file, std::slice::from_ref(panel)));
    let files = each.chain([("overview.svg", &PANELS[..])]);
    files.map(|(file, panels)| Ok((file, draw(scenario, outcomes, panels)?))).collect()
}

fn draw(scenario: &Scenario, outcomes: &[Outcome], panels: &[Panel]) -> Result<String> {
    let columns = panels.len().min(2);
    let (rows, width) = (panels.len().div_ceil(columns), PANEL.0 * columns as u32);
    let per_row = (width / LEGEND_ENTRY) as usize;
    let legend_height = LEGEND_ROW * outcomes.len().div_ceil(per_row) as u32 + 12;
    let mut svg = String::new();
    let size = (width, legend_height + PANEL.1 * rows as u32);
    let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    area.fill(&WHITE)?;
    let (legend, below) = area.split_vertically(legend_height);
    for (index, outcome) in outcomes.iter().enumerate() {
        let x = 20 + (index % per_row) as i32 * LEGEND_ENTRY as i32;
        let y = 20 + (index / per_row) as i32 * LEGEND_ROW as i32;
        legend.draw(&PathElement::new([(x, y), (x + 24, y)], pen(index, outcomes)))?;
        legend.draw_text(&outcome.name, &(FONT, 18).into(), (x + 32, y - 7))?;
    }
    for (panel, area) in panels.iter().zip(below.split_evenly((rows, columns))) {
        area.draw_text(panel.title, &(FONT, 20).into(), (20, 16))?;
        match panel.over_time {
            Some((height, least)) => draw_timeline(&area, scenario, outcomes, height, least)?,
            None => draw_set_up_times(&area, scenario, outcomes)?,
        }
    }
    area.present()?;
    drop((area, legend, below));
    Ok(svg)
}

fn draw_timeline(
    area: &Area<'_>,
    scenario: &Scenario,
    outcomes: &[Outcome],
    height: Height,
    least: f64,
) -> Result<()> {
    let rows = outcomes.iter().flat_map(|outcome| &outcome.intervals);
    let top = rows.filter_map(height).fold(least, f64::max) * HEADROOM;
    let mut chart = frame(area, scenario).build_cartesian_2d(0.0..scenario.seconds, 0.0..top)?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(GRID)
        .label_style((FONT, 16))
        .y_labels(6)
        .x_desc("Seconds")
        .x_label_formatter(&number)
        .y_label_formatter(&number)
        .draw()?;
    // An event's name is left out where it would run into the one before. The CSV file has all.
    let mut free_from = [0; 2];
    for event in &scenario.events {
        let ends = [(event.at, 0.0), (event.at, top)];
        chart.draw_series(DashedLineSeries::new(ends, 4, 4, NOTE.into()))?;
        let words = scenario.describe(&event.change);
        let ((x, y), (left, above)) = (chart.backend_coord(&ends[1]), area.get_base_pixel());
        let half = words.len() as i32 * 3 + 4;
        let x = (x - left).min(PANEL.0 as i32 - half).max(half);
        if let Some(line) = free_from.iter().position(|&free| free <= x - half) {
            free_from[line] = x + half;
            let style =
                (FONT, 14).into_font().color(&NOTE).pos(Pos::new(HPos::Center, VPos::Bottom));
            area.draw_text(&words, &style, (x, y - above - 1 - 12 * line as i32))?;
        }
    }
    for (index, outcome) in outcomes.iter().enumerate() {
        // The line breaks where the figure does not exist, as a share does without packets.
        for stretch in outcome.intervals.split(|row| height(row).is_none()) {
            let points =
                stretch.iter().filter_map(|row| Some(((row.begin + row.end) / 2.0, height(row)?)));
            let dots = if stretch.len() == 1 { 3 } else { 0 };
            chart.draw_series(LineSeries::new(points, pen(index, outcomes)).point_size(dots))?;
        }
    }
    Ok(())
}

fn draw_set_up_times(area: &Area<'_>, scenario: &Scenario, outcomes: &[Outcome]) -> Result<()> {
    // The axis is logarithmic, and starts no lower than a microsecond.
    let power = |milliseconds: f64| milliseconds.max(1e-3).log10();
    let powers = || outcomes.iter().flat_map(|o| &o.whole.set_up_times).map(|&time| power(time));
    let (low, high) = (powers().fold(-1.0, f64::min).floor(), powers().fold(1.0, f64::max).ceil());
    let x_axis = (low..high + 0.001).step(1.0).use_round();
    let mut chart = frame(area, scenario).build_cartesian_2d(x_axis, 0.0..100.0 * HEADROOM)?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(GRID)
        .label_style((FONT, 16))
        .y_labels(6)
        .x_desc("Milliseconds from earning a label to its first packet (log scale)")
        .x_label_formatter(&|&power| number(&10f64.powf(power)))
        .y_label_formatter(&number)
        .draw()?;
    for (index, outcome) in outcomes.iter().enumerate() {
        let fractions = (0..=QUANTILES).map(|step| step as f64 / QUANTILES as f64);
        let point =
            |fraction| Some((power(outcome.whole.set_up_time(fraction)?), 100.0 * fraction));
        let points: Vec<_> = fractions.filter_map(point).collect();
        chart.plotting_area().draw(&PathElement::new(points, pen(index, outcomes)))?;
    }
    if powers().next().is_none() {
        let style = (FONT, 18).into_font().color(&NOTE).pos(Pos::new(HPos::Center, VPos::Center));
        area.draw_text(
            "No packet arrived under a new label",
            &style,
            (PANEL.0 as i32 / 2, PANEL.1 as i32 / 2),
        )?;
    }
    Ok(())
}

/// The names of events need room between the title and the chart.
fn frame<'a, 'b>(
    area: &'a Area<'b>,
    scenario: &Scenario,
) -> ChartBuilder<'a, 'static, SVGBackend<'b>> {
    let mut builder = ChartBuilder::on(area);
    let top = if scenario.events.is_empty() { 44 } else { 64 };
    builder.margin_top(top).margin_right(28).x_label_area_size(48).y_label_area_size(68);
    builder
}

/// Earlier variants are wider, so that each still shows where lines coincide.
fn pen(index: usize, outcomes: &[Outcome]) -> ShapeStyle {
    let later = (outcomes.len() - 1 - index) as u32;
    COLOURS[index % COLOURS.len()].stroke_width(2 + later.min(3))
}

/// Without the digits that rounding leaves.
fn number(value: &f64) -> String {
    ((value * 1e6).round() / 1e6).to_string()
}
