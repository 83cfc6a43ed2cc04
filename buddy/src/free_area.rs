//! One zone's free lists: splitting and merging.

use crate::list::List;
use crate::request::Priority;
use crate::zone::ZoneId;
use crate::{MAX_ORDER, Page, State};

pub(crate) const ORDERS: usize = MAX_ORDER as usize + 1;

/// Invariant: `lists[n]` holds exactly the zone's pages whose state is `Free(n)`.
#[doc(alias = "free_area")]
pub(crate) struct FreeArea {
    lists: [List; ORDERS],
    free: usize,
    /// How many frames only requests for the reserve may take.
    pub(crate) reserve: usize,
    /// How many pages move to or from a CPU's list at a time: few, in a small zone.
    pub(crate) batch: usize,
}

impl FreeArea {
    pub(crate) const EMPTY: Self = Self { lists: [List::EMPTY; ORDERS], free: 0, reserve: 0, batch: 0 };

    #[inline]
    pub(crate) fn free(&self) -> usize {
        self.free
    }

    /// How many frames a request may take.
    #[inline]
    pub(crate) fn available(&self, priority: Priority) -> usize {
        let kept = match priority {
            Priority::Ordinary => self.reserve,
            Priority::Atomic => self.reserve - self.reserve / 2 - self.reserve / 8,
            Priority::Emergency => 0,
        };
        self.free.saturating_sub(kept)
    }

    pub(crate) fn free_blocks(&self) -> [usize; ORDERS] {
        self.lists.each_ref().map(List::len)
    }

    /// Takes a block, splitting the smallest larger one if need be. The caller has asked what is
    /// [available](Self::available).
    #[inline(always)]
    pub(crate) fn take(&mut self, order: u8) -> Option<&'static Page> {
        let mut size = order;
        let block = loop {
            match self.lists.get_mut(usize::from(size))?.pop_front() {
                Some(block) => break block,
                None => size += 1,
            }
        };
        while size > order {
            size -= 1;
            // SAFETY: the upper half is part of the free block, so it is in the region and unused.
            unsafe { self.insert(block.buddy(size), size) };
        }
        block.set(State::Allocated(order));
        self.free -= 1 << order;
        Some(block)
    }

    /// Takes a batch of single pages: the same that as many calls of [`take`](Self::take) would
    /// give, but without splitting a block that is wanted whole.
    #[inline]
    pub(crate) fn take_singles(&mut self, mut f: impl FnMut(&'static Page)) {
        let mut left = self.batch.min(self.available(Priority::Ordinary));
        while left > 0 {
            let smallest = self.lists.iter().position(|list| list.len() > 0).unwrap_or(0);
            let order = smallest.min(left.ilog2() as usize) as u8;
            let Some(block) = self.take(order) else { return };
            // SAFETY: a block's descriptors lie side by side, in their region's slice.
            (0..1 << order).rev().for_each(|n| f(unsafe { block.neighbour(n) }));
            left -= 1 << order;
        }
    }

    /// Takes `block` if it is a free block of the top order.
    ///
    /// # Safety
    /// The page belongs to this zone.
    pub(crate) unsafe fn take_top(&mut self, block: &Page) {
        if block.is(State::Free(MAX_ORDER)) {
            // SAFETY: by the invariant, a page of this zone in that state is on that list.
            unsafe { self.lists[ORDERS - 1].remove(block) };
            block.set(State::Allocated(MAX_ORDER));
            self.free -= 1 << MAX_ORDER;
        }
    }

    /// Frees a block, merging it with its buddy for as long as that is free.
    ///
    /// # Safety
    /// The block belongs to this zone, is on no list, and is not in use.
    #[inline(always)]
    pub(crate) unsafe fn put(&mut self, mut block: &'static Page, mut order: u8) {
        self.free += 1 << order;
        let max_order = block.max_order().min(MAX_ORDER);
        while order < max_order {
            // SAFETY: the order is below `max_order`, which every page of the larger block shares.
            let buddy = unsafe { block.buddy(order) };
            if !buddy.is(State::Free(order)) {
                break;
            }
            // SAFETY: the buddy shares the block's region, so by the invariant it is on this list.
            unsafe { self.lists[usize::from(order)].remove(buddy) };
            let (lower, upper) = if core::ptr::from_ref(buddy) < block { (buddy, block) } else { (block, buddy) };
            upper.set(State::Inside);
            block = lower;
            order += 1;
        }
        // SAFETY: the caller's promise, and the buddies are off their lists.
        unsafe { self.insert(block, order) };
    }

    /// Frees the `len` single pages whose descriptors lie side by side from `first` on.
    ///
    /// # Safety
    /// As for [`put`](Self::put), for each. Their state is `Inside`.
    #[inline(always)]
    pub(crate) unsafe fn put_run(&mut self, first: &'static Page, len: usize) {
        let mut done = 0;
        while done < len {
            // SAFETY: the caller's promise. `max_order` keeps each block inside one region.
            unsafe {
                let block = first.neighbour(done as isize);
                let order = block.frame().trailing_zeros().min((len - done).ilog2()).min(block.max_order().into());
                self.put(block, order as u8);
                done += 1 << order;
            }
        }
    }

    /// # Safety
    /// As for [`put`](Self::put).
    #[inline]
    unsafe fn insert(&mut self, block: &'static Page, order: u8) {
        block.set(State::Free(order));
        // SAFETY: the caller's promise.
        unsafe { self.lists[usize::from(order)].push_front(block) };
    }

    pub(crate) fn validate(&self, zone: ZoneId) -> Result<(), &'static str> {
        let mut free = 0;
        for (order, list) in (0..).zip(&self.lists) {
            free += list.len() << order;
            list.validate(|block| {
                if !block.is(State::Free(order)) || block.zone_id() != zone {
                    return Err("a block is on the wrong list");
                }
                if block.frame() % (1 << order) != 0 || order > block.max_order() {
                    return Err("a block is misaligned or leaves its region");
                }
                // SAFETY: the order is below `max_order`.
                if order < block.max_order() && unsafe { block.buddy(order) }.is(State::Free(order)) {
                    return Err("two free buddies are not merged");
                }
                Ok(())
            })?;
        }
        if free == self.free { Ok(()) } else { Err("a zone's free count differs from its lists") }
    }
}
