//! A cache's descriptor.

use core::mem::{self, MaybeUninit};
use core::sync::atomic::{AtomicUsize, Ordering};
use core::{ptr, slice};

use crate::address::{align_up, at};
use crate::backend::Shape;
use crate::debug::Guards;
use crate::heap::Reach;
use crate::registry::Entry;
use crate::spec::Name;
use crate::stats::Counters;
use crate::sync::{Cpu, Link, Lock, Relaxed, Undo};
use crate::{AllocFlags, Backend, CacheFlags, Error, Heap, Platform, Spec};

/// The reasons for leaving the fast path, which tests them all at once.
pub(crate) mod hook {
    pub(crate) const DEBUG: usize = 1;
    pub(crate) const STATS: usize = 1 << 1;
    pub(crate) const TRACE: usize = 1 << 2;
    pub(crate) const FAIL: usize = 1 << 3;
    pub(crate) const INIT_ON_ALLOC: usize = 1 << 4;
    pub(crate) const INIT_ON_FREE: usize = 1 << 5;
    pub(crate) const ACCOUNT: usize = 1 << 6;
    pub(crate) const HARDEN: usize = 1 << 7;
    pub(crate) const NUMA: usize = 1 << 8;
    /// SLOB must run a constructor and a destructor for each object.
    pub(crate) const CONSTRUCT: usize = 1 << 9;
    pub(crate) const LOG: usize = 1 << 10;
    /// The bits from here up count reserve slabs and charged objects, because of which each free
    /// must look at its page.
    pub(crate) const SPECIAL: usize = 1 << 11;
    pub(crate) const ANY_SPECIAL: usize = !(SPECIAL - 1);
}

/// What a cache is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// It holds descriptors, and so must start with static nodes.
    Descriptors,
    /// It holds node structures, and so must too.
    Nodes,
    /// It is any other kmalloc class.
    Kmalloc,
    /// A user made it.
    Named,
}

/// A cache of equal objects. [`Cache`](crate::Cache) and [`CacheRef`](crate::CacheRef) lead to it.
//
// In memory it is followed by a `B::PerCpu` for each CPU, each in cache lines of its own, and
// then by a link to a `B::Node` for each node.
#[doc(alias = "kmem_cache")]
#[repr(C)]
pub struct KmemCache<P: Platform, B: Backend> {
    pub(crate) hooks: AtomicUsize,
    /// At the same offset whatever `P` and `B` are, so that a foreign cache can be told.
    pub(crate) heap: &'static Heap<P, B>,

    // Fixed when the cache is made.
    /// The size of a slot.
    pub(crate) size: usize,
    pub(crate) backend: B::Cache,
    pub(crate) nodes: usize,
    pub(crate) align: usize,
    pub(crate) align_asked: usize,
    pub(crate) flags: CacheFlags,
    pub(crate) allocflags: AllocFlags,
    pub(crate) role: Role,
    pub(crate) ctor: Option<fn(&mut [MaybeUninit<u8>])>,
    pub(crate) dtor: Option<unsafe fn(usize)>,
    pub(crate) useroffset: usize,
    pub(crate) usersize: usize,
    pub(crate) guards: Guards,

    // Guarded by the lock of `slab_caches`.
    /// Merging raises it.
    pub(crate) object_size: AtomicUsize,
    pub(crate) next: Link<Self>,
    pub(crate) entry: Lock<Entry>,

    /// Guards the headers, red zones and poison of debugged objects.
    pub(crate) debug_lock: Lock<()>,
    /// How many damaged objects have been taken out of use.
    pub(crate) set_aside: AtomicUsize,
    /// A slab whose free list was found corrupt under a lock, and is yet to be reported.
    pub(crate) corrupt: AtomicUsize,
    pub(crate) counters: Counters,
}

