//! SLOB: first fit in pages that every cache shares, for the smallest machines.
//!
//! ```text
//!  small  (under 256 B) ── page ── page      │ used │ free ─┼─ used ─┼─► free │ used │
//!  medium (under 1 KiB) ── page
//!  large  (the rest)    ── page ── page      a list turns, so that the last page to fit is first
//! ```
//!
//! A cache is only a size, an alignment and a constructor, which runs at every allocation. An
//! object of about a page or more has pages to itself, and an empty page goes back at once. The
//! shared pages belong to the caches `kmalloc` and `dma-kmalloc`, which have no one size.
//!
//! Functions that take `CARE` are built twice: without it, they know that no hook is set.
//!
//! There is one lock, and nothing is kept for each CPU. Pages are taken and given back outside it.

mod alloc;
mod blocks;
mod free;
mod header;
mod inspect;
mod lists;
mod room;

use core::fmt;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;

use self::lists::Lists;
use crate::address::align_up;
use crate::backend::{BootArea, Fault, FreeView, Ops, Shape, SlabView, Visitor};
use crate::cache::Role;
use crate::heap::Reach;
use crate::page::Source;
use crate::spec::WORD;
use crate::sync::{Lock, Relaxed, Undo};
use crate::{AllocFlags, BugKind, CacheFlags, CacheInfo, Error, Heap, KmemCache, MAX_ORDER, Platform, SlabState, Spec};

/// No block in use is smaller.
const MIN_BLOCK: usize = 16;

/// Linux's SLOB: the least memory, and the least speed.
pub enum Slob {}

/// SLOB's part of a descriptor.
pub(crate) struct Cache {
    /// How many bytes come before each slot.
    header: usize,
    /// The tag of the first list of the pages that it draws on.
    pool: usize,
    // These change under the lock.
    live: AtomicUsize,
    pages: AtomicUsize,
}

impl Ops for Slob {
    const KEY: &'static str = "slob";
    const TITLE: &'static str = "SLOB";
    const HAS_SLABS: bool = false;
    const KMALLOC_MIN: usize = MIN_BLOCK;
    #[allow(clippy::declare_interior_mutable_const, reason = "each heap is meant to get a copy")]
    const SHARED: Lock<Lists> = Lock::new(Lists::EMPTY);

    type Shared = Lock<Lists>;
    type Cache = Cache;
    type PerCpu = ();
    type Node = ();
    type Boot = BootArea<0x400>;

    fn kmalloc_max<P: Platform>() -> usize {
        P::PAGE_SIZE - header::SIZED
    }

    unsafe fn bootstrap<P: Platform>(heap: &'static Heap<P, Self>) -> Result<(), Error> {
        let kmalloc = |name| Spec::new(name, Self::kmalloc_max::<P>()).usercopy(0, Self::kmalloc_max::<P>());
        heap.locked(&heap.backend, |lists| *lists = Lists::EMPTY);
        // SAFETY: the caller's promise.
        unsafe {
            heap.create_kmem_cache()?;
            heap.kmalloc_caches[0][0].set(Some(heap.create_static(kmalloc("kmalloc"), Role::Kmalloc)?));
        }
        if heap.platform.has_dma_zone() {
            let dma = heap.create_own(kmalloc("dma-kmalloc").flags(CacheFlags::DMA), Role::Kmalloc)?;
            heap.kmalloc_caches[1][0].set(Some(dma));
        }
        heap.advance(SlabState::Up, format_args!("kmem_cache and kmalloc work, from static descriptors"));
        Ok(())
    }

    fn plan<P: Platform>(_: &Heap<P, Self>, shape: Shape) -> Option<(Cache, usize)> {
        // With a header, a block may start a whole alignment into its pages.
        let before = if shape.keeps_contents { shape.align + header::DEBUGGED } else { 0 };
        let size = align_up(shape.size, WORD).max(MIN_BLOCK);
        let (debugged, dma) = (shape.flags.intersects(CacheFlags::DEBUG), shape.flags.contains(CacheFlags::DMA));
        let header = if debugged { header::DEBUGGED } else { header::SIZED * usize::from(shape.role == Role::Kmalloc) };
        let pool = lists::DMA_POOL * usize::from(dma) + lists::DEBUG_POOL * usize::from(debugged);
        (before + size <= P::PAGE_SIZE << MAX_ORDER)
            .then(|| (Cache { header, pool, live: 0.into(), pages: 0.into() }, size))
    }

