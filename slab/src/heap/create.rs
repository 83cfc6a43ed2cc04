//! Making a cache, or an alias of one, and unmaking it.

use core::alloc::Layout;
use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Heap;
use super::alloc::Request;
use super::bootstrap::Static;
use super::cache::KmemCache;
use super::counters::Counters;
use super::free::Returned;
use super::handles::{Cache, CacheRef};
use super::nodes::NodeMemory;
use super::plan::Blueprint;
use super::registry::{Entry, Label, Locked, Naming};
use super::routes::Routes;
use crate::api::error::{AllocError, Error};
use crate::api::flags::{AllocFlags, CacheFlags};
use crate::api::info::SlabState;
use crate::api::platform::Platform;
use crate::api::site::Origin;
use crate::api::spec::{Name, Spec};
use crate::backend::classes::SizeClasses;
use crate::backend::context::{OwnMemory, Owner};
use crate::backend::contract::{Allocate, Backend, Need, Parts, Role, Setup, Upkeep};
use crate::backend::hooks::HookWord;
use crate::debug::checker::Checker;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{Abandoned, Unused};
use crate::raw::list::Unlisted;
use crate::raw::memory::{address_of, at};
use crate::raw::per_cpu::PerCpu;
use crate::raw::per_node::PerNode;
use crate::raw::random::mix;

/// Says, under the registry's lock, whether a new cache is still wanted.
type Admits<'a, P, B> = &'a dyn Fn(&Locked<P, B>) -> Result<(), Error>;

/// Where the parts that follow a descriptor are.
struct Tail {
    counters: usize,
    nodes: usize,
    end: usize,
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Makes a cache, or an alias of a compatible one.
    #[doc(alias("kmem_cache_create", "kmem_cache_create_usercopy"))]
    pub fn create(&'static self, spec: Spec) -> Result<Cache<P, B>, Error> {
        let name = spec.check::<P>()?;
        if self.state() < SlabState::Up {
            return Err(AllocError::NotStarted.into());
        }
        let check_name = |registry: &Locked<P, B>| registry.called(&name).map_or(Ok(()), |_| Err(Error::DuplicateName));
        self.with_registry(|registry| {
            registry.state.naming = Some(Naming::CODE);
            check_name(registry)
        })?;
        let blueprint = self.plan(spec, Role::Named)?;
        if let Some(alias) = self.merge(&blueprint)? {
            return Ok(alias);
        }
        let cache = self.open(&blueprint, None, AllocFlags::KERNEL, &check_name)?;
        Ok(Cache::owning(cache, None, name))
    }

    /// Makes the blueprint's name an alias of the newest cache that can stand for it, if any can.
    #[doc(alias = "__kmem_cache_alias")]
    fn merge(&self, blueprint: &Blueprint<P, B>) -> Result<Option<Cache<P, B>>, Error> {
        let name = blueprint.name;
        let older = self.with_registry(|registry| {
            let fitting = registry.shaped(blueprint.shape(self)?).filter(|older| blueprint.fits_in(older));
            registry.pin(fitting.max_by_key(|older| self.serial_of(older))?)
        });
        let Some(cache) = older else { return Ok(None) };
        let label = self.alloc_own(Layout::new::<Label<P, B>>(), AllocFlags::KERNEL, None)?.place(Label::new(name));
        let joined = self.with_registry(|registry| {
            if registry.called(&name).is_some() {
                return Err(Error::DuplicateName);
            }
            // It may have been destroyed meanwhile.
            let is_named = registry.is_named(&cache);
            if is_named {
                // SAFETY: the label is new, and its `Cache` removes it before it frees the box.
                registry.add_label(cache.descriptor(), unsafe { Unlisted::claim(&*ptr::from_ref(&*label)) });
                cache.owner.object_size.fetch_max(blueprint.spec.size, Relaxed);
            }
            Ok(is_named)
        });
        if joined == Ok(true) {
            return Ok(Some(Cache::owning(cache, Some(label), name)));
        }
        self.free_own(label.into_block());
        joined.map(|_| None)
    }

