//! Choosing the place for an exact run.
//!
//! A *gap* is a stretch of free blocks that touch, with none before or after it. Nothing keeps a list of
//! gaps, so that blocks pay nothing for them. They are found through the free lists, each by way of its
//! largest block.
//!
//! ```text
//! │ used │ 0 │   1   │       2       │   1   │ used │    a gap of 9 frames, and its blocks' orders
//! ```
//!
//! Orders rise towards the middle of a gap and then fall, or else two buddies would have merged. So a
//! gap whose largest block has order *n* has from 2ⁿ to 2ⁿ⁺² − 2 frames, and going up through the
//! lists meets small gaps before large ones.
//!
//! A search looks at only the first few blocks of each list, so its time does not grow with the lists.
//! It turns the lists past the blocks that were of no use, so the next search sees others.

use core::ops::Range;

use crate::free_area::{FreeArea, ORDERS};
use crate::page::FreeBlock;
use crate::region::Regions;
use crate::{MAX_ORDER, MigrateType, Page, State};

/// How many blocks of each list a search looks at.
const GLANCE: usize = 16;

/// The frames in a block of the top order.
const TOP: usize = 1 << MAX_ORDER;

/// How many frames a search walks back over, beyond those that it needs, to find where a gap starts.
const WALK_BACK: usize = 16 * TOP;

/// The search for one run. It has at least one frame, and its alignment is a power of two.
#[derive(Clone, Copy)]
pub(crate) struct Search<'a> {
    pub(crate) regions: &'a Regions,
    pub(crate) frames: usize,
    pub(crate) align: usize,
    /// The type that all the gap's blocks must have, if any.
    pub(crate) only: Option<MigrateType>,
}

/// Where a run fits.
pub(crate) struct Fit {
    /// The first block of the gap. All from there to the end of the place is in free blocks.
    pub(crate) first: &'static Page,
    pub(crate) place: Range<usize>,
    /// How many frames the gap has.
    gap: usize,
}

