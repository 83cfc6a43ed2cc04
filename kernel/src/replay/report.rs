//! The results of a replay: as `key=value` words, as a table, and as CSV.

use alloc::format;
use alloc::string::{String, ToString};
use core::fmt;

use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::println;

use super::player::{self, Breakdown, Tally};
use crate::input::trace::Trace;

/// How many of the caches that waste most are shown.
const WORST: usize = 5;

/// What one allocator made of the trace.
pub struct Run {
    pub allocator: &'static str,
    pub peak: Breakdown,
    pub end: Breakdown,
    pub tally: Tally,
    pub hits: usize,
    pub misses: usize,
    pub slabs_made: usize,
    pub slabs_released: usize,
    pub leaked_pages: usize,
    /// For ten allocations or frees, if QEMU counts them.
    pub instructions: Option<usize>,
}

type Figure = (&'static str, &'static str, fn(&Run) -> String);

/// Each figure's key, its label in the table, and its value.
const FIGURES: &[Figure] = &[
    ("peak_pages", "pages at the peak", |run| run.peak.pages.to_string()),
    ("peak_requested_bytes", "  bytes asked for", |run| run.peak.live.to_string()),
    ("peak_rounding_bytes", "  lost to rounding", |run| run.peak.rounding.to_string()),
    ("peak_metadata_bytes", "  lost to metadata", |run| run.peak.metadata.to_string()),
    ("peak_free_bytes", "  free in slabs", |run| run.peak.free.to_string()),
    ("peak_parked_bytes", "  parked for CPUs", |run| run.peak.parked.to_string()),
    ("end_pages", "pages at the end", |run| run.end.pages.to_string()),
    ("end_requested_bytes", "  bytes asked for", |run| run.end.live.to_string()),
    ("end_rounding_bytes", "  lost to rounding", |run| run.end.rounding.to_string()),
    ("end_metadata_bytes", "  lost to metadata", |run| run.end.metadata.to_string()),
    ("end_free_bytes", "  free in slabs", |run| run.end.free.to_string()),
    ("end_parked_bytes", "  parked for CPUs", |run| run.end.parked.to_string()),
    ("hit_percent", "fast-path hits, %", |run| tenths(1000 * run.hits / (run.hits + run.misses).max(1))),
    ("slabs_made", "slabs made", |run| run.slabs_made.to_string()),
    ("slabs_released", "slabs released", |run| run.slabs_released.to_string()),
    ("remote_frees", "frees from another core", |run| run.tally.remote_frees.to_string()),
    ("failed", "allocations that failed", |run| run.tally.failed.to_string()),
    ("corrupt", "objects damaged", |run| run.tally.corrupt.to_string()),
    ("leaked_pages", "pages leaked", |run| run.leaked_pages.to_string()),
    ("instructions_per_event", "instructions per event", |run| tenths(run.instructions.unwrap_or(0))),
];

fn tenths(count: usize) -> String {
    format!("{}.{}", count / 10, count % 10)
}

/// The figures that the runs have: the last only if instructions were counted.
fn figures(runs: &[Run]) -> &'static [Figure] {
    let are_counted = runs.iter().all(|run| run.instructions.is_some());
    &FIGURES[..FIGURES.len() - usize::from(!are_counted)]
}

fn each<T>(items: &[T], show: impl Fn(&T, &mut fmt::Formatter) -> fmt::Result) -> impl fmt::Display {
    fmt::from_fn(move |f| items.iter().try_for_each(|item| show(item, f)))
}

pub fn print(runs: &[Run]) {
    for run in runs {
        println!(
            "allocator={}{}",
            run.allocator,
            each(figures(runs), |(key, _, value), f| write!(f, " {key}={}", value(run)))
        );
    }
    println!("\n{:<26}{}", "", each(runs, |run, f| write!(f, "{:>12}", run.allocator.to_ascii_uppercase())));
    for (_, label, value) in figures(runs) {
        println!("{label:<26}{}", each(runs, |run, f| write!(f, "{:>12}", value(run))));
    }
    println!("\nThe caches that waste most at the peak, in bytes of rounding, free and parked objects:");
    // No label is cut, since those of two call sites may differ only at the end.
    let width = |run: &Run| run.peak.waste.iter().take(WORST).map(|(label, _)| label.len() + 1).fold(16, usize::max);
    println!("{}", each(runs, |run, f| write!(f, "  {:<1$}", run.allocator.to_ascii_uppercase(), width(run) + 8)));
    for rank in 0..WORST {
        let cell = |run: &Run, f: &mut fmt::Formatter| match run.peak.waste.get(rank) {
            Some((label, bytes)) => write!(f, "  {:<1$}{bytes:>8}", label.replace('=', ":"), width(run)),
            None => write!(f, "  {:1$}", "", width(run) + 8),
        };
        println!("{}", each(runs, cell));
    }
}

/// A name from the trace as a CSV field that no spreadsheet takes for a formula.
fn field(name: &str) -> String {
    let guard = if name.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("\"{guard}{}\"", name.replace('"', "\"\""))
}

/// Three tables, whose lines start with `csv` and the table's name, for `scripts/replay` to file.
pub fn print_csv(trace: &Trace, runs: &[Run]) {
    println!("csv figures allocator{}", each(figures(runs), |(key, ..), f| write!(f, ",{key}")));
    for run in runs {
        println!("csv figures {}{}", run.allocator, each(figures(runs), |(.., value), f| write!(f, ",{}", value(run))));
    }
    println!("csv caches allocator,cache,peak_wasted_bytes");
    for run in runs {
        for (label, bytes) in &run.peak.waste {
            println!("csv caches {},{},{bytes}", run.allocator, field(label));
        }
    }
    println!("csv memory step,seconds,live_bytes{}", each(runs, |run, f| write!(f, ",{}_bytes", run.allocator)));
    for sample in 0..runs[0].tally.samples.len() {
        let step = ((sample + 1) * player::stride(trace)).min(trace.steps.len());
        let time = trace.stamp(step).microseconds;
        let live = runs.iter().map(|run| run.tally.samples[sample].1).max().unwrap_or(0);
        let held = each(runs, |run, f| write!(f, ",{}", run.tally.samples[sample].0 * PAGE_SIZE));
        println!("csv memory {step},{}.{:06},{live}{held}", time / 1_000_000, time % 1_000_000);
    }
}
