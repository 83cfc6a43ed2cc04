//! A node's slabs, and the moving of objects into and out of them.

use core::sync::atomic::AtomicUsize;
use core::time::Duration;

use super::Slab;
use super::array::ArrayCache;
use super::freelist::FreeList;
use crate::cache::hook;
use crate::event::Event;
use crate::list::{Doomed, List};
use crate::page::Page;
use crate::sync::{Lock, Relaxed};
use crate::{KmemCache, Platform};

/// One node's part of a cache.
#[doc(alias("kmem_cache_node", "kmem_list3"))]
pub(crate) struct Node {
    pub(super) list_lock: Lock<Lists>,
    /// The address of this node's alien arrays, one for each node, or 0.
    pub(super) alien: AtomicUsize,
}

/// Invariant: each of the cache's slabs on this node is on the list that its `active` calls for,
/// or else came out of the reserve and is on `reserve`.
pub(super) struct Lists {
    pub(super) slabs_partial: List,
    pub(super) slabs_full: List,
    pub(super) slabs_free: List,
    /// Those with a free object come first. Their objects never enter an array.
    pub(super) reserve: List,
    /// How many objects are free in the slabs of the first three lists.
    pub(super) free_objects: usize,
    /// Empty slabs are released while `free_objects` is above this.
    pub(super) free_limit: usize,
    pub(super) colour_next: usize,
    pub(super) shared: ArrayCache,
    pub(super) next_reap: Duration,
    /// Whether a refill has looked at `slabs_free` since the reaper last came by.
    pub(super) free_touched: bool,
    /// Whose alien array the reaper empties next.
    pub(super) reap_node: usize,
}

impl Default for Node {
    fn default() -> Self {
        let lists = Lists {
            slabs_partial: List::EMPTY,
            slabs_full: List::EMPTY,
            slabs_free: List::EMPTY,
            reserve: List::EMPTY,
            free_objects: 0,
            free_limit: 0,
            colour_next: 0,
            shared: ArrayCache::default(),
            next_reap: Duration::ZERO,
            free_touched: false,
            reap_node: 0,
        };
        Self { list_lock: Lock::new(lists), alien: AtomicUsize::new(0) }
    }
}

impl Lists {
    /// The list for a slab that has `active` of its `num` objects out.
    #[inline(always)]
    pub(super) fn list_for(&mut self, active: usize, num: usize) -> &mut List {
        match active {
            0 => &mut self.slabs_free,
            _ if active == num => &mut self.slabs_full,
            _ => &mut self.slabs_partial,
        }
    }

    pub(super) fn named(&self) -> [(&'static str, &List); 4] {
        [
            ("full", &self.slabs_full),
            ("partial", &self.slabs_partial),
            ("free", &self.slabs_free),
            ("reserve", &self.reserve),
        ]
    }
}

impl<P: Platform> KmemCache<P, Slab> {
    /// The free list of a slab on `_lists`, the holding of which keeps it ours.
    #[inline(always)]
    pub(super) fn freelist<'a>(&'a self, _lists: &Lists, slab: &'a Page) -> FreeList<'a, P> {
        // SAFETY: the slab is this cache's, and callers use the result under the node's lock.
        unsafe { FreeList::of(slab, &self.backend.geometry) }
    }

    /// Takes objects from a slab that is on no list. A damaged one gives none, and becomes full.
    #[inline(always)]
    pub(super) fn take_from_slab<const CARE: bool>(
        &self,
        lists: &mut Lists,
        slab: &'static Page,
        slots: &mut [usize],
    ) -> usize {
        let freelist = self.freelist(lists, slab);
        if CARE && self.has(hook::DEBUG | hook::HARDEN) && !freelist.is_sound() {
            self.corrupt.set(freelist.address());
            let lost = freelist.abandon();
            lists.free_objects -= if slab.reserve.get() { 0 } else { lost };
        }
        freelist.take(slots)
    }

