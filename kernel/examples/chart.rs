//! `chart MEMORY.csv CHART.svg TITLE`: draws the memory that each allocator held during a replay.

use std::error::Error;
use std::{env, fs};

use plotters::prelude::*;

/// The columns after the step and the time, in colours that most eyes can tell apart.
const LINES: [(&str, RGBColor); 4] = [
    ("live bytes", RGBColor(90, 90, 90)),
    ("SLAB", RGBColor(0, 114, 178)),
    ("SLUB", RGBColor(213, 94, 0)),
    ("SLOB", RGBColor(0, 158, 115)),
];

fn main() -> Result<(), Box<dyn Error>> {
    let [_, csv, svg, title] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: chart MEMORY.csv CHART.svg TITLE".into());
    };
    let numbers = |line: &str| line.split(',').map(str::parse).collect::<Result<Vec<f64>, _>>();
    let rows = fs::read_to_string(csv)?.lines().skip(1).map(numbers).collect::<Result<Vec<_>, _>>()?;
    let most =
        |columns: std::ops::Range<usize>| rows.iter().flat_map(|row| &row[columns.clone()]).fold(0.0, |a, &b| b.max(a));

    // A short trace has too few times to draw by.
    let by_time = rows.len() > 100 && rows[0][0] >= 64.0 && most(1..2) > 0.0;
    let (x, x_label) = if by_time { (1, "seconds into the trace") } else { (0, "allocations and frees") };
    let (unit, y_label) = if most(2..6) < 4e6 { (1024.0, "KiB") } else { (1024.0 * 1024.0, "MiB") };
    let title: String = title.chars().filter(|c| !c.is_control()).collect();

    let canvas = SVGBackend::new(svg, (800, 420)).into_drawing_area();
    canvas.fill(&WHITE)?;
    // The legend has a strip of its own, where it can hide no line.
    let (plot, legend) = canvas.split_horizontally(680);
    let mut chart = ChartBuilder::on(&plot)
        .caption(format!("Memory held while replaying {title}"), ("sans-serif", 22))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(60)
        .build_cartesian_2d(0.0..most(x..x + 1).max(1e-6), 0.0..(most(2..6) / unit * 1.08).max(1.0))?;
    let tick = |value: &f64| format!("{}", (value * 1e6).round() / 1e6);
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(x_label).y_desc(y_label).x_label_formatter(&tick).y_label_formatter(&tick);
    mesh.label_style(("sans-serif", 15)).max_light_lines(0).bold_line_style(BLACK.mix(0.08)).draw()?;
    for (column, (name, colour)) in (2..).zip(LINES) {
        let style = colour.stroke_width(2);
        chart.draw_series(LineSeries::new(rows.iter().map(|row| (row[x], row[column] / unit)), style))?;
        let y = 24 * column as i32 + 16;
        legend.draw(&PathElement::new([(0, y + 6), (20, y + 6)], style))?;
        legend.draw(&Text::new(name, (28, y), ("sans-serif", 15)))?;
    }
    Ok(canvas.present()?)
}
