//! Starting a heap, and taking it apart again. The order of the first caches is each back end's.
//!
//! The first caches have nowhere to come from, so they lie in the *boot area*: two descriptors, and
//! then two sets of node structures.

use core::cell::Cell;
use core::fmt;
use core::num::NonZeroUsize;

use super::Heap;
use super::cache::KmemCache;
use super::handles::CacheRef;
use super::kmalloc::ZERO_SIZE;
use super::nodes::NodeMemory;
use crate::api::config::Config;
use crate::api::error::{AllocError, Error};
use crate::api::flags::{AllocFlags, CacheFlags, Extras};
use crate::api::info::SlabState;
use crate::api::platform::{Platform, keeps};
use crate::api::spec::{Name, Spec};
use crate::backend::classes::SizeClasses;
use crate::backend::contract::{Backend, Boot, Role, Setup};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Unused;
use crate::raw::list::Listed;
use crate::raw::memory::{address_of, align_up};
use crate::raw::pages::{ANY_ALIGN, Cut, OwnPages, Source};
use crate::raw::per_node::PerNode;
use crate::raw::topology::NodeId;

const STATIC_DESCRIPTORS: usize = 2;

type NodeOf<P, B> = <<B as crate::backend::contract::Design>::Cache<P> as Setup>::Node;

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
        config.check::<P>()?;
        let title = B::Cache::<P>::TITLE;
        if keeps::<P>(Extras::DEBUGGING)
            && B::Cache::<P>::LACKS.poisoning
            && config.debug_for_any().contains(CacheFlags::POISON)
        {
            log::warn!("{}", Error::Unsupported(title, "poisoning"));
        }
        if keeps::<P>(Extras::HARDENING) && B::Cache::<P>::LACKS.hardening && config.harden.take().is_some() {
            log::warn!("{}", Error::Unsupported(title, "free-list hardening"));
        }
        // SAFETY: nobody else uses the heap, which is down and so has no caches.
        let unused = unsafe { self.machine.start(config).map(|()| Unused::claim()) }?;
        self.hooks.switch_steps(false);
        self.hooks.switch_failures(false);
        self.kfree_floor.set(if config.harden.is_some() { usize::MAX } else { ZERO_SIZE.get() });
        self.ceiling.set(0);
        self.large.start(&self.machine);
        self.boot_area.set(self.take_boot_area()?);
        self.advance(SlabState::Down, format_args!("starting {title}"));
        let started = B::Cache::<P>::bootstrap(&Starting { heap: self, unused, descriptors_used: Cell::new(0) });
        // SAFETY: nobody else uses the heap, or has had anything from it.
        started.inspect_err(|_| _ = unsafe { self.teardown() })
    }

    /// Brings the heap to full speed. Call it once [`Cpus::may_wait`](crate::Cpus::may_wait) is
    /// true. If it fails the heap goes on working, and it can be tried again.
    #[doc(alias = "kmem_cache_init_late")]
    pub fn init_late(&self) -> Result<(), Error> {
        match self.state() {
            SlabState::Up => {}
            SlabState::Full => return Ok(()),
            _ => return Err(AllocError::NotStarted.into()),
        }
        let all = self.machine.all_cpus()?;
        // A cache that is not on the list by now is finished by its creator.
        self.with_registry(|registry| registry.state.is_late = true);
        self.caches().try_for_each(|cache| cache.backend.finish(cache.watched(), all))?;
        self.advance(SlabState::Full, format_args!("every cache is at full speed"));
        Ok(())
    }

    /// How far the heap has started.
    pub fn state(&self) -> SlabState {
        use SlabState::*;
        [Down, Partial, PartialNode, Up].get(usize::from(self.slab_state.get())).copied().unwrap_or(Full)
    }

    /// Takes the heap apart, after which it can be started again. Returns how many pages stayed
    /// behind because objects in them were never freed.
    ///
    /// # Safety
    /// No handle to any of its caches is left, nobody else uses the heap until this returns, and
    /// no object of it is freed afterwards.
    pub unsafe fn teardown(&self) -> usize {
        let is_drawn_on = |cache: &KmemCache<P, B>| matches!(cache.role, Role::Descriptors | Role::Nodes);
        let newest = || self.with_registry(|registry| registry.caches().find(|cache| !is_drawn_on(cache)));
        // SAFETY: nobody else uses any cache or changes their list. Each goes before the older ones that
        // it draws on.
        unsafe {
            // A destroyed cache has no name, but a forgotten handle keeps it on the list, with its stocks.
            let first = self.with_registry(|registry| registry.caches().next());
            for cache in first.into_iter().flat_map(|first| Listed::claim(first).and_later()) {
                cache.backend.retire(cache.watched(), Unused::claim());
            }
            while let Some(cache) = newest() {
                KmemCache::<P, B>::close(cache.address());
            }
            for cache in self.caches() {
                // These two have static nodes to go back to, so this cannot fail.
                _ = cache.move_nodes(NodeMemory::First(AllocFlags::NOWAIT), Unused::claim());
            }
            for cache in [self.node_cache.get(), self.kmem_cache.get()].into_iter().flatten() {
                KmemCache::<P, B>::close(cache.address());
            }
            if let Some((start, order)) = NonZeroUsize::new(self.boot_area.get()).zip(self.boot_order()) {
                OwnPages::claim(&self.machine, start, Cut::Block { order }).give_back();
            }
        }
        self.with_registry(|registry| registry.state.restart());
        self.kmalloc_caches.clear();
        self.kmem_cache.set(None);
        self.node_cache.set(None);
        self.boot_area.set(0);
        self.slab_state.set(SlabState::Down as u8);
        self.machine.forget_pages()
    }

    #[inline(always)]
    fn advance(&self, state: SlabState, why: fmt::Arguments) {
        self.slab_state.set(state as u8);
        self.log_step(format_args!("slab_state {state}: {why}"));
    }

    #[inline(always)]
    fn log_step(&self, step: fmt::Arguments) {
        if keeps::<P>(Extras::DEBUGGING) && self.config().log_bootstrap {
            log::info!("{step}");
        }
    }
}

