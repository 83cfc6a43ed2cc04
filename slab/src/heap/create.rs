//! Giving a planned cache its memory and putting it on the list, and undoing that.
//!
//! Descriptors and node structures are objects of two caches. Those two have nowhere to come from, so
//! they start in the *boot area*: two descriptors, and then two sets of node structures. Classes that are
//! made late have theirs in the [room](super::class_room) that was set aside for them, if there is one.

use core::sync::atomic::AtomicUsize;

use super::plan::Blueprint;
use super::registry::{Locked, Pin};
use super::request::Request;
use super::state::{AnyCache, AnyHeap, Entry};
use crate::api::error::{AllocError, Error};
use crate::api::flags::{AllocFlags, CacheFlags};
use crate::api::platform::Platform;
use crate::api::site::Origin;
use crate::api::spec::{Name, Spec};
use crate::backend::classes::sizes_called;
use crate::backend::context::Owner;
use crate::backend::contract::Need;
use crate::backend::counters::Counters;
use crate::backend::hooks::HookWord;
use crate::backend::setup::Role;
use crate::debug::checker::Checker;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{Abandoned, Unused};
use crate::raw::list::Unlisted;
use crate::raw::memory::{address_of, align_up, at};
use crate::raw::random::mix;
use crate::raw::topology::NodeId;

pub(super) const STATIC_DESCRIPTORS: usize = 2;

/// No descriptor is aligned to less.
pub(super) const DESCRIPTOR_ALIGN: usize = 64;

/// Says, under the registry's lock, whether a new cache is still wanted.
type Admits<'a, P> = &'a dyn Fn(&Locked<P>) -> Result<(), Error>;

/// Where a new cache's descriptor is to be.
pub(super) enum Home {
    /// In this place of the boot area, which no cache has.
    Static(usize),
    /// In `kmem_cache`. It and the node structures are allocated with these flags.
    Allocated(AllocFlags),
}

/// Where a cache's node structures are to be.
#[derive(Clone, Copy)]
pub(super) enum NodeMemory {
    /// In the boot area if the cache's role has a place there, and else allocated with these flags.
    First(AllocFlags),
    Allocated,
    /// Nowhere: the cache is being closed.
    None,
}

/// Where the parts that follow a descriptor are.
struct Tail {
    backend: usize,
    counters: usize,
    node_links: usize,
    end: usize,
}

/// Where things are.
impl<P: Platform> AnyHeap<P> {
    fn tail_of(&self, descriptor: usize) -> Tail {
        let cpus = self.machine.topology().cpus;
        let backend = descriptor + size_of::<AnyCache<P>>();
        let counters = self.allocator().maker.part_end(backend, cpus);
        let node_links = if self.config().statistics { Counters::<P>::end(counters, cpus) } else { counters };
        Tail { backend, counters, node_links, end: node_links + self.node_structures() * size_of::<usize>() }
    }

    /// The size of a descriptor with all that follows it.
    pub(super) fn descriptor_size(&self) -> usize {
        self.tail_of(0).end
    }

    /// How many node structures a cache has.
    fn node_structures(&self) -> usize {
        if self.allocator().node_size == 0 { 0 } else { self.machine.topology().nodes }
    }

    /// How far into the boot area a static descriptor is.
    fn static_descriptor(&self, index: usize) -> usize {
        index * align_up(self.descriptor_size(), P::CACHE_LINE.max(DESCRIPTOR_ALIGN))
    }

    /// How far into it a node structure of the first set or the second is.
    fn static_node(&self, set: usize, node: usize) -> usize {
        self.static_descriptor(STATIC_DESCRIPTORS) + (set * self.node_structures() + node) * self.allocator().node_size
    }

    pub(super) fn boot_area_size(&self) -> usize {
        self.static_node(2, 0)
    }

    fn is_static(&self, address: usize) -> bool {
        address.wrapping_sub(self.boot_area.get()) < self.boot_area_size() || self.class_room.contains(address)
    }

    /// Memory for a structure of a cache that has this role. It is an object of `from`, unless it is for a class
    /// and there is room. That room is on the first node.
    fn alloc_structure(
        &self,
        from: Option<&AnyCache<P>>,
        role: Role,
        flags: AllocFlags,
        node: Option<usize>,
    ) -> Result<usize, AllocError> {
        let from = from.ok_or(AllocError::NotStarted)?;
        if role == Role::Kmalloc
            && node.unwrap_or(0) == 0
            && let Some(address) = self.class_room.take(Self::room_for(from))
        {
            return Ok(address);
        }
        from.serve(&Request::own(from.need, flags, node)).map(|object| object.addr().get())
    }

    /// How much of the classes' room stands for one of a cache's objects. No two share a cache line.
    pub(super) fn room_for(cache: &AnyCache<P>) -> usize {
        align_up(cache.need.size, P::CACHE_LINE.max(DESCRIPTOR_ALIGN))
    }

    /// Caches are numbered on from here, so that no header of another heap's passes for one of ours.
    fn first_cache_id(&self) -> u64 {
        mix(address_of(self) as u64)
    }

