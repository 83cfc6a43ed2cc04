//! A CPU's frozen slabs: the one that it allocates from, and its partial ones.

use core::cell::Cell;
use core::iter;

use super::Slub;
use super::state::State;
use crate::event::Event;
use crate::list::Doomed;
use crate::page::Page;
use crate::sync::{Cpu, Link, Relaxed};
use crate::{KmemCache, Platform};

/// Invariant: `freelist` is a list of free slots of `slab`, whose memory is the `bytes` from
/// `base` on; all three are 0 without a slab. Every slab here is frozen, and of the CPU's node.
/// Any CPU may look whether the two links are empty.
#[doc(alias = "kmem_cache_cpu")]
pub(crate) struct CpuSlab {
    pub(super) freelist: Cell<usize>,
    base: Cell<usize>,
    bytes: Cell<usize>,
    pub(super) slab: Link<Page>,
    /// A stack, linked by `next`.
    pub(super) partial: Link<Page>,
    pub(super) partial_slabs: Cell<usize>,
}

impl Default for CpuSlab {
    fn default() -> Self {
        let [freelist, base, bytes, partial_slabs] = Default::default();
        Self { freelist, base, bytes, slab: Link::none(), partial: Link::none(), partial_slabs }
    }
}

impl CpuSlab {
    /// Whether a slot is in the slab that the CPU allocates from.
    #[inline(always)]
    pub(super) fn holds(&self, slot: usize) -> bool {
        slot.wrapping_sub(self.base.get()) < self.bytes.get()
    }

    /// Makes a frozen slab the one to allocate from, with the list that `state` had.
    #[inline(always)]
    pub(super) fn load<P: Platform>(&self, slab: &'static Page, state: State) {
        self.slab.set(Some(slab));
        self.base.set(slab.s_mem.get());
        self.bytes.set(slab.slab_bytes::<P>());
        self.freelist.set(state.head(self.base.get()));
    }

    #[inline(always)]
    pub(super) fn unload(&self) {
        self.slab.set(None);
        [&self.freelist, &self.base, &self.bytes].iter().for_each(|field| field.set(0));
    }

    #[inline(always)]
    pub(super) fn push_partial(&self, slab: &'static Page) {
        slab.next.set(self.partial.get());
        self.partial.set(Some(slab));
        self.partial_slabs.update(|count| count + 1);
    }

    #[inline(always)]
    pub(super) fn pop_partial(&self) -> Option<&'static Page> {
        self.partial.get().inspect(|slab| {
            self.partial.set(slab.next.get());
            self.partial_slabs.update(|count| count - 1);
        })
    }

    pub(super) fn partials(&self) -> impl Iterator<Item = &'static Page> {
        iter::successors(self.partial.get(), |slab| slab.next.get())
    }
}

impl<P: Platform> KmemCache<P, Slub> {
    /// If the CPU has too many partial slabs, moves all but the newest to the node.
    #[doc(alias = "put_cpu_partial")]
    #[inline(never)]
    pub(super) fn unfreeze_older_partials(&self) {
        let mut doomed = Doomed::default();
        self.heap.masked(|cpu| {
            let own = self.cpu(cpu);
            if own.partial_slabs.get() > self.backend.geometry.cpu_partial_slabs
                && let Some(newest) = own.pop_partial()
            {
                self.unfreeze_partials(cpu, &mut doomed);
                own.push_partial(newest);
            }
        });
        self.release_slabs(doomed);
    }

    #[inline(always)]
    pub(super) fn unfreeze_partials(&self, cpu: Cpu<P>, doomed: &mut Doomed) {
        let own = self.cpu(cpu);
        self.note(Event::Unfroze { count: own.partial_slabs.get() });
        self.node(self.heap.home(cpu)).with(cpu, |lists| {
            while let Some(slab) = own.pop_partial() {
                let (_, state) = State::update(slab, |state| state.frozen(false));
                if self.is_surplus(lists, state) { doomed.push(slab) } else { lists.partial.push_back(slab) }
            }
        });
    }

    /// Gives the CPU's slab, and the objects on the CPU's list, back to the node.
    #[doc(alias = "deactivate_slab")]
    #[cold]
    pub(super) fn deactivate(&self, cpu: Cpu<P>, doomed: &mut Doomed) {
        let own = self.cpu(cpu);
        let Some(slab) = own.slab.get() else { return };
        let (base, head) = (slab.s_mem.get(), own.freelist.get());
        // SAFETY: the list is this CPU's.
        let last = unsafe { self.chain(slab, head) }.enumerate().last();
        self.node(slab.node()).with(cpu, |lists| {
            own.unload();
            let (old, state) = State::update(slab, |state| {
                let Some((before, tail)) = last else { return state.frozen(false) };
                // SAFETY: the slot is ours until the swap succeeds.
                unsafe { self.set_next::<true>(tail, state.head(base)) };
                state.pushed(head - base, (before + 1).min(state.inuse())).frozen(false)
            });
            if self.is_surplus(lists, state) {
                doomed.push(slab)
            } else {
                self.file(lists, slab, false, state, old.is_full())
            }
        });
    }

    /// The CPUs that are worth interrupting.
    pub(super) fn cpus_with_slabs(&self) -> impl Iterator<Item = usize> {
        (0..self.heap.topology().cpus).filter(|&id| {
            // SAFETY: the CPU exists, and the links are atomic.
            let other = unsafe { self.peek(id) };
            other.slab.is_some() || other.partial.is_some()
        })
    }
}
