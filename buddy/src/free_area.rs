//! One zone's free lists: splitting and merging.

use core::ops::Range;

use crate::list::List;
use crate::request::Priority;
use crate::zone::ZoneId;
use crate::{Event, MAX_ORDER, Page, State};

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
    pub(crate) watcher: Option<fn(Event)>,
}

impl FreeArea {
    pub(crate) const EMPTY: Self = Self { lists: [List::EMPTY; ORDERS], free: 0, reserve: 0, batch: 0, watcher: None };

    #[inline(always)]
    pub(crate) fn tell(&self, event: impl FnOnce() -> Event) {
        if let Some(watcher) = self.watcher {
            core::hint::cold_path();
            watcher(event());
        }
    }

    #[inline]
    pub(crate) fn free(&self) -> usize {
        self.free
    }

    /// How many frames move to or from a CPU's list for blocks of an order. Larger blocks get two
    /// batches, or too few of them would share the cost.
    #[inline]
    pub(crate) fn batch_for(&self, order: u8) -> usize {
        self.batch << order.min(1)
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

    /// The free blocks of one order, the newest first.
    #[inline]
    pub(crate) fn blocks(&self, order: u8) -> impl Iterator<Item = &Page> {
        self.lists[usize::from(order)].iter()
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
        let mut half = size;
        while half > order {
            half -= 1;
            // SAFETY: the upper half is part of the free block, so it is in the region and unused.
            unsafe { self.insert(block.buddy_at(half), half) };
        }
        block.set(State::Allocated(order));
        self.free -= 1 << order;
        if let Some(watcher) = self.watcher {
            tell_of_splits(watcher, block, size, order);
        }
        Some(block)
    }

    /// Takes a batch of blocks for a CPU: the same that as many calls of [`take`](Self::take) would
    /// give, but without splitting a larger block that is wanted whole.
    #[inline(always)]
    pub(crate) fn take_batch(&mut self, order: u8, mut f: impl FnMut(&'static Page)) {
        // A batch of one block would be no help, unless the zone is too small to spare more.
        let blocks = (self.batch_for(order) >> order).max(self.batch.min(2));
        let mut left = (blocks << order).min(self.available(Priority::Ordinary) >> order << order);
        while left > 0 {
            let Some(smallest) = (order..ORDERS as u8).find(|&size| self.lists[usize::from(size)].len() > 0) else {
                return;
            };
            let size = smallest.min(left.ilog2() as u8);
            let Some(whole) = self.take(size) else { return };
            // SAFETY: a block's descriptors lie side by side, in their region's slice.
            (0..1 << (size - order)).rev().for_each(|n| f(unsafe { whole.neighbour(n << order) }));
            left -= 1 << size;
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
            self.tell(|| Event::Take { frame: block.frame(), order: MAX_ORDER });
        }
    }

    /// Takes some frames out of the free blocks that hold them, and leaves them `Inside`.
    ///
    /// # Safety
    /// `block` starts a free block of this zone, at or before the frames. All from there to the end
    /// of the frames is free, and in one region.
    pub(crate) unsafe fn take_frames(&mut self, mut block: &'static Page, frames: Range<usize>) {
        self.free -= frames.len();
        let mut start = block.frame();
        while let Some(order) = block.free_order() {
            let end = start + (1 << order);
            if end > frames.start {
                // SAFETY: by the invariant, the block is on that list.
                unsafe { self.lists[usize::from(order)].remove(block) };
                block.set(State::Inside);
                self.tell(|| Event::Take { frame: start, order });
                // What is left at either end is one block for each bit of its length.
                let mut before = frames.start.saturating_sub(start);
                while before > 0 {
                    let order = before.trailing_zeros();
                    before -= 1 << order;
                    // SAFETY: the piece is part of the block, and not of the frames.
                    unsafe { self.put_back(block.neighbour(before as isize), order as u8) };
                }
            }
            if end >= frames.end {
                let mut after = frames.end;
                while after < end {
                    let order = after.trailing_zeros();
                    // SAFETY: the piece is part of the block, and not of the frames.
                    unsafe { self.put_back(block.neighbour((after - start) as isize), order as u8) };
                    after += 1 << order;
                }
                return;
            }
            // SAFETY: more of the frames lie there, in the same region.
            (block, start) = (unsafe { block.neighbour(1 << order) }, end);
        }
    }

    /// Lists a piece of a block that frames were taken from. Its buddy holds some, so it cannot merge.
    ///
    /// # Safety
    /// As for [`put`](Self::put).
    #[inline(always)]
    unsafe fn put_back(&mut self, piece: &'static Page, order: u8) {
        // SAFETY: both functions ask the same.
        unsafe { self.insert(piece, order) };
        self.tell(|| Event::Put { frame: piece.frame(), order });
    }

    /// Frees a block, merging it with its buddy for as long as that is free.
    ///
    /// # Safety
    /// The block belongs to this zone, is on no list, and is not in use.
    #[inline(always)]
    pub(crate) unsafe fn put(&mut self, mut block: &'static Page, mut order: u8) {
        self.free += 1 << order;
        let (freed, freed_order) = (block, order);
        let max_order = block.max_order().min(MAX_ORDER);
        while order < max_order {
            // SAFETY: the order is below `max_order`, which every page of the larger block shares.
            let buddy = unsafe { block.buddy_at(order) };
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
        // SAFETY: the block is unused, and the buddies that it took in are off their lists.
        unsafe { self.insert(block, order) };
        if let Some(watcher) = self.watcher {
            tell_of_merges(watcher, freed, freed_order, order);
        }
    }

    /// Frees the `len` single pages whose descriptors lie side by side from `first` on.
    ///
    /// # Safety
    /// As for [`put`](Self::put), for each. Their state is `Inside`.
    #[inline(always)]
    pub(crate) unsafe fn put_run(&mut self, first: &'static Page, len: usize) {
        let mut done = 0;
        while done < len {
            // SAFETY: the block is part of the unused run, and `max_order` keeps it in one region.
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
        // SAFETY: the block is on no list, and nobody holds it who could use its payload.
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
                if order < block.max_order() && unsafe { block.buddy_at(order) }.is(State::Free(order)) {
                    return Err("two free buddies are not merged");
                }
                Ok(())
            })?;
        }
        if free == self.free { Ok(()) } else { Err("a zone's free count differs from its lists") }
    }
}

// These two work the steps out from where they began and ended, so that the loops that take them
// need not ask each time whether anybody watches.

#[cold]
#[inline(never)]
fn tell_of_splits(watcher: fn(Event), block: &Page, from: u8, to: u8) {
    let frame = block.frame();
    watcher(Event::Take { frame, order: from });
    (to..from).rev().for_each(|order| watcher(Event::Split { frame, buddy: frame + (1 << order), order }));
}

#[cold]
#[inline(never)]
fn tell_of_merges(watcher: fn(Event), block: &Page, from: u8, to: u8) {
    let start = |order: u8| block.frame() >> order << order;
    for order in from..to {
        watcher(Event::Merge { frame: start(order), buddy: start(order) ^ 1 << order, order });
    }
    watcher(Event::Put { frame: start(to), order: to });
}
