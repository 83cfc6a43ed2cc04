//! An allocation and a free, each from the cheapest way down.
//!
//! The front end calls `try_alloc` or `try_free`, and if that fails, `alloc` or `free`. On a first
//! reading take each `cx.has(…)` to be false, and skip each `cx.note(…)`: those are for the options.
//! `cx.masked(…)` runs a closure with interrupts masked. A [`Need`] is a size, which only SLOB looks at.

use core::ptr::NonNull;

use super::SlabCache;
use super::array::ArrayCache;
use super::node::LockedNode;
use super::page::SlabPage;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::report::BugKind;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::contract::{Allocate, Attempt, Need};
use crate::backend::hooks::Hooks;
use crate::raw::cpu::Cpu;
use crate::raw::list::Unlisted;
use crate::raw::pages::Source;
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::{Room, Slot, Slots};

/// A refill of an array that has seen no recent use takes at most this many objects.
const BATCHREFILL_LIMIT: usize = 16;

/// What a search that found no object leaves for the new slab.
struct Shortage {
    colour: usize,
    /// How many objects the refill wanted.
    wanted: usize,
}

impl<P: Platform> Allocate<P> for SlabCache<P> {
    #[doc(alias = "____cache_alloc")]
    #[inline(always)]
    fn try_alloc(&self, cx: Context<P>, _: Need) -> Option<Slot> {
        cx.masked(
            #[inline(always)]
            move |cpu| {
                let array = self.arrays.of(cpu);
                let slot = array.pop()?;
                array.touched.set(true);
                cx.alloc_hit(cpu, "array");
                Some(slot)
            },
        )
    }

    /// The CPU's array, else the node's shared array, else the node's slabs, else a new slab.
    #[inline(always)]
    fn alloc(&self, cx: Context<P>, _: Need, attempt: Attempt) -> Option<Slot> {
        if !attempt.flags.contains(AllocFlags::OWN) {
            self.demand_array(cx);
        }
        let found = cx.masked(
            #[inline(always)]
            |cpu| self.take_without_growing(cx, cpu, attempt.source),
        );
        let shortage = match found {
            Ok(slot) => return Some(slot),
            Err(shortage) => shortage,
        };
        let Some(slab) = self.grow(cx, attempt, shortage.colour) else {
            return self.take_from_other_nodes(cx, attempt);
        };
        cx.masked(
            #[inline(always)]
            |cpu| self.take_after_growing(cx, cpu, attempt.source, slab, shortage.wanted),
        )
    }

    #[inline(always)]
    fn try_free(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        if cx.has(Hooks::RESERVE_OR_CHARGED) {
            return Err(slot);
        }
        cx.masked(
            #[inline(always)]
            move |cpu| self.put_in_array(cx, cpu, slot),
        )
    }

    /// The reserve's objects go to their slabs, other nodes' to an alien array, and the rest to the
    /// CPU's array, which is flushed first if it is full.
    #[doc(alias = "___cache_free")]
    #[inline(always)]
    fn free(&self, cx: Context<P>, mut slot: Slot) -> Result<(), BugKind> {
        self.demand_array(cx);
        // Slabs that a flush empties wait here until the lock has been dropped.
        let mut empty = EmptySlabs::new();
        cx.masked(|cpu| {
            if cx.has(Hooks::RESERVE_OR_CHARGED) {
                match self.lock(cx, cpu, cx.node_of(&slot)).put_reserved(cx, slot, &mut empty) {
                    Ok(()) => return Ok(()),
                    Err(ordinary) => slot = ordinary,
                }
            }
            let array = self.arrays.of(cpu);
            if Self::is_remote(cx, array, &slot) {
                return self.free_remote(cx, cpu, slot, &mut empty);
            }
            if Self::is_freed_twice(cx, array, &slot) {
                return Err(BugKind::DoubleFree);
            }
            if array.room() == 0 {
                cx.note(Event::FreeMiss { cpu: cpu.id(), why: "array full" });
                self.flush(cx, cpu, &mut empty);
            } else {
                cx.free_hit(cpu, "array");
            }
            // A flush makes room for one at least.
            _ = array.push(slot);
            Ok(())
        })?;
        self.release_slabs(cx, empty);
        Ok(())
    }

    fn try_free_own(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        if !P::STOCKS_ON_DEMAND || cx.has(Hooks::RESERVE_OR_CHARGED) {
            return self.try_free(cx, slot);
        }
        self.free_to_slab(cx, slot);
        Ok(())
    }

    #[inline]
    fn try_alloc_bulk(&self, cx: Context<P>, objects: &mut [NonNull<u8>]) -> usize {
        cx.masked(|cpu| {
            let array = self.arrays.of(cpu);
            let taken = array.pop_into(objects);
            array.touched.update(|touched| touched || taken > 0);
            taken
        })
    }

    #[inline]
    fn try_free_bulk(&self, cx: Context<P>, slots: &mut Slots) {
        cx.masked(|cpu| self.arrays.of(cpu).push_from(slots));
    }
}

