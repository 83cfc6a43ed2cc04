//! Making allocations fail on purpose, so that error paths can be tested.

#![deny(unsafe_code)]

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::api::config::Failures;
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::raw::cell::PlainAccess;
use crate::raw::random::Random;

pub(crate) struct Injector {
    countdown: AtomicUsize,
    percent: AtomicUsize,
    random: Random,
}

impl Injector {
    pub(crate) const fn new() -> Self {
        Self { countdown: AtomicUsize::new(0), percent: AtomicUsize::new(0), random: Random::new(0) }
    }

    pub(crate) fn plan(&self, failures: Failures) {
        let (countdown, percent, seed) = match failures {
            Failures::Off => (0, 0, 0),
            Failures::Nth(n) => (n, 0, 0),
            Failures::Share { percent, seed } => (0, percent.into(), seed),
        };
        self.countdown.set(countdown);
        self.percent.set(percent);
        self.random.reseed(seed);
    }

    /// Decides the fate of one allocation.
    pub(crate) fn roll(&self, flags: AllocFlags) -> Result<(), AllocError> {
        let is_nth = || self.countdown.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1);
        let is_spared = flags.intersects(AllocFlags::OWN | AllocFlags::SPARED);
        let fails = !is_spared && (is_nth() || self.random.below(100) < self.percent.get());
        if fails { Err(AllocError::Injected) } else { Ok(()) }
    }
}
