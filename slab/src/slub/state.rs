//! A slab's free list, counts and frozen flag, in one word that one compare-and-swap changes.

use core::sync::atomic::Ordering::{AcqRel, Acquire};

use crate::page::Page;

/// No slab holds more.
pub(super) const MAX_OBJECTS: usize = (1 << 15) - 1;

const HEAD: u64 = u32::MAX as u64;
const INUSE_SHIFT: u32 = 32;
const OBJECTS_SHIFT: u32 = 48;
const FROZEN: u64 = 1 << 63;

/// ```text
///  63     62..48    46..32   31..0
/// frozen  objects   inuse    1 + the first free slot's offset in the slab, or 0
/// ```
///
/// `inuse` counts the objects that are not on this list, so those on a CPU's list too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct State(u64);

impl State {
    /// A slab whose objects are all on a list that starts at offset `head`.
    #[inline(always)]
    pub(super) fn fresh(objects: usize, head: usize) -> Self {
        Self(((objects as u64) << OBJECTS_SHIFT) + head as u64 + 1)
    }

    /// Whoever put an object on the list wrote its link first, and this acquires that.
    #[inline(always)]
    pub(super) fn of(slab: &Page) -> Self {
        Self(slab.freelist.load(Acquire))
    }

    /// Sets the state of a slab that nobody else knows of.
    #[inline(always)]
    pub(super) fn install(self, slab: &Page) {
        crate::sync::Relaxed::set(&slab.freelist, self.0);
    }

    /// Replaces this state with `new`, unless the slab has another by now. It releases
    /// the links and objects that go on the list, and acquires those that come off it.
    #[inline(always)]
    pub(super) fn swap(self, slab: &Page, new: Self) -> bool {
        slab.freelist.compare_exchange(self.0, new.0, AcqRel, Acquire).is_ok()
    }

    /// Changes a slab's state by `f`, and returns the old one and the new.
    #[inline(always)]
    pub(super) fn update(slab: &Page, mut f: impl FnMut(Self) -> Self) -> (Self, Self) {
        loop {
            let old = Self::of(slab);
            let new = f(old);
            if old.swap(slab, new) {
                return (old, new);
            }
        }
    }

    /// The first free slot of the slab at `base`, or 0.
    #[inline(always)]
    pub(super) fn head(self, base: usize) -> usize {
        if self.is_full() { 0 } else { base + (self.0 & HEAD) as usize - 1 }
    }

    #[inline(always)]
    pub(super) fn is_full(self) -> bool {
        self.0 & HEAD == 0
    }

    #[inline(always)]
    pub(super) fn inuse(self) -> usize {
        (self.0 >> INUSE_SHIFT) as usize & MAX_OBJECTS
    }

    #[inline(always)]
    pub(super) fn objects(self) -> usize {
        (self.0 >> OBJECTS_SHIFT) as usize & MAX_OBJECTS
    }

    #[inline(always)]
    pub(super) fn free(self) -> usize {
        self.objects().saturating_sub(self.inuse())
    }

    /// Whether a CPU owns the slab. Only the owner takes objects from it, or puts it on a list.
    #[inline(always)]
    pub(super) fn is_frozen(self) -> bool {
        self.0 & FROZEN != 0
    }

    /// Whether one more free object leaves the slab on the list that it is on, or with its owner.
    #[inline(always)]
    pub(super) fn stays_when_pushed(self) -> bool {
        self.is_frozen() || !self.is_full() && self.inuse() > 1
    }

    #[inline(always)]
    pub(super) fn frozen(self, frozen: bool) -> Self {
        Self(if frozen { self.0 | FROZEN } else { self.0 & !FROZEN })
    }

    /// With `count` more objects on the list, of which the one at offset `head` is first.
    #[inline(always)]
    pub(super) fn pushed(self, head: usize, count: usize) -> Self {
        Self((self.0 & !HEAD).wrapping_sub((count as u64) << INUSE_SHIFT) | (head as u64 + 1))
    }

    /// With the first object gone, and the one at offset `next` first, if there is one.
    #[inline(always)]
    pub(super) fn popped(self, next: Option<usize>) -> Self {
        next.map_or(self.emptied(), |next| Self((self.0 & !HEAD) + (1 << INUSE_SHIFT) + next as u64 + 1))
    }

    /// With the whole list gone.
    #[inline(always)]
    pub(super) fn emptied(self) -> Self {
        Self(self.0 >> OBJECTS_SHIFT << OBJECTS_SHIFT | (self.objects() as u64) << INUSE_SHIFT)
    }
}
