//! The links in free objects. A hardened cache stores them mixed with its secret and with their
//! own address, so that one cannot be forged, or copied elsewhere, without knowing both.

use core::iter;

use super::LinkedSlabs;
use super::state::{SlubPage, State};
use crate::api::platform::Platform;
use crate::backend::context::{Context, Sink};
use crate::backend::contract::Fault;
use crate::backend::hooks::Hooks;
use crate::raw::memory::at;
use crate::raw::page::View;
use crate::raw::slab::SlabLayout;
use crate::raw::slot::{Handful, Slot};

/// Free slots of one slab that are on a list of their holder's. The slab counts them as in use.
///
/// Invariant: `len` slots are linked from `head` on. `tail` is the last of them, or is 0 if that is
/// not known, in which case the last one's link is 0.
#[must_use = "dropping a batch leaks its slots"]
pub(crate) struct Batch {
    slab: &'static SlubPage,
    /// The slab's first slot.
    base: usize,
    head: usize,
    tail: usize,
    len: usize,
}

impl Batch {
    /// # Safety
    /// The invariant holds.
    #[inline(always)]
    pub(crate) unsafe fn new(slab: &'static SlubPage, head: usize, tail: usize, len: usize) -> Self {
        Self { slab, base: slab.first_slot(), head, tail, len }
    }

    /// A batch of no slots.
    #[inline(always)]
    pub(super) fn empty(slab: &'static SlubPage) -> Self {
        Self { slab, base: slab.first_slot(), head: 0, tail: 0, len: 0 }
    }

    /// All of a slab's list, as it was in `state`.
    ///
    /// # Safety
    /// That list has just been taken off the slab, for the caller.
    #[inline(always)]
    pub(super) unsafe fn of_list(slab: &'static SlubPage, state: State) -> Self {
        let base = slab.first_slot();
        Self { slab, base, head: state.head(base), tail: 0, len: state.free() }
    }

    #[inline(always)]
    pub(crate) fn slab(&self) -> &'static SlubPage {
        self.slab
    }

    /// The slab's first slot.
    #[inline(always)]
    pub(crate) fn base(&self) -> usize {
        self.base
    }

    /// The first slot, or 0.
    #[inline(always)]
    pub(crate) fn head(&self) -> usize {
        self.head
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether its first slot heads the slab's own list too, and so has been freed twice.
    #[inline(always)]
    pub(crate) fn heads_its_slab(&self) -> bool {
        self.slab.state().head(self.base) == self.head
    }

    /// The first slot. Any others are lost.
    #[inline(always)]
    pub(crate) fn into_first(self) -> Slot {
        assert!(self.len > 0);
        // SAFETY: by the invariant, the head is a slot of the batch's.
        unsafe { Slot::new(self.head) }
    }
}

/// Reads and writes one cache's links. It is a copy, so that a loop keeps it in registers.
#[derive(Clone, Copy)]
pub(super) struct Linker {
    offset: usize,
    secret: Option<usize>,
}

impl Linker {
    /// Where a slot's link is, and what it is mixed with.
    #[inline(always)]
    fn link(self, slot: usize) -> (*mut usize, usize) {
        let address = slot + self.offset;
        (at(address), self.secret.map_or(0, |secret| secret ^ address.swap_bytes()))
    }

    /// # Safety
    /// The slot is on a free list of the cache, from which nobody else can take it.
    #[inline(always)]
    pub(super) unsafe fn read(self, slot: usize) -> usize {
        let (link, key) = self.link(slot);
        // SAFETY: the link lies in the slot, which stays free meanwhile.
        unsafe { link.read() ^ key }
    }

