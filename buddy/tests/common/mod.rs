//! Allocators to test, and ways to fill and empty them.

#![allow(dead_code, reason = "each test file uses some of these")]

use std::ops::Range;

use flagstone_buddy::{Buddy, CpuPages, Error, Page, Priority, Region, Request, Zone};
use proptest::test_runner::{Config, RngSeed};

pub const ANY: Request = Request::new();
pub const ATOMIC: Request = ANY.priority(Priority::Atomic);
pub const EMERGENCY: Request = ANY.priority(Priority::Emergency);

pub fn region(frames: Range<usize>, node: usize, zone: Zone) -> Result<&'static mut Region, Error> {
    let descriptors = Box::leak(Box::new_uninit_slice(frames.len()));
    Region::new(frames.start, descriptors, node, zone).map(|region| Box::leak(Box::new(region)))
}

pub fn add(buddy: &Buddy, frames: Range<usize>, node: usize, zone: Zone) {
    buddy.add(region(frames.clone(), node, zone).unwrap()).unwrap();
    buddy.release(frames).unwrap();
}

pub fn buddy_of(frames: Range<usize>) -> Buddy {
    with_cpus_and(Buddy::new(), frames)
}

pub fn with_cpus_and(buddy: Buddy, frames: Range<usize>) -> Buddy {
    buddy.set_cpus(Box::leak(Box::new([const { CpuPages::new() }; 4]))).unwrap();
    add(&buddy, frames, 0, Zone::Normal);
    buddy
}

pub fn free(buddy: &Buddy, block: &'static Page, cpu: Option<usize>) -> Result<(), Error> {
    // SAFETY: every test frees only descriptors of its own allocator, and uses no payload.
    unsafe { buddy.free(block, cpu) }
}

pub fn free_exact(buddy: &Buddy, run: &'static Page, len: usize) -> Result<(), Error> {
    // SAFETY: as in `free`. No test's wrong length reaches the end of another run.
    unsafe { buddy.free_exact(run, len) }
}

pub fn resize(buddy: &Buddy, run: &'static Page, len: usize, new_len: usize, request: Request) -> Result<(), Error> {
    // SAFETY: as in `free_exact`.
    unsafe { buddy.resize_exact(run, len, new_len, request) }
}

/// Asks for an exact run as often as it takes to see every gap.
pub fn search_all(buddy: &Buddy, len: usize, align: usize, request: Request) -> Option<&'static Page> {
    match buddy.alloc_exact(len, align, request) {
        Err(Error::SearchUnfinished(more)) => (0..more).find_map(|_| buddy.alloc_exact(len, align, request).ok()),
        first => first.ok(),
    }
}

/// An allocator whose frames come as regions of `piece` frames that touch, each with descriptors of its own.
pub fn in_pieces(frames: Range<usize>, piece: usize) -> Buddy {
    let mut pieces = frames.clone().step_by(piece).map(|start| start..frames.end.min(start + piece));
    let buddy = buddy_of(pieces.next().unwrap());
    pieces.rev().for_each(|piece| add(&buddy, piece, 0, Zone::Normal));
    buddy
}

pub fn take_all(buddy: &Buddy, request: Request) -> Vec<&'static Page> {
    std::iter::from_fn(|| buddy.alloc(0, request).ok()).collect()
}

/// The same cases on each run, unless a number of them is asked for.
pub fn config() -> Config {
    let rng_seed = if std::env::var_os("PROPTEST_CASES").is_some() { RngSeed::Random } else { RngSeed::Fixed(1) };
    Config { rng_seed, failure_persistence: None, ..Config::default() }
}
