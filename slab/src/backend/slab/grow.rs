//! Making slabs and releasing them, with no lock held and interrupts as the caller had them.

use core::{alloc, mem};

use super::SlabCache;
use super::geometry::Layout;
use super::page::{FreeList, SlabPage};
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::{Context, EmptySlabs, Sink};
use crate::backend::contract::Attempt;
use crate::backend::equal_slots::EqualSlots;
use crate::backend::hooks::Hooks;
use crate::raw::cell::OnDrop;
use crate::raw::list::Unlisted;
use crate::raw::memory::OwnBlock;
use crate::raw::page::View;

impl<P: Platform> SlabCache<P> {
    /// Takes pages, and gives them a colour, a free list and constructed objects.
    #[doc(alias("cache_grow", "cache_grow_begin"))]
    #[inline(always)]
    pub(super) fn grow(
        &self,
        cx: Context<P, impl Sink>,
        attempt: Attempt,
        colour: usize,
    ) -> Option<Unlisted<SlabPage>> {
        let geometry = &self.geometry;
        let slab = cx.new_slab::<SlabPage>(geometry.gfporder, attempt.source)?;
        // SAFETY: until it is returned, the slab is ours alone.
        let give_back = OnDrop(|| unsafe { cx.machine().give_slab(&*slab) });
        let off_slab = if geometry.layout == Layout::OffSlab { self.alloc_freelist(cx, attempt)? } else { 0 };
        // SAFETY: the list is new, and the slab is not returned if this runs.
        let free_list = OnDrop(|| unsafe { Self::free_freelist(cx, off_slab) });
        let random = cx.has(Hooks::HARDEN).then(|| &cx.machine().random);
        // SAFETY: the slab is new and of this geometry, whose colours leave room for every slot.
        unsafe {
            slab.set_first_slot(slab.first_slot() + colour * geometry.colour_off);
            FreeList::<P>::init(&slab, geometry, off_slab, random);
            cx.prepare(self.row(&*slab));
        }
        mem::forget((give_back, free_list));
        cx.note(Event::Grew { order: geometry.gfporder, node: attempt.source.node.number(), colour: Some(colour) });
        Some(slab)
    }

    /// Reclaim, if there is to be any, is up to the request that this one is part of.
    #[doc(alias = "alloc_slabmgmt")]
    #[cold]
    fn alloc_freelist(&self, cx: Context<P, impl Sink>, Attempt { flags, source }: Attempt) -> Option<usize> {
        let layout = alloc::Layout::array::<u8>(self.geometry.freelist_size).ok()?;
        let flags = if source.is_reserve() { flags - AllocFlags::KERNEL } else { AllocFlags::NOWAIT };
        cx.kmalloc().alloc_own(layout, flags, Some(source.node.number())).map(OwnBlock::into_address).ok()
    }

    /// # Safety
    /// The address is 0, or came from [`alloc_freelist`](Self::alloc_freelist) and is no longer used.
    #[inline(always)]
    unsafe fn free_freelist(cx: Context<P, impl Sink>, address: usize) {
        // SAFETY: `alloc_freelist` had the block from kmalloc.
        if let Some(block) = unsafe { OwnBlock::new(address) } {
            cx.kmalloc().free_own(block);
        }
    }

    #[doc(alias = "slabs_destroy")]
    #[inline(always)]
    pub(super) fn release_slabs(&self, cx: Context<P, impl Sink>, mut empty: EmptySlabs<SlabPage>) {
        while let Some(slab) = empty.pop() {
            let off_slab = if self.geometry.layout == Layout::OffSlab { slab.freelist() } else { 0 };
            let slots = self.row(&*slab);
            // SAFETY: `grow` prepared those slots, and made that list for this slab alone.
            unsafe {
                cx.release(slab, slots);
                Self::free_freelist(cx, off_slab);
            }
        }
    }
}
