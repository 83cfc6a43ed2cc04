//! Allocation when the CPU's array is empty, from the cheapest source down.

use core::alloc::Layout as Bytes;
use core::mem;

use super::Slab;
use super::array::ArrayCache;
use super::freelist::FreeList;
use super::geometry::Layout;
use super::node::Lists;
use crate::cache::hook;
use crate::debug::Origin;
use crate::event::Event;
use crate::list::Doomed;
use crate::page::{Page, Source};
use crate::sync::{Cpu, Relaxed, Undo};
use crate::{AllocFlags, KmemCache, Platform};

/// A refill of an array that has seen no recent use takes at most this many objects.
const BATCHREFILL_LIMIT: usize = 16;

/// What a look at a node's stock came to.
enum Look {
    Found(usize),
    /// The cache must grow, by a slab of this colour.
    Grow(usize),
}

impl<P: Platform> KmemCache<P, Slab> {
    #[doc(alias("cache_alloc_refill", "____cache_alloc_node"))]
    #[inline(always)]
    pub(super) fn alloc_from<const CARE: bool>(&self, flags: AllocFlags, source: Source) -> Option<usize> {
        let (colour, wanted) = match self.heap.masked(
            #[inline(always)]
            |cpu| self.look::<CARE>(cpu, source),
        ) {
            (Look::Found(slot), _) => return Some(slot),
            (Look::Grow(colour), wanted) => (colour, wanted),
        };
        // Interrupts are on while the slab is made, so afterwards this may be another CPU, and
        // its array need not be empty.
        let slab = self.grow::<CARE>(flags, source, colour)?;
        self.heap.masked(
            #[inline(always)]
            |cpu| {
                let lists = &mut *self.node(source.node).list_lock.lock(cpu);
                if source.reserve {
                    self.count_special(true);
                    lists.reserve.push_front(slab);
                    return self.take_reserved(lists);
                }
                if CARE {
                    self.end_pressure(lists);
                }
                lists.free_objects += self.backend.geometry.num;
                let array = self.cpu(cpu);
                if CARE && self.heap.home(cpu) != source.node {
                    return self.take_one(source.node, |slot| {
                        self.note_taken::<CARE>(self.draw_on::<CARE>(lists, slab, slot))
                    });
                }
                if array.avail() > 0 {
                    lists.slabs_free.push_back(slab);
                } else {
                    array.extend(
                        wanted,
                        #[inline(always)]
                        |slots| self.note_taken::<CARE>(self.draw_on::<CARE>(lists, slab, slots)),
                    );
                }
                array.pop()
            },
        )
    }

    /// Looks for an object without growing. Also returns how many a refill wants.
    #[inline(always)]
    fn look<const CARE: bool>(&self, cpu: Cpu<P>, source: Source) -> (Look, usize) {
        let (array, local) = (self.cpu(cpu), !CARE || self.heap.home(cpu) == source.node && !source.reserve);
        if local {
            if let Some(slot) = array.pop() {
                self.note_if::<CARE>(Event::AllocHit { cpu: cpu.id(), stock: "array" });
                return (Look::Found(slot), 0);
            }
            self.note_if::<CARE>(Event::AllocMiss { cpu: cpu.id(), stock: "array" });
        }
        let batchcount = array.batchcount.get();
        let wanted = if array.touched.get() { batchcount } else { batchcount.min(BATCHREFILL_LIMIT) };
        let lists = &mut *self.node(source.node).list_lock.lock(cpu);
        let slot = if local {
            self.refill::<CARE>(lists, array, wanted)
        } else if source.reserve {
            self.take_reserved(lists)
        } else {
            self.take_one(source.node, |slot| self.take_from_lists::<CARE>(lists, slot))
        };
        (slot.map_or_else(|| Look::Grow(self.next_colour(lists)), Look::Found), wanted)
    }

    #[inline(always)]
    fn refill<const CARE: bool>(&self, lists: &mut Lists, array: &ArrayCache, wanted: usize) -> Option<usize> {
        if lists.shared.avail() > 0 {
            lists.shared.touched.set(true);
            self.note_if::<CARE>(Event::FromShared { count: array.take_from(&lists.shared, wanted) });
        } else {
            if lists.shared.limit() > 0 {
                self.note_if::<CARE>(Event::Phrase("shared array empty"));
            }
            array.extend(
                wanted,
                #[inline(always)]
                |slots| self.take_from_lists::<CARE>(lists, slots),
            );
        }
        array.pop()
    }

