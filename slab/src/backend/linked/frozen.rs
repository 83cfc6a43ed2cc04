//! A slab that is its holder's, with the free slots that the holder has taken out of it.

use core::ops::Deref;

use super::LinkedSlabs;
use super::page::SlubPage;
use super::state::State;
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::backend::hooks::Hooks;
use crate::raw::list::Unlisted;
use crate::raw::memory::cells_at;
use crate::raw::page::View;
use crate::raw::slab::NewSlab;
use crate::raw::slot::Slot;

/// The slab counts the slots as in use. Others may go on freeing to its own list.
///
/// Invariant: `len` slots of the slab that are the holder's are linked from `head` on. `tail` is the
/// last of them, or is 0 if that is not known, in which case the last one's link is 0.
#[must_use = "dropping a slab leaks it"]
pub(crate) struct FrozenSlab {
    slab: Unlisted<SlubPage>,
    head: usize,
    tail: usize,
    len: usize,
}

impl FrozenSlab {
    /// # Safety
    /// The invariant holds.
    pub(crate) unsafe fn new(slab: Unlisted<SlubPage>, head: usize, tail: usize, len: usize) -> Self {
        Self { slab, head, tail, len }
    }

    /// A slab from which nothing has been taken.
    #[inline]
    pub(crate) fn bare(slab: Unlisted<SlubPage>) -> Self {
        Self { slab, head: 0, tail: 0, len: 0 }
    }

    /// Takes all that is free in a slab.
    #[doc(alias = "get_freelist")]
    #[inline]
    pub(crate) fn take_all(slab: Unlisted<SlubPage>) -> Self {
        let old = slab.detach_list();
        Self { head: old.head(slab.first_slot()), tail: 0, len: old.free(), slab }
    }

    /// How many slots the holder has left.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The first of them, or 0.
    #[inline]
    pub(crate) fn head(&self) -> usize {
        self.head
    }

    /// Gives up the proof of the slots.
    #[inline]
    pub(crate) fn into_slab(self) -> Unlisted<SlubPage> {
        self.slab
    }
}

impl Deref for FrozenSlab {
    type Target = Unlisted<SlubPage>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.slab
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    /// Links all slots of a new slab: in order, or shuffled if the cache is hardened.
    #[inline(always)]
    pub(super) fn link_all(&self, cx: Context<P>, mut slab: NewSlab<P, SlubPage>) -> FrozenSlab {
        let row = slab.slots(&self.geometry).row();
        // SAFETY: those are the slots of a `NewSlab`, which nobody else has.
        let words = unsafe { cells_at(row.first, row.count * row.size / size_of::<usize>()) };
        let head = self.link_words(cx, words);
        FrozenSlab { slab: SlubPage::start(slab, row.count, row.size), head, tail: 0, len: row.count }
    }

    /// Takes the holder's first slot. A checked or hardened cache looks at the link first, and gives
    /// up the rest if that is bad.
    #[inline(always)]
    pub(super) fn pop(&self, cx: Context<P>, frozen: &mut FrozenSlab) -> Option<Slot> {
        frozen.len = frozen.len.checked_sub(1)?;
        // SAFETY: by the invariant the slot is first on the holder's list, which gives it up.
        let (slot, next) = unsafe { self.linker(cx).pop(frozen.head) };
        frozen.head = next;
        if cx.has(Hooks::CHECKED | Hooks::HARDEN) {
            self.check_link(cx, frozen, &slot);
        }
        Some(slot)
    }

    /// Looks at the list's head, which is what the link in `slot` said.
    #[inline(always)]
    fn check_link(&self, cx: Context<P>, frozen: &mut FrozenSlab, slot: &Slot) {
        self.mark_taken(cx, slot);
        let leads_on = self.may_be_free(cx, frozen.held(), frozen.head);
        let is_plausible = leads_on || frozen.head == 0;
        if is_plausible && leads_on == (frozen.len > 0) {
            return;
        }
        // A list of the wrong length may have gone astray at any of its links.
        cx.damaged_list(if is_plausible { frozen.first_slot() } else { slot.address() + self.geometry.offset });
        frozen.head = 0;
        frozen.len = 0;
    }

    /// Links what the holder has left in front of the slab's list as that was in `old`, and returns the
    /// state that says so.
    #[inline(always)]
    pub(super) fn link_rest_before(&self, cx: Context<P>, frozen: &mut FrozenSlab, old: State) -> State {
        if frozen.len == 0 {
            return old;
        }
        if frozen.tail == 0 && !old.is_full() {
            frozen.tail = self.slots_from(cx, frozen.held(), frozen.head).take(frozen.len).last().unwrap_or(0);
        }
        let base = frozen.first_slot();
        if frozen.tail != 0 {
            // SAFETY: by the invariant the tail is one of the holder's slots, and nothing else uses it meanwhile.
            self.linker(cx).write(&unsafe { Slot::new(frozen.tail) }, old.head(base));
        }
        old.pushed(frozen.head - base, frozen.len)
    }
}