/// The sizes of SLAB's arrays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tunables {
    /// How many objects a CPU's array holds.
    pub limit: usize,
    /// How many objects a refill or a flush moves.
    pub batchcount: usize,
    /// How many batches each node's shared array holds.
    pub shared: usize,
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    const CPUS_AT: usize = align_up(size_of::<Self>(), P::CACHE_LINE);
    const CPU_STRIDE: usize = align_up(size_of::<B::PerCpu>(), P::CACHE_LINE);

    /// The size of a descriptor with all that follows it.
    pub(crate) fn footprint(heap: &Heap<P, B>) -> usize {
        Self::CPUS_AT + heap.topology().cpus * Self::CPU_STRIDE + heap.node_links() * size_of::<usize>()
    }

    /// Works out a cache's descriptor. It is of no use until [`settle`](Self::settle)d.
    pub(crate) fn plan(heap: &'static Heap<P, B>, spec: &Spec, role: Role) -> Result<Self, Error> {
        let name = spec.check::<P>()?;
        if spec.flags.contains(CacheFlags::DMA) && !heap.platform.has_dma_zone() {
            return Err(Error::Unsupported("the platform", "DMA zone"));
        }
        if spec.flags.contains(CacheFlags::POISON) && !B::HAS_SLABS {
            return Err(Error::Unsupported(B::TITLE, "poisoning"));
        }
        let align = spec.alignment(P::CACHE_LINE);
        let lay_out = |flags: CacheFlags| {
            let guards = Guards::new::<B>(flags, align);
            let shape = Shape {
                size: guards.slot_size(spec.size),
                align,
                keeps_contents: spec.ctor.is_some() || flags.intersects(CacheFlags::DEBUG),
                flags,
                role,
            };
            B::plan(heap, shape).map(|plan| (flags, guards, plan))
        };
        // The largest objects leave no room in any slab for the checks that were asked of all.
        let mut added = heap.config().debug_for(&name);
        added.set(CacheFlags::POISON, added.contains(CacheFlags::POISON) && B::HAS_SLABS);
        let order = |size: usize| size.div_ceil(P::PAGE_SIZE).next_power_of_two();
        if heap.config().debug_keeps_order
            && order(Guards::new::<B>(spec.flags | added, align).slot_size(spec.size)) > order(spec.size)
        {
            added -= CacheFlags::DEBUG;
        }
        let (mut flags, guards, (backend, size)) =
            lay_out(spec.flags | added).or_else(|| lay_out(spec.flags)).ok_or(Error::BadSize(spec.size))?;

        let mut hooks = heap.hooks.get();
        if spec.ctor.is_some() {
            // The slot has been laid out with a header, so some check must stay to mind it.
            if flags.contains(CacheFlags::POISON) {
                flags = flags.difference(CacheFlags::POISON).union(CacheFlags::CONSISTENCY_CHECKS);
            }
            hooks |= if B::HAS_SLABS { 0 } else { hook::CONSTRUCT };
            hooks &= !(hook::INIT_ON_ALLOC | hook::INIT_ON_FREE);
        }
        if flags.contains(CacheFlags::POISON) {
            hooks &= !hook::INIT_ON_FREE;
        }
        if flags.intersects(CacheFlags::DEBUG) {
            hooks |= hook::DEBUG;
        }
        if flags.contains(CacheFlags::TRACE) {
            hooks |= hook::LOG;
        }
        if flags.contains(CacheFlags::ACCOUNT) {
            hooks |= hook::ACCOUNT;
        }
        Ok(Self {
            hooks: AtomicUsize::new(hooks),
            heap,
            size,
            backend,
            nodes: 0,
            align,
            align_asked: spec.align,
            flags,
            allocflags: if flags.contains(CacheFlags::DMA) { AllocFlags::DMA } else { AllocFlags::empty() },
            role,
            ctor: spec.ctor,
            dtor: spec.dtor,
            useroffset: spec.useroffset,
            usersize: spec.usersize,
            guards,
            object_size: AtomicUsize::new(spec.size),
            next: Link::none(),
            entry: Lock::new(Entry::new(name)),
            debug_lock: Lock::new(()),
            set_aside: AtomicUsize::new(0),
            corrupt: AtomicUsize::new(0),
            counters: Counters::default(),
        })
    }

    /// Moves a planned descriptor into its memory, and gives it per-CPU state and nodes.
    ///
    /// # Safety
    /// `address` is of [`footprint`](Self::footprint) bytes, aligned to the cache line, which are
    /// the cache's until it is closed. On failure they are the caller's again.
    pub(crate) unsafe fn settle(mut self, address: usize) -> Result<&'static Self, Error> {
        let heap = self.heap;
        let cpus = address + Self::CPUS_AT;
        debug_assert!((cpus | Self::CPU_STRIDE).is_multiple_of(P::CACHE_LINE), "two CPUs would share a cache line");
        self.nodes = cpus + heap.topology().cpus * Self::CPU_STRIDE;
        // SAFETY: all of these lie inside the footprint, and are aligned.
        let cache: &'static Self = unsafe {
            for cpu in 0..heap.topology().cpus {
                at::<B::PerCpu>(cpus + cpu * Self::CPU_STRIDE).write(B::PerCpu::default());
            }
            at::<usize>(self.nodes).write_bytes(0, heap.node_links());
            at::<Self>(address).write(self);
            &*at(address)
        };
        // SAFETY: nobody else knows of the cache yet.
        unsafe {
            let opened = cache.open_nodes().and_then(|()| B::open(cache, Reach::alone()));
            opened.map(|()| cache).inspect_err(|_| cache.close_nodes())
        }
    }

    /// The cache's name. Merged caches go by the oldest of their names.
    pub fn name(&self) -> Name {
        self.heap.locked(&self.entry, |entry| entry.name)
    }

    /// How many bytes an object has.
    #[inline]
    pub fn object_size(&self) -> usize {
        self.object_size.get()
    }

    /// The cache's options, with the checks that [`Config::debug`](crate::Config::debug) added.
    pub fn flags(&self) -> CacheFlags {
        self.flags
    }

    /// Empties every CPU's stock of free objects, and releases every empty slab.
    #[doc(alias = "kmem_cache_shrink")]
    pub fn shrink(&self) -> Result<(), Error> {
        self.heap.reach().map(|reach| B::shrink(self, reach))
    }

    /// Resizes SLAB's arrays, while other CPUs go on allocating.
    #[doc(alias = "do_tune_cpucache")]
    pub fn tune(&self, tunables: Tunables) -> Result<(), Error> {
        B::tune(self, tunables, self.heap.reach()?)
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    #[inline(always)]
    pub(crate) fn has(&self, hooks: usize) -> bool {
        self.hooks.get() & hooks != 0
    }

    /// Whether every object is aligned to this, be it by request or by its size.
    pub(crate) fn aligns_to(&self, align: usize) -> bool {
        // SLAB's colours move a slab's objects in steps of the cache's own alignment.
        let from_the_start = B::HAS_SLABS && !B::HAS_COLOURS;
        align <= self.align || from_the_start && (self.size | self.guards.obj_offset).is_multiple_of(align)
    }

    /// Counts one more, or one fewer, reserve slab or charged object.
    pub(crate) fn count_special(&self, more: bool) {
        let step = if more { hook::SPECIAL } else { hook::SPECIAL.wrapping_neg() };
        self.hooks.fetch_add(step, Ordering::Relaxed);
    }

    /// The calling CPU's own state.
    #[doc(alias("cpu_cache_get", "this_cpu_ptr"))]
    #[inline(always)]
    pub(crate) fn cpu<'m>(&'m self, cpu: Cpu<'m, P>) -> &'m B::PerCpu {
        // SAFETY: the token is of a CPU that exists, and proves that nothing else acts as it.
        unsafe { self.peek(cpu.id()) }
    }

    /// Any CPU's state.
    ///
    /// # Safety
    /// The CPU exists. Unless the caller acts as it, only atomic fields are read.
    #[inline(always)]
    pub(crate) unsafe fn peek(&self, cpu: usize) -> &B::PerCpu {
        // SAFETY: `settle` wrote one there for each CPU.
        unsafe { &*at(self.address() + Self::CPUS_AT + cpu * Self::CPU_STRIDE) }
    }

    /// Makes the `count` slots from `first` on free objects of `room` bytes, if the cache is
    /// debugged.
    ///
    /// # Safety
    /// The slots are new, and the caller's.
    #[inline]
    pub(crate) unsafe fn add_guards(&self, first: usize, count: usize, room: usize) {
        if self.has(hook::DEBUG) {
            // SAFETY: the caller's promise.
            (0..count)
                .for_each(|n| unsafe { self.guarded(first + n * self.size + self.guards.obj_offset) }.prepare(room));
        }
    }

    /// Runs the constructor on the `count` slots from `first` on. If it panics, none is left
    /// constructed.
    ///
    /// # Safety
    /// The slots are new, and the caller's.
    #[doc(alias = "cache_init_objs")]
    #[inline]
    pub(crate) unsafe fn construct(&self, first: usize, count: usize) {
        let Some(ctor) = self.ctor else { return };
        for n in 0..count {
            let object = first + n * self.size + self.guards.obj_offset;
            // SAFETY: the slots before this one have been constructed.
            let undo = Undo(|| unsafe { self.destruct(first, n) });
            // SAFETY: the caller's promise.
            ctor(unsafe { slice::from_raw_parts_mut(at(object), self.object_size()) });
            mem::forget(undo);
        }
    }

    /// Undoes [`construct`](Self::construct).
    ///
    /// # Safety
    /// The slots have been constructed, and will not be used again.
    #[inline]
    pub(crate) unsafe fn destruct(&self, first: usize, count: usize) {
        if let Some(dtor) = self.dtor {
            // SAFETY: the caller's promise.
            (0..count).for_each(|n| unsafe { dtor(first + n * self.size + self.guards.obj_offset) });
        }
    }
}