    /// A newer cache has a higher one.
    pub(super) fn serial_of(&self, cache: &AnyCache<P>) -> u64 {
        cache.checker.id.wrapping_sub(self.first_cache_id())
    }
}

/// Making a cache.
impl<P: Platform> AnyHeap<P> {
    /// Makes a kmalloc class, unless another CPU does so first. Its name keeps it for good.
    #[doc(alias = "create_kmalloc_cache")]
    pub(super) fn create_class(
        &'static self,
        class: usize,
        dma: bool,
        role: Role,
        home: Home,
    ) -> Result<&'static AnyCache<P>, Error> {
        let classes = self.allocator().classes;
        let described = classes.describe(class);
        let (prefix, zone) = if dma { ("dma-", CacheFlags::DMA) } else { ("", CacheFlags::empty()) };
        let name = Name::made_of(&[prefix, &described.name]);
        let spec = Spec::new(&name, described.size).align(described.align).flags(described.flags | zone);
        let serves_class_of_linux = |pattern: &str| {
            let smallest = classes.smallest_in(class, self.machine.pages_in_all());
            sizes_called(prefix, pattern).any(|sizes| smallest <= *sizes.end() && *sizes.start() <= described.size)
        };
        let blueprint = self.plan(spec.usercopy(0, described.size), role, &serves_class_of_linux)?;
        let made_by_another = |registry: &Locked<P>| registry.called(&name).filter(|cache| cache.role != Role::Named);
        let admits = |registry: &Locked<P>| made_by_another(registry).map_or(Ok(()), |_| Err(Error::DuplicateName));
        let cache = match self.open(&blueprint, home, &admits) {
            Ok(pin) => pin.descriptor(),
            Err(error) => self.with_registry(|registry| made_by_another(registry)).ok_or(error)?,
        };
        if cache.is_checked() {
            self.kfree_floor.set(usize::MAX);
        }
        self.kmalloc_caches.publish(classes, class, dma, Some(cache));
        Ok(cache)
    }

    /// Gives a planned cache its memory and puts it on the list, if the registry still `admits` it.
    #[doc(alias("create_cache", "create_boot_cache"))]
    pub(super) fn open(&'static self, blueprint: &Blueprint, home: Home, admits: Admits<P>) -> Result<Pin<P>, Error> {
        let (address, flags) = match home {
            Home::Static(index) => (self.boot_area.get() + self.static_descriptor(index), AllocFlags::KERNEL),
            Home::Allocated(flags) => {
                (self.alloc_structure(self.kmem_cache.get(), blueprint.shape.role, flags, None)?, flags)
            }
        };
        // SAFETY: either memory is a descriptor's and unused. Until the cache is on the list, nobody
        // else knows of it.
        unsafe {
            let Some(cache) = self.write_descriptor(blueprint, address) else {
                self.free_structure(self.kmem_cache.get(), address);
                return Err(Error::BadSize(blueprint.spec.size));
            };
            let unused = Unused::claim();
            cache.move_nodes(NodeMemory::First(flags), unused).inspect_err(|_| self.free_descriptor(address))?;
            self.enter(Unlisted::claim(cache), unused, blueprint.merge_key(self), admits)
                .inspect_err(|_| self.close(address))
        }
    }

    /// # Safety
    /// `address` is of [`descriptor_size`](Self::descriptor_size) bytes, aligned to the cache line
    /// and to 64, which are the cache's until it is closed.
    unsafe fn write_descriptor(&'static self, blueprint: &Blueprint, address: usize) -> Option<&'static AnyCache<P>> {
        let Blueprint { spec, name, guards, shape, slots, .. } = *blueprint;
        debug_assert!(address.is_multiple_of(P::CACHE_LINE.max(DESCRIPTOR_ALIGN)), "two CPUs would share a cache line");
        let facts = self.allocator().facts;
        let tail = self.tail_of(address);
        let serial = self.with_registry(|registry| {
            registry.state.planned += 1;
            registry.state.planned
        });
        // SAFETY: the descriptor and each part of its tail lie in that memory, and are aligned.
        unsafe {
            let classes = |size| self.on_slab_class(size);
            let backend =
                self.allocator().maker.write_part(&self.machine, shape, &classes, tail.backend, tail.node_links)?;
            let start_counters = || Counters::start(tail.counters, self.machine.topology().cpus, facts.counting);
            at::<AnyCache<P>>(address).write(AnyCache {
                owner: Owner {
                    hooks: HookWord::new(blueprint.fixed_hooks(self), facts.free_only_hooks),
                    machine: &self.machine,
                    heap: self,
                    dma: guards.flags().contains(CacheFlags::DMA),
                    reclaimable: guards.flags().contains(CacheFlags::RECLAIM_ACCOUNT),
                    obj_offset: guards.obj_offset(),
                    object_size: AtomicUsize::new(spec.size),
                    ctor: spec.ctor,
                    dtor: spec.dtor,
                    counters: self.config().statistics.then(start_counters),
                    damaged_list: AtomicUsize::new(0),
                },
                backend,
                heap: self,
                need: Need { size: spec.size, align: shape.align },
                size: slots.size,
                alignment: blueprint.object_alignment(),
                align_asked: spec.align,
                useroffset: spec.useroffset,
                usersize: spec.usersize,
                role: shape.role,
                is_off_slab: slots.is_off_slab,
                checker: Checker::new(guards, self.first_cache_id().wrapping_add(serial), &facts.red_zones),
                entry: Entry::new(name),
            });
            Some(&*at(address))
        }
    }

    /// Readies a new cache, and puts it on the list. If `init_late` has begun by then, the cache is
    /// first brought to full speed.
    fn enter(
        &self,
        cache: Unlisted<AnyCache<P>>,
        unused: Unused,
        merge_key: Option<u64>,
        admits: Admits<P>,
    ) -> Result<Pin<P>, Error> {
        let new = cache.get();
        new.backend.open(new.context(), unused);
        let mut unlisted = Some(cache);
        let mut is_finished = false;
        loop {
            let pin = self.with_registry(|registry| {
                admits(registry)?;
                if let Some(cache) = unlisted.take_if(|_| is_finished || !registry.state.is_late) {
                    registry.enlist(cache, merge_key);
                }
                Ok::<_, Error>(registry.pin(new))
            })?;
            if let Some(pin) = pin {
                return Ok(pin);
            }
            new.backend.finish(new.context(), unused.all_cpus())?;
            is_finished = true;
        }
    }
}

