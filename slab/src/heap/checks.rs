//! Putting a checked cache's objects through their checks.

use core::ops::ControlFlow;

use super::reports::Audience;
use super::request::Request;
use super::state::AnyCache;
use crate::api::error::AllocError;
use crate::api::flags::CacheFlags;
use crate::api::platform::Platform;
use crate::api::report::{Asked, BugKind, Detail};
use crate::api::site::Origin;
use crate::debug::checker::{Guarded, Objection};
use crate::debug::finding::Finding;
use crate::debug::header::{Call, Life};
use crate::debug::pool::Occupant;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::slot::{Slot, SlotRef};

impl<P: Platform> AnyCache<P> {
    /// Shows `f` the object in a slot, under the checker's lock, and tells it which CPU this is.
    #[inline(always)]
    pub(super) fn with_object<T>(&self, slot: SlotRef, f: impl FnOnce(Guarded, usize) -> T) -> T {
        self.heap.machine.masked(|cpu| f(self.guarded(cpu, slot), cpu.id()))
    }

    #[inline]
    fn guarded<'a>(&'a self, cpu: Cpu<'a, P>, slot: SlotRef<'a>) -> Guarded<'a> {
        let room = self.backend.extent(self.context(), slot).room;
        // SAFETY: a `SlotRef` is of this cache and stays, and the back end knows its room.
        unsafe { self.checker.object(Some(cpu), slot.address(), room) }
    }

    /// The first thing that `f` finds among the objects, if the cache is checked. With `from`, only the
    /// slab around that address is looked at, and those after it on its list.
    pub(crate) fn find_object<T>(&self, from: Option<usize>, mut f: impl FnMut(Guarded) -> Option<T>) -> Option<T> {
        let mut found = None;
        if self.is_checked() {
            self.backend.visit_slots(self.context(), from, &mut |cpu, slot| {
                // SAFETY: `FindSlots` shows only this cache's slots, under the lock that keeps them.
                found = f(self.guarded(cpu, unsafe { SlotRef::new(slot) }));
                if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
        }
        found
    }

    #[inline]
    fn call_from(&self, origin: Origin) -> Call {
        if self.flags().contains(CacheFlags::STORE_USER) {
            Call::now(origin, self.heap.config().observer)
        } else {
            Call::default()
        }
    }

    /// Makes a slot's object live. If it is damaged, it is set aside and nobody gets the slot.
    pub(super) fn check_alloc(&self, slot: Slot, request: &Request) -> Option<Slot> {
        let mut call = self.call_from(request.origin);
        let is_sound = self.with_object(slot.borrow(), |object, cpu| {
            call.cpu = cpu;
            object.try_allocate(request.asked(), self.heap.mark.get() as u16, call)
        });
        if !is_sound {
            self.refuse(slot.borrow(), |object| object.refuse_allocation(), request.origin);
        }
        is_sound.then_some(slot)
    }

    /// Makes a slot's object free. If this is false, the slot must not go to the back end.
    pub(super) fn check_free(&self, slot: SlotRef, origin: Origin) -> bool {
        let mut call = self.call_from(origin);
        let is_sound = self.with_object(slot, |object, cpu| {
            call.cpu = cpu;
            object.try_free(call)
        });
        if !is_sound {
            self.refuse(slot, |object| object.refuse_free(), origin);
        }
        is_sound
    }

    /// Looks again at an object that has failed a check, and reports what is wrong with it.
    #[cold]
    #[inline(never)]
    fn refuse(&self, slot: SlotRef, objection: fn(Guarded) -> Objection, origin: Origin) {
        self.report_objection(self.with_object(slot, |object, _| objection(object)), origin, Audience::Observer);
    }

    /// How many bytes of a slot's object its holder may use, in any cache.
    pub(super) fn usable(&self, slot: SlotRef) -> usize {
        if self.is_checked() {
            self.with_object(slot, |object, _| object.granted(object.header().state))
        } else {
            self.backend.extent(self.context(), slot).room
        }
    }

    /// Returns the size that a slot's object had, and whether it now holds what it was `to`.
    #[allow(clippy::result_large_err, reason = "a finding cannot be boxed by the heap that it is about")]
    #[inline(never)]
    pub(super) fn resize_checked(
        &self,
        slot: SlotRef,
        to: Option<Asked>,
        origin: Origin,
        audience: Audience,
    ) -> Result<(usize, bool), AllocError> {
        self.with_object(slot, |object, _| object.resize(to)).map_err(|objection| {
            self.report_objection(objection, origin, audience);
            AllocError::BadPointer
        })
    }

    /// Reports that a cache to be destroyed has live objects. Those that are checked or guarded are listed.
    #[cold]
    pub(super) fn report_remaining(&self, live: usize, audience: Audience) {
        let kind = BugKind::ObjectsRemaining;
        let first = self.find_object(None, |object| {
            let header = object.header();
            (header.state.life == Life::Live).then(|| Finding::bare(kind, object.address(), header))
        });
        let first = first.or_else(|| self.guarded_objects().next().map(|it| Finding::bare(kind, it.object, it.header)));
        let mut report =
            first.map_or_else(|| self.bug(kind, 0, Origin::Heap), |finding| self.write_up(finding, Origin::Heap));
        self.find_object::<()>(None, |object| {
            let header = object.header();
            if header.state.life == Life::Live {
                report.add_remaining(object.address(), header.allocated.origin.site(self.heap.config().observer));
            }
            None
        });
        for Occupant { object, header, .. } in self.guarded_objects() {
            report.add_remaining(object, header.allocated.origin.site(self.heap.config().observer));
        }
        self.heap.report(report.saying(Detail::Remaining(live)), audience);
    }
}
