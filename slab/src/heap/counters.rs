//! What a cache's [`Statistics`] are worked out from.
//!
//! Nearly every call is a hit, so the counters are chosen to make a hit cheap:
//!
//! | Objects are counted | A hit writes |
//! |---|---|
//! | [At slabs](Counting::AtSlabs) | One word of its own CPU's, while interrupts are masked |
//! | [At calls](Counting::AtCalls) | One shared word, without which `high_mark` could not be exact |
//!
//! Any of them may wrap.

use core::hint::cold_path;
use core::marker::PhantomData;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::api::platform::Platform;
use crate::api::statistics::{Counting, Statistics};
use crate::api::step::Event;
use crate::backend::contract::{Backend, Setup};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::machine::Machine;
use crate::raw::memory::{align_up, at};
use crate::raw::per_cpu::{CpuState, PerCpu, SharesPart};

/// Invariant: if objects are counted at slabs, `hits` has been filled.
#[repr(C)]
pub(super) struct Counters<P, B> {
    shared: Shared,
    _backend: PhantomData<fn(B)>,
    hits: PerCpu<P, Hits>,
}

#[derive(Default)]
#[repr(C)]
struct Shared {
    num_allocations: AtomicUsize,
    /// What `num_allocations` can reach without a new high mark: that mark, plus the objects that
    /// have ever come back.
    ceiling: AtomicUsize,
    high_mark: AtomicUsize,
    /// The objects that went out, and those that came back, without thereby counting as hits.
    out_apart: AtomicUsize,
    back_apart: AtomicUsize,
    /// The hits that no fast path has counted.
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

/// How far one count is ahead of another, if it is.
#[inline(always)]
fn lead(count: usize, other: usize) -> Option<usize> {
    Some(count.wrapping_sub(other)).filter(|lead| lead.cast_signed() > 0)
}

impl<P: Platform, B: Backend> Counters<P, B> {
    pub(super) const AT_SLABS: bool = matches!(B::Cache::<P>::COUNTING, Counting::AtSlabs);

    /// Where counters end that are put at `address` or just after.
    pub(super) fn end(address: usize, cpus: usize) -> usize {
        let marker = align_up(address, align_of::<Self>()) + size_of::<Self>();
        PerCpu::<P, Hits>::end(marker, if Self::AT_SLABS { cpus } else { 0 })
    }

    /// # Safety
    /// The memory from `address` to its [`end`](Self::end) stays the counters' while they are used.
    pub(super) unsafe fn start(address: usize, cpus: usize) -> &'static Self {
        let counters = at::<Self>(align_up(address, align_of::<Self>()));
        // SAFETY: the counters are aligned, and they and the values after their marker lie before the end.
        unsafe {
            counters.write(Self { shared: Shared::default(), _backend: PhantomData, hits: PerCpu::new() });
            (*counters).hits.fill(if Self::AT_SLABS { cpus } else { 0 });
            &*counters
        }
    }

    /// Counts an event of the calling CPU's own.
    #[inline(always)]
    pub(super) fn record_on(&self, cpu: Cpu<P>, event: Event) {
        let counter = match event {
            Event::AllocHit { .. } if Self::AT_SLABS => &self.hits.of(cpu).allochit,
            Event::FreeHit { .. } if Self::AT_SLABS => &self.hits.of(cpu).freehit,
            _ => return self.record(event),
        };
        counter.set(counter.get().wrapping_add(1));
    }

    /// Counts an allocation and its hit, where objects are counted at calls.
    #[inline(always)]
    pub(super) fn allocated_by_hit(&self) {
        self.shared.activate(1);
    }

    /// Likewise for a free.
    #[inline(always)]
    pub(super) fn freed_by_hit(&self) {
        self.shared.ceiling.fetch_add(1, Relaxed);
    }