/// Unmaking one. These take an address, since a reference would have to stay good until they returned.
impl<P: Platform> AnyHeap<P> {
    /// Takes a cache off the list, and releases its slabs, nodes and descriptor. Slabs with live
    /// objects are lost.
    ///
    /// # Safety
    /// One of our caches is at that address. It has no alias, and nobody uses it again.
    pub(super) unsafe fn close(&self, address: usize) {
        // SAFETY: nobody else uses the cache. Shrinking it empties its stocks, and a checker knows
        // whether any object is live.
        unsafe {
            let cache = &*at::<AnyCache<P>>(address);
            let unused = Unused::claim();
            self.with_registry(|registry| registry.delist(cache));
            cache.backend.retire(cache.context(), unused);
            cache.backend.shrink(cache.context(), unused.all_cpus());
            if cache.is_checked() && cache.checker.live() == 0 {
                cache.backend.discard(cache.context(), Abandoned::claim());
            }
            cache.report_damaged_list();
            self.free_descriptor(address);
        }
    }

    /// # Safety
    /// As for [`close`](Self::close), and the cache has no slabs that will be used.
    unsafe fn free_descriptor(&self, address: usize) {
        // SAFETY: the cache is not used again, and its descriptor is static or an object of `kmem_cache`.
        unsafe {
            _ = (*at::<AnyCache<P>>(address)).move_nodes(NodeMemory::None, Unused::claim());
            self.free_structure(self.kmem_cache.get(), address);
        }
    }

    /// # Safety
    /// The structure is in the boot area or the classes' room, or is a live object of that cache, and is not used again.
    unsafe fn free_structure(&self, cache: Option<&AnyCache<P>>, address: usize) {
        if let Some(cache) = cache.filter(|_| !self.is_static(address)) {
            // SAFETY: it is that cache's.
            unsafe { cache.take_back_identified(address, Origin::Heap) };
        }
    }
}

/// A cache's structure for each NUMA node.
impl<P: Platform> AnyCache<P> {
    /// Makes, moves or drops each node's structure, and frees its old memory unless that is static.
    #[doc(alias = "init_list")]
    pub(super) fn move_nodes(&self, to: NodeMemory, _: Unused) -> Result<(), AllocError> {
        let heap = self.heap;
        let static_set = [Role::Descriptors, Role::Nodes].iter().position(|&role| role == self.role);
        for node in (0..heap.node_structures()).filter_map(|number| heap.machine.topology().node(number)) {
            let memory = match (to, static_set) {
                (NodeMemory::First(_), Some(set)) => Some(heap.boot_area.get() + heap.static_node(set, node.number())),
                (NodeMemory::First(flags), None) => Some(self.alloc_node_structure(node, flags)?),
                (NodeMemory::Allocated, _) => Some(self.alloc_node_structure(node, AllocFlags::KERNEL)?),
                (NodeMemory::None, _) => None,
            };
            // SAFETY: the cache is `Unused`. Either memory is for a node and is this cache's alone, since no
            // other has a role that comes with static nodes. Once the structure has moved, nothing leads to the old.
            unsafe {
                if let Some(old) = self.backend.move_node(node, memory) {
                    heap.free_structure(heap.node_cache.get(), old);
                }
            }
        }
        Ok(())
    }

    fn alloc_node_structure(&self, node: NodeId, flags: AllocFlags) -> Result<usize, AllocError> {
        self.heap.alloc_structure(self.heap.node_cache.get(), self.role, flags, Some(node.number()))
    }
}
