//! A cache's figures, and the tables that show them.

use core::fmt;

use crate::api::flags::CacheFlags;
use crate::api::info::{CacheInfo, Tunables};
use crate::api::platform::Platform;
use crate::backend::contract::{Backend, Inspect, write_list};
use crate::heap::Heap;
use crate::heap::cache::KmemCache;

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// The cache's geometry and state, as lines of `key=value` words under Linux's names.
    pub fn show(&self) -> impl fmt::Display {
        fmt::from_fn(|f| {
            let flag = |flag| u8::from(self.flags().contains(flag));
            write!(f, "name={} allocator={} refcount={}", self.name(), B::NAME, self.refcount())?;
            write_list(f, " aliases=", (1..).map_while(|n| self.nth_name(n)))?;
            write!(f, "\nobject_size={} align_asked={}", self.object_size(), self.align_asked)?;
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
            self.backend.show(self.watched(), f)?;
            self.statistics().iter().try_for_each(|statistics| write!(f, "\n{statistics}"))
        })
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Linux's `/proc/slabinfo`, version 2.1.
    pub fn slabinfo(&self) -> impl fmt::Display {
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
        let Tunables { limit, batchcount, shared } =
            self.tunables.unwrap_or(Tunables { limit: 0, batchcount: 0, shared: 0 });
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
