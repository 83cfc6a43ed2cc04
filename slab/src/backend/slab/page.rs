//! One slab, and its free list.
//!
//! The list is an array of `num` indices, of which those from `active` on are the free objects, the
//! next to be handed out first. In the `objfreelist` layout it lives in the free object that will be
//! handed out last, and a full slab has none.

use core::marker::PhantomData;
use core::ops::Deref;

use super::geometry::{Geometry, Layout, MAX_OBJECTS, index_width_and_most};
use crate::api::platform::Platform;
use crate::raw::cell::PlainAccess;
use crate::raw::list::{Held, Unlisted};
use crate::raw::memory::{RawCell, cells_at};
use crate::raw::own_block::OwnBlock;
use crate::raw::page::{View, page_view};
use crate::raw::random::Random;
use crate::raw::slab::{CountsSlots, NewSlab};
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

/// This module's [permit](View::Permit) to make a [`SlabPage`].
pub(crate) struct Permit(());

// SAFETY: its two fields are written only through a `NewSlab` or an `Unlisted` slab.
unsafe impl View for SlabPage {
    type Permit = Permit;
}

impl SlabPage {
    #[inline]
    pub(super) fn active(&self) -> usize {
        self.active.get() as usize
    }

    #[inline]
    pub(super) fn freelist(&self) -> usize {
        self.freelist.get() as usize
    }
}

// SAFETY: only `FreeList::init` makes a permit, and `active` counts every slot that is not on the free list.
unsafe impl CountsSlots for SlabPage {
    #[inline]
    fn is_empty(&self) -> bool {
        self.active() == 0
    }
}

/// The entries of a free list: objects' indices, in one byte each or in two.
struct Indices<'a, P>(&'a [RawCell<u8>], PhantomData<P>);

impl<'a, P: Platform> Indices<'a, P> {
    const WIDTH: usize = index_width_and_most(P::PAGE_SIZE).0;

    #[inline(always)]
    fn index_in(entry: &[RawCell<u8>]) -> usize {
        if Self::WIDTH == 1 {
            entry[0].get().into()
        } else {
            u16::from_ne_bytes([entry[0].get(), entry[1].get()]).into()
        }
    }

    #[inline]
    fn into_iter(self) -> impl ExactSizeIterator<Item = usize> + use<'a, P> {
        self.0.chunks_exact(Self::WIDTH).map(Self::index_in)
    }

    /// The first `count` entries, and the rest.
    #[inline]
    fn split_at(&self, count: usize) -> (Self, Self) {
        let (first, rest) = self.0.split_at(count * Self::WIDTH);
        (Self(first, PhantomData), Self(rest, PhantomData))
    }

    fn get(&self, n: usize) -> usize {
        Self::index_in(&self.0[n * Self::WIDTH..])
    }

    #[inline(always)]
    fn set(&self, n: usize, index: usize) {
        let bytes = if Self::WIDTH == 1 { [index as u8, 0] } else { (index as u16).to_ne_bytes() };
        (0..Self::WIDTH).for_each(|k| self.0[n * Self::WIDTH + k].set(bytes[k]));
    }
}

/// A slab's free list, to be looked at.
///
/// Invariant: the slab has this geometry. Unless it is full, its `freelist` is the address of `num` indices.
pub(super) struct FreeList<'a, P> {
    slab: &'a SlabPage,
    geometry: &'a Geometry,
    _platform: PhantomData<P>,
}

impl<'a, P: Platform> FreeList<'a, P> {
    /// The list of one of this cache's slabs.
    #[inline]
    pub(super) fn of(slab: Held<'a, SlabPage>, geometry: &'a Geometry) -> Self {
        Self { slab: slab.get(), geometry, _platform: PhantomData }
    }

