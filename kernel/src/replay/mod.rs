//! `replay`: a Linux trace on a fresh heap of each kind.

mod player;
mod report;

use alloc::vec::Vec;

use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::{println, timer};
use flagstone_slab::{Config, Error, Slab, Slob, Slub};

use self::player::{Breakdown, Player};
use crate::input::trace::{self, Trace, TraceError};
use crate::memory::spare::{self, Spare};
use crate::memory::{self, pages, reaper};
use crate::monitor::{Outcome, fail};

/// Progress is logged once for this many lines or steps.
const PROGRESS: usize = 200_000;

/// What one allocator made of the trace.
struct Run {
    allocator: &'static str,
    peak: Breakdown,
    end: Breakdown,
    failed: usize,
    corrupt: usize,
    leaked_pages: usize,
    hits: usize,
    misses: usize,
    slabs_made: usize,
    slabs_released: usize,
    remote_frees: usize,
    samples: Vec<(usize, usize)>,
}

pub fn run(file: &[u8], mut config: Config, csv: bool) -> Outcome {
    let (_paused, started) = (reaper::pause(), timer::now());
    let progress = |lines: usize| _ = lines.is_multiple_of(PROGRESS).then(|| log::info!("replay: read {lines} lines"));
    let trace = match Trace::read(file, progress) {
        // In the traces at hand, a replay needs less than twice the bytes of the text.
        Err(TraceError::TooLarge) => return too_large(2 * trace::text_size(file)),
        trace => trace?,
    };
    trace.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    let needed = trace.footprint as usize * 5 / 4 + trace.slots * 32 + (2 << 20);
    if needed > memory::settled_pages() * PAGE_SIZE {
        return too_large(needed);
    }
    println!("{}", trace.counts);

    config.statistics = true;
    let runs = [play::<Slab>(&trace, config)?, play::<Slub>(&trace, config)?, play::<Slob>(&trace, config)?];
    report::print(&runs);
    if csv {
        report::print_csv(&trace, &runs);
    }
    log::info!("replay: done in {:.1?}", timer::now() - started);
    if runs.iter().any(|run| run.corrupt > 0 || run.leaked_pages > 0) {
        fail!("an object was damaged, or a page was leaked");
    }
    Ok(())
}

fn too_large(needed: usize) -> Outcome {
    let present: usize = pages::machine().memory.iter().map(|ram| ram.range.len()).sum();
    // Page descriptors and the reserve take their share of what is added.
    let mib = ((present + needed) / 8 * 9).div_ceil(1 << 20).next_multiple_of(64);
    fail!("{}; try MEM={mib}M", TraceError::TooLarge)
}

fn play<B: Spare>(trace: &Trace, config: Config) -> Result<Run, Error> {
    let play_to = |player: &mut Player<B>, end: usize| {
        for start in (0..end).step_by(PROGRESS) {
            if start > 0 {
                log::info!("replay: {} is at step {start} of {end}", B::NAME);
            }
            player.play(start..end.min(start + PROGRESS));
        }
        player.breakdown()
    };
    // SAFETY: a player frees its objects and drops its caches, and this is the first core.
    let (run, leaked_pages) = unsafe {
        spare::with_heap(config, |heap| {
            let mut player = Player::new(heap, trace)?;
            let end = play_to(&mut player, trace.steps.len())?;
            let mut run = Run {
                allocator: B::NAME,
                peak: end.clone(),
                end,
                failed: player.failed,
                corrupt: 0,
                leaked_pages: 0,
                hits: player.counted(|counters| counters.allochit),
                misses: player.counted(|counters| counters.allocmiss),
                slabs_made: player.counted(|counters| counters.grown),
                slabs_released: player.counted(|counters| counters.reaped),
                remote_frees: player.remote_frees,
                samples: core::mem::take(&mut player.samples),
            };
            player.free_all();
            run.corrupt = player.corrupt + heap.validate()?;
            Ok::<_, Error>((run, player.peak))
        })
    }?;
    let (mut run, (peak_pages, steps_to_peak)) = run?;
    run.leaked_pages = leaked_pages;
    // Only now is it known where the peak is. A replay repeats exactly, so go back and look.
    if peak_pages > run.end.pages {
        // SAFETY: likewise.
        run.peak =
            unsafe { spare::with_heap(config, |heap| play_to(&mut Player::new(heap, trace)?, steps_to_peak)) }?.0?;
    }
    Ok(run)
}
