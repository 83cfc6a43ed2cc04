//! SLOB: first fit in pages that every cache shares, for the smallest machines.
//!
//! ```text
//!  small  (under 256 B) ── page ── page      │ used │ free ─┼─ used ─┼─► free │ used │
//!  medium (under 1 KiB) ── page
//!  large  (the rest)    ── page ── page      a list turns, so that the last page to fit is first
//! ```
//!
//! A cache is only a size, an alignment and a constructor, which runs at every allocation. An
//! object of about a page or more has pages to itself, and an empty page goes back at once.
//!
//! Sizes are rounded up to a [`UNIT`] of 2 bytes, but every block starts on a word of 8. The 2, 4 or 6
//! bytes from a block's end to the next word are a *scrap*: free, but of no use until that block is
//! freed. Linux links scraps into the page's free list, and steps over them in every search. Here a page
//! only counts them, which is enough for their one effect: a page with a scrap is not full, and so
//! keeps its place on its list.
//!
//! The lists make a *pool*, which has one lock. There is a shared pool for each zone, whose pages
//! belong to the caches `kmalloc` and `dma-kmalloc`. A checked cache has a pool of its own, and a
//! [`ledger`] for each page. Nothing is kept for each CPU, and pages are taken and given back with
//! no lock held.
//!
//! Read [`ladder`] first: it has an allocation and a free, each from top to bottom.

mod blocks;
mod bounds;
mod find;
mod header;
mod inspect;
mod kind;
mod ladder;
mod ledger;
mod pool;
mod want;

use core::ops::ControlFlow;
use core::sync::atomic::AtomicUsize;

use self::header::HEADER;
use self::pool::{LockedPool, Pool};
use super::classes::{Class, SizeClasses};
use super::context::Context;
use super::contract::{Allocate, FindSlots, Tend, Upkeep};
use super::hooks::Hooks;
use super::setup::{Boot, BootArea, Design, Facts, HeapState, OnSlabClass, Parts, Plan, Role, Setup, Shape};
use crate::api::error::Error;
use crate::api::flags::CacheFlags;
use crate::api::info::{CacheInfo, SlabState};
use crate::api::platform::{MAX_ORDER, Platform};
use crate::api::spec::Name;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{Abandoned, Cpu, Unused};
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;
use crate::raw::memory::align_up;
use crate::raw::per_cpu::PerCpu;
use crate::raw::per_node::PerNode;
use crate::raw::slot::Slot;

/// What sizes are rounded up to.
#[doc(alias = "SLOB_UNIT")]
const UNIT: usize = 2;

/// Blocks lie end to end, so a checked one has this much more in front. A neighbour's small
/// overflow then leaves its header whole.
const SPACER: usize = 16;

/// Linux's SLOB: the least memory, and the least speed.
pub enum Slob {}

/// The shared pools: the normal one, and that for DMA.
type Pools = [Lock<Pool>; 2];

impl<P> HeapState<P> for Pools {}

impl Design for Slob {
    const KEY: &'static str = "slob";
    #[allow(clippy::declare_interior_mutable_const, reason = "each heap is meant to get a copy")]
    const SHARED: Pools = [const { Lock::new(Pool::new(None)) }; 2];

    type Shared = Pools;
    type BootArea = BootArea<0x800>;
    type Cache<P: Platform> = SlobCache<P>;
}

/// What a cache's blocks have besides the object.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    /// The size of a named cache's blocks.
    size: usize,
    /// How many bytes of a block come before its slot: a header, or none.
    header: usize,
    /// How many come before the object, and how many there are besides it, up to a whole unit.
    lead: usize,
    overhead: usize,
    dma: bool,
    /// Whether the cache is kmalloc's, whose blocks have no one size.
    is_kmalloc: bool,
}

/// SLOB's part of a cache.
#[repr(C)]
pub(crate) struct SlobCache<P> {
    geometry: Geometry,
    /// The shared pool of the cache's zone.
    shared: &'static Lock<Pool>,
    // These two change under the lock of the pool that the cache's objects are in.
    live: AtomicUsize,
    /// How many pages its objects have to themselves.
    whole_pages: AtomicUsize,
    /// The pool of a checked cache.
    own: Lock<Pool>,
    nodes: PerNode<()>,
    cpus: PerCpu<P, ()>,
}

impl<P: Platform> SlobCache<P> {
    /// Locks the pool that the cache's objects are in.
    #[inline(always)]
    fn lock<'a>(&'a self, cx: Context<P>, cpu: Cpu<'a, P>) -> LockedPool<'a, P> {
        self.lock_pool(cx, cpu, cx.has(Hooks::CHECKED))
    }
}

