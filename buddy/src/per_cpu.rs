//! Small blocks that one CPU keeps at hand, so that it seldom needs a zone's lock.

use core::ops::Range;

use crate::free_area::FreeArea;
use crate::list::{End, List};
use crate::lock::{Lock, Relax, Spin};
use crate::migrate_type::TYPES;
use crate::page::FreeBlock;
use crate::region::{Regions, aligned_blocks};
use crate::zone::{ZONES, ZoneId};
use crate::{Event, MigrateType, Page, State};

/// The order of the largest block that a CPU keeps.
#[doc(alias = "PAGE_ALLOC_COSTLY_ORDER")]
pub(crate) const MAX_CPU_ORDER: u8 = 3;

/// How many lists a CPU has for each zone.
const LISTS: usize = (MAX_CPU_ORDER as usize + 1) * TYPES;

/// How often a CPU that only frees doubles what it gives back at a time.
const MAX_FACTOR: u8 = 5;

/// One CPU's lists of blocks up to order 3. Give an array of them to
/// [`Buddy::set_cpus`](crate::Buddy::set_cpus).
#[repr(align(128))]
pub struct CpuPages<R = Spin>([Aligned<R>; ZONES]);

/// Makes the size a power of two, so that a zone's lists are found with a shift.
#[repr(align(64))]
struct Aligned<R>(Lock<CpuLists, R>);

impl<R: Relax> CpuPages<R> {
    /// Empty lists.
    pub const fn new() -> Self {
        Self([const { Aligned(Lock::new(CpuLists { frames: 0, factor: 0, lists: [List::EMPTY; _] })) }; ZONES])
    }

    /// Another CPU takes this lock only to empty, count or check the lists.
    #[inline]
    pub(crate) fn of(&self, zone: ZoneId) -> &Lock<CpuLists, R> {
        &self.0[zone.index()].0
    }
}

impl<R: Relax> Default for CpuPages<R> {
    fn default() -> Self {
        Self::new()
    }
}

/// One CPU's free blocks of one zone: a list for each order and type, with the block that was freed last,
/// and so is most likely to be in the cache, at its head.
///
/// Invariant: each block is of that zone and of its list's order, and they have `frames` frames.
#[doc(alias = "per_cpu_pages")]
pub(crate) struct CpuLists {
    frames: usize,
    /// Rises while the CPU only frees, and falls when it allocates.
    #[doc(alias = "free_factor")]
    factor: u8,
    lists: [List; LISTS],
}

#[doc(alias = "order_to_pindex")]
#[inline]
fn list_number(order: u8, migrate_type: MigrateType) -> usize {
    usize::from(order) * TYPES + migrate_type as usize
}

/// The order and the type of a list.
fn kind_of_list(number: usize) -> (u8, MigrateType) {
    ((number / TYPES) as u8, MigrateType::ALL[number % TYPES])
}

impl CpuLists {
    pub(crate) fn frames(&self) -> usize {
        self.frames
    }

    pub(crate) fn list(&self, order: u8, migrate_type: MigrateType) -> &List {
        &self.lists[list_number(order, migrate_type)]
    }

