//! Starting a heap, and taking it apart again. The order of the first caches is each back end's.

use core::fmt;

use crate::address::{ZERO_SIZE, align_up, at};
use crate::cache::{Role, hook};
use crate::classes::{self, kmalloc_size};
use crate::debug::Origin;
use crate::heap::{Reach, Settings};
use crate::page::Source;
use crate::sync::Relaxed;
use crate::topology::Topology;
use crate::{AllocError, Backend, CacheFlags, Config, Error, Heap, KmemCache, Platform, Spec};

/// How far a heap has started.
#[doc(alias = "slab_state")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum SlabState {
    /// Nothing works.
    Down,
    /// The first static cache works.
    Partial,
    /// SLAB has the kmalloc class that holds node structures.
    PartialNode,
    /// Everything works, but SLAB's arrays hold one object each.
    Up,
    /// Everything is at full speed.
    Full,
}

impl fmt::Display for SlabState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(["DOWN", "PARTIAL", "PARTIAL_NODE", "UP", "FULL"][*self as usize])
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Starts the heap: afterwards kmalloc works and caches can be made. If it fails, every page
    /// is back, and it can be tried again.
    ///
    /// # Safety
    /// Nobody else uses the heap until this returns. The config's observer keeps to the rule of
    /// [`Observer`](crate::Observer), and no logger allocates from this heap meanwhile.
    #[doc(alias = "kmem_cache_init")]
    pub unsafe fn init(&'static self, mut config: Config) -> Result<(), Error> {
        if self.state() != SlabState::Down {
            return Err(Error::AlreadyStarted);
        }
        if !B::HAS_SLABS && config.debug.contains(CacheFlags::POISON) {
            log::warn!("{}", Error::Unsupported(B::TITLE, "poisoning"));
            config.debug.remove(CacheFlags::POISON);
        }
        if !B::HAS_SLABS && config.harden.take().is_some() {
            log::warn!("{}", Error::Unsupported(B::TITLE, "free-list hardening"));
        }
        let topology = Topology::of(&self.platform)?;
        let hooks = [
            (config.statistics, hook::STATS),
            (config.init_on_alloc, hook::INIT_ON_ALLOC),
            (config.init_on_free, hook::INIT_ON_FREE),
            (config.harden.is_some(), hook::HARDEN),
        ];
        self.hooks.set(hooks.iter().map(|&(on, hook)| if on { hook } else { 0 }).sum());
        self.kfree_floor.set(if config.harden.is_some() { usize::MAX } else { ZERO_SIZE });
        self.random.reseed(config.harden.unwrap_or(0));
        // SAFETY: the caller's promise.
        unsafe {
            *self.settings.get() = Settings { config, topology, boot_area: 0 };
            let boot_area = self.take_boot_area()?;
            (*self.settings.get()).boot_area = boot_area;
            self.advance(SlabState::Down, format_args!("starting {}", B::TITLE));
            B::bootstrap(self).inspect_err(|_| _ = self.teardown())
        }
    }

    /// Brings the heap to full speed. Call it once [`Cpus::may_wait`](crate::Cpus::may_wait) is
    /// true. If it fails the heap goes on working, and it can be tried again.
    #[doc(alias = "kmem_cache_init_late")]
    pub fn init_late(&self) -> Result<(), Error> {
        match self.state() {
            SlabState::Up => {
                let reach = self.reach()?;
                self.caches().try_for_each(|cache| B::finish(&cache, reach))?;
                self.advance(SlabState::Full, format_args!("every cache is at full speed"));
                Ok(())
            }
            SlabState::Full => Ok(()),
            _ => Err(AllocError::NotStarted.into()),
        }
    }

    /// How far the heap has started.
    pub fn state(&self) -> SlabState {
        use SlabState::*;
        [Down, Partial, PartialNode, Up, Full][usize::from(self.slab_state.get())]
    }

    /// Takes the heap apart, after which it can be started again. Returns how many pages stayed
    /// behind because objects in them were never freed.
    ///
    /// # Safety
    /// No handle to any of its caches is left, nobody else uses the heap until this returns, and
    /// no object of it is freed afterwards.
    pub unsafe fn teardown(&self) -> usize {
        let caches = || self.unpinned_caches();
        let first_two = || caches().filter(|cache| matches!(cache.role, Role::Descriptors | Role::Nodes));
        // SAFETY: the caller's promise. Each cache goes before the older ones that it draws on.
        unsafe {
            caches().for_each(|cache| B::retire(cache));
            for cache in caches().filter(|cache| matches!(cache.role, Role::Kmalloc | Role::Named)) {
                self.unlink(cache);
                KmemCache::<P, B>::close(cache.address());
            }
            first_two().for_each(|cache| cache.abandon_nodes());
            if let Some(cache) = self.node_cache.get() {
                self.unlink(cache);
                KmemCache::<P, B>::close(cache.address());
            }
            if let Some(cache) = self.kmem_cache.get() {
                self.unlink(cache);
                B::shrink(cache, Reach::alone());
            }
            if let Some(order) = self.boot_order().filter(|_| self.settings().boot_area != 0) {
                self.give_pages(self.settings().boot_area, order);
            }
            (*self.settings.get()).boot_area = 0;
        }
        let links = self.kmalloc_caches.as_flattened().iter().chain([&self.kmem_cache, &self.node_cache]);
        links.for_each(|link| link.set(None));
        self.locked(&self.large, |large| *large = crate::list::List::EMPTY);
        self.slab_state.set(SlabState::Down as u8);
        self.pages.swap(0, core::sync::atomic::Ordering::Relaxed)
    }

    pub(crate) fn advance(&self, state: SlabState, why: fmt::Arguments) {
        self.slab_state.set(state as u8);
        self.log_step(format_args!("slab_state {state}: {why}"));
    }

    pub(crate) fn log_step(&self, step: fmt::Arguments) {
        if self.config().log_bootstrap {
            log::info!("{step}");
        }
    }

    /// The boot area holds two descriptors, and then two sets of nodes.
    fn static_descriptor(&self, index: usize) -> usize {
        self.settings().boot_area + index * align_up(KmemCache::footprint(self), P::CACHE_LINE)
    }

    pub(crate) fn static_nodes(&self) -> usize {
        self.static_descriptor(2)
    }

    /// The order of the pages that stand in for the static boot area, if that is too small.
    fn boot_order(&self) -> Option<u8> {
        let end = self.static_nodes() + 2 * self.node_links() * size_of::<B::Node>();
        let bytes = end - self.settings().boot_area;
        (bytes > size_of::<B::Boot>()).then(|| bytes.div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8)
    }

    fn take_boot_area(&self) -> Result<usize, AllocError> {
        let Some(order) = self.boot_order() else { return Ok(self.boot.get().expose_provenance()) };
        let mut sources = self.topology().around(0).map(|node| Source { node, reserve: false });
        sources.find_map(|source| self.take_pages(order, false, source)).ok_or(AllocError::OutOfMemory)
    }

    /// Makes the cache of descriptors.
    ///
    /// # Safety
    /// The heap is starting, and has none.
    pub(crate) unsafe fn create_kmem_cache(&'static self) -> Result<&'static KmemCache<P, B>, Error> {
        let spec = Spec::new("kmem_cache", KmemCache::footprint(self)).flags(CacheFlags::HWCACHE_ALIGN);
        // SAFETY: the caller's promise.
        unsafe { self.create_static(spec, Role::Descriptors) }.inspect(|&cache| self.kmem_cache.set(Some(cache)))
    }

    /// Makes a cache with a static descriptor. There is one for `kmem_cache`, and one other.
    ///
    /// # Safety
    /// The heap is starting, and that descriptor is unused.
    #[doc(alias = "create_boot_cache")]
    pub(crate) unsafe fn create_static(
        &'static self,
        spec: Spec,
        role: Role,
    ) -> Result<&'static KmemCache<P, B>, Error> {
        let address = self.static_descriptor((role != Role::Descriptors).into());
        // SAFETY: the caller's promise.
        let cache = unsafe { KmemCache::plan(self, &spec, role)?.settle(address) }?;
        self.link(cache).map(|()| cache)
    }

    /// Makes a cache of the heap's own, which keeps its creator's pin for good.
    pub(crate) fn create_own(&'static self, spec: Spec, role: Role) -> Result<&'static KmemCache<P, B>, Error> {
        let cache = self.build(KmemCache::plan(self, &spec, role)?)?;
        self.link(cache).map(|()| cache)
    }

    /// Makes a kmalloc class. It is aligned to the largest power of two that divides its size,
    /// so a size that has been rounded up to an alignment finds a class that has it.
    #[doc(alias = "create_kmalloc_cache")]
    pub(crate) fn create_class(
        &'static self,
        index: usize,
        flags: CacheFlags,
        role: Role,
    ) -> Result<&'static KmemCache<P, B>, Error> {
        let (dma, size) = (flags.contains(CacheFlags::DMA), kmalloc_size(index));
        let name = classes::name(index, dma);
        let spec = Spec::new(&name, size).align(1 << size.trailing_zeros()).flags(flags).usercopy(0, size);
        let cache = self.create_own(spec, role)?;
        self.kmalloc_caches[usize::from(dma)][index].set(Some(cache));
        Ok(cache)
    }

    /// Makes the kmalloc classes that do not exist yet, and brings the heap up.
    #[doc(alias = "create_kmalloc_caches")]
    pub(crate) fn create_classes(&'static self, flags: CacheFlags) -> Result<(), Error> {
        let (min, max) = (B::KMALLOC_MIN, B::kmalloc_max::<P>());
        let zones = [CacheFlags::empty(), CacheFlags::DMA];
        for (kind, zone) in zones.into_iter().enumerate().take(1 + usize::from(self.platform.has_dma_zone())) {
            for index in classes::ascending(min, max).filter(|&index| self.kmalloc_caches[kind][index].get().is_none())
            {
                self.create_class(index, flags | zone, Role::Kmalloc)?;
            }
        }
        self.advance(SlabState::Up, format_args!("kmalloc has its classes, from {min} to {max} bytes"));
        Ok(())
    }

    /// Gives a planned cache a descriptor out of `kmem_cache`.
    pub(crate) fn build(&self, planned: KmemCache<P, B>) -> Result<&'static KmemCache<P, B>, Error> {
        let descriptors = self.kmem_cache.get().ok_or(AllocError::NotStarted)?;
        let address = descriptors.serve(&descriptors.request(crate::AllocFlags::KERNEL, None, Origin::Heap))?;
        // SAFETY: an object of `kmem_cache` is just what `settle` needs, and is ours.
        unsafe { planned.settle(address).inspect_err(|_| descriptors.release(address, Origin::Heap)) }
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Releases a cache's slabs, nodes and descriptor. Slabs with live objects are lost. It takes
    /// an address, since a reference would have to stay good until it returned.
    ///
    /// # Safety
    /// A cache is at that address. It is not on the list, and will not be used again.
    pub(crate) unsafe fn close(address: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            let cache = &*at::<Self>(address);
            let heap = cache.heap;
            B::retire(cache);
            B::shrink(cache, Reach::alone());
            cache.close_nodes();
            if let Some(descriptors) = heap.kmem_cache.get().filter(|_| address != heap.static_descriptor(1)) {
                descriptors.release(address, Origin::Heap);
            }
        }
    }
}
