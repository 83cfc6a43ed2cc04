//! What a cache's [`Statistics`] are worked out from. Any of the counters may wrap.
//!
//! Nearly every call is a hit, so each CPU counts its own hits. All other counters are shared.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::api::platform::Platform;
use crate::api::statistics::{Counting, Statistics};
use crate::api::step::Event;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::lock::LockCounter;
use crate::raw::machine::Machine;
use crate::raw::memory::{align_up, at};
use crate::raw::per_cpu::{CpuState, PerCpu, SharesPart};

#[repr(C)]
pub(crate) struct Counters<P> {
    counting: Counting,
    shared: Shared,
    pub(crate) locks: LockCounter,
    hits: PerCpu<P, Hits>,
}

#[derive(Default)]
struct Shared {
    num_allocations: AtomicUsize,
    /// How many of those objects have come back.
    returned: AtomicUsize,
    high_mark: AtomicUsize,
    /// Those of a back end that keeps nothing for each CPU.
    hits: Hits,
    allocmiss: AtomicUsize,
    freemiss: AtomicUsize,
    grown: AtomicUsize,
    reaped: AtomicUsize,
    errors: AtomicUsize,
    max_freeable: AtomicUsize,
    node_allocs: AtomicUsize,
    node_frees: AtomicUsize,
    node_overflow: AtomicUsize,
}

#[derive(Default)]
struct Hits {
    allochit: AtomicUsize,
    freehit: AtomicUsize,
}

// SAFETY: both fields are atomic.
unsafe impl CpuState for Hits {
    fn glance(&self) -> usize {
        0
    }
}

// SAFETY: there is no other field than the part's.
unsafe impl SharesPart for Hits {
    type Part = Self;

    fn shared_part(&self) -> &Self {
        self
    }
}

impl<P: Platform> Counters<P> {
    /// Where counters end that are put at `address` or just after.
    pub(crate) fn end(address: usize, cpus: usize) -> usize {
        PerCpu::<P, Hits>::end(align_up(address, align_of::<Self>()) + size_of::<Self>(), cpus)
    }

    /// # Safety
    /// The memory from `address` to its [`end`](Self::end) stays the counters' while they are used.
    pub(crate) unsafe fn start(address: usize, cpus: usize, counting: Counting) -> &'static Self {
        let counters = at::<Self>(align_up(address, align_of::<Self>()));
        // SAFETY: the counters are aligned, and they and the values after their marker lie before the end.
        unsafe {
            counters.write(Self {
                counting,
                shared: Shared::default(),
                locks: LockCounter::default(),
                hits: PerCpu::new(),
            });
            (*counters).hits.fill(cpus);
            &*counters
        }
    }

    #[inline]
    pub(super) fn alloc_hit(&self, cpu: Cpu<P>) {
        let hits = &self.hits.of(cpu).allochit;
        hits.set(hits.get().wrapping_add(1));
    }

    #[inline]
    pub(super) fn free_hit(&self, cpu: Cpu<P>) {
        let hits = &self.hits.of(cpu).freehit;
        hits.set(hits.get().wrapping_add(1));
    }

    /// Counts an allocation that has succeeded.
    #[inline]
    pub(crate) fn allocated(&self) {
        if self.counting.at_calls {
            self.shared.went_out(1);
        }
    }

    /// Counts a free that has finished.
    #[inline]
    pub(crate) fn freed(&self) {
        if self.counting.at_calls {
            self.shared.returned.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn record(&self, event: Event) {
        let Self { shared, counting, .. } = self;
        let (counter, count) = match event {
            Event::FromSlabs { count } if !counting.at_calls => return shared.went_out(count),
            Event::LeftSlab => return shared.went_out(1),
            Event::JoinedSlab => (&shared.returned, 1),
            Event::ToSlabs { count, free_slabs } => {
                shared.max_freeable.fetch_max(free_slabs, Relaxed);
                (&shared.returned, if counting.at_calls { 0 } else { count })
            }
            Event::FirstFit { .. } => (&shared.hits.allochit, 1),
            Event::Coalesced { .. } => (&shared.hits.freehit, 1),
            Event::AllocMiss { .. } | Event::NoFit => (&shared.allocmiss, 1),
            Event::FreeMiss { .. } | Event::Emptied => (&shared.freemiss, 1),
            Event::RemoteAlloc { .. } => (&shared.node_allocs, 1),
            Event::RemoteFree { .. } => (&shared.node_frees, 1),
            Event::AlienOverflow { .. } => (&shared.node_overflow, 1),
            Event::Grew { .. } => (&shared.grown, 1),
            Event::Reaped { count } => (&shared.reaped, count),
            Event::Released if counting.every_release => (&shared.reaped, 1),
            Event::Failed => (&shared.errors, 1),
            _ => return,
        };
        counter.fetch_add(count, Relaxed);
    }

    /// The figures are exact unless the cache is being used.
    pub(crate) fn read(&self, machine: &Machine<P>) -> Statistics {
        let shared = &self.shared;
        let hits = |kind: fn(&Hits) -> &AtomicUsize| {
            let all = self.hits.shared_parts(machine).chain([&shared.hits]);
            all.map(|hits| kind(hits).get()).fold(0, usize::wrapping_add)
        };
        let num_allocations = shared.num_allocations.get();
        let high_mark = shared.high_mark.get();
        Statistics {
            num_active: usize::try_from(shared.still_out(num_allocations)).unwrap_or(0).min(high_mark),
            num_allocations,
            high_mark,
            grown: shared.grown.get(),
            reaped: shared.reaped.get(),
            errors: shared.errors.get(),
            max_freeable: shared.max_freeable.get(),
            node_allocs: shared.node_allocs.get(),
            node_frees: shared.node_frees.get(),
            node_overflow: shared.node_overflow.get(),
            allochit: hits(|hits| &hits.allochit),
            allocmiss: shared.allocmiss.get(),
            freehit: hits(|hits| &hits.freehit),
            freemiss: shared.freemiss.get(),
        }
    }
}

impl Shared {
    #[inline]
    fn went_out(&self, count: usize) {
        let active = self.still_out(self.num_allocations.fetch_add(count, Relaxed).wrapping_add(count));
        if active > self.high_mark.get().cast_signed() {
            self.high_mark.fetch_max(active.cast_unsigned(), Relaxed);
        }
    }

    /// How many of so many objects have not come back. It is negative if other CPUs have been quick.
    #[inline]
    fn still_out(&self, allocations: usize) -> isize {
        allocations.wrapping_sub(self.returned.get()).cast_signed()
    }
}
