//! Allocation when the CPU's free list is empty, from the cheapest source down.

use super::Slub;
use super::cpu::CpuSlab;
use super::node::Node;
use super::state::State;
use crate::cache::hook;
use crate::event::Event;
use crate::list::Doomed;
use crate::page::{Page, Source};
use crate::sync::{Cpu, Relaxed};
use crate::{KmemCache, Platform};

impl<P: Platform> KmemCache<P, Slub> {
    #[doc(alias = "___slab_alloc")]
    pub(super) fn alloc_from(&self, source: Source) -> Option<usize> {
        let found = self.heap.masked(|cpu| match self.may_freeze_for::<true>(cpu, source) {
            true => self.alloc_on_cpu::<true>(cpu),
            false => self.alloc_on_node(cpu, source, None),
        });
        found.or_else(|| self.alloc_from_new_slab::<true>(source))
    }

    #[inline(never)]
    pub(super) fn alloc_from_new_slab<const CARE: bool>(&self, source: Source) -> Option<usize> {
        // Interrupts are on while the slab is made, so afterwards this may be another CPU, and it
        // may have a slab again.
        let (slab, state) = self.grow::<CARE>(source)?;
        let mut doomed = Doomed::default();
        let slot = self.heap.masked(|cpu| {
            if CARE && !source.reserve && self.has(hook::ANY_SPECIAL) {
                self.node(source.node).with(cpu, |lists| self.end_pressure(lists));
            }
            if !self.may_freeze_for::<CARE>(cpu, source) {
                return self.alloc_on_node(cpu, source, Some((slab, state)));
            }
            let own = self.cpu(cpu);
            if own.slab.is_some() {
                self.deactivate(cpu, &mut doomed);
            }
            state.emptied().frozen(true).install(slab);
            own.load::<P>(slab, state);
            self.pop::<CARE>(own)
        });
        self.release_slabs(doomed);
        slot
    }

    /// Debugged slabs, the reserve's and other nodes' are never frozen: they stay on their lists,
    /// and give one object at a time.
    #[inline(always)]
    fn may_freeze_for<const CARE: bool>(&self, cpu: Cpu<P>, source: Source) -> bool {
        (!CARE || !source.reserve && !self.has(hook::DEBUG)) && self.heap.home(cpu) == source.node
    }

    #[cold]
    fn alloc_on_node(&self, cpu: Cpu<P>, source: Source, new: Option<(&'static Page, State)>) -> Option<usize> {
        let slot = self.node(source.node).with(cpu, |lists| {
            if let Some((slab, state)) = new {
                state.install(slab);
                self.file(lists, slab, source.reserve, state, true);
                if source.reserve {
                    self.count_special(true);
                }
            }
            self.take_one(lists, source.reserve)
        });
        self.note(match slot {
            None => Event::Phrase("no partial slab"),
            Some(_) if self.heap.home(cpu) != source.node => Event::RemoteAlloc { node: source.node },
            Some(_) => Event::Phrase("took one object under the node's lock"),
        });
        slot
    }

    #[inline(always)]
    pub(super) fn alloc_on_cpu<const CARE: bool>(&self, cpu: Cpu<P>) -> Option<usize> {
        let own = self.cpu(cpu);
        if own.freelist.get() != 0 {
            self.note_if::<CARE>(Event::AllocHit { cpu: cpu.id(), stock: "free list" });
            return self.pop::<CARE>(own);
        }
        self.note_if::<CARE>(Event::AllocMiss { cpu: cpu.id(), stock: "free list" });
        if let Some(slab) = own.slab.get() {
            // Others only ever push, so if the swap fails there is something to take.
            let state = State::of(slab);
            if state.is_full() && state.swap(slab, state.frozen(false)) {
                own.unload();
            } else {
                self.take_freelist::<CARE>(own, slab);
                return self.pop::<CARE>(own);
            }
            self.note_if::<CARE>(Event::Phrase("its slab is full, and is let go"));
        }
        let slab =
            own.pop_partial().inspect(|_| self.note_if::<CARE>(Event::Phrase("used a partial slab of the CPU's")));
        self.take_freelist::<CARE>(own, slab.or_else(|| self.get_partial::<CARE>(cpu))?);
        self.pop::<CARE>(own)
    }

    #[inline(always)]
    pub(super) fn pop<const CARE: bool>(&self, own: &CpuSlab) -> Option<usize> {
        let slot = Some(own.freelist.get()).filter(|&slot| slot != 0)?;
        // SAFETY: the slot heads the CPU's list.
        own.freelist
            .set(unsafe { if CARE { self.checked_next(own.slab.get()?, slot) } else { self.next::<false>(slot) } });
        Some(slot)
    }

    /// Takes all that has been freed to a frozen slab, which is something, and makes that the
    /// CPU's slab.
    #[doc(alias = "get_freelist")]
    #[inline(always)]
    fn take_freelist<const CARE: bool>(&self, own: &CpuSlab, slab: &'static Page) {
        let (old, _) = State::update(slab, State::emptied);
        own.load::<P>(slab, old);
        self.note_if::<CARE>(Event::TookFreeList { count: old.free() });
    }

    /// Freezes one of the node's partial slabs to return, and some more for the CPU's own list.
    #[inline(never)]
    fn freeze_partials(&self, cpu: Cpu<P>, node: &Node) -> Option<&'static Page> {
        node.with(cpu, |lists| {
            let mut freeze =
                || lists.partial.pop_front().inspect(|slab| _ = State::update(slab, |state| state.frozen(true)));
            let first = freeze();
            let more = (0..=self.backend.geometry.cpu_partial_slabs / 2).map_while(|_| freeze());
            more.for_each(|slab| self.cpu(cpu).push_partial(slab));
            first
        })
    }

    #[inline(always)]
    fn get_partial<const CARE: bool>(&self, cpu: Cpu<P>) -> Option<&'static Page> {
        let node = self.node(self.heap.home(cpu));
        let slab = if node.nr_partial.get() > 0 { self.freeze_partials(cpu, node) } else { None };
        self.note_if::<CARE>(Event::Phrase(if slab.is_some() {
            "froze a partial slab of the node's"
        } else {
            "no partial slab"
        }));
        slab
    }
}