    /// Makes a kmalloc class, unless another CPU does so first. It keeps its creator's pin for good.
    #[doc(alias = "create_kmalloc_cache")]
    pub(super) fn create_class(
        &'static self,
        class: usize,
        dma: bool,
        role: Role,
        place: Option<Static>,
        flags: AllocFlags,
    ) -> Result<&'static KmemCache<P, B>, Error> {
        let described = B::Cache::<P>::CLASSES.describe(class);
        let name = Name::made_of(&[if dma { "dma-" } else { "" }, &described.name]);
        let zone = if dma { CacheFlags::DMA } else { CacheFlags::empty() };
        let spec = Spec::new(&name, described.size).align(described.align).flags(described.flags | zone);
        let blueprint = self.plan(spec.usercopy(0, described.size), role)?;
        let made_by_another =
            |registry: &Locked<P, B>| registry.called(&name).filter(|cache| cache.role != Role::Named);
        let admits = |registry: &Locked<P, B>| made_by_another(registry).map_or(Ok(()), |_| Err(Error::DuplicateName));
        let cache = self
            .open(&blueprint, place, flags, &admits)
            .map(CacheRef::keep)
            .or_else(|error| self.with_registry(|registry| made_by_another(registry)).ok_or(error))?;
        if cache.is_checked() {
            self.kfree_floor.set(usize::MAX);
        }
        self.kmalloc_caches.publish(class, dma, cache);
        Ok(cache)
    }

    /// Caches are numbered on from here, so that no header of another heap's passes for one of ours.
    fn first_cache_id(&self) -> u64 {
        mix(address_of(self) as u64)
    }

    /// A newer cache has a higher one.
    pub(super) fn serial_of(&self, cache: &KmemCache<P, B>) -> u64 {
        cache.checker.id.wrapping_sub(self.first_cache_id())
    }

    fn tail_of(&self, descriptor: usize) -> Tail {
        let topology = self.machine.topology();
        let marker = descriptor + size_of::<KmemCache<P, B>>();
        let counters = PerCpu::<P, <B::Cache<P> as Setup>::PerCpu>::end(marker, topology.cpus);
        let counters_end = Counters::<P, B>::end(counters, topology.cpus);
        let nodes = if self.config().statistics { counters_end } else { counters };
        Tail {
            counters,
            nodes,
            end: nodes + PerNode::<<B::Cache<P> as Setup>::Node>::count(topology) * size_of::<usize>(),
        }
    }

    /// The size of a descriptor with all that follows it.
    pub(super) fn descriptor_size(&self) -> usize {
        self.tail_of(0).end
    }

    /// Gives a planned cache its memory and puts it on the list, if the registry still `admits` it.
    #[doc(alias("create_cache", "create_boot_cache"))]
    pub(super) fn open(
        &'static self,
        blueprint: &Blueprint<P, B>,
        place: Option<Static>,
        flags: AllocFlags,
        admits: Admits<P, B>,
    ) -> Result<CacheRef<P, B>, Error> {
        let address = match place {
            Some(place) => place.address(),
            None => {
                let descriptors = self.kmem_cache.get().ok_or(AllocError::NotStarted)?;
                descriptors.serve(&Request::own(descriptors.need, flags, None))?.addr().get()
            }
        };
        // SAFETY: either memory is a descriptor's and unused. Until the cache is on the list, nobody
        // else knows of it.
        unsafe {
            let cache = self.write_descriptor(blueprint, address);
            let unused = Unused::claim();
            cache
                .move_nodes(NodeMemory::First(flags), unused)
                .inspect_err(|_| KmemCache::<P, B>::free_descriptor(address))?;
            let entered = self.enter(Unlisted::claim(cache), unused, blueprint.shape(self), admits);
            entered.map(|()| CacheRef::of_creator(cache)).inspect_err(|_| KmemCache::<P, B>::close(address))
        }
    }

    /// Readies a new cache, and puts it on the list. If `init_late` has begun by then, the cache is
    /// first brought to full speed.
    fn enter(
        &self,
        cache: Unlisted<KmemCache<P, B>>,
        unused: Unused,
        shape: Option<u64>,
        admits: Admits<P, B>,
    ) -> Result<(), Error> {
        cache.backend.open(cache.watched(), unused);
        let unfinished = self.with_registry(|registry| {
            admits(registry)?;
            if registry.state.is_late {
                return Ok(Some(cache));
            }
            registry.enter(cache, shape);
            Ok::<_, Error>(None)
        })?;
        let Some(cache) = unfinished else { return Ok(()) };
        cache.backend.finish(cache.watched(), unused.all_cpus())?;
        self.with_registry(|registry| admits(registry).map(|()| registry.enter(cache, shape)))
    }

    /// # Safety
    /// `address` is of [`descriptor_size`](Self::descriptor_size) bytes, aligned to the cache line
    /// and to 64, which are the cache's until it is closed.
    unsafe fn write_descriptor(&'static self, blueprint: &Blueprint<P, B>, address: usize) -> &'static KmemCache<P, B> {
        let Blueprint { spec, name, role, align, guards, slots } = *blueprint;
        debug_assert!(address.is_multiple_of(P::CACHE_LINE.max(64)), "two CPUs would share a cache line");
        let topology = self.machine.topology();
        let tail = self.tail_of(address);
        let serial = self.with_registry(|registry| {
            registry.state.planned += 1;
            registry.state.planned
        });
        let owner = Owner {
            hooks: HookWord::new(blueprint.hooks(self), B::Cache::<P>::FREE_ONLY_HOOKS),
            machine: &self.machine,
            kmalloc: self,
            dma: guards.flags().contains(CacheFlags::DMA),
            obj_offset: guards.obj_offset(),
            object_size: AtomicUsize::new(spec.size),
            ctor: spec.ctor,
            dtor: spec.dtor,
        };
        // SAFETY: the descriptor and each part of its tail lie in that memory, and are aligned. The
        // back end is the last field, and ends in the marker that `tail_of` reckons from.
        unsafe {
            let start_counters = || Counters::start(tail.counters, topology.cpus);
            let counters = self.config().statistics.then(start_counters);
            let parts = Parts { shared: &self.shared, cpus: PerCpu::new(), nodes: PerNode::new(tail.nodes, topology) };
            at::<KmemCache<P, B>>(address).write(KmemCache {
                routes: Routes::for_hooks(&owner.hooks),
                owner,
                counters,
                heap: self,
                need: Need { size: spec.size, align },
                size: slots.size,
                alignment: blueprint.alignment(),
                align_asked: spec.align,
                useroffset: spec.useroffset,
                usersize: spec.usersize,
                role,
                checker: Checker::new(guards, self.first_cache_id().wrapping_add(serial), &B::Cache::<P>::RED_ZONES),
                damaged_list: AtomicUsize::new(0),
                entry: Entry::new(name),
                backend: B::Cache::<P>::new(slots.geometry, parts),
            });
            let cache = &*at::<KmemCache<P, B>>(address);
            debug_assert_eq!(address_of(cache.backend.per_cpu()), address + size_of_val(cache));
            cache.backend.per_cpu().fill(topology.cpus);
            cache
        }
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Takes a cache off the list, and releases its slabs, nodes and descriptor. Slabs with live
    /// objects are lost. It takes an address, since a reference would have to stay good until it
    /// returned.
    ///
    /// # Safety
    /// A cache is at that address. It has no alias, and nobody uses it again.
    pub(super) unsafe fn close(address: usize) {
        // SAFETY: nobody else uses the cache. Shrinking it empties its stocks, and a checker knows
        // whether any object is live.
        unsafe {
            let cache = &*at::<Self>(address);
            let unused = Unused::claim();
            cache.heap.with_registry(|registry| registry.remove(cache));
            cache.backend.retire(cache.watched(), unused);
            cache.backend.shrink(cache.watched(), unused.all_cpus());
            if cache.is_checked() && cache.checker.live() == 0 {
                cache.backend.discard(cache.watched(), Abandoned::claim());
            }
            cache.report_damaged_list();
            Self::free_descriptor(address);
        }
    }

    /// # Safety
    /// As for [`close`](Self::close), and the cache has no slabs that will be used.
    unsafe fn free_descriptor(address: usize) {
        // SAFETY: the cache is not used again. Unless it is static, it is an object of `kmem_cache`.
        unsafe {
            let heap = (*at::<Self>(address)).heap;
            _ = (*at::<Self>(address)).move_nodes(NodeMemory::None, Unused::claim());
            if let Some(descriptors) = heap.kmem_cache.get().filter(|_| !heap.is_static(address)) {
                descriptors.free_any(Returned::claim(address), Origin::Heap);
            }
        }
    }
}
