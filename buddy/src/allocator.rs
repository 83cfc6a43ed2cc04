//! The allocator: regions, zones and per-CPU lists put together.

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use core::{iter, ptr, slice};

use spin::Once;

use crate::free_area::FreeArea;
use crate::index::Slot;
use crate::lock::{Lock, Relax, Spin};
use crate::per_cpu::{HotList, MAX_CPU_ORDER};
use crate::request::Priority;
use crate::zone::{HighestZones, ZONES, ZoneId, ZoneState};
use crate::{CpuPages, Error, Event, MAX_ORDER, Page, Region, Request, State, Zone, ZoneInfo};

/// The DMA zone keeps one frame from those who could do without it, for so many frames above it.
#[doc(alias = "lowmem_reserve_ratio")]
const LOWMEM_RATIO: usize = 256;

type Found = Option<&'static Page>;

/// A page allocator. `R` is what a CPU does while it waits for a lock.
// What the fast paths read comes first, where it is cheapest to reach and shares a cache line.
#[repr(C)]
pub struct Buddy<R: 'static = Spin> {
    /// As `cpu_count`, but 0 while somebody watches: then every call goes by way of its zone, which
    /// tells the watcher.
    quick_cpu_count: AtomicUsize,
    /// The lists of `cpu_count` CPUs. The pointer is set first, and once.
    cpus: AtomicPtr<CpuPages<R>>,
    highest: HighestZones,
    cpu_count: AtomicUsize,
    zones: [ZoneState<R>; ZONES],
    /// The head of a chain that only grows, so that readers need no lock.
    regions: Once<&'static Region>,
    /// The same regions, by frame number.
    index: Slot,
    /// The end of the chain. Held while that grows, and while anything else is set up.
    layout: Lock<Option<&'static Region>, R>,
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
            highest: HighestZones::new(),
            regions: Once::new(),
            index: Slot::new(),
            layout: Lock::new(None),
            cpus: AtomicPtr::new(ptr::dangling_mut()),
            cpu_count: AtomicUsize::new(0),
            quick_cpu_count: AtomicUsize::new(0),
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
            self.highest.note_memory_in(region.zone);
        }
        Ok(())
    }

    /// Gives each CPU lists of blocks up to order 3. A CPU without them uses the zones directly.
    pub fn set_cpus(&self, cpus: &'static mut [CpuPages<R>]) -> Result<(), Error> {
        let _layout = self.layout.lock();
        if !self.all_cpus().is_empty() {
            return Err(Error::CpusAlreadySet);
        }
        self.cpus.store(cpus.as_mut_ptr(), Relaxed);
        self.cpu_count.store(cpus.len(), Release);
        if !self.zones[0].with(|area| area.watcher.is_some()) {
            self.quick_cpu_count.store(cpus.len(), Release);
        }
        Ok(())
    }

    /// Tells a function of each step from now on, or with `None` stops that. Watching makes calls
    /// slower, but does not change which frames they give.
    ///
    /// The watcher runs on the CPU that takes the step, with locks held: if it calls this allocator,
    /// it deadlocks.
    pub fn watch(&self, watcher: Option<fn(Event)>) {
        let _layout = self.layout.lock();
        self.zones.iter().for_each(|zone| zone.with(|area| area.watcher = watcher));
        self.quick_cpu_count.store(if watcher.is_some() { 0 } else { self.all_cpus().len() }, Release);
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
        let id = self.highest.first_choice(request.node, request.zone)?;
        if order > MAX_ORDER {
            return Err(Error::BadOrder(order));
        }
        let block = match request.cpu_above_reserve().filter(|_| order <= MAX_CPU_ORDER) {
            Some(cpu) => {
                let cached = self.quick_list(Some(cpu), id, order).and_then(|list| list.try_lock_weak()?.pop(order));
                cached.or_else(|| self.alloc_through_list(id, cpu, order))
            }
            None => self.zone(id).take_block(order, request.priority()),
        };
        block.or_else(|| self.search_for_block(id, order, request.priority())).ok_or(Error::OutOfMemory)
    }

    /// The quick part of [`alloc`](Self::alloc): takes a block from the list of the request's CPU. It
    /// never waits and calls nothing, so a caller that inlines it needs no stack frame. It may fail
    /// even if the list has a block.
    #[inline(always)]
    pub fn alloc_cached(&self, order: u8, request: Request) -> Option<&'static Page> {
        let id = self.highest.first_choice(request.node, request.zone).ok()?;
        self.quick_list(request.cpu_above_reserve(), id, order)?.try_lock_weak()?.pop(order)
    }

    /// Frees a block. Up to order 3 it goes to the list of `cpu`, if that is given.
    ///
    /// # Safety
    /// The descriptor is one of this allocator's. If its block is allocated then the caller holds
    /// it, and is done with the descriptors' payloads.
    #[doc(alias = "__free_pages")]
    #[inline(always)]
    pub unsafe fn free(&self, block: &'static Page, cpu: Option<usize>) -> Result<(), Error> {
        let id = block.zone_id();
        // SAFETY: the block's holder gives it up, and the zone and the list are its own zone's. The
        // quick tries leave a block that they refuse.
        unsafe {
            // A single page is the commonest, and its order is a constant.
            if cpu.is_some_and(|cpu| self.free_cached(block, 0, cpu)) {
                return Ok(());
            }
            let order = block.allocated_order().ok_or_else(|| Error::NotAllocated(block.frame()))?;
            if order > 0 && cpu.is_some_and(|cpu| self.free_cached(block, order, cpu)) {
                return Ok(());
            }
            match self.list(&self.cpu_count, cpu, id, order) {
                Some(list) => self.zone(id).put_through(list, block, order),
                None => self.zone(id).put_block(block, order),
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
        let Some(list) = self.quick_list(Some(cpu), id, order) else { return false };
        // SAFETY: the block's holder gives it up, and the zone and the list are its own zone's.
        unsafe { self.zone(id).try_put_on(list, block, order) }
    }

    /// Moves the pages on every CPU's lists back to their zones, where they can merge.
    #[doc(alias = "drain_all_pages")]
    pub fn drain(&self) {
        ZoneId::all().for_each(|id| self.with_drained(id, |_| ()));
    }

    /// Does so for one CPU, such as one that has gone offline. Any CPU may call it, and the lists fill
    /// again if they are used.
    #[doc(alias("drain_pages", "page_alloc_cpu_dead"))]
    pub fn drain_cpu(&self, cpu: usize) {
        let Some(cpu) = self.all_cpus().get(cpu) else { return };
        // SAFETY: the list and the area are the same zone's.
        ZoneId::all().for_each(|id| self.zone(id).with(|area| unsafe { cpu.list(id).lock().spill(area, 0, 0) }));
    }

    /// The descriptor of a frame. The first region to have been added is the quickest to look in.
    /// The others take a few steps more, however many there are.
    #[doc(alias = "pfn_to_page")]
    #[inline]
    pub fn page(&self, frame: usize) -> Option<&'static Page> {
        self.regions.get()?.page(frame).or_else(|| self.indexed_page(frame))
    }

    /// The descriptor that starts the block or exact run around a frame. In a run, finding it takes
    /// time in proportion to the distance.
    pub fn block(&self, frame: usize) -> Option<&'static Page> {
        let region = self.region(frame)?;
        let is_start = |page: &&Page| page.state() != State::Inside;
        let mut starts = (0..=MAX_ORDER).filter_map(|order| region.page(frame >> order << order));
        let block = starts.find(is_start).filter(|page| page.order().is_some_and(|n| (frame - page.frame()) >> n == 0));
        block.or_else(|| region.pages_in(&(0..frame + 1)).iter().rfind(is_start))
    }

    /// Copies the first frames of the blocks on one free list to `frames`, as far as they fit, in the
    /// order in which they would be used. Returns the list's whole length.
    ///
    /// The list is the zone's, or with `cpu` that CPU's for the zone. One that does not exist is empty.
    pub fn free_list(&self, node: usize, zone: Zone, cpu: Option<usize>, order: u8, frames: &mut [usize]) -> usize {
        let Ok(id) = ZoneId::new(node, zone) else { return 0 };
        let mut copy = |blocks: &mut dyn Iterator<Item = &Page>| {
            frames.iter_mut().zip(blocks).for_each(|(frame, block)| *frame = block.frame());
        };
        if let Some(list) = self.list(&self.cpu_count, cpu, id, order) {
            let list = list.lock();
            copy(&mut list.blocks(order));
            list.blocks(order).count()
        } else if cpu.is_none() && order <= MAX_ORDER {
            self.zone(id).with(|area| {
                copy(&mut area.blocks(order));
                area.free_blocks()[usize::from(order)]
            })
        } else {
            0
        }
    }

    /// The figures of each zone that has memory, by node and then from the lowest zone up.
    pub fn zones(&self) -> impl Iterator<Item = ZoneInfo> {
        ZoneId::all().filter(|&id| self.zone(id).managed() > 0).map(|id| {
            let zone = self.zone(id);
            let parked = || self.all_cpus().iter().map(|cpu| cpu.list(id).lock().frames()).sum::<usize>();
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
            self.all_cpus().iter().try_for_each(|cpu| cpu.list(id).lock().validate(id))
        };
        ZoneId::all().try_for_each(check).map_err(Error::Corrupt)
    }

    #[inline(never)]
    fn alloc_through_list(&self, id: ZoneId, cpu: usize, order: u8) -> Found {
        let list = self.list(&self.cpu_count, Some(cpu), id, order);
        match list {
            // SAFETY: the list is one of this zone's.
            Some(list) => unsafe { self.zone(id).take_through(list, order) },
            None => self.zone(id).take_block(order, Priority::Ordinary),
        }
    }

    #[cold]
    #[inline(never)]
    fn search_for_block(&self, id: ZoneId, order: u8, priority: Priority) -> Found {
        self.search(id, 1 << order, priority, move |area, _| area.take(order))
    }

    /// Tries `take` on a zone and then on the one below, wherever `frames` are available. Pages on
    /// CPUs' lists are called in before a zone is given up.
    #[doc(alias = "get_page_from_freelist")]
    pub(crate) fn search(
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
        try_zone(highest.lowest(), frames.checked_add(self.kept_from_fallback(highest.lowest(), priority))?)
    }

    /// How much of its [`lowmem_reserve`](Self::lowmem_reserve) a zone keeps from a request.
    pub(crate) fn kept_from_fallback(&self, id: ZoneId, priority: Priority) -> usize {
        match priority {
            Priority::Ordinary | Priority::Atomic => self.lowmem_reserve(id),
            Priority::Emergency => 0,
        }
    }

    /// How many frames a zone keeps from requests that fall back on it.
    fn lowmem_reserve(&self, id: ZoneId) -> usize {
        if id == id.highest() { 0 } else { self.zone(id.highest()).managed() / LOWMEM_RATIO }
    }

    /// Empties the CPUs' lists into a zone, and runs `f` before any can be refilled.
    fn with_drained<T>(&self, id: ZoneId, f: impl FnOnce(&mut FreeArea) -> T) -> T {
        self.zone(id).with(|area| {
            let lists = self.all_cpus().iter().map(|cpu| cpu.list(id));
            // SAFETY: the lists and the area are the same zone's.
            lists.for_each(|list| unsafe { list.lock().spill(area, 0, 0) });
            f(area)
        })
    }

    #[inline]
    pub(crate) fn zone(&self, id: ZoneId) -> &ZoneState<R> {
        &self.zones[id.index()]
    }

    fn all_cpus(&self) -> &[CpuPages<R>] {
        self.cpus(&self.cpu_count)
    }

    /// The lists of as many CPUs as one of the two counts says.
    #[inline(always)]
    fn cpus(&self, count: &AtomicUsize) -> &[CpuPages<R>] {
        let count = count.load(Acquire);
        let first = self.cpus.load(Relaxed);
        // SAFETY: the count's load pairs with a release that came after the pointer was set to that
        // many lists. It starts dangling, and so is never null.
        unsafe {
            core::hint::assert_unchecked(!first.is_null());
            slice::from_raw_parts(first, count)
        }
    }

    /// A CPU's list for a zone, if it has one and that keeps blocks of the order.
    #[inline(always)]
    fn list(&self, count: &AtomicUsize, cpu: Option<usize>, id: ZoneId, order: u8) -> Option<&HotList<R>> {
        let (cpus, cpu) = (self.cpus(count), cpu?);
        if order <= MAX_CPU_ORDER && cpu < cpus.len() { Some(cpus[cpu].list(id)) } else { None }
    }

    /// The same, if it may be used without its zone.
    #[inline(always)]
    fn quick_list(&self, cpu: Option<usize>, id: ZoneId, order: u8) -> Option<&HotList<R>> {
        self.list(&self.quick_cpu_count, cpu, id, order)
    }

    #[inline]
    pub(crate) fn regions(&self) -> impl Iterator<Item = &'static Region> {
        iter::successors(self.regions.get().copied(), |region| region.next.get().copied())
    }

    #[inline]
    pub(crate) fn region(&self, frame: usize) -> Option<&'static Region> {
        let holds = |region: &&Region| region.page(frame).is_some();
        self.regions.get().copied().filter(holds).or_else(|| self.index.at_or_before(frame).filter(holds))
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
