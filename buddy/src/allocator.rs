//! The allocator: setting up its regions, zones and CPUs, and choosing the zone for a request.

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use core::{ptr, slice};

use crate::fit::{Fit, Search};
use crate::free_area::FreeArea;
use crate::lock::{Lock, Relax, Spin};
use crate::marks::CpuTuning;
use crate::page::FreeBlock;
use crate::per_cpu::MAX_CPU_ORDER;
use crate::region::{Regions, aligned_blocks};
use crate::steal::STEALING;
use crate::zone::{HighestZones, ZONES, ZoneId, ZoneState};
use crate::{CpuPages, Error, Event, Marks, MigrateType, Page, Priority, Region, Request, State, Zone};

/// The DMA zone keeps one frame from those who could do without it, for so many frames above it.
#[doc(alias = "lowmem_reserve_ratio")]
const LOWMEM_RATIO: usize = 256;

/// A page allocator. `R` is what a CPU does while it waits for a lock.
// What the fast paths read comes first, where it is cheapest to reach and shares a cache line.
#[repr(C)]
pub struct Buddy<R: 'static = Spin> {
    cpu_count: AtomicUsize,
    /// The lists of `cpu_count` CPUs. The pointer is set first, and once.
    cpus: AtomicPtr<CpuPages<R>>,
    highest: HighestZones,
    pub(crate) regions: Regions,
    /// Held while anything is set up.
    setup: Lock<(), R>,
    zones: [ZoneState<R>; ZONES],
}

impl<R: Relax> Default for Buddy<R> {
    fn default() -> Self {
        Self::new()
    }
}

impl<R: Relax> Buddy<R> {
    /// An allocator without memory. As in Linux, its pageblocks start movable, and each
    /// [type](MigrateType) steals what it needs.
    pub const fn new() -> Self {
        Self::with_zones([const { ZoneState::new(Some(&STEALING)) }; ZONES])
    }

    /// An allocator without memory, in which every pageblock and every request is unmovable. It never
    /// steals, and the code for that is not linked. That suits a heap with memory of its own, whose pages
    /// are all alike.
    #[doc(alias = "page_group_by_mobility_disabled")]
    pub const fn ungrouped() -> Self {
        Self::with_zones([const { ZoneState::new(None) }; ZONES])
    }

    const fn with_zones(zones: [ZoneState<R>; ZONES]) -> Self {
        Self {
            cpu_count: AtomicUsize::new(0),
            cpus: AtomicPtr::new(ptr::dangling_mut()),
            highest: HighestZones::new(),
            regions: Regions::new(),
            setup: Lock::new(()),
            zones,
        }
    }

    /// Adds a region, at any time. Its frames stay reserved until they are
    /// [released](Self::release).
    pub fn add(&self, region: &'static mut Region) -> Result<(), Error> {
        let _setup = self.setup.lock();
        let migrate_type = self.zone(region.zone).lock().type_for(MigrateType::Movable);
        region.pages().iter().for_each(|page| page.set_pageblock_type(migrate_type));
        self.regions.add(region)
    }

    /// Hands reserved frames over for allocation. They may span regions that touch.
    #[doc(alias("free_reserved_area", "memblock_free_all"))]
    pub fn release(&self, frames: Range<usize>) -> Result<(), Error> {
        let _setup = self.setup.lock();
        let mut checked = frames.start;
        for pages in self.regions.over(frames.clone()) {
            if let Some(page) = pages.iter().find(|page| !page.is(State::Reserved)) {
                return Err(Error::NotReserved(page.frame()));
            }
            checked += pages.len();
        }
        if checked < frames.end {
            return Err(Error::NotReserved(checked));
        }
        for pages in self.regions.over(frames) {
            let Some(first) = pages.first() else { continue };
            let zone = self.zone(first.zone_id());
            for (frame, order) in aligned_blocks(first.frame()..first.frame() + pages.len()) {
                // The lock is taken for each block, since there may be very many.
                let mut area = zone.lock();
                let block = &pages[frame - first.frame()..][..1 << order];
                block.iter().for_each(|page| page.set(State::Inside));
                // SAFETY: the frames are of that zone, and were seen to be reserved under `setup`.
                unsafe { area.put_new(&self.regions, FreeBlock::in_pageblock(&block[0], order)) };
                self.note_gain(&mut area, first.zone_id(), block.len());
            }
        }
        Ok(())
    }

