//! Memory that is the allocator's only for a while.
//!
//! A region that has been added stays for good, because the index is read without a lock. One that is *lent*
//! is never put in the index. It is a single block, in which arithmetic leads from each descriptor to every
//! other, and from which nothing leads out. So it never merges with what lies beside it, and once it is all
//! free again it can simply be taken off its list.

use crate::lock::Relax;
use crate::page::FreeBlock;
use crate::{Buddy, Error, MAX_ORDER, Region, State};

impl<R: Relax> Buddy<R> {
    /// Hands a region's frames over for allocation until they are [recalled](Self::recall). They must be one
    /// block: a power of two of them, aligned to their number. [`page`](Self::page) does not find them.
    ///
    /// # Safety
    /// The region is not lent already, and it overlaps none that is. No region is ever [added](Self::add) to this
    /// allocator. The descriptors stay until the region has been recalled, and no longer than that.
    pub unsafe fn lend(&self, region: &Region) -> Result<(), Error> {
        let pages = region.pages();
        let order = pages.len().trailing_zeros() as u8;
        if !pages.len().is_power_of_two() || order > MAX_ORDER || !region.frames().start.is_multiple_of(pages.len()) {
            return Err(Error::BadRange);
        }
        if pages[0].is(State::Reserved) {
            pages.iter().for_each(|page| page.set(State::Inside));
        }
        let mut area = self.zone(region.zone).lock();
        // SAFETY: the frames are of that zone, and are on no list since they are not lent.
        unsafe { area.put_new(&self.regions, FreeBlock::in_pageblock(&pages[0], order)) };
        self.note_gain(&mut area, region.zone, pages.len());
        Ok(())
    }

    /// Takes a lent region back if all its frames are free, and returns whether they were. Frames on a CPU's
    /// list are not.
    ///
    /// # Safety
    /// The region has been lent to this allocator, and to no other since.
    pub unsafe fn recall(&self, region: &Region) -> bool {
        let (pages, zone) = (region.pages(), self.zone(region.zone));
        let whole = || pages[0].free_block().filter(|block| 1 << block.order == pages.len());
        // Most calls find a part in use, and are spared the lock.
        if whole().is_none() {
            return false;
        }
        let mut area = zone.lock();
        let Some(block) = whole() else { return false };
        // SAFETY: a free block is on the list that it names, in this allocator's zone.
        unsafe { area.take(&self.regions, block, block.order) };
        zone.remove_managed(pages.len());
        true
    }
}
