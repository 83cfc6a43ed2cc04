//! The watched path: an allocation from a cache and a free to it, with every option.
//!
//! Each is a checklist. A cache with no hook set comes here only when its back end has found no memory,
//! or for a request that names a node or has unusual flags.

use core::num::NonZeroUsize;
use core::ptr;

use super::pointers::Block;
use super::reports::Audience;
use super::request::{Allocated, Request};
use super::state::AnyCache;
use crate::api::error::AllocError;
use crate::api::flags::{AllocFlags, Extras};
use crate::api::platform::{Platform, finds_bugs, keeps};
use crate::api::report::BugKind;
use crate::api::site::{Caller, Origin};
use crate::api::spec::WORD;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::contract::Attempt;
use crate::backend::hooks::Hooks;
use crate::raw::memory::{align_up, at, pointer};
use crate::raw::pages::Source;
use crate::raw::slot::{Slot, SlotRef};

/// An allocation.
impl<P: Platform> AnyCache<P> {
    /// Serves any request.
    #[inline(never)]
    pub(crate) fn serve(&self, request: &Request) -> Allocated {
        let cx = self.context();
        let found = self.admit(cx, request).and_then(|()| {
            if cx.has(Hooks::SAMPLED) { self.find_or_sample(cx, request) } else { self.find_and_prepare(cx, request) }
        });
        let object = found.inspect_err(|_| cx.note(Event::Failed))?;
        self.log_call(cx, "alloc", object.get(), request.origin);
        if let Some(counters) = cx.counters() {
            counters.allocated();
        }
        Ok(pointer(object))
    }

    fn find_or_sample(&self, cx: Context<P>, request: &Request) -> Result<NonZeroUsize, AllocError> {
        let sampled = self.heap.sample(self.hooks(), request);
        let guarded = if sampled.allocations > 0 { self.alloc_guarded(cx, request) } else { None };
        let object = guarded.map_or_else(|| self.find_and_prepare(cx, request), Ok)?;
        self.heap.add_to_profile(object.get(), Some(self), request, sampled.bytes);
        Ok(object)
    }

    fn find_and_prepare(&self, cx: Context<P>, request: &Request) -> Result<NonZeroUsize, AllocError> {
        let flags = request.flags;
        // A damaged object is set aside, and another is looked for.
        let slot = loop {
            let found = self.heap.search(request, |source| self.take_from(source, request));
            self.report_damaged_list();
            let slot = if cx.has(Hooks::CHECKED) { self.check_alloc(found?, request) } else { Some(found?) };
            if let Some(slot) = slot {
                break slot;
            }
        };
        let is_charged =
            keeps::<P>(Extras::ACCOUNTING) && flags.contains(AllocFlags::ACCOUNT) || cx.has(Hooks::ACCOUNT);
        if is_charged && let Err(error) = self.charge(&slot, flags) {
            // SAFETY: the object has just been allocated, and the caller will not get it.
            unsafe { self.return_slot(self.context(), slot.address(), request.origin) };
            return Err(error);
        }
        if flags.contains(AllocFlags::ZERO) || cx.has(Hooks::INIT_ON_ALLOC) {
            self.zero(&slot);
        }
        Ok(slot.into_address().saturating_add(self.owner.obj_offset))
    }

    /// Refuses a request that no object of this cache could serve, or that is to fail on purpose.
    fn admit(&self, cx: Context<P>, request: &Request) -> Result<(), AllocError> {
        if request.flags.contains(AllocFlags::DMA) && !self.owner.dma {
            return Err(AllocError::NotDma);
        }
        if request.flags.contains(AllocFlags::ZERO) && self.owner.ctor.is_some() {
            return Err(AllocError::Constructed);
        }
        if cx.has(Hooks::CHECKED) {
            self.heap.warn_if_caller_may_not_wait(request);
        }
        self.fail_if_injected(request.flags)
    }

    pub(crate) fn fail_if_injected(&self, flags: AllocFlags) -> Result<(), AllocError> {
        if self.hooks().contains(Hooks::FAIL) { self.heap.injector.roll(flags) } else { Ok(()) }
    }

    /// Goes down the back end's ladder, for memory from one source.
    fn take_from(&self, source: Source, request: &Request) -> Option<Slot> {
        let cx = if source.is_reserve() { self.context().with_reserve_slabs() } else { self.context() };
        let names_node = request.node.is_some() || request.flags.contains(AllocFlags::THISNODE);
        self.backend.alloc(cx, request.need, Attempt { flags: request.flags, source, names_node })
    }

