//! The allocator: regions, zones and per-CPU lists put together.

use core::iter;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use spin::mutex::SpinMutex;
use spin::relax::Spin;
use spin::{Once, RelaxStrategy};

use crate::region::blocks;
use crate::zone::{FreeArea, ZONES, ZoneId};
use crate::{CpuPages, Error, MAX_ORDER, Page, Region, State, Zone, ZoneInfo};

/// The frames in a block of the top order.
const TOP: usize = 1 << MAX_ORDER;

/// A CPU's list holds at most this many batches.
const HIGH_BATCHES: usize = 4;

/// Where an allocation may come from. The default is any zone of node 0, above the reserve.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    /// The only node to try. To fall back on others, ask again in order of distance.
    pub node: usize,
    /// The highest zone that will do.
    pub zone: Zone,
    /// Whether the reserve may be used.
    pub reserve: bool,
    /// The calling CPU, whose list then serves single pages.
    pub cpu: Option<usize>,
}

#[repr(align(128))]
struct ZoneState<R> {
    // Written under `area`'s lock, and read without it.
    managed: AtomicUsize,
    reserve: AtomicUsize,
    /// Whether the reserve has been broken into, so that frees must mend it first.
    short: AtomicBool,
    area: SpinMutex<FreeArea, R>,
}

impl<R: RelaxStrategy> ZoneState<R> {
    #[inline]
    fn with<T>(&self, f: impl FnOnce(&mut FreeArea) -> T) -> T {
        let mut area = self.area.lock();
        let result = f(&mut area);
        self.short.store(area.free() < self.reserve.load(Relaxed), Relaxed);
        result
    }

    /// How many pages move to or from a CPU's list at a time: few, in a small zone.
    #[inline]
    fn batch(&self) -> usize {
        (self.managed.load(Relaxed) / 4096).clamp(1, 32)
    }

    /// How many frames `request` must leave free.
    #[inline]
    fn floor(&self, request: Request) -> usize {
        if request.reserve { 0 } else { self.reserve.load(Relaxed) }
    }
}

/// A page allocator. `R` is what a CPU does while it waits for a lock.
pub struct Buddy<R: 'static = Spin> {
    zones: [ZoneState<R>; ZONES],
    /// The head of a chain that only grows, so that readers need no lock.
    regions: Once<&'static Region>,
    /// Held while the chain grows, and while reserved frames are released.
    layout: SpinMutex<(), R>,
    cpus: Once<&'static [CpuPages<R>]>,
}

impl<R: RelaxStrategy> Default for Buddy<R> {
    fn default() -> Self {
        Self::new()
    }
}

impl<R: RelaxStrategy> Buddy<R> {
    /// An allocator without memory.
    pub const fn new() -> Self {
        let zones = [const {
            ZoneState {
                managed: AtomicUsize::new(0),
                reserve: AtomicUsize::new(0),
                short: AtomicBool::new(false),
                area: SpinMutex::new(FreeArea::EMPTY),
            }
        }; ZONES];
        Self { zones, regions: Once::new(), layout: SpinMutex::new(()), cpus: Once::new() }
    }

    /// Adds a region, at any time. Its frames stay reserved until they are
    /// [released](Self::release).
    pub fn add(&self, region: &'static mut Region) -> Result<(), Error> {
        let _layout = self.layout.lock();
        let mut link = &self.regions;
        while let Some(other) = link.get() {
            if let Some(page) = other.pages_in(&region.frames()).first() {
                return Err(Error::Overlap(page.frame()));
            }
            link = &other.next;
        }
        link.call_once(|| region);
        Ok(())
    }

