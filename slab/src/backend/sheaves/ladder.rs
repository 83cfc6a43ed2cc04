//! An allocation and a free, each from the cheapest way down.

use core::ptr::NonNull;

use super::{CpuSheaves, MAIN, Rules, SheafCache};
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::report::BugKind;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::contract::{Allocate, Attempt, Need};
use crate::backend::hooks::Hooks;
use crate::backend::linked::batch::Batch;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::page::{Page, View};
use crate::raw::pages::Source;
use crate::raw::slot::{Slot, Slots};

impl<P: Platform, R: Rules<P>> Allocate<P> for SheafCache<P, R> {
    #[doc(alias = "alloc_from_pcs")]
    #[inline(always)]
    fn try_alloc(&self, cx: Context<P>, _: Need) -> Option<Slot> {
        cx.masked(
            #[inline(always)]
            move |cpu| self.take_from_main(cx, cpu),
        )
    }

    /// By way of the main sheaf if the request may have its objects, and else straight from a slab.
    #[doc(alias = "slab_alloc_node")]
    #[inline(always)]
    fn alloc(&self, cx: Context<P>, _: Need, attempt: Attempt) -> Option<Slot> {
        let node = attempt.source.node;
        if self.is_for_sheaves(cx, attempt)
            && let Some(slot) = R::take(self, cx, node)
        {
            // A sheaf may have been filled from another node's slabs.
            if !(cx.has(Hooks::NUMA) && attempt.names_node) || cx.node_of(&slot) == node {
                return Some(slot);
            }
            self.put_back(cx, slot);
        }
        self.take_from_slab(cx, attempt.source)
    }

    #[doc(alias = "free_to_pcs")]
    #[inline(always)]
    fn try_free(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        if cx.has(Hooks::RESERVE_OR_CHARGED) {
            return Err(slot);
        }
        cx.masked(
            #[inline(always)]
            move |cpu| {
                let own = self.cpu_sheaves.of(cpu);
                let is_remote = cx.has(Hooks::NUMA) && cx.node_of(&slot) != own.home.get();
                if is_remote || Self::is_freed_twice(cx, own, &slot) {
                    return Err(slot);
                }
                self.put_in_main(cx, cpu, slot)
            },
        )
    }

    /// To the main sheaf if the object may enter it, and else straight to its slab.
    #[doc(alias = "slab_free")]
    #[inline(always)]
    fn free(&self, cx: Context<P>, slot: Slot) -> Result<(), BugKind> {
        if cx.has(Hooks::HARDEN) && cx.masked(|cpu| Self::is_freed_twice(cx, self.cpu_sheaves.of(cpu), &slot)) {
            return Err(BugKind::DoubleFree);
        }
        let refused = if self.may_enter_sheaves(cx, &slot) { R::put(self, cx, slot) } else { Err(slot) };
        refused.or_else(|slot| self.free_to_slab(cx, slot))
    }

    fn try_free_own(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        // The heap frees none of its own structures twice.
        _ = self.free_to_slab(cx, slot);
        Ok(())
    }

    #[inline]
    fn try_alloc_bulk(&self, cx: Context<P>, objects: &mut [NonNull<u8>]) -> usize {
        cx.masked(|cpu| self.cpu_sheaves.of(cpu).main.pop_into(objects))
    }

    #[inline]
    fn try_free_bulk(&self, cx: Context<P>, slots: &mut Slots) {
        cx.masked(|cpu| self.cpu_sheaves.of(cpu).main.push_from(slots));
    }
}

/// The rungs of an allocation.
impl<P: Platform, R: Rules<P>> SheafCache<P, R> {
    #[inline(always)]
    pub(crate) fn take_from_main(&self, cx: Context<P>, cpu: Cpu<P>) -> Option<Slot> {
        let slot = self.cpu_sheaves.of(cpu).main.pop()?;
        cx.alloc_hit(cpu, MAIN);
        Some(slot)
    }

    /// Whether it is the first attempt of an ordinary request, for the calling CPU's own node.
    #[inline(always)]
    fn is_for_sheaves(&self, cx: Context<P>, Attempt { flags, source, .. }: Attempt) -> bool {
        let is_ordinary = !source.is_fallback && !flags.contains(AllocFlags::OWN);
        let is_local = !cx.has(Hooks::NUMA) || cx.local_node() == source.node;
        self.sheaf_capacity.get() > 0 && is_ordinary && is_local
    }

    /// Undoes the taking of an object from the main sheaf.
    #[cold]
    fn put_back(&self, cx: Context<P>, slot: Slot) {
        cx.note(Event::Phrase("left it there, since it is of another node"));
        if let Err(slot) = cx.masked(|cpu| self.cpu_sheaves.of(cpu).main.push(slot)) {
            // An object that has just been taken cannot have been freed twice.
            _ = self.free_to_slab(cx, slot);
        }
    }

    #[doc(alias = "___slab_alloc")]
    #[inline(always)]
    fn take_from_slab(&self, cx: Context<P>, source: Source) -> Option<Slot> {
        if self.slabs.nodes.of(source.node).nr_partial() == 0 {
            R::before_growing(self, cx);
        }
        self.slabs.alloc_one(cx, source).inspect(|_| cx.note(Event::LeftSlab))
    }
}

/// The rungs of a free.
impl<P: Platform, R: Rules<P>> SheafCache<P, R> {
    #[inline(always)]
    pub(crate) fn put_in_main(&self, cx: Context<P>, cpu: Cpu<P>, slot: Slot) -> Result<(), Slot> {
        self.cpu_sheaves.of(cpu).main.push(slot)?;
        cx.free_hit(cpu, MAIN);
        Ok(())
    }

    /// A hardened cache catches an object that is freed twice in a row.
    #[inline(always)]
    fn is_freed_twice(cx: Context<P>, own: &CpuSheaves<R::PerCpu>, slot: &Slot) -> bool {
        cx.has(Hooks::HARDEN) && own.main.peek(0) == Some(slot.address())
    }

    /// Whether it is an ordinary object of the calling CPU's own node.
    #[inline(always)]
    fn may_enter_sheaves(&self, cx: Context<P>, slot: &Slot) -> bool {
        if cx.has(Hooks::NUMA)
            && let node = cx.node_of(slot)
            && node != cx.local_node()
        {
            cx.note(Event::RemoteFree { node: node.number() });
            return false;
        }
        let is_reserve = cx.has(Hooks::RESERVE_OR_CHARGED) && cx.slab_of::<Page>(slot.borrow()).0.is_reserve();
        self.sheaf_capacity.get() > 0 && !is_reserve
    }

    #[doc(alias = "__slab_free")]
    #[inline(never)]
    fn free_to_slab(&self, cx: Context<P>, slot: Slot) -> Result<(), BugKind> {
        let batch = Batch::of(cx, slot);
        if cx.has(Hooks::HARDEN) && batch.heads_its_slab() {
            return Err(BugKind::DoubleFree);
        }
        cx.note(Event::JoinedSlab);
        self.slabs.free_to_slab(cx, batch);
        Ok(())
    }
}
