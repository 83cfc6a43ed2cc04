//! SLAB: arrays of free objects in front of lists of slabs.
//!
//! ```text
//!  CPU 0 array   CPU 1 array        last in, first out; interrupts masked, no lock
//!        ▲ ▼        ▲ ▼             refill and flush move `batchcount` objects
//!      shared array of the node  ◄── alien arrays of the other nodes
//!              ▲ ▼
//!   partial     full      free      the node's slabs, under `list_lock`
//!              ▲ ▼
//!         page allocator
//! ```
//!
//! An object is *free* in its slab, *parked* in an array, or *live*. A slab counts the last two
//! alike, as `active`. A CPU's array holds only objects of its own node.
//!
//! Functions that take `CARE` are built twice: without it, they know that no hook is set.
//!
//! Lock order: an alien array's, then a node's. Slabs are made and released with no lock held.

mod alloc;
mod array;
mod free;
mod freelist;
mod geometry;
mod inspect;
mod node;
mod reap;
mod tune;

use core::fmt;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::time::Duration;

use self::geometry::{Geometry, Layout, Machine, default_tunables};
use crate::address::pointer;
use crate::backend::{BootArea, Fault, FreeView, Ops, Shape, SlabView, Visitor};
use crate::cache::{Role, hook};
use crate::classes::kmalloc_index;
use crate::heap::Reach;
use crate::page::Source;
use crate::sync::Lock;
use crate::{AllocFlags, BugKind, CacheFlags, CacheInfo, Error, Heap, KmemCache, Platform, SlabState, Tunables};

/// The arrays of a cache that was made before kmalloc worked.
const BOOT_TUNABLES: Tunables = Tunables { limit: 1, batchcount: 1, shared: 0 };

/// Up to this much memory, slabs are kept to one page where they can be.
const SMALL_MACHINE: usize = 32 << 20;

/// Linux's SLAB: per-CPU arrays, colouring, and a reaper that gives unused memory back.
pub enum Slab {}

/// SLAB's part of a descriptor.
pub(crate) struct Cache {
    geometry: Geometry,
    tunables: Lock<Tunables>,
    /// Held while the arrays are exchanged.
    tuning: AtomicBool,
}

impl Ops for Slab {
    const KEY: &'static str = "slab";
    const TITLE: &'static str = "SLAB";
    const HAS_COLOURS: bool = true;
    const COUNTS_AT_SLABS: bool = true;
    const FREE_HOOKS: usize = hook::NUMA;
    const RED_ZONES: [u64; 2] = [0x09f9_1102_9d74_e35b, 0xd841_56c5_6356_88c0];
    const KMALLOC_MIN: usize = 32;
    const SHARED: () = ();

    type Shared = ();
    type Cache = Cache;
    type PerCpu = array::ArrayCache;
    type Node = node::Node;
    type Boot = BootArea<0x3800>;

    fn kmalloc_max<P: Platform>() -> usize {
        4 << 20
    }

    unsafe fn bootstrap<P: Platform>(heap: &'static Heap<P, Self>) -> Result<(), Error> {
        // SAFETY: the caller's promise.
        let kmem_cache = unsafe { heap.create_kmem_cache() }?;
        heap.advance(SlabState::Partial, format_args!("kmem_cache works, from a static descriptor and static nodes"));

        let index = kmalloc_index(size_of::<Self::Node>(), Self::KMALLOC_MIN);
        let node_cache = heap.create_class(index, CacheFlags::HWCACHE_ALIGN, Role::Nodes)?;
        heap.node_cache.set(Some(node_cache));
        heap.advance(SlabState::PartialNode, format_args!("{} holds node structures", node_cache.name()));

        // SAFETY: the caller's promise.
        unsafe { kmem_cache.adopt_nodes().and_then(|()| node_cache.adopt_nodes()) }?;
        heap.log_step(format_args!("replaced the static nodes with allocated ones"));
        heap.create_classes(CacheFlags::HWCACHE_ALIGN)
    }

    fn plan<P: Platform>(heap: &Heap<P, Self>, shape: Shape) -> Option<(Cache, usize)> {
        let roomy = heap.topology().pages > SMALL_MACHINE / P::PAGE_SIZE;
        let machine = Machine {
            page_size: P::PAGE_SIZE,
            cache_line: P::CACHE_LINE,
            slab_max_order: heap.config().slab_max_order.unwrap_or(roomy.into()),
            freelist_class: &|bytes| {
                let class = heap.class(bytes, 1, false)?;
                (class.backend.geometry.layout != Layout::OffSlab).then_some(class.size)
            },
        };
        let geometry = Geometry::new(shape, &machine)?;
        Some((Cache { geometry, tunables: Lock::new(BOOT_TUNABLES), tuning: AtomicBool::new(false) }, geometry.size))
    }

