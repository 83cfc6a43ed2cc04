//! A cache's figures, and the tables that show them.

use core::fmt;

use crate::api::error::Error;
use crate::api::flags::CacheFlags;
use crate::api::info::{CacheInfo, Census, Usage};
use crate::api::platform::Platform;
use crate::api::statistics::Statistics;
use crate::backend::contract::{Inspect, write_list};
use crate::heap::state::{AnyCache, AnyHeap, Inspector};
use crate::raw::cell::PlainAccess;

impl<P: Platform> AnyCache<P> {
    pub(crate) fn info(&self) -> CacheInfo {
        CacheInfo { name: self.name(), refcount: self.refcount(), statistics: self.statistics(), ..self.counts() }
    }

    fn statistics(&self) -> Option<Statistics> {
        self.owner.counters.map(|counters| counters.read(&self.heap.machine))
    }

    pub(crate) fn census(&self, backend: &dyn Inspect<P>) -> Result<Census, Error> {
        let all = self.heap.machine.all_cpus()?;
        let count = || backend.census(self.context(), all);
        // Another CPU's reaper can move objects past us, so look until the picture holds still.
        let mut census = count();
        for _ in 0..4 {
            if core::mem::replace(&mut census, count()) == census {
                break;
            }
        }
        let in_slabs = if self.is_checked() { self.checker.live() } else { census.live };
        Ok(Census { live: in_slabs + self.guarded_objects().count(), ..census })
    }

    pub(crate) fn show(&self, backend: &dyn Inspect<P>) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            let flag = |flag| u8::from(self.flags().contains(flag));
            write!(f, "name={} allocator=", self.name())?;
            let title = self.heap.allocator().facts.title;
            title.chars().try_for_each(|letter| write!(f, "{}", letter.to_ascii_lowercase()))?;
            write!(f, " refcount={}", self.refcount())?;
            write_list(f, " aliases=", (1..).map_while(|n| self.nth_name(n)))?;
            write!(f, "\nobject_size={} align_asked={}", self.owner.object_size.get(), self.align_asked)?;
            write!(f, " hwcache={} ctor={}", flag(CacheFlags::HWCACHE_ALIGN), u8::from(self.owner.ctor.is_some()))?;
            write!(f, " reclaim={} dma={}", flag(CacheFlags::RECLAIM_ACCOUNT), flag(CacheFlags::DMA))?;
            writeln!(f, " account={}", flag(CacheFlags::ACCOUNT))?;
            if self.usersize > 0 {
                writeln!(f, "useroffset={} usersize={}", self.useroffset, self.usersize)?;
            }
            if self.is_checked() {
                let guards = self.checker.guards;
                f.write_str("debug=")?;
                let mut checks = "FZPU".chars().zip(CacheFlags::DEBUG.iter()).filter(|&(_, check)| flag(check) == 1);
                checks.try_for_each(|(letter, _)| write!(f, "{letter}"))?;
                write!(f, " obj_offset={} red_left_pad={}", guards.obj_offset(), guards.red_zone())?;
                writeln!(f, " set_aside={}", self.checker.set_aside())?;
            }
            write!(f, "size={} align={}", self.size, self.need.align)?;
            backend.show(self.context(), f)?;
            self.statistics().iter().try_for_each(|statistics| write!(f, "\n{statistics}"))
        })
    }
}

impl<P: Platform> AnyHeap<P> {
    pub(crate) fn usage(&self, inspector: Inspector<P>) -> Result<Usage, Error> {
        let all = self.machine.all_cpus()?;
        let censuses = self.caches().map(|cache| inspector(&cache).census(cache.context(), all));
        let idle: usize = censuses.map(|census| census.parked_bytes + census.free_bytes).sum();
        let unused_pages = self.machine.masked(|_| self.machine.platform.unused_pages());
        let used = (self.machine.pages_held() * P::PAGE_SIZE).saturating_sub(idle);
        Ok(Usage { used, free: idle + unused_pages.unwrap_or(0) * P::PAGE_SIZE, unused_pages })
    }

    pub(crate) fn slabinfo(&self) -> impl fmt::Display {
        fmt::from_fn(|f| {
            let statistics = self.config().statistics;
            writeln!(f, "slabinfo - version: 2.1{}", if statistics { " (statistics)" } else { "" })?;
            f.write_str("# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab>")?;
            f.write_str(" : tunables <limit> <batchcount> <sharedfactor>")?;
            f.write_str(" : slabdata <active_slabs> <num_slabs> <sharedavail>")?;
            if statistics {
                f.write_str(" : globalstat <listallocs> <maxobjs> <grown> <reaped> <error> <maxfreeable>")?;
                f.write_str(" <nodeallocs> <remotefrees> <alienoverflow>")?;
                f.write_str(" : cpustat <allochit> <allocmiss> <freehit> <freemiss>")?;
            }
            self.caches().try_for_each(|cache| write!(f, "\n{}", cache.info()))
        })
    }
}

impl fmt::Display for CacheInfo {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:<17} {:6} {:6} {:6}", self.name, self.active_objects, self.total_objects, self.size)?;
        write!(f, " {:4} {:4}", self.objects_per_slab, self.pages_per_slab)?;
        let [limit, batchcount, shared] =
            [self.policy.limit, self.policy.batchcount, self.policy.shared].map(Option::unwrap_or_default);
        write!(f, " : tunables {limit:4} {batchcount:4} {shared:4}")?;
        write!(f, " : slabdata {:6} {:6} {:6}", self.active_slabs, self.slabs, self.shared_avail)?;
        if let Some(s) = self.statistics {
            write!(f, " : globalstat {:7} {:6} {:5} {:4}", s.num_allocations, s.high_mark, s.grown, s.reaped)?;
            let rest = [s.errors, s.max_freeable, s.node_allocs, s.node_frees, s.node_overflow];
            rest.iter().try_for_each(|count| write!(f, " {count:4}"))?;
            write!(f, " : cpustat {:6} {:6} {:6} {:6}", s.allochit, s.allocmiss, s.freehit, s.freemiss)?;
        }
        Ok(())
    }
}