    /// Takes objects from an ordinary slab that is on no list, and puts it on the right one.
    #[inline(always)]
    pub(super) fn draw_on<const CARE: bool>(
        &self,
        lists: &mut Lists,
        slab: &'static Page,
        slots: &mut [usize],
    ) -> usize {
        let taken = self.take_from_slab::<CARE>(lists, slab, slots);
        lists.free_objects -= taken;
        match slab.active.get() as usize {
            0 => lists.slabs_free.push_back(slab),
            active => lists.list_for(active, self.backend.geometry.num).push_front(slab),
        }
        taken
    }

    /// Fills `slots` from partial slabs and then from free ones, as far as they go.
    #[inline(always)]
    pub(super) fn take_from_lists<const CARE: bool>(&self, lists: &mut Lists, slots: &mut [usize]) -> usize {
        let mut taken = 0;
        let any_free = lists.free_objects > 0;
        while taken < slots.len() && any_free {
            let slab = lists.slabs_partial.pop_front().or_else(|| {
                lists.free_touched = true;
                lists.slabs_free.pop_front()
            });
            let Some(slab) = slab else { break };
            self.note_if::<CARE>(Event::Phrase(if slab.active.get() == 0 {
                "used a free slab"
            } else {
                "used a partial slab"
            }));
            taken += self.draw_on::<CARE>(lists, slab, &mut slots[taken..]);
        }
        self.note_if::<CARE>(if taken == 0 {
            Event::Phrase("no partial slab")
        } else {
            Event::FromSlabs { count: taken }
        });
        taken
    }

    /// Returns objects to their slabs. Empty slabs beyond `free_limit` move to `doomed`, which
    /// the caller releases once it has dropped the lock.
    ///
    /// # Safety
    /// The slots are of this node's ordinary slabs, and are not in use or in any array hereafter.
    #[doc(alias = "free_block")]
    #[inline(always)]
    pub(super) unsafe fn put_back(&self, lists: &mut Lists, mut slots: &[usize], doomed: &mut Doomed) {
        let (num, count) = (self.backend.geometry.num, slots.len());
        let slab_mask = (P::PAGE_SIZE << self.backend.geometry.gfporder).wrapping_neg();
        while let Some(&slot) = slots.first() {
            // SAFETY: the caller's promise.
            let (slab, before, put) = unsafe {
                let slab = self.heap.page(slot & slab_mask);
                (slab, slab.active.get() as usize, self.freelist(lists, slab).put(slots))
            };
            lists.list_for(before, num).remove(slab);
            if put == before {
                lists.slabs_free.push_front(slab)
            } else {
                lists.slabs_partial.push_back(slab)
            }
            lists.free_objects += put;
            slots = &slots[put.max(1)..];
        }
        while lists.free_objects > lists.free_limit && self.doom_one(lists, doomed) {}
        if count > 0 {
            self.note(Event::ToSlabs { count, free_slabs: lists.slabs_free.len() });
        }
    }

    /// Moves the coldest empty slab to `doomed`, and returns whether there was one.
    #[inline(always)]
    pub(super) fn doom_one(&self, lists: &mut Lists, doomed: &mut Doomed) -> bool {
        let Some(slab) = lists.slabs_free.pop_back() else { return false };
        lists.free_objects -= self.backend.geometry.num;
        doomed.push(slab);
        true
    }

    /// Returns up to `most` of an array's oldest objects to their slabs.
    ///
    /// # Safety
    /// The array is this cache's, and its objects are this node's.
    #[inline(always)]
    pub(super) unsafe fn drain(&self, lists: &mut Lists, array: &ArrayCache, most: usize, doomed: &mut Doomed) {
        // SAFETY: the caller's promise; objects of reserve slabs never enter an array.
        array.take_oldest(most, |slots| unsafe { self.put_back(lists, slots, doomed) });
    }

    /// Returns up to `most` of the shared array's oldest objects to their slabs.
    pub(super) fn drain_shared(&self, lists: &mut Lists, most: usize, doomed: &mut Doomed) {
        let shared = core::mem::take(&mut lists.shared);
        // SAFETY: a shared array holds objects of its own node.
        unsafe { self.drain(lists, &shared, most, doomed) };
        lists.shared = shared;
    }
}
