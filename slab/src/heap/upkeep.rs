//! Work on one cache or on all that is no allocation: shrinking, reaping, tuning, and switching hooks.

#![deny(unsafe_code)]

use core::ptr;
use core::time::Duration;

use super::state::{AnyCache, AnyHeap, Tender};
use crate::api::config::Failures;
use crate::api::error::Error;
use crate::api::flags::{CacheFlags, Extras};
use crate::api::info::CacheInfo;
use crate::api::platform::{Platform, keeps};
use crate::api::policy::Policy;
use crate::api::step::Step;
use crate::backend::context::Context;
use crate::backend::contract::Tend;
use crate::backend::hooks::Hooks;
use crate::backend::setup::Role;
use crate::raw::cpu::AllCpus;

impl<P: Platform> AnyCache<P> {
    /// Has the back end do some `work`, and tells the observer that its steps are upkeep of this cache.
    fn upkeep(&self, verb: &'static str, work: impl FnOnce(Context<P>)) {
        let cx = self.context();
        if cx.has(Hooks::STEPS) {
            cx.tell(Step::upkeep(verb, self.name()));
        }
        work(cx);
        if cx.has(Hooks::STEPS) {
            cx.tell(Step::UPKEEP_DONE);
        }
        self.report_damaged_list();
    }

    pub(crate) fn shrink(&self, verb: &'static str, all: AllCpus) {
        self.upkeep(verb, |cx| self.backend.shrink(cx, all));
    }

    /// Any allocation may ask for this. So it runs no destructor, and it leaves a checked cache its freed
    /// objects, in which a late write can still be caught.
    pub(super) fn give_up_spare(&self, pages: Option<usize>) {
        if self.owner.dtor.is_none() && !self.is_checked() {
            self.upkeep("call in", |cx| self.backend.give_up_spare(cx, pages));
        }
    }

    pub(crate) fn set_policy(&self, policy: Policy, backend: &dyn Tend<P>) -> Result<(), Error> {
        let facts = self.heap.allocator().facts;
        if let Some(key) = policy.keys().find(|key| !facts.settings.contains(key)) {
            return Err(Error::Unsupported(facts.title, key));
        }
        let result = backend.set_policy(self.context(), self.heap.machine.all_cpus()?, policy);
        self.report_damaged_list();
        result
    }

    /// The figures that the back end has.
    pub(crate) fn counts(&self) -> CacheInfo {
        let mut info = CacheInfo { size: self.size, pages: self.backend.pages(self.context()), ..CacheInfo::default() };
        self.backend.count(self.context(), &mut info);
        info
    }
}

impl<P: Platform> AnyHeap<P> {
    /// Shrinks the caches that are `wanted`. The newest goes first, since a cache gives its own structures
    /// back to older ones.
    pub(crate) fn shrink_caches(&self, verb: &'static str, all: AllCpus, wanted: fn(&AnyCache<P>) -> bool) {
        self.listed_caches().filter(|cache| wanted(cache)).for_each(|cache| cache.shrink(verb, all));
        // Those structures come from any of kmalloc's caches, the newer ones too.
        for cache in self.listed_caches().filter(|cache| matches!(cache.role, Role::Kmalloc | Role::Nodes)) {
            cache.backend.release_empty_slabs(cache.context());
        }
    }

    pub(crate) fn take_offline(&self, cpu: usize, tend: Tender<P>) -> Result<(), Error> {
        if cpu >= self.machine.topology().cpus {
            return Err(Error::BadCpu(cpu));
        }
        let all = self.machine.all_cpus()?;
        self.listed_caches().for_each(|cache| cache.upkeep("offline", |cx| tend(&cache).empty_cpu(cx, all, cpu)));
        self.machine.masked(|_| self.machine.platform.drain_cpu(cpu));
        Ok(())
    }

    pub(crate) fn reap(&self, now: Duration, tend: Tender<P>) -> Result<(), Error> {
        if let Some(facts) = self.allocator.get().map(|allocator| allocator.facts)
            && !facts.has_reaper
        {
            return Err(Error::Unsupported(facts.title, "reaper"));
        }
        self.listed_caches().for_each(|cache| cache.upkeep("reap", |cx| tend(&cache).reap(cx, now)));
        Ok(())
    }

    pub(crate) fn set_tracing(&self, on: bool) {
        let on = on && keeps::<P>(Extras::DEBUGGING);
        self.with_registry(|registry| {
            self.hooks.switch(Hooks::STEPS, on);
            registry.listed().for_each(|cache| cache.owner.hooks.switch(Hooks::STEPS, on));
        });
    }

    pub(crate) fn inject(&self, failures: Failures, only: Option<&AnyCache<P>>) {
        let on = failures != Failures::Off && keeps::<P>(Extras::DEBUGGING);
        self.with_registry(|registry| {
            self.injector.plan(failures);
            registry.state.fails_new_caches = on && only.is_none();
            self.hooks.switch(Hooks::FAIL, registry.state.fails_new_caches && self.may_fail(CacheFlags::empty()));
            for cache in registry.listed() {
                let is_chosen = only.map_or_else(|| self.may_fail(cache.flags()), |only| ptr::eq(only, cache));
                cache.owner.hooks.switch(Hooks::FAIL, on && is_chosen);
            }
        });
    }
}
