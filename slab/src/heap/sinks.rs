//! The three ways in which a back end is watched, from the cheapest to the most thorough.
//!
//! | Sink | For a cache that has |
//! |---|---|
//! | [`Quiet`] | No hook |
//! | [`Cheap`] | Only those that a fast path of their own can serve |
//! | The cache itself | Any |

use super::cache::KmemCache;
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::api::site::Origin;
use crate::api::step::Event;
use crate::backend::context::{Context, Quiet, Sink};
use crate::backend::contract::{Backend, Setup};
use crate::backend::hooks::Hooks;
use crate::raw::cell::PlainAccess;
use crate::raw::slot::SlotRow;

/// What a back end is about to be asked to do.
#[derive(Clone, Copy)]
pub(super) enum Path {
    /// To take from the CPU's stock.
    Take,
    /// To allocate by any means.
    Refill,
    Free,
}

/// Knows that a cache has no hooks but these, which are all [cheap](Hooks::CHEAP).
pub(super) struct Cheap<'a, P: Platform, B: Backend> {
    cache: &'a KmemCache<P, B>,
    hooks: Hooks,
}

impl<P: Platform, B: Backend> Clone for Cheap<'_, P, B> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform, B: Backend> Copy for Cheap<'_, P, B> {}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// The context for a path that none of the cache's hooks concerns.
    #[inline(always)]
    pub(super) fn quiet(&self, path: Path) -> Option<Context<'_, P, Quiet>> {
        // SAFETY: the owner is ours, and no hook that the path has to be told of is set.
        self.hooks_on(path).is_empty().then(|| unsafe { Context::new(&self.owner, Quiet) })
    }

    /// The same for a back end's slow paths. Where there is next to nothing to watch for, a quiet
    /// copy of those would save no time, so none is built.
    #[inline(always)]
    pub(super) fn quiet_ladder(&self, path: Path) -> Option<Context<'_, P, Quiet>> {
        self.quiet(path).filter(|_| keeps::<P>(Extras::DEBUGGING))
    }

    #[inline(always)]
    pub(super) fn cheap(&self, path: Path) -> Option<Context<'_, P, Cheap<'_, P, B>>> {
        let hooks = self.hooks_on(path);
        let will_do = Hooks::CHEAP.contains(hooks) && !Hooks::CHEAP.on::<P>().is_empty();
        // SAFETY: the owner is ours, and the sink has every hook that the path has to be told of.
        will_do.then(|| unsafe { Context::new(&self.owner, Cheap { cache: self, hooks }) })
    }

    #[inline(always)]
    fn hooks_on(&self, path: Path) -> Hooks {
        match path {
            Path::Take => self.owner.hooks.on_alloc(),
            Path::Refill => self.owner.hooks.on_alloc() | self.owner.hooks.on_free().difference(Hooks::INIT_ON_FREE),
            Path::Free => self.owner.hooks.on_free(),
        }
    }

    #[inline(always)]
    pub(crate) fn watched(&self) -> Context<'_, P, &Self> {
        // SAFETY: the owner is ours, and the sink reads its hooks.
        unsafe { Context::new(&self.owner, self) }
    }

    #[inline(always)]
    fn count(&self, event: Event) {
        if let Some(counters) = self.counters {
            counters.record(event, B::Cache::<P>::COUNTING);
        }
    }

    #[cold]
    #[inline(never)]
    fn count_and_tell(&self, event: Event) {
        self.count(event);
        self.heap.tell(event);
    }
}

impl<P: Platform, B: Backend> Sink for Cheap<'_, P, B> {
    #[inline(always)]
    fn has(self, hooks: Hooks) -> bool {
        self.hooks.intersects(hooks & Hooks::CHEAP)
    }

    #[inline(always)]
    fn note(self, event: Event) {
        if self.has(Hooks::STATISTICS) {
            self.cache.count(event);
        }
    }

    fn damaged_list(self, address: usize) {
        self.cache.damaged_list.set(address);
    }
}

impl<P: Platform, B: Backend> Sink for &KmemCache<P, B> {
    #[inline(always)]
    fn has(self, hooks: Hooks) -> bool {
        KmemCache::has(self, hooks)
    }

    #[inline(always)]
    fn note(self, event: Event) {
        if self.has(Hooks::STATISTICS | Hooks::STEPS) {
            core::hint::cold_path();
            self.count_and_tell(event);
        }
    }

    fn damaged_list(self, address: usize) {
        self.damaged_list.set(address);
    }

    unsafe fn made(self, slots: SlotRow, room: usize) {
        // SAFETY: `made` is shown slots of a checked cache that nobody else has yet.
        slots.addresses().for_each(|slot| unsafe { self.checker.object::<P>(None, slot, room) }.prepare());
    }

    unsafe fn releasing(self, slots: SlotRow) {
        for slot in slots.addresses().take_while(|_| self.is_checked()) {
            // SAFETY: `releasing` is shown slots that nobody else has any more.
            let finding = unsafe { self.checker.object::<P>(None, slot, self.object_size()) }.validate();
            finding.into_iter().for_each(|finding| self.report(finding, Origin::Heap));
        }
    }
}
