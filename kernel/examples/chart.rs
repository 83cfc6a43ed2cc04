//! `chart MEMORY.csv CHART.svg TITLE`: draws the memory that each allocator held during a replay.

use std::error::Error;
use std::{env, fs};

use plotters::prelude::*;

/// For the live bytes and then each allocator: colours that most eyes can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(90, 90, 90),
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

/// The legend's name for a column such as `slab_bytes`.
fn label(column: &str) -> String {
    if column == "live_bytes" { "live bytes".into() } else { column.trim_end_matches("_bytes").to_uppercase() }
}

fn main() -> Result<(), Box<dyn Error>> {
    let [_, csv, svg, title] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: chart MEMORY.csv CHART.svg TITLE".into());
    };
    let numbers = |line: &str| line.split(',').map(str::parse).collect::<Result<Vec<f64>, _>>();
    let table = fs::read_to_string(csv)?;
    // The step and the time come first.
    let labels: Vec<_> = table.lines().next().unwrap_or("").split(',').skip(2).map(label).collect();
    let bytes = 2..2 + labels.len();
    let rows = table.lines().skip(1).map(numbers).collect::<Result<Vec<_>, _>>()?;
    let most =
        |columns: std::ops::Range<usize>| rows.iter().flat_map(|row| &row[columns.clone()]).fold(0.0, |a, &b| b.max(a));

    // A short trace has too few times to draw by.
    let by_time = rows.len() > 100 && rows[0][0] >= 64.0 && most(1..2) > 0.0;
    let (x, x_label) = if by_time { (1, "seconds into the trace") } else { (0, "allocations and frees") };
    let (unit, y_label) = if most(bytes.clone()) < 4e6 { (1024.0, "KiB") } else { (1024.0 * 1024.0, "MiB") };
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
        .build_cartesian_2d(0.0..most(x..x + 1).max(1e-6), 0.0..(most(bytes.clone()) / unit * 1.08).max(1.0))?;
    let tick = |value: &f64| format!("{}", (value * 1e6).round() / 1e6);
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(x_label).y_desc(y_label).x_label_formatter(&tick).y_label_formatter(&tick);
    mesh.label_style(("sans-serif", 15)).max_light_lines(0).bold_line_style(BLACK.mix(0.08)).draw()?;
    for ((column, name), colour) in bytes.zip(labels).zip(COLOURS.iter().cycle()) {
        let style = colour.stroke_width(2);
        chart.draw_series(LineSeries::new(rows.iter().map(|row| (row[x], row[column] / unit)), style))?;
        let y = 24 * column as i32 + 16;
        legend.draw(&PathElement::new([(0, y + 6), (20, y + 6)], style))?;
        legend.draw(&Text::new(name, (28, y), ("sans-serif", 15)))?;
    }
    Ok(canvas.present()?)
}
