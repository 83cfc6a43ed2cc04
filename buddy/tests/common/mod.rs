//! Allocators to test, and ways to fill and empty them.

#![allow(dead_code, reason = "each test file uses some of these")]

use std::ops::Range;

use flagstone_buddy::{Buddy, CpuPages, Error, Page, Region, Request, Zone};
use proptest::test_runner::{Config, RngSeed};

pub const ANY: Request = Request::new();

pub fn region(frames: Range<usize>, node: usize, zone: Zone) -> Result<&'static mut Region, Error> {
    let descriptors = Box::leak(Box::new_uninit_slice(frames.len()));
    Region::new(frames.start, descriptors, node, zone).map(|region| Box::leak(Box::new(region)))
}

pub fn add(buddy: &Buddy, frames: Range<usize>, node: usize, zone: Zone) {
    buddy.add(region(frames.clone(), node, zone).unwrap()).unwrap();
    buddy.release(frames).unwrap();
}

pub fn buddy_of(frames: Range<usize>) -> Buddy {
    let buddy = Buddy::new();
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

pub fn take_all(buddy: &Buddy, request: Request) -> Vec<&'static Page> {
    std::iter::from_fn(|| buddy.alloc(0, request).ok()).collect()
}

/// The same cases on each run, unless a number of them is asked for.
pub fn config() -> Config {
    let rng_seed = if std::env::var_os("PROPTEST_CASES").is_some() { RngSeed::Random } else { RngSeed::Fixed(1) };
    Config { rng_seed, failure_persistence: None, ..Config::default() }
}
