//! A cache's descriptor.

use core::sync::atomic::AtomicUsize;

use super::Heap;
use super::counters::Counters;
use super::registry::Entry;
use super::routes::Routes;
use crate::api::error::Error;
use crate::api::flags::CacheFlags;
use crate::api::info::{CacheInfo, Census, Tunables};
use crate::api::platform::Platform;
use crate::api::policy::Policy;
use crate::api::spec::Name;
use crate::api::statistics::Statistics;
use crate::api::step::Step;
use crate::backend::context::Owner;
use crate::backend::contract::{Backend, FindSlots, Inspect, Need, Role, Setup, Upkeep};
use crate::backend::hooks::Hooks;
use crate::debug::checker::Checker;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::address_of;

/// A cache of equal objects. [`Cache`](crate::Cache) and [`CacheRef`](crate::CacheRef) lead to it.
//
// In memory it is followed by the back end's state for each CPU, by the counters if the heap keeps
// statistics, and by a link for each node.
#[doc(alias = "kmem_cache")]
#[repr(C)]
pub struct KmemCache<P: Platform, B: Backend> {
    /// First, so that a page's owner is its cache.
    pub(crate) owner: Owner<P>,
    pub(super) routes: Routes<P, B>,
    pub(super) counters: Option<&'static Counters<P, B>>,
    pub(crate) heap: &'static Heap<P, B>,

    // Fixed when the cache is made.
    /// The size that was asked for, and the alignment that follows from what was.
    pub(crate) need: Need,
    /// The size of a slot.
    pub(crate) size: usize,
    /// The alignment that every object has, be it by request or by its size.
    pub(crate) alignment: usize,
    pub(crate) align_asked: usize,
    pub(crate) useroffset: usize,
    pub(crate) usersize: usize,
    pub(crate) role: Role,

    pub(crate) checker: Checker,
    /// Where a free list was found damaged under a lock, until that has been reported.
    pub(super) damaged_list: AtomicUsize,
    pub(super) entry: Entry<P, B>,
    /// The allocator's own part, such as a `SlabCache`, whose `ladder.rs` has what is called on it.
    /// Last, because its state for each CPU follows it.
    pub(crate) backend: B::Cache<P>,
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// The cache's name. Merged caches go by the oldest of their names.
    pub fn name(&self) -> Name {
        self.nth_name(0).unwrap_or_else(|| self.last_name())
    }

    /// How many bytes an object has.
    #[inline]
    pub fn object_size(&self) -> usize {
        self.owner.object_size.get()
    }

    /// The cache's options, with the checks that [`Config::debug`](crate::Config::debug) added.
    #[inline]
    pub fn flags(&self) -> CacheFlags {
        self.checker.guards.flags()
    }

    /// Empties every CPU's stock of free objects, and releases every empty slab.
    #[doc(alias = "kmem_cache_shrink")]
    pub fn shrink(&self) -> Result<(), Error> {
        let all = self.heap.machine.all_cpus()?;
        self.upkeep("shrink", || self.backend.shrink(self.watched(), all));
        self.report_damaged_list();
        Ok(())
    }

    /// Resizes SLAB's arrays, while other CPUs go on allocating.
    #[doc(alias = "do_tune_cpucache")]
    pub fn tune(&self, tunables: Tunables) -> Result<(), Error> {
        self.backend.tune(self.watched(), self.heap.machine.all_cpus()?, tunables)
    }

    /// Changes how much the cache keeps at hand, on any allocator, while other CPUs go on
    /// allocating. If the allocator lacks one of the settings or refuses its value, none changes.
    pub fn set_policy(&self, policy: Policy) -> Result<(), Error> {
        if let Some(key) = policy.keys().find(|key| !B::Cache::<P>::SETTINGS.contains(key)) {
            return Err(Error::Unsupported(B::Cache::<P>::TITLE, key));
        }
        self.backend.set_policy(self.watched(), self.heap.machine.all_cpus()?, policy)
    }

    /// Tells the observer, if it is listening, that the steps of `work` are upkeep of this cache.
    pub(super) fn upkeep<T>(&self, verb: &'static str, work: impl FnOnce() -> T) -> T {
        let is_told = self.has(Hooks::STEPS);
        if is_told {
            self.heap.config().observer.step(Step::upkeep(verb, self.name()));
        }
        let result = work();
        if is_told {
            self.heap.config().observer.step(Step::UPKEEP_DONE);
        }
        result
    }

    /// The cache's figures. This is quick, and works in any context.
    pub fn info(&self) -> CacheInfo {
        let statistics = self.statistics();
        let mut info = CacheInfo {
            name: self.name(),
            refcount: self.refcount(),
            size: self.size,
            statistics,
            ..CacheInfo::default()
        };
        self.backend.count(self.watched(), &mut info);
        info
    }

    /// Counts the cache's objects, asking every CPU. It is exact unless the cache is being used.
    pub fn census(&self) -> Result<Census, Error> {
        let all = self.heap.machine.all_cpus()?;
        let count = || self.backend.census(self.watched(), all);
        // Another CPU's reaper can move objects past us, so look until the picture holds still.
        let mut census = count();
        for _ in 0..4 {
            if core::mem::replace(&mut census, count()) == census {
                break;
            }
        }
        Ok(if self.is_checked() { Census { live: self.checker.live(), ..census } } else { census })
    }

    pub(crate) fn statistics(&self) -> Option<Statistics> {
        self.counters.map(|counters| counters.read(&self.heap.machine))
    }

    #[inline(always)]
    pub(super) fn address(&self) -> usize {
        address_of(self)
    }

    #[inline(always)]
    pub(super) fn has(&self, hooks: Hooks) -> bool {
        self.owner.hooks.has(hooks.on::<P>())
    }

    /// Whether its slots have guards.
    #[inline(always)]
    pub(crate) fn is_checked(&self) -> bool {
        self.has(Hooks::CHECKED)
    }
}
