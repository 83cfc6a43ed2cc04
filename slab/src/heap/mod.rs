//! The front end: all that is the same whichever back end does the work.
//!
//! | To follow | Start in |
//! |---|---|
//! | An object of a named cache | [`alloc`] and [`free`] |
//! | A block of kmalloc's | [`kmalloc`] and [`kfree`], and [`large`] if no class holds it |
//! | A request that finds no memory | [`reclaim`], and before that [`hoards`] |
//! | A cache's life | [`plan`], [`create`], [`registry`] and [`handles`] |
//! | A heap's | [`bootstrap`] |

mod account;
pub(crate) mod alloc;
mod bootstrap;
pub(crate) mod cache;
mod checks;
mod class_table;
mod counters;
mod create;
pub(crate) mod free;
pub(crate) mod handles;
mod hoards;
mod kfree;
mod kmalloc;
mod large;
mod late_classes;
mod nodes;
mod plan;
mod pointers;
pub(crate) mod prefill;
mod reclaim;
mod registry;
mod routes;
mod shrinkers;
mod sinks;
mod usage;

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize};

use self::cache::KmemCache;
use self::class_table::ClassTable;
use self::kmalloc::ZERO_SIZE;
use self::large::LargeBlocks;
use self::registry::Registry;
use self::shrinkers::Shrinkers;
use crate::api::config::{Config, Failures};
use crate::api::flags::{CacheFlags, Extras};
use crate::api::platform::{Platform, keeps};
use crate::api::step::Event;
use crate::backend::contract::Backend;
use crate::backend::hooks::{HookWord, Hooks};
use crate::debug::inject::Injector;
use crate::debug::warnings::Limiter;
use crate::raw::cell::Link;
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;

/// A slab allocator: named caches and kmalloc, over a [`Platform`]'s pages.
///
/// Make one as a `static`, and start it with [`init`](Self::init). Until then it serves nothing.
#[repr(C)]
pub struct Heap<P: Platform, B: Backend> {
    /// First, so that finding a cache takes the fewest instructions.
    kmalloc_caches: ClassTable<P, B>,
    /// `kfree` takes addresses above this on trust. To check them, it is raised above them all.
    kfree_floor: AtomicUsize,
    pub(crate) machine: Machine<P>,
    /// A [`SlabState`](crate::SlabState).
    slab_state: AtomicU8,
    /// Whether steps are told of, and large blocks made to fail. Switched under the registry's lock.
    hooks: HookWord,

    /// The cache of descriptors.
    kmem_cache: Link<KmemCache<P, B>>,
    /// The cache of node structures.
    node_cache: Link<KmemCache<P, B>>,
    /// Where the static descriptors and nodes are: in `boot`, unless there are too many CPUs.
    boot_area: AtomicUsize,

    slab_caches: Lock<Registry<P, B>>,
    large: LargeBlocks,
    /// How many pages the heap may hold before it calls [`hoards`] in.
    ceiling: AtomicUsize,
    /// Guards every page's table of charges.
    charges: Lock<()>,
    shrinkers: Shrinkers,
    injector: Injector,
    /// The last [`Mark`](crate::Mark).
    mark: AtomicU32,
    out_of_memory: Limiter,
    may_not_wait: Limiter,
    shared: B::Shared,
    boot: UnsafeCell<MaybeUninit<B::BootArea>>,
}

// SAFETY: `boot` holds caches, which are `Sync`. Every other field is `Sync` itself.
unsafe impl<P: Platform, B: Backend> Sync for Heap<P, B> {}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// A heap that has not started.
    pub const fn new(platform: P) -> Self {
        Self {
            kmalloc_caches: ClassTable::new(),
            kfree_floor: AtomicUsize::new(ZERO_SIZE.get()),
            machine: Machine::new(platform),
            slab_state: AtomicU8::new(0),
            hooks: HookWord::new(Hooks::empty(), Hooks::empty()),
            kmem_cache: Link::none(),
            node_cache: Link::none(),
            boot: UnsafeCell::new(MaybeUninit::uninit()),
            boot_area: AtomicUsize::new(0),
            slab_caches: Lock::new(Registry::new()),
            large: LargeBlocks::new(),
            ceiling: AtomicUsize::new(0),
            charges: Lock::new(()),
            shrinkers: Shrinkers::new(),
            injector: Injector::new(),
            mark: AtomicU32::new(0),
            out_of_memory: Limiter::new(),
            may_not_wait: Limiter::new(),
            shared: B::SHARED,
        }
    }

    /// The platform that the heap was made with.
    pub fn platform(&self) -> &P {
        &self.machine.platform
    }

    /// How many pages the heap holds, in slabs and large allocations.
    pub fn pages(&self) -> usize {
        self.machine.pages_held()
    }

    /// Starts or stops sending each [`Step`](crate::Step) to the [`Observer`](crate::Observer).
    pub fn set_tracing(&self, on: bool) {
        let on = on && keeps::<P>(Extras::DEBUGGING);
        self.with_registry(|registry| {
            self.hooks.switch_steps(on);
            registry.caches().for_each(|cache| cache.owner.hooks.switch_steps(on));
        });
    }

    /// Makes allocations fail: those from `only`, or else all. It replaces any earlier plan.
    pub fn inject(&self, failures: Failures, only: Option<&KmemCache<P, B>>) {
        let on = failures != Failures::Off && keeps::<P>(Extras::DEBUGGING);
        self.with_registry(|registry| {
            self.injector.plan(failures);
            registry.state.fails_new_caches = on && only.is_none();
            self.hooks.switch_failures(registry.state.fails_new_caches && self.may_fail(CacheFlags::empty()));
            for cache in registry.caches() {
                let chosen = only.map_or_else(|| self.may_fail(cache.flags()), |only| core::ptr::eq(only, cache));
                cache.owner.hooks.switch_failures(on && chosen);
            }
        });
    }

    /// Whether failures that are meant for all befall a cache. If any is marked, the rest are spared.
    fn may_fail(&self, flags: CacheFlags) -> bool {
        flags.contains(CacheFlags::FAILSLAB) || !self.config().debug_for_any().contains(CacheFlags::FAILSLAB)
    }

    #[inline(always)]
    pub(crate) fn config(&self) -> &Config {
        self.machine.config()
    }

    /// Tells the observer of a step, if it is listening.
    #[inline]
    fn tell(&self, event: Event) {
        if self.hooks.has(Hooks::STEPS.on::<P>())
            && let Some(step) = event.step()
        {
            self.config().observer.step(step);
        }
    }
}
