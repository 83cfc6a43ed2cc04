//! Freeing to a cache. Each step is taken only if the one before it would not do:
//!
//! 1. [`try_free`](KmemCache::try_free), in the caller: the CPU's stock, if no hook is set.
//! 2. [`free_slot`](KmemCache::free_slot): the back end's whole ladder, if no hook is set.
//! 3. [`try_free_with_options`](KmemCache::try_free_with_options): both again, with cheap hooks.
//! 4. [`release`](KmemCache::release): any object, with every check.

use core::hint::cold_path;
use core::panic::Location;
use core::ptr::NonNull;

use super::Heap;
use super::cache::KmemCache;
use super::sinks::Path;
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::api::site::Origin;
use crate::api::step::Event;
use crate::backend::context::{Context, Sink};
use crate::backend::contract::{Allocate, Backend};
use crate::backend::hooks::Hooks;
use crate::raw::memory::at;
use crate::raw::slot::{Slot, SlotRef, Slots};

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
        // SAFETY: the object is live, and given up.
        unsafe { self.free_for(object, Location::caller()) }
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
                if let Some(cx) = self.quiet(Path::Free) {
                    let mut slots = Slots::new(objects);
                    self.backend.try_free_bulk(cx, &mut slots);
                    objects = &objects[objects.len() - slots.len()..];
                }
                let Some(&object) = objects.split_off_first() else { return };
                self.free(object);
            }
        }
    }

    /// # Safety
    /// As for [`free`](Self::free).
    #[inline(always)]
    pub(crate) unsafe fn free_for(&self, object: NonNull<u8>, caller: &'static Location) {
        let object = object.addr().get();
        // SAFETY: the object is live, and given up.
        unsafe {
            if let Err(declined) = self.try_free(object) {
                // One call, and not one for each way of failing, lets the fast path do without a frame.
                cold_path();
                self.free_slow(object, declined, caller);
            }
        }
    }

    /// The fast path. It fails with the slot if the back end has handed that back, and with none if
    /// a hook is set.
    ///
    /// # Safety
    /// As for [`free`](Self::free), unless the cache is checked.
    #[inline(always)]
    pub(super) unsafe fn try_free(&self, object: usize) -> Result<(), Option<Slot>> {
        let cx = self.quiet(Path::Free).ok_or(None)?;
        // SAFETY: the object is given up, and without hooks it is its slot.
        self.backend.try_free(cx, unsafe { Slot::new(object) }).map_err(Some)
    }

    /// Frees a slot that the fast path has handed back.
    #[inline(never)]
    pub(super) fn free_slot(&self, slot: Slot) {
        match self.quiet_ladder(Path::Free) {
            // Only a hardened cache finds bugs here.
            Some(cx) => _ = self.backend.free(cx, slot),
            None => _ = self.free_slot_watched(slot, Origin::Heap),
        }
    }

    /// Frees an object, unless the cache has a hook that is not cheap.
    ///
    /// # Safety
    /// As for [`try_free`](Self::try_free).
    #[inline(always)]
    pub(super) unsafe fn try_free_with_options(&self, object: usize, origin: Origin) -> bool {
        let Some(cx) = self.cheap(Path::Free) else { return false };
        // SAFETY: the object is given up, and in a cache that is not checked it is its slot.
        let slot = unsafe { Slot::new(object) };
        if cx.has(Hooks::INIT_ON_FREE) {
            self.zero_and_free(slot, origin)
        } else {
            self.free_cheaply(cx, slot, origin)
        }
        true
    }

    #[inline(never)]
    fn zero_and_free(&self, slot: Slot, origin: Origin) {
        self.zero(self.watched(), &slot);
        match self.cheap(Path::Free) {
            Some(cx) => self.free_cheaply(cx, slot, origin),
            // SAFETY: a hook has been set meanwhile, but the slot is still its object.
            None => unsafe { self.release(slot.into_address().get(), origin) },
        }
    }

    #[inline(always)]
    fn free_cheaply(&self, cx: Context<P, impl Sink>, slot: Slot, origin: Origin) {
        match self.backend.try_free(cx, slot) {
            Ok(()) => cx.note(Event::Freed),
            Err(slot) => {
                cold_path();
                self.free_slot_and_count(slot, origin);
            }
        }
    }

    #[inline(never)]
    fn free_slot_and_count(&self, slot: Slot, origin: Origin) {
        if self.free_slot_watched(slot, origin) {
            self.note(Event::Freed);
        }
    }

    /// # Safety
    /// As for [`try_free`](Self::try_free).
    #[inline(never)]
    unsafe fn free_slow(&self, object: usize, declined: Option<Slot>, caller: &'static Location) {
        // SAFETY: `free_with_options` asks the same.
        declined.map_or_else(|| unsafe { self.free_with_options(object, caller) }, |slot| self.free_slot(slot));
    }

    /// # Safety
    /// As for [`try_free`](Self::try_free).
    #[inline(never)]
    unsafe fn free_with_options(&self, object: usize, caller: &'static Location) {
        // SAFETY: the object is live and given up, unless the cache is checked.
        unsafe {
            if !self.try_free_with_options(object, Origin::Source(caller)) {
                self.check_and_release(object, caller);
            }
        }
    }

    /// # Safety
    /// As for [`try_free`](Self::try_free).
    #[inline(never)]
    unsafe fn check_and_release(&self, object: usize, caller: &'static Location) {
        let origin = Origin::Source(caller);
        // SAFETY: in a checked cache, `identify` makes sure that the pointer is an object's.
        unsafe {
            if !self.is_checked() || self.heap.identify(object, Some(self), origin).is_some() {
                self.release(object, origin);
            }
        }
    }

    /// Frees an object, whatever hooks are set.
    ///
    /// # Safety
    /// The address is that of an object of this cache, which is given up. Unless the cache is
    /// checked, the object is live.
    #[inline(never)]
    pub(super) unsafe fn release(&self, object: usize, origin: Origin) {
        // SAFETY: `take_back` asks the same.
        if unsafe { self.take_back(object, origin) } {
            self.log_call("free", object, origin);
            self.note(Event::Freed);
        }
    }

    /// Returns whether the object was freed, rather than reported.
    ///
    /// # Safety
    /// As for [`release`](Self::release).
    pub(super) unsafe fn take_back(&self, object: usize, origin: Origin) -> bool {
        let slot = object - self.owner.obj_offset;
        // SAFETY: the slot is this cache's. After the check its object is known to have been live,
        // so it is ours.
        let slot = unsafe {
            let slot = SlotRef::new(slot);
            if keeps::<P>(Extras::ACCOUNTING) && self.has(Hooks::SPECIAL) {
                self.uncharge(slot);
            }
            if !self.check_free(slot, origin) {
                return false;
            }
            if self.has(Hooks::INIT_ON_FREE) {
                at::<u8>(object).write_bytes(0, self.usable(slot));
            }
            Slot::new(slot.address())
        };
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