    fn open<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach) -> Result<(), Error> {
        if cache.heap.topology().nodes > 1 {
            cache.hooks.fetch_or(hook::NUMA, Relaxed);
        }
        // SAFETY: a cache that is being opened is nobody else's.
        unsafe { cache.use_boot_arrays() };
        if cache.heap.state() == SlabState::Full { Self::finish(cache, reach) } else { Ok(()) }
    }

    fn finish<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach) -> Result<(), Error> {
        cache.set_tunables(default_tunables(cache.size, P::PAGE_SIZE, cache.heap.topology().cpus), reach)
    }

    unsafe fn retire<P: Platform>(cache: &KmemCache<P, Self>) {
        // SAFETY: the caller's promise.
        unsafe { cache.use_boot_arrays() }
    }

    #[inline(always)]
    fn try_alloc<P: Platform>(cache: &KmemCache<P, Self>, _: usize, _: usize) -> Option<usize> {
        cache.heap.masked(|cpu| cache.cpu(cpu).pop())
    }

    #[inline]
    fn try_alloc_bulk<P: Platform>(cache: &KmemCache<P, Self>, objects: &mut [NonNull<u8>]) -> usize {
        cache.heap.masked(|cpu| {
            let array = cache.cpu(cpu);
            array.touched.set(array.touched.get() || array.avail().min(objects.len()) > 0);
            array.take_newest(objects.len(), |slots| {
                for (object, &slot) in objects.iter_mut().zip(slots.iter().rev()) {
                    // SAFETY: a slot's address is not 0.
                    *object = unsafe { pointer(slot) };
                }
            })
        })
    }

    #[inline(always)]
    fn refill<P: Platform>(cache: &KmemCache<P, Self>, _: usize, _: usize, flags: AllocFlags) -> Option<usize> {
        // With no hook set, there is one node.
        cache.alloc_from::<false>(flags, Source { node: 0, reserve: false })
    }

    fn alloc<P: Platform>(
        cache: &KmemCache<P, Self>,
        _: usize,
        _: usize,
        flags: AllocFlags,
        source: Source,
    ) -> Option<usize> {
        cache.alloc_from::<true>(flags, source)
    }

    #[inline(always)]
    unsafe fn try_free<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> bool {
        cache.heap.masked(|cpu| cache.cpu(cpu).push(slot))
    }

    #[inline(always)]
    unsafe fn try_free_local<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> bool {
        // SAFETY: the caller's promise.
        let (slab, _) = unsafe { cache.heap.slab_of(slot) };
        cache.heap.masked(|cpu| cache.heap.home(cpu) == slab.node() && cache.cpu(cpu).push(slot))
    }

    #[inline(always)]
    unsafe fn free<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) {
        // SAFETY: the caller's promise. With no hook set there is one node, and no reserve slab.
        unsafe { cache.free_to_full_array(slot) }
    }

    #[inline]
    unsafe fn free_bulk<P: Platform>(cache: &KmemCache<P, Self>, mut objects: &[NonNull<u8>]) {
        loop {
            let pushed = cache.heap.masked(|cpu| {
                cache.cpu(cpu).extend(objects.len(), |slots| {
                    slots.iter_mut().zip(objects).for_each(|(slot, object)| *slot = object.addr().get());
                    slots.len()
                })
            });
            let Some((next, rest)) = objects[pushed..].split_first() else { return };
            // SAFETY: as in `free`.
            unsafe { cache.free_to_full_array(next.addr().get()) };
            objects = rest;
        }
    }

    unsafe fn free_with_care<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> Result<(), BugKind> {
        // SAFETY: the caller's promise.
        unsafe { cache.free_anywhere(slot) }
    }

    fn shrink<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach) {
        cache.drain_all(reach);
    }

    fn reap<P: Platform>(cache: &KmemCache<P, Self>, now: Duration) -> Result<(), Error> {
        cache.reap(now);
        Ok(())
    }

    fn tune<P: Platform>(cache: &KmemCache<P, Self>, to: Tunables, reach: Reach) -> Result<(), Error> {
        cache.set_tunables(to, reach)
    }

    fn count<P: Platform>(cache: &KmemCache<P, Self>, info: &mut CacheInfo) {
        cache.count(info);
    }

    fn show<P: Platform>(cache: &KmemCache<P, Self>, f: &mut fmt::Formatter) -> fmt::Result {
        cache.show_state(f)
    }

    fn describe_slab<P: Platform>(cache: &KmemCache<P, Self>, f: &mut fmt::Formatter) -> fmt::Result {
        cache.describe_layout(f)
    }

    fn validate<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach) -> Result<(), Fault> {
        cache.check(reach)
    }

    fn locate<P: Platform>(owner: &KmemCache<P, Self>, address: usize) -> Option<(usize, usize)> {
        owner.slot_at(address).map(|(_, slot)| (slot, owner.address()))
    }

    fn visit_slabs<P: Platform>(cache: &KmemCache<P, Self>, _: Reach, visit: Visitor<P, SlabView>) {
        cache.visit_slabs(visit);
    }

    fn visit_free<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach, visit: Visitor<P, FreeView>) {
        cache.visit_free(reach, visit);
    }
}
