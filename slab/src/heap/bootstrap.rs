//! Starting a heap, and taking it apart again. The order of the first caches is each back end's.

use core::cell::Cell;
use core::fmt;
use core::num::NonZeroUsize;
use core::ops::Range;

use super::create::{DESCRIPTOR_ALIGN, Home, NodeMemory, STATIC_DESCRIPTORS};
use super::request::ZERO_SIZE;
use super::state::{AnyCache, AnyHeap, Registry};
use crate::api::config::Config;
use crate::api::error::{AllocError, Error};
use crate::api::flags::{AllocFlags, CacheFlags, Extras};
use crate::api::info::SlabState;
use crate::api::platform::{Platform, keeps};
use crate::api::site::Origin;
use crate::api::spec::{Name, Spec};
use crate::backend::hooks::Hooks;
use crate::backend::setup::{Allocator, Boot, Role};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{AllCpus, Unused};
use crate::raw::list::Listed;
use crate::raw::pages::{Cut, OwnPages, PageKind, Source};
use crate::raw::topology::NodeId;

impl<P: Platform> AnyHeap<P> {
    /// # Safety
    /// As for [`Heap::init`](crate::Heap::init), which this is. The allocator is the same each time, and
    /// `boot_area` is memory of the heap's own that is aligned to 256 bytes.
    pub(crate) unsafe fn init(
        &'static self,
        allocator: Allocator<P>,
        bootstrap: fn(&Starting<P>) -> Result<(), Error>,
        boot_area: Range<usize>,
        mut config: Config,
    ) -> Result<(), Error> {
        if self.slab_state() != SlabState::Down {
            return Err(Error::AlreadyStarted);
        }
        config.check::<P>()?;
        let allocator = self.allocator.call_once(|| allocator);
        let facts = allocator.facts;
        if keeps::<P>(Extras::DEBUGGING) && !facts.can_poison && config.debug_for_any().contains(CacheFlags::POISON) {
            log::warn!("{}", Error::Unsupported(facts.title, "poisoning"));
        }
        if keeps::<P>(Extras::HARDENING) && !facts.can_harden && config.harden.take().is_some() {
            log::warn!("{}", Error::Unsupported(facts.title, "free-list hardening"));
        }
        // SAFETY: nobody else uses the heap, which is down and so has no caches.
        let unused = unsafe { self.machine.start(config).map(|()| Unused::claim()) }?;
        self.hooks.switch(Hooks::STEPS | Hooks::FAIL, false);
        self.hooks.switch(Hooks::INIT_ON_ALLOC, config.init_on_alloc);
        self.hooks.switch(Hooks::INIT_ON_FREE, config.init_on_free);
        self.hooks.switch(Hooks::PROFILE, config.profiles(config.debug));
        self.hooks.switch(Hooks::CHECKED, config.debug.intersects(CacheFlags::DEBUG));
        if keeps::<P>(Extras::DEBUGGING) {
            let has_checks = config.debug_for_any().intersects(CacheFlags::DEBUG);
            self.knows_layouts.set(has_checks || config.guard_pages().is_some());
        }
        self.kfree_floor.set(if config.harden.is_some() { usize::MAX } else { ZERO_SIZE.get() });
        allocator.state.restart();
        self.large.start(&self.machine);
        self.boot_area_is_pages.set(self.boot_area_size() > boot_area.len());
        self.boot_area.set(if self.boot_area_is_pages.get() { self.take_boot_pages()? } else { boot_area.start });
        self.advance(SlabState::Down, format_args!("starting {}", facts.title));
        // SAFETY: nobody else uses the heap, and its last life ended with `teardown`.
        let sampling = unsafe { self.sampling.start(&self.machine) };
        let started =
            sampling.and_then(|()| bootstrap(&Starting { heap: self, unused, descriptors_used: Cell::new(0) }));
        // SAFETY: nobody else uses the heap, or has had anything from it.
        started.inspect_err(|_| _ = unsafe { self.teardown() })?;
        self.set_class_room_aside(allocator.classes.late());
        Ok(())
    }

