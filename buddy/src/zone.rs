//! Zones: the classes of memory that each node has.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::free_area::{FreeArea, ORDERS};
use crate::lock::{Lock, Relax};
use crate::per_cpu::HotList;
use crate::request::Priority;
use crate::{Error, MAX_NODES, Page, State};

/// A CPU's list holds at most this many batches.
const HIGH_BATCHES: usize = 4;

/// How many zones there are over all nodes.
pub(crate) const ZONES: usize = 2 * MAX_NODES;

/// A class of memory. A request for [`Normal`](Self::Normal) falls back on [`Dma`](Self::Dma), but
/// leaves it one frame for every 256 of the node's `Normal` ones, unless it may use the whole
/// reserve.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Zone {
    /// Frames that every device can reach.
    Dma,
    /// All other frames.
    #[default]
    Normal,
}

/// A zone of one node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ZoneId(u8);

impl ZoneId {
    #[inline]
    pub(crate) fn new(node: usize, zone: Zone) -> Result<Self, Error> {
        if node < MAX_NODES { Ok(Self(node as u8 * 2 + zone as u8)) } else { Err(Error::BadNode(node)) }
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..ZONES as u8).map(Self)
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        usize::from(self.0) % ZONES
    }

    #[inline]
    pub(crate) fn node(self) -> usize {
        self.index() / 2
    }

    #[inline]
    pub(crate) fn zone(self) -> Zone {
        if self.0 & 1 == 0 { Zone::Dma } else { Zone::Normal }
    }

    /// The node's normal zone.
    pub(crate) fn highest(self) -> Self {
        Self(self.0 | 1)
    }

    /// The node's DMA zone.
    #[inline]
    pub(crate) fn lowest(self) -> Self {
        Self(self.0 & !1)
    }
}

/// A zone's figures at one moment, in frames.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ZoneInfo {
    /// The node that it is on.
    pub node: usize,
    /// Which of the node's zones it is.
    pub zone: Zone,
    /// Frames that have been released to it.
    pub managed: usize,
    /// Free frames, those on CPUs' lists included.
    pub free: usize,
    /// Frames kept for requests that may use the reserve.
    pub reserve: usize,
    /// Frames kept on top of that from requests that a higher zone could have served.
    pub lowmem_reserve: usize,
    /// Free blocks of each order, as in Linux's `/proc/buddyinfo`.
    pub free_blocks: [usize; ORDERS],
}

/// A zone's free memory, and its lock.
#[repr(align(128))]
pub(crate) struct ZoneState<R> {
    // Written under `area`'s lock, and read without it.
    managed: AtomicUsize,
    /// How many pages a CPU's list may hold: none while the reserve has been broken into, so that
    /// frees mend that first.
    high: AtomicUsize,
    area: Lock<FreeArea, R>,
}

impl<R: Relax> ZoneState<R> {
    pub(crate) const fn new() -> Self {
        Self { managed: AtomicUsize::new(0), high: AtomicUsize::new(0), area: Lock::new(FreeArea::EMPTY) }
    }

    #[inline(always)]
    pub(crate) fn with<T>(&self, f: impl FnOnce(&mut FreeArea) -> T) -> T {
        let mut area = self.area.lock();
        let result = f(&mut area);
        self.high.store(if area.free() < area.reserve { 0 } else { HIGH_BATCHES * area.batch }, Relaxed);
        result
    }

    #[inline]
    pub(crate) fn managed(&self) -> usize {
        self.managed.load(Relaxed)
    }

    /// Makes frames free for the first time.
    ///
    /// # Safety
    /// They are this zone's, lie in one region, and have been reserved until now.
    pub(crate) unsafe fn release(&self, pages: &'static [Page]) {
        let Some(first) = pages.first() else { return };
        pages.iter().for_each(|page| page.set(State::Inside));
        self.with(|area| {
            self.managed.fetch_add(pages.len(), Relaxed);
            area.batch = (self.managed() / 4096).clamp(1, 32);
            // SAFETY: the caller's promise.
            unsafe { area.put_run(first, pages.len()) };
        });
    }

    #[inline(never)]
    pub(crate) fn take_block(&self, order: u8, priority: Priority) -> Option<&'static Page> {
        self.with(|area| if area.available(priority) >> order > 0 { area.take(order) } else { None })
    }

    /// Takes a page by way of a CPU's list of this zone's.
    #[inline(always)]
    pub(crate) fn take_page(&self, list: &HotList<R>) -> Option<&'static Page> {
        list.pop().or_else(|| self.refill(list))
    }

    #[inline(never)]
    fn refill(&self, list: &HotList<R>) -> Option<&'static Page> {
        // Under the zone's lock, no other CPU can empty the list between its refill and our pop.
        self.with(|area| {
            list.refill(area);
            list.pop()
        })
    }

    /// # Safety
    /// The block is this zone's, has that order, and is given up.
    #[inline(never)]
    pub(crate) unsafe fn put_block(&self, block: &'static Page, order: u8) {
        // SAFETY: the caller's promise.
        self.with(|area| unsafe { area.put(block, order) });
    }

    /// Puts a page on a CPU's list. If that is full, the page and a batch more go to the zone.
    ///
    /// # Safety
    /// The page and the list are this zone's, and the page is given up.
    #[inline(always)]
    pub(crate) unsafe fn put_page(&self, page: &'static Page, list: &HotList<R>) {
        // SAFETY: the caller's promise.
        unsafe { if list.len() < self.high.load(Relaxed) { list.push(page) } else { self.spill(page, list) } }
    }

    /// # Safety
    /// As for [`put_page`](Self::put_page).
    #[inline(never)]
    unsafe fn spill(&self, page: &'static Page, list: &HotList<R>) {
        // SAFETY: the caller's promise.
        self.with(|area| unsafe {
            area.put(page, 0);
            list.spill(area, self.high.load(Relaxed).saturating_sub(area.batch));
        });
    }
}
