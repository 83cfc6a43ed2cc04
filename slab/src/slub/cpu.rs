//! A CPU's frozen slabs: the one that it allocates from, and its partial ones.

use core::cell::Cell;
use core::iter;

use super::Slub;
use super::state::State;
use crate::list::List;
use crate::page::Page;
use crate::sync::{Cpu, Link, Relaxed};
use crate::{Event, KmemCache, Platform};

/// Invariant: `freelist` is a list of free slots of `slab`, whose memory is the `bytes` from
/// `base` on; all three are 0 without a slab. Every slab here is frozen, and of the CPU's node.
/// Any CPU may look whether the two links are empty.
#[doc(alias = "kmem_cache_cpu")]
pub struct CpuSlab {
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
    /// Keeps a slab that the CPU has just frozen. If it has enough, those go to the node first.
    #[inline]
    pub(super) fn put_cpu_partial(&self, cpu: Cpu<P>, slab: &'static Page, doomed: &mut List) {
        if self.cpu(cpu).partial_slabs.get() >= self.backend.geometry.cpu_partial_slabs {
            self.unfreeze_partials(cpu, doomed);
        }
        self.cpu(cpu).push_partial(slab);
    }

    #[inline]
    pub(super) fn unfreeze_partials(&self, cpu: Cpu<P>, doomed: &mut List) {
        let own = self.cpu(cpu);
        self.note(Event::Unfroze { count: own.partial_slabs.get() });
        self.node(self.heap.home(cpu)).with(cpu, |lists| {
            while let Some(slab) = own.pop_partial() {
                let (_, state) = State::update(slab, |state| state.frozen(false));
                if self.is_surplus(lists, state) { doomed.push_back(slab) } else { lists.partial.push_back(slab) }
            }
        });
    }

    /// Gives the CPU's slab, and the objects on the CPU's list, back to the node.
    #[doc(alias = "deactivate_slab")]
    #[cold]
    pub(super) fn deactivate(&self, cpu: Cpu<P>, doomed: &mut List) {
        let own = self.cpu(cpu);
        let Some(slab) = own.slab.get() else { return };
        let (base, head) = (slab.s_mem.get(), own.freelist.get());
        // SAFETY: the list is this CPU's.
        let last = unsafe { self.chain(slab, head) }.enumerate().last();
        self.node(slab.node()).with(cpu, |lists| {
            own.unload();
            let (_, state) = State::update(slab, |state| {
                let Some((before, tail)) = last else { return state.frozen(false) };
                // SAFETY: the slot is ours until the swap succeeds.
                unsafe { self.set_next::<true>(tail, state.head(base)) };
                state.pushed(head - base, (before + 1).min(state.inuse())).frozen(false)
            });
            if self.is_surplus(lists, state) {
                doomed.push_back(slab)
            } else {
                self.file(lists, slab, false, state, true)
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