    /// Gets one object of another node from `take`, for no array.
    fn take_one(&self, node: usize, take: impl FnOnce(&mut [usize]) -> usize) -> Option<usize> {
        let mut slot = [0];
        (take(&mut slot) > 0).then_some(slot[0]).inspect(|_| self.note(Event::RemoteAlloc { node }))
    }

    #[inline(always)]
    fn note_taken<const CARE: bool>(&self, count: usize) -> usize {
        self.note_if::<CARE>(Event::FromSlabs { count });
        count
    }

    #[inline(always)]
    fn next_colour(&self, lists: &mut Lists) -> usize {
        lists.colour_next =
            if lists.colour_next + 1 < self.backend.geometry.colour { lists.colour_next + 1 } else { 0 };
        lists.colour_next
    }

    #[cold]
    fn take_reserved(&self, lists: &mut Lists) -> Option<usize> {
        let (slab, mut slot) = (lists.reserve.pop_front()?, [0]);
        let taken = self.note_taken::<true>(self.take_from_slab::<true>(lists, slab, &mut slot));
        if slab.active.get() as usize == self.backend.geometry.num {
            lists.reserve.push_back(slab)
        } else {
            lists.reserve.push_front(slab)
        }
        (taken > 0).then_some(slot[0])
    }

    /// An ordinary slab could be had, so the reserve's slabs become ordinary too.
    #[inline(always)]
    fn end_pressure(&self, lists: &mut Lists) {
        while let Some(slab) = lists.reserve.pop_front() {
            let (active, num) = (slab.active.get() as usize, self.backend.geometry.num);
            slab.reserve.set(false);
            lists.list_for(active, num).push_back(slab);
            lists.free_objects += num - active;
            self.count_special(false);
        }
    }

    /// Makes a slab, with no lock held and interrupts as the caller had them.
    #[doc(alias("cache_grow", "cache_grow_begin", "alloc_slabmgmt"))]
    #[inline(always)]
    fn grow<const CARE: bool>(&self, flags: AllocFlags, source: Source, colour: usize) -> Option<&'static Page> {
        let geometry = &self.backend.geometry;
        let (slab, base) = self.new_slab(geometry.gfporder, source)?;
        let first = base + colour * geometry.colour_off;
        slab.s_mem.set(first);
        slab.freelist.set(0);
        // SAFETY: until it is returned, the slab is ours alone.
        unsafe {
            let undo = Undo(|| self.free_bare_slab(slab));
            let off_slab = if geometry.layout == Layout::OffSlab { self.alloc_freelist(flags, source)? } else { 0 };
            let random = (CARE && self.has(hook::HARDEN)).then_some(&self.heap.random);
            FreeList::<P>::of(slab, geometry).init(off_slab, random);
            if CARE {
                self.add_guards(first, geometry.num, self.object_size());
            }
            self.construct(first, geometry.num);
            mem::forget(undo);
        }
        self.note_if::<CARE>(Event::Grew { order: geometry.gfporder, node: source.node, colour: Some(colour) });
        Some(slab)
    }

    /// Reclaim, if there is to be any, is up to the request that this one is part of.
    #[cold]
    fn alloc_freelist(&self, flags: AllocFlags, source: Source) -> Option<usize> {
        let layout = Bytes::array::<u8>(self.backend.geometry.freelist_size).ok()?;
        let flags = if source.reserve { flags - AllocFlags::KERNEL } else { AllocFlags::NOWAIT };
        self.heap.alloc_metadata(layout, flags, Some(source.node)).ok()
    }

    /// Releases slabs that have been taken off their lists, with no lock held.
    #[doc(alias = "slabs_destroy")]
    #[inline(always)]
    pub(super) fn release_slabs(&self, mut doomed: Doomed) {
        while let Some(slab) = doomed.pop() {
            // SAFETY: a doomed slab is empty, and nobody else can find it.
            unsafe {
                self.destruct(slab.s_mem.get(), self.backend.geometry.num);
                self.free_bare_slab(slab);
            }
            self.note(Event::Released);
        }
    }

    /// # Safety
    /// The slab is on no list, and none of its objects is in use or constructed.
    #[inline(always)]
    unsafe fn free_bare_slab(&self, slab: &Page) {
        let freelist = slab.freelist.get() as usize;
        // SAFETY: the caller's promise. An off-slab list is from kmalloc, or null.
        unsafe {
            self.free_slab(slab);
            if self.backend.geometry.layout == Layout::OffSlab {
                self.heap.release_block(freelist, Origin::Heap);
            }
        }
    }
}
