//! The links in free objects. A hardened cache stores them mixed with its secret and with their
//! own address, so that one cannot be forged, or copied elsewhere, without knowing both.

use super::Slub;
use super::state::State;
use crate::address::at;
use crate::cache::hook;
use crate::page::Page;
use crate::sync::Relaxed;
use crate::{KmemCache, Platform};

impl<P: Platform> KmemCache<P, Slub> {
    /// Where a slot's link is, and what it is mixed with. Without `CARE`, the cache is known not
    /// to be hardened.
    #[inline(always)]
    fn link<const CARE: bool>(&self, slot: usize) -> (*mut usize, usize) {
        let (address, secret) = (slot + self.backend.geometry.offset, self.backend.random);
        (at(address), if CARE && secret != 0 { secret ^ address.swap_bytes() } else { 0 })
    }

    /// The next free slot, or 0.
    ///
    /// # Safety
    /// The slot is on a free list of this cache, from which nobody else can take it.
    #[doc(alias = "get_freepointer")]
    #[inline(always)]
    pub(super) unsafe fn next<const CARE: bool>(&self, slot: usize) -> usize {
        let (link, key) = self.link::<CARE>(slot);
        // SAFETY: the caller's promise.
        unsafe { link.read() ^ key }
    }

    /// # Safety
    /// The slot is this cache's, and the caller's.
    #[doc(alias = "set_freepointer")]
    #[inline(always)]
    pub(super) unsafe fn set_next<const CARE: bool>(&self, slot: usize, next: usize) {
        let (link, key) = self.link::<CARE>(slot);
        // SAFETY: the caller's promise.
        unsafe { link.write(next ^ key) }
    }

    /// Whether a slab has a slot at this address.
    pub(super) fn has_slot(&self, slab: &Page, slot: usize) -> bool {
        let offset = slot.wrapping_sub(slab.s_mem.get());
        offset.is_multiple_of(self.size) && offset / self.size < slab.slab_bytes::<P>() / self.size
    }

    /// Like [`next`](Self::next), but a debugged or hardened cache checks the link. A bad one is
    /// noted, and ends the list.
    ///
    /// # Safety
    /// As for `next`, and the slot is this slab's.
    #[inline(always)]
    pub(super) unsafe fn checked_next(&self, slab: &Page, slot: usize) -> usize {
        // SAFETY: the caller's promise.
        let next = unsafe { self.next::<true>(slot) };
        if self.has(hook::DEBUG | hook::HARDEN) && next != 0 && !self.has_slot(slab, next) {
            self.corrupt.set(slot + self.backend.geometry.offset);
            return 0;
        }
        next
    }

    /// The slots on a list, as far as its links are sound and for no longer than it can be.
    ///
    /// # Safety
    /// `head` starts a free list of this slab, from which nobody takes while this is used.
    pub(super) unsafe fn chain<'a>(&'a self, slab: &'a Page, head: usize) -> impl Iterator<Item = usize> + 'a {
        let sound = move |slot| self.has_slot(slab, slot).then_some(slot);
        // SAFETY: the caller's promise, and the slot is the slab's.
        let slots = core::iter::successors(sound(head), move |&slot| sound(unsafe { self.next::<true>(slot) }));
        slots.take(slab.slab_bytes::<P>() / self.size)
    }

    /// Links all slots of a new slab: in order, or shuffled if the cache is hardened.
    ///
    /// # Safety
    /// The slab is new, and has that many slots.
    #[inline(always)]
    pub(super) unsafe fn link_all(&self, base: usize, objects: usize) -> State {
        if self.has(hook::HARDEN) {
            // SAFETY: the caller's promise.
            return unsafe { self.link_shuffled(base, objects) };
        }
        let (size, offset) = (self.size, self.backend.geometry.offset);
        let (mut slot, last) = (base, base + (objects - 1) * size);
        // SAFETY: the caller's promise.
        unsafe {
            while slot != last {
                at::<usize>(slot + offset).write(slot + size);
                slot += size;
            }
            self.set_next::<false>(last, 0);
        }
        State::fresh(objects, 0)
    }

    /// Grows a ring by putting each slot after a random one of those before it, and then cuts the
    /// ring at a random place. Every order is as likely as any other.
    ///
    /// # Safety
    /// As for [`link_all`](Self::link_all).
    #[doc(alias = "shuffle_freelist")]
    #[cold]
    unsafe fn link_shuffled(&self, base: usize, objects: usize) -> State {
        let any_of = |count| base + self.heap.random.below(count) * self.size;
        // SAFETY: the caller's promise; only slots that are in the ring are read.
        unsafe {
            self.set_next::<true>(base, base);
            for n in 1..objects {
                let (slot, before) = (base + n * self.size, any_of(n));
                self.set_next::<true>(slot, self.next::<true>(before));
                self.set_next::<true>(before, slot);
            }
            let last = any_of(objects);
            let head = self.next::<true>(last);
            self.set_next::<true>(last, 0);
            State::fresh(objects, head - base)
        }
    }
}