    /// Counts frames that have just joined the zone `id`, whose `area` this is.
    #[inline]
    pub(crate) fn note_gain(&self, area: &mut FreeArea, id: ZoneId, frames: usize) {
        self.zone(id).add_managed(frames);
        area.tuning = CpuTuning::new(self.zone(id).managed(), &area.marks, self.cpus().len());
        self.highest.note_memory_in(id);
    }

    /// Undoes [`release`](Self::release) for so many consecutive free frames, as close to the frame `near` as
    /// one block has them, and returns the first. What is kept for good, such as the descriptors of another
    /// region, thus lies together and parts no free memory. It walks the zone's lists.
    pub fn reserve_near(&self, frames: usize, near: usize) -> Result<usize, Error> {
        let id = self.page(near).filter(|_| frames > 0).ok_or(Error::BadRange)?.zone_id();
        let _setup = self.setup.lock();
        let mut area = self.zone(id).lock();
        let search = Search { regions: &self.regions, frames, align: 1, only: None };
        let Fit { first, place, .. } =
            search.nearest(&area, near).or_else(|| search.find(&mut area)).ok_or(Error::OutOfMemory)?;
        // SAFETY: the fit was found in this zone, and its blocks are still free.
        unsafe { area.take_frames(&self.regions, first, place.clone()) };
        self.regions.over(place.clone()).flatten().for_each(|page| page.set(State::Reserved));
        self.zone(id).remove_managed(frames);
        Ok(place.start)
    }

    /// Gives each CPU lists of blocks up to order 3. A CPU without them uses the zones directly.
    #[doc(alias = "setup_per_cpu_pageset")]
    pub fn set_cpus(&self, cpus: &'static mut [CpuPages<R>]) -> Result<(), Error> {
        let _setup = self.setup.lock();
        if !self.cpus().is_empty() {
            return Err(Error::CpusAlreadySet);
        }
        for zone in &self.zones {
            let mut area = zone.lock();
            area.tuning = CpuTuning::new(zone.managed(), &area.marks, cpus.len());
        }
        self.cpus.store(cpus.as_mut_ptr(), Relaxed);
        self.cpu_count.store(cpus.len(), Release);
        Ok(())
    }

    /// Keeps so many frames for requests of a higher [`Priority`], shared among the zones by their present
    /// sizes. Each zone's [`Marks`] follow from its share. Linux keeps
    /// [`min_free_kbytes`](crate::min_free_kbytes).
    pub fn set_reserve(&self, frames: usize) {
        // No zone grows between the sum and the shares.
        let _setup = self.setup.lock();
        let total = self.total_frames().max(1) as u128;
        for zone in &self.zones {
            let share = frames as u128 * zone.managed() as u128 / total;
            let mut area = zone.lock();
            area.marks = Marks::new(share as usize, zone.managed());
            area.tuning = CpuTuning::new(zone.managed(), &area.marks, self.cpus().len());
        }
    }

    /// Tells a function of each step from now on, or with `None` stops that. Watching makes calls
    /// slower, but does not change which frames they give.
    ///
    /// # Safety
    /// The watcher neither unwinds nor calls this allocator. It runs on the CPU that takes the step, with
    /// locks held and the lists half changed.
    pub unsafe fn watch(&self, watcher: Option<fn(Event)>) {
        let _setup = self.setup.lock();
        self.zones.iter().for_each(|zone| zone.lock().set_watcher(watcher));
    }

    /// Starts each zone's [`LockCounts`](crate::LockCounts) from 0, for the first time or again.
    pub fn count_locks(&self) {
        self.zones.iter().for_each(|zone| zone.lock_uncounted().count_locks());
    }

    /// Moves the pages on every CPU's lists back to their zones, where they can merge.
    #[doc(alias = "drain_all_pages")]
    pub fn drain(&self) {
        (0..self.cpus().len()).for_each(|cpu| self.drain_cpu(cpu));
    }

    /// Does so for one CPU, such as one that has gone offline. Any CPU may call it, and the lists fill
    /// again if they are used.
    #[doc(alias("drain_pages", "page_alloc_cpu_dead"))]
    pub fn drain_cpu(&self, cpu: usize) {
        let Some(cpu) = self.cpus().get(cpu) else { return };
        // SAFETY: the area is that zone's.
        ZoneId::all().for_each(|id| unsafe { self.drain_into(&mut self.zone(id).lock(), id, slice::from_ref(cpu)) });
    }