    /// Hands reserved frames over for allocation. They may span regions that touch.
    #[doc(alias = "free_reserved_area")]
    pub fn release(&self, frames: Range<usize>) -> Result<(), Error> {
        let _layout = self.layout.lock();
        let mut checked = frames.start;
        while checked < frames.end {
            let region = self.region(checked).ok_or(Error::NotReserved(checked))?;
            let pages = region.pages_in(&frames);
            if let Some(page) = pages.iter().find(|page| !page.is(State::Reserved)) {
                return Err(Error::NotReserved(page.frame()));
            }
            checked = region.frames().end;
        }
        for region in self.regions() {
            let pages = region.pages_in(&frames);
            let Some(first) = pages.first().map(Page::frame) else { continue };
            pages.iter().for_each(|page| page.set(State::Inside));
            let zone = self.zone(region.zone);
            zone.with(|area| {
                zone.managed.fetch_add(pages.len(), Relaxed);
                for (start, order) in blocks(first..first + pages.len()) {
                    // SAFETY: the frames are of this zone, and were reserved until now.
                    unsafe { area.put(&pages[start - first], order) };
                }
            });
        }
        Ok(())
    }

    /// Gives each CPU a list of single pages. A CPU without one uses the zones directly.
    pub fn set_cpus(&self, cpus: &'static mut [CpuPages<R>]) -> Result<(), Error> {
        let _layout = self.layout.lock();
        if self.cpus.is_completed() {
            return Err(Error::CpusAlreadySet);
        }
        self.cpus.call_once(|| cpus);
        Ok(())
    }

    /// Keeps `pages` frames for requests that may use the reserve, shared among the zones by
    /// their present sizes.
    #[doc(alias("min_free_kbytes", "watermark"))]
    pub fn set_reserve(&self, pages: usize) {
        let total = self.total_pages().max(1) as u128;
        for zone in &self.zones {
            let share = pages as u128 * zone.managed.load(Relaxed) as u128 / total;
            zone.with(|_| zone.reserve.store(share as usize, Relaxed));
        }
    }