    /// Fills a slot's object with zeros. It may be large, so no lock is held meanwhile.
    fn zero(&self, slot: &Slot) {
        let usable = self.usable(slot.borrow());
        // Without guards an object's room is padded to a whole word, which a free list may have used.
        let bytes = if self.is_checked() { usable } else { align_up(usable, WORD) };
        // SAFETY: the slot is ours, and its object has so many bytes.
        unsafe { at::<u8>(slot.address() + self.owner.obj_offset).write_bytes(0, bytes) }
    }

    /// Tells the log of a call, if the cache is traced.
    fn log_call(&self, cx: Context<P>, call: &str, object: usize, origin: Origin) {
        if cx.has(Hooks::LOG) && !origin.is_heap() {
            log::info!("TRACE {} {call} {object:#x}", self.name());
        }
    }
}

/// A free.
impl<P: Platform> AnyCache<P> {
    /// Frees what the caller says is one of the cache's objects.
    ///
    /// # Safety
    /// Unless the cache is checked, it is a live one that is not used again.
    #[inline(never)]
    pub(crate) unsafe fn take_back(&self, object: usize, caller: Caller) {
        let origin = caller.into();
        // SAFETY: an unchecked cache has the caller's word, and a checked one has found the slot.
        unsafe {
            if !self.is_checked() || self.has_object_at(object) {
                self.take_back_identified(object, origin);
            } else {
                self.heap.report_bad_pointer(object, Some(self), origin, Audience::Observer);
            }
        }
    }

    /// # Safety
    /// If the address is in a block, nobody else frees that meanwhile.
    unsafe fn has_object_at(&self, address: usize) -> bool {
        let _look = self.heap.machine.look();
        self.backend.starts_slot(self.context(), address.wrapping_sub(self.owner.obj_offset))
            // SAFETY: the condition is the same.
            || unsafe { self.heap.identify(address) }.and_then(Block::cache).is_some_and(|cache| ptr::eq(cache, self))
    }

    /// # Safety
    /// It is the object of one of the cache's slots, or the cache is guarded and it is in the pool. One in the slot
    /// of a cache that is not checked is live, and is not used again.
    pub(super) unsafe fn take_back_identified(&self, object: usize, origin: Origin) {
        let cx = self.context();
        let pool = if cx.has(Hooks::SAMPLED) {
            self.heap.remove_from_profile(object);
            self.heap.pool_around(object)
        } else {
            None
        };
        // SAFETY: the condition is the same, and outside the pool the object has a slot.
        let is_freed = unsafe {
            match pool {
                Some(pool) => self.free_guarded(cx, pool, object, origin),
                None => self.return_slot(cx, object - self.owner.obj_offset, origin),
            }
        };
        if is_freed {
            self.log_call(cx, "free", object, origin);
            if let Some(counters) = cx.counters() {
                counters.freed();
            }
        }
    }

    /// Returns whether the slot was freed, rather than reported.
    ///
    /// # Safety
    /// As for [`take_back_identified`](Self::take_back_identified), of the slot's object.
    unsafe fn return_slot(&self, cx: Context<P>, address: usize, origin: Origin) -> bool {
        // SAFETY: the slot is this cache's, and it stays until it is freed.
        let slot = unsafe { SlotRef::new(address) };
        if keeps::<P>(Extras::ACCOUNTING) && cx.has(Hooks::RESERVE_OR_CHARGED) {
            self.uncharge(slot);
        }
        if cx.has(Hooks::CHECKED) && !self.check_free(slot, origin) {
            return false;
        }
        // SAFETY: by the caller's word or else by the check, the object was live, and so is ours.
        let slot = unsafe { Slot::new(address) };
        if cx.has(Hooks::INIT_ON_FREE) {
            self.zero(&slot);
        }
        let quickly =
            if origin.is_heap() { self.backend.try_free_own(cx, slot) } else { self.backend.try_free(cx, slot) };
        let freed = quickly.or_else(|slot| self.backend.free(cx, slot));
        self.report_damaged_list();
        if let (Err(kind), true) = (freed, finds_bugs::<P>()) {
            self.report_refused_free(kind, address + self.owner.obj_offset, origin);
        }
        freed.is_ok()
    }

    #[cold]
    #[inline(never)]
    fn report_refused_free(&self, kind: BugKind, object: usize, origin: Origin) {
        self.heap.report(self.bug(kind, object, origin), Audience::Observer);
    }
}
