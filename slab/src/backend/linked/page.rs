//! A slab's descriptor, and every way in which its state can change.
//!
//! | Change | Who may make it |
//! |---|---|
//! | Freezing, taking the whole list, and letting a full slab go | The holder of its [`Unlisted`] |
//! | A push that leaves it on its list, or that freezes a full one | Whoever has a [`Batch`] of its slots |
//! | Taking one slot and leaving another | Whoever may change the [`List`] that it is first on |
//! | Making a full slab an empty one | The holder of a [`WholeSlab`](super::whole::WholeSlab) |
//! | Any that moves it between lists | Its [node](super::node), under the lock |

use super::LinkedSlabs;
use super::batch::Batch;
use super::state::{AtomicState, State};
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::hooks::Hooks;
use crate::raw::list::{List, Unlisted};
use crate::raw::page::{View, page_view};
use crate::raw::slab::{CountsSlots, NewSlab};
use crate::raw::slot::Slot;

page_view! {
    /// The descriptor of a slab's first page. Outside its node's lock, one that is [`Unlisted`] is
    /// frozen and its holder's, or else on its way to be released.
    #[doc(alias = "struct slab")]
    SlubPage {
        /// On a 32-bit machine, the part of the [`State`] that changes.
        narrow,
        /// The [`State`] or, on a 32-bit machine, the number of objects and the size of a slot.
        state,
    }
}

/// This module's [permit](View::Permit) to make a [`SlubPage`].
pub(crate) struct Permit(());

// SAFETY: the state is written only by those whom the table above names, each with its proof.
unsafe impl View for SlubPage {
    type Permit = Permit;
}

// SAFETY: only `start` makes a permit, and `inuse` counts every slot that is not on the slab's own list.
unsafe impl CountsSlots for SlubPage {
    #[inline]
    fn is_empty(&self) -> bool {
        self.state().inuse() == 0
    }
}

impl SlubPage {
    /// Invariant: the list in it is of free slots of this slab, which are nobody else's.
    #[inline]
    fn word(&self) -> AtomicState<'_> {
        AtomicState { narrow: &self.narrow, wide: &self.state }
    }

    #[inline]
    pub(crate) fn state(&self) -> State {
        self.word().get()
    }

    /// Whether the first free slot is the one at this offset.
    #[inline]
    pub(crate) fn is_headed_by(&self, offset: usize) -> bool {
        self.word().is_headed_by(offset)
    }

    /// Makes a new slab a frozen one that has so many slots, none of which is on its list.
    #[inline]
    pub(super) fn start<P: Platform>(slab: NewSlab<P, Self>, objects: usize, slot_size: usize) -> Unlisted<Self> {
        slab.word().start(objects, slot_size);
        slab.keep(Permit(()))
    }

    /// Changes the state by `f`, and returns the old one and the new.
    ///
    /// # Safety
    /// The lock of the slab's node is held, and before it is dropped the slab is where the new state
    /// belongs. `f` puts only the caller's own slots on the list, and unfreezes only the caller's own slab.
    #[inline(always)]
    pub(super) unsafe fn update_under_lock(&self, f: impl FnMut(State) -> State) -> (State, State) {
        self.word().update(f)
    }

    /// Empties the slab's list, if its state is still the one that was `seen`.
    ///
    /// # Safety
    /// The lock of the slab's node is held, and before it is dropped the slab is where a full one belongs.
    #[inline(always)]
    pub(super) unsafe fn detach_list_seen(&self, seen: State) -> bool {
        self.word().swap(seen, seen.emptied())
    }
}

impl Unlisted<SlubPage> {
    /// Freezes a slab that has just been taken off a list, and returns the state that it had.
    #[inline]
    pub(super) fn freeze(&self) -> State {
        self.word().update(|state| state.frozen(true)).0
    }

    /// Counts every slot as free, without linking any.
    ///
    /// # Safety
    /// Every slot is the caller's, and the slab is then only released.
    pub(super) unsafe fn set_unused(&self) {
        self.word().update(|state| state.pushed(0, state.inuse()));
    }

