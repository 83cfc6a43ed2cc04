//! An allocation and a free, each from the cheapest way down.
//!
//! The front end calls `try_alloc` or `try_free`, and if that fails, `alloc` or `free`. A CPU's own
//! list is in [`cpu`](super::cpu). All that is called on `self.slabs` is in
//! [`linked`](crate::backend::linked), down to the page allocator.

use core::ptr::NonNull;

use super::SlubCache;
use super::cpu::CpuSlab;
use super::other_nodes::will_do;
use crate::api::platform::Platform;
use crate::api::report::BugKind;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::contract::{Allocate, Attempt, Need};
use crate::backend::hooks::Hooks;
use crate::backend::linked::batch::Batch;
use crate::backend::linked::frozen::FrozenSlab;
use crate::backend::linked::node::ListKind;
use crate::backend::linked::page::SlubPage;
use crate::backend::linked::state::State;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::list::{End, Unlisted};
use crate::raw::memory::pointer;
use crate::raw::page::View;
use crate::raw::pages::Source;
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::{Slot, Slots};
use crate::raw::topology::NodeId;

impl<P: Platform> Allocate<P> for SlubCache<P> {
    #[doc(alias = "slab_alloc_node")]
    #[inline(always)]
    fn try_alloc(&self, cx: Context<P>, _: Need) -> Option<Slot> {
        cx.masked(
            #[inline(always)]
            move |cpu| self.try_pop(cx, self.cpu_slab.of(cpu)).inspect(|_| cx.alloc_hit(cpu, "free list")),
        )
    }

    /// The CPU's own list, else its slabs, else the node's, else a new slab.
    #[doc(alias = "___slab_alloc")]
    #[inline(always)]
    fn alloc(&self, cx: Context<P>, _: Need, attempt: Attempt) -> Option<Slot> {
        if attempt.source.is_reserve() {
            return self.slabs.alloc_one(cx, attempt.source);
        }
        let mut empty = EmptySlabs::new();
        let found = if cx.has(Hooks::CHECKED) {
            self.take_checked(cx, attempt)
        } else {
            cx.masked(
                #[inline(always)]
                |cpu| self.take_without_growing(cx, cpu, attempt, &mut empty),
            )
        };
        self.slabs.release_slabs(cx, empty);
        found.or_else(|| self.take_from_new_slab(cx, attempt))
    }

    /// To the CPU's own list if the object is of its slab, and else to its slab's list if that slab is frozen.
    #[doc(alias = "do_slab_free")]
    #[inline(always)]
    fn try_free(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        let freed = cx.masked(
            #[inline(always)]
            move |cpu| self.free_to_own_list(cx, cpu, slot),
        );
        let Err(slot) = freed else { return Ok(()) };
        let batch = Batch::of(cx, slot);
        // If anybody is listening, this is left to `free`, which tells of the miss.
        if cx.has(Hooks::LISTENERS) || cx.has(Hooks::HARDEN) && self.is_freed_twice(cx, &batch) {
            return Err(batch.into_slot());
        }
        self.slabs.try_free_to_frozen_slab(cx, batch).map_err(Batch::into_slot)
    }

    /// The slab is no CPU's, or another got in first. A full one becomes one of this CPU's partial slabs.
    /// Any other takes a compare-and-swap, and its node's lock only if it must change list or be released.
    #[inline(always)]
    fn free(&self, cx: Context<P>, slot: Slot) -> Result<(), BugKind> {
        let batch = Batch::of(cx, slot);
        if cx.has(Hooks::HARDEN) && self.is_freed_twice(cx, &batch) {
            return Err(BugKind::DoubleFree);
        }
        if cx.has(Hooks::LISTENERS) {
            Self::note_free_miss(cx, batch.slab().node());
        }
        let Err(batch) = self.slabs.try_free_to_slab(cx, batch) else { return Ok(()) };
        match cx.masked(|cpu| self.try_free_to_full_slab(cx, cpu, batch)) {
            Ok(partial_slabs) if partial_slabs > self.cpu_partial_slabs.get() => self.unfreeze_older_partials(cx),
            Ok(_) => {}
            // The slab is not full, or may not become this CPU's.
            Err(batch) => self.slabs.free_to_slab(cx, batch),
        }
        Ok(())
    }