impl Search<'_> {
    /// The lowest place in the smallest gap that fits, among those of the first list that leads to any.
    pub(crate) fn find(&self, area: &mut FreeArea) -> Option<Fit> {
        for order in self.orders() {
            for migrate_type in MigrateType::ALL {
                if self.accepts(migrate_type)
                    && let Some(fit) = self.best_in_list(area, order, migrate_type)
                {
                    return Some(fit);
                }
            }
        }
        None
    }

    /// The place closest to a frame, among those that lie in one block. It heeds no alignment and no type.
    pub(crate) fn nearest(&self, area: &FreeArea, near: usize) -> Option<Fit> {
        let orders = (0..ORDERS as u8).filter(|order| 1 << order >= self.frames);
        let lists = orders.flat_map(|order| MigrateType::ALL.map(|migrate_type| (order, migrate_type)));
        let fits = lists.flat_map(|(order, migrate_type)| {
            area.list(order, migrate_type).iter().map(move |first| {
                let start = near.clamp(first.frame(), first.frame() + (1 << order) - self.frames);
                Fit { first, place: start..start + self.frames, gap: 1 << order }
            })
        });
        fits.min_by_key(|fit| fit.place.start.abs_diff(near))
    }

    /// Turns the lists past the blocks that a search has looked at in vain. Returns how many more searches
    /// it takes, at most, to see all the others.
    pub(crate) fn move_on(&self, area: &mut FreeArea) -> usize {
        let mut longest = 0;
        for order in self.orders() {
            MigrateType::ALL.into_iter().for_each(|migrate_type| area.turn(order, migrate_type, GLANCE));
            longest = longest.max(area.counts()[usize::from(order)]);
        }
        longest.saturating_sub(1) / GLANCE
    }

    /// The orders that the largest block of a long enough gap can have.
    fn orders(&self) -> Range<u8> {
        (self.frames.saturating_add(1).ilog2() as u8 - 1).min(MAX_ORDER)..ORDERS as u8
    }

    fn accepts(&self, migrate_type: MigrateType) -> bool {
        self.only.is_none_or(|only| only == migrate_type)
    }

    fn best_in_list(&self, area: &mut FreeArea, order: u8, migrate_type: MigrateType) -> Option<Fit> {
        let (mut best, mut passed): (Option<Fit>, _) = (None, 0);
        for (position, page) in area.list(order, migrate_type).iter().take(GLANCE).enumerate() {
            let Some(fit) = self.fit_around(page, order) else { continue };
            if best.as_ref().is_none_or(|best| fit.gap < best.gap) {
                // Gaps of the top order are not measured to their ends, so they cannot be compared.
                let will_do = fit.gap == self.frames || order == MAX_ORDER;
                (best, passed) = (Some(fit), position);
                if will_do {
                    break;
                }
            }
        }
        // Otherwise gaps that are too small would gather at the head, and hide all that fit.
        area.turn(order, migrate_type, passed);
        best
    }

    /// The lowest place in the gap around a free block, unless the gap has a larger block, by which it is
    /// found. A gap may be most of the memory, so only enough of it is measured.
    fn fit_around(&self, page: &'static Page, order: u8) -> Option<Fit> {
        let enough = self.frames.saturating_add(self.align - 1);
        let (mut first, mut end) = (page, page.frame() + (1 << order));
        // Below the top order, no gap has two top blocks' worth of frames.
        while end - page.frame() < enough.max(2 * TOP)
            && let Some(next) = self.free_at(page, end)
        {
            if next.order > order {
                return None;
            }
            end += 1 << next.order;
        }
        while page.frame() - first.frame() < enough.saturating_add(WALK_BACK)
            && let Some(before) = self.free_before(first)
        {
            if before.order > order {
                return None;
            }
            first = before.page;
        }
        let start = first.frame().checked_add(self.align - 1)? & !(self.align - 1);
        let place = start..start.checked_add(self.frames)?;
        (place.end <= end).then_some(Fit { first, place, gap: end - first.frame() })
    }

    /// The free block that starts at a frame.
    #[inline]
    fn free_at(&self, near: &Page, frame: usize) -> Option<FreeBlock> {
        self.regions.beside(near, frame)?.free_block().filter(|block| self.accepts(block.migrate_type))
    }

    /// The free block that ends just before a page.
    #[inline]
    fn free_before(&self, page: &Page) -> Option<FreeBlock> {
        let back = |order: u8| self.regions.beside(page, page.frame().checked_sub(1 << order)?);
        // In a long gap it is of the top order. Otherwise, go back until some block starts or a run ends.
        let follows_top =
            page.frame().is_multiple_of(TOP) && back(MAX_ORDER).is_some_and(|it| it.is(State::Free(MAX_ORDER)));
        let mut order = if follows_top { MAX_ORDER } else { 0 };
        loop {
            let before = back(order)?;
            if order == MAX_ORDER || !before.is(State::Inside) {
                return before.free_block().filter(|block| block.order == order && self.accepts(block.migrate_type));
            }
            order += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::boxed::Box;
    use std::vec::Vec;

    use crate::{Buddy, Error, Region, Request, Zone, steps};

    /// An allocator that was filled with runs of these lengths, over and over. Then the first and the third
    /// of each round were freed.
    fn with_gaps(buddy: Buddy, lengths: [usize; 4], rounds: usize) -> Buddy {
        let frames = lengths.iter().sum::<usize>() * rounds;
        let region = Region::new(0, Box::leak(Box::new_uninit_slice(frames)), 0, Zone::Normal).unwrap();
        buddy.add(Box::leak(Box::new(region))).unwrap();
        buddy.release(0..frames).unwrap();
        let take = |&len| (buddy.alloc_exact(len, 1, Request::new()).unwrap(), len);
        let runs: Vec<_> = lengths.iter().cycle().take(4 * rounds).map(take).collect();
        // SAFETY: each run is this allocator's, and has that length.
        runs.into_iter().step_by(2).for_each(|(run, len)| unsafe { buddy.free_exact(run, len) }.unwrap());
        buddy
    }

    #[test]
    fn gaps_that_are_too_small_do_not_slow_the_search_for_those_between_them() {
        for new in [Buddy::new, Buddy::ungrouped] {
            for rounds in [100, 1000, 10_000] {
                let buddy = with_gaps(new(), [7, 5, 5, 5], rounds);
                let take = || _ = buddy.alloc_exact(7, 1, Request::new()).unwrap();
                let worst = (0..rounds).map(|_| steps::count(take)).max().unwrap();
                assert!(worst <= 60, "{worst} steps among {rounds} gaps");
            }
        }
    }

    #[test]
    fn a_search_that_fails_takes_no_more_steps_among_more_gaps() {
        for rounds in [100, 1000, 10_000] {
            let buddy = with_gaps(Buddy::ungrouped(), [5, 6, 5, 5], rounds);
            let fail = || assert!(matches!(buddy.alloc_exact(6, 1, Request::new()), Err(Error::SearchUnfinished(_))));
            let steps = steps::count(fail);
            assert!(steps <= 600, "{steps} steps among {rounds} gaps");
        }
    }
}
