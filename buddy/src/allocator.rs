//! The allocator: regions, zones and per-CPU lists put together.

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use core::{iter, ptr, slice};

use spin::Once;

use crate::free_area::FreeArea;
use crate::index::Slot;
use crate::lock::{Lock, Relax, Spin};
use crate::request::Priority;
use crate::zone::{ZONES, ZoneId, ZoneState};
use crate::{CpuPages, Error, MAX_ORDER, Page, Region, Request, State, ZoneInfo};

/// The frames in a block of the top order.
const TOP: usize = 1 << MAX_ORDER;

/// The DMA zone keeps one frame from those who could do without it, for so many frames above it.
#[doc(alias = "lowmem_reserve_ratio")]
const LOWMEM_RATIO: usize = 256;

type Found = Option<&'static Page>;

/// A page allocator. `R` is what a CPU does while it waits for a lock.
pub struct Buddy<R: 'static = Spin> {
    zones: [ZoneState<R>; ZONES],
    /// The head of a chain that only grows, so that readers need no lock.
    regions: Once<&'static Region>,
    /// The same regions, by frame number.
    index: Slot,
    /// The end of the chain. Held while that grows, and while reserved frames are released.
    layout: Lock<Option<&'static Region>, R>,
    /// The lists of `cpu_count` CPUs. The pointer is set first, and once.
    cpus: AtomicPtr<CpuPages<R>>,
    cpu_count: AtomicUsize,
}

impl<R: Relax> Default for Buddy<R> {
    fn default() -> Self {
        Self::new()
    }
}

impl<R: Relax> Buddy<R> {
    /// An allocator without memory.
    pub const fn new() -> Self {
        Self {
            zones: [const { ZoneState::new() }; ZONES],
            regions: Once::new(),
            index: Slot::new(),
            layout: Lock::new(None),
            cpus: AtomicPtr::new(ptr::dangling_mut()),
            cpu_count: AtomicUsize::new(0),
        }
    }

    /// Adds a region, at any time. Its frames stay reserved until they are
    /// [released](Self::release).
    pub fn add(&self, region: &'static mut Region) -> Result<(), Error> {
        let mut last = self.layout.lock();
        let frames = region.frames();
        if let Some(other) = self.index.at_or_before(frames.end - 1)
            && let Some(page) = other.pages_in(&frames).first()
        {
            return Err(Error::Overlap(page.frame()));
        }
        let region = self.index.insert(region);
        last.map_or(&self.regions, |last| &last.next).call_once(|| region);
        *last = Some(region);
        Ok(())
    }

    /// Hands reserved frames over for allocation. They may span regions that touch.
    #[doc(alias = "free_reserved_area")]
    pub fn release(&self, frames: Range<usize>) -> Result<(), Error> {
        let _layout = self.layout.lock();
        let mut checked = frames.start;
        for region in self.regions_over(frames.clone()) {
            if let Some(page) = region.pages_in(&frames).iter().find(|page| !page.is(State::Reserved)) {
                return Err(Error::NotReserved(page.frame()));
            }
            checked = region.frames().end;
        }
        if checked < frames.end {
            return Err(Error::NotReserved(checked));
        }
        for region in self.regions_over(frames.clone()) {
            // SAFETY: the frames are of that zone, and were seen to be reserved under `layout`.
            unsafe { self.zone(region.zone).release(region.pages_in(&frames)) };
        }
        Ok(())
    }

    /// Gives each CPU a list of single pages. A CPU without one uses the zones directly.
    pub fn set_cpus(&self, cpus: &'static mut [CpuPages<R>]) -> Result<(), Error> {
        let _layout = self.layout.lock();
        if !self.all_cpus().is_empty() {
            return Err(Error::CpusAlreadySet);
        }
        self.cpus.store(cpus.as_mut_ptr(), Relaxed);
        self.cpu_count.store(cpus.len(), Release);
        Ok(())
    }

