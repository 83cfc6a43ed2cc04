//! Stealing: what a migrate type does when its own lists cannot serve a request.
//!
//! Each steal mixes two types in one pageblock, so steals should be rare. A request therefore takes as
//! much as it can, which is all that is free in the pageblock of the largest block. Later requests of
//! its type then land in the same pageblock, and leave the others alone.

use crate::free_area::{FreeArea, ORDERS};
use crate::page::FreeBlock;
use crate::region::Regions;
use crate::{Event, MAX_ORDER, MigrateType, PAGEBLOCK_FRAMES, Page, State};

/// The two ways into this file. They are reached only through [`STEALING`], so a program whose
/// allocator is [ungrouped](crate::Buddy::ungrouped) does not link them.
pub(crate) struct Stealing {
    /// Gives a type a free block of at least an order, unless no other type has one.
    pub(crate) for_block: fn(&mut FreeArea, &Regions, u8, MigrateType) -> Option<()>,
    /// Gives a type the free blocks of the pageblock around a frame, which must be of that zone.
    pub(crate) pageblock: unsafe fn(&mut FreeArea, &Regions, &'static Page, MigrateType),
}

pub(crate) static STEALING: Stealing = Stealing { for_block: steal_for_block, pageblock: steal_pageblock };

/// A movable request takes a whole pageblock's free blocks only for a block of at least this order.
const LARGE_ORDER: u8 = MAX_ORDER / 2;

#[doc(alias = "__rmqueue_fallback")]
fn steal_for_block(area: &mut FreeArea, regions: &Regions, order: u8, to: MigrateType) -> Option<()> {
    let of_another_type = |order| to.fallbacks().into_iter().find_map(|from| area.head(order, from));
    let largest = (order..ORDERS as u8).rev().find_map(of_another_type)?;
    if to == MigrateType::Movable && largest.order < LARGE_ORDER {
        // A movable page does no lasting harm among others, so it takes no more than it needs.
        let block @ FreeBlock { page, order, migrate_type: from } = (order..ORDERS as u8).find_map(of_another_type)?;
        // SAFETY: the block is the head of one of this zone's lists.
        unsafe { area.move_to(block, to) };
        area.tell(|| Event::Steal { frame: page.frame(), frames: 1 << order, from, to });
    } else {
        // SAFETY: the block is on one of this zone's lists.
        unsafe { steal_pageblock(area, regions, largest.page, to) };
    }
    Some(())
}

/// Moves all free blocks of the pageblock around `page` to a type's lists. The pageblock itself takes the
/// type if at least half of it is free, or in use by pages that are like that type's.
///
/// # Safety
/// The page is of that zone.
#[doc(alias("steal_suitable_fallback", "move_freepages_block"))]
unsafe fn steal_pageblock(area: &mut FreeArea, regions: &Regions, page: &'static Page, to: MigrateType) {
    let (start, old_type) = (page.frame() / PAGEBLOCK_FRAMES * PAGEBLOCK_FRAMES, page.pageblock_type());
    let from = page.free_block().map_or(old_type, |block| block.migrate_type);
    let (mut free, mut movable, mut offset) = (0, 0, 0);
    while offset < PAGEBLOCK_FRAMES {
        let here = regions.beside(page, start + offset);
        let frames = 1 << here.and_then(Page::order).unwrap_or(0);
        if let Some(block) = here.and_then(Page::free_block) {
            // SAFETY: the block is of this zone, and free, so it is on the list that it names.
            unsafe { area.move_to(block, to) };
            free += frames;
        } else if here.is_some_and(is_allocated_as_movable) {
            movable += frames;
        }
        offset += frames;
    }
    area.tell(|| Event::Steal { frame: page.frame(), frames: free, from, to });

    let alike = match (to, old_type) {
        (MigrateType::Movable, _) => movable,
        (_, MigrateType::Movable) => PAGEBLOCK_FRAMES - free - movable,
        // Linux cannot tell an unmovable page from a reclaimable one, so it counts neither.
        _ => 0,
    };
    if free + alike >= PAGEBLOCK_FRAMES / 2 && to != old_type {
        let pages = (0..PAGEBLOCK_FRAMES).filter_map(|offset| regions.beside(page, start + offset));
        pages.for_each(|page| page.set_pageblock_type(to));
        area.tell(|| Event::Claim { frame: start, from: old_type, to });
    }
}

fn is_allocated_as_movable(page: &Page) -> bool {
    matches!(page.state(), State::Allocated(_)) && page.migrate_type() == MigrateType::Movable
}
