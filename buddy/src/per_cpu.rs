//! Single pages that one CPU keeps at hand, so that it seldom needs a zone's lock.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use spin::RelaxStrategy;
use spin::mutex::SpinMutex;
use spin::relax::Spin;

use crate::list::List;
use crate::zone::{FreeArea, ZONES, ZoneId};
use crate::{Page, State};

/// One CPU's lists of single pages. Give an array of them to
/// [`Buddy::set_cpus`](crate::Buddy::set_cpus).
#[doc(alias = "per_cpu_pages")]
#[repr(align(128))]
pub struct CpuPages<R = Spin> {
    /// Contended only when another CPU, short of memory, empties the lists.
    lists: [SpinMutex<HotList, R>; ZONES],
    /// The lists' lengths, for reading without their locks.
    lengths: [AtomicUsize; ZONES],
}

impl<R: RelaxStrategy> CpuPages<R> {
    /// Empty lists.
    pub const fn new() -> Self {
        Self {
            lists: [const { SpinMutex::new(HotList(List::EMPTY)) }; ZONES],
            lengths: [const { AtomicUsize::new(0) }; ZONES],
        }
    }

    #[inline]
    pub(crate) fn with<T>(&self, zone: ZoneId, f: impl FnOnce(&mut HotList) -> T) -> T {
        let mut list = self.lists[zone.index()].lock();
        let result = f(&mut list);
        self.lengths[zone.index()].store(list.len(), Relaxed);
        result
    }

    pub(crate) fn len(&self, zone: ZoneId) -> usize {
        self.lengths[zone.index()].load(Relaxed)
    }
}

impl<R: RelaxStrategy> Default for CpuPages<R> {
    fn default() -> Self {
        Self::new()
    }
}

/// Free pages of one zone, the most recently used first.
pub(crate) struct HotList(List);

impl HotList {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<&'static Page> {
        self.0.pop_front().inspect(|page| page.set(State::Allocated(0)))
    }

    /// # Safety
    /// The page is a block of order 0 of the list's zone, on no list, and not in use.
    #[inline]
    pub(crate) unsafe fn push(&mut self, page: &'static Page) {
        page.set(State::PerCpu);
        // SAFETY: the caller's promise.
        unsafe { self.0.push_front(page) };
    }

    /// Takes up to `count` pages from the list's zone, leaving `floor` free there.
    pub(crate) fn refill(&mut self, area: &mut FreeArea, count: usize, floor: usize) {
        for page in (0..count).map_while(|_| area.take(0, floor)) {
            // SAFETY: the page has just been allocated.
            unsafe { self.push(page) };
        }
    }

    /// Gives the `count` coldest pages back.
    ///
    /// # Safety
    /// `area` is the list's zone.
    pub(crate) unsafe fn spill(&mut self, area: &mut FreeArea, count: usize) {
        for page in (0..count).map_while(|_| self.0.pop_back()) {
            // SAFETY: the page is free, of that zone, and has just left its list.
            unsafe { area.put(page, 0) };
        }
    }

    pub(crate) fn validate(&self, zone: ZoneId) -> Result<(), &'static str> {
        self.0.validate(|page| {
            let belongs = page.is(State::PerCpu) && page.zone_id() == zone;
            if belongs { Ok(()) } else { Err("a page on a CPU's list does not belong there") }
        })
    }
}
