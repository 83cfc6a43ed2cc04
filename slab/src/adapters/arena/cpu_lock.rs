//! The lock whose holder acts as a CPU.

use core::hint::cold_path;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::api::platform::Cpus;

/// A spin lock with nothing in it. Every allocation takes one, and swapping a whole word is the quickest
/// way to do that: it is the cheapest atomic instruction on x86-64, and needs no loop on RISC-V.
pub(super) struct CpuLock(AtomicU32);

/// A lock that is held.
pub(super) struct Turn<'a>(&'a CpuLock);

impl CpuLock {
    pub(super) const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// Acquires what the last [`Turn`] released when it was dropped.
    #[inline]
    pub(super) fn lock<C: Cpus>(&self) -> Turn<'_> {
        while self.0.swap(1, Acquire) != 0 {
            cold_path();
            while self.0.load(Relaxed) != 0 {
                C::relax();
            }
        }
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.0.store(0, Release);
    }
}
