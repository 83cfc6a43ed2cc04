//! Choosing the place for an exact run.
//!
//! A *gap* is a stretch of free blocks that touch, with none before or after it in its region.
//! Nothing keeps a list of gaps, so that blocks pay nothing for them. They are found through the
//! free lists, each by way of its largest block.
//!
//! ```text
//! │ used │ 0 │   1   │       2       │   1   │ used │    a gap of 9 frames, and its blocks' orders
//! ```
//!
//! Orders rise towards the middle of a gap and then fall, or else two buddies would have merged. So a
//! gap whose largest block has order *n* has from 2ⁿ to 2ⁿ⁺² − 2 frames, and going up through the
//! lists meets small gaps before large ones.

use core::ops::Range;

use crate::free_area::FreeArea;
use crate::{MAX_ORDER, Page, Region, State};

/// How many blocks of each list are looked at, before whole lists are.
const GLANCE: usize = 16;

/// How many blocks of the top order a search walks back over, beyond those that it needs, to find
/// where their gap starts.
const TOP_WALK: usize = 16;

/// The frames in a block of the top order.
pub(crate) const TOP: usize = 1 << MAX_ORDER;

/// A run that is looked for. It has at least one frame, and its alignment is a power of two.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub(crate) frames: usize,
    pub(crate) align: usize,
}

/// Free frames of one region. A block starts at the first of them.
pub(crate) struct Gap {
    pub(crate) region: &'static Region,
    pub(crate) frames: Range<usize>,
}

impl Wanted {
    /// The lowest place for the run in some frames.
    pub(crate) fn place_in(self, frames: &Range<usize>) -> Option<Range<usize>> {
        let start = frames.start.checked_add(self.align - 1)? & !(self.align - 1);
        Some(start..start.checked_add(self.frames)?).filter(|place| place.end <= frames.end)
    }

    /// A gap that the run fits, and fits well, if the zone has any.
    pub(crate) fn find(self, area: &FreeArea, region_of: impl Fn(&Page) -> Option<&'static Region>) -> Option<Gap> {
        [GLANCE, usize::MAX].into_iter().find_map(|most| self.best_of(area, most, &region_of))
    }

    /// The smallest gap that fits, among those of the first list that leads to any.
    fn best_of(
        self,
        area: &FreeArea,
        most: usize,
        region_of: impl Fn(&Page) -> Option<&'static Region>,
    ) -> Option<Gap> {
        // No gap that is long enough has only smaller blocks.
        let lowest = (self.frames.saturating_add(1).ilog2() - 1).min(MAX_ORDER.into()) as u8;
        for order in lowest..MAX_ORDER {
            let mut best: Option<Gap> = None;
            for block in area.blocks(order).take(most) {
                let region = region_of(block)?;
                let Some(frames) = gap_around(region, block.frame(), order) else { continue };
                if self.place_in(&frames).is_some() && best.as_ref().is_none_or(|best| frames.len() < best.frames.len())
                {
                    let is_exact = frames.len() == self.frames;
                    best = Some(Gap { region, frames });
                    if is_exact {
                        break;
                    }
                }
            }
            if best.is_some() {
                return best;
            }
        }
        area.blocks(MAX_ORDER).take(most).enumerate().find_map(|(n, block)| {
            let (region, frame) = (region_of(block)?, block.frame());
            // After the first try, each gap is measured only from its last block of this order.
            if n > 0 && free_at(region, frame + TOP) == Some(MAX_ORDER) {
                return None;
            }
            let frames = self.top_gap_around(region, frame);
            self.place_in(&frames).map(|_| Gap { region, frames })
        })
    }

    /// The gap around a block of the top order, or enough of it: it may be most of the memory.
    fn top_gap_around(self, region: &Region, frame: usize) -> Range<usize> {
        let enough = self.frames.saturating_add(self.align - 1);
        let (mut start, mut end) = (frame, frame + TOP);
        let lowest = frame.saturating_sub(enough.saturating_add(TOP_WALK * TOP));
        while start > lowest && is_free(region, start.wrapping_sub(TOP), MAX_ORDER) {
            start -= TOP;
        }
        for order in (0..MAX_ORDER).rev() {
            if is_free(region, start.wrapping_sub(1 << order), order) {
                start -= 1 << order;
            }
        }
        while end - start < enough
            && let Some(order) = free_at(region, end)
        {
            end += 1 << order;
        }
        start..end
    }
}

/// The gap around a free block, unless that has a larger block, by which it is found.
#[inline]
fn gap_around(region: &Region, frame: usize, order: u8) -> Option<Range<usize>> {
    let (mut start, mut end) = (frame, frame + (1 << order));
    while let Some(next) = free_at(region, end) {
        if next > order {
            return None;
        }
        end += 1 << next;
    }
    while let Some(before) = free_before(region, start) {
        if before > order {
            return None;
        }
        start -= 1 << before;
    }
    Some(start..end)
}

#[inline]
fn is_free(region: &Region, frame: usize, order: u8) -> bool {
    region.page(frame).is_some_and(|page| page.is(State::Free(order)))
}

/// The order of the free block that starts at a frame.
#[inline]
pub(crate) fn free_at(region: &Region, frame: usize) -> Option<u8> {
    region.page(frame)?.free_order()
}

/// The order of the free block that ends just before a frame.
#[inline]
fn free_before(region: &Region, frame: usize) -> Option<u8> {
    for order in 0..=MAX_ORDER {
        let page = region.page(frame.wrapping_sub(1 << order))?;
        if !page.is(State::Inside) {
            return page.is(State::Free(order)).then_some(order);
        }
    }
    None
}
