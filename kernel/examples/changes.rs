//! `changes BEFORE.csv AFTER.csv`: prints the figures of a replay that differ between two runs.

use std::error::Error;
use std::{env, fs};

/// These are shown even if they are the same.
const ALWAYS: [&str; 3] = ["peak_pages", "end_pages", INSTRUCTIONS];

const INSTRUCTIONS: &str = "instructions_per_event";

/// The clock that counts instructions has coarse steps, so a smaller difference may be its own.
const CLOCK_ERROR: f64 = 0.5;

fn table(text: &str) -> Vec<Vec<&str>> {
    text.lines().map(|line| line.split(',').collect()).collect()
}

/// How a figure has changed, if it has.
fn change(key: &str, before: f64, after: f64) -> Option<String> {
    let is_same = before == after || (key == INSTRUCTIONS && (after - before).abs() < CLOCK_ERROR);
    let share = if before == 0.0 { "new".into() } else { format!("{:+.1}%", 100.0 * (after - before) / before) };
    (!is_same).then_some(share)
}

fn main() -> Result<(), Box<dyn Error>> {
    let [_, before, after] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: changes BEFORE.csv AFTER.csv".into());
    };
    let texts = [fs::read_to_string(before)?, fs::read_to_string(after)?];
    let [before, after] = texts.each_ref().map(|text| table(text));
    let keys = before.first().filter(|&keys| Some(keys) == after.first()).ok_or("the tables' columns differ")?;
    for (old, new) in before.iter().zip(&after).skip(1) {
        println!("{:<26}{:>12}{:>12}{:>10}", old[0].to_uppercase(), "without", "with", "change");
        for ((key, old), new) in keys.iter().zip(old).zip(new).skip(1) {
            let change = change(key, old.parse()?, new.parse()?);
            if change.is_some() || ALWAYS.contains(key) {
                println!("  {key:<24}{old:>12}{new:>12}{:>10}", change.as_deref().unwrap_or("none"));
            }
        }
    }
    Ok(())
}