/// The rungs of an allocation.
impl<P: Platform> SlabCache<P> {
    /// Only ordinary objects of the CPU's own node pass through its array. Others are taken singly.
    #[inline(always)]
    fn take_without_growing(&self, cx: Context<P>, cpu: Cpu<P>, source: Source) -> Result<Slot, Shortage> {
        let array = self.arrays.of(cpu);
        let through_array = !source.is_reserve() && Self::is_home(cx, array, source);
        if through_array {
            if let Some(slot) = array.take() {
                cx.alloc_hit(cpu, "array");
                return Ok(slot);
            }
            cx.note(Event::AllocMiss { cpu: cpu.id(), stock: "array" });
        }
        let batchcount = array.batchcount.get();
        let wanted = if array.touched.get() { batchcount } else { batchcount.min(BATCHREFILL_LIMIT) };
        let mut node = self.lock(cx, cpu, source.node);
        let slot = if through_array {
            Self::refill(cx, &mut node, array, wanted);
            array.take()
        } else if source.is_reserve() {
            node.take_reserved(cx)
        } else {
            Self::take_remote(cx, source, |room| node.take_from_lists(cx, room))
        };
        // A new slab is made without the lock, so its colour is chosen now.
        slot.ok_or_else(|| Shortage { colour: node.next_colour(), wanted })
    }

    /// Refills an empty array from the shared array if that has any objects, or else from slabs.
    #[doc(alias = "cache_alloc_refill")]
    #[inline(always)]
    fn refill(cx: Context<P>, node: &mut LockedNode<P>, array: &ArrayCache, wanted: usize) {
        if node.shared.avail() > 0 {
            node.shared.touched.set(true);
            let count = array.take_newest_of(&node.shared, wanted);
            return cx.note(Event::FromShared { count });
        }
        if node.shared.limit() > 0 {
            cx.note(Event::Phrase("shared array empty"));
        }
        if node.free_objects() == 0 {
            return cx.note(Event::Phrase("no partial slab"));
        }
        array.fill(
            wanted,
            #[inline(always)]
            |room| node.take_from_lists(cx, room),
        );
    }

    /// Interrupts were on while the slab was made, so this may be another CPU by now, and its array
    /// need not be empty.
    #[inline(always)]
    fn take_after_growing(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        source: Source,
        slab: Unlisted<SlabPage>,
        wanted: usize,
    ) -> Option<Slot> {
        let array = self.arrays.of(cpu);
        let mut node = self.lock(cx, cpu, source.node);
        if source.is_reserve() {
            node.add_reserve_slab(cx, slab);
            node.take_reserved(cx)
        } else if Self::is_home(cx, array, source) {
            // Even if no object is wanted, the closure runs and puts the slab on the node's lists.
            let wanted = if array.avail() == 0 { wanted } else { 0 };
            array.fill(
                wanted,
                #[inline(always)]
                |room| node.take_from_new_slab(cx, slab, room),
            );
            array.take()
        } else {
            Self::take_remote(cx, source, |room| node.take_from_new_slab(cx, slab, room))
        }
    }

    /// The node has no pages left. The slabs that any other has come before a new one there, which
    /// is what the front end asks for next.
    #[doc(alias = "fallback_alloc")]
    #[cold]
    fn take_from_other_nodes(&self, cx: Context<P>, Attempt { flags, source, .. }: Attempt) -> Option<Slot> {
        if flags.contains(AllocFlags::THISNODE) || source.is_reserve() {
            return None;
        }
        cx.machine().around(source.node).find_map(|id| {
            cx.masked(|cpu| {
                let mut node = Some(self.lock(cx, cpu, id)).filter(|node| node.free_objects() > 0)?;
                Self::take_remote(cx, Source::on(id), |room| node.take_from_lists(cx, room))
            })
        })
    }

    #[doc(alias = "____cache_alloc_node")]
    fn take_remote(cx: Context<P>, source: Source, take: impl FnOnce(&mut Room)) -> Option<Slot> {
        Room::for_one(take).inspect(|_| cx.note(Event::RemoteAlloc { node: source.node.number() }))
    }

    #[inline(always)]
    fn is_home(cx: Context<P>, array: &ArrayCache, source: Source) -> bool {
        !cx.has(Hooks::NUMA) || array.home.get() == source.node
    }
}

/// The rungs of a free.
impl<P: Platform> SlabCache<P> {
    #[inline(always)]
    fn put_in_array(&self, cx: Context<P>, cpu: Cpu<P>, slot: Slot) -> Result<(), Slot> {
        let array = self.arrays.of(cpu);
        if Self::is_remote(cx, array, &slot) || Self::is_freed_twice(cx, array, &slot) {
            return Err(slot);
        }
        array.push(slot)?;
        cx.free_hit(cpu, "array");
        Ok(())
    }

    #[inline(always)]
    fn is_remote(cx: Context<P>, array: &ArrayCache, slot: &Slot) -> bool {
        cx.has(Hooks::NUMA) && cx.node_of(slot) != array.home.get()
    }

    /// A hardened cache catches an object that is freed twice in a row.
    #[inline(always)]
    pub(super) fn is_freed_twice(cx: Context<P>, array: &ArrayCache, slot: &Slot) -> bool {
        cx.has(Hooks::HARDEN) && array.peek(0) == Some(slot.address())
    }

    /// Moves the oldest objects of the CPU's array to the shared array or, if none fits there, back
    /// to their slabs.
    #[doc(alias = "cache_flusharray")]
    #[inline(always)]
    fn flush(&self, cx: Context<P>, cpu: Cpu<P>, empty: &mut EmptySlabs<SlabPage>) {
        let array = self.arrays.of(cpu);
        let mut node = self.lock(cx, cpu, array.home.get());
        match node.shared.room().min(array.batchcount.get()) {
            0 => node.drain(cx, array, array.batchcount.get(), empty),
            count => {
                array.take_oldest(count, |mut slots| _ = node.shared.push_from(&mut slots));
                cx.note(Event::ToShared { count });
            }
        }
    }
}
