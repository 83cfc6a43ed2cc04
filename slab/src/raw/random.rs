//! Pseudo-random numbers, for shuffling slabs and for injecting failures.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::cell::{PlainAccess, Wide};

/// Scrambles a word: the finaliser of the public-domain SplitMix64.
pub(crate) fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

/// A generator that any CPU may draw from. It is not cryptographic.
pub(crate) struct Random {
    seed: Wide,
    draws: AtomicUsize,
}

impl Random {
    pub(crate) const fn new(seed: u64) -> Self {
        Self { seed: Wide::new(seed), draws: AtomicUsize::new(0) }
    }

    pub(crate) fn reseed(&self, seed: u64) {
        self.seed.set(seed);
        self.draws.set(0);
    }

    pub(crate) fn next(&self) -> u64 {
        let draw = self.draws.fetch_add(1, Relaxed) as u64;
        mix(self.seed.get().wrapping_add(draw.wrapping_mul(0x9e37_79b9_7f4a_7c15)))
    }

    /// A number below `bound`, which fits 32 bits.
    pub(crate) fn below(&self, bound: usize) -> usize {
        (((self.next() >> 32) * bound as u64) >> 32) as usize
    }
}