    #[inline]
    fn try_alloc_bulk(&self, cx: Context<P>, objects: &mut [NonNull<u8>]) -> usize {
        let fill = |own: &CpuSlab| {
            let mut filled = 0;
            while let Some(object) = objects.get_mut(filled)
                && let Some(slot) = self.try_pop(cx, own)
            {
                *object = pointer(slot.into_address());
                filled += 1;
            }
            filled
        };
        cx.masked(|cpu| self.cpu_slab.of(cpu).in_registers(fill))
    }

    #[inline]
    fn try_free_bulk(&self, cx: Context<P>, slots: &mut Slots) {
        let push_all = |own: &CpuSlab| {
            while let Some(slot) = slots.next_if(|slot| own.holds(slot)) {
                _ = self.push_on_own_list(cx, own, slot);
            }
        };
        cx.masked(|cpu| self.cpu_slab.of(cpu).in_registers(push_all));
    }
}

/// The rungs of an allocation.
impl<P: Platform> SlubCache<P> {
    /// The slabs that the CPU gives up on the way, and that their nodes do not want, go to `empty`.
    #[inline(always)]
    fn take_without_growing(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        attempt: Attempt,
        empty: &mut EmptySlabs<SlubPage>,
    ) -> Option<Slot> {
        let own = self.cpu_slab.of(cpu);
        if own.held().is_some_and(|slab| !will_do(&slab, attempt)) {
            cx.note(Event::Phrase("gave up the CPU's slab, which is of another node"));
            self.deactivate(cx, cpu, empty);
        }
        if let Some(slot) = self.pop_for(cx, cpu, attempt) {
            cx.alloc_hit(cpu, "free list");
            return Some(slot);
        }
        cx.note(Event::AllocMiss { cpu: cpu.id(), stock: "free list" });
        let slab = self
            .own_slab_if_freed_to(cx, own)
            .or_else(|| self.own_partial(cx, cpu, attempt, empty))
            .or_else(|| self.freeze_partials(cx, cpu, attempt))?;
        let slab = FrozenSlab::take_all(slab);
        cx.note(Event::TookFreeList { count: slab.len() });
        self.load(own, slab);
        self.pop_for(cx, cpu, attempt)
    }

    /// Pops the CPU's own list, and tells if that serves a request for another node.
    #[inline(always)]
    fn pop_for(&self, cx: Context<P>, cpu: Cpu<P>, attempt: Attempt) -> Option<Slot> {
        let slot = self.pop(cx, self.cpu_slab.of(cpu))?;
        if attempt.names_node
            && let node = cx.node_of(&slot)
            && !cx.is_home(cpu, node)
        {
            cx.note(Event::RemoteAlloc { node: node.number() });
        }
        Some(slot)
    }

    /// Takes the CPU's slab from it, and returns that if others have freed to it.
    #[inline(always)]
    fn own_slab_if_freed_to(&self, cx: Context<P>, own: &CpuSlab) -> Option<Unlisted<SlubPage>> {
        let kept = self.slabs.let_go_if_full(cx, own.take_slab()?).err();
        if kept.is_none() {
            cx.note(Event::Phrase("its slab is full, and is let go"));
        }
        kept
    }

    /// The newest of the CPU's partial slabs that will do. Any newer ones go back to their nodes.
    #[inline(always)]
    fn own_partial(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        attempt: Attempt,
        empty: &mut EmptySlabs<SlubPage>,
    ) -> Option<Unlisted<SlubPage>> {
        loop {
            let slab = self.cpu_slab.of(cpu).pop_partial()?;
            if will_do(&slab, attempt) {
                cx.note(Event::Phrase("used a partial slab of the CPU's"));
                return Some(slab);
            }
            cx.note(Event::Phrase("gave up a partial slab of the CPU's, which is of another node"));
            self.return_to_node(cx, cpu, FrozenSlab::bare(slab), empty);
        }
    }

