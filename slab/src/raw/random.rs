//! Pseudo-random numbers, for shuffling slabs and for injecting failures.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Scrambles a word: the finaliser of the public-domain SplitMix64.
pub(crate) fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

/// A generator that any CPU may draw from. It is not cryptographic.
pub(crate) struct Random(AtomicU64);

impl Random {
    pub(crate) const fn new(seed: u64) -> Self {
        Self(AtomicU64::new(seed))
    }

    pub(crate) fn reseed(&self, seed: u64) {
        self.0.store(seed, Relaxed);
    }

    pub(crate) fn next(&self) -> u64 {
        mix(self.0.fetch_add(0x9e37_79b9_7f4a_7c15, Relaxed))
    }

    /// A number below `bound`, which fits 32 bits.
    pub(crate) fn below(&self, bound: usize) -> usize {
        (((self.next() >> 32) * bound as u64) >> 32) as usize
    }
}