    /// Keeps so many frames for requests that may use the reserve, shared among the zones by
    /// their present sizes.
    #[doc(alias("min_free_kbytes", "watermark"))]
    pub fn set_reserve(&self, frames: usize) {
        // No zone grows between the sum and the shares.
        let _layout = self.layout.lock();
        let total = self.total_frames().max(1) as u128;
        for zone in &self.zones {
            let share = frames as u128 * zone.managed() as u128 / total;
            zone.with(|area| area.reserve = share as usize);
        }
    }

    /// Allocates 2^`order` frames, aligned to their number, and returns the first one's descriptor.
    #[doc(alias = "alloc_pages")]
    #[inline(always)]
    pub fn alloc(&self, order: u8, request: Request) -> Result<&'static Page, Error> {
        let mut id = ZoneId::new(request.node, request.zone)?;
        if order > MAX_ORDER {
            return Err(Error::BadOrder(order));
        }
        if self.zone(id).managed() == 0 {
            id = id.lowest();
        }
        let block = match self.cpu(request.cpu.filter(|_| order == 0 && !request.reserve)) {
            Some(cpu) => self.zone(id).take_page(cpu.list(id)),
            None => self.zone(id).take_block(order, request.priority()),
        };
        let block = block.or_else(|| self.search(id, 1 << order, request.priority(), move |area, _| area.take(order)));
        block.ok_or(Error::OutOfMemory)
    }

    /// Frees a block. A single page goes to the list of `cpu`, if that is given.
    ///
    /// # Safety
    /// The descriptor is one of this allocator's. If its block is allocated then the caller holds
    /// it, and is done with the descriptors' payloads.
    #[doc(alias = "__free_pages")]
    #[inline(always)]
    pub unsafe fn free(&self, block: &'static Page, cpu: Option<usize>) -> Result<(), Error> {
        let id = block.zone_id();
        // SAFETY: the caller gives the block up, and these are its zone's.
        unsafe {
            if block.is(State::Allocated(0))
                && let Some(cpu) = self.cpu(cpu)
            {
                self.zone(id).put_page(block, cpu.list(id));
            } else if let State::Allocated(order) = block.state() {
                self.zone(id).put_block(block, order);
            } else {
                return Err(Error::NotAllocated(block.frame()));
            }
        }
        Ok(())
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
        // SAFETY: the caller's promise.
        blocks.flatten().try_for_each(|block| unsafe { self.free(block, None) })
    }

    /// Moves the pages on every CPU's lists back to their zones, where they can merge.
    #[doc(alias = "drain_all_pages")]
    pub fn drain(&self) {
        ZoneId::all().for_each(|id| self.with_drained(id, |_| ()));
    }

    /// The descriptor of a frame. The first region to have been added is the quickest to look in.
    /// The others take a few steps more, however many there are.
    #[doc(alias = "pfn_to_page")]
    #[inline]
    pub fn page(&self, frame: usize) -> Option<&'static Page> {
        self.regions.get()?.page(frame).or_else(|| self.indexed_page(frame))
    }

    /// The descriptor that starts the block around a frame.
    pub fn block(&self, frame: usize) -> Option<&'static Page> {
        let region = self.region(frame)?;
        let mut starts = (0..=MAX_ORDER).filter_map(|order| region.page(frame >> order << order));
        starts.find(|page| !page.is(State::Inside))
    }

    /// The figures of each zone that has memory, by node and then from the lowest zone up.
    pub fn zones(&self) -> impl Iterator<Item = ZoneInfo> {
        ZoneId::all().filter(|&id| self.zone(id).managed() > 0).map(|id| {
            let zone = self.zone(id);
            let parked = || self.all_cpus().iter().map(|cpu| cpu.list(id).len()).sum::<usize>();
            zone.with(|area| ZoneInfo {
                node: id.node(),
                zone: id.zone(),
                managed: zone.managed(),
                // A page that moves between two CPUs meanwhile may be counted on both.
                free: (area.free() + parked()).min(zone.managed()),
                reserve: area.reserve,
                lowmem_reserve: self.lowmem_reserve(id),
                free_blocks: area.free_blocks(),
            })
        })
    }

    /// How many frames have been released to the allocator.
    pub fn total_frames(&self) -> usize {
        self.zones.iter().map(ZoneState::managed).sum()
    }

    /// How many frames are free, those on CPUs' lists included.
    pub fn free_frames(&self) -> usize {
        self.zones().map(|zone| zone.free).sum()
    }

    /// Walks every list, and checks links, counts, alignment and that buddies are merged.
    pub fn validate(&self) -> Result<(), Error> {
        let check = |id| {
            self.zone(id).with(|area| area.validate(id))?;
            self.all_cpus().iter().try_for_each(|cpu| cpu.list(id).validate(id))
        };
        ZoneId::all().try_for_each(check).map_err(Error::Corrupt)
    }

    /// Tries `take` on a zone and then on the one below, wherever `frames` are available. Pages on
    /// CPUs' lists are called in before a zone is given up.
    #[doc(alias = "get_page_from_freelist")]
    #[cold]
    #[inline(never)]
    fn search(
        &self,
        highest: ZoneId,
        frames: usize,
        priority: Priority,
        take: impl Fn(&mut FreeArea, ZoneId) -> Found,
    ) -> Found {
        let try_zone = |id, needed| {
            if self.zone(id).managed() < needed {
                return None;
            }
            let take = |area: &mut FreeArea| if area.available(priority) >= needed { take(area, id) } else { None };
            self.zone(id).with(take).or_else(|| self.with_drained(id, take))
        };
        let found = try_zone(highest, frames);
        if found.is_some() || highest == highest.lowest() {
            return found;
        }
        let lowmem_reserve = match priority {
            Priority::Ordinary | Priority::Atomic => self.lowmem_reserve(highest.lowest()),
            Priority::Emergency => 0,
        };
        try_zone(highest.lowest(), frames.checked_add(lowmem_reserve)?)
    }

    /// How many frames a zone keeps from requests that fall back on it.
    fn lowmem_reserve(&self, id: ZoneId) -> usize {
        if id == id.highest() { 0 } else { self.zone(id.highest()).managed() / LOWMEM_RATIO }
    }

    /// Empties the CPUs' lists into a zone, and runs `f` before any can be refilled.
    fn with_drained<T>(&self, id: ZoneId, f: impl FnOnce(&mut FreeArea) -> T) -> T {
        self.zone(id).with(|area| {
            let lists = self.all_cpus().iter().map(|cpu| cpu.list(id)).filter(|list| list.len() > 0);
            // SAFETY: the lists and the area are the same zone's.
            lists.for_each(|list| unsafe { list.spill(area, 0) });
            f(area)
        })
    }

    #[inline]
    fn zone(&self, id: ZoneId) -> &ZoneState<R> {
        &self.zones[id.index()]
    }

    #[inline]
    fn all_cpus(&self) -> &[CpuPages<R>] {
        let count = self.cpu_count.load(Acquire);
        // SAFETY: that pairs with the release in `set_cpus`, so the pointer is to that many lists.
        unsafe { slice::from_raw_parts(self.cpus.load(Relaxed), count) }
    }

    #[inline]
    fn cpu(&self, cpu: Option<usize>) -> Option<&CpuPages<R>> {
        self.all_cpus().get(cpu?)
    }

    #[inline]
    fn regions(&self) -> impl Iterator<Item = &'static Region> {
        iter::successors(self.regions.get().copied(), |region| region.next.get().copied())
    }

    fn region(&self, frame: usize) -> Option<&'static Region> {
        self.index.at_or_before(frame).filter(|region| frame < region.frames().end)
    }

    #[inline(never)]
    fn indexed_page(&self, frame: usize) -> Found {
        self.index.at_or_before(frame)?.page(frame)
    }

    /// The regions that hold `frames`, in order, up to the first hole.
    fn regions_over(&self, mut frames: Range<usize>) -> impl Iterator<Item = &'static Region> {
        iter::from_fn(move || {
            let region = self.region(frames.next()?)?;
            frames.start = region.frames().end;
            Some(region)
        })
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
