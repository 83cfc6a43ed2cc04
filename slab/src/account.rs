//! Charging objects to groups.
//!
//! A page in which charged slots start has a table from kmalloc: a count, then a group for each
//! place where a slot can start. The table goes with its last charge.

use core::alloc::Layout;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::address::at;
use crate::debug::Origin;
use crate::page::Page;
use crate::sync::Relaxed as _;
use crate::{AllocError, AllocFlags, Backend, KmemCache, Platform};

/// Pays for the accounted allocations that are made while it is the platform's
/// [`current_group`](crate::Cpus::current_group), until they are freed, on whichever CPU.
#[doc(alias("mem_cgroup", "memcg_params"))]
#[derive(Debug)]
pub struct Group {
    limit: AtomicUsize,
    usage: AtomicUsize,
    peak: AtomicUsize,
}

impl Group {
    /// A group that may hold `limit` bytes.
    pub const fn new(limit: usize) -> Self {
        Self { limit: AtomicUsize::new(limit), usage: AtomicUsize::new(0), peak: AtomicUsize::new(0) }
    }

    /// How many bytes it may hold.
    pub fn limit(&self) -> usize {
        self.limit.get()
    }

    /// Changes the limit. What the group holds beyond the new one stays.
    pub fn set_limit(&self, limit: usize) {
        self.limit.set(limit);
    }

    /// How many bytes it holds: whole slots, with their padding.
    pub fn usage(&self) -> usize {
        self.usage.get()
    }

    /// The most that it has held.
    pub fn peak(&self) -> usize {
        self.peak.get()
    }

    pub(crate) fn charge(&self, bytes: usize) -> Result<(), AllocError> {
        let within = |usage: usize| usage.checked_add(bytes).filter(|&usage| usage <= self.limit());
        let before = self.usage.fetch_update(Relaxed, Relaxed, within).map_err(|_| AllocError::OverLimit)?;
        self.peak.fetch_max(before + bytes, Relaxed);
        Ok(())
    }

    pub(crate) fn uncharge(&self, bytes: usize) {
        self.usage.fetch_sub(bytes, Relaxed);
    }
}

type Payer = Option<&'static Group>;

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// No two blocks start closer together than this.
    fn spacing(&self) -> usize {
        if B::HAS_SLABS { self.size } else { B::KMALLOC_MIN }
    }

    /// Where in its page's table the group of the block at `start` is.
    fn payer(&self, table: usize, start: usize) -> *mut Payer {
        at::<Payer>(table).wrapping_add(1 + start % P::PAGE_SIZE / self.spacing())
    }

    /// The page in which a slot's block starts, where, and how large the block is.
    ///
    /// # Safety
    /// The slot is this cache's.
    unsafe fn footing(&self, slot: usize) -> (&Page, usize, usize) {
        // SAFETY: the caller's promise.
        unsafe {
            let (block, _) = B::measure(self, slot);
            (self.heap.page(block.start), block.start, block.len())
        }
    }

    /// Charges a slot to the current group, if there is one.
    ///
    /// # Safety
    /// The slot is this cache's, and has just been allocated by the caller.
    pub(crate) unsafe fn charge(&self, slot: usize, flags: AllocFlags) -> Result<(), AllocError> {
        let heap = self.heap;
        let Some(group) = heap.platform.current_group() else { return Ok(()) };
        // SAFETY: the caller's promise.
        let (page, start, bytes) = unsafe { self.footing(slot) };
        group.charge(bytes)?;
        let mut spare = 0;
        loop {
            let recorded = heap.locked(&heap.charges, |()| {
                if page.charges.get() == 0 {
                    page.charges.set(core::mem::take(&mut spare));
                }
                let table = page.charges.get();
                // SAFETY: the lock guards the table, which has a place for the slot.
                (table != 0).then(|| unsafe {
                    *at::<usize>(table) += 1;
                    *self.payer(table, start) = Some(group);
                })
            });
            if recorded.is_some() {
                break;
            }
            spare = self.new_table(flags).inspect_err(|_| group.uncharge(bytes))?;
        }
        self.count_special(true);
        // SAFETY: this is null, or a table that lost the race to be the page's.
        unsafe { heap.release_block(spare, Origin::Heap) };
        Ok(())
    }

    fn new_table(&self, flags: AllocFlags) -> Result<usize, AllocError> {
        let words = 1 + P::PAGE_SIZE.div_ceil(self.spacing());
        let layout = Layout::array::<usize>(words).map_err(|_| AllocError::TooLarge)?;
        let table = self.heap.alloc_metadata(layout, flags, None)?;
        // SAFETY: the memory is new.
        unsafe { at::<usize>(table).write_bytes(0, words) };
        Ok(table)
    }

    /// Takes a slot off its group's account, if it is on one.
    ///
    /// # Safety
    /// The slot is this cache's.
    pub(crate) unsafe fn uncharge(&self, slot: usize) {
        let heap = self.heap;
        // SAFETY: the caller's promise.
        let (page, start, bytes) = unsafe { self.footing(slot) };
        if page.charges.get() == 0 {
            return;
        }
        let found = heap.locked(&heap.charges, |()| {
            let table = Some(page.charges.get()).filter(|&table| table != 0)?;
            // SAFETY: the lock guards the table, which has a place for the slot.
            unsafe {
                let group = (*self.payer(table, start)).take()?;
                *at::<usize>(table) -= 1;
                Some((group, if *at::<usize>(table) == 0 { page.charges.swap(0, Relaxed) } else { 0 }))
            }
        });
        if let Some((group, unused)) = found {
            self.count_special(false);
            group.uncharge(bytes);
            // SAFETY: the table is null, or no longer the page's.
            unsafe { heap.release_block(unused, Origin::Heap) };
        }
    }
}
