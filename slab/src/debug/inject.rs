//! Making allocations fail on purpose, so that error paths can be tested.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Origin;
use crate::alloc::Request;
use crate::cache::hook;
use crate::random::Random;
use crate::sync::Relaxed as _;
use crate::{AllocError, Backend, Heap, KmemCache, Platform};

/// Which allocations fail with [`AllocError::Injected`]. The heap's own never do.
#[doc(alias = "failslab")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failures {
    /// None.
    Off,
    /// The one with this number, counting from 1.
    Nth(usize),
    /// A share of them, chosen at random.
    Share {
        /// How many in a hundred.
        percent: u8,
        /// The same seed gives the same choices.
        seed: u64,
    },
}

pub(crate) struct Injector {
    countdown: AtomicUsize,
    percent: AtomicUsize,
    random: Random,
}

impl Injector {
    pub(crate) const fn new() -> Self {
        Self { countdown: AtomicUsize::new(0), percent: AtomicUsize::new(0), random: Random::new(0) }
    }

    pub(crate) fn roll(&self, request: &Request) -> Result<(), AllocError> {
        let fails = !matches!(request.origin, Origin::Heap)
            && (self.countdown.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1)
                || self.random.below(100) < self.percent.get());
        if fails { Err(AllocError::Injected) } else { Ok(()) }
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Makes allocations fail: those from `only`, or else all. It replaces any earlier plan.
    pub fn inject(&self, failures: Failures, only: Option<&KmemCache<P, B>>) {
        let (countdown, percent, seed) = match failures {
            Failures::Off => (0, 0, 0),
            Failures::Nth(n) => (n, 0, 0),
            Failures::Share { percent, seed } => (0, percent.into(), seed),
        };
        self.set_hook(hook::FAIL, |_| false, false);
        self.injector.countdown.set(countdown);
        self.injector.percent.set(percent);
        self.injector.random.reseed(seed);
        if failures != Failures::Off {
            let marked_only = self.config().debug_for_any().contains(crate::CacheFlags::FAILSLAB);
            let chosen = |cache: &KmemCache<P, B>| match only {
                Some(only) => only.address() == cache.address(),
                None => !marked_only || cache.flags.contains(crate::CacheFlags::FAILSLAB),
            };
            self.set_hook(hook::FAIL, chosen, only.is_none() && !marked_only);
        }
    }
}
