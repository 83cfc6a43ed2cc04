//! Allocating and freeing blocks: through a CPU's lists if they can do it alone, and else with the zone.

use crate::list::End;
use crate::lock::Relax;
use crate::page::FreeBlock;
use crate::{Buddy, CpuPages, Error, MAX_ORDER, Page, Request, State};

impl<R: Relax> Buddy<R> {
    /// Allocates 2^`order` frames, aligned to their number, and returns the first one's descriptor.
    #[doc(alias = "alloc_pages")]
    #[inline(always)]
    pub fn alloc(&self, order: u8, request: Request) -> Result<&'static Page, Error> {
        match self.alloc_cached(order, request) {
            Some(block) => Ok(block),
            None => self.alloc_with_zone(order, request, self.cpu_pages(request.cpu, order)),
        }
    }

    /// The quick part of [`alloc`](Self::alloc): takes a block from the list of the request's CPU. It
    /// never waits and calls nothing, so a caller that inlines it needs no stack frame. It may fail
    /// even if the list has a block.
    #[inline(always)]
    pub fn alloc_cached(&self, order: u8, request: Request) -> Option<&'static Page> {
        let id = self.first_zone(request).ok()?;
        let lists = self.cpu_pages(request.cpu, order)?.of(id);
        if !self.zone(id).lets_cpus_serve(order) {
            return None;
        }
        // This try has no loop. With one, the compiler would give the caller a stack frame.
        lists.try_lock_weak()?.pop(order, request.migrate_type)
    }

    /// `cpu` is the request's. It comes apart, so that a program that names none does not link its code.
    #[doc(alias = "rmqueue")]
    #[inline(never)]
    fn alloc_with_zone(&self, order: u8, request: Request, cpu: Option<&CpuPages<R>>) -> Result<&'static Page, Error> {
        if order > MAX_ORDER {
            return Err(Error::BadOrder(order));
        }
        self.search(1 << order, request, |area, id| {
            // A zone that has no block so large is passed over, whatever the CPU's list holds.
            area.largest_order().filter(|&largest| largest >= order)?;
            let migrate_type = area.type_for(request.migrate_type);
            if let Some(cpu) = cpu {
                // SAFETY: the lists and the area are the same zone's.
                return unsafe { cpu.of(id).lock().alloc(area, &self.regions, order, migrate_type) };
            }
            let source = area.choose(&self.regions, order, migrate_type)?;
            // SAFETY: the source has just been chosen from the zone's lists.
            let block = unsafe { area.take(&self.regions, source, order) };
            block.set_with_type(State::Allocated(order), migrate_type);
            Some(block)
        })
    }

    /// Frees a block. Up to order 3 it goes to the list of `cpu`, if that is given.
    ///
    /// # Safety
    /// The descriptor is one of this allocator's. If its block is allocated then the caller holds
    /// it, and is done with the descriptors' payloads.
    #[doc(alias = "__free_pages")]
    #[inline(always)]
    pub unsafe fn free(&self, block: &'static Page, cpu: Option<usize>) -> Result<(), Error> {
        // SAFETY: the block's holder gives it up. The quick tries leave a block that they refuse.
        unsafe {
            // A single page is the commonest, and with its order a constant the quick path is shorter.
            if cpu.is_some_and(|cpu| self.free_cached(block, 0, cpu)) {
                return Ok(());
            }
            let order = block.allocated_order().ok_or_else(|| Error::NotAllocated(block.frame()))?;
            if !cpu.is_some_and(|cpu| order > 0 && self.free_cached(block, order, cpu)) {
                self.free_with_zone(block, order, cpu);
            }
        }
        Ok(())
    }

    /// The quick part of [`free`](Self::free): puts an allocated block of that order on the list of
    /// `cpu`. It never waits and calls nothing, and may fail even if the list has room. If it returns
    /// false, nothing has changed.
    ///
    /// # Safety
    /// As for [`free`](Self::free).
    #[inline(always)]
    #[must_use = "the block may still have to be freed"]
    pub unsafe fn free_cached(&self, block: &'static Page, order: u8, cpu: usize) -> bool {
        if !block.is(State::Allocated(order)) {
            return false;
        }
        let id = block.zone_id();
        let Some(mut lists) = self.cpu_pages(Some(cpu), order).and_then(|cpu| cpu.of(id).try_lock_weak()) else {
            return false;
        };
        if !lists.has_room(order, self.zone(id).quick_limit()) {
            return false;
        }
        // SAFETY: the block's holder gives it up, and the lists are its own zone's.
        unsafe { lists.push(FreeBlock::in_pageblock(block, order), End::Head) };
        true
    }

    /// # Safety
    /// The block is this allocator's, has that order, and is given up.
    #[inline(never)]
    unsafe fn free_with_zone(&self, page: &'static Page, order: u8, cpu: Option<usize>) {
        let mut area = self.zone(page.zone_id()).lock();
        let block = FreeBlock::in_pageblock(page, order);
        // SAFETY: a block that was allocated is on no list, and the lists and the area are its zone's.
        unsafe {
            match self.cpu_pages(cpu, order) {
                Some(cpu) => cpu.of(page.zone_id()).lock().free(&mut area, &self.regions, block),
                None => area.put(&self.regions, block),
            }
        }
    }
}
