//! `bench`: what an allocation and its free cost, in each allocator.
//!
//! Under QEMU's `-icount shift=0` an instruction takes a nanosecond, so the clock counts them.
//! Otherwise the figures are times, and are called so.

mod ours;
#[cfg(feature = "peers")]
mod peers;
mod workloads;

use flagstone_boot::{println, smp};
use flagstone_slab::{AllocFlags, CacheFlags, Config, Error};

use self::ours::OurHeap;
use self::workloads::{Measured, Subject};
use crate::allocator::{Allocator, Features};
use crate::clock;
use crate::memory::heaps::{BuiltIn, Heap, with_backend};
use crate::memory::{guard, reaper, room, spare};
use crate::outcome::{Outcome, fail};

/// The largest workload holds about 80 MiB, and the peers' arena is 128 MiB and aligned to that.
const NEEDED_MIB: usize = if cfg!(feature = "peers") { 400 } else { 128 };

#[derive(Clone, Copy)]
enum Workload {
    Pair,
    Batch(usize),
    Churn,
    LargePair,
    Memory,
    /// `Churn` on this many cores at once, by the wall clock.
    Together(usize),
    // The rest are for our allocators alone.
    KmallocPair,
    KzallocPair,
    LayoutPair,
    /// What the heap holds after a burst, and after reaping.
    Burst,
    Bulk,
    Remote,
    PagePair,
    Hold(usize),
    Scatter(usize),
    /// `Pair` with an option on.
    With(fn(&mut Config)),
}

impl Workload {
    /// Runs it, if it is one that any allocator can.
    fn run<S: Subject + ?Sized>(self, subject: &S) -> Option<Measured> {
        match self {
            Self::Pair => subject.with_cache(64, |cache| workloads::pair::<S>(cache, 200_000)),
            Self::Batch(size) => workloads::batch(subject, size, 10_000, 5, 0),
            Self::Churn => Some(workloads::churn(subject)),
            Self::LargePair => Some(workloads::kmalloc_pair(subject, 16 << 10)),
            Self::Together(cpus) => Some(workloads::churn_together(subject, cpus)),
            _ => None,
        }
    }

    fn run_on_ours(self, heap: &'static dyn OurHeap) -> Option<Measured> {
        match self {
            Self::KmallocPair => Some(workloads::kmalloc_pair(heap, 100)),
            Self::LayoutPair => Some(ours::layout_pair(heap)),
            Self::KzallocPair => Some(ours::kzalloc_pair(heap)),
            Self::Bulk => heap.with_cache(64, ours::bulk),
            Self::Remote => workloads::batch(heap, 64, 1000, 50, 1),
            Self::PagePair => Some(ours::page_pair()),
            Self::Hold(live) => workloads::batch(heap, 64, live, 1, 0),
            Self::Scatter(live) => workloads::scatter(heap, live),
            Self::With(_) => heap.with_cache(64, |cache| workloads::pair::<dyn OurHeap>(cache, 10_000)),
            _ => self.run(heap),
        }
    }
}

const WORKLOADS: &[(&str, Workload)] = {
    use Workload::*;
    &[
        ("pair", Pair),
        ("kmalloc-pair", KmallocPair),
        ("bulk-16", Bulk),
        ("batch-64", Batch(64)),
        ("batch-256", Batch(256)),
        ("batch-1024", Batch(1024)),
        ("batch-4096", Batch(4096)),
        ("churn", Churn),
        ("remote", Remote),
        ("layout-pair", LayoutPair),
        ("large-pair", LargePair),
        ("page-pair", PagePair),
        ("kzalloc-pair", KzallocPair),
        ("pair-empty", Pair),
        ("hold-10k", Hold(10_000)),
        ("hold-1M", Hold(1_000_000)),
        ("scatter-10k", Scatter(10_000)),
        ("scatter-1M", Scatter(1_000_000)),
        ("with-slab_stats", With(|config| config.statistics = true)),
        ("with-slab_harden", With(|config| config.harden = Some(1))),
        ("with-init_on_alloc", With(|config| config.init_on_alloc = true)),
        ("with-init_on_free", With(|config| config.init_on_free = true)),
        ("with-harden+zeroing", With(|config| (config.harden, config.init_on_alloc) = (Some(1), true))),
        ("with-slab_guard", With(|config| config.guard = Some(guard::one_in(10_000)))),
        ("with-slab_profile", With(|config| config.profile = 512 << 10)),
        ("with-slab_debug-F", With(|config| config.debug = CacheFlags::CONSISTENCY_CHECKS)),
        ("with-slab_debug-Z", With(|config| config.debug = CacheFlags::RED_ZONE)),
        ("with-slab_debug-P", With(|config| config.debug = CacheFlags::POISON)),
        ("with-slab_debug-U", With(|config| config.debug = CacheFlags::STORE_USER)),
        ("with-slab_debug", With(|config| config.debug = CacheFlags::DEBUG)),
        ("memory", Memory),
        ("burst", Burst),
        ("wall-1", Together(1)),
        ("wall-2", Together(2)),
    ]
};

