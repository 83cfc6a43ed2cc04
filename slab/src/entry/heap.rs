//! A heap: its life, its caches, and its upkeep.

use core::cell::UnsafeCell;
use core::iter;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::time::Duration;

use super::backend::{AnyBackend, Backend, NO_ALLOCATOR};
use super::cache::KmemCache;
use super::handles::{Cache, CacheRef};
use crate::api::config::{Config, Failures};
use crate::api::error::Error;
use crate::api::info::SlabState;
use crate::api::platform::Platform;
use crate::api::shrinker::Shrinker;
use crate::api::spec::Spec;
use crate::heap::state::{AnyHeap, Inspector};
use crate::raw::memory::address_of;

/// A slab allocator: named caches and kmalloc, over a [`Platform`]'s pages.
///
/// Make one as a `static`, and start it with [`init`](Self::init). Until then it serves nothing.
#[repr(C)]
pub struct Heap<P: Platform, B: Backend> {
    pub(crate) any: AnyHeap<P>,
    shared: B::Shared,
    boot_area: UnsafeCell<MaybeUninit<B::BootArea>>,
}

// SAFETY: `boot_area` holds caches, which are `Sync`. Every other field is `Sync` itself.
unsafe impl<P: Platform, B: Backend> Sync for Heap<P, B> {}

/// Its life.
impl<P: Platform, B: Backend> Heap<P, B> {
    /// A heap that has not started.
    pub const fn new(platform: P) -> Self {
        Self { any: AnyHeap::new(platform), shared: B::SHARED, boot_area: UnsafeCell::new(MaybeUninit::uninit()) }
    }

    /// Starts the heap: afterwards kmalloc works and caches can be made. If it fails, every page
    /// is back, and it can be tried again.
    ///
    /// # Safety
    /// Nobody else uses the heap until this returns, and no logger allocates from it meanwhile. The
    /// config's observer keeps to the rule of [`Observer::step`](crate::Observer::step).
    #[doc(alias = "kmem_cache_init")]
    pub unsafe fn init(&'static self, config: Config) -> Result<(), Error> {
        let allocator = B::allocator(&self.shared).ok_or(NO_ALLOCATOR)?;
        let boot_area = address_of(&self.boot_area);
        // SAFETY: the conditions are the same, and the allocator and the aligned area are this heap's own.
        unsafe { self.any.init(allocator, B::bootstrap, boot_area..boot_area + size_of_val(&self.boot_area), config) }
    }

    /// Brings the heap to full speed. Call it once [`Cpus::may_wait`](crate::Cpus::may_wait) is
    /// true. If it fails the heap goes on working, and it can be tried again.
    #[doc(alias = "kmem_cache_init_late")]
    pub fn init_late(&self) -> Result<(), Error> {
        self.any.init_late()
    }

    /// Call this when the page allocator has been given more memory. A [`Tuned`](crate::Tuned) heap that began small
    /// then gets the classes and sheaves of one that began at this size.
    pub fn memory_was_added(&self) {
        self.any.memory_was_added(B::tend);
    }

    /// How far the heap has started.
    pub fn state(&self) -> SlabState {
        self.any.slab_state()
    }

    /// Takes the heap apart, after which it can be started again. Returns how many pages stayed
    /// behind because objects in them were never freed.
    ///
    /// # Safety
    /// No handle to any of its caches is left, nobody else uses the heap until this returns, and
    /// no object of it is freed afterwards.
    pub unsafe fn teardown(&self) -> usize {
        // SAFETY: the conditions are the same.
        unsafe { self.any.teardown() }
    }

    /// The platform that the heap was made with.
    pub fn platform(&self) -> &P {
        &self.any.machine.platform
    }

