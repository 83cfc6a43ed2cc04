//! Runs: consecutive frames that are no single block.

use crate::fit::{Fit, Search};
use crate::free_area::FreeArea;
use crate::lock::Relax;
use crate::{Buddy, Error, MigrateType, Page, Request, State};

impl<R: Relax> Buddy<R> {
    /// Allocates exactly so many frames, the first at a multiple of `align` frames, wherever free
    /// blocks of any orders touch. It prefers a small gap, and takes its low end, which leaves room to
    /// [grow](Self::resize_exact).
    ///
    /// A call looks at a bounded number of gaps. If none of them fits and there are others, it fails with
    /// [`Error::SearchUnfinished`]. A caller who has the time asks again, as often as that says, and can
    /// let interrupts in between.
    ///
    /// ```
    /// # use flagstone_buddy::{Buddy, Region, Request, Zone};
    /// # let buddy: Buddy = Buddy::new();
    /// # let descriptors = Box::leak(Box::new_uninit_slice(100));
    /// # buddy.add(Box::leak(Box::new(Region::new(3, descriptors, 0, Zone::Normal)?)))?;
    /// buddy.release(3..103)?;
    /// let run = buddy.alloc_exact(9, 1, Request::new())?;
    /// // SAFETY: the run is this allocator's, and has the length that each call names.
    /// unsafe {
    ///     buddy.resize_exact(run, 9, 100, Request::new())?;
    ///     assert_eq!((run.frame(), buddy.free_frames()), (3, 0));
    ///     buddy.free_exact(run, 100)?;
    /// }
    /// # Ok::<(), flagstone_buddy::Error>(())
    /// ```
    #[doc(alias("alloc_pages_exact", "alloc_contig_pages"))]
    pub fn alloc_exact(&self, frames: usize, align: usize, request: Request) -> Result<&'static Page, Error> {
        if frames == 0 || !align.is_power_of_two() {
            return Err(Error::BadRange);
        }
        let search = Search { regions: &self.regions, frames, align, only: None };
        let mut searches_left = 0;
        let run = self.search(frames, request, |area, _| {
            let Some(Fit { first, place, .. }) = find_or_steal(area, search, request.migrate_type) else {
                searches_left = search.move_on(area).max(searches_left);
                return None;
            };
            // SAFETY: the fit was found in this zone, and its blocks are still free.
            unsafe {
                let run = self.regions.within(first, place.start);
                let last = self.regions.within(run, place.end - 1);
                area.take_frames(&self.regions, first, place);
                Page::mark_run(run, last);
                Some(run)
            }
        });
        if searches_left > 0 { run.or(Err(Error::SearchUnfinished(searches_left))) } else { run }
    }

    /// Frees what [`alloc_exact`](Self::alloc_exact) gave.
    ///
    /// # Safety
    /// The descriptor is one of this allocator's. If it starts a run then the caller holds that, is
    /// done with its payloads, and knows its length.
    #[doc(alias = "free_pages_exact")]
    pub unsafe fn free_exact(&self, first: &'static Page, frames: usize) -> Result<(), Error> {
        let last = self.last_of_run(first, frames)?;
        let mut area = self.zone(first.zone_id()).lock();
        Page::unmark_run(first, last);
        // SAFETY: the run's holder gives it up, and it is now all `Inside`.
        unsafe { area.put_frames(&self.regions, first, first.frame()..first.frame() + frames) };
        Ok(())
    }

    /// Changes the length of an exact run, which stays where it is. It can always shrink. It can
    /// grow if the frames after it are free, and the request may have so many from the run's zone.
    /// The request's node and migrate type are not looked at.
    ///
    /// # Safety
    /// As for [`free_exact`](Self::free_exact), but only the frames that it loses are given up.
    pub unsafe fn resize_exact(
        &self,
        first: &'static Page,
        frames: usize,
        new_frames: usize,
        request: Request,
    ) -> Result<(), Error> {
        let last = self.last_of_run(first, frames)?;
        let (id, end) = (first.zone_id(), first.frame() + frames);
        let new_end = first.frame().checked_add(new_frames).filter(|_| new_frames > 0).ok_or(Error::BadRange)?;
        let mut area = self.zone(id).lock();
        let mut free_until = end;
        while free_until < new_end {
            let block = self.regions.beside(last, free_until).and_then(Page::free_block);
            free_until += 1 << block.ok_or(Error::NotFree(free_until))?.order;
        }
        if new_frames.saturating_sub(frames) > self.spare_frames(&area, id, request) {
            return Err(Error::OutOfMemory);
        }
        Page::unmark_run(first, last);
        // SAFETY: the frames that the run gains were seen to be in free blocks of its zone, just above. Its
        // holder gives up those that it loses, and they are all `Inside`.
        unsafe {
            if new_end > end {
                area.take_frames(&self.regions, self.regions.within(last, end), end..new_end);
            } else {
                area.put_frames(&self.regions, last, new_end..end);
            }
            Page::mark_run(first, self.regions.within(first, new_end - 1));
        }
        Ok(())
    }

    /// The last descriptor of an exact run, if its two ends are marked as such.
    #[inline]
    fn last_of_run(&self, first: &Page, frames: usize) -> Result<&'static Page, Error> {
        if first.state() != State::Run {
            return Err(Error::NotAllocated(first.frame()));
        }
        let last = frames.checked_sub(1).and_then(|rest| self.regions.beside(first, first.frame().checked_add(rest)?));
        last.filter(|last| Page::is_marked_run(first, last)).ok_or(Error::BadLength(frames))
    }
}

/// Finds a place among a type's own free blocks, or else among all. The pageblocks at the two ends of the
/// latter are stolen, since the run shares them. Those between are all its own, and mix nothing.
fn find_or_steal(area: &mut FreeArea, search: Search, migrate_type: MigrateType) -> Option<Fit> {
    let own = Search { only: Some(area.type_for(migrate_type)), ..search }.find(area);
    if own.is_some() {
        return own;
    }
    let stealing = area.stealing?;
    let fit = search.find(area)?;
    for frame in [fit.place.start, fit.place.end - 1] {
        let end = search.regions.beside(fit.first, frame)?;
        if end.pageblock_type() != migrate_type {
            // SAFETY: the place is in this zone.
            unsafe { (stealing.pageblock)(area, search.regions, end, migrate_type) };
        }
    }
    Some(fit)
}
