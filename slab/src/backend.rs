//! What the front end asks of SLAB, SLUB and SLOB.
//!
//! A back end deals in *slots*. A slot is an object, with its header and red zones if the cache
//! is debugged; the back end never looks inside one that is in use.

use core::fmt;
use core::ops::Range;
use core::ptr::NonNull;
use core::time::Duration;

use crate::cache::Role;
use crate::classes::{self, SizeIndex};
use crate::heap::Reach;
use crate::page::{Page, Source};
use crate::sync::{Cpu, Relaxed};
use crate::{AllocFlags, BugKind, CacheFlags, CacheInfo, Error, Heap, KmemCache, Place, Platform, Tunables};

/// One of the three allocators: [`Slab`](crate::Slab), [`Slub`](crate::Slub) or
/// [`Slob`](crate::Slob). It cannot be implemented elsewhere, and its workings are private.
#[expect(private_bounds, reason = "that is what keeps them private")]
pub trait Backend: Ops {
    /// `slab`, `slub` or `slob`.
    const NAME: &'static str = Self::KEY;
}

impl<T: Ops> Backend for T {}

/// What a cache's slots must be.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) size: usize,
    pub(crate) align: usize,
    /// Whether a free slot's bytes must be left alone, as with a constructor or debugging.
    pub(crate) keeps_contents: bool,
    pub(crate) flags: CacheFlags,
    pub(crate) role: Role,
}

/// Damage to a back end's own structures.
#[derive(Clone, Copy)]
pub(crate) struct Fault {
    pub(crate) address: usize,
    pub(crate) what: &'static str,
}

/// A slab, as [`Ops::visit_slabs`] shows it.
#[derive(Clone, Copy)]
pub(crate) struct SlabView {
    pub(crate) page: &'static Page,
    /// What the list that it is on is called.
    pub(crate) list: &'static str,
    /// The CPU whose list that is, if it is not a node's.
    pub(crate) cpu: Option<usize>,
    /// How many bytes from `s_mem` on are slots.
    pub(crate) span: usize,
}

/// Is shown things, on any CPU and with the lock that guards them held.
pub(crate) type Visitor<'a, P, T> = &'a mut (dyn FnMut(Cpu<P>, T) + Send);

/// A free slot or block, as [`Ops::visit_free`] shows it.
pub(crate) type FreeView = (Place, Range<usize>);

/// Static memory for the caches that exist before there is a cache to take them from.
#[repr(align(256))]
pub(crate) struct BootArea<const BYTES: usize> {
    _bytes: [u8; BYTES],
}

