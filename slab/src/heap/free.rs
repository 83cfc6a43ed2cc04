//! Freeing to a cache. Each step is taken only if the one before it would not do:
//!
//! 1. In the caller: the CPU's stock, if no hook is set, or only one that most machines have.
//!    SLUB also tries one compare-and-swap on the object's own slab.
//! 2. The cache's [route](super::routes). If no hook is set, that is the back end's whole ladder:
//!    [`free_by_ladder`](KmemCache::free_by_ladder). Otherwise it is the stock and then the ladder,
//!    if the hooks are cheap: [`free_with`](KmemCache::free_with).
//! 3. [`free_any`](KmemCache::free_any): any object, with every check.

use core::hint::cold_path;
use core::marker::PhantomData;
use core::panic::Location;
use core::ptr::NonNull;

use super::Heap;
use super::cache::KmemCache;
use super::routes::{Routes, no_tail_call};
use super::sinks::{Hardened, Hit, HookSet, OnSeveralNodes, Path, Seen};
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::api::site::{Caller, Origin};
use crate::api::step::Event;
use crate::backend::context::{Context, Sink};
use crate::backend::contract::{Allocate, Backend, FindSlots};
use crate::backend::hooks::Hooks;
use crate::raw::own_block::OwnBlock;
use crate::raw::slot::{Slot, SlotRef, Slots};

/// A pointer that has been freed to a cache, or to a heap. A cache shows it to no other cache, and a
/// heap only to the one that its page names.
///
/// Invariant: unless it gets checked, it meets the condition of [`KmemCache::free`] or of
/// [`Heap::kfree`], whichever it was freed to, and nobody else has the memory.
pub(crate) struct GivenUp(usize);

impl GivenUp {
    /// # Safety
    /// The invariant holds.
    #[inline(always)]
    pub(crate) unsafe fn new(address: usize) -> Self {
        Self(address)
    }

    /// Gives one of the heap's own blocks up to it.
    #[inline(always)]
    pub(super) fn of_own(block: OwnBlock) -> Self {
        Self(block.into_address())
    }

    #[inline(always)]
    pub(super) fn borrow(&self) -> BlockRef<'_> {
        BlockRef(self.0, PhantomData)
    }

    /// The object's slot, if the call's context shows that the cache is not checked.
    #[inline(always)]
    fn into_slot<P: Platform>(self, cx: Context<P, impl Sink>) -> Slot {
        assert!(!cx.has(Hooks::CHECKED));
        // SAFETY: by the invariant the object is ours, and without guards it is its slot.
        unsafe { Slot::new(self.0) }
    }

    /// Undoes [`into_slot`](Self::into_slot).
    #[inline(always)]
    fn of_slot(slot: Slot) -> Self {
        Self(slot.into_address().get())
    }
}

/// An object that has been given up to its own cache.
///
/// Invariant: it is the object of one of that cache's slots. Unless the cache is checked it is live,
/// and nobody else has it.
pub(super) struct Returned(usize);

impl Returned {
    /// # Safety
    /// The invariant holds.
    #[inline(always)]
    pub(super) unsafe fn claim(object: usize) -> Self {
        Self(object)
    }
}

/// A pointer that is only to be looked up.
///
/// Invariant: it could be [`GivenUp`], and nobody frees it while this lives.
#[derive(Clone, Copy)]
pub(super) struct BlockRef<'a>(usize, PhantomData<&'a GivenUp>);

