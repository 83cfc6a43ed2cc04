//! `replay`: a Linux trace on a fresh heap of each kind.

mod moments;
mod player;
mod report;

use arrayvec::ArrayVec;
use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::{println, timer};
use flagstone_slab::Config;

use self::player::{Player, Stop};
use self::report::Run;
use crate::allocator::Allocator;
use crate::clock;
use crate::input::trace::{self, Trace, TraceError};
use crate::memory::{pages, reaper, room, spare};
use crate::outcome::{Failure, Outcome, fail};

/// Progress is logged once for this many lines or steps.
const PROGRESS: usize = 200_000;

pub fn run(file: &[u8], config: Config, csv: bool, snapshots: bool) -> Outcome {
    let (_paused, started) = (reaper::pause(), timer::now());
    let progress = |lines: usize| _ = lines.is_multiple_of(PROGRESS).then(|| log::info!("replay: read {lines} lines"));
    let trace = match Trace::read(file, progress) {
        // In the traces at hand, a replay needs less than twice the bytes of the text.
        Err(TraceError::TooLarge) => return too_large(2 * trace::text_size(file)),
        trace => trace?,
    };
    trace.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    let needed = trace.footprint as usize * 5 / 4 + trace.slots * 32 + trace.caches.len() * PAGE_SIZE + (2 << 20);
    if needed > room::settled_pages() * PAGE_SIZE {
        return too_large(needed);
    }
    println!("{}", trace.counts);

    let counts_instructions = clock::counts_instructions();
    let mut runs = ArrayVec::<Run, { Allocator::ALL.len() }>::new();
    for allocator in Allocator::ALL {
        match play(allocator, &trace, config, counts_instructions) {
            // Heap checks, many caches or slabs that a few objects pin have taken more than was thought.
            Err(Stop::Short(guess)) => return too_large(guess.max(2 * needed)),
            run => runs.push(run?),
        }
    }
    report::print(&runs);
    if csv {
        report::print_csv(&trace, &runs);
    }
    if snapshots {
        let moments = moments::choose(&trace, &runs);
        for allocator in Allocator::ALL {
            moments::print(allocator, &trace, config, &moments)?;
        }
    }
    if runs.iter().any(|run| run.tally.failed > 0) {
        log::warn!("the allocations that failed are of 4 GiB or more, or from caches whose objects fit no slab");
    }
    log::info!("replay: done in {:.1?}", timer::now() - started);
    if runs.iter().any(|run| run.tally.corrupt > 0 || run.leaked_pages > 0) {
        return Err(Failure::fault("an object was damaged, or a page was leaked"));
    }
    Ok(())
}

fn too_large(needed: usize) -> Outcome {
    let present: usize = pages::machine().memory.iter().map(|ram| ram.range.len()).sum();
    // Page descriptors and the reserve take their share of what is added.
    let mib = ((present + needed) / 8 * 9).div_ceil(1 << 20).next_multiple_of(64);
    fail!("{}; try MEM={mib}M", TraceError::TooLarge)
}

/// Counts in a run of its own, since the statistics that the other figures need slow a heap down.
fn instructions_for_ten_events(allocator: Allocator, trace: &Trace, config: Config) -> Result<usize, Stop> {
    let count = |heap| {
        let mut player = Player::new(heap, trace)?;
        player.time_calls();
        player.play(0..trace.steps.len())?;
        let (instructions, events) = (player.tally.nanoseconds.unwrap_or(0).max(0) as usize, trace.steps.len().max(1));
        Ok((10 * instructions + events / 2) / events)
    };
    // SAFETY: a player frees its objects and drops its caches, and this is the first core.
    unsafe { spare::lend(allocator, config, count) }?.0
}

fn play(allocator: Allocator, trace: &Trace, mut config: Config, counts_instructions: bool) -> Result<Run, Stop> {
    let instructions =
        counts_instructions.then(|| instructions_for_ten_events(allocator, trace, config)).transpose()?;
    config.statistics = true;
    let play_to = |heap, end: usize, goal: &str| {
        let mut player = Player::new(heap, trace)?;
        for start in (0..end).step_by(PROGRESS) {
            if start > 0 {
                log::info!("replay: {} is at step {start} of {end}, on its way to {goal}", allocator.name());
            }
            player.play(start..end.min(start + PROGRESS))?;
        }
        let breakdown = player.breakdown()?;
        Ok::<_, Stop>((player, breakdown))
    };
    let whole = |heap| {
        let (mut player, end) = play_to(heap, trace.steps.len(), "the end")?;
        let mut run = Run {
            allocator: allocator.name(),
            peak: end.clone(),
            end,
            tally: player.tally.clone(),
            hits: player.counted(|counters| counters.allochit),
            misses: player.counted(|counters| counters.allocmiss),
            slabs_made: player.counted(|counters| counters.grown),
            slabs_released: player.slabs_released(),
            leaked_pages: 0,
            instructions,
        };
        player.free_all();
        run.tally.corrupt = player.tally.corrupt + heap.validate()?;
        Ok::<_, Stop>(run)
    };
    // SAFETY: a player frees its objects and drops its caches, and this is the first core.
    let (run, leaked_pages) = unsafe { spare::lend(allocator, config, whole) }?;
    let mut run = Run { leaked_pages, ..run? };
    // Only now is it known where the peak is. A replay repeats exactly, so go back and look.
    let (pages, steps) = run.tally.peak;
    if pages > run.end.pages {
        let to_the_peak = |heap| play_to(heap, steps, "the peak").map(|(_, breakdown)| breakdown);
        // SAFETY: likewise.
        run.peak = unsafe { spare::lend(allocator, config, to_the_peak) }?.0?;
    }
    Ok(run)
}