    #[inline(always)]
    pub(super) fn record(&self, event: Event) {
        let shared = &self.shared;
        let counter = match event {
            Event::FromSlabs { count } if Self::AT_SLABS => return shared.went_out(count),
            Event::LeftSlab => return shared.went_out(1),
            Event::JoinedSlab => return shared.came_back(1),
            Event::Allocated if !Self::AT_SLABS => return shared.went_out(1),
            Event::ToSlabs { count, free_slabs } => {
                shared.max_freeable.fetch_max(free_slabs, Relaxed);
                return shared.came_back(if Self::AT_SLABS { count } else { 0 });
            }
            Event::Freed if !Self::AT_SLABS => return shared.came_back(1),
            Event::AllocHit { .. } | Event::FirstFit { .. } => &shared.hits.allochit,
            Event::AllocMiss { .. } | Event::NoFit => &shared.allocmiss,
            Event::FreeHit { .. } | Event::Coalesced { .. } => &shared.hits.freehit,
            Event::FreeMiss { .. } | Event::Emptied => &shared.freemiss,
            Event::RemoteAlloc { .. } => &shared.node_allocs,
            Event::RemoteFree { .. } => &shared.node_frees,
            Event::AlienOverflow { .. } => &shared.node_overflow,
            Event::Grew { .. } => &shared.grown,
            Event::Reaped { count } => {
                shared.reaped.fetch_add(count, Relaxed);
                return;
            }
            Event::Released if B::Cache::<P>::COUNTS_EVERY_RELEASE => &shared.reaped,
            Event::Failed => &shared.errors,
            _ => return,
        };
        counter.fetch_add(1, Relaxed);
    }

    /// The figures are exact unless the cache is being used.
    pub(super) fn read(&self, machine: &Machine<P>) -> Statistics {
        let shared = &self.shared;
        // What is subtracted is written last and read first, so no difference goes below zero.
        let out_apart = shared.out_apart.load(Acquire);
        let back_apart = shared.back_apart.load(Acquire);
        let high_mark = shared.high_mark.load(Acquire);
        let back = shared.ceiling.get().wrapping_sub(high_mark);
        let out = shared.num_allocations.get();
        let hits = |kind: fn(&Hits) -> &AtomicUsize, with_calls: usize| {
            let on_cpus = || self.hits.shared_parts(machine).map(|hits| kind(hits).get()).fold(0, usize::wrapping_add);
            kind(&shared.hits).get().wrapping_add(if Self::AT_SLABS { on_cpus() } else { with_calls })
        };
        Statistics {
            num_active: lead(out, back).unwrap_or(0).min(high_mark),
            num_allocations: out,
            high_mark,
            grown: shared.grown.get(),
            reaped: shared.reaped.get(),
            errors: shared.errors.get(),
            max_freeable: shared.max_freeable.get(),
            node_allocs: shared.node_allocs.get(),
            node_frees: shared.node_frees.get(),
            node_overflow: shared.node_overflow.get(),
            allochit: hits(|hits| &hits.allochit, out.wrapping_sub(out_apart)),
            allocmiss: shared.allocmiss.get(),
            freehit: hits(|hits| &hits.freehit, back.wrapping_sub(back_apart)),
            freemiss: shared.freemiss.get(),
        }
    }
}

impl Shared {
    #[inline(always)]
    fn went_out(&self, count: usize) {
        self.activate(count);
        self.out_apart.fetch_add(count, Release);
    }

    #[inline(always)]
    fn came_back(&self, count: usize) {
        self.ceiling.fetch_add(count, Relaxed);
        self.back_apart.fetch_add(count, Release);
    }

    #[inline(always)]
    fn activate(&self, count: usize) {
        let reached = self.num_allocations.fetch_add(count, Relaxed).wrapping_add(count);
        let mut ceiling = self.ceiling.get();
        while let Some(rise) = lead(reached, ceiling) {
            cold_path();
            let Err(now) = self.ceiling.compare_exchange_weak(ceiling, reached, Relaxed, Relaxed) else {
                self.high_mark.fetch_add(rise, Release);
                return;
            };
            ceiling = now;
        }
    }
}