    #[inline(never)]
    pub(crate) fn init_late(&self) -> Result<(), Error> {
        match self.slab_state() {
            SlabState::Up => {}
            SlabState::Full => return Ok(()),
            _ => return Err(AllocError::NotStarted.into()),
        }
        self.finish_caches(self.machine.all_cpus()?)?;
        self.advance(SlabState::Full, format_args!("every cache is at full speed"));
        Ok(())
    }

    fn finish_caches(&self, all: AllCpus) -> Result<(), Error> {
        // A cache that is not on the list by now is finished by its creator.
        self.with_registry(|registry| registry.state.is_late = true);
        self.caches().try_for_each(|cache| cache.backend.finish(cache.context(), all))
    }

    /// # Safety
    /// As for [`Heap::teardown`](crate::Heap::teardown), which this is.
    #[inline(never)]
    pub(crate) unsafe fn teardown(&self) -> usize {
        if keeps::<P>(Extras::DEBUGGING) {
            self.empty_profile();
        }
        let is_drawn_on = |cache: &AnyCache<P>| matches!(cache.role, Role::Descriptors | Role::Nodes);
        let newest = || self.with_registry(|registry| registry.listed().find(|cache| !is_drawn_on(cache)));
        // SAFETY: nobody else uses any cache or changes their list. Each goes before the older ones that
        // it draws on.
        unsafe {
            // A destroyed cache has no name, but a forgotten handle keeps it on the list, with its stocks.
            let first = self.with_registry(|registry| registry.listed().next());
            for cache in first.into_iter().flat_map(|first| Listed::claim(first).and_later()) {
                cache.backend.retire(cache.context(), Unused::claim());
            }
            while let Some(cache) = newest() {
                self.close(cache.address());
            }
            self.take_block_back(self.class_room.give_up(), Origin::Heap);
            for cache in self.caches() {
                // These two have static nodes to go back to, so this cannot fail.
                _ = cache.move_nodes(NodeMemory::First(AllocFlags::NOWAIT), Unused::claim());
            }
            for cache in [self.node_cache.get(), self.kmem_cache.get()].into_iter().flatten() {
                self.close(cache.address());
            }
            if let Some(start) = NonZeroUsize::new(self.boot_area.get()).filter(|_| self.boot_area_is_pages.get()) {
                OwnPages::claim(&self.machine, start, Cut::Block { order: self.boot_order() }).give_back();
            }
            if keeps::<P>(Extras::DEBUGGING) {
                self.sampling.stop(&self.machine);
            }
        }
        self.with_registry(|registry| {
            *registry.state = Registry { planned: registry.state.planned, ..Registry::new() }
        });
        self.kmalloc_caches.clear();
        self.kmem_cache.set(None);
        self.node_cache.set(None);
        self.boot_area.set(0);
        self.slab_state.set(SlabState::Down as u8);
        self.machine.forget_pages()
    }

    fn advance(&self, state: SlabState, why: fmt::Arguments) {
        self.slab_state.set(state as u8);
        self.log_step(format_args!("slab_state {state}: {why}"));
    }

    #[inline]
    fn log_step(&self, step: fmt::Arguments) {
        if keeps::<P>(Extras::DEBUGGING) && self.config().log_bootstrap {
            log::info!("{step}");
        }
    }

    /// The order of a block that holds the boot area.
    fn boot_order(&self) -> u8 {
        self.boot_area_size().div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8
    }

    /// With many CPUs, the heap's own memory is too small for the boot area.
    fn take_boot_pages(&self) -> Result<usize, AllocError> {
        let first = NodeId::default();
        let mut nodes = core::iter::once(first).chain(self.machine.around(first));
        let pages = nodes
            .find_map(|node| self.machine.take_block(self.boot_order(), PageKind::unmovable(false), Source::on(node)));
        pages.map(|pages| pages.start().get()).ok_or(AllocError::OutOfMemory)
    }
}

