//! Zones: the classes of memory that each node has.

use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

use crate::free_area::FreeArea;
use crate::lock::{Guard, Lock, Relax};
use crate::steal::Stealing;
use crate::{Error, MAX_NODES, Priority};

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

    /// The zone that a request falls back on.
    #[inline]
    pub(crate) fn below(self) -> Option<Self> {
        (self.zone() == Zone::Normal).then_some(Self(self.0 & !1))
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

/// A zone's free memory, and its lock.
#[doc(alias = "struct zone")]
#[repr(C, align(128))]
pub(crate) struct ZoneState<R> {
    // These are written under `area`'s lock, and read without it. The first two are all that the CPUs'
    // quick paths know of the zone. Both are 0 while somebody watches, so that every call comes by way of
    // the zone, which tells the watcher.
    /// The zone can spare an ordinary request a block of any order below this.
    quick_orders: AtomicU8,
    /// A CPU's limit.
    quick_limit: AtomicUsize,
    managed: AtomicUsize,
    area: Lock<FreeArea, R>,
}

impl<R: Relax> ZoneState<R> {
    pub(crate) const fn new(stealing: Option<&'static Stealing>) -> Self {
        Self {
            quick_orders: AtomicU8::new(0),
            quick_limit: AtomicUsize::new(0),
            managed: AtomicUsize::new(0),
            area: Lock::new(FreeArea::new(stealing)),
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> LockedZone<'_, R> {
        LockedZone { zone: self, area: self.area.try_lock_weak().unwrap_or_else(|| self.wait_for_lock()) }
    }

    #[cold]
    fn wait_for_lock(&self) -> Guard<'_, FreeArea, R> {
        // Unlike the weak try, this one fails only if somebody has the lock.
        self.area.try_lock().unwrap_or_else(|| {
            let mut area = self.area.lock();
            if let Some(counts) = &mut area.lock_counts {
                counts.contentions = counts.contentions.wrapping_add(1);
            }
            area
        })
    }

    /// Takes the lock for the sake of its own counts. The holder must leave the lists as they are.
    pub(crate) fn lock_uncounted(&self) -> Guard<'_, FreeArea, R> {
        self.area.lock()
    }

    /// How many frames have been released to it.
    #[inline]
    pub(crate) fn managed(&self) -> usize {
        self.managed.load(Relaxed)
    }

    pub(crate) fn add_managed(&self, frames: usize) {
        self.managed.fetch_add(frames, Relaxed);
    }

    pub(crate) fn remove_managed(&self, frames: usize) {
        self.managed.fetch_sub(frames, Relaxed);
    }

    /// Whether a CPU may hand out a block of the order from its own lists, without asking the zone.
    #[inline]
    pub(crate) fn lets_cpus_serve(&self, order: u8) -> bool {
        order < self.quick_orders.load(Relaxed)
    }

    /// A CPU may keep a freed block without asking the zone, if it then holds fewer frames than this.
    #[inline]
    pub(crate) fn quick_limit(&self) -> usize {
        self.quick_limit.load(Relaxed)
    }
}

/// A zone whose lock is held. Dropping it counts that, and brings what the quick paths know up to date.
pub(crate) struct LockedZone<'a, R> {
    zone: &'a ZoneState<R>,
    area: Guard<'a, FreeArea, R>,
}

impl<R> Drop for LockedZone<'_, R> {
    fn drop(&mut self) {
        let area = &mut *self.area;
        let by_marks = area.available(Priority::Ordinary).checked_ilog2().map_or(0, |order| order as u8 + 1);
        let by_blocks = area.largest_order().map_or(0, |order| order + 1);
        let (mut orders, mut limit) = (by_marks.min(by_blocks), area.tuning.limit);
        if area.is_observed {
            core::hint::cold_path();
            if let Some(counts) = &mut area.lock_counts {
                counts.acquisitions = counts.acquisitions.wrapping_add(1);
            }
            if area.watcher.is_some() {
                (orders, limit) = (0, 0);
            }
        }
        self.zone.quick_orders.store(orders, Relaxed);
        self.zone.quick_limit.store(limit, Relaxed);
    }
}

impl<R> Deref for LockedZone<'_, R> {
    type Target = FreeArea;

    #[inline]
    fn deref(&self) -> &FreeArea {
        &self.area
    }
}

impl<R> DerefMut for LockedZone<'_, R> {
    #[inline]
    fn deref_mut(&mut self) -> &mut FreeArea {
        &mut self.area
    }
}
