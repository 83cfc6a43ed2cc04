//! A cache's figures, and the tables that show them.

use core::fmt;

use crate::cache::hook;
use crate::sync::Relaxed;
use crate::{Backend, CacheFlags, Error, Heap, KmemCache, Name, Place, Platform, Statistics, Tunables};

/// A cache's figures at one moment: those of a line of Linux's `/proc/slabinfo`, as which it
/// displays.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CacheInfo {
    /// The cache's name.
    pub name: Name,
    /// How many names it has: one, and its aliases.
    pub refcount: usize,
    /// Objects that are not free in a node's slabs, so those in CPUs' stocks too.
    pub active_objects: usize,
    /// All objects in its slabs.
    pub total_objects: usize,
    /// The size of an object with its padding.
    pub size: usize,
    /// How many objects a slab holds.
    pub objects_per_slab: usize,
    /// How many pages a slab has.
    pub pages_per_slab: usize,
    /// SLAB's tunables.
    pub tunables: Option<Tunables>,
    /// Slabs that are not empty.
    pub active_slabs: usize,
    /// All slabs.
    pub slabs: usize,
    /// Objects in SLAB's shared arrays.
    pub shared_avail: usize,
    /// How many pages the slabs have. SLOB's shared pages count as kmalloc's.
    pub pages: usize,
    /// The counters, if the heap keeps them.
    pub statistics: Option<Statistics>,
}

/// Where a cache's objects are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Census {
    /// How many objects have been allocated and not freed.
    pub live: usize,
    /// The bytes of free objects in SLAB's arrays, or in slabs that SLUB's CPUs hold.
    pub parked_bytes: usize,
    /// The bytes of all other free objects, or of SLOB's free blocks.
    pub free_bytes: usize,
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// The cache's figures. This is quick, and works in any context.
    pub fn info(&self) -> CacheInfo {
        let statistics = self.has(hook::STATS).then(|| self.counters.read());
        let (name, refcount) = self.heap.locked(&self.entry, |entry| (entry.name, entry.refcount));
        let mut info = CacheInfo { name, refcount, size: self.size, statistics, ..CacheInfo::default() };
        B::count(self, &mut info);
        info
    }

    /// Counts the cache's objects, asking every CPU. It is exact unless the cache is being used.
    pub fn census(&self) -> Result<Census, Error> {
        let reach = self.heap.reach()?;
        let count = || {
            let mut census = Census::default();
            B::visit_free(self, reach, &mut |_, (place, bytes)| match place {
                Place::Slab => census.free_bytes += bytes.len(),
                _ => census.parked_bytes += bytes.len(),
            });
            let idle = if B::HAS_SLABS { (census.free_bytes + census.parked_bytes) / self.size } else { 0 };
            Census { live: self.info().total_objects.saturating_sub(idle + self.set_aside.get()), ..census }
        };
        // Another CPU's reaper can move objects past us, so look until the picture holds still.
        let mut last = count();
        for _ in 0..4 {
            if core::mem::replace(&mut last, count()) == last {
                break;
            }
        }
        Ok(last)
    }

    /// The cache's geometry and state, as lines of `key=value` words under Linux's names.
    pub fn show(&self) -> impl fmt::Display {
        fmt::from_fn(|f| {
            let flag = |flag| u8::from(self.flags.contains(flag));
            let refcount = self.heap.locked(&self.entry, |entry| entry.refcount);
            write!(f, "name={} allocator={} refcount={refcount}", self.name(), B::NAME)?;
            let aliases = (0..).map_while(|n| self.heap.locked(&self.entry, |entry| entry.aliases().nth(n)));
            for (n, alias) in aliases.enumerate() {
                write!(f, "{}{alias}", if n == 0 { " aliases=" } else { "," })?;
            }
            write!(f, "\nobject_size={} align_asked={}", self.object_size(), self.align_asked)?;
            write!(f, " hwcache={} ctor={}", flag(CacheFlags::HWCACHE_ALIGN), u8::from(self.ctor.is_some()))?;
            write!(f, " reclaim={} dma={}", flag(CacheFlags::RECLAIM_ACCOUNT), flag(CacheFlags::DMA))?;
            writeln!(f, " account={}", flag(CacheFlags::ACCOUNT))?;
            if self.usersize > 0 {
                writeln!(f, "useroffset={} usersize={}", self.useroffset, self.usersize)?;
            }
            if self.has(hook::DEBUG) {
                f.write_str("debug=")?;
                let checks = "FZPU".chars().zip(CacheFlags::DEBUG.iter());
                checks
                    .filter(|&(_, check)| self.flags.contains(check))
                    .try_for_each(|(letter, _)| write!(f, "{letter}"))?;
                write!(f, " obj_offset={} red_left_pad={}", self.guards.obj_offset, self.guards.red_left_pad)?;
                writeln!(f, " set_aside={}", self.set_aside.get())?;
            }
            write!(f, "size={} align={}", self.size, self.align)?;
            B::show(self, f)?;
            if self.has(hook::STATS) { write!(f, "\n{}", self.counters.read()) } else { Ok(()) }
        })
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Linux's `/proc/slabinfo`, version 2.1.
    pub fn slabinfo(&self) -> impl fmt::Display {
        fmt::from_fn(|f| {
            let statistics = self.has(hook::STATS);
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

    /// Checks every cache's lists and counts, and every debugged object. Each bug is reported;
    /// the result is how many there were.
    pub fn validate(&self) -> Result<usize, Error> {
        let reach = self.reach()?;
        let check = |cache: &KmemCache<P, B>| {
            let fault = B::validate(cache, reach).err().inspect(|&fault| cache.report_fault(fault));
            usize::from(fault.is_some()) + cache.validate_objects(reach)
        };
        Ok(self.caches().map(|cache| check(&cache)).sum())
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
