//! Arrays that come when a CPU first uses the cache, and go when it is taken offline.
//!
//! Until then the CPU has the array of one entry that every cache starts with.

use core::sync::atomic::Ordering::{Acquire, Release};

use super::SlabCache;
use super::tune::{BOOT_TUNABLES, array_layout};
use crate::api::flags::AllocFlags;
use crate::api::info::Tunables;
use crate::api::platform::Platform;
use crate::backend::context::{Context, EmptySlabs, Sink};
use crate::raw::cell::OnDrop;
use crate::raw::cpu::{AllCpus, Cpu};

impl<P: Platform> SlabCache<P> {
    /// Gives the calling CPU its array if it has none yet, and memory for one is at hand.
    #[inline(always)]
    pub(super) fn demand_array(&self, cx: Context<P, impl Sink>) {
        if P::STOCKS_ON_DEMAND
            && let Some(tunables) = cx.masked(|cpu| self.array_owed(cpu))
        {
            self.give_array(cx, tunables);
        }
    }

    /// The size of the array that a CPU should have, if it has only the first.
    #[inline(always)]
    fn array_owed(&self, cpu: Cpu<P>) -> Option<Tunables> {
        let has_none = self.arrays.of(cpu).limit() == BOOT_TUNABLES.limit;
        has_none.then(|| *self.tunables.lock(cpu)).filter(|tunables| tunables.limit > BOOT_TUNABLES.limit)
    }

    #[cold]
    #[inline(never)]
    fn give_array(&self, cx: Context<P, impl Sink>, tunables: Tunables) {
        // kmalloc may come back to this very cache.
        if self.giving_array.swap(true, Acquire) {
            return;
        }
        let _done = OnDrop(|| self.giving_array.store(false, Release));
        let layout = array_layout::<P>(tunables.limit * size_of::<usize>());
        let Ok(block) = layout.and_then(|layout| cx.kmalloc().alloc_own(layout, AllocFlags::NOWAIT, None)) else {
            return;
        };
        let mut empty = EmptySlabs::new();
        let unused = cx.masked(|cpu| {
            // Meanwhile the cache may have been tuned, and this may be another CPU.
            if self.array_owed(cpu) != Some(tunables) {
                return Some(block);
            }
            self.drain_cpu(cx, cpu, usize::MAX, &mut empty);
            // SAFETY: the block has `limit` words.
            unsafe { self.arrays.of(cpu).replace(Some(block), tunables.limit, tunables.batchcount) }
        });
        unused.into_iter().for_each(|block| cx.kmalloc().free_own(block));
        self.release_slabs(cx, empty);
    }

    /// Empties a CPU's array, and frees it if it would come back on demand.
    #[doc(alias = "cpuup_canceled")]
    pub(super) fn take_array(&self, cx: Context<P, impl Sink>, all: AllCpus, id: usize) {
        let (mut empty, mut old) = (EmptySlabs::new(), None);
        cx.machine().as_cpu(id, all, |cpu| {
            self.drain_cpu(cx, cpu, usize::MAX, &mut empty);
            if P::STOCKS_ON_DEMAND {
                // SAFETY: the limit is 1, and a CPU's array never moves.
                old = unsafe { self.arrays.of(cpu).replace(None, 1, 1) };
            }
        });
        old.into_iter().for_each(|block| cx.kmalloc().free_own(block));
        self.release_slabs(cx, empty);
    }
}
