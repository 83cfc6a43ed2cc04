//! One slab's free list.
//!
//! It is an array of `num` indices, of which those from `active` on are the free objects, the next
//! to be handed out first. In the `objfreelist` layout it lives in the free object that will be
//! handed out last, and a full slab has none.

use super::geometry::{Geometry, Layout, MAX_OBJECTS, index_limits};
use crate::Platform;
use crate::address::at;
use crate::page::Page;
use crate::random::Random;
use crate::sync::Relaxed;

/// Invariant: `slab` has this geometry, and its node's lock is held or nobody else knows of it.
pub(super) struct FreeList<'a, P> {
    slab: &'a Page,
    geometry: &'a Geometry,
    _platform: core::marker::PhantomData<P>,
}

impl<'a, P: Platform> FreeList<'a, P> {
    const WIDE: bool = index_limits(P::PAGE_SIZE).0 == 2;

    /// # Safety
    /// The invariant holds for as long as the result is used.
    #[inline(always)]
    pub(super) unsafe fn of(slab: &'a Page, geometry: &'a Geometry) -> Self {
        Self { slab, geometry, _platform: core::marker::PhantomData }
    }

    /// How many objects have left the slab.
    #[inline(always)]
    pub(super) fn active(&self) -> usize {
        self.slab.active.get() as usize
    }

    #[inline(always)]
    pub(super) fn address(&self) -> usize {
        self.slab.freelist.get() as usize
    }

    /// # Safety
    /// `list` is the slab's list, and `n` is below `num`.
    #[inline(always)]
    unsafe fn read(list: usize, n: usize) -> usize {
        // SAFETY: the caller's promise.
        unsafe { if Self::WIDE { at::<u16>(list).add(n).read().into() } else { at::<u8>(list).add(n).read().into() } }
    }

    /// # Safety
    /// As for [`read`](Self::read).
    #[inline(always)]
    unsafe fn write(list: usize, n: usize, index: usize) {
        // SAFETY: the caller's promise.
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
    /// `off_slab` is the address of memory for the list, if the layout needs that.
    #[inline(always)]
    pub(super) unsafe fn init(&self, off_slab: usize, random: Option<&Random>) {
        let Geometry { num, size, layout, freelist_size, .. } = *self.geometry;
        let last = random.map_or(num - 1, |random| random.below(num));
        let list = match layout {
            Layout::ObjFreelist => self.slab.s_mem.get() + last * size,
            Layout::OffSlab => off_slab,
            Layout::OnSlab => self.slab.base::<P>() + self.slab.slab_bytes::<P>() - freelist_size,
        };
        self.slab.freelist.set(list as u64);
        self.slab.active.set(0);
        // SAFETY: each layout leaves room for `num` indices there.
        unsafe {
            (0..num).for_each(|n| Self::write(list, n, n));
            if let Some(random) = random {
                for n in (1..num).rev() {
                    let other = if n == num - 1 { last } else { random.below(n + 1) };
                    let (ours, theirs) = (Self::read(list, n), Self::read(list, other));
                    Self::write(list, n, theirs);
                    Self::write(list, other, ours);
                }
            }
        }
    }

    /// The indices of the free objects, the next to be handed out first.
    pub(super) fn indices(&self) -> impl Iterator<Item = usize> + use<P> {
        let list = self.address();
        // SAFETY: by the invariant; a slab with a free object has a list.
        (self.active()..self.geometry.num).map(move |n| unsafe { Self::read(list, n) })
    }

    /// Takes as many objects as the slab has and `slots` holds, and returns that number.
    #[doc(alias("slab_get_obj", "alloc_block"))]
    #[inline(always)]
    pub(super) fn take(&self, slots: &mut [usize]) -> usize {
        let (first, size, active) = (self.slab.s_mem.get(), self.geometry.size, self.active());
        let count = slots.len().min(self.geometry.num - active);
        slots[..count].iter_mut().zip(self.indices()).for_each(|(slot, index)| *slot = first + index * size);
        self.slab.active.set((active + count) as u32);
        count
    }

    /// Puts back the slots at the start of `slots` that are this slab's, and returns their number.
    ///
    /// # Safety
    /// The first is this slab's. All of them are out of their slabs, and no longer in use.
    #[doc(alias = "slab_put_obj")]
    #[inline(always)]
    pub(super) unsafe fn put(&self, slots: &[usize]) -> usize {
        let (geometry, first, before) = (*self.geometry, self.slab.s_mem.get(), self.active());
        if before == geometry.num && geometry.layout == Layout::ObjFreelist {
            self.slab.freelist.set(slots[0] as u64);
        }
        let (list, span, mut active) = (self.address(), geometry.num * geometry.size, before);
        // No more than `before`, even if an object has been freed twice.
        for offset in slots[..slots.len().min(before)].iter().map(|slot| slot.wrapping_sub(first)) {
            if offset >= span {
                break;
            }
            active -= 1;
            // SAFETY: `active` is below `num`.
            unsafe { Self::write(list, active, geometry.index(offset)) };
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
        self.active() <= self.geometry.num && self.indices().all(|index| index < self.geometry.num && is_new(index))
    }

    /// Gives up the objects on a damaged list, and returns their number.
    pub(super) fn abandon(&self) -> usize {
        let lost = self.geometry.num.saturating_sub(self.active());
        self.slab.active.set(self.geometry.num as u32);
        lost
    }
}