struct Bench<'a> {
    pattern: &'a str,
    counts_instructions: bool,
}

impl Bench<'_> {
    /// The workloads that were asked for, and that this machine can run.
    fn chosen(&self) -> impl Iterator<Item = (&'static str, Workload)> {
        let can_run = |workload| match workload {
            Workload::Together(cpus) => !self.counts_instructions && (0..cpus).all(smp::is_online),
            Workload::Remote => smp::is_online(1),
            _ => true,
        };
        // A workload's whole name means that one alone.
        let exact = WORKLOADS.iter().any(|(name, _)| *name == self.pattern);
        let is_meant = move |name: &str| if exact { name == self.pattern } else { name.contains(self.pattern) };
        WORKLOADS.iter().copied().filter(move |&(name, workload)| is_meant(name) && can_run(workload))
    }

    fn print(&self, allocator: &str, workload: &str, (time, pairs): Measured) {
        let unit = if self.counts_instructions { "instructions" } else { "nanoseconds" };
        let tenths = (time.as_nanos() as usize * 10 + pairs / 2) / pairs;
        println!("bench allocator={allocator} workload={workload} {unit}={}.{}", tenths / 10, tenths % 10);
    }

    fn print_memory(&self, allocator: &str, (asked, pages): (usize, usize)) {
        println!("memory allocator={allocator} workload=churn asked_bytes={asked} held_pages={pages}");
    }

    /// Each workload gets a heap of its own.
    fn run_ours(&self, allocator: Allocator) -> Result<(), Error> {
        for (name, workload) in self.chosen() {
            let mut config = Config::new();
            if let Workload::With(option) = workload {
                option(&mut config);
            }
            if !allocator.has(Features::SLABS) && (config.harden.is_some() || config.debug.contains(CacheFlags::POISON))
            {
                continue;
            }
            // SAFETY: a workload frees all that it allocates, and this is the first core.
            unsafe { spare::lend(allocator, config, |heap| self.run_on(allocator, heap, name, workload)) }?.0?;
        }
        Ok(())
    }

    fn run_on(&self, allocator: Allocator, heap: &'static Heap, name: &str, workload: Workload) -> Result<(), Error> {
        let subject: &dyn OurHeap = with_backend!(allocator, |B| B::spare_heap());
        // Linux's heap has the objects of its boot in it. Without one, SLOB would take a page and
        // give it back for every pair, which is what `pair-empty` shows.
        let resident = heap.kmalloc(if name == "pair-empty" { 0 } else { 32 }, AllocFlags::KERNEL)?;
        if let Workload::Memory = workload {
            self.print_memory(allocator.name(), workloads::churn_memory(subject, |_, _| heap.pages()));
        } else if let Workload::Burst = workload {
            println!("burst allocator={} {}", allocator.name(), ours::burst(heap)?);
        } else if let Some(measured) = workload.run_on_ours(subject) {
            self.print(allocator.name(), name, measured);
        }
        // SAFETY: the block is live.
        unsafe { heap.kfree(resident.as_ptr()) };
        Ok(())
    }
}

pub fn run(pattern: &str) -> Outcome {
    let _paused = reaper::pause();
    let bench = Bench { pattern, counts_instructions: clock::counts_instructions() };
    if bench.chosen().next().is_none() {
        fail!("no workload that this machine can run has '{pattern}' in its name");
    }
    if room::settled_pages() < NEEDED_MIB << 8 {
        fail!("the benchmark needs {NEEDED_MIB} MiB of free memory");
    }
    if !bench.counts_instructions {
        log::info!("QEMU is not counting instructions, so these are times; make bench has it count");
    }
    for allocator in Allocator::ALL {
        bench.run_ours(allocator)?;
    }
    #[cfg(feature = "peers")]
    peers::run(&bench)?;
    Ok(())
}
