//! Freeing when the CPU's array is full, or is not where the object belongs.

use core::slice;
use core::sync::atomic::Ordering::Acquire;

use super::Slab;
use super::array::ArrayCache;
use crate::address::at;
use crate::cache::hook;
use crate::event::Event;
use crate::list::Doomed;
use crate::page::Page;
use crate::sync::{Cpu, Lock, Relaxed};
use crate::{BugKind, KmemCache, Platform};

/// How many objects an alien array holds.
pub(super) const ALIEN_LIMIT: usize = 12;

/// Objects that were freed on one node, and belong to another. Its lock is taken before that
/// other node's.
#[doc(alias = "alien_cache")]
pub(super) struct Alien {
    pub(super) array: Lock<ArrayCache>,
    pub(super) entries: core::cell::UnsafeCell<[usize; ALIEN_LIMIT]>,
}

impl<P: Platform> KmemCache<P, Slab> {
    /// # Safety
    /// The slot is this cache's, from an ordinary slab of the CPU's node, and is given up.
    #[inline(never)]
    pub(super) unsafe fn free_to_full_array(&self, slot: usize) {
        let mut doomed = Doomed::default();
        self.heap.masked(|cpu| self.park(cpu, slot, &mut doomed));
        self.release_slabs(doomed);
    }

    /// # Safety
    /// The slot is this cache's, and is given up.
    #[doc(alias = "___cache_free")]
    pub(super) unsafe fn free_anywhere(&self, slot: usize) -> Result<(), BugKind> {
        // SAFETY: the caller's promise.
        let slab = unsafe { self.heap.slab_of(slot).0 };
        let mut doomed = Doomed::default();
        self.heap.masked(|cpu| {
            // SAFETY: the caller's promise.
            if slab.reserve.get() && unsafe { self.free_reserved(cpu, slab, slot, &mut doomed) } {
                return Ok(());
            }
            if !self.heap.is_local(cpu, slab) {
                // SAFETY: the caller's promise, and the slab is an ordinary one.
                return unsafe { self.free_remote(cpu, slab.node(), slot, &mut doomed) };
            }
            self.check_not_on_top(self.cpu(cpu), slot).map(|()| self.park(cpu, slot, &mut doomed))
        })?;
        self.release_slabs(doomed);
        Ok(())
    }

    fn check_not_on_top(&self, array: &ArrayCache, slot: usize) -> Result<(), BugKind> {
        let again = self.has(hook::HARDEN) && array.with_slots(|slots| slots.last() == Some(&slot));
        if again { Err(BugKind::DoubleFree) } else { Ok(()) }
    }

    /// Pushes an object of the CPU's node on its array, flushing that first if it is full.
    #[inline(always)]
    fn park(&self, cpu: Cpu<P>, slot: usize, doomed: &mut Doomed) {
        let array = self.cpu(cpu);
        if array.room() == 0 {
            self.note(Event::FreeMiss { cpu: cpu.id(), why: "array full" });
            self.flush(cpu, array, doomed);
        } else {
            self.note(Event::FreeHit { cpu: cpu.id(), stock: "array" });
        }
        array.push(slot);
    }

    #[doc(alias = "cache_flusharray")]
    #[inline(always)]
    fn flush(&self, cpu: Cpu<P>, array: &ArrayCache, doomed: &mut Doomed) {
        let lists = &mut *self.node(self.heap.home(cpu)).list_lock.lock(cpu);
        match lists.shared.room().min(array.batchcount.get()) {
            // SAFETY: a CPU's array holds objects of its node.
            0 => unsafe { self.drain(lists, array, array.batchcount.get(), doomed) },
            count => self.note(Event::ToShared { count: array.take_oldest(count, |slots| lists.shared.append(slots)) }),
        }
    }

    /// Puts an object straight back into a reserve slab. It is false if the slab has just become
    /// an ordinary one.
    ///
    /// # Safety
    /// The slot is the slab's, and is given up.
    #[cold]
    unsafe fn free_reserved(&self, cpu: Cpu<P>, slab: &'static Page, slot: usize, doomed: &mut Doomed) -> bool {
        let lists = &mut *self.node(slab.node()).list_lock.lock(cpu);
        if !slab.reserve.get() {
            return false;
        }
        // SAFETY: the caller's promise.
        unsafe { self.freelist(lists, slab).put(&[slot]) };
        self.note(Event::ToSlabs { count: 1, free_slabs: 0 });
        lists.reserve.remove(slab);
        if slab.active.get() == 0 {
            self.count_special(false);
            doomed.push(slab);
        } else {
            lists.reserve.push_front(slab);
        }
        true
    }

    /// # Safety
    /// The slot is of an ordinary slab of node `home`, and is given up.
    #[doc(alias = "cache_free_alien")]
    unsafe fn free_remote(&self, cpu: Cpu<P>, home: usize, slot: usize, doomed: &mut Doomed) -> Result<(), BugKind> {
        self.note(Event::RemoteFree { node: home });
        let Some(alien) = self.aliens(self.heap.home(cpu)).get(home) else {
            // SAFETY: the caller's promise.
            unsafe { self.put_back(&mut self.node(home).list_lock.lock(cpu), &[slot], doomed) };
            return Ok(());
        };
        let array = alien.array.lock(cpu);
        self.check_not_on_top(&array, slot)?;
        if array.room() == 0 {
            self.note(Event::AlienOverflow { node: home });
            self.send_home(cpu, &array, home, doomed);
        }
        array.push(slot);
        self.note(Event::Phrase("parked in an alien array"));
        Ok(())
    }

    /// A node's alien arrays, by the node that their objects belong to.
    pub(super) fn aliens(&self, node: usize) -> &[Alien] {
        // Pairs with the release in `add_aliens`.
        match self.node(node).alien.load(Acquire) {
            0 => &[],
            // SAFETY: `add_aliens` made one for each node, and they stay until the cache is retired.
            address => unsafe { slice::from_raw_parts(at(address), self.heap.topology().nodes) },
        }
    }

    /// Empties the alien array for node `home` into its shared array, and the rest into its slabs.
    #[doc(alias = "__drain_alien_cache")]
    pub(super) fn send_home(&self, cpu: Cpu<P>, alien: &ArrayCache, home: usize, doomed: &mut Doomed) {
        if alien.avail() > 0 {
            let lists = &mut *self.node(home).list_lock.lock(cpu);
            if let count @ 1.. = lists.shared.take_from(alien, usize::MAX) {
                self.note(Event::ToShared { count });
            }
            // SAFETY: the array holds objects of that node.
            unsafe { self.drain(lists, alien, usize::MAX, doomed) };
        }
    }
}