    /// The same heap, without its allocator's type. It can do all but [start](Self::init).
    pub fn as_any(&self) -> &Heap<P, AnyBackend> {
        const { assert!(size_of::<Heap<P, AnyBackend>>() == size_of::<AnyHeap<P>>()) };
        // Whoever else sets it meanwhile sets the same constant.
        if self.any.inspector.get().is_none() {
            self.any.inspector.set(Some(const { &(B::inspect as Inspector<P>) }));
        }
        // SAFETY: such a heap is only its front end.
        unsafe { &*core::ptr::from_ref(&self.any).cast() }
    }
}

/// Its caches.
impl<P: Platform, B: Backend> Heap<P, B> {
    /// Makes a cache or, if the heap [merges](Config::merge), perhaps an alias of a compatible one.
    #[doc(alias("kmem_cache_create", "kmem_cache_create_usercopy"))]
    pub fn create(&'static self, spec: Spec) -> Result<Cache<P, B>, Error> {
        self.any.create(spec).map(|named| Cache(named, PhantomData))
    }

    /// The cache that has this name or alias.
    pub fn find(&self, name: &str) -> Option<CacheRef<P, B>> {
        self.any.cache_called(name).map(|pin| CacheRef(pin.into(), PhantomData))
    }

    /// Every cache, the newest first. Caches may come and go during the walk.
    #[doc(alias("slab_caches", "cache_chain"))]
    pub fn caches(&self) -> impl Iterator<Item = CacheRef<P, B>> {
        let after = |last: Option<&CacheRef<P, B>>| {
            self.any.cache_after(last.map(|last| &*last.0)).map(|pin| CacheRef(pin.into(), PhantomData))
        };
        iter::successors(after(None), move |last| after(Some(last))).filter(|cache| cache.any.refcount() > 0)
    }
}

/// Its upkeep.
impl<P: Platform, B: Backend> Heap<P, B> {
    /// [Shrinks](KmemCache::shrink) every cache. It calls no [`Shrinker`].
    pub fn shrink(&self) -> Result<(), Error> {
        let all = self.any.machine.all_cpus()?;
        self.any.release_orphans();
        self.any.shrink_caches("shrink", all, |_| true);
        Ok(())
    }

    /// The calling CPU's part of a round of reaping, on an allocator that has a reaper. Call it on
    /// each CPU every 2 seconds, outside interrupt handlers, with the time since boot.
    #[doc(alias = "cache_reap")]
    pub fn reap(&self, now: Duration) -> Result<(), Error> {
        self.any.release_orphans();
        self.any.reap(now, B::tend)
    }

    /// Takes back the objects and pages that are kept for a CPU which has stopped using the heap.
    /// Call it on another CPU. Nothing has to be called when the CPU comes back. [`Sheaves`](crate::Sheaves)
    /// and [`Tuned`](crate::Tuned) also empty what any CPU can reach.
    #[doc(alias("slub_cpu_dead", "slab_dead_cpu", "hotplug"))]
    pub fn take_offline(&self, cpu: usize) -> Result<(), Error> {
        self.any.take_offline(cpu, B::tend)
    }

    /// Adds a shrinker, which requests that may wait call before they fail. There is room for 16.
    pub fn register_shrinker(&self, shrinker: &'static dyn Shrinker) -> Result<(), Error> {
        self.any.shrinkers.add(&self.any.machine, shrinker)
    }

    /// Removes a shrinker. A call that has already begun runs to its end.
    pub fn unregister_shrinker(&self, shrinker: &'static dyn Shrinker) {
        self.any.shrinkers.remove(&self.any.machine, shrinker);
    }

    /// Starts or stops sending each [`Step`](crate::Step) to the [`Observer`](crate::Observer).
    pub fn set_tracing(&self, on: bool) {
        self.any.set_tracing(on);
    }

    /// Makes allocations fail: those from `only`, or else all. It replaces any earlier plan.
    pub fn inject(&self, failures: Failures, only: Option<&KmemCache<P, B>>) {
        self.any.inject(failures, only.map(|cache| &cache.any));
    }
}