    /// Empties the slab's list, and returns the state that led to it.
    #[inline]
    pub(super) fn detach_list(&self) -> State {
        self.word().update(State::emptied).0
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    /// Whether the slab is on no list while it is full.
    #[inline(always)]
    fn is_unlisted_when_full(cx: Context<P>, slab: &SlubPage) -> bool {
        !cx.has(Hooks::CHECKED) && !slab.is_reserve()
    }

    /// Unfreezes a full slab that then belongs on no list, and hands any other back.
    #[inline(always)]
    pub(crate) fn let_go_if_full(&self, cx: Context<P>, slab: Unlisted<SlubPage>) -> Result<(), Unlisted<SlubPage>> {
        let state = slab.state();
        // Others only push, so if the swap fails it is no longer full.
        let is_gone =
            state.is_full() && Self::is_unlisted_when_full(cx, &slab) && slab.word().swap(state, state.frozen(false));
        if is_gone { Ok(()) } else { Err(slab) }
    }

    /// Frees with one compare-and-swap, if the slab is some CPU's and no other gets in first.
    #[inline(always)]
    pub(crate) fn try_free_to_frozen_slab(&self, cx: Context<P>, batch: Batch) -> Result<(), Batch> {
        let word = batch.slab().word();
        let old = word.get();
        let is_freed = old.is_frozen() && word.try_swap(old, batch.link_before(self.linker(cx), old));
        if is_freed { Ok(()) } else { Err(batch) }
    }

    /// Frees with one compare-and-swap, unless the slab would have to change list or another CPU
    /// gets in first.
    #[doc(alias = "__slab_free")]
    #[inline(always)]
    pub(crate) fn try_free_to_slab(&self, cx: Context<P>, batch: Batch) -> Result<(), Batch> {
        let word = batch.slab().word();
        let old = word.get();
        if old.stays_when_pushed(batch.len()) && word.try_swap(old, batch.link_before(self.linker(cx), old)) {
            if !old.is_frozen() {
                cx.node_gained(&self.geometry, batch.len());
            }
            cx.note(Event::Phrase("pushed on the slab's list by compare-and-swap"));
            return Ok(());
        }
        Err(batch)
    }

    /// Frees to a full slab that is on no list, and freezes that for the caller.
    #[inline(always)]
    pub(crate) fn try_push_and_freeze(&self, cx: Context<P>, batch: Batch) -> Result<Unlisted<SlubPage>, Batch> {
        let slab = batch.slab();
        if !Self::is_unlisted_when_full(cx, slab) {
            return Err(batch);
        }
        let old = slab.state();
        if old.is_full()
            && !old.is_frozen()
            && slab.word().swap(old, batch.link_before(self.linker(cx), old).frozen(true))
        {
            // SAFETY: by the invariant of the node's lists such a slab was on none, and we have frozen it first.
            return Ok(unsafe { Unlisted::claim(slab) });
        }
        Err(batch)
    }

    /// Takes a slot from a list's first slab with one compare-and-swap, and without freezing it. It fails
    /// if that is the last one, if its link looks bad, or if another CPU pushes meanwhile.
    #[inline(always)]
    pub(super) fn try_pop_in_place(&self, cx: Context<P>, list: &mut List<SlubPage>) -> Option<Slot> {
        let slab = list.first()?.held();
        let old = Some(slab.state()).filter(|state| !state.is_full() && state.free() > 1)?;
        let base = slab.first_slot();
        let head = old.head(base);
        // SAFETY: only the holder of its list takes from a slab that is on one, so the link stays as it is,
        // and after the swap the slot is ours.
        let slot = unsafe {
            let next = self.linker(cx).read(head);
            if !(self.may_be_free(cx, slab, next) && slab.word().try_swap(old, old.popped(next - base))) {
                return None;
            }
            Slot::new(head)
        };
        self.mark_taken(cx, &slot);
        cx.node_lost(&self.geometry, 1);
        Some(slot)
    }
}