/// kmalloc has one class, for all that is less than a page with its header.
pub(crate) struct OneClass {
    /// The room in a block that fills its page. A request for just so much is a large block.
    max: usize,
}

impl SizeClasses for OneClass {
    #[inline]
    fn class_of(&self, size: usize) -> Option<usize> {
        (1..self.max).contains(&size).then_some(0)
    }

    fn initial(&self) -> &'static [usize] {
        &[0]
    }

    fn smallest_in(&self, _: usize, _: usize) -> usize {
        1
    }

    fn describe(&self, _: usize) -> Class {
        Class { name: Name::kmalloc(), size: self.max, align: 0, flags: CacheFlags::empty() }
    }
}

impl<P: Platform> Setup<P> for SlobCache<P> {
    const FACTS: Facts =
        Facts { title: "SLOB", can_poison: false, can_harden: false, can_merge: false, ..Facts::USUAL };
    const CLASSES: &'static OneClass = &OneClass { max: P::PAGE_SIZE - HEADER };

    type Shared = Pools;
    type Classes = OneClass;
    type Geometry = Geometry;
    type PerCpu = ();
    type Node = ();

    fn bootstrap(boot: &impl Boot) -> Result<(), Error> {
        boot.create_descriptor_cache()?;
        boot.create_static_class(0)?;
        boot.create_classes()?;
        boot.advance(SlabState::Up, format_args!("kmem_cache and kmalloc work, from static descriptors"));
        Ok(())
    }

    /// SLOB can align the object itself, wherever in the slot it is.
    fn obj_offset(front: usize, _: usize) -> usize {
        SPACER + front
    }

    fn plan(_: &Machine<P>, shape: Shape, _: OnSlabClass) -> Option<(Plan, Geometry)> {
        let size = align_up(shape.size, UNIT);
        let is_kmalloc = shape.role == Role::Kmalloc;
        // A ledger knows the size of a checked block.
        let header = if is_kmalloc && !shape.is_checked() { HEADER } else { 0 };
        let (before, after) = shape.guards;
        let dma = shape.flags.contains(CacheFlags::DMA);
        let overhead = header + before + after + (size - shape.size);
        let geometry = Geometry { size, header, lead: header + before, overhead, dma, is_kmalloc };
        let hooks = if shape.constructed { Hooks::CONSTRUCT } else { Hooks::empty() };
        // With guards in front, a block may start a whole alignment into its pages.
        let skipped = if shape.is_checked() { shape.align } else { 0 };
        let plan = Plan { size, align: shape.align, hooks, is_off_slab: false };
        (skipped + size <= P::PAGE_SIZE << MAX_ORDER).then_some((plan, geometry))
    }

    fn new(geometry: Geometry, parts: Parts<P, Self>) -> Self {
        Self {
            geometry,
            shared: &parts.shared[usize::from(geometry.dma)],
            live: AtomicUsize::new(0),
            whole_pages: AtomicUsize::new(0),
            own: Lock::new(Pool::new(None)),
            nodes: parts.nodes,
            cpus: parts.cpus,
        }
    }

    fn per_cpu(&self) -> &PerCpu<P, ()> {
        &self.cpus
    }

    fn per_node(&self) -> &PerNode<()> {
        &self.nodes
    }
}

impl<P: Platform> Tend<P> for SlobCache<P> {}

impl<P: Platform> Upkeep<P> for SlobCache<P> {
    fn open(&self, cx: Context<P>, _: Unused) {
        let start = |pool| cx.locked(pool, |pool| *pool = Pool::new(Some(cx.owner())));
        start(&self.own);
        if self.geometry.is_kmalloc {
            start(self.shared);
        }
    }

    fn discard(&self, cx: Context<P>, _: Abandoned) {
        loop {
            let mut first = None;
            self.visit_slots(cx, None, &mut |_, slot| {
                first = Some(slot);
                ControlFlow::Break(())
            });
            let Some(slot) = first else { return };
            // SAFETY: in an `Abandoned` cache the slot is not live, so it has been set aside and is nobody's.
            _ = self.try_free(cx, unsafe { Slot::new(slot) });
        }
    }

    fn pages(&self, cx: Context<P>) -> usize {
        let mut pages = self.whole_pages.get();
        self.each_owned_pool(cx, |pool| pages += pool.pages());
        pages
    }

    fn count(&self, cx: Context<P>, info: &mut CacheInfo) {
        info.active_objects = self.live.get();
        info.total_objects = info.active_objects;

        if self.geometry.is_kmalloc {
            info.size = 0;
            info.pages_per_slab = 1;
            info.slabs = self.pages(cx);
            info.active_slabs = info.slabs;
        }
    }
}
