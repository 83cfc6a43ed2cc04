//! `replay snapshots`: what each heap's memory is made of as the trace goes on, for `make view`.

use alloc::vec::Vec;
use core::fmt;

use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::println;
use flagstone_slab::Config;

use super::player::{Breakdown, Player, Stop};
use super::report::Run;
use crate::allocator::Allocator;
use crate::input::trace::{Stamp, Trace};
use crate::memory::spare;

/// Into how many equal parts the trace is cut.
const PARTS: usize = 100;

/// How many of the caches that waste most are named at each moment.
const WORST: usize = 8;

/// After how many steps each snapshot is taken: at even distances, and at every allocator's peak.
pub fn choose(trace: &Trace, runs: &[Run]) -> Vec<usize> {
    let even = (0..=PARTS).map(|part| trace.steps.len() * part / PARTS);
    // An event that uses a pointer again is two steps, and no moment should fall between them.
    let is_midway = |step: usize| step < trace.steps.len() && trace.stamp(step) == trace.stamp(step + 1);
    let even = even.map(|step| step + usize::from(is_midway(step)));
    let mut moments: Vec<_> = even.chain(runs.iter().map(|run| run.tally.peak.1)).collect();
    moments.sort_unstable();
    moments.dedup();
    moments
}

/// Plays the trace once more, and prints a line of JSON at each moment.
pub fn print(allocator: Allocator, trace: &Trace, mut config: Config, moments: &[usize]) -> Result<(), Stop> {
    let play = |heap| {
        let (mut player, mut done) = (Player::new(heap, trace)?, 0);
        for &step in moments {
            player.play(done..step)?;
            done = step;
            print_moment(allocator.name(), trace, step, &player.breakdown()?);
        }
        Ok(())
    };
    // The replay's figures are those of a heap with statistics, and these must agree with them.
    config.statistics = true;
    // SAFETY: a player frees its objects and drops its caches, and this is the first core.
    unsafe { spare::lend(allocator, config, play) }?.0
}

fn print_moment(allocator: &str, trace: &Trace, step: usize, memory: &Breakdown) {
    let Stamp { events, microseconds } = trace.stamp(step);
    let Breakdown { pages, live, rounding, metadata, free, parked, waste } = memory;
    let fields = fmt::from_fn(|f| {
        write!(f, r#""events":{events},"microseconds":{microseconds},"#)?;
        write!(f, r#""held":{},"live":{live},"rounding":{rounding},"metadata":{metadata},"#, pages * PAGE_SIZE)?;
        write!(f, r#""free":{free},"parked":{parked},"waste":"#)?;
        let worst = waste.iter().take(WORST).map(|(name, bytes)| {
            nojson::array(move |f| {
                f.element(name)?;
                f.element(bytes)
            })
        });
        write!(f, "{}", nojson::array(|f| f.elements(worst.clone())))
    });
    println!(r#"snapshot {{"part":"moment","name":"{allocator}",{fields}}}"#);
}
