//! SLUB: free objects linked through themselves, and slabs that CPUs own.
//!
//! ```text
//!  CPU ─┬─ freelist ── object ── object     taken and freed with interrupts masked, no lock
//!       ├─ slab ────────┐
//!       └─ partial ── slab ── slab          frozen: only this CPU takes from them
//!              ▲ ▼
//!  node ── partial ── slab ── slab          under `list_lock`
//!              ▲ ▼
//!        page allocator                     full slabs are on no list, unless debugged
//! ```
//!
//! Each slab has a free list of its own, on which any CPU may push with one compare-and-swap. A
//! CPU takes the whole of that list at once, so nobody pops while another does, and a head that
//! looks unchanged is unchanged. Masked interrupts do the work of Linux's transaction ids.
//!
//! Functions that take `CARE` are built twice: without it, they know that no hook is set.
//!
//! There is one lock, the node's. Slabs are made and released with no lock held.

mod alloc;
mod cpu;
mod free;
mod geometry;
mod inspect;
mod links;
#[cfg(all(test, loom))]
mod model;
mod node;
mod state;

use core::fmt;
use core::ptr::NonNull;

use self::geometry::Geometry;
use crate::address::pointer;
use crate::backend::{BootArea, Fault, FreeView, Ops, Shape, SlabView, Visitor, slot_around};
use crate::cache::Role;
use crate::heap::Reach;
use crate::page::Source;
use crate::{AllocFlags, BugKind, CacheFlags, CacheInfo, Error, Heap, KmemCache, Platform, SlabState, Spec};

/// Linux's SLUB: no queues to tune or reap, and little memory held for each CPU.
pub enum Slub {}

/// SLUB's part of a descriptor.
pub(crate) struct Cache {
    geometry: Geometry,
    /// The secret that links are mixed with, or 0.
    random: usize,
}

impl Ops for Slub {
    const KEY: &'static str = "slub";
    const TITLE: &'static str = "SLUB";
    const KMALLOC_MIN: usize = 8;
    const SHARED: () = ();

    type Shared = ();
    type Cache = Cache;
    type PerCpu = cpu::CpuSlab;
    type Node = node::Node;
    type Boot = BootArea<0x3000>;

    fn kmalloc_max<P: Platform>() -> usize {
        2 * P::PAGE_SIZE
    }

    unsafe fn bootstrap<P: Platform>(heap: &'static Heap<P, Self>) -> Result<(), Error> {
        let spec = Spec::new("kmem_cache_node", size_of::<Self::Node>()).flags(CacheFlags::HWCACHE_ALIGN);
        // SAFETY: the caller's promise.
        unsafe {
            let node_cache = heap.create_static(spec, Role::Nodes)?;
            heap.node_cache.set(Some(node_cache));
            heap.advance(
                SlabState::Partial,
                format_args!("kmem_cache_node works, from a static descriptor and static nodes"),
            );
            let kmem_cache = heap.create_kmem_cache()?;
            heap.log_step(format_args!("kmem_cache works, likewise"));
            node_cache.adopt_nodes().and_then(|()| kmem_cache.adopt_nodes())?;
        }
        heap.log_step(format_args!("replaced the static nodes with allocated ones"));
        heap.create_classes(CacheFlags::empty())
    }

    fn plan<P: Platform>(heap: &Heap<P, Self>, mut shape: Shape) -> Option<(Cache, usize)> {
        shape.keeps_contents |= heap.config().keeps_links_from_zeroing();
        let geometry = Geometry::new(shape, P::PAGE_SIZE, heap.topology().cpus, heap.config())?;
        let random = heap.config().harden.map_or(0, |_| heap.random.next() as usize | 1);
        Some((Cache { geometry, random }, geometry.size))
    }

    #[inline(always)]
    fn try_alloc<P: Platform>(cache: &KmemCache<P, Self>, _: usize, _: usize) -> Option<usize> {
        cache.heap.masked(|cpu| cache.pop::<false>(cache.cpu(cpu)))
    }

    #[inline]
    fn try_alloc_bulk<P: Platform>(cache: &KmemCache<P, Self>, objects: &mut [NonNull<u8>]) -> usize {
        cache.heap.masked(|cpu| {
            let (freelist, mut taken) = (&cache.cpu(cpu).freelist, 0);
            let mut head = freelist.get();
            while head != 0 && taken < objects.len() {
                // SAFETY: the slot heads this CPU's list.
                (objects[taken], head) = unsafe { (pointer(head), cache.next::<false>(head)) };
                taken += 1;
            }
            freelist.set(head);
            taken
        })
    }

    #[inline(always)]
    fn refill<P: Platform>(cache: &KmemCache<P, Self>, _: usize, _: usize, _: AllocFlags) -> Option<usize> {
        let found = cache.heap.masked(
            #[inline(always)]
            |cpu| cache.alloc_on_cpu::<false>(cpu),
        );
        found.or_else(|| cache.alloc_from_new_slab::<false>(Source { node: cache.heap.local_node(), reserve: false }))
    }

    fn alloc<P: Platform>(
        cache: &KmemCache<P, Self>,
        _: usize,
        _: usize,
        _: AllocFlags,
        source: Source,
    ) -> Option<usize> {
        cache.alloc_from(source)
    }

    #[inline(always)]
    unsafe fn try_free<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { cache.heap.masked(|cpu| cache.push_own::<false>(cpu, slot)) || cache.push_on_slab::<false>(slot) }
    }

    #[inline(always)]
    unsafe fn free<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) {
        // SAFETY: the caller's promise.
        unsafe { cache.free_and_move::<false>(slot) }
    }

    #[inline]
    unsafe fn free_bulk<P: Platform>(cache: &KmemCache<P, Self>, objects: &[NonNull<u8>]) {
        let mut slots = objects.iter().map(|object| object.addr().get());
        // SAFETY: the caller's promise.
        unsafe {
            while let Some(slot) = cache.heap.masked(|cpu| slots.find(|&slot| !cache.push_own::<false>(cpu, slot))) {
                if !cache.push_on_slab::<false>(slot) {
                    cache.free_and_move::<false>(slot);
                }
            }
        }
    }

    unsafe fn free_with_care<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> Result<(), BugKind> {
        // SAFETY: the caller's promise.
        unsafe { cache.free_anywhere(slot) }
    }

    fn shrink<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach) {
        cache.flush_and_trim(reach);
    }

    fn count<P: Platform>(cache: &KmemCache<P, Self>, info: &mut CacheInfo) {
        cache.count(info);
    }

    fn show<P: Platform>(cache: &KmemCache<P, Self>, f: &mut fmt::Formatter) -> fmt::Result {
        cache.show_state(f)
    }

    fn describe_slab<P: Platform>(cache: &KmemCache<P, Self>, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "each free object links to the next from its byte {}", cache.backend.geometry.offset)
    }

    fn validate<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach) -> Result<(), Fault> {
        cache.check(reach)
    }

    fn locate<P: Platform>(owner: &KmemCache<P, Self>, address: usize) -> Option<(usize, usize)> {
        let bytes = owner.heap.try_page(address)?.slab_bytes::<P>();
        let slab = owner.heap.try_page(address & bytes.wrapping_neg())?;
        slot_around(slab, address, owner.size, bytes / owner.size).map(|slot| (slot, owner.address()))
    }

    fn visit_slabs<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach, visit: Visitor<P, SlabView>) {
        cache.visit_slabs(reach, visit);
    }

    fn visit_free<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach, visit: Visitor<P, FreeView>) {
        cache.visit_free(reach, visit);
    }
}