    /// # Safety
    /// The slot is the cache's, and the caller's.
    #[inline(always)]
    pub(super) unsafe fn write(self, slot: usize, next: usize) {
        let (link, key) = self.link(slot);
        // SAFETY: the link lies in the slot, which nobody else has.
        unsafe { link.write(next ^ key) }
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    #[inline(always)]
    pub(super) fn linker(&self, cx: Context<P, impl Sink>) -> Linker {
        Linker { offset: self.geometry.offset, secret: cx.has(Hooks::HARDEN).then_some(self.geometry.random) }
    }

    /// The next free slot, or 0.
    ///
    /// # Safety
    /// The slot is on a free list of this cache, from which nobody else can take it.
    #[doc(alias = "get_freepointer")]
    #[inline(always)]
    pub(crate) unsafe fn next(&self, cx: Context<P, impl Sink>, slot: usize) -> usize {
        // SAFETY: the slot is on a free list, and stays there meanwhile.
        unsafe { self.linker(cx).read(slot) }
    }

    #[doc(alias = "set_freepointer")]
    #[inline(always)]
    pub(crate) fn set_next(&self, cx: Context<P, impl Sink>, slot: &Slot, next: usize) {
        // SAFETY: a `Slot` is its holder's alone, and is given to no cache but its own.
        unsafe { self.linker(cx).write(slot.address(), next) }
    }

    /// How many bytes a slab's slots take.
    #[inline(always)]
    pub(crate) fn span(&self, slab: &SlubPage) -> usize {
        self.geometry.slots_in(slab.order()) * self.geometry.size
    }

    fn has_slot(&self, slab: &SlubPage, slot: usize) -> bool {
        self.geometry.is_slot(slot.wrapping_sub(slab.first_slot()), self.span(slab))
    }

    /// The slots on a list, as far as its links are sound and for no longer than it can be.
    pub(crate) fn slots_on(&self, cx: Context<P, impl Sink>, list: HeldList) -> impl Iterator<Item = usize> {
        let HeldList { slab, head } = list;
        let sound = move |slot| self.has_slot(slab, slot).then_some(slot);
        // SAFETY: each slot is the slab's, and by the invariant of `HeldList` nobody takes it.
        let slots = iter::successors(sound(head), move |&slot| sound(unsafe { self.next(cx, slot) }));
        slots.take(self.geometry.slots_in(slab.order()))
    }

    /// A batch of one slot.
    #[inline(always)]
    pub(crate) fn batch_of(&self, cx: Context<P, impl Sink>, slot: Slot) -> Batch {
        let (slab, base) = cx.machine().slab_of(slot.borrow());
        let head = slot.into_address().get();
        Batch { slab, base, head, tail: head, len: 1 }
    }

    /// Makes a batch of the last of some slots, and of those before it that are of the same slab.
    /// The search gives up at the third that is not.
    #[doc(alias = "build_detached_freelist")]
    #[inline(always)]
    pub(super) fn gather(&self, cx: Context<P, impl Sink>, slots: &mut Handful) -> Option<Batch> {
        let mut batch = self.batch_of(cx, slots.pop()?);
        let (base, bytes) = (batch.base, batch.slab.bytes::<P>());
        let linker = self.linker(cx);
        let mut patience = 3;
        for index in (0..slots.len()).rev() {
            if let Some(slot) = slots.take_if(index, |slot| slot.wrapping_sub(base) < bytes) {
                let head = slot.into_address().get();
                // SAFETY: the slot was ours, and only the batch has it from here on.
                unsafe { linker.write(head, batch.head) };
                batch.head = head;
                batch.len += 1;
            } else {
                patience -= 1;
                if patience == 0 {
                    break;
                }
            }
        }
        Some(batch)
    }

    /// Takes a batch's first slot. A checked or hardened cache looks at the link first, and gives
    /// up the rest of the batch if that is bad.
    #[inline(always)]
    pub(crate) fn pop(&self, cx: Context<P, impl Sink>, batch: &mut Batch) -> Option<Slot> {
        batch.len = batch.len.checked_sub(1)?;
        let head = batch.head;
        // SAFETY: by the invariant the slot was on the batch's list, which has just given it up.
        let slot = unsafe {
            batch.head = self.next(cx, head);
            Slot::new(head)
        };
        if cx.has(Hooks::CHECKED | Hooks::HARDEN) {
            self.check_link(cx, batch, &slot);
        }
        Some(slot)
    }

    /// Looks at the batch's head, which is what the link in `slot` said. In a checked cache a slot
    /// that is in use links to itself, so that no list can lead to it unnoticed.
    #[inline(always)]
    fn check_link(&self, cx: Context<P, impl Sink>, batch: &mut Batch, slot: &Slot) {
        if cx.has(Hooks::CHECKED) {
            self.set_next(cx, slot, slot.address());
        }
        let leads_on = self.may_be_free(cx, batch.slab, batch.head);
        if leads_on == (batch.len > 0) && (leads_on || batch.head == 0) {
            return;
        }
        // A list of the wrong length may have gone astray at any of its links.
        let is_plausible = leads_on || batch.head == 0;
        cx.sink().damaged_list(if is_plausible { batch.base } else { slot.address() + self.geometry.offset });
        batch.head = 0;
        batch.len = 0;
    }

    /// Whether an address is that of one of the slab's slots, which does not say that it is in use.
    #[inline(always)]
    fn may_be_free(&self, cx: Context<P, impl Sink>, slab: &SlubPage, slot: usize) -> bool {
        // SAFETY: the slot is the slab's, and in a checked cache links lie outside the objects.
        self.has_slot(slab, slot) && !(cx.has(Hooks::CHECKED) && unsafe { self.next(cx, slot) } == slot)
    }

    /// Links a batch in front of the list of a slab whose state is `old`, and returns the state
    /// that says so.
    #[inline(always)]
    pub(super) fn link_before(&self, cx: Context<P, impl Sink>, batch: &mut Batch, old: State) -> State {
        if batch.len == 0 {
            return old;
        }
        if batch.tail == 0 && !old.is_full() {
            let list = HeldList { slab: batch.slab, head: batch.head };
            batch.tail = self.slots_on(cx, list).take(batch.len).last().unwrap_or(0);
        }
        if batch.tail != 0 {
            let next = old.head(batch.base);
            // SAFETY: by the invariant the list is the batch's, and the tail is its last slot.
            unsafe { self.linker(cx).write(batch.tail, next) };
        }
        old.pushed(batch.head - batch.base, batch.len)
    }

    /// Links all slots of a new slab: in order, or shuffled if the cache is hardened.
    ///
    /// # Safety
    /// The slab is new, and has that many slots.
    #[inline(always)]
    pub(super) unsafe fn link_all(&self, cx: Context<P, impl Sink>, slab: &'static SlubPage, objects: usize) -> Batch {
        let base = slab.first_slot();
        let size = self.geometry.size;
        let offset = self.geometry.offset;
        let last = base + (objects - 1) * size;
        // SAFETY: every slot is ours, and all of them end up on the list.
        unsafe {
            if cx.has(Hooks::HARDEN) {
                return Batch::new(slab, self.link_shuffled(cx, base, objects), 0, objects);
            }
            let mut slot = base;
            while slot != last {
                at::<usize>(slot + offset).write(slot + size);
                slot += size;
            }
            self.linker(cx).write(last, 0);
            Batch { slab, base, head: base, tail: 0, len: objects }
        }
    }

    /// Grows a ring by putting each slot after a random one of those before it, and then cuts the
    /// ring at a random place. Every order is as likely as any other. Returns the head.
    ///
    /// # Safety
    /// As for [`link_all`](Self::link_all).
    #[doc(alias = "shuffle_freelist")]
    #[cold]
    unsafe fn link_shuffled(&self, cx: Context<P, impl Sink>, base: usize, objects: usize) -> usize {
        let any_of = |count| base + cx.machine().random.below(count) * self.geometry.size;
        let linker = self.linker(cx);
        // SAFETY: every slot is ours, and only those that are in the ring are read.
        unsafe {
            linker.write(base, base);
            for n in 1..objects {
                let slot = base + n * self.geometry.size;
                let before = any_of(n);
                linker.write(slot, linker.read(before));
                linker.write(before, slot);
            }
            let last = any_of(objects);
            let head = linker.read(last);
            linker.write(last, 0);
            head
        }
    }
}

/// A slab of this cache from whose free list nobody else takes while this lives.
#[derive(Clone, Copy)]
pub(crate) struct Held<'a>(&'a SlubPage);