    /// Allocates the head of a list.
    #[inline(always)]
    pub(crate) fn pop(&mut self, order: u8, migrate_type: MigrateType) -> Option<&'static Page> {
        let list = &mut self.lists[list_number(order, migrate_type)];
        let page = list.head()?;
        // SAFETY: the head is on the list.
        unsafe { list.remove(page) };
        self.frames -= 1 << order;
        self.factor /= 2;
        page.set_with_type(State::Allocated(order), migrate_type);
        Some(page)
    }

    /// # Safety
    /// The block is of the lists' zone, is on no list, and is not in use.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, FreeBlock { page, order, migrate_type }: FreeBlock, end: End) {
        page.park(order);
        // SAFETY: nobody has a use for the links of a block that is neither listed nor held.
        unsafe { self.lists[list_number(order, migrate_type)].push(page, end) };
        self.frames += 1 << order;
    }

    /// Whether a block can be freed with a [`push`](Self::push) alone.
    #[inline(always)]
    pub(crate) fn has_room(&self, order: u8, limit: usize) -> bool {
        self.frames + (1 << order) < limit && !self.is_in_the_way(order)
    }

    /// A CPU that frees larger blocks and allocates nothing would only keep them from merging.
    #[doc(alias = "free_high")]
    #[inline(always)]
    fn is_in_the_way(&self, order: u8) -> bool {
        order > 0 && self.factor > 0
    }

    /// Allocates a block. An empty list first takes a batch from the zone.
    ///
    /// # Safety
    /// `area` is the lists' zone.
    #[doc(alias = "rmqueue_pcplist")]
    pub(crate) unsafe fn alloc(
        &mut self,
        area: &mut FreeArea,
        regions: &Regions,
        order: u8,
        migrate_type: MigrateType,
    ) -> Option<&'static Page> {
        if self.list(order, migrate_type).head().is_none() {
            // SAFETY: both functions ask the same.
            unsafe { self.refill(area, regions, order, migrate_type) };
        }
        let page = self.pop(order, migrate_type)?;
        area.tell(|| Event::CpuTake { frame: page.frame(), order });
        Some(page)
    }

    /// Takes a batch of blocks from the zone, and keeps them in the order taken.
    ///
    /// # Safety
    /// `area` is the lists' zone.
    #[doc(alias = "rmqueue_bulk")]
    unsafe fn refill(&mut self, area: &mut FreeArea, regions: &Regions, order: u8, migrate_type: MigrateType) {
        let batch = area.tuning.batch;
        // One block would be no help, unless the zone is too small to spare more.
        let wanted = (batch >> order).max(batch.min(2));
        let mut blocks = 0;
        while blocks < wanted
            && let Some(source) = area.choose(regions, order, migrate_type)
        {
            // Taken one by one, the next blocks would be the pieces of this one, from the lowest up. So all
            // that are wanted of it are taken at once, which spares their splits.
            let doublings = (source.order - order).min((wanted - blocks).ilog2() as u8);
            // SAFETY: the source has just been chosen from the zone's lists. Each piece is part of what is
            // taken from it, and so is unused.
            unsafe {
                let whole = area.take(regions, source, order + doublings);
                for piece in 0..1 << doublings {
                    let page = regions.within(whole, whole.frame() + (piece << order));
                    self.push(FreeBlock { page, order, migrate_type }, End::Tail);
                }
            }
            blocks += 1 << doublings;
        }
        area.tell(|| Event::Refill { blocks, order });
    }

    /// Frees a block, and gives some back to the zone if the CPU then holds too many.
    ///
    /// # Safety
    /// As for [`push`](Self::push), and `area` is the lists' zone.
    #[doc(alias("free_unref_page_commit", "nr_pcp_free"))]
    #[inline]
    pub(crate) unsafe fn free(&mut self, area: &mut FreeArea, regions: &Regions, block: FreeBlock) {
        area.tell(|| Event::CpuPut { frame: block.page.frame(), order: block.order });
        if self.frames == 0 && self.is_in_the_way(block.order) {
            // It would leave the list again at once, and alone.
            // SAFETY: the caller's promise.
            unsafe { area.put(regions, block) };
            return area.tell(|| Event::Spill { frames: 1 << block.order });
        }
        // SAFETY: the caller's promise.
        unsafe { self.push(block, End::Head) };
        let (batch, limit) = (area.tuning.batch, area.tuning.limit);
        let frames = if self.is_in_the_way(block.order) {
            self.frames
        } else if self.frames >= limit {
            // A batch stays, for the next allocations.
            let (scaled, most) = (batch << self.factor, limit - batch);
            if scaled < most && self.factor < MAX_FACTOR {
                self.factor += 1;
            }
            scaled.min(most)
        } else {
            return;
        };
        // SAFETY: the caller's promise.
        unsafe { self.spill(area, regions, frames, list_number(block.order, block.migrate_type)) };
    }

    /// Gives every block back to the zone.
    ///
    /// # Safety
    /// `area` is the lists' zone.
    #[doc(alias = "drain_pages_zone")]
    pub(crate) unsafe fn drain(&mut self, area: &mut FreeArea, regions: &Regions) {
        if self.frames > 0 {
            // SAFETY: both functions ask the same.
            unsafe { self.spill(area, regions, self.frames, 0) };
        }
    }

    /// Gives blocks back until at least so many frames have gone: from the tail of one list until that is
    /// empty, and then from the next lists in turn.
    ///
    /// # Safety
    /// `area` is the lists' zone.
    #[doc(alias = "free_pcppages_bulk")]
    unsafe fn spill(&mut self, area: &mut FreeArea, regions: &Regions, frames: usize, first_list: usize) {
        let (mut gone, mut number, frames) = (0, first_list, frames.min(self.frames));
        while gone < frames {
            let (list, (order, migrate_type)) = (&mut self.lists[number], kind_of_list(number));
            let Some(first) = list.tail() else {
                number = (number + 1) % LISTS;
                continue;
            };
            // Blocks that follow one another, upwards or downwards, would merge as they are put. So they are
            // put as the larger blocks that they make up, which leaves the zone's lists the same.
            let stretch = take_stretch(list, first.frame(), order, frames - gone);
            gone += stretch.len();
            let goes_upwards = first.frame() == stretch.start;
            let mut blocks = aligned_blocks(stretch);
            while let Some((frame, order)) = if goes_upwards { blocks.next() } else { blocks.next_back() } {
                // SAFETY: these frames have just left the list, so they are unused and of its zone.
                unsafe { area.put(regions, FreeBlock { page: regions.within(first, frame), order, migrate_type }) };
            }
        }
        self.frames -= gone;
        area.tell(|| Event::Spill { frames: gone });
    }

    pub(crate) fn validate(&self, zone: ZoneId) -> Result<(), &'static str> {
        let mut frames = 0;
        for (number, list) in self.lists.iter().enumerate() {
            let (order, _) = kind_of_list(number);
            let belongs = |page: &Page| page.is_parked(order) && page.zone_id() == zone;
            let check = |page: &Page| if belongs(page) { Ok(()) } else { Err("a block is on the wrong CPU list") };
            frames += list.validate(check)? << order;
        }
        if frames == self.frames { Ok(()) } else { Err("a CPU's count differs from its lists") }
    }
}

/// Takes blocks from a list's tail, which is at `first`, for as long as each adjoins the last, or until they
/// have `wanted` frames. Returns their frames, which are left `Inside`.
#[inline]
fn take_stretch(list: &mut List, first: usize, order: u8, wanted: usize) -> Range<usize> {
    let (size, mut stretch) = (1 << order, first..first);
    while stretch.len() < wanted && take_tail_at(list, stretch.end) {
        stretch.end += size;
    }
    if stretch.len() == size {
        while stretch.len() < wanted && take_tail_at(list, stretch.start.wrapping_sub(size)) {
            stretch.start -= size;
        }
    }
    stretch
}

/// Takes the tail of a list if it starts at that frame, and returns whether it does.
#[inline(always)]
fn take_tail_at(list: &mut List, frame: usize) -> bool {
    let Some(page) = list.tail().filter(|page| page.frame() == frame) else { return false };
    // SAFETY: the tail is on the list.
    unsafe { list.remove(page) };
    page.set(State::Inside);
    true
}