    #[inline]
    fn entries(&self) -> Indices<'a, P> {
        // SAFETY: by the invariant they are there. A full slab may have no list, but then none is used.
        Indices(unsafe { cells_at(self.slab.freelist(), self.geometry.num * Indices::<P>::WIDTH) }, PhantomData)
    }

    /// The indices of the free objects, the next to be handed out first.
    #[inline]
    fn free_indices(&self) -> impl ExactSizeIterator<Item = usize> + use<'a, P> {
        let (_, free) = self.entries().split_at(self.slab.active());
        free.into_iter()
    }

    /// The addresses of the free objects.
    pub(super) fn addresses(&self) -> impl Iterator<Item = usize> {
        self.free_indices().map(|index| self.slab.first_slot() + index * self.geometry.size)
    }

    /// Whether each index is of an object, and none comes twice.
    pub(super) fn is_sound(&self) -> bool {
        let mut seen = [0u64; MAX_OBJECTS / 64];
        let mut is_new = |index: usize| {
            seen[index / 64] ^= 1 << (index % 64);
            seen[index / 64] & 1 << (index % 64) != 0
        };
        let num = self.geometry.num;
        self.slab.active() <= num && self.free_indices().all(|index| index < num && is_new(index))
    }

    /// Lists every object of a new slab as free: in order, or shuffled by `random`. If the list is to
    /// be off the slab, `off_slab` is the block for it, which the slab keeps.
    #[inline(always)]
    pub(super) fn init(
        mut slab: NewSlab<P, SlabPage>,
        geometry: &Geometry,
        off_slab: Option<OwnBlock>,
        random: Option<&Random>,
    ) -> Unlisted<SlabPage> {
        let Geometry { num, size, layout, freelist_size, .. } = *geometry;
        let first = slab.slots(geometry).row().first;
        let last = random.map_or(num - 1, |random| random.below(num));
        let list = match (layout, off_slab) {
            (Layout::ObjFreelist, _) => first + last * size,
            (Layout::OnSlab, _) => slab.base::<P>() + slab.bytes::<P>() - freelist_size,
            (Layout::OffSlab, Some(block)) if block.size() >= freelist_size => block.into_address(),
            (Layout::OffSlab, _) => unreachable!("an off-slab list needs a block"),
        };
        slab.freelist.set(list as u64);
        slab.active.set(0);
        let list = FreeList::<P> { slab: &slab, geometry, _platform: PhantomData }.entries();
        (0..num).for_each(|n| list.set(n, n));
        if let Some(random) = random {
            for n in (1..num).rev() {
                let other = if n == num - 1 { last } else { random.below(n + 1) };
                let ours = list.get(n);
                list.set(n, list.get(other));
                list.set(other, ours);
            }
        }
        slab.keep(Permit(()))
    }
}

/// The free list of a slab that is off its node's lists, and so can change its count.
pub(super) struct OwnFreeList<'a, P>(FreeList<'a, P>);

impl<'a, P: Platform> OwnFreeList<'a, P> {
    #[inline]
    pub(super) fn of(slab: &'a Unlisted<SlabPage>, geometry: &'a Geometry) -> Self {
        Self(FreeList::of(slab.held(), geometry))
    }

    /// Takes as many objects as the slab has and the room holds, and returns that number.
    #[doc(alias("slab_get_obj", "alloc_block"))]
    #[inline(always)]
    pub(super) fn take(&self, room: &mut Room) -> usize {
        let first = self.slab.first_slot();
        let size = self.geometry.size;
        let indices = self.free_indices();
        let count = indices.len().min(room.left());
        let left = indices.len() - count;
        self.slab.active.set((self.geometry.num - left) as u32);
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
            slots.peek().inspect(|slot| self.slab.freelist.set(slot.address() as u64));
        }
        let (vacant, _) = self.entries().split_at(before);
        let mut active = before;
        // No more than were out, even if an object has been freed twice.
        while active > 0
            && let Some(slot) = slots.next_if(is_ours)
        {
            active -= 1;
            vacant.set(active, geometry.index(slot.address() - first));
        }
        self.slab.active.set(active as u32);
        before - active
    }

    /// Gives up the objects on a damaged list, and returns their number.
    pub(super) fn abandon(&self) -> usize {
        let lost = self.geometry.num.saturating_sub(self.slab.active());
        self.slab.active.set(self.geometry.num as u32);
        lost
    }
}

impl<'a, P> Deref for OwnFreeList<'a, P> {
    type Target = FreeList<'a, P>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
