//! Slots on their way back to one slab.

#![deny(unsafe_code)]

use super::LinkedSlabs;
use super::links::Linker;
use super::page::SlubPage;
use super::state::State;
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::raw::page::View;
use crate::raw::slot::{Handful, Slot, Slots};

/// Free slots of one slab, which still counts them as in use.
///
/// Invariant: `len` slots of `slab` that are the batch's are linked from `head` to `tail`.
#[must_use = "dropping a batch leaks its slots"]
pub(crate) struct Batch {
    slab: &'static SlubPage,
    /// The slab's first slot.
    base: usize,
    head: usize,
    tail: Slot,
    len: usize,
}

impl Batch {
    /// A batch of one slot.
    #[inline(always)]
    pub(crate) fn of<P: Platform>(cx: Context<P>, slot: Slot) -> Self {
        let (slab, base) = cx.slab_of(slot.borrow());
        Self { slab, base, head: slot.address(), tail: slot, len: 1 }
    }

    /// Undoes [`of`](Self::of). Any other slots are lost.
    #[inline]
    pub(crate) fn into_slot(self) -> Slot {
        self.tail
    }

    #[inline]
    pub(crate) fn slab(&self) -> &'static SlubPage {
        self.slab
    }

    /// The first slot.
    #[inline]
    pub(crate) fn head(&self) -> usize {
        self.head
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Whether its first slot heads the slab's own list too, and so has been freed twice.
    #[inline]
    pub(crate) fn heads_its_slab(&self) -> bool {
        self.slab.state().head(self.base) == self.head
    }

    /// Links the batch in front of its slab's list as that was in `old`, and returns the state that
    /// says so.
    #[inline]
    pub(super) fn link_before(&self, linker: Linker, old: State) -> State {
        linker.write(&self.tail, old.head(self.base));
        old.pushed(self.head - self.base, self.len)
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    /// Makes a batch of the next slot, and of those straight after it that are of the same slab.
    #[inline(always)]
    pub(super) fn gather_run(&self, cx: Context<P>, slots: &mut Slots) -> Option<Batch> {
        let mut batch = Batch::of(cx, slots.next()?);
        let bytes = batch.slab.bytes::<P>();
        let linker = self.linker(cx);
        while let Some(slot) = slots.next_if(|slot| slot.wrapping_sub(batch.base) < bytes) {
            batch.head = linker.push(slot, batch.head);
            batch.len += 1;
        }
        Some(batch)
    }

    /// Makes a batch of the last of some slots, and of those before it that are of the same slab.
    /// The search gives up at the third that is not.
    #[doc(alias = "build_detached_freelist")]
    #[inline(always)]
    pub(super) fn gather(&self, cx: Context<P>, slots: &mut Handful) -> Option<Batch> {
        let mut batch = Batch::of(cx, slots.pop()?);
        let bytes = batch.slab.bytes::<P>();
        let linker = self.linker(cx);
        let mut patience = 3;
        for index in (0..slots.len()).rev() {
            if let Some(slot) = slots.take_if(index, |slot| slot.wrapping_sub(batch.base) < bytes) {
                batch.head = linker.push(slot, batch.head);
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
}