impl BlockRef<'_> {
    /// # Safety
    /// The invariant holds.
    #[inline(always)]
    pub(super) unsafe fn new(address: usize) -> Self {
        Self(address, PhantomData)
    }

    #[inline(always)]
    pub(super) fn address(self) -> usize {
        self.0
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Frees an object, on any CPU.
    ///
    /// # Safety
    /// The object is a live one of this cache, and is not used again. If the cache has a
    /// constructor, the object is as a constructed one should be.
    #[doc(alias = "kmem_cache_free")]
    #[inline(always)]
    #[track_caller]
    pub unsafe fn free(&self, object: NonNull<u8>) {
        // SAFETY: the object is a live one of this cache that is not used again, which is the invariant.
        let object = unsafe { GivenUp::new(object.addr().get()) };
        self.free_for(object, Location::caller());
    }

    /// Frees several objects.
    ///
    /// # Safety
    /// As for [`free`](Self::free), for each.
    #[doc(alias = "kmem_cache_free_bulk")]
    #[inline]
    #[track_caller]
    pub unsafe fn free_bulk(&self, mut objects: &[NonNull<u8>]) {
        // SAFETY: each object is live and given up, and without hooks an object is its slot.
        unsafe {
            loop {
                if let Some(cx) = self.quiet(self.hooks_on(Path::Free)) {
                    let mut slots = Slots::new(objects);
                    self.backend.try_free_bulk(cx, &mut slots);
                    objects = &objects[objects.len() - slots.len()..];
                }
                let Some(&object) = objects.split_off_first() else { return };
                self.free(object);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn free_for(&self, object: GivenUp, caller: &'static Location) {
        let seen = self.hooks_on(Path::Free);
        let freed = if seen.hooks().is_empty() {
            self.try_free(seen, object)
        } else {
            cold_path();
            self.try_free_in_caller(seen, object)
        };
        let Err(object) = freed else { return };
        cold_path();
        (self.routes.free)(self, object, seen, Origin::Source(caller).into());
        no_tail_call();
    }

    /// The fast path.
    #[inline(always)]
    pub(super) fn try_free(&self, seen: Seen, object: GivenUp) -> Result<(), GivenUp> {
        let Some(cx) = self.quiet(seen) else { return Err(object) };
        self.backend.try_free(cx, object.into_slot(cx)).map_err(GivenUp::of_slot)
    }

    /// The fast path for the one hook that [`Routes`] finds worth inlining.
    #[inline(always)]
    fn try_free_in_caller(&self, seen: Seen, object: GivenUp) -> Result<(), GivenUp> {
        if Routes::<P, B>::MINDS_NODES {
            self.try_free_with::<OnSeveralNodes>(seen, object)
        } else if Routes::<P, B>::HARDENS_ALLOC {
            self.try_free_with::<Hardened>(seen, object)
        } else {
            Err(object)
        }
    }

    /// The fast path again, in a cache that is hardened, counted, zeroed or on several nodes.
    #[inline(always)]
    fn try_free_with<H: HookSet>(&self, seen: Seen, object: GivenUp) -> Result<(), GivenUp> {
        let hit = Hit::default();
        let Some(cx) = self.cheap::<H>(seen, &hit) else { return Err(object) };
        let slot = object.into_slot(cx);
        if cx.has(Hooks::INIT_ON_FREE) {
            self.zero(cx, &slot);
        }
        self.backend.try_free(cx, slot).map(|()| cx.note(Event::Freed)).map_err(GivenUp::of_slot)
    }

    /// The route of a cache that has no options. If no hook was seen, the fast path has been tried.
    pub(super) fn free_by_ladder(&self, object: GivenUp, seen: Seen, caller: Caller) {
        match self.quiet_ladder(seen) {
            // Only a hardened cache returns an error, and this one has no hooks.
            Some(cx) => _ = self.backend.free(cx, object.into_slot(cx)),
            None => {
                let is_declined = seen.hooks().is_empty();
                self.free_slowly(object, seen, is_declined, caller);
            }
        }
    }

    /// The route of a cache whose options are `H`.
    pub(super) fn free_with<H: HookSet>(&self, object: GivenUp, seen: Seen, caller: Caller) {
        let Err(object) = self.try_free_with::<H>(seen, object) else { return };
        cold_path();
        let is_declined = H::fits::<P>(seen.hooks());
        self.free_slowly(object, seen, is_declined, caller);
        no_tail_call();
    }

    /// Frees an object that a fast path has declined, or else that none has been tried for.
    #[inline(never)]
    fn free_slowly(&self, object: GivenUp, seen: Seen, is_declined: bool, caller: Caller) {
        if !is_declined {
            self.free_with_checks(object, seen, caller);
        } else if self.free_slot_watched(object.into_slot(self.watched()), caller.into()) {
            self.note(Event::Freed);
        }
    }

    /// The route of a cache whose options are not all cheap.
    #[inline(never)]
    pub(super) fn free_with_checks(&self, object: GivenUp, _: Seen, caller: Caller) {
        let origin = caller.into();
        let starts_slot = || self.backend.starts_slot(self.watched(), object.0.wrapping_sub(self.owner.obj_offset));
        if !self.is_checked() || starts_slot() || self.heap.identify(object.borrow(), Some(self), origin).is_some() {
            self.free_any(Returned(object.0), origin);
        }
    }

    /// Frees an object, whatever hooks are set.
    #[inline(never)]
    pub(super) fn free_any(&self, object: Returned, origin: Origin) {
        let address = object.0;
        if self.take_back(object, origin) {
            self.log_call("free", address, origin);
            self.note(Event::Freed);
        }
    }

    /// Undoes an allocation that its caller will not get.
    pub(super) fn undo_alloc(&self, slot: Slot, origin: Origin) {
        self.take_back(Returned(slot.address() + self.owner.obj_offset), origin);
    }

    /// Returns whether the object was freed, rather than reported.
    fn take_back(&self, Returned(object): Returned, origin: Origin) -> bool {
        // SAFETY: by the invariant of `Returned` the slot is this cache's, and it stays until it is freed.
        let slot = unsafe { SlotRef::new(object - self.owner.obj_offset) };
        if keeps::<P>(Extras::ACCOUNTING) && self.has(Hooks::RESERVE_OR_CHARGED) {
            self.uncharge(slot);
        }
        if !self.check_free(slot, origin) {
            return false;
        }
        // SAFETY: by that invariant or else by the check, the object was live, and so is ours.
        let slot = unsafe { Slot::new(slot.address()) };
        if self.has(Hooks::INIT_ON_FREE) {
            self.zero_any(&slot);
        }
        let cx = self.watched();
        let quickly =
            if origin.is_heap() { self.backend.try_free_own(cx, slot) } else { self.backend.try_free(cx, slot) };
        let is_freed = quickly.err().is_none_or(|slot| self.free_slot_watched(slot, origin));
        self.report_damaged_list();
        is_freed
    }

    /// Returns whether the slot was freed, rather than reported.
    #[inline(never)]
    fn free_slot_watched(&self, slot: Slot, origin: Origin) -> bool {
        let object = slot.address() + self.owner.obj_offset;
        let freed = self.backend.free(self.watched(), slot);
        !Heap::<P, B>::FINDS_BUGS
            || freed.inspect_err(|&kind| self.heap.report(&self.bug(kind, object, origin))).is_ok()
    }
}
