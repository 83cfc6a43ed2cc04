//! The ways to look inside a cache and a heap. None takes memory from the heap that it shows, and none
//! runs its caller's code under a lock.

use core::fmt;
use core::panic::Location;

use super::backend::Backend;
use super::cache::KmemCache;
use super::heap::Heap;
use crate::api::error::Error;
use crate::api::guard::Access;
use crate::api::info::{CacheInfo, Census, HighWater, Leak, Mark, Shortage, Usage, Whatis};
use crate::api::platform::Platform;
use crate::api::site::Origin;
use crate::api::statistics::LockCounts;
use crate::inspect::snapshot::Snapshot;

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// The cache's figures. This is quick, and works in any context.
    pub fn info(&self) -> CacheInfo {
        self.any.info()
    }

    /// How the cache has used its locks, under [`Config::statistics`](crate::Config::statistics). This takes none.
    pub fn lock_counts(&self) -> Option<LockCounts> {
        self.any.owner.counters.map(|counters| counters.locks.read())
    }

    /// Starts those counts again from 0.
    pub fn reset_lock_counts(&self) {
        self.any.owner.counters.inspect(|counters| counters.locks.reset());
    }

    /// Counts the cache's objects, asking every CPU. It is exact unless the cache is being used.
    pub fn census(&self) -> Result<Census, Error> {
        self.any.census(B::inspect(&self.any))
    }

    /// The cache's geometry and state, as lines of `key=value` words under Linux's names.
    pub fn show(&self) -> impl fmt::Display {
        self.any.show(B::inspect(&self.any))
    }

    /// A drawing of the cache for a terminal: the CPUs' stocks, each list's first few slabs with
    /// their live, parked and free objects, and the byte layout of one slab.
    pub fn map(&self) -> Result<impl fmt::Display, Error> {
        self.any.map(B::inspect(&self.any))
    }

    /// Fills a snapshot with the cache's slabs and free objects. The slab around each address in `focus`
    /// is given in detail, wherever on its list it is.
    ///
    /// Nothing leads from a cache to a full slab that is on no list. Such a slab is seen only if it
    /// is among the first 64 of the cache's that `focus` and then `hints` point into.
    pub fn snapshot(
        &self,
        into: &mut Snapshot,
        focus: &[usize],
        hints: &mut dyn Iterator<Item = usize>,
    ) -> Result<(), Error> {
        self.any.snapshot(B::inspect(&self.any), into, focus, hints)
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// How many pages the heap holds, in slabs and large allocations.
    pub fn pages(&self) -> usize {
        self.any.machine.pages_held()
    }

    /// The used and free bytes of the whole heap. It asks every CPU and walks the free lists, so it
    /// is exact unless the heap is being used. [`pages`](Self::pages) is the quick figure.
    #[doc(alias("meminfo", "stats"))]
    pub fn usage(&self) -> Result<Usage, Error> {
        self.any.usage(B::inspect)
    }

    /// The most bytes that the heap has ever held, and had live. This is quick, and works in any context.
    #[doc(alias("peak", "watermark"))]
    pub fn high_water(&self) -> HighWater {
        self.any.machine.gauge.high_water()
    }

    /// The last request that found no memory. The global allocator tells no logger of one, since that
    /// may need memory itself.
    pub fn last_failure(&self) -> Option<Shortage> {
        self.any.machine.locked(&self.any.last_failure, |last| *last)
    }

    /// Linux's `/proc/slabinfo`, version 2.1.
    pub fn slabinfo(&self) -> impl fmt::Display {
        self.any.slabinfo()
    }

    /// Says what is at any address, if it is in one of the heap's pages.
    ///
    /// # Safety
    /// Only SLOB asks anything. It looks back through the page for a block's header, so no other
    /// CPU may be writing to the objects that lie before the address there.
    pub unsafe fn whatis(&self, address: usize) -> Result<Option<Whatis>, Error> {
        // SAFETY: the condition is the same.
        unsafe { self.any.whatis(address, B::inspect) }
    }

    /// Whether an address is in the pool of [guard pages](crate::GuardPages). This is quick, and works in any context.
    #[doc(alias = "is_kfence_address")]
    pub fn is_guarded(&self, address: usize) -> bool {
        self.any.pool_around(address).is_some()
    }

    /// The fault handler's call, for a load or a store that has found its page unmapped. If that is one of the
    /// pool of [guard pages](crate::GuardPages), the bug is reported, the page is mapped, and this is true: the
    /// handler returns to the same instruction. Otherwise the fault is the kernel's own to deal with.
    ///
    /// The backtrace is the address of that instruction, and then of the calls that led to it. It may be empty.
    /// The observer is told from here, so its report must be safe to make wherever an object is used.
    #[doc(alias = "kfence_handle_page_fault")]
    pub fn guard_fault(&self, address: usize, access: Access, backtrace: impl IntoIterator<Item = usize>) -> bool {
        self.any.guard_fault(address, access, &mut backtrace.into_iter())
    }

    /// Checks every cache's lists and counts, and every checked or guarded object. Each bug is reported;
    /// the result is how many there were.
    pub fn validate(&self) -> Result<usize, Error> {
        self.any.validate(B::inspect)
    }

    /// Checks that `len` bytes from `start` may be copied to or from a user: they are not in the
    /// heap at all, or they are inside one object's [window](crate::Spec::usercopy), or inside one
    /// large block. A violation is also reported. SLOB can check only debugged and kmalloc objects.
    ///
    /// # Safety
    /// No cache that `start` points into is being destroyed. On SLOB, the condition of
    /// [`whatis`](Self::whatis) holds too, unless `start` is in a kmalloc block or is debugged, and
    /// nobody frees the object meanwhile.
    #[doc(alias = "__check_heap_object")]
    #[track_caller]
    pub unsafe fn check_usercopy(&self, start: *const u8, len: usize) -> Result<(), Error> {
        // SAFETY: the conditions are the same.
        unsafe { self.any.check_usercopy(start.addr(), len, Origin::Source(Location::caller())) }
    }

    /// Marks this moment for [`leaks`](Self::leaks). From the 65,535th on, marks are all the same.
    pub fn mark(&self) -> Mark {
        self.any.next_mark()
    }

    /// Tells `f` of the objects that were allocated after `since` and are still live. The figures are
    /// exact for the caches that [store users](crate::CacheFlags::STORE_USER). For the others they are
    /// estimates, if the heap keeps a [profile](crate::Config::profile). The heap's own objects are left out.
    pub fn leaks(&self, since: Mark, mut f: impl FnMut(Leak)) -> Result<(), Error> {
        self.any.leaks(since, &mut f)
    }

    /// The names in [`Config::debug_rules`](crate::Config::debug_rules) and for guard pages that mean no cache or
    /// class that there is. Each is misspelt, or is of a cache that is yet to be made.
    pub fn unmatched_debug_names(&self) -> impl Iterator<Item = &'static str> {
        self.any.unmatched_debug_names()
    }
}
