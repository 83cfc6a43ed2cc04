//! Making slabs and releasing them, with no lock held and interrupts as the caller had them.

use core::alloc;

use scopeguard::ScopeGuard;

use super::SlabCache;
use super::geometry::{Geometry, Layout};
use super::page::{FreeList, SlabPage};
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::contract::Attempt;
use crate::backend::hooks::Hooks;
use crate::raw::list::Unlisted;
use crate::raw::own_block::OwnBlock;
use crate::raw::slab::{EmptySlabs, SlabLayout};

// SAFETY: `grow` takes slabs of the geometry's order, and its colours leave room for every slot.
unsafe impl SlabLayout for Geometry {
    #[inline]
    fn slot_size(&self) -> usize {
        self.size
    }

    #[inline]
    fn slots_in(&self, _: u8) -> usize {
        self.num
    }
}

impl<P: Platform> SlabCache<P> {
    /// Takes pages, and gives them a colour, a free list and constructed objects.
    #[doc(alias("cache_grow", "cache_grow_begin"))]
    #[inline(always)]
    pub(super) fn grow(&self, cx: Context<P>, attempt: Attempt, colour: usize) -> Option<Unlisted<SlabPage>> {
        let geometry = &self.geometry;
        let mut slab = cx.new_slab::<SlabPage>(geometry.gfporder, attempt.source)?;
        if colour > 0 {
            slab.offset_first_slot(colour * geometry.colour_off);
        }
        let off_slab = if geometry.layout == Layout::OffSlab { Some(self.alloc_freelist(cx, attempt)?) } else { None };
        // If a constructor panics, this guard frees the list, and `slab` gives its own pages back.
        let guard = scopeguard::guard(off_slab, |list| list.into_iter().for_each(|list| cx.heap().free_own(list)));
        cx.prepare(geometry, &mut slab);
        let random = cx.has(Hooks::HARDEN).then(|| &cx.random);
        let slab = FreeList::init(slab, geometry, ScopeGuard::into_inner(guard), random);
        cx.note(Event::Grew { order: geometry.gfporder, node: attempt.source.node.number(), colour: Some(colour) });
        Some(slab)
    }

    /// Reclaim, if there is to be any, is up to the request that this one is part of.
    #[doc(alias = "alloc_slabmgmt")]
    #[cold]
    fn alloc_freelist(&self, cx: Context<P>, Attempt { flags, source, .. }: Attempt) -> Option<OwnBlock> {
        let layout = alloc::Layout::array::<u8>(self.geometry.freelist_size).ok()?;
        let flags = if source.is_reserve() { flags - AllocFlags::KERNEL } else { AllocFlags::NOWAIT };
        cx.heap().alloc_own(layout, flags, Some(source.node.number())).ok()
    }

    #[doc(alias = "slabs_destroy")]
    #[inline(always)]
    pub(super) fn release_slabs(&self, cx: Context<P>, empty: EmptySlabs<SlabPage>) {
        empty.release_each(|slab| {
            let off_slab = if self.geometry.layout == Layout::OffSlab { slab.freelist() } else { 0 };
            // SAFETY: `grow` had that list from kmalloc for this slab alone, and an empty slab does not use it.
            let list = unsafe { OwnBlock::claim(off_slab, self.geometry.freelist_size) };
            let _freed_last =
                scopeguard::guard(list, |list| list.into_iter().for_each(|list| cx.heap().free_own(list)));
            cx.release(&self.geometry, slab);
        });
    }
}
