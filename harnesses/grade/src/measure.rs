//! Runs a workload with no checks, for each allocator's peak memory and time.

use std::ptr;
use std::time::Duration;

use flagstone::allocator::Allocator as Kind;

use crate::clock::cpu_time;
use crate::rivals::{self, Naive};
use crate::workload::Workload;
use crate::{Allocator, Make, Pages, fault};

/// An allocator is timed so many times, and the best counts, since noise only ever adds time.
const TIMINGS: usize = 10;

/// One that has been timed for this long is not timed again.
const LONG_ENOUGH: Duration = Duration::from_millis(20);

/// How one allocator did on one workload.
pub struct Score {
    pub allocator: &'static str,
    pub peak_pages: usize,
    pub time: Duration,
}

/// How all did on one workload.
pub struct Row {
    pub workload: &'static Workload,
    pub scores: Vec<Score>,
}

/// Scores the learner's allocator, which has passed its checks, and then each rival.
pub fn measure(yours: Make, workload: &'static Workload) -> Row {
    // SAFETY: `run` drops each allocator before the next is made.
    let ours = Kind::ALL.map(|kind| (kind.name(), move || unsafe { rivals::ours(kind, workload.room()) }));
    let mut entrants: Vec<(_, Make)> = vec![("yours", yours), ("naive", &|| Box::new(Naive))];
    entrants.extend(ours.iter().map(|(name, make)| (*name, make as Make)));

    Row { workload, scores: entrants.into_iter().map(|(name, make)| score(name, make, workload)).collect() }
}

/// An allocator's runs follow each other. If they took turns with another's, each would find the hardware's caches
/// as the other had left them, and the same code would be a quarter faster in one column than in the next.
fn score(allocator: &'static str, make: Make, workload: &'static Workload) -> Score {
    // This run also has the host provide the memory, so that the timed ones meet no page faults.
    let mut peak_pages = 0;
    run(allocator, make, workload, |heap, pages| peak_pages = peak_pages.max(heap.pages_held(pages)));
    let mut times = Vec::new();
    while times.len() < TIMINGS && times.iter().sum::<Duration>() < LONG_ENOUGH {
        times.push(run(allocator, make, workload, |_, _| ()));
    }
    Score { allocator, peak_pages, time: times.into_iter().min().expect("it is timed at least once") }
}

/// Runs the workload on a new allocator, and returns the time that took.
fn run(
    name: &'static str,
    make: Make,
    workload: &'static Workload,
    mut after_event: impl FnMut(&dyn Allocator, &Pages),
) -> Duration {
    fault::begin_run(name, workload);
    let (mut allocator, mut pages) = (make(), Pages::new(None));
    let mut blocks = vec![ptr::dangling_mut(); workload.slots()];
    let started = cpu_time();
    for (number, event) in (1..).zip(&workload.events) {
        fault::set_event(number);
        if event.is_alloc {
            let block = allocator.alloc(&mut pages, event.layout);
            if block.is_null() {
                fault::stop("null", "alloc returned null");
            }
            // A user writes to its block, so an allocator that scatters them pays for the misses in the caches.
            // SAFETY: an `Allocator` gives a block of at least 1 byte.
            unsafe { block.write_volatile(1) };
            blocks[event.slot] = block;
        } else {
            // SAFETY: a workload frees each block once, with its own layout.
            unsafe { allocator.free(&mut pages, blocks[event.slot], event.layout) };
        }
        after_event(&*allocator, &pages);
    }
    let time = cpu_time() - started;
    fault::end_run();
    time
}