/// The boot area.
impl<P: Platform, B: Backend> Heap<P, B> {
    fn static_descriptor(&self, index: usize) -> usize {
        self.boot_area.get() + index * align_up(self.descriptor_size(), P::CACHE_LINE.max(64))
    }

    pub(super) fn static_node(&self, index: usize) -> usize {
        self.static_descriptor(STATIC_DESCRIPTORS) + index * size_of::<NodeOf<P, B>>()
    }

    fn boot_area_size(&self) -> usize {
        self.static_node(2 * PerNode::<NodeOf<P, B>>::count(self.machine.topology())) - self.boot_area.get()
    }

    pub(super) fn is_static(&self, address: usize) -> bool {
        address.wrapping_sub(self.boot_area.get()) < self.boot_area_size()
    }

    /// The order of the block that stands in for the heap's own boot area, if that is too small.
    fn boot_order(&self) -> Option<u8> {
        let bytes = self.boot_area_size();
        let order = bytes.div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8;
        (bytes > size_of::<B::BootArea>()).then_some(order)
    }

    fn take_boot_area(&self) -> Result<usize, AllocError> {
        let Some(order) = self.boot_order() else { return Ok(address_of(&self.boot)) };
        let first = NodeId::default();
        let mut nodes = core::iter::once(first).chain(self.machine.around(first));
        let pages =
            nodes.find_map(|node| self.machine.take_pages(Cut::Block { order }, ANY_ALIGN, false, Source::on(node)));
        pages.map(|pages| pages.start().get()).ok_or(AllocError::OutOfMemory)
    }
}

/// A descriptor in the boot area that no cache has.
pub(super) struct Static(usize);