    /// # Safety
    /// `area` is the zone `id`.
    #[inline(never)]
    unsafe fn drain_into(&self, area: &mut FreeArea, id: ZoneId, cpus: &[CpuPages<R>]) {
        // SAFETY: the lists and the area are the same zone's.
        cpus.iter().for_each(|cpu| unsafe { cpu.of(id).lock().drain(area, &self.regions) });
    }

    /// The descriptor of a frame. The first region to have been added is the quickest to look in.
    /// The others take a few steps more, however many there are.
    #[doc(alias = "pfn_to_page")]
    #[inline]
    pub fn page(&self, frame: usize) -> Option<&'static Page> {
        self.regions.page(frame)
    }

    /// How many frames have been released to the allocator.
    pub fn total_frames(&self) -> usize {
        self.zones.iter().map(ZoneState::managed).sum()
    }

    /// How many of those are on a node. This takes no lock.
    pub fn node_frames(&self, node: usize) -> usize {
        let zones = [Zone::Dma, Zone::Normal].into_iter().filter_map(|zone| ZoneId::new(node, zone).ok());
        zones.map(|id| self.zone(id).managed()).sum()
    }

    /// Tries `take` on each zone that the request may use and that can spare so many frames, from the
    /// highest down. If none serves it, tries each again with the pages from the CPUs' lists.
    #[doc(alias("__alloc_pages", "get_page_from_freelist"))]
    #[inline]
    pub(crate) fn search(
        &self,
        frames: usize,
        request: Request,
        mut take: impl FnMut(&mut FreeArea, ZoneId) -> Option<&'static Page>,
    ) -> Result<&'static Page, Error> {
        let first = self.first_zone(request)?;
        let (mut id, mut draining) = (first, false);
        loop {
            if self.zone(id).managed() >= frames {
                let mut area = self.zone(id).lock();
                if draining {
                    // The zone stays locked, so no other CPU can take these pages first.
                    // SAFETY: the area is that zone's.
                    unsafe { self.drain_into(&mut area, id, self.cpus()) };
                }
                if self.spare_frames(&area, id, request) >= frames
                    && let Some(page) = take(&mut area, id)
                {
                    return Ok(page);
                }
            }
            (id, draining) = match id.below() {
                Some(lower) => (lower, draining),
                None if request.drain && !draining => (first, true),
                None => return Err(Error::OutOfMemory),
            };
        }
    }

    /// How many frames a request may take from a zone.
    #[inline]
    pub(crate) fn spare_frames(&self, area: &FreeArea, id: ZoneId, request: Request) -> usize {
        let available = area.available(request.priority);
        match (request.zone, id.zone()) {
            (Zone::Dma, Zone::Normal) => 0,
            (Zone::Normal, Zone::Dma) if request.priority != Priority::Emergency => {
                available.saturating_sub(self.lowmem_reserve(id))
            }
            _ => available,
        }
    }

    /// How many frames a zone keeps from requests that fall back on it.
    pub(crate) fn lowmem_reserve(&self, id: ZoneId) -> usize {
        if id == id.highest() { 0 } else { self.zone(id.highest()).managed() / LOWMEM_RATIO }
    }

    /// The zone that a request tries first.
    #[inline(always)]
    pub(crate) fn first_zone(&self, request: Request) -> Result<ZoneId, Error> {
        self.highest.first_choice(request.node, request.zone)
    }

    #[inline]
    pub(crate) fn zone(&self, id: ZoneId) -> &ZoneState<R> {
        &self.zones[id.index()]
    }

    #[inline]
    pub(crate) fn cpus(&self) -> &[CpuPages<R>] {
        let count = self.cpu_count.load(Acquire);
        let first = self.cpus.load(Relaxed);
        // SAFETY: the count's load pairs with a release that came after the pointer was set to that
        // many lists. It starts dangling, and so is never null.
        unsafe {
            core::hint::assert_unchecked(!first.is_null());
            slice::from_raw_parts(first, count)
        }
    }

    /// A CPU's lists, if it has any and they keep blocks of the order.
    #[inline(always)]
    pub(crate) fn cpu_pages(&self, cpu: Option<usize>, order: u8) -> Option<&CpuPages<R>> {
        let (cpu, cpus) = (cpu?, self.cpus());
        if order <= MAX_CPU_ORDER && cpu < cpus.len() { Some(&cpus[cpu]) } else { None }
    }
}
