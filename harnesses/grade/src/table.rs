//! Prints the scores.

use flagstone::allocator::Allocator as Kind;

use crate::PAGE_SIZE;
use crate::measure::{Row, Score};

/// A shorter workload is over in about the time that it takes to read the clock.
const FEWEST_TIMED_EVENTS: usize = 1000;

/// Prints a table of memory and one of speed, each with a line for each workload and a column for each allocator.
pub fn print(rows: &[Row]) {
    let width = rows.iter().map(|row| row.workload.name.chars().count()).fold("mean / live".len(), usize::max);
    let line = |name: &str, first: &str, cells: Vec<String>| {
        println!("{name:<width$} {first:>7}{}", String::from_iter(cells.iter().map(|cell| format!(" {cell:>8}"))));
    };
    let names = || rows[0].scores.iter().map(|score| score.allocator.to_string()).collect();

    println!("\nPeak memory in KiB, which is the same in every run. Less is better.");
    line("", "live", names());
    for row in rows {
        let cells = row.scores.iter().map(|score| (score.peak_pages * PAGE_SIZE / 1024).to_string());
        line(&row.workload.name, &row.workload.peak_bytes.div_ceil(1024).to_string(), cells.collect());
    }
    line("mean / live", "", means(rows, held_over_live));

    if rows.iter().any(|row| row.workload.events.len() < FEWEST_TIMED_EVENTS) {
        return println!("\nSpeed is not shown, since that takes at least {FEWEST_TIMED_EVENTS} events.");
    }
    println!(
        "\nSpeed over SLUB's, which varies a little. More is better. Our five also pay for a lock, and for buddy."
    );
    line("", "", names());
    for row in rows {
        line(&row.workload.name, "", row.scores.iter().map(|score| ratio(speed(row, score))).collect());
    }
    if rows.len() > 1 {
        line("mean", "", means(rows, speed));
    }
}

fn held_over_live(row: &Row, score: &Score) -> f64 {
    (score.peak_pages * PAGE_SIZE) as f64 / row.workload.peak_bytes as f64
}

fn speed(row: &Row, score: &Score) -> f64 {
    let slub = row.scores.iter().find(|score| score.allocator == Kind::Slub.name()).expect("SLUB is a rival");
    slub.time.div_duration_f64(score.time)
}

/// Each allocator's geometric mean, by which half on one workload and twice on another cancel out.
fn means(rows: &[Row], figure: fn(&Row, &Score) -> f64) -> Vec<String> {
    let logarithms = |column: usize| rows.iter().map(|row| figure(row, &row.scores[column]).ln()).sum::<f64>();
    (0..rows[0].scores.len()).map(|column| ratio((logarithms(column) / rows.len() as f64).exp())).collect()
}

/// A search can be a thousand times slower than SLUB, which should not show as nothing.
fn ratio(value: f64) -> String {
    if value < 0.1 { format!("{value:.4}") } else { format!("{value:.2}") }
}