/// The operations of a back end.
pub(crate) trait Ops: Sized + 'static {
    /// The name in `key=value` words.
    const KEY: &'static str;
    /// The name in messages.
    const TITLE: &'static str;
    /// Whether each cache has slabs of its own, of equal slots.
    const HAS_SLABS: bool = true;
    /// Whether a slab's first slot can be anywhere but at its start.
    const HAS_COLOURS: bool = false;
    /// Whether statistics count an object from when it leaves its slab.
    const COUNTS_AT_SLABS: bool = false;
    /// The hooks that only frees have to mind.
    const FREE_HOOKS: usize = 0;
    /// The red zones' pattern around a free object, and around a live one.
    const RED_ZONES: [u64; 2] = [0xbbbb_bbbb_bbbb_bbbb, 0xcccc_cccc_cccc_cccc];
    /// The smallest kmalloc class.
    const KMALLOC_MIN: usize;
    /// The classes of small requests.
    const SIZE_INDEX: SizeIndex = classes::size_index(Self::KMALLOC_MIN);
    /// The heap-wide state of a heap that has not started.
    const SHARED: Self::Shared;

    /// State of the whole heap.
    type Shared: Sync;
    /// State of one cache.
    type Cache: Sync;
    /// One CPU's state in one cache.
    type PerCpu: Default;
    /// One node's state in one cache. It can be moved.
    type Node: Default + Sync;
    /// A [`BootArea`].
    type Boot;

    /// The largest request that kmalloc gives to the back end.
    fn kmalloc_max<P: Platform>() -> usize;

    /// Makes the first caches, and brings the heap [`Up`](crate::SlabState::Up).
    ///
    /// # Safety
    /// Nobody else uses the heap.
    unsafe fn bootstrap<P: Platform>(heap: &'static Heap<P, Self>) -> Result<(), Error>;

    /// Lays out a cache, and returns its state and the size of a slot.
    fn plan<P: Platform>(heap: &Heap<P, Self>, shape: Shape) -> Option<(Self::Cache, usize)>;

    /// Readies a cache whose per-CPU and node state are fresh.
    fn open<P: Platform>(_cache: &KmemCache<P, Self>, _reach: Reach) -> Result<(), Error> {
        Ok(())
    }

    /// Brings a cache that was made during bootstrap up to what it would be if made now.
    fn finish<P: Platform>(_cache: &KmemCache<P, Self>, _reach: Reach) -> Result<(), Error> {
        Ok(())
    }

    /// Gives back whatever the cache has taken from kmalloc for itself. It still works afterwards.
    ///
    /// # Safety
    /// Nobody else uses the cache.
    unsafe fn retire<P: Platform>(_cache: &KmemCache<P, Self>) {}

    /// The fast path: a slot from what is at hand. No hook is set but `FREE_HOOKS`.
    fn try_alloc<P: Platform>(cache: &KmemCache<P, Self>, size: usize, align: usize) -> Option<usize>;

    /// Fills as much of `slots` as the fast path can, and returns how much that is.
    fn try_alloc_bulk<P: Platform>(_cache: &KmemCache<P, Self>, _slots: &mut [NonNull<u8>]) -> usize {
        0
    }

    /// The rest of the way to a slot of the CPU's node, when the fast path has just found none.
    /// No hook is set.
    fn refill<P: Platform>(cache: &KmemCache<P, Self>, size: usize, align: usize, flags: AllocFlags) -> Option<usize>;

    /// The whole path, whatever hooks are set: a slot from `source`, with a new slab if need be.
    fn alloc<P: Platform>(
        cache: &KmemCache<P, Self>,
        size: usize,
        align: usize,
        flags: AllocFlags,
        source: Source,
    ) -> Option<usize>;

    /// The fast path: frees a slot if that is quickly done. It is called only when no hook is set.
    ///
    /// # Safety
    /// The slot is this cache's, and the caller gives it up.
    unsafe fn try_free<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> bool;

    /// Like [`try_free`](Self::try_free), when the hooks that are set are `FREE_HOOKS`.
    ///
    /// # Safety
    /// As for `try_free`.
    unsafe fn try_free_local<P: Platform>(_cache: &KmemCache<P, Self>, _slot: usize) -> bool {
        false
    }

    /// Frees a slot that [`try_free`](Self::try_free) has just declined.
    ///
    /// # Safety
    /// As for `try_free`.
    unsafe fn free<P: Platform>(cache: &KmemCache<P, Self>, slot: usize);

    /// Frees slots of a cache that has no hook set.
    ///
    /// # Safety
    /// As for [`try_free`](Self::try_free).
    unsafe fn free_bulk<P: Platform>(cache: &KmemCache<P, Self>, slots: &[NonNull<u8>]) {
        // SAFETY: the caller's promise.
        slots.iter().for_each(|&slot| unsafe { cache.free(slot) });
    }

    /// Frees a slot of any cache, minding nodes, the reserve and hardening.
    ///
    /// # Safety
    /// As for [`try_free`](Self::try_free).
    unsafe fn free_with_care<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> Result<(), BugKind>;

    /// The bytes that the back end set aside for a slot, and how many of them are the holder's.
    ///
    /// # Safety
    /// The slot is this cache's, and is in use.
    unsafe fn measure<P: Platform>(cache: &KmemCache<P, Self>, slot: usize) -> (Range<usize>, usize) {
        (slot..slot + cache.size, cache.object_size.get())
    }

    /// Empties every CPU's stock, and releases every empty slab.
    fn shrink<P: Platform>(_cache: &KmemCache<P, Self>, _reach: Reach) {}

    /// The calling CPU's part of a round of reaping.
    fn reap<P: Platform>(_cache: &KmemCache<P, Self>, _now: Duration) -> Result<(), Error> {
        Err(Error::Unsupported(Self::TITLE, "reaper"))
    }

    /// Resizes the arrays.
    fn tune<P: Platform>(_cache: &KmemCache<P, Self>, _to: Tunables, _reach: Reach) -> Result<(), Error> {
        Err(Error::Unsupported(Self::TITLE, "tunables"))
    }

    /// Fills in the figures that are the back end's.
    fn count<P: Platform>(cache: &KmemCache<P, Self>, info: &mut CacheInfo);

    /// Writes the geometry and state as lines of `key=value` words.
    fn show<P: Platform>(cache: &KmemCache<P, Self>, f: &mut fmt::Formatter) -> fmt::Result;

    /// Says in a line where, besides the slots, a slab's bookkeeping is.
    fn describe_slab<P: Platform>(cache: &KmemCache<P, Self>, f: &mut fmt::Formatter) -> fmt::Result;

    /// Checks every list and count.
    fn validate<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach) -> Result<(), Fault>;

    /// Finds the slot around an address in one of `owner`'s pages, and the address of its cache.
    /// The answer may be stale, but finding it is harmless.
    fn locate<P: Platform>(owner: &KmemCache<P, Self>, address: usize) -> Option<(usize, usize)>;

    /// Shows every slab that is on a list.
    fn visit_slabs<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach, visit: Visitor<P, SlabView>);

    /// Shows every slot that is not in use.
    fn visit_free<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach, visit: Visitor<P, FreeView>);

    /// Shows every slot of a debugged cache.
    fn visit_slots<P: Platform>(cache: &KmemCache<P, Self>, reach: Reach, visit: Visitor<P, usize>) {
        Self::visit_slabs(cache, reach, &mut |cpu, SlabView { page, span, .. }| {
            (0..span).step_by(cache.size).for_each(|offset| visit(cpu, page.s_mem.get() + offset));
        });
    }
}

/// The start of the slot around `address`, in a slab of `count` slots of `size` bytes.
pub(crate) fn slot_around(slab: &Page, address: usize, size: usize, count: usize) -> Option<usize> {
    let index = address.checked_sub(slab.s_mem.get())? / size;
    (index < count).then(|| slab.s_mem.get() + index * size)
}
