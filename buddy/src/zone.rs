//! Zones: the classes of memory that each node has.

use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

use crate::free_area::{FreeArea, ORDERS};
use crate::lock::{Lock, Relax};
use crate::per_cpu::HotList;
use crate::request::Priority;
use crate::{Error, Event, MAX_NODES, Page, State};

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
///
/// Invariant: the number is below [`ZONES`].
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
        // SAFETY: by the invariant. It spares every fast path a check or a mask.
        unsafe { core::hint::assert_unchecked(usize::from(self.0) < ZONES) };
        usize::from(self.0)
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

/// The highest zone that has memory on each node, or else its lowest.
pub(crate) struct HighestZones([AtomicU8; MAX_NODES]);

impl HighestZones {
    pub(crate) const fn new() -> Self {
        let mut zones = [const { AtomicU8::new(0) }; MAX_NODES];
        let mut node = 0;
        while node < MAX_NODES {
            zones[node] = AtomicU8::new(2 * node as u8);
            node += 1;
        }
        Self(zones)
    }

    pub(crate) fn note_memory_in(&self, zone: ZoneId) {
        self.0[zone.node()].fetch_max(zone.0, Relaxed);
    }

    /// The zone that a request tries first.
    #[inline(always)]
    pub(crate) fn first_choice(&self, node: usize, zone: Zone) -> Result<ZoneId, Error> {
        match zone {
            Zone::Normal => self.0.get(node).map(|highest| ZoneId(highest.load(Relaxed))).ok_or(Error::BadNode(node)),
            Zone::Dma => ZoneId::new(node, zone),
        }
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
            // SAFETY: frames that were reserved are on no list, and have no holder.
            unsafe { area.put_run(first, pages.len()) };
        });
    }

    #[inline(always)]
    pub(crate) fn take_block(&self, order: u8, priority: Priority) -> Option<&'static Page> {
        self.with(|area| if area.available(priority) >> order > 0 { area.take(order) } else { None })
    }

    /// Takes a block by way of a CPU's list, which gets a batch if it has none.
    ///
    /// # Safety
    /// The list is one of this zone's.
    #[inline(always)]
    pub(crate) unsafe fn take_through(&self, list: &HotList<R>, order: u8) -> Option<&'static Page> {
        self.with(|area| {
            let mut list = list.lock();
            let block = list.pop(order).or_else(|| {
                // SAFETY: the list and the area are the same zone's.
                unsafe { list.refill(area, order) };
                list.pop(order)
            })?;
            area.tell(|| Event::CpuTake { frame: block.frame(), order });
            Some(block)
        })
    }

    /// # Safety
    /// The block is this zone's, has that order, and is given up.
    #[inline(never)]
    pub(crate) unsafe fn put_block(&self, block: &'static Page, order: u8) {
        // SAFETY: a block that was allocated is on no list, and its holder is done with it.
        self.with(|area| unsafe { area.put(block, order) });
    }

    /// Puts a block on a CPU's list, unless that has no room or is locked.
    ///
    /// # Safety
    /// As for [`put_block`](Self::put_block), and the list is one of this zone's.
    #[inline(always)]
    pub(crate) unsafe fn try_put_on(&self, list: &HotList<R>, block: &'static Page, order: u8) -> bool {
        let list = list.try_lock_weak().filter(|list| list.frames() < self.room_below(order));
        // SAFETY: a block that was allocated is on no list, and its holder is done with it.
        list.map(|mut list| unsafe { list.push(block, order) }).is_some()
    }

    /// Frees a block by way of a CPU's list. If that has no room, the block goes to the zone, and so
    /// does a batch from the list.
    ///
    /// # Safety
    /// As for [`try_put_on`](Self::try_put_on).
    #[inline(never)]
    pub(crate) unsafe fn put_through(&self, list: &HotList<R>, block: &'static Page, order: u8) {
        self.with(|area| {
            let mut list = list.lock();
            // SAFETY: the block has been given up, and it, the list and the area are one zone's.
            unsafe {
                if list.frames() < self.room_below(order) {
                    list.push(block, order);
                    area.tell(|| Event::CpuPut { frame: block.frame(), order });
                } else {
                    area.put(block, order);
                    list.spill(area, self.high.load(Relaxed).saturating_sub(area.batch_for(order)), order);
                }
            }
        });
    }

    /// A CPU's list has room for a block of the order if it holds fewer frames than this.
    #[inline(always)]
    fn room_below(&self, order: u8) -> usize {
        self.high.load(Relaxed).saturating_sub((1 << order) - 1)
    }
}