impl Static {
    pub(super) fn address(self) -> usize {
        self.0
    }
}

/// Invariant: only so many of the heap's static descriptors are in use.
struct Starting<P: Platform, B: Backend> {
    heap: &'static Heap<P, B>,
    unused: Unused,
    descriptors_used: Cell<usize>,
}

impl<P: Platform, B: Backend> Starting<P, B> {
    fn next_static(&self) -> Option<Static> {
        let index = self.descriptors_used.replace(self.descriptors_used.get() + 1);
        (index < STATIC_DESCRIPTORS).then(|| Static(self.heap.static_descriptor(index)))
    }

    fn create_static(&self, spec: Spec, role: Role) -> Result<&'static KmemCache<P, B>, Error> {
        self.expect_first_of(role)?;
        self.heap
            .open(&self.heap.plan(spec, role)?, self.next_static(), AllocFlags::KERNEL, &|_| Ok(()))
            .map(CacheRef::keep)
    }

    /// There is one set of static nodes for each role.
    fn expect_first_of(&self, role: Role) -> Result<(), Error> {
        if self.heap.caches().any(|cache| cache.role == role) { Err(Error::AlreadyStarted) } else { Ok(()) }
    }
}

impl<P: Platform, B: Backend> Boot for Starting<P, B> {
    fn create_descriptor_cache(&self) -> Result<(), Error> {
        let spec = Spec::new("kmem_cache", self.heap.descriptor_size()).flags(CacheFlags::HWCACHE_ALIGN);
        let align = align_of::<KmemCache<P, B>>();
        let cache = self.create_static(spec.align(if P::CACHE_LINE < align { align } else { 0 }), Role::Descriptors)?;
        self.heap.kmem_cache.set(Some(cache));
        Ok(())
    }

    fn create_node_cache(&self, spec: Spec) -> Result<(), Error> {
        assert!(spec.size >= size_of::<NodeOf<P, B>>());
        self.create_static(spec, Role::Nodes).map(|cache| self.heap.node_cache.set(Some(cache)))
    }

    fn create_node_class(&self) -> Result<Name, Error> {
        self.expect_first_of(Role::Nodes)?;
        let size = size_of::<NodeOf<P, B>>();
        let class = B::Cache::<P>::CLASSES.class_of(size).ok_or(Error::BadSize(size))?;
        let cache = self.heap.create_class(class, false, Role::Nodes, None, AllocFlags::KERNEL)?;
        self.heap.node_cache.set(Some(cache));
        Ok(cache.name())
    }

    fn create_static_class(&self, class: usize) -> Result<(), Error> {
        self.heap.create_class(class, false, Role::Kmalloc, self.next_static(), AllocFlags::KERNEL).map(drop)
    }

    fn adopt_nodes(&self) -> Result<(), Error> {
        let mut first_two = [self.heap.kmem_cache.get(), self.heap.node_cache.get()];
        first_two.sort_unstable_by_key(|cache| cache.map(|cache| self.heap.serial_of(cache)));
        first_two.into_iter().flatten().try_for_each(|cache| cache.move_nodes(NodeMemory::Allocated, self.unused))?;
        self.log(format_args!("replaced the static nodes with allocated ones"));
        Ok(())
    }

    fn create_classes(&self) -> Result<(), Error> {
        for dma in [false, true].into_iter().filter(|&dma| !dma || self.heap.platform().has_dma_zone()) {
            let is_missing = |&class: &usize| self.heap.kmalloc_caches.of_class(class, dma).is_none();
            for class in B::Cache::<P>::CLASSES.initial().filter(is_missing) {
                self.heap.create_class(class, dma, Role::Kmalloc, None, AllocFlags::KERNEL)?;
            }
        }
        Ok(())
    }

    fn advance(&self, state: SlabState, why: fmt::Arguments) {
        self.heap.advance(state, why);
    }

    fn log(&self, step: fmt::Arguments) {
        self.heap.log_step(step);
    }
}