    /// Freezes one of a node's partial slabs to return, and some more for the CPU's own list.
    #[doc(alias = "get_partial")]
    #[inline(always)]
    fn freeze_partials(&self, cx: Context<P>, cpu: Cpu<P>, attempt: Attempt) -> Option<Unlisted<SlubPage>> {
        let slab = self.node_with_partials(cx, attempt).and_then(|node| self.freeze_under_lock(cx, cpu, node));
        cx.note(match &slab {
            None => Event::Phrase("no partial slab"),
            Some(slab) if slab.node() == attempt.source.node => Event::Phrase("froze a partial slab of the node's"),
            Some(slab) => Event::FromPartial { node: slab.node().number() },
        });
        slab
    }

    #[doc(alias = "get_partial_node")]
    #[inline(never)]
    fn freeze_under_lock(&self, cx: Context<P>, cpu: Cpu<P>, id: NodeId) -> Option<Unlisted<SlubPage>> {
        let mut node = self.slabs.lock(cx, cpu, id);
        let first = node.freeze_first(cx, ListKind::Partial);
        let more = (0..=self.cpu_partial_slabs.get() / 2).map_while(|_| node.freeze_first(cx, ListKind::Partial));
        more.for_each(|slab| _ = self.cpu_slab.of(cpu).push_partial(slab));
        first
    }

    /// A checked cache has the node's list alone, and takes one object from it.
    fn take_checked(&self, cx: Context<P>, attempt: Attempt) -> Option<Slot> {
        let node = self.node_with_partials(cx, attempt);
        let slot = node.and_then(|node| self.slabs.take_one_listed(cx, Source::on(node)));
        if slot.is_none() {
            cx.note(Event::Phrase("no partial slab"));
        }
        slot
    }

    #[inline(never)]
    fn take_from_new_slab(&self, cx: Context<P>, attempt: Attempt) -> Option<Slot> {
        match self.slabs.grow_by(cx, attempt.source, self.slabs.geometry.oo) {
            Some(slab) => self.start_on(cx, slab, attempt),
            None => self.fall_back(cx, attempt),
        }
    }

    /// Takes the first object of a new slab, which becomes the CPU's. Interrupts were on while it was
    /// made, so this may be another CPU by now, and it may have a slab again.
    #[inline(always)]
    pub(super) fn start_on(&self, cx: Context<P>, slab: FrozenSlab, attempt: Attempt) -> Option<Slot> {
        let mut empty = EmptySlabs::new();
        let slot = cx.masked(|cpu| {
            if cx.has(Hooks::CHECKED) {
                return self.slabs.take_one_of_new_slab(cx, cpu, slab);
            }
            self.slabs.adopt_reserve_slabs(cx, cpu, &slab);
            let own = self.cpu_slab.of(cpu);
            if own.has_slab() {
                self.deactivate(cx, cpu, &mut empty);
            }
            self.load(own, slab);
            self.pop_for(cx, cpu, attempt)
        });
        self.slabs.release_slabs(cx, empty);
        slot
    }
}

/// The rungs of a free.
impl<P: Platform> SlubCache<P> {
    #[inline(always)]
    fn free_to_own_list(&self, cx: Context<P>, cpu: Cpu<P>, slot: Slot) -> Result<(), Slot> {
        let own = self.cpu_slab.of(cpu);
        if cx.has(Hooks::HARDEN) && own.has_on_top(slot.address()) {
            return Err(slot);
        }
        self.push_on_own_list(cx, own, slot)?;
        cx.free_hit(cpu, "free list");
        Ok(())
    }

