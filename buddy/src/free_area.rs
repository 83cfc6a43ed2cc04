//! One zone's free lists: splitting and merging.

use core::ops::Range;

use crate::list::{End, List};
use crate::marks::CpuTuning;
use crate::migrate_type::TYPES;
use crate::page::FreeBlock;
use crate::region::{Regions, aligned_blocks};
use crate::steal::Stealing;
use crate::zone::ZoneId;
use crate::{Event, LockCounts, MAX_ORDER, Marks, MigrateType, Page, Priority, State};

pub(crate) const ORDERS: usize = MAX_ORDER as usize + 1;

/// All of a zone that its lock guards.
///
/// Invariant: `lists[n][t]` holds exactly the zone's blocks whose state is `Free(n)` with the type `t`.
/// Each of their frames has a descriptor among the allocator's regions, which every method that asks
/// for `regions` is given.
#[doc(alias = "free_area")]
pub(crate) struct FreeArea {
    lists: [[List; TYPES]; ORDERS],
    /// How many blocks each order has, of all types.
    #[doc(alias = "nr_free")]
    counts: [usize; ORDERS],
    /// How many frames they have in all.
    free: usize,
    pub(crate) marks: Marks,
    pub(crate) tuning: CpuTuning,
    /// Without it, every page is unmovable.
    pub(crate) stealing: Option<&'static Stealing>,
    /// It neither unwinds nor calls the allocator, so it may be called in the middle of a change.
    pub(crate) watcher: Option<fn(Event)>,
    pub(crate) lock_counts: Option<LockCounts>,
    /// Whether there is either of those two, so that one test at each unlock covers both.
    pub(crate) is_observed: bool,
}

impl FreeArea {
    pub(crate) const fn new(stealing: Option<&'static Stealing>) -> Self {
        Self {
            lists: [const { [List::EMPTY; TYPES] }; ORDERS],
            counts: [0; ORDERS],
            free: 0,
            marks: Marks::NONE,
            tuning: CpuTuning::NONE,
            stealing,
            watcher: None,
            lock_counts: None,
            is_observed: false,
        }
    }

    pub(crate) fn set_watcher(&mut self, watcher: Option<fn(Event)>) {
        self.watcher = watcher;
        self.is_observed = watcher.is_some() || self.lock_counts.is_some();
    }

    pub(crate) fn count_locks(&mut self) {
        self.lock_counts = Some(LockCounts::default());
        self.is_observed = true;
    }

    #[inline]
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

    #[inline]
    pub(crate) fn counts(&self) -> &[usize; ORDERS] {
        &self.counts
    }

    /// How many frames a request may take. Those on CPUs' lists do not count.
    #[doc(alias = "zone_watermark_ok")]
    #[inline]
    pub(crate) fn available(&self, priority: Priority) -> usize {
        self.free.saturating_sub(self.marks.floor(priority))
    }

    /// The order of the largest free block, of any type.
    #[inline]
    pub(crate) fn largest_order(&self) -> Option<u8> {
        self.counts.iter().rposition(|&count| count > 0).map(|order| order as u8)
    }

    /// The type that is used where one is asked for.
    #[inline]
    pub(crate) fn type_for(&self, asked: MigrateType) -> MigrateType {
        if self.stealing.is_some() { asked } else { MigrateType::Unmovable }
    }

    #[inline]
    pub(crate) fn list(&self, order: u8, migrate_type: MigrateType) -> &List {
        &self.lists[usize::from(order)][migrate_type as usize]
    }

    /// [Turns](List::turn) one list.
    pub(crate) fn turn(&mut self, order: u8, migrate_type: MigrateType, blocks: usize) {
        self.lists[usize::from(order)][migrate_type as usize].turn(blocks);
    }

    /// The block that serves a request, and its order: the head of the type's lowest list that is large
    /// enough. If the type has none, it steals first.
    #[doc(alias = "__rmqueue")]
    #[inline]
    pub(crate) fn choose(&mut self, regions: &Regions, order: u8, migrate_type: MigrateType) -> Option<FreeBlock> {
        loop {
            let smallest = (order..ORDERS as u8).find_map(|order| self.head(order, migrate_type));
            if smallest.is_some() {
                return smallest;
            }
            (self.stealing?.for_block)(self, regions, order, migrate_type)?;
        }
    }

