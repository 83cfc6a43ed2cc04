//! The heap: what all its caches share.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU8, AtomicUsize};

use crate::address::ZERO_SIZE;
use crate::classes::CLASSES;
use crate::debug::{Injector, Marks};
use crate::list::List;
use crate::page::Page;
use crate::random::Random;
use crate::reclaim::Reclaim;
use crate::sync::{Cpu, Link, Lock, Relaxed};
use crate::topology::Topology;
use crate::{Backend, Config, Error, KmemCache, Platform};

/// A slab allocator: named caches and kmalloc, over a [`Platform`]'s pages.
///
/// Make one as a `static`, and start it with [`init`](Self::init). Until then it serves nothing.
pub struct Heap<P: Platform, B: Backend> {
    /// The kmalloc caches by class: the normal ones, then those for DMA.
    pub(crate) kmalloc_caches: [[Link<KmemCache<P, B>>; CLASSES]; 2],
    /// `kfree` takes addresses above this on trust. Debugging raises it above them all.
    pub(crate) kfree_floor: AtomicUsize,
    pub(crate) platform: P,
    /// A [`SlabState`](crate::SlabState).
    pub(crate) slab_state: AtomicU8,
    /// Written by `init` alone.
    pub(crate) settings: UnsafeCell<Settings>,
    /// The hooks that new caches start with. Changed under `slab_caches`' lock.
    pub(crate) hooks: AtomicUsize,
    /// The cache of descriptors.
    pub(crate) kmem_cache: Link<KmemCache<P, B>>,
    /// The cache of node structures.
    pub(crate) node_cache: Link<KmemCache<P, B>>,
    pub(crate) boot: UnsafeCell<MaybeUninit<B::Boot>>,

    /// Every cache, the newest first. The lock guards their links too.
    pub(crate) slab_caches: Lock<Link<KmemCache<P, B>>>,
    /// How many pages the heap holds.
    pub(crate) pages: AtomicUsize,
    /// The first page of each large allocation.
    pub(crate) large: Lock<List>,
    /// Guards every page's table of charges.
    pub(crate) charges: Lock<()>,
    pub(crate) reclaim: Reclaim,
    pub(crate) injector: Injector,
    pub(crate) marks: Marks,
    pub(crate) random: Random,
    pub(crate) backend: B::Shared,
}

pub(crate) struct Settings {
    pub(crate) config: Config,
    pub(crate) topology: Topology,
    /// Where the static descriptors and nodes are: in `boot`, unless there are too many CPUs.
    pub(crate) boot_area: usize,
}

// SAFETY: `settings` is written only while nobody else uses the heap, and `boot` holds caches,
// which are `Sync`. Every other field is `Sync` itself.
unsafe impl<P: Platform, B: Backend> Sync for Heap<P, B> {}

/// Proves that the holder can act on other CPUs' private state in a cache.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    /// Whether it can do so from here, rather than by calling on each CPU.
    alone: bool,
}

impl Reach {
    /// # Safety
    /// Nobody else uses the caches that this is used on.
    pub(crate) unsafe fn alone() -> Self {
        Self { alone: true }
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// A heap that has not started.
    pub const fn new(platform: P) -> Self {
        const {
            assert!(P::PAGE_SIZE.is_power_of_two() && P::PAGE_SIZE >= 0x1000 && P::PAGE_SIZE <= 0x10000);
            assert!(P::CACHE_LINE.is_power_of_two() && P::CACHE_LINE >= 16 && P::CACHE_LINE <= 256);
        }
        Self {
            kmalloc_caches: [const { [const { Link::none() }; CLASSES] }; 2],
            kfree_floor: AtomicUsize::new(ZERO_SIZE),
            platform,
            slab_state: AtomicU8::new(0),
            settings: UnsafeCell::new(Settings { config: Config::new(), topology: Topology::UNKNOWN, boot_area: 0 }),
            hooks: AtomicUsize::new(0),
            kmem_cache: Link::none(),
            node_cache: Link::none(),
            boot: UnsafeCell::new(MaybeUninit::uninit()),
            slab_caches: Lock::new(Link::none()),
            pages: AtomicUsize::new(0),
            large: Lock::new(List::EMPTY),
            charges: Lock::new(()),
            reclaim: Reclaim::new(),
            injector: Injector::new(),
            marks: Marks::new(),
            random: Random::new(0),
            backend: B::SHARED,
        }
    }

    /// The platform that the heap was made with.
    pub fn platform(&self) -> &P {
        &self.platform
    }

    /// How many pages the heap holds, in slabs and large allocations.
    pub fn pages(&self) -> usize {
        self.pages.get()
    }

    #[inline]
    pub(crate) fn settings(&self) -> &Settings {
        // SAFETY: `init` writes them while nobody else uses the heap, and keeps no reference.
        unsafe { &*self.settings.get() }
    }

    #[inline]
    pub(crate) fn config(&self) -> &Config {
        &self.settings().config
    }

    #[inline]
    pub(crate) fn topology(&self) -> &Topology {
        &self.settings().topology
    }

    #[inline]
    pub(crate) fn has(&self, hooks: usize) -> bool {
        self.hooks.get() & hooks != 0
    }

    #[inline(always)]
    pub(crate) fn masked<T>(&self, f: impl FnOnce(Cpu<P>) -> T) -> T {
        // SAFETY: the platform promises just what the token proves, for the length of the call.
        self.platform.masked(
            #[inline(always)]
            |id| f(unsafe { Cpu::new(id) }),
        )
    }

    /// Runs `f` under a lock, from a context that has not masked interrupts.
    #[inline(always)]
    pub(crate) fn locked<S, T>(&self, lock: &Lock<S>, f: impl FnOnce(&mut S) -> T) -> T {
        self.masked(
            #[inline(always)]
            |cpu| f(&mut lock.lock(cpu)),
        )
    }

    /// The node that a CPU takes its memory from.
    #[inline]
    pub(crate) fn home(&self, cpu: Cpu<P>) -> usize {
        let topology = self.topology();
        if topology.nodes == 1 { 0 } else { topology.home(self.platform.node_of(cpu.id())) }
    }

    /// Whether a slab is on the node that a CPU takes its memory from.
    #[inline(always)]
    pub(crate) fn is_local(&self, cpu: Cpu<P>, slab: &Page) -> bool {
        self.topology().nodes == 1 || self.home(cpu) == slab.node()
    }

    /// The calling CPU's home. Unless interrupts are masked, the caller may soon be elsewhere.
    #[inline]
    pub(crate) fn local_node(&self) -> usize {
        if self.topology().nodes == 1 { 0 } else { self.masked(|cpu| self.home(cpu)) }
    }

    pub(crate) fn reach(&self) -> Result<Reach, Error> {
        if self.platform.may_wait() { Ok(Reach { alone: false }) } else { Err(Error::MayNotWait) }
    }

    /// Runs `f` as CPU `id`.
    pub(crate) fn as_cpu(&self, id: usize, reach: Reach, mut f: impl FnMut(Cpu<P>) + Send) {
        // SAFETY: interrupts are masked on both paths. Either the platform keeps others from
        // acting as that CPU, or by `reach` nobody else uses the cache.
        let mut run = || f(unsafe { Cpu::new(id) });
        if reach.alone { self.platform.masked(|_| run()) } else { self.platform.on_cpu(id, &mut run) }
    }
}