/// A heap that is being started.
///
/// Invariant: only so many of its static descriptors are in use.
pub(crate) struct Starting<P: Platform> {
    heap: &'static AnyHeap<P>,
    unused: Unused,
    descriptors_used: Cell<usize>,
}

const ALLOCATED: Home = Home::Allocated(AllocFlags::KERNEL);

impl<P: Platform> Starting<P> {
    fn next_static(&self) -> Home {
        let index = self.descriptors_used.replace(self.descriptors_used.get() + 1);
        if index < STATIC_DESCRIPTORS { Home::Static(index) } else { ALLOCATED }
    }

    fn create_static(&self, spec: Spec, role: Role) -> Result<&'static AnyCache<P>, Error> {
        self.expect_first_of(role)?;
        let blueprint = self.heap.plan(spec, role, &|_| false)?;
        Ok(self.heap.open(&blueprint, self.next_static(), &|_| Ok(()))?.descriptor())
    }

    /// There is one set of static nodes for each role.
    fn expect_first_of(&self, role: Role) -> Result<(), Error> {
        if self.heap.caches().any(|cache| cache.role == role) { Err(Error::AlreadyStarted) } else { Ok(()) }
    }
}

impl<P: Platform> Boot for Starting<P> {
    fn create_descriptor_cache(&self) -> Result<(), Error> {
        let spec = Spec::new("kmem_cache", self.heap.descriptor_size()).flags(CacheFlags::HWCACHE_ALIGN);
        let align = if P::CACHE_LINE < DESCRIPTOR_ALIGN { DESCRIPTOR_ALIGN } else { 0 };
        self.heap.kmem_cache.set(Some(self.create_static(spec.align(align), Role::Descriptors)?));
        Ok(())
    }

    fn create_node_cache(&self) -> Result<(), Error> {
        let spec = Spec::new("kmem_cache_node", self.heap.allocator().node_size).flags(CacheFlags::HWCACHE_ALIGN);
        self.heap.node_cache.set(Some(self.create_static(spec, Role::Nodes)?));
        Ok(())
    }

    fn create_node_class(&self) -> Result<Name, Error> {
        self.expect_first_of(Role::Nodes)?;
        let size = self.heap.allocator().node_size;
        let class = self.heap.class_of(size).ok_or(Error::BadSize(size))?;
        let cache = self.heap.create_class(class, false, Role::Nodes, ALLOCATED)?;
        self.heap.node_cache.set(Some(cache));
        Ok(cache.name())
    }

    fn create_static_class(&self, class: usize) -> Result<(), Error> {
        self.heap.create_class(class, false, Role::Kmalloc, self.next_static()).map(drop)
    }

    fn adopt_nodes(&self) -> Result<(), Error> {
        let (Some(descriptors), Some(nodes)) = (self.heap.kmem_cache.get(), self.heap.node_cache.get()) else {
            return Err(AllocError::NotStarted.into());
        };
        let is_older = self.heap.serial_of(descriptors) < self.heap.serial_of(nodes);
        for cache in if is_older { [descriptors, nodes] } else { [nodes, descriptors] } {
            cache.move_nodes(NodeMemory::Allocated, self.unused)?;
        }
        self.heap.log_step(format_args!("replaced the static nodes with allocated ones"));
        Ok(())
    }

    fn create_classes(&self) -> Result<(), Error> {
        for dma in [false, true].into_iter().filter(|&dma| !dma || self.heap.machine.platform.has_dma_zone()) {
            for &class in self.heap.allocator().classes.initial() {
                if self.heap.kmalloc_caches.of_class(class, dma).is_none() {
                    self.heap.create_class(class, dma, Role::Kmalloc, ALLOCATED)?;
                }
            }
        }
        Ok(())
    }

    fn finish_caches(&self) -> Result<(), Error> {
        self.heap.finish_caches(self.unused.all_cpus())
    }

    fn advance(&self, state: SlabState, why: fmt::Arguments) {
        self.heap.advance(state, why);
    }

    fn log(&self, step: fmt::Arguments) {
        self.heap.log_step(step);
    }
}