    /// The head of one list.
    #[inline]
    pub(crate) fn head(&self, order: u8, migrate_type: MigrateType) -> Option<FreeBlock> {
        self.list(order, migrate_type).head().map(|page| FreeBlock { page, order, migrate_type })
    }

    /// Takes a block off its list, and halves it down to `order`. What is left is all `Inside`.
    ///
    /// # Safety
    /// The block is on this zone's lists, as it says.
    #[doc(alias("__rmqueue_smallest", "expand"))]
    #[inline]
    pub(crate) unsafe fn take(&mut self, regions: &Regions, block: FreeBlock, order: u8) -> &'static Page {
        let frame = block.page.frame();
        // SAFETY: the caller's promise.
        unsafe { self.remove(block) };
        self.tell(|| Event::Take { frame, order: block.order });
        for order in (order..block.order).rev() {
            // SAFETY: the upper half is part of the free block, so it is this zone's and unused.
            unsafe {
                let page = regions.buddy(block.page, order).unwrap_unchecked();
                self.insert(FreeBlock { page, order, ..block }, End::Head);
            }
            self.tell(|| Event::Split { frame, buddy: frame + (1 << order), order });
        }
        block.page
    }

    /// Takes some frames out of the free blocks that hold them, and leaves them `Inside`.
    ///
    /// # Safety
    /// `first` starts a free block of this zone, at or before the frames. All from there to the end of
    /// the frames is in such blocks.
    pub(crate) unsafe fn take_frames(&mut self, regions: &Regions, first: &'static Page, frames: Range<usize>) {
        let mut taken = first.frame()..first.frame();
        while taken.end < frames.end
            && let Some(block) = regions.beside(first, taken.end).and_then(Page::free_block)
        {
            taken.end += 1 << block.order;
            if taken.end <= frames.start {
                taken.start = taken.end;
            } else {
                // SAFETY: by the invariant, a free block of this zone is on the list that it names.
                unsafe { self.take(regions, block, block.order) };
            }
        }
        for spare in [taken.start..frames.start, frames.end..taken.end] {
            // SAFETY: these frames were in the blocks that have just been taken, and are not wanted.
            unsafe { self.put_frames(regions, first, spare) };
        }
    }

    /// Frees a block. It goes to the head of its list, unless it is likely to merge soon: then it goes to
    /// the tail, where it has time for that.
    ///
    /// # Safety
    /// The block belongs to this zone, is on no list, and is not in use.
    #[doc(alias = "__free_one_page")]
    pub(crate) unsafe fn put(&mut self, regions: &Regions, block: FreeBlock) {
        // SAFETY: both functions ask the same.
        let block = unsafe { self.merge(regions, block) };
        let end = if is_likely_to_merge(regions, block) { End::Tail } else { End::Head };
        // SAFETY: the block is unused, and the buddies that it took in are off their lists.
        unsafe { self.insert(block, end) };
        self.tell(|| Event::Put { frame: block.page.frame(), order: block.order });
    }

    /// Frees consecutive frames, as the fewest blocks, each with its pageblock's type. `near` is any
    /// descriptor of the zone.
    ///
    /// # Safety
    /// As for [`put`](Self::put), for each frame. Their state is `Inside`.
    pub(crate) unsafe fn put_frames(&mut self, regions: &Regions, near: &'static Page, frames: Range<usize>) {
        for (frame, order) in aligned_blocks(frames) {
            // SAFETY: the block is part of the frames.
            unsafe { self.put(regions, FreeBlock::in_pageblock(regions.within(near, frame), order)) };
        }
    }

    /// Frees a block that has never been free. It goes to the tail, so that memory is first used from its
    /// lowest frame up.
    ///
    /// # Safety
    /// As for [`put`](Self::put).
    #[doc(alias = "__free_pages_core")]
    pub(crate) unsafe fn put_new(&mut self, regions: &Regions, block: FreeBlock) {
        // SAFETY: as in `put`.
        unsafe {
            let block = self.merge(regions, block);
            self.insert(block, End::Tail);
            self.tell(|| Event::Put { frame: block.page.frame(), order: block.order });
        }
    }

    /// Joins a block with its buddy, of whatever type, for as long as that is free and whole.
    ///
    /// # Safety
    /// As for [`put`](Self::put).
    #[inline(always)]
    unsafe fn merge(&mut self, regions: &Regions, mut block: FreeBlock) -> FreeBlock {
        block.page.set(State::Inside);
        while block.order < MAX_ORDER
            && let Some(buddy) = free_buddy(regions, block.page, block.order)
        {
            // SAFETY: by the invariant, a free block of this zone is on the list that it names.
            unsafe { self.remove(buddy) };
            self.tell(|| Event::Merge { frame: block.page.frame(), buddy: buddy.page.frame(), order: block.order });
            if block.page.frame() & (1 << block.order) != 0 {
                block.page = buddy.page;
            }
            block.order += 1;
        }
        block
    }

    /// Moves a block to the tail of a type's list.
    ///
    /// # Safety
    /// As for [`take`](Self::take).
    #[doc(alias = "move_to_free_list")]
    pub(crate) unsafe fn move_to(&mut self, block: FreeBlock, migrate_type: MigrateType) {
        // SAFETY: the block is on its list, and then on none.
        unsafe {
            self.remove(block);
            self.insert(FreeBlock { migrate_type, ..block }, End::Tail);
        }
    }

    /// # Safety
    /// As for [`put`](Self::put).
    #[inline]
    unsafe fn insert(&mut self, FreeBlock { page, order, migrate_type }: FreeBlock, end: End) {
        page.set_with_type(State::Free(order), migrate_type);
        // SAFETY: the block is on no list, and nobody holds it who could use its payload.
        unsafe { self.lists[usize::from(order)][migrate_type as usize].push(page, end) };
        self.counts[usize::from(order)] += 1;
        self.free += 1 << order;
    }

    /// # Safety
    /// As for [`take`](Self::take).
    #[inline]
    unsafe fn remove(&mut self, FreeBlock { page, order, migrate_type }: FreeBlock) {
        // SAFETY: the caller's promise.
        unsafe { self.lists[usize::from(order)][migrate_type as usize].remove(page) };
        page.set(State::Inside);
        self.counts[usize::from(order)] -= 1;
        self.free -= 1 << order;
    }

    pub(crate) fn validate(&self, regions: &Regions, zone: ZoneId) -> Result<(), &'static str> {
        let mut free = 0;
        for (order, count) in (0..).zip(self.counts) {
            let mut listed = 0;
            for migrate_type in MigrateType::ALL {
                listed += self.list(order, migrate_type).validate(|page| {
                    if !page.is(State::Free(order)) || page.migrate_type() != migrate_type || page.zone_id() != zone {
                        return Err("a block is on the wrong list");
                    }
                    let last = page.frame() | ((1 << order) - 1);
                    if page.frame() % (1 << order) != 0 || regions.beside(page, last).is_none() {
                        return Err("a block is misaligned or leaves its zone");
                    }
                    if order < MAX_ORDER && free_buddy(regions, page, order).is_some() {
                        return Err("two free buddies are not merged");
                    }
                    Ok(())
                })?;
            }
            if listed != count {
                return Err("an order's count differs from its lists");
            }
            free += count << order;
        }
        if free == self.free { Ok(()) } else { Err("a zone's free count differs from its lists") }
    }
}

/// The buddy of the block of an order that a page starts, if that buddy is free and whole.
#[doc(alias = "find_buddy_page_pfn")]
#[inline]
fn free_buddy(regions: &Regions, page: &Page, order: u8) -> Option<FreeBlock> {
    let buddy = regions.buddy(page, order)?;
    buddy.is(State::Free(order)).then(|| FreeBlock { page: buddy, order, migrate_type: buddy.migrate_type() })
}

/// Whether a block would merge at least twice if its buddy were freed: whether the block of the next order
/// around the two has a free buddy.
#[doc(alias = "buddy_merge_likely")]
#[inline]
fn is_likely_to_merge(regions: &Regions, block: FreeBlock) -> bool {
    let order = block.order + 1;
    let larger_buddy = || regions.beside(block.page, ((block.page.frame() >> order) ^ 1) << order);
    order < MAX_ORDER && larger_buddy().is_some_and(|page| page.is(State::Free(order)))
}
