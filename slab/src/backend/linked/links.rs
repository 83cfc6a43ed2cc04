//! The links in free objects. A hardened cache stores them mixed with its secret and with their
//! own address, so that one cannot be forged, or copied elsewhere, without knowing both.

use core::{iter, mem};

use super::LinkedSlabs;
use super::geometry::Geometry;
use super::page::SlubPage;
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::backend::contract::Fault;
use crate::backend::hooks::Hooks;
use crate::raw::list::Held;
use crate::raw::memory::{RawCell, at};
use crate::raw::page::View;
use crate::raw::slab::SlabLayout;
use crate::raw::slot::Slot;

/// How many bytes a link has.
const LINK: usize = size_of::<usize>();

/// Reads and writes one cache's links. It is a copy, so that a loop keeps it in registers.
#[derive(Clone, Copy)]
pub(crate) struct Linker {
    offset: usize,
    secret: Option<usize>,
}

impl Linker {
    /// What the link at an address is mixed with.
    #[inline]
    fn key(self, link: usize) -> usize {
        self.secret.map_or(0, |secret| secret ^ link.swap_bytes())
    }

    /// # Safety
    /// The slot is the cache's, and nobody else writes to its link meanwhile.
    #[doc(alias = "get_freepointer")]
    #[inline]
    pub(super) unsafe fn read(self, slot: usize) -> usize {
        let link = slot + self.offset;
        // SAFETY: the geometry puts the link inside the slot, at a multiple of a word.
        unsafe { at::<usize>(link).read() ^ self.key(link) }
    }

    #[doc(alias = "set_freepointer")]
    #[inline]
    pub(super) fn write(self, slot: &Slot, next: usize) {
        let link = slot.address() + self.offset;
        // SAFETY: a `Slot` is its holder's alone and is given to no cache but its own, so the link is in it.
        unsafe { at::<usize>(link).write(next ^ self.key(link)) }
    }

    /// Gives a slot up to the front of a list, and returns the new head.
    #[inline]
    pub(crate) fn push(self, slot: Slot, head: usize) -> usize {
        self.write(&slot, head);
        slot.into_address().get()
    }

    /// Undoes [`push`](Self::push).
    ///
    /// # Safety
    /// `head` is the first slot on a list of the caller's, which goes on from the head that is returned.
    #[inline]
    pub(crate) unsafe fn pop(self, head: usize) -> (Slot, usize) {
        // SAFETY: the slot is the list's, which gives it up.
        unsafe { (Slot::new(head), self.read(head)) }
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    #[inline(always)]
    pub(crate) fn linker(&self, cx: Context<P>) -> Linker {
        Linker { offset: self.geometry.offset, secret: cx.has(Hooks::HARDEN).then_some(self.geometry.random) }
    }

    /// Whether one of a slab's slots starts at an address.
    #[inline]
    pub(super) fn has_slot(&self, slab: &impl View, address: usize) -> bool {
        let row = self.geometry.row(slab);
        self.geometry.is_slot(address.wrapping_sub(row.first), row.count * row.size)
    }

    /// The link in the slot at an address, if one of the slab's starts there.
    #[inline(always)]
    fn link_at(&self, cx: Context<P>, slab: Held<SlubPage>, address: usize) -> Option<usize> {
        // SAFETY: the slot is the slab's. Only the holder of a slab's list or of its `Unlisted` takes the slots
        // that its links lead to, and a `Held` slab is borrowed from that holder.
        self.has_slot(&*slab, address).then(|| unsafe { self.linker(cx).read(address) })
    }

    /// In a checked cache a slot that is in use links to itself, so that no list can lead to it unnoticed.
    #[inline(always)]
    pub(super) fn mark_taken(&self, cx: Context<P>, slot: &Slot) {
        if cx.has(Hooks::CHECKED) {
            self.linker(cx).write(slot, slot.address());
        }
    }

    /// Whether an address is that of one of the slab's slots, which is not marked as taken.
    #[inline(always)]
    pub(super) fn may_be_free(&self, cx: Context<P>, slab: Held<SlubPage>, address: usize) -> bool {
        match cx.has(Hooks::CHECKED) {
            true => self.link_at(cx, slab, address).is_some_and(|link| link != address),
            false => self.has_slot(&*slab, address),
        }
    }

    /// The slots on a list of a slab's, as far as its links are sound and for no longer than it can be.
    pub(crate) fn slots_from(&self, cx: Context<P>, slab: Held<SlubPage>, head: usize) -> impl Iterator<Item = usize> {
        let mut next = head;
        let slots = iter::from_fn(move || self.link_at(cx, slab, next).map(|link| mem::replace(&mut next, link)));
        slots.take(self.geometry.slots_in(slab.order()))
    }

    /// The slots on a slab's own list.
    pub(crate) fn free_slots(&self, cx: Context<P>, slab: Held<SlubPage>) -> impl Iterator<Item = usize> {
        self.slots_from(cx, slab, slab.state().head(slab.first_slot()))
    }

    /// The length of a list that ends as it should.
    pub(crate) fn checked_length(&self, cx: Context<P>, slab: Held<SlubPage>, head: usize) -> Result<usize, Fault> {
        let Some((before, last)) = self.slots_from(cx, slab, head).enumerate().last() else { return Ok(0) };
        let fault = Fault { address: last + self.geometry.offset, what: "a free object's link is bad" };
        if self.link_at(cx, slab, last) == Some(0) { Ok(before + 1) } else { Err(fault) }
    }

    /// Checks a slab's own list against its count.
    pub(super) fn check_free_list(&self, cx: Context<P>, slab: Held<SlubPage>) -> Result<(), Fault> {
        let state = slab.state();
        let length = self.checked_length(cx, slab, state.head(slab.first_slot()))?;
        let fault = Fault { address: slab.first_slot(), what: "a free list's length differs from inuse" };
        if length == state.free() { Ok(()) } else { Err(fault) }
    }

    /// Makes one list of the slots that these words are, and returns its head.
    #[inline(always)]
    pub(super) fn link_words(&self, cx: Context<P>, words: &[RawCell<usize>]) -> usize {
        if cx.has(Hooks::HARDEN) {
            return self.link_shuffled(cx, words);
        }
        let Geometry { size, offset, .. } = self.geometry;
        let head = words[0].address();
        let mut link = offset / LINK;
        let mut next = head;
        while let Some(cell) = words.get(link) {
            next += size;
            cell.set(next);
            link += size / LINK;
        }
        words[link - size / LINK].set(0);
        head
    }

    /// Grows a ring by putting each slot after a random one of those before it, and then cuts the
    /// ring at a random place. Every order is as likely as any other.
    #[doc(alias = "shuffle_freelist")]
    #[cold]
    fn link_shuffled(&self, cx: Context<P>, words: &[RawCell<usize>]) -> usize {
        let Geometry { size, offset, .. } = self.geometry;
        let linker = self.linker(cx);
        let address_of = |n: usize| words[0].address() + n * size;
        let link_of = |n: usize| &words[(n * size + offset) / LINK];
        let read = |n| link_of(n).get() ^ linker.key(link_of(n).address());
        let write = |n, next: usize| link_of(n).set(next ^ linker.key(link_of(n).address()));
        let count = size_of_val(words) / size;
        write(0, address_of(0));
        for n in 1..count {
            let before = cx.random.below(n);
            write(n, read(before));
            write(before, address_of(n));
        }
        let last = cx.random.below(count);
        let head = read(last);
        write(last, 0);
        head
    }
}
