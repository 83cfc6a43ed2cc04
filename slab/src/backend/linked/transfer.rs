//! Moving many objects at a time between slabs and an array, for back ends whose CPUs hold no slab.

#![deny(unsafe_code)]

use super::LinkedSlabs;
use super::batch::Batch;
use super::frozen::FrozenSlab;
use super::node::{ListKind, LockedNode};
use super::page::SlubPage;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::raw::cpu::Cpu;
use crate::raw::list::End;
use crate::raw::page::View;
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::{Handful, Room, Slots};
use crate::raw::slot_stack::SlotStack;

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    /// Moves up to `most` objects to an array from the slabs at the head of a node's partial list.
    /// A slab that has objects left goes to the list's end `rest`.
    #[doc(alias = "__refill_objects_node")]
    #[inline(always)]
    pub(crate) fn take_from_partial(
        &self,
        cx: Context<P>,
        mut node: LockedNode<P, X>,
        array: &SlotStack,
        most: usize,
        rest: End,
    ) {
        let count = array.fill(
            most,
            #[inline(always)]
            |room| {
                while room.left() > 0
                    && let Some(slab) = node.freeze_first(cx, ListKind::Partial)
                {
                    let mut slab = FrozenSlab::take_all(slab);
                    self.pop_into(cx, &mut slab, room);
                    node.put_back(cx, slab, rest);
                }
            },
        );
        cx.note(Event::FromPartial { node: node.id().number() });
        cx.note(Event::FromSlabs { count });
    }

    /// Moves up to `most` objects to an array from no more than so many `slabs` at the head of a node's
    /// partial list. A slab whose free objects all fit costs one compare-and-swap.
    #[inline(always)]
    pub(crate) fn take_from_few_partial(
        &self,
        cx: Context<P>,
        mut node: LockedNode<P, X>,
        array: &SlotStack,
        most: usize,
        slabs: usize,
    ) {
        let count = array.fill(
            most,
            #[inline(always)]
            |room| {
                for _ in 0..slabs {
                    let Some(mut slab) = node.take_first_with_at_most(cx, room.left()) else { break };
                    self.pop_into(cx, &mut slab, room);
                }
            },
        );
        if count == 0 {
            // The first slab has more than fit, or somebody is freeing to it.
            let rest = node.list(ListKind::Partial).first().map_or(0, |slab| slab.state().free());
            return self.take_from_partial(cx, node, array, most.min(rest), End::Front);
        }
        cx.note(Event::FromPartial { node: node.id().number() });
        cx.note(Event::FromSlabs { count });
    }

    /// Moves up to `most` objects to an array from a slab that has just been [grown](Self::grow). If
    /// that has objects left, it goes to the head of its node's list.
    #[doc(alias = "alloc_from_new_slab")]
    #[inline(always)]
    pub(crate) fn take_from_new(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        mut slab: FrozenSlab,
        array: &SlotStack,
        most: usize,
    ) {
        self.adopt_reserve_slabs(cx, cpu, &slab);
        let count = array.fill(
            most,
            #[inline(always)]
            |room| self.pop_into(cx, &mut slab, room),
        );
        cx.note(Event::FromSlabs { count });
        let unfinished = match slab.len() {
            0 => self.let_go_if_full(cx, slab.into_slab()).err().map(FrozenSlab::bare),
            _ => Some(slab),
        };
        if let Some(slab) = unfinished {
            self.lock(cx, cpu, slab.node()).put_back(cx, slab, End::Front);
        }
    }

    #[inline(always)]
    fn pop_into(&self, cx: Context<P>, slab: &mut FrozenSlab, room: &mut Room) {
        room.fill_with(
            #[inline(always)]
            || self.pop(cx, slab),
        );
    }

    /// Frees slots to their slabs, with one compare-and-swap for those of a slab that lie close together.
    #[doc(alias = "__kmem_cache_free_bulk")]
    #[inline(always)]
    pub(crate) fn free_handful(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        mut slots: Handful,
        empty: &mut EmptySlabs<SlubPage>,
    ) {
        while let Some(batch) = self.gather(cx.hushed(), &mut slots) {
            self.free_batch(cx, cpu, batch, empty);
        }
    }

    /// Frees the next slot to its slab, with those straight after it that are of the same one. Returns
    /// how many they were.
    #[inline(always)]
    pub(crate) fn free_run(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        slots: &mut Slots,
        empty: &mut EmptySlabs<SlubPage>,
    ) -> usize {
        let Some(batch) = self.gather_run(cx, slots) else { return 0 };
        let count = batch.len();
        self.free_batch(cx, cpu, batch, empty);
        count
    }

    #[inline(always)]
    fn free_batch(&self, cx: Context<P>, cpu: Cpu<P>, batch: Batch, empty: &mut EmptySlabs<SlubPage>) {
        if let Err(batch) = self.try_free_to_slab(cx.hushed(), batch) {
            self.lock(cx, cpu, batch.slab().node()).free_under_lock(cx.hushed(), batch, empty);
        }
    }
}