    /// Allocates 2^`order` frames, aligned to their number, and returns the first one's descriptor.
    #[doc(alias = "alloc_pages")]
    #[inline]
    pub fn alloc(&self, order: u8, request: Request) -> Result<&'static Page, Error> {
        if order > MAX_ORDER {
            return Err(Error::BadOrder(order));
        }
        self.first_zone(request, |id| {
            let zone = self.zone(id);
            match self.cpu(request.cpu) {
                Some(cpu) if order == 0 && !request.reserve => cpu.with(id, |list| {
                    if list.len() == 0 {
                        zone.with(|area| list.refill(area, zone.batch(), zone.floor(request)));
                    }
                    list.pop()
                }),
                _ => zone.with(|area| area.take(order, zone.floor(request))),
            }
        })
    }

    /// Frees a block. A single page goes to the list of `cpu`, if that is given.
    ///
    /// # Safety
    /// The descriptor is one of this allocator's. If its block is allocated then the caller holds
    /// it, and is done with the descriptors' payloads.
    #[doc(alias = "__free_pages")]
    #[inline]
    pub unsafe fn free(&self, block: &'static Page, cpu: Option<usize>) -> Result<(), Error> {
        let State::Allocated(order) = block.state() else {
            return Err(Error::NotAllocated(block.frame()));
        };
        let zone = self.zone(block.zone_id());
        match self.cpu(cpu) {
            Some(cpu) if order == 0 && !zone.short.load(Relaxed) => {
                cpu.with(block.zone_id(), |list| {
                    if list.len() >= HIGH_BATCHES * zone.batch() {
                        // SAFETY: the list and the area are both the block's zone's.
                        zone.with(|area| unsafe { list.spill(area, zone.batch()) });
                    }
                    // SAFETY: the caller gives the page up.
                    unsafe { list.push(block) };
                })
            }
            // SAFETY: the caller gives the block up, and this is its zone.
            _ => zone.with(|area| unsafe { area.put(block, order) }),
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
        self.first_zone(request, |id| {
            let zone = self.zone(id);
            zone.with(|area| {
                area.free().checked_sub(len).filter(|&left| left >= zone.floor(request))?;
                let mut regions = self.regions().filter(|region| region.zone == id);
                let run = regions.find_map(|region| free_run(region, len, align.max(TOP)))?;
                // SAFETY: the region is of this zone.
                run.iter().step_by(TOP).for_each(|block| unsafe { area.take_top(block) });
                run.first()
            })
        })
    }

    /// Frees `count` adjacent blocks of the top order.
    ///
    /// # Safety
    /// As for [`free`](Self::free), for each block.
    pub unsafe fn free_run(&self, first: &'static Page, count: usize) -> Result<(), Error> {
        let blocks = (0..count).map(|n| {
            let frame = first.frame() + n * TOP;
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
        ZoneId::all().for_each(|id| _ = self.drain_zone(id));
    }

    /// The descriptor of a frame, found by walking the regions.
    #[doc(alias = "pfn_to_page")]
    #[inline]
    pub fn page(&self, frame: usize) -> Option<&'static Page> {
        self.regions().find_map(|region| region.page(frame))
    }

    /// The descriptor that starts the block around a frame.
    pub fn block(&self, frame: usize) -> Option<&'static Page> {
        let region = self.region(frame)?;
        let mut starts = (0..=MAX_ORDER).filter_map(|order| region.page(frame >> order << order));
        starts.find(|page| !page.is(State::Inside))
    }

    /// The figures of each zone that has memory, by node and then from the lowest zone up.
    pub fn zones(&self) -> impl Iterator<Item = ZoneInfo> {
        ZoneId::all().filter(|&id| self.zone(id).managed.load(Relaxed) > 0).map(|id| {
            let zone = self.zone(id);
            let parked: usize = self.all_cpus().iter().map(|cpu| cpu.len(id)).sum();
            zone.with(|area| ZoneInfo {
                node: id.node(),
                zone: id.zone(),
                managed: zone.managed.load(Relaxed),
                free: area.free() + parked,
                reserve: zone.reserve.load(Relaxed),
                free_blocks: area.free_blocks(),
            })
        })
    }

    /// How many frames have been released to the allocator.
    pub fn total_pages(&self) -> usize {
        self.zones.iter().map(|zone| zone.managed.load(Relaxed)).sum()
    }

    /// How many frames are free, those on CPUs' lists included.
    pub fn free_pages(&self) -> usize {
        self.zones().map(|zone| zone.free).sum()
    }

    /// Walks every list, and checks links, counts, alignment and that buddies are merged.
    pub fn validate(&self) -> Result<(), Error> {
        let check = |id| {
            self.zone(id).with(|area| area.validate(id))?;
            self.all_cpus().iter().try_for_each(|cpu| cpu.with(id, |list| list.validate(id)))
        };
        ZoneId::all().try_for_each(check).map_err(Error::Corrupt)
    }

    /// Tries `take` on the request's zone and then on the one below. Pages on CPUs' lists are
    /// called in before a zone is given up.
    #[inline]
    fn first_zone(
        &self,
        request: Request,
        take: impl Fn(ZoneId) -> Option<&'static Page>,
    ) -> Result<&'static Page, Error> {
        let mut id = ZoneId::new(request.node, request.zone)?;
        let mut drained = false;
        loop {
            if self.zone(id).managed.load(Relaxed) > 0 {
                if let Some(block) = take(id) {
                    return Ok(block);
                }
                if !drained && self.drain_zone(id) {
                    drained = true;
                    continue;
                }
            }
            (id, drained) = (id.lower().ok_or(Error::OutOfMemory)?, false);
        }
    }

    /// Returns whether any page moved.
    #[cold]
    fn drain_zone(&self, id: ZoneId) -> bool {
        let mut moved = false;
        for cpu in self.all_cpus().iter().filter(|cpu| cpu.len(id) > 0) {
            // SAFETY: the list and the area are the same zone's.
            cpu.with(id, |list| self.zone(id).with(|area| unsafe { list.spill(area, usize::MAX) }));
            moved = true;
        }
        moved
    }

    #[inline]
    fn zone(&self, id: ZoneId) -> &ZoneState<R> {
        &self.zones[id.index()]
    }

    #[inline]
    fn all_cpus(&self) -> &[CpuPages<R>] {
        self.cpus.get().copied().unwrap_or_default()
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
        self.regions().find(|region| region.frames().contains(&frame))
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
