//! A slab's free list, counts and frozen flag, in one word that one compare-and-swap changes.

#![deny(unsafe_code)]

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use crate::raw::cell::{PageWord, PlainAccess};

/// A [`State`] that any CPU may read or swap, in the two fields of a descriptor that hold it.
#[derive(Clone, Copy)]
pub(super) struct AtomicState<'a> {
    #[cfg_attr(target_pointer_width = "64", expect(dead_code, reason = "only a 32-bit machine needs it"))]
    pub(super) narrow: &'a AtomicU32,
    pub(super) wide: &'a PageWord,
}

#[cfg(target_pointer_width = "64")]
impl AtomicState<'_> {
    /// Whoever put an object on the list wrote its link first, and this acquires that.
    #[inline]
    pub(super) fn get(self) -> State {
        State(self.wide.load(Acquire))
    }

    /// Whether the first free slot is the one at this offset. It acquires nothing.
    #[inline]
    pub(super) fn is_headed_by(self, offset: usize) -> bool {
        self.wide.get() as u32 == offset as u32 + 1
    }

    /// Sets the state of a new slab: frozen, with no free object.
    #[inline]
    pub(super) fn start(self, objects: usize, _slot_size: usize) {
        self.wide.set(State::new(objects).0);
    }

    /// Replaces the state with `new`, if it is still `old`. This releases the links and objects
    /// that go on the list, and acquires those that come off it.
    #[inline]
    pub(super) fn swap(self, old: State, new: State) -> bool {
        self.wide.compare_exchange(old.0, new.0, AcqRel, Acquire).is_ok()
    }

    /// Like [`swap`](Self::swap), but it may fail even though the state is `old`. That makes it
    /// cheaper, for callers that try again or have a slower way.
    #[inline]
    pub(super) fn try_swap(self, old: State, new: State) -> bool {
        self.wide.compare_exchange_weak(old.0, new.0, AcqRel, Acquire).is_ok()
    }
}

/// The same with a compare-and-swap of 32 bits, into which the state fits once the first free slot
/// goes by its number:
///
/// ```text
///  31     30..16   15..0
/// frozen  inuse    1 + the first free slot's number, or 0
/// ```
#[cfg(not(target_pointer_width = "64"))]
impl AtomicState<'_> {
    pub(super) fn get(self) -> State {
        let narrow = self.narrow.load(Acquire);
        let head = (narrow & 0xffff).checked_sub(1).map_or(0, |n| n.wrapping_mul(self.slot_size()).wrapping_add(1));
        let inuse = u64::from(narrow >> 16) & MAX_OBJECTS as u64;
        State(self.wide.get() & !HEAD | inuse << INUSE_SHIFT | u64::from(head)).frozen(narrow >> 31 != 0)
    }

    pub(super) fn is_headed_by(self, offset: usize) -> bool {
        self.get().0 as u32 == offset as u32 + 1
    }

    pub(super) fn start(self, objects: usize, slot_size: usize) {
        self.wide.set((objects as u64) << OBJECTS_SHIFT | slot_size as u64);
        self.narrow.set(self.pack(State::new(objects)));
    }

    pub(super) fn swap(self, old: State, new: State) -> bool {
        self.narrow.compare_exchange(self.pack(old), self.pack(new), AcqRel, Acquire).is_ok()
    }

    pub(super) fn try_swap(self, old: State, new: State) -> bool {
        self.narrow.compare_exchange_weak(self.pack(old), self.pack(new), AcqRel, Acquire).is_ok()
    }

    fn slot_size(self) -> u32 {
        (self.wide.get() as u32).max(1)
    }

    fn pack(self, state: State) -> u32 {
        let head = (state.0 as u32).checked_sub(1).map_or(0, |offset| offset / self.slot_size() + 1);
        u32::from(state.is_frozen()) << 31 | (state.inuse() as u32) << 16 | head & 0xffff
    }
}

impl AtomicState<'_> {
    /// Changes the state by `f`, and returns the old one and the new.
    #[inline(always)]
    pub(super) fn update(self, mut f: impl FnMut(State) -> State) -> (State, State) {
        loop {
            let old = self.get();
            let new = f(old);
            if self.try_swap(old, new) {
                return (old, new);
            }
        }
    }
}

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
pub(crate) struct State(u64);

impl State {
    /// Frozen, with no free object.
    #[inline]
    fn new(objects: usize) -> Self {
        Self((objects as u64) << OBJECTS_SHIFT).frozen(true).emptied()
    }

    /// The first free slot of the slab at `base`, or 0.
    #[inline]
    pub(crate) fn head(self, base: usize) -> usize {
        if self.is_full() { 0 } else { base + (self.0 & HEAD) as usize - 1 }
    }

    #[inline]
    pub(crate) fn is_full(self) -> bool {
        self.0 & HEAD == 0
    }

    #[inline]
    pub(crate) fn inuse(self) -> usize {
        (self.0 >> INUSE_SHIFT) as usize & MAX_OBJECTS
    }

    #[inline]
    pub(crate) fn objects(self) -> usize {
        (self.0 >> OBJECTS_SHIFT) as usize & MAX_OBJECTS
    }

    #[inline]
    pub(crate) fn free(self) -> usize {
        self.objects().saturating_sub(self.inuse())
    }

    /// Whether a CPU owns the slab. Only the owner takes objects from it, or puts it on a list.
    #[inline]
    pub(crate) fn is_frozen(self) -> bool {
        self.0 & FROZEN != 0
    }

    /// Whether `count` more free objects leave the slab on the list that it is on, or with its owner.
    #[inline]
    pub(super) fn stays_when_pushed(self, count: usize) -> bool {
        self.is_frozen() || !self.is_full() && self.inuse() > count
    }

    #[inline]
    pub(super) fn frozen(self, frozen: bool) -> Self {
        Self(if frozen { self.0 | FROZEN } else { self.0 & !FROZEN })
    }

    /// With `count` more objects on the list, of which the one at offset `head` is first.
    #[inline]
    pub(super) fn pushed(self, head: usize, count: usize) -> Self {
        Self((self.0 & !HEAD).wrapping_sub((count as u64) << INUSE_SHIFT) | (head as u64 + 1))
    }

    /// With one object fewer on the list, which now starts at offset `head`.
    #[inline]
    pub(super) fn popped(self, head: usize) -> Self {
        Self(((self.0 & !HEAD) + (1 << INUSE_SHIFT)) | (head as u64 + 1))
    }

    /// With the whole list gone.
    #[inline]
    pub(super) fn emptied(self) -> Self {
        Self(self.0 >> OBJECTS_SHIFT << OBJECTS_SHIFT | (self.objects() as u64) << INUSE_SHIFT)
    }
}