    #[inline(always)]
    fn try_alloc<P: Platform>(cache: &KmemCache<P, Self>, size: usize, align: usize) -> Option<usize> {
        cache.alloc_from_first_page(size, align)
    }

    #[inline(always)]
    fn refill<P: Platform>(cache: &KmemCache<P, Self>, size: usize, align: usize, _: AllocFlags) -> Option<usize> {
        cache.alloc_from::<false>(size, align, Source { node: cache.heap.local_node(), reserve: false })
    }

    fn alloc<P: Platform>(
        cache: &KmemCache<P, Self>,
        size: usize,
        align: usize,
        _: AllocFlags,
        source: Source,
    ) -> Option<usize> {
        let slot = cache.alloc_from::<true>(size, align, source)?;
        // SAFETY: the slot is new. If the constructor panics, it goes back.
        unsafe {
            let undo = Undo(|| _ = cache.free_block::<true>(slot));
            cache.construct(slot, 1);
            core::mem::forget(undo);
        }
        Some(slot)
    }

    #[inline(always)]
    unsafe fn try_free<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> bool {
        // SAFETY: the caller's promise. Only a debugged cache finds bugs.
        unsafe { cache.free_block::<false>(slot) }.is_ok()
    }

    unsafe fn free<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) {
        // SAFETY: the caller's promise.
        unsafe { _ = Self::free_with_care(cache, slot) }
    }

    unsafe fn free_with_care<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> Result<(), BugKind> {
        // SAFETY: the caller's promise.
        unsafe {
            cache.destruct(slot, 1);
            cache.free_block::<true>(slot)
        }
    }

    unsafe fn measure<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> (Range<usize>, usize) {
        let header = cache.backend.header;
        // SAFETY: the caller's promise.
        let bytes = unsafe { cache.block_size(slot, header) };
        (slot - header..slot - header + bytes, if header == 0 { cache.object_size() } else { bytes - header })
    }

    fn count<P: Platform>(cache: &KmemCache<P, Self>, info: &mut CacheInfo) {
        (info.active_objects, info.pages) = (cache.backend.live.get(), cache.backend.pages.get());
        info.total_objects = info.active_objects;
        if cache.role == Role::Kmalloc {
            (info.size, info.pages_per_slab, info.slabs, info.active_slabs) = (0, 1, info.pages, info.pages);
        }
    }

    fn show<P: Platform>(cache: &KmemCache<P, Self>, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "\nactive_objs={} pages={}", cache.backend.live.get(), cache.backend.pages.get())?;
        let lengths: [_; 4] = cache
            .heap
            .locked(&cache.heap.backend, |lists| core::array::from_fn(|n| lists.by_tag[cache.backend.pool + n].len()));
        lists::LIST_NAMES.iter().zip(lengths).try_for_each(|(name, length)| write!(f, " pages_{name}={length}"))
    }

    fn describe_slab<P: Platform>(cache: &KmemCache<P, Self>, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "an object has {} bytes of header; a free block starts with its size and link", cache.backend.header)
    }

    fn validate<P: Platform>(cache: &KmemCache<P, Self>, _: Reach) -> Result<(), Fault> {
        if cache.backend.pages.get() > 0 { cache.check() } else { Ok(()) }
    }

    fn locate<P: Platform>(owner: &KmemCache<P, Self>, address: usize) -> Option<(usize, usize)> {
        owner.slot_at(address)
    }

    fn visit_slabs<P: Platform>(cache: &KmemCache<P, Self>, _: Reach, visit: Visitor<P, SlabView>) {
        cache.visit_slabs(visit);
    }

    fn visit_free<P: Platform>(cache: &KmemCache<P, Self>, _: Reach, visit: Visitor<P, FreeView>) {
        if cache.role == Role::Kmalloc {
            cache.visit_free(visit);
        }
    }

    fn visit_slots<P: Platform>(cache: &KmemCache<P, Self>, _: Reach, visit: Visitor<P, usize>) {
        cache.visit_slots(visit);
    }
}