impl<'a> Held<'a> {
    /// # Safety
    /// The caller holds the lock of the slab's list, or acts as the CPU that has frozen it.
    pub(crate) unsafe fn new(slab: &'a SlubPage) -> Self {
        Self(slab)
    }

    pub(crate) fn slab(self) -> &'a SlubPage {
        self.0
    }
}

/// Invariant: `head` is 0 or starts a free list of `slab`, from which nobody takes while this lives.
#[derive(Clone, Copy)]
pub(crate) struct HeldList<'a> {
    slab: &'a SlubPage,
    head: usize,
}

impl<'a> HeldList<'a> {
    /// # Safety
    /// The invariant holds.
    pub(crate) unsafe fn new(slab: &'a SlubPage, head: usize) -> Self {
        Self { slab, head }
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    /// The slots on a held slab's own list.
    pub(crate) fn free_slots(&self, cx: Context<P, impl Sink>, Held(slab): Held) -> impl Iterator<Item = usize> {
        self.slots_on(cx, HeldList { slab, head: slab.state().head(slab.first_slot()) })
    }

    /// Takes a held slab's first free slot with one compare-and-swap, and without freezing it. It
    /// fails if that is the last one, if its link looks bad, or if another CPU pushes meanwhile.
    #[inline(always)]
    pub(super) fn try_pop_in_place(&self, cx: Context<P, impl Sink>, Held(slab): Held) -> Option<Slot> {
        let old = Some(slab.state()).filter(|state| !state.is_full() && state.free() > 1)?;
        let base = slab.first_slot();
        let slot = old.head(base);
        // SAFETY: nobody else takes from a held slab's list, so the link stays as it is, and after the
        // swap the slot is ours. The slab keeps a free slot, and so its place.
        let slot = unsafe {
            let next = self.next(cx, slot);
            if !(self.may_be_free(cx, slab, next) && slab.try_swap(old, old.popped(next - base))) {
                return None;
            }
            Slot::new(slot)
        };
        if cx.has(Hooks::CHECKED) {
            self.set_next(cx, &slot, slot.address());
        }
        Some(slot)
    }

    /// Checks a held slab's own list against its count.
    pub(crate) fn check_free_list(&self, cx: Context<P, impl Sink>, Held(slab): Held) -> Result<(), Fault> {
        let state = slab.state();
        let length = self.checked_length(cx, HeldList { slab, head: state.head(slab.first_slot()) })?;
        let fault = Fault { address: slab.first_slot(), what: "a free list's length differs from inuse" };
        if length == state.free() { Ok(()) } else { Err(fault) }
    }

    /// The length of a list that ends as it should.
    pub(crate) fn checked_length(&self, cx: Context<P, impl Sink>, list: HeldList) -> Result<usize, Fault> {
        let Some((before, last)) = self.slots_on(cx, list).enumerate().last() else { return Ok(0) };
        let fault = Fault { address: last + self.geometry.offset, what: "a free object's link is bad" };
        // SAFETY: the last slot is on the held list too.
        if unsafe { self.next(cx, last) } == 0 { Ok(before + 1) } else { Err(fault) }
    }
}
