//! Slabs of which one holder has every object. They need no links, so neither keeping one nor handing
//! its objects out again reads or writes an object, and they come out in the order of their addresses.

use super::LinkedSlabs;
use super::frozen::FrozenSlab;
use super::page::SlubPage;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::hooks::Hooks;
use crate::raw::cpu::Cpu;
use crate::raw::list::{Stack, Unlisted};
use crate::raw::memory::cells_at;
use crate::raw::page::View;
use crate::raw::slab::{EmptySlabs, SlabLayout};
use crate::raw::slot::{Room, Slot, Slots};

/// A slab that counts as full, though nobody uses any of its objects.
///
/// Invariant: every slot is the holder's. So the slab is on no list, is not frozen, and nobody frees to it.
#[must_use = "dropping a slab leaks it"]
pub(crate) struct WholeSlab(Unlisted<SlubPage>);

impl WholeSlab {
    #[inline]
    pub(crate) fn objects(&self) -> usize {
        self.0.state().objects()
    }
}

/// Whole slabs, last in and first out.
///
/// Invariant: each is a [`WholeSlab`].
#[derive(Default)]
pub(crate) struct WholeSlabs {
    slabs: Stack<SlubPage>,
    len: usize,
}

impl WholeSlabs {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn push(&mut self, WholeSlab(slab): WholeSlab) {
        self.slabs.push(slab);
        self.len += 1;
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<WholeSlab> {
        let slab = self.slabs.pop()?;
        self.len -= 1;
        Some(WholeSlab(slab))
    }

    /// The addresses of all their slots.
    pub(crate) fn slots(&self, layout: &impl SlabLayout) -> impl Iterator<Item = usize> {
        self.slabs.iter().flat_map(|slab| layout.row(&*slab).addresses())
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    /// Takes the slab of the next slot, with the slots that it needs, if all of its objects that are in
    /// use come next. The cache is not checked, and none of the slots is the reserve's.
    #[inline(always)]
    pub(crate) fn take_whole(&self, cx: Context<P>, cpu: Cpu<P>, slots: &mut Slots) -> Option<WholeSlab> {
        let (slab, base): (&SlubPage, _) = cx.slab_of(slots.peek()?);
        let state = slab.state();
        if !slots.next_lie_in(state.inuse(), base, slab.bytes::<P>()) || state.is_frozen() {
            return None;
        }
        let slab = if state.is_full() {
            // SAFETY: a full slab of such a cache is on no list, and only the holder of a slot could put it on one.
            unsafe { Unlisted::claim(slab) }
        } else {
            let slab = self.lock(cx, cpu, slab.node()).take_partial(cx, slab, state)?;
            cx.note(Event::FromSlabs { count: state.free() });
            slab
        };
        _ = slots.split_off(state.inuse());
        Some(WholeSlab(slab))
    }

    /// Moves all of a slab's slots to `room`, so that the lowest is used first. It hands the slab back if
    /// they do not fit, or if the cache is hardened and so keeps their order secret.
    #[inline(always)]
    pub(crate) fn spread(&self, cx: Context<P>, slab: WholeSlab, room: &mut Room) -> Result<(), WholeSlab> {
        let count = slab.objects();
        if count > room.left() || cx.has(Hooks::HARDEN) {
            return Err(slab);
        }
        let size = self.geometry.size;
        let mut next = slab.0.first_slot();
        room.fill_backwards(count, || {
            next += size;
            // SAFETY: by the invariant the slab's `count` slots are ours, and each is taken once.
            unsafe { Slot::new(next - size) }
        });
        Ok(())
    }

    /// Links a slab's slots, as if it were new.
    pub(crate) fn relink(&self, cx: Context<P>, slab: WholeSlab) -> FrozenSlab {
        let count = slab.objects();
        cx.note(Event::ToSlabs { count, free_slabs: 0 });
        let WholeSlab(slab) = slab;
        slab.freeze();
        // SAFETY: by the invariant all the slots are ours, and `link_words` makes one list of them.
        unsafe {
            let words = cells_at(slab.first_slot(), count * self.geometry.size / size_of::<usize>());
            FrozenSlab::new(slab, self.link_words(cx, words), 0, count)
        }
    }

    /// Sets a slab aside to be released.
    pub(crate) fn give_up_whole(&self, cx: Context<P>, slab: WholeSlab, empty: &mut EmptySlabs<SlubPage>) {
        cx.note(Event::ToSlabs { count: slab.objects(), free_slabs: 0 });
        cx.node_gained(&self.geometry, slab.objects());
        // SAFETY: by the invariant no slot is anybody else's, and the slab is released without its list being read.
        unsafe { slab.0.set_unused() };
        self.give_up(slab.0, empty);
    }
}
