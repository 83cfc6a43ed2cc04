//! Freeing to a slab that the CPU is not allocating from.

use core::sync::atomic::Ordering::Acquire;

use super::Slub;
use super::state::State;
use crate::cache::hook;
use crate::event::Event;
use crate::heap::Reach;
use crate::list::{Doomed, List};
use crate::page::Page;
use crate::sync::{Cpu, Relaxed};
use crate::{BugKind, KmemCache, Platform};

impl<P: Platform> KmemCache<P, Slub> {
    /// Pushes a slot on the CPU's own list, if it is of the CPU's slab.
    ///
    /// # Safety
    /// The slot is this cache's, and is given up.
    #[inline(always)]
    pub(super) unsafe fn push_own<const CARE: bool>(&self, cpu: Cpu<P>, slot: usize) -> bool {
        let own = self.cpu(cpu);
        let holds = own.holds(slot);
        if holds {
            // SAFETY: the caller's promise.
            unsafe { self.set_next::<CARE>(slot, own.freelist.replace(slot)) };
        }
        holds
    }

    /// # Safety
    /// The slot is this cache's, and is given up.
    pub(super) unsafe fn free_anywhere(&self, slot: usize) -> Result<(), BugKind> {
        // SAFETY: the caller's promise.
        let (slab, base) = unsafe { self.heap.slab_of(slot) };
        let pushed = self.heap.masked(|cpu| {
            let heads = || [self.cpu(cpu).freelist.get(), State::of(slab).head(base)];
            if self.has(hook::HARDEN) && heads().contains(&slot) {
                return Err(BugKind::DoubleFree);
            }
            // SAFETY: the caller's promise.
            let pushed = unsafe { self.push_own::<true>(cpu, slot) };
            self.note(match pushed {
                true => Event::FreeHit { cpu: cpu.id(), stock: "free list" },
                false => Event::FreeMiss { cpu: cpu.id(), why: "is not allocating from this slab" },
            });
            if !self.heap.is_local(cpu, slab) {
                self.note(Event::RemoteFree { node: slab.node() });
            }
            Ok(pushed)
        })?;
        // SAFETY: the caller's promise.
        unsafe {
            if !pushed && !self.push_on_slab::<true>(slot) {
                self.free_and_move::<true>(slot);
            }
        }
        Ok(())
    }

    /// Frees with one compare-and-swap, unless the slab would have to change list or another CPU
    /// gets in first.
    ///
    /// # Safety
    /// The slot is this cache's, and is given up if this is true.
    #[doc(alias = "__slab_free")]
    #[inline(always)]
    pub(super) unsafe fn push_on_slab<const CARE: bool>(&self, slot: usize) -> bool {
        // SAFETY: the caller's promise.
        let (slab, base) = unsafe { self.heap.slab_of(slot) };
        let old = State::of(slab);
        if !old.stays_when_pushed() {
            return false;
        }
        // SAFETY: the slot is ours until the swap succeeds. After that, the slab may be gone.
        unsafe { self.set_next::<CARE>(slot, old.head(base)) };
        let pushed = old.swap(slab, old.pushed(slot - base, 1));
        if pushed {
            self.note_if::<CARE>(Event::Phrase("pushed on the slab's list by compare-and-swap"));
        }
        pushed
    }

    /// Frees a slot that [`push_on_slab`](Self::push_on_slab) did not: most often, to a full slab.
    ///
    /// # Safety
    /// The slot is this cache's, and is given up.
    #[inline(always)]
    pub(super) unsafe fn free_and_move<const CARE: bool>(&self, slot: usize) {
        // SAFETY: the caller's promise.
        let (slab, base) = unsafe { self.heap.slab_of(slot) };
        let must_unfreeze = self.heap.masked(|cpu| {
            let old = State::of(slab);
            if !old.is_full() || old.is_frozen() || CARE && self.has(hook::DEBUG) || !self.may_freeze(cpu, slab) {
                return None;
            }
            // SAFETY: the slot is ours until the swap succeeds.
            unsafe { self.set_next::<CARE>(slot, 0) };
            old.swap(slab, old.pushed(slot - base, 1).frozen(true)).then_some(())?;
            self.note_if::<CARE>(Event::Phrase("froze the full slab as a partial one of the CPU's"));
            self.cpu(cpu).push_partial(slab);
            Some(self.cpu(cpu).partial_slabs.get() > self.backend.geometry.cpu_partial_slabs)
        });
        match must_unfreeze {
            Some(false) => {}
            Some(true) => self.unfreeze_older_partials(),
            // SAFETY: the caller's promise.
            None => unsafe { self.free_under_lock(slab, slot) },
        }
    }

    /// # Safety
    /// The slot is the slab's, and is given up.
    #[inline(never)]
    unsafe fn free_under_lock(&self, slab: &'static Page, slot: usize) {
        // If it was only a race that brought us here, there is still no need for the lock.
        while State::of(slab).stays_when_pushed() {
            // SAFETY: the caller's promise.
            if unsafe { self.push_on_slab::<true>(slot) } {
                return;
            }
        }
        let (base, mut doomed) = (slab.s_mem.get(), Doomed::default());
        self.heap.masked(|cpu| {
            self.node(slab.node()).with(cpu, |lists| {
                let reserve = slab.reserve.get();
                let (old, new) = State::update(slab, |old| {
                    // SAFETY: the slot is ours until the swap succeeds.
                    unsafe { self.set_next::<true>(slot, old.head(base)) };
                    old.pushed(slot - base, 1)
                });
                self.note(Event::Phrase("pushed on the slab's list under the node's lock"));
                if old.is_frozen() {
                    return;
                }
                if self.is_surplus(lists, new) || reserve && new.inuse() == 0 {
                    self.unfile(lists, slab, reserve, old);
                    doomed.push(slab);
                    if reserve {
                        self.count_special(false);
                    }
                } else if old.is_full() {
                    self.unfile(lists, slab, reserve, old);
                    self.file(lists, slab, reserve, new, false);
                }
            });
        });
        self.release_slabs(doomed);
    }

    #[inline(always)]
    fn may_freeze(&self, cpu: Cpu<P>, slab: &Page) -> bool {
        !slab.reserve.load(Acquire) && self.heap.is_local(cpu, slab)
    }

    #[doc(alias = "flush_all")]
    pub(super) fn flush_and_trim(&self, reach: Reach) {
        let mut doomed = Doomed::default();
        for id in self.cpus_with_slabs() {
            self.heap.as_cpu(id, reach, |cpu| {
                self.deactivate(cpu, &mut doomed);
                self.unfreeze_partials(cpu, &mut doomed);
            });
        }
        for (_, node) in self.all_nodes() {
            self.heap.masked(|cpu| {
                node.with(cpu, |lists| {
                    let mut all = core::mem::replace(&mut lists.partial, List::EMPTY);
                    let mut promoted = [const { List::EMPTY }; 32];
                    while let Some(slab) = all.pop_front() {
                        let state = State::of(slab);
                        match promoted.get_mut(state.free().wrapping_sub(1)) {
                            _ if state.inuse() == 0 => doomed.push(slab),
                            Some(equals) => equals.push_front(slab),
                            None => lists.partial.push_back(slab),
                        }
                    }
                    for equals in promoted.iter_mut().rev() {
                        while let Some(slab) = equals.pop_back() {
                            lists.partial.push_front(slab);
                        }
                    }
                });
            });
        }
        self.release_slabs(doomed);
    }
}
