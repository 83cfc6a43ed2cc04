//! One slab, and its free list.
//!
//! The list is an array of `num` indices, of which those from `active` on are the free objects, the
//! next to be handed out first. In the `objfreelist` layout it lives in the free object that will be
//! handed out last, and a full slab has none.

use core::marker::PhantomData;

use super::geometry::{Geometry, Layout, MAX_OBJECTS, index_width_and_most};
use crate::api::platform::Platform;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::at;
use crate::raw::page::{View, page_view};
use crate::raw::random::Random;
use crate::raw::slot::{Room, Slot, Slots};

page_view! {
    /// The descriptor of a slab's first page.
    #[doc(alias = "struct slab")]
    SlabPage {
        /// How many objects have left the slab.
        active,
        /// The address of the free list.
        freelist,
    }
}

impl SlabPage {
    #[inline(always)]
    pub(super) fn active(&self) -> usize {
        self.active.get() as usize
    }

    #[inline(always)]
    pub(super) fn freelist(&self) -> usize {
        self.freelist.get() as usize
    }
}

/// Invariant: `slab` has this geometry, and its node's lock is held or nobody else knows of it.
/// Unless it is full, `freelist` is the address of `num` indices.
pub(super) struct FreeList<'a, P> {
    slab: &'a SlabPage,
    geometry: &'a Geometry,
    _platform: PhantomData<P>,
}

impl<'a, P: Platform> FreeList<'a, P> {
    const WIDE: bool = index_width_and_most(P::PAGE_SIZE).0 == 2;

    /// # Safety
    /// The invariant holds for as long as the result is used.
    #[inline(always)]
    pub(super) unsafe fn of(slab: &'a SlabPage, geometry: &'a Geometry) -> Self {
        Self { slab, geometry, _platform: PhantomData }
    }

    /// # Safety
    /// `list` is the slab's list, and `n` is below `num`.
    #[inline(always)]
    unsafe fn read(list: usize, n: usize) -> usize {
        // SAFETY: the list has `num` indices of that width.
        unsafe { if Self::WIDE { at::<u16>(list).add(n).read().into() } else { at::<u8>(list).add(n).read().into() } }
    }

    /// # Safety
    /// As for [`read`](Self::read).
    #[inline(always)]
    unsafe fn write(list: usize, n: usize, index: usize) {
        // SAFETY: the list has `num` indices of that width.
        unsafe {
            if Self::WIDE {
                at::<u16>(list).add(n).write(index as u16)
            } else {
                at::<u8>(list).add(n).write(index as u8)
            }
        }
    }

    /// Lists every object of a new slab as free: in order, or shuffled by `random`.
    ///
    /// # Safety
    /// The slab has this geometry, and nobody else knows of it. If the list is to be off the slab,
    /// `off_slab` is the address of memory for it.
    #[inline(always)]
    pub(super) unsafe fn init(slab: &SlabPage, geometry: &Geometry, off_slab: usize, random: Option<&Random>) {
        let Geometry { num, size, layout, freelist_size, .. } = *geometry;
        let last = random.map_or(num - 1, |random| random.below(num));
        let list = match layout {
            Layout::ObjFreelist => slab.first_slot() + last * size,
            Layout::OffSlab => off_slab,
            Layout::OnSlab => slab.base::<P>() + slab.bytes::<P>() - freelist_size,
        };
        slab.freelist.set(list as u64);
        slab.active.set(0);
        // SAFETY: each layout leaves room for `num` indices there.
        unsafe {
            (0..num).for_each(|n| Self::write(list, n, n));
            if let Some(random) = random {
                for n in (1..num).rev() {
                    let other = if n == num - 1 { last } else { random.below(n + 1) };
                    let ours = Self::read(list, n);
                    Self::write(list, n, Self::read(list, other));
                    Self::write(list, other, ours);
                }
            }
        }
    }

    /// The indices of up to `most` free objects, the next to be handed out first.
    #[inline(always)]
    fn indices(&self, most: usize) -> impl ExactSizeIterator<Item = usize> {
        let list = self.slab.freelist();
        let active = self.slab.active();
        let count = most.min(self.geometry.num - active);
        // SAFETY: these are below `num`, and by the invariant a slab that has one has a list.
        (active..active + count).map(move |n| unsafe { Self::read(list, n) })
    }

    /// The addresses of the free objects.
    pub(super) fn addresses(&self) -> impl Iterator<Item = usize> {
        self.indices(usize::MAX).map(|index| self.slab.first_slot() + index * self.geometry.size)
    }

    /// Takes as many objects as the slab has and the room holds, and returns that number.
    #[doc(alias("slab_get_obj", "alloc_block"))]
    #[inline(always)]
    pub(super) fn take(&self, room: &mut Room) -> usize {
        let first = self.slab.first_slot();
        let size = self.geometry.size;
        let indices = self.indices(room.left());
        let count = indices.len();
        self.slab.active.set((self.slab.active() + count) as u32);
        // SAFETY: the slots were free, and raising `active` has just taken them off the list.
        room.extend(indices.map(|index| unsafe { Slot::new(first + index * size) }));
        count
    }

    /// Puts back the next of `slots`, for as long as they are this slab's, and returns their number.
    #[doc(alias = "slab_put_obj")]
    #[inline(always)]
    pub(super) fn put(&self, slots: &mut Slots) -> usize {
        let geometry = *self.geometry;
        let first = self.slab.first_slot();
        let is_ours = |address: usize| address.wrapping_sub(first) < geometry.num * geometry.size;
        let before = self.slab.active();
        if before == geometry.num && geometry.layout == Layout::ObjFreelist {
            slots.peek().inspect(|&address| self.slab.freelist.set(address as u64));
        }
        let list = self.slab.freelist();
        let mut active = before;
        // No more than were out, even if an object has been freed twice.
        while active > 0
            && let Some(slot) = slots.next_if(is_ours)
        {
            active -= 1;
            // SAFETY: `active` is below `num`. If the slab had no list, its first free slot is one now.
            unsafe { Self::write(list, active, geometry.index(slot.address() - first)) };
        }
        self.slab.active.set(active as u32);
        before - active
    }

    /// Whether each index is of an object, and none comes twice.
    pub(super) fn is_sound(&self) -> bool {
        let mut seen = [0u64; MAX_OBJECTS / 64];
        let mut is_new = |index: usize| {
            seen[index / 64] ^= 1 << (index % 64);
            seen[index / 64] & 1 << (index % 64) != 0
        };
        let num = self.geometry.num;
        self.slab.active() <= num && self.indices(usize::MAX).all(|index| index < num && is_new(index))
    }

    /// Gives up the objects on a damaged list, and returns their number.
    pub(super) fn abandon(&self) -> usize {
        let lost = self.geometry.num.saturating_sub(self.slab.active());
        self.slab.active.set(self.geometry.num as u32);
        lost
    }
}
