//! All that a heap keeps for the sake of sampled allocations. One that samples nothing has none of it.

use core::cell::UnsafeCell;

use scopeguard::{ScopeGuard, guard};

use super::pool::Pool;
use super::profile::Profile;
use super::sampler::{Both, Sampler};
use crate::api::error::Error;
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::raw::machine::Machine;

pub(crate) struct Sampling {
    pub(crate) sampler: Sampler,
    pub(crate) profile: Profile,
    pub(crate) pool: Option<Pool>,
}

/// Invariant: it is written only by `start` and `stop`, while nothing else refers to it.
pub(crate) struct MaybeSampling(UnsafeCell<Option<Sampling>>);

// SAFETY: by its invariant it is never written while it is shared, and a `Sampling` is `Sync`.
unsafe impl Sync for MaybeSampling {}

impl MaybeSampling {
    pub(crate) const fn new() -> Self {
        Self(UnsafeCell::new(None))
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&Sampling> {
        // SAFETY: by the invariant, it is not written while this reference lives.
        unsafe { &*self.0.get() }.as_ref()
    }

    /// Takes the pages that the machine's settings call for. If it fails, they are all back.
    ///
    /// # Safety
    /// Nobody else uses the heap, which is not sampling.
    pub(crate) unsafe fn start<P: Platform>(&self, machine: &Machine<P>) -> Result<(), Error> {
        let settings = machine.config().guard_pages();
        let periods = Both { allocations: settings.map_or(0, |it| it.one_in), bytes: machine.config().profile };
        if !keeps::<P>(Extras::DEBUGGING) || periods.allocations == 0 && periods.bytes == 0 {
            return Ok(());
        }
        // SAFETY: the tables are this machine's, and nobody else is in the heap.
        unsafe {
            let sampler = guard(Sampler::new(machine, periods)?, |it| it.countdowns.give_back(machine));
            let profile = guard(Profile::new(machine, periods.bytes)?, |it| it.buckets.give_back(machine));
            let pool = settings.map(|settings| Pool::new(machine, settings)).transpose()?;
            let (sampler, profile) = (ScopeGuard::into_inner(sampler), ScopeGuard::into_inner(profile));
            *self.0.get() = Some(Sampling { sampler, profile, pool });
        }
        Ok(())
    }

    /// Gives them back.
    ///
    /// # Safety
    /// It is the same machine. Nobody else uses the heap, which has no caches left.
    pub(crate) unsafe fn stop<P: Platform>(&self, machine: &Machine<P>) {
        // SAFETY: nothing else refers to it, and `start` made all three with this machine.
        unsafe {
            let Some(Sampling { sampler, profile, pool }) = (*self.0.get()).take() else { return };
            sampler.countdowns.give_back(machine);
            profile.buckets.give_back(machine);
            pool.into_iter().for_each(|pool| pool.give_back(machine));
        }
    }
}
