//! Looking inside. Each call copies plain values out, so none of the caller's code runs under a lock.

use crate::free_area::ORDERS;
use crate::list::List;
use crate::lock::Relax;
use crate::zone::ZoneId;
use crate::{Buddy, Error, MAX_ORDER, Marks, MigrateType, PAGEBLOCK_FRAMES, Page, State, Zone};

/// A zone's figures at one moment, in frames.
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "zoneinfo")]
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
    /// Its reserve, and the two marks above that.
    pub marks: Marks,
    /// Frames kept on top of the reserve from requests that a higher zone could have served.
    pub lowmem_reserve: usize,
    /// How many frames move between it and a CPU's lists at a time.
    pub cpu_batch: usize,
    /// A CPU that comes to hold so many of its frames gives some back. Linux calls this `high`.
    pub cpu_limit: usize,
    /// Free blocks of each order, as in Linux's `/proc/buddyinfo`.
    pub free_blocks: [usize; ORDERS],
}

/// What one migrate type has of a zone.
#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(alias = "pagetypeinfo")]
#[non_exhaustive]
pub struct TypeInfo {
    /// Blocks of each order on its free lists.
    pub free_blocks: [usize; ORDERS],
    /// Pageblocks of the type, those that the zone has only a part of included.
    pub pageblocks: usize,
}

/// How a zone's lock has been used. Looking inside takes it too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(alias = "lock_stat")]
#[non_exhaustive]
pub struct LockCounts {
    /// How often it was taken.
    pub acquisitions: usize,
    /// How often another CPU had it, so that the taker had to wait.
    pub contentions: usize,
}

impl<R: Relax> Buddy<R> {
    /// The figures of each zone that has memory, by node and then from the lowest zone up.
    pub fn zones(&self) -> impl Iterator<Item = ZoneInfo> {
        self.zones_with_memory().map(|id| {
            let area = self.zone(id).lock();
            let managed = self.zone(id).managed();
            let parked: usize = self.cpus().iter().map(|cpu| cpu.of(id).lock().frames()).sum();
            ZoneInfo {
                node: id.node(),
                zone: id.zone(),
                managed,
                // A page that moves between two CPUs meanwhile may be counted on both.
                free: (area.free() + parked).min(managed),
                marks: area.marks,
                lowmem_reserve: self.lowmem_reserve(id),
                cpu_batch: area.tuning.batch,
                cpu_limit: area.tuning.limit,
                free_blocks: *area.counts(),
            }
        })
    }

    /// The node, the zone and the counts of each zone that has memory, once [`count_locks`](Self::count_locks)
    /// has been called. Reading them adds nothing to them.
    pub fn lock_counts(&self) -> impl Iterator<Item = (usize, Zone, LockCounts)> {
        self.zones_with_memory()
            .filter_map(|id| Some((id.node(), id.zone(), self.zone(id).lock_uncounted().lock_counts?)))
    }

    /// How many frames are free, those on CPUs' lists included.
    pub fn free_frames(&self) -> usize {
        self.zones().map(|zone| zone.free).sum()
    }

    /// How many frames of a zone one CPU has on its lists.
    pub fn cpu_frames(&self, node: usize, zone: Zone, cpu: usize) -> usize {
        let found = self.cpus().get(cpu).zip(ZoneId::new(node, zone).ok());
        found.map_or(0, |(cpu, id)| cpu.of(id).lock().frames())
    }

    /// What a migrate type has of a zone. As in Linux, this walks the lists.
    pub fn type_info(&self, node: usize, zone: Zone, migrate_type: MigrateType) -> TypeInfo {
        let free_blocks =
            core::array::from_fn(|order| self.free_list(node, zone, None, order as u8, migrate_type, &mut []));
        let (mut pageblocks, mut last) = (0, None);
        for region in self.regions.downwards().filter(|region| ZoneId::new(node, zone) == Ok(region.zone)) {
            let frames = region.frames();
            for number in (frames.start / PAGEBLOCK_FRAMES..=(frames.end - 1) / PAGEBLOCK_FRAMES).rev() {
                // Regions may share a pageblock.
                let is_new = last.replace(number) != Some(number);
                let page = region.page(frames.start.max(number * PAGEBLOCK_FRAMES));
                pageblocks += usize::from(is_new && page.is_some_and(|page| page.pageblock_type() == migrate_type));
            }
        }
        TypeInfo { free_blocks, pageblocks }
    }

    /// Copies the first frames of the blocks on one free list to `frames`, as far as they fit, in the
    /// order in which they would be used. Returns the list's whole length, for which it walks the list.
    ///
    /// The list is the zone's, or with `cpu` that CPU's for the zone. One that does not exist is empty.
    pub fn free_list(
        &self,
        node: usize,
        zone: Zone,
        cpu: Option<usize>,
        order: u8,
        migrate_type: MigrateType,
        frames: &mut [usize],
    ) -> usize {
        let Ok(id) = ZoneId::new(node, zone) else { return 0 };
        let mut copy = |list: &List| {
            frames.iter_mut().zip(list.iter()).for_each(|(frame, block)| *frame = block.frame());
            list.iter().count()
        };
        if let Some(cpu) = self.cpu_pages(cpu, order) {
            copy(cpu.of(id).lock().list(order, migrate_type))
        } else if cpu.is_none() && order <= MAX_ORDER {
            copy(self.zone(id).lock().list(order, migrate_type))
        } else {
            0
        }
    }

    /// The descriptor that starts the block or exact run around a frame. In a run, finding it takes
    /// time in proportion to the distance.
    pub fn block(&self, frame: usize) -> Option<&'static Page> {
        let is_start = |page: &&Page| page.state() != State::Inside;
        let mut starts = (0..=MAX_ORDER).map_while(|order| self.page(frame >> order << order));
        let block = starts.find(is_start).filter(|page| page.order().is_some_and(|n| (frame - page.frame()) >> n == 0));
        block.or_else(|| (0..=frame).rev().map_while(|frame| self.page(frame)).find(is_start))
    }

    /// Walks every list, and checks links, counts, types, alignment and that buddies are merged.
    pub fn validate(&self) -> Result<(), Error> {
        let check = |id| {
            self.zone(id).lock().validate(&self.regions, id)?;
            self.cpus().iter().try_for_each(|cpu| cpu.of(id).lock().validate(id))
        };
        self.zones_with_memory().try_for_each(check).map_err(Error::Corrupt)
    }

    fn zones_with_memory(&self) -> impl Iterator<Item = ZoneId> {
        ZoneId::all().filter(|&id| self.zone(id).managed() > 0)
    }
}
