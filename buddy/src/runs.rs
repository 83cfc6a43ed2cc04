//! Runs: consecutive frames that are no single block.

use crate::fit::{self, TOP, Wanted};
use crate::lock::Relax;
use crate::zone::ZoneId;
use crate::{Buddy, Error, MAX_ORDER, Page, Region, Request, State, Zone};

impl<R: Relax> Buddy<R> {
    /// Allocates exactly so many frames, the first at a multiple of `align` frames, wherever free
    /// blocks of any orders touch within a region. It prefers a small gap, and takes its low end,
    /// which leaves room to [grow](Self::resize_exact).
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
    #[doc(alias = "alloc_pages_exact")]
    pub fn alloc_exact(&self, frames: usize, align: usize, request: Request) -> Result<&'static Page, Error> {
        if frames == 0 || !align.is_power_of_two() {
            return Err(Error::BadRange);
        }
        let wanted = Wanted { frames, align };
        let run = self.search(ZoneId::new(request.node, request.zone)?, frames, request.priority(), |area, _| {
            let gap = wanted.find(area, |block| self.region(block.frame()))?;
            let place = wanted.place_in(&gap.frames)?;
            let run = gap.region.pages_in(&place);
            // SAFETY: the gap is of this zone, starts with a block, and holds the place.
            unsafe { area.take_frames(gap.region.page(gap.frames.start)?, place) };
            Page::mark_run(run);
            run.first()
        });
        run.ok_or(Error::OutOfMemory)
    }

    /// Frees what [`alloc_exact`](Self::alloc_exact) gave.
    ///
    /// # Safety
    /// The descriptor is one of this allocator's. If it starts a run then the caller holds that, is
    /// done with its payloads, and knows its length.
    #[doc(alias = "free_pages_exact")]
    pub unsafe fn free_exact(&self, first: &'static Page, frames: usize) -> Result<(), Error> {
        let (_, run) = self.exact_run(first, frames)?;
        self.zone(first.zone_id()).with(|area| {
            Page::unmark_run(run);
            // SAFETY: the run's holder gives it up, it lies in one region, and is now all `Inside`.
            unsafe { area.put_run(first, frames) };
        });
        Ok(())
    }

    /// Changes the length of an exact run, which stays where it is. It can always shrink. It can
    /// grow if the frames after it are free, and the request may have so many from the run's zone.
    /// The request's node is not looked at.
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
        let (region, run) = self.exact_run(first, frames)?;
        let (id, end) = (first.zone_id(), first.frame() + frames);
        let new_end = first.frame().checked_add(new_frames).filter(|_| new_frames > 0).ok_or(Error::BadRange)?;
        let kept = match (request.zone, id.zone()) {
            (Zone::Normal, Zone::Dma) => self.kept_from_fallback(id, request.priority()),
            (Zone::Dma, Zone::Normal) => usize::MAX,
            _ => 0,
        };
        self.zone(id).with(|area| {
            let mut free_until = end;
            while free_until < new_end {
                free_until += 1 << fit::free_at(region, free_until).ok_or(Error::NotFree(free_until))?;
            }
            if new_frames.saturating_sub(frames) > area.available(request.priority()).saturating_sub(kept) {
                return Err(Error::OutOfMemory);
            }
            Page::unmark_run(run);
            if let Some(lost) = run.get(new_frames) {
                // SAFETY: the run's holder gives these frames up, and they are all `Inside`.
                unsafe { area.put_run(lost, frames - new_frames) };
            } else if let Some(next) = region.page(end).filter(|_| new_end > end) {
                // SAFETY: these frames of the run's region were seen to be in free blocks, just above.
                unsafe { area.take_frames(next, end..new_end) };
            }
            Page::mark_run(region.pages_in(&(first.frame()..new_end)));
            Ok(())
        })
    }

    /// Allocates `count` adjacent blocks of the top order, the first at a multiple of `align`
    /// frames. The search takes time in proportion to the zone's size.
    #[doc(alias = "alloc_contig_pages")]
    pub fn alloc_run(&self, count: usize, align: usize, request: Request) -> Result<&'static Page, Error> {
        if count == 0 || !align.is_power_of_two() {
            return Err(Error::BadRange);
        }
        let len = count.checked_mul(TOP).ok_or(Error::OutOfMemory)?;
        let run = self.search(ZoneId::new(request.node, request.zone)?, len, request.priority(), |area, id| {
            let mut regions = self.regions().filter(|region| region.zone == id);
            let run = regions.find_map(|region| free_run(region, len, align.max(TOP)))?;
            // SAFETY: the region is of this zone.
            run.iter().step_by(TOP).for_each(|block| unsafe { area.take_top(block) });
            run.first()
        });
        run.ok_or(Error::OutOfMemory)
    }

    /// Frees `count` adjacent blocks of the top order.
    ///
    /// # Safety
    /// As for [`free`](Self::free), for each block.
    pub unsafe fn free_run(&self, first: &'static Page, count: usize) -> Result<(), Error> {
        let blocks = (0..count).map(|n| {
            let frame = first.frame().saturating_add(n.saturating_mul(TOP));
            let block = self.page(frame).filter(|block| block.is(State::Allocated(MAX_ORDER)));
            block.ok_or(Error::NotAllocated(frame))
        });
        blocks.clone().try_for_each(|block| block.map(drop))?;
        // SAFETY: each block is this allocator's and allocated, so its holder is giving it up.
        blocks.flatten().try_for_each(|block| unsafe { self.free(block, None) })
    }

    /// The region and the descriptors of an exact run, if its two ends are marked as such.
    #[inline]
    fn exact_run(&self, first: &Page, frames: usize) -> Result<(&'static Region, &'static [Page]), Error> {
        let start = first.frame();
        let region = self.region(start).filter(|_| first.state() == State::Run).ok_or(Error::NotAllocated(start))?;
        let run = region.pages_in(&(start..start.saturating_add(frames)));
        if run.len() == frames && Page::is_marked_run(run) { Ok((region, run)) } else { Err(Error::BadLength(frames)) }
    }
}

/// The first `len` frames of `region` that start at a multiple of `align` and are all in free
/// blocks of the top order.
fn free_run(region: &Region, len: usize, align: usize) -> Option<&'static [Page]> {
    let mut start = region.frames().start;
    loop {
        start = start.checked_next_multiple_of(align)?;
        let run = Some(region.pages_in(&(start..start.checked_add(len)?))).filter(|run| run.len() == len)?;
        match run.iter().step_by(TOP).find(|block| !block.is(State::Free(MAX_ORDER))) {
            Some(taken) => start = taken.frame() + TOP,
            None => return Some(run),
        }
    }
}