    #[cold]
    fn note_free_miss(cx: Context<P>, node: NodeId) {
        cx.masked(|cpu| {
            cx.note(Event::FreeMiss { cpu: cpu.id(), why: "is not allocating from this slab" });
            if node != cx.home(cpu) {
                cx.note(Event::RemoteFree { node: node.number() });
            }
        });
    }

    /// A hardened cache catches an object that is freed twice in a row.
    #[inline(always)]
    fn is_freed_twice(&self, cx: Context<P>, batch: &Batch) -> bool {
        batch.heads_its_slab()
            || cx.masked(
                #[inline(always)]
                |cpu| self.cpu_slab.of(cpu).has_on_top(batch.head()),
            )
    }

    /// If the slab is full and may become the CPU's, frees to it and freezes it. Returns how many
    /// partial slabs the CPU then has.
    #[doc(alias = "put_cpu_partial")]
    #[inline(always)]
    fn try_free_to_full_slab(&self, cx: Context<P>, cpu: Cpu<P>, batch: Batch) -> Result<usize, Batch> {
        let slab = self.slabs.try_push_and_freeze(cx, batch)?;
        let partial_slabs = self.cpu_slab.of(cpu).push_partial(slab);
        cx.note(Event::Phrase("froze the full slab as a partial one of the CPU's"));
        Ok(partial_slabs)
    }

    /// If the CPU has too many partial slabs, moves all but the newest to their nodes.
    #[inline(never)]
    fn unfreeze_older_partials(&self, cx: Context<P>) {
        let mut empty = EmptySlabs::new();
        cx.masked(|cpu| {
            let own = self.cpu_slab.of(cpu);
            if own.partial_slabs() > self.cpu_partial_slabs.get()
                && let Some(newest) = own.pop_partial()
            {
                self.unfreeze_partials(cx, cpu, &mut empty);
                own.push_partial(newest);
            }
        });
        self.slabs.release_slabs(cx, empty);
    }
}

/// Giving a CPU's slabs back, each to its own node.
impl<P: Platform> SlubCache<P> {
    #[doc(alias = "flush_cpu_slab")]
    pub(crate) fn flush_cpu(&self, cx: Context<P>, cpu: Cpu<P>, empty: &mut EmptySlabs<SlubPage>) {
        self.deactivate(cx, cpu, empty);
        if self.cpu_slab.of(cpu).partial_slabs() > 0 {
            self.unfreeze_partials(cx, cpu, empty);
        }
    }

    #[inline(always)]
    fn unfreeze_partials(&self, cx: Context<P>, cpu: Cpu<P>, empty: &mut EmptySlabs<SlubPage>) {
        let own = self.cpu_slab.of(cpu);
        cx.note(Event::Unfroze { count: own.partial_slabs() });
        let mut next = own.pop_partial();
        while let Some(first) = &next {
            // A node's lock is kept for as long as the slabs are of that node.
            let mut node = self.slabs.lock(cx, cpu, first.node());
            while let Some(slab) = next.take_if(|slab| slab.node() == node.id()) {
                node.unfreeze(cx, FrozenSlab::bare(slab), |_| End::Back, Some(empty));
                next = own.pop_partial();
            }
        }
    }

    /// Gives up the slab that the CPU allocates from.
    #[cold]
    fn deactivate(&self, cx: Context<P>, cpu: Cpu<P>, empty: &mut EmptySlabs<SlubPage>) {
        if let Some(slab) = self.unload(cx, self.cpu_slab.of(cpu)) {
            self.return_to_node(cx, cpu, slab, empty);
        }
    }

    /// The slab goes to the head of its node's list, or to the tail if it has a free list of its own.
    #[doc(alias = "deactivate_slab")]
    #[cold]
    fn return_to_node(&self, cx: Context<P>, cpu: Cpu<P>, slab: FrozenSlab, empty: &mut EmptySlabs<SlubPage>) {
        let end = |before: State| if before.is_full() { End::Front } else { End::Back };
        self.slabs.lock(cx, cpu, slab.node()).unfreeze(cx, slab, end, Some(empty));
    }
}
