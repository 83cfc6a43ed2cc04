//! Arrays that come when a CPU first uses the cache, and go when the cache is shrunk or the CPU is taken
//! offline. If they stayed, those that a burst first needed would lie all over it, and keep its memory apart.
//!
//! Until then the CPU has the array of one entry that every cache starts with.

#![deny(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Release};

use super::SlabCache;
use super::array::{ArrayCache, Entries};
use super::tune::{BOOT_TUNABLES, Tunables};
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::backend::context::Context;

use crate::raw::cpu::{AllCpus, Cpu};
use crate::raw::slab::EmptySlabs;
use crate::raw::slot::{Slot, Slots};

impl<P: Platform> SlabCache<P> {
    /// Gives the calling CPU its array if it has none yet, and memory for one is at hand.
    #[inline(always)]
    pub(super) fn demand_array(&self, cx: Context<P>) {
        if P::STOCKS_ON_DEMAND
            && let Some(tunables) = cx.masked(|cpu| self.array_owed(cpu))
        {
            self.give_array(cx, tunables);
        }
    }

    /// The size of the array that a CPU should have, if it has only the first.
    #[inline]
    fn array_owed(&self, cpu: Cpu<P>) -> Option<Tunables> {
        let has_none = self.arrays.of(cpu).limit() == BOOT_TUNABLES.limit;
        has_none.then(|| *self.tunables.lock(cpu)).filter(|tunables| tunables.limit > BOOT_TUNABLES.limit)
    }

    #[cold]
    #[inline(never)]
    fn give_array(&self, cx: Context<P>, tunables: Tunables) {
        // kmalloc may come back to this very cache.
        if self.giving_array.swap(true, Acquire) {
            return;
        }
        scopeguard::defer!(self.giving_array.store(false, Release));
        let Ok(entries) = Entries::alloc(cx.heap(), tunables.limit, AllocFlags::NOWAIT, None) else { return };
        let mut empty = EmptySlabs::new();
        let unused = cx.masked(|cpu| {
            // Meanwhile the cache may have been tuned, and this may be another CPU.
            if self.array_owed(cpu) != Some(tunables) {
                return Some(entries.into_block());
            }
            self.drain_cpu(cx, cpu, usize::MAX, &mut empty);
            ArrayCache::replace_own(&self.arrays, cpu, Some(entries), tunables.batchcount)
        });
        unused.into_iter().for_each(|block| cx.heap().free_own(block));
        self.release_slabs(cx, empty);
    }

    /// Frees an object past the CPU's array, so that freeing one array never demands another.
    pub(super) fn free_to_slab(&self, cx: Context<P>, slot: Slot) {
        let mut empty = EmptySlabs::new();
        let node = cx.node_of(&slot);
        cx.masked(|cpu| Slots::of_one(slot, |slots| self.lock(cx, cpu, node).put_back(cx, slots, &mut empty)));
        self.release_slabs(cx, empty);
    }

    /// Empties a CPU's array, and frees it if it would come back on demand.
    #[doc(alias = "cpuup_canceled")]
    pub(super) fn take_array(&self, cx: Context<P>, all: AllCpus, id: usize) {
        let mut empty = EmptySlabs::new();
        let mut old = None;
        cx.as_cpu(id, all, |cpu| {
            self.drain_cpu(cx, cpu, usize::MAX, &mut empty);
            if P::STOCKS_ON_DEMAND {
                old = ArrayCache::replace_own(&self.arrays, cpu, None, BOOT_TUNABLES.batchcount);
            }
        });
        old.into_iter().for_each(|block| cx.heap().free_own(block));
        self.release_slabs(cx, empty);
    }
}
